"""The quick regressions of calibration. They only choose the variables to rake to, so they need not be exact."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysor.errors import SORError
from pysor.fitting.calibration.dot_terms import DotTerms
from pysor.fitting.calibration.leaving_out import LeastSquares, with_ridge
from pysor.method.families import FAMILIES, Floats
from pysor.method.links import LINKS
from pysor.method.sampling import Sampling
from pysor.method.subjects import Clusters, Subjects
from pysor.method.weights import Weights
from pysor.numerics.basis import Basis
from pysor.numerics.gee import solve_gee
from pysor.numerics.logistic import fit_logistic
from pysor.numerics.problem import Model, Sample

TOLERANCE = 1e-3  # standard errors
LEAST_SQUARES = Model(FAMILIES["normal"], LINKS["identity"], known_dispersion=1.0)
_LOGISTIC = Model(FAMILIES["binomial"], LINKS["logit"])
# With fewer units or events for each column, least squares is used, for which leaving a unit out is exact.
_UNITS_PER_COLUMN = 5
# The penalties that are tried on the terms of a dot, as multiples of the information in one such term.
_PENALTIES = (3.0, 0.6, 0.12, 0.02, 0.003)
_NEWTON_STEPS = 15
_LONGEST_STEP = 2.0  # in the linear predictor of any row, unless the model is linear
_SHORT_STEP = 0.02


@dataclass(frozen=True)
class RoughFit:
    """A fitted regression.

    Attributes:
        model: The model that was asked for, or least squares if that could not be fitted.
        coefficients: One for each column of the matrix.
        uses_offset: False if least squares took the place of another link, since the offset is on that link's scale.
    """

    model: Model
    coefficients: np.ndarray
    uses_offset: bool = True

    def means(self, matrix: np.ndarray, offset: Floats = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each row of a matrix (columns, rows), and its derivative by the linear predictor."""
        return self.model.link.inverse(self.coefficients @ matrix + (offset if self.uses_offset else 0.0))


def regress(
    x: Basis, y: np.ndarray, model: Model, weights: np.ndarray | None, trials: Floats = 1.0, offset: Floats = 0.0
) -> RoughFit:
    """Regress y on x, with the family, the link and the known dispersion of `model`."""
    dispersion = model.known_dispersion if model.family.has_dispersion else None
    model = Model(model.family, model.link, known_dispersion=dispersion, tol=TOLERANCE)
    is_linear = model.link.name == "identity"
    if model.family.positive or not is_linear:
        nothing, own_subjects = np.empty((0, len(y))), Subjects(np.arange(len(y) + 1))
        sample = Sample(
            y, nothing, x, nothing, nothing, None, Sampling(nothing), own_subjects, Clusters.of_own(1), nothing
        )
        try:
            solution = solve_gee(replace(sample, weighting=Weights(weights), trials=trials, x_offset=offset), model)
            if solution.converged:
                return RoughFit(model, solution.beta)
        except (SORError, np.linalg.LinAlgError):
            pass
    weighted = x.columns if weights is None else x.columns * weights
    target = y / trials - (offset if is_linear else 0.0)
    coefficients = np.linalg.solve(weighted @ x.columns.T, weighted @ target)
    return RoughFit(LEAST_SQUARES, x.transform @ coefficients, uses_offset=is_linear)


@dataclass(frozen=True)
class Predictors:
    """The columns from which to predict a variable for the cohort. Each sampled unit gets a fit that lacks it.

    A fit follows its own units more closely than others. The sample's scores would then look better predicted than the
    cohort's, and the standard errors would shrink with every term that is added.

    Attributes:
        of_sample, weights, units: A basis on the sample's rows, their sampling weights, and the rows of each unit.
        of_cohort: The columns on the cohort's rows.
        of_dot: Further terms on the cohort's rows. Nobody chose them and most may be useless, so they are shrunk.
        places: The cohort's rows that stand for the sample's.
        sampled_rows, sampled_unit: The cohort's rows that belong to the sampled units, and the unit of each.
    """

    of_sample: Basis
    weights: np.ndarray
    units: Subjects
    of_cohort: np.ndarray
    of_dot: DotTerms
    places: np.ndarray
    sampled_rows: np.ndarray
    sampled_unit: np.ndarray

    def means(self, y: np.ndarray, model: Model = LEAST_SQUARES) -> np.ndarray:
        """The expected y for each of the cohort's rows; then for `sampled_rows` again, from the fit that has them."""
        lowest, highest = y.min(), y.max()
        if lowest < highest and np.isin(y, (lowest, highest)).all():
            is_high = 1 * (y == highest)
            rarer = min(int(np.count_nonzero(self.units.totals(own))) for own in (is_high, 1 - is_high))
            return lowest + (highest - lowest) * self._predicted(is_high, _LOGISTIC, rarer).clip(0, 1)
        model = replace(model, family=model.family.without_dispersion or model.family, known_dispersion=1.0)
        # A prediction far beyond all that was seen would let a few units rule the raking. So would a tight bound,
        # since the model fits the other predictions closely and could not fit those at the bound.
        margin = highest - lowest
        floor = 0.0 if model.family.positive else lowest - margin
        ceiling = 1.0 if model.family.has_trials else highest + margin
        return np.clip(np.nan_to_num(self._predicted(y, model, len(self.units))), floor, ceiling)

    def _predicted(self, y: np.ndarray, model: Model, information: int) -> np.ndarray:
        basis, constant = self.of_sample, 0.0
        if information < _UNITS_PER_COLUMN * len(basis) or model.link.name == "identity":
            model = LEAST_SQUARES
        elif model is _LOGISTIC:
            coefficients = fit_logistic(basis, y, np.zeros((1, len(y))), self.weights).coefficients[0]
        else:
            fit = regress(replace(basis, transform=np.eye(len(basis))), y, model, self.weights)
            model, coefficients = fit.model, fit.coefficients
        if model is LEAST_SQUARES:
            constant, weighted = np.average(y, weights=self.weights), basis.columns * self.weights
            coefficients = np.linalg.solve(with_ridge(weighted @ basis.columns.T), weighted @ (y - constant))
        regression = _Regression(basis.columns, y, constant, model, self.weights, self.units)
        fitted = regression.left_out(coefficients, 0.0)
        if len(self.of_dot):
            regression = replace(regression, columns=np.vstack([basis.columns, self.of_dot.at(self.places)]))
            fitted = regression.shrunk(fitted)
        coefficients = fitted.coefficients

        size = len(basis)
        eta = basis.transform @ coefficients[:size] @ self.of_cohort + self.of_dot.times(coefficients[size:]) + constant
        with_unit = eta[self.sampled_rows]
        if np.array_equal(self.places, self.sampled_rows):
            eta[self.places] -= fitted.shifts
        else:
            changes = np.hstack([fitted.changes[:, :size] @ basis.transform.T, fitted.changes[:, size:]])
            columns = np.vstack([self.of_cohort[:, self.sampled_rows], self.of_dot.at(self.sampled_rows)])
            eta[self.sampled_rows] -= np.einsum("np,pn->n", changes[self.sampled_unit], columns)
        return model.link.inverse(np.append(eta, with_unit))[0]


@dataclass(frozen=True)
class _LeftOutFit:
    """A fit, and how it changes without each unit.

    Attributes:
        changes: What each unit adds to the coefficients, (units, columns).
        shifts: What each row's unit adds to that row's linear predictor.
        error: The weighted sum of squared errors, where each unit is predicted without itself.
    """

    coefficients: np.ndarray
    changes: np.ndarray
    shifts: np.ndarray
    error: float


@dataclass(frozen=True)
class _Regression:
    """A weighted regression on the sample's rows. `constant` is added to its linear predictor."""

    columns: np.ndarray
    y: np.ndarray
    constant: float
    model: Model
    weights: np.ndarray
    units: Subjects

    def left_out(self, coefficients: np.ndarray, penalty: Floats) -> _LeftOutFit:
        """`penalty` is the ridge's, for each column."""
        problem, residuals = self._linearised(coefficients)
        changes, errors = problem.without_each_unit(residuals, penalty)
        if self.model is LEAST_SQUARES:
            shifts = (errors - residuals) / np.sqrt(self.weights)
        else:
            shifts = np.einsum("np,pn->n", changes[self.units.of_rows], self.columns)
            means = self.model.link.inverse(coefficients @ self.columns - shifts + self.constant)[0]
            errors = np.sqrt(self.weights) * (self.y - means)
        return _LeftOutFit(coefficients, changes, shifts, float(errors @ errors))

    def shrunk(self, first: _LeftOutFit) -> _LeftOutFit:
        """From a fit to the first columns, the ridge regression on the others too that best predicts left-out units.

        If none does better than that fit, the others get 0. So useless columns cost next to nothing.
        """
        is_shrunk = np.arange(len(self.columns)) >= len(first.coefficients)
        added = len(self.columns) - len(first.coefficients)
        coefficients = np.pad(first.coefficients, (0, added))
        best = replace(first, coefficients=coefficients, changes=np.pad(first.changes, ((0, 0), (0, added))))
        information = self._linearised(coefficients)[0].information.diagonal()[is_shrunk].mean()
        for tried, multiple in enumerate(_PENALTIES):
            penalty = multiple * information * is_shrunk
            try:
                coefficients = self._solved(coefficients, penalty)
                fitted = self.left_out(coefficients, penalty)
            except np.linalg.LinAlgError:
                break
            if fitted.error < best.error:
                best = fitted
            elif tried:
                break
        return best

    @cached_property
    def _of_linear_model(self) -> LeastSquares:
        """It is the same at all coefficients, so every penalty shares it."""
        return LeastSquares(self.columns * np.sqrt(self.weights), self.units)

    def _linearised(self, coefficients: np.ndarray) -> tuple[LeastSquares, np.ndarray]:
        """The least squares that gives Newton's step, and its residuals."""
        mean, slope = self.model.link.inverse(coefficients @ self.columns + self.constant)
        scale = np.sqrt(self.weights / self.model.family.variance(mean, 1.0))
        residuals = (self.y - mean) * scale
        if self.model is LEAST_SQUARES:
            return self._of_linear_model, residuals
        return LeastSquares(self.columns * (slope * scale), self.units), residuals

    def _solved(self, coefficients: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        for _ in range(_NEWTON_STEPS):
            problem, residuals = self._linearised(coefficients)
            step = np.linalg.solve(problem.penalised(penalty), problem.columns @ residuals - penalty * coefficients)
            if self.model is LEAST_SQUARES or (length := np.abs(step @ self.columns).max()) < _SHORT_STEP:
                return np.asarray(coefficients + step)
            coefficients = coefficients + step * min(1, _LONGEST_STEP / length)
        return coefficients
