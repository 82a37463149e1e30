"""The design from `cohort=` and `strata=`: a frame of everyone who could have been sampled."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pysor.data import vectors, words
from pysor.data.arguments import Call
from pysor.data.formulas import response_names
from pysor.data.frame import Frame, variables_of
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, listing, row_name, suggest
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Node, Source, names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Value, as_factor, is_missing, level_label, take
from pysor.method.sampling import Units
from pysor.study.cells import Cells, cross, lay_out_cells
from pysor.study.cohort_variables import cohort_variables, frame_without_gaps
from pysor.study.cohort_warnings import cohort_warnings
from pysor.study.design import CohortVariables, Everyone, SampledRows, StudyDesign, right_side


def design_from_cohort(call: Call, sampled: SampledRows, ids: np.ndarray) -> StudyDesign:
    """`ids` numbers the subject of each of the data's rows."""
    is_data = call.cohort is call.data
    table = sampled.table if is_data else Table(call.cohort, "cohort")
    if table.index is not None and not len(table.index):
        raise SORError("cohort has no rows.")
    strata = right_side("strata", call.strata, table)
    frame = _z_and_strata(table, strata, sampled)
    if is_data:
        subject = _fitted_first(ids, ids[sampled.rows[sampled.subjects.edges[:-1]]], frame.index)
    else:
        subject = _match_subjects(call.id, table, sampled, frame.index)
    everyone = Everyone(table, frame.index, subject, is_data)

    variables = {
        label: (_in_sample(label, node, source, frame, everyone, sampled), frame.values[label])
        for label, node, source in variables_of([strata, _only_z(sampled)])
    }
    cells = cross(variables, len(sampled.rows), len(subject))
    by_subject = everyone.is_constant(cells.of_other)
    _check_sample_is_in_cohort(cells, everyone, sampled, by_subject)
    rows = everyone.one_row_each if by_subject else slice(None)
    units = Units(subject[rows], cells.of_other[rows], np.ones(len(subject[rows])))

    response = response_names(sampled.formulas["y_formula"])
    besides_z = {label: node for label, node in strata.variables.items() if label != sampled.z_name}
    of_response = [label for label, node in besides_z.items() if names_in(node) & response]
    layout = lay_out_cells(cells, sampled, of_response, by_subject)
    counts = units.count(len(cells))
    notes = layout.check_counts(counts, "cohort")
    design = layout.design("cohort", layout.fitted / counts, counts, layout.counts(units))
    for_calibration: CohortVariables | str
    try:
        for_calibration = cohort_variables(call, sampled, everyone, layout)
    except SORError as error:
        if call.calibrate is not None:
            raise
        for_calibration = str(error)  # the other estimators can do without
    matches = None if isinstance(for_calibration, str) else for_calibration.matches
    notes += cohort_warnings(call, layout, everyone, sampled, matches)
    notes += map(DataWarning, table.doubts)
    design = replace(design, cohort_doubts=tuple(table.doubts))
    return replace(design, cohort=for_calibration, notes=tuple(notes), everyone=everyone)


def _only_z(sampled: SampledRows) -> Formula:
    return replace(sampled.formulas["w1_formula"], variables={}, terms=(), offsets=())


def _z_and_strata(table: Table, strata: Formula, sampled: SampledRows) -> Frame:
    advice = (
        "Z and the strata must be known for everyone. If those were sampled too, give them a level of their own. If "
        "they could not be, leave them out."
    )
    return frame_without_gaps([_only_z(sampled), strata], table, sampled, advice)


def _match_subjects(id_name: object, table: Table, sampled: SampledRows, index: pd.Index) -> np.ndarray:
    if not isinstance(id_name, str):
        raise SORError(
            "With cohort=, id must name a column that both data and cohort have, so that they can be matched."
        )
    if id_name not in table.names:
        raise SORError(f"cohort has no column {id_name!r}, which is the id.{suggest(id_name, table.names)}")
    codes, labels = vectors.subject_codes(table.vector(id_name, "id", {}))
    places = _find_subjects(id_name, pd.Index(np.asarray(sampled.ids)), pd.Index(np.asarray(labels)))
    return _fitted_first(codes, places, index)


def _fitted_first(codes: np.ndarray, fitted: np.ndarray, index: pd.Index) -> np.ndarray:
    """The subjects numbered afresh, with those whose codes are `fitted` first and in that order."""
    if (codes < 0).any():
        raise SORError(f"In cohort, the id is missing in {row_name(index, (codes < 0).argmax())}.")
    is_other = np.bincount(codes) > 0
    is_other[fitted] = False
    numbers = len(fitted) + np.cumsum(is_other) - 1
    numbers[fitted] = np.arange(len(fitted))
    return numbers[codes]


def _in_sample(label: str, node: Node, source: Source, frame: Frame, everyone: Everyone, sampled: SampledRows) -> Value:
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


def _check_sample_is_in_cohort(cells: Cells, everyone: Everyone, sampled: SampledRows, by_subject: bool) -> None:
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


def _find_subjects(name: str, sampled: pd.Index, everyone: pd.Index) -> np.ndarray:
    """The place of each sampled id among the cohort's distinct ids."""
    if (everyone.dtype.kind in "iuf") != (sampled.dtype.kind in "iuf"):
        # One file may have its ids as numbers, and the other as text.
        everyone, sampled = everyone.map(level_label), sampled.map(level_label)
    places = everyone.get_indexer(sampled)
    if not (absent := places < 0).any():
        return places
    texts = [ids.map(level_label) for ids in (sampled, everyone)]
    bare = [ids.str.replace(r"^0+(?=\d+$)", "", regex=True) for ids in texts]
    # A spreadsheet drops leading zeros. That explains the ids only if one file has none left, and no two become one.
    if any(map(pd.Index.equals, bare, texts)) and all(ids.is_unique for ids in bare) and bare[0].isin(bare[1]).all():
        return bare[1].get_indexer(bare[0])
    alike = dict(zip(map(_plainest, texts[1]), texts[1], strict=True))
    twin = next((text for text in texts[0][absent] if _plainest(text) in alike), None)
    cause = "The cohort is everyone who could have been sampled, including those who were."
    if twin is not None:
        cause = (
            f"Data has {twin!r} where cohort has {alike[_plainest(twin)]!r}. If they are one subject, give the ids the "
            "same leading zeros, letter case and punctuation in both."
        )
    raise SORError(
        f"{absent.sum():,} sampled subject(s) are not in cohort: {name} {listing(sampled[absent], 5)}. "
        f"Its ids are {listing(everyone, 3)}. {cause}"
    )


def _plainest(text: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", words.without_zero_fraction(text).casefold())
