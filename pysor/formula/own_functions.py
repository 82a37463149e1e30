"""Calls from a formula to the user's own Python functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.formula.context import Context, Learner
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node
from pysor.formula.values import Factor, Logical, Matrix, Value, as_factor, from_python, take


def _to_python(value: Any) -> Any:
    if value is None or isinstance(value, Matrix):
        return value if value is None else value.values.copy()
    if isinstance(value, Factor):
        series = pd.Series(value.labels() if value.text else pd.Categorical.from_codes(value.codes, value.levels))
    elif isinstance(value, Logical):
        series = pd.Series(value.values).astype("boolean" if np.isnan(value.values).any() else bool)
    else:
        series = pd.Series(value, copy=True)
    return series


def call_own(function: Callable[..., Any], node: Node, args: list[Any], context: Context) -> Value:
    """Call the user's function with Series for columns and plain scalars for constants."""

    def call(items: list[Any]) -> Value:
        items = [_unwrap(item) for item in items]
        named = {key: item for key, item in zip(node.keywords, items, strict=True) if key}
        try:
            result = function(*(item for key, item in zip(node.keywords, items, strict=True) if not key), **named)
        except Exception as error:
            raise SORError(f"it raised {type(error).__name__}: {error}") from error
        if isinstance(result, pd.Series | pd.DataFrame) and not result.index.is_monotonic_increasing:
            result = result.sort_index()
        return from_python(result, "its result")

    items = [_to_python(arg) for arg in args]
    old_items, old_result = Learner(context, deparse(node)).learn(lambda: (items, call(items)))
    if not context.replay or len(old_result) == 1:
        return old_result
    # Old and new rows go in together: if the old results move, the function is not row by row.
    rows = len(old_result)
    both = call(
        [
            _stack(old, new) if old is not None and len(old) == rows else old
            for old, new in zip(old_items, items, strict=True)
        ]
    )
    if not _same(take(both, slice(rows)), old_result):
        raise SORError("its value for a row depends on the other rows, so it cannot be applied to new data.")
    return take(both, slice(rows, None))


def _unwrap(item: Any) -> Any:
    if not isinstance(item, pd.Series):
        return item
    if len(item) != 1:
        return item.copy()
    value = item.tolist()[0]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _stack(old: Any, new: Any) -> Any:
    return pd.concat([old, new], ignore_index=True) if isinstance(old, pd.Series) else np.vstack([old, new])


def _same(a: Value, b: Value) -> bool:
    if isinstance(a, Factor) or isinstance(b, Factor):
        return bool(np.array_equal(as_factor(a).labels(), as_factor(b).labels()))
    x, y = (value if isinstance(value, np.ndarray) else value.values for value in (a, b))
    return x.shape == y.shape and bool(np.allclose(x, y, rtol=1e-12, atol=0, equal_nan=True))
