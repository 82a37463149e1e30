"""One view of the user's data, whatever kind of frame holds it."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import arrow, column_doubts
from pysor.data.column_doubts import ColumnsWithFacts, Facts, facts_of
from pysor.data.numbered_waves import doubts_about_order
from pysor.data.words import plain_numbers
from pysor.errors import LINE, SORError, listing
from pysor.formula.values import Factor, Unreadable, Value, from_python
from pysor.formula.visit_columns import suggest_column

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Table:
    """A snapshot of the data, so that a result is not changed by later edits to the user's frame.

    `index` is None until some column or variable has shown how many rows there are.
    `doubts` gathers what is doubtful about the columns, as they are used.
    """

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.index: pd.Index | None = None
        self.doubts: list[str] = []
        # Messages name the argument, if it is not the data.
        self._argument = argument if argument in ("cohort", "sampling") else ""
        self._facts: dict[str, Facts] = facts_of(data) if isinstance(data, pd.DataFrame | ColumnsWithFacts) else {}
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
        keys = self._source if isinstance(self._source, dict) else self._source.columns
        keys = keys.tolist() if isinstance(keys, pd.Index) else list(keys)  # iterating over an Index is slow
        self.columns = [str(key) for key in keys]
        self._keys = dict(zip(self.columns, keys, strict=True))
        levels = [] if self.index is None else [name for name in self.index.names if isinstance(name, str)]
        self.names = [*self.columns, *(name for name in levels if name not in self._keys and name != LINE)]

    def raw(self, name: str) -> Any:
        """A column, or a level of the index, as pandas or numpy holds it."""
        if name not in self._keys:
            assert self.index is not None
            return pd.Series(self.index.get_level_values(name), index=self.index)
        if self.columns.count(name) > 1:
            count = self.columns.count(name)
            raise SORError(
                f"{self._argument or 'data'} has {count} columns named {name!r}. Rename or drop all but one."
            )
        column = self._source[self._keys[name]]
        if isinstance(self._source, pd.DataFrame):
            return arrow.nan_as_missing(column)
        column = self.aligned(column, f"the column {name!r}")
        if not isinstance(self._source, dict) and self._source.implementation.is_pyarrow():
            field = self._source.to_native().field(name)
            return arrow.as_written(pd.Series(column), field).array if hasattr(field.type, "index_type") else column
        return column

    def is_matrix(self, name: str) -> bool:
        """Whether several columns go by this name, as they can in a mapping or in a frame of R's."""
        return not isinstance(self._source, pd.DataFrame) and getattr(self.raw(name), "ndim", 1) > 1

    def value(self, name: str) -> Value:
        """A column as a formula sees it."""
        if name not in self._values:
            where = self._argument and f" of {self._argument}"
            self._values[name] = from_python(self.raw(name), f"the column {name!r}{where}")
        return self._values[name]

    def with_values(self, values: Mapping[str, Value]) -> "Table":
        """The same table with more columns for formulas to read. It gathers doubts of its own."""
        table = copy(self)
        table.names = list(dict.fromkeys([*self.names, *values]))
        table._values = self._values | dict(values)
        return table

    def converted(self, name: str) -> Value | None:
        """A column's value, if it has been asked for."""
        return self._values.get(name)

    def outside_value(self, item: Any, name: str) -> Value:
        """A variable of the caller's as a formula sees it."""
        item = self.aligned(item, f"the variable {name!r}")
        if isinstance(item, float) and self._holds_as_float32(item):
            item = np.float32(item)
        return from_python(item.copy() if hasattr(item, "copy") else item, f"the variable {name!r}")

    def _holds_as_float32(self, number: float) -> bool:
        """Whether a number is a value of a float32 column, as its median may be. It must then be widened alike."""
        if not isinstance(self._source, pd.DataFrame):
            return False
        return bool((self._source.select_dtypes("float32").to_numpy(float, na_value=np.nan) == number).any())

    def vector(self, item: Any, argument: str, scope: Mapping[str, Any]) -> Any:
        """An argument that is a column's name or one value per row."""
        name = item if isinstance(item, str) else argument
        if not isinstance(item, str):
            values = self.aligned(item, argument)
            values = values.copy() if hasattr(values, "copy") else values
        elif item in self.names:
            values = self.raw(item)
        elif not self.names and item in scope and not isinstance(scope[item], str):
            return self.vector(scope[item], argument, {})
        else:
            raise SORError(f"{argument}={item!r} is not a column of data.{suggest_column(item, self.names)}")
        if argument == "id":
            self._check_id(name, values)
        elif argument != "waves":  # most correlation structures ignore them; see check_waves
            self.add_doubts(column_doubts.as_numbers(self.used(name, from_python(values, argument))))
        return values

    def check_waves(self, given: Any, values: Any) -> None:
        """Gather the doubts about waves whose order matters. `values` is what `vector` made of the `given` argument."""
        name = given if isinstance(given, str) else "waves"
        waves = from_python(values, "waves")
        self.add_doubts(column_doubts.as_waves(self.used(name, waves)))
        self.add_doubts(doubts_about_order(waves))

    def _check_id(self, name: str, values: Any) -> None:
        if np.ndim(values) != 1:
            return
        ids = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)
        if ids.dtype.kind in "iuf" or (len(ids) and isinstance(ids.iloc[0], Unreadable)):
            self.add_doubts(column_doubts.as_numbers(self.used(name, from_python(ids, "id"))))
        elif pd.api.types.infer_dtype(ids) in ("string", "categorical", "mixed-integer"):
            labels = ids.unique()
            self.add_doubts(column_doubts.as_subjects(name, labels[pd.notna(labels)].tolist()))

    def used(self, name: str, value: Value) -> column_doubts.Used:
        """A column with what its file said of it. Value labels are found even if the column was renamed."""
        facts = self._facts.get(name, {})
        if not facts and isinstance(value, Factor) and not value.text:
            for known in self._facts.values():
                if tuple(label for _, label in known.get("labels", ())) == value.levels:
                    facts = known
        return column_doubts.Used(name, value, facts, self.index, self._argument)

    def variable_labels(self) -> dict[str, str]:
        """The label that the file gave each column, for those that have one."""
        return {name: facts["label"] for name, facts in self._facts.items() if "label" in facts and name in self.names}

    def maybe_thousands(self, numbers: np.ndarray) -> str | None:
        """A word such as 120.000 that the file had for one of these numbers, under whatever heading."""
        found = (facts["thousands"] for facts in self._facts.values() if "thousands" in facts)
        return next((word for word in found if plain_numbers([word]) & set(numbers)), None)

    def add_doubts(self, doubts: Iterable[str]) -> None:
        """Keep each doubt once."""
        opening = self._argument and f"In {self._argument}: "
        self.doubts = list(dict.fromkeys([*self.doubts, *(opening + doubt for doubt in doubts)]))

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
    if isinstance(series.dtype, narwhals.Categorical) and series.implementation.is_pyarrow():
        return arrow.from_dictionary(series.to_native()).array
    is_too_wide = series.dtype in (narwhals.Int128, narwhals.UInt128)  # numpy has no such type
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count() and not is_too_wide):
        return series.to_numpy()
    # A polars Categorical has no order of its own, so it is read as text.
    return np.fromiter(series.to_list(), dtype=object, count=len(series))


@dataclass(frozen=True)
class KnownColumns:
    """Values that are known already, offered to the evaluator as columns."""

    values: Mapping[str, Value]

    @property
    def names(self) -> Sequence[str]:
        return list(self.values)

    def value(self, name: str) -> Value:
        return self.values[name]

    def outside_value(self, item: Any, name: str) -> Value:
        return Table(None).outside_value(item, name)
