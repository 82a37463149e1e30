"""`subset=`: the rows about which the question is asked. The others were sampled all the same, and have weight 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysor.data import column_doubts
from pysor.data.formulas import response_names
from pysor.data.frame import Frame, checked_value
from pysor.data.response import mean_no_and_yes
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, SORWarning, listing, shareable
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Node, Source, check_depth, names_in, parse
from pysor.formula.values import Factor, Logical, Value, is_missing, vector
from pysor.study.design import SampledRows, StudyDesign

_TOO_MANY_FOR_CHANCE = 10
_STRAY = 0.1  # the share outside the subgroup that has a value, over that inside it


@dataclass(frozen=True)
class Subgroup:
    """`inside` is 1, 0 or NaN for each of the data's rows. `names` are the columns that decide it.

    For a condition such as "a & b", `ways_out` marks the rows that fail each of its parts.
    """

    inside: np.ndarray
    names: frozenset[str]
    ways_out: tuple[np.ndarray, ...] = ()


def read_condition(given: Any, argument: str, table: Table, scope: Mapping[str, Any]) -> Subgroup:
    """From an R condition, a column's name, or true or false for each row."""
    names: set[str] = set()
    parts: list[Value] = []
    if not isinstance(given, str):
        value = table.outside_value(given, argument)
    elif given in table.names:
        value, names = table.value(given), {given}
        table.add_doubts(column_doubts.as_numbers(table.used(given, value)))
    else:
        source = Source(argument, given)
        check_depth(tree := parse(source), source)
        value = checked_value(tree, source, Context(table, scope), table)
        names = names_in(tree)
        if len(conjuncts := _conjuncts(tree)) > 1:
            parts = [evaluate(part, source, Context(table, scope)) for part in conjuncts]
    inside: Value | None = value.values if isinstance(value, Logical) else value
    if isinstance(value, Factor):
        inside = _from_no_and_yes(value)
    if not isinstance(inside, np.ndarray) or not np.isin(inside[~np.isnan(inside)], (0, 1)).all():
        raise SORError(f'{argument} must be true or false for each row, as in {argument}="female == 1".')
    ways_out = tuple(np.broadcast_to(vector(part) == 0, inside.shape) for part in parts)
    return Subgroup(inside.astype(float), frozenset(names), ways_out)


def _from_no_and_yes(value: Factor) -> np.ndarray | None:
    levels = value.used_levels()
    for order in (levels, levels[::-1]):
        if len(order) == 2 and mean_no_and_yes(*order):
            return np.array([0, 1, np.nan])[value.with_levels(order).codes]
    return None


def _conjuncts(node: Node) -> list[Node]:
    return [part for side in node.args for part in _conjuncts(side)] if node.is_operator("&", "(") else [node]


@dataclass(frozen=True)
class Outside:
    """Which rows outside the subgroup count as seen, and the columns that were taken to have no meaning there."""

    is_seen: np.ndarray
    undefined: frozenset[str]
    notes: list[SORWarning]


def seen_outside(
    whole: Frame, table: Table, subgroup: Subgroup, is_chosen: np.ndarray, z: Node | None, has_the_unsampled: bool
) -> Outside:
    """The rows outside the subgroup must be complete to count as seen, as the others must.

    But a column that they lack as a rule, such as parity for men, is taken to have a meaning only within the subgroup.
    `has_the_unsampled` says that the frame is the cohort, and that only gaps show who was not sampled.
    """
    inside = is_chosen & (subgroup.inside == 1)
    outside = is_chosen & (subgroup.inside == 0)
    missing = {name: is_missing(table.value(name)) for name in whole.memory.columns}
    stray = 0 if has_the_unsampled else _STRAY
    may_lack: dict[str, np.ndarray] = {}
    for name in missing.keys() - names_in(*filter(None, [z])):
        has_value = ~missing[name]
        for is_out in (outside, *(outside & way for way in subgroup.ways_out)):
            if is_out.any() and has_value[is_out].mean() <= stray * has_value[inside].mean():
                may_lack[name] = may_lack.get(name, np.False_) | is_out
    undefined = set(may_lack)
    if not undefined:
        return Outside(outside & whole.kept, frozenset(), [])
    # Among a few rows, all may be unsampled by chance.
    if has_the_unsampled and not any(may_lack[name][outside].all() for name in undefined):
        return Outside(outside & whole.kept, frozenset(), [])
    if has_the_unsampled:
        raise SORError(
            f"{listing(sorted(undefined))} is missing for everyone outside the subgroup, so nothing shows which of "
            "them were sampled. Name the column that marks them as sampled=. If only the subgroup was sampled, keep "
            "only the subgroup in the frame."
        )
    notes: list[SORWarning] = []
    if with_strays := sorted(name for name in undefined if not missing[name][may_lack[name]].all()):
        text = (
            f"{listing(with_strays)} is missing for nearly everyone outside the subgroup, so it was taken to have no "
            "meaning there, and all of them count as sampled. If so, make its few values there missing. If those who "
            "lack it were not sampled, say who was with sampled=."
        )
        notes.append(shareable(DataWarning(text)))
    is_incomplete = np.any([gaps & ~may_lack.get(name, np.False_) for name, gaps in missing.items()], axis=0)
    return Outside(outside & ~is_incomplete, frozenset(undefined), notes)


def within(study: StudyDesign, places: np.ndarray) -> StudyDesign:
    """The design for the sampled rows at these places. Whatever it estimates still comes from everyone."""
    return replace(study, z=replace(study.z, values=study.z.values[places]), sampling=study.sampling.take(places))


def selects_on_the_outcome(subgroup: Subgroup, sampled: SampledRows, places: np.ndarray, z: np.ndarray) -> str | None:
    """Why the model of Z given the response does not hold in this subgroup, if it does not. `z` is for all sampled."""
    y_formula, marker = sampled.formulas["y_formula"], sampled.formulas["w1_formula"].response
    y, inside = sampled.response_share(), np.isin(np.arange(len(z)), places)
    cause = listing(sorted(subgroup.names & (response_names(y_formula) | names_in(*filter(None, [marker])))))
    # A column made beforehand does not show what it was made from, but its values can.
    if not cause and len(np.unique(z[inside])) < len(np.unique(z)):
        cause = "Z, since a level of it is left out"
    if not cause and not inside.all() and _is_a_range(y, inside):
        cause = "the response"
    if not cause:
        return None
    return (
        f"subset depends on {cause}. SOR and smoothed weights cannot take a subgroup that is chosen by the response or "
        "by Z, because they model how those two go together in everyone. Use method='ipw' or 'calibrated'."
    )


def doubt_about_the_outcome(subgroup: Subgroup, sampled: SampledRows, places: np.ndarray) -> str | None:
    """Why the subgroup's rows are, or may be, chosen by the response."""
    if len(places) == len(sampled.rows):
        return None
    y = sampled.response_share()
    inside = np.zeros(len(y), dtype=bool)
    inside[places] = True
    if subgroup.names & response_names(sampled.formulas["y_formula"]) or _is_a_range(y, inside):
        return "subset depends on the response, so"
    if np.isnan(y[~inside]).all():
        return "The response is missing outside the subgroup. If it is below a limit of detection there,"
    return None


def _is_a_range(y: np.ndarray, inside: np.ndarray) -> bool:
    """Whether the rows inside, or those outside, are just those in some range of y, and too many for chance."""
    if np.isnan(y).any() or min(inside.sum(), (~inside).sum()) < _TOO_MANY_FOR_CHANCE:
        return False
    return any(not ((y[~own] >= y[own].min()) & (y[~own] <= y[own].max())).any() for own in (inside, ~inside))
