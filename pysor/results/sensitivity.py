"""The fit under other sampling ratios (the paper's Tables 2 and 3), and where its conclusions change."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.data.arguments import finite_numbers
from pysor.errors import ConvergenceWarning, SORError, warn
from pysor.results import plots
from pysor.results.fitting import Fitted, refit_with_ratio
from pysor.results.inference import coefficient_table, critical_value, ratio_name
from pysor.results.printing import Block, Printable, figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MULTIPLES = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3, 4)


class Sensitivity(Printable):
    """Refits over multiples of the sampling ratio.

    Attributes:
        tipping_points: For each coefficient, its conclusion ("positive", "negative" or "inconclusive") and the
            nearest multiples `below` and `above` 1 at which that changes. NaN means not within the range tried.
    """

    def __init__(
        self, fitted: Fitted, multiples: Any, stratum: np.ndarray | None, level: float, exponentiate: bool
    ) -> None:
        if fitted.method == "naive":
            raise SORError("The naive fit does not use the sampling ratio. Call sensitivity() on the SOR or IPW fit.")
        fitted.require_convergence("a sensitivity analysis")
        grid = np.union1d(finite_numbers("multiples", MULTIPLES if multiples is None else multiples), [1.0])
        if grid[0] <= 0:
            raise SORError(f"multiples must be positive, but has {grid[0]:g}.")
        self._fitted, self._stratum, self._critical = fitted, stratum, critical_value(level)
        self._exponentiate, self._label = exponentiate, ratio_name(fitted) if exponentiate else "Estimate"
        fits = {multiple: fitted if multiple == 1 else self._refit(multiple) for multiple in grid.tolist()}
        empty = coefficient_table(fitted, level, exponentiate) * np.nan
        tables = {m: empty if fit is None else coefficient_table(fit, level, exponentiate) for m, fit in fits.items()}
        self._table = pd.concat(tables, names=["multiple"]).reset_index()
        self._notes = [f"{m:.3g}" for m, fit in fits.items() if fit is None]
        if self._notes:
            self._notes = [f"The fit failed at the multiple(s) {', '.join(self._notes)}, which are NaN in the table."]
            warn(ConvergenceWarning(self._notes[0]))
        seen = {type(note) for note in fitted.notes}
        for multiple, fit in fits.items():
            for note in fit.notes if fit else ():
                if type(note) not in seen:
                    seen.add(type(note))
                    self._notes.append(f"At the multiple {multiple:.3g}: {note}")
                    warn(type(note)(self._notes[-1]))
        self.tipping_points = self._tipping({m: _statistics(fit) for m, fit in fits.items() if fit})

    def _refit(self, multiple: float) -> Fitted | None:
        try:
            refit = refit_with_ratio(self._fitted, multiple, self._stratum)
        except SORError:
            return None
        return refit if refit.estimate.converged else None

    def _tipping(self, statistics: dict[float, np.ndarray]) -> pd.DataFrame:
        signs = {m: np.sign(z) * (np.abs(z) > self._critical) for m, z in statistics.items()}
        table = pd.DataFrame(
            {"conclusion": np.array(["inconclusive", "positive", "negative"])[signs[1].astype(int)]},
            pd.Index(self._fitted.names, name="term"),
        )
        for side, path in (("below", [m for m in reversed(signs) if m <= 1]), ("above", [m for m in signs if m >= 1])):
            points = np.full(len(table), np.nan)
            for j, sign in enumerate(signs[1]):
                if (k := next((k for k, m in enumerate(path) if signs[m][j] != sign), None)) is not None:
                    edge = self._critical * (sign or signs[path[k]][j])
                    points[j] = self._crossing(j, edge, path[k - 1], path[k])
            table[side] = points
        return table

    def _crossing(self, j: int, edge: float, start: float, stop: float) -> float:
        from scipy.optimize import brentq

        def excess(logarithm: float) -> float:
            refit = self._refit(float(np.exp(logarithm)))
            if refit is None:
                raise SORError(f"The fit failed near the multiple {np.exp(logarithm):.3g}. Try a narrower range.")
            return float(_statistics(refit)[j] - edge)

        return float(np.exp(brentq(excess, np.log(start), np.log(stop), xtol=1e-4)))

    def tidy(self) -> pd.DataFrame:
        """One row for each multiple and coefficient."""
        return self._table.copy()

    def plot(self) -> "Figure":
        """Each coefficient and its interval against the multiple."""
        return plots.sensitivity_figure(self._table, self.tipping_points, self._label, self._exponentiate)

    def _blocks(self) -> Sequence[Block]:
        columns = {f"x{m:.3g}": figures(rows["estimate"], 3) for m, rows in self._table.groupby("multiple")}
        changes = [
            f"{term} is {conclusion}; that changes at {' and '.join(f'x{m:.3g}' for m in points if m == m)}."
            for term, conclusion, *points in self.tipping_points.itertuples()
            if not np.isnan(points).all()
        ]
        where = "" if self._stratum is None else f" in {self._stratum.sum():,} of the {len(self._stratum):,} rows"
        return [
            f"{self._label} at multiples of the sampling ratio{where}",
            pd.DataFrame(columns, self._fitted.names),
            "\n".join([*(changes or ["No conclusion changes in this range."]), *self._notes]),
        ]


def _statistics(fitted: Fitted) -> np.ndarray:
    return fitted.estimate.beta / fitted.errors
