"""Table 1 as it is printed and exported."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysor.results.journal import subgroup_note
from pysor.results.paper.small_counts import HIDDEN
from pysor.results.render.labels import NO_AND_YES, Labels, Vocabulary
from pysor.results.render.printing import Block, Printable
from pysor.results.render.tables import Exported, JournalTable, Row, Style

MISSING_LABEL = "(missing)"
_COLUMNS_ON_A_PAGE = 6


class TableOne(Printable):
    """Who was in the study, as `SORResult.describe` returns it.

    It holds its table and text. It has no rows of data, and none of the numbers that are hidden.

    Examples:
        >>> print(fit.describe("girl", pi0="pi0"))
                       Sample  Weighted
        Subjects          404 ...
    """

    def __init__(
        self,
        table: pd.DataFrame,
        by: str | None,
        notes: Sequence[str],
        medians: Sequence[str] = (),
        lacking: Sequence[str] = (),
        vocabulary: Vocabulary | None = None,
        times: Mapping[str, str] | None = None,
        differing: Sequence[str] = (),
        recoded: Sequence[str] = (),
        subgroup: str | None = None,
    ) -> None:
        """`medians` are the variables that have them, and `lacking` those that the cohort does not have.

        `times` says when each variable that changes within subjects is described, as in "at first visit".
        `differing` are those of which some subject has one value in the sample and another in the cohort.
        `recoded` are those that the cohort has in another coding. `subgroup` is as the account has it.
        """
        self._recoded = list(recoded)
        self._subgroup = subgroup
        self._differing = list(differing)
        self._times = dict(times or {})
        self._table = table
        self._by = by
        self._notes = list(notes)
        self._medians = list(medians)
        self._lacking = list(lacking)
        self._vocabulary = vocabulary or Vocabulary()

    def tidy(self) -> pd.DataFrame:
        """Return the table as numbers.

        Returns:
            A row for each `variable`, `level`, `group` and `source`, which is "sample", "weighted" or "cohort". It has
            `n`, and either `percent` or `mean` and `sd`. A weighted `n` is a sum of weights, and is NaN unless the
            weights count the population. What is hidden is NaN, and the row is marked as `hidden`. The first rows
            give the size of each group. With `median` it also has `lower_quartile`, `median` and `upper_quartile`,
            in place of those variables' means. With `smd`, each row has its variable's `smd` in that source.

        Examples:
            >>> table = fit.describe("girl", pi0="pi0").tidy()
            >>> table.query("variable == 'girl' and source == 'sample'")["n"].sum().item()
            404.0
        """
        return self._table.copy()

    def _blocks(self, label: Labels | None = None) -> Sequence[Block]:
        label = label or Labels(None, is_drawn=False)
        headings = [source.capitalize() for _, source in self._columns]
        if self._by is not None:
            headings = [f"{label.setting(self._by, group)}: {source}" for group, source in self._columns]
        headings += [f"SMD: {source}" for source in self._sources_compared]
        names = []
        cells = []
        for variable, levels in self._variables():
            for k, (level, rows) in enumerate(levels.items()):
                of_level = label.setting(variable, level) + self._time(variable, label)
                names.append(of_level if level else self._title(variable, rows, label))
                cells.append(self._cells(rows, None) + self._differences(rows if k == 0 else None, None))
        return [pd.DataFrame(cells, names, headings), self._footnote(label)]

    def _for_a_page(self, label: Labels) -> Sequence[Block]:
        """A table that is too wide for the report's page becomes one for each source."""
        table, notes = self._blocks(label)
        sources = np.array([*(source for _, source in self._columns), *self._sources_compared])
        if len(sources) <= _COLUMNS_ON_A_PAGE or not isinstance(table, pd.DataFrame):
            return [table, notes]
        return [*(table.loc[:, sources == source] for source in dict.fromkeys(sources)), notes]

    def _styled(self, style: Style) -> Sequence[Exported]:
        label = style.label(self._vocabulary)
        sources = [*(source for _, source in self._columns), *self._sources_compared]
        groups = [] if self._by is None else [label.setting(self._by, group, ": ") for group, _ in self._columns]
        groups += [label("SMD")] * len(self._sources_compared)
        rows = (row for name, levels in self._variables() for row in self._rows(name, levels, label, style.digits))
        table = JournalTable(tuple(label(source.capitalize()) for source in sources), tuple(rows), tuple(groups))
        return [table, self._footnote(label)]

    def _rows(self, name: str, levels: dict[str, pd.DataFrame], label: Labels, digits: int | None) -> Iterator[Row]:
        """A number, or a variable that is yes or no, takes one row. Any other has its levels under a heading."""
        known = {level: rows for level, rows in levels.items() if level != MISSING_LABEL}
        first = next(iter(levels.values()))
        differences = self._differences(first, digits)
        title = f"{label(name)}{self._time(name, label)}, {label('n (%)')}"
        if "" in known:
            yield Row(self._title(name, first, label), self._cells(known.pop(""), digits) + differences)
        elif tuple(known) in (("0", "1"), NO_AND_YES) and not any(label.names_level(name, each) for each in known):
            yield Row(title, self._cells(known.popitem()[1], digits) + differences)
            known.clear()
        else:
            yield Row(title, ("",) * len(self._columns) + differences)
        blanks = self._differences(None, digits)
        for level, rows in known.items():
            yield Row(label.level(name, level), self._cells(rows, digits) + blanks, "level")
        if MISSING_LABEL in levels:
            yield Row(label("Missing"), self._cells(levels[MISSING_LABEL], digits) + blanks, "level")

    def _variables(self) -> Iterator[tuple[str, dict[str, pd.DataFrame]]]:
        """Each variable's rows, by level. The first has the sizes of the groups."""
        count = len(self._columns)
        yield self._table["variable"].iloc[0], {"": self._table.iloc[:count]}
        for variable, rows in self._table.iloc[count:].groupby("variable", sort=False):
            yield variable, dict(iter(rows.groupby("level", sort=False)))

    @property
    def _columns(self) -> list[tuple[str, str]]:
        """The group and the source of each column."""
        return list(dict.fromkeys(zip(self._table["group"], self._table["source"], strict=True)))

    @property
    def _sources_compared(self) -> list[str]:
        return list(self._table["source"].unique()) if "smd" in self._table else []

    def _title(self, variable: str, rows: pd.DataFrame, label: Labels) -> str:
        if rows.index[0] == 0:
            return label(variable)
        summary = label("median (Q1, Q3)" if variable in self._medians else "mean (SD)")
        return f"{label(variable)}{self._time(variable, label)}, {summary}"

    def _time(self, variable: str, label: Labels) -> str:
        return f" {label(self._times[variable])}" if variable in self._times else ""

    def _cells(self, rows: pd.DataFrame, digits: int | None) -> tuple[str, ...]:
        if rows.index[0] == 0 or rows["level"].iloc[0]:
            texts = [_count_cell(row, is_size=rows.index[0] == 0) for row in rows.itertuples()]
        else:
            texts = _number_cells(rows, rows["variable"].iloc[0] in self._medians, digits)
        by_column = dict(zip(zip(rows["group"], rows["source"], strict=True), texts, strict=True))
        return tuple(by_column.get(column, "") for column in self._columns)

    def _differences(self, rows: pd.DataFrame | None, digits: int | None) -> tuple[str, ...]:
        """They keep two decimals at least, since 0.1 is the usual limit."""
        cells = []
        for source in self._sources_compared:
            of_source = None if rows is None or rows.index[0] == 0 else rows[rows["source"] == source]
            if of_source is None or of_source.empty:
                cells.append("")
            elif of_source["smd"].notna().any():
                cells.append(f"{of_source['smd'].max():.{max(digits or 0, 2)}f}".replace("inf", "\N{INFINITY}"))
            else:
                of_variable = self._table["variable"].isin(of_source["variable"])
                cells.append(HIDDEN if self._table["hidden"][of_variable].any() else "")
        return tuple(cells)

    def _footnote(self, label: Labels) -> str:
        notes = [*subgroup_note(self._subgroup, label), *self._notes]
        if self._by in self._times:
            notes.append(f"The groups are defined by {label(self._by)}{self._time(self._by, label)}.")
        if self._lacking:
            lacking = "; ".join(label(name) + self._time(name, label) for name in self._lacking)
            notes.append(f"Not available for the whole cohort: {lacking}.")
        if self._recoded:
            recoded = "; ".join(map(label, self._recoded))
            notes.append(f"Coded differently in the cohort, and so not shown for it: {recoded}.")
        if self._differing:
            notes.append(
                "The Cohort column may not be about the same visit as the others, because some subjects have another "
                f"value there: {'; '.join(map(label, self._differing))}."
            )
        if self._medians:
            notes.append("Q1 and Q3 are the lower and upper quartiles.")
        if self._sources_compared:
            groups = {group for group, _ in self._columns} - {MISSING_LABEL}
            pairs = ", averaged over all pairs of groups" if len(groups) > 2 else ""
            notes.append(f"SMD is the absolute standardised mean difference{pairs}.")
        return "\n".join(notes)


def _number_cells(rows: pd.DataFrame, as_medians: bool, digits: int | None) -> list[str]:
    """By default all of a row's cells have the decimals that give its largest spread three figures."""
    if as_medians:
        numbers = rows[["median", "lower_quartile", "upper_quartile"]].to_numpy()
        spread = numbers[:, 2] - numbers[:, 1]
    else:
        numbers = rows[["mean", "sd"]].to_numpy()
        spread = numbers[:, 1]
    if digits is None:
        size = np.nan_to_num(spread).max() or np.nan_to_num(np.abs(numbers)).max() or 1
        digits = int(np.clip(2 - np.floor(np.log10(size)), 0, 12))
        digits = 0 if as_medians and not np.nan_to_num(numbers % 1).any() else digits
    cells = []
    for of_cell, is_hidden in zip(numbers, rows["hidden"], strict=True):
        centre, *others = (f"{number:z,.{digits}f}" for number in of_cell)
        cells.append((HIDDEN if is_hidden else "") if np.isnan(of_cell[0]) else f"{centre} ({', '.join(others)})")
    return cells


def _count_cell(row: Any, is_size: bool) -> str:
    count = "" if np.isnan(row.n) or (row.source == "weighted" and not is_size) else f"{row.n:,.0f}"
    if np.isnan(row.percent):
        return count or (HIDDEN if row.hidden else "")
    return f"{count} ({row.percent:.1f}%)" if count else f"{row.percent:.1f}%"
