"""What the estimator takes: a sample as arrays, and the choices of model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pysor.estimation.basis import Basis
from pysor.estimation.families import Family
from pysor.estimation.links import Link
from pysor.estimation.rows import part

HFunction = Callable[[np.ndarray], np.ndarray]  # (n,) -> (columns, n)


def identity(y: np.ndarray) -> np.ndarray:
    return y[None, :]


@dataclass(frozen=True)
class Clusters:
    """Cluster i holds rows edges[i]:edges[i + 1]. `positions` are as the correlation structure counts them."""

    edges: np.ndarray
    positions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums within clusters along the last axis."""
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's value, repeated for its rows."""
        return np.repeat(values, self.sizes, axis=-1)

    def runs(self, size: int) -> Iterator[tuple[slice, "Clusters"]]:
        """Whole clusters, about `size` rows at a time: their rows, and the run on its own."""
        edges = self.edges
        if edges[-1] <= size:
            yield slice(None), self
            return
        cuts = np.unique(np.append(np.searchsorted(edges, np.arange(0, edges[-1], size)), len(self))).tolist()
        for first, last in pairwise(cuts):
            rows = slice(edges[first], edges[last])
            yield rows, Clusters(edges[first : last + 1] - edges[first], part(self.positions, rows))

    def select(self, chosen: np.ndarray) -> tuple["Clusters", np.ndarray]:
        """The chosen clusters, repeats being new ones, and their rows."""
        sizes = self.sizes[chosen]
        edges = np.append(0, np.cumsum(sizes))
        rows = np.arange(edges[-1]) + np.repeat(self.edges[chosen] - edges[:-1], sizes)
        return Clusters(edges, part(self.positions, rows)), rows


@dataclass(frozen=True)
class Sample:
    """n rows. A float in place of an array holds for all rows. Weights, if any, have mean 1."""

    y: np.ndarray
    z: np.ndarray
    x: Basis
    w1: np.ndarray
    w2: np.ndarray
    g: Basis | None  # the design of log dispersion; None for one dispersion
    ratio: np.ndarray | float
    clusters: Clusters
    weights: np.ndarray | None = None
    trials: np.ndarray | float = 1.0
    x_offset: np.ndarray | float = 0.0
    w1_offset: np.ndarray | float = 0.0
    g_offset: np.ndarray | float = 0.0

    def weigh(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights

    def reweighted(self, factor: np.ndarray) -> "Sample":
        weights = self.weigh(factor)
        return replace(self, weights=weights / weights.mean())

    def select(self, chosen: np.ndarray) -> "Sample":
        """The sample made of the chosen clusters."""
        clusters, rows = self.clusters.select(chosen)
        taken: dict[str, Any] = {
            name: value.take(rows) if isinstance(value, Basis) else part(value, rows)
            for name, value in vars(self).items()
        }
        return replace(Sample(**taken), clusters=clusters)


@dataclass(frozen=True)
class Correlation:
    """The working correlation that was asked for. `order` is Mv and `matrix` is corr_mat."""

    name: str = "independence"
    order: int = 1
    matrix: np.ndarray | None = None
    scale_fix: bool | None = None


@dataclass(frozen=True)
class Model:
    family: Family
    link: Link
    h: HFunction = identity
    support: np.ndarray | None = None
    correlation: Correlation = Correlation()
    known_dispersion: float | None = None
    init_beta: np.ndarray | None = None
    maxit: int = 100
    tol: float = 1e-7

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.has_dispersion and self.known_dispersion is None
