"""Numbering a column's distinct values in order."""

from typing import Any

import numpy as np
import pandas as pd

_MANY_ROWS = 2000
_NARROW_RANGE = 4096


def sorted_codes(values: np.ndarray | pd.Series) -> tuple[np.ndarray, Any]:
    """As `pandas.factorize` with `sort=True`, but small whole numbers such as waves are counted and not hashed."""
    if len(values) < _MANY_ROWS or values.dtype not in (np.dtype(np.int64), np.dtype(np.float64)):
        return pd.factorize(values, sort=True)
    array = np.asarray(values)
    low = array.min()
    high = array.max()
    if not -_NARROW_RANGE <= low <= high <= _NARROW_RANGE:  # false for a missing value too
        return pd.factorize(values, sort=True)
    whole = array.astype(np.intp)
    if array.dtype.kind == "f" and (whole != array).any():
        return pd.factorize(values, sort=True)
    if low:
        whole -= int(low)
    is_present = np.bincount(whole) > 0
    distinct = (np.flatnonzero(is_present) + low).astype(array.dtype)
    codes = whole if is_present.all() else (np.cumsum(is_present) - 1)[whole]
    return codes, distinct if isinstance(values, np.ndarray) else pd.Index(distinct)
