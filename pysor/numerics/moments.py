"""Moments of the response under the sampled distribution, f(y) * rho(y), normalised.

For any parameter t, d E[v] / d t = Cov(v, d log(f rho) / d t). Every derivative here is that identity.
u is the score for log dispersion.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pysor.method.families import ContinuousFamily, Family, Floats
from pysor.numerics.auxiliary import Tilt
from pysor.numerics.masses import Block, Masses, by_row
from pysor.numerics.problem import Model
from pysor.numerics.rows import blockwise, part


@dataclass(frozen=True)
class DispersionMoments:
    residual: np.ndarray  # u(Y) - E[u]
    variance: np.ndarray  # Var(u)
    covariance: np.ndarray  # Cov(u, y)


@dataclass(frozen=True)
class Moments:
    mean: np.ndarray
    variance: np.ndarray
    log_likelihood: float  # under independence, up to a constant
    dispersion: DispersionMoments | None


class MomentSource(Protocol):
    def __call__(self, mean: np.ndarray, phi: Floats) -> Moments: ...


@dataclass(frozen=True)
class PopulationMoments:
    """With no tilt, the moments are the family's own."""

    family: Family
    y: np.ndarray
    weights: np.ndarray | None
    with_dispersion: bool

    def __call__(self, mean: np.ndarray, phi: Floats) -> Moments:
        def by_row(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            own = mean[rows], part(phi, rows)
            return self.family.divergence(self.y[rows], *own), self.family.variance(*own)

        divergence, response_variance = blockwise(len(mean), by_row)
        log_density, dispersion = -divergence, None
        if self.with_dispersion and isinstance(self.family, ContinuousFamily):
            normaliser, expected, variance = self.family.normaliser(phi)
            log_density += normaliser
            dispersion = DispersionMoments(divergence - expected, np.broadcast_to(variance, mean.shape), mean * 0)
        return Moments(mean, response_variance, _total(log_density, self.weights), dispersion)


def _total(values: np.ndarray, weights: np.ndarray | None) -> float:
    return float(values.sum() if weights is None else values @ weights)


class SampledMoments:
    """Moments by quadrature."""

    def __init__(self, model: Model, tilt: Tilt | None, y: np.ndarray, weights: np.ndarray | None) -> None:
        self.family: Any = model.family
        self.tilt, self.y, self.weights = tilt, y, weights
        self.with_dispersion = model.estimates_dispersion
        self.masses = Masses(model, tilt)

    def __call__(self, mean: np.ndarray, phi: Floats) -> Moments:
        results, log_likelihood = np.empty((5 if self.with_dispersion else 2, len(mean))), 0.0
        for block in self.masses(mean, phi):
            rows, centre, y = block.rows, block.grid.group.centre, self.y[block.rows]
            sums, shift = self._sums(block)
            log_density = block.natural * (y - centre) - shift - np.log(sums[0])
            sums[1:] /= sums[0]
            # Rounding can take the variance of a nearly certain outcome to zero.
            sums[2] = np.maximum(sums[2] - sums[1] ** 2, 1e-10 * self.family.variance(block.mean, block.phi))
            if self.with_dispersion:
                log_density += self._observed(self.family.carrier, y, block)
                results[2:, rows] = self._dispersion(y, block, sums)
            sums[1] += centre
            results[:2, rows] = sums[1:3]
            log_likelihood += _total(log_density, part(self.weights, rows))
        dispersion = DispersionMoments(*results[2:]) if self.with_dispersion else None
        return Moments(results[0], results[1], log_likelihood, dispersion)

    def _sums(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sums of 1, t and t^2, then of s, s t and s^2 for the second statistic s; and its shift."""
        powers, varies = block.grid.powers, isinstance(block.phi, np.ndarray)
        sums, shift = np.empty((6 if self.with_dispersion else 3, len(block.mean))), np.empty(len(block.mean))
        if self.with_dispersion and not varies:
            s = self._second(block, slice(None))[:, 0]
            powers = np.vstack([powers, powers[:2] * s, s * s])
        for slab in block.slabs:
            sums[: len(powers), slab.local], shift[slab.local] = powers @ slab.mass, slab.shift
            if self.with_dispersion and varies:
                weighted = slab.mass * (s := self._second(block, slab.local))
                sums[3:5, slab.local], sums[5, slab.local] = powers[:2] @ weighted, (weighted * s).sum(axis=0)
        return sums, shift

    def _second(self, block: Block, local: slice) -> np.ndarray:
        """The carrier's part of u at the nodes: (K, 1), or (K, rows) when the dispersion varies."""
        group = block.grid.group
        if isinstance(block.phi, np.ndarray):
            return by_row(self.family.carrier_slope, group, block.phi[local])
        return self.family.carrier_slope(group.nodes[:, None], block.phi, group.centre)

    def _observed(self, function: Any, y: np.ndarray, block: Block) -> np.ndarray:
        """The function at the responses. Gamma functions are slow, so small counts are looked up."""
        centre = block.grid.group.centre
        if self.family.discrete and not isinstance(block.phi, np.ndarray) and (most := y.max()) < len(y) / 2:
            return function(np.arange(most + 1), block.phi, centre)[y.astype(int)]
        return function(y, block.phi, centre)

    def _dispersion(self, y: np.ndarray, block: Block, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (_, t, variance, s, st, ss), centre = sums, block.grid.group.centre
        slope, covariance = self.family.natural_slope(block.mean, block.phi, centre), st - s * t
        residual = slope * (y - centre - t) + self._observed(self.family.carrier_slope, y, block) - s
        return residual, slope * (slope * variance + 2 * covariance) + ss - s * s, slope * variance + covariance

    def tilt_derivatives(self, mean: np.ndarray, phi: Floats, with_dispersion: bool) -> np.ndarray:
        """Derivatives of E[y], and of E[u] if asked, by each row's tilt coefficients: (1 or 2, 1 + H, n)."""
        assert self.tilt is not None
        result = np.empty((1 + with_dispersion, *self.tilt.coefficients.shape))
        for block in self.masses(mean, phi):
            grid, terms = block.grid, block.grid.terms.T
            with_t = np.vstack([terms, terms * grid.t])
            slope: Any = with_dispersion and self.family.natural_slope(block.mean, block.phi, grid.group.centre)
            for slab in block.slabs:
                total, first = grid.powers[:2] @ slab.mass
                sloped = self.tilt.log_slope(grid.terms, slab.rows)
                sloped *= slab.mass
                plain, crossed = (with_t @ sloped).reshape(2, len(terms), -1)
                result[0][:, slab.rows] = of_y = (crossed - plain * (first / total)) / total
                if with_dispersion:
                    s = self._second(block, slab.local)
                    if s.shape[1] == 1:
                        with_s, expected = (terms * s.T) @ sloped, s[:, 0] @ slab.mass
                    else:
                        with_s, expected = terms @ (sloped * s), (slab.mass * s).sum(axis=0)
                    result[1][:, slab.rows] = slope[slab.local] * of_y + (with_s - plain * (expected / total)) / total
        return result
