"""Several fits next to each other, as in the paper's Table 5."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.results.coefficients import Coefficients
from pysor.results.inference import correlation_criterion
from pysor.results.render.plots import forest_figure
from pysor.results.render.printing import Block, Printable, figures
from pysor.results.result import SORResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Printable):
    """The estimates and intervals of several fits, as `compare_fits` returns them.

    It prints as a table with a column for each fit. It holds that table, and no rows of data.

    Attributes:
        cic: Each fit's correlation information criterion. Among fits that differ only in the working correlation, and
            are then printed with it, the smallest is the most precise. It cannot compare methods or models of the mean.
            It needs the rows, so it is NaN for a fit that was loaded or pooled.
            It is trace(Omega V), for the coefficients' covariance V and their information Omega under independence.
            See Hin and Wang (2009), Statistics in Medicine 28, 642-658.

    Examples:
        >>> print(pysor.compare_fits([fit.naive(), fit]))
        Estimate (95% interval) on the log scale
        <BLANKLINE>
                                    naive                      SOR
        (Intercept)     0.549 (...)     0.315 (0.212, 0.419)
        ...
    """

    def __init__(self, fits: Mapping[str, Coefficients], level: float, exponentiate: bool) -> None:
        tables = {name: fit.tidy(level=level, exponentiate=exponentiate) for name, fit in fits.items()}
        self._table, self._exponentiate = pd.concat(tables, names=["fit"]).reset_index(), exponentiate
        kinds = dict.fromkeys(fit._record.ratio_name() if exponentiate else "Estimate" for fit in fits.values())
        self._label = f"{' or '.join(kinds)} ({100 * level:g}% interval)"
        self._failed = [name for name, fit in fits.items() if not fit.converged]
        scales = {name: fit._record.scale_words(exponentiate) for name, fit in fits.items()}
        self._scale = next(iter(scales.values()))
        if len(kinds) > 1 or len(set(scales.values())) > 1:
            own = {
                name: fit._record.ratio_name().lower() if exponentiate else f"{fit._record.scale} scale"
                for name, fit in fits.items()
            }
            self._scale = f", with different scales ({'; '.join(f'{name}: {scale}' for name, scale in own.items())})"
        with_rows = {name: fit for name, fit in fits.items() if isinstance(fit, SORResult)}
        cic = {name: correlation_criterion(fit._fitted) for name, fit in with_rows.items()}
        self.cic = pd.Series(cic, list(fits), float, name="cic")
        self._shows_cic = len(with_rows) == len(fits) and _differ_in_correlation(list(with_rows.values()))

    def tidy(self) -> pd.DataFrame:
        """Return the tables of all the fits as one.

        Returns:
            A row for each `fit` and `term`, with the columns of `SORResult.tidy`.

        Examples:
            >>> table = pysor.compare_fits([fit.naive(), fit]).tidy()
            >>> table.query("term == 'girl'")["estimate"].round(3).tolist()
            [-0.374, -0.419]
        """
        return self._table.copy()

    def plot(self, ax: Any = None, *, terms: Any = None, labels: Any = None) -> "Figure":
        """Draw a forest plot. Fits that did not converge are not drawn.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            terms: The coefficients to draw, in order. By default, all.
            labels: A mapping from the name of a coefficient or fit, or any other text in the plot, to the text to show.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = pysor.compare_fits([fit.naive(), fit]).plot()
            >>> [text.get_text() for text in figure.legends[0].get_texts()]
            ['naive', 'SOR']
        """
        converged = self._table[~self._table["fit"].isin(self._failed)]
        return forest_figure(converged, self._label, self._scale, self._exponentiate, ax, terms, labels)

    def _blocks(self) -> Sequence[Block]:
        columns = {}
        for name, rows in self._table.groupby("fit", sort=False):
            parts = zip(*(figures(rows[column], 3) for column in ("estimate", "conf_low", "conf_high")), strict=True)
            cells = ["not converged" if name in self._failed else "{} ({}, {})".format(*part) for part in parts]
            columns[name] = dict(zip(rows["term"], cells, strict=True))
        table = pd.DataFrame(columns, list(dict.fromkeys(self._table["term"]))).fillna("")
        if not self._shows_cic:
            return [self._label + self._scale, table]
        cic = pd.DataFrame([["" if np.isnan(value) else f"{value:.2f}" for value in self.cic]], ["CIC"], table.columns)
        advice = "A smaller CIC means a more precise fit. It does not judge bias."
        return [self._label + self._scale, pd.concat([table, cic]), advice]


def _differ_in_correlation(results: Sequence[SORResult]) -> bool:
    """Whether these are one analysis of one sample, under several working correlations."""
    fits, analyses = [each._fitted for each in results], [each._record.choices | {"CORSTR": ""} for each in results]
    correlations = {(fit.model.correlation.name, len(fit.solution.step.alpha)) for fit in fits}
    first = fits[0].sample
    return len(correlations) > 1 and all(
        analysis == analyses[0]
        and np.array_equal(np.sort(fit.sample.y), np.sort(first.y))
        and np.array_equal(np.sort(fit.sample.sampling.probabilities), np.sort(first.sampling.probabilities))
        for fit, analysis in zip(fits, analyses, strict=True)
    )


def compare_fits(
    fits: Mapping[str, Coefficients] | Sequence[Coefficients], *, level: float = 0.95, exponentiate: bool = False
) -> Comparison:
    """Set fits side by side, as a table and a forest plot.

    Args:
        fits: A mapping from names to fits, or a list of fits, which are then named by their method.
            They may have been loaded or pooled.
        level: The confidence level of the intervals.
        exponentiate: Whether to show estimates and intervals as ratios, such as rate or odds ratios.

    Returns:
        A `Comparison`, which prints as a table and has `tidy()` and `plot()`.

    Examples:
        >>> comparison = pysor.compare_fits({"ignored": fit.naive(), "corrected": fit}, exponentiate=True)
        >>> comparison.tidy().query("term == '(Intercept)'")["estimate"].round(2).tolist()
        [1.73, 1.37]
    """
    items = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | Sequence) else []
    if not items or not all(isinstance(fit, Coefficients) for fit in items):
        raise SORError("compare_fits needs a list or a mapping of fits, as in compare_fits([fit.naive(), fit]).")
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else [fit._record.name for fit in items]
    names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
    return Comparison(dict(zip(names, items, strict=True)), level, exponentiate)
