"""The report that `sensitivity()` returns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.data.arguments import finite_numbers, number
from pysor.diagnostics.sensitivity import NOT_TESTED, Variation, refit_at, refit_warnings, tipping_points
from pysor.errors import SORError, warn
from pysor.fitting.fitted import Fitted
from pysor.fitting.refits import level_of_z
from pysor.results.findings import Wording
from pysor.results.journal import subgroup_note, with_sizes
from pysor.results.record import Record
from pysor.results.render.labels import Labels
from pysor.results.render.plots import sensitivity_figure
from pysor.results.render.printing import Block, Printable, decimals
from pysor.results.render.tables import Exported, Style, coefficient_table
from pysor.results.whom import marker_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MULTIPLES = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3, 4)


def with_levels_named(varied: Variation, fitted: Fitted, z_level: object) -> Variation:
    """A ratio can be read either way up, so its levels are named unless they are 0 and 1."""
    levels = marker_levels(fitted)
    if levels == ("0", "1"):
        return varied
    marker = fitted.study.z.name
    level = level_of_z(fitted.study, z_level)
    name = f"the chance of being sampled at {marker} = {levels[level]}"
    if len(levels) == 2 and level == 1:
        name = f"the sampling ratio ({marker} = {levels[1]} over {levels[0]})"
    if varied.prevalences is None:
        return replace(varied, name=name)
    which = f" of {marker} = {levels[1]}"
    in_general = varied.scope_in_general and which + varied.scope_in_general
    return replace(varied, name=name, scope=which + varied.scope, scope_in_general=in_general)


class Sensitivity(Printable):
    """Refits at multiples of the sampling ratio or of the odds of leaving, as `SORResult.sensitivity` returns them.

    It holds its tables and text, and no rows of data.

    Attributes:
        tipping_points: A row for each coefficient. `conclusion` is "positive" or "negative" if the coefficient is
            significant at the given ratio, and "inconclusive" if it is not. It is "no standard error" for the levels
            of a term for each cluster, which are not tested. `below` and `above` are the multiples nearest to 1 at
            which it stops being significant, or becomes so. NaN means not within the range tried.

    Examples:
        >>> fit.sensitivity([0.5, 2]).tipping_points.loc["girl", "conclusion"]
        'negative'
    """

    def __init__(self, fitted: Fitted, varied: Variation, multiples: Any, level: float, exponentiate: bool) -> None:
        fitted.require_convergence("a sensitivity analysis")
        grid = np.union1d(finite_numbers("multiples", MULTIPLES if multiples is None else multiples), [1.0]).tolist()
        if grid[0] <= 0:
            raise SORError(f"multiples must be positive, but has {grid[0]:g}.")
        level = number("level", level, 0, 1)
        self._exponentiate = exponentiate
        self._record = Record.of(fitted)
        self._label = Record.of(fitted).ratio_name() if exponentiate else "Estimate"
        self._varied, self._scale = varied.name, Record.of(fitted).scale_words(exponentiate)
        self._in_prevalences = varied.prevalences is not None
        self._scopes = varied.scope, varied.scope_in_general or varied.scope
        self._given = varied.label(1)
        # Close multiples need more digits.
        digits = 3 if len({varied.label(multiple) for multiple in grid}) == len(grid) else 15
        self._columns = {multiple: varied.label(multiple, digits) for multiple in grid}

        refit = partial(refit_at, fitted, varied)
        fits, failures = {}, {}
        for multiple in grid:
            try:
                fits[multiple] = fitted if multiple == 1 else refit(multiple)
            except SORError as error:
                failures[multiple] = str(error)
        tables = {multiple: Record.of(fit).table(level, exponentiate) for multiple, fit in fits.items()}
        empty = tables[1] * np.nan
        self._table = pd.concat({m: tables.get(m, empty) for m in grid}, names=["multiple"]).reset_index()

        self._notes = refit_warnings(fits, failures)
        warn(*self._notes)
        self.tipping_points, self._changes = tipping_points(fits, refit, level, exponentiate, varied)
        self._level = level

    def tidy(self) -> pd.DataFrame:
        """Return the table of coefficients at each multiple.

        Returns:
            A row for each `multiple` and `term`, with the columns of `SORResult.tidy`. They are NaN where a fit failed.

        Examples:
            >>> table = fit.sensitivity([0.5, 2]).tidy()
            >>> table.query("term == 'girl'")["estimate"].round(3).tolist()
            [-0.44, -0.419, -0.397]
        """
        return self._table.copy()

    def plot(self, ax: Any = None, *, terms: Any = None, labels: Any = None) -> "Figure":
        """Draw each coefficient and its interval against the multiple, with dashed lines at the tipping points.

        Args:
            ax: The matplotlib axes to draw on, one for each coefficient. By default a new figure is made.
            terms: The coefficients to draw, in order. By default, all.
            labels: A mapping from a coefficient's name, or from any other text in the plot, to the text to show.

        Returns:
            A matplotlib figure with a panel for each coefficient.

        Examples:
            >>> len(fit.sensitivity([0.5, 2]).plot().axes)
            4
        """
        axes = self._label, self._scale, self._varied, self._columns if self._in_prevalences else None
        label = Labels(labels, vocabulary=self._record.vocabulary)
        return sensitivity_figure(self._table, self.tipping_points, *axes, self._exponentiate, ax, terms, label)

    def _styled(self, style: Style) -> Sequence[Exported]:
        label = style.label(self._record.vocabulary)
        heading, table, remarks = self._blocks(digits=style.digits, label=label)
        return [heading, with_sizes(coefficient_table(table, label), [[self._record]], style), remarks]

    def _blocks(
        self, wording: Wording | None = None, digits: int | None = None, label: Labels | None = None
    ) -> Sequence[Block]:
        """A report gives the `wording` of a text that is to be shared."""
        # A report names the subgroup once, in words that may be shared.
        subgroup = self._record.subgroup if wording is None else None
        wording = wording or Wording("")
        scope = self._scopes[bool(wording.min_count)]
        heading = f"{self._label} at multiples of {self._varied}{scope}"
        if self._in_prevalences:
            heading = f"{self._label} at other prevalences{scope}. The one given is {self._given}."
        columns = {self._columns[m]: decimals(rows["estimate"], digits) for m, rows in self._table.groupby("multiple")}
        changes = [
            sentence if label is None else label.term(term) + sentence.removeprefix(term)
            for term, sentence in self._changes.items()
            if term not in wording.hidden
        ]
        if not self._changes:
            percent = 100 * (1 - self._level)
            changes = [f"In this range no coefficient gains or loses significance at the {percent:g}% level."]
        if (self.tipping_points["conclusion"] == NOT_TESTED).any():
            changes.append("The coefficients that have no standard error are not tested.")
        remarks = [
            *subgroup_note(subgroup, label or Labels(None, is_drawn=False)),
            *[f"The estimates are{self._scale}."] * bool(self._scale),
            *changes,
            *map(wording.message, self._notes),
        ]
        return [heading, pd.DataFrame(columns, list(self._table["term"].unique())), "\n".join(remarks)]
