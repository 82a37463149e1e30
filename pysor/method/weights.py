"""A row's weight, as a product of factors; and the two factors that undo the sampling by its probabilities.

Each reason why rows are absent gives one `Weights`, and an estimator multiplies them and asks no more.
docs/architecture.md says how to add a reason.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pysor.method.auxiliary import AUXILIARY
from pysor.method.sampling import Estimated, Sampling
from pysor.method.sandwich import ByRow, Equation
from pysor.method.scores import Slopes
from pysor.method.tilt import Tilt, rho, sample_probabilities


@dataclass(frozen=True)
class Weights:
    """A weight for each row, with the equations that estimated it. So a fit differentiates the weights that it uses.

    Attributes:
        values: The weights, (n,). None means that they are all 1.
        slopes: For each estimated factor, a function from some rows to d log weight / d t, by the parameters' name.
        equations: The estimating equations of those parameters.
        on_residuals: The part of the weights that multiplies the residuals alone. The rest divides the variances.
        scale: What the values have been divided by, to give them a mean of 1.
    """

    values: np.ndarray | None = None
    slopes: tuple[Callable[[slice], Slopes], ...] = ()
    equations: tuple[Equation, ...] = ()
    on_residuals: np.ndarray | None = None
    scale: float = 1.0

    def __mul__(self, other: "Weights") -> "Weights":
        """The product, with values whose mean is 1."""
        values, on_residuals = _product(self.values, other.values), _product(self.on_residuals, other.on_residuals)
        mean = 1.0 if values is None else float(values.mean())
        values, scale = None if values is None else values / mean, self.scale * other.scale * mean
        return Weights(values, self.slopes + other.slopes, self.equations + other.equations, on_residuals, scale)

    def log_slopes(self, rows: slice) -> Slopes:
        """d log weight / d t for some rows, by the name of each estimated parameter t."""
        total: dict[str, ByRow] = {}
        for of_factor in self.slopes:
            for name, slopes in of_factor(rows).items():
                total[name] = total[name] + slopes if name in total else slopes
        return total


def _product(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return second if first is None else first if second is None else first * second


@dataclass(frozen=True)
class Redraw:
    """A bootstrap sample: how many times each subject is in it, and its estimate of the sampling probabilities."""

    draws: np.ndarray
    estimated: Estimated | None


@dataclass(frozen=True)
class WeightDescription:
    """What a factor says of itself. It quotes the call, and nothing of the data.

    Attributes:
        argument: The argument of `sor` that the factor belongs to.
        line: What the summary says of it.
        sentence: What the methods paragraph says of it.
        estimated: What was estimated for it, if anything was, as in "the model of dropout".
        says_terms: Whether the call gives it. Otherwise it follows from another argument.
    """

    argument: str
    line: str
    sentence: str
    estimated: str | None = None
    says_terms: bool = True


class WeightFactor(Protocol):
    """A factor in the weights that belongs to the whole study, and so holds for any of its sampled rows."""

    def weights(self, places: np.ndarray, redraw: Redraw | None) -> Weights:
        """The factor for the sampled rows at these `places`. For a bootstrap sample, it is estimated afresh."""

    def describe(self) -> WeightDescription:
        """The factor's part in the account of the study."""


def inverse_probability_weights(sampling: Sampling, z: np.ndarray) -> Weights:
    """w = 1 / pi(Z, X_1), as in Section 3.5."""

    def log_slopes(rows: slice) -> Slopes:
        return sampling.slopes(rows, -1.0 * (np.arange(len(sampling.probabilities))[:, None] == z[rows]))

    return Weights(1 / sampling.at_own_level(z), (log_slopes,) if sampling.estimated else (), sampling.equations)


def smoothed_weights(
    sampling: Sampling, tilt: Tilt, y: np.ndarray, logit_slopes: Callable[[slice], np.ndarray], auxiliary: Equation
) -> Weights:
    """w = 1 / rho(Y), the inverse of the chance of being sampled given the row's own response and covariates.

    A weight that depends on the response must multiply the residual alone, or a working correlation would bias the fit.

    Args:
        sampling: pi.
        tilt: The fitted auxiliary model.
        y: The responses, (n,).
        logit_slopes: For some rows, the derivative of each level's logit by gamma, (J, parameters, rows).
        auxiliary: The equation of gamma.
    """
    population = tilt.population_at_own(y)
    sampled = sample_probabilities(population, tilt.ratios)

    def log_slopes(rows: slice) -> Slopes:
        own = sampled[:, rows]
        by_gamma = -np.einsum("kpn,kn->pn", logit_slopes(rows), own - population[:, rows])
        return {AUXILIARY: by_gamma, **sampling.slopes(rows, -np.vstack([1 - own.sum(axis=0), own]))}

    values = 1 / (sampling.probabilities[0] * rho(population, tilt.ratios))
    return Weights(values, (log_slopes,), (auxiliary, *sampling.equations), on_residuals=values)
