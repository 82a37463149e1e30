"""The design from `cohort=` and `strata=`: a frame of everyone who could have been sampled."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.data.formulas import response_names
from pysor.data.frame import Frame, variables_of
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, row_name
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Node, Source, names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Value, as_factor, is_missing, take
from pysor.method.sampling import Units
from pysor.study.cells import Cells, cross, lay_out_cells
from pysor.study.chosen_units import chosen_in_cohort
from pysor.study.clusters import whole_clusters
from pysor.study.cohort_variables import cohort_variables, frame_without_gaps
from pysor.study.cohort_visits import check_late_visits, rows_that_are_no_visits
from pysor.study.cohort_warnings import cohort_warnings
from pysor.study.design import CohortRows, CohortVariables, SampledRows, StudyDesign, right_side
from pysor.study.known_chances import chances_of_data, design_from_chances, no_chance, read_chances
from pysor.study.matching import subjects_in_cohort
from pysor.study.nonresponse import Nonresponse, read_nonresponse
from pysor.study.who_was_chosen import ChosenMarks


def design_from_cohort(
    call: Call, sampled: SampledRows, table: Table, selection: ChosenMarks | None, models_nonresponse: bool
) -> StudyDesign:
    """`table` is the cohort. If nonresponse has a model, the probabilities are those of being chosen."""
    is_data = table is sampled.table
    strata = right_side("strata", call.strata, table)
    frame = _z_and_strata(table, strata, sampled)
    if is_data:
        codes = sampled.subject_codes
        of_sampled = codes[sampled.rows[sampled.subjects.edges[:-1]]]
    else:
        codes, of_sampled = subjects_in_cohort(call.id, sampled.ids, table)
    subject = _fitted_first(codes, of_sampled, frame.index)
    everyone = CohortRows(table, frame.index, subject, is_data)

    variables = {
        label: (_in_sample(label, node, source, frame, everyone, sampled), frame.values[label])
        for label, node, source in variables_of([strata, _only_z(sampled)])
    }
    cells = cross(variables, len(sampled.rows), len(subject))
    chance = None if call.sampling is None else read_chances(call.sampling, everyone, sampled.table)
    by_subject = everyone.is_constant(cells.of_other) and not sampled.were_chosen_by_visit
    by_subject = by_subject and (chance is None or everyone.is_constant(chance))
    _check_sample_is_in_cohort(cells, everyone, sampled, by_subject)
    rows = everyone.one_row_each if by_subject else slice(None)
    units = Units(subject[rows], cells.of_other[rows], np.ones(len(subject[rows])))

    response = response_names(sampled.formulas["y_formula"])
    besides_z = {label: node for label, node in strata.variables.items() if label != sampled.z_name}
    of_response = [label for label, node in besides_z.items() if names_in(node) & response]
    layout = lay_out_cells(cells, sampled, of_response, by_subject)
    counts = units.count(len(cells))
    notes = layout.check_counts(counts, "cohort")
    if not by_subject:
        check_late_visits(call, everyone, sampled, layout)
        notes += rows_that_are_no_visits(call, everyone, sampled)
    chosen = None if selection is None else chosen_in_cohort(selection, call.waves, everyone, layout, sampled)
    drawn = layout
    if chosen is not None and (models_nonresponse or chance is not None):
        drawn = replace(layout, sampled=Units(chosen.subject, cells.of_other[chosen.rows], np.ones(len(chosen.rows))))
    cohort_units = drawn.counts(units)
    if chance is None:
        design = drawn.design("cohort", drawn.fitted / counts, counts, cohort_units)
    else:
        design = design_from_chances(call, chance, everyone, layout, sampled, chosen)
        design = replace(design, known_chances=chance[rows])
        everyone = replace(everyone, chance=chance)
        notes += no_chance(call.sampling, chance[rows], layout.units)
    subjects = layout.sampled.subject if chosen is None else chosen.subject
    if call.cluster is not None and by_subject:
        who = everyone.who_was_sampled(cells.of_other, subjects, by_subject)
        if (cluster := whole_clusters(call.cluster, everyone, sampled, who)) is not None:
            everyone = replace(everyone, sampled_by=cluster[subject])
            design = replace(design, sampled_clusters=(len(np.unique(cluster[subjects])), len(np.unique(cluster))))

    for_calibration: CohortVariables | str
    with_data = everyone if chance is None else replace(everyone, chance=chances_of_data(chance, layout, chosen))

    def nonresponse() -> Nonresponse | None:
        assert selection is not None
        return read_nonresponse(call, replace(design, everyone=everyone, chosen=chosen), sampled, selection)[0]

    try:
        for_calibration = cohort_variables(call, sampled, with_data, layout, chosen, nonresponse)
    except SORError as error:
        if call.calibrate is not None:
            raise
        for_calibration = str(error)  # the other estimators can do without
    # Each of the cohort's units is a subject, or else a row.
    drawn_units = None if isinstance(for_calibration, str) else for_calibration.matches
    if by_subject:
        drawn_units = drawn.sampled.subject
    elif chosen is not None:
        drawn_units = chosen.rows[: len(drawn.sampled.cell)]
    marking = frozenset() if selection is None else selection.names
    notes += cohort_warnings(call, layout, everyone, sampled, drawn_units, marking, chosen)
    notes += map(DataWarning, table.doubts)
    return replace(
        design, cohort=for_calibration, notes=tuple(notes), everyone=everyone, chosen=chosen, cohort_units=cohort_units
    )


def _only_z(sampled: SampledRows) -> Formula:
    return replace(sampled.formulas["w1_formula"], variables={}, terms=(), offsets=())


def _z_and_strata(table: Table, strata: Formula, sampled: SampledRows) -> Frame:
    advice = (
        "Z and the strata must be known for everyone. If those were sampled too, give them a level of their own. If "
        "they could not be, leave them out."
    )
    return frame_without_gaps([_only_z(sampled), strata], table, sampled, advice)


def _fitted_first(codes: np.ndarray, fitted: np.ndarray, index: pd.Index) -> np.ndarray:
    """The subjects numbered afresh, with those whose codes are `fitted` first and in that order."""
    if (codes < 0).any():
        raise SORError(f"In cohort, the id is missing in {row_name(index, (codes < 0).argmax())}.")
    is_other = np.bincount(codes) > 0
    is_other[fitted] = False
    numbers = len(fitted) + np.cumsum(is_other) - 1
    numbers[fitted] = np.arange(len(fitted))
    return numbers[codes]


def _in_sample(
    label: str, node: Node, source: Source, frame: Frame, everyone: CohortRows, sampled: SampledRows
) -> Value:
    """Z or a stratum on the rows of the fit. The data needs a stratum's columns only if it changes within subjects."""
    value = frame.values[label]
    if everyone.is_data:
        return take(value, sampled.rows)
    if names_in(node) & set(everyone.table.names) <= set(sampled.table.names):
        context = Context(sampled.table, sampled.scope, frame.memory.handed_on())
        own = take(evaluate(node, source, context), sampled.rows)
        if not is_missing(own).any():
            return own
    if label == sampled.z_name:
        return sampled.values[label]
    if not everyone.is_constant(as_factor(value).codes):
        raise SORError(f"The stratum {label} changes within subjects, so data must have it too, with none missing.")
    return take(value, sampled.subjects.spread(everyone.one_row_each[: len(sampled.subjects)]))


def _check_sample_is_in_cohort(cells: Cells, everyone: CohortRows, sampled: SampledRows, by_subject: bool) -> None:
    if by_subject:
        there = sampled.subjects.spread(cells.of_other[everyone.one_row_each[: len(sampled.subjects)]])
        if (differs := cells.of_sample != there).any():
            row, advice = differs.argmax(), ""
            if not sampled.subjects.is_constant(cells.of_sample):
                advice = " If visits were sampled, cohort needs a row for every visit."
            raise SORError(
                f"In data, {sampled.subject_of(row)} has {cells.name(cells.of_sample[row])}, but in cohort it has "
                f"{cells.name(there[row])}. They must agree.{advice}"
            )
        return
    candidates, count = everyone.subject < len(sampled.subjects), len(sampled.rows)
    subject = np.append(sampled.subjects.of_rows, everyone.subject[candidates])
    pair = pd.factorize(subject * len(cells) + np.append(cells.of_sample, cells.of_other[candidates]))[0]
    in_data, in_cohort = (np.bincount(own, minlength=len(pair))[pair[:count]] for own in (pair[:count], pair[count:]))
    if (beyond := in_data > in_cohort).any():
        row = beyond.argmax()
        raise SORError(
            f"In data, {sampled.subject_of(row)} has {in_data[row]} visit(s) with {cells.name(cells.of_sample[row])}, "
            f"but in cohort it has {in_cohort[row]}. The cohort must have every visit, with the same Z and strata."
        )
