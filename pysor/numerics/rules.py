"""Nodes and weights that sum or integrate given functions of the response to near rounding error."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from pysor.method.tilt import HFunction

Rule = tuple[np.ndarray, np.ndarray]
Integrand = Callable[[np.ndarray], np.ndarray]  # nodes (K,) -> values (K, functions)

_ORDER = 16
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_TOLERANCE = 1e-8  # the error that one panel may add, as a share of the whole integral
_MOST_PANELS = 4000
_MOST_HALVINGS = 45
_EXACT_RUN = 64  # so few counts in a row are summed one by one


def trapezoid(points: np.ndarray) -> np.ndarray:
    """The weight of each point in the trapezoid rule."""
    half = np.diff(points) / 2
    return np.append(half, 0) + np.append(0, half)


def continuous_rule(edges: np.ndarray, integrand: Integrand) -> Rule:
    """Gauss-Legendre panels between the edges, each halved until halving changes no integral.

    scipy's adaptive rules return integrals, but not the nodes that every other row and iteration reuses.
    """

    def panels(low: np.ndarray, high: np.ndarray) -> Rule:
        half = (high - low)[:, None] / 2
        return low[:, None] + half * (1 + _POINTS), half * _WEIGHTS

    low, high = edges[:-1], edges[1:]
    nodes, weights, total = [], [], None
    for depth in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        points, masses = panels(np.concatenate([low, low, middle]), np.concatenate([high, middle, high]))
        values = integrand(points.ravel()).reshape(*points.shape, -1)
        whole, left, right = np.split((masses[:, None, :] @ values)[:, 0], 3)
        if total is None:
            total = (left + right).sum(axis=0)
        good = (np.abs(whole - left - right) <= _TOLERANCE * total).all(axis=1)
        good |= depth == _MOST_HALVINGS - 1 or len(low) > _MOST_PANELS
        nodes.append(points[: len(low)][good].ravel())
        weights.append(masses[: len(low)][good].ravel())
        if good.all():
            break
        low, high = np.append(low[~good], middle[~good]), np.append(middle[~good], high[~good])
    return _sorted(nodes, weights)


def discrete_rule(low: int, high: int, integrand: Integrand) -> Rule:
    """A few weighted integers that give the same sums as all of low..high."""
    points = np.arange(low, high + 1.0)
    values = integrand(points)
    total = values.sum(axis=0)
    nodes, weights, runs = [], [], [(0, len(points))]
    while runs:
        start, stop = runs.pop()
        places, masses = _thinned(stop - start)
        error = np.abs(masses @ values[start + places] - values[start:stop].sum(axis=0))
        if len(places) == stop - start or (error <= _TOLERANCE * total / 10).all():
            nodes.append(points[start + places])
            weights.append(masses)
        else:
            runs += [(start, (start + stop) // 2), ((start + stop) // 2, stop)]
    return _sorted(nodes, weights)


def wide_discrete_rule(edges: np.ndarray, integrand: Integrand) -> Rule:
    """The same for too many counts to list: each run between the edges is halved until halving changes no sum."""

    def run(start: int, stop: int) -> tuple[int, int, np.ndarray]:
        places, masses = _thinned(stop - start)
        return start, stop, masses @ integrand(start + places.astype(float))

    runs = [run(start, stop) for start, stop in pairwise(edges.tolist())]
    total = np.sum([sums for _, _, sums in runs], axis=0)
    nodes: list[np.ndarray] = []
    weights: list[np.ndarray] = []
    while runs:
        start, stop, sums = runs.pop()
        if stop - start > _EXACT_RUN and len(nodes) < _MOST_PANELS:
            left, right = run(start, (start + stop) // 2), run((start + stop) // 2, stop)
            if (np.abs(sums - left[2] - right[2]) > _TOLERANCE * total).any():
                runs += [left, right]
                continue
        places, masses = _thinned(stop - start)
        nodes.append(start + places.astype(float))
        weights.append(masses)
    return _sorted(nodes, weights)


@lru_cache(maxsize=1024)
def _thinned(count: int) -> Rule:
    """Gauss's rule for the integers 0..count - 1, moved to whole numbers, with weights exact for polynomials."""
    if count <= _EXACT_RUN:
        return np.arange(count), np.ones(count)
    k = np.arange(1.0, _ORDER)
    coupling = np.sqrt(k**2 * (float(count) ** 2 - k**2) / (16 * k**2 - 4))  # the recurrence of Gram's polynomials
    middle = (count - 1) / 2
    places = np.rint(middle + np.linalg.eigvalsh(np.diag(coupling, -1)))
    polynomials = [np.zeros(_ORDER), np.ones(_ORDER)]
    for before, after in zip(np.append(0, coupling[:-1]), coupling, strict=True):
        polynomials.append(((places - middle) * polynomials[-1] - before * polynomials[-2]) / after)
    return places.astype(int), np.linalg.solve(polynomials[1:], count * np.eye(_ORDER)[0])


def _sorted(nodes: list[np.ndarray], weights: list[np.ndarray]) -> Rule:
    order = np.argsort(np.concatenate(nodes))
    return np.concatenate(nodes)[order], np.concatenate(weights)[order]


# h is smooth on an interval if the highest terms of its Chebyshev series there are negligible.
_ROUGHNESS = 1e-10  # as a share of the range of h
_ROUNDING_OF_H = 1e-13
_ROUNDING_OF_Y = 1e-4
_BREAKPOINT_DEPTH = 10  # how many times a rough interval is split into sixteen
_PROBE = (1 - np.cos(np.pi * np.arange(13) / 12)) / 2
_HIGHEST_TERMS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _PROBE - 1, 12))[-3:].T
# Uneven, so that a round number never falls on an edge, where neither side would see it.
_SPLITS = np.linspace(0, 1, 17) ** 1.0137


def breakpoints(h: HFunction, low: float, high: float) -> np.ndarray:
    """Where h has a step or a kink. A panel must not straddle one, and halving alone can overlook it."""
    starts, widths = np.array([low]), np.array([high - low])
    found, scale = [], None
    for depth in range(_BREAKPOINT_DEPTH):
        edges = starts[:, None] + widths[:, None] * _SPLITS
        inner, spans = edges[:, :-1].ravel(), np.diff(edges).ravel()
        rough = np.ones(len(inner), dtype=bool)
        if depth:
            values = h((inner[:, None] + spans[:, None] * _PROBE).ravel()).reshape(-1, len(inner), len(_PROBE))
            if scale is None:
                scale = _ROUGHNESS * np.ptp(values, axis=(1, 2)) + _ROUNDING_OF_H * np.abs(values).max(axis=(1, 2))
                # Rounding in y itself shows as roughness when the range is narrow and far from 0.
                scale *= 1 + _ROUNDING_OF_Y * max(abs(low), abs(high)) / (high - low)
            rough = (np.abs(values @ _HIGHEST_TERMS).max(axis=2) > scale[:, None]).any(axis=0)
            if depth > 2:
                found.append((starts + widths / 2)[~rough.reshape(len(starts), -1).any(axis=1)])
        starts, widths = inner[rough], spans[rough]
        if not 0 < len(starts) <= _MOST_PANELS:
            break
    return np.unique(np.concatenate([*found, (starts + widths / 2)[:_MOST_PANELS]]))
