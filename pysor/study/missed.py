"""`missed=`: weights for visits that were missed by subjects who came back later.

After each visit from which the subject comes back, each wave up to that of the return is a trial of whether they came.
Their last wave is no trial, since one who comes back has no later chance. A weighted logistic regression gives each
trial's chance, and a visit's weight is one over the chance of the trial at which it was made. These chances do not
multiply along the visits: each is that of coming at this wave, whatever happened before it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.errors import DataWarning, SORError, SORWarning, shareable
from pysor.method.sandwich import ByRow, times
from pysor.method.shares import take_rows
from pysor.method.weights import Redraw, WeightDescription, Weights
from pysor.numerics.grouped_logistic import GroupedLogistic, fit_grouped_logistic
from pysor.study.design import CohortRows, SampledRows, right_side
from pysor.study.dropout import lagged_twice
from pysor.study.entry import EntryWeights, LogisticScore, weights_of_rows
from pysor.study.visit_terms import matrix_at_visits
from pysor.study.visits import Attendance

MISSED = "missed"  # the name of the equation, and of its parameters


@dataclass(frozen=True)
class DueWaves:
    """The trials.

    Attributes:
        visit: The last visit that was made before each.
        wave, came: Its wave, and whether the subject came then.
        remaining: How many waves were still due after it.
    """

    visit: np.ndarray
    wave: np.ndarray
    came: np.ndarray
    remaining: np.ndarray

    @classmethod
    def of(cls, visits: Attendance) -> "DueWaves":
        returns_at = visits.wave + visits.skipped + 1
        counts = visits.skipped + (visits.is_followed & (returns_at < visits.last))
        visit = np.repeat(np.arange(len(counts)), counts)
        wave = visits.wave[visit] + 1 + np.arange(len(visit)) - (np.cumsum(counts) - counts)[visit]
        return cls(visit, wave, wave == returns_at[visit], visits.last[visit] - wave)

    @property
    def group(self) -> np.ndarray:
        """Each number of remaining waves has an intercept of its own, and these are numbered from 0."""
        return np.asarray((np.cumsum(np.bincount(self.remaining) > 0) - 1)[self.remaining])


@dataclass(frozen=True)
class MissedVisits:
    """The model of missed visits, as a factor in the weights.

    Attributes:
        formula: Its terms, as text.
        visits, trials: Who was seen when, and the waves at which they could have come.
        entry: The subjects' weights in it. Where visits were sampled it is fitted to the whole cohort, and has none.
        names, matrix: All of its coefficients, and the columns of those that are not intercepts, (columns, trials).
    """

    formula: str
    visits: Attendance
    trials: DueWaves
    entry: EntryWeights | None
    names: tuple[str, ...]
    matrix: np.ndarray

    @cached_property
    def model(self) -> GroupedLogistic:
        return self._fit(None)

    @cached_property
    def _trial_of_visits(self) -> np.ndarray:
        """It is -1 for a first visit, and for one at the subject's last wave."""
        trial = np.full(len(self.visits.wave), -1)
        attended = np.flatnonzero(self.trials.came)
        trial[self.trials.visit[attended] + 1] = attended
        return trial

    @cached_property
    def of_visits(self) -> np.ndarray:
        """The weight of each visit."""
        return self._weights_from(self.model) if self.visits.gaps else np.ones(len(self.visits.wave))

    def _weights_from(self, model: GroupedLogistic) -> np.ndarray:
        return 1 / np.append(model.chance.clip(1e-300), 1)[self._trial_of_visits]

    def describe(self) -> WeightDescription:
        if not self.visits.gaps:
            return WeightDescription("missed", "", "Nobody missed a visit and came back later.")
        line = f"The model of missed visits is {self.formula}, with an intercept for each number of waves that remain."
        sentence = (
            "To allow for missed visits, each observation was also weighted by the inverse of the probability of "
            "coming at that wave, among those who came back. That was from a logistic regression on "
            f"{self.formula.partition('~')[2].strip()} at the last visit made, with an intercept for each number of "
            "waves that remained."
        )
        return WeightDescription("missed", line, sentence, "the model of missed visits")

    def weights(self, places: np.ndarray, redraw: Redraw | None) -> Weights:
        if not self.visits.gaps:
            return Weights()
        visit = self.visits.of_sampled[places]
        if redraw is not None:
            return Weights(self._weights_from(self._fit(redraw))[visit])
        model = self.model
        if not model.transform.size:
            return Weights(self.of_visits[visit])

        def log_slopes(rows: slice) -> dict[str, ByRow]:
            trial = self._trial_of_visits[visit[rows]]
            return {MISSED: times(take_rows(model.columns, trial), (model.chance[trial] - 1) * (trial >= 0))}

        residual = self.trials.came - model.chance
        slope = model.chance * (1 - model.chance)
        subject = self.visits.subject[self.trials.visit]
        score = LogisticScore(MISSED, model.transform, model.columns, residual, slope, subject, self.entry)
        return Weights(self.of_visits[visit], (log_slopes,), score.equations)

    def _fit(self, redraw: Redraw | None) -> GroupedLogistic:
        weights = weights_of_rows(self.entry, self.visits.subject[self.trials.visit], redraw)
        try:
            return fit_grouped_logistic(self.matrix, self.trials.group, self.trials.came, weights)
        except SORError:
            raise shareable(SORError("The model of missed visits did not converge. Simplify missed.")) from None


def read_missed(
    text: str, visits: Attendance, entry: EntryWeights | None, sampled: SampledRows, source: SampledRows | CohortRows
) -> tuple[MissedVisits, list[SORWarning]]:
    """The factor that the formula `text` gives, and its warnings. `source` is the frame that has the visits."""
    formula = right_side("missed", text, source.table)
    trials = DueWaves.of(visits)
    if not visits.gaps:
        note = DataWarning("Nobody missed a wave and came back, so missed has no visits to allow for. Leave it out.")
        return MissedVisits(text, visits, trials, entry, (), np.empty((0, 0))), [shareable(note)]
    has_trials = np.bincount(trials.visit) > 0
    read_at = np.flatnonzero(has_trials)
    place = (np.cumsum(has_trials) - 1)[trials.visit]
    matrix, notes = matrix_at_visits(formula, visits, read_at, sampled, source)
    notes += lagged_twice("missed", matrix, visits, read_at, sampled.y_name)
    intercepts = [f"(Intercept): {count} more wave(s) due" for count in np.flatnonzero(np.bincount(trials.remaining))]
    names = (*intercepts, *matrix.names[1:])
    return MissedVisits(text, visits, trials, entry, names, take_rows(matrix.columns[1:], place)), notes
