"""Several fits next to each other, as in the paper's Table 5."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pysor.errors import SORError
from pysor.results import plots
from pysor.results.inference import ratio_name
from pysor.results.printing import Block, Printable, figures
from pysor.results.result import SORResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Printable):
    """Estimates and intervals of several fits."""

    def __init__(self, fits: Mapping[str, SORResult], level: float, exponentiate: bool) -> None:
        tables = {name: fit.tidy(level=level, exponentiate=exponentiate) for name, fit in fits.items()}
        self._table, self._exponentiate = pd.concat(tables, names=["fit"]).reset_index(), exponentiate
        kinds = dict.fromkeys(ratio_name(fit._fitted) if exponentiate else "Estimate" for fit in fits.values())
        self._label = f"{' or '.join(kinds)} ({100 * level:g}% interval)"
        self._failed = [name for name, fit in fits.items() if not fit.converged]

    def tidy(self) -> pd.DataFrame:
        """One row for each fit and coefficient."""
        return self._table.copy()

    def plot(self) -> "Figure":
        """A forest plot. Fits that did not converge are not drawn."""
        return plots.forest_figure(self._table[~self._table["fit"].isin(self._failed)], self._label, self._exponentiate)

    def _blocks(self) -> Sequence[Block]:
        columns = {}
        for name, rows in self._table.groupby("fit", sort=False):
            parts = zip(*(figures(rows[column], 3) for column in ("estimate", "conf_low", "conf_high")), strict=True)
            cells = ["not converged" if name in self._failed else "{} ({}, {})".format(*part) for part in parts]
            columns[name] = dict(zip(rows["term"], cells, strict=True))
        return [self._label, pd.DataFrame(columns, list(dict.fromkeys(self._table["term"]))).fillna("")]


def compare_fits(
    fits: Mapping[str, SORResult] | Sequence[SORResult], *, level: float = 0.95, exponentiate: bool = False
) -> Comparison:
    """Set fits side by side, as a table and a forest plot. A mapping's keys name them; a list's are named by method."""
    items = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | Sequence) else []
    if not items or not all(isinstance(fit, SORResult) for fit in items):
        raise SORError("compare_fits needs a list or a mapping of fits, as in compare_fits([fit.naive(), fit]).")
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else [fit.method for fit in items]
    names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
    return Comparison(dict(zip(names, items, strict=True)), level, exponentiate)
