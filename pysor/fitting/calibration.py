"""The variables to which the weights are raked: each unit's score in a model fitted to the completed cohort.

The steps are those of Breslow, Lumley, Ballantyne, Chatterjee and Kulich. They only choose the variables, and any
choice that is known for the whole cohort is valid. So a poor prediction costs precision, and nothing else.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pysor.data.formulas import left_label
from pysor.data.prepare import Prepared
from pysor.data.study_design import CohortVariables
from pysor.errors import SORError
from pysor.formula.design import build_design
from pysor.formula.labels import deparse
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Logical, Matrix, Value, as_factor, is_missing, numbers, take
from pysor.method.auxiliary import level_probabilities
from pysor.method.clusters import Clusters
from pysor.method.correlation import Correlation
from pysor.method.families import FAMILIES, Floats
from pysor.method.links import LINKS
from pysor.method.sampling import Counts, Sampling
from pysor.method.weights import CalibrationVariables, inverse_probability_weights
from pysor.numerics.basis import Basis, orthonormalise
from pysor.numerics.gee import solve_gee
from pysor.numerics.logistic import fit_logistic
from pysor.numerics.problem import Model, Sample
from pysor.numerics.rows import part

_TOLERANCE = 1e-3  # standard errors. These fits only choose variables, so they need not be exact
_REDUNDANT = 1e-6  # the share of a score's size below which it adds nothing to the cells and the other scores
_LARGEST_ALPHA = 0.95
_LEAST_SQUARES = Model(FAMILIES["normal"], LINKS["identity"], known_dispersion=1.0)


def calibration_variables(prepared: Prepared) -> CalibrationVariables:
    cohort, counts = prepared.study.cohort, prepared.sample.sampling.estimated
    if isinstance(cohort, str):
        raise SORError(cohort)
    assert isinstance(counts, Counts)
    # A row with a gap in what the cohort does know could not have been fitted, and gets no score.
    complete = ~np.any([np.zeros(len(cohort.subject), dtype=bool), *map(is_missing, cohort.known.values())], axis=0)
    if not complete[cohort.matches].all():
        label = next(label for label, value in cohort.known.items() if is_missing(value)[cohort.matches].any())
        raise SORError(f"{label} is missing in cohort for some rows that have it in data. Give both the same values.")
    with np.errstate(all="ignore"):
        values = _completed_cohort(prepared, cohort, complete)
        names, by_row = _scores(prepared, values, cohort.subject[complete])
    scores = np.zeros((len(names), len(complete)))
    scores[:, complete] = by_row
    cell, sample = cohort.cell, prepared.sample
    if prepared.study.by_subject:
        scores, complete = _by_subject(scores, cohort.subject), np.bincount(cohort.subject, complete) > 0
        cell, units = counts.members.argmax(axis=0), sample.clusters.spread(np.arange(len(sample.clusters)))
    else:
        units = cohort.matches
    if not complete.all():
        # As for any other nonresponse, such a unit is taken to be like the rest of its cell.
        means = _by_subject(scores, cell) / np.bincount(cell, complete)
        scores[:, ~complete] = means[:, cell[~complete]]
    kept = _not_redundant(scores[:, units], cell[units])
    scores = scores[kept]
    return CalibrationVariables(
        np.vstack([counts.indicators(slice(None)), scores[:, units]]),
        counts.unit_share,
        np.vstack([counts.members, scores if prepared.study.by_subject else _by_subject(scores, cohort.subject)]),
        (*(f"the size of the cell {name}" for name in cohort.cell_names), *(f"the score of {names[j]}" for j in kept)),
    )


def _by_subject(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(groups, row) for row in values]).reshape(len(values), groups.max() + 1)


def _completed_cohort(prepared: Prepared, cohort: CohortVariables, complete: np.ndarray) -> dict[str, Value]:
    """Step 1. The model's variables on the cohort's complete rows, with those that it lacks predicted for everyone."""
    formula, sample = prepared.x.formula, prepared.sample
    response = left_label(formula)
    values = {label: take(value, complete) for label, value in cohort.known.items()}
    if response in values:
        values[response] = _successes_and_trials(values[response], prepared, cohort)
    if not cohort.lacking:
        return values
    own_terms = [term for term in formula.terms if set(term) <= set(values)]
    main_effects = [(label,) for label in formula.variables if label in values]
    columns = [_design(formula, list(dict.fromkeys(main_effects + own_terms)), values, int(complete.sum()))[1]]
    columns += [numbers(values[label]).reshape(1, -1) for label in map(deparse, formula.offsets) if label in values]
    if response in values:
        successes, trials = numbers(values[response]).T
        columns.append((successes / trials)[None, :])
    assert isinstance(sample.sampling.estimated, Counts)
    level = np.nonzero(sample.sampling.estimated.occupied)[1][cohort.cell[complete]]
    columns += [np.arange(1, level.max() + 1)[:, None] == level, cohort.predictors[:, complete]]

    predictors = np.vstack(columns)
    basis = orthonormalise(predictors[:, (np.cumsum(complete) - 1)[cohort.matches]])
    everyone = basis.transform.T @ predictors
    weights = sample.reweighted(inverse_probability_weights(sample.sampling, sample.z).values).weights
    for label, value in cohort.lacking.items():
        if label == response:
            share = _predict(sample.y / sample.trials, basis, weights, everyone, prepared.model)
            values[label] = Matrix.numbered(np.column_stack([share, np.ones(len(share))]) * np.mean(sample.trials))
        elif isinstance(value, Factor | Logical):
            levels = as_factor(value).used_levels()
            values[label] = Matrix(
                _predict_levels(as_factor(value).with_levels(levels).codes, basis, weights, everyone).T, levels[1:]
            )
        else:
            observed = numbers(value).reshape(len(sample.y), -1).T
            predicted = np.column_stack([_predict(y, basis, weights, everyone, _LEAST_SQUARES) for y in observed])
            values[label] = Matrix.numbered(predicted)
    return values


def _successes_and_trials(value: Value, prepared: Prepared, cohort: CohortVariables) -> Matrix:
    """A response that the cohort has, as two columns. The trials are 1 for every family but the binomial."""
    if isinstance(value, Matrix) and len(value.names) == 2:
        return Matrix.numbered(np.column_stack([value.values[:, 0], value.values.sum(axis=1)]))
    if isinstance(value, Factor):
        whole = as_factor(cohort.known[prepared.y.name])
        value = 1.0 * (value.codes == whole.codes[cohort.matches[prepared.sample.y.argmax()]])
    return Matrix.numbered(np.column_stack([numbers(value), np.ones(len(value))]))


def _design(
    formula: Formula, terms: list[tuple[str, ...]], values: dict[str, Value], rows: int
) -> tuple[tuple[str, ...], np.ndarray]:
    variables = {label: node for label, node in formula.variables.items() if label in values}
    design = build_design(
        Formula(formula.source, None, variables, tuple(terms), (), True), values, rows, drop_unused=True
    )
    return design.names, design.columns


def _predict_levels(codes: np.ndarray, basis: Basis, weights: np.ndarray | None, everyone: np.ndarray) -> np.ndarray:
    """The chance of each level from 1 up, by multinomial regression."""
    offsets = np.zeros((codes.max(), len(codes)))
    return level_probabilities(fit_logistic(basis, codes, offsets, weights, offsets).coefficients @ everyone)


def _predict(y: np.ndarray, basis: Basis, weights: np.ndarray | None, everyone: np.ndarray, model: Model) -> np.ndarray:
    distinct = np.unique(y)
    if len(distinct) == 2:
        return distinct[0] + np.ptp(y) * _predict_levels(1 * (y == distinct[1]), basis, weights, everyone)[0]
    model = replace(model, family=model.family.without_dispersion or model.family, known_dispersion=1.0)
    model, beta = _regression(basis, y, model, weights)
    # A prediction beyond all that was seen would let a few units rule the raking.
    return np.clip(np.nan_to_num(model.link.inverse(beta @ everyone)[0]), distinct[0], distinct[-1])


def _regression(
    x: Basis, y: np.ndarray, model: Model, weights: np.ndarray | None = None, trials: Floats = 1.0, offset: Floats = 0.0
) -> tuple[Model, np.ndarray]:
    """The model and its coefficients under independence; or those of least squares, if the model cannot be fitted."""
    nothing = np.empty((0, len(y)))
    rows = Sample(y, nothing, x, nothing, nothing, None, Sampling(nothing), Clusters(np.arange(len(y) + 1)), weights)
    known = model.known_dispersion if model.family.has_dispersion else None
    model = Model(model.family, model.link, known_dispersion=known, tol=_TOLERANCE)
    if model.link.name != "identity" or model.family.positive:
        try:
            solution = solve_gee(replace(rows, trials=trials, x_offset=offset), model).solution
            if solution.converged:
                return model, solution.point.theta + solution.step.change
        except (SORError, np.linalg.LinAlgError):
            pass
    weighted = x.columns if weights is None else x.columns * weights
    target = y / trials - (offset if model.link.name == "identity" else 0)
    return _LEAST_SQUARES, np.linalg.solve(weighted @ x.columns.T, weighted @ target)


def _scores(prepared: Prepared, values: dict[str, Value], subject: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Step 2. Each row's part of D' V^-1 (Y - mu) in the model fitted to the completed cohort, and its names."""
    formula = prepared.x.formula
    y, trials = numbers(values[left_label(formula)]).T
    offset = sum((numbers(values[deparse(node)]).ravel() for node in formula.offsets), start=np.zeros(1))
    offset = np.broadcast_to(offset, y.shape)
    names, columns = _design(formula, list(formula.terms), values, len(y))
    basis = orthonormalise(columns)
    dispersion, alpha = _working_covariance(prepared)
    model = replace(prepared.model, known_dispersion=dispersion)
    model, beta = _regression(basis, y, model, None, trials if model.family.has_trials else 1.0, offset)
    uses_offset = model.link is prepared.model.link or prepared.model.link.name == "identity"
    share, slope = model.link.inverse(beta @ basis.columns + (offset if uses_offset else 0))
    deviation = np.sqrt(model.family.variance(share * trials, model.known_dispersion or trials))
    residuals = (y - share * trials) / deviation
    if alpha:
        # This multiplies by the inverse of an exchangeable correlation, up to a constant.
        sizes = np.bincount(subject)
        residuals -= (alpha / (1 + (sizes - 1) * alpha) * np.bincount(subject, residuals))[subject]
    if np.abs(residuals * deviation).max() <= _REDUNDANT * np.ptp(y):
        return [], np.empty((0, len(y)))  # the model fits the predictions exactly, so they tell it nothing
    kept = [j for j in range(len(names)) if j not in basis.aliased]
    return [names[j] for j in kept], basis.columns * (slope * trials / deviation * residuals)


def _working_covariance(prepared: Prepared) -> tuple[float, float]:
    """The dispersion, and an exchangeable correlation that stands for any other. Both come from the IPW fit."""
    sample, model = prepared.sample, prepared.model
    correlated = model.correlation.name != "independence" and prepared.study.by_subject
    if not correlated and model.family.without_dispersion is None:
        return 1.0, 0.0  # the other dispersions only scale the scores
    correlation = Correlation("exchangeable", scale_fix=False) if correlated else Correlation()
    weights = inverse_probability_weights(sample.sampling, sample.z)
    try:
        gee = solve_gee(
            replace(sample, g=None), replace(model, correlation=correlation, tol=_TOLERANCE), weights=weights
        )
    except (SORError, np.linalg.LinAlgError):
        return 1.0, 0.0
    settled_on_poisson = gee.scoring.model.family is not model.family
    dispersion = _REDUNDANT if settled_on_poisson else float(np.mean(part(gee.solution.point.nuisance, slice(None))))
    return dispersion, float(np.clip(gee.solution.step.alpha.sum(), 0, _LARGEST_ALPHA))


def _not_redundant(scores: np.ndarray, cell: np.ndarray) -> list[int]:
    """Which of the scores, on the sample, are not a combination of the cells and the other scores."""
    if not len(scores):
        return []
    sizes = np.linalg.norm(scores, axis=1, keepdims=True)
    within_cells = scores - (_by_subject(scores, cell) / np.bincount(cell))[:, cell]
    triangle, order = linalg.qr((within_cells / np.where(sizes > 0, sizes, 1)).T, mode="r", pivoting=True)
    return sorted(order[: np.count_nonzero(np.abs(np.diag(triangle)) > _REDUNDANT)])
