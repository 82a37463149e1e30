"""What a cohort knows of the model's variables, and which of its rows are the sample's. Calibration needs both."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.data.call import Call
from pysor.data.cells import CellLayout
from pysor.data.frame import model_frame, variables_of
from pysor.data.rows import row_name
from pysor.data.study_design import CohortVariables, FittedRows
from pysor.data.table import Table
from pysor.errors import SORError, listing
from pysor.formula.context import Context
from pysor.formula.design import build_design
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Node, Source, names_in
from pysor.formula.terms import Formula, read_formula
from pysor.formula.values import Factor, Value, is_missing, numbers

# The cohort has a variable if it is missing hardly more often outside the sampled subjects than among them.
_ORDINARY_GAPS = 0.1


@dataclass(frozen=True)
class Everyone:
    """The cohort's rows. `subject` numbers their subjects, the fitted ones first. `is_data` if it is the data too."""

    table: Table
    index: pd.Index
    subject: np.ndarray
    is_data: bool

    @cached_property
    def subject_count(self) -> int:
        return int(self.subject.max()) + 1

    @cached_property
    def one_row_each(self) -> np.ndarray:
        """A row of each subject."""
        rows = np.empty(self.subject_count, dtype=np.intp)
        rows[self.subject] = np.arange(len(self.subject))
        return rows

    def is_constant(self, values: np.ndarray) -> bool:
        """Whether each subject has one value in all of its rows."""
        return bool((values == values[self.one_row_each][self.subject]).all())


def right_side(argument: str, text: object, table: Table) -> Formula:
    """A formula that has only a right side."""
    formula = read_formula(Source(argument, text), table.columns)  # type: ignore[arg-type]
    if formula.response is not None or formula.offsets:
        raise formula.source.error(0, 'this takes nothing on its left, and no offset. Write it as "~ x".')
    return formula


def cohort_variables(call: Call, fit: FittedRows, everyone: Everyone, layout: CellLayout) -> CohortVariables:
    calibrate = right_side("calibrate", call.calibrate or "~ 1", everyone.table)
    of_sampled_subject = everyone.subject < (len(fit.clusters) if layout.by_subject else 0)
    known, lacking, columns = {}, {}, names_in(*calibrate.variables.values())
    for label, node, source in variables_of([fit.formulas["y_formula"]]):
        value = _in_cohort(label, node, source, fit, everyone)
        if value is not None and _is_known(is_missing(value), of_sampled_subject, fit, everyone):
            known[label], columns = value, columns | names_in(node)
        else:
            lacking[label] = fit.values[label]
    predictors = _predictors(calibrate, fit, everyone)
    cell = np.argsort(layout.occupied_cells)[layout.cells.of_other]
    if everyone.is_data:
        matches = fit.rows
    else:
        waves = {call.waves} if isinstance(call.waves, str) else set()
        matches = _match_rows(fit, everyone, layout, columns | waves, [*known.values(), *predictors])
    names = tuple(layout.cells.name(k) for k in layout.occupied_cells)
    return CohortVariables(everyone.subject, cell, names, matches, known, lacking, predictors)


def _in_cohort(label: str, node: Node, source: Source, fit: FittedRows, everyone: Everyone) -> Value | None:
    """A variable of the model on the cohort's rows, or None if the cohort lacks what it is made from."""
    names = names_in(node)
    of_caller = [value for name, value in fit.memory.variables.items() if name in names]
    if not everyone.is_data and any(len(value) == len(fit.index) for value in of_caller):
        return None
    if not names & set(fit.memory.columns) <= set(everyone.table.names):
        return None
    if any(is_missing(everyone.table.value(name)).all() for name in names & set(fit.memory.columns)):
        return None
    value = evaluate(node, source, Context(everyone.table, fit.scope))
    if isinstance(value, Factor) != isinstance(fit.values[label], Factor):
        raise SORError(f"{label} is text or a factor in one of data and cohort, and numbers in the other.")
    if not isinstance(value, Factor) and np.isinf(numbers(value)).any():
        raise SORError(f"In cohort, {label} is infinite in some rows. Mend those values, or set them to missing.")
    return value


def _is_known(missing: np.ndarray, of_sampled_subject: np.ndarray, fit: FittedRows, everyone: Everyone) -> bool:
    if not missing.any():
        return True
    among_sampled = missing[of_sampled_subject].mean() if of_sampled_subject.any() else 0.0
    among_others = missing[~of_sampled_subject].mean() if not of_sampled_subject.all() else 0.0
    if not of_sampled_subject.any():
        # Visits were sampled, and those in the fit have no gaps.
        among_others = missing.sum() / max(1, len(missing) - len(fit.rows))
    return bool(among_others <= among_sampled + _ORDINARY_GAPS and among_others < 1)


def _predictors(calibrate: Formula, fit: FittedRows, everyone: Everyone) -> np.ndarray:
    if not calibrate.variables:
        return np.empty((0, len(everyone.subject)))
    try:
        frame = model_frame([calibrate], everyone.table, fit.scope)
    except SORError as error:
        raise SORError(f"In cohort: {error}") from None
    for label, value in frame.values.items():
        if (missing := is_missing(value)).any():
            raise SORError(
                f"calibrate uses {label}, which is missing in {missing.sum():,} row(s) of cohort, first in "
                f"{row_name(frame.index, missing.argmax())}. It must be known for everyone. Any stand-in for the "
                "gaps is valid, if it is the same whether or not the subject was sampled."
            )
    return build_design(replace(calibrate, intercept=True), frame.values, len(frame.index), drop_unused=True).columns[
        1:
    ]


def _match_rows(
    fit: FittedRows, everyone: Everyone, layout: CellLayout, used: set[str], values: list[Value]
) -> np.ndarray:
    """For each row of the fit, the cohort's row of the same subject and visit.

    The columns in `used` must agree. Other columns that both frames have break any ties. A tie that is left does no
    harm if the tied rows have the same `values`.
    """
    candidates = np.flatnonzero(everyone.subject < len(fit.clusters))
    own_subject, count = fit.clusters.spread(np.arange(len(fit.clusters))), len(fit.rows)
    if len(candidates) == len(fit.clusters):
        return everyone.one_row_each[own_subject]
    cells = np.append(layout.cells.of_sample, layout.cells.of_other[candidates])
    keys = _refined(np.append(own_subject, everyone.subject[candidates]), cells)
    shared = [name for name in everyone.table.names if name in fit.table.names]
    for name in sorted(shared, key=lambda name: name not in used):
        if name not in used and np.bincount(keys[count:]).max() == 1:
            break
        parts = (
            np.asarray(fit.table.raw(name), object)[fit.rows],
            np.asarray(everyone.table.raw(name), object)[candidates],
        )
        refined = _refined(keys, pd.factorize(np.concatenate(parts), use_na_sentinel=False)[0])
        unmatched = ~np.isin(refined[:count], refined[count:])
        varies = len(np.unique(refined[count:])) > len(np.unique(keys[count:]))
        if not unmatched.any():
            keys = refined
        elif name in used and varies:
            row = unmatched.argmax()
            raise SORError(
                f"In data, {fit.subject_of(row)} has a visit with {name} = {parts[0][row]}, which it does not have in "
                "cohort. Calibration needs every sampled visit to be in the cohort."
            )
    row_of_key = np.empty(keys.max() + 1, dtype=np.intp)
    row_of_key[keys[count:]] = candidates
    stand_ins = row_of_key[keys[count:]]
    for value in values:
        array = value.codes if isinstance(value, Factor) else numbers(value)
        if not np.array_equal(array[stand_ins], array[candidates], equal_nan=True):
            raise SORError(
                "Calibration must find each sampled visit in cohort, but the columns that both frames have "
                f"({listing(shared)}) do not tell a subject's visits apart. Give both the number of the visit."
            )
    return row_of_key[keys[:count]]


def _refined(keys: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return pd.factorize(keys * (codes.max() + 1) + codes)[0]
