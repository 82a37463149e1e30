"""A response that is a logarithm. The differences of its means are ratios of geometric means."""

import math
from dataclasses import dataclass

from pysor.errors import SORError
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node, Source, parse

GEOMETRIC_RATIO = "Ratio of geometric means"
_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class Logarithm:
    """The response is the logarithm `of` some expression. Times `to_natural`, it is the natural one."""

    of: str
    to_natural: float


def _tree(response: str) -> Node | None:
    try:
        return parse(Source("response", response))
    except SORError:
        return None


def _function(node: Node) -> str | None:
    return node.value.removeprefix("base::") if node.kind == "call" and node.args else None


def logarithm_of(response: str) -> Logarithm | None:
    node = _tree(response)
    while node is not None and (_function(node) == "I" or node.is_operator("(")):
        node = node.args[0]
    if node is None or (function := _function(node)) not in _BASES or node.keywords[:1] == ("base",):
        return None
    base = _BASES[function]
    if len(node.args) > 1:
        if node.args[1].kind != "number":
            return None
        base = node.args[1].value
    return Logarithm(deparse(node.args[0]) + " + 1" * (function == "log1p"), math.log(base))


def has_logarithm(response: str) -> bool:
    """Whether a logarithm is any part of it, as of log(y) - log(y0)."""
    tree = _tree(response)
    return tree is not None and any(_function(node) in _BASES for node in tree.walk())
