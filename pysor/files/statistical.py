"""Stata, SPSS and SAS files, through pyreadstat."""

import codecs
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pysor.errors import SORError, require
from pysor.files.columns import Column, Contents
from pysor.files.options import Options
from pysor.files.stored import WRONG_ENCODING, readable_part

# How each format starts, by pyreadstat's name for it.
STARTS = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{456,480}SPSSPORT|.{40,44}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
SAS = ("sas7bdat", "xport")
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}


def read_statistical(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of a Stata, SPSS or SAS file, with their labels and their declared missing values."""
    library = require("pyreadstat", "stats-files", "Reading Stata, SAS and SPSS files")
    kind = next(name for name, start in STARTS.items() if re.match(start, raw, re.DOTALL))
    if kind == "por" and options.encoding:
        raise SORError("encoding= (--encoding) does not apply to an SPSS portable file, which has its own alphabet.")
    encoding = {"encoding": _iconv_name(options.encoding)} if options.encoding else {}

    def read(**settings: Any) -> tuple[pd.DataFrame, Any]:
        return getattr(library, f"read_{kind}")(io.BytesIO(raw), **encoding, **settings)

    try:
        # The declared missing values are listed only on request, and need not be possible dates.
        listed = {"user_missing": True} if kind == "sav" else {}
        meta = read(metadataonly=True, disable_datetime_conversion=True, **listed)[1]
    except (library.ReadstatError, UnicodeError) as error:
        if re.search(f"{WRONG_ENCODING}|character set", str(error), re.IGNORECASE):
            raise SORError(
                f"its names and labels cannot be read in {options.encoding or 'the encoding that it declares'} "
                f"({error}). Name the right one with encoding= (--encoding), such as 'cp1252' or 'utf-8'."
            ) from None
        raise
    frame, unreadable = readable_part(lambda names: read(usecols=names)[0], meta.column_names)
    value_labels = meta.variable_value_labels
    if options.catalogs:
        formats = _sas_formats(library, options.catalogs, encoding.get("encoding"))
        value_labels = {
            name: formats.get(_format_name(form or ""), {}) for name, form in meta.original_variable_types.items()
        }
    columns = []
    for name, values in frame.items():
        holds = pd.api.types.infer_dtype(values)
        if holds == "time":
            stored = read(usecols=[name], disable_datetime_conversion=True)[0][name].astype(float)
            values = _times_or_durations(values, stored / 1000 if kind == "dta" else stored)
        elif meta.readstat_variable_types[name] == "float" and values.dtype.kind == "f":
            values = values.astype("float32")
        # pyreadstat has blanked the numbers that are declared missing. The ranges show which labels are not levels.
        missing = [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())]
        label = meta.column_names_to_labels.get(name) or ""
        columns.append(Column(name, values, value_labels.get(name, {}), missing, label))
    return Contents(columns + unreadable, frame.index)


def _iconv_name(encoding: str) -> str:
    """The name of an encoding as pyreadstat needs it, which is iconv's and not Python's."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name) or name.replace("_", "-").replace("iso8859", "iso-8859")


def _times_or_durations(times: pd.Series, seconds: pd.Series) -> pd.Series:
    """pyreadstat makes a time of day of any duration, so that 30 hours would become 6."""
    if seconds.dropna().between(0, 24 * 60 * 60, inclusive="left").all():
        return times
    return pd.Series(seconds.mul(1e6).round().to_numpy().astype("timedelta64[us]"), times.index)


def _sas_formats(library: Any, catalogs: tuple[bytes, ...], encoding: str | None) -> dict[str, dict[Any, str]]:
    """The labels of each format. Where two catalogues have a format, the first counts."""
    formats: dict[str, dict[Any, str]] = {}
    for catalog in reversed(catalogs):
        try:
            found = library.read_sas7bcat(io.BytesIO(catalog), encoding=encoding)[1].value_labels
        except library.ReadstatError as error:
            raise SORError(f"its .sas7bcat could not be read ({error}). Move that away to use the codes.") from None
        formats |= {_format_name(name): labels for name, labels in found.items()}
    return formats


def _format_name(form: str) -> str:
    """$SEX for $sex8., since the name of a SAS format never ends in a digit."""
    return form.upper().rstrip("0123456789.")
