"""Text such as "time + x1:time" as weights on the coefficients."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import finite_numbers, number
from pysor.errors import SORError, listing, suggest
from pysor.formula.syntax import Node, Source, check_depth, parse

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])")
_SYMBOL = re.compile(r"==|[-+*/()=\s]")
_MOST_PARTS_TO_REORDER = 4  # a name with more parts is known only in its own order


def separate_contrasts(given: Any) -> list[Any]:
    """The single contrasts in `given`, which is one contrast, a collection, or a matrix with one in each row."""
    if isinstance(given, pd.DataFrame):
        named = not isinstance(given.columns, pd.RangeIndex)
        contrasts = [row if named else row.to_numpy() for _, row in given.iterrows()]
    elif isinstance(given, str | Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        contrasts = [given]
    else:
        contrasts = given.tolist() if isinstance(given, np.ndarray) else list(given)
        if contrasts and all(isinstance(item, Real | np.bool_) for item in contrasts):
            named = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
            contrasts = [given if named else contrasts]
    if not contrasts:
        raise SORError("Give at least one term or contrast.")
    return contrasts


def read_contrast(given: Any, names: Sequence[str]) -> tuple[str, np.ndarray]:
    """A label, and the weight of each coefficient followed by a constant."""
    if isinstance(given, str):
        places: dict[str, int] = {}
        source = Source("contrast", _masked(given, names, places))
        try:
            check_depth(tree := parse(source), source)
            with np.errstate(all="ignore"):
                label, weights = given, _linear(tree, places, len(names))
        except SORError as error:
            raise SORError(f"The contrast {given!r} is not a sum of multiples of coefficients.") from error
    else:
        weights = np.zeros(len(names) + 1)
        if isinstance(given, Mapping) or hasattr(given, "items"):
            for name, weight in given.items():
                if name not in names:
                    raise _unknown(name, names)
                weights[names.index(name)] += number(f"The weight of {name}", weight)
        elif len(values := finite_numbers("contrast", given)) == len(names):
            weights[:-1] = values
        else:
            raise SORError(f"The contrast has {len(values)} weights for {len(names)} coefficients.")
        label = " + ".join(f"{weight:g} * {name}" for weight, name in zip(weights, names, strict=False) if weight)
    if not weights[:-1].any() or not np.isfinite(weights).all():
        raise SORError(f"The contrast {label!r} must give some coefficient a finite weight other than 0.")
    return label, weights


def _unknown(name: object, names: Sequence[str]) -> SORError:
    return SORError(f"There is no coefficient {name!r}.{suggest(name, names)} They are: {listing(names, 20)}.")


def _spellings(names: Sequence[str]) -> dict[str, int]:
    """Each way to write a coefficient, with its position: as it is, in backticks, or with its parts reordered."""
    spellings: dict[str, int] = {}
    for k, name in enumerate(names):
        parts = name.split(":")
        if len(parts) <= _MOST_PARTS_TO_REORDER:
            spellings |= {":".join(order): k for order in permutations(parts)}
    return spellings | {f"`{name}`": k for k, name in enumerate(names)} | {name: k for k, name in enumerate(names)}


def _masked(text: str, names: Sequence[str], places: dict[str, int]) -> str:
    """The text with each coefficient's name replaced by a plain one, as R's names are not R syntax."""
    spellings = _spellings(names)
    longest_first = sorted(spellings, key=len, reverse=True)
    # The spaces in a name may be left out, as in "I(time>0)TRUE".
    patterns = (" *".join(map(re.escape, name.split(" "))) for name in longest_first)
    any_name = re.compile("|".join(f"({pattern})(?![\\w.:])" for pattern in patterns))
    pieces, at = [], 0
    while at < len(text):
        if found := any_name.match(text, at):
            assert found.lastindex is not None
            # An exact name comes first, because two levels may differ in their spaces alone.
            spelling = found[0] if found[0] in spellings else longest_first[found.lastindex - 1]
            places[f"b{at}"] = spellings[spelling]
            pieces.append(f" b{at} ")
        elif found := _NUMBER.match(text, at) or _SYMBOL.match(text, at):
            pieces.append("==" if found[0] == "=" else found[0])
        else:
            raise _unknown(re.split(r"\s[-+*/=]|[+*=]", text[at:])[0].strip(), names)
        at = found.end()
    return "".join(pieces)


def _linear(node: Node, places: dict[str, int], count: int) -> np.ndarray:
    """The weights of the `count` coefficients in an expression, followed by its constant."""
    weights = np.zeros(count + 1)
    if node.kind == "name":
        weights[places[node.value]] = 1
        return weights
    if node.kind == "number":
        weights[-1] = node.value
        return weights
    parts = [_linear(arg, places, count) for arg in node.args]
    if node.is_operator("(", "+"):
        return np.sum(parts, axis=0)
    if node.is_operator("-", "=="):
        return parts[0] - parts[1] if len(parts) == 2 else -parts[0]
    if node.is_operator("*", "/") and not parts[1][:-1].any():
        return parts[0] * parts[1][-1] ** (1 if node.value == "*" else -1)
    if node.is_operator("*") and not parts[0][:-1].any():
        return parts[0][-1] * parts[1]
    raise SORError("it is not linear.")
