"""What the estimator takes: a sample as arrays, and the choices of model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pysor.method.clusters import Clusters
from pysor.method.correlation import Correlation
from pysor.method.families import Family
from pysor.method.links import Link
from pysor.numerics.basis import Basis
from pysor.numerics.rows import part

HFunction = Callable[[np.ndarray], np.ndarray]  # (n,) -> (columns, n)


def identity(y: np.ndarray) -> np.ndarray:
    return y[None, :]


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
class Model:
    family: Family
    link: Link
    h: HFunction = identity
    support: np.ndarray | None = None
    correlation: Correlation = field(default_factory=Correlation)
    known_dispersion: float | None = None
    init_beta: np.ndarray | None = None
    maxit: int = 100
    tol: float = 1e-7

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.has_dispersion and self.known_dispersion is None
