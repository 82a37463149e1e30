"""`dropout=`: weights for subjects who left, as in Robins, Rotnitzky and Zhao (1995).

A weighted logistic regression gives lambda, the chance of being seen again after a visit. A row's weight is one over
the product of lambda at its subject's earlier visits. The score of that regression joins the stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pysor.errors import DataWarning, ModelWarning, SORError, SORWarning, shareable
from pysor.formula.model_matrix import ModelMatrix
from pysor.method.shares import take_rows
from pysor.method.weights import Redraw, WeightDescription, Weights
from pysor.numerics.basis import Basis, aliased_columns, orthonormalise
from pysor.numerics.logistic import fit_logistic
from pysor.study.design import CohortRows, SampledRows, right_side
from pysor.study.entry import EntryWeights, LogisticScore, weights_of_rows
from pysor.study.visit_terms import matrix_at_visits
from pysor.study.visits import Attendance

DROPOUT = "dropout"  # the name of the equation, and of its parameters
_LARGEST_EXPONENT = 700
_STEPS = 50
_SOLVED = 1e-9
_FEW_CARRY = 0.25  # a wave's effective sample size, as a share of its rows, below which a few rows carry it
_HEAVY = 20.0
_ROWS_EXAMINED = 5000
_NEARLY_NONE = 0.1
_ENOUGH_CHANGES = 10  # of the response between visits, to tell the previous response from the last


@dataclass(frozen=True)
class RetentionModel:
    """The fitted model.

    Attributes:
        coefficients, directions: Those of the basis, and the directions in which they are finite.
        chance: lambda at each visit at risk.
        residual, slope: A visit's score is its column of the basis times `residual`. `slope` is minus its derivative.
    """

    coefficients: np.ndarray
    directions: np.ndarray
    chance: np.ndarray
    residual: np.ndarray
    slope: np.ndarray


def fit_retention(basis: Basis, stays: np.ndarray, weights: np.ndarray | None = None) -> RetentionModel:
    """Solve the weighted sum of x (R - lambda), where R is 1 for a subject who is seen again."""
    try:
        fit = fit_logistic(basis, 1 * stays, np.zeros((1, len(stays))), weights)
    except SORError:
        raise shareable(SORError("The model of leaving did not converge. Simplify dropout.")) from None
    chance = special.expit(fit.coefficients[0] @ basis.columns)
    return RetentionModel(fit.coefficients[0], fit.finite_directions, chance, stays - chance, chance * (1 - chance))


@dataclass(frozen=True)
class Dropout:
    """The model of leaving, as a factor in the weights.

    Attributes:
        formula: Its terms, as text.
        visits: Who was seen when.
        entry: The subjects' weights in it. Where visits were sampled it is fitted to the whole cohort, and has none.
        names, basis: The model's coefficients, and a basis for its matrix on the visits at risk.
        counts_waves_remaining: Whether it was given intercepts for the number of waves that remain.
        is_given: Whether `dropout` gave its terms. Otherwise it has those of `missed`.
        unseen: For a sensitivity analysis, what the next response adds to the log odds of staying at those visits.
    """

    formula: str
    visits: Attendance
    entry: EntryWeights | None
    names: tuple[str, ...]
    basis: Basis
    counts_waves_remaining: bool = False
    is_given: bool = True
    unseen: np.ndarray | None = None

    @cached_property
    def retention(self) -> RetentionModel:
        return self._fit(None)

    @cached_property
    def _stayed(self) -> np.ndarray:
        """Those of the visits at risk after which the subject was seen again. No other enters a weight."""
        return np.flatnonzero(self.visits.stays)

    @cached_property
    def _earlier(self) -> tuple[np.ndarray, np.ndarray]:
        """For each visit, where its subject's earlier visits start and stop among those."""
        stop = np.cumsum(~self.visits.is_first)
        return stop[self.visits.first], stop

    @cached_property
    def of_visits(self) -> np.ndarray:
        """The weight of each visit."""
        return self._weights_from(self.retention) if self.visits.lost else np.ones(len(self.visits.wave))

    def _weights_from(self, fit: RetentionModel) -> np.ndarray:
        logs = np.append(0, np.cumsum(np.log(fit.chance[self._stayed].clip(1e-300))))
        return np.exp(logs[self._earlier[0]] - logs[self._earlier[1]])

    def describe(self) -> WeightDescription:
        if not self.visits.lost:
            return WeightDescription("dropout", "", "Nobody left early, so the model of dropout changed nothing.")
        remaining = ", with intercepts for the number of waves that remain" if self.counts_waves_remaining else ""
        line = f"The model of leaving is {self.formula}{remaining}."
        sentence = (
            "To allow for this dropout, each observation was weighted by the inverse of the probability of still being "
            f"in the study, from a logistic regression of staying on {self.formula.partition('~')[2].strip()}"
            f"{remaining} (Robins et al., 1995). "
        )
        if self.entry is not None and self.entry.weights.values is not None and np.ptp(self.entry.weights.values) > 0:
            sentence += "That regression had each subject's weight at entry. "
        sentence += "This assumes that leaving depends only on what had been observed."
        return WeightDescription("dropout", line, sentence, "the model of dropout", self.is_given)

    def weights(self, places: np.ndarray, redraw: Redraw | None) -> Weights:
        if not self.visits.lost:
            return Weights()
        visit = self.visits.of_sampled[places]
        if redraw is not None:
            return Weights(self._weights_from(self._fit(redraw))[visit])
        fit = self.retention
        if not fit.directions.size:
            return Weights(self.of_visits[visit])
        is_finite = fit.directions.shape[1] == len(self.basis)
        directions = np.eye(len(self.basis)) if is_finite else fit.directions
        columns = self.basis.columns if is_finite else directions.T @ self.basis.columns

        def of_run(rows: slice) -> np.ndarray:
            start, stop = (ends[visit[rows]] for ends in self._earlier)
            first = start.min()
            stayed = self._stayed[first : stop.max()]
            sums = np.zeros((len(columns), len(stayed) + 1))
            np.cumsum(take_rows(columns, stayed) * (1 - fit.chance[stayed]), axis=1, out=sums[:, 1:])
            return np.asarray(take_rows(sums, start - first) - take_rows(sums, stop - first))

        # A check makes several fits with these weights, and each has several equations.
        known: dict[tuple[int, int], np.ndarray] = {}

        def log_slopes(rows: slice) -> dict[str, np.ndarray]:
            ends = rows.start, rows.stop
            if ends not in known:
                known[ends] = of_run(rows)
            return {DROPOUT: known[ends]}

        subject = self.visits.subject[self.visits.at_risk]
        transform = self.basis.transform @ directions
        score = LogisticScore(DROPOUT, transform, columns, fit.residual, fit.slope, subject, self.entry)
        return Weights(self.of_visits[visit], (log_slopes,), score.equations)

    def _fit(self, redraw: Redraw | None) -> RetentionModel:
        weights = weights_of_rows(self.entry, self.visits.subject[self.visits.at_risk], redraw)
        retention = fit_retention(self.basis, self.visits.stays, weights)
        return retention if self.unseen is None else self._given_the_unseen(retention, self.unseen, weights)

    def _given_the_unseen(
        self, start: RetentionModel, unseen: np.ndarray, weights: np.ndarray | None
    ) -> RetentionModel:
        """The selection model of Rotnitzky, Robins and Scharfstein (1998): logit lambda = x' alpha + unseen.

        It solves the sum of x p (R / lambda - 1), with p = expit(x' alpha). That needs lambda only for those who stay,
        whose next response is known. Where `unseen` is 0, it is the score of the logistic regression.
        """
        stays = self.visits.stays
        coefficients = start.coefficients
        columns = start.directions.T @ self.basis.columns
        weighted = columns if weights is None else columns * weights
        # A step adds about 1 to the logits, and a far outlier among the responses can move them as far as its `unseen`.
        for _ in range(_STEPS + int(min(np.abs(unseen).max(), _LARGEST_EXPONENT))):
            logits = coefficients @ self.basis.columns
            p = special.expit(logits)
            q = special.expit(-logits)
            # p (R / lambda - 1), in a form that holds where p is 0 or 1.
            residual = np.where(stays, q * np.exp(-unseen), -p)
            slope = p * q * np.where(stays, np.exp(-unseen), 1)
            step = np.linalg.solve((weighted * slope) @ columns.T, weighted @ residual)
            if np.abs(step).max(initial=0) < _SOLVED:
                return RetentionModel(coefficients, start.directions, special.expit(logits + unseen), residual, slope)
            coefficients = coefficients + start.directions @ step / max(1.0, np.abs(step).max())
        raise shareable(SORError("No solution was found for the model of leaving at this odds ratio."))


def read_dropout(
    text: str,
    visits: Attendance,
    entry: EntryWeights | None,
    sampled: SampledRows,
    source: SampledRows | CohortRows,
    has_missed: bool,
) -> tuple[Dropout, list[SORWarning]]:
    """The factor that the formula `text` gives, and its warnings. `source` is the frame that has the visits."""
    formula = right_side("dropout", text, source.table)
    if not visits.lost:
        return Dropout(text, visits, entry, (), orthonormalise(np.empty((0, 1)))), [_nobody_left(visits)]
    matrix, notes = matrix_at_visits(formula, visits, visits.at_risk, sampled, source)
    notes += lagged_twice("dropout", matrix, visits, visits.at_risk, sampled.y_name)
    names = matrix.names
    columns = matrix.columns
    if has_missed:
        names, columns = _with_waves_remaining(matrix, visits)
    basis = orthonormalise(columns, overwrite=True)
    dropout = Dropout(text, visits, entry, names, basis, counts_waves_remaining=len(names) > len(matrix.names))
    return dropout, notes


def _with_waves_remaining(matrix: ModelMatrix, visits: Attendance) -> tuple[tuple[str, ...], np.ndarray]:
    """One who misses all the remaining visits looks like a leaver, and that is likelier the fewer they are."""
    remaining = (visits.last - visits.wave)[visits.at_risk]
    names = (*matrix.names, "(One wave remains)", "(Two waves remain)")
    columns = np.vstack([matrix.columns, remaining == 1, remaining == 2])
    given_already = {j for j in aliased_columns(columns) if j >= len(matrix.names)}
    kept = [j for j in range(len(names)) if j not in given_already]
    return tuple(names[j] for j in kept), columns[kept] if given_already else columns


def _nobody_left(visits: Attendance) -> SORWarning:
    text = "Nobody left before the last wave, so dropout changes nothing. Check waves, or leave it out."
    if visits.has_last_wave:
        text = (
            "Nobody left before their last_wave, so dropout changes nothing. last_wave is the last wave at which a "
            "subject was due, and not their last contact. If nobody did leave, take dropout out."
        )
    return shareable(DataWarning(text))


def lagged_twice(
    argument: str, matrix: ModelMatrix, visits: Attendance, read_at: np.ndarray, y_name: str
) -> list[SORWarning]:
    """Other programs take a column of previous responses. Here that would be the response before the last."""
    if visits.responses is None:
        return []
    rows = np.flatnonzero(~visits.is_first[read_at])[:_ROWS_EXAMINED]
    last = visits.responses[read_at[rows]]
    previous = visits.responses[read_at[rows] - 1]
    if np.count_nonzero(last != previous) < _ENOUGH_CHANGES:
        return []
    is_previous = np.isclose(matrix.columns[:, rows], previous).all(axis=1)
    # With few waves, the visit before is always the first.
    for j in np.flatnonzero(is_previous):
        is_previous[j] = not np.allclose(matrix.columns[j], visits.responses[visits.first[read_at]])
    if not is_previous.any():
        return []
    # The last response may be there too, under another name, as a change, or within a spline.
    basis = orthonormalise(matrix.columns[:, rows])
    if (last - basis.project(last) @ basis.columns).var() < _NEARLY_NONE * (last - previous).var():
        return []
    text = (
        f"In {argument}, {matrix.names[is_previous.argmax()]} is the response at the visit before. But {argument} is "
        f"read at the last visit that was made, so that is lagged twice. For the last response, write {y_name} itself."
    )
    return [shareable(ModelWarning(text))]


def few_rows_carry_a_wave(visits: Attendance, weights: np.ndarray, arguments: str) -> Iterator[SORWarning]:
    """`weights` are the visits' weights for follow-up, which come from these `arguments`."""
    if weights.max() <= _HEAVY:
        return
    wave = visits.wave
    share = np.nan_to_num(np.bincount(wave, weights) ** 2 / np.bincount(wave, weights**2) / np.bincount(wave), nan=1)
    if share.min() < _FEW_CARRY:
        advice = f"The intervals can then be too short. Simplify {arguments}, or end the analysis earlier with subset."
        text = (
            f"A few rows carry the fit at wave {visits.labels[share.argmin()]}: the weights for {arguments} reach "
            f"{weights.max():.3g}, and the effective sample size there is {share.min():.0%} of the rows. {advice}"
        )
        yield shareable(ModelWarning(text), f"A few rows carry the fit at one of the waves. {advice}")
