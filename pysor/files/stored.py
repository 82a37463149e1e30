"""Spreadsheets and Parquet, each through its library."""

import inspect
import io
import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from pysor.data import arrow
from pysor.errors import SORError, require
from pysor.files.columns import Column, Contents
from pysor.files.grid import from_rows
from pysor.files.options import Options

WRONG_ENCODING = "codec|convert string|wrapping|utf-?8"
# How the libraries word an error that one cell causes, and what the user can do about it.
_BAD_CELLS = {
    "out of range|out of bounds|magnitude|too large|date type": "it has an impossible date or time ({}). Mend it.",
    WRONG_ENCODING: (
        "some of its text is not in the file's encoding ({}). Mend that text. For a Stata, SPSS or SAS file, you may "
        "instead name the right encoding with encoding= (--encoding)."
    ),
}


def read_spreadsheet(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of one sheet. Its cells are read as those of a CSV file are."""
    calamine = require("python_calamine", "excel", "Reading a spreadsheet")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    # The ranges of merged cells are not used. Later versions of the library warn unless they are told so.
    can_be_told = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    unmerged = {"load_merged_cells": False} if can_be_told else {}
    sheets = {name: book.get_sheet_by_name(name, **unmerged) for name in book.sheet_names}
    sheet = options.pick({name: sheet for name, sheet in sheets.items() if sheet.height}, "sheet")
    rows, dates = {}, set[str]()
    for line, cells in enumerate(sheet.iter_rows(), 1):
        # Counting the empty cells first is quick, where one far cell has stretched the sheet to a million rows.
        if line > (options.skip or 0) and cells.count("") < len(cells) and "".join(map(str, cells)).strip():
            rows[line] = [_spelt(cell, options.decimal or ".") for cell in cells]
            dates.update(str(cell) for cell in cells if isinstance(cell, date))
    return replace(from_rows(rows, None, options), dates=frozenset(dates))


def _spelt(cell: object, decimal: str) -> str:
    return repr(cell).removesuffix(".0").replace(".", decimal) if isinstance(cell, float) else str(cell)


def read_parquet(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of a Parquet file. Nullable types keep large ids exact where some are missing."""
    pyarrow = require("pyarrow", "parquet", "Reading Parquet")

    def read(names: list[str] | None) -> pd.DataFrame:
        frame = pd.read_parquet(io.BytesIO(raw), columns=names, dtype_backend="numpy_nullable")
        for _, values in frame.select_dtypes("string").items():
            pyarrow.array(values).validate(full=True)  # Arrow checks the encoding only if asked
        return frame

    schema = require("pyarrow.parquet", "parquet", "Reading Parquet").read_schema(io.BytesIO(raw))
    of_pandas = schema.pandas_metadata or {}
    frame, unreadable = readable_part(read, [n for n in schema.names if n not in of_pandas.get("index_columns", ())])
    fields = {field.name: field for field in schema}
    # Parquet stores a categorical of numbers as plain numbers, and only pandas' own note says what it was.
    factors = {c["name"]: c["metadata"] for c in of_pandas.get("columns", ()) if c["pandas_type"] == "categorical"}
    columns = []
    for key, values in frame.items():
        name = str(key)
        values = _bytes_as_text(arrow.nan_as_missing(values))
        if name in factors and not isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(pd.CategoricalDtype(ordered=factors[name]["ordered"]))
        columns.append(Column(name, arrow.as_written(values, fields[name]) if name in fields else values))
    return Contents(columns + unreadable, frame.index)


def _bytes_as_text(values: pd.Series) -> pd.Series:
    """Text that a database wrote as plain bytes. Other bytes, such as those of a hashed id, stay as they are."""
    if pd.api.types.infer_dtype(values) != "bytes":
        return values
    try:
        texts = {cell: cell.decode() for cell in values.dropna().unique()}
    except UnicodeError:
        return values
    return values.map(texts) if all(text.isprintable() for text in texts.values()) else values


def readable_part(
    read: Callable[[list[str] | None], pd.DataFrame], all_names: list[str]
) -> tuple[pd.DataFrame, list[Column]]:
    """The columns that can be read, and the others. A library gives up on a whole file for one bad cell."""
    reasons: dict[str, str] = {}

    def parts(names: list[str] | None) -> list[pd.DataFrame]:
        try:
            return [read(names)]
        except Exception as error:
            reason = next((text for words, text in _BAD_CELLS.items() if re.search(words, str(error), re.I)), None)
            if reason is None:
                raise
            names = names or all_names
            if half := len(names) // 2:
                return parts(names[:half]) + parts(names[half:])
            reasons[names[0]] = reason.format(error)
            return []

    if not (found := parts(None)):
        raise SORError(next(iter(reasons.values())))
    frame = pd.concat(found, axis=1) if len(found) > 1 else found[0]
    return frame, [Column.unreadable(name, len(frame), reason) for name, reason in reasons.items()]
