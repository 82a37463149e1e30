"""The words for a fit's names: the user's labels first, then those that came with the file, then the names."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations
from typing import Any

from pysor.errors import SORError
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node, Source, parse

TIMES = " \N{MULTIPLICATION SIGN} "
NO_AND_YES = ("FALSE", "TRUE")
FACTOR_MAKERS = ("factor", "as.factor", "ordered", "as.ordered", "relevel", "droplevels", "C")
_SIGNS = {"==": "=", "!=": "\N{NOT EQUAL TO}", "<=": "\N{LESS-THAN OR EQUAL TO}", ">=": "\N{GREATER-THAN OR EQUAL TO}"}
_SIGNS |= {"&": "and", "|": "or", "%in%": "in"}
_TEXT_OR_SIGN = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`| *([=!<>]=|&|\||%in%) *""")
_BASES = {"ns": "spline", "bs": "spline", "poly": "polynomial"}
_NUMBER = re.compile(r"[-+]?(?:[\d.]+(?:e[-+]?\d+)?|Inf)")
_MOST_PARTS_TO_REORDER = 4
_LITERALS = ("number", "string")
_TRENDS = {".L": "linear trend", ".Q": "quadratic trend", ".C": "cubic trend"}
# As in Pandoc's Markdown, but that "US$" opens nothing. So prices are not taken for mathematics.
_MATHEMATICS = re.compile(r"((?:(?<![\w\\])\$|(?<!\\)\$(?=[\^_\\]))(?!\s)[^$]+(?<![\s\\])\$(?!\d))")
_NOT_PRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class NamePart:
    """One variable's part of a coefficient's name.

    Attributes:
        text, variable: The part as R writes it, such as "smokeformer", and its variable as the formula has it.
        levels: All the variable's levels, if this part marks one of them.
        suffix: That level; or what tells this column from the variable's others; or nothing.
        reference: The level that it is compared with, if there is one.
    """

    text: str
    variable: str
    suffix: str = ""
    levels: tuple[str, ...] = ()
    reference: str | None = None

    @property
    def is_whole(self) -> bool:
        """Whether the variable's name says it all, as that of a number or a condition does."""
        return not self.suffix or (self.levels == NO_AND_YES and self.reference == NO_AND_YES[0])


@dataclass(frozen=True)
class Vocabulary:
    """What is known of the names: the labels that a file gave its columns, and the parts of each coefficient."""

    from_file: Mapping[str, str] = field(default_factory=dict)
    parts: Mapping[str, tuple[NamePart, ...]] = field(default_factory=dict)

    @classmethod
    def merged(cls, several: Iterable["Vocabulary"]) -> "Vocabulary":
        """That of several fits. Where they compare a level with different ones, none is named."""
        from_file: dict[str, str] = {}
        parts: dict[str, tuple[NamePart, ...]] = {}
        for each in several:
            from_file = {**each.from_file, **from_file}
            for name, found in each.parts.items():
                known = parts.setdefault(name, found)
                if [part.reference for part in known] != [part.reference for part in found]:
                    parts[name] = tuple(replace(part, reference=None) for part in known)
        return cls(from_file, parts)

    def parts_named(self, text: str) -> list[NamePart]:
        """The parts that are written so, in any coefficient."""
        return self._parts_by_text.get(text, [])

    @cached_property
    def _parts_by_text(self) -> dict[str, list[NamePart]]:
        found: dict[str, list[NamePart]] = {}
        for parts in self.parts.values():
            for part in parts:
                found.setdefault(part.text, []).append(part)
        return found

    def coefficients_of(self, term: str) -> list[str]:
        """Those of a term, which may be named as in the formula or by its column.

        An interaction, or one of its coefficients, may be named in any order.
        """
        return [
            name
            for name, parts in self.parts.items()
            if term in _in_any_order([part.variable for part in parts])
            or term in _in_any_order([_bare(part.variable) for part in parts])
            or (len(parts) > 1 and term in _in_any_order([part.text for part in parts]))
        ]


def _in_any_order(pieces: Sequence[str]) -> list[str]:
    """The ways to write an interaction, with its own first."""
    return [":".join(order) for order in (permutations(pieces) if len(pieces) <= _MOST_PARTS_TO_REORDER else [pieces])]


def _bare(variable: str) -> str:
    """A variable as it may be named in an argument: stage for factor(stage), and study == 4 for I(study == 4)."""
    return Labels(None, is_drawn=False).variable(variable, as_code=True)


def _source_of_level(variable: str, level: str) -> str:
    """What has this level as a value: stage for factor(stage), but not for factor(stage, labels = 0:2)."""
    try:
        tree = parse(Source("labels", variable))
    except SORError:
        return variable
    if tree.kind == "name":  # in backticks, it may be an expression that R worked out
        return variable if variable == tree.value else _source_of_level(tree.value.strip(), level)
    if tree.kind != "call" or not tree.args or tree.keywords[:1] not in ((), (None,), ("x",)):
        return variable
    function = tree.value.rpartition("::")[2]
    keeps_values = function in (*FACTOR_MAKERS, "I") and not _renames_levels(function, tree)
    # Only numbers are cut, so an interval or a word cannot be taken for one of their values.
    is_a_band = function == "cut" and not _NUMBER.fullmatch(level)
    return _source_of_level(deparse(tree.args[0]), level) if keeps_values or is_a_band else variable


def _renames_levels(function: str, call: Node) -> bool:
    """Whether a factor is given labels, by name or as the argument after its values and levels."""
    if function not in ("factor", "ordered"):
        return False
    others = [keyword for keyword in call.keywords if keyword not in (None, "x", "levels")]
    return any("labels".startswith(keyword) for keyword in others if keyword) or len(call.args) - len(others) > 2


def _in_print(code: str) -> str:
    """R's comparisons, as a journal prints them."""
    return _TEXT_OR_SIGN.sub(lambda found: f" {_SIGNS[found[1]]} " if found[1] else found[0], code)


def printable(text: str) -> str:
    """Without the control characters, which neither Word's XML, nor LaTeX, nor a font can hold."""
    return _NOT_PRINTABLE.sub(" ", text)


def plain(text: object) -> str:
    """Text that matplotlib does not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def split_at_mathematics(text: str) -> list[str]:
    """The pieces of the text, of which every second is mathematics between dollar signs."""
    return _MATHEMATICS.split(text)


def _drawable(label: str) -> str:
    """A label in which only what matplotlib can set as mathematics is left between dollar signs."""
    pieces = split_at_mathematics(label)
    for k, piece in enumerate(pieces):
        if k % 2 == 0 or not _is_mathematics(piece):
            pieces[k] = plain(piece.replace(r"\$", "$"))
    return "".join(pieces)


def _is_mathematics(text: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def read_labels(labels: Any) -> dict[str, str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise SORError("labels must map names to the text to show, as in labels={'time': 'Years'}.")
    for name, text in (labels or {}).items():
        if text is None or isinstance(text, Mapping | list | tuple):
            raise SORError(
                f"labels must give {name} some text. For one of its levels, write as in {{'{name} = 1': 'Yes'}}."
            )
    return {str(name): str(text) for name, text in (labels or {}).items()}


class Labels:
    """The words for the names in a table or a figure. In a figure, the user's own may hold mathematics."""

    def __init__(self, labels: Any, is_drawn: bool = True, vocabulary: Vocabulary | None = None) -> None:
        self.vocabulary = vocabulary or Vocabulary()
        self._plain = plain if is_drawn else str
        self._given = read_labels(labels)
        self._is_drawn = is_drawn
        if any(":" in name for name in self._given):
            self._given = dict(self._of_reordered_interactions()) | self._given

    def _of_reordered_interactions(self) -> Iterator[tuple[str, str]]:
        """A label serves in whichever order it names the variables, since the fits in one table may differ in that."""
        for parts in self.vocabulary.parts.values():
            for pieces in ([part.text for part in parts], [part.variable for part in parts]):
                own, *others = _in_any_order(pieces)
                yield from ((own, self._given[other]) for other in others if other in self._given)

    def has(self, name: str) -> bool:
        return name in self._given or name in self.vocabulary.from_file

    def __call__(self, name: object, otherwise: str | None = None) -> str:
        """The label of `name`. If it has none, that of `otherwise` is shown in its place."""
        name = str(name)
        if name in self._given:
            return _drawable(self._given[name]) if self._is_drawn else self._given[name]
        if otherwise is not None and not self.has(name):
            return self(otherwise)
        return self._plain(self.vocabulary.from_file.get(name, name))

    def variable(self, text: str, as_code: bool = False) -> str:
        """A variable of a formula. factor(stage) takes the label of stage, and log(crp) has that of crp in it."""
        if self.has(text):
            return self(text)
        try:
            tree = parse(Source("labels", text))
        except SORError:
            return self(text)
        if tree.kind == "name":  # in backticks, it may be an expression that R worked out
            is_column = self.has(tree.value) or text == tree.value
            return self(tree.value) if is_column else self.variable(tree.value.strip(), as_code)
        if tree.kind == "call" and tree.args and tree.keywords[:1] in ((), (None,), ("x",)):
            function = tree.value.rpartition("::")[2]
            if function in (*FACTOR_MAKERS, "cut", "I"):
                return self.variable(deparse(tree.args[0]), as_code)
            if function in _BASES:
                return f"{self.variable(deparse(tree.args[0]), as_code)} ({self(_BASES[function])})"
        if not as_code and tree.is_operator("==") and tree.args[0].kind == "name" and tree.args[1].kind in _LITERALS:
            column, value = tree.args
            return self.setting(deparse(column), value.value if value.kind == "string" else deparse(value))
        written = str if as_code else _in_print
        pieces = []
        end = 0
        for node in sorted(tree.walk(), key=lambda node: node.at):
            if node.kind == "name" and self.has(node.value):
                pieces += [self._plain(written(text[end : node.at])), self(node.value)]
                end = node.at + len(node.value) + 2 * (text[node.at] == "`")
        return "".join([*pieces, self._plain(written(text[end:]))])

    def _name_of_level(self, variable: str, level: str) -> str | None:
        """The name under which a level has a label: "smoke = never" or "smokenever"."""
        names = [f"{variable} = {level}", f"{_source_of_level(variable, level)} = {level}"]
        # "stage2" may be another column, or a level of one.
        if all(part.variable == variable for part in self.vocabulary.parts_named(variable + level)):
            names.append(variable + level)
        return next((name for name in names if name in self._given), None)

    def names_level(self, variable: str, level: str) -> bool:
        return self._name_of_level(variable, level) is not None or level in self._given

    def level(self, variable: str, level: str) -> str:
        """A level as it stands under its variable's heading."""
        name = self._name_of_level(variable, level) or level
        return self(name) if name in self._given else self._plain(level)

    def setting(self, variable: str, level: str, between: str = " = ") -> str:
        """A level where no heading names its variable.

        A label of the two together stands alone, unless the variable has a label too that this one does not repeat.
        """
        of_variable = self.variable(variable)
        of_level = self.level(variable, level)
        is_labelled = self.has(variable) or self.has(_bare(variable))
        if self._name_of_level(variable, level) and (not is_labelled or of_variable.casefold() in of_level.casefold()):
            return of_level
        return of_variable + between + of_level

    def suffix(self, part: NamePart) -> str:
        """A coefficient's part as it stands under its variable's heading."""
        if part.text in self._given:
            return self(part.text)
        if part.levels:
            return self.level(part.variable, part.suffix)
        return self(_TRENDS.get(part.suffix) or f"term {part.suffix}")

    def _part(self, part: NamePart, with_reference: bool) -> str:
        if part.text in self._given:
            return self(part.text)
        if part.is_whole:
            return self.variable(part.variable)
        text = f"{self.variable(part.variable)}: {self.suffix(part)}"
        if with_reference and part.reference is not None:
            text += f" vs {self.level(part.variable, part.reference)}"
        return text

    def term(self, name: str) -> str:
        """A coefficient on one line. An interaction that has no label takes the labels of its parts."""
        if name in self._given:
            return self(name)
        if parts := self.vocabulary.parts.get(name):
            if len(parts) > 1 and all(part.is_whole and self._part(part, False) == part.text for part in parts):
                return self(name)
            return TIMES.join(self._part(part, len(parts) == 1) for part in parts)
        pieces = name.split(":")
        return TIMES.join(map(self, pieces)) if any(map(self.has, pieces)) else self(name)

    def row(self, name: str) -> str:
        """The name of a table's row: a coefficient, or settings such as "time = 0, girl = 1"."""
        if name in self._given or name in self.vocabulary.parts or " = " not in name:
            return self.term(name)
        settings = (part.partition(" = ") for part in name.split(", "))
        return ", ".join(self.setting(left, right) if sign else self(left) for left, sign, right in settings)


def parts_of_term(
    term: str, names: Sequence[Sequence[str]], levels: Mapping[str, Sequence[str]]
) -> list[tuple[NamePart, ...]]:
    """The parts of each of a term's coefficients, from their `names` by variable and the `levels` of the factors."""
    by_variable = []
    for variable, texts in zip(_variables(term, names[0]), zip(*names, strict=True), strict=True):
        known = tuple(levels.get(variable, ()))
        # A name that R would give twice has brackets, and a report numbers some levels after a colon.
        spellings = {variable + form.format(level): level for form in ("[{}]", ": {}", "{}") for level in known}
        # Sum and Helmert contrasts number their columns, and those numbers may look like levels.
        has_other_contrasts = re.search(r"\bC\(.*,", variable) and not re.search("treatment|SAS|base", variable)
        if has_other_contrasts or not set(texts) <= set(spellings):
            by_variable.append([NamePart(text, variable, text.removeprefix(variable)) for text in texts])
            continue
        left = [level for level in known if level not in map(spellings.get, texts)]
        reference = left[0] if len(left) == 1 else None
        by_variable.append([NamePart(text, variable, spellings[text] or " ", known, reference) for text in texts])
    return list(zip(*by_variable, strict=True))


def _variables(term: str, name: Sequence[str]) -> list[str]:
    """The variables of a term, given the parts of one of its names. A variable may hold a colon too."""
    pieces = term.split(":")
    variables = []
    for k, part in enumerate(name):
        most = len(pieces) - (len(name) - k - 1)
        count = max((n for n in range(1, most + 1) if part.startswith(":".join(pieces[:n]))), default=1)
        variables.append(":".join(pieces[:count]))
        pieces = pieces[count:]
    return variables
