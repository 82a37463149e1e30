"""Numeric bases that are fixed by the data they first see: scale, poly, bs and ns."""

from typing import Any

import numpy as np

from pysor import limits
from pysor.errors import ModelWarning, SORError, warn
from pysor.formula.context import Learner
from pysor.formula.values import Logical, Matrix, Value, scalar, vector

_HIGHEST_SPLINE_DEGREE = 20


def _sample(learner: Learner, x: np.ndarray) -> np.ndarray:
    sample = learner.sample(x)
    # An infinite value is reported later, with its row.
    sample = sample[np.isfinite(sample)]
    if len(sample) < 2 or sample.min() == sample.max():
        raise SORError("this needs a variable with more than one value.")
    return sample


def _count(value: Any, name: str, least: int, row_count: int) -> int:
    number = scalar(value, name)
    if number < least or not number.is_integer():
        raise SORError(f"{name} must be a whole number of at least {least}, not {number:g}.")
    if number > limits.DESIGN_COLUMNS or number * row_count > limits.DESIGN_CELLS:
        raise SORError(f"{name} = {number:g} is past the limit on the size of a model matrix.")
    return int(number)


def scale(learner: Learner, x: Value, center: Any = True, scale: Any = True) -> Value:
    values = vector(x)

    def constants() -> tuple[float, float]:
        sample = _sample(learner, values)
        middle = scalar(center, "center")
        if isinstance(center, bool | Logical):
            middle = sample.mean() if middle else 0.0
        if not isinstance(scale, bool | Logical):
            return middle, scalar(scale, "scale")
        if not scalar(scale, "scale"):
            return middle, 1.0
        return middle, np.sqrt(np.sum((sample - middle) ** 2) / (len(sample) - 1))

    middle, spread = learner.learn(constants)
    return (values - middle) / spread


def poly(learner: Learner, x: Value, degree: Any = 1, *, raw: Any = False) -> Value:
    values = vector(x)
    order = _count(degree, "degree", 1, len(values))
    if scalar(raw, "raw"):
        return Matrix.numbered(values[:, None] ** np.arange(1, order + 1))
    polynomials = learner.learn(lambda: _OrthogonalPolynomials(_sample(learner, values), order))
    return Matrix.numbered(polynomials(values))


class _OrthogonalPolynomials:
    """The polynomials of degree 1 to `order` that are orthonormal over a sample.

    They follow the recurrence b[k+1] p[k+1](x) = (x - a[k]) p[k](x) - b[k] p[k-1](x), from p[0] = 1 / sqrt(n).
    """

    def __init__(self, sample: np.ndarray, order: int) -> None:
        distinct = len(np.unique(sample))
        if order >= distinct:
            raise SORError(f"degree must be less than the number of distinct values, {distinct}.")
        self.centre, self.constant = sample.mean(), 1 / np.sqrt(len(sample))
        self.a, self.b = np.zeros(order), np.zeros(order + 1)
        x = sample - self.centre
        previous, current = np.zeros(len(x)), np.full(len(x), self.constant)
        for k in range(order):
            self.a[k] = x @ current**2
            following = (x - self.a[k]) * current - self.b[k] * previous
            self.b[k + 1] = np.linalg.norm(following)
            previous, current = current, following / self.b[k + 1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The polynomials at `values`, (rows, order)."""
        x = values - self.centre
        columns = [np.zeros(len(x)), np.full(len(x), self.constant)]
        for k in range(len(self.a)):
            columns.append(((x - self.a[k]) * columns[-1] - self.b[k] * columns[-2]) / self.b[k + 1])
        return np.column_stack(columns[2:])


def _knots(
    learner: Learner, x: np.ndarray, df: Any, knots: Any, boundary: Any, fixed_columns: int, order: int
) -> np.ndarray:
    """The full knot vector. With `df`, the inner knots are quantiles of the values within the boundary."""
    sample = _sample(learner, x)
    ends = np.array([sample.min(), sample.max()]) if boundary is None else np.sort(vector(boundary))
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise SORError("Boundary.knots must be two different numbers.")
    inner = np.empty(0) if knots is None else np.sort(vector(knots))
    if knots is None and df is not None:
        inside = sample[(sample >= ends[0]) & (sample <= ends[1])]
        if not len(inside):
            raise SORError("no value lies within Boundary.knots.")
        shares = np.linspace(0, 1, _count(df, "df", fixed_columns, len(x)) - fixed_columns + 2)[1:-1]
        inner = np.quantile(inside, shares)
        if (inner == ends[0]).any() or (inner == ends[1]).any():
            # Counts with many zeros do this, and a knot on the boundary gives a degenerate basis.
            inner = np.quantile(np.unique(np.append(inside, ends)), shares)
    _count(len(inner), "the number of knots", 0, len(x))
    if not ((inner > ends[0]) & (inner < ends[1])).all():
        raise SORError(f"knots must lie strictly between the boundary knots, {ends[0]:g} and {ends[1]:g}.")
    return np.concatenate([np.repeat(ends[0], order), inner, np.repeat(ends[1], order)])


def _splines(knots: np.ndarray, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def bs(
    learner: Learner,
    x: Value,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
) -> Value:
    values, whole = vector(x), int(bool(scalar(intercept, "intercept")))
    power = _count(degree, "degree", 1, len(values))
    if power > _HIGHEST_SPLINE_DEGREE:
        raise SORError(f"the degree of a spline must be at most {_HIGHEST_SPLINE_DEGREE}.")
    full = learner.learn(lambda: _knots(learner, values, df, knots, Boundary_knots, power + whole, power + 1))
    beyond = (values < full[0]) | (values > full[-1])
    if learner.context.replay and learner.context.replayed_on == "new data" and beyond.any():
        warn(
            ModelWarning(
                f"{beyond.sum():,} new value(s) lie beyond the boundary knots of {learner.key}, {full[0]:g} and "
                f"{full[-1]:g}. There the spline is a polynomial that no data holds down. ns() goes on as a line."
            )
        )
    return Matrix.numbered(_splines(full, power)(values)[:, 1 - whole :])


def ns(
    learner: Learner, x: Value, df: Any = None, knots: Any = None, intercept: Any = False, Boundary_knots: Any = None
) -> Value:
    values, whole = vector(x), int(bool(scalar(intercept, "intercept")))

    def natural() -> tuple[np.ndarray, Any]:
        full = _knots(learner, values, df, knots, Boundary_knots, 1 + whole, 4)
        splines = _splines(full, 3)
        # The combinations of B-splines that have no curvature at either end.
        curvature = splines(full[[0, -1]], nu=2)[:, 1 - whole :]
        combinations = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return full[[0, -1]], type(splines)(full, splines.c[:, 1 - whole :] @ combinations, 3)

    ends, basis = learner.learn(natural)
    inside = np.clip(values, *ends)
    slopes = basis(ends, nu=1)[(values > inside).astype(int)]
    return Matrix.numbered(basis(inside) + slopes * (values - inside)[:, None])
