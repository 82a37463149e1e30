"""Whether the SOR model holds: against IPW, and in its spread, its h and its auxiliary fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pysor.data.hfunc import Expression
from pysor.errors import SORError
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.refits import with_covariance, with_pi0
from pysor.numerics.auxiliary import AuxiliaryFit, fit_auxiliary
from pysor.numerics.basis import orthonormalise
from pysor.numerics.problem import Sample
from pysor.results import plots
from pysor.results.inference import wald_table
from pysor.results.printing import Block, Printable, figures, p_text
from pysor.results.spread import spread_finding, spread_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.05
_SAME = 1e-4  # standard errors: a direction in which SOR and IPW are one estimator


class Check(Printable):
    """Diagnostics of a SOR fit.

    Attributes:
        p_value, statistic, df: The test that SOR and IPW estimate the same coefficients.
        by_coefficient: The same for each coefficient.
        spread: Observed over fitted variance, overall and at each end of each covariate.
        h_p_value: The test of h against a richer one; NaN where there is none richer.
        calibration, calibration_p_value: Observed and fitted shares of Z = 1, by tenths of the fitted share.
        findings: What these show and what to try, in words.
    """

    def __init__(self, fitted: Fitted, pi0: object) -> None:
        if fitted.method != "SOR":
            raise SORError(
                f"check() examines a SOR fit. The {fitted.method} fit has no model of the sampling to check."
            )
        fitted.require_convergence("its checks")
        self._fitted, sample = fitted, fitted.sample
        self._against_ipw(pi0)
        self.spread = spread_table(fitted)
        with np.errstate(all="ignore"):
            auxiliary = fit_auxiliary(sample, fitted.prepared.model.h)
        self._shares = auxiliary.fitted[0]
        self.h_p_value = _score_test(sample, auxiliary, _richer(sample.y))
        tenths = plots.bins(auxiliary.fitted[0].round(12), 10)
        self.calibration = plots.binned(tenths, sample.weights, observed=sample.z, fitted=auxiliary.fitted[0])
        self.calibration_p_value = _score_test(sample, auxiliary, np.arange(tenths.max() + 1)[:, None] == tenths)
        self.findings = self._findings()

    def _against_ipw(self, pi0: object) -> None:
        prepared = with_covariance(self._fitted.prepared, "robust")
        # A tight tolerance, because the two may differ by a small part of a standard error.
        prepared = replace(prepared, model=replace(prepared.model, tol=min(prepared.model.tol, 1e-8)))
        sor, ipw = fit_by("sor", prepared), fit_by("ipw", with_pi0(prepared, pi0))
        for fit in (sor, ipw):
            fit.require_convergence("the comparison of SOR and IPW")
        gap = sor.estimate.beta - ipw.estimate.beta
        effects = sor.estimate.plain_influence["mean"] - ipw.estimate.plain_influence["mean"]
        errors = np.linalg.norm(effects, axis=0)
        table = wald_table(sor.names, gap, errors, 0.95)
        self.by_coefficient = pd.DataFrame(
            {"sor": sor.estimate.beta, "ipw": ipw.estimate.beta, "difference": gap, "std_error": errors}, table.index
        ).assign(p_value=table["p_value"].where(errors > _SAME * ipw.errors, 1.0))
        # In units of IPW's own errors, so that directions with no difference can be told and left out.
        to_units = np.linalg.pinv(ipw.root / ipw.errors) / ipw.errors[:, None]
        _, singular, directions = np.linalg.svd(effects @ to_units, full_matrices=False)
        used = singular > _SAME
        self.statistic = float(np.sum((directions[used] @ (gap @ to_units) / singular[used]) ** 2))
        self.df = int(used.sum())
        self.p_value = float(special.chdtrc(self.df, self.statistic)) if self.df else 1.0
        self._largest = float(np.max(np.abs(gap) / sor.errors))

    def _findings(self) -> list[str]:
        verdict = "differ" if self.p_value < _LEVEL else "agree"
        found = [
            f"SOR and IPW {verdict} (p {_equals(self.p_value)}); the largest gap is {self._largest:.2f} standard "
            "errors."
        ]
        if self.p_value < _LEVEL:
            found[0] += " IPW needs no model of the distribution, so doubt SOR, and mend the model or report ipw()."
        if not self.spread.empty:
            ratios = self.spread["ratio"]
            found.append(
                spread_finding(self._fitted, self.spread)
                or f"The spread is not clearly off: the observed variance is {ratios.min():.2f} to {ratios.max():.2f} "
                "times the fitted one."
            )
        if self.h_p_value < _LEVEL:
            found.append(f'A richer h fits Z better (p {_equals(self.h_p_value)}). Try hfunc="ns(y, 4)", or more df.')
        elif self.h_p_value >= _LEVEL:
            found.append(f"A richer h fits Z no better (p {_equals(self.h_p_value)}).")
        if self.calibration_p_value < _LEVEL:
            found.append(
                f"The auxiliary model is not well calibrated (p {_equals(self.calibration_p_value)}). "
                "Try a richer hfunc, or more terms in w1_formula and w2_formula."
            )
        elif self.calibration_p_value >= _LEVEL:
            found.append(f"The auxiliary model shows no lack of calibration (p {_equals(self.calibration_p_value)}).")
        return found

    def _blocks(self) -> Sequence[Block]:
        table = self.by_coefficient
        names = {"sor": "SOR", "ipw": "IPW", "difference": "Difference", "std_error": "Std. err."}
        columns = {label: figures(table[name]) for name, label in names.items()} | {
            "p": [*map(p_text, table["p_value"])]
        }
        return ["\n".join(f"- {finding}" for finding in self.findings), pd.DataFrame(columns, list(table.index))]

    def plot(self) -> "Figure":
        """The auxiliary fit against y, the three distributions of y, and the spread."""
        if isinstance(self._curves, SORError):
            raise self._curves
        return plots.check_figure(self._curves, self.spread)

    @cached_property
    def _curves(self) -> plots.CheckCurves | SORError:
        """An error is kept for `plot` to raise, so that a check whose figure cannot be drawn still pickles."""
        try:
            return plots.check_curves(self._fitted, self._shares)
        except SORError as error:
            return error

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the curves of the figure in place of the fit and its rows."""
        state = vars(self) | {"_curves": self._curves}
        return {name: item for name, item in state.items() if name not in ("_fitted", "_shares")}


def _equals(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"= {p:.2g}"


def _richer(y: np.ndarray) -> np.ndarray:
    """Columns that free the shape of h: a spline whose knots no user's h is likely to share, or a level for each y."""
    distinct = np.unique(y)
    if len(distinct) <= 6:
        return distinct[:, None] == y
    # On the scale of ranks, so that a long tail leaves no column resting on a few rows.
    ordered = np.sort(y)
    ranks = (np.searchsorted(ordered, y) + np.searchsorted(ordered, y, side="right")).astype(float)
    return Expression("ns(y, 5)", ranks, {})(ranks)


def _score_test(sample: Sample, auxiliary: AuxiliaryFit, extra: np.ndarray) -> float:
    """The p-value for adding columns to the auxiliary model, with the scores summed within clusters."""
    fitted = auxiliary.fitted[0]
    root = np.sqrt(sample.weigh(fitted * (1 - fitted)))
    own = orthonormalise(auxiliary.finite_directions[0].T @ auxiliary.basis.columns * root)
    columns = own.transform.T @ auxiliary.finite_directions[0].T @ auxiliary.basis.columns
    residual = extra - (extra * root) @ own.columns.T / len(root) @ columns
    # What the model already spans, or fits with certainty, is not tested.
    values, vectors = np.linalg.eigh((residual * root) @ (residual * root).T)
    tested = values > 1e-8 * len(root)
    if not tested.any():
        return np.nan
    residual = (vectors[:, tested] / np.sqrt(values[tested])).T @ residual
    by_row = residual * sample.weigh(sample.z - fitted)
    by_cluster = sample.clusters.totals(by_row)
    # A row's own variance is the model's: the empirical one is far too small where Z is nearly certain. Only the
    # covariance between a subject's rows is empirical, and it may add to the variance but not take from it.
    between, directions = np.linalg.eigh(by_cluster @ by_cluster.T - by_row @ by_row.T)
    variance = sample.weigh(residual * root**2) @ residual.T + (directions * np.maximum(between, 0)) @ directions.T
    score = by_cluster.sum(axis=1)
    return float(special.chdtrc(len(score), score @ np.linalg.solve(variance, score)))
