"""Newton's method for a logistic or multinomial regression. Under separation it goes on until the fit is at its limit.

statsmodels and scikit-learn stop or penalise there, and a Z that the response determines is a valid design.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pysor.errors import SORError
from pysor.numerics.basis import Basis
from pysor.numerics.blocks import row_blocks

_BLOCK_ROWS = 4096
_MANY_ROWS = 20_000
_THINNING = 16
_MOST_STEPS = 300
_MOST_HALVINGS = 40
_LARGEST_EXPONENT = 700.0
_SEPARATED = 1e-11  # the mean information per row below which a direction is separated, and is held where it is
_NO_GAIN = 1e-9  # a rise in the log likelihood that is too small to matter
_SHORT_STEP = 1e-5
_NEARLY_THERE = 1e-3  # after so short a step, the information has hardly changed
_CREEPING_AFTER = 60  # steps
_STRIDE = 8  # steps that are taken as one, toward a limit
_ROUNDING = 1e-12
_RESOLVED = 1e-14  # the share of the largest eigenvalue below which another is rounding error
_FIRST_LOGIT = 2.43  # the working response of one scoring step from fitted values of 1/4 and 3/4
_LEAST_SHARE = 0.1  # from a rarer share, that one step would overshoot

Derivatives = tuple[float, np.ndarray, np.ndarray]  # minus the log likelihood, the score and the information


@dataclass(frozen=True)
class LogisticFit:
    """`coefficients` are (J, columns). `finite_directions` (J * columns, any) spans those that are not separated."""

    coefficients: np.ndarray
    finite_directions: np.ndarray


def fit_logistic(
    basis: Basis,
    z: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray | None,
    start_offsets: np.ndarray | None = None,
) -> LogisticFit:
    """Regress the levels `z` (n,) on the basis, with `offsets` (J, n) added to the logits of the levels 1 to J.

    `start_offsets` are those that the starting values should allow for. Without them, z must be 0 or 1, and the start
    is one step from the overall share.
    """
    levels = np.arange(1, len(offsets) + 1)[:, None]
    if start_offsets is None:
        share = np.clip(z.mean(), _LEAST_SHARE, 1 - _LEAST_SHARE)
        start = basis.project(np.log(share / (1 - share)) + (z - share) / (share * (1 - share)))[None]
    else:
        start = basis.project((_FIRST_LOGIT * (1.0 * (z == levels) - (z == 0)) - start_offsets).T).T
    flat, finite_directions = solve_logistic(basis.columns, z, offsets, weights, start.ravel())
    return LogisticFit(flat.reshape(start.shape), finite_directions)


def solve_logistic(
    columns: np.ndarray, z: np.ndarray, offsets: np.ndarray, weights: np.ndarray | None, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the directions in which they are finite. Of many rows, a few take the first steps."""
    if len(z) > _MANY_ROWS:
        rows = np.random.default_rng(0).integers(len(z), size=len(z) // _THINNING)
        rows.sort()
        of_rows = None if weights is None else weights[rows]
        thinned = partial(logistic_derivatives, columns.take(rows, axis=1), z[rows], offsets[:, rows], of_rows)
        with suppress(SORError):
            near, directions = newton_to_the_limit(thinned, start, len(rows))
            # What is separated among the few need not be among all, and Newton's method would not come back from it.
            if directions.shape[1] == len(near):
                start = near
                if len(offsets) == 1 and (solved := _from_near(columns, z, offsets[0], weights, near)) is not None:
                    return solved, directions
    return newton_to_the_limit(partial(logistic_derivatives, columns, z, offsets, weights), start, len(z))


def _from_near(
    columns: np.ndarray, z: np.ndarray, offsets: np.ndarray, weights: np.ndarray | None, coefficients: np.ndarray
) -> np.ndarray | None:
    """Newton's method for two levels that are not separated, without the likelihood, which is half of its cost.

    Nothing then tells it to shorten a step. So it gives up, with None, unless each step is under half the one before.
    """
    last_length = 1.0
    information = np.zeros((len(columns), len(columns)))
    while True:
        needs_information = last_length > _NEARLY_THERE
        if needs_information:
            information[:] = 0
        score = np.zeros(len(columns))
        for rows in row_blocks(len(z)):
            matrix = columns[:, rows]
            weight = 1.0 if weights is None else weights[rows]
            chance = special.expit(coefficients @ matrix + offsets[rows])
            score += matrix @ (weight * (z[rows] - chance))
            if needs_information:
                information += (matrix * (weight * chance * (1 - chance))) @ matrix.T
        step = np.linalg.lstsq(information, score, rcond=None)[0]
        length = np.abs(step).max()
        if not length < last_length / 2:
            return None
        coefficients = coefficients + step
        # The steps shrink at least geometrically, so this is a bound on the next.
        if length**2 / last_length < _SHORT_STEP**2 and last_length < 1:
            return coefficients
        last_length = length


def logistic_derivatives(
    columns: np.ndarray, z: np.ndarray, offsets: np.ndarray, weights: np.ndarray | None, flat: np.ndarray
) -> Derivatives:
    """The derivatives at the coefficients `flat`, which has those of one level after another."""
    on_rows = _two_levels if len(offsets) == 1 else _several_levels
    coefficients = flat.reshape(len(offsets), len(columns))
    loss = 0.0
    score = np.zeros(len(flat))
    information = np.zeros((len(flat), len(flat)))
    for first in range(0, len(z), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        matrix = columns[:, rows]
        logits = coefficients @ matrix + offsets[:, rows]
        parts = on_rows(matrix, logits, z[rows], None if weights is None else weights[rows])
        loss += parts[0]
        score += parts[1]
        information += parts[2]
    return loss, score, information


def _two_levels(matrix: np.ndarray, logits: np.ndarray, z: np.ndarray, weights: np.ndarray | None) -> Derivatives:
    # All is in terms of the odds of the level that was not observed, which stay accurate as they near 0.
    sign = 1.0 - 2.0 * z
    odds = np.exp(np.minimum(sign * logits[0], _LARGEST_EXPONENT))
    observed, losses = 1 / (1 + odds), np.log1p(odds)
    other = odds * observed if weights is None else odds * observed * weights
    loss = losses.sum() if weights is None else losses @ weights
    return loss, -(matrix @ (sign * other)), (matrix * (other * observed)) @ matrix.T


def _several_levels(matrix: np.ndarray, logits: np.ndarray, z: np.ndarray, weights: np.ndarray | None) -> Derivatives:
    # As for two levels, each level's odds are taken against the one that was observed.
    count, size, rows = len(logits), len(matrix), np.arange(len(z))
    odds = np.vstack([np.zeros(len(z)), logits])
    odds -= odds[z, rows]
    np.exp(np.minimum(odds, _LARGEST_EXPONENT, out=odds), out=odds)
    odds[z, rows] = 0
    against = odds.sum(axis=0)
    observed, losses = 1 / (1 + against), np.log1p(against)
    fitted = odds * observed
    residuals = -fitted
    residuals[z, rows], fitted[z, rows] = against * observed, observed
    weighted = fitted if weights is None else fitted * weights
    information = np.zeros((count, size, count, size))
    for k in range(count):
        # 1 - lambda_k is the residual where level k was observed.
        rest = np.where(z == k + 1, residuals[k + 1], 1 - fitted[k + 1])
        information[k, :, k] = (matrix * (weighted[k + 1] * rest)) @ matrix.T
        for other in range(k):
            crossed = (matrix * (weighted[k + 1] * fitted[other + 1])) @ matrix.T
            information[k, :, other] = information[other, :, k] = -crossed
    score = (residuals[1:] if weights is None else residuals[1:] * weights) @ matrix.T
    loss = losses.sum() if weights is None else losses @ weights
    return loss, score.ravel(), information.reshape(count * size, count * size)


def _is_separating(gains: list[float]) -> bool:
    """Toward a separated limit each step adds 1 to some logits, and so gains 1/e as much as the step before it."""
    return len(gains) > 2 and all(abs(math.e * gains[k] - gains[k - 1]) < 0.03 * gains[k - 1] for k in (-1, -2))


def newton_to_the_limit(
    derivatives: Callable[[np.ndarray], Derivatives], coefficients: np.ndarray, row_count: int
) -> tuple[np.ndarray, np.ndarray]:
    loss, score, information = derivatives(coefficients)
    gains: list[float] = []
    for iteration in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(information)
        finite = values > _SEPARATED * row_count
        directions = vectors[:, finite]
        step = directions @ (score @ directions / values[finite])
        if score @ step < _NO_GAIN:
            if np.abs(step).max(initial=0) < _SHORT_STEP:
                # Newton's method squares the error, so this last step needs no check.
                return coefficients + step, directions
            if iteration > _CREEPING_AFTER:  # separated, and creeping along a direction that changes nothing
                return coefficients, directions
        elif iteration > _CREEPING_AFTER:
            # Two rows lie very close on each side of a cut, so a direction was held before it had reached its limit.
            held = ~finite & (values > _RESOLVED * values.max())
            step += vectors[:, held] @ (score @ vectors[:, held] / values[held])
        gains.append(score @ step)
        if _is_separating(gains):
            step *= _STRIDE
        for _ in range(_MOST_HALVINGS):
            trial = derivatives(coefficients + step)
            if trial[0] <= loss * (1 + _ROUNDING):
                break
            step /= 2
        coefficients, (loss, score, information) = coefficients + step, trial
    raise SORError("The auxiliary model did not converge. Simplify w1_formula, w2_formula or hfunc.")
