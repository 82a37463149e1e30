"""Moments of the response under the sampled distribution, f(y) * rho(y), normalised.

For any parameter t, d E[v] / d t = Cov(v, d log(f rho) / d t). Every derivative here is that identity.
u is the score for log dispersion.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pysor.estimation.auxiliary import Tilt
from pysor.estimation.families import ContinuousFamily, DispersedFamily, Family, Floats
from pysor.estimation.problem import Model, blocks, blockwise, part
from pysor.estimation.quadrature import Group, Planner

_CELLS = 40_000  # nodes times rows at a time, so that the work stays in the processor's cache
_KEPT_CELLS = 2_000_000  # the tilt does not change between iterations, and this much of it is kept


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


@dataclass(frozen=True)
class Slab:
    """Unnormalised probabilities (K, rows) for some rows, equal to exp(log f - shift) * weight * rho."""

    rows: Any
    group: Group
    terms: Any
    mass: np.ndarray
    natural: np.ndarray
    shift: Floats


class SampledMoments:
    """Moments by quadrature. The nodes are laid again whenever the parameters leave their reach."""

    def __init__(self, model: Model, tilt: Tilt | None, y: np.ndarray, weights: np.ndarray | None) -> None:
        self.family: Any = model.family
        self.tilt, self.y, self.weights = tilt, y, weights
        self.with_dispersion = model.estimates_dispersion
        self.planner = Planner(model.family, tilt, model.support)
        self.groups: list[Group] = []
        self._terms: list[Any] = []
        self._rho: dict[tuple[int, int], np.ndarray] = {}
        self._kept = 0

    def slabs(self, mean: np.ndarray, phi: Floats) -> Iterator[Slab]:
        if not self.groups or not all(group.serves(mean, phi) for group in self.groups):
            groups = self.planner.plan(mean, phi)
            self._terms = [self.tilt and self.tilt.terms(group.nodes) for group in groups]
            self.groups, self._rho, self._kept = groups, {}, 0
        for number, (group, terms) in enumerate(zip(self.groups, self._terms, strict=True)):
            natural = self.family.natural(mean[group.rows], part(phi, group.rows), group.centre)
            factors = np.vstack([natural, np.ones(len(natural))])
            shared = 0 if np.ndim(phi) else self.family.carrier(group.nodes, phi, group.centre)
            statistics = np.column_stack([group.nodes - group.centre, group.log_weights + shared])
            shift = common = None if np.ndim(phi) else _common_shift(statistics, natural)
            statistics[:, 1] -= common or 0
            size = max(8, _CELLS // len(group.nodes))
            for start in range(0, len(natural), size):
                local = slice(start, start + size)
                rows = local if isinstance(group.rows, slice) else group.rows[local]
                mass = statistics @ factors[:, local]
                if np.ndim(phi):
                    mass += _by_row(self.family.carrier, group, phi[rows])
                if common is None:
                    shift = mass.max(axis=0)
                    mass -= shift
                np.exp(mass, out=mass)
                if self.tilt is not None:
                    mass *= self._tilt(self.tilt, (number, start), terms, rows)
                yield Slab(rows, group, terms, mass, natural[local], shift)

    def _tilt(self, tilt: Tilt, key: tuple[int, int], terms: np.ndarray, rows: Any) -> np.ndarray:
        rho = self._rho.get(key)
        if rho is None:
            rho = tilt.rho(terms, rows)
            if self._kept < _KEPT_CELLS:
                self._rho[key], self._kept = rho, self._kept + rho.size
        return rho

    def _second(self, slab: Slab, phi: Floats) -> np.ndarray:
        """The carrier's part of u at the nodes: (K,), or (K, rows) when the dispersion varies."""
        if np.ndim(phi):
            return _by_row(self.family.carrier_slope, slab.group, phi[slab.rows])
        return self.family.carrier_slope(slab.group.nodes, phi, slab.group.centre)

    def __call__(self, mean: np.ndarray, phi: Floats) -> Moments:
        # Per row: the total mass; sums of t = y - centre and t^2; then of s, s t and s^2 for the second statistic s.
        sums = np.empty((6 if self.with_dispersion else 3, len(mean)))
        log_density = np.empty(len(mean))
        for slab in self.slabs(mean, phi):
            t = slab.group.nodes - slab.group.centre
            powers = np.array([np.ones(len(t)), t, t * t])
            if not self.with_dispersion:
                sums[:, slab.rows] = powers @ slab.mass
            elif (s := self._second(slab, phi)).ndim == 1:
                sums[:, slab.rows] = np.vstack([powers, powers[:2] * s, s * s]) @ slab.mass
            else:
                weighted = slab.mass * s
                sums[:, slab.rows] = np.vstack([powers @ slab.mass, powers[:2] @ weighted, (weighted * s).sum(axis=0)])
            log_density[slab.rows] = slab.natural * (self.y[slab.rows] - slab.group.centre) - slab.shift
        for group in self.groups:
            for local in blocks(len(mean) if isinstance(group.rows, slice) else len(group.rows)):
                rows = local if isinstance(group.rows, slice) else group.rows[local]
                y, own_mean, own_phi, own = self.y[rows], mean[rows], part(phi, rows), sums[:, rows]
                log_density[rows] -= np.log(own[0])
                own[1:] /= own[0]
                # Rounding can take the variance of a nearly certain outcome to zero.
                own[2] = np.maximum(own[2] - own[1] ** 2, 1e-10 * self.family.variance(own_mean, own_phi))
                if self.with_dispersion:
                    log_density[rows] += self.family.carrier(y, own_phi, group.centre)
                    own[3:] = _dispersion(self.family, y, own_mean, own_phi, group.centre, own)
                own[1] += group.centre
                sums[:, rows] = own
        dispersion = DispersionMoments(*sums[3:]) if self.with_dispersion else None
        return Moments(sums[1], sums[2], _total(log_density, self.weights), dispersion)

    def tilt_derivatives(self, mean: np.ndarray, phi: Floats, with_dispersion: bool) -> np.ndarray:
        """Derivatives of E[y], and of E[u] if asked, by each row's tilt coefficients: (1 or 2, 1 + H, n)."""
        assert self.tilt is not None
        result = np.empty((1 + with_dispersion, *self.tilt.coefficients.shape))
        for slab in self.slabs(mean, phi):
            t, terms = slab.group.nodes - slab.group.centre, slab.terms.T
            total, first = np.array([np.ones(len(t)), t]) @ slab.mass
            sloped = self.tilt.log_slope(slab.terms, slab.rows)
            sloped *= slab.mass
            plain, crossed = np.split(np.vstack([terms, terms * t]) @ sloped, 2)
            result[0][:, slab.rows] = of_y = (crossed - plain * (first / total)) / total
            if with_dispersion:
                s = self._second(slab, phi).reshape(len(t), -1)
                of_s = (terms @ (sloped * s) - plain * ((slab.mass * s).sum(axis=0) / total)) / total
                slope = self.family.natural_slope(mean[slab.rows], part(phi, slab.rows), slab.group.centre)
                result[1][:, slab.rows] = slope * of_y + of_s
        return result


def _common_shift(statistics: np.ndarray, natural: np.ndarray) -> float | None:
    """One number that keeps every row's largest log mass well within range, if there is one. It saves two passes."""
    ends = statistics @ np.array([[natural.min(), natural.max()], [1, 1]])
    highest, lowest = ends.max(), ends.min(axis=1).max()
    return float(highest) if highest - lowest < 300 else None


def _by_row(function: Any, group: Group, phi: np.ndarray) -> np.ndarray:
    """function(node, phi) as (K, rows), computed once for each distinct phi."""
    distinct, where = np.unique(phi, return_inverse=True)
    return function(group.nodes[:, None], distinct, group.centre)[:, where]


def _dispersion(
    family: DispersedFamily, y: np.ndarray, mean: np.ndarray, phi: Floats, centre: float, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, t, variance, s, st, ss = sums
    slope, covariance = family.natural_slope(mean, phi, centre), st - s * t
    residual = slope * (y - centre - t) + family.carrier_slope(y, phi, centre) - s
    return residual, slope * (slope * variance + 2 * covariance) + ss - s * s, slope * variance + covariance
