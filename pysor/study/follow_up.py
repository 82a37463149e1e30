"""The factors for leaving and for missed visits, which are read together."""

from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np

from pysor.data.arguments import Call
from pysor.errors import OF_FOLLOW_UP, SORError, SORWarning, about, listing
from pysor.formula.syntax import names_in
from pysor.method.weights import WeightFactor
from pysor.study.design import CohortRows, SampledRows, StudyDesign, right_side
from pysor.study.dropout import Dropout, few_rows_carry_a_wave, read_dropout
from pysor.study.entry import EntryWeights
from pysor.study.leaving_warnings import leaving_warnings
from pysor.study.missed import MissedVisits, read_missed
from pysor.study.schedule_warnings import groupings, schedule_warnings
from pysor.study.visits import Attendance, frame_of_visits

FollowUp = Dropout | MissedVisits


def read_follow_up(
    call: Call,
    visits: Attendance,
    entry: EntryWeights | None,
    sampled: SampledRows,
    study: StudyDesign,
    subgroup_columns: frozenset[str],
) -> tuple[list[FollowUp], list[SORWarning]]:
    source = frame_of_visits(sampled, study)
    if source is sampled and study.everyone is not None:
        _refuse_columns_of_cohort(call, sampled, study.everyone)
    factors: list[FollowUp] = []
    notes: list[SORWarning] = []
    has_missed = call.missed is not None
    if has_missed:
        missed, notes = read_missed(call.missed, visits, entry, sampled, source)
        factors.append(missed)
    # One who misses all the remaining visits looks like a leaver.
    if call.dropout is not None or visits.lost:
        text = call.missed if call.dropout is None else call.dropout
        dropout, of_dropout = read_dropout(text, visits, entry, sampled, source, has_missed)
        factors.insert(0, dropout if call.dropout is not None else replace(dropout, is_given=False))
        notes += of_dropout
    formulas = [right_side("dropout", factor.formula, source.table) for factor in factors]
    columns = subgroup_columns.union(*(names_in(*formula.variables.values()) for formula in formulas))
    with np.errstate(all="ignore"):
        groups = groupings(visits, sampled, source, columns, call.cluster)
        of_schedule = list(schedule_warnings(visits, groups, has_missed))
        if isinstance(factors[0], Dropout):
            notes += leaving_warnings(factors[0], groups)
        weights = reduce(mul, [factor.of_visits for factor in factors])
        notes += few_rows_carry_a_wave(visits, weights, "dropout and missed" if has_missed else "dropout")
    return factors, [about(OF_FOLLOW_UP, note) for note in (*of_schedule, *notes)]


def _refuse_columns_of_cohort(call: Call, sampled: SampledRows, cohort: CohortRows) -> None:
    """`nonresponse` and `last_wave` are read in the cohort, so a user may well expect the same here."""
    for argument in ("dropout", "missed"):
        formula = right_side(argument, getattr(call, argument), sampled.table)
        names = names_in(*formula.variables.values()).intersection(cohort.table.names).difference(sampled.table.names)
        if lacking := sorted(name for name in names if name not in sampled.scope):
            raise SORError(
                f"{argument} uses {listing(lacking)}, which only cohort has. It is read at the visits in data, so "
                "merge that into data."
            )


def with_entry_weights(factors: tuple[WeightFactor, ...], entry: EntryWeights) -> tuple[WeightFactor, ...]:
    """The same factors, with the models of follow-up to be fitted again under other weights."""
    return tuple(replace(factor, entry=entry) if isinstance(factor, FollowUp) else factor for factor in factors)
