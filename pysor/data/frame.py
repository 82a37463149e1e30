"""The model frame: every variable of every formula, under one mask of complete rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import column_doubts
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, SORWarning, listing, row_name
from pysor.formula.context import Context, Memory
from pysor.formula.evaluate import evaluate
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node, Source, names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Matrix, Value, is_missing, take

_MAKES_NA = {"NA", "NA_real_", "NA_integer_", "NA_character_", "cut", "factor", "ordered"}


@dataclass(frozen=True)
class Frame:
    """`values` hold all rows, by label. `kept` marks those that are complete and wanted.

    `gaps` marks, for each column that has any, the rows in which it is missing.
    """

    values: dict[str, Value]
    kept: np.ndarray
    index: pd.Index
    memory: Memory
    notes: tuple[SORWarning, ...]
    missing: str  # how many values are missing, by column. If any are, the last of the notes says so
    gaps: dict[str, np.ndarray]

    def select(self, rows: Any) -> dict[str, Value]:
        return {label: take(value, rows) for label, value in self.values.items()}


def variables_of(formulas: Sequence[Formula]) -> Iterator[tuple[str, Node, Source]]:
    """The label, the expression and the source of each response, offset and variable."""
    for formula in formulas:
        for node in (*filter(None, [formula.response]), *formula.offsets):
            yield deparse(node), node, formula.source
        for label, node in formula.variables.items():
            yield label, node, formula.source


def model_frame(
    formulas: Sequence[Formula],
    table: Table,
    scope: Mapping[str, Any],
    *,
    absent: Mapping[str, np.ndarray] | None = None,
    unwanted: np.ndarray | None = None,
    memory: Memory | None = None,
    basis: Memory | None = None,
    finite_in: np.ndarray | None = None,
) -> Frame:
    """`absent` marks the missing values of each vector argument. With `memory`, an earlier fit's frame is replayed.

    The values must be finite in the rows that are kept, or else just in those that `finite_in` marks.
    """
    variables: dict[str, tuple[Node, Source]] = {}
    for label, node, source in variables_of(formulas):
        variables.setdefault(label, (node, source))
    context = Context(table, scope, memory or (basis or Memory()).handed_on(), replay=memory is not None)
    values = {label: checked_value(node, source, context, table) for label, (node, source) in variables.items()}
    index = _index(table, values, variables, absent or {})
    wanted = np.ones(len(index), dtype=bool) if unwanted is None else ~unwanted
    causes = {name: mask for name, mask in (absent or {}).items() if mask.any()}
    while True:
        undefined = {
            label: _blame(label, variables[label][0], value, context, causes) for label, value in values.items()
        }
        kept = wanted & ~np.any(list(causes.values()), axis=0) if causes else wanted
        if context.replay or not (kept.any() and context.memory.learned) or kept.all():
            break
        if context.kept is not None and (kept == context.kept).all():
            break
        # Means, knots and levels come from the rows in the fit, so that the fit is that of the clean data.
        context.kept = kept
        context.unwanted = unwanted
        values = {label: evaluate(node, source, context) for label, (node, source) in variables.items()}
    for label, (node, source) in variables.items():
        _check_finite(
            label, values[label], undefined[label], kept if finite_in is None else finite_in, index, source, node
        )
    counts = listing((f"{name}: {count:,}" for name, mask in causes.items() if (count := (mask & wanted).sum())), 50)
    if not kept.any() and memory is None:
        raise SORError(
            "No rows are left: " + (f"each has a missing value ({counts})." if counts else "all weights are 0.")
        )
    notes = list(table.doubts)
    if counts:
        notes.append(f"{(wanted & ~kept).sum():,} of {len(kept):,} rows were left out for missing values ({counts}).")
    return Frame(values, kept, index, context.memory, tuple(map(DataWarning, notes)), counts, causes)


def checked_value(node: Node, source: Source, context: Context, table: Table) -> Value:
    """A variable's value. The doubts about its columns go to the table, and into any error that they may explain."""
    try:
        value = evaluate(node, source, context)
    except SORError as error:
        if doubts := _column_doubts(node, context, table):
            raise SORError("\n".join([str(error), *doubts])) from error.__cause__
        raise
    table.add_doubts(_column_doubts(node, context, table))
    return value


def _column_doubts(node: Node, context: Context, table: Table) -> list[str]:
    doubts: list[str] = []
    for name in sorted(names_in(node)):
        value = table.converted(name)
        if value is None and not context.replay:
            value = context.memory.variables.get(name)
        # How a factor is meant was settled in the fit, so of new data only the numbers are in doubt.
        if value is not None and not (context.replay and isinstance(value, Factor)):
            doubts += column_doubts.in_formula(table.used(name, value), node)
    return doubts


def _index(
    table: Table, values: dict[str, Value], variables: dict[str, tuple[Node, Source]], absent: Mapping[str, np.ndarray]
) -> pd.Index:
    index = table.index
    if index is None:
        lengths = [len(value) for value in values.values()] or [len(table.value(name)) for name in table.columns[:1]]
        index = pd.RangeIndex(lengths[0] if lengths else 0)
    if not len(index):
        raise SORError("The data has no rows.")
    for label, value in values.items():
        if len(value) != len(index):
            node, source = variables[label]
            raise source.error(node.at, f"{label} has {len(value):,} value(s), but the data has {len(index):,} rows.")
    for name, mask in absent.items():
        if len(mask) != len(index):
            raise SORError(
                f"{name} has {len(mask):,} value(s), but the data has {len(index):,} rows. Give one per row."
            )
    return index


def _blame(label: str, node: Node, value: Value, context: Context, causes: dict[str, np.ndarray]) -> np.ndarray | None:
    """Add the value's missing rows to `causes`, by column. Returns the rows where arithmetic made a NaN."""
    missing = is_missing(value)
    if not missing.any():
        return None
    memory, parts, unexplained = context.memory, node.walk(), missing
    for name in dict.fromkeys(part.value for part in parts if part.kind == "name"):
        source = context.columns.value(name) if name in context.columns.names else memory.variables.get(name)
        if source is not None and len(source) == len(missing) and (own := missing & is_missing(source)).any():
            causes[name] = causes.get(name, False) | own
            unexplained = unexplained & ~own
    intended = isinstance(value, Factor) or any(
        part.kind in ("call", "constant") and (part.value in _MAKES_NA or part.value in memory.functions)
        for part in parts
    )
    # A level that only rows which are left out have is no level, and that is not why they are left out.
    blamed = unexplained if context.kept is None else unexplained & context.kept
    if intended and blamed.any():
        causes[label] = causes.get(label, False) | blamed
    return None if intended else unexplained


def _check_finite(
    label: str,
    value: Value,
    undefined: np.ndarray | None,
    kept: np.ndarray,
    index: pd.Index,
    source: Source,
    node: Node,
) -> None:
    if not isinstance(value, np.ndarray | Matrix):
        return
    infinite = np.isinf(value) if isinstance(value, np.ndarray) else np.isinf(value.values).any(axis=1)
    for bad, what in ((infinite, "infinite"), (undefined, "not a number")):
        if bad is not None and (bad := bad & kept).any():
            raise source.error(
                node.at,
                f"{label} is {what} in {bad.sum():,} row(s), first in {row_name(index, bad.argmax())}. "
                "Mend those values or the expression (log(0) is -Inf, log1p(0) is not), or set them to missing.",
            )
