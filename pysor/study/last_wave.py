"""`last_wave=`: the last wave at which each subject was due."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import column_doubts
from pysor.data.arguments import Call
from pysor.data.table import Table
from pysor.errors import SORError, row_name, suggest
from pysor.study.matching import subjects_in_cohort
from pysor.study.waves import RankedWaves, rank_with_last_wave


def read_last_waves(
    call: Call, table: Table, cohort: Table | None, subject: np.ndarray, ids: Any, scope: Mapping[str, Any]
) -> tuple[pd.Series, RankedWaves]:
    """The value of `last_wave` for each of the data's rows, and its place among their waves.

    `subject` numbers the rows' subjects, and `ids` are what those numbers stand for.
    """
    given = call.last_wave
    waves = pd.Series(table.vector(call.waves, "waves", scope))
    if len(waves) != len(subject):
        raise SORError(f"waves has {len(waves):,} value(s), but the data has {len(subject):,} rows. Give one per row.")
    is_in_cohort = isinstance(given, str) and cohort is not None and given in cohort.names
    is_column = isinstance(given, str) and (given in table.names or is_in_cohort)
    could_be_a_label = is_column and not (waves.dtype.kind in "iuf" and given[:1].isalpha())
    if could_be_a_label and given in map(str, waves.unique()):
        raise SORError(f"last_wave={given!r} is both a column and the label of a wave. Rename the column.")
    if cohort is not None and is_in_cohort and given not in table.names:
        in_cohort, places = subjects_in_cohort(call.id, ids, cohort)
        row_of_subject = np.zeros(in_cohort.max() + 2, dtype=np.intp)
        row_of_subject[in_cohort] = np.arange(len(in_cohort))
        last = last_waves_in(given, cohort, in_cohort).iloc[row_of_subject[places][subject]]
    else:
        last = last_waves_in(given, table, subject)
    try:
        return last, rank_with_last_wave(waves, last)
    except SORError as error:
        if is_column or not isinstance(given, str):
            raise
        raise SORError(f"{error} {given!r} is not a column of data either.{suggest(given, table.names)}") from None


def last_waves_in(given: Any, table: Table, subject: np.ndarray) -> pd.Series:
    """For each row of a frame, its subject's last wave. It need be recorded in only one of the subject's rows."""
    if isinstance(given, bool | np.bool_ | Mapping):
        raise SORError(f"last_wave must be one wave or a column's name, not {given!r:.60}.")
    if isinstance(given, str) and given in table.names:
        values = pd.Series(table.raw(given))
        if values.dtype.kind in "iuf":  # a code such as -99 would put every visit after the last wave
            table.add_doubts(column_doubts.as_numbers(table.used(given, table.value(given))))
    elif np.ndim(given) == 0:
        values = pd.Series([given]).repeat(len(subject))
    else:
        values = pd.Series(table.vector(given, "waves", {}), copy=True)
    if len(values) != len(subject):
        raise SORError(f"last_wave has {len(values):,} value(s), for {len(subject):,} rows. Give one per row.")

    codes = pd.factorize(values)[0]
    is_next_row_alike = (subject[1:] > subject[:-1]) | ((subject[1:] == subject[:-1]) & (codes[1:] == codes[:-1]))
    if is_next_row_alike.all():  # the rows are in order, and each has its subject's value already
        return values.reset_index(drop=True)
    known = np.flatnonzero((codes >= 0) & (subject >= 0))
    source = np.full(subject.max() + 2, -1)
    source[subject[known]] = known
    source = np.where(source[subject] < 0, np.arange(len(subject)), source[subject])
    if (differs := (codes != codes[source]) & (codes >= 0)).any():
        where = "" if table.index is None else f" in {row_name(table.index, differs.argmax())}"
        raise SORError(f"last_wave must be the same in all of a subject's rows, but the subject{where} has two values.")
    return values.iloc[source].reset_index(drop=True)
