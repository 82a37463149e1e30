"""The distribution of the response in the population: the exponential family of equation (2).

Each family has log f(y) = natural * (y - centre) + carrier(y) + terms free of y. Those last terms cancel once the
sampled density is normalised. `natural` is the paper's theta / phi, and `carrier` is its c(y; phi).
`centre` is any value near the means: measuring y from it avoids cancellation.

Besides its mean, a family has one `nuisance` parameter. It is the dispersion phi, or the binomial's number of trials.
All arguments broadcast.
"""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import special

Floats: TypeAlias = float | np.ndarray  # one number for all rows, or one for each

_TINY = 1e-300
_STIRLING_SIZE = 200  # the negative binomial's 1 / phi, past which Stirling's series replaces the gamma function
_LARGE_SHAPE = 1e3  # the gamma's 1 / phi, past which the exact forms cancel and their series are exact to rounding
_LEAST_EXCESS = 0.05  # the overdispersion from which a negative binomial fit starts, at the least


class Family(ABC):
    """A distribution, or for the weighted estimators just its variance function."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default comes first
    discrete: ClassVar[bool]
    has_dispersion: ClassVar[bool] = True
    has_trials: ClassVar[bool] = False
    positive: ClassVar[bool] = True  # whether the mean must be above 0
    ratio_name: ClassVar[str] = "Mean ratio"  # what exp(beta) is under the log link
    # The family that this one becomes as its dispersion goes to 0, if there is one.
    without_dispersion: ClassVar["Family | None"] = None
    # Whether the paper's standard errors take this family's one dispersion as known (Section 3.4).
    dispersion_taken_as_known: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The name as R prints it."""
        return self.name

    def admits(self, mean: np.ndarray, nuisance: Floats, /) -> bool:
        """Whether all of these are possible means."""
        return bool(np.isfinite(mean.max()) and mean.min() > (0 if self.positive else -np.inf))

    def can_give(self, y: np.ndarray) -> np.ndarray:
        """Which of these responses the distribution can give."""
        if self.discrete:
            return (y >= 0) & (y == np.rint(y))
        return y > (0 if self.positive else -np.inf)

    @abstractmethod
    def variance(self, mean: Floats, nuisance: Floats, /) -> np.ndarray: ...

    @abstractmethod
    def natural(self, mean: Floats, nuisance: Floats, centre: float, /) -> np.ndarray: ...

    @abstractmethod
    def carrier(self, y: np.ndarray, nuisance: Floats, centre: float, /) -> np.ndarray: ...

    @abstractmethod
    def divergence(self, y: np.ndarray, mean: Floats, nuisance: Floats, /) -> np.ndarray:
        """Half the scaled deviance. The tail beyond y holds at most exp(-divergence), by Chernoff's bound."""

    @abstractmethod
    def distribution(self, mean: Floats, nuisance: Floats, /) -> Any:
        """The same distribution from scipy.stats."""


class DispersedFamily(Family):
    """A family with a dispersion phi.

    Its score is u(y) = d log f(y) / d log phi = natural_by_dispersion * (y - centre) + carrier_by_dispersion(y),
    up to terms free of y. That is the bracket in equation (20), times phi.
    """

    @abstractmethod
    def natural_by_dispersion(self, mean: Floats, phi: Floats, centre: float, /) -> np.ndarray: ...

    @abstractmethod
    def carrier_by_dispersion(self, y: np.ndarray, phi: Floats, centre: float, /) -> np.ndarray: ...

    def rough_dispersion(self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray | None) -> float:
        """A moment estimate of phi, to start from."""
        return float(np.average((y - mean) ** 2 / self.variance(mean, 1.0), weights=weights))


def _stats() -> ModuleType:
    from scipy import stats  # slow to import, and no fit needs it

    return stats


def _poisson_divergence(y: np.ndarray, mean: Floats) -> np.ndarray:
    return y * np.log(np.maximum(y, _TINY) / mean) - (y - mean)


class Binomial(Family):
    name, links, discrete = "binomial", ("logit", "probit", "cloglog", "log", "identity"), True
    has_dispersion, has_trials, ratio_name = False, True, "Risk ratio"

    def admits(self, mean: np.ndarray, trials: Floats) -> bool:
        return super().admits(mean, trials) and bool((mean < trials).all())

    def variance(self, mean: Floats, trials: Floats) -> np.ndarray:
        return np.multiply(mean, 1 - mean / trials)

    def natural(self, mean: Floats, trials: Floats, centre: float) -> np.ndarray:
        return np.log(mean / (trials - mean))

    def carrier(self, y: np.ndarray, trials: Floats, centre: float) -> np.ndarray:
        log_choices = -special.gammaln(y + 1) - special.gammaln(np.abs(trials - y) + 1)
        return np.where(y <= trials, log_choices, -1 / _TINY)

    def divergence(self, y: np.ndarray, mean: Floats, trials: Floats) -> np.ndarray:
        return _poisson_divergence(y, mean) + _poisson_divergence(trials - y, trials - mean)

    def distribution(self, mean: Floats, trials: Floats) -> Any:
        return _stats().binom(np.asarray(trials).astype(int), mean / trials)


class Poisson(Family):
    name, links, discrete = "poisson", ("log", "identity"), True
    has_dispersion, ratio_name = False, "Rate ratio"

    @property
    def label(self) -> str:
        return "Poisson"

    def variance(self, mean: Floats, unused: Floats) -> np.ndarray:
        return np.asarray(mean)

    def natural(self, mean: Floats, unused: Floats, centre: float) -> np.ndarray:
        return np.log(mean)

    def carrier(self, y: np.ndarray, unused: Floats, centre: float) -> np.ndarray:
        return -special.gammaln(y + 1)

    def divergence(self, y: np.ndarray, mean: Floats, unused: Floats) -> np.ndarray:
        return _poisson_divergence(y, mean)

    def distribution(self, mean: Floats, unused: Floats) -> Any:
        return _stats().poisson(mean)


class NegativeBinomial(DispersedFamily):
    """The variance is mean + phi * mean^2."""

    name, links, discrete = "negative_binomial", ("log", "identity"), True
    ratio_name, without_dispersion = "Rate ratio", Poisson()

    def variance(self, mean: Floats, phi: Floats) -> np.ndarray:
        return np.multiply(mean, 1 + phi * mean)

    def natural(self, mean: Floats, phi: Floats, centre: float) -> np.ndarray:
        return np.log(mean / (1 + phi * mean))

    def natural_by_dispersion(self, mean: Floats, phi: Floats, centre: float) -> np.ndarray:
        # This is -phi mean / (1 + phi mean), less its value at the centre. The carrier's part has the same taken out,
        # or for large counts the two would be vast and cancel.
        return np.divide(phi * (centre - mean), (1 + phi * mean) * (1 + phi * centre))

    def carrier(self, y: np.ndarray, phi: Floats, centre: float) -> np.ndarray:
        size = 1 / phi
        exact = special.gammaln(y + size) - special.gammaln(size) - y * np.log(size)
        series = (y + size - 0.5) * np.log1p(y * phi) - y
        series += (1 / (y + size) - phi) / 12 - ((y + size) ** -3.0 - phi**3) / 360
        return np.where(size < _STIRLING_SIZE, exact, series) - special.gammaln(y + 1)

    def carrier_by_dispersion(self, y: np.ndarray, phi: Floats, centre: float) -> np.ndarray:
        size = 1 / phi
        exact = special.digamma(y + size) - special.digamma(size)
        series = np.log1p(y * phi) + y * phi / (2 * (y + size))
        series += (phi**2 - (y + size) ** -2.0) / 12 - (phi**4 - (y + size) ** -4.0) / 120
        return y / (1 + phi * centre) - size * np.where(size < _STIRLING_SIZE, exact, series)

    def divergence(self, y: np.ndarray, mean: Floats, phi: Floats) -> np.ndarray:
        return y * np.log(np.maximum(y, _TINY) / mean) - (y + 1 / phi) * (np.log1p(phi * y) - np.log1p(phi * mean))

    def rough_dispersion(self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray | None) -> float:
        excess = np.average((y - mean) ** 2 / mean - 1, weights=weights)
        return float(max(excess, _LEAST_EXCESS) / np.average(mean, weights=weights))

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().nbinom(1 / phi, 1 / (1 + phi * mean))


class ContinuousFamily(DispersedFamily):
    """log f = -divergence + normaliser(phi) - power * log(y), with variance phi * mean^(2 * power)."""

    discrete = False
    power: ClassVar[float]

    def variance(self, mean: Floats, phi: Floats) -> np.ndarray:
        return np.multiply(phi, mean ** int(2 * self.power))

    def carrier(self, y: np.ndarray, phi: Floats, centre: float) -> np.ndarray:
        return -self.divergence(y, centre, phi) - (self.power * np.log(y / centre) if self.power else 0)

    def natural_by_dispersion(self, mean: Floats, phi: Floats, centre: float) -> np.ndarray:
        return -self.natural(mean, phi, centre)

    def carrier_by_dispersion(self, y: np.ndarray, phi: Floats, centre: float) -> np.ndarray:
        return self.divergence(y, centre, phi)

    def normaliser(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        """The normaliser, then the population mean and variance of the divergence."""
        return -np.log(phi) / 2, 0.5, 0.5


class Normal(ContinuousFamily):
    name, links, power = "normal", ("identity", "log", "inverse"), 0
    positive, dispersion_taken_as_known = False, True

    def natural(self, mean: Floats, phi: Floats, centre: float) -> np.ndarray:
        return np.divide(mean - centre, phi)

    def divergence(self, y: np.ndarray, mean: Floats, phi: Floats) -> np.ndarray:
        return (y - mean) ** 2 / (2 * phi)

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().norm(mean, np.sqrt(phi))


class Gamma(ContinuousFamily):
    name, links, power = "gamma", ("inverse", "log", "identity"), 1

    def natural(self, mean: Floats, phi: Floats, centre: float) -> np.ndarray:
        return np.divide((mean - centre) / mean, centre * phi)

    def divergence(self, y: np.ndarray, mean: Floats, phi: Floats) -> np.ndarray:
        # At y = 0, which only a working variance allows, this keeps the part that depends on the mean.
        return (y / mean - 1 - np.log(np.where(y > 0, y, 1) / mean)) / phi

    def normaliser(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        shape = 1 / phi
        large = shape > _LARGE_SHAPE
        value = shape * np.log(shape) - shape - special.gammaln(shape)
        return (
            np.where(large, np.log(shape / (2 * np.pi)) / 2 - phi / 12, value),
            np.where(large, 0.5 + phi / 12, shape * (np.log(shape) - special.digamma(shape))),
            np.where(large, 0.5 + phi / 6, shape**2 * special.polygamma(1, shape) - shape),
        )

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().gamma(1 / phi, scale=mean * phi)


class InverseGaussian(ContinuousFamily):
    name, links, power = "inverse_gaussian", ("inverse_squared", "log", "inverse", "identity"), 1.5

    def natural(self, mean: Floats, phi: Floats, centre: float) -> np.ndarray:
        return np.divide((mean - centre) / mean * (mean + centre) / mean, 2 * phi * centre**2)

    def divergence(self, y: np.ndarray, mean: Floats, phi: Floats) -> np.ndarray:
        # At y = 0, which only a working variance allows, this keeps the part that depends on the mean.
        return np.where(y > 0, (y / mean - 1) ** 2 / np.maximum(y, _TINY), -2 / mean) / (2 * phi)

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().invgauss(mean * phi, scale=1 / phi)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Binomial(), Poisson(), Normal(), Gamma(), InverseGaussian(), NegativeBinomial())
}
