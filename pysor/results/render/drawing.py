"""What all figures share. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pysor.errors import SORError, listing, require, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and lines do the same in black and white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "D", "^", "v")
LINES = ("-", "--", "-.", ":")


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


def plain(text: object) -> str:
    """Text that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")


class Labels:
    """The user's words for the names in a figure. They may hold mathematics, and a name from the data may not."""

    def __init__(self, labels: Any, is_drawn: bool = True) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise SORError("labels must map names to the text to show, as in labels={'time': 'Years'}.")
        self._plain = plain if is_drawn else str
        self._words = {str(name): str(text) for name, text in (labels or {}).items()}

    def __call__(self, name: object, otherwise: str | None = None) -> str:
        """The label of `name`. If it has none, that of `otherwise` is shown in its place."""
        return self._words.get(str(name), self._plain(name) if otherwise is None else self(otherwise))

    def term(self, name: str) -> str:
        """An interaction that has no label of its own takes the labels of its parts."""
        parts = name.split(":")
        if name in self._words or self._words.keys().isdisjoint(parts):
            return self(name)
        return " \N{MULTIPLICATION SIGN} ".join(map(self, parts))

    def row(self, name: str) -> str:
        """The name of a table's row: a coefficient, or settings such as "time = 0, girl = 1"."""
        if name in self._words or " = " not in name:
            return self.term(name)
        settings = (part.partition(" = ") for part in name.split(", "))
        return ", ".join(self._words.get("".join(one), self(one[0]) + "".join(one[1:])) for one in settings)


def chosen_terms(terms: Any, names: Sequence[str]) -> list[str]:
    """The coefficients that the user chose, in the user's order. By default, all."""
    if terms is None:
        return list(names)
    chosen = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not chosen:
        raise SORError("terms is empty, so there is nothing to draw.")
    for term in chosen:
        if term not in names:
            raise SORError(f"terms has {term!r}, which is not one of {listing(names)}.{suggest(term, names)}")
    return list(dict.fromkeys(chosen))


def name_entries(legend: "Legend", names: Iterable[str]) -> None:
    """Name a legend's entries afterwards, because matplotlib leaves out a label that starts with an underscore."""
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)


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
