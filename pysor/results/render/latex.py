"""Plain text as LaTeX that prints the same text, with no packages."""

import re
import unicodedata

from pysor.results.render.labels import printable

_ASCII = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
    # After the \\ that ends a line, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
# pdfLaTeX reads the letters of western Europe by itself, but stops at mathematical signs and Greek letters.
_SIGNS = {
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "LESS-THAN OR SLANTED EQUAL TO": r"\leq",
    "GREATER-THAN OR SLANTED EQUAL TO": r"\geq",
    "LESS-THAN OVER EQUAL TO": r"\leq",
    "GREATER-THAN OVER EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "TILDE OPERATOR": r"\sim",
    "PLUS-MINUS SIGN": r"\pm",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "DIVISION SIGN": r"\div",
    "RATIO": ":",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "DEGREE SIGN": r"^\circ",
    "PRIME": "'",
    "MICRO SIGN": r"\mu",
    "INCREMENT": r"\Delta",
    "RIGHTWARDS ARROW": r"\rightarrow",
    "LEFTWARDS ARROW": r"\leftarrow",
    "UPWARDS ARROW": r"\uparrow",
    "DOWNWARDS ARROW": r"\downarrow",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
}
# The Greek alphabet. LaTeX has no command for a letter that looks like a Latin one, so that letter is given.
_GREEK = {
    **{"alpha": "A", "beta": "B", "gamma": None, "delta": None, "epsilon": "E", "zeta": "Z", "eta": "H"},
    **{"theta": None, "iota": "I", "kappa": "K", "lambda": None, "mu": "M", "nu": "N", "xi": None, "omicron": "O"},
    **{"pi": None, "rho": "P", "sigma": None, "tau": "T", "upsilon": None, "phi": None, "chi": "X", "psi": None},
    "omega": None,
}
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')")
_ABOVE = 230  # Unicode's class for an accent above its letter
_ACCENTS = {
    "GRAVE ACCENT": "`",
    "ACUTE ACCENT": "'",
    "CIRCUMFLEX ACCENT": "^",
    "TILDE": "~",
    "MACRON": "=",
    "BREVE": "u",
    "DOT ABOVE": ".",
    "DIAERESIS": '"',
    "RING ABOVE": "r",
    "DOUBLE ACUTE ACCENT": "H",
    "CARON": "v",
    "DOT BELOW": "d",
    "CEDILLA": "c",
    "MACRON BELOW": "b",
    "COMMA BELOW": "textcommabelow",
    "OGONEK": "k",
}
# These are not in LaTeX's default encoding, and nor is the ogonek. They are in T1, which needs no package either.
_IN_T1 = {
    **{"\xd0": "DH", "\xf0": "dh", "\xde": "TH", "\xfe": "th", "\u0110": "DJ", "\u0111": "dj"},
    **{"\u014a": "NG", "\u014b": "ng", "\xab": "guillemotleft", "\xbb": "guillemotright"},
    **{"\u201a": "quotesinglbase", "\u201e": "quotedblbase", "\u2039": "guilsinglleft", "\u203a": "guilsinglright"},
}
# What pdfLaTeX reads besides Latin-1: some letters, dashes, quotation marks and signs.
_BEYOND_PDFLATEX = re.compile(
    r"[^\x00-\xff\u0131\u0141\u0142\u0152\u0153\u2010-\u2015\u2018\u2019\u201c\u201d\u2020-\u2022\u2026\u2030\u20ac\u2122]"
)


def _greek_commands() -> dict[str, str]:
    """LaTeX's command for each Greek letter, by the letter's name in Unicode."""
    commands = {}
    for letter, latin_capital in _GREEK.items():
        name = "LAMDA" if letter == "lambda" else letter.upper()
        commands[f"GREEK SMALL LETTER {name}"] = "o" if letter == "omicron" else f"\\{letter}"
        capital = rf"\mathrm{{{latin_capital}}}" if latin_capital else f"\\{letter.capitalize()}"
        commands[f"GREEK CAPITAL LETTER {name}"] = capital
    return commands


_MATHEMATICS = _SIGNS | _greek_commands()


def _escaped(character: str) -> str:
    if character.isascii():
        return _ASCII.get(character, character)
    name = unicodedata.name(character, "")
    if name in _MATHEMATICS:
        return f"${_MATHEMATICS[name]}$"
    if name.startswith(("SUPERSCRIPT", "SUBSCRIPT", "VULGAR FRACTION")):
        plain = latex(unicodedata.normalize("NFKC", character).replace("\N{FRACTION SLASH}", "/"))
        if name.startswith("VULGAR"):
            return f" {plain}"
        return rf"\textsuperscript{{{plain}}}" if name.startswith("SUPER") else rf"\textsubscript{{{plain}}}"
    if character in _IN_T1:
        return _in_t1(f"\\{_IN_T1[character]}")
    if name.startswith("LATIN") and character > "\xff":
        return _accented(character)
    return {"Zs": " ", "Cf": ""}.get(unicodedata.category(character), character)  # other spaces; invisible marks


def _in_t1(command: str) -> str:
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}"


def _accented(letter: str) -> str:
    """The letter by LaTeX's commands for its accents, if it has one for each."""
    text, *marks = list(unicodedata.normalize("NFD", letter))
    accents = [_ACCENTS.get(unicodedata.name(mark).removeprefix("COMBINING ")) for mark in marks]
    # LaTeX cannot set one accent above another. Those below come first in Unicode, and must be the outermost.
    if not text.isascii() or None in accents or sum(unicodedata.combining(mark) == _ABOVE for mark in marks) > 1:
        return letter
    for accent in reversed(accents):
        text = f"\\{accent}{{{text}}}"
    return _in_t1(text) if "k" in accents else text


def needs_unicode_engine(escaped: str) -> bool:
    """Whether what `latex` returned has a character at which pdfLaTeX stops."""
    return _BEYOND_PDFLATEX.search(escaped) is not None


def latex(text: str) -> str:
    """The text, escaped. A letter for which LaTeX has no command is left as it is, for XeLaTeX or LuaLaTeX."""
    escaped = "".join(map(_escaped, unicodedata.normalize("NFC", printable(text))))
    return _LIGATURE.sub("{}", escaped)
