"""The printed summary of a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysor.results.fitting import Fitted
from pysor.results.inference import coefficient_table, ratio_name
from pysor.results.printing import Block, Printable, figures, p_text
from pysor.results.spread import spread_finding, spread_table

_TITLES = {
    "SOR": "Sequential offsetted regression",
    "naive": "Naive GEE (the sampling is ignored)",
    "IPW": "GEE weighted by inverse sampling probabilities",
}
_FEW_CLUSTERS = 50


class Summary(Printable):
    """A fit's table and remarks. It has the fields of R's summary; `wald_test` holds the z statistics."""

    def __init__(self, fitted: Fitted, level: float, exponentiate: bool) -> None:
        self._fitted, self._level, self._exponentiate = fitted, level, exponentiate
        self._table = coefficient_table(fitted, level, exponentiate)
        plain = coefficient_table(fitted).rename_axis(None)
        self.coefs, self.se_coefs = plain["estimate"], plain["std_error"]
        self.wald_test, self.p = plain["statistic"], plain["p_value"]
        self.coefnames = fitted.names
        self.family = fitted.prepared.model.family.label
        self.call = fitted.prepared.call.text

    def _blocks(self) -> Sequence[Block]:
        fitted, table, share = self._fitted, self._table, f"{100 * self._level:g}%"
        columns = {
            ratio_name(fitted) if self._exponentiate else "Estimate": figures(table["estimate"]),
            "SE of log" if self._exponentiate else "Std. err.": figures(table["std_error"]),
            "z": [f"{value:.2f}" for value in table["statistic"]],
            "p": [p_text(value) for value in table["p_value"]],
            f"{share} low": figures(table["conf_low"]),
            f"{share} high": figures(table["conf_high"]),
        }
        banner = [] if fitted.estimate.converged else ["NOT CONVERGED: these estimates are not to be used."]
        notes = "\n".join(f"Note: {remark}" for remark in remarks(fitted))
        return [*banner, _heading(fitted), pd.DataFrame(columns, fitted.names), *filter(None, [notes])]


def _span(values: np.ndarray | float) -> str:
    low, high = f"{np.min(values):.4g}", f"{np.max(values):.4g}"
    return low if low == high else f"{low} to {high}"


def _heading(fitted: Fitted) -> str:
    prepared, result = fitted.prepared, fitted.estimate
    call, model = prepared.call, prepared.model
    lines = [_TITLES[fitted.method], f"Model: {call.y_formula}  ({model.family.label}, {model.link.name} link)"]
    if fitted.method == "SOR":
        h = getattr(model.h, "text", "y")
        lines.append(f"Auxiliary: {call.w1_formula}, and h = {h} times {call.w2_formula}")
    ratio = "" if fitted.method == "naive" else f", sampling ratio {_span(prepared.sample.ratio)}"
    lines.append(f"Sample: {len(prepared.rows):,} rows in {len(prepared.subjects):,} clusters{ratio}")
    lines.append(
        f"Correlation: {model.correlation.name}" + (f", alpha {_span(result.alpha)}" if len(result.alpha) else "")
    )
    if result.family.has_dispersion:
        how = "known" if model.known_dispersion else call.dispersion_formula or "estimated"
        lines.append(f"Dispersion: {_span(result.phi)} ({how})")
    if prepared.covariance.kind != "robust":
        lines.append(f"Standard errors: {prepared.covariance.kind.replace('_', '-')}")
    return "\n".join(lines)


def remarks(fitted: Fitted) -> list[str]:
    prepared, ratio = fitted.prepared, fitted.prepared.sample.ratio
    found = [prepared.y.coding, prepared.z.coding, *map(str, fitted.notes)]
    uncorrected = bool(np.all(ratio == 1))
    if fitted.method != "naive" and uncorrected:
        found.append("pi1_pi0_ratio is 1, so no correction for the sampling was made.")
    if fitted.method == "SOR" and fitted.estimate.converged and not uncorrected:
        found.append(spread_finding(fitted, spread_table(fitted)))
    if len(prepared.subjects) < _FEW_CLUSTERS and prepared.covariance.kind == "robust":
        found.append("With so few clusters the sandwich runs small. Consider cov_type='bias_reduced'.")
    return list(filter(None, found))
