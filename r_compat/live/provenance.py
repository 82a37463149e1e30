"""What a record needs so that it can be traced: checksums, versions and the date."""

import hashlib
import json
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

import pysor
from pysor._for_r import Call, Factor, Fitted, Logical, Matrix, Table, Value, every_column, has_rows, sampling_table
from r_compat.values import as_value

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic")
_READ_AS_TABLES = ("data", "cohort", "sampling")


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def python_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"pysor": pysor.__version__, "Python": platform.python_version(), **libraries}


def checksums(call: Call, fitted: Fitted) -> dict[str, str]:
    """One for each frame, for each vector that is an argument, and for each of the caller's variables in a formula."""
    tables = {} if call.data is None else {"data": fitted.data.table}
    if call.cohort is not None and call.cohort is not call.data:
        tables["cohort"] = Table(call.cohort, "cohort")
    if call.sampling is not None and not isinstance(call.sampling, str):
        tables["sampling"] = sampling_table(call.sampling)
    found = {name: _checksum(_columns(table)) for name, table in tables.items()}
    for name, given in vars(call).items():
        if name in call.shown and name not in _READ_AS_TABLES and has_rows(given) and not isinstance(given, str):
            cells = given if np.ndim(given) == 1 else np.asarray(given).ravel()
            is_by_row = len(cells) == len(fitted.data.index)
            found[name] = _checksum([(name, as_value(fitted.data.table.aligned(cells, name) if is_by_row else cells))])
    for name, value in fitted.data.memory.variables.items():
        found[f"the variable {name}"] = _checksum([(name, value)])
    return found


def _columns(table: Table) -> list[tuple[str, Value]]:
    """The columns, and then the named levels of the index, which a formula can use too."""
    levels = [(name, table.raw(name)) for name in table.names[len(table.columns) :]]
    return [(name, as_value(column)) for name, column in [*every_column(table), *levels]]


def _checksum(columns: Iterable[tuple[str, Value]]) -> str:
    """The SHA-256 of a line of JSON for each column, which lists its name and then its cells."""
    digest = hashlib.sha256()
    for name, value in columns:
        digest.update(json.dumps([name, *_cells(value)]).encode() + b"\n")
    return digest.hexdigest()


def _cells(value: Value) -> list[Any]:
    """Every cell as text, or None. So an id gives the same checksum whether it was read as a number or as a label."""
    if isinstance(value, Factor):
        return list(value.labels())
    numbers = value.values if isinstance(value, Logical | Matrix) else value
    codes, distinct = pd.factorize(numbers.ravel())
    texts = [repr(float(number) + 0.0).removesuffix(".0") for number in distinct]  # adding 0.0 turns -0.0 into 0.0
    return np.array([*texts, None], dtype=object)[codes].tolist()
