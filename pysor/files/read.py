"""`read_table`: find a file's format from its content, and read it."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pysor.errors import SORError, suggest
from pysor.files import statistical, stored
from pysor.files.columns import Contents, make_frame
from pysor.files.delimited import read_delimited
from pysor.files.options import Options
from pysor.files.rdata import read_rdata

_COMPRESSIONS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_PACKED = r"(\.gz|\.bz2|\.xz)?"
_CATALOG = rf"\.sas7bcat{_PACKED}"
# How the content of each format starts, its reader, and the options of layout that apply to it.
_FORMATS: list[tuple[bytes, Callable[[bytes, Path, Options], Contents], set[str]]] = [
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", stored.read_spreadsheet, {"decimal", "skip", "sheet"}),
    (rb"PAR1[\0-\x1f]", stored.read_parquet, set()),
    (b"|".join(statistical.STARTS.values()), statistical.read_statistical, {"encoding"}),
    (rb"RD[ABX][23]\r?\n|[BX]\n[\0\x02\x03]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", read_rdata, {"encoding", "sheet"}),
    (rb"", read_delimited, {"decimal", "skip", "sep", "encoding"}),
]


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
    codes: str | Collection[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, .rds or .RData. The keywords settle what a file leaves open.

    Args:
        path: The file, compressed or not. Its content gives the format.
        sep: The character between cells; " " is any run of spaces.
        decimal: "." or ",". Once it is given, the other one may group thousands.
        encoding: The encoding of the text, such as "cp1250".
        skip: The number of lines above the header.
        na: Further spellings of a missing value, such as "-99".
        text: Columns to keep as text.
        sheet: The Excel sheet, the data frame in an .RData file, or the file in a zip archive.
        codes: Columns with value labels to keep as their codes. Otherwise they become factors of their labels.

    Returns:
        A pandas DataFrame. A doubt about one of its columns is raised later, when a model uses that column.

    Examples:
        >>> pysor.read_table("examples/referrals.csv").shape
        (2023, 7)
    """
    return read(path, Options.checked(sep, decimal, skip, na, text, codes, encoding=encoding, sheet=sheet))


def read(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """The frame in a file. Every error names the file."""
    if not isinstance(path, str | os.PathLike):
        raise SORError(f"read_table needs the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        if not file.exists():
            siblings = os.listdir(file.parent) if file.parent.is_dir() else []
            raise SORError(f"there is no such file.{suggest(file.name, siblings)}")
        return make_frame(_contents(file.read_bytes(), file, options), options)
    except SORError as error:
        raise SORError(f"{file.name or file}: {error}") from error.__cause__
    except Exception as error:  # each library has its own errors for a damaged file
        raise SORError(f"{file.name or file} could not be read ({type(error).__name__}: {error}).") from error


def _decompressed(raw: bytes) -> bytes:
    for start, opener in _COMPRESSIONS.items():
        if re.match(start, raw):
            return _decompressed(opener(io.BytesIO(raw)).read())  # type: ignore[operator]
    return raw


def _catalogs(data: str, names: Collection[str]) -> list[str]:
    """The SAS catalogues for a data file: that of its own name, and then the one called formats."""
    stems = (re.escape(re.sub(rf"(\.sas7bdat|\.xpt)?{_PACKED}$", "", Path(data).name.lower())), "formats")
    return [name for stem in stems for name in names if re.fullmatch(stem + _CATALOG, Path(name).name.lower())]


def _from_archive(archive: zipfile.ZipFile, members: list[str], file: Path, options: Options) -> Contents:
    tables = {name: name for name in members if not re.search(f"{_CATALOG}$", name.lower())}
    name = options.pick(tables, "file") if len(tables) != 1 else next(iter(tables))
    catalogs = tuple(_decompressed(archive.read(catalog)) for catalog in _catalogs(name, members))
    options = replace(options, sheet=None if len(members) > 1 and options.sheet == name else options.sheet)
    return _contents(archive.read(name), file.with_name(Path(name).name), replace(options, catalogs=catalogs))


def _contents(raw: bytes, file: Path, options: Options) -> Contents:
    raw = _decompressed(raw)
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        # A workbook is a zip archive too.
        if {"[Content_Types].xml", "mimetype"}.isdisjoint(members):
            return _from_archive(archive, members, file, options)
    if any(re.match(statistical.STARTS[kind], raw) for kind in statistical.SAS):
        beside = [file.with_name(name).read_bytes() for name in _catalogs(file.name, sorted(os.listdir(file.parent)))]
        options = replace(options, catalogs=(*options.catalogs, *map(_decompressed, beside)))
    reader, applicable = next((reader, names) for start, reader, names in _FORMATS if re.match(start, raw, re.DOTALL))
    for name in sorted({"sep", "decimal", "encoding", "skip", "sheet"} - applicable):
        if getattr(options, name) is not None:
            raise SORError(f"{name}= (--{name}) does not apply to this kind of file.")
    return reader(raw, file, options)
