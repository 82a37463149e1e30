"""A logistic regression with an intercept for each group. The groups may be many, so their columns stay sparse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pysor.method.sandwich import ByRow, by_cell
from pysor.method.subjects import totals
from pysor.numerics.basis import orthonormalise, unbounded_coefficients
from pysor.numerics.logistic import Derivatives, newton_to_the_limit, solve_logistic

_FEW_GROUPS = 30  # for so few, dense columns are quicker
_CONSTANT = 1e-10  # what is left, as a share, of a column that is constant within each group


@dataclass(frozen=True)
class GroupedLogistic:
    """The fit. Its coefficients are the groups' intercepts, and then those of the matrix.

    Attributes:
        chance: Each row's fitted chance. It is 1 in a group that has only successes, and 0 in one that has none.
        columns: The derivative of each row's logit by the parameters that are finite, (parameters, rows).
        transform: The matrix that takes those parameters to the coefficients.
        coefficients: They are infinite for a group with one outcome, and NaN for a column that is aliased.
        has_no_error: Which coefficients are aliased, or stand for infinity.
    """

    chance: np.ndarray
    columns: ByRow
    transform: np.ndarray
    coefficients: np.ndarray
    has_no_error: np.ndarray


def fit_grouped_logistic(
    matrix: np.ndarray, group: np.ndarray, outcome: np.ndarray, weights: np.ndarray | None = None
) -> GroupedLogistic:
    """Regress `outcome` (rows,) on the groups, which are numbered from 0, and on `matrix` (columns, rows)."""
    weights = np.ones(len(group)) if weights is None else weights
    failures, successes = np.bincount(2 * group + outcome, weights, 2 * (group.max(initial=-1) + 1)).reshape(-1, 2).T
    is_mixed = (successes > 0) & (failures > 0)
    coefficients = np.append(np.where(failures > 0, -np.inf, np.inf), np.full(len(matrix), np.nan))
    certain = np.where(failures > 0, 0.0, 1.0)
    if not is_mixed.any():
        chance = certain[group]
        nothing = np.empty((len(coefficients), 0))
        return GroupedLogistic(chance, np.empty((0, len(group))), nothing, coefficients, ~np.isfinite(coefficients))

    # Only the groups that have both outcomes say anything about the coefficients.
    in_mixed = is_mixed[group]
    weights = weights * in_mixed
    means = totals(matrix * weights, group) / np.where(is_mixed, successes + failures, 1)
    centred = (matrix - means.take(group, axis=1)) * in_mixed
    centred[np.linalg.norm(centred, axis=1) <= _CONSTANT * np.linalg.norm(matrix, axis=1)] = 0
    basis = orthonormalise(centred, overwrite=True)
    place = (np.cumsum(is_mixed) - 1).clip(0)[group]
    count = int(is_mixed.sum())

    def logits_at(parameters: np.ndarray) -> np.ndarray:
        return parameters[place] + parameters[count:] @ basis.columns

    def from_totals(parameters: np.ndarray) -> Derivatives:
        logits = logits_at(parameters)
        fitted = special.expit(logits)
        loss = weights @ np.logaddexp(0, np.where(outcome, -logits, logits))
        residual = weights * (outcome - fitted)
        slope = weights * fitted * (1 - fitted)
        crossed = totals(basis.columns * slope, place, count)
        of_groups = np.hstack([np.diag(np.bincount(place, slope, count)), crossed.T])
        of_matrix = np.hstack([crossed, (basis.columns * slope) @ basis.columns.T])
        score = np.append(np.bincount(place, residual, count), basis.columns @ residual)
        return loss, score, np.vstack([of_groups, of_matrix])

    start = np.append(np.log(successes[is_mixed] / failures[is_mixed]), np.zeros(len(basis)))
    if count <= _FEW_GROUPS:
        columns = np.vstack([(place == np.arange(count)[:, None]) & in_mixed, basis.columns])
        parameters, directions = solve_logistic(columns, outcome, np.zeros((1, len(group))), weights, start)
    else:
        indicators = by_cell(place[None], 1.0 * in_mixed, count)
        columns = sparse.vstack([indicators, sparse.csc_array(basis.columns)], format="csc")
        parameters, directions = newton_to_the_limit(from_totals, start, len(group))

    transform = np.zeros((len(coefficients), len(parameters)))
    transform[np.flatnonzero(is_mixed), np.arange(count)] = 1
    transform[: len(is_mixed), count:] = -means.T @ basis.transform
    transform[len(is_mixed) :, count:] = basis.transform
    is_estimated = np.append(is_mixed, ~np.isin(np.arange(len(matrix)), basis.aliased))
    coefficients[is_estimated] = (transform @ parameters)[is_estimated]
    has_no_error = ~is_estimated | unbounded_coefficients(transform, directions)
    chance = special.expit(logits_at(parameters))
    chance[~in_mixed] = certain[group[~in_mixed]]
    if directions.shape[1] < len(parameters):
        return GroupedLogistic(chance, directions.T @ columns, transform @ directions, coefficients, has_no_error)
    return GroupedLogistic(chance, columns, transform, coefficients, has_no_error)
