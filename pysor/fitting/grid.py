"""The rows of a fit as its formula sees them, with some covariates set to one value for all."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data.frame import variables_of
from pysor.data.table import KnownColumns
from pysor.errors import SORError, listing, suggest
from pysor.fitting.prepare import ModelData
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.model_matrix import ModelMatrix, build_matrix
from pysor.formula.syntax import Node, names_in
from pysor.formula.values import Factor, Value, as_factor, from_python, is_missing, level_label, numbers, take

_ROUNDING = 1e-9
_MOST_GROUPS = 200
Grid = dict[str, list[Any]]  # for each covariate that is set, its values as the user gave them


def _expressions(data: ModelData) -> dict[str, Node]:
    """The variables and offsets on the right of y_formula, by label."""
    return {label: node for label, node, _ in variables_of([replace(data.x.formula, response=None)])}


def covariates(data: ModelData) -> dict[str, Value]:
    """The columns that the right of y_formula reads, on all of the data's rows."""
    return _columns_in(data, *_expressions(data).values())


def _columns_in(data: ModelData, *nodes: Node) -> dict[str, Value]:
    memory = data.memory
    found = {}
    for name in sorted(names_in(*nodes)):
        if name in memory.columns:
            found[name] = data.table.value(name)
        elif len(memory.variables.get(name, ())) == len(data.index):
            found[name] = memory.variables[name]
    return found


def _evaluated(node: Node, data: ModelData, columns: Mapping[str, Value]) -> Value:
    """An expression on these columns, with the knots, centres and levels of the fit."""
    return evaluate(node, data.x.formula.source, Context(KnownColumns(columns), {}, data.memory, replay=True))


def _calls_own_function(node: Node, data: ModelData) -> bool:
    return any(part.kind == "call" and part.value in data.memory.functions for part in node.walk())


def read_grid(at: Any, data: ModelData) -> Grid:
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise SORError("at must map columns to their values, as in marginal_means({'time': [0, 4], 'girl': [0, 1]}).")
    known, grid = covariates(data), {}
    for name, given in at.items():
        if name not in known:
            raise SORError(
                f"{name!r} is not a column that the right of y_formula uses.{suggest(name, known)} "
                f"Those are: {listing(known) or 'none'}."
            )
        values = np.atleast_1d(np.asarray(given, dtype=object))
        if values.ndim == 1:
            values = np.array([str(each) if isinstance(each, pd.Interval) else each for each in values], dtype=object)
        if values.ndim != 1 or not len(values) or not all(map(np.isscalar, values)):
            raise SORError(f"Give {name} one value or a list of values, with none missing.")
        if len(set(values)) < len(values):
            raise SORError(f"{name} is given the same value twice. Give each once.")
        grid[name] = [value.item() if isinstance(value, np.generic) else value for value in values]
    if (count := np.prod([float(len(values)) for values in grid.values()])) > limits.DESIGN_COLUMNS:
        raise SORError(f"at has {count:,.0f} combinations of values, and the limit is {limits.DESIGN_COLUMNS:,}.")
    return grid


def matrices_at(data: ModelData, grid: Grid) -> Iterator[ModelMatrix]:
    """The matrix of the fitted rows for each combination of the grid. Its first covariate varies slowest."""
    rows, whole = data.rows, covariates(data)
    columns = {name: take(value, rows) for name, value in whole.items()}
    values, changing = {}, {}
    for label, node in _expressions(data).items():
        if names_in(node) & set(grid):
            changing[label] = node
        elif _calls_own_function(node, data):  # it may look across rows, as a lag does
            values[label] = take(_evaluated(node, data, whole), rows)
        else:
            values[label] = _evaluated(node, data, columns)
    formula, every_row = replace(data.x.formula, response=None), np.zeros(len(rows), dtype=np.intp)
    for combination in product(*grid.values()):
        setting = dict(zip(grid, combination, strict=True))
        columns |= {name: take(from_python([value], name), every_row) for name, value in setting.items()}
        for label, node in changing.items():
            values[label] = value = _evaluated(node, data, columns)
            if is_missing(value).any() or (isinstance(value, np.ndarray) and np.isinf(value).any()):
                raise SORError(f"{label} is missing or infinite at {setting_text(setting)}. Choose other values.")
        yield build_matrix(formula, values, len(rows), levels=data.x.levels)


def setting_text(setting: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {level_label(value)}" for name, value in setting.items())


def variables_that_differ(first: ModelData, second: ModelData) -> tuple[list[str], list[str]]:
    """The variables that two fits of one formula compute differently, each with its own knots, breaks or centre.

    The second list has those of which that cannot be told, because a function of the user's looks across the rows.
    """
    differing = []
    unknown = []
    for label, node, _ in variables_of([first.x.formula]):
        try:
            if node.kind != "name" and not (_agree(node, first, second) and _agree(node, second, first)):
                differing.append(label)
        except SORError:
            if not _calls_own_function(node, first):
                raise
            unknown.append(label)
    return differing, unknown


def _agree(node: Node, data: ModelData, other: ModelData) -> bool:
    """Whether the other fit would give the rows of this one the values that they have."""
    columns = _columns_in(data, node)
    rows: Any = data.rows
    if not _calls_own_function(node, data):
        columns = {name: take(value, rows) for name, value in columns.items()}
        rows = slice(None)
    ours, theirs = (take(_evaluated(node, each, columns), rows) for each in (data, other))
    known = ~is_missing(ours) & ~is_missing(theirs)  # a row may lie beyond the other's outer breaks
    if isinstance(ours, Factor) or isinstance(theirs, Factor):
        return bool((as_factor(ours).labels() == as_factor(theirs).labels())[known].all())
    difference = np.abs(numbers(ours) - numbers(theirs))[known]
    return bool((difference <= _ROUNDING * np.abs(numbers(ours)[known]).max(initial=0)).all())


def groups_of(by: Any, data: ModelData, grid: Grid) -> tuple[Grid, np.ndarray]:
    """The values of the columns that `by` names, and which of the fitted rows have each combination, (groups, n)."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    groups, member = {}, np.ones((1, len(data.rows)), dtype=bool)
    for name in names:
        if not isinstance(name, str) or name not in data.table.names:
            raise SORError(f"by must name a column of data, not {name!r:.60}.{suggest(name, data.table.names)}")
        if name in grid or name in groups:
            raise SORError(f"{name} is given twice. Set it for everyone with at, or make groups of it with by.")
        value = take(data.table.value(name), data.rows)
        if is_missing(value).any():
            raise SORError(f"by={name!r} is missing in {is_missing(value).sum():,} of the fit's rows. Give it for all.")
        factor = as_factor(value)
        factor = factor.with_levels(factor.used_levels())
        if len(member) * len(factor.levels) > _MOST_GROUPS:
            raise SORError(f"by makes over {_MOST_GROUPS} groups. Cut {name} into a few groups first.")
        first_rows = data.rows[np.unique(factor.codes, return_index=True)[1]]
        groups[name] = pd.Series(data.table.raw(name)).iloc[first_rows].tolist()
        member = (member[:, None] & (np.arange(len(first_rows))[:, None] == factor.codes)).reshape(-1, len(factor))
    return groups, member
