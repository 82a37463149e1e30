"""The columns that any file format gives, and the one set of rules that makes a frame of them."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pysor import limits
from pysor.data import words
from pysor.data.column_doubts import FACTS_KEY, Facts
from pysor.data.dates import read_dates
from pysor.data.words import Words
from pysor.errors import LINE, SORError, suggest
from pysor.formula.values import Unreadable, from_python, level_label, vector

_SWAPPED = (
    "the spreadsheet stored some of its dates as dates and left others as text, so it may have swapped the day and "
    "the month of those that it stored. Enter them all as year-month-day, or keep them as text with text= (--text)."
)


@dataclass(frozen=True)
class Column:
    """A column as a file holds it. `Words` have no type yet.

    `labels` are those of its values, and `label` is that of the variable.
    `missing` has the ranges that are declared missing. `zone` is the time zone of times that are stored in UTC.
    """

    name: str
    values: pd.Series | Words
    labels: dict[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, Any]] = ()
    label: str = ""
    zone: str = ""

    @classmethod
    def unreadable(cls, name: str, row_count: int, reason: str) -> "Column":
        """A column that is refused if a model uses it, so that the rest of the file is still of use."""
        return cls(name, pd.Series([Unreadable(reason)] * row_count))


@dataclass(frozen=True)
class Contents:
    """What a file holds. `decimal` is the mark in its `Words`, if that is known, and `sep` lies between its cells.

    `dates` are the words that a spreadsheet stored as dates.
    """

    columns: list[Column]
    index: pd.Index
    decimal: str | None = None
    sep: str | None = None
    dates: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Choices:
    """What the user has settled about the columns.

    The commands set the last three. `ids` names the columns whose words stay as written. With `by_line`, the index of a
    text file or a sheet is each row's line. `may_lack` has those of `text` and `codes` that are another file's.
    """

    decimal: str | None = None
    na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    by_line: bool = False
    may_lack: tuple[str, ...] = ()


def make_frame(contents: Contents, choices: Choices) -> pd.DataFrame:
    """The frame of a file's contents. No column is refused here, since the model may not use it."""
    if contents.index.name == LINE:
        contents = _without_margins(contents, choices.by_line)
    names = [column.name for column in contents.columns]
    for option, wanted in (("text", choices.text), ("codes", choices.codes)):
        for name in set(wanted) - {*names, *choices.may_lack}:
            raise SORError(
                f"{option}= (--{option}) names the column {name!r}, which is not there.{suggest(name, names)}"
            )
    contents = replace(contents, decimal=contents.decimal or _decimal_mark(contents, choices))
    arrays, facts = {}, {}
    for k, column in enumerate(contents.columns):
        if isinstance(column.values, Words):
            arrays[k], facts[column.name] = _from_words(column.name, column.values, contents, choices)
        else:
            arrays[k], facts[column.name] = _from_stored(column, column.values, choices)
        if label := column.label.strip():
            facts[column.name]["label"] = label
    frame = pd.DataFrame(arrays, _index_without(contents.index, choices.na), copy=False)
    frame.columns = pd.Index(names)
    if any(facts.values()):
        # pandas copies attrs at every step, which for a string costs nothing.
        frame.attrs[FACTS_KEY] = json.dumps({name: known for name, known in facts.items() if known})
    return frame


def _index_without(index: pd.Index, na: tuple[str, ...]) -> pd.Index:
    """An index with the values that `na` names made missing. A model may use its named levels as columns."""
    if not na or index.name == LINE or not any(index.names):
        return index
    levels = []
    for k, name in enumerate(index.names):
        values = pd.Series(index.get_level_values(k))
        levels.append(_from_stored(Column(name, values), values, Choices(na=na))[0] if name else values)
    return pd.MultiIndex.from_arrays(levels, names=index.names) if levels[1:] else pd.Index(levels[0], name=index.name)


def _without_margins(contents: Contents, by_line: bool) -> Contents:
    """A grid less its columns with no name that are empty, or that come first and hold row names."""
    index = contents.index if by_line else pd.RangeIndex(len(contents.index))
    columns = [column for column in contents.columns if column.name or _distinct_count(column)]
    if columns and not columns[0].name and _distinct_count(columns[0]) == len(index):
        first = columns.pop(0).values
        if isinstance(first, Words) and not by_line and not all(map(words.is_integer, first.words)):
            index = pd.Index(first.filled(pd.Series(first.words)))
    named = [replace(column, name=column.name or f"V{k}") for k, column in enumerate(columns, 1)]
    return replace(contents, columns=named, index=index)


def _distinct_count(column: Column) -> int:
    return len(column.values.words) if isinstance(column.values, Words) else column.values.nunique()


def _decimal_mark(contents: Contents, choices: Choices) -> str | None:
    """The mark that the columns show. If none does, it is a point, unless semicolons hint at a comma."""
    unsettled = [column.values for column in contents.columns if column.name not in (*choices.text, *choices.ids)]
    shown = words.decimal_mark((values.words for values in unsettled if isinstance(values, Words)), contents.sep)
    return shown or (None if contents.sep == ";" else ".")


def _from_words(name: str, column: Words, contents: Contents, choices: Choices) -> tuple[ExtensionArray, Facts]:
    if name in choices.ids:
        column = column.respelt(map(words.without_zero_fraction, column.words))
    if name in choices.ids or name in choices.text:
        return column.filled(pd.Series(column.words)), {"text": True}
    if not contents.dates.isdisjoint(column.words) and (dates := read_dates(column.words)):
        if _may_be_swapped(column.words, contents.dates):
            return pd.array([Unreadable(_SWAPPED)] * len(column), dtype=object), {}
        return column.filled(_without_dates(_as_dates(pd.Series(dates)), choices.na)), {}
    if (logicals := words.to_logicals(column)) is not None:
        return column.filled(logicals), {}
    if (numbers := words.to_numbers(column, contents.decimal, choices.decimal is not None)) is None:
        return column.filled(pd.Series(column.words)), {"untyped": True}
    facts: Facts = {}
    if numbers.dtype.kind == "f" and (spellings := words.two_spellings(column.words, numbers)):
        facts["spellings"] = spellings
    # Only counts are doubted for this, and no table of counts is longer.
    guessed = contents.decimal if choices.decimal is None and len(column) <= limits.SAMPLING_CELLS else None
    if guessed and (word := words.maybe_thousands(column.words, guessed)):
        facts["thousands"] = word
    return column.filled(numbers), facts


def _may_be_swapped(cells: list[str], stored: frozenset[str]) -> bool:
    """A spreadsheet that expects the month first turns 03/05/2021 into 5 March, and leaves 25/12/2021 as text."""
    if not any(re.match(r"\d\d?[-/.] ?\d", cell) for cell in cells if cell not in stored):
        return False
    dates = [pd.Timestamp(cell) for cell in cells if cell in stored]
    return all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates)


def _from_stored(column: Column, values: pd.Series, choices: Choices) -> tuple[ExtensionArray, Facts]:
    kind = pd.api.types.infer_dtype(values)
    if kind == "mixed" and isinstance(values.iloc[0], Unreadable):
        return values.array, {}
    labels: dict[Any, str] = {}
    if kind == "string":
        values, labels = _stored_text(column, values, choices.na)
    elif kind in ("integer", "floating", "decimal"):
        values, labels = _stored_numbers(column, values, choices.na)
    elif kind == "categorical":
        values = _stored_factor(values, choices.na)
    elif kind in ("date", "datetime", "datetime64"):
        values = _without_dates(_as_dates(values), choices.na, column.zone)
    if column.name in choices.text:
        return values.astype(object).map(level_label, na_action="ignore").array, {"text": True}
    if column.name in choices.codes or not labels:
        return values.array, {}
    return _labelled(values, dict(sorted(labels.items())))


def _stored_text(column: Column, values: pd.Series, na: tuple[str, ...]) -> tuple[pd.Series, dict[Any, str]]:
    """Text with its missing values made so, and the labels of the other values."""
    # Padding is not part of a value, and most formats write a missing string as an empty one.
    labels = {code.strip(): label for code, label in column.labels.items() if isinstance(code, str)}
    absent = {"", *na, *(code for code, label in labels.items() if label in na)}
    text = Words.of(values, absent)
    for low, high in column.missing:
        absent |= {word for word in (*text.words, *labels) if str(low).strip() <= word <= str(high).strip()}
    if not absent.isdisjoint(text.words):
        text = text.respelt(None if word in absent else word for word in text.words)
    values = pd.Series(text.filled(pd.Series(text.words, dtype=values.dtype)))
    return values, {code: label for code, label in labels.items() if code not in absent}


def _stored_numbers(column: Column, values: pd.Series, na: tuple[str, ...]) -> tuple[pd.Series, dict[Any, str]]:
    """Numbers with their missing values made so, and the labels of the other values."""
    # Stata and SAS also label their missing values .a to .z, which are not codes of a numeric column.
    labels = {code: label for code, label in column.labels.items() if not isinstance(code, str) and pd.notna(code)}
    named = [*words.plain_numbers(na), *(code for code, label in labels.items() if label in na)]
    missing = [*column.missing, *((code, code) for code in named)]
    if missing:
        # As a formula sees them: neither a decimal nor a float32 of -99.9 equals the double -99.9.
        numbers = vector(from_python(values, column.name))
        if values.dtype.kind in "iu" and (np.abs(numbers) >= words.LARGEST_EXACT).any():
            values = values.convert_dtypes()  # a missing value would make floats of plain integers, and merge ids
        values = values.mask(np.any([(low <= numbers) & (numbers <= high) for low, high in missing], axis=0))
    return values, {code: text for code, text in labels.items() if not any(a <= code <= b for a, b in missing)}


def _stored_factor(values: pd.Series, na: tuple[str, ...]) -> pd.Series:
    """A factor whose levels follow the rules for text, and keep their order."""
    levels = values.cat.categories
    spelt = Words.of(np.array([level_label(level) for level in levels], dtype=object), ("", *na))
    if pd.api.types.infer_dtype(levels) != "string":
        return values.cat.remove_categories(levels[spelt.codes < 0])
    codes = np.append(spelt.codes, -1)[values.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, spelt.words, values.cat.ordered))


def _without_dates(values: pd.Series, na: tuple[str, ...], zone: str = "") -> pd.Series:
    """Dates less the days that `na` names, as 1900-01-01 for an unknown one."""
    days = {(date.year, date.month, date.day) for word in na for date in read_dates([word]) or ()}
    if not days:
        return values
    local = values
    if zone:
        with suppress(KeyError):  # R too takes a zone that it does not know for UTC
            local = values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values.mask([pd.notna(value) and (value.year, value.month, value.day) in days for value in local])


def _as_dates(values: pd.Series) -> pd.Series:
    try:
        return pd.to_datetime(values)
    except ValueError:  # a year such as 9999 is out of range for pandas 2
        return values


def _labelled(values: pd.Series, labels: dict[Any, str]) -> tuple[ExtensionArray, Facts]:
    """A factor with its levels in the order of their codes, if every value has a label. Otherwise the codes stay."""
    counts = Counter(labels.values())
    levels = [label if counts[label] == 1 else f"{label} ({level_label(code)})" for code, label in labels.items()]
    facts: Facts = {"labels": list(zip(labels, levels, strict=True))}
    places = pd.Index(list(labels)).get_indexer(values)
    if np.any((places < 0) & values.notna()):
        return values.array, facts
    return pd.Categorical.from_codes(places, levels), facts
