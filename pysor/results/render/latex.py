"""Plain text as LaTeX that prints the same text, with no packages."""

import re
import unicodedata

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
    "\r": " ",
}
# pdfLaTeX reads accented Latin letters by itself, but stops at mathematical signs and Greek letters.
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
    return {"Zs": " ", "Cf": ""}.get(unicodedata.category(character), character)  # other spaces; invisible marks


def latex(text: str) -> str:
    """The text, escaped. Other scripts than Latin and Greek are left as they are, for XeLaTeX or LuaLaTeX."""
    escaped = "".join(map(_escaped, unicodedata.normalize("NFC", text)))
    return _LIGATURE.sub("{}", escaped)
