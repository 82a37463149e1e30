"""The levels of a factor and the missing numbers that Arrow holds, in a table or in a Parquet file."""

from typing import Any

import numpy as np
import pandas as pd

_ENUM_KEYS = (b"_PL_ENUM_VALUES", b"_PL_ENUM_VALUES2")


def as_written(values: pd.Series, field: Any) -> pd.Series:
    """A column with the levels that it had in the program that wrote it. `field` is its entry in Arrow's schema."""
    notes = field.metadata or {}
    if packed := next((notes[key] for key in _ENUM_KEYS if key in notes), None):
        # polars marks an Enum as ordered, which would give it polynomial contrasts.
        return values.astype("category").cat.set_categories(_unpacked(packed), ordered=False)
    if any(key.startswith(b"_PL_CATEGORICAL") for key in notes):
        return values.astype(object)  # its levels are merely in the order in which polars met them
    return values


def from_dictionary(column: Any) -> pd.Series:
    """A dictionary column as a categorical, with its levels in their order."""
    try:
        return column.to_pandas()
    except (ValueError, TypeError):  # pandas takes no dictionary that has a null or a repeat, and no factor has
        return pd.Series(column.to_pylist(), dtype=object)


def nan_as_missing(values: Any) -> Any:
    """A column in which NaN is missing. Arrow's floats and pandas' nullable ones may hold it as a value or a level."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        column = pd.Series(values)
        return from_dictionary(column.array.__arrow_array__()).set_axis(column.index)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("string_view"):  # pandas cannot take its rows
        column = pd.Series(values)
        return pd.Series(column.array.__arrow_array__().to_pylist(), column.index, dtype=object)
    if isinstance(dtype, pd.CategoricalDtype) and (is_nan := _is_nan(dtype.categories)).any():
        column = pd.Series(values)
        new_codes = np.append(np.where(is_nan, -1, np.cumsum(~is_nan) - 1), -1)
        factor = pd.Categorical.from_codes(new_codes[column.cat.codes], dtype.categories[~is_nan], dtype.ordered)
        return pd.Series(factor, column.index)
    if (is_nan := _is_nan(values)).any():
        return pd.Series(values).mask(is_nan)
    return values


def _is_nan(values: Any) -> np.ndarray:
    """Which values are a NaN that pandas does not count as missing. It is empty for a type that has none."""
    dtype = getattr(values, "dtype", None)
    if not isinstance(dtype, pd.ArrowDtype | pd.Float32Dtype | pd.Float64Dtype) or dtype.kind != "f":
        return np.zeros(0, bool)
    return np.isnan(values.to_numpy(float, na_value=0.0))


def _unpacked(packed: bytes) -> list[str]:
    """polars writes the levels low and high as 3;low4;high."""
    levels, start = [], 0
    while start < len(packed):
        mark = packed.index(b";", start)
        start = mark + 1 + int(packed[start:mark])
        levels.append(packed[mark + 1 : start].decode())
    return levels
