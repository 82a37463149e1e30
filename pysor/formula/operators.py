"""R's operators on vectors, with NA carried as R carries it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pysor import limits
from pysor.errors import SORError, listing
from pysor.formula.labels import collation_key
from pysor.formula.values import Factor, Logical, Matrix, Value, as_factor, common_length, numbers, scalar, vector

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISON: dict[str, Any] = {
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
BINARY = {*_ARITHMETIC, *_COMPARISON, "&", "|", ":", "%in%"}


def elementwise(function: Callable[..., Any], *values: Value) -> Value:
    """Apply a numeric function. A matrix among the arguments keeps its shape and names."""
    common_length(*values)
    arrays = [numbers(value) for value in values]
    matrices = [value for value in values if isinstance(value, Matrix)]
    if len({len(matrix.names) for matrix in matrices}) > 1:
        raise SORError("these matrices have different numbers of columns.")
    result = np.asarray(function(*(a[:, None] if matrices and a.ndim == 1 else a for a in arrays)))
    if matrices:
        return replace(matrices[0], values=result.astype(float))
    if result.dtype == bool:
        return _logical(result, *arrays)
    return result


def unary(symbol: str, value: Value) -> Value:
    if symbol == "!":
        return _logical(vector(value) == 0, vector(value))
    return elementwise(np.negative if symbol == "-" else np.positive, value)


def binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol in _ARITHMETIC:
        return elementwise(_ARITHMETIC[symbol], left, right)
    if symbol == ":":
        start, stop = scalar(left, "the start of a:b"), scalar(right, "the end of a:b")
        return sequence(start, stop, 1.0 if stop >= start else -1.0)
    if symbol == "%in%":
        return _is_in(left, right)
    common_length(left, right)
    if symbol in _COMPARISON:
        if isinstance(left, Factor) or isinstance(right, Factor):
            return _compare_labels(symbol, as_factor(left), as_factor(right))
        return elementwise(_COMPARISON[symbol], left, right)
    a, b = vector(left), vector(right)
    # One FALSE settles "and", and one TRUE settles "or", whatever the other side is.
    settled = (a == 0) | (b == 0) if symbol == "&" else (np.abs(a) > 0) | (np.abs(b) > 0)
    outcome = float(symbol == "|")
    return Logical(np.where(settled, outcome, np.where(np.isnan(a) | np.isnan(b), np.nan, 1 - outcome)))


def sequence(start: float, stop: float, step: float) -> np.ndarray:
    count = (stop - start) / step + 1e-10 if step else -1
    if count < 0:
        raise SORError(f"steps of {step:g} never lead from {start:g} to {stop:g}.")
    check_length(count + 1)
    return start + step * np.arange(int(count) + 1)


def check_length(count: float) -> None:
    if not count < limits.SEQUENCE_LENGTH + 1:
        raise SORError(f"this makes {count:.3g} values; the limit is {limits.SEQUENCE_LENGTH:,}.")


def _logical(truth: np.ndarray, *inputs: np.ndarray) -> Logical:
    values = truth.astype(float)
    for array in inputs:
        values[np.broadcast_to(np.isnan(array), values.shape)] = np.nan
    return Logical(values)


def _is_in(left: Value, right: Value) -> Logical:
    common_length(left)
    common_length(right)
    if isinstance(left, Factor) or isinstance(right, Factor):
        items, wanted = as_factor(left), set(as_factor(right).labels())
        return Logical(np.array([level in wanted for level in (*items.levels, None)], dtype=float)[items.codes])
    a, b = vector(left), vector(right)
    return Logical((np.isin(a, b) | (np.isnan(a) & np.isnan(b).any())).astype(float))


def _compare_labels(symbol: str, left: Factor, right: Factor) -> Logical:
    levels = tuple(sorted({*left.levels, *right.levels}, key=collation_key))
    if symbol not in ("==", "!="):
        if left.ordered or right.ordered:
            levels = left.levels if left.ordered else right.levels
            if strangers := {*left.used_levels(), *right.used_levels()} - set(levels):
                raise SORError(f"{min(strangers)!r} is not one of the ordered levels {listing(levels)}.")
        elif not (left.text and right.text):
            raise SORError(f"{symbol!r} needs two numbers, two texts or an ordered factor. See as.numeric().")
    a, b = (np.where(side.codes < 0, np.nan, side.with_levels(levels).codes) for side in (left, right))
    return _logical(_COMPARISON[symbol](a, b), a, b)
