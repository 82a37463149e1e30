"""The estimating equations for the mean and the dispersion, and the scoring step that they give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.method.correlation import Working
from pysor.method.families import Floats
from pysor.numerics.basis import Basis
from pysor.numerics.moments import Moments, MomentSource
from pysor.numerics.problem import Model, Sample
from pysor.numerics.rows import blockwise, part, span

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
        beta, phi = theta[: len(sample.x)], self.dispersion(theta[len(sample.x) :])

        def population(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            mean, slope = self.model.link.inverse(beta @ sample.x.columns[:, rows] + part(sample.x_offset, rows))
            if isinstance(trials := part(sample.trials, rows), np.ndarray) or trials != 1:
                mean, slope = mean * trials, slope * trials
            return mean, slope / family.variance(mean, part(phi, rows))

        def residuals(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            scale = np.sqrt((1 if sample.weights is None else sample.weights[rows]) / moments.variance[rows])
            return scale, (sample.y[rows] - moments.mean[rows]) * scale

        mean, natural_slope = blockwise(len(sample.y), population)
        least, most = span(phi)
        if not (family.admits(mean, phi) and 0 < least <= most < np.inf):
            return None
        moments = self.source(mean, phi)
        scale, e = blockwise(len(sample.y), residuals)
        if not np.isfinite(e @ e + moments.log_likelihood):
            return None
        return Point(theta, mean, phi, moments, natural_slope, scale, e)

    def gradient(self, point: Point, rows: slice, out: np.ndarray | None = None) -> np.ndarray:
        """sqrt(weight / A) * D, (p, rows)."""
        factor = point.scale[rows] * point.moments.variance[rows] * point.natural_slope[rows]
        return np.multiply(self.sample.x.columns[:, rows], factor, out=out)

    def _sums(self, point: Point, working: Working, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the mean's and the dispersion's equations, each as [by beta, score, by log dispersion]."""
        p, q, u = len(self.sample.x), len(self.g), point.moments.dispersion
        of_mean, of_dispersion = np.zeros((p, p + 1 + q)), np.zeros((q, p + 1 + q))
        for rows, run in working.structure.runs:
            values = np.empty((p + 1 + q, len(e := point.e[rows])))
            self.gradient(point, rows, values[:p])
            values[p] = e
            if u is not None:
                g, x = self.g.columns[:, rows], self.sample.x.columns[:, rows]
                values[p + 1 :] = g * (u.covariance[rows] * point.scale[rows])
                weighted = g if self.sample.weights is None else g * self.sample.weights[rows]
                of_dispersion[:, :p] += (weighted * (u.covariance[rows] * point.natural_slope[rows])) @ x.T
                of_dispersion[:, p] += weighted @ u.residual[rows]
                of_dispersion[:, p + 1 :] += (weighted * u.variance[rows]) @ g.T
            of_mean += run.form(alpha, values, p)
        return of_mean, of_dispersion

    def step(self, point: Point, working: Working) -> Step:
        """Fisher scoring for the mean and the dispersion together."""
        p, g = len(self.sample.x), self.g.columns
        alpha, shrunk = working.alpha(point.e, self.root_weights, p)
        of_mean, of_dispersion = self._sums(point, working, alpha)
        solved = np.linalg.solve(of_mean[:, :p], of_mean[:, p:])
        change, beta_by_delta = solved[:, 0], solved[:, 1:]
        # The residuals' own scale stands in where the model's variance is far too large.
        size = abs(change @ of_mean[:, p]) / min(1.0, max(point.e @ point.e / len(point.e), 1e-20))
        if not len(g):
            return Step(change, float(np.sqrt(size)), alpha, shrunk, np.empty((0, 0)))
        u_by_beta, u_score, u_information = of_dispersion[:, :p], of_dispersion[:, p], of_dispersion[:, p + 1 :]
        values, vectors = np.linalg.eigh(u_information)
        free = vectors[:, values > _POISSON_LIMIT * len(point.e)]
        reduced = free.T @ (u_information - u_by_beta @ beta_by_delta) @ free
        delta = free @ np.linalg.solve(reduced, free.T @ (u_score - u_by_beta @ change))
        size += abs(delta @ u_information @ delta)
        # On the log scale, a scoring step from far away overshoots without bound.
        delta *= min(1.0, 1.5 / max(self.g.largest(delta), 1e-300))
        return Step(np.append(change - beta_by_delta @ delta, delta), float(np.sqrt(size)), alpha, shrunk, free)
