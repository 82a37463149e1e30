"""Text as R writes and sorts it. Coefficient names and the order of levels depend on it."""

import math
import re
import unicodedata

from pysor.formula.syntax import Node

_RESERVED = {"if", "else", "repeat", "while", "function", "for", "next", "break", "in"}
_RESERVED |= {"TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"}
_PLAIN_NAME = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_LARGEST_EXACT_INTEGER = 2**53  # that a float can hold
_UNSPACED = {"/", "^", ":", "%%", "%/%", "$"}
# The order of the Unicode collation algorithm, which R follows in an ordinary locale.
_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_BEFORE_DIGITS = {ord(character): place for place, character in enumerate(_PUNCTUATION)}
_EXPANDED = str.maketrans({"æ": "ae", "œ": "oe", "ø": "o\u0338", "ł": "l\u0338", "đ": "d\u0338"})
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304"


def format_number(value: float) -> str:
    """Up to 15 significant digits, in fixed notation unless scientific is shorter."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    mantissa, _, exponent = f"{value + 0.0:.14e}".partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    fixed, scientific = f"{value + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def format_level(value: float) -> str:
    """A number as a level. A whole number is written as an integer, so that 100000 and 100000.0 are one level."""
    return str(int(value)) if value.is_integer() and abs(value) <= _LARGEST_EXACT_INTEGER else format_number(value)


def quote_string(text: str) -> str:
    """An R string literal that holds exactly `text`."""
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("\r", "\\r"), ("\t", "\\t")):
        text = text.replace(plain, escaped)
    return f'"{text}"'


def quote_name(name: str) -> str:
    """The name, in backticks where R needs them."""
    if _PLAIN_NAME.fullmatch(name) and name not in _RESERVED:
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def deparse(node: Node) -> str:
    """The text of an expression, spaced as R spaces it."""
    if node.kind == "number":
        return format_number(node.value)
    if node.kind == "string":
        return quote_string(node.value)
    if node.kind == "constant":
        return str(node.value)
    parts = [deparse(arg) for arg in node.args]
    if node.kind == "name":
        return quote_name(node.value)
    if node.kind == "call":
        named = [f"{quote_name(key)} = {part}" if key else part for key, part in zip(node.keywords, parts, strict=True)]
        return f"{'::'.join(map(quote_name, node.value.split('::')))}({', '.join(named)})"
    symbol = node.value
    if symbol in ("(", "{"):
        return f"({parts[0]})"
    if symbol in ("[", "[["):
        return f"{parts[0]}{symbol}{', '.join(parts[1:])}{']' * len(symbol)}"
    if symbol == "function":
        return f"function({', '.join(parts[:-1])}) {parts[-1]}"
    if len(parts) == 1:
        return f"{symbol}{parts[0]}"
    return (symbol if symbol in _UNSPACED else f" {symbol} ").join(parts)


def collation_key(text: str) -> tuple[str, str, str]:
    """Sorts by letters first, then accents, then case with small before capital: a, B, c."""
    if text.isascii():
        return text.lower().translate(_BEFORE_DIGITS), "", text.swapcase()
    letters: list[str] = []
    accents: list[str] = []
    for character in unicodedata.normalize("NFKD", text.casefold().translate(_EXPANDED)):
        if unicodedata.combining(character) and accents:
            accents[-1] = chr(_ACCENTS.find(character) + 1 or ord(character))
        else:
            # Other symbols come after the punctuation and before the digits.
            letters.append(
                character.translate(_BEFORE_DIGITS) if character.isalnum() or character.isascii() else f"/{character}"
            )
            accents.append("\0")
    return "".join(letters), "".join(accents).rstrip("\0"), text.swapcase()
