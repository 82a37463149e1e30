"""`from_r`: a pasted R call, run in Python."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysor.api import R_ARGUMENTS, fit_call, make_call
from pysor.data.table import Table
from pysor.errors import SORError, suggest, warn
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.functions import match_arguments
from pysor.formula.scope import caller_variables
from pysor.formula.syntax import Node, Source, check_depth, parse
from pysor.formula.values import Factor, Logical, numbers
from pysor.results.result import SORResult
from r_compat.departures import DepartureWarning, departures
from r_compat.rsource import rewritten, text_of

_FORMALS = [name.replace("_", ".") for name in R_ARGUMENTS]
_PER_ROW = ("id", "waves", "weights", "pi1_pi0_ratio")


def from_r(code: str, /, **objects: Any) -> SORResult:
    """Run an R call to `sor` with pysor. The result's `.call` is the same call in Python.

    The R objects that it names, such as its data frame, are given as keywords or found among the caller's variables.
    """
    if isinstance(code, str):
        # Both keep every character's place, for the errors that point at one.
        code = re.sub(r"""\[(\s*),(\s*["'])""", r"[\1 \2", code.rstrip().removesuffix(";"))
    source, scope = Source("from_r", code), ChainMap(objects, caller_variables())  # type: ignore[arg-type]
    check_depth(tree := parse(source), source)
    while tree.is_operator("<-") or (
        tree.kind == "call" and tree.value in ("summary", "print") and len(tree.args) == 1
    ):
        tree = tree.args[-1]
    if tree.kind != "call" or tree.value not in ("sor", "SOR::sor"):
        raise source.error(tree.at, "this is not a call to sor(). Paste that call alone.")
    try:
        names = [name.replace(".", "_") for name in match_arguments(_FORMALS, tree.keywords)]
    except SORError as error:
        raise source.error(tree.at, str(error)) from None
    nodes = {
        name: node
        for name, node in zip(names, tree.args, strict=True)
        if (node.kind, node.value) != ("constant", "NULL")
    }
    reader = _Reader(source, scope, nodes.get("data"))
    read = {name: reader.argument(name, nodes[name]) for name in R_ARGUMENTS if name in nodes}
    call = make_call(**{name: value for name, (value, _) in read.items()})
    python = "pysor.sor(" + ", ".join(f"{name}={text}" for name, (_, text) in read.items()) + ")"
    fit = fit_call(replace(call, text=python), scope)
    warn(
        *(
            DepartureWarning(f"{departure} This is pysor's answer, which may not be R's.")
            for departure in departures(fit._fitted)
            if departure.compat == "R" or departure.number == 16
        )
    )
    if call.support is None and fit.family != "binomial":
        warn(DepartureWarning("With no support R would use 0 and 1. pysor chose one that does not matter."))
    return fit


class _Reader:
    """Each argument as a Python value, and as the Python text for it."""

    def __init__(self, source: Source, scope: Mapping[str, Any], data: Node | None) -> None:
        self.source, self.scope = source, scope
        if data is not None and data.kind != "name":
            raise source.error(data.at, "data must be a name. Make the frame in Python, and pass it as a keyword.")
        self.frame = data and data.value
        self.table = Table(data and self.named(data))

    def named(self, node: Node) -> Any:
        for name in (node.value, node.value.replace(".", "_")):
            if name in self.scope:
                return self.scope[name]
        keyword = node.value.replace(".", "_")
        raise self.source.error(
            node.at, f"{node.value!r} is not defined. Pass it as a keyword: from_r(code, {keyword}=...)."
        )

    def column(self, node: Node) -> tuple[Node, str] | None:
        """The frame and column in d$x or d[["x"]]."""
        subscript = node.is_operator("$") or (node.is_operator("[[", "[") and node.args[-1].kind == "string")
        return (node.args[0], node.args[-1].value) if subscript and node.args[0].kind == "name" else None

    def plain(self, node: Node) -> Node:
        """The expression with d$x as x, where d is the data."""
        return rewritten(
            node,
            lambda part: (
                Node("name", found[1], part.at)
                if (found := self.column(part)) and found[0].value == self.frame
                else None
            ),
        )

    def argument(self, name: str, node: Node) -> tuple[Any, str]:
        if name == "data":
            return self.named(node), node.value.replace(".", "_")
        if node.kind == "call" and node.value in ("as.formula", "formula") and len(node.args) == 1:
            node = node.args[0]
        if node.kind == "string":
            return node.value, repr(node.value)
        if name == "hfunc" and node.kind == "name" and node.value not in self.scope:
            return node.value, repr(node.value)
        if node.is_operator("~", "function"):
            node = self.plain(node)
            text = text_of(
                node.args[1] if node.is_operator("function") and [a.value for a in node.args[:-1]] == ["y"] else node
            )
            return text, repr(text)
        # R looks for id, waves and weights in the data, but for the ratio only among the variables.
        variable = name == "pi1_pi0_ratio" and node.kind == "name" and node.value in self.scope
        if (
            name in _PER_ROW
            and not variable
            and (own := self.plain(node)).kind == "name"
            and own.value in self.table.names
        ):
            return own.value, repr(own.value)
        if found := self.column(node):
            table = Table(self.named(found[0]))
            if found[1] not in table.names:
                raise self.source.error(
                    node.at, f"{found[0].value} has no column {found[1]!r}.{suggest(found[1], table.names)}"
                )
            return table.raw(found[1]), f"{found[0].value.replace('.', '_')}[{found[1]!r}]"
        if node.kind == "name" and node.value not in ("T", "F", "pi"):
            return self.named(node), node.value.replace(".", "_")
        return self.computed(name, self.plain(node))

    def computed(self, name: str, node: Node) -> tuple[Any, str]:
        if node.kind == "call" and node.value == "rep" and len(node.args) == 2 and name in _PER_ROW[2:]:
            # rep(r, nrow(d)) is how R's users often give one number for every row.
            one, text = self.computed(name, node.args[0])
            if name == "pi1_pi0_ratio" and np.ndim(one) == 0:
                return one, text
        value = evaluate(node, self.source, Context(self.table, self.scope))
        item: Any = value.labels() if isinstance(value, Factor) else numbers(value)
        if len(item) == 1 and name != "init_beta":
            item = bool(item[0]) if isinstance(value, Logical) else item.tolist()[0]
            return item, repr(item).removesuffix(".0")
        if name == "support" and not any(part.kind == "name" for part in node.walk()):
            return text_of(node), repr(text_of(node))
        return item, repr(item.tolist())
