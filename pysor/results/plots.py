"""Figures. matplotlib is imported only when one is drawn."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.errors import require
from pysor.fitting.fitted import Fitted
from pysor.numerics.rows import part
from pysor.numerics.support import extent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_BARS = 45  # in the histogram of a count


def _figure(rows: int, columns: int, width: float, height: float) -> tuple["Figure", list[Any]]:
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    figure, axes = pyplot.subplots(rows, columns, figsize=(width, height), layout="constrained", squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")


def bins(values: np.ndarray, count: int) -> np.ndarray:
    """0, 1, ... for groups of about equal size. Equal values share a group."""
    distinct, where = np.unique(values, return_inverse=True)
    if len(distinct) <= count:
        return where
    edges = np.quantile(values, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def binned(groups: np.ndarray, weights: np.ndarray | None, **columns: np.ndarray) -> pd.DataFrame:
    weight = np.ones(len(groups)) if weights is None else weights
    means = {
        name: np.bincount(groups, weight * column) / np.bincount(groups, weight) for name, column in columns.items()
    }
    return pd.DataFrame({"rows": np.bincount(groups), **means})


@dataclass(frozen=True)
class CheckCurves:
    """What the figure of a check draws: group means, a histogram and densities, and no rows of data."""

    response: str
    discrete: bool
    shares: pd.DataFrame
    edges: np.ndarray
    heights: np.ndarray
    grid: np.ndarray
    population: np.ndarray
    sampled: np.ndarray


def check_curves(fitted: Fitted, shares: np.ndarray) -> CheckCurves:
    sample, discrete = fitted.sample, fitted.estimate.family.discrete
    table = binned(bins(sample.y, 20), sample.weights, y=sample.y, observed=sample.z, fitted=shares)
    low, high = np.quantile(sample.y, [0.001, 0.99] if discrete else [0.002, 0.998], method="nearest")
    if discrete:
        high, step = max(high, low + 1), np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low - 0.5, high + step, step)
    else:
        edges = np.linspace(low, high, 41)
    heights = np.histogram(sample.y, edges, weights=sample.weights)[0] / len(sample.y) / np.diff(edges)
    return CheckCurves(fitted.prepared.y.name, discrete, table, edges, heights, *distributions(fitted))


def check_figure(curves: CheckCurves, spread: pd.DataFrame) -> "Figure":
    panels = 2 + (not spread.empty)
    figure, axes = _figure(1, panels, 4.4 * panels, 3.8)
    table, name = curves.shares, _plain(curves.response)
    axes[0].plot(table["y"], table["observed"], "o", color="0.3", label="observed")
    axes[0].plot(table["y"], table["fitted"], color=_COLOURS[1], label="fitted")
    axes[0].set(title="Auxiliary model", xlabel=name, ylabel="share of the sample with Z = 1", ylim=(-0.03, 1.03))
    axes[0].legend(frameon=False)
    _distributions(axes[1], curves)
    axes[1].set(title="Distribution of the response", xlabel=name)
    if not spread.empty:
        places, half = -np.arange(len(spread)), np.exp(1.96 * spread["std_error"] / spread["ratio"])
        colours = np.where(spread["far"], _COLOURS[1], "0.3")
        axes[2].hlines(places, spread["ratio"] / half, spread["ratio"] * half, colors=colours)
        axes[2].scatter(spread["ratio"], places, c=colours)
        axes[2].axvline(1, color="0.6", linewidth=1)
        axes[2].set_yticks(places, [*map(_plain, spread.index)])
        axes[2].set(title="Spread", xlabel="observed / fitted variance")
    return figure


def distributions(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Responses, with the population and sampled densities there, averaged over the sample's covariates."""
    sample, result = fitted.sample, fitted.estimate
    assert result.tilt is not None
    rows = np.unique(np.linspace(0, len(sample.y) - 1, 1500).astype(int))
    mean, phi = result.mean[rows], part(result.nuisance, rows)
    low, high = extent(result.family, mean, phi, 12.0)
    grid = np.union1d(
        np.linspace(low, high, 500), np.linspace(max(low, sample.y.min()), min(high, sample.y.max()), 300)
    )
    law = result.family.distribution(mean, phi)
    if result.family.discrete:
        grid = np.unique(np.rint(grid))
    population = (law.pmf if result.family.discrete else law.pdf)(grid[:, None])
    with np.errstate(over="ignore"):
        sampled = population * result.tilt.rho(result.tilt.terms(grid), rows)
    widths = np.gradient(grid)
    sampled *= (widths @ population) / (widths @ sampled)
    weights = part(sample.weights, rows)
    return grid, np.average(population, 1, weights), np.average(sampled, 1, weights)


def _distributions(axis: Any, curves: CheckCurves) -> None:
    edges, discrete = curves.edges, curves.discrete
    grid, population, sampled = curves.grid, curves.population, curves.sampled
    axis.bar(
        edges[:-1],
        curves.heights,
        np.diff(edges),
        align="edge",
        color="0.82",
        edgecolor="white",
        label="observed sample",
    )
    marker = "o" if discrete and edges[1] - edges[0] == 1 else ""
    axis.plot(grid, sampled, marker=marker, markersize=3.5, color=_COLOURS[1], label="fitted sample")
    axis.plot(
        grid, population, marker=marker, markersize=3.5, linestyle="--", color=_COLOURS[0], label="fitted population"
    )
    axis.set(xlim=(edges[0], edges[-1]), ylabel="probability" if discrete else "density")
    if discrete:
        axis.locator_params(axis="x", integer=True)
    axis.legend(frameon=False)


def _log_axis(axis: Any, which: str) -> None:
    from matplotlib import ticker

    getattr(axis, f"set_{which}scale")("log")
    scale = getattr(axis, f"{which}axis")
    low, high = scale.get_view_interval()
    subs = (1, 1.5, 2, 3, 5, 7) if high / low < 12 else (1, 2, 5) if high / low < 300 else (1,)
    locator = ticker.LogLocator(subs=subs) if high / low > 3 else ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    scale.set_major_locator(locator)
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
    scale.set_minor_locator(ticker.NullLocator())


def forest_figure(table: pd.DataFrame, label: str, ratios: bool) -> "Figure":
    terms, fits = list(dict.fromkeys(table["term"])), list(dict.fromkeys(table["fit"]))
    figure, (axis,) = _figure(1, 1, 7, 1.2 + len(terms) * (0.2 + 0.13 * len(fits)))
    for k, name in enumerate(fits):
        own, colour = table[table["fit"] == name], _COLOURS[k % len(_COLOURS)]
        places = -np.array([terms.index(term) for term in own["term"]]) - 0.7 * (k - (len(fits) - 1) / 2) / len(fits)
        axis.hlines(places, own["conf_low"], own["conf_high"], color=colour)
        axis.plot(own["estimate"], places, "osD^v"[k % 5], color=colour, markersize=5, label=f"fit {k}")
    axis.axvline(float(ratios), color="0.6", linewidth=1, zorder=0)
    axis.set_yticks(-np.arange(len(terms)), [*map(_plain, terms)])
    axis.set_xlabel(label)
    if ratios:
        _log_axis(axis, "x")
    # The names are set afterwards, because matplotlib leaves out a label that starts with an underscore.
    legend = figure.legend(loc="outside upper center", ncols=min(len(fits), 4), frameon=False)
    for text, name in zip(legend.get_texts(), fits, strict=True):
        text.set_text(_plain(name))
    return figure


def sensitivity_figure(table: pd.DataFrame, tipping: pd.DataFrame, label: str, varied: str, ratios: bool) -> "Figure":
    terms = list(tipping.index)
    columns = 2 if len(terms) == 4 else min(len(terms), 3)
    rows = -(-len(terms) // columns)
    figure, axes = _figure(rows, columns, 3.6 * columns, 2.6 * rows + 0.3)
    for axis, term in zip(axes, terms, strict=False):
        own = table[table["term"] == term]
        axis.fill_between(own["multiple"], own["conf_low"], own["conf_high"], color=_COLOURS[0], alpha=0.2, linewidth=0)
        axis.plot(own["multiple"], own["estimate"], "o-", color=_COLOURS[0], markersize=3)
        axis.axhline(float(ratios), color="0.4", linewidth=1)
        for multiple in tipping.loc[term, ["below", "above"]].dropna():
            axis.axvline(multiple, color=_COLOURS[1], linestyle="--")
        axis.set_title(_plain(term))
        _log_axis(axis, "x")
    for axis in axes[len(terms) :]:
        axis.set_visible(False)
    key = " (dashed: significance is gained or lost)" if tipping[["below", "above"]].notna().any(axis=None) else ""
    figure.supxlabel(f"multiple of {_plain(varied)}{key}", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return figure
