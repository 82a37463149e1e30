"""Fisher scoring for the equations of `method/scores.py`: their value at a point, and the step from it.

The sums here are those of `mean_score` and `dispersion_score`, taken without forming each row's terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.method.correlation import WorkingCorrelation
from pysor.method.families import Floats
from pysor.method.moments import Moments
from pysor.numerics.basis import Basis
from pysor.numerics.blocks import blockwise, part, span
from pysor.numerics.moments import MomentSource
from pysor.numerics.problem import Model, Sample

# Information per row below which the negative binomial is Poisson along a direction, and stays there.
_POISSON_LIMIT = 1e-9
_LONGEST_DISPERSION_STEP = 1.5  # on the log scale, where a step from far away would overshoot without bound
_LEAST_SCALE = 1e-20


@dataclass(frozen=True)
class Point:
    """The model at theta, which holds the coefficients of the mean's basis and then those of the dispersion's."""

    theta: np.ndarray
    mean: np.ndarray  # in the population
    nuisance: Floats
    moments: Moments
    natural_by_eta: np.ndarray  # d natural parameter / d eta, so that d mu / d eta is the variance times this
    scale: np.ndarray  # sqrt(weight / variance)
    residuals: np.ndarray  # Pearson's, times sqrt(weight)


@dataclass(frozen=True)
class Step:
    """A scoring step.

    Attributes:
        change: The change in theta.
        size: Its length, in model-based standard errors.
        alpha: The parameters of the working correlation.
        shrunk: Whether they had to be shrunk to give a positive definite matrix.
        finite_directions: The directions of the dispersion's basis in which the log dispersion is finite.
    """

    change: np.ndarray
    size: float
    alpha: np.ndarray
    shrunk: bool
    finite_directions: np.ndarray


@dataclass(frozen=True)
class _Linearised:
    """An equation's score, and minus its expected derivatives."""

    by_beta: np.ndarray
    score: np.ndarray
    by_dispersion: np.ndarray


@dataclass(frozen=True)
class Scoring:
    sample: Sample
    model: Model
    source: MomentSource

    @cached_property
    def g(self) -> Basis:
        """The model matrix of the log dispersion. It is empty when there is none to estimate."""
        row_count, count = len(self.sample.y), int(self.model.estimates_dispersion)
        if count and self.sample.g is not None:
            return self.sample.g
        return Basis(np.ones((count, row_count)), np.eye(count), ())

    @cached_property
    def root_weights(self) -> np.ndarray | None:
        return None if self.sample.weights is None else np.sqrt(self.sample.weights)

    def nuisance(self, delta: np.ndarray) -> Floats:
        """The dispersion, from the coefficients `delta` of its basis; or else the known dispersion or the trials."""
        if not self.model.estimates_dispersion:
            return self.model.known_dispersion or self.sample.trials
        if self.sample.g is None:
            return float(np.exp(delta[0]))
        return np.exp(delta @ self.g.columns + self.sample.g_offset)

    def at(self, theta: np.ndarray) -> Point | None:
        """The model at theta, or None where theta is outside it."""
        sample, family = self.sample, self.model.family
        beta, nuisance = theta[: len(sample.x)], self.nuisance(theta[len(sample.x) :])

        def population(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            mean, slope = self.model.link.inverse(beta @ sample.x.columns[:, rows] + part(sample.x_offset, rows))
            trials = part(sample.trials, rows)
            if isinstance(trials, np.ndarray) or trials != 1:
                mean, slope = mean * trials, slope * trials
            return mean, slope / family.variance(mean, part(nuisance, rows))

        def standardised(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            scale = np.sqrt((1 if sample.weights is None else sample.weights[rows]) / moments.variance[rows])
            return scale, (sample.y[rows] - moments.mean[rows]) * scale

        mean, natural_by_eta = blockwise(len(sample.y), population)
        least, most = span(nuisance)
        if not (family.admits(mean, nuisance) and 0 < least <= most < np.inf):
            return None
        moments = self.source(mean, nuisance)
        scale, residuals = blockwise(len(sample.y), standardised)
        if not np.isfinite(residuals @ residuals + (moments.log_likelihood or 0)):
            return None
        return Point(theta, mean, nuisance, moments, natural_by_eta, scale, residuals)

    def step(self, point: Point, working: WorkingCorrelation) -> Step:
        """The scoring step for the mean and the dispersion together."""
        residuals = point.residuals
        alpha, shrunk = working.alpha(residuals, self.root_weights, len(self.sample.x))
        mean = self._mean_equation(point, working, alpha)
        solved = np.linalg.solve(mean.by_beta, np.column_stack([mean.score, mean.by_dispersion]))
        beta_step, beta_by_delta = solved[:, 0], solved[:, 1:]
        # The residuals' own scale stands in where the model's variance is far too large.
        scale = min(1.0, max(residuals @ residuals / len(residuals), _LEAST_SCALE))
        squared_size = abs(beta_step @ mean.score) / scale
        if not len(self.g):
            return Step(beta_step, float(np.sqrt(squared_size)), alpha, shrunk, np.empty((0, 0)))

        # Beta is eliminated, which leaves a small system for the dispersion in its finite directions.
        dispersion = self._dispersion_equation(point, working)
        values, vectors = np.linalg.eigh(dispersion.by_dispersion)
        finite = vectors[:, values > _POISSON_LIMIT * len(residuals)]
        information = finite.T @ (dispersion.by_dispersion - dispersion.by_beta @ beta_by_delta) @ finite
        score = finite.T @ (dispersion.score - dispersion.by_beta @ beta_step)
        delta_step = finite @ np.linalg.solve(information, score)
        squared_size += abs(delta_step @ dispersion.by_dispersion @ delta_step)
        delta_step /= max(1.0, self.g.largest(delta_step) / _LONGEST_DISPERSION_STEP)
        change = np.append(beta_step - beta_by_delta @ delta_step, delta_step)
        return Step(change, float(np.sqrt(squared_size)), alpha, shrunk, finite)

    def _mean_equation(self, point: Point, working: WorkingCorrelation, alpha: np.ndarray) -> _Linearised:
        p, q, u = len(self.sample.x), len(self.g), point.moments.dispersion
        sums = np.zeros((p, p + 1 + q))
        for rows, run in working.structure.runs:
            # One product with the inverse correlation gives all three parts: D' V^-1 [D, Y - mu, d mu / d delta].
            scale = point.scale[rows]
            values = np.empty((p + 1 + q, len(scale)))
            d, residuals, by_dispersion = values[:p], values[p], values[p + 1 :]
            mean_by_eta = point.moments.variance[rows] * point.natural_by_eta[rows]
            np.multiply(self.sample.x.columns[:, rows], scale * mean_by_eta, out=d)
            residuals[:] = point.residuals[rows]
            if u is not None:
                np.multiply(self.g.columns[:, rows], u.covariance[rows] * scale, out=by_dispersion)
            if (on_residuals := self.sample.weighting.on_residuals) is None:
                sums += run.quadratic_form(alpha, values, p)
            else:
                # `scale` has put half of this weight on each side. The half on the left is moved to the right.
                root = np.sqrt(on_residuals[rows])
                sums += (run.solve(alpha, d / root) * root) @ values.T
        return _Linearised(sums[:, :p], sums[:, p], sums[:, p + 1 :])

    def _dispersion_equation(self, point: Point, working: WorkingCorrelation) -> _Linearised:
        p, q, u = len(self.sample.x), len(self.g), point.moments.dispersion
        assert u is not None
        by_beta, score, by_dispersion = np.zeros((q, p)), np.zeros(q), np.zeros((q, q))
        for rows, _ in working.structure.runs:
            g = self.g.columns[:, rows]
            weighted = self.sample.weigh(g, rows)
            by_beta += (weighted * (u.by_natural[rows] * point.natural_by_eta[rows])) @ self.sample.x.columns[:, rows].T
            score += weighted @ u.residual[rows]
            by_dispersion += (weighted * u.variance[rows]) @ g.T
        return _Linearised(by_beta, score, by_dispersion)
