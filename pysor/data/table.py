"""One view of the user's data, whatever kind of frame holds it."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import SORError, listing, suggest
from pysor.formula.values import Value, from_python

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Table:
    """A snapshot of the data, so that a result is not changed by later edits to the user's frame.

    `index` is None until some column or variable has shown how many rows there are.
    """

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.index: pd.Index | None = None
        self._values: dict[str, Value] = {}
        self._source: Any = {}
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            self._source, self.index = data.copy(deep=not _COPY_ON_WRITE), data.index
        elif isinstance(data, Mapping):
            self._source = {key: item.copy() if hasattr(item, "copy") else item for key, item in data.items()}
        elif data is not None:
            self._source = _other_frame(data, argument)
            self.index = pd.RangeIndex(len(self._source))
        keys = list(self._source if isinstance(self._source, dict) else self._source.columns)
        self.columns = [str(key) for key in keys]
        self._keys = dict(zip(self.columns, keys, strict=True))
        levels = [] if self.index is None else [name for name in self.index.names if isinstance(name, str)]
        self.names = [*self.columns, *(name for name in levels if name not in self._keys)]

    def raw(self, name: str) -> Any:
        """A column, or a level of the index, as pandas or numpy holds it."""
        if name not in self._keys:
            assert self.index is not None
            return pd.Series(self.index.get_level_values(name), index=self.index)
        if self.columns.count(name) > 1:
            raise SORError(f"data has {self.columns.count(name)} columns named {name!r}. Rename or drop all but one.")
        column = self._source[self._keys[name]]
        return column if isinstance(self._source, pd.DataFrame) else self.aligned(column, f"the column {name!r}")

    def value(self, name: str) -> Value:
        if name not in self._values:
            self._values[name] = from_python(self.raw(name), f"the column {name!r}")
        return self._values[name]

    def outside_value(self, item: Any, name: str) -> Value:
        item = self.aligned(item, f"the variable {name!r}")
        return from_python(item.copy() if hasattr(item, "copy") else item, f"the variable {name!r}")

    def vector(self, item: Any, argument: str, scope: Mapping[str, Any]) -> Any:
        """An argument that is a column's name or one value per row."""
        if not isinstance(item, str):
            item = self.aligned(item, argument)
            return item.copy() if hasattr(item, "copy") else item
        if item in self.names:
            return self.raw(item)
        if not self.names and item in scope and not isinstance(scope[item], str):
            return self.vector(scope[item], argument, {})
        raise SORError(f"{argument}={item!r} is not a column of data.{suggest(item, self.names)}")

    def aligned(self, item: Any, name: str) -> Any:
        """A Series in the order of the data's rows. Where labels and order could disagree, it is refused."""
        if not isinstance(item, pd.Series | pd.DataFrame):
            return _from_other_series(item)
        if self.index is None:
            self.index = item.index
        index, own = self.index, item.index
        if own.equals(index) or len(own) == 1 or (_is_default(own) and _is_default(index)):
            return item
        # A default index may be labels or mere positions, and nothing shows which.
        labelled = not (_is_default(own) or _is_default(index)) and own.nlevels == index.nlevels
        if labelled and own.is_unique and index.is_unique and index.isin(own).all():
            return item.reindex(index)
        raise SORError(
            f"{name} is a Series whose index ({listing(own[:3])}, ...; {len(own):,} rows) is not that of the data "
            f"({listing(index[:3])}, ...; {len(index):,} rows), so its rows cannot be matched safely. Make it a column "
            "of data; or pass .loc[data.index] to match by label, or .to_numpy() to match by position."
        )


def _is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _other_frame(data: Any, argument: str) -> Any:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        advice = " Read a file with pysor.read_table(path)." if isinstance(data, str | PathLike) else ""
        raise SORError(
            f"{argument} must be a pandas or polars frame or a mapping of columns, not {type(data).__name__}.{advice}"
        )
    return frame.clone()


def _from_other_series(item: Any) -> Any:
    """A polars or Arrow column as pandas would hold it, without needing pyarrow. Anything else passes through."""
    if type(item).__module__.partition(".")[0] not in ("polars", "pyarrow", "narwhals"):
        return item
    import narwhals

    series = narwhals.from_native(item, series_only=True, pass_through=True)
    if not isinstance(series, narwhals.Series):
        return item.to_pandas().array
    if isinstance(series.dtype, narwhals.Enum):
        return pd.Categorical(series.to_list(), categories=series.dtype.categories)
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    # A polars Categorical has no order of its own, so it is read as text.
    return np.fromiter(series.to_list(), dtype=object, count=len(series))
