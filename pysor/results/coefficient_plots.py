"""Figures of coefficients: the forest plot, and each coefficient against the sampling ratio."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.results.drawing import COLOURS, MARKERS, Labels, chosen_terms, log_axis, name_entries, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def forest_figure(table: pd.DataFrame, quantity: str, ratios: bool, ax: Any, terms: Any, labels: Any) -> "Figure":
    """`table` has a row for each fit and term."""
    if table.empty:
        raise SORError("No fit converged, so there is nothing to draw.")
    terms, label = chosen_terms(terms, list(dict.fromkeys(table["term"]))), Labels(labels)
    fits, table = list(dict.fromkeys(table["fit"])), table[table["term"].isin(terms)]
    figure, (axis,) = panels(ax, 1, (7, 1.2 + len(terms) * (0.2 + 0.13 * len(fits))))
    points = []
    for k, name in enumerate(fits):
        own, colour = table[table["fit"] == name], COLOURS[k % len(COLOURS)]
        shift = 0.7 * (k - (len(fits) - 1) / 2) / len(fits)
        places = -np.array([terms.index(term) for term in own["term"]]) - shift
        axis.hlines(places, own["conf_low"], own["conf_high"], color=colour)
        points += axis.plot(own["estimate"], places, MARKERS[k % len(MARKERS)], color=colour, markersize=5)
    axis.axvline(float(ratios), color="0.6", linewidth=1, zorder=0)
    axis.set_yticks(-np.arange(len(terms)), [label.term(term) for term in terms])
    axis.set(xlabel=label(quantity), ylim=(0.5 - len(terms), 0.5))
    if ratios:
        log_axis(axis, "x")
    blanks = [" "] * len(fits)
    if ax is None:
        legend = figure.legend(points, blanks, loc="outside upper center", ncols=min(len(fits), 5), frameon=False)
    else:
        legend = axis.legend(points, blanks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    name_entries(legend, map(label, fits))
    return figure


def sensitivity_figure(
    table: pd.DataFrame,
    tipping: pd.DataFrame,
    quantity: str,
    varied: str,
    ratios: bool,
    ax: Any,
    terms: Any,
    labels: Any,
) -> "Figure":
    """`table` has a row for each multiple and term, and `tipping` has the tipping points of each term."""
    terms, label = chosen_terms(terms, list(tipping.index)), Labels(labels)
    columns = 2 if len(terms) == 4 else min(len(terms), 3)
    figure, axes = panels(ax, len(terms), (3.6, 2.8) if len(terms) > 1 else (5, 3.4), columns)
    xlabel, ylabel = label(f"Multiple of {varied}"), label(quantity)
    dashed = []
    for axis, term in zip(axes, terms, strict=True):
        own = table[table["term"] == term]
        axis.fill_between(own["multiple"], own["conf_low"], own["conf_high"], color=COLOURS[0], alpha=0.2, linewidth=0)
        axis.plot(own["multiple"], own["estimate"], "o-", color=COLOURS[0], markersize=3)
        axis.axhline(float(ratios), color="0.4", linewidth=1)
        for multiple in tipping.loc[term, ["below", "above"]].dropna():
            dashed.append(axis.axvline(multiple, color=COLOURS[1], linestyle="--"))
        axis.set_title(label.term(term), fontsize="medium")
        log_axis(axis, "x")
        if ratios:
            log_axis(axis, "y")
        if ax is not None or len(terms) == 1:
            axis.set(xlabel=xlabel, ylabel=ylabel)
    if ax is None and len(terms) > 1:
        figure.supxlabel(xlabel, fontsize="medium")
        figure.supylabel(ylabel, fontsize="medium")
    if ax is None and dashed:
        figure.legend(dashed[:1], [label("Significance is gained or lost")], loc="outside upper right", frameon=False)
    return figure
