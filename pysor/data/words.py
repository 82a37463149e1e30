"""What the words in a column of text stand for: missing values, logicals or numbers."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

SPREADSHEET_ERRORS = ("#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
MISSING = ("", "NA", ".", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", *SPREADSHEET_ERRORS)
LOGICALS = {"true": True, "false": False}
LARGEST_EXACT = 2**53  # floats cannot tell apart whole numbers above this
_INTEGER = re.compile(r"[+-]?[0-9]{1,400}")
_TYPOGRAPHIC_MINUS = re.compile("^\u2212(?=[0-9.,])")
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf(?:inity)?))")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other} '\u2019\u00a0\u202f][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_LABEL_DECIMALS = 4  # a number with more decimals is a measurement, and not a label such as 1.10
_FEW_WORDS = 20
_WORDS_SEARCHED = 2000  # of each column, for its decimal mark


@dataclass(frozen=True)
class Words:
    """A column of text, as codes into its distinct words. The code -1 is missing."""

    codes: np.ndarray
    words: list[str]

    def __len__(self) -> int:
        return len(self.codes)

    @classmethod
    def of(cls, cells: pd.Series | np.ndarray, missing: Collection[str]) -> "Words":
        """The cells without their padding. A number among `missing` is matched in any spelling: -99 or -99,0."""
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, distinct = pd.Categorical(cells).codes, cells.dtype.categories
        else:
            codes, distinct = pd.factorize(cells)
        spellings = distinct.tolist()
        words = [_TYPOGRAPHIC_MINUS.sub("-", word) if "\u2212" in word else word for word in map(str.strip, spellings)]
        absent = set(missing)
        if numbers := plain_numbers(missing):
            absent |= {word for word in words if plain_numbers([word]) & numbers}
        if words == spellings and absent.isdisjoint(words):
            return cls(codes, words)
        return cls(codes, spellings).respelt([None if word in absent else word for word in words])

    def respelt(self, words: Iterable[str | None]) -> "Words":
        """The same column under new words. Equal words merge, and None is missing."""
        merged, distinct = pd.factorize(np.array([*words, None], dtype=object))
        return Words(merged[self.codes], distinct.tolist())

    def filled(self, values: pd.Series) -> ExtensionArray:
        """The column that has `values` in place of its words."""
        return values.array.take(self.codes, allow_fill=True)


def plain_numbers(words: Iterable[str]) -> set[float]:
    """The numbers among the words, under either decimal mark."""
    return {float(word.replace(",", ".")) for word in words if _PLAIN["."].fullmatch(word.replace(",", "."))}


def is_number(word: str) -> bool:
    """Whether a word is a number under either decimal mark."""
    return _spelt_with(".", word) or _spelt_with(",", word)


def is_integer(word: str) -> bool:
    """Whether a word is digits alone, with or without a sign."""
    return bool(_INTEGER.fullmatch(word))


def are_few_names(words: list[str]) -> bool:
    """Whether the words are few, and one of them cannot be taken for a number or a logical."""
    names = [word for word in words if word[0].isalpha() and word.lower() not in (*LOGICALS, "inf", "infinity", "nan")]
    return bool(names) and len(words) <= _FEW_WORDS


def _spelt_with(mark: str, word: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(word) or _GROUPED[mark].fullmatch(word))


def decimal_mark(columns: Iterable[list[str]], sep: str | None) -> str | None:
    """The mark that the words show beyond doubt, or None. 0,5 shows a comma, but 1,234 could be a thousand."""
    words = [word for column in columns for word in column[:_WORDS_SEARCHED]]
    for mark, other in (",.", ".,") if sep == ";" else (".,", ",."):
        if any(mark in word and _spelt_with(mark, word) and not _GROUPED[other].fullmatch(word) for word in words):
            return mark
    return None


def maybe_thousands(words: list[str], decimal: str) -> str | None:
    """A word such as 120.000, unless another such as 1200.000 shows that the column has three decimals."""
    marked = [word for word in map(str.strip, words) if word[-4:-3] == decimal]
    grouped = _GROUPED["," if decimal == "." else "."]
    return marked[0] if marked and all(map(grouped.fullmatch, marked)) else None


def to_logicals(column: Words) -> pd.Series | None:
    """A logical for each word, or None if some word is not one."""
    if not column.words or not all(word.lower() in LOGICALS for word in column.words):
        return None
    complete = (column.codes >= 0).all()
    return pd.Series([LOGICALS[word.lower()] for word in column.words], dtype=bool if complete else "boolean")


def to_numbers(column: Words, decimal: str | None, grouping: bool) -> pd.Series | None:
    """A number for each word, or None if the column is text. With `grouping`, thousands may be grouped."""
    words = column.words
    if words and all(map(is_integer, words)):
        return _as_integers(column)
    if words and not (decimal and all(_spelt_with(decimal, word) for word in words)):
        return None
    grouped = [word for word in words if not _PLAIN[decimal or "."].fullmatch(word)]
    # A number with both marks, as in 1,034.5, shows that its column groups thousands.
    if grouped and not grouping and not any(str(decimal) in word for word in grouped):
        return None
    marks = str.maketrans({mark: "." if mark == decimal else None for mark in "., '\u2019\u00a0\u202f"})
    return pd.Series([float(word.translate(marks)) for word in words], dtype=float)


def _as_integers(column: Words) -> pd.Series | None:
    numbers = [int(word) for word in column.words]
    largest = max(map(abs, numbers))
    labels = {
        word.lstrip("+") if number else word.lstrip("+-") for word, number in zip(column.words, numbers, strict=True)
    }
    # 007 and 7 are different labels, and so are numbers too long for an integer.
    if len(set(numbers)) < len(labels) or largest >= 2**63:
        return None
    if (column.codes >= 0).all():
        return pd.Series(numbers, dtype=np.int64)
    return pd.Series(numbers, dtype="Int64" if largest > LARGEST_EXACT else float)


def two_spellings(words: list[str], numbers: pd.Series) -> list[str]:
    """Two words that are one number but may be two labels, as 1.1 and 1.10 are. 19 and 19.0 do not count."""
    seen: dict[float, str] = {}
    for k in np.flatnonzero(numbers.duplicated(keep=False) & (numbers != 0)):
        first = seen.setdefault(numbers[k], words[k])
        if without_zero_fraction(first) != without_zero_fraction(words[k]):
            return [first, words[k]]
    return []


def lose_no_spelling(values: pd.Series, widths: np.ndarray) -> bool:
    """Whether a parser's numbers can stand for their words, whose lengths are `widths`.

    They must be exact, and equal numbers must come from words of equal length, as 007 and 7 do not.
    """
    if values.dtype not in (np.int64, np.float64):
        return False
    numbers = values.to_numpy()
    if numbers.dtype.kind == "f" and (np.abs(numbers) >= LARGEST_EXACT).any():
        return False
    if numbers.dtype.kind == "i" and widths.sum() == _shortest_length(numbers):
        return True
    checked = (numbers == np.round(numbers, _LABEL_DECIMALS)) | (numbers == np.rint(numbers))
    # The last byte of each number gives way to its length, so that one sort brings the spellings of a number together.
    keys = numbers[checked].astype(float, copy=False).view(np.uint64)
    keys &= ~np.uint64(0xFF)
    keys |= widths[checked]
    keys.sort()
    changes = keys[1:] ^ keys[:-1]
    return not ((changes > 0) & (changes <= 0xFF)).any()


def _shortest_length(integers: np.ndarray) -> int:
    """The characters that the integers take in all, when none is padded."""
    sizes = np.abs(integers)
    further_digits = sum(np.count_nonzero(sizes >= 10**power) for power in range(1, len(str(sizes.max()))))
    return int(len(integers) + further_digits + np.count_nonzero(integers < 0))


def without_zero_fraction(word: str) -> str:
    """19 for 19.0, which is how a float spells it."""
    return re.sub(r"^([+-]?[0-9]+)[.,]0*$", r"\1", word)
