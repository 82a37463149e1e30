"""`nonresponse=`: weights for those who were chosen, and whose data are not complete.

A logistic regression among the chosen gives each one's chance of complete data. It always has an intercept for each
cell of the design. A row's weight is one over that chance, and the regression's score joins the stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.data.vectors import series_at
from pysor.errors import DataWarning, ModelWarning, SORError, SORWarning, listing, row_name, shareable
from pysor.formula.syntax import names_in
from pysor.formula.terms import Formula
from pysor.method.sandwich import ByRow, times
from pysor.method.shares import take_rows
from pysor.method.weights import Redraw, WeightDescription, Weights
from pysor.numerics.grouped_logistic import GroupedLogistic, fit_grouped_logistic
from pysor.study.design import ChosenUnits, SampledRows, StudyDesign, right_side
from pysor.study.entry import LogisticScore
from pysor.study.visit_terms import matrix_with_intercept
from pysor.study.waves import rank_waves
from pysor.study.who_was_chosen import ChosenMarks

NONRESPONSE = "nonresponse"  # the name of the equation, and of its parameters
_SURE_NOT_TO_RESPOND = 1e-6  # a chance that stands for 0
_HEAVY = 20.0


@dataclass(frozen=True)
class Nonresponse:
    """The model of nonresponse, as a factor in the weights.

    Attributes:
        formula: Its terms, as text.
        units: Those who were chosen.
        names, matrix: All of its coefficients, and the columns of those that are not intercepts, (columns, units).
    """

    formula: str
    units: ChosenUnits
    names: tuple[str, ...]
    matrix: np.ndarray

    @cached_property
    def model(self) -> GroupedLogistic:
        return self._fit(None)

    def describe(self) -> WeightDescription:
        cells = "an intercept for each cell of the design" if len(self.units.cell_names) > 1 else "an intercept"
        line = f"Nonresponse: the model is {self.formula}, with {cells}."
        terms = f" on {self.formula.partition('~')[2].strip()}" if len(self.matrix) else ""
        sentence = (
            "To allow for nonresponse, those with complete data were weighted by the inverse of their probability of "
            f"having it, from a logistic regression{terms} among those who were chosen, with {cells}. This assumes "
            "that nonresponse depends on nothing else."
        )
        return WeightDescription("nonresponse", line, sentence, "the model of nonresponse", bool(len(self.matrix)))

    def weights(self, places: np.ndarray, redraw: Redraw | None) -> Weights:
        unit = self.units.of_sampled[places]
        if redraw is not None:
            return Weights(1 / self._fit(redraw).chance[unit].clip(1e-300))
        model = self.model
        chance = model.chance[unit]
        if not model.transform.size:
            return Weights(1 / chance)

        def log_slopes(rows: slice) -> dict[str, ByRow]:
            return {NONRESPONSE: times(take_rows(model.columns, unit[rows]), chance[rows] - 1)}

        residual = self.units.responded - model.chance
        slope = model.chance * (1 - model.chance)
        score = LogisticScore(NONRESPONSE, model.transform, model.columns, residual, slope, self.units.subject)
        return Weights(1 / chance, (log_slopes,), score.equations)

    def _fit(self, redraw: Redraw | None) -> GroupedLogistic:
        units = self.units
        draws = None if redraw is None else redraw.draws[units.subject].astype(float)
        try:
            model = fit_grouped_logistic(self.matrix, units.cell, units.responded, draws)
        except SORError:
            raise shareable(SORError("The model of nonresponse did not converge. Simplify nonresponse.")) from None
        if (is_empty := np.isneginf(model.coefficients[: len(units.cell_names)])).any():
            raise SORError(
                f"None of those chosen from the cell {units.cell_names[is_empty.argmax()]} has complete data, so "
                "nobody can stand for them. Merge it with another cell, or take it out of the study."
            )
        return model


def by_cell_alone(units: ChosenUnits) -> Nonresponse:
    names = tuple(f"(Intercept): {name}" for name in units.cell_names)
    return Nonresponse("~ 1", units, names, np.empty((0, len(units.cell))))


def has_terms(text: object) -> bool:
    """Whether `nonresponse` depends on more than the cells."""
    return text is not None and bool(right_side("nonresponse", text, Table({"any": []})).terms)


def read_nonresponse(
    call: Call, study: StudyDesign, sampled: SampledRows, selection: ChosenMarks
) -> tuple[Nonresponse | None, list[SORWarning]]:
    """The factor and its warnings. There is none if all responded, or if the cohort's counts do the same job."""
    units = study.chosen
    assert units is not None
    if units.responded.all():
        if call.nonresponse is None:
            return None, []
        raise SORError(
            "Everyone who was chosen has complete data, so nonresponse has nothing to model. Those who did not "
            "respond must have rows, and sampled must mark them too. If all responded, leave nonresponse out."
        )
    by_cell = by_cell_alone(units)
    if not has_terms(call.nonresponse):
        return None if study.has_counts else by_cell, []

    table, subject, rows = _where_it_is_read(call, study, sampled, selection)
    formula = right_side("nonresponse", call.nonresponse, table)
    notes: list[SORWarning] = []
    if study.by_subject:
        rows, notes = _first_rows(call, formula, table, subject, rows)
    unwanted = np.ones(len(subject), dtype=bool)
    unwanted[rows] = False
    frame = model_frame([formula], table, sampled.scope, unwanted=unwanted)
    if frame.missing:
        first = row_name(frame.index, (~unwanted & ~frame.kept).argmax())
        raise SORError(
            f"nonresponse needs its terms for everyone who was chosen, but some are missing ({frame.missing}), first "
            f"in {first}. Use what is known of those who did not respond, and give any gaps a level of their own."
        )
    matrix = matrix_with_intercept(formula, frame.select(rows), len(rows))
    factor = Nonresponse(call.nonresponse, units, (*by_cell.names, *matrix.names[1:]), matrix.columns[1:])
    with np.errstate(all="ignore"):
        return factor, [*notes, *map(DataWarning, table.doubts), *_warnings(factor)]


def _where_it_is_read(
    call: Call, study: StudyDesign, sampled: SampledRows, selection: ChosenMarks
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The frame that has the terms, the subject of each of its rows, and a row of each unit that was chosen."""
    cohort = study.everyone
    assert study.chosen is not None
    if cohort is None:
        return sampled.table, sampled.subject_codes, study.chosen.rows
    names = names_in(*right_side("nonresponse", call.nonresponse, cohort.table).variables.values())
    only_in_data = sorted(names.intersection(sampled.table.names).difference(cohort.table.names))
    if not only_in_data or selection.subjects is None:
        return cohort.table, cohort.subject, study.chosen.rows
    in_data, in_cohort = selection.subjects
    keys = in_data if study.by_subject else selection.cohort_rows(call.waves, sampled.table, cohort.table)
    row_in_data = np.full(len(in_cohort) + 1, -1)
    row_in_data[keys] = np.arange(len(keys))
    rows = row_in_data[in_cohort[study.chosen.rows] if study.by_subject else study.chosen.rows]
    if (rows < 0).any():
        raise SORError(
            f"nonresponse uses {listing(only_in_data)}, which cohort lacks, and some who were chosen have no row in "
            "data. Add it to cohort."
        )
    return sampled.table, sampled.subject_codes, rows


def _first_rows(
    call: Call, formula: Formula, table: Table, subject: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, list[SORWarning]]:
    """The first row of each subject that has one of these `rows`. It is the first in time if the frame has waves."""
    candidates = np.flatnonzero(np.isin(subject, subject[rows], kind="table"))
    if len(candidates) == len(rows):
        return rows, []
    if isinstance(call.waves, str) and call.waves in table.names:
        wave = rank_waves(series_at(table.raw(call.waves), candidates))[0]
        wave[wave < 0] = wave.max() + 1
        # One number orders the rows by wave, and then as the frame has them.
        least = np.full(subject.max() + 1, np.iinfo(np.int64).max)
        np.minimum.at(least, subject[candidates], wave * len(subject) + candidates)
        return least[subject[rows]] % len(subject), []
    first = np.empty(subject.max() + 1, dtype=np.intp)
    first[subject[candidates[::-1]]] = candidates[::-1]
    changing = []
    for name in sorted(names_in(*formula.variables.values()).intersection(table.names)):
        codes = pd.factorize(table.raw(name))[0]
        if ((codes[candidates] != codes[first[subject[candidates]]]) & (codes[candidates] >= 0)).any():
            changing.append(name)
    text = (
        f"nonresponse uses {listing(changing)}, which changes within subjects. It was read on each subject's first row "
        "as the frame is sorted. Give waves, so that it is read at the first visit."
    )
    return first[subject[rows]], [shareable(DataWarning(text))] if changing else []


def _warnings(factor: Nonresponse) -> Iterator[SORWarning]:
    chance = factor.model.chance
    responded = factor.units.responded
    if (is_unreached := chance < _SURE_NOT_TO_RESPOND).any():
        cause = "The model of nonresponse has a group in which nobody has complete data"
        advice = "No weight can make anyone stand for them, so the fit leaves them out. Merge that group with another."
        yield shareable(ModelWarning(f"{cause}: {is_unreached.sum():,} of the chosen. {advice}"), f"{cause}. {advice}")
    elif (largest := responded.mean() / chance[responded].min()) > _HEAVY:
        advice = "The intervals can then be too short. Simplify nonresponse."
        text = f"The largest weight for nonresponse is {largest:.0f} times their mean. {advice}"
        yield shareable(ModelWarning(text), f"A few of the weights for nonresponse are very large. {advice}")


def with_chosen_in_cells(study: StudyDesign, units: ChosenUnits) -> StudyDesign:
    """The design with its table of cells counting both those who were chosen and those who have data."""
    cells = study.cells
    if cells is not None and "fitted" in cells:
        place = cells.index.get_indexer(units.cell_names)[units.cell]
        cells = cells.assign(fitted=np.bincount(place[units.responded], minlength=len(cells)))
        cells.insert(cells.columns.get_loc("fitted"), "chosen", np.bincount(place, minlength=len(cells)))
        if study.has_counts:
            cells["probability"] = cells["chosen"] / cells["count"]
    return replace(study, cells=cells, chosen=units)
