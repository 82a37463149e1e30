"""The subjects or visits that were chosen, each in its cell of the design, with or without complete data."""

from dataclasses import replace
from typing import Any

import numpy as np

from pysor.errors import SORError, row_name
from pysor.formula.codes import sorted_codes
from pysor.formula.values import is_missing, take
from pysor.method.subjects import Subjects
from pysor.study.cells import CellLayout
from pysor.study.design import ChosenUnits, CohortRows, SampledRows, StudyDesign
from pysor.study.who_was_chosen import ChosenMarks, whole_cohort_error

_MOST_STRATA = 25  # more ratios or probabilities than this belong to subjects, and not to strata


def with_nonrespondents(
    sampled: SampledRows, selection: ChosenMarks, ids: Any, by_subject: bool
) -> tuple[SampledRows, np.ndarray]:
    """The sampled rows with those of the chosen who lack data, and the places of the former among them.

    A subject who lacks data has one row there, and a number after all those who have data. Of the formulas' variables
    they have only Z, which is all that a design reads.
    """
    subject = sampled.subject_of_table_rows
    is_other = selection.of_data & (subject < 0) if by_subject else selection.of_data.copy()
    is_other[sampled.rows] = False
    others = np.flatnonzero(is_other)
    lacks_z = is_missing(sampled.on_table[sampled.z_name]) if sampled.z_name else np.zeros(len(subject), dtype=bool)
    if by_subject:
        others = others[np.argsort(lacks_z[others], kind="stable")]
        others = others[np.unique(sampled.subject_codes[others], return_index=True)[1]]
    if lacks_z[others].any():
        raise SORError(
            f"{sampled.z_name} is missing in {row_name(sampled.index, others[lacks_z[others].argmax()])}. Z must be "
            "known for everyone who was chosen, since their chance of being chosen depended on it."
        )
    if by_subject:
        rows = np.append(sampled.rows, others)
        subjects = Subjects(np.append(sampled.subjects.edges, np.arange(len(sampled.rows), len(rows)) + 1))
        places = np.arange(len(sampled.rows))
    else:
        rows, subjects, places = _with_other_visits(sampled, others)
    first_rows = rows[subjects.edges[:-1]]
    extended = replace(
        sampled,
        rows=rows,
        subjects=subjects,
        ids=sampled.index[first_rows] if ids is None else ids[sampled.subject_codes[first_rows]],
        values={sampled.z_name: take(sampled.on_table[sampled.z_name], rows)} if sampled.z_name else {},
    )
    return extended, places


def _with_other_visits(sampled: SampledRows, others: np.ndarray) -> tuple[np.ndarray, Subjects, np.ndarray]:
    """The sampled rows and the `others` in order of subject, their subjects, and the places of the sampled."""
    of_others = sampled.subject_of_table_rows[others]
    is_new = of_others < 0
    of_others[is_new] = len(sampled.subjects) + np.unique(sampled.subject_codes[others[is_new]], return_inverse=True)[1]
    subject = np.append(sampled.subjects.of_rows, of_others)
    order = np.argsort(subject, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    subjects = Subjects(np.append(0, np.bincount(subject).cumsum()))
    return np.append(sampled.rows, others)[order], subjects, places[: len(sampled.rows)]


def chosen_in_data(study: StudyDesign, extended: SampledRows, places: np.ndarray) -> ChosenUnits:
    """`study` is the design of the `extended` rows, among which those at `places` have data."""
    subject = extended.subjects.of_rows
    if study.by_subject:
        units = extended.subjects.edges[:-1]
        of_sampled = subject[places]
    else:
        units = np.append(places, np.setdiff1d(np.arange(len(subject)), places))
        of_sampled = np.arange(len(places))
    responded = np.arange(len(units)) <= of_sampled.max()
    cell, names = _cells_of(study, units, responded)
    cell, used = sorted_codes(cell)
    names_used = tuple(names[k] for k in used)
    return ChosenUnits(subject[units], cell, names_used, responded, extended.rows[units], of_sampled)


def _cells_of(study: StudyDesign, rows: np.ndarray, responded: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The cell of some rows, and the cells' names. Without a table, each ratio or probability is taken as a stratum."""
    z = study.z.values[rows].astype(np.intp)
    levels = [f"{study.z.name} = {level}" for level in study.levels] if study.z.name else ["everyone"]
    if study.cells is not None and study.cell_of_rows is not None:
        if study.source != "prevalence":
            return study.cell_of_rows[rows], list(study.cells.index)
        strata = list(study.cells.index)
        stratum = study.cell_of_rows[rows]
    else:
        values, stratum = np.unique(study.sampling.probabilities[-1, rows], return_inverse=True)
        cell = stratum * len(levels) + z
        if len(values) > _MOST_STRATA or len(np.unique(cell[responded])) < len(np.unique(cell)):
            return z, levels
        strata = [f"{'ratio' if study.source == 'ratio' else 'probability'} {value:.6g}" for value in values]
    names = levels if len(strata) == 1 else [f"{name}, {level}" for name in strata for level in levels]
    return stratum * len(levels) + z, names


def chosen_in_cohort(
    selection: ChosenMarks, waves: Any, cohort: CohortRows, layout: CellLayout, sampled: SampledRows
) -> ChosenUnits:
    assert selection.of_cohort is not None
    if layout.by_subject:
        rows = cohort.one_row_each[selection.of_cohort[cohort.one_row_each]]
        of_sampled = sampled.subjects.of_rows
        is_everyone = len(rows) == cohort.subject_count
    else:
        in_cohort = selection.cohort_rows(waves, sampled.table, cohort.table)
        with_data = in_cohort[sampled.rows]
        if (differs := layout.cells.of_other[with_data] != layout.cells.of_sample).any():
            raise SORError(
                f"In data, a visit of {sampled.subject_of(differs.argmax())} is in another cell than in cohort. Give "
                "both frames the number of the visit, and name that column as waves."
            )
        chosen = in_cohort[selection.of_data] if selection.is_all_of_data else np.flatnonzero(selection.of_cohort)
        rows = np.append(with_data, np.setdiff1d(chosen, with_data))
        of_sampled = np.arange(len(with_data))
        is_everyone = len(rows) == len(cohort.subject)
    if is_everyone and selection.is_all_of_data:
        raise whole_cohort_error()
    used, cell = np.unique(layout.cells.of_other[rows], return_inverse=True)
    responded = np.arange(len(rows)) <= of_sampled.max()
    return ChosenUnits(cohort.subject[rows], cell, tuple(map(layout.cells.name, used)), responded, rows, of_sampled)
