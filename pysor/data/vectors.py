"""The arguments that hold one value per row: id, waves, weights, the sampling ratio and pi0."""

from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arrow import nan_as_missing
from pysor.data.dates import looks_like_date
from pysor.data.numbered_waves import order_of_numbers
from pysor.errors import SORError, listing, row_name
from pysor.formula.values import Factor, from_python, vector


def numeric(item: Any, argument: str) -> np.ndarray:
    """Floats, with NaN where missing."""
    value = from_python(item, argument)
    if isinstance(value, Factor):
        try:
            return np.array([*map(float, value.levels), np.nan])[value.codes]
        except ValueError as error:
            raise SORError(f"{argument} must hold numbers ({error}).") from None
    try:
        return vector(value)
    except SORError as error:
        raise SORError(f"{argument}: {error}") from None


def wave_numbers(item: Any, ordered: bool) -> np.ndarray:
    """Waves as numbers; named visits count by their place among the categories.

    Unless the structure is `ordered`, all that matters is which are missing.
    """
    item = nan_as_missing(item)
    if not ordered:
        return np.where(np.atleast_1d(pd.isna(item)).ravel(), np.nan, 0.0)
    value = from_python(item, "waves")
    order = order_of_numbers(value)
    if isinstance(value, Factor) and order == "mixed":  # as with months that run into a new year
        return np.where(value.codes < 0, np.nan, value.codes)
    try:
        times = numeric(item, "waves")
        return np.nanmax(times) - times if order == "falling" else times
    except SORError:
        if not isinstance(value, Factor):
            raise
    if value.text and all(map(looks_like_date, value.levels)):
        raise SORError(
            f"waves holds dates ({listing(value.levels, 4)}), but this correlation structure counts steps in time. "
            "Give the number of the visit, or a whole number of days, weeks or months."
        )
    if value.text:
        raise SORError(
            f"waves holds text ({listing(value.levels, 4)}), which has no order in time. "
            "Give numbers, or a categorical with its categories in order."
        )
    return np.where(value.codes < 0, np.nan, value.codes)


def subject_codes(item: Any) -> tuple[np.ndarray, Any]:
    """0, 1, ... for each row's subject, with -1 for missing, and the subjects' labels."""
    if np.ndim(item) != 1:
        raise SORError(f"id must be a column's name or one value per row, not {item!r:.60}.")
    item = nan_as_missing(item)
    if isinstance(item, pd.arrays.NumpyExtensionArray):
        item = pd.Series(item)
    if isinstance(item, pd.Series) and isinstance(item.dtype, np.dtype):
        item = item.to_numpy()
    elif isinstance(item, np.ma.MaskedArray | list | tuple | range):
        item = np.array(item.tolist() if isinstance(item, np.ma.MaskedArray) else item, dtype=object)
    if isinstance(item, np.ndarray) and item.dtype.kind in "iuf" and len(item) and (item[1:] >= item[:-1]).all():
        first = np.append(True, item[1:] != item[:-1])
        return np.cumsum(first) - 1, item[first]
    try:
        codes, labels = pd.factorize(item, sort=True)
    except TypeError as error:
        raise SORError(f"id must hold numbers or text ({error}).") from error
    if labels.dtype.kind not in "iuf":
        # A blank id is a missing one, and not a subject that all such rows share.
        codes = np.where(
            np.array([*(isinstance(label, str) and not label.strip() for label in labels), True])[codes], -1, codes
        )
    return codes, labels


def series_at(column: Any, rows: np.ndarray) -> pd.Series:
    """A column at some of its rows, in its own type. Taking the index too would double the cost."""
    values = pd.Series(column)
    return pd.Series(values.array[rows], dtype=values.dtype)


def check_values(good: np.ndarray, values: np.ndarray, index: pd.Index, rows: Any, name: str, rule: str) -> None:
    """Raise unless all `values`, which are the data's `rows`, are good."""
    if not good.all():
        first = good.argmin()
        where = f" in {row_name(index, np.arange(len(index))[rows][first])}" if len(values) > 1 else ""
        others = f" (one of {(~good).sum():,} such rows)" if (~good).sum() > 1 else ""
        raise SORError(f"{name} is {values[first]:.10g}{where}{others}. {rule}")
