"""The figure of a check: a panel for each thing that its findings speak of."""

import re
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.diagnostics.curves import Distributions
from pysor.results.render.drawing import (
    COLOURS,
    MARKERS,
    chosen_terms,
    line_count,
    name_entries,
    panels,
    with_fonts,
    wrapped,
)
from pysor.results.render.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NORMAL_QUANTILE = 1.96
_MOST_GROUPS = 16  # in one panel. Those that fit worst are kept
_FLAGGED = COLOURS[1]
_TICK_WIDTH = 26  # characters
_TITLE_WIDTH = 42
_LINE = 0.17  # inches


@dataclass(frozen=True)
class CheckPanels:
    """What the figure draws. It holds no rows of data.

    Attributes:
        response, marker: The names of the response and of Z.
        estimates, errors: A row for each coefficient and a column for each fit, the safest last.
        means, spread: The check's own tables.
        shares, distributions: The curves of the auxiliary model and of the distribution, for a fit that has them.
        retention: If subjects left, how many left and stayed after each wave, for a low and a high response.
    """

    response: str
    marker: str
    estimates: pd.DataFrame
    errors: pd.DataFrame
    means: pd.DataFrame
    spread: pd.DataFrame
    shares: dict[str, pd.DataFrame] | None
    distributions: Distributions | None
    retention: pd.DataFrame | None


def check_figure(content: CheckPanels, ax: Any, terms: Any, label: Labels, columns: int = 3) -> "Figure":
    chosen = chosen_terms(terms, list(content.estimates.index), label.vocabulary)
    drawers = []
    if content.estimates.shape[1] > 1 or content.means.empty:
        drawers.append(partial(_estimates, content.estimates.loc[chosen], content.errors.loc[chosen]))
    if not content.means.empty:
        drawers.append(partial(_means, content.means, content.response))
    if content.shares is not None:
        drawers.append(partial(_auxiliary, content.shares, content.response, content.marker))
    if content.distributions is not None:
        drawers.append(partial(_distributions, content.distributions, content.response))
    if not content.spread.empty:
        drawers.append(partial(_spread, content.spread))
    if content.retention is not None:
        drawers.append(partial(_retention, content.retention, content.response))
    figure, axes = panels(ax, len(drawers), (5, 4), 2 if len(drawers) == 4 else min(columns, len(drawers)))
    for draw, axis in zip(drawers, axes, strict=True):
        draw(axis, label)
        axis.set_xlabel(wrapped(axis.get_xlabel(), _TITLE_WIDTH))
        axis.set_ylabel(wrapped(axis.get_ylabel(), _TITLE_WIDTH))
    if ax is None:
        _make_room(figure, axes)
    return with_fonts(figure)


def _make_room(figure: "Figure", axes: list["Axes"]) -> None:
    """Enlarge the figure where names take several lines."""
    names = [[tick.get_text() for tick in axis.get_yticklabels()] for axis in axes]
    # Ticks are evenly spaced, and each name reaches half of its height towards its neighbour.
    heights = [[line_count([name]) for name in ticks] for ticks in names]
    lines = max(len(each) * max(map(sum, pairwise(each)), default=2) / 2 for each in heights)
    below = line_count(axis.get_xlabel() for axis in axes) - 1
    width, height = figure.get_size_inches()
    is_long = any(line_count(ticks) > 1 for ticks in names)
    figure.set_size_inches(width * (1.2 if is_long else 1), height * max(1, (1.2 + _LINE * (lines + below)) / 4))


def _name_rows(axis: "Axes", names: list[str]) -> None:
    axis.set_yticks(-np.arange(len(names)), [wrapped(name, _TICK_WIDTH) for name in names])
    axis.locator_params(axis="x", nbins=5)


def _legend_below(axis: "Axes", handles: list[Any], names: list[str]) -> None:
    """It stands a fixed distance under the axis's label, however tall the panel is."""
    from matplotlib.transforms import ScaledTranslation

    drop = 0.25 + _LINE * line_count([wrapped(axis.get_xlabel(), _TITLE_WIDTH)])
    below = axis.transAxes + ScaledTranslation(0, -drop, axis.figure.dpi_scale_trans)
    _legend(axis, handles, names, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2)


def _legend(axis: "Axes", handles: list[Any], names: list[str], **placement: Any) -> None:
    name_entries(axis.legend(handles, [" "] * len(names), frameon=False, fontsize="small", **placement), names)


def _estimates(estimates: pd.DataFrame, errors: pd.DataFrame, axis: "Axes", label: Labels) -> None:
    centre, unit = estimates.iloc[:, -1], errors.iloc[:, -1]
    points = []
    for k, name in enumerate(estimates):
        places = -np.arange(len(estimates)) - 0.7 * (k - (estimates.shape[1] - 1) / 2) / estimates.shape[1]
        shift, half = (estimates[name] - centre) / unit, _NORMAL_QUANTILE * errors[name] / unit
        axis.hlines(places, shift - half, shift + half, color=COLOURS[k % len(COLOURS)])
        points += axis.plot(shift, places, MARKERS[k % len(MARKERS)], color=COLOURS[k % len(COLOURS)], markersize=4)
    axis.axvline(0, color="0.6", linewidth=1, zorder=0)
    _name_rows(axis, [label.term(term) for term in estimates.index])
    axis.set(
        title=label("Estimators compared, with 95% intervals"), xlabel=label("Standard errors from the last estimator")
    )
    _legend_below(axis, points, [*map(label, estimates)])


def _worst(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["p_value"].rank(method="first") <= _MOST_GROUPS]


def _colours(table: pd.DataFrame) -> list[str]:
    return [_FLAGGED if far else "0.3" for far in table["far"]]


def _group_label(text: str, label: Labels) -> str:
    if numbered := re.fullmatch(r"(.*) (in group \d+ of \d+.*)", text):
        return f"{label.variable(numbered[1])} {label(numbered[2])}"
    name, space, rest = text.partition(" = " if " = " in text else " from ")
    return label.setting(name, rest) if space == " = " else label.variable(name) + space + label(rest)


def _means(means: pd.DataFrame, response: str, axis: "Axes", label: Labels) -> None:
    means = _worst(means)
    places, half = -np.arange(len(means)), _NORMAL_QUANTILE * means["std_error"]
    colours = _colours(means)
    axis.hlines(places, means["observed"] - half, means["observed"] + half, colors=colours)
    observed = axis.scatter(means["observed"], places, c=colours, s=20)
    (fitted,) = axis.plot(means["fitted"], places, "|", color=COLOURS[0], markersize=11, markeredgewidth=2)
    _name_rows(axis, [_group_label(group, label) for group in means.index])
    axis.set(title=label("Means by covariate"), xlabel=f"{label('Mean of')} {label.variable(response)}")
    names = [label("Observed, with 95% interval"), label("Fitted")]
    _legend_below(axis, [observed, fitted], names)


def _auxiliary(shares: dict[str, pd.DataFrame], response: str, marker: str, axis: "Axes", label: Labels) -> None:
    points = []
    for k, table in enumerate(shares.values()):
        colour = COLOURS[k % len(COLOURS)]
        points += axis.plot(table["y"], table["observed"], MARKERS[k % len(MARKERS)], color=colour, markersize=4)
        axis.plot(table["y"], table["fitted"], color=colour)
    axis.set(
        title=label("Auxiliary model: observed (points), fitted (lines)"),
        xlabel=label.variable(response),
        ylim=(-0.03, 1.03),
    )
    axis.title.set_fontsize("medium")
    axis.set_ylabel(f"{label('Share of the sample')}{' with ' + label.row(marker) if marker else ''}")
    if len(shares) > 1:
        _legend(axis, points, [_group_label(name, label) for name in shares])


def _distributions(curves: Distributions, response: str, axis: "Axes", label: Labels) -> None:
    edges = curves.edges
    bars = axis.bar(edges[:-1], curves.heights, np.diff(edges), align="edge", color="0.82", edgecolor="white")
    style: dict[str, Any] = {"marker": "o" if curves.discrete and edges[1] - edges[0] == 1 else "", "markersize": 3.5}
    (sampled,) = axis.plot(curves.grid, curves.sampled, color=_FLAGGED, **style)
    (population,) = axis.plot(curves.grid, curves.population, linestyle="--", color=COLOURS[0], **style)
    axis.set(title=label("Distribution"), xlabel=label.variable(response), xlim=(edges[0], edges[-1]))
    axis.set_ylabel(label("Probability" if curves.discrete else "Density"))
    if curves.discrete:
        axis.locator_params(axis="x", integer=True)
    names = ["Observed sample", "Fitted sample", "Fitted population"]
    _legend(axis, [bars, sampled, population], [*map(label, names)])


def _spread(spread: pd.DataFrame, axis: "Axes", label: Labels) -> None:
    spread = _worst(spread)
    places, factor = -np.arange(len(spread)), np.exp(_NORMAL_QUANTILE * spread["std_error"] / spread["ratio"])
    colours = _colours(spread)
    axis.hlines(places, spread["ratio"] / factor, spread["ratio"] * factor, colors=colours)
    axis.scatter(spread["ratio"], places, c=colours, s=20)
    axis.axvline(1, color="0.6", linewidth=1)
    _name_rows(axis, [_group_label(group, label) for group in spread["description"]])
    axis.set(title=label("Spread"), xlabel=label("Observed variance / fitted variance"))


def _retention(counts: pd.DataFrame, response: str, axis: "Axes", label: Labels) -> None:
    table = pd.DataFrame({name: counts[name, "stayed"] / counts[name].sum(axis=1) for name in ("Low", "High")})
    places = np.arange(len(table))
    lines = [axis.plot(places, table[name], marker=MARKERS[k], color=COLOURS[k])[0] for k, name in enumerate(table)]
    step = 1 + len(table) // _MOST_GROUPS
    axis.set_xticks(places[::step], [wrapped(label(wave), 12) for wave in table.index[::step]])
    axis.set(title=label("Retention"), xlabel=label(str(table.index.name)), ylabel=label("Share who are seen again"))
    _legend(axis, lines, [f"{label(name)} {label.variable(response)}" for name in table])
