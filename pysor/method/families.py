"""Response distributions in the population.

Each has log f(y) = natural * (y - centre) + carrier(y) + terms free of y, which cancel once the sampled
distribution is normalised. `centre` is any nearby value: measuring from it avoids cancellation.
`phi` is the dispersion, or the number of trials for the binomial family. All arguments broadcast.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

Floats = Any  # a number or an array


class Family(ABC):
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default comes first
    discrete: ClassVar[bool]
    has_dispersion: ClassVar[bool] = True
    positive: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """The name as R prints it."""
        return self.name

    def admits(self, mean: np.ndarray, phi: Floats) -> bool:
        return bool(np.isfinite(mean.max()) and mean.min() > (0 if self.positive else -np.inf))

    @abstractmethod
    def variance(self, mean: Floats, phi: Floats) -> Floats: ...

    @abstractmethod
    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats: ...

    @abstractmethod
    def carrier(self, y: Floats, phi: Floats, centre: float) -> Floats: ...

    @abstractmethod
    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        """Half the scaled deviance. The tail beyond y holds at most exp(-divergence) (Chernoff's bound)."""

    @abstractmethod
    def distribution(self, mean: Floats, phi: Floats) -> Any:
        """The same law from scipy.stats."""


class DispersedFamily(Family):
    """The score for log phi is natural_slope * (y - centre) + carrier_slope(y), up to terms free of y."""

    @abstractmethod
    def natural_slope(self, mean: Floats, phi: Floats, centre: float) -> Floats: ...

    @abstractmethod
    def carrier_slope(self, y: Floats, phi: Floats, centre: float) -> Floats: ...

    def rough_dispersion(self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray | None) -> float:
        return float(np.average((y - mean) ** 2 / self.variance(mean, 1.0), weights=weights))


def _stats() -> Any:
    from scipy import stats  # slow to import, and no fit needs it

    return stats


def _count_divergence(y: Floats, mean: Floats) -> Floats:
    return y * np.log(np.maximum(y, 1e-300) / mean) - (y - mean)


class Binomial(Family):
    name, links, discrete = "binomial", ("logit", "probit", "cloglog", "log", "identity"), True
    has_dispersion = False

    def admits(self, mean: np.ndarray, phi: Floats) -> bool:
        return super().admits(mean, phi) and bool((mean < phi).all())

    def variance(self, mean: Floats, phi: Floats) -> Floats:
        return mean * (1 - mean / phi)

    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return np.log(mean / (phi - mean))

    def carrier(self, y: Floats, phi: Floats, centre: float) -> Floats:
        return np.where(y <= phi, -special.gammaln(y + 1) - special.gammaln(np.abs(phi - y) + 1), -1e300)

    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        return _count_divergence(y, mean) + _count_divergence(phi - y, phi - mean)

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().binom(np.asarray(phi).astype(int), mean / phi)


class Poisson(Family):
    name, links, discrete = "poisson", ("log", "identity"), True
    has_dispersion = False

    @property
    def label(self) -> str:
        return "Poisson"

    def variance(self, mean: Floats, phi: Floats) -> Floats:
        return mean

    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return np.log(mean)

    def carrier(self, y: Floats, phi: Floats, centre: float) -> Floats:
        return -special.gammaln(y + 1)

    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        return _count_divergence(y, mean)

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().poisson(mean)


class NegativeBinomial(DispersedFamily):
    """The variance is mean + phi * mean^2. Near the Poisson limit, Stirling's series replaces the gamma function."""

    name, links, discrete = "negative_binomial", ("log", "identity"), True
    _STIRLING = 200

    def variance(self, mean: Floats, phi: Floats) -> Floats:
        return mean * (1 + phi * mean)

    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return np.log(mean / (1 + phi * mean))

    def natural_slope(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return -phi * mean / (1 + phi * mean)

    def carrier(self, y: Floats, phi: Floats, centre: float) -> Floats:
        k = 1 / phi
        exact = special.gammaln(y + k) - special.gammaln(k) - y * np.log(k)
        series = (y + k - 0.5) * np.log1p(y * phi) - y + (1 / (y + k) - phi) / 12 - ((y + k) ** -3.0 - phi**3) / 360
        return np.where(k < self._STIRLING, exact, series) - special.gammaln(y + 1)

    def carrier_slope(self, y: Floats, phi: Floats, centre: float) -> Floats:
        k = 1 / phi
        exact = special.digamma(y + k) - special.digamma(k)
        series = np.log1p(y * phi) + y * phi / (2 * (y + k)) + (phi**2 - (y + k) ** -2.0) / 12
        series -= (phi**4 - (y + k) ** -4.0) / 120
        return y - k * np.where(k < self._STIRLING, exact, series)

    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        return y * np.log(np.maximum(y, 1e-300) / mean) - (y + 1 / phi) * (np.log1p(phi * y) - np.log1p(phi * mean))

    def rough_dispersion(self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray | None) -> float:
        excess = np.average((y - mean) ** 2 / mean - 1, weights=weights)
        return float(max(excess, 0.05) / np.average(mean, weights=weights))

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().nbinom(1 / phi, 1 / (1 + phi * mean))


class ContinuousFamily(DispersedFamily):
    """log f = -divergence + normaliser(phi) - power * log(y), with variance phi * mean^(2 * power)."""

    discrete = False
    power: ClassVar[float]

    def variance(self, mean: Floats, phi: Floats) -> Floats:
        return phi * mean ** int(2 * self.power)

    def carrier(self, y: Floats, phi: Floats, centre: float) -> Floats:
        return -self.divergence(y, centre, phi) - (self.power * np.log(y / centre) if self.power else 0)

    def natural_slope(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return -self.natural(mean, phi, centre)

    def carrier_slope(self, y: Floats, phi: Floats, centre: float) -> Floats:
        return self.divergence(y, centre, phi)

    def normaliser(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        """The normaliser, then the population mean and variance of the divergence."""
        return -np.log(phi) / 2, 0.5, 0.5


class Normal(ContinuousFamily):
    name, links, power = "normal", ("identity", "log", "inverse"), 0
    positive = False

    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return (mean - centre) / phi

    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        return (y - mean) ** 2 / (2 * phi)

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().norm(mean, np.sqrt(phi))


class Gamma(ContinuousFamily):
    name, links, power = "gamma", ("inverse", "log", "identity"), 1

    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return (mean - centre) / mean / (centre * phi)

    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        return (y / mean - 1 - np.log(y / mean)) / phi

    def normaliser(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        shape = 1 / phi
        # Past a shape of 1,000 the exact forms cancel, and their series are exact to rounding.
        large = shape > 1e3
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

    def natural(self, mean: Floats, phi: Floats, centre: float) -> Floats:
        return (mean - centre) / mean * (mean + centre) / mean / (2 * phi * centre**2)

    def divergence(self, y: Floats, mean: Floats, phi: Floats) -> Floats:
        return (y / mean - 1) ** 2 / y / (2 * phi)

    def distribution(self, mean: Floats, phi: Floats) -> Any:
        return _stats().invgauss(mean * phi, scale=1 / phi)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Binomial(), Poisson(), Normal(), Gamma(), InverseGaussian(), NegativeBinomial())
}
