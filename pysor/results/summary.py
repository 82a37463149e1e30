"""The printed summary of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysor.diagnostics.compared_fits import ComparedFits
from pysor.diagnostics.spread import spread_table, spread_test
from pysor.errors import listing
from pysor.fitting.fitted import Fitted
from pysor.results.findings import Scale, distance_from_ipw
from pysor.results.paper.small_counts import HIDDEN, count_text, counted, hidden_cells, hidden_note, is_small
from pysor.results.record import Record
from pysor.results.render.printing import Block, Printable, figures, p_text
from pysor.study.design import CohortVariables

_DESIGN_HEADINGS = {
    "count": "In cohort",
    "fitted": "Fitted",
    "probability": "Probability",
    "prevalence": "Prevalence",
    "se": "Std. err.",
    "fitted_0": "Fitted, Z = 0",
    "fitted_1": "Fitted, Z = 1",
    "ratio": "Ratio",
}
_DESIGN_SOURCES = {
    "probability": "with known probabilities",
    "count": "with probabilities from the cohort's counts",
    "cohort": "with probabilities from the cohort's counts",
    "column": "each with its own known probability",
    "simple": "all with the same probability, since no design was given",
    "prevalence": "with ratios from an outside prevalence",
}
_FEW_CLUSTERS = 50
_MANY_LEFT = 0.1
MOST_STRATA = 12  # more distinct values than this are those of subjects, and not of strata


class Summary(Printable):
    """A fit's table of coefficients with remarks, as `SORResult.summary` returns it.

    It holds its table and text, and no rows of data. Its attributes are the fields of R's summary.

    Attributes:
        coefs: The estimates, never exponentiated.
        se_coefs: Their standard errors.
        wald_test: The Wald statistics, z = estimate / standard error.
        p: Their two-sided p-values, from the normal distribution.
        coefnames: The names of the coefficients.
        family: The family, as R prints it.
        call: The call that made the fit, as text.

    Examples:
        >>> summary = fit.summary()
        >>> print(f"{summary.wald_test['girl:time']:.2f}")
        3.15
    """

    def __init__(self, record: Record, description: "Description", level: float, exponentiate: bool) -> None:
        table, plain = record.table(level, exponentiate), record.table().rename_axis(None)
        self.coefs, self.se_coefs = plain["estimate"], plain["std_error"]
        self.wald_test, self.p = plain["statistic"], plain["p_value"]
        self.coefnames, self.family, self.call = list(record.names), record.choices["family"], description.call
        columns = {
            record.ratio_name() if exponentiate else "Estimate": figures(table["estimate"]),
            "SE of log" if exponentiate else "Std. err.": figures(table["std_error"]),
            "t" if "df" in table else "z": [f"{value:.2f}" for value in table["statistic"]],
            "p": [p_text(value) for value in table["p_value"]],
            f"{100 * level:g}% low": figures(table["conf_low"]),
            f"{100 * level:g}% high": figures(table["conf_high"]),
        }
        if "fmi" in table:
            columns = {
                "df" if name == "t" else name: [f"{df:.1f}" for df in table["df"]] if name == "t" else column
                for name, column in columns.items()
            } | {"Missing information": [f"{share:.0%}" for share in table["fmi"]]}
        notes = "\n".join(f"Note: {note}" for note in description.notes)
        self._printed = [*description.above, pd.DataFrame(columns, self.coefnames)]
        self._printed += filter(None, [description.against_ipw[bool(exponentiate)], notes])

    def _blocks(self) -> Sequence[Block]:
        return self._printed


@dataclass(frozen=True)
class Description:
    """What a summary says above and below its table. That takes another fit to work out, so a result keeps it.

    `against_ipw` has its line on the scale of the link, and then in ratios.
    """

    call: str
    above: list[Block]
    against_ipw: list[str | None]
    notes: list[str]

    @classmethod
    def of(cls, fitted: Fitted, against_ipw: list[str | None] | None = None) -> "Description":
        alert = [] if fitted.solution.converged else ["NOT CONVERGED: these estimates are not to be used."]
        above = [*alert, heading(fitted), *design_blocks(fitted), *dropout_blocks(fitted)]
        return cls(fitted.call_text, above, against_ipw or _against_ipw(fitted), remarks(fitted))


def _against_ipw(fitted: Fitted) -> list[str | None]:
    """How far the fit lies from IPW under independence, unless it is that fit or the naive one."""
    if not fitted.estimator.uses_probabilities or not fitted.solution.converged:
        return [None, None]
    compared, model = ComparedFits(fitted, fitted.prepared), fitted.model
    difference = compared.difference(fitted, compared.plain_ipw)
    if difference is None:
        return [f"There is no IPW fit to compare with. {compared.failures['IPW']}"] * 2
    is_correlated = model.correlation.name != "independence"
    with np.errstate(over="ignore"):  # under a link that gives no ratios, the second is never shown
        scales = [Scale(model.link.name, as_ratios) for as_ratios in (False, True)]
        return [distance_from_ipw(difference, is_correlated, scale) if difference.df else None for scale in scales]


def dropout_blocks(fitted: Fitted, min_count: int = 0) -> list[Block]:
    """The model of leaving in a sentence, and the numbers seen at each wave with their weights."""
    dropout = fitted.dropout
    if dropout is None:
        return []
    visits, count = dropout.visits, len(dropout.visits.labels)
    weights = dropout.weights(np.arange(len(visits.of_sampled)), None).values
    by_wave = pd.Series(1.0 if weights is None else weights, visits.wave[visits.of_sampled]).groupby(level=0)
    seen, left = np.bincount(visits.wave), np.bincount(visits.wave[visits.at_risk[~visits.stays]], minlength=count)
    # Each count follows from its neighbours and the totals, so one that is small hides them all.
    hides = is_small(np.append(seen, left), min_count).any()
    spans = by_wave.agg(lambda own: HIDDEN if len(own) < min_count else range_text(own, rough=min_count > 1))
    columns = {
        "Seen": [HIDDEN if hides else f"{number:,}" for number in seen],
        "Left after": [HIDDEN if hides else f"{number:,}" for number in left],
        "Weights": spans.reindex(range(count), fill_value="").tolist(),
    }
    sentence = f"Dropout: {count_text(visits.lost, min_count)} of {len(visits.subjects):,} subjects left"
    sentence += ", in the whole sample. " if fitted.data.leaves_out_sampled else ". "
    sentence += f"The model of leaving is {fitted.call.dropout}."
    if visits.gaps:
        sentence += f" It does not count {counted(visits.gaps, 'gap', min_count)} with a return as leaving."
    table = pd.DataFrame(columns, [f"{visits.column or 'wave'} = {label}" for label in visits.labels])
    return [sentence, table, *[hidden_note(min_count)] * bool(hides)]


def design_blocks(fitted: Fitted, min_count: int = 0) -> list[Block]:
    """The design as it was understood: a sentence, and a row for each cell."""
    study = fitted.study
    if study.source == "ratio" or not fitted.estimator.uses_probabilities:
        return []
    sentence = f"Design: {'subjects' if study.by_subject else 'visits'} were sampled, {_DESIGN_SOURCES[study.source]}."
    if study.cells is None:
        chances = range_text(fitted.sample.sampling.probabilities, rough=min_count > 1)
        return [f"{sentence} They are {chances}." if study.source == "column" else sentence]
    if study.source == "count" and not study.by_subject:
        sentence += " Counts of visits are taken as known probabilities."
    elif study.source == "count" and fitted.call.cluster is not None:
        sentence += (
            " The counts do not say in which clusters the unsampled are, so the probabilities are taken as known."
        )
    # Under a subgroup, the design counts all who were sampled.
    is_whole = not fitted.data.leaves_out_sampled
    columns = {
        _DESIGN_HEADINGS[name].replace("Fitted", "Fitted" if is_whole else "Sampled"): [
            f"{value:,}" for value in column
        ]
        if column.dtype.kind == "i"
        else figures(column)
        for name, column in study.cells.items()
    }
    table, counts = pd.DataFrame(columns, study.cells.index), study.cells.select_dtypes("integer")
    hidden = np.any([_hidden_of(counts[name], study.z.name, min_count) for name in counts], axis=0)
    # A probability or a ratio that was worked out from the counts would give them back.
    derived = [name in counts or name == "ratio" or "count" in counts for name in study.cells]
    table = table.mask(np.outer(hidden, derived), HIDDEN)
    return [sentence, table, *[hidden_note(min_count)] * bool(hidden.any())]


def _hidden_of(counts: pd.Series, marker: str, min_count: int) -> np.ndarray:
    """Which cells to hide. Table 1 may give the total of each stratum, and that of each level of Z."""
    parts = [sorted(cell.split(", "), key=lambda part: part.startswith(f"{marker} = ")) for cell in counts.index]
    stratum = np.unique([", ".join(own[:-1]) for own in parts], return_inverse=True)[1]
    level = np.unique([own[-1] for own in parts], return_inverse=True)[1]
    table = np.zeros((stratum.max() + 1, level.max() + 1), dtype=int)
    table[stratum, level] = counts
    return np.asarray(hidden_cells(table, min_count)[stratum, level])


def range_text(values: np.ndarray | float, rough: bool = False) -> str:
    """The least and the greatest. With `rough`, those that may be one subject's own are rounded outward."""
    low, high = float(np.min(values)), float(np.max(values))
    if rough and low > 0 and len(np.unique(np.float32(values))) > MOST_STRATA:
        small, large = (10 ** (np.floor(np.log10(end)) - 1) for end in (low, high))
        low, high = np.floor(low / small) * small, np.ceil(high / large) * large
    return " to ".join(dict.fromkeys([f"{low:.4g}", f"{high:.4g}"]))


def heading(fitted: Fitted, rough: bool = False) -> str:
    result = fitted.solution
    call, model = fitted.call, fitted.model
    lines = [fitted.estimator.title, f"Model: {call.y_formula}  ({model.family.label}, {model.link.name} link)"]
    if fitted.estimator.uses_auxiliary_model:
        h = getattr(model.h, "text", "y")
        lines.append(f"Auxiliary: {call.w1_formula}, and h = {h} times {call.w2_formula}")
    ratio = ""
    if fitted.estimator.uses_probabilities and fitted.study.source == "ratio":
        ratio = f", sampling ratio {range_text(fitted.sample.sampling.ratios, rough)}"
    if fitted.estimator.uses_cohort and isinstance(fitted.study.cohort, CohortVariables):
        lacking = fitted.study.cohort.lacking
        predicted = (
            f"{listing(lacking)} predicted" if lacking else "the cohort has every variable, so nothing predicted"
        )
        lines.append(f"Calibration: {predicted}" + (f", with {call.calibrate}" if call.calibrate and lacking else ""))
    lines.append(f"Sample: {len(fitted.data.rows):,} rows of {len(fitted.data.ids):,} subjects{ratio}")
    if fitted.is_of_subgroup:
        which = (
            call.subset if isinstance(call.subset, str) else "weights above 0" if call.subset is None else "as given"
        )
        whole = f"{len(fitted.data.sampled.rows):,} rows of {len(fitted.data.sampled.ids):,} subjects"
        lines.append(f"Subgroup: {which}, from a whole sample of {whole}")
    if call.cluster is not None:
        name = f", by {call.cluster}" if isinstance(call.cluster, str) else ""
        lines.append(f"Clusters: {fitted.sample.clusters.fitted_count:,}{name}")
    lines.append(
        f"Correlation: {model.correlation.name}"
        + (f", alpha {range_text(result.step.alpha)}" if len(result.step.alpha) else "")
    )
    if result.family.has_dispersion:
        how = "known" if model.known_dispersion else call.dispersion_formula or "estimated"
        lines.append(f"Dispersion: {range_text(result.point.nuisance, rough)} ({how})")
    if fitted.covariance.kind != "robust":
        lines.append(f"Standard errors: {fitted.covariance.kind.replace('_', '-')}")
    if fitted.reference_df < np.inf:
        lines.append(f"Intervals: t, on {fitted.reference_df:.0f} degrees of freedom")
    return "\n".join(lines)


def remarks(fitted: Fitted) -> list[str]:
    ratio = fitted.sample.sampling.ratios
    found = [fitted.data.y.coding, fitted.study.z.coding, *fitted.prepared.remarks, *map(str, fitted.notes)]
    uncorrected = bool(np.all(ratio == 1))
    if fitted.estimator.uses_probabilities and uncorrected and fitted.study.source == "ratio":
        found.append("pi1_pi0_ratio is 1, so no correction for the sampling was made.")
    if fitted.estimator.uses_distribution and fitted.solution.converged and not uncorrected:
        far = spread_test(fitted, spread_table(fitted))
        if far is not None:
            found.append(f"The spread is far from the model's, which biases SOR: {far.omission}. See check().")
    if fitted.calibration_equals_ipw:
        found.append(
            "Calibration changed nothing, so this is the IPW fit. The cohort's predictions added nothing to the "
            "model's. Put in calibrate whatever else it has that predicts the expensive variable."
        )
    visits = None if fitted.dropout else fitted.visits
    if visits is not None and visits.lost >= _MANY_LEFT * len(visits.subjects):
        found.append(
            f"{visits.lost / len(visits.subjects):.0%} of the subjects left before the last wave, which can bias the "
            "fit. See check() and dropout=."
        )
    if fitted.sample.clusters.fitted_count < _FEW_CLUSTERS and fitted.covariance.kind == "robust":
        found.append("With so few clusters the sandwich runs small. Consider cov_type='bias_reduced'.")
    return list(filter(None, found))
