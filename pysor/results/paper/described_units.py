"""Whom Table 1 describes, at which of their rows, and when the cohort can be shown beside the sample."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.table import Table
from pysor.errors import SORError, shareable
from pysor.fitting.fitted import Fitted
from pysor.formula.values import Value, as_factor, is_missing, take
from pysor.results.marginal_means import first_rows
from pysor.study.design import CohortRows
from pysor.study.subgroup import read_condition
from pysor.study.visits import columns_like_time, order_in_time, wave_order

_ABOUT_AS_MANY = 0.8


@dataclass(frozen=True)
class DescribedUnits:
    """The subjects or visits that are described.

    Attributes:
        table, rows: The frame, and each unit's first row in it.
        subject: The study's number for each unit's subject.
        all_rows, of_rows: All of the units' rows, and the unit of each.
    """

    table: Table
    rows: np.ndarray
    subject: np.ndarray
    all_rows: np.ndarray
    of_rows: np.ndarray

    def events(self, column: str, at_risk: str) -> np.ndarray:
        """The places among `all_rows` at which the column is no longer `at_risk`."""
        value = take(self.table.value(column), self.all_rows)
        return np.flatnonzero(~is_missing(value) & (as_factor(value).labels() != at_risk))

    def described(self, column: str, at_risk: str | None) -> Value:
        """Each unit's value at its event, if it has one, and otherwise at its first row."""
        rows = self.rows.copy()
        if at_risk is not None:
            events = self.events(column, at_risk)
            rows[self.of_rows[events]] = self.all_rows[events]
        return take(self.table.value(column), rows)


@dataclass(frozen=True)
class Course:
    """Whether a column varies in subjects. For an event that ends their rows, `at_risk` is its value before."""

    changes: bool = False
    at_risk: str | None = None


def sample_units(fitted: Fitted) -> tuple[DescribedUnits, np.ndarray]:
    """The units of the fit, and the place of each one's first row among the fit's rows."""
    data = fitted.data
    sample = fitted.sample
    first = of_rows = np.arange(len(data.rows))
    if fitted.study.by_subject:
        first = np.flatnonzero(first_rows(fitted))
        of_rows = sample.subjects.of_rows
    subject = sample.clusters.fitted[sample.subjects.of_rows[first]]
    return DescribedUnits(data.table, data.rows[first], subject, data.rows, of_rows), first


def course_of(fitted: Fitted, units: DescribedUnits, column: str, as_levels: bool) -> Course:
    """An event ends the rows if all rows but the subjects' last have one value, which some keep to the end."""
    if len(units.all_rows) == len(units.rows):
        return Course()
    value = take(units.table.value(column), units.all_rows)
    is_known = ~is_missing(value)
    codes = pd.Series(value if isinstance(value, np.ndarray) else as_factor(value).codes).where(is_known)
    distinct = codes.groupby(units.of_rows).nunique().to_numpy()
    if distinct.max() < 2:
        return Course()
    if isinstance(value, np.ndarray) and not as_levels and codes.nunique() > 2:
        return Course(changes=True)
    subjects = fitted.sample.subjects
    time = np.argsort(order_in_time(fitted.call, fitted.data.sampled)[0])[fitted.sample.places]
    is_earlier = is_known & (time < subjects.spread(np.maximum.reduceat(time, subjects.edges[:-1])))
    earlier = set(as_factor(value).labels()[is_earlier])
    # Otherwise the second of two waves would count as an event.
    some_have_none = ((distinct == 1) & (subjects.sizes > 1)).any()
    return Course(changes=True, at_risk=earlier.pop() if len(earlier) == 1 and some_have_none else None)


def values_of(
    fitted: Fitted, column: str, course: Course, in_sample: DescribedUnits, cohort: DescribedUnits | None
) -> dict[str, Any]:
    """A column in the sample; and in the cohort, if that has it in the same form, and not just for the sampled."""
    found = {"sample": in_sample.described(column, course.at_risk)}
    if isinstance(found["sample"], np.ndarray) and np.isinf(found["sample"]).any():
        raise shareable(SORError(f"{column} has an infinite value, so it has no mean. Mend it, or make it missing."))
    everyone = fitted.study.everyone
    if cohort is None or everyone is None or column not in cohort.table.names:
        return found
    value = cohort.described(column, course.at_risk)
    if type(value) is not type(found["sample"]):
        return found
    if course.at_risk is not None:  # a cohort that has only the first rows lacks the later events
        ours, theirs = (each.subject[each.of_rows[each.events(column, course.at_risk)]] for each in (in_sample, cohort))
        if not np.isin(ours, theirs).all():
            return found
    return found | {"cohort": value} if _stands_for_cohort(fitted, everyone, cohort.rows, ~is_missing(value)) else found


def _stands_for_cohort(fitted: Fitted, everyone: CohortRows, rows: np.ndarray, is_known: np.ndarray) -> bool:
    """Whether a value is known about as often outside the sample as in it. Otherwise it has the sample's bias."""
    study = fitted.study
    sampled = fitted.data.sampled
    chosen = study.chosen
    # Where all were chosen, it is those with data who may differ from the rest.
    if study.by_subject:
        is_inside = everyone.subject[rows] < len(sampled.subjects)
        if chosen is not None and len(chosen.subject) < everyone.subject_count:
            is_inside = np.isin(everyone.subject[rows], chosen.subject)
    elif chosen is not None:
        is_inside = np.isin(rows, chosen.rows[chosen.responded | (len(chosen.rows) < len(everyone.subject))])
    elif everyone.is_data:
        is_inside = np.isin(rows, sampled.rows)
    else:
        # Nothing says which of the cohort's visits were sampled, so at worst they all have the value.
        count = len(sampled.rows if len(rows) == len(everyone.subject) else fitted.data.rows)
        is_inside = is_known & (np.cumsum(is_known) <= count)
    if is_inside.all() or not is_inside.any():
        return bool(is_known.any())
    outside = is_known[~is_inside].mean()
    return bool(outside > 0 and outside >= _ABOUT_AS_MANY * is_known[is_inside].mean())


def cohort_units(fitted: Fitted) -> tuple[DescribedUnits | None, list[str]]:
    """The cohort's units, within any subgroup; and what the table must say of them."""
    everyone, notes = fitted.study.everyone, []
    if everyone is None:
        return None, []
    rows = np.arange(len(everyone.subject))
    if fitted.is_of_subgroup:
        if (inside := _in_subgroup(fitted, everyone)) is None:
            return None, ["The cohort is not shown, because membership of the subgroup was not known for all of it."]
        if np.setdiff1d(everyone.subject, everyone.subject[~np.isnan(inside)]).size:
            notes.append("The Cohort column excludes those whose membership of the subgroup was not known.")
        rows = rows[inside == 1]
    first = of_rows = np.arange(len(rows))
    if fitted.study.by_subject:
        waves = fitted.call.waves
        if waves is None and order_in_time(fitted.call, fitted.data.sampled)[1]:
            waves = next(
                (name for name in columns_like_time(fitted.data.sampled) if name in everyone.table.names), None
            )
        if waves is not None and (everyone.is_data or (isinstance(waves, str) and waves in everyone.table.names)):
            with suppress(SORError):
                time = wave_order(waves, replace(fitted.data.sampled, table=everyone.table, rows=rows))
                rows = rows[np.argsort(np.where(time < 0, len(time), time), kind="stable")]
        _, first, of_rows = np.unique(everyone.subject[rows], return_index=True, return_inverse=True)
    return DescribedUnits(everyone.table, rows[first], everyone.subject[rows[first]], rows, of_rows), notes


def _in_subgroup(fitted: Fitted, everyone: CohortRows) -> np.ndarray | None:
    """1, 0 or NaN for each of the cohort's rows. It is None unless that is known, and is the fit's own subgroup."""
    subset, sampled = fitted.call.subset, fitted.data.sampled
    if subset is None or not (everyone.is_data or isinstance(subset, str)):
        return None
    with suppress(SORError):
        inside = read_condition(subset, "subset", everyone.table, fitted.data.memory.variables).inside
        is_sampled = everyone.subject < len(sampled.subjects)
        rows = np.arange(len(is_sampled))
        if len(inside) != len(rows) or not _stands_for_cohort(fitted, everyone, rows, ~np.isnan(inside)):
            return None
        # A subgroup of visits says nothing of subjects whose visits the cohort does not have.
        sizes = np.bincount(everyone.subject)
        count = len(sampled.subjects)
        has_fewer_rows = count < len(sizes) and sizes[count:].mean() < _ABOUT_AS_MANY * sizes[:count].mean()
        if has_fewer_rows and not everyone.is_constant(inside):
            return None
        there, in_fit = everyone.subject[is_sampled & (inside == 1)], sampled.subjects.of_rows[fitted.sample.places]
        # A condition such as age > median(age) means something else in the cohort, as do weights of 0.
        if not np.isin(in_fit, there).all():
            return None
        of_data = read_condition(subset, "subset", fitted.data.table, fitted.data.memory.variables).inside[sampled.rows]
        is_whole = (of_data == 1).sum() == len(fitted.data.rows)
        is_same = everyone.is_data or not everyone.is_constant(inside) or np.isin(there, in_fit).all()
        return inside if is_whole and is_same else None
    return None
