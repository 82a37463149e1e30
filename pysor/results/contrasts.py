"""Text such as "time + x1:time" as weights on the coefficients."""

import re
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from pysor.data.arguments import finite_numbers, number
from pysor.errors import SORError, listing, suggest
from pysor.formula.syntax import Node, Source, check_depth, parse

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])")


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
                weights[names.index(name)] = number(f"The weight of {name}", weight)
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


def _masked(text: str, names: Sequence[str], places: dict[str, int]) -> str:
    """The text with each coefficient's name replaced by a plain one, as R's names are not R syntax."""
    spellings = {
        ":".join(order): k
        for k, name in enumerate(names)
        if name.count(":") < 4
        for order in permutations(name.split(":"))
    }
    spellings |= {f"`{name}`": k for k, name in enumerate(names)} | {name: k for k, name in enumerate(names)}
    longest = sorted(spellings, key=len, reverse=True)
    pattern = re.compile("|".join(f"({' *'.join(map(re.escape, name.split(' ')))})(?![\\w.:])" for name in longest))
    pieces, at = [], 0
    while at < len(text):
        if found := pattern.match(text, at):
            assert found.lastindex is not None
            places[f"b{at}"] = spellings[longest[found.lastindex - 1]]
            pieces.append(f" b{at} ")
        elif found := _NUMBER.match(text, at) or re.compile(r"==|[-+*/()=\s]").match(text, at):
            pieces.append("==" if found[0] == "=" else found[0])
        else:
            raise _unknown(re.split(r"\s[-+*/=]|[+*=]", text[at:])[0].strip(), names)
        at = found.end()
    return "".join(pieces)


def _linear(node: Node, places: dict[str, int], count: int) -> np.ndarray:
    if node.kind in ("name", "number"):
        return np.eye(1, count + 1, places.get(node.value, count))[0] * (node.value if node.kind == "number" else 1)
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
