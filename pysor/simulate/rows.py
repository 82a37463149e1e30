"""A source keeps its rows sorted by subject. The caller's vectors are in the caller's order, and must follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.table import Table


@dataclass(frozen=True)
class RowOrder:
    """`index` is that of the caller's data, and `places` holds the position there of each sorted row."""

    index: pd.Index
    places: np.ndarray

    def as_given(self, frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
        """These rows of a sorted frame, under the caller's index."""
        index = self.index[self.places[rows]]
        # pandas cannot group by a name that is both a column and a level of the index.
        index = index.set_names([None if name in frame.columns else name for name in index.names])
        return frame.iloc[rows].set_axis(index)

    def per_row(self, item: Any, name: str) -> "RowVector | None":
        """The caller's variable or argument, if it has a value for each row of the caller's data."""
        item = Table(pd.DataFrame(index=self.index)).aligned(item, name)
        is_vector = isinstance(item, list | tuple | range) or bool(getattr(item, "shape", ()))
        if not is_vector or len(item) != len(self.index):
            return None
        if not isinstance(item, np.ndarray | pd.DataFrame):
            item = pd.Series(item)
        return RowVector(RowVector(item).at(self.places))


@dataclass(frozen=True)
class RowVector:
    """A value, or a row of values, for each sorted row of a source."""

    values: np.ndarray | pd.Series | pd.DataFrame

    def at(self, rows: np.ndarray) -> np.ndarray | pd.Series | pd.DataFrame:
        if isinstance(self.values, np.ndarray):
            return self.values[rows]
        return self.values.iloc[rows].reset_index(drop=True)


def at_rows(items: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    """The items, with each `RowVector` among them cut down to these rows."""
    return {name: item.at(rows) if isinstance(item, RowVector) else item for name, item in items.items()}
