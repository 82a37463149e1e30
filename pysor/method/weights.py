"""Weights that undo the sampling: inverse probability weights (Section 3.5), smoothed ones and calibrated ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysor.errors import SORError
from pysor.method.auxiliary import AUXILIARY
from pysor.method.correlation import Structure
from pysor.method.sampling import SAMPLING, Sampling
from pysor.method.sandwich import Derivative, Equation, RowTerms
from pysor.method.scores import Slopes
from pysor.method.tilt import Tilt, rho, sample_probabilities

RAKING = "raking"  # the name of the equation that calibrates the weights
_RAKING_STEPS = 100
_RAKING_HALVINGS = 40
_RAKED = 1e-9  # the largest change in a log weight at which raking stops
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Weights:
    """A weight for each row, and how it depends on what was estimated before it.

    Attributes:
        values: The weights, (n,).
        log_slopes: For some rows, d log weight / d t for each estimated parameter t.
        on_residuals: Whether the weights multiply the residuals alone, or else divide the variances.
    """

    values: np.ndarray
    log_slopes: Callable[[slice], Slopes]
    on_residuals: bool = False


def inverse_probability_weights(sampling: Sampling, z: np.ndarray) -> Weights:
    """w = 1 / pi(Z, X_1), as in Section 3.5."""

    def log_slopes(rows: slice) -> Slopes:
        estimated = sampling.estimated
        return {} if estimated is None else {SAMPLING: -estimated.log_slopes[estimated.stratum[rows], z[rows]].T}

    return Weights(1 / sampling.at_own_level(z), log_slopes)


def smoothed_weights(
    sampling: Sampling, tilt: Tilt, y: np.ndarray, logit_slopes: Callable[[slice], np.ndarray]
) -> Weights:
    """w = 1 / rho(Y), the inverse of the chance of being sampled given the row's own response and covariates.

    A weight that depends on the response must multiply the residual alone, or a working correlation would bias the fit.

    Args:
        sampling: pi.
        tilt: The fitted auxiliary model.
        y: The responses, (n,).
        logit_slopes: For some rows, the derivative of each level's logit by gamma, (J, parameters, rows).
    """
    population = tilt.population_at_own(y)
    sampled = sample_probabilities(population, tilt.ratios)

    def log_slopes(rows: slice) -> Slopes:
        by_logit = sampled[:, rows] - population[:, rows]
        slopes = {AUXILIARY: -np.einsum("kpn,kn->pn", logit_slopes(rows), by_logit)}
        if (of_pi := sampling.log_slopes(rows)) is not None:
            slopes[SAMPLING] = -of_pi[0] - np.einsum("kpn,kn->pn", of_pi[1:] - of_pi[0], sampled[:, rows])
        return slopes

    return Weights(1 / (sampling.probabilities[0] * rho(population, tilt.ratios)), log_slopes, on_residuals=True)


@dataclass(frozen=True)
class CalibrationVariables:
    """Variables a that are known for every unit of the cohort. They include an indicator of each cell.

    Attributes:
        of_rows: a for the unit to which each row of the sample belongs, (variables, n).
        unit_share: The part of a unit that each row is, (n,).
        of_subjects: Each subject's total of a over its units in the cohort, (variables, subjects).
            The fitted subjects come first.
        names: What each variable is, for messages.
    """

    of_rows: np.ndarray
    unit_share: np.ndarray
    of_subjects: np.ndarray
    names: tuple[str, ...]

    def redrawn(self, draws: np.ndarray, rows: np.ndarray) -> "CalibrationVariables":
        """The same for a bootstrap sample, which needs only the cohort's totals."""
        totals = self.of_subjects @ draws
        kept = self.of_rows[:, rows].any(axis=1) | (totals != 0)
        names = tuple(np.array(self.names)[kept])
        return CalibrationVariables(self.of_rows[kept][:, rows], self.unit_share[rows], totals[kept, None], names)


def raked_weights(variables: CalibrationVariables, start: np.ndarray) -> Weights:
    """w = start * exp(a' lambda), with lambda such that the sample's total of w a is the cohort's total of a.

    That lambda minimises the sum of w, less lambda' (the cohort's total). Newton's method finds it.
    """
    a, share, totals = variables.of_rows, variables.unit_share, variables.of_subjects.sum(axis=1)
    weights = start
    for _ in range(_RAKING_STEPS):
        shortfall = totals - a @ (share * weights)
        information = (a * (share * weights)) @ a.T
        units = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
        step = units * np.linalg.lstsq(information * np.outer(units, units), units * shortfall, rcond=_ROUNDING)[0]
        for _ in range(_RAKING_HALVINGS):
            change = step @ a
            if share @ (weights * np.expm1(change)) - step @ totals <= _ROUNDING * (share @ weights):
                break
            step /= 2
        else:
            break
        weights = weights * np.exp(change)
        if np.abs(change).max() < _RAKED:
            break
    missed = np.abs(totals - a @ (share * weights)) / np.maximum(np.abs(a) @ (share * start), 1e-300)
    if not (missed.max() < _RAKED and np.abs(change).max() < _RAKED):
        raise SORError(
            "Raking has no solution: no positive weights make the sample's totals match the cohort's. "
            f"The furthest off is {variables.names[np.nan_to_num(missed).argmax()]}. The sample has too few units like "
            "some part of the cohort. Merge rare levels, simplify calibrate, or use method='ipw'. If cohort has a code "
            "such as -99 for what was not measured, make it missing."
        )
    return Weights(weights, lambda rows: {RAKING: a[:, rows]})


def raking_equation(variables: CalibrationVariables, weights: Weights) -> Equation:
    """The sum of (S w - 1) a over the whole cohort, where S is 1 for a unit that was sampled.

    The cells are among the variables, so this takes the place of the equation for the cohort's counts. That the
    variables were themselves estimated does not matter, because the equation has mean 0 whatever they are.
    """

    def sampled(rows: slice, structure: Structure) -> RowTerms:
        a = variables.of_rows[:, rows]
        scores = a * (variables.unit_share[rows] * weights.values[rows])
        return RowTerms(scores, [Derivative(RAKING, -scores, a)])

    return Equation(RAKING, np.eye(len(variables.of_rows)), sampled, -variables.of_subjects)
