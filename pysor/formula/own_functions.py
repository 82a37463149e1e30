"""Calls from a formula to the user's own Python functions."""

import builtins
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysor.errors import ModelWarning, SORError, shareable
from pysor.formula.context import Context, Learner
from pysor.formula.functions import FUNCTIONS
from pysor.formula.labels import deparse
from pysor.formula.scope import Unreachable
from pysor.formula.snapshot import is_installed, snapshot
from pysor.formula.syntax import Node
from pysor.formula.values import Factor, Logical, Matrix, Value, as_factor, from_python, take

_Argument: TypeAlias = Any  # a Series for a vector, an array for a matrix, or a plain number, text or None
_SAME_VALUE = 1e-12  # the relative difference that rounding may make between two calls
_DIFFERENT_IN_NUMPY = ("var", "poly")  # all else that numpy or math shares with R by name is the same function


def own_function(name: str, scope: Mapping[str, Any]) -> tuple[Callable[..., Any] | None, ModelWarning | None]:
    """The caller's function that `name` means, if it means one; and a warning if R's is preferred to another.

    The caller's function hides R's. A library's function that was imported under its own name does not, because
    `from pandas import cut` is seldom meant for a formula.
    """
    found = scope.get(name)
    if name not in FUNCTIONS:
        if isinstance(found, Unreachable):
            raise SORError(found.explain(name))
        return (found if callable(found) else None), None
    used = f"{name}() in a formula was taken as R's function. Write base::{name}() if you mean that."
    if isinstance(found, Unreachable) and not found.unassigned:
        return None, shareable(ModelWarning(f"{used} {found.explain(name)}"))
    if not callable(found):
        return None, None
    if name not in _DIFFERENT_IN_NUMPY and any(found is vars(module).get(name) for module in (np, math, builtins)):
        return None, None
    if getattr(found, "__name__", None) == name and _from_a_library(found, scope):
        module = getattr(found, "__module__", None) or "a library"
        return None, shareable(ModelWarning(f"{used} For the one from {module}, import it under another name."))
    return found, None


def _from_a_library(function: Callable[..., Any], scope: Mapping[str, Any]) -> bool:
    package = str(getattr(function, "__module__", None)).partition(".")[0]
    if package == str(scope.get("__name__")).partition(".")[0]:
        return False
    inner = inspect.unwrap(function)
    if inspect.isfunction(inner):
        return is_installed(inner)
    return inspect.isbuiltin(inner) or isinstance(inner, np.ufunc)


def call_own(function: Callable[..., Any], node: Node, args: list[Value | None], context: Context) -> Value:
    """Call the user's function, with Series for columns and plain scalars for constants."""

    def call(arguments: list[_Argument]) -> Value:
        return _call(function, node, arguments)

    given = [_to_python(arg) for arg in args]
    fitted, fitted_result = Learner(context, deparse(node)).learn(lambda: (given, call(list(map(_unwrap, given)))))
    if not context.replay:
        context.memory.functions[node.value] = snapshot(function)  # after a call, in which it may have set itself up
        if _differs_for_floats(call, given, fitted_result):
            text = (
                f"{node.value}() gives other values for integers than for the same numbers as floats, as happens when "
                "a power overflows. Convert its argument with astype(float) inside the function."
            )
            context.memory.notes[node.value] = shareable(ModelWarning(text))
        return fitted_result
    count = len(fitted_result)
    is_column = [item is not None and len(item) == count for item in fitted]
    # A summary of the fitted rows, such as a mean or a set of knots, stays as it was.
    if count == 1 or not any(is_column):
        return fitted_result

    def call_on(*row_sets: list[_Argument]) -> Value:
        """The result for these sets of rows, one under the other."""
        return call(
            [_stack([rows[k] for rows in row_sets]) if is_column[k] else _unwrap(old) for k, old in enumerate(fitted)]
        )

    def refusal() -> SORError:
        if not _same(call_on(fitted), fitted_result):
            return SORError("it no longer gives the values that it gave in the fit. Fit the model again.")
        return SORError(
            "its value for a row depends on the other rows, so it cannot be applied to new data. "
            "Make it a column of the data instead."
        )

    if context.replayed_on == "population":
        return call_on(given)
    if all(_equal(old, new) for old, new in zip(fitted, given, strict=True)):
        return fitted_result
    # The new rows go in with the fitted ones, so that a maximum or a list of levels is that of the fit.
    after = call_on(fitted, given)
    if not _same(take(after, slice(count)), fitted_result):
        raise refusal()
    result = take(after, slice(count, None))
    if context.replayed_on == "new data":
        # A lag or a running total would carry on from the fitted rows. The other order shows that.
        before = call_on(given, fitted)
        new_count = len(result)
        if not (
            _same(take(before, slice(new_count)), result) and _same(take(before, slice(new_count, None)), fitted_result)
        ):
            raise refusal()
        # A second column may mark groups, and a new row must not join a fitted group that has the same label.
        if sum(is_column) > 1 and not _same(call_on(given), result):
            raise refusal()
    return result


def _differs_for_floats(call: Callable[[list[_Argument]], Value], given: list[_Argument], result: Value) -> bool:
    """Even 64-bit integers overflow in silence. They stay integers all the same, since a function may index by them."""
    is_integer = [isinstance(item, pd.Series) and item.dtype.kind in "iu" for item in given]
    if not any(is_integer) or isinstance(result, Factor):
        return False
    floats = [item.astype(float) if converts else item for item, converts in zip(given, is_integer, strict=True)]
    try:
        differs = not _same(call(list(map(_unwrap, floats))), result)
        # A function that draws random numbers differs from itself.
        return differs and _same(call(list(map(_unwrap, given))), result)
    except SORError:
        return False


def _call(function: Callable[..., Any], node: Node, arguments: list[_Argument]) -> Value:
    pairs = list(zip(node.keywords, arguments, strict=True))
    try:
        result = function(*(item for key, item in pairs if not key), **{key: item for key, item in pairs if key})
    except Exception as error:
        raise SORError(f"it raised {type(error).__name__}: {error}") from error
    if isinstance(result, pd.Series | pd.DataFrame):
        result = result.sort_index(kind="stable")
    # The result may be an array of the user's, which may change later.
    return from_python(result.copy() if hasattr(result, "copy") else result, "its result")


def _to_python(value: Value | None) -> _Argument:
    if value is None:
        return None
    if isinstance(value, Matrix):
        return value.values.copy()
    if isinstance(value, Factor):
        return pd.Series(value.labels() if value.text else pd.Categorical.from_codes(value.codes, value.levels))
    if isinstance(value, Logical):
        return pd.Series(value.values).astype("boolean" if np.isnan(value.values).any() else bool)
    if value.dtype.kind in "iu" and value.max(initial=0) <= np.iinfo(np.int64).max:
        return pd.Series(value.astype(np.int64))  # a narrower type would overflow, and an unsigned one wrap below 0
    return pd.Series(value, copy=True)


def _unwrap(item: _Argument) -> _Argument:
    """A copy for the user's function to work on, with a single value as a plain scalar."""
    if item is None:
        return None
    if not isinstance(item, pd.Series) or len(item) != 1:
        return item.copy()
    value = item.tolist()[0]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _stack(parts: list[_Argument]) -> _Argument:
    return pd.concat(parts, ignore_index=True).copy() if isinstance(parts[0], pd.Series) else np.vstack(parts)


def _equal(first: _Argument, second: _Argument) -> bool:
    if isinstance(first, pd.Series):
        return bool(first.equals(second))
    return first is None or np.array_equal(first, second, equal_nan=True)


def _same(first: Value, second: Value) -> bool:
    if isinstance(first, Factor) or isinstance(second, Factor):
        return bool(np.array_equal(as_factor(first).labels(), as_factor(second).labels()))
    a, b = (value if isinstance(value, np.ndarray) else value.values for value in (first, second))
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=_SAME_VALUE, atol=0, equal_nan=True))
