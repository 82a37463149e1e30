"""Table 1 as it is printed and exported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysor.results.paper.small_counts import HIDDEN
from pysor.results.render.drawing import Labels
from pysor.results.render.printing import Block, Printable

MISSING_LABEL = "(missing)"


class TableOne(Printable):
    """Who was in the study, as `SORResult.describe` returns it.

    It holds its table and text. It has no rows of data, and none of the numbers that are hidden.

    Examples:
        >>> print(fit.describe("girl", pi0="pi0"))
                       Sample  Weighted
        Subjects          404 ...
    """

    def __init__(self, table: pd.DataFrame, by: str | None, notes: Sequence[str]) -> None:
        self._table, self._by, self._notes = table, by, list(notes)

    def tidy(self) -> pd.DataFrame:
        """Return the table as numbers.

        Returns:
            A row for each `variable`, `level`, `group` and `source`, which is "sample", "weighted" or "cohort". It has
            `n`, and either `percent` or `mean` and `sd`. A weighted `n` is a sum of weights, and is NaN unless the
            weights count the population. What is hidden is NaN, and the row is marked as `hidden`. The first rows
            give the size of each group.

        Examples:
            >>> table = fit.describe("girl", pi0="pi0").tidy()
            >>> table.query("variable == 'girl' and source == 'sample'")["n"].sum().item()
            404.0
        """
        return self._table.copy()

    def _blocks(self, labels: Any = None) -> Sequence[Block]:
        label = Labels(labels, is_drawn=False)
        columns: dict[str, dict[str, str]] = {}
        names: dict[str, None] = {}
        for (variable, level), rows in self._table.groupby(["variable", "level"], sort=False):
            is_size = rows.index[0] == 0
            name = label.row(f"{variable} = {level}") if level else label(variable) + ("" if is_size else ", mean (SD)")
            names[name] = None
            for row in rows.itertuples():
                heading = row.source.capitalize()
                if self._by is not None:
                    heading = f"{label.row(f'{self._by} = {row.group}')}: {row.source}"
                columns.setdefault(heading, {})[name] = _cell(row, is_size)
        return [pd.DataFrame(columns, list(names)).fillna(""), "\n".join(self._notes)]


def _cell(row: Any, is_size: bool) -> str:
    if not row.level and not is_size:
        if np.isnan(row.mean):
            return HIDDEN if row.hidden else ""
        decimals = int(np.clip(2 - np.floor(np.log10(row.sd or abs(row.mean) or 1)), 0, 12))
        return f"{row.mean:,.{decimals}f} ({row.sd:,.{decimals}f})"
    count = "" if np.isnan(row.n) or (row.source == "weighted" and not is_size) else f"{row.n:,.0f}"
    if np.isnan(row.percent):
        return count or (HIDDEN if row.hidden else "")
    return f"{count} ({row.percent:.1f}%)" if count else f"{row.percent:.1f}%"
