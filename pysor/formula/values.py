"""R's kinds of value, and the way in from Python's. A plain 1-D array is a numeric vector, with NaN for NA."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysor.errors import SORError, listing
from pysor.formula.codes import sorted_codes
from pysor.formula.labels import collation_key, format_level


@dataclass(frozen=True)
class Logical:
    """TRUE, FALSE and NA as 1, 0 and NaN."""

    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True)
class Factor:
    """Codes into `levels`, with -1 for NA. `text` marks a character vector, whose levels are merely sorted.

    Where a subgroup lacks some of the data's levels, `all_levels` has them all, since R numbers the levels by those.
    """

    codes: np.ndarray
    levels: tuple[str, ...]
    ordered: bool = False
    text: bool = False
    contrast: tuple[str, int] | None = None
    all_levels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.codes)

    def labels(self) -> np.ndarray:
        return np.array([*self.levels, None], dtype=object)[self.codes]

    @property
    def numbered_levels(self) -> tuple[str, ...]:
        """The levels that a level's number counts."""
        return self.all_levels or self.levels

    def with_levels(self, levels: Sequence[str]) -> "Factor":
        """The same values under other levels. A value that is not among them becomes NA."""
        if tuple(levels) == self.levels and len(set(levels)) == len(levels):
            return self
        place = {level: k for k, level in enumerate(levels)}
        recode = np.array([*(place.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=recode[self.codes], levels=tuple(levels))

    def used_levels(self, rows: Any = slice(None)) -> tuple[str, ...]:
        counts = np.bincount(self.codes[rows] + 1, minlength=len(self.levels) + 1)[1:]
        return tuple(level for level, count in zip(self.levels, counts, strict=True) if count)

    def conform(self, levels: Sequence[str]) -> "Factor":
        """The same values under the levels of a fit, which must hold them all."""
        if unseen := set(self.used_levels()) - set(levels):
            raise SORError(f"the level {min(unseen)!r} was not in the fitted data, whose levels are {listing(levels)}.")
        return self.with_levels(levels)


@dataclass(frozen=True)
class Matrix:
    """Several numeric columns, (rows, columns), and what each adds to the name."""

    values: np.ndarray
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def numbered(cls, values: np.ndarray) -> "Matrix":
        return cls(values, tuple(str(k + 1) for k in range(values.shape[1])))


@dataclass(frozen=True)
class Unreadable:
    """Fills a column that a file's reader failed on. It is refused only if it is used."""

    reason: str


Value: TypeAlias = np.ndarray | Logical | Factor | Matrix
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_FLOAT32_DIGITS = (7, 6)  # a float32 keeps 6 significant digits, and most often 7. The shorter form is tried last


def from_python(item: Any, name: str) -> Value:
    """The R value that a column, array, list or scalar stands for."""
    if isinstance(item, pd.DataFrame):
        return Matrix(_to_floats(item, name), tuple(map(str, item.columns)))
    if isinstance(item, range | float):
        item = np.array(item)
    elif not isinstance(item, pd.Series | np.ndarray):
        listed = isinstance(item, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
        item = pd.Series(item if listed else [item])
    if isinstance(item, np.ma.MaskedArray):
        item = np.where(np.ma.getmaskarray(item), np.array(None), item.data)
    if item.ndim == 2:
        return Matrix.numbered(_to_floats(item, name))
    if item.ndim > 2:
        raise SORError(f"{name} has {item.ndim} dimensions; it must be a vector or a matrix.")
    if isinstance(item.dtype, np.dtype) and item.dtype.kind in "fiub":
        array = item.to_numpy() if isinstance(item, pd.Series) else np.atleast_1d(np.asarray(item))
        if array.dtype.kind == "b":
            return Logical(array.astype(float))
        return _widened(array) if array.dtype.kind == "f" else array
    return _from_series(item if isinstance(item, pd.Series) else pd.Series(np.atleast_1d(item)), name)


def _widened(array: np.ndarray) -> np.ndarray:
    """Floats as doubles. A float32 becomes the decimal that it prints as: 5.7, and not 5.699999809.

    Otherwise a value that was entered as 5.7 would fail `x >= 5.7`.
    """
    wide = array.astype(float, copy=False)
    if array.dtype != np.float32:
        return wide
    fractions = np.flatnonzero(wide != np.rint(wide))
    with np.errstate(invalid="ignore"):
        leading_digits = np.floor(np.log10(np.abs(wide[fractions]))) + 1
        for digits in _FLOAT32_DIGITS:
            scale = 10.0 ** (digits - leading_digits)
            decimals = np.rint(array[fractions] * scale) / scale
            same = decimals.astype(np.float32) == array[fractions]
            wide[fractions[same]] = decimals[same]
    return wide


def _to_floats(item: Any, name: str) -> np.ndarray:
    try:
        return np.array(item, dtype=float)
    except (TypeError, ValueError) as error:
        raise SORError(f"{name} must hold numbers: {error}") from error


def _from_series(series: pd.Series, name: str) -> Value:
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = tuple(level_label(level) for level in series.cat.categories)
        if len(set(levels)) < len(levels):
            raise SORError(f"{name} has categories that print alike: {listing(levels)}. Rename them.")
        return Factor(series.cat.codes.to_numpy(dtype=np.intp), levels, bool(series.cat.ordered))
    if getattr(series.dtype, "numpy_dtype", None) == np.float32:
        return _widened(series.to_numpy(np.float32, na_value=np.nan))
    present = series.notna().to_numpy()
    kind = pd.api.types.infer_dtype(series[present])
    if kind == "unknown-array":
        kind = pd.api.types.infer_dtype(series[present].astype(object))
    if kind == "string":
        return from_text(series)
    if kind == "interval":  # the levels of pandas' cut, which go by their text
        return from_text(series.astype(object).map(str, na_action="ignore"))
    if kind == "integer" and present.all() and series.abs().max() < 2**63:
        return series.to_numpy(dtype=np.int64)
    if kind == "boolean" or kind in _NUMBER_KINDS or not present.any():
        values = np.full(len(series), np.nan)
        values[present] = series[present].to_numpy(dtype=float)
        return Logical(values) if kind == "boolean" else values
    if isinstance(first := series[present].iloc[0], Unreadable):
        raise SORError(f"{name} could not be read from its file: {first.reason}")
    examples = listing(repr(value) for value in {type(value): value for value in series[present][::-1]}.values())
    if kind.startswith(("date", "time", "period")):
        raise SORError(f"{name} holds dates or times, such as {examples}. Turn it into a number of days or years.")
    raise SORError(f"{name} must be all numbers, all text or all logical, but holds {examples}. Clean or convert it.")


def from_text(strings: Any) -> Factor:
    """A character vector from strings and missing values."""
    codes, found = pd.factorize(strings if isinstance(strings, pd.Series) else np.asarray(strings, dtype=object))
    levels = tuple(map(str, found))
    return Factor(codes, levels, text=True).with_levels(sorted(levels, key=collation_key))


def level_label(level: object) -> str:
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    return format_level(float(level)) if isinstance(level, float | np.floating) else str(level)


def as_factor(value: Value) -> Factor:
    """Any vector as a factor, with its distinct values in order as levels."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.intp), ("FALSE", "TRUE"))
    codes, found = sorted_codes(value if isinstance(value, np.ndarray) else vector(value))
    labels = tuple(map(level_label, found.tolist()))
    # Numbers that agree to 15 digits are one level, as in R.
    return Factor(codes, labels).with_levels(tuple(dict.fromkeys(labels)))


def numbers(value: Value) -> np.ndarray:
    """The floats in a value that arithmetic can use."""
    if isinstance(value, Factor):
        raise SORError(f"this needs numbers, but was given text or a factor ({listing(value.levels, 3)}).")
    if value is None:
        raise SORError("this needs numbers, but was given NULL.")
    return np.asarray(value if isinstance(value, np.ndarray) else value.values, dtype=float)


def vector(value: Value) -> np.ndarray:
    """The floats in a value of one column."""
    array = numbers(value)
    if array.ndim == 2 and array.shape[1] != 1:
        raise SORError(f"this needs one column, but was given {array.shape[1]}.")
    return array.reshape(-1)


def scalar(value: Any, name: str) -> float:
    """The one number in an option such as `degree`. Python defaults pass through."""
    array = np.array([value], dtype=float) if isinstance(value, int | float) else numbers(value)
    if array.size != 1 or not np.isfinite(array).all():
        raise SORError(f"{name} must be one finite number.")
    return float(array.item())


def is_missing(value: Value) -> np.ndarray:
    if isinstance(value, Factor):
        return value.codes < 0
    missing = np.isnan(value if isinstance(value, np.ndarray) else value.values)
    return np.asarray(missing.any(axis=1)) if missing.ndim == 2 else missing


def take(value: Value, rows: Any) -> Value:
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    return value[rows] if isinstance(value, np.ndarray) else replace(value, values=value.values[rows])


def common_length(*values: Value) -> int:
    """The length that values share. R would recycle a shorter one, which hides mistakes."""
    if any(value is None for value in values):
        raise SORError("NULL cannot be used here.")
    lengths = {len(value) for value in values} - {1}
    if len(lengths) > 1:
        raise SORError(f"lengths differ ({listing(sorted(lengths))}). To test for any of several values, use %in%.")
    return lengths.pop() if lengths else 1
