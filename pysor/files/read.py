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

from pysor.data.columns import Contents, make_frame
from pysor.errors import SORError, suggest
from pysor.files import stored
from pysor.files.delimited import read_delimited
from pysor.files.options import Options
from pysor.files.rdata import read_rdata

_COMPRESSIONS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
# How the content of each format starts, its reader, and the options of layout that apply to it.
_FORMATS: list[tuple[bytes, Callable[[bytes, Path, Options], Contents], set[str]]] = [
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", stored.read_spreadsheet, {"decimal", "skip", "sheet"}),
    (rb"PAR1[\0-\x1f]", stored.read_parquet, set()),
    (b"|".join(stored.STATISTICAL.values()), stored.read_statistical, {"encoding"}),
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


def _contents(raw: bytes, file: Path, options: Options) -> Contents:
    for start, opener in _COMPRESSIONS.items():
        if re.match(start, raw):
            return _contents(opener(io.BytesIO(raw)).read(), file, options)  # type: ignore[operator]
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = {name: name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)}
        # A workbook is a zip archive too.
        if members.keys().isdisjoint({"[Content_Types].xml", "mimetype"}):
            if len(members) > 1:
                return _contents(archive.read(options.pick(members, "file")), file, replace(options, sheet=None))
            return _contents(b"".join(map(archive.read, members)), file, options)
    reader, applicable = next((reader, names) for start, reader, names in _FORMATS if re.match(start, raw, re.DOTALL))
    for name in sorted({"sep", "decimal", "encoding", "skip", "sheet"} - applicable):
        if getattr(options, name) is not None:
            raise SORError(f"the option {name} does not apply to this kind of file.")
    return reader(raw, file, options)
