"""Spreadsheets, Parquet, Stata, SPSS and SAS, each through its library."""

import io
import re
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from pysor.data.columns import Column, Contents
from pysor.errors import require
from pysor.files.grid import from_rows
from pysor.files.options import Options

# How each format starts, by pyreadstat's name for it.
STATISTICAL = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{456,480}SPSSPORT|.{40,44}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def read_spreadsheet(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of one sheet. Its cells are read as those of a CSV file are."""
    calamine = require("python_calamine", "excel", "Reading a spreadsheet")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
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
    require("pyarrow", "parquet", "Reading Parquet")
    frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
    return Contents([Column(str(name), values) for name, values in frame.items()], frame.index)


def read_statistical(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of a Stata, SPSS or SAS file, with their labels and their declared missing values."""
    library = require("pyreadstat", "stats-files", "Reading Stata, SAS and SPSS files")
    kind = next(name for name, start in STATISTICAL.items() if re.match(start, raw, re.DOTALL))
    settings: dict[str, object] = {"encoding": options.encoding} if options.encoding else {}
    if kind == "sav":
        settings["user_missing"] = True
    frame, meta = getattr(library, f"read_{kind}")(io.BytesIO(raw), **settings)
    labels = meta.variable_value_labels
    catalogs = [path for path in (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")) if path.exists()]
    if kind == "sas7bdat" and catalogs:
        formats = library.read_sas7bcat(str(catalogs[0]))[1].value_labels
        labels = {name: formats[key] for name, key in meta.variable_to_label.items() if key in formats}
    columns = []
    for name, values in frame.items():
        single = meta.readstat_variable_types[name] == "float" and values.dtype.kind == "f"
        missing = [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())]
        columns.append(Column(name, values.astype("float32") if single else values, labels.get(name, {}), missing))
    return Contents(columns, frame.index)
