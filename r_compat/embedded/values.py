"""R's values as Python's, and back. R/values.R is the other half.

Numbers cross as the bytes of doubles. reticulate's own conversion turns a logical NA into TRUE, and in older versions
it does not work with numpy 2.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysor import SORError
from pysor._for_r import FACTS_KEY, ColumnsWithFacts

_USER_NAMES = "user names"
_MOST_SECONDS = 6e10  # 1,900 years, which stand for R's infinite times


class InterruptInR(BaseException):
    """The user interrupted an R function that Python had called. No `except Exception` may take it for an error."""


def items(sent: Any) -> list[Any]:
    """An R vector of text, which reticulate hands over bare if it has one element."""
    return [sent] if isinstance(sent, str) else list(sent)


def as_list(value: Any) -> list[Any]:
    """An argument that has been received, as a list, whether it had no value, one or many."""
    return [] if value is None else list(np.atleast_1d(value).tolist())


def received(sent: Any) -> Any:
    """An argument. One value becomes a plain number, text or truth value."""
    if sent is None:
        return None
    if sent["kind"] == "list":
        return dict(zip(items(sent["names"]), map(received, sent["items"]), strict=True))
    if sent["kind"] == "function":
        return _function(sent["call"])
    if sent["kind"] == "frame":
        return _frame(sent)
    value = _column(sent)
    if len(value) != 1 or value.ndim > 1:
        return value
    item = value.tolist()[0]
    return int(item) if isinstance(item, float) and item.is_integer() else item


def _column(sent: dict[str, Any]) -> Any:
    kind, numbers = sent["kind"], np.frombuffer(sent["bytes"]).copy()
    missing = np.isnan(numbers)
    numbers[missing] = np.nan  # R's NA is a signalling NaN, of which numpy would warn
    if kind == "matrix":
        names = items(sent["names"])
        return pd.DataFrame(numbers.reshape(len(names), -1).T, columns=names)
    if kind in ("date", "duration"):
        return _times(numbers, kind)
    if kind == "logical":
        return pd.arrays.BooleanArray(numbers == 1, missing) if missing.any() else numbers == 1
    if kind == "integer" and not missing.any():
        return numbers.astype(np.int64)
    if kind in ("integer", "double"):
        return numbers
    codes, levels = np.where(missing, 0, numbers).astype(np.intp) - 1, items(sent["levels"])
    if kind == "text":
        return np.array([*levels, None], dtype=object)[codes]
    return pd.Categorical.from_codes(codes, levels, kind == "ordered")


def _times(seconds: np.ndarray, kind: str) -> Any:
    """They are rounded to a millisecond, so that a time in weeks equals the same time in days."""
    milliseconds = np.rint(1000 * seconds.clip(-_MOST_SECONDS, _MOST_SECONDS)).astype("timedelta64[ms]")
    return pd.array(np.datetime64(0, "ms") + milliseconds if kind == "date" else milliseconds)


def _frame(sent: dict[str, Any]) -> Any:
    """A level that is NA in R was asked for, and pysor is told so."""
    frame = _bare_frame(sent)
    named = zip(items(sent["names"]), sent["columns"], strict=True)
    facts = {name: {"na_level": column["na_level"]} for name, column in named if column.get("na_level")}
    frame.attrs = {FACTS_KEY: json.dumps(facts)} if facts else {}
    return frame


def _bare_frame(sent: dict[str, Any]) -> Any:
    index, names = pd.Index(_column(sent["rows"])), items(sent["names"])
    columns = [_column(column) for column in sent["columns"]]
    if all(column.ndim == 1 for column in columns):
        return pd.DataFrame(dict(enumerate(columns)), index, copy=False).set_axis(names, axis=1)
    # A pandas frame cannot hold a matrix as one column, but a mapping can.
    indexed = [column.set_axis(index) if column.ndim > 1 else pd.Series(column, index) for column in columns]
    return ColumnsWithFacts(zip(names, indexed, strict=True))


def _function(in_r: Callable[[bytearray], Any]) -> Callable[[Any], np.ndarray]:
    def hfunc(y: Any) -> np.ndarray:
        reply = in_r(_bytes(y))
        if reply is False:
            raise InterruptInR
        if isinstance(reply, str):
            raise SORError(reply)
        values = np.asarray(_column(reply), dtype=float)
        return values if np.ndim(y) else values[0]

    return hfunc


def _bytes(numbers: Any) -> bytearray:
    return bytearray(np.asarray(numbers, dtype=float).tobytes())


class ByUserNames(dict[str, Any]):
    """A mapping whose keys are the user's names, and so keep their underscores in R."""


def with_user_names(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The table, with these columns marked as keeping their underscores in R."""
    table.attrs[_USER_NAMES] = names
    return table


def for_r(value: Any, relabel: Callable[[str], str]) -> Any:
    """A result for R. All text in it passes through `relabel`, and pysor's names get dots for their underscores."""
    if value is None:
        return {"kind": "none"}
    if isinstance(value, bytearray):
        return {"kind": "raw", "bytes": value}
    if isinstance(value, dict):
        names = [name if isinstance(value, ByUserNames) else name.replace("_", ".") for name in value]
        return {"kind": "list", "names": names, "items": [for_r(item, relabel) for item in value.values()]}
    if isinstance(value, pd.DataFrame):
        kept = value.attrs.get(_USER_NAMES, ())
        table = value.reset_index() if any(value.index.names) else value
        names = [name if name in kept else relabel(str(name)).replace("_", ".") for name in table]
        return {"kind": "frame", "names": names, "columns": [for_r(column, relabel) for _, column in table.items()]}
    if not isinstance(value, str | float | int | list | np.generic | np.ndarray | pd.Series):
        return {"kind": "object", "object": value}
    cells = np.asarray(value).ravel()
    if len(cells) and cells.dtype.kind in "fiub":
        return {"kind": "logical" if cells.dtype.kind == "b" else "double", "bytes": _bytes(cells)}
    return {"kind": "text", "cells": [relabel(str(cell)) for cell in cells], "missing": _bytes(pd.isna(cells))}
