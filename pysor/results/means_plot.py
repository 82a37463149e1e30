"""The figure of marginal means: trajectories by group."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.fitting.fitted_rows import Grid, setting_text
from pysor.formula.values import level_label
from pysor.results.drawing import COLOURS, LINES, MARKERS, Labels, name_entries, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 12  # with more values than this, a line has no markers
_GROUP_WIDTH = 0.4  # of the space between two levels


def means_figure(table: pd.DataFrame, grid: Grid, x: str, quantity: str, ax: Any, labels: Any) -> "Figure":
    """Three or more numbers on the axis give lines with bands. Anything else gives points with bars."""
    label, values = Labels(labels), grid[x]
    figure, (axis,) = panels(ax, 1, (6, 3.8))
    as_lines = len(values) > 2 and all(isinstance(value, int | float) for value in values)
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
        ticks = [label(setting_text({x: value}), otherwise=level_label(value)) for value in values]
        axis.set_xticks(range(len(values)), ticks)
        axis.set_xlim(-0.5, len(values) - 0.5)
    elif all(float(value).is_integer() for value in values):
        axis.locator_params(axis="x", integer=True)
    axis.set(xlabel=label(x), ylabel=label(quantity))
    if others:
        names = [
            ", ".join(label(setting_text({name: value})) for name, value in zip(others, key, strict=True))
            for key, _ in groups
        ]
        name_entries(axis.legend(entries, [" "] * len(entries), frameon=False), names)
    return figure
