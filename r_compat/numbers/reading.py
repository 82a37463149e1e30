"""How SOR 0.23.1 reads a data frame before it fits anything, as seen by running it.

It sorts the rows, adds columns of its own, and drops some rows when values are missing.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor import SORError
from pysor._for_r import (
    Call,
    Factor,
    ModelData,
    ModelMatrix,
    Prepared,
    Value,
    as_factor,
    evaluate_in_fit,
    every_column,
    is_missing,
    numbers,
    prepare,
)
from r_compat.values import as_value, to_python

OWN_COLUMNS = ("id", "waves", "weights", "pi.ratio", "offset.z", "rhooff")
EXACT_IN_A_DOUBLE = 2**53


def all_columns(data: ModelData) -> dict[str, Value]:
    """Every column of the user's frame, whether the model uses it or not."""
    found: dict[str, Value] = {}
    for name, item in every_column(data.table):
        # R fails on a blank name, and would never have read one from a file.
        name = name or "X"
        while name in found:
            name += ".1"
        value = as_value(item)
        if len(value) == len(data.index):
            found[name] = value
    return found


def argument_value(call: Call, data: ModelData, name: str) -> Value:
    """id, waves, weights or the ratio, for all rows and in the type that the user gave."""
    given, checked = getattr(call, name), data.given[name]
    if name in ("weights", "pi1_pi0_ratio"):
        return checked
    codes = np.where(checked < 0, np.nan, checked + 1.0) if name == "id" else checked
    if isinstance(given, str) and given not in data.table.names:
        return codes
    item = data.table.raw(given) if isinstance(given, str) else data.table.aligned(given, name)
    dtype = getattr(item, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf":
        # R's levels are always text, so categories that are numbers stand for those numbers.
        item = np.asarray(item)
    value = as_value(item)
    if isinstance(value, np.ndarray) and (np.abs(numbers(value)) >= EXACT_IN_A_DOUBLE).any():
        return codes
    return value


def response_value(data: ModelData, matrix: ModelMatrix) -> Value:
    """The left side of a formula, for all rows."""
    assert matrix.formula.response is not None
    return evaluate_in_fit(matrix.formula.response, matrix, data)


def _subject_ranks(call: Call, data: ModelData) -> np.ndarray:
    """Each row's subject, numbered from 0 in R's order of the ids. A missing id is -1."""
    if "id" not in data.given:
        return np.arange(len(data.index))
    ids = argument_value(call, data, "id")
    return ids.codes if isinstance(ids, Factor) else pd.factorize(numbers(ids), sort=True)[0]


def sorted_rows(call: Call, data: ModelData) -> np.ndarray:
    """The rows in R's order: by id, and then by wave."""
    ranked = _subject_ranks(call, data)
    if "waves" not in data.given:
        return np.argsort(ranked, kind="stable")
    waves = argument_value(call, data, "waves")
    return np.lexsort((waves.codes if isinstance(waves, Factor) else numbers(waves).ravel(), ranked))


def is_sorted(call: Call, data: ModelData) -> bool:
    return bool((np.diff(sorted_rows(call, data)) > 0).all())


def complete_rows(data: ModelData) -> np.ndarray:
    """Which rows have no missing value in any column."""
    complete = np.ones(len(data.index), dtype=bool)
    for name, value in all_columns(data).items():
        if name not in OWN_COLUMNS:
            complete &= ~is_missing(value)
    return complete


def incomplete_subjects(call: Call, data: ModelData) -> np.ndarray:
    """Which rows belong to a subject that has no complete row."""
    complete = complete_rows(data)
    if complete.all():
        return ~complete
    ranked = _subject_ranks(call, data)
    return ~np.isin(ranked, ranked[complete])


def _rows_that_r_keeps(call: Call, data: ModelData) -> np.ndarray:
    """R takes an incomplete subject's rank for its id, finds that id's rows, and drops those places after sorting.

    So it drops the incomplete subjects themselves only if the rows are sorted and the ids are 1, 2, 3 and so on.
    """
    rows, incomplete = sorted_rows(call, data), incomplete_subjects(call, data)
    if not incomplete.any():
        return rows
    ranks = np.unique(_subject_ranks(call, data)[incomplete]) + 1
    dropped = incomplete
    if "id" in data.given:
        ids = as_factor(argument_value(call, data, "id"))
        wanted = np.isin(ids.levels, as_factor(ranks.astype(float)).levels)
        dropped = wanted[ids.codes]
    if dropped.all() or not dropped.any():
        raise SORError("R is left with no rows.")
    return rows[~dropped]


def as_r_reads(call: Call, data: ModelData, scope: Mapping[str, Any]) -> Prepared:
    """The call on the rows that R fits, in its order. Variables from outside the data stay as they are, as in R."""
    rows = _rows_that_r_keeps(call, data)
    index = data.index[: len(rows)]

    def kept(item: Any) -> pd.Series:
        return pd.Series(item).take(rows).set_axis(index)

    frame = pd.DataFrame({name: kept(data.table.raw(name)) for name in data.memory.columns})
    values = {name: argument_value(call, data, name) for name in data.given if name != "waves"}
    vectors = {name: kept(to_python(value)) for name, value in values.items() if len(value) > 1}
    # Once the rows are in order R counts them, and does not see a gap that it has made itself.
    return prepare(replace(call, data=frame, **vectors, waves=None), scope)
