"""Spreadsheets, Parquet, Stata, SPSS and SAS, each through its library."""

import io
import re
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from pysor.data.columns import Column, Contents
from pysor.data.words import Words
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
    rows, dates = {}, {}
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if line > (options.skip or 0) and cells.count("") < len(cells) and "".join(map(str, cells)).strip():
            rows[line] = [_spelt(cell, options.decimal or ".") for cell in cells]
            dates.update({str(cell): cell for cell in cells if isinstance(cell, date)})
    contents = from_rows(rows, None, options)
    for k, column in enumerate(contents.columns):
        cells = column.values
        if isinstance(cells, Words) and cells.words and dates.keys() >= set(cells.words):
            days = pd.Series([pd.Timestamp(dates[word]) for word in cells.words])
            contents.columns[k] = Column(column.name, pd.Series(cells.filled(days)))
    return contents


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
    with TemporaryDirectory() as folder:
        # pyreadstat needs a path, and the content may have been compressed.
        path = file if file.stat().st_size == len(raw) else Path(folder, "unpacked")
        if path != file:
            path.write_bytes(raw)
        frame, meta = getattr(library, f"read_{kind}")(str(path), **settings)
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
