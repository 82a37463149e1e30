"""A piece of R script as a list of syntax trees. It has statements, which a formula does not."""

from collections.abc import Iterator
from contextlib import contextmanager

from pysor._for_r import Node, RParser, Source, Token, check_depth

EMPTY = Node("constant", "", 0)  # the argument that is left out in d[rows, ]


def is_empty(node: Node) -> bool:
    return (node.kind, node.value) == (EMPTY.kind, EMPTY.value)


def without_prompts(code: str) -> str:
    """Text that was copied from R's console, with spaces for its prompts, so that every character keeps its place."""
    if not code.lstrip().startswith(">"):
        return code
    lines = code.split("\n")
    return "\n".join(
        line.replace(line.lstrip()[0], " ", 1) if line.lstrip()[:1] in (">", "+") else line for line in lines
    )


def parse_script(source: Source) -> list[Node]:
    """The statements. Every form of assignment comes back as `<-`, and a pipe as the call that it stands for."""
    statements = _ScriptParser(source).statements("", 0)
    for statement in statements:
        check_depth(statement, source)
    return statements


class _ScriptParser(RParser):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.lines_count = True  # a new line ends a statement, except inside brackets

    @contextmanager
    def where_lines(self, count: bool) -> Iterator[None]:
        before, self.lines_count = self.lines_count, count
        yield
        self.lines_count = before

    def goes_on(self) -> bool:
        return not (self.lines_count and self.next.starts_line)

    def statements(self, closer: str, depth: int) -> list[Node]:
        found = []
        while not self.accept(closer):
            if self.accept(";"):
                continue
            found.append(self.statement(depth))
            if self.next.text not in (";", closer) and self.goes_on():
                raise self.unexpected("an operator or a new line")
        return found

    def statement(self, depth: int) -> Node:
        target, at = self.expression(0, depth), self.next.at
        if self.goes_on() and self.accept("="):
            return Node("operator", "<-", at, (target, self.statement(depth + 1)))
        return target

    def power(self, token: Token) -> int:
        same_as = {"->": "<-", "<<-": "<-", "|>": "%in%"}
        return super().power(token._replace(text=same_as.get(token.text, token.text)))

    def binary(self, token: Token, left: Node, right: Node) -> Node:
        if token.text == "->":
            return Node("operator", "<-", token.at, (right, left))
        if token.text != "|>":
            return super().binary(token, left, right)
        if right.kind != "call":
            raise self.source.error(token.at, "the right side of |> must be a call.")
        return right._replace(args=(left, *right.args), keywords=(None, *right.keywords))

    def operand(self, depth: int) -> Node:
        token = self.next
        if any(map(self.accept, ("for", "while", "repeat"))):
            head = [] if token.text == "repeat" else [self.loop_head(token, depth)]
            return Node("operator", "loop", token.at, (*head, self.statement(depth)))
        if self.accept("function") or self.accept("\\"):
            self.expect("(")
            formals, keywords = self.arguments(")", depth)
            return Node("operator", "function", token.at, (*formals, self.expression(0, depth)), keywords)
        if self.accept("if"):
            return self.conditional(token.at, depth)
        if self.accept("{"):
            with self.where_lines(count=True):
                return Node("operator", "{", token.at, tuple(self.statements("}", depth)))
        if token.text == "(":
            return Node("operator", "(", token.at, (self.in_brackets(depth),))
        return super().operand(depth)

    def in_brackets(self, depth: int) -> Node:
        self.expect("(")
        with self.where_lines(count=False):
            inner = self.statement(depth)
        self.expect(")")
        return inner

    def loop_head(self, token: Token, depth: int) -> Node:
        """The condition of `while`, or the assignment that `for` makes."""
        if token.text == "while":
            return self.in_brackets(depth)
        self.expect("(")
        name = self.name()
        self.expect("in")
        with self.where_lines(count=False):
            values = self.expression(0, depth)
        self.expect(")")
        return Node("operator", "<-", token.at, (name, values))

    def conditional(self, at: int, depth: int) -> Node:
        parts = [self.in_brackets(depth), self.statement(depth)]
        if self.accept("else"):
            parts.append(self.statement(depth))
        return Node("operator", "if", at, tuple(parts))

    def arguments(self, closer: str, depth: int) -> tuple[tuple[Node, ...], tuple[str | None, ...]]:
        with self.where_lines(count=False):
            return super().arguments(closer, depth)

    def argument(self, depth: int) -> Node:
        return EMPTY._replace(at=self.next.at) if self.next.text in (",", ")", "]") else super().argument(depth)
