"""Doubts about a column. They are raised when a model uses it, and are the same for files and frames."""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd

from pysor.data import words
from pysor.data.dates import looks_like_date
from pysor.errors import SORError, listing, row_name
from pysor.formula.labels import collation_key
from pysor.formula.syntax import Node
from pysor.formula.values import Factor, Value, level_label

FACTS_KEY = "pysor"  # where DataFrame.attrs has the facts
_INTEGER_NAS = (-(2**31), -(2**63))  # how R stores NA in an integer and in an integer64
_MAKES_FACTOR = ("factor", "as.factor", "ordered", "as.ordered", "C", "relevel", "droplevels", "interaction")
_MANY_NUMBERS = 10  # more numeric levels than this make a measurement, not a factor
_TOTAL = re.compile(r"\s*(?:(?:grand |sub-?)?totals?|sum|mean|average|overall)[:\s]*", re.IGNORECASE)
_AS_FACTOR = "If it is meant as a factor, write factor({})."


class Facts(TypedDict, total=False):
    """What a file said of a column that its values do not show. The doubts use these, and tables the label."""

    label: str  # the variable's label, such as "Age at entry (years)"
    labels: list[tuple[float | str, str]]  # each code with its label
    spellings: list[str]  # two words that were read as one number
    thousands: str  # a word such as 120.000 that was read as a fraction, though nothing showed it to be one
    untyped: bool  # the file has no types, and the column is text because not all of it reads as numbers
    text: bool  # the user asked for text
    na_level: str  # the level that the user made of the missing values, as R's addNA does


class ColumnsWithFacts(dict[str, object]):
    """A mapping of columns that carries facts as a frame does."""

    attrs: dict[str, str]


def facts_of(frame: pd.DataFrame | ColumnsWithFacts) -> dict[str, Facts]:
    """The facts that `read_table` left with a frame, by column."""
    return json.loads(frame.attrs.get(FACTS_KEY, "{}"))


@dataclass(frozen=True)
class Used:
    """A column that a model uses.

    `index` names its rows. `argument` is "cohort" or "sampling" for a column of those, and empty for one of the data.
    """

    name: str
    value: Value
    facts: Facts
    index: pd.Index | None
    argument: str = ""

    def option(self, keyword: str) -> str:
        """A keyword of `read_table`, and the flag that gives it to this column's file."""
        value = repr(self.name) if keyword == "codes" else ""
        return f"{keyword}={value} (--{self.argument and self.argument + '-'}{keyword})"

    def place(self, rows: np.ndarray) -> str:
        """The column, and the first of the marked rows."""
        index = self.index if self.index is not None and len(self.index) == len(rows) else pd.RangeIndex(len(rows))
        return f"in column {self.name!r}, {row_name(index, rows.argmax())}{self.argument and ' of '}{self.argument}"

    def word(self, level: str) -> str:
        """A level, and where it first occurs."""
        assert isinstance(self.value, Factor)
        return f"{level!r:.60} {self.place(self.value.codes == self.value.levels.index(level))}"


def in_formula(column: Used, variable: Node) -> Iterator[str]:
    """The doubts about a column in one variable of a formula. Raises where the column cannot be what was meant."""
    if isinstance(column.value, np.ndarray):
        yield from as_numbers(column)
        yield from _on_a_cutoff(column.name, column.value, variable)
    if not isinstance(column.value, Factor):
        return
    levels = column.value.used_levels()
    yield from _lookalikes(column.name, levels)
    undeclared = [level for level in levels if level != column.facts.get("na_level")]
    if absent := [level for level in undeclared if level.strip() and level.strip() in words.MISSING]:
        advice = f"If it means missing, make it None, or use {column.option('na')}."
        yield f"{column.word(absent[0])}, was taken as a level. {advice}"
    uses = [part for part in variable.walk() if any(_is_name(arg, column.name) for arg in part.args)]
    for use in uses:
        yield from _never_equal(column.name, column.value, use)
    if not uses or not all(map(_treats_as_factor, uses)):
        yield from _numbers_among_words(column, column.value)
        yield from _retyped(column.name, levels)
        yield from _lost_codes(column, column.value, computed=bool(uses))
        if column.value.text and not column.facts.get("text") and any(map(looks_like_date, levels)):
            yield (
                f"{column.word(next(filter(looks_like_date, levels)))}, looks like a date, but was taken as text. "
                f"Turn dates into a number of days or years. {_AS_FACTOR.format(column.name)}"
            )


def as_numbers(column: Used) -> Iterator[str]:
    """The doubts about a column that is used for its numbers."""
    value = column.value
    if isinstance(value, Factor) and column.facts.get("untyped"):
        _refuse_stray_words(column, value)
    if not isinstance(value, np.ndarray):
        return
    least = np.fmin.reduce(value, initial=0)
    for code in _INTEGER_NAS:
        if least <= code and (rows := value == code).any():
            raise SORError(
                f"{code} {column.place(rows)}, is how R stores a missing integer. Set such values to missing, or name "
                f"them as missing with {column.option('na')}."
            )
    if spellings := column.facts.get("spellings"):
        yield (
            f"{spellings[1]!r} and {spellings[0]!r} in column {column.name!r} were read as one number. If they are "
            f"different labels, keep the column as text with {column.option('text')}."
        )
    labels = [f"{level_label(code)} = {label}" for code, label in column.facts.get("labels", ()) if code in value]
    if labels and not np.isin(value[~np.isnan(value)], [code for code, _ in column.facts["labels"]]).all():
        yield (
            f"Only some values of {column.name!r} have labels ({listing(labels)}), so its codes were used. Name any "
            f"that mean missing with {column.option('na')}. If all are quantities, say so with "
            f"{column.option('codes')}."
        )


def as_subjects(name: str, labels: Sequence[object]) -> Iterator[str]:
    """The doubts about the distinct ids in a column that is not numeric."""
    texts = list(map(str, labels))
    if absent := sorted(set(words.MISSING).intersection(texts) - {""}):
        yield f"{name!r} has the id {absent[0]!r}, which was taken as one subject. If it means missing, make it None."
    if total := next(filter(_TOTAL.fullmatch, texts), None):
        yield f"{name!r} has the id {total!r}, which was taken as a subject. If its row sums up the others, remove it."
    if _print_apart(texts) and ".0" not in "".join(texts):
        return
    numbers = pd.Series([words.without_zero_fraction(text) for text in texts], dtype=object)
    if (twins := numbers.duplicated()).any():
        yield f"{name!r} has the id {numbers[twins].iloc[0]} in two forms, which were taken as two subjects."
    yield from _lookalikes(name, [text for text in texts if text.strip()])


def as_waves(column: Used) -> Iterator[str]:
    """The doubts about named visits, whose order and spacing in time are those of their categories."""
    yield from as_numbers(column)
    value = column.value
    if not isinstance(value, Factor) or len(value.levels) < 3 or all(map(words.is_number, value.levels)):
        return
    levels, codes = list(value.levels), _codes(column, value)
    if len(set(np.diff(codes))) > 1:
        shown = listing(map(level_label, codes))
        yield f"The waves were taken as evenly spaced, but their codes are {shown}. {_keep_codes(column)}"
    if codes or levels not in (sorted(levels), sorted(levels, key=collation_key)):
        return
    stems = [re.sub(r"\d+", "#", level) for level in levels]
    numbered = [[int(digits) for digits in re.findall(r"\d+", level)] for level in levels]
    backwards = any(stems[k] == stems[k + 1] and numbered[k] > numbered[k + 1] for k in range(len(levels) - 1))
    if backwards or (len(set(stems)) > 1 and not value.ordered):
        yield (
            f"The categories of waves are in alphabetical order ({listing(levels)}), which was taken as their order "
            "in time. Give numbers, or an ordered categorical with its categories in the order of time."
        )


def other_spellings(in_other: Factor, in_data: Factor) -> Iterator[tuple[str, str]]:
    """Each of the data's levels that another table spells otherwise, with a phrase that shows both spellings."""
    own = in_data.used_levels()
    plain = {_visible(level).casefold().rstrip("."): level for level in own}
    for level in sorted(set(in_other.used_levels()) - set(own)):
        if twin := plain.get(_visible(level).casefold().rstrip(".")):
            show = ascii if _visible(level) == _visible(twin) else repr
            yield twin, f"{show(level)} where data has {show(twin)}"


def _keep_codes(column: Used) -> str:
    return f"To use the codes, read the file with {column.option('codes')}."


def _is_name(node: Node, name: str) -> bool:
    return node.kind == "name" and node.value == name


def _treats_as_factor(use: Node) -> bool:
    """Whether the call or operator shows that the user knows the column as levels: factor(x), or x == "a"."""
    if use.kind == "call":
        return use.value in _MAKES_FACTOR or use.value == "is.na"
    return any(part.kind == "string" for part in use.walk())


def _visible(text: str) -> str:
    """Text in one Unicode form, without its spaces and invisible characters."""
    letters = unicodedata.normalize("NFKC", text)
    return "".join(letter for letter in letters if unicodedata.category(letter)[0] not in "ZC")


def _print_apart(texts: Sequence[str]) -> bool:
    """A quick proof, for plain ASCII, that no two texts look alike."""
    joined = "|".join(texts)
    plain = joined.isascii() and joined.isprintable() and joined.count("|") == len(texts) - 1
    return plain and len(set(joined.replace(" ", "").split("|"))) == len(texts)


def _lookalikes(name: str, levels: Sequence[str]) -> Iterator[str]:
    if _print_apart(levels):
        return
    seen: dict[str, str] = {}
    for level in levels:
        visible = _visible(level)
        if seen.setdefault(visible, level) != level:
            yield (
                f"{name!r} has both {seen[visible]!a} and {level!a}, which differ only in spaces, invisible characters "
                "or Unicode form. They were taken as different. If they are the same, spell them alike."
            )
            return


def _retyped(name: str, levels: Sequence[str]) -> Iterator[str]:
    """Levels that differ only in letter case or a full stop. Unlike ids, they are seldom meant to differ so."""
    seen: dict[str, str] = {}
    for level in levels:
        first = seen.setdefault(level.casefold().rstrip("."), level)
        if first != level and not words.is_number(level):
            advice = f"If they are the same, spell them alike. If not, write factor({name})."
            yield f"{name!r} has both {first!r} and {level!r}, which were taken as two levels. {advice}"
            return


def _refuse_stray_words(column: Used, value: Factor) -> None:
    """Raise if a file's column is text only because of a few words, or of marks that can be read in two ways."""
    levels, counts = value.used_levels(), np.bincount(value.codes[value.codes >= 0])
    counts, keep = counts[counts > 0], f"keep the column as text with {column.option('text')}"
    for kind, fits in (("numbers", words.is_number), ("logicals", lambda word: word.lower() in words.LOGICALS)):
        good = np.array([fits(level) for level in levels], dtype=bool)
        if not good.all() and counts[good].sum() >= counts.sum() / 2:
            raise SORError(
                f"{column.word(levels[good.argmin()])}, is out of place among {kind}. Mend it; or name it as missing "
                f"with {column.option('na')}; or {keep}."
            )
    marked = [level for level in levels if not words.is_integer(level)]
    if marked and all(map(words.is_number, marked)):
        raise SORError(
            f"{column.word(min(marked, key=lambda level: ',' not in level))}, is ambiguous: its mark may be a decimal "
            f"point or may group thousands. Say which is the decimal mark with {column.option('decimal')}, or {keep}."
        )


def _numbers_among_words(column: Used, value: Factor) -> Iterator[str]:
    if column.facts.get("text"):
        return
    if value.text and column.facts.get("untyped"):
        _refuse_stray_words(column, value)
    levels = value.used_levels()
    others = [level for level in levels if not words.is_number(level.strip())]
    numbers = len(levels) - len(others)
    if others and numbers > (0 if value.text else _MANY_NUMBERS):
        yield (
            f"{column.word(others[0])}, stands among numbers, so the column was taken as a factor of {len(levels):,} "
            f"levels. If the word means missing, make it None, or use {column.option('na')}. "
            + _AS_FACTOR.format(column.name)
        )
    elif numbers and not others and column.facts.get("untyped"):
        yield f"{column.name!r} holds numbers as text. Convert it to numbers. {_AS_FACTOR.format(column.name)}"


def _codes(column: Used, value: Factor) -> list[float]:
    """The number behind each level, if the levels are a file's value labels."""
    codes = {label: code for code, label in column.facts.get("labels", ()) if not isinstance(code, str)}
    return [codes[level] for level in value.levels] if codes.keys() >= set(value.levels) else []


def _lost_codes(column: Used, value: Factor, computed: bool) -> Iterator[str]:
    """Codes may be quantities if they skip, if their labels repeat them, or if the formula computes with them."""
    codes = _codes(column, value)
    if not codes:
        return
    pairs = list(zip(map(level_label, codes), value.levels, strict=True))
    repeated = sum(code in re.findall(r"\d+(?:\.\d+)?", label) for code, label in pairs) > max(2, len(pairs) / 2)
    if computed or repeated or (np.diff(codes) != 1).any():
        yield (
            f"{column.name!r} was taken as a factor of its labels ({listing(map(' = '.join, pairs))}), not as its "
            f"codes. {_keep_codes(column)} {_AS_FACTOR.format(column.name)}"
        )


def _never_equal(name: str, value: Factor, use: Node) -> Iterator[str]:
    """Comparisons that match no row: with a number, or with text that only looks like a level."""
    if not use.is_operator("==", "!=", "%in%"):
        return
    other = use.args[1] if _is_name(use.args[0], name) else use.args[0]
    kinds = {part.kind for part in other.walk()}
    if "number" in kinds and not kinds & {"name", "string"} and not any(map(words.is_number, value.levels)):
        yield f"{name!r} is compared with a number, but none of its levels is one ({listing(value.levels)})."
    for text in (part.value for part in other.walk() if part.kind == "string" and part.value not in value.levels):
        for level in (level for level in value.levels if _visible(level) == _visible(text)):
            yield f"{name!r} is compared with {text!a}, which does not equal its level {level!a}. Spell them alike."


def _on_a_cutoff(name: str, values: np.ndarray, variable: Node) -> Iterator[str]:
    """A column that was once float32 holds 5.699999809 for 5.7, which falls on the wrong side of that cutoff."""
    cutoffs = {part.value for part in variable.walk() if part.kind == "number" and part.value % 1}
    for cutoff in sorted(cutoffs):
        rounded = float(np.float32(cutoff))
        if rounded != cutoff and (np.abs(values) == rounded).any():
            yield (
                f"{name!r} holds {rounded:.10g}, which is {cutoff:g} in single precision, and so does not equal the "
                f"{cutoff:g} in the formula. Round the column, or convert it back with .astype('float32')."
            )
