"""Groups of similar rows, and for each the nodes on which their sampled distribution has its mass."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pysor.errors import SORError
from pysor.method.families import FAMILIES, Binomial, Family, Floats
from pysor.numerics import rules
from pysor.numerics.auxiliary import Tilt
from pysor.numerics.problem import identity
from pysor.numerics.rows import part, span

_TAIL = 21.0  # minus the log of the largest mass that may be left out
_LADDER = 2.0 ** (np.arange(-24, 200) / 8)
_WIDEST_COUNTS = 5_000_000
_MOST_PANELS = 100_000
_PHI_SLACK = 1.15


@dataclass(frozen=True)
class Group:
    """The nodes serve while the rows' means and dispersions stay within `means` and `phis`."""

    rows: slice | np.ndarray
    nodes: np.ndarray
    log_weights: np.ndarray
    centre: float
    means: tuple[float, float]
    phis: tuple[float, float]

    def serves(self, mean: np.ndarray, phi: Floats) -> bool:
        pairs = ((span(mean[self.rows]), self.means), (span(part(phi, self.rows)), self.phis))
        return all(low <= least and most <= high for (least, most), (low, high) in pairs)


def reach(family: Family, mean: float, phi: float, tail: float, upward: bool) -> float:
    """A response past which the population holds less than exp(-tail)."""
    if isinstance(family, Binomial):
        return min(phi, reach(FAMILIES["poisson"], mean, 1.0, tail, upward))
    distance = np.sqrt(family.variance(mean, phi))
    if not family.positive:
        return mean + (1 if upward else -1) * distance * np.sqrt(2 * tail)
    if upward:
        candidates = mean + _LADDER * max(distance, float(family.discrete))
    else:
        candidates = mean * np.exp(-np.minimum(_LADDER * min(distance / mean, 1), 600))
    beyond = family.divergence(candidates, mean, phi) >= tail
    edge = float(candidates[beyond.argmax() if beyond.any() else -1])
    return float(np.ceil(edge) if upward else np.floor(edge)) if family.discrete else edge


class Planner:
    """Makes the groups for a given support, or with `support=None` one that leaves no trace in the fit."""

    def __init__(self, family: Family, tilt: Tilt | None, support: np.ndarray | None) -> None:
        self.family, self.tilt, self.support = family, tilt, support
        # The tilt can raise a tail by the sampling ratio, and no more.
        self.tail = _TAIL + (0 if tilt is None else float(np.abs(np.log(tilt.ratio)).max()))
        self.even = support is not None and np.ptp(np.diff(support)) <= 1e-6 * (support[1] - support[0])
        self.logarithmic = family.positive and not family.discrete

    def plan(self, mean: np.ndarray, phi: Floats) -> list[Group]:
        groups: list[Group] = []
        pending: list[Any] = [slice(0, len(mean))]
        while pending:
            rows = pending.pop()
            own_mean, own_phi = mean[rows], part(phi, rows)
            lower = self._split(own_mean, own_phi)
            if lower is None:
                groups.append(self._group(rows, own_mean, own_phi))
            else:
                numbers = np.arange(len(mean)) if isinstance(rows, slice) else rows
                pending += [numbers[lower], numbers[~lower]]
        return groups

    def _window(self, means: tuple[float, float], phi: float) -> tuple[float, float]:
        return reach(self.family, means[0], phi, self.tail, False), reach(self.family, means[1], phi, self.tail, True)

    def _resolution(self, mean: float, phi: float) -> float:
        """The width of the narrowest density, on the scale where the panels are laid."""
        deviation = np.sqrt(self.family.variance(mean, phi))
        return float(deviation / mean if self.logarithmic else deviation)

    def _node_count(self, mean: np.ndarray, phi: Floats) -> float:
        low, high = self._window((mean.min(), mean.max()), span(phi)[1])
        if self.support is not None:
            return float(np.diff(np.searchsorted(self.support, [low, high]))[0]) if self.even else len(self.support)
        if self.family.discrete:
            return high - low
        return 3 * (np.log(high / low) if self.logarithmic else high - low) / self._resolution(mean.min(), span(phi)[0])

    def _split(self, mean: np.ndarray, phi: Floats) -> np.ndarray | None:
        """A division of the rows, if two groups would be cheaper or more accurate than one."""
        low, high = float(mean.min()), float(mean.max())
        if isinstance(self.family, Binomial) and span(phi)[1] <= 64:
            return None
        lower = mean <= (np.sqrt(low) * np.sqrt(high) if self.logarithmic else (low + high) / 2)
        if not self.family.discrete:
            # Moments about a distant centre would cancel.
            if high - low > 300 * np.sqrt(self.family.variance(low, span(phi)[0])) and not lower.all():
                return lower
            if span(phi)[1] > 30 * span(phi)[0]:
                return phi <= np.sqrt(span(phi)[0]) * np.sqrt(span(phi)[1])
        overhead = 20_000 if self.support is not None or self.family.discrete else 100_000
        if len(mean) < 100 or (self.support is not None and len(mean) * len(self.support) < 4 * overhead):
            return None
        if lower.all() or (whole := len(mean) * self._node_count(mean, phi)) < 4 * overhead:
            return None
        halves = sum(side.sum() * self._node_count(mean[side], part(phi, side)) for side in (lower, ~lower))
        return lower if halves + overhead + 6 * len(mean) < 0.85 * whole else None

    def _group(self, rows: Any, mean: np.ndarray, phi: Floats) -> Group:
        family, low, high = self.family, float(mean.min()), float(mean.max())
        slack = _PHI_SLACK if family.has_dispersion else 1.0
        phis = float(span(phi)[0]) / slack, float(span(phi)[1]) * slack
        if isinstance(family, Binomial):
            means = (0.0, phis[1]) if phis[1] <= 64 else (max(low - np.sqrt(low), low / 2), high + np.sqrt(high))
            window = (0.0, phis[1]) if phis[1] <= 64 else self._window(means, phis[1])
        else:
            below, above = (0.5 * np.sqrt(family.variance(end, phis[0])) for end in (low, high))
            means = (max(low - below, low / 2) if family.positive else low - below), high + above
            if family.discrete and low < 10:
                means = (0.0, means[1])
            window = self._window((means[0] or low / 2, means[1]), phis[1])
        if self.support is not None:
            nodes, weights = self._given(self.support, *window)
        elif family.discrete:
            nodes, weights = self._counts(rows, mean, phi, *window)
        else:
            nodes, weights = self._panels(rows, mean, phi, *window)
        return Group(rows, nodes, np.log(weights), float(nodes[0]) if family.discrete else low, means, phis)

    def _given(self, support: np.ndarray, low: float, high: float) -> rules.Rule:
        weights = np.ones(len(support)) if self.family.discrete else rules.trapezoid(support)
        if not self.even:
            return support, weights
        # A mean beyond the support piles its mass at the near end, so the window is slid back inside.
        low, high = min(low, support[-1] - (high - low)), max(high, support[0] + (high - low))
        # The window for counts already ends on a count that is past the tail.
        spare = 1 if self.family.discrete and support[1] - support[0] == 1 else 2
        kept = slice(max(0, support.searchsorted(low) - spare), support.searchsorted(high) + spare)
        return support[kept], weights[kept]

    def _counts(self, rows: Any, mean: np.ndarray, phi: Floats, low: float, high: float) -> rules.Rule:
        if not high - low <= _WIDEST_COUNTS:
            raise SORError(
                f"The fitted counts range up to {high:.3g}, too widely to sum over. "
                "For counts this large use family='gamma' or 'normal'."
            )
        if high - low <= 128 or isinstance(self.family, Binomial):
            return np.arange(low, high + 1), np.ones(int(high - low) + 1)
        probes = _probes(mean, phi, int(np.clip(2e6 / (high - low), 1, 24)))
        return rules.discrete_rule(int(low), int(high), self._integrand(rows, mean, phi, probes))

    def _panels(self, rows: Any, mean: np.ndarray, phi: Floats, low: float, high: float) -> rules.Rule:
        # Panels are laid over t, with y = origin * exp(t) or origin + t.
        origin = float(mean.min())
        response = (lambda t: origin * np.exp(t)) if self.logarithmic else partial(np.add, origin)
        start, stop = np.log(np.array([low, high]) / origin) if self.logarithmic else (low - origin, high - origin)
        edges = np.array([start, stop])
        if self.tilt is not None and (h := self.tilt.h) is not identity:
            edges = np.union1d(edges, rules.breakpoints(lambda t: h(response(t)), start, stop))
        panels = np.ceil(np.diff(edges) / (7 * self._resolution(origin, span(phi)[0])))
        # Where a variance overflows or rounds to nothing, the count is 0, NaN or vast.
        if not 1 <= panels.sum() <= _MOST_PANELS:
            raise SORError(
                f"The fitted distribution near {origin:.3g} is too narrow or too wide to integrate. "
                "Check for an outlying covariate, or try another link."
            )
        counts = panels.astype(int)
        edges = np.concatenate([*map(partial(np.linspace, endpoint=False), edges[:-1], edges[1:], counts), [stop]])
        density = self._integrand(rows, mean, phi, _probes(mean, phi, 48))
        jacobian = response if self.logarithmic else np.ones_like
        t, weights = rules.continuous_rule(edges, lambda t: density(response(t)) * jacobian(t)[:, None])
        return response(t), weights * jacobian(t)

    def _integrand(self, rows: Any, mean: np.ndarray, phi: Floats, probes: np.ndarray) -> rules.Integrand:
        """For a few rows, the sampled density and its second moment: a rule that gets these right serves all."""
        family, mean, phi = self.family, mean[probes], part(phi, probes)
        probes = probes if isinstance(rows, slice) else rows[probes]
        centre = float(mean.min())
        natural = family.natural(mean, phi, centre)
        peak = natural * (mean - centre) + family.carrier(mean, phi, centre)

        def integrand(nodes: np.ndarray) -> np.ndarray:
            y = nodes[:, None]
            density = np.exp(natural * (y - centre) + family.carrier(y, phi, centre) - peak)
            if self.tilt is not None:
                density *= self.tilt.rho(self.tilt.terms(nodes), probes)
            return np.hstack([density, density * (y - mean) * (y - mean)])

        return integrand


def _probes(mean: np.ndarray, phi: Floats, count: int) -> np.ndarray:
    extremes = [mean.argmin(), mean.argmax(), np.argmin(phi), np.argmax(phi)]
    return np.unique(np.append(np.linspace(0, len(mean) - 1, count).astype(int), extremes))
