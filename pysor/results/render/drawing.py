"""What all figures share. matplotlib is imported only when one is drawn."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pysor.errors import SORError, listing, require, suggest
from pysor.results.render.labels import Vocabulary, split_at_mathematics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and lines do the same in black and white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "D", "^", "v")
LINES = ("-", "--", "-.", ":")
_LEGEND_WIDTH = 28  # characters


def panels(ax: Any, count: int, size: tuple[float, float], columns: int | None = None) -> tuple["Figure", list["Axes"]]:
    """A figure and `count` axes: the user's `ax`, or new ones in rows of `columns`, each of `size` inches."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    if ax is None:
        columns = columns or count
        rows = -(-count // columns)
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
        for axis in axes:
            axis.spines[["top", "right"]].set_visible(False)
    else:
        axes = list(np.asarray(ax, dtype=object).flat)
        if not all(isinstance(axis, pyplot.Axes) for axis in axes):
            raise SORError("ax must be matplotlib axes, as in figure, ax = plt.subplots().")
        if len(axes) != count:
            raise SORError(f"This plot has {count} panel(s) and needs axes for each, but ax has {len(axes)}.")
        figure = axes[0].figure.figure  # the second step leads from a subfigure to the whole
    figure._repr_mimebundle_ = partial(_show_once, figure)
    return figure, axes


def _show_once(figure: "Figure", **_: object) -> None:
    """A notebook calls this as it shows a cell's value. Closing the figure keeps pyplot from showing it again."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def wrapped(text: str, width: int) -> str:
    """Lines of about `width` characters. Mathematics is kept whole, as are "95% interval", (n = 9) and \\$."""
    pieces = split_at_mathematics(text)
    pieces[1::2] = [piece.replace(" ", "\0") for piece in pieces[1::2]]
    text = re.sub(r"\(n (= |hidden)[^()]*\)", lambda count: count[0].replace(" ", "\0"), "".join(pieces))
    lines = text.replace("% interval", "%\0interval").replace(r"\$", "\1").split("\n")
    breaks = len(pieces) == 1
    filled = (textwrap.fill(line, width, break_long_words=breaks, break_on_hyphens=breaks) for line in lines)
    return "\n".join(filled).replace("\0", " ").replace("\1", r"\$")


def line_count(texts: Iterable[str]) -> int:
    """The lines of the longest of these texts."""
    return max((text.count("\n") + 1 for text in texts), default=1)


def with_fonts(figure: "Figure") -> "Figure":
    """The figure, in which a text whose font lacks a character falls back on an installed font that has it."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            usual = _characters(str(findfont(text.get_fontproperties())))
            lacking = sorted({*map(ord, text.get_text())} - usual - {ord("\n")})
            if others := list(dict.fromkeys(filter(None, map(_family_with, lacking)))):
                text.set_fontfamily([*text.get_fontfamily(), *others])
    return figure


@cache
def _characters(font_file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError):  # a font may have been removed since matplotlib listed it
        font = FT2Font(font_file)
        return frozenset(font.get_charmap() if font.scalable else ())
    return frozenset()


@cache
def _family_with(character: int) -> str | None:
    from matplotlib.font_manager import fontManager

    upright = (font for font in fontManager.ttflist if font.style == "normal" and font.weight in (400, "normal"))
    # Last Resort has a placeholder for every character.
    fonts = sorted((font for font in upright if "Last Resort" not in font.name), key=lambda f: "Sans" not in f.name)
    return next((font.name for font in fonts if character in _characters(font.fname)), None)


def chosen_terms(terms: Any, names: Sequence[str], vocabulary: Vocabulary | None = None) -> list[str]:
    """The coefficients that the user chose, in the user's order. A term stands for all of its own. By default, all."""
    if terms is None:
        return list(names)
    chosen = []
    for term in listed_terms(terms):
        of_term = vocabulary.coefficients_of(term) if vocabulary and isinstance(term, str) else []
        found = [term] if term in names else [name for name in of_term if name in names]
        if not found:
            raise SORError(f"terms has {term!r}, which is not one of {listing(names)}.{suggest(term, names)}")
        chosen += found
    return list(dict.fromkeys(chosen))


def listed_terms(terms: Any) -> list[Any]:
    listed = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not listed:
        raise SORError("terms is empty, so there is nothing to draw.")
    return listed


def name_entries(legend: "Legend", names: Iterable[str]) -> None:
    """Name a legend's entries afterwards, because matplotlib leaves out a label that starts with an underscore."""
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(wrapped(name, _LEGEND_WIDTH))


def log_axis(axis: "Axes", which: Literal["x", "y"]) -> None:
    """A logarithmic axis with plain numbers at its ticks. Call it after drawing."""
    from matplotlib import ticker

    if which == "x":
        axis.set_xscale("log")
    else:
        axis.set_yscale("log")
    scale = axis.xaxis if which == "x" else axis.yaxis
    low, high = scale.get_view_interval()
    locator: ticker.Locator
    if high / low <= 3:
        locator = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    elif high / low < 12:
        locator = ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    elif low > 1 / 32 and high < 32:
        locator = ticker.FixedLocator([2.0**power for power in range(-4, 5)])
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
    scale.set_major_locator(locator)
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
    scale.set_minor_locator(ticker.NullLocator())
