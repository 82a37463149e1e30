"""A table as a journal prints it, before it is written in any format."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Literal, TypeAlias

import pandas as pd

from pysor.data.arguments import whole_number
from pysor.errors import SORError
from pysor.results.render.labels import TIMES, Labels, NamePart, Vocabulary, read_labels

REFERENCE = "Reference"
_MOST_DIGITS = 15
_WIDTHS = dict.fromkeys(" .,", 0.6) | dict.fromkeys("()", 0.8) | dict.fromkeys("%<-W", 1.7)  # that of a digit is 1


def _width(text: str) -> float:
    return sum(_WIDTHS.get(character, 1.0) for character in text)


@dataclass(frozen=True)
class Row:
    """A "level" is indented under its heading. A rule stands above the first "total"."""

    name: str
    cells: tuple[str, ...]
    kind: Literal["plain", "level", "total"] = "plain"


@dataclass(frozen=True)
class JournalTable:
    """`groups` is empty, or has for each column a heading that it shares with its neighbours."""

    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    groups: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: "pd.DataFrame | JournalTable") -> "JournalTable":
        if isinstance(table, JournalTable):
            return table
        body = zip(table.index.tolist(), table.to_numpy(object).tolist(), strict=True)  # itertuples is slow
        rows = (Row(str(name), tuple(map(str, cells))) for name, cells in body)
        return cls(tuple(map(str, table.columns.tolist())), tuple(rows))

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each shared heading, with its number of columns."""
        return [(group, len(list(members))) for group, members in groupby(self.groups)]

    @property
    def first_total(self) -> int | None:
        return next((k for k, row in enumerate(self.rows) if row.kind == "total"), None)

    @property
    def widths(self) -> list[float]:
        """The width that each column needs, in digits, if its heading may wrap."""
        return [
            max(map(_width, [*heading.split(), *(line for row in self.rows for line in row.cells[k].split("\n")), ""]))
            for k, heading in enumerate(self.columns)
        ]

    def reworded(self, reword: Callable[[str], str]) -> "JournalTable":
        rows = tuple(replace(row, name=reword(row.name)) for row in self.rows)
        return JournalTable(tuple(map(reword, self.columns)), rows, tuple(map(reword, self.groups)))

    def in_two_lines(self) -> "JournalTable":
        """A narrower table, in which what a cell has in brackets stands below the rest."""
        rows = (replace(row, cells=tuple(cell.replace(" (", "\n(", 1) for cell in row.cells)) for row in self.rows)
        return replace(self, rows=tuple(rows))

    def cut_to_width(self, room: float, padding: float) -> list["JournalTable"]:
        """Tables whose cells each take at most `room` characters. A group's columns stay together if they fit."""
        widths = [width + padding for width in self.widths]
        runs: list[list[int]] = []
        for _, members in groupby(range(len(widths)), lambda k: self.groups[k] if self.groups else k):
            run = list(members)
            runs += [run] if sum(widths[k] for k in run) <= room else [[k] for k in run]
        pieces: list[list[int]] = [[]]
        for run in runs:
            if pieces[-1] and sum(widths[k] for k in pieces[-1] + run) > room:
                pieces.append([])
            pieces[-1] += run
        return [self._with_columns(piece) for piece in pieces]

    def _with_columns(self, places: Sequence[int]) -> "JournalTable":
        def chosen(texts: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(texts[k] for k in places) if texts else ()

        kept = (row for row in self.rows if row.kind != "level" or any(chosen(row.cells)))
        rows = tuple(replace(row, cells=chosen(row.cells)) for row in kept)
        return JournalTable(chosen(self.columns), rows, chosen(self.groups))


@dataclass(frozen=True)
class Caption:
    """It heads all that follows, up to the next."""

    text: str


Exported: TypeAlias = str | pd.DataFrame | JournalTable | Caption


@dataclass(frozen=True)
class Style:
    """The arguments of an export. Giving any of them asks for just the table that a journal prints."""

    labels: dict[str, str]
    caption: str | None
    digits: int | None
    is_for_journal: bool

    @classmethod
    def of(cls, labels: Any, caption: Any, digits: Any) -> "Style":
        if caption is not None and not isinstance(caption, str):
            raise SORError(f"caption must be text, not a {type(caption).__name__}.")
        if digits is not None and (digits := whole_number("digits", digits, 0)) > _MOST_DIGITS:
            raise SORError(f"digits is the number of decimals, and can be at most {_MOST_DIGITS}.")
        return cls(read_labels(labels), caption, digits, any(each is not None for each in (labels, caption, digits)))

    def label(self, vocabulary: Vocabulary | None) -> Labels:
        return Labels(self.labels, is_drawn=False, vocabulary=vocabulary)


@dataclass(frozen=True)
class EstimateColumn:
    """A cell for each coefficient. With the `vocabulary` of its fit, the column marks that fit's reference levels."""

    cells: Mapping[str, str]
    vocabulary: Vocabulary | None = None

    def at_level(self, variable: str, level: str, name: str | None) -> str:
        if name is not None and name in self.cells:
            return self.cells[name]
        parts = {} if self.vocabulary is None else self.vocabulary.parts
        shown = (parts[name][0] for name in self.cells if len(parts.get(name, ())) == 1)
        return REFERENCE if any((part.variable, part.reference) == (variable, level) for part in shown) else ""


def coefficient_rows(names: Sequence[str], columns: Sequence[EstimateColumn], label: Labels) -> Iterator[Row]:
    """The rows of these coefficients. Those of a factor or a spline stand under a heading."""
    terms: dict[tuple[str, ...], dict[str, tuple[NamePart, ...]]] = {}
    for name in names:
        parts = label.vocabulary.parts.get(name, ())
        terms.setdefault(tuple(part.variable for part in parts) or (name,), {})[name] = parts

    def cells(name: str) -> tuple[str, ...]:
        return tuple(column.cells.get(name, "") for column in columns)

    for variables, members in terms.items():
        if all(part.is_whole for parts in members.values() for part in parts):
            for name, parts in members.items():
                words = TIMES.join(label(p.text) if label.has(p.text) else label.variable(p.variable) for p in parts)
                if len(parts) < 2 or label.has(name):
                    words = label(name, "Intercept") if name == "(Intercept)" else label.term(name)
                yield Row(words, cells(name))
            continue
        term = ":".join(variables)
        yield Row(label(term) if label.has(term) else TIMES.join(map(label.variable, variables)), ("",) * len(columns))
        if len(variables) == 1 and all(part.levels for (part,) in members.values()):
            yield from _level_rows({name: part for name, (part,) in members.items()}, columns, label)
            continue
        for name, parts in members.items():
            words = TIMES.join(label.suffix(part) for part in parts if not part.is_whole)
            yield Row(label(name) if label.has(name) else words, cells(name), "level")


def _level_rows(members: Mapping[str, NamePart], columns: Sequence[EstimateColumn], label: Labels) -> Iterator[Row]:
    variable = next(iter(members.values())).variable
    names = {part.suffix: name for name, part in members.items()}
    in_order = [level for part in members.values() for level in part.levels]
    for level in dict.fromkeys([*in_order, *names]):
        name = names.get(level)
        cells = tuple(column.at_level(variable, level, name) for column in columns)
        if any(cells):
            yield Row(label.level(variable, level) if name is None else label.suffix(members[name]), cells, "level")


def coefficient_table(table: pd.DataFrame, label: Labels) -> JournalTable:
    """A printed table that has a row for each coefficient of one fit."""
    columns = [
        EstimateColumn(column.to_dict(), label.vocabulary if k == 0 else None)
        for k, (_, column) in enumerate(table.items())
    ]
    return JournalTable(tuple(map(label, table.columns)), tuple(coefficient_rows(list(table.index), columns, label)))


def labelled(table: pd.DataFrame, label: Labels) -> JournalTable:
    """Any printed table, in the user's words."""
    if len(table) and all(name in label.vocabulary.parts for name in table.index):
        return coefficient_table(table, label)
    found = JournalTable.of(table)
    rows = tuple(replace(row, name=label.row(row.name)) for row in found.rows)
    return JournalTable(tuple(map(label, found.columns)), rows)
