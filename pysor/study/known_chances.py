"""`sampling="p"` beside a cohort: each unit's known chance of being sampled, as for controls from risk sets."""

from dataclasses import replace

import numpy as np

from pysor.data import vectors
from pysor.data.arguments import Call
from pysor.data.table import Table
from pysor.errors import ModelWarning, SORError, SORWarning, row_name, shareable, suggest
from pysor.method.sampling import Sampling
from pysor.study.cells import CellLayout
from pysor.study.cohort_variables import match_rows
from pysor.study.design import ChosenUnits, CohortRows, SampledRows, StudyDesign
from pysor.study.sampling_table import needs_every_level

_ROUNDING = 1e-6  # two frames may hold one probability in single and in double precision


def read_chances(name: str, cohort: CohortRows, data: Table) -> np.ndarray:
    """The column `name`, for each of the cohort's rows."""
    table = cohort.table if name in cohort.table.names else data
    if name not in table.names:
        raise SORError(
            f"sampling={name!r} is not a column of cohort.{suggest(name, cohort.table.names)} Beside a cohort, "
            "sampling names the column that has everyone's chance of being sampled."
        )
    chance = vectors.numeric(table.vector(name, "sampling", {}), name)
    if ((chance == 0) | (chance == 1) | np.isnan(chance)).all():
        raise SORError(
            f"sampling={name!r} has only 0 and 1, so it is not a chance of being sampled. A column that marks who was "
            "chosen goes in sampled=."
        )
    if table is not cohort.table:
        raise SORError(
            f"sampling={name!r} is a column of data, but beside a cohort it is read in cohort. Give it there for "
            "everyone, sampled or not. Or leave cohort out, and use method='ipw'."
        )
    rule = (
        "It is the chance of being sampled, so the cohort must have it for everyone, sampled or not, from 0 to 1. For "
        "a weight, give 1 / weight."
    )
    vectors.check_values((chance >= 0) & (chance <= 1), chance, cohort.index, slice(None), name, rule)
    return chance


def design_from_chances(
    call: Call,
    chance: np.ndarray,
    cohort: CohortRows,
    layout: CellLayout,
    sampled: SampledRows,
    chosen: ChosenUnits | None,
) -> StudyDesign:
    """`chance` has that of each of the cohort's rows. The cells serve the raking and the model of nonresponse."""
    name = call.sampling
    rows = _rows_in_cohort(call, chance, cohort, layout, sampled)
    drawn = rows if chosen is None else chosen.rows
    if (is_impossible := chance[drawn] == 0).any():
        raise SORError(
            f"{name} is 0 in {row_name(cohort.index, drawn[is_impossible.argmax()])} of cohort, which was sampled. "
            f"Mend {name}. Or, if some volunteered, mark those who were chosen with sampled=."
        )
    _check_data_agrees(name, chance[rows], cohort, sampled)

    cell = layout.cells.of_other
    by_cell = np.zeros(len(layout.cells))
    np.maximum.at(by_cell, cell, chance)
    counts = np.bincount(cell[cohort.one_row_each] if layout.by_subject else cell)
    design = layout.design("column", by_cell, counts, None)
    assert design.cells is not None
    design = replace(design, cells=design.cells.drop(columns="probability"), subject_count=cohort.subject_count)
    if (chance == by_cell[cell]).all():
        return design
    sampling = Sampling(np.broadcast_to(chance[rows], (len(design.levels), len(rows))))
    return replace(design, sampling=sampling, without_auxiliary=needs_every_level(name))


def _rows_in_cohort(
    call: Call, chance: np.ndarray, cohort: CohortRows, layout: CellLayout, sampled: SampledRows
) -> np.ndarray:
    """For each sampled row, a row of the cohort that has its chance."""
    if cohort.is_data:
        return sampled.rows
    if layout.by_subject:
        return cohort.one_row_each[sampled.subjects.of_rows]
    rows, tied = match_rows(sampled, cohort, layout, {call.waves} if isinstance(call.waves, str) else set())
    if (chance[tied[0]] != chance[tied[1]]).any():
        raise SORError(
            f"{call.sampling} changes within subjects, so each sampled visit must be found in cohort. Give both frames "
            "the number of the visit."
        )
    return rows


def _check_data_agrees(name: str, in_cohort: np.ndarray, cohort: CohortRows, sampled: SampledRows) -> None:
    if cohort.is_data or name not in sampled.table.names:
        return
    in_data = vectors.numeric(sampled.table.vector(name, "sampling", {}), name)[sampled.rows]
    if (differs := np.abs(in_data - in_cohort) > _ROUNDING * in_cohort).any():
        row = differs.argmax()
        raise SORError(
            f"In data, {sampled.subject_of(row)} has {name} = {in_data[row]:.7g}, but in cohort it has "
            f"{in_cohort[row]:.7g}. They must agree."
        )


def chances_of_data(chance: np.ndarray, layout: CellLayout, chosen: ChosenUnits | None) -> np.ndarray:
    """For each of the cohort's rows, the chance of being chosen times its cell's rate of response."""
    if chosen is None:
        return chance
    cell = layout.cells.of_other
    return chance * (layout.fitted / np.bincount(cell[chosen.rows], minlength=len(layout.cells)))[cell]


def no_chance(name: str, chance: np.ndarray, units: str) -> list[SORWarning]:
    """`chance` has that of each of the cohort's units."""
    count = np.count_nonzero(chance == 0)
    if not count:
        return []
    text = (
        "so they had no chance of being sampled. IPW stands only for the others, and calibration must take them to be "
        "like the others. Either can be biased, unless they add next to nothing to the model. Risk sets that were "
        "finely matched do this: analyse those by conditional logistic regression. If the study is not about them, "
        "take them out of cohort."
    )
    note = ModelWarning(f"{name} is 0 for {count:,} of the cohort's {units} ({count / len(chance):.1%}), {text}")
    return [shareable(note, f"{name} is 0 for some of the cohort's {units}, {text}")]
