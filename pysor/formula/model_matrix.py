"""Evaluated variables to the columns of R's `model.matrix`."""

import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from pysor import limits
from pysor.errors import SORError, listing
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Logical, Matrix, Value, as_factor, vector

_NUMBER_LIKE = re.compile(r"\s*[$€£]?[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?[%€]?\s*")
_MOST_NUMBERED_LEVELS = 10  # text with more levels than this, mostly numbers, is taken for a misread column
_MOST_WORDS = 0.2  # the share of those levels that may be words
_MOST_ORDERED_LEVELS = 95  # as in R: beyond it, polynomial contrasts are not accurate
_Name = tuple[tuple[str, str], ...]  # for each variable of a term: its label, and its level or column


@dataclass(frozen=True)
class ModelMatrix:
    """A model matrix with its names.

    `columns` is the transposed matrix, (columns, rows), so that each column is contiguous.
    `name_parts` holds each name as one part for each variable of its term, because a level may hold a colon too.
    """

    formula: Formula
    columns: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, range]
    offset: np.ndarray | None
    levels: dict[str, tuple[str, ...]]
    name_parts: tuple[tuple[str, ...], ...]


def build_matrix(
    formula: Formula,
    values: dict[str, Value],
    row_count: int,
    *,
    drop_unused: bool = False,
    levels: dict[str, tuple[str, ...]] | None = None,
) -> ModelMatrix:
    """The matrix for complete `values`, keyed by label. `levels` are those of an earlier fit."""
    factors, codings, widths = _plan(formula, values, row_count, drop_unused, levels)
    columns = np.ones((formula.intercept + sum(widths), row_count))
    names: list[_Name] = [(("(Intercept)", ""),)] if formula.intercept else []
    terms = {}
    for coding, width in zip(codings, widths, strict=True):
        block = columns[len(names) : len(names) + width]
        labels: list[_Name] = [()]
        for label, contrasted in coding.items():
            part, suffixes = _coded(factors[label], contrasted) if label in factors else _numeric(values[label])
            # The first variable of a term varies fastest.
            view = block.reshape(width // (len(suffixes) * len(labels)), len(suffixes), len(labels), row_count)
            view *= part[:, None, :]
            labels = [(*left, (label, suffix)) for suffix in suffixes for left in labels]
        terms[":".join(coding)] = range(len(names), len(names) + width)
        names += labels
    offsets = [_offset(formula, node, values[deparse(node)]) for node in formula.offsets]
    offset = np.sum(offsets, axis=0) if offsets else None
    parts = _unique_names(names)
    factor_levels = {label: factor.levels for label, factor in factors.items()}
    return ModelMatrix(formula, columns, tuple(map(":".join, parts)), terms, offset, factor_levels, parts)


def matrix_width(formula: Formula, values: dict[str, Value], row_count: int, *, drop_unused: bool = False) -> int:
    """The number of columns of the matrix. It checks the levels and the limits, and builds nothing."""
    widths = _plan(formula, values, row_count, drop_unused, None)[2]
    return formula.intercept + sum(widths)


def _plan(
    formula: Formula,
    values: dict[str, Value],
    row_count: int,
    drop_unused: bool,
    levels: dict[str, tuple[str, ...]] | None,
) -> tuple[dict[str, Factor], list[dict[str, bool]], list[int]]:
    """The factors with their levels settled, and each term's coding and number of columns."""
    variables = {label: values[label] for label in formula.variables}
    factors = {
        label: _settle_levels(formula, label, value, drop_unused, levels)
        for label, value in variables.items()
        if isinstance(value, Factor | Logical)
    }
    codings = _codings(formula, set(factors))
    widths = [
        math.prod(
            len(factors[label].levels) - contrasted if label in factors else _width(variables[label])
            for label, contrasted in coding.items()
        )
        for coding in codings
    ]
    _check_size(formula, widths, row_count)
    return factors, codings, widths


def _unique_names(names: list[_Name]) -> tuple[tuple[str, ...], ...]:
    """The parts of R's names, but for names that R would give twice.

    R calls both level 2 of `dose` and the column `dose2` "dose2". Here the level becomes "dose[2]".
    Names that are still the same after that are numbered.
    """
    parts = [tuple(label + suffix for label, suffix in name) for name in names]
    counts = Counter(map(":".join, parts))
    for k, name in enumerate(names):
        if counts[":".join(parts[k])] > 1:
            parts[k] = tuple(f"{label}[{suffix}]" if suffix else label for label, suffix in name)
    while max((counts := Counter(map(":".join, parts))).values(), default=1) > 1:
        seen: Counter[str] = Counter()
        for k, name_parts in enumerate(parts):
            text = ":".join(name_parts)
            if counts[text] > 1:
                seen[text] += 1
                parts[k] = (*name_parts[:-1], f"{name_parts[-1]}[{seen[text]}]")
    return tuple(parts)


def _offset(formula: Formula, node: Node, value: Value) -> np.ndarray:
    try:
        return vector(value)
    except SORError as error:
        raise formula.source.error(node.at, str(error)) from None


def _settle_levels(
    formula: Formula, label: str, value: Value, drop_unused: bool, fitted: dict[str, tuple[str, ...]] | None
) -> Factor:
    factor, at = as_factor(value), formula.variables[label].at
    if fitted is not None:
        try:
            return factor.conform(fitted[label])
        except SORError as error:
            raise formula.source.error(at, f"in {label}, {error}") from None
    if isinstance(value, Factor) and (drop_unused or factor.text):
        used = factor.used_levels()
        if factor.contrast and factor.contrast[1] and used != factor.levels:
            raise formula.source.error(at, f"{label} has unused levels, which move its base. Use droplevels().")
        factor = factor.with_levels(used)
    if len(factor.levels) < 2:
        raise formula.source.error(at, f"{label} has only one level ({listing(factor.levels)}). Take it out.")
    if factor.text and (cause := _numbers_as_text(factor.levels)):
        raise formula.source.error(
            at, f"{label} holds numbers, {cause}. Convert it to numbers, or write factor({label}) to mean a factor."
        )
    return factor


def _numbers_as_text(levels: tuple[str, ...]) -> str | None:
    """Why text looks like numbers that were read wrongly: there are many, or one is spelt in two ways."""
    words = [level for level in levels if not _NUMBER_LIKE.fullmatch(level)]
    if len(levels) > _MOST_NUMBERED_LEVELS and len(words) <= _MOST_WORDS * len(levels):
        return f"apart from {listing(map(repr, words), 3)}" if words else f"stored as text such as {levels[0]!r}"
    if not words and len({level.strip().lstrip("0") for level in levels}) < len(levels):
        return f"stored as text and spelt in several ways ({listing(map(repr, levels))})"
    return None


def _codings(formula: Formula, factors: set[str]) -> list[dict[str, bool]]:
    """For each variable of each term, whether it takes contrasts rather than all its indicators.

    It does when the rest of the term lies within an earlier term. With no intercept, the first factor takes its place.
    """
    sets = [frozenset(term) for term in formula.terms]
    codings = [
        {
            label: label in factors and (len(term) == 1 or any((sets[k] - {label}) <= earlier for earlier in sets[:k]))
            for label in term
        }
        for k, term in enumerate(formula.terms)
    ]
    if not formula.intercept:
        for coding in codings:
            if first := next((label for label in coding if label in factors), None):
                coding[first] = False
                break
    return codings


def _check_size(formula: Formula, widths: list[int], row_count: int) -> None:
    total = formula.intercept + sum(widths)
    if total > limits.DESIGN_COLUMNS or total * row_count > limits.DESIGN_CELLS:
        widest = formula.terms[widths.index(max(widths))]
        raise formula.source.error(
            formula.variables[widest[0]].at,
            f"the model matrix would have {total:,} columns on {row_count:,} rows, {max(widths):,} of them from "
            f"{':'.join(widest)}."
            f" The limits are {limits.DESIGN_COLUMNS:,} columns and {limits.DESIGN_CELLS:,} cells.",
        )


def _width(value: Value) -> int:
    return len(value.names) if isinstance(value, Matrix) else 1


def _numeric(value: Value) -> tuple[np.ndarray, list[str]]:
    if isinstance(value, Matrix) and len(value.names) > 1:
        return value.values.T, list(value.names)
    return vector(value)[None, :], [""]


def _coded(factor: Factor, contrasted: bool) -> tuple[np.ndarray, list[str]]:
    count = len(factor.levels)
    if not contrasted or not (factor.contrast or factor.ordered):
        return np.arange(contrasted, count)[:, None] == factor.codes, list(factor.levels[contrasted:])
    from formulaic.transforms import contrasts

    kind, base = factor.contrast or ("poly", 0)
    numbers = list(range(1, count + 1))
    names = [str(k) for k in numbers[:-1]]
    coder: contrasts.Contrasts
    if kind == "poly":
        if count > _MOST_ORDERED_LEVELS:
            raise SORError(f"An ordered factor of {count} levels has no accurate polynomial contrasts.")
        coder, names = contrasts.PolyContrasts(), [".L", ".Q", ".C", *(f"^{k}" for k in numbers[3:])][: count - 1]
    elif kind in ("treatment", "SAS"):
        base = count - 1 if kind == "SAS" else base
        coder, names = contrasts.TreatmentContrasts(base=base + 1), [*factor.levels[:base], *factor.levels[base + 1 :]]
    else:
        coder = contrasts.SumContrasts() if kind == "sum" else contrasts.HelmertContrasts()
    return np.asarray(coder.get_coding_matrix(numbers), dtype=float).T[:, factor.codes], names
