"""What an estimator takes: a sample as arrays, and the choices of model."""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import mul

import numpy as np

from pysor.errors import SORError
from pysor.method.correlation import Correlation
from pysor.method.families import Family, Floats
from pysor.method.links import Link
from pysor.method.raking import Raking
from pysor.method.sampling import Sampling
from pysor.method.subjects import Clusters, Subjects
from pysor.method.tilt import HFunction, identity
from pysor.method.weights import Redraw, WeightFactor, Weights
from pysor.numerics.basis import Basis
from pysor.numerics.blocks import part


@dataclass(frozen=True)
class Sample:
    """n rows. A float in place of an array holds for all rows.

    Attributes:
        y: The responses.
        z: The level of Z, from 0.
        x: The model matrix of the mean.
        w1, w2: The model matrices of the auxiliary model.
        g: The model matrix of the log dispersion, or None for one dispersion.
        sampling: The probabilities of being sampled.
        subjects, clusters: Which rows belong to which subject, and which subjects to which cluster.
        places: Where these rows are among all of the study's sampled rows.
        factors: What the study multiplies each row's part in every equation by, whatever the estimator.
        weighting: Their product, times any weights that an estimator has added.
        raking: What the weights are raked to, once it has been worked out from a cohort.
        draws: For a bootstrap sample, how many times each of the study's subjects is in it.
    """

    y: np.ndarray
    z: np.ndarray
    x: Basis
    w1: np.ndarray
    w2: np.ndarray
    g: Basis | None
    sampling: Sampling
    subjects: Subjects
    clusters: Clusters
    places: np.ndarray
    factors: tuple[WeightFactor, ...] = ()
    weighting: Weights = field(default_factory=Weights)
    trials: Floats = 1.0
    x_offset: Floats = 0.0
    w1_offset: Floats = 0.0
    g_offset: Floats = 0.0
    raking: Raking | None = None
    draws: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray | None:
        """Each row's weight, with mean 1. None means that they are all 1."""
        return self.weighting.values

    @property
    def redraw(self) -> Redraw | None:
        return None if self.draws is None else Redraw(self.draws, self.sampling.estimated)

    def weigh(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The values of these rows, times their weights."""
        return values if self.weights is None else values * self.weights[rows]

    def cluster_totals(self, values: np.ndarray) -> np.ndarray:
        """Sums within the clusters that have rows here, along the last axis."""
        return self.clusters.totals(self.subjects.totals(values))

    def reweighted(self, factor: Weights) -> "Sample":
        return replace(self, weighting=self.weighting * factor)

    def with_factors(self, factors: tuple[WeightFactor, ...]) -> "Sample":
        weighting = reduce(mul, [factor.weights(self.places, self.redraw) for factor in factors], Weights())
        return replace(self, factors=factors, weighting=weighting)

    def resampled(self, generator: np.random.Generator) -> "Sample":
        """A bootstrap sample of clusters, with whatever was estimated of the weights estimated afresh."""
        draws, sampling = self.sampling.draw(self.clusters, generator)
        if not (own := draws[self.clusters.fitted]).any():
            raise SORError("Nobody in the fit was drawn.")
        subjects, rows = self.subjects.select(np.repeat(np.arange(len(own)), own))
        by_row = ("y", "z", "w1", "w2", "places", "trials", "x_offset", "w1_offset", "g_offset")
        return replace(
            self,
            **{name: part(getattr(self, name), rows) for name in by_row},
            x=self.x.take(rows),
            g=None if self.g is None else self.g.take(rows),
            sampling=sampling.take(rows),
            subjects=subjects,
            draws=draws,
        ).with_factors(self.factors)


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
