"""Figures of estimates: the forest plot, each coefficient against the sampling ratio, and marginal means."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.fitting.grid import Grid
from pysor.formula.values import level_label
from pysor.results.render.drawing import (
    COLOURS,
    LINES,
    MARKERS,
    chosen_terms,
    line_count,
    log_axis,
    name_entries,
    panels,
    with_fonts,
    wrapped,
)
from pysor.results.render.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 12  # with more values than this, a line has no markers
_GROUP_WIDTH = 0.4  # of the space between two levels
_LINE = 0.17  # inches


def forest_figure(
    table: pd.DataFrame,
    quantity: str,
    scale: str,
    ratios: bool,
    ax: Any,
    terms: Any,
    label: Labels,
    remarks: dict[str, str] | None = None,
) -> "Figure":
    """`table` has a row for each fit and term. `scale` follows the name of the quantity, unless that has a label.

    `remarks` follow the names of some terms, in brackets.
    """
    if table.empty:
        raise SORError("No fit converged, so there is nothing to draw.")
    terms = chosen_terms(terms, list(dict.fromkeys(table["term"])), label.vocabulary)
    endings = {term: f" ({label(remark)})" for term, remark in (remarks or {}).items()}
    names = [wrapped(label.term(term) + endings.get(term, ""), 36) for term in terms]
    fits, table = list(dict.fromkeys(table["fit"])), table[table["term"].isin(terms)]
    height = max(0.2 + 0.13 * len(fits), _LINE * line_count(names) + 0.1)
    figure, (axis,) = panels(ax, 1, (7, 1.2 + len(terms) * height))
    points = []
    for k, name in enumerate(fits):
        own, colour = table[table["fit"] == name], COLOURS[k % len(COLOURS)]
        shift = 0.7 * (k - (len(fits) - 1) / 2) / len(fits)
        places = -np.array([terms.index(term) for term in own["term"]]) - shift
        axis.hlines(places, own["conf_low"], own["conf_high"], color=colour)
        points += axis.plot(own["estimate"], places, MARKERS[k % len(MARKERS)], color=colour, markersize=5)
    axis.axvline(float(ratios), color="0.6", linewidth=1, zorder=0)
    axis.set_yticks(-np.arange(len(terms)), names)
    axis.set(xlabel=wrapped(label(quantity, quantity + scale), 55), ylim=(0.5 - len(terms), 0.5))
    if ratios:
        log_axis(axis, "x")
    blanks = [" "] * len(fits)
    if ax is None:
        across = min(len(fits), 5 if max(len(label(name)) for name in fits) < 12 else 2)
        legend = figure.legend(points, blanks, loc="outside upper center", ncols=across, frameon=False)
    else:
        legend = axis.legend(points, blanks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    name_entries(legend, map(label, fits))
    return with_fonts(figure)


def sensitivity_figure(
    table: pd.DataFrame,
    tipping: pd.DataFrame,
    quantity: str,
    scale: str,
    varied: str,
    prevalences: dict[float, str] | None,
    ratios: bool,
    ax: Any,
    terms: Any,
    label: Labels,
) -> "Figure":
    """`table` has a row for each multiple and term, and `tipping` has the tipping points of each term.

    `prevalences` has what each multiple stands for, if the design was given so.
    """
    terms = chosen_terms(terms, list(tipping.index), label.vocabulary)
    titles = {term: wrapped(label.term(term), 34) for term in terms}
    extra = _LINE * (line_count(titles.values()) - 1)
    columns = 2 if len(terms) == 4 else min(len(terms), 3)
    figure, axes = panels(ax, len(terms), (3.6, 2.8 + extra) if len(terms) > 1 else (5, 3.4 + extra), columns)
    xlabel = wrapped(label("Prevalence" if prevalences else f"Multiple of {varied}"), 60)
    ylabel = wrapped(label(quantity, quantity + scale), 36)
    dashed = []
    for axis, term in zip(axes, terms, strict=True):
        own = table[table["term"] == term]
        axis.fill_between(own["multiple"], own["conf_low"], own["conf_high"], color=COLOURS[0], alpha=0.2, linewidth=0)
        axis.plot(own["multiple"], own["estimate"], "o-", color=COLOURS[0], markersize=3)
        axis.axhline(float(ratios), color="0.4", linewidth=1)
        for multiple in tipping.loc[term, ["below", "above"]].dropna():
            dashed.append(axis.axvline(multiple, color=COLOURS[1], linestyle="--"))
        axis.set_title(titles[term], fontsize="medium")
        log_axis(axis, "x")
        if prevalences:
            ticks = list(prevalences)[:: 1 + len(prevalences) // 5]
            texts = [prevalences[tick].replace(" / ", "\n") for tick in ticks]
            axis.set_xticks(ticks, texts, fontsize="small")
        if ratios:
            log_axis(axis, "y")
        if ax is not None or len(terms) == 1:
            axis.set(xlabel=xlabel, ylabel=ylabel)
    if ax is None and len(terms) > 1:
        figure.supxlabel(xlabel, fontsize="medium")
        figure.supylabel(ylabel, fontsize="medium")
    if ax is None and dashed:
        figure.legend(dashed[:1], [label("Significance is gained or lost")], loc="outside upper right", frameon=False)
    return with_fonts(figure)


def means_figure(
    table: pd.DataFrame, grid: Grid, x: str, quantity: str, ax: Any, label: Labels, no_effect: float | None = None
) -> "Figure":
    """Three or more numbers give lines with bands, unless each has a label. Anything else gives points with bars.

    `quantity` is labelled already. `no_effect` is 0 for differences and 1 for ratios.
    """
    values = grid[x]
    ticks = [wrapped(label.level(x, level_label(value)), max(60 // len(values), 10)) for value in values]
    titles = {"xlabel": wrapped(label.variable(x), 60), "ylabel": wrapped(quantity, 42)}
    figure, (axis,) = panels(ax, 1, (6, 3.8 + _LINE * (line_count(ticks) + line_count([titles["xlabel"]]) - 2)))
    as_lines = len(values) > 2 and all(isinstance(value, int | float) for value in values)
    as_lines &= not all(label.names_level(x, level_label(value)) for value in values)
    others = [name for name in grid if name != x and len(grid[name]) > 1]
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    entries = []
    for k, (_, own) in enumerate(groups):
        colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
        if as_lines:
            own = own.sort_values(x)
            places, line = own[x].to_numpy(), LINES[k % len(LINES)]
            marker = marker if len(values) <= _MOST_POINTS else ""
            axis.fill_between(places, own["conf_low"], own["conf_high"], color=colour, alpha=0.18, linewidth=0)
        else:
            places, line = np.arange(len(values)) + _GROUP_WIDTH * (k - (len(groups) - 1) / 2) / len(groups), ""
            axis.vlines(places, own["conf_low"], own["conf_high"], color=colour)
        entries += axis.plot(places, own["estimate"], color=colour, linestyle=line, marker=marker, markersize=5)
    if not as_lines:
        axis.set_xticks(range(len(values)), ticks)
        axis.set_xlim(-0.5, len(values) - 0.5)
    elif all(float(value).is_integer() for value in values):
        axis.locator_params(axis="x", integer=True)
    axis.set(**titles)
    if no_effect is not None:
        axis.axhline(no_effect, color="0.6", linewidth=1, zorder=0)
    if no_effect == 1:
        log_axis(axis, "y")
    if others:
        names = [
            ", ".join(label.setting(name, level_label(value)) for name, value in zip(others, key, strict=True))
            for key, _ in groups
        ]
        # matplotlib's search for a free corner does not see the bars.
        above: dict[str, Any] = {} if as_lines else {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        name_entries(axis.legend(entries, [" "] * len(entries), frameon=False, **above), names)
    return with_fonts(figure)
