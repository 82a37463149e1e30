"""Step 1 of calibration: predict, for everyone, the model's variables that the cohort lacks.

The sampled get predictions too, and not their measured values. Otherwise the result would tell who was sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysor.data.formulas import left_label
from pysor.fitting.calibration.dot_terms import DotTerms
from pysor.fitting.calibration.regressions import Predictors
from pysor.formula.labels import deparse
from pysor.formula.model_matrix import ModelMatrix, build_matrix
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Logical, Matrix, Value, as_factor, numbers, take
from pysor.method.sampling import Counts
from pysor.method.subjects import Subjects, totals
from pysor.numerics.basis import orthonormalise
from pysor.numerics.problem import Model
from pysor.study.design import CohortVariables

_CHANGES = 1e-6  # the share of a covariate's variance that must lie within subjects


@dataclass(frozen=True)
class CompletedCohort:
    """The model's variables by label. A response has two columns: the successes and the trials.

    Attributes:
        values: For the cohort's complete rows, with what it lacks predicted. Then come the `repeated` rows again.
        repeated: The rows of the sampled units. The second time, they are predicted by the fit that has them.
        measured: For the sample's rows, with what the cohort lacks as it was measured, in the same coding.
        weights: The sampling weights of those rows, times those of any first phase.
        first_phase: The weight of each of the cohort's complete rows in a first phase, or 1.
        subject: The subject of each row of `values`. A repeated subject has a number of its own.
        predicted: The variables that were predicted, other than the response.
    """

    values: dict[str, Value]
    repeated: np.ndarray
    measured: dict[str, Value]
    weights: np.ndarray | None
    first_phase: np.ndarray
    subject: np.ndarray
    predicted: set[str]


def complete_cohort(
    formula: Formula,
    model: Model,
    cohort: CohortVariables,
    counts: Counts,
    chance: np.ndarray,
    first_phase: np.ndarray,
    complete: np.ndarray,
    by_subject: bool,
) -> CompletedCohort:
    """For each of the cohort's rows, `chance` is that of being sampled and `first_phase` its weight in the cohort.

    `complete` marks the rows with no gap.
    """
    response = left_label(formula)
    values = _known_values(formula, cohort, complete)
    # The predictions are learned from these of the sample's rows: those that are complete there and in the cohort.
    rows = np.flatnonzero(complete[cohort.matches] & cohort.is_measured & (first_phase[cohort.matches] > 0))
    selection = cohort.selection
    if selection.cluster is not None:  # each is predicted without its whole cluster, whose rows must be together
        rows = rows[np.argsort(selection.cluster[selection.unit[cohort.matches[rows]]], kind="stable")]
    places = (np.cumsum(complete) - 1)[cohort.matches[rows]]
    measured = {label: take(value, places) for label, value in values.items()}
    weights = (first_phase / chance)[cohort.matches[rows]]
    weights /= weights.mean()
    subject, repeated = cohort.subject[complete], np.empty(0, dtype=np.intp)
    if cohort.lacking:
        columns = np.vstack([known_terms(formula, cohort, counts, complete), cohort.predictors.named[:, complete]])
        of_dot = DotTerms.of(cohort.predictors.of_dot, cohort.subject, complete)
        unit = selection.draw[subject] if by_subject else np.arange(len(subject))
        predictors = _predictors(columns, of_dot, weights, places, unit)
        repeated = predictors.sampled_rows
        values = {label: take(value, np.append(np.arange(len(subject)), repeated)) for label, value in values.items()}
    for label, value in cohort.lacking.items():
        if label == response:
            successes, trials = _successes_and_trials(value, cohort).values[rows].T
            shares, usual_trials = predictors.means(successes / trials.clip(1e-300), model), trials.mean()
            measured[label] = _response(successes, trials)
            values[label] = _response(shares * usual_trials, usual_trials)
            continue
        suited = predictors
        value = take(value, rows)
        if by_subject and _is_constant(value, _runs_of(subject[places])) and len(subject) > subject.max() + 1:
            # One prediction serves all of a subject's rows, from their means.
            suited = _predictors(_subject_means(columns, subject), of_dot.means_only(), weights, places, unit)
        measured[label], values[label] = _covariate(value, suited)
    subject = np.append(subject, subject.max() + 1 + subject[repeated])
    predicted = set(cohort.lacking) - {response}
    return CompletedCohort(values, repeated, measured, weights, first_phase[complete], subject, predicted)


def _known_values(formula: Formula, cohort: CohortVariables, complete: np.ndarray) -> dict[str, Value]:
    values = {label: take(value, complete) for label, value in cohort.known.items()}
    if (response := left_label(formula)) in values:
        values[response] = _successes_and_trials(values[response], cohort)
    return values


def _subject_means(columns: np.ndarray, subject: np.ndarray) -> np.ndarray:
    return np.take(totals(columns, subject) / np.bincount(subject).clip(1), subject, axis=1)


def _predictors(
    columns: np.ndarray, of_dot: DotTerms, weights: np.ndarray, places: np.ndarray, unit: np.ndarray
) -> Predictors:
    """`places` are the cohort's rows that stand for the sample's, and `unit` is that of each of the cohort's rows."""
    units = _runs_of(unit[places])
    starts = units.edges[:-1]
    number = np.full(unit.max() + 1, -1)
    number[unit[places[starts]]] = np.arange(len(starts))
    sampled_rows = np.flatnonzero(number[unit] >= 0)
    basis = orthonormalise(columns[:, places])
    return Predictors(basis, weights, units, columns, of_dot, places, sampled_rows, number[unit[sampled_rows]])


def _runs_of(codes: np.ndarray) -> Subjects:
    """The rows of each code, given that those are together."""
    return Subjects(np.append(np.flatnonzero(np.diff(codes, prepend=-1)), len(codes)))


def _is_constant(value: Value, subjects: Subjects) -> bool:
    columns = value.codes[None] if isinstance(value, Factor) else numbers(value).reshape(len(value), -1).T
    return all(map(subjects.is_constant, columns))


def _level_and_trend(y: np.ndarray, covariates: np.ndarray, subject: np.ndarray) -> list[np.ndarray]:
    """Each subject's mean response, and its slope on the covariate that most changes within subjects, such as time."""
    sizes = np.bincount(subject).clip(1)
    if sizes.max() == 1:
        return []
    means = totals(np.vstack([y, covariates]), subject) / sizes
    within = covariates - means[1:, subject]
    shares = (within**2).mean(axis=1) / covariates.var(axis=1).clip(1e-20)
    if shares.max() < _CHANGES:
        return [means[:1, subject]]
    time = within[shares.argmax()]
    spread = np.bincount(subject, time**2)
    # The slope of a subject with few visits is drawn toward the common one, since it is mostly noise.
    prior, common = spread.mean() / 2, time @ y / spread.sum()
    return [means[:1, subject], ((np.bincount(subject, time * y) + prior * common) / (spread + prior))[None, subject]]


def matrix_of(
    formula: Formula,
    terms: Sequence[tuple[str, ...]],
    values: dict[str, Value],
    row_count: int,
    levels: dict[str, tuple[str, ...]] | None = None,
) -> ModelMatrix:
    """The matrix of an intercept and some of the formula's terms."""
    variables = {label: node for label, node in formula.variables.items() if label in values}
    chosen = Formula(formula.source, None, variables, tuple(terms), (), True)
    return build_matrix(chosen, values, row_count, drop_unused=True, levels=levels)


def known_terms(formula: Formula, cohort: CohortVariables, counts: Counts, complete: np.ndarray) -> np.ndarray:
    """What the cohort has of the model's terms, offsets and response, and then Z, on its `complete` rows."""
    known = _known_values(formula, cohort, complete)
    main_effects = [(label,) for label in formula.variables if label in known]
    whole_terms = [term for term in formula.terms if set(term) <= set(known)]
    terms = list(dict.fromkeys(main_effects + whole_terms))
    columns = [matrix_of(formula, terms, known, int(complete.sum())).columns]
    columns += [numbers(known[label]).reshape(1, -1) for label in map(deparse, formula.offsets) if label in known]
    if left_label(formula) in known:
        successes, trials = numbers(known[left_label(formula)]).T
        share = successes / np.where(trials > 0, trials, 1)
        columns += [share[None, :], *_level_and_trend(share, columns[0], cohort.subject[complete])]
    level_of_cell = np.nonzero(counts.occupied)[1]
    z = level_of_cell[cohort.cell[complete]]
    return np.vstack([*columns, np.arange(1, z.max() + 1)[:, None] == z])


def _covariate(value: Value, predictors: Predictors) -> tuple[Matrix, Matrix]:
    """A covariate as numeric columns: as it was measured in the sample, and as it is predicted for the cohort."""
    if isinstance(value, Factor | Logical):
        factor = as_factor(value)
        levels = factor.used_levels()
        codes = factor.with_levels(levels).codes
        indicators = 1.0 * (codes[:, None] == np.arange(1, len(levels)))
        return Matrix(indicators, levels[1:]), Matrix(
            np.column_stack([*map(predictors.means, indicators.T)]), levels[1:]
        )
    columns = numbers(value).reshape(len(value), -1)
    return Matrix.numbered(columns), Matrix.numbered(np.column_stack([predictors.means(y) for y in columns.T]))


def _response(successes: np.ndarray, trials: np.ndarray | float) -> Matrix:
    return Matrix.numbered(np.column_stack(np.broadcast_arrays(successes, trials)))


def _successes_and_trials(value: Value, cohort: CohortVariables) -> Matrix:
    """A response as two columns. The trials are 1 for every family but the binomial."""
    if isinstance(value, Matrix) and len(value.names) == 2:
        return _response(value.values[:, 0], value.values.sum(axis=1))
    if isinstance(value, Factor):
        return _response(1.0 * (value.labels() == cohort.success), 1.0)
    return _response(numbers(value).ravel(), 1.0)
