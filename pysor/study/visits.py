"""Who was seen at which wave, and who was due."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.data.table import Table
from pysor.data.vectors import series_at
from pysor.errors import SORError, row_name
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import names_in
from pysor.study.design import CohortRows, SampledRows, StudyDesign, as_one_number
from pysor.study.last_wave import last_waves_in
from pysor.study.waves import RankedWaves, rank_waves, rank_with_last_wave

IF_DUE_EARLIER = (
    "If they missed a first visit that was due, no weight allows for that, and it can bias the fit. Then count them as "
    "not responding: make all their responses missing, and give sampled= and nonresponse=."
)
_WAVES_PER_VISIT = 3  # with more waves than so many times the most visits of a subject, they are not shared waves
_NAMES_OF_WAVES = re.compile(r"wave|visit|time|month|year|week|day|date|occasion|round|period", re.IGNORECASE)


@dataclass(frozen=True)
class Attendance:
    """The visits that were made when due, in order of subject and wave. A visit was made if it has a response.

    Attributes:
        column: The column of the waves, if they are one.
        labels, wave: The waves in order, and which of them each visit is.
        last: The last wave at which each visit's subject was due. Without `last_wave`, it is the largest.
        subject: The study's number for each visit's subject.
        rows: Which row of its frame each visit is. That frame is the cohort if visits were sampled.
        of_sampled: Which visit each sampled row is, or -1 for a row that comes after `last_wave`.
        responses: The response at each visit as one number, if it is known for them all.
        has_last_wave: Whether the call says who was due.
    """

    column: str | None
    labels: tuple[str, ...]
    wave: np.ndarray
    last: np.ndarray
    subject: np.ndarray
    rows: np.ndarray
    of_sampled: np.ndarray
    responses: np.ndarray | None = None
    has_last_wave: bool = False

    @cached_property
    def is_first(self) -> np.ndarray:
        return np.append(True, self.subject[1:] != self.subject[:-1])

    @cached_property
    def is_followed(self) -> np.ndarray:
        """For each visit, whether its subject is seen again."""
        return np.append(~self.is_first[1:], False)

    @cached_property
    def first(self) -> np.ndarray:
        """For each visit, which is its subject's first."""
        return np.flatnonzero(self.is_first)[np.cumsum(self.is_first) - 1]

    @cached_property
    def previous(self) -> np.ndarray:
        """For each visit, the one that its subject made before it. A first visit stands for itself."""
        return np.arange(len(self.wave)) - ~self.is_first

    @cached_property
    def at_risk(self) -> np.ndarray:
        """The visits before the subject's last wave, after which the subject could have left."""
        return np.flatnonzero(self.wave < self.last)

    @cached_property
    def stays(self) -> np.ndarray:
        """For each of those, whether the subject is seen again."""
        return self.is_followed[self.at_risk]

    @cached_property
    def skipped(self) -> np.ndarray:
        """For each visit, how many waves its subject then missed before coming back."""
        return (np.diff(self.wave, append=0) - 1) * self.is_followed

    @cached_property
    def sequel(self) -> np.ndarray:
        """For each visit: 0 if its subject was due no more, 1 if they then left, and 2 if they were seen again."""
        return (self.wave < self.last).astype(np.intp) + self.is_followed

    @cached_property
    def before_gaps(self) -> np.ndarray:
        """The visits after which the subject missed one or more waves, and then came back."""
        return np.flatnonzero(self.skipped > 0)

    @property
    def subject_count(self) -> int:
        return int(self.is_first.sum())

    @cached_property
    def lost(self) -> int:
        return int((~self.stays).sum())

    @property
    def entered_late(self) -> int:
        return int(np.count_nonzero(self.wave[self.is_first]))

    @property
    def gaps(self) -> int:
        """How many times a subject missed one or more waves, and then came back."""
        return len(self.before_gaps)


def frame_of_visits(sampled: SampledRows, study: StudyDesign) -> SampledRows | CohortRows:
    """The frame that has every visit that was made."""
    return sampled if study.by_subject or study.everyone is None else study.everyone


def read_visits(call: Call, sampled: SampledRows, study: StudyDesign) -> Attendance:
    """Without `waves`, the column that numbers the visits is looked for."""
    waves = _column_of_waves(sampled) if call.waves is None else call.waves
    column = waves if isinstance(waves, str) else None
    values = pd.Series(sampled.table.vector(waves, "waves", sampled.scope))
    if not study.by_subject:
        return _visits_of_cohort(call, column, values, sampled, study.everyone)
    subject = sampled.subject_of_table_rows
    responses = as_one_number(sampled.on_table[sampled.y_name])
    was_made = (subject >= 0) & ~np.isnan(responses) & values.notna().to_numpy()
    was_made[sampled.rows] = True  # outside a subgroup, the response may have no meaning
    visits = _in_order(column, values, sampled.ranked_waves, subject, sampled.index, np.flatnonzero(was_made))
    return _with_sampled_rows(visits, len(values), sampled.rows, responses)


def _with_sampled_rows(
    visits: Attendance, row_count: int, sampled_rows: np.ndarray, responses: np.ndarray | None
) -> Attendance:
    """`sampled_rows` and `responses` are by the rows of the visits' frame."""
    visit_of_rows = np.full(row_count, -1)
    visit_of_rows[visits.rows] = np.arange(len(visits.rows))
    responses = None if responses is None else responses[visits.rows]
    is_known = responses is not None and np.isfinite(responses).all()
    return replace(visits, of_sampled=visit_of_rows[sampled_rows], responses=responses if is_known else None)


def _visits_of_cohort(
    call: Call, column: str | None, values: pd.Series, sampled: SampledRows, cohort: CohortRows | None
) -> Attendance:
    """`values` are the waves of the data's rows."""
    if cohort is None or not (cohort.is_data or column in cohort.table.names):
        raise SORError(
            "Visits were sampled, so an absent row need not be a missed visit. dropout and missed then need cohort=, "
            "with a row for every visit that was made, and with the column that waves names."
        )
    every_row = np.arange(len(cohort.subject))
    if cohort.is_data:
        visits = _in_order(column, values, sampled.ranked_waves, cohort.subject, cohort.index, every_row)
        return _with_sampled_rows(visits, len(every_row), sampled.rows, responses_in(cohort, sampled))

    in_cohort = pd.Series(cohort.table.raw(str(column)))
    ranked = None
    if call.last_wave is not None:
        ranked = rank_with_last_wave(in_cohort, last_waves_of_cohort(call.last_wave, sampled.table, cohort))
    visits = _in_order(column, in_cohort, ranked, cohort.subject, cohort.index, every_row)
    _in_order(column, values, None, sampled.subject_of_table_rows, sampled.index, sampled.rows)  # refuses ties
    wave, labels = rank_waves(in_cohort)
    wave_in_data, labels_in_data = rank_waves(values.iloc[sampled.rows])
    wave_in_data = pd.Index(labels).get_indexer(labels_in_data)[wave_in_data]
    keys = pd.Series(every_row, cohort.subject * len(labels) + wave)
    keys = keys[~keys.index.duplicated()]  # visits after last_wave may be tied
    places = keys.index.get_indexer(sampled.subjects.of_rows * len(labels) + wave_in_data)
    if (is_absent := (places < 0) | (wave_in_data < 0)).any():
        who = sampled.subject_of(is_absent.argmax())
        raise SORError(f"In data, {who} has a wave that it does not have in cohort. The cohort must have every visit.")
    return _with_sampled_rows(visits, len(every_row), keys.to_numpy()[places], responses_in(cohort, sampled))


def last_waves_of_cohort(given: Any, data: Table, cohort: CohortRows) -> pd.Series:
    if np.ndim(given) or (isinstance(given, str) and given in data.names and given not in cohort.table.names):
        raise SORError("Visits were sampled, so last_wave must be one wave, or a column that cohort has.")
    return last_waves_in(given, cohort.table, cohort.subject)


def responses_in(cohort: CohortRows, sampled: SampledRows) -> np.ndarray | None:
    if cohort.is_data:
        return as_one_number(sampled.on_table[sampled.y_name])
    formula = sampled.formulas["y_formula"]
    assert formula.response is not None
    if names_in(formula.response) <= set(cohort.table.names):
        with suppress(SORError):
            context = Context(cohort.table, sampled.scope, sampled.memory.handed_on())
            return as_one_number(evaluate(formula.response, formula.source, context))
    return None


def visits_in_order_of_rows(call: Call, sampled: SampledRows) -> Attendance:
    """Where no shared waves are known: each subject's rows as its first visit, its second, and so on."""
    subject = sampled.subject_of_table_rows
    ranks = np.zeros(len(subject), dtype=np.intp)
    ranks[sampled.rows[order_in_time(call, sampled)[0]]] = sampled.subjects.ranks
    visits = _in_order(None, pd.Series(ranks), None, subject, sampled.index, sampled.rows)
    return _with_sampled_rows(visits, len(subject), sampled.rows, as_one_number(sampled.on_table[sampled.y_name]))


def order_in_time(call: Call, sampled: SampledRows) -> tuple[np.ndarray, str | None]:
    """The sampled rows in order of subject and time, and the column that gave the order if `waves` did not.

    Without `waves`, the rows stay as they are unless the columns whose names suggest time all agree on an order.
    """
    subject = sampled.subjects.of_rows
    orders = []
    column = None
    for waves in columns_like_time(sampled) if call.waves is None else [call.waves]:
        with suppress(SORError):
            time = wave_order(waves, sampled)
            order = np.lexsort((time, subject))
            is_tied = (np.diff(time[order]) == 0) & (np.diff(subject) == 0)
            if call.waves is not None or ((time >= 0).all() and not is_tied.any()):
                orders.append(order)
                column = column or (waves if call.waves is None else None)
    if orders and all(np.array_equal(order, orders[0]) for order in orders):
        return orders[0], column
    return np.arange(len(subject)), None


def waves_of_sampled_rows(call: Call, sampled: SampledRows) -> np.ndarray:
    """Each sampled row's wave. It is an error unless the subjects share their waves."""
    waves = _column_of_waves(sampled) if call.waves is None else call.waves
    values = pd.Series(sampled.table.vector(waves, "waves", {}))
    _in_order(None, values, None, sampled.subject_of_table_rows, sampled.index, sampled.rows)
    return wave_order(waves, sampled)


def wave_order(waves: Any, sampled: SampledRows) -> np.ndarray:
    """Each sampled row's place in time. The subjects need not share their waves."""
    return rank_waves(pd.Series(sampled.table.vector(waves, "waves", {})).iloc[sampled.rows])[0]


def _in_order(
    column: str | None,
    values: pd.Series,
    with_last_wave: RankedWaves | None,
    subject: np.ndarray,
    index: pd.Index,
    rows: np.ndarray,
) -> Attendance:
    """The visits among some `rows` of a frame. The other arguments have all of its rows."""
    if with_last_wave is None:
        wave, labels = rank_waves(series_at(values, rows))
        ranked = RankedWaves(wave, labels, np.full(len(wave), len(labels) - 1.0))
    else:
        ranked = with_last_wave.among(rows)
    wave, labels, last = ranked
    if (wave < 0).any():
        raise SORError(f"waves is missing in {row_name(index, rows[wave.argmin()])}. dropout needs it for every visit.")
    if np.isnan(last).any():
        raise SORError(f"last_wave is missing in {row_name(index, rows[np.isnan(last).argmax()])}. Give it for all.")
    if (is_late := ranked.is_late).any():
        rows = rows[~is_late]
        wave, labels, last = ranked.among(~is_late)

    subject = subject[rows]
    keys = subject * len(labels) + wave
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        keys, rows, subject, wave, last = (each[order] for each in (keys, rows, subject, wave, last))
    if (is_tied := keys[1:] == keys[:-1]).any():
        first, second = (row_name(index, row) for row in rows[is_tied.argmax() :][:2])
        both = f"{first} and {second}" if first != second else f"{first} and another of that name"
        raise SORError(
            f"{both} have the same id and the same wave. dropout needs one row for each visit. Remove "
            "the duplicate, or number the visits. If the frame has several imputed data sets, fit each by itself."
        )
    most_visits = np.bincount(subject).max()
    if len(labels) > _WAVES_PER_VISIT * most_visits:
        raise SORError(
            f"{column or 'waves'} has {len(labels):,} values, but no subject has more than {most_visits} visit(s). "
            "dropout needs id, and waves that the subjects share. Give the number of the planned visit as waves."
        )
    return Attendance(
        column=column,
        labels=labels,
        wave=wave,
        last=last.astype(np.intp),
        subject=subject,
        rows=rows,
        of_sampled=np.empty(0, dtype=np.intp),
        has_last_wave=with_last_wave is not None,
    )


def columns_like_time(sampled: SampledRows) -> list[str]:
    """The columns whose names suggest that they order the visits. Those that the model uses come first."""
    in_model = names_in(*sampled.formulas["y_formula"].variables.values())
    names = [name for name in sampled.table.names if _NAMES_OF_WAVES.search(name)]
    names += [name for name in sampled.table.names if name in in_model and name.lower() in ("t", "age")]
    names = [name for name in names if not sampled.table.is_matrix(name)]
    return sorted(names, key=lambda name: name not in in_model)


def _column_of_waves(sampled: SampledRows) -> str:
    """The column that tells each subject's visits apart in few values."""
    subject = sampled.subject_of_table_rows
    found = []
    for name in columns_like_time(sampled):
        with suppress(SORError):
            values = pd.Series(sampled.table.raw(name))
            found.append(_in_order(name, values, None, subject, sampled.index, sampled.rows))
    if not found or not all(np.array_equal(visits.wave, found[0].wave) for visits in found):
        raise SORError("dropout needs id and waves. Give the column that numbers the visits as waves.")
    return str(found[0].column)
