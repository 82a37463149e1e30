"""The terms of `dropout` and `missed`, read at visits that were made, with `baseline()` and `previous()`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, SORWarning, listing, row_name, shareable
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.labels import deparse
from pysor.formula.model_matrix import ModelMatrix, build_matrix
from pysor.formula.syntax import Node, names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Value, numbers, take
from pysor.study.design import CohortRows, SampledRows, is_unusable
from pysor.study.visits import Attendance


def matrix_at_visits(
    formula: Formula, visits: Attendance, read_at: np.ndarray, sampled: SampledRows, source: SampledRows | CohortRows
) -> tuple[ModelMatrix, list[SORWarning]]:
    """The model matrix at the visits `read_at`, which `source` has, and its warnings."""
    try:
        values, notes = _values_at(formula, visits, read_at, sampled, source)
    except SORError as error:
        if source is sampled:
            raise
        argument = formula.source.label
        raise SORError(f"Visits were sampled, so {argument} is read on the visits in cohort. {error}") from None
    return matrix_with_intercept(formula, values, len(read_at)), notes


def matrix_with_intercept(formula: Formula, values: dict[str, Value], row_count: int) -> ModelMatrix:
    """A factor that has one level here, as factor(wave) does with two waves, is left to the intercept."""
    single = {label for label, value in values.items() if isinstance(value, Factor) and len(value.used_levels()) < 2}
    terms = dict.fromkeys(tuple(label for label in term if label not in single) for term in formula.terms)
    variables = {label: node for label, node in formula.variables.items() if label not in single}
    kept = replace(formula, variables=variables, terms=tuple(filter(None, terms)), intercept=True)
    return build_matrix(kept, values, row_count, drop_unused=True)


def _values_at(
    formula: Formula, visits: Attendance, read_at: np.ndarray, sampled: SampledRows, source: SampledRows | CohortRows
) -> tuple[dict[str, Value], list[SORWarning]]:
    argument = formula.source.label
    rows = visits.rows[read_at]
    # A variable of the model keeps its knots.
    of_model = sampled.on_table if source is sampled else {}
    values: dict[str, Value] = {}
    filled = []
    for label in formula.variables.keys() & of_model.keys():
        is_gap = is_unusable(take(of_model[label], visits.rows))
        if not is_gap[read_at].any():
            values[label] = take(of_model[label], rows)
        elif not sampled.has_gaps(label) or _is_recorded_by_visit(is_gap, visits):
            values[label] = take(of_model[label], _last_known(of_model[label], is_gap, visits)[read_at])
            filled.append(label)

    notes: list[SORWarning] = []
    if others := {label: node for label, node in formula.variables.items() if label not in values}:
        history = _History(formula, visits, sampled, source, of_model)
        rewritten = replace(formula, variables={label: history.rewritten(node) for label, node in others.items()})
        table = history.table.with_values(history.columns)
        unwanted = np.ones(len(source.index), dtype=bool)
        unwanted[rows] = False
        frame = model_frame([rewritten], table, sampled.scope, unwanted=unwanted)
        if frame.missing:
            first = row_name(source.index, (~unwanted & ~frame.kept).argmax())
            raise SORError(
                f"{argument} needs its terms at every visit before the last wave, but some are missing "
                f"({frame.missing}), first in {first}. Fill them in, or take them out of {argument}. It is read at the "
                "last visit that was made, so it needs no column of earlier responses."
            )
        values |= frame.select(rows)
        notes += [DataWarning(doubt) for doubt in table.doubts if not any(name in doubt for name in history.columns)]
    if filled:
        text = (
            f"{argument} uses {listing(sorted(filled))}, which some visits lack. There it took the subject's last "
            "known value, or the usual value if there was none. To choose another, fill in a copy of the column, and "
            "use that."
        )
        notes.append(shareable(DataWarning(text)))
    return values, notes


def _is_recorded_by_visit(is_gap: np.ndarray, visits: Attendance) -> bool:
    """Whether some subject has a variable at one visit and lacks it at another."""
    return bool((is_gap != is_gap[visits.first]).any())


def _last_known(value: Value, is_gap: np.ndarray, visits: Attendance) -> np.ndarray:
    """For each visit, the row whose value stands for its own. It is never a later one, which leavers lack."""
    latest = np.maximum.accumulate(np.where(is_gap, -1, np.arange(len(is_gap))))
    known = visits.rows[~is_gap]
    if isinstance(value, Factor):
        usual = known[np.argmax(value.codes[known] == np.bincount(value.codes[known]).argmax())]
    else:
        usual = known[np.argsort(numbers(value).reshape(len(value), -1)[known, 0])[len(known) // 2]]
    return np.where(latest >= visits.first, visits.rows[latest], usual)


class _History:
    """Turns each `baseline()` and `previous()` of a formula into a column."""

    def __init__(
        self,
        formula: Formula,
        visits: Attendance,
        sampled: SampledRows,
        source: SampledRows | CohortRows,
        of_model: dict[str, Value],
    ) -> None:
        self.source = formula.source
        self.visits = visits
        self.scope = sampled.scope
        self.of_model = of_model
        self.row_count = len(source.index)
        self.table = _with_waves_as_factor(visits, formula, source)
        self.columns: dict[str, Value] = {}

    def rewritten(self, node: Node) -> Node:
        """The same expression in terms of the new columns."""
        label = deparse(node)
        # A function of the user's own by one of these names keeps its meaning.
        if node.kind != "call" or node.value not in ("baseline", "previous") or callable(self.scope.get(node.value)):
            if label in self.of_model and node.kind != "name" and label not in self.table.names:
                self.columns[label] = self.of_model[label]
                return Node("name", label, node.at)
            return node._replace(args=tuple(map(self.rewritten, node.args)))
        if len(node.args) != 1:
            raise self.source.error(node.at, f"{node.value} takes one variable, as in {node.value}(y).")
        inner = self.rewritten(node.args[0])
        value = evaluate(inner, self.source, Context(self.table.with_values(self.columns), self.scope))
        if len(value) != self.row_count:
            raise self.source.error(node.at, f"{node.value} needs a value for each row.")
        earlier = self.visits.first if node.value == "baseline" else self.visits.previous
        rows = np.arange(self.row_count)
        rows[self.visits.rows] = self.visits.rows[earlier]
        self.columns[label] = take(value, rows)
        return Node("name", label, node.at)


def _with_waves_as_factor(visits: Attendance, formula: Formula, source: SampledRows | CohortRows) -> Table:
    """The visits' frame, in which waves that are dates have become a factor, since a formula takes no dates."""
    table = source.table
    if visits.column is None or visits.column not in names_in(*formula.variables.values()):
        return table
    if not pd.api.types.infer_dtype(table.raw(visits.column)).startswith(("date", "period")):
        return table
    codes = np.full(len(source.index), -1)
    codes[visits.rows] = visits.wave
    return table.with_values({visits.column: Factor(codes, visits.labels)})
