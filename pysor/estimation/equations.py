"""The estimating equations for the mean and the dispersion, and the scoring step that they give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.estimation.basis import Basis
from pysor.estimation.correlation import Working
from pysor.estimation.families import Floats
from pysor.estimation.moments import Moments, MomentSource
from pysor.estimation.problem import Model, Sample

# Information per row below which the negative binomial is Poisson along a direction, and stays there.
_POISSON_LIMIT = 1e-9


@dataclass(frozen=True)
class Point:
    """The model at theta, which holds the coefficients of the mean's basis and then of the dispersion's."""

    theta: np.ndarray
    mean: np.ndarray  # in the population
    phi: Floats
    moments: Moments
    natural_slope: np.ndarray  # d natural parameter / d eta, so that d mu / d eta = A * this
    scale: np.ndarray  # sqrt(weight / A)
    e: np.ndarray  # weighted Pearson residuals


@dataclass(frozen=True)
class Step:
    """`size` is its length in model-based standard errors. `free` spans the dispersion's finite directions."""

    change: np.ndarray
    size: float
    alpha: np.ndarray
    shrunk: bool
    free: np.ndarray


@dataclass(frozen=True)
class Equations:
    sample: Sample
    model: Model
    source: MomentSource

    @cached_property
    def g(self) -> Basis:
        """The design of log dispersion: empty when there is none to estimate."""
        rows, count = len(self.sample.y), int(self.model.estimates_dispersion)
        if count and self.sample.g is not None:
            return self.sample.g
        return Basis(np.ones((count, rows)), np.eye(count), ())

    @cached_property
    def root_weights(self) -> np.ndarray | None:
        return None if self.sample.weights is None else np.sqrt(self.sample.weights)

    def dispersion(self, delta: np.ndarray) -> Floats:
        if not self.model.estimates_dispersion:
            return self.model.known_dispersion or self.sample.trials
        if self.sample.g is None:
            return float(np.exp(delta[0]))
        return np.exp(delta @ self.g.columns + self.sample.g_offset)

    def at(self, theta: np.ndarray) -> Point | None:
        """None where the parameters are outside the model."""
        sample, family = self.sample, self.model.family
        mean, slope = self.model.link.inverse(theta[: len(sample.x)] @ sample.x.columns + sample.x_offset)
        if np.ndim(sample.trials) or sample.trials != 1:
            mean, slope = mean * sample.trials, slope * sample.trials
        phi = self.dispersion(theta[len(sample.x) :])
        if not (family.admits(mean, phi) and np.min(phi) > 0 and np.max(phi) < np.inf):
            return None
        moments = self.source(mean, phi)
        scale = np.sqrt(sample.weigh(1 / moments.variance))
        e = (sample.y - moments.mean) * scale
        if not np.isfinite(e @ e + moments.log_likelihood):
            return None
        return Point(theta, mean, phi, moments, slope / family.variance(mean, phi), scale, e)

    def gradient(self, point: Point) -> np.ndarray:
        """sqrt(weight / A) * D, (p, n)."""
        return self.sample.x.columns * (point.scale * point.moments.variance * point.natural_slope)

    def step(self, point: Point, working: Working) -> Step:
        """Fisher scoring for the mean and the dispersion together."""
        x, g = self.sample.x.columns, self.g.columns
        alpha, shrunk = working.alpha(point.e, self.root_weights, len(x))
        gradient = self.gradient(point)
        solved = working.structure.solve(alpha, gradient)
        information, score = solved @ gradient.T, solved @ point.e
        change = np.linalg.solve(information, score)
        # The residuals' own scale stands in where the model's variance is far too large.
        size = abs(change @ score) / min(1.0, max(point.e @ point.e / len(point.e), 1e-20))
        u = point.moments.dispersion
        if u is None:
            return Step(change, float(np.sqrt(size)), alpha, shrunk, np.empty((0, 0)))
        weighted = self.sample.weigh(g)
        u_information, u_score = (weighted * u.variance) @ g.T, weighted @ u.residual
        values, vectors = np.linalg.eigh(u_information)
        free = vectors[:, values > _POISSON_LIMIT * len(point.e)]
        u_by_beta = (weighted * (u.covariance * point.natural_slope)) @ x.T
        beta_by_delta = np.linalg.solve(information, solved @ (g * (u.covariance * point.scale)).T)
        reduced = free.T @ (u_information - u_by_beta @ beta_by_delta) @ free
        delta = free @ np.linalg.solve(reduced, free.T @ (u_score - u_by_beta @ change))
        size += abs(delta @ u_information @ delta)
        # On the log scale, a scoring step from far away overshoots without bound.
        delta *= min(1.0, 1.5 / max(np.abs(delta @ g).max(), 1e-300))
        return Step(np.append(change - beta_by_delta @ delta, delta), float(np.sqrt(size)), alpha, shrunk, free)
