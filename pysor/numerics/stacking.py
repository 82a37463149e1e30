"""The solved equations in the form that the sandwich takes: the scores of `method/`, a run of rows at a time."""

from functools import partial

import numpy as np

from pysor.method.auxiliary import AUXILIARY, auxiliary_score
from pysor.method.correlation import Structure
from pysor.method.sandwich import ByRow, Equation, RowTerms
from pysor.method.scores import DISPERSION, MEAN, Slopes, dispersion_score, mean_score
from pysor.numerics.auxiliary import AuxiliaryFit
from pysor.numerics.basis import Basis
from pysor.numerics.blocks import part
from pysor.numerics.problem import Sample
from pysor.numerics.solver import Solution


def auxiliary_equation(sample: Sample, auxiliary: AuxiliaryFit) -> Equation:
    def on_rows(rows: slice, structure: Structure) -> RowTerms:
        w, fitted, weights = auxiliary.logit_slopes(rows), auxiliary.fitted[:, rows], part(sample.weights, rows)
        through_offsets = partial(sample.sampling.slopes_of_ratios, rows) if sample.sampling.estimated else None
        return auxiliary_score(w, sample.z[rows], fitted, weights, sample.weighting.log_slopes(rows), through_offsets)

    return Equation(AUXILIARY, np.concatenate(list(auxiliary.to_gamma)), on_rows)


def response_equations(solution: Solution, x: Basis, *, alone: bool = False) -> list[Equation]:
    """The mean's equation, and the dispersion's if it was estimated.

    `x` is the sample's own matrix, or for a score test the same with more columns, whose coefficients are 0.
    Taken `alone`, they have no derivatives by the tilt or the weights, which are most of their cost.
    """
    terms = _ResponseTerms(solution, x, alone)
    equations = [Equation(MEAN, x.transform, terms.of_mean)]
    if terms.directions.size:
        equations.append(Equation(DISPERSION, solution.scoring.g.transform @ terms.directions, terms.of_dispersion))
    return equations


class _ResponseTerms:
    def __init__(self, solution: Solution, x: Basis, alone: bool) -> None:
        self.solution = solution
        self.x = x
        self.alone = alone
        self.sample = solution.sample
        self.point = solution.point
        self.directions = solution.step.finite_directions
        self._last_run: tuple[slice | None, Slopes] = None, {}

    def of_mean(self, rows: slice, structure: Structure) -> RowTerms:
        moments, u = self.point.moments, self.point.moments.dispersion
        slopes = {MEAN: self._x(rows, moments.variance), **self._through_tilt(rows, of_dispersion=False)}
        if u is not None and self.directions.size:
            slopes[DISPERSION] = self._g(rows) * u.covariance[rows]
        weights, on_residuals = part(self.sample.weights, rows), part(self.sample.weighting.on_residuals, rows)
        return mean_score(
            self.sample.y[rows] - moments.mean[rows],
            moments.variance[rows],
            slopes,
            partial(structure.solve, self.solution.step.alpha),
            weights if on_residuals is None else weights / on_residuals,
            on_residuals,
            self._through_weights(rows),
        )

    def of_dispersion(self, rows: slice, structure: Structure) -> RowTerms:
        u, g = self.point.moments.dispersion, self._g(rows)
        assert u is not None
        slopes = {MEAN: self._x(rows, u.by_natural), DISPERSION: g * u.variance[rows]}
        slopes |= self._through_tilt(rows, of_dispersion=True)
        weights = part(self.sample.weights, rows)
        return dispersion_score(g, u.residual[rows], slopes, weights, self._through_weights(rows))

    def _x(self, rows: slice, by_natural: np.ndarray) -> np.ndarray:
        """A moment's derivative by beta, from that by the natural parameter."""
        return self.x.columns[:, rows] * (by_natural[rows] * self.point.natural_by_eta[rows])

    def _g(self, rows: slice) -> np.ndarray:
        return self.directions.T @ self.solution.scoring.g.columns[:, rows]

    def _through_weights(self, rows: slice) -> Slopes:
        """Both equations ask for these, one after the other."""
        known_rows, slopes = self._last_run
        if not self.alone and rows != known_rows:
            slopes = self.sample.weighting.log_slopes(rows)
            self._last_run = rows, slopes
        return slopes

    def _through_tilt(self, rows: slice, of_dispersion: bool) -> dict[str, ByRow]:
        """A moment's derivatives by gamma, and by the parameters of any estimated sampling probabilities."""
        auxiliary = self.solution.auxiliary
        if self.alone or auxiliary is None or not (moments := self.solution.tilt_slopes):
            return {}
        moment, w1, w2 = moments[of_dispersion], self.sample.w1[:, rows], self.sample.w2[:, rows]
        by_gamma = [
            block
            for by_constant, *by_h in moment.by_coefficients[:, :, rows]
            for block in (w1 * by_constant, *(w2 * slope for slope in by_h))
        ]
        slopes = {AUXILIARY: np.concatenate(list(auxiliary.to_gamma)).T @ np.concatenate(by_gamma)}
        return slopes | self.sample.sampling.slopes_of_ratios(rows, moment.by_log_ratios[:, rows])
