"""R's .rds and .RData. The rdata library parses them, and only the chosen data frame is converted."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pysor.errors import SORError, require
from pysor.files.columns import Column, Contents
from pysor.files.options import Options

if TYPE_CHECKING:
    from rdata.parser import RObject

_TIME_UNITS = {"Date": "D", "POSIXct": "s"}
_MARKED_LATIN1, _MARKED_UTF8 = 4, 8


def read_rdata(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of a data frame, tibble or data.table."""
    library = require("rdata", "rdata", "Reading R's data files")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about the extension, and about functions
        parsed = library.parser.parse_data(raw)
    encoding = options.encoding or parsed.extra.encoding or "utf-8"
    found = _pairs(parsed.object, encoding) if raw.startswith(b"RD") else {file.stem: parsed.object}
    frames = {name: item for name, item in found.items() if "data.frame" in _attribute(item, "class", encoding)}
    frame = options.pick(frames, "data frame")
    names, rows = (_attribute(frame, name, encoding) for name in ("names", "row.names"))
    # R stores the row names 1 to n as NA and -n.
    index = pd.RangeIndex(1, abs(rows[1]) + 1) if len(rows) == 2 and pd.isna(rows[0]) else pd.Index(rows)
    columns, errors = [], []
    for name, item in zip(names, frame.value, strict=True):
        try:
            columns.append(_column(name, item, len(index), encoding))
        except (ValueError, OverflowError) as error:
            columns.append(Column.unreadable(name, len(index), str(error)))
            errors.append(error)
    if errors and len(errors) == len(columns):
        raise errors[0]
    return Contents(columns, index)


def _pairs(node: "RObject | None", encoding: str) -> dict[str, "RObject"]:
    """The items of a pairlist, by name."""
    items = {}
    while node is not None and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        items[symbol.value.value.decode(encoding, "replace")], node = node.value
    return items


def _attribute(item: "RObject", name: str, encoding: str) -> list:
    found = _pairs(item.attributes, encoding).get(name)
    return [] if found is None else _vector(found, encoding).tolist()


def _vector(item: "RObject", encoding: str) -> pd.Series:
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
    encoding = "utf-8" if item.info.gp & _MARKED_UTF8 else "latin-1" if item.info.gp & _MARKED_LATIN1 else encoding
    try:
        return None if item.value is None else item.value.decode(encoding)
    except UnicodeError:
        raise SORError(f"{item.value!r:.40} is not {encoding}. Name its encoding= (--encoding).") from None


def _column(name: str, item: "RObject", row_count: int, encoding: str) -> Column:
    values, classes = _vector(item, encoding), _attribute(item, "class", encoding)
    if len(values) != row_count:
        raise SORError("it is a list or matrix in R. Give each of its parts a column of its own.")
    if "factor" in classes:
        levels = _attribute(item, "levels", encoding)
        factor = pd.Categorical.from_codes(values.fillna(0).to_numpy(int) - 1, range(len(levels)), "ordered" in classes)
        values = pd.Series(factor.rename_categories(["<NA>" if pd.isna(level) else level for level in levels]))
    for unit in (_TIME_UNITS[kind] for kind in classes if kind in _TIME_UNITS):
        values = pd.to_datetime(values.astype(float), unit=unit, errors="coerce")
    # haven keeps the labels and the declared missing values of Stata, SPSS and SAS in these attributes.
    labels, missing = {}, [(code, code) for code in _attribute(item, "na_values", encoding)]
    if codes := _pairs(item.attributes, encoding).get("labels"):
        labels = dict(zip(_vector(codes, encoding).tolist(), _attribute(codes, "names", encoding), strict=False))
    if span := _attribute(item, "na_range", encoding):
        missing.append((span[0], span[1]))
    return Column(name, values, labels, missing)
