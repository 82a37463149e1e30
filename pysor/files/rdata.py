"""R's .rds and .RData. Of all the objects in a file, only the chosen data frame is converted."""

import codecs
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.files.columns import Column, Contents
from pysor.files.options import Options
from pysor.files.r_objects import expanded, parse

if TYPE_CHECKING:
    from rdata.parser import RObject

_SECONDS_IN_UNIT = {"Date": 24 * 60 * 60, "POSIXct": 1}
_LAST_SECOND = 253_402_300_800  # the end of the year 9999
_MARKED_LATIN1 = 4
_MARKED_UTF8 = 8
# R reads text that is marked latin1 as Windows-1252, which adds the euro sign, dashes and curly quotes.
_WINDOWS_CHARACTERS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}


def read_rdata(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of a data frame, tibble or data.table."""
    parsed = parse(raw)
    encoding = _known_encoding(options.encoding or parsed.extra.encoding or "utf-8")
    found = _pairs(parsed.object, encoding) if raw.startswith(b"RD") else {file.stem: parsed.object}
    frames = {name: item for name, item in found.items() if "data.frame" in _attribute(item, "class", encoding)}
    frame = expanded(options.pick(frames, "data frame"))
    names, rows = (_attribute(frame, name, encoding) for name in ("names", "row.names"))
    # R stores the row names 1 to n as NA and -n.
    index = pd.RangeIndex(1, abs(rows[1]) + 1) if len(rows) == 2 and pd.isna(rows[0]) else pd.Index(rows)
    columns, errors = [], []
    labels = _foreign_labels(frame, encoding)
    for name, item in zip(names, frame.value, strict=True):
        try:
            column = _column(name, expanded(item), len(index), encoding)
            columns.append(replace(column, label=column.label or labels.get(name, "")))
        except (ValueError, OverflowError) as error:
            columns.append(Column.unreadable(name, len(index), str(error)))
            errors.append(error)
    if errors and len(errors) == len(columns):
        raise errors[0]
    return Contents(columns, index)


def _known_encoding(name: str) -> str:
    try:
        known = codecs.lookup(name).name
    except LookupError:
        raise SORError(f"the encoding {name!r} is not known. Try encoding= (--encoding) 'utf-8' or 'cp1252'.") from None
    # R declares ASCII where it runs without a locale, and then passes UTF-8 through as it is.
    return "utf-8" if known == "ascii" else known


def _pairs(node: "RObject | None", encoding: str) -> dict[str, "RObject"]:
    """The items of a pairlist, by name."""
    items = {}
    while node is not None and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        items[symbol.value.value.decode(encoding, "replace")], node = node.value
    return items


def _attribute(item: "RObject", name: str, encoding: str) -> list:
    found = _pairs(expanded(item).attributes, encoding).get(name)
    return [] if found is None else _vector(found, encoding).tolist()


def _vector(item: "RObject", encoding: str) -> pd.Series:
    item = expanded(item)
    kind = item.info.type.name
    if kind == "STR":
        return pd.Series([_string(string, encoding) for string in item.value], dtype="string")
    if kind in ("INT", "LGL"):
        values = pd.Series(np.ma.getdata(item.value), dtype="Int32" if kind == "INT" else "boolean")
        return values.mask(np.ma.getmaskarray(item.value))
    if kind == "REAL" and "integer64" in _attribute(item, "class", encoding):
        integers = np.asarray(item.value, dtype=float).view(np.int64)
        return pd.Series(integers, dtype="Int64").mask(integers == np.iinfo(np.int64).min)
    return pd.Series(item.value if kind in ("REAL", "CPLX") else [])


def _string(item: "RObject", encoding: str) -> str | None:
    if item.value is None:
        return None
    if item.info.gp & _MARKED_LATIN1:
        return item.value.decode("latin-1").translate(_WINDOWS_CHARACTERS)
    if item.info.gp & _MARKED_UTF8:
        encoding = "utf-8"
    try:
        return item.value.decode(encoding)
    except UnicodeError:
        raise SORError(f"{item.value!r:.40} is not {encoding}. Name its encoding= (--encoding).") from None


def _column(name: str, item: "RObject", row_count: int, encoding: str) -> Column:
    values, classes = _vector(item, encoding), _attribute(item, "class", encoding)
    if item.info.type.name in ("ALTREP", "RAW"):
        raise SORError("R saved it in a form that only R can read. Convert it with as.numeric() or as.character().")
    if len(values) != row_count:
        raise SORError("it is a list or matrix in R. Give each of its parts a column of its own.")
    if "factor" in classes:
        levels = _attribute(item, "levels", encoding)
        factor = pd.Categorical.from_codes(values.fillna(0).to_numpy(int) - 1, range(len(levels)), "ordered" in classes)
        values = pd.Series(factor.rename_categories(["<NA>" if pd.isna(level) else level for level in levels]))
    # haven keeps the labels and the declared missing values of Stata, SPSS and SAS in these attributes.
    labels, missing = {}, [(code, code) for code in _attribute(item, "na_values", encoding)]
    if codes := _pairs(item.attributes, encoding).get("labels"):
        labels = dict(zip(_vector(codes, encoding).tolist(), _attribute(codes, "names", encoding), strict=False))
    if span := _attribute(item, "na_range", encoding):
        missing.append((span[0], span[1]))
    if unit := next((_SECONDS_IN_UNIT[kind] for kind in classes if kind in _SECONDS_IN_UNIT), None):
        for low, high in missing:
            values = values.mask(values.between(low, high).fillna(False))
        values = _dates(values.to_numpy(float, na_value=np.nan), unit)
    label = _texts(item, "label", encoding)  # as haven and Hmisc keep it
    zone = _texts(item, "tzone", encoding)
    return Column(name, values, labels, missing, label[0] if len(label) == 1 else "", zone[0] if zone else "")


def _dates(counts: np.ndarray, seconds_in_unit: int) -> pd.Series:
    """Days or seconds since 1970 as dates. An infinite one is what min() leaves of no dates, and is missing."""
    seconds = np.where(np.isfinite(counts), counts, np.nan) * seconds_in_unit
    if (np.abs(seconds) > _LAST_SECOND).any():
        raise SORError("it has an impossible date or time. Mend it.")
    return pd.Series(np.round(seconds * 1e6).astype("datetime64[us]"))


def _texts(item: "RObject", name: str, encoding: str) -> list[str]:
    """An attribute that describes the values, with an empty string for whatever is not text."""
    try:
        return [text if isinstance(text, str) else "" for text in _attribute(item, name, encoding)]
    except SORError:  # a label in another encoding leaves the values sound, and tables then show the column's name
        return []


def _foreign_labels(frame: "RObject", encoding: str) -> dict[str, str]:
    """The variables' labels that foreign's read.spss() keeps with the frame, under their names.

    Those of read.dta() have no names. They stay as they were when a column is dropped or moved, so they are not used.
    """
    labels = _pairs(frame.attributes, encoding).get("variable.labels")
    if labels is None:
        return {}
    return dict(zip(_texts(labels, "names", encoding), _texts(frame, "variable.labels", encoding), strict=False))
