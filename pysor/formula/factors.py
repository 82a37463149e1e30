"""R's functions that make and rearrange factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from pysor.errors import SORError, listing, suggest
from pysor.formula.context import Learner
from pysor.formula.operators import check_length
from pysor.formula.values import Factor, Value, as_factor, common_length, scalar, vector

CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")


def _strings(value: Value) -> list[str]:
    return [label for label in as_factor(value).labels() if label is not None]


def _learned_levels(learner: Learner, x: Factor) -> Factor:
    levels = learner.learn(lambda: learner.kept(x).used_levels())
    all_levels = _levels_before_subset(learner, x)
    result = x.conform(levels) if learner.context.replay else x.with_levels(levels)
    return replace(result, all_levels=all_levels if set(levels) < set(all_levels) else ())


def _levels_before_subset(learner: Learner, x: Factor) -> tuple[str, ...]:
    """The levels in the fitted rows and in those outside the subgroup. There are none if there is no subgroup."""
    context = learner.context
    key = f"{learner.key}#all"
    if context.replay and key not in context.memory.learned:  # a fit that was stored by an earlier version
        return ()

    def find() -> tuple[str, ...]:
        if context.kept is None or context.unwanted is None or len(x) != len(context.kept):
            return ()
        # A factor within this one has already lost the levels that the subgroup lacks.
        used = {*x.used_levels(context.kept | context.unwanted), *(set(x.all_levels) - set(x.levels))}
        return tuple(level for level in x.numbered_levels if level in used)

    return replace(learner, key=key).learn(find)


def factor(
    learner: Learner, x: Value, levels: Value | None = None, labels: Value | None = None, *, ordered: Any = None
) -> Factor:
    result = as_factor(x)
    if levels is None:
        in_data = result
        result = _learned_levels(learner, result)
        if labels is not None:
            # A level may also be absent because each of its rows has a missing value.
            every_level = _levels_in_data(learner, in_data)
            if len(_strings(labels)) == len(every_level) > len(result.numbered_levels):
                result = replace(result, all_levels=every_level)
    else:
        wanted = _strings(levels)
        if len(set(wanted)) < len(wanted):
            raise SORError(f"levels repeat: {listing(wanted)}.")
        result = replace(result.with_levels(wanted), all_levels=())
    is_ordered = result.ordered if ordered is None else bool(scalar(ordered, "ordered"))
    result = Factor(result.codes, result.levels, is_ordered, all_levels=result.all_levels)
    return result if labels is None else _relabel(result, _strings(labels))


def _levels_in_data(learner: Learner, x: Factor) -> tuple[str, ...]:
    key = f"{learner.key}#data"
    if learner.context.replay:
        return learner.context.memory.learned.get(key, ())
    return replace(learner, key=key).learn(x.used_levels)


def _relabel(x: Factor, labels: list[str]) -> Factor:
    """There is a label for each of the data's levels, even if the fit lacks some."""
    if x.all_levels and len(labels) != len(x.levels):
        whole = _relabel(replace(x.with_levels(x.all_levels), all_levels=()), labels)
        in_fit = _relabel(Factor(np.array([x.all_levels.index(level) for level in x.levels]), x.all_levels), labels)
        return replace(whole.with_levels(in_fit.used_levels()), all_levels=whole.levels)
    if len(labels) == 1 and len(x.levels) > 1:
        labels = [f"{labels[0]}{k + 1}" for k in range(len(x.levels))]
    if len(labels) != len(x.levels):
        raise SORError(f"there are {len(labels)} labels for {len(x.levels)} levels ({listing(x.levels)}).")
    return replace(x, levels=tuple(labels), all_levels=()).with_levels(tuple(dict.fromkeys(labels)))


def to_factor(learner: Learner, x: Value) -> Factor:
    return x if isinstance(x, Factor) and not x.text else factor(learner, x)


def ordered(learner: Learner, x: Value, levels: Value | None = None, labels: Value | None = None) -> Factor:
    return factor(learner, x, levels, labels, ordered=True)


def droplevels(learner: Learner, x: Value) -> Factor:
    return factor(learner, x)


def relevel(learner: Learner, x: Value, ref: Value) -> Factor:
    if not isinstance(x, Factor) or x.ordered:
        raise SORError("this needs an unordered factor, as in relevel(factor(x), ref = ...).")
    x = to_factor(learner, x)
    first = _chosen_level(x, ref, "ref")
    # As in R, the next level is the reference if the subgroup lacks this one.
    result = x.with_levels(sorted(x.levels, key=lambda level: level != first))
    return replace(result, all_levels=tuple(sorted(x.all_levels, key=lambda level: level != first)))


def _chosen_level(x: Factor, ref: Any, name: str) -> str:
    """The level that `ref` gives: by label if it is text, and counting from 1 if it is a number."""
    if isinstance(ref, Factor):
        label = ", ".join(_strings(ref))
        if label not in x.levels:
            raise SORError(f"{label!r} is not one of the levels {listing(x.levels)}.{suggest(label, x.levels)}")
        return label
    number = scalar(ref, name)
    levels = x.numbered_levels
    if not 1 <= number <= len(levels):
        raise SORError(f"{name} = {number:g} counts levels from 1 to {len(levels)}. Put a label in quotes.")
    return levels[int(number) - 1]


def interaction(learner: Learner, *values: Value, drop: Any = False, sep: Value | None = None) -> Factor:
    if not values:
        raise SORError("this needs at least one factor.")
    common_length(*values)
    separator = "." if sep is None else "".join(_strings(sep))
    parts = [to_factor(replace(learner, key=f"{learner.key}#{k}"), value) for k, value in enumerate(values)]
    codes, levels = parts[0].codes, parts[0].levels
    all_levels = parts[0].numbered_levels
    for part in parts[1:]:
        check_length(len(all_levels) * len(part.numbered_levels))
        codes = np.where((codes < 0) | (part.codes < 0), -1, codes + len(levels) * part.codes)
        levels = tuple(f"{a}{separator}{b}" for b in part.levels for a in levels)
        all_levels = tuple(f"{a}{separator}{b}" for b in part.numbered_levels for a in all_levels)
    if len(set(levels)) < len(levels):
        raise SORError("two combinations get the same label. Choose another sep.")
    result = Factor(codes, levels, all_levels=() if all_levels == levels else all_levels)
    return _learned_levels(learner, result) if scalar(drop, "drop") else result


def cut(
    learner: Learner,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Value:
    values = vector(x)
    edges = learner.learn(lambda: _edges(learner.sample(values), vector(breaks)))
    closed_right, lowest = bool(scalar(right, "right")), bool(scalar(include_lowest, "include.lowest"))
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    if lowest:
        codes[values == edges[0 if closed_right else -1]] = 0 if closed_right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is not None and _strings(labels) == ["FALSE"]:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = _interval_names(edges, closed_right, lowest, int(np.clip(scalar(dig_lab, "dig.lab"), 1, 17)))
    result = Factor(codes, names, bool(scalar(ordered_result, "ordered_result")))
    return result if labels is None else _relabel(result, _strings(labels))


def _edges(sample: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    if len(breaks) == 1:
        if not breaks[0] >= 2 or not np.isfinite(sample).all() or len(np.unique(sample)) < 2:
            raise SORError("this needs at least 2 intervals, and finite values that vary.")
        check_length(breaks[0])
        edges = np.linspace(sample.min(), sample.max(), int(breaks[0]) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(sample) / 1000
        return edges
    edges = np.sort(breaks)
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise SORError(f"breaks must be distinct numbers, not {listing(f'{edge:g}' for edge in edges)}.")
    return edges


def _interval_names(edges: np.ndarray, right: bool, lowest: bool, digits: int) -> tuple[str, ...]:
    for precision in range(digits, 18):
        ends = [f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{ends[k]},{ends[k + 1]}{closing}" for k in range(len(ends) - 1)]
    if lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return tuple(names)


def with_contrast(learner: Learner, object: Value, contr: Value | None = None, *, base: Any = None) -> Factor:
    x = to_factor(learner, object)
    if contr is None and base is None:
        return x
    kind = "".join(_strings(contr)).removeprefix("contr.") if isinstance(contr, Factor) else None
    if kind not in CONTRASTS:
        raise SORError(f"the contrast must be one of {', '.join('contr.' + name for name in CONTRASTS)}.")
    if base is not None and kind != "treatment":
        raise SORError("base belongs to contr.treatment.")
    if base is None:
        return replace(x, contrast=(kind, 0))
    level = _chosen_level(x, base, "base")
    if level not in x.levels:
        raise SORError(f"base is the level {level!r}, which no row in the fit has. Choose from {listing(x.levels)}.")
    return replace(x, contrast=(kind, x.levels.index(level)))
