"""The first regression, of Z on the response and covariates, and the tilt that follows from it (Section 2.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysor.errors import SORError
from pysor.numerics.basis import Basis, orthonormalise
from pysor.numerics.problem import HFunction, Sample
from pysor.numerics.rows import blockwise, part

# Mean information per row below which a direction counts as separated and is held where it is.
_SEPARATED = 1e-11
_CHUNK = 4096


@dataclass(frozen=True)
class Tilt:
    """rho(y) = 1 + (r - 1) * expit(coefficients . [1, h(y)]), each row with its own coefficients (1 + H, n)."""

    coefficients: np.ndarray
    ratio: np.ndarray | float
    h: HFunction

    def terms(self, nodes: np.ndarray) -> np.ndarray:
        """[1, h] at the nodes, (K, 1 + H)."""
        return np.vstack([np.ones(len(nodes)), self.h(nodes)]).T

    def odds_against(self, terms: np.ndarray, rows: Any) -> np.ndarray:
        """The population odds of Z = 0, (K, rows)."""
        odds = -terms @ self.coefficients[:, rows]
        return np.exp(odds, out=odds)

    def rho(self, terms: np.ndarray, rows: Any) -> np.ndarray:
        values = self.odds_against(terms, rows)
        values += 1
        np.divide(part(self.ratio, rows) - 1, values, out=values)
        values += 1
        return values

    def log_slope(self, terms: np.ndarray, rows: Any) -> np.ndarray:
        """d log rho / d logit, which is P(Z = 1) in the sample less P(Z = 1) in the population."""
        odds, ratio = self.odds_against(terms, rows), part(self.ratio, rows)
        slope = ratio / (odds + ratio)
        odds += 1
        slope -= np.reciprocal(odds, out=odds)
        return slope


@dataclass(frozen=True)
class Auxiliary:
    """`free` (k, j) spans the directions of the basis in which the fit is finite."""

    gamma: np.ndarray
    basis: Basis
    free: np.ndarray
    fitted: np.ndarray  # P(Z = 1) in the sample
    tilt: Tilt


def auxiliary_design(w1: np.ndarray, w2: np.ndarray, h: np.ndarray) -> np.ndarray:
    """[W1, h_1 W2, h_2 W2, ...] from h (H, n)."""
    design = np.empty((len(w1) + len(h) * len(w2), w1.shape[1]))
    design[: len(w1)] = w1
    np.multiply(h[:, None, :], w2, out=design[len(w1) :].reshape(len(h), len(w2), w1.shape[1]))
    return design


def fit_auxiliary(sample: Sample, h: HFunction) -> Auxiliary:
    """Logistic regression with offset log r. Under separation it goes on until the fit is at its limit."""
    observed = h(sample.y)
    basis = orthonormalise(auxiliary_design(sample.w1, sample.w2, observed), overwrite=True)
    if sum(j >= len(sample.w1) for j in basis.aliased) == len(observed) * len(sample.w2):
        raise SORError(
            "The auxiliary model does not depend on the response, so it could correct nothing: every column of "
            "h(y) * w2_formula is zero or repeats w1_formula. Check that hfunc varies over the responses, that "
            "w2_formula has a term, and that the response is not in w1_formula."
        )
    offset = np.broadcast_to(np.log(sample.ratio) + sample.w1_offset, sample.z.shape)
    # One scoring step from fitted values of 1/4 and 3/4.
    start = basis.project(4.86 * (sample.z - 0.5) - offset)
    coefficients, free = _logistic(basis.columns, sample.z, offset, sample.weights, start)
    gamma = basis.transform @ coefficients
    first, second = gamma[: len(sample.w1)], gamma[len(sample.w1) :].reshape(len(observed), len(sample.w2))
    by_row = np.empty((1 + len(observed), len(sample.y)))
    np.add(first @ sample.w1, sample.w1_offset, out=by_row[0])
    np.matmul(second, sample.w2, out=by_row[1:])
    (fitted,) = blockwise(
        len(sample.y), lambda rows: (1 / (1 + np.exp(-(coefficients @ basis.columns[:, rows] + offset[rows]))),)
    )
    return Auxiliary(gamma, basis, free, fitted, Tilt(by_row, sample.ratio, h))


def _logistic(
    columns: np.ndarray, z: np.ndarray, offset: np.ndarray, weights: np.ndarray | None, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    signs = 1 - 2 * z

    def derivatives(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        loss, score, information = 0.0, np.zeros(len(columns)), np.zeros((len(columns), len(columns)))
        for first in range(0, len(z), _CHUNK):
            rows = slice(first, first + _CHUNK)
            design, sign = columns[:, rows], signs[rows]
            # In terms of the chance of the other outcome, which stays accurate as it nears 0.
            against = np.exp(np.minimum(sign * (coefficients @ design + offset[rows]), 700))
            hit, losses = 1 / (1 + against), np.log1p(against)
            miss = against * hit if weights is None else against * hit * weights[rows]
            loss += losses.sum() if weights is None else losses @ weights[rows]
            score -= design @ (sign * miss)
            information += (design * (miss * hit)) @ design.T
        return loss, score, information

    coefficients, (loss, score, information) = start, derivatives(start)
    for iteration in range(300):
        values, vectors = np.linalg.eigh(information)
        finite = values > _SEPARATED * len(z)
        free = vectors[:, finite]
        step = free @ (score @ free / values[finite])
        gain = score @ step
        if gain < 1e-9 and np.abs(step).max(initial=0) < 1e-5:
            # Newton's method squares the error, so this last step needs no check.
            return coefficients + step, free
        if gain < 1e-9 and iteration > 60:  # separated, and creeping along a direction that changes nothing
            return coefficients, free
        for _ in range(40):
            trial = derivatives(coefficients + step)
            if trial[0] <= loss * (1 + 1e-12):
                break
            step /= 2
        coefficients, (loss, score, information) = coefficients + step, trial
    raise SORError("The auxiliary model did not converge. Simplify w1_formula, w2_formula or hfunc.")
