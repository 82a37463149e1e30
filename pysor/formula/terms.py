"""The algebra of a formula: which variables it has and which products of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_

from pysor import limits
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node, Source, check_depth, parse


@dataclass(frozen=True)
class Formula:
    """A formula with its operators multiplied out. A term lists the labels of its variables."""

    source: Source
    response: Node | None
    variables: dict[str, Node]
    terms: tuple[tuple[str, ...], ...]
    offsets: tuple[Node, ...]
    intercept: bool


def read_formula(source: Source, columns: Sequence[str]) -> Formula:
    """Parse and expand a formula. `columns` is what a dot stands for."""
    if not isinstance(source.text, str):
        parse(source)  # raises, before the cache can fail on what it cannot hash
    return _read(source, tuple(columns))


@lru_cache(maxsize=64)
def _read(source: Source, columns: tuple[str, ...]) -> Formula:
    tree = parse(source)
    if not tree.is_operator("~"):
        raise source.error(0, 'a formula needs a "~", as in "y ~ x" or "~ x".')
    response = tree.args[0] if len(tree.args) == 2 else None
    if response is not None:
        check_depth(response, source)
    taken = {node.value for node in response.walk() if node.kind == "name"} if response else set()
    algebra = _Algebra(source, [name for name in columns if name not in taken], bool(columns))
    sets = sorted(algebra.expand(tree.args[-1], True, 0), key=int.bit_count)
    labels = list(algebra.variables)
    terms = [tuple(labels[k] for k in range(term.bit_length()) if term >> k & 1) for term in sets]
    offsets = {label: node for label, node in algebra.variables.items() if _is_offset(node)}
    for label, node in offsets.items():
        if (label,) not in terms or sum(label in term for term in terms) > 1:
            raise source.error(node.at, "an offset can only be added. To subtract one, write + offset(-x).")
    terms = [term for term in terms if term[0] not in offsets]
    used = {label for term in terms for label in term}
    if response is not None and deparse(response) in used:
        raise source.error(algebra.variables[deparse(response)].at, "the response is on the right-hand side too.")
    variables = {label: node for label, node in algebra.variables.items() if label in used}
    for label, node in algebra.variables.items():
        # Otherwise a misspelt name after "." would silently leave the real column in.
        if algebra.has_dot and label not in used and node.kind == "name" and node.value not in columns:
            raise source.error(node.at, f"there is no column {node.value!r} to remove.")
    return Formula(source, response, variables, tuple(terms), tuple(offsets.values()), algebra.intercept)


def _is_offset(node: Node) -> bool:
    return node.kind == "call" and node.value in ("offset", "stats::offset")


class _Algebra:
    """Terms are bit sets over the variables, numbered as they first appear."""

    def __init__(self, source: Source, dot: Sequence[str], has_data: bool) -> None:
        self.source, self.dot, self.has_data = source, dot, has_data
        self.variables: dict[str, Node] = {}
        self.bits: dict[str, int] = {}
        self.intercept = True
        self.has_dot = False

    def expand(self, node: Node, adding: bool, depth: int) -> list[int]:
        if depth > limits.FORMULA_DEPTH:
            check_depth(node, self.source)
        if node.is_operator("+", "-"):
            return self.sum(node, adding, depth)
        if node.is_operator("("):
            return self.expand(node.args[0], adding, depth + 1)
        if node.is_operator("^"):
            return self.power(self.expand(node.args[0], adding, depth + 1), node.args[1])
        if node.is_operator(":", "*", "/", "%in%"):
            check_depth(node, self.source)
            return self.product(node, *(self.expand(arg, adding, depth + 1) for arg in node.args))
        if node.kind == "number" and node.value in (0, 1):
            self.intercept = adding == bool(node.value)
            return []
        if node.kind == "name" and node.value == ".":
            if not self.has_data:
                raise self.source.error(node.at, "'.' stands for the other columns of data, and no data was given.")
            self.has_dot = True
            return self.unique((self.variable(Node("name", name, node.at)) for name in self.dot), node)
        if node.kind in ("number", "string", "constant"):
            raise self.source.error(node.at, "a constant is not a term. For arithmetic, use I(), as in I(2 * x).")
        if node.is_operator("|", "||", "~"):
            raise self.source.error(
                node.at,
                f"{node.value!r} has no meaning here. Name subjects with id=; for a logical 'or', use I(a | b).",
            )
        return [self.variable(node)]

    def variable(self, node: Node) -> int:
        check_depth(node, self.source)
        label = deparse(node)
        self.variables.setdefault(label, node)
        return self.bits.setdefault(label, 1 << len(self.bits))

    def sum(self, node: Node, adding: bool, depth: int) -> list[int]:
        # A loop, so that a sum of a thousand terms needs no deep recursion.
        parts = []
        while node.is_operator("+", "-") and len(node.args) == 2:
            parts.append((node.value, node.args[1]))
            node = node.args[0]
        parts.append((node.value, node.args[0]) if node.is_operator("+", "-") else ("+", node))
        terms: dict[int, None] = {}
        for sign, part in reversed(parts):
            for term in self.expand(part, adding == (sign == "+"), depth + 1):
                if sign == "+":
                    terms[term] = None
                else:
                    terms.pop(term, None)
            self.check_count(len(terms), part)
        return list(terms)

    def product(self, node: Node, left: list[int], right: list[int]) -> list[int]:
        if not left or not right:
            raise self.source.error(node.at, f"{node.value!r} needs a variable on each side. For arithmetic, use I().")
        if node.value == "%in%":
            outer = reduce(or_, right)
            return self.unique((term | outer for term in left), node)
        if node.value == "/":
            outer = reduce(or_, left)
            return self.unique([*left, *(outer | term for term in right)], node)
        crossed = self.unique((a | b for a in left for b in right), node)
        return crossed if node.value == ":" else self.unique([*left, *right, *crossed], node)

    def power(self, base: list[int], exponent: Node) -> list[int]:
        if exponent.kind != "number" or not (exponent.value >= 1 and exponent.value.is_integer()):
            raise self.source.error(exponent.at, "this power must be a whole number. For arithmetic, use I(x^0.5).")
        terms = base
        for _ in range(min(int(exponent.value), len(base) + 1) - 1):
            previous, terms = terms, self.unique((a | b for a in base for b in terms), exponent)
            if terms == previous:
                break
        return terms

    def unique(self, terms: Iterable[int], node: Node) -> list[int]:
        seen: dict[int, None] = {}
        for term in terms:
            if term not in seen:
                seen[term] = None
                self.check_count(len(seen), node)
        return list(seen)

    def check_count(self, count: int, node: Node) -> None:
        if count > limits.DESIGN_COLUMNS:
            raise self.source.error(node.at, f"this makes more terms than the limit of {limits.DESIGN_COLUMNS:,}.")
