"""Rows of text cells as a typed frame: the header, missing values, numbers and logicals."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import whole_number
from pysor.data.frame import LINE
from pysor.errors import DataWarning, SORError, suggest, warn

_MISSING = ("", "NA", ".", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>")
_LOGICAL = {"true": True, "false": False}
_INTEGER = re.compile(r"[+-]?[0-9]{1,400}")
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf(?:inity)?)")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other} '\u00a0\u202f][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`. The commands also set the last three."""

    sep: str | None
    decimal: str | None
    encoding: str | None
    skip: int | None
    na: tuple[str, ...]
    text: tuple[str, ...]
    sheet: str | None
    used: frozenset[str] | None = None  # the columns in which a stray word is an error; None for all
    label: str | None = None  # a column of ids, kept as text if the file has it
    by_line: bool = False  # whether the index is the line in the file

    @classmethod
    def checked(cls, sep: Any, decimal: Any, encoding: Any, skip: Any, na: Any, text: Any, sheet: Any) -> "Options":
        sep = "\t" if sep in ("\\t", "tab") else sep
        if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
            raise SORError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
        if decimal not in (None, ".", ","):
            raise SORError(f"decimal must be '.' or ',', not {decimal!r}.")
        na, text = (tuple(map(str, [item] if np.isscalar(item) else item or ())) for item in (na, text))
        return cls(sep, decimal, encoding, None if skip is None else whole_number("skip", skip, 0), na, text, sheet)

    def given(self) -> set[str]:
        return {name for name, value in list(vars(self).items())[:7] if value not in (None, ())}


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, and their lines. `sep` is None for a spreadsheet."""

    lines: list[int]
    rows: list[list[str]]
    sep: str | None

    @classmethod
    def of(cls, numbered: Iterable[tuple[int, list[str]]], sep: str | None) -> "Grid":
        grid = cls([], [], sep)
        for line, row in numbered:
            if "".join(row).strip():
                grid.lines.append(line)
                grid.rows.append(row)
        return grid


@dataclass(frozen=True)
class _Column:
    """Codes into the distinct spellings, with -1 for missing."""

    name: str
    codes: np.ndarray
    words: list[str]
    lines: list[int]

    def place(self, word: str) -> str:
        return (
            f"{word!r:.60} in column {self.name!r}, line {self.lines[np.argmax(self.codes == self.words.index(word))]}"
        )

    def filled(self, values: list[Any], dtype: Any, missing: Any) -> np.ndarray:
        return np.array([*values, missing], dtype=dtype)[self.codes]


def frame_of(grid: Grid, options: Options) -> pd.DataFrame:
    start = _header_row(grid, options)
    names, lines, rows = [cell.strip() for cell in grid.rows[start]], grid.lines[start + 1 :], grid.rows[start + 1 :]
    if not rows:
        raise SORError("it has a header but no rows.")
    # R's write.table leaves the row names' column out of the header.
    longer = all(len(row) == len(names) + 1 for row in rows) and any(row[-1].strip() for row in rows)
    if longer and len({row[0] for row in rows}) == len(rows):
        names.insert(0, "")
        if grid.sep == "," or [row[0].strip() for row in rows] != [str(k + 1) for k in range(len(rows))]:
            warn(
                DataWarning(
                    "The header is one cell short, so the first column was taken for row names, as R writes them."
                )
            )
    while names and not names[-1] and not any("".join(row[len(names) - 1 :]).strip() for row in rows):
        names.pop()
    for line, row in zip(lines, rows, strict=True):
        if len(row) != len(names) and (len(row) < len(names) or "".join(row[len(names) :]).strip()):
            raise SORError(
                f"line {line} has {len(row)} cell(s), but the header on line {grid.lines[start]} has {len(names)}: "
                f"{(grid.sep or ',').join(row)!r:.80}. Mend that line, or settle the layout with sep= (--sep) and "
                "skip= (--skip)."
            )
    for name in set(options.text) - set(names):
        raise SORError(f"text names the column {name!r}, which is not there.{suggest(name, names)}")
    columns = [_column(name, [row[k] for row in rows], lines, options) for k, name in enumerate(names)]
    columns = [column for column in columns if column.name or column.words]
    index = pd.Index(lines, name=LINE) if options.by_line else pd.RangeIndex(len(rows))
    if columns and not columns[0].name and len(columns[0].words) == len(rows):
        words = columns.pop(0).words
        if not options.by_line and not all(map(_INTEGER.fullmatch, words)):
            index = pd.Index(words)
    as_text = {*options.text, options.label}
    decimal = options.decimal or _decimal_mark([c for c in columns if c.name not in as_text], grid.sep)
    values = {}
    for k, column in enumerate(columns):
        try:
            typed = None if column.name in as_text else _typed(column, decimal, options.decimal is not None)
        except SORError:
            if options.used is None or column.name in options.used:
                raise
            typed = None
        if options.used is None and isinstance(typed, np.ndarray) and typed.dtype == np.float64:
            _warn_of_merging(column, typed)
        values[k] = column.filled(column.words, object, None) if typed is None else typed
    return pd.DataFrame(values, index).set_axis(
        [column.name or f"V{k + 1}" for k, column in enumerate(columns)], axis=1
    )


def _warn_of_merging(column: _Column, values: np.ndarray) -> None:
    """1.1 and 1.10 are one number, but may be two ids."""
    present = column.codes >= 0
    numbers = np.empty(len(column.words))
    numbers[column.codes[present]] = values[present]
    if len(np.unique(numbers)) == len(numbers):
        return
    spellings = pd.Series(column.words).str.replace(r"[.,]0*$", "", regex=True)
    twins = pd.DataFrame({"number": numbers, "spelling": spellings})[numbers != 0].drop_duplicates()
    if len(twins := twins[twins.duplicated("number", keep=False)].sort_values("number")):
        first, second = (column.words[k] for k in twins.index[:2])
        warn(
            DataWarning(
                f"{column.place(second)}, and {first!r} were read as one number. If they are different labels, keep "
                "the column as text with text=."
            )
        )


def _header_row(grid: Grid, options: Options) -> int:
    if not grid.rows:
        raise SORError("it is empty.")
    if options.skip is not None:
        return 0
    sample = grid.rows[:200]
    filled = [sum(bool(cell.strip()) for cell in row) for row in sample]
    width, most = Counter(map(len, reversed(sample))).most_common(1)[0][0], max(filled)
    # A title has few cells, even where a spreadsheet has padded it with empty ones.
    start = next((k for k, row in enumerate(sample) if len(row) >= width - 1 and filled[k] > most / 2), 0)
    # A title that happens to fall one cell short is told from R's header by the true header below it.
    if (
        filled[start] < most
        and start + 2 < len(sample)
        and not _numbers(sample[start + 1])
        and _numbers(sample[start + 2]) > 1
    ):
        start += filled[start + 1] == most
    if _numbers(sample[start]) >= filled[start] / 2:
        raise SORError(
            f"no header was found: line {grid.lines[start]} holds numbers ({', '.join(sample[start])!r:.80}). Add a "
            "line of column names, or say how many lines lie above it with skip= (--skip), and the separator with sep= "
            "(--sep)."
        )
    return start


def _numbers(row: list[str]) -> int:
    return sum(_looks_numeric(cell.strip()) for cell in row)


def _looks_numeric(word: str) -> bool:
    return _spelt_with(".", word) or _spelt_with(",", word)


def _is_plain(word: str) -> bool:
    return any(pattern.fullmatch(word) for pattern in _PLAIN.values())


def _spelt_with(mark: str, word: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(word) or _GROUPED[mark].fullmatch(word))


def _column(name: str, cells: list[str], lines: list[int], options: Options) -> _Column:
    codes, spellings = pd.factorize(np.array(cells, dtype=object))
    missing = {*_MISSING, *options.na}
    tidy = [
        re.sub("^\u2212(?=[0-9.,])", "-", word) if word[:1] == "\u2212" else word for word in map(str.strip, spellings)
    ]
    # A numeric code is missing however it is spelt: -99, -99.0 or -99,00.
    if numeric := {float(code.replace(",", ".")) for code in options.na if _is_plain(code)}:
        missing |= {word for word in tidy if _is_plain(word) and float(word.replace(",", ".")) in numeric}
    if name == options.label:
        tidy = [re.sub(r"^([0-9]+)[.,]0$", r"\1", word) for word in tidy]  # 19.0 is how floats spell the id 19
    merged, words = pd.factorize(np.array([None if word in missing else word for word in tidy], dtype=object))
    return _Column(name, merged[codes], list(words), lines)


def _decimal_mark(columns: list[_Column], sep: str | None) -> str | None:
    """The mark that the file shows beyond doubt, as in 0,5; 1,234 could be either. None if it does not."""
    shown = [
        mark
        for mark, other in (".,", ",.")
        if any(
            mark in word and _spelt_with(mark, word) and not _GROUPED[other].fullmatch(word)
            for column in columns
            for word in column.words[:2000]
        )
    ]
    if sep == ";":
        return shown[-1] if shown else None
    return shown[0] if shown else "."


def _typed(column: _Column, decimal: str | None, grouping: bool) -> Any:
    """The column as numbers or logicals, or None if it is text."""
    words, complete = column.words, (column.codes >= 0).all()
    if words and all(word.lower() in _LOGICAL for word in words):
        values = column.filled([_LOGICAL[word.lower()] for word in words], object, None)
        return values.astype(bool) if complete else pd.array(values, dtype="boolean")
    if words and all(map(_INTEGER.fullmatch, words)):
        whole = [*map(int, words)]
        # 007 and 7 are different labels, and so are numbers too long for an integer.
        if (
            len(set(whole)) < len({word.lstrip("+") if int(word) else word.lstrip("+-") for word in words})
            or max(map(abs, whole)) >= 2**63
        ):
            return None
        if complete or max(map(abs, whole)) > 2**53:
            return (
                column.filled(whole, np.int64, 0)
                if complete
                else pd.array(column.filled(whole, object, None), dtype="Int64")
            )
    odd = [word for word in words if not (_PLAIN[decimal] if decimal else _INTEGER).fullmatch(word)]
    # A number with both marks, as in 1,034.5, shows that its column groups thousands.
    if decimal and (grouping or any(decimal in word and _GROUPED[decimal].fullmatch(word) for word in odd)):
        odd = [word for word in odd if not _GROUPED[decimal].fullmatch(word)]
    if not odd:
        table = str.maketrans({character: "." if character == decimal else None for character in "., '\u00a0\u202f"})
        return column.filled([float(word.translate(table)) for word in words], float, np.nan)
    counts = np.bincount(column.codes[column.codes >= 0])
    for kind, fits in (("numbers", _looks_numeric), ("logicals", lambda word: word.lower() in _LOGICAL)):
        good = np.array([fits(word) for word in words])
        if counts[good].sum() < counts.sum() / 2:
            continue
        if good.all():
            raise SORError(
                f"{column.place(odd[0])}, is ambiguous: its mark may be a decimal point or may group thousands. Say "
                "which is the decimal mark with decimal= (--decimal), or keep the column as text with text= (--text)."
            )
        raise SORError(
            f"{column.place(words[good.argmin()])}, is out of place among {kind}. Mend it; or name it as missing with "
            "na= (--na); or keep the column as text with text= (--text)."
        )
    return None
