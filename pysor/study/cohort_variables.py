"""What a cohort knows of the model's variables, and which of its rows are the sample's. Calibration needs both."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pysor.data import column_doubts, words
from pysor.data.arguments import Call
from pysor.data.formulas import left_label
from pysor.data.frame import Frame, model_frame, variables_of
from pysor.data.table import Table
from pysor.errors import SORError, listing, row_name
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Node, Source, names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Value, is_missing, numbers, take
from pysor.study.cells import CellLayout
from pysor.study.cheap_predictors import CohortView, as_array, named_predictors, split_at_dot, spoken_for, with_columns
from pysor.study.design import ChosenUnits, CohortRows, CohortVariables, SampledRows, is_unusable, right_side
from pysor.study.matching import shared_codes
from pysor.study.nonresponse import Nonresponse, has_terms
from pysor.study.selection import WhoWasSampled
from pysor.study.telling_columns import who_was_chosen

# The cohort has a variable if it is missing hardly more often outside the sampled subjects than among them.
_ORDINARY_GAPS = 0.1
_NEARLY_AS_MANY = 0.8
_BEYOND_CHANCE = 3.5  # standard deviations. A false alarm costs only precision


def frame_without_gaps(formulas: list[Formula], table: Table, sampled: SampledRows, advice: str) -> Frame:
    """The formulas' variables for everyone. Any mean or quantile in them is the cohort's. A gap is an error."""
    try:
        frame = model_frame(formulas, table, sampled.scope)
    except SORError as error:
        raise SORError(f"In cohort: {error}") from None
    for label, value in frame.values.items():
        if (missing := is_missing(value)).any():
            first = row_name(frame.index, missing.argmax())
            raise SORError(f"In cohort, {label} is missing in {missing.sum():,} row(s), first in {first}. {advice}")
    return frame


def cohort_variables(
    call: Call,
    sampled: SampledRows,
    everyone: CohortRows,
    layout: CellLayout,
    chosen: ChosenUnits | None,
    nonresponse: Callable[[], Nonresponse | None],
) -> CohortVariables:
    """Calibration is valid only if nothing in the result tells who was sampled.

    `nonresponse` gives the model of nonresponse. It is seldom needed here, and costs a regression.
    """
    named, of_dot = split_at_dot(right_side("calibrate", call.calibrate, everyone.table))
    cell = layout.among_occupied(layout.cells.of_other)
    # If only the sampled were followed up, the number of a subject's rows tells. Then one row of each is used.
    one_row_each = layout.by_subject and _rows_tell(sampled, everyone, layout, chosen)
    rows = everyone.one_row_each if one_row_each else slice(None)

    is_chosen = None
    if chosen is not None and not chosen.responded.all():
        is_chosen = np.zeros(everyone.subject_count if layout.by_subject else len(everyone.subject), dtype=bool)
        is_chosen[chosen.subject if layout.by_subject else chosen.rows] = True
    # The weights take gaps to be random within cells, as calibration does, unless a model says otherwise.
    as_chosen = None
    if chosen is not None and is_chosen is not None and not (has_terms(call.nonresponse) or call.models_follow_up):
        with_data = (chosen.subject if layout.by_subject else chosen.rows)[chosen.responded]
        as_chosen = who_was_chosen(
            replace(everyone.who_was_sampled(cell, with_data, layout.by_subject), is_chosen=is_chosen)
        )

    known = {}
    lacking = {}
    columns = names_in(*named.variables.values())
    for label, node, source in variables_of([sampled.formulas["y_formula"]]):
        value = _in_cohort(label, node, source, sampled, everyone, layout, as_chosen)
        if value is None or (one_row_each and not everyone.is_constant(as_array(value))):
            lacking[label] = sampled.values[label]
        else:
            known[label] = take(value, rows)
            columns |= names_in(node)

    tied = np.empty((2, 0), dtype=np.intp)
    if one_row_each:
        matches = sampled.subjects.of_rows
    elif everyone.is_data:
        matches = sampled.rows
    else:
        waves = {call.waves} if isinstance(call.waves, str) else set()
        matches, tied = match_rows(sampled, everyone, layout, columns | waves)

    selection = everyone.who_was_sampled(
        cell, layout.sampled.subject if layout.by_subject else matches, layout.by_subject
    )
    selection = replace(selection, unit=selection.unit[rows], is_chosen=is_chosen)

    def response_chances() -> np.ndarray:
        chances = np.zeros(len(selection.cell))
        if (factor := nonresponse()) is not None:
            with np.errstate(all="ignore"):
                chances[factor.units.subject if layout.by_subject else factor.units.rows] = factor.model.chance
        return chances

    has_model = is_chosen is not None and has_terms(call.nonresponse)
    view = CohortView(everyone, one_row_each, selection, known.values(), response_chances if has_model else None)
    predictors = named_predictors(named, view, sampled.scope)
    if of_dot is not None:
        predictors = with_columns(predictors, of_dot, view, spoken_for(call, sampled, lacking))
    _check_ties(tied, [*known.values(), *predictors.named, *predictors.of_dot], sampled, everyone)
    response = sampled.values[left_label(sampled.formulas["y_formula"])]
    success = response.used_levels()[-1] if isinstance(response, Factor) else None
    is_measured = ~np.any([is_unusable(sampled.values[label]) for label in (*known, *lacking)], axis=0)
    return CohortVariables(
        everyone.subject[rows], cell[rows], matches, known, lacking, predictors, success, is_measured, selection
    )


def _rows_tell(sampled: SampledRows, everyone: CohortRows, layout: CellLayout, chosen: ChosenUnits | None) -> bool:
    sizes = np.bincount(everyone.subject)
    if not _tells_who_was_sampled(sizes, sizes > 0, everyone, layout):
        return False
    if chosen is None or chosen.responded.all():
        return True
    # Those who respond may well come a little more often. That is no sign that the others' visits were not recorded.
    cell = layout.cells.of_other[everyone.one_row_each]
    usual = np.bincount(cell[: len(sampled.subjects)], sizes[: len(sampled.subjects)]) / layout.fitted.clip(1)
    is_chosen = np.isin(np.arange(len(sizes)), chosen.subject)
    others = [chosen.subject[~chosen.responded], np.flatnonzero(~is_chosen)]
    return any(sizes[each].sum() < _NEARLY_AS_MANY * usual[cell[each]].sum() for each in others)


def _in_cohort(
    label: str,
    node: Node,
    source: Source,
    sampled: SampledRows,
    everyone: CohortRows,
    layout: CellLayout,
    as_chosen: WhoWasSampled | None,
) -> Value | None:
    """A variable of the model on the cohort's rows, or None if the cohort lacks what it is made from."""
    names = names_in(node)
    of_caller = [value for name, value in sampled.memory.variables.items() if name in names]
    if not everyone.is_data and any(len(value) == len(sampled.index) for value in of_caller):
        return None
    if not names & set(sampled.memory.columns) <= set(everyone.table.names):
        return None
    # The columns are judged as well as the variable, since `%in%` and `is.na` hide that a value was not measured.
    columns = [everyone.table.value(name) for name in names & set(sampled.memory.columns)]
    if not all(_has_only_ordinary_gaps(is_missing(column), sampled, everyone, layout, as_chosen) for column in columns):
        return None
    is_baseline = everyone.subject_count == len(everyone.subject) and len(sampled.rows) > len(sampled.subjects)
    if is_baseline and columns and all(np.ptp(as_array(column)) == 0 for column in columns):
        return None  # such as the time, which is 0 for everyone
    if not everyone.is_data:
        _check_cohort_columns(everyone.table, sampled.table, node, sampled.values[label])
    value = evaluate(node, source, Context(everyone.table, sampled.scope))
    if isinstance(value, Factor) != isinstance(sampled.values[label], Factor):
        raise SORError(f"{label} is text or a factor in one of data and cohort, and numbers in the other.")
    if not isinstance(value, Factor) and np.isinf(numbers(value)).any():
        raise SORError(f"In cohort, {label} is infinite in some rows. Mend those values, or set them to missing.")
    return value if _has_only_ordinary_gaps(is_missing(value), sampled, everyone, layout, as_chosen) else None


def _has_only_ordinary_gaps(
    missing: np.ndarray, sampled: SampledRows, everyone: CohortRows, layout: CellLayout, as_chosen: WhoWasSampled | None
) -> bool:
    """Whether the values are missing as they are in any study, and not because they were measured only if sampled."""
    if not missing.any():
        return True
    are_alike = as_chosen is not None and _as_common_among_the_chosen(missing, as_chosen)
    if not layout.by_subject:
        # The visits that are in the fit have no gaps.
        return are_alike or bool(missing.sum() <= _ORDINARY_GAPS * (len(missing) - len(sampled.rows)))
    gaps = np.bincount(everyone.subject, missing)
    has_none = gaps == np.bincount(everyone.subject)
    of_sampled, others = has_none[: len(sampled.subjects)], has_none[len(sampled.subjects) :]
    if of_sampled.all() or (len(others) and others.all()):
        return False
    if len(others) and others.mean() > of_sampled.mean() + _ORDINARY_GAPS and not are_alike:
        return False
    # Those with no value at all are like nonresponse. The others must have their gaps whether sampled or not.
    return not _tells_who_was_sampled(gaps, ~has_none, everyone, layout)


def _as_common_among_the_chosen(missing: np.ndarray, as_chosen: WhoWasSampled) -> bool:
    """Those with data have no gaps, so only the chosen can show that many gaps have nothing to do with the sampling."""
    is_chosen = as_chosen.is_sampled[as_chosen.unit]
    if missing[~is_chosen].all() or missing[~is_chosen].mean() > missing[is_chosen].mean() + _ORDINARY_GAPS:
        return False
    return not as_chosen.gaps_tell(missing)


def _tells_who_was_sampled(values: np.ndarray, among: np.ndarray, everyone: CohortRows, layout: CellLayout) -> bool:
    """Whether, within cells and `among` some subjects, the sampled differ in their values by more than chance."""
    if np.ptp(values[among]) == 0:
        return False
    selection = everyone.who_was_sampled(layout.cells.of_other, layout.sampled.subject, by_subject=True)
    return abs(selection.imbalance(values, among)) > _BEYOND_CHANCE


def match_rows(
    sampled: SampledRows, everyone: CohortRows, layout: CellLayout, used: set[str]
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the fit, the cohort's row of the same subject and visit.

    The columns in `used` must agree. Other columns that both frames have break any ties.

    Returns:
        Those rows. Then the pairs of the cohort's rows that are still tied, (2, pairs).
    """
    candidates = np.flatnonzero(everyone.subject < len(sampled.subjects))
    fitted_subject, count = sampled.subjects.of_rows, len(sampled.rows)
    if len(candidates) == len(sampled.subjects):
        return everyone.one_row_each[fitted_subject], np.empty((2, 0), dtype=np.intp)
    cells = np.append(layout.cells.of_sample, layout.cells.of_other[candidates])
    keys = _refined(np.append(fitted_subject, everyone.subject[candidates]), cells)
    for name in sorted(_shared_columns(sampled, everyone), key=lambda name: name not in used):
        if name not in used and np.bincount(keys[count:]).max() == 1:
            break
        if sampled.table.is_matrix(name):
            continue
        in_data = np.asarray(sampled.table.raw(name), object)[sampled.rows]
        in_cohort = np.asarray(everyone.table.raw(name), object)[candidates]
        refined = _refined(keys, shared_codes(in_data, in_cohort))
        unmatched = ~np.isin(refined[:count], refined[count:])
        varies = len(np.unique(refined[count:])) > len(np.unique(keys[count:]))
        if not unmatched.any():
            keys = refined
        elif name in used and varies:
            row = unmatched.argmax()
            raise SORError(
                f"In data, {sampled.subject_of(row)} has a visit with {name} = {in_data[row]}, which it does not "
                "have in cohort. Calibration needs every sampled visit to be in the cohort."
            )
    row_of_key = np.empty(keys.max() + 1, dtype=np.intp)
    row_of_key[keys[count:]] = candidates
    stand_ins = row_of_key[keys[count:]]
    return row_of_key[keys[:count]], np.array([stand_ins, candidates])[:, stand_ins != candidates]


def _check_ties(tied: np.ndarray, values: list[Value], sampled: SampledRows, everyone: CohortRows) -> None:
    """A tie between two of a subject's visits does no harm if they have the same `values`."""
    for array in map(as_array, values):
        if not np.array_equal(array[tied[0]], array[tied[1]], equal_nan=True):
            raise SORError(
                "Calibration must find each sampled visit in cohort, but the columns that both frames have "
                f"({listing(_shared_columns(sampled, everyone))}) do not tell a subject's visits apart. Give both the "
                "number of the visit."
            )


def _shared_columns(sampled: SampledRows, everyone: CohortRows) -> list[str]:
    return [name for name in everyone.table.names if name in sampled.table.names]


def _refined(keys: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return pd.factorize(keys * (codes.max() + 1) + codes)[0]


def _check_cohort_columns(cohort: Table, data: Table, variable: Node, fitted: Value) -> None:
    """Gather the doubts about the cohort's columns in a variable of the model, whose value in the data is `fitted`."""
    for name in sorted(names_in(variable) & set(cohort.names) & set(data.names)):
        column, own = cohort.used(name, cohort.value(name)), data.value(name)
        doubts = list(column_doubts.in_formula(column, variable))
        if isinstance(column.value, Factor) and isinstance(own, Factor):
            # Even within factor(), two such spellings cannot be meant to differ.
            advice = "They were taken as different, which can bias a calibrated fit. Spell them alike."
            spellings = column_doubts.other_spellings(column.value, own)
            doubts = [f"{name!r} has {phrase}. {advice}" for _, phrase in spellings][:1] or doubts
        elif isinstance(column.value, Factor) and isinstance(fitted, np.ndarray):
            for level in column.value.used_levels():
                if not words.is_number(level):
                    mend = column.option("codes" if column.facts.get("labels") else "na")
                    raise SORError(
                        f"{column.word(level)}, is text, but in data that column has numbers. Mend it, or read the "
                        f"cohort with {mend}."
                    )
        cohort.add_doubts(doubts)
