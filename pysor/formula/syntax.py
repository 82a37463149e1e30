"""R source text to a syntax tree. Nothing here evaluates anything."""

import re
from typing import Any, NamedTuple

from pysor import limits
from pysor.errors import SORError


class Node(NamedTuple):
    """One piece of an expression. Operators and brackets are calls, as in R."""

    kind: str  # "number", "string", "name", "constant", "call" or "operator"
    value: Any
    at: int
    args: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def walk(self) -> list["Node"]:
        """This node and all below it."""
        found = [self]
        for node in found:
            found.extend(node.args)
        return found


def names_in(*nodes: Node) -> set[str]:
    return {part.value for node in nodes for part in node.walk() if part.kind == "name"}


class Source(NamedTuple):
    """Text, and the name of the argument that it came in."""

    label: str
    text: str

    def error(self, at: int, message: str) -> SORError:
        """An error that shows the text with a mark under the place."""
        start = max(0, at - 60)
        shown = re.sub(r"\s", " ", self.text[start : at + 60])
        return SORError(f"{self.label}: {message}\n  {shown}\n  {' ' * (at - start)}^")


class Token(NamedTuple):
    kind: str
    text: str
    at: int
    starts_line: bool = False


_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)
      | (?P<quoted>`(?:[^`\\]|\\.)+`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>%[^%\s]*%|\*\*|:::?|<<?-|->|\|>|<=|>=|==|!=|&&|\|\||[-+*/^:~<>&|!$=,;(){}\[\]\\])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'", "`": "`"}
_CONSTANTS = {"TRUE", "FALSE", "NA", "NULL", "Inf", "NaN", "NA_real_", "NA_integer_", "NA_character_"}

COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_BINARY = {"<-": 1, "~": 2, "|": 3, "||": 3, "&": 4, "&&": 4, "+": 7, "-": 7, "*": 8, "/": 8, ":": 10, "^": 12}
_BINARY |= dict.fromkeys(COMPARISONS, 6)
_SPECIAL = 9
_UNARY = {"~": 2, "!": 5, "+": 11, "-": 11}


def parse(source: Source) -> Node:
    """The tree of one R expression."""
    parser = RParser(source)
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


def check_depth(node: Node, source: Source) -> None:
    """Refuse a tree too deep to evaluate. Long sums of terms are exempt, as they are never evaluated."""
    level = [node]
    for _ in range(limits.FORMULA_DEPTH):
        level = [child for parent in level for child in parent.args]
        if not level:
            return
    raise _too_deep(source, node.at)


def _too_deep(source: Source, at: int) -> SORError:
    return source.error(at, f"this is nested too deeply; the limit is {limits.FORMULA_DEPTH} levels.")


def _tokens(source: Source) -> list[Token]:
    if not isinstance(source.text, str):
        raise SORError(f'{source.label} must be text in quotes, such as "y ~ x", not {type(source.text).__name__}.')
    if len(source.text) > limits.FORMULA_LENGTH:
        raise SORError(f"{source.label} has {len(source.text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
    tokens, at, starts_line = [], 0, False
    while at < len(source.text):
        match = _TOKEN.match(source.text, at)
        if match is None:
            character = source.text[at]
            raise source.error(
                at, "this quote is never closed." if character in "`'\"" else f"{character!r} is not understood."
            )
        if match.lastgroup == "space":
            starts_line = starts_line or "\n" in match[0]
        else:
            tokens.append(Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], at, starts_line))
            starts_line = False
        at = match.end()
    return [*tokens, Token("end", "", at)]


class RParser:
    """Precedence climbing over R's table of operators.

    It reads one expression. `goes_on`, `power`, `binary` and `argument` are where a reader of whole scripts differs.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = _tokens(source)[::-1]

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def accept(self, text: str) -> bool:
        if self.next.text != text:
            return False
        if text:
            self.tokens.pop()
        return True

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text) if text else "an operator")

    def unexpected(self, wanted: str) -> SORError:
        found = repr(self.next.text) if self.next.text else "the end"
        return self.source.error(self.next.at, f"expected {wanted} but found {found}.")

    def goes_on(self) -> bool:
        """Whether the next token may continue an expression that is already complete."""
        return True

    def power(self, token: Token) -> int:
        """How tightly a binary operator binds. It is 0 for any other token."""
        return _SPECIAL if token.text.startswith("%") else _BINARY.get(token.text, 0)

    def binary(self, token: Token, left: Node, right: Node) -> Node:
        return Node("operator", token.text, token.at, (left, right))

    def argument(self, depth: int) -> Node:
        return self.expression(0, depth)

    def expression(self, weakest: int, depth: int) -> Node:
        if depth > limits.FORMULA_DEPTH:
            raise _too_deep(self.source, self.next.at)
        left = self.postfix(self.operand(depth + 1), depth + 1)
        while True:
            token = self.next
            power = self.power(token)
            if power <= weakest or not self.goes_on():
                return left
            if token.text in COMPARISONS and left.is_operator(*COMPARISONS):
                raise self.source.error(token.at, "comparisons do not chain; write a < b & b < c.")
            self.tokens.pop()
            right = self.expression(power - 1 if token.text in ("^", "<-") else power, depth + 1)
            left = self.binary(token, left, right)

    def operand(self, depth: int) -> Node:
        token = self.next
        kind, text, at = token.kind, token.text, token.at
        if kind == "end" or (kind == "symbol" and text not in (*_UNARY, "(", "{", "\\")):
            raise self.unexpected("a name, a number or '('")
        self.tokens.pop()
        if kind == "number":
            return Node("number", float(text.rstrip("L")), at)
        if kind == "string":
            return Node("string", self.content(token), at)
        if text in ("function", "\\") and self.accept("("):
            formals, keywords = self.arguments(")", depth)
            return Node("operator", "function", at, (*formals, self.expression(1, depth)), keywords)
        if text in _UNARY:
            return Node("operator", text, at, (self.expression(_UNARY[text], depth),))
        if text in ("(", "{"):
            inner = self.expression(0, depth)
            self.expect(")" if text == "(" else "}")
            return Node("operator", text, at, (inner,))
        if text in _CONSTANTS:
            return Node("constant", text, at)
        name = self.content(token)
        if self.accept("::"):
            name += "::" + self.name().value
        if self.goes_on() and self.accept("("):
            return Node("call", name, at, *self.arguments(")", depth))
        return Node("name", name, at)

    def content(self, token: Token) -> str:
        """The text that a name or a string stands for. R reads the same escapes in backticks as in quotes."""
        if token.kind not in ("quoted", "string"):
            return token.text
        return _ESCAPE.sub(lambda match: self.unescape(match[1], token.at), token.text[1:-1])

    def unescape(self, code: str, at: int) -> str:
        if len(code) == 5:
            return chr(int(code[1:], 16))
        if code not in _ESCAPED:
            raise self.source.error(at, f"the escape \\{code} is not understood. For a backslash, write \\\\.")
        return _ESCAPED[code]

    def name(self) -> Node:
        if self.next.kind not in ("name", "quoted"):
            raise self.unexpected("a name")
        token = self.tokens.pop()
        return Node("name", self.content(token), token.at)

    def postfix(self, node: Node, depth: int) -> Node:
        while self.goes_on():
            at = self.next.at
            if self.accept("$"):
                node = Node("operator", "$", at, (node, self.name()))
            elif self.accept("["):
                double = self.accept("[")
                indices, keywords = self.arguments("]", depth)
                node = Node("operator", "[[" if double else "[", at, (node, *indices), (None, *keywords))
                if double:
                    self.expect("]")
            else:
                break
        return node

    def arguments(self, closer: str, depth: int) -> tuple[tuple[Node, ...], tuple[str | None, ...]]:
        values: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(closer):
            if values and not self.accept(","):
                raise self.unexpected(f"',' or {closer!r}")
            named = self.next.kind in ("name", "quoted", "string") and self.tokens[-2].text == "="
            keywords.append(self.content(self.tokens.pop()) if named else None)
            if named:
                self.tokens.pop()
            values.append(self.argument(depth))
        return tuple(values), tuple(keywords)
