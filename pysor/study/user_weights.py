"""The simplest factor in the weights: the numbers that the user gives as `weights`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pysor.data.arguments import Call
from pysor.errors import ModelWarning, SORWarning, shareable
from pysor.method.correlation import Correlation
from pysor.method.subjects import Subjects
from pysor.method.weights import Redraw, WeightDescription, Weights
from pysor.study.cohort_weights import weights_of_cohort
from pysor.study.design import SampledRows, StudyDesign

_MATTERS = 0.03  # the standard deviation of the cells' mean log weights
_BEYOND_CHANCE = 0.001


@dataclass(frozen=True)
class UserWeights:
    """They are known, so they have no equation and no bootstrap changes them.

    Attributes:
        values: One for each sampled row.
        is_first_phase: Whether they are those of a survey from which the sample was drawn, as `sampled` declares.
        column: The column that has them, if they are one.
        of_cohort: For a first phase, one for each of the cohort's rows that calibration compares, if it has them all.
    """

    values: np.ndarray
    is_first_phase: bool = False
    column: str | None = None
    of_cohort: np.ndarray | None = None

    @property
    def are_lacking_in_cohort(self) -> bool:
        """Whether they are those of a first phase, and calibration must do without them."""
        return self.is_first_phase and self.of_cohort is None and bool(np.ptp(self.values[self.values > 0]) > 0)

    @property
    def are_all_0_or_1(self) -> bool:
        """Whether they do no more than choose a subgroup, as `subset` does."""
        return all(each is None or bool(np.isin(each, (0, 1)).all()) for each in (self.values, self.of_cohort))

    def describe(self) -> WeightDescription:
        name = "" if self.column is None else f" ({self.column})"
        what = "the weight of a first phase of sampling" if self.is_first_phase else "a given weight"
        sentence = f"Each observation also had {what}{name}, which was taken as known."
        return WeightDescription("weights", f"Weights: each row also has {what}{name}.", sentence)

    def weights(self, places: np.ndarray, redraw: Redraw | None) -> Weights:
        values = self.values[places]
        # Divided by the largest, their sum cannot overflow.
        return Weights(None if np.ptp(values) == 0 else values / values.max(), scale=values.max())

    def of_whole_subjects(self, subjects: Subjects) -> "UserWeights":
        """The same with one weight in all of a subject's rows.

        A weight of 0 only puts a row outside the subgroup. A subject who has no other gets the mean weight.
        """
        means = subjects.means_of_positive(self.values)
        return replace(self, values=subjects.spread(np.where(means > 0, means, means[means > 0].mean())))


def read_weights(
    values: np.ndarray, sampled: SampledRows, study: StudyDesign, correlation: Correlation, call: Call
) -> tuple[UserWeights, list[SORWarning]]:
    """The factor for the weights of the data's rows, and its warnings."""
    is_first_phase = call.sampled is not None
    column = call.weights if isinstance(call.weights, str) else None
    of_cohort = weights_of_cohort(values, values[sampled.rows], study, call) if is_first_phase else None
    factor = UserWeights(values[sampled.rows], is_first_phase, column, of_cohort)
    notes: list[SORWarning] = []
    used = factor.values > 0
    logs = np.log(factor.values[used])
    subject = sampled.subjects.of_rows[used]
    is_same_subject = subject[1:] == subject[:-1]
    if correlation.name != "independence" and np.diff(logs)[is_same_subject].any():
        text = (
            f"weights vary within subjects. Under CORSTR={correlation.name!r} that biases the fit if they depend on "
            "the responses, as weights for dropout do. Use CORSTR='independence', and for dropout give dropout=."
        )
        notes.append(shareable(ModelWarning(text)))
    has_prevalence = study.source == "prevalence"
    if (study.has_counts or has_prevalence) and study.sampling.stratum is not None and not is_first_phase:
        cell = (study.sampling.stratum * len(study.levels) + study.z.values.astype(np.intp))[used]
        # A weight for dropout is least at a subject's first visit, where it is 1.
        first = np.flatnonzero(np.append(True, ~is_same_subject | (not study.by_subject)))
        of_units = np.minimum.reduceat(logs, first)
        if has_prevalence:  # it fixes the split within each stratum, and not the strata's sizes
            stratum = cell[first] // 2
            of_units -= (np.bincount(stratum, of_units) / np.bincount(stratum).clip(1))[stratum]
        if _differ_between_cells(of_units, cell[first]):
            source = "The prevalence already allows" if has_prevalence else "The counts already allow"
            text = (
                f"weights differ between the cells of the design, as weights for nonresponse do. {source} "
                "for nonresponse, so it may be corrected twice. If that is what they are, leave weights out; or "
                "keep them, and give the protocol's probabilities as sampling=. If they are a survey's, from which the "
                "sample was drawn, say who was chosen with sampled=."
            )
            notes.append(shareable(ModelWarning(text)))
    return factor, notes


def _differ_between_cells(logs: np.ndarray, cell: np.ndarray) -> bool:
    """By an analysis of variance, and by enough to matter."""
    cell = np.unique(cell, return_inverse=True)[1]
    means, cells = (np.bincount(cell, logs) / np.bincount(cell))[cell], cell.max() + 1
    if means.std() < _MATTERS or len(logs) <= cells:
        return False
    ratio = means.var() / (cells - 1) / (max((logs - means).var(), 1e-200) / (len(logs) - cells))
    return bool(special.fdtrc(cells - 1, len(logs) - cells, ratio) < _BEYOND_CHANCE)
