"""`read_table`: a data frame from a file as people save it."""

import os
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.cells import Grid, Options, frame_of
from pysor.data.delimited import read_grid
from pysor.errors import DataWarning, SORError, listing, require, suggest, warn


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    na: str | Collection[str] = (),
    text: str | Collection[str] = (),
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, .rds or .RData. The keywords settle what a file leaves open.

    Args:
        path: The file. Its extension gives the format, and any that is not known means delimited text.
        sep: The character between cells; " " is any run of spaces.
        decimal: "." or ",". Once it is given, the other one may group thousands.
        encoding: Such as "cp1250".
        skip: The number of lines above the header.
        na: Further spellings of a missing value, such as "-99".
        text: Columns to keep as text.
        sheet: The Excel sheet, or the data frame in an .RData file.
    """
    return read(path, Options.checked(sep, decimal, encoding, skip, na, text, sheet))


def read(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise SORError(f"read_table needs the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    reader = _READERS.get(file.suffix.lower(), _delimited)
    for name in options.given() - _OPTIONS.get(reader, set()):
        raise SORError(f"{file.name}: the option {name} does not apply to this kind of file.")
    try:
        if not file.exists():
            siblings = os.listdir(file.parent) if file.parent.is_dir() else []
            raise SORError(f"there is no such file.{suggest(file.name, siblings)}")
        return reader(file, options)
    except SORError as error:
        raise SORError(f"{file.name or file}: {error}") from error.__cause__
    except Exception as error:  # each library has its own errors for a damaged file
        raise SORError(f"{file.name or file} could not be read ({type(error).__name__}: {error}).") from error


def _delimited(file: Path, options: Options) -> pd.DataFrame:
    return frame_of(read_grid(file.read_bytes(), options), options)


def _pick(tables: dict[str, Any], sheet: str | None, kind: str) -> Any:
    if sheet is not None and sheet not in tables:
        raise SORError(f"there is no {kind} {sheet!r}.{suggest(sheet, tables)} It has: {listing(tables)}.")
    if not tables:
        raise SORError(f"it holds no {kind} with data.")
    if sheet is None and len(tables) > 1:
        raise SORError(f"it has several {kind}s: {listing(tables)}. Choose one with sheet= (--sheet).")
    return tables[sheet or next(iter(tables))]


def _excel(file: Path, options: Options) -> pd.DataFrame:
    calamine = require("python_calamine", "excel", "Reading a spreadsheet")
    with file.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    rows = _pick({name: rows for name, rows in sheets.items() if rows}, options.sheet, "sheet")

    def spelt(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", options.decimal or ".")
        return str(cell)

    numbered = [(line, [*map(spelt, row)]) for line, row in enumerate(rows, 1) if line > (options.skip or 0)]
    return frame_of(Grid.of(numbered, None), options)


def _parquet(file: Path, options: Options) -> pd.DataFrame:
    require("pyarrow", "parquet", "Reading Parquet")
    # Nullable types keep large ids exact where some are missing.
    return pd.read_parquet(file, dtype_backend="numpy_nullable")


def _statistical(file: Path, options: Options) -> pd.DataFrame:
    library = require("pyreadstat", "stats-files", "Reading Stata, SAS and SPSS files")
    kind = file.suffix.lower()[1:]
    reader = getattr(library, "read_" + {"zsav": "sav", "xpt": "xport"}.get(kind, kind))
    frame, meta = reader(str(file), **({"encoding": options.encoding} if options.encoding else {}))
    labels = dict(meta.variable_value_labels)
    catalogs = [path for path in (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")) if path.exists()]
    if kind == "sas7bdat" and catalogs:
        formats = library.read_sas7bcat(str(catalogs[0]))[1].value_labels
        labels = {name: formats[key] for name, key in meta.variable_to_label.items() if key in formats}
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            # These formats write a missing string as an empty one.
            frame[name] = frame[name].mask(frame[name].eq(""))
        if labels.get(name):
            frame[name] = _labelled(frame[name], labels[name])
    return frame


def _labelled(column: pd.Series, labels: dict[Any, str]) -> Any:
    """A factor with its levels in the order of their codes, if every value has a label."""
    codes = sorted(labels, key=lambda code: (isinstance(code, str), code))
    known = column.isin(codes)
    if (known | column.isna()).all():
        texts = list(labels.values())
        levels = [labels[code] if texts.count(labels[code]) == 1 else f"{labels[code]} ({code})" for code in codes]
        return pd.Categorical(column.map(dict(zip(codes, levels, strict=True))), levels)
    if known.any():
        shown = listing(f"{code} = {labels[code]}" for code in column[known].unique())
        warn(
            DataWarning(
                f"Only some values of {column.name!r} have labels ({shown}), so its codes were kept. Recode any that "
                "mean missing."
            )
        )
    return column


def _rdata(file: Path, options: Options) -> pd.DataFrame:
    library = require("rdata", "rdata", "Reading R's data files")
    classes = dict(library.conversion.DEFAULT_CLASS_MAP)
    plain = classes["data.frame"]

    def frame(columns: Any, attributes: Any) -> Any:
        # scale() leaves a matrix of one column.
        return plain({name: np.ravel(c) if np.shape(c)[1:] == (1,) else c for name, c in columns.items()}, attributes)

    single = file.suffix.lower() == ".rds"
    with warnings.catch_warnings():
        # A tibble is read as the data frame that it is, with a warning about its classes.
        warnings.filterwarnings("ignore", "Missing constructor")
        try:
            found = (library.read_rds if single else library.read_rda)(
                file, constructor_dict=classes | {"data.frame": frame}
            )
        except Exception as error:
            raise SORError(
                f"it could not be read ({error!r}). It may hold a function, a model or a matrix column. "
                "In R, save a plain data frame on its own with saveRDS()."
            ) from error
    found = {file.stem: found} if single else found
    frames = {str(name): item for name, item in found.items() if isinstance(item, pd.DataFrame)}
    return _pick(frames, options.sheet, "data frame").rename(columns=str)


_READERS: dict[str, Callable[[Path, Options], pd.DataFrame]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _excel),
    **dict.fromkeys((".parquet", ".pq"), _parquet),
    **dict.fromkeys((".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"), _statistical),
    **dict.fromkeys((".rds", ".rdata", ".rda"), _rdata),
}
_OPTIONS: dict[Callable[[Path, Options], pd.DataFrame], set[str]] = {
    _delimited: {"decimal", "skip", "na", "text", "sep", "encoding"},
    _excel: {"decimal", "skip", "na", "text", "sheet"},
    _statistical: {"encoding"},
    _rdata: {"sheet"},
}
