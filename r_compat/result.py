"""The result of `r_compat.sor`, which prints as R's does."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysor.fitting.fitted import Fitted
from pysor.results.result import SORResult
from r_compat.departures import Departure

_WIDTH = 80


def r_format(values: Any) -> list[str]:
    """A column as R prints it: the fewest digits that show every value to seven, in the shorter notation."""
    values = np.asarray(values, dtype=float)
    parts = [f"{value:.6e}".partition("e") for value in np.abs(values[np.isfinite(values)])]
    digits = [(len(mantissa.rstrip("0")) - 2, int(exponent)) for mantissa, _, exponent in parts] or [(0, 0)]
    decimals, places = (
        max(0, *(count - exponent for count, exponent in digits)),
        max(0, *(count for count, _ in digits)),
    )
    styles = [
        [f"{value:{style}}".replace("nan", "NaN") for value in values] for style in (f".{decimals}f", f".{places}e")
    ]
    return min(styles, key=lambda cells: max(map(len, cells)))


def _frame(row_names: Sequence[str], columns: Sequence[tuple[str, Any]]) -> list[str]:
    margin = max(map(len, row_names))
    blocks: list[list[str]] = []
    for name, values in columns:
        cells = [name, *r_format(values)]
        width = max(map(len, cells)) + 1
        if not blocks or len(blocks[-1][0]) + width >= _WIDTH:
            blocks.append([label.ljust(margin) for label in ("", *row_names)])
        blocks[-1] = [line + cell.rjust(width) for line, cell in zip(blocks[-1], cells, strict=True)]
    return [line for block in blocks for line in block]


class _RLayout:
    call: str
    family: str

    def _body(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        call = textwrap.fill(
            self.call, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
        )
        return "\n".join([call, "", *self._body(), "", f" Reference Distribution:  {self.family} "])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class RSummary(_RLayout):
    """The fields of R's summary. As there, `p` is rounded to 8 decimals."""

    def __init__(self, fit: "RResult") -> None:
        self.coefs, self.se_coefs, self.coefnames = fit.coefs, fit.se_coefs, fit.coefnames
        self.call, self.family = fit.call, fit.family
        self.wald_test = fit.coefs / fit.se_coefs
        self.p = fit.tidy()["p_value"].rename_axis(None).round(8)

    def _body(self) -> list[str]:
        columns = {"Estimates": self.coefs, "Std. Err.": self.se_coefs, "wald": self.wald_test, "p": self.p}
        return _frame(self.coefnames, list(columns.items()))


class RResult(_RLayout):
    """R's fields and a few that R throws away. It has no further analyses, which belong on a `pysor.sor` fit.

    `as_r` says whether these are R's numbers or pysor's, and `departures` names those that apply.
    """

    def __init__(self, fitted: Fitted, departures: list[Departure], as_r: bool) -> None:
        self._fit = fit = SORResult(fitted)
        self.as_r, self.departures = as_r, [departure.name for departure in departures]
        self.coefs, self.se_coefs, self.coefnames = fit.coefs, fit.se_coefs, fit.coefnames
        self.family, self.call = fit.family, fit.call
        self.alpha, self.dispersion, self.gamma = fit.alpha, fit.dispersion, fit.gamma
        self.nobs, self.n_clusters, self.converged, self.n_iter = fit.nobs, fit.n_clusters, fit.converged, fit.n_iter

    def summary(self) -> RSummary:
        return RSummary(self)

    def vcov(self) -> pd.DataFrame:
        return self._fit.vcov()

    def confint(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        return self._fit.confint(level, exponentiate=exponentiate)

    def tidy(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        return self._fit.tidy(level=level, exponentiate=exponentiate)

    def _body(self) -> list[str]:
        banner = [] if self.converged else [" NOT CONVERGED: these estimates are not to be used."]
        return [*banner, " Coefficients: ", *_frame([""], [(name, [value]) for name, value in self.coefs.items()])]
