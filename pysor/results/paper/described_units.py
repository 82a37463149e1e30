"""Whom Table 1 describes, at which of their rows, and when the cohort can be shown beside the sample."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.table import Table
from pysor.errors import SORError, shareable
from pysor.fitting.fitted import Fitted
from pysor.formula.values import Factor, Logical, Value, as_factor, is_missing, take
from pysor.results.marginal_means import first_rows
from pysor.study.design import CohortRows
from pysor.study.subgroup import read_condition
from pysor.study.visits import order_in_time, wave_order
from pysor.study.waves import rank_waves

_ABOUT_AS_MANY = 0.8
_SINGLE_PRECISION = 1e-6
_OTHER_SPELLING = {"FALSE": "0", "TRUE": "1", "0": "FALSE", "1": "TRUE"}


@dataclass(frozen=True)
class DescribedUnits:
    """The subjects or visits that are described.

    Attributes:
        table, rows: The frame, and each unit's first row in it.
        subject: The study's number for each unit's subject.
        all_rows, of_rows: All of the units' rows, from the earliest, and the unit of each.
        is_by_wave: Whether that order is by a column of time. Otherwise it is the frame's own.
        starts_late: Whether some subject has an earlier row, which is not in the subgroup.
    """

    table: Table
    rows: np.ndarray
    subject: np.ndarray
    all_rows: np.ndarray
    of_rows: np.ndarray
    is_by_wave: bool = False
    starts_late: bool = False

    def events(self, column: str, at_risk: str) -> np.ndarray:
        """The places among `all_rows` at which the column is no longer `at_risk`."""
        value = take(self.table.value(column), self.all_rows)
        labels = as_factor(value).labels()
        is_at_risk = (labels == at_risk) | (labels == _OTHER_SPELLING.get(at_risk, at_risk))
        return np.flatnonzero(~is_missing(value) & ~is_at_risk)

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


def _by_subject(table: Table, rows: np.ndarray, subject: np.ndarray, waves: Any) -> DescribedUnits:
    """The subjects of these rows. `subject` has that of each of the frame's rows. `waves` puts them in order."""
    is_by_wave = False
    if waves is not None:
        with suppress(SORError):
            time = rank_waves(pd.Series(table.vector(waves, "waves", {})).iloc[rows])[0]
            rows = rows[np.argsort(np.where(time < 0, len(time), time), kind="stable")]
            is_by_wave = True
    subjects, first, of_rows = np.unique(subject[rows], return_index=True, return_inverse=True)
    return DescribedUnits(table, rows[first], subjects, rows, of_rows, is_by_wave)


def _starts_late(units: DescribedUnits, subject: np.ndarray, waves: Any) -> bool:
    """Whether any of these subjects has a row in the frame before the one that describes them."""
    rows = np.flatnonzero(np.isin(subject, units.subject))
    if len(rows) == len(units.all_rows):
        return False
    return not np.array_equal(_by_subject(units.table, rows, subject, waves).rows, units.rows)


def column_taken_for_time(fitted: Fitted) -> str | None:
    """Without `waves`, a column whose name suggests time, if the subjects set out from one value of it.

    They do not from the month of the calendar, nor from the time that a test took.
    """
    sampled = fitted.data.sampled
    if fitted.call.waves is not None or len(sampled.rows) == len(sampled.subjects):
        return None
    column = order_in_time(fitted.call, sampled)[1]
    if column is None:
        return None
    starts = np.minimum.reduceat(wave_order(column, sampled), sampled.subjects.edges[:-1])
    return column if np.mean(starts == 0) >= _ABOUT_AS_MANY else None


def _order_of_visits(fitted: Fitted) -> Any:
    return column_taken_for_time(fitted) if fitted.call.waves is None else fitted.call.waves


def sample_units(fitted: Fitted) -> tuple[DescribedUnits, np.ndarray]:
    """The units of the fit, and the place among the fit's rows of the one that has each unit's weight."""
    data = fitted.data
    sample = fitted.sample
    waves = _order_of_visits(fitted)
    if not fitted.study.by_subject:
        places = np.arange(len(data.rows))
        subject = sample.clusters.fitted[sample.subjects.of_rows]
        return DescribedUnits(data.table, data.rows, subject, data.rows, places), places

    # A first visit that the fit left out for a missing value is still the first, as it is in the cohort.
    subject = data.sampled.subject_of_table_rows
    is_visit = np.isin(subject, sample.clusters.fitted)
    for is_set_aside in (data.exclusions.is_outside, data.exclusions.gaps.get("subset")):
        is_visit &= True if is_set_aside is None else ~is_set_aside
    first = _by_subject(data.table, np.flatnonzero(is_visit), subject, waves).rows
    units = _by_subject(data.table, np.union1d(first, data.rows), subject, waves)
    units = replace(units, starts_late=_starts_late(units, subject, waves))

    places = np.empty(len(subject), dtype=np.intp)
    places[data.rows] = np.arange(len(data.rows))
    # The weights for follow-up grow along the fit's own order of the visits, so they are taken at its start.
    rows = data.rows[first_rows(fitted)] if fitted.call.models_follow_up else data.rows
    return units, places[_by_subject(data.table, np.sort(rows), subject, waves).rows]


def course_of(units: DescribedUnits, column: str, as_levels: bool) -> Course:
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
    is_earlier = is_known & pd.Series(units.of_rows).duplicated(keep="last").to_numpy()
    earlier = set(as_factor(value).labels()[is_earlier])
    # Otherwise the second of two waves would count as an event.
    some_have_none = ((distinct == 1) & (np.bincount(units.of_rows) > 1)).any()
    return Course(changes=True, at_risk=earlier.pop() if len(earlier) == 1 and some_have_none else None)


def values_of(
    fitted: Fitted, column: str, course: Course, in_sample: DescribedUnits, cohort: DescribedUnits | None
) -> tuple[dict[str, Any], bool]:
    """A column in the sample; and in the cohort, if that has it in the same coding, and not just for the sampled.

    It also tells whether the cohort is left out only for its coding.
    """
    found = {"sample": in_sample.described(column, course.at_risk)}
    if isinstance(found["sample"], np.ndarray) and np.isinf(found["sample"]).any():
        raise shareable(SORError(f"{column} has an infinite value, so it has no mean. Mend it, or make it missing."))
    everyone = fitted.study.everyone
    if cohort is None or everyone is None or column not in cohort.table.names:
        return found, False
    as_given = cohort.described(column, course.at_risk)
    is_known = ~is_missing(as_given)
    if not is_known.any() and is_missing(found["sample"]).all():
        # Nobody has it yet at the first visit, so only the later ones can show whether the cohort has it.
        is_known[cohort.of_rows[~is_missing(take(cohort.table.value(column), cohort.all_rows))]] = True
    if not _stands_for_cohort(fitted, everyone, cohort.rows, is_known):
        return found, False
    if course.at_risk is not None:  # a cohort that has only the first rows lacks the later events
        ours, theirs = (each.subject[each.of_rows[each.events(column, course.at_risk)]] for each in (in_sample, cohort))
        if not np.isin(ours, theirs).all():
            return found, False
    value = _in_form_of(found["sample"], as_given)
    if value is None or _has_other_levels(found["sample"], value, in_sample, cohort):
        return found, True
    return found | {"cohort": value}, False


def _in_form_of(own: Value, other: Value) -> Value | None:
    """The cohort's values as the same type as the sample's, such as 1 and 0 as TRUE and FALSE, if they can be."""
    if type(other) is type(own):
        return other
    if isinstance(own, Factor):
        factor = as_factor(other)
        return replace(factor, levels=tuple(_as_among(level, own.levels) for level in factor.levels))
    if isinstance(other, np.ndarray):
        numbers = other
    else:
        factor = as_factor(other)
        labels = pd.Series([_as_among(level, ("0", "1")) for level in factor.levels])
        numbers = np.append(pd.to_numeric(labels, errors="coerce").to_numpy(float), np.nan)[factor.codes]
    known = numbers[~is_missing(other)]
    if isinstance(own, Logical):
        return Logical(numbers) if np.isin(known, (0, 1)).all() else None
    return numbers if np.isfinite(known).all() else None


def _as_among(level: str, levels: tuple[str, ...]) -> str:
    other = _OTHER_SPELLING.get(level, level)
    return other if other in levels and level not in levels else level


def _has_other_levels(own: Value, other: Value, in_sample: DescribedUnits, cohort: DescribedUnits) -> bool:
    """Whether the cohort puts the subjects of some level under others and has no such level, as "ever" for "Ever".

    One subject alone is more likely a slip.
    """
    if not isinstance(own, Factor) or not isinstance(other, Factor):
        return False
    is_known_there = np.isin(in_sample.subject, cohort.subject[~is_missing(other)])
    is_unmatched = ~is_missing(own) & is_missing(own.with_levels(other.used_levels()))
    return len(np.unique(in_sample.subject[is_known_there & is_unmatched])) > 1


def disagree(values: dict[str, Value], in_sample: DescribedUnits, cohort: DescribedUnits) -> bool:
    """Whether the cohort describes some subject by another value than the sample does, as at another visit."""
    _, ours, theirs = np.intersect1d(in_sample.subject, cohort.subject, return_indices=True)
    own, other = take(values["sample"], ours), take(values["cohort"], theirs)
    if isinstance(own, np.ndarray) and isinstance(other, np.ndarray):
        is_same = np.isclose(own, other, rtol=_SINGLE_PRECISION, atol=0)
    else:
        is_same = as_factor(own).labels() == as_factor(other).labels()
    return bool((~is_same & ~is_missing(own) & ~is_missing(other)).any())


def _stands_for_cohort(fitted: Fitted, everyone: CohortRows, rows: np.ndarray, is_known: np.ndarray) -> bool:
    """Whether a value is known about as often outside the sample as in it. Otherwise it has the sample's bias."""
    is_inside = _is_sampled(fitted, everyone, rows, is_known)
    if is_inside.all() or not is_inside.any():
        return bool(is_known.any())
    outside = is_known[~is_inside].mean()
    return bool(outside > 0 and outside >= _ABOUT_AS_MANY * is_known[is_inside].mean())


def _is_sampled(fitted: Fitted, everyone: CohortRows, rows: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Which of these rows of the cohort are the sample's. `is_known` marks those that have some value."""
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
    return np.asarray(is_inside)


def cohort_units(fitted: Fitted) -> tuple[DescribedUnits | None, list[str]]:
    """The cohort's units, within any subgroup; and what the table must say of them."""
    everyone, notes = fitted.study.everyone, []
    if everyone is None:
        return None, []
    rows = np.arange(len(everyone.subject))
    if fitted.is_of_subgroup:
        if (inside := _in_subgroup(fitted, everyone)) is None:
            return None, ["The cohort is not shown, because membership of the subgroup could not be established in it."]
        if np.setdiff1d(everyone.subject, everyone.subject[~np.isnan(inside)]).size:
            notes.append("The Cohort column excludes those whose membership of the subgroup was not known.")
        rows = rows[inside == 1]
    if not fitted.study.by_subject:
        return DescribedUnits(everyone.table, rows, everyone.subject[rows], rows, np.arange(len(rows))), notes
    waves = _order_of_visits(fitted)
    has_waves = everyone.is_data or (isinstance(waves, str) and waves in everyone.table.names)
    waves = waves if has_waves else None
    units = _by_subject(everyone.table, rows, everyone.subject, waves)
    return replace(units, starts_late=_starts_late(units, everyone.subject, waves)), notes


def _membership(fitted: Fitted, table: Table, weights: np.ndarray | None) -> np.ndarray:
    """1 for each row that meets `subset` and has a weight above 0, 0 for one that fails either, and otherwise NaN."""
    marks = [] if weights is None else [np.sign(weights).clip(0)]
    if (subset := fitted.call.subset) is not None:
        marks.append(read_condition(subset, "subset", table, fitted.data.memory.variables).inside)
    if len(marks[0]) != len(marks[-1]):
        raise SORError("subset does not have a value for each row of the cohort.")
    return np.where((np.array(marks) == 0).any(axis=0), 0, np.prod(marks, axis=0))


def _cohort_weights(fitted: Fitted, everyone: CohortRows) -> np.ndarray | None:
    """The user's weights for the cohort's rows, if it has them."""
    name = fitted.call.weights
    if everyone.is_data:
        weights = np.asarray(fitted.data.given["weights"], dtype=float)
    elif isinstance(name, str) and name in everyone.table.names:
        weights = pd.to_numeric(pd.Series(everyone.table.raw(name)), errors="coerce").to_numpy(float, na_value=np.nan)
    else:
        return None
    # If all of the unsampled have a weight of 0, that only says that they have none.
    of_unsampled = weights[~_is_sampled(fitted, everyone, np.arange(len(weights)), weights > 0)]
    return weights if not of_unsampled.size or (of_unsampled > 0).any() else None


def _in_subgroup(fitted: Fitted, everyone: CohortRows) -> np.ndarray | None:
    """1, 0 or NaN for each of the cohort's rows. It is None unless that is known, and is the fit's own subgroup."""
    subset, sampled = fitted.call.subset, fitted.data.sampled
    if subset is not None and not (everyone.is_data or isinstance(subset, str)):
        return None
    own_weights = fitted.data.given.get("weights")
    if own_weights is None or own_weights[sampled.rows].all():
        own_weights = weights = None
    elif (weights := _cohort_weights(fitted, everyone)) is None:
        return None
    if subset is None and weights is None:
        return None
    with suppress(SORError):
        inside = _membership(fitted, everyone.table, weights)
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
        # A condition such as age > median(age) means something else in the cohort.
        if not np.isin(in_fit, there).all():
            return None
        of_data = _membership(fitted, fitted.data.table, own_weights)[sampled.rows]
        is_whole = (of_data == 1).sum() == len(fitted.data.rows)
        is_same = everyone.is_data or not everyone.is_constant(inside) or np.isin(there, in_fit).all()
        return inside if is_whole and is_same else None
    return None
