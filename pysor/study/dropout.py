"""`dropout=`: weights for subjects who left, as in Robins, Rotnitzky and Zhao (1995).

A logistic regression gives lambda, the chance of being seen again after a visit. A row's weight is one over the product
of lambda at its subject's earlier visits. The score of that regression joins the stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.errors import DataWarning, ModelWarning, SORError, SORWarning, row_name
from pysor.formula.model_matrix import ModelMatrix, build_matrix
from pysor.formula.syntax import names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Value, take
from pysor.method.sandwich import Derivative, Equation, RowTerms
from pysor.method.weights import Weights
from pysor.numerics.basis import Basis, orthonormalise
from pysor.numerics.logistic import fit_logistic
from pysor.study.design import Everyone, SampledRows, StudyDesign, right_side
from pysor.study.visits import Attendance

DROPOUT = "dropout"  # the name of the equation, and of its parameters
_STEPS = 50
_SOLVED = 1e-9
_SURE_TO_LEAVE = 1e-6  # a chance of staying that stands for 0
_FEW_CARRY = 0.25  # the share of a wave's rows that its weights are worth, below which a few rows carry it
_HEAVY = 20.0


@dataclass(frozen=True)
class Staying:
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


def fit_staying(basis: Basis, stays: np.ndarray, copies: np.ndarray | None = None) -> Staying:
    """Solve the sum of x (R - lambda), where R is 1 for a subject who is seen again."""
    try:
        fit = fit_logistic(basis, 1 * stays, np.zeros((1, len(stays))), copies)
    except SORError:
        raise SORError("The model of leaving did not converge. Simplify dropout.") from None
    chance = special.expit(fit.coefficients[0] @ basis.columns)
    return Staying(fit.coefficients[0], fit.finite_directions, chance, stays - chance, chance * (1 - chance))


@dataclass(frozen=True)
class Dropout:
    """The model of leaving, as a factor in the weights.

    Attributes:
        visits: Who was seen when.
        names, basis: The model's coefficients, and a basis for its matrix on the visits at risk.
        unseen: For a sensitivity analysis, what the next response adds to the log odds of staying at those visits.
    """

    visits: Attendance
    names: tuple[str, ...]
    basis: Basis
    unseen: np.ndarray | None = None

    @cached_property
    def staying(self) -> Staying:
        return self._fit(None)

    @cached_property
    def _earlier(self) -> tuple[np.ndarray, np.ndarray]:
        """For each sampled row, where its subject's earlier visits start and stop among those at risk."""
        visits, before = self.visits, np.zeros(len(self.visits.wave) + 1, dtype=np.intp)
        before[visits.at_risk + 1] = 1
        before = before.cumsum()
        return before[visits.subjects.spread(visits.subjects.edges[:-1])[visits.of_sampled]], before[visits.of_sampled]

    @cached_property
    def values(self) -> np.ndarray:
        """The weight of each sampled row."""
        return self._weights_from(self.staying) if self.visits.lost else np.ones(len(self.visits.of_sampled))

    def _weights_from(self, fit: Staying) -> np.ndarray:
        # A last visit enters no weight, and its chance may be 0.
        logs = np.append(0, np.cumsum(np.log(np.where(self.visits.stays, fit.chance.clip(1e-300), 1))))
        return np.exp(logs[self._earlier[0]] - logs[self._earlier[1]])

    def weights(self, places: np.ndarray, draws: np.ndarray | None) -> Weights:
        if not self.visits.lost:
            return Weights()
        subject = self.visits.subjects.of_rows[self.visits.at_risk]
        if draws is not None:
            return Weights(self._weights_from(self._fit(draws[subject]))[places])
        fit, values, (start, stop) = self.staying, self.values[places], (ends[places] for ends in self._earlier)
        if not fit.directions.size:
            return Weights(values)
        is_finite = fit.directions.shape[1] == len(self.basis)
        directions = np.eye(len(self.basis)) if is_finite else fit.directions
        columns = self.basis.columns if is_finite else directions.T @ self.basis.columns

        def log_slopes(rows: slice) -> dict[str, np.ndarray]:
            first, last = start[rows].min(), stop[rows].max()
            sums = np.zeros((len(columns), last + 1 - first))
            np.cumsum(columns[:, first:last] * (1 - fit.chance[first:last]), axis=1, out=sums[:, 1:])
            return {DROPOUT: sums.take(start[rows] - first, axis=1) - sums.take(stop[rows] - first, axis=1)}

        def terms() -> Iterator[tuple[np.ndarray, RowTerms]]:
            yield subject, RowTerms(columns * fit.residual, [Derivative(DROPOUT, columns * fit.slope, columns)])

        return Weights(values, (log_slopes,), (Equation(DROPOUT, self.basis.transform @ directions, in_study=terms),))

    def _fit(self, copies: np.ndarray | None) -> Staying:
        staying = fit_staying(self.basis, self.visits.stays, copies)
        return staying if self.unseen is None else self._given_the_unseen(staying, self.unseen, copies)

    def _given_the_unseen(self, start: Staying, unseen: np.ndarray, copies: np.ndarray | None) -> Staying:
        """The selection model of Rotnitzky, Robins and Scharfstein (1998): logit lambda = x' alpha + unseen.

        It solves the sum of x p (R / lambda - 1), with p = expit(x' alpha). That needs lambda only for those who stay,
        whose next response is known. Where `unseen` is 0, it is the score of the logistic regression.
        """
        stays, coefficients, columns = self.visits.stays, start.coefficients, start.directions.T @ self.basis.columns
        counted = columns if copies is None else columns * copies
        for _ in range(_STEPS):
            logits = coefficients @ self.basis.columns
            p, chance = special.expit(logits), special.expit(logits + unseen)
            # R p / lambda, in a form that holds where p is 0.
            inflated = stays * (p + (1 - p) * np.exp(-unseen))
            slope = p * (1 - p) * (1 - stays * (1 - np.exp(-unseen)))
            step = np.linalg.solve((counted * slope) @ columns.T, counted @ (inflated - p))
            if np.abs(step).max(initial=0) < _SOLVED:
                return Staying(coefficients, start.directions, chance, inflated - p, slope)
            coefficients = coefficients + start.directions @ step / max(1.0, np.abs(step).max())
        raise SORError("The model of leaving has no solution at this odds ratio.")


def read_dropout(
    text: str, visits: Attendance, sampled: SampledRows, study: StudyDesign
) -> tuple[Dropout, list[SORWarning]]:
    """The factor that the formula `text` gives, and its warnings."""
    source = sampled if study.by_subject or study.everyone is None else study.everyone
    formula = right_side("dropout", text, source.table)
    if not visits.lost:
        note = DataWarning(
            "Nobody left before the last wave, so dropout changes nothing. Check waves, or leave it out."
        )
        return Dropout(visits, (), orthonormalise(np.empty((0, 1)))), [note]
    try:
        matrix = at_risk_matrix(formula, visits, sampled, source)
    except SORError as error:
        if source is sampled:
            raise
        raise SORError(f"Visits were sampled, so dropout is read on the visits in cohort. {error}") from None
    dropout = Dropout(visits, matrix.names, orthonormalise(matrix.columns, overwrite=True))
    with np.errstate(all="ignore"):
        return dropout, [*map(DataWarning, source.table.doubts), *_warnings(dropout)]


def at_risk_matrix(
    formula: Formula, visits: Attendance, sampled: SampledRows, source: SampledRows | Everyone
) -> ModelMatrix:
    """The model matrix on the visits at risk, which `source` has. A variable of the model keeps its knots."""
    rows, places = visits.rows[visits.at_risk], visits.of_visits(np.arange(len(sampled.rows)))
    values: dict[str, Value] = {}
    if places is not None:
        places, labels = places[visits.at_risk], sampled.values.keys() & formula.variables
        values = {label: take(sampled.values[label], places) for label in labels if not sampled.has_gaps(label)}
    if others := {label: node for label, node in formula.variables.items() if label not in values}:
        unwanted, own = np.ones(len(source.index), dtype=bool), replace(formula, variables=others)
        unwanted[rows] = False
        frame = model_frame([own], _with_waves_in_order(visits, own, source), sampled.scope, unwanted=unwanted)
        if frame.missing:
            first = row_name(source.index, (~unwanted & ~frame.kept).argmax())
            raise SORError(
                f"dropout needs its terms at every visit before the last wave, but some are missing ({frame.missing}), "
                f"first in {first}. Fill them in, or take them out of dropout."
            )
        values |= frame.select(rows)
    # With two waves, factor(wave) has one level here, and the intercept stands for it.
    single = {label for label, value in values.items() if isinstance(value, Factor) and len(value.used_levels()) < 2}
    terms = dict.fromkeys(tuple(label for label in term if label not in single) for term in formula.terms)
    variables = {label: node for label, node in formula.variables.items() if label not in single}
    kept = replace(formula, variables=variables, terms=tuple(filter(None, terms)), intercept=True)
    return build_matrix(kept, values, len(rows), drop_unused=True)


def _with_waves_in_order(visits: Attendance, formula: Formula, source: SampledRows | Everyone) -> Table:
    """The visits' frame, in which waves that are dates have become a factor, since a formula takes no dates."""
    table, used = source.table, names_in(*formula.variables.values())
    if visits.column not in used or not pd.api.types.infer_dtype(table.raw(visits.column)).startswith(
        ("date", "period")
    ):
        return table
    codes = np.full(len(source.index), -1)
    codes[visits.rows] = visits.wave
    columns = {name: pd.Series(table.raw(name)).array for name in used.intersection(table.names)}
    waves = {str(visits.column): pd.Categorical.from_codes(codes, list(visits.labels))}
    return Table(pd.DataFrame(columns | waves, source.index))


def _warnings(dropout: Dropout) -> Iterator[SORWarning]:
    visits, chance = dropout.visits, dropout.staying.chance
    if (gone := chance < _SURE_TO_LEAVE).any():
        yield ModelWarning(
            f"The model of dropout has a group that leaves whole: {gone.sum():,} subject(s), the first after wave "
            f"{visits.labels[visits.wave[visits.at_risk[gone]].min()]}. No weight can make anyone stand for them, so "
            "the later waves leave them out. Merge that group with another in dropout, or end the analysis there."
        )
    weights, wave = dropout.values, visits.wave[visits.of_sampled]
    if weights.max() <= _HEAVY:
        return
    worth = np.nan_to_num(np.bincount(wave, weights) ** 2 / np.bincount(wave, weights**2) / np.bincount(wave), nan=1)
    if worth.min() < _FEW_CARRY:
        yield ModelWarning(
            f"A few rows carry the fit at wave {visits.labels[worth.argmin()]}: the weights for dropout reach "
            f"{weights.max():.3g}, and its rows are worth {worth.min():.0%} of their number. The intervals can then be "
            "too short. Simplify dropout, or end the analysis at an earlier wave with subset."
        )
