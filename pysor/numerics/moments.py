"""The moments of `method/moments.py`, computed quickly: in closed form with no tilt, and otherwise by quadrature.

At the nodes, t is y less the group's centre, and s is the carrier's part of the dispersion's score u.
So u = natural_by_dispersion * t + s, and the moments of u follow from those of t and s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pysor.method.families import ContinuousFamily, DispersedFamily, Family, Floats
from pysor.method.moments import DispersionMoments, Moments
from pysor.method.tilt import Tilt, sample_probabilities
from pysor.numerics.blocks import blockwise, part
from pysor.numerics.masses import MassChunk, Masses, RowBlock, at_nodes
from pysor.numerics.problem import Model

_LEAST_VARIANCE = 1e-10  # as a share of the population's. Rounding can take that of a nearly certain outcome to 0
_DIFFERENCE_STEP = 1e-4


class MomentSource(Protocol):
    def __call__(self, mean: np.ndarray, nuisance: Floats, /) -> Moments: ...


def _total(values: np.ndarray, weights: np.ndarray | None) -> float:
    return float(values.sum() if weights is None else values @ weights)


@dataclass(frozen=True)
class PopulationMoments:
    """With no tilt, the moments are the family's own."""

    family: Family
    y: np.ndarray
    weights: np.ndarray | None
    with_dispersion: bool

    def __call__(self, mean: np.ndarray, nuisance: Floats) -> Moments:
        def by_row(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            own = mean[rows], part(nuisance, rows)
            return self.family.divergence(self.y[rows], *own), self.family.variance(*own)

        divergence, variance = blockwise(len(mean), by_row)
        log_density, dispersion = -divergence, None
        if self.with_dispersion and isinstance(self.family, ContinuousFamily):
            normaliser, expected, score_variance = self.family.normaliser(nuisance)
            log_density += normaliser
            zeros = np.broadcast_to(0.0, mean.shape)
            dispersion = DispersionMoments(divergence - expected, score_variance + zeros, zeros, zeros)
        return Moments(mean, variance, _total(log_density, self.weights), dispersion)


@dataclass(frozen=True)
class WorkingMoments:
    """For responses that the family cannot give, its likelihood cannot estimate the dispersion.

    The squared Pearson residuals do instead: u = k ((y - mu)^2 / V - 1) / 2, where k = d log V / d log phi.
    """

    family: Family
    y: np.ndarray

    def __call__(self, mean: np.ndarray, phi: Floats) -> Moments:
        variance, step = self.family.variance(mean, phi), _DIFFERENCE_STEP * mean
        k = 1 - self.family.variance(mean, 0.0) / variance
        variance_slope = (self.family.variance(mean + step, phi) - self.family.variance(mean - step, phi)) / (2 * step)
        residual = k * ((self.y - mean) ** 2 / variance - 1) / 2
        dispersion = DispersionMoments(residual, k**2 / 2, np.zeros(len(mean)), k * variance_slope / 2)
        return Moments(mean, variance, None, dispersion)


@dataclass(frozen=True)
class TiltSlopes:
    """The derivatives of one moment for each row.

    Attributes:
        by_coefficients: By the row's own coefficients of the tilt, (J, 1 + H, n).
        by_log_ratios: By log(pi_k / pi_0), (J, n). It is empty unless it was asked for.
    """

    by_coefficients: np.ndarray
    by_log_ratios: np.ndarray


class SampledMoments:
    """Moments by quadrature."""

    def __init__(self, model: Model, tilt: Tilt | None, y: np.ndarray, weights: np.ndarray | None) -> None:
        self.family, self.tilt, self.y, self.weights = model.family, tilt, y, weights
        self.with_dispersion = model.estimates_dispersion
        self.masses = Masses(model, tilt, keeps_rho=True)

    @property
    def _dispersed(self) -> DispersedFamily:
        assert isinstance(self.family, DispersedFamily)
        return self.family

    def __call__(self, mean: np.ndarray, nuisance: Floats) -> Moments:
        sampled_mean, sampled_variance = np.empty((2, len(mean)))
        u_residual, u_variance, u_covariance = np.empty((3, len(mean) if self.with_dispersion else 0))
        log_likelihood = 0.0
        for block in self.masses(mean, nuisance):
            rows, centre, y = block.rows, block.nodes.group.centre, self.y[block.rows]
            log_normaliser, (mean_t, mean_t_squared, *with_s) = self._expectations(block)
            least = _LEAST_VARIANCE * self.family.variance(block.mean, block.nuisance)
            variance = np.maximum(mean_t_squared - mean_t**2, least)
            sampled_mean[rows], sampled_variance[rows] = mean_t + centre, variance
            log_density = block.natural * (y - centre) - log_normaliser
            if self.with_dispersion:
                mean_s, mean_s_t, mean_s_squared = with_s
                slope = self._dispersed.natural_by_dispersion(block.mean, block.nuisance, centre)
                covariance = mean_s_t - mean_s * mean_t
                s = self._at_responses(self._dispersed.carrier_by_dispersion, y, block)
                u_residual[rows] = slope * (y - centre - mean_t) + s - mean_s
                u_variance[rows] = slope * (slope * variance + 2 * covariance) + mean_s_squared - mean_s**2
                u_covariance[rows] = slope * variance + covariance
                log_density += self._at_responses(self.family.carrier, y, block)
            log_likelihood += _total(log_density, part(self.weights, rows))
        dispersion = DispersionMoments(u_residual, u_variance, u_covariance, u_covariance)
        return Moments(sampled_mean, sampled_variance, log_likelihood, dispersion if self.with_dispersion else None)

    def _expectations(self, block: RowBlock) -> tuple[np.ndarray, np.ndarray]:
        """The log of each row's total mass; and its E[t] and E[t^2], followed if needed by E[s], E[s t] and E[s^2]."""
        powers, s_varies = block.nodes.powers, self.with_dispersion and isinstance(block.nuisance, np.ndarray)
        sums, shift = np.empty((6 if self.with_dispersion else 3, len(block.mean))), np.empty(len(block.mean))
        if self.with_dispersion and not s_varies:
            s = self._s_at_nodes(block, slice(None))[:, 0]
            powers = np.vstack([powers, powers[:2] * s, s * s])
        for chunk in block.chunks:
            sums[: len(powers), chunk.in_block], shift[chunk.in_block] = powers @ chunk.mass, chunk.shift
            if s_varies:
                s = self._s_at_nodes(block, chunk.in_block)
                weighted = chunk.mass * s
                sums[3:5, chunk.in_block], sums[5, chunk.in_block] = powers[:2] @ weighted, (weighted * s).sum(axis=0)
        total, others = sums[0], sums[1:]
        others /= total
        return shift + np.log(total), others

    def _s_at_nodes(self, block: RowBlock, in_block: slice) -> np.ndarray:
        """(nodes, 1), or (nodes, rows) where the dispersion varies."""
        group, function = block.nodes.group, self._dispersed.carrier_by_dispersion
        if isinstance(block.nuisance, np.ndarray):
            return at_nodes(function, group, block.nuisance[in_block])
        return function(group.nodes[:, None], block.nuisance, group.centre)

    def _at_responses(
        self, function: Callable[[np.ndarray, Floats, float], np.ndarray], y: np.ndarray, block: RowBlock
    ) -> np.ndarray:
        """Gamma functions are slow, so small counts are looked up in a table."""
        centre = block.nodes.group.centre
        if self.family.discrete and not isinstance(block.nuisance, np.ndarray) and y.max() < len(y) / 2:
            return function(np.arange(y.max() + 1), block.nuisance, centre)[y.astype(int)]
        return function(y, block.nuisance, centre)

    def tilt_slopes(
        self, mean: np.ndarray, nuisance: Floats, *, of_dispersion: bool, by_ratios: bool
    ) -> list[TiltSlopes]:
        """The derivatives of E[y], and of E[u] if asked for. Each is Cov(y or u, d log rho), as in Appendix B."""
        tilt = self.tilt
        assert tilt is not None
        by_coefficients = np.empty((1 + of_dispersion, *tilt.coefficients.shape))
        by_log_ratios = np.empty((1 + of_dispersion, len(tilt.ratios), 1, len(mean) if by_ratios else 0))
        for block in self.masses(mean, nuisance):
            terms = block.nodes.tilt_terms
            for chunk in block.chunks:
                slopes = tilt.log_rho_slopes(terms, chunk.rows)
                by_coefficients[..., chunk.rows] = self._covariances(block, chunk, slopes, terms.T, of_dispersion)
                if by_ratios:
                    sampled = sample_probabilities(tilt.population(terms, chunk.rows), tilt.ratios[:, None, chunk.rows])
                    by_log_ratios[..., chunk.rows] = self._covariances(
                        block, chunk, sampled, terms.T[:1], of_dispersion
                    )
        return [TiltSlopes(*pair) for pair in zip(by_coefficients, by_log_ratios[:, :, 0], strict=True)]

    def _covariances(
        self, block: RowBlock, chunk: MassChunk, values: np.ndarray, factors: np.ndarray, of_dispersion: bool
    ) -> list[np.ndarray]:
        """Cov(y, factor * value), and Cov(u, factor * value) if asked for, each as (J, factors, rows).

        `values` are (J, nodes, rows), and are overwritten. `factors` are (factors, nodes).
        """
        total, sum_t = block.nodes.powers[:2] @ chunk.mass
        weighted = np.multiply(values, chunk.mass, out=values)
        sums = np.concatenate([factors, factors * block.nodes.t]) @ weighted
        plain, with_t = sums[:, : len(factors)], sums[:, len(factors) :]
        of_y = (with_t - plain * (sum_t / total)) / total
        if not of_dispersion:
            return [of_y]
        s = self._s_at_nodes(block, chunk.in_block)
        if s.shape[1] == 1:
            with_s, sum_s = (factors * s.T) @ weighted, s[:, 0] @ chunk.mass
        else:
            with_s, sum_s = factors @ (weighted * s), (chunk.mass * s).sum(axis=0)
        own = block.mean[chunk.in_block], part(block.nuisance, chunk.in_block), block.nodes.group.centre
        return [of_y, self._dispersed.natural_by_dispersion(*own) * of_y + (with_s - plain * (sum_s / total)) / total]
