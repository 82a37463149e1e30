"""`sampled=`: who was chosen, whether or not their data are complete."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysor.data.arguments import Call
from pysor.data.table import Table
from pysor.errors import SORError, row_name
from pysor.study.matching import subjects_in_cohort, visits_in_cohort
from pysor.study.subgroup import read_condition


@dataclass(frozen=True)
class ChosenMarks:
    """Which rows belong to a subject or a visit that was chosen.

    Attributes:
        of_data, of_cohort: For the rows of each frame. With `sampled=True`, the cohort's are those of the data's
            subjects.
        is_by_visit: Whether some of a subject's visits were chosen, and not the others.
        is_all_of_data: Whether the chosen are simply those in the data.
        names: The columns that say who was chosen.
        subjects: If the cohort is another frame, a number for the subject of each row of the data, and of the cohort.
    """

    of_data: np.ndarray
    of_cohort: np.ndarray | None = None
    is_by_visit: bool = False
    is_all_of_data: bool = False
    names: frozenset[str] = frozenset()
    subjects: tuple[np.ndarray, np.ndarray] | None = None

    def cohort_rows(self, waves: Any, data: Table, cohort: Table) -> np.ndarray:
        """The cohort's row for each of the data's visits."""
        if self.subjects is None:
            return np.arange(len(self.of_data))
        return visits_in_cohort(waves, data, self.subjects[0], cohort, self.subjects[1])


def read_selection(
    call: Call, table: Table, cohort: Table | None, subject: np.ndarray, ids: Any, scope: Mapping[str, Any]
) -> ChosenMarks:
    """`subject` numbers the subject of each of the data's rows, and `ids` are what those numbers stand for."""
    is_one_value = isinstance(call.sampled, bool | np.bool_ | int | float | np.number)
    if is_one_value and call.sampled != 1:
        raise SORError(f"sampled={call.sampled!r} marks nobody. Give True, or the column that says who was chosen.")
    is_all_of_data = is_one_value or call.sampled is None
    if is_all_of_data and cohort is table:
        raise whole_cohort_error()
    if is_all_of_data and cohort is None:
        return ChosenMarks(subject >= 0, is_all_of_data=True)
    if cohort is None or cohort is table:
        chosen, names = _marked(call.sampled, table, subject, scope)
        return ChosenMarks(chosen, None if cohort is None else chosen, _varies(chosen, subject), names=names)

    in_cohort, places = subjects_in_cohort(call.id, ids, cohort)
    in_data = np.append(places, -1)[subject]
    if is_all_of_data:
        return ChosenMarks(subject >= 0, np.isin(in_cohort, places), is_all_of_data=True, subjects=(in_data, in_cohort))
    if isinstance(call.sampled, str) and call.sampled in table.names and call.sampled not in cohort.names:
        raise SORError(
            f"sampled={call.sampled!r} is a column of data, but it is read in cohort. Add it to cohort. Or keep just "
            "the chosen in data, and give sampled=True."
        )
    chosen, names = _marked(call.sampled, cohort, in_cohort, scope)
    is_by_visit = _varies(chosen, in_cohort)
    if is_by_visit:
        of_data = chosen[visits_in_cohort(call.waves, table, in_data, cohort, in_cohort)]
    else:
        of_data = np.isin(in_data, in_cohort[chosen])
    return ChosenMarks(of_data & (subject >= 0), chosen, is_by_visit, names=names, subjects=(in_data, in_cohort))


def whole_cohort_error() -> SORError:
    return SORError(
        "sampled=True says that everyone in data was chosen, but data holds the whole cohort. Nothing would then be "
        "corrected for. Give the column that marks the chosen, as in sampled='invited'. If all were invited, give a "
        "column of ones."
    )


def _marked(
    given: Any, table: Table, subject: np.ndarray, scope: Mapping[str, Any]
) -> tuple[np.ndarray, frozenset[str]]:
    """Which rows were chosen, and the columns that say so. A blank takes the mark of its subject's other rows."""
    condition = read_condition(given, "sampled", table, scope)
    marks = condition.inside
    if len(marks) != len(subject):
        raise SORError(
            f"sampled has {len(marks):,} value(s), but its frame has {len(subject):,} rows. Give one per row."
        )
    has_one = np.bincount(subject + 1, marks == 1)[subject + 1] > 0
    has_zero = np.bincount(subject + 1, marks == 0)[subject + 1] > 0
    if (is_unknown := np.isnan(marks) & (has_one == has_zero) & (subject >= 0)).any():
        first = "" if table.index is None else f", first in {row_name(table.index, is_unknown.argmax())}"
        raise SORError(
            f"sampled is missing in {is_unknown.sum():,} row(s){first}. Make it 1 for those who were chosen, and 0 for "
            "the rest."
        )
    chosen = np.where(np.isnan(marks), has_one, marks == 1) & (subject >= 0)
    if not chosen.any():
        raise SORError(" ".join(["sampled is true for no row.", *table.doubts]))
    return chosen, condition.names


def _varies(chosen: np.ndarray, subject: np.ndarray) -> bool:
    return bool(np.isin(subject[~chosen], subject[chosen]).any())
