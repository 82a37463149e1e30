"""Logarithms in a formula. The differences of the means of a logged response are ratios of geometric means."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pysor.errors import SORError
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node, Source, parse

GEOMETRIC_RATIO = "Ratio of geometric means"
_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
_PREFIXES = ("base::", "np.", "numpy.")
_UNCHANGING = ("I", "offset", "as.numeric", "as.double")
_REDEFINED = "function in the response"  # the name of a choice


@dataclass(frozen=True)
class Logarithm:
    """The response is the logarithm `of` some expression. Times `to_natural`, it is the natural one."""

    of: str
    to_natural: float

    @property
    def is_of_column(self) -> bool:
        """Otherwise, as for log1p(y), the geometric means are not those of the column, and a table must say so."""
        tree = _tree(self.of)
        return tree is not None and tree.kind == "name"


def _tree(response: str) -> Node | None:
    try:
        return parse(Source("response", response))
    except SORError:
        return None


def _function(node: Node) -> str | None:
    if node.kind != "call" or not node.args:
        return None
    prefix = next((prefix for prefix in _PREFIXES if node.value.startswith(prefix)), "")
    return str(node.value.removeprefix(prefix))


def _unwrapped(node: Node) -> Node:
    while _function(node) in _UNCHANGING or node.is_operator("("):
        node = node.args[0]
    return node


def choice_of_function(response: str, users_functions: Collection[str]) -> dict[str, str]:
    """What a record must keep if the user's function has a name that is read here. It may do anything."""
    tree = _tree(response)
    called = set() if tree is None else {node.value for node in tree.walk() if node.kind == "call"}
    redefined = called & set(users_functions) & {*_BASES, *_UNCHANGING}
    return {_REDEFINED: f"the user's {min(redefined)}()"} if redefined else {}


def logarithm_of(choices: Mapping[str, str]) -> Logarithm | None:
    """The logarithm that the response of a record is known to be."""
    tree = _tree(choices["response"])
    if tree is None or _REDEFINED in choices:
        return None
    node = _unwrapped(tree)
    if (function := _function(node)) not in _BASES or node.keywords[:1] == ("base",):
        return None
    base = _BASES[function]
    if len(node.args) > 1:
        if node.args[1].kind != "number":
            return None
        base = node.args[1].value
    return Logarithm(deparse(node.args[0]) + " + 1" * (function == "log1p"), math.log(base))


def is_transformed(choices: Mapping[str, str]) -> bool:
    """Whether the response is anything but a column or a sum of columns, in some unit."""
    tree = _tree(choices["response"])
    if tree is None:
        return False
    return _REDEFINED in choices or not _is_sum_of_columns(tree)


def _is_sum_of_columns(node: Node) -> bool:
    node = _without_unit(node)
    return (
        all(map(_is_sum_of_columns, node.args))
        if node.is_operator("+")
        else node.kind == "name" or node.is_operator("$", "[[")
    )


def _without_unit(node: Node) -> Node:
    """What is left when the numbers that multiply or divide it are taken away."""
    node = _unwrapped(node)
    if node.is_operator("*", "/") and node.args[1].kind == "number":
        return _without_unit(node.args[0])
    if node.is_operator("*") and node.args[0].kind == "number":
        return _without_unit(node.args[1])
    return node


def logged_column(offset: Node, users_functions: Collection[str]) -> str | None:
    """The column that an offset is the natural logarithm of, in some unit, as in log(days / 365.25)."""
    if any(node.kind == "call" and node.value in users_functions for node in offset.walk()):
        return None
    node = _unwrapped(offset)
    if _function(node) != "log" or len(node.args) > 1:
        return None
    time = _without_unit(node.args[0])
    return time.value if time.kind == "name" else None
