"""The printed summary of a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysor.fitting.fitted import Fitted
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
    """A fit's table of coefficients with remarks, as `SORResult.summary` returns it.

    It holds its table and text, and no rows of data. Its attributes are the fields of R's summary.

    Attributes:
        coefs: The estimates, never exponentiated.
        se_coefs: Their standard errors.
        wald_test: The Wald statistics, z = estimate / standard error.
        p: Their two-sided p-values, from the normal distribution.
        coefnames: The names of the coefficients.
        family: The family, as R prints it.
        call: The call that made the fit, as text.

    Examples:
        >>> summary = fit.summary()
        >>> print(f"{summary.wald_test['girl:time']:.2f}")
        3.15
    """

    def __init__(self, fitted: Fitted, level: float, exponentiate: bool) -> None:
        self._printed = _printed_blocks(fitted, level, exponentiate)
        plain = coefficient_table(fitted).rename_axis(None)
        self.coefs, self.se_coefs = plain["estimate"], plain["std_error"]
        self.wald_test, self.p = plain["statistic"], plain["p_value"]
        self.coefnames = fitted.names
        self.family = fitted.prepared.model.family.label
        self.call = fitted.prepared.call.text

    def _blocks(self) -> Sequence[Block]:
        return self._printed


def _printed_blocks(fitted: Fitted, level: float, exponentiate: bool) -> list[Block]:
    table = coefficient_table(fitted, level, exponentiate)
    columns = {
        ratio_name(fitted) if exponentiate else "Estimate": figures(table["estimate"]),
        "SE of log" if exponentiate else "Std. err.": figures(table["std_error"]),
        "z": [f"{value:.2f}" for value in table["statistic"]],
        "p": [p_text(value) for value in table["p_value"]],
        f"{100 * level:g}% low": figures(table["conf_low"]),
        f"{100 * level:g}% high": figures(table["conf_high"]),
    }
    blocks: list[Block] = [_heading(fitted), pd.DataFrame(columns, fitted.names)]
    if not fitted.estimate.converged:
        blocks.insert(0, "NOT CONVERGED: these estimates are not to be used.")
    if notes := remarks(fitted):
        blocks.append("\n".join(f"Note: {note}" for note in notes))
    return blocks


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
    ratio = "" if fitted.method == "naive" else f", sampling ratio {_span(prepared.sample.sampling.ratios)}"
    lines.append(f"Sample: {len(prepared.rows):,} rows in {len(prepared.subjects):,} clusters{ratio}")
    lines.append(
        f"Correlation: {model.correlation.name}" + (f", alpha {_span(result.alpha)}" if len(result.alpha) else "")
    )
    if result.family.has_dispersion:
        how = "known" if model.known_dispersion else call.dispersion_formula or "estimated"
        lines.append(f"Dispersion: {_span(result.nuisance)} ({how})")
    if prepared.covariance.kind != "robust":
        lines.append(f"Standard errors: {prepared.covariance.kind.replace('_', '-')}")
    return "\n".join(lines)


def remarks(fitted: Fitted) -> list[str]:
    prepared, ratio = fitted.prepared, fitted.prepared.sample.sampling.ratios
    found = [prepared.y.coding, prepared.z.coding, *map(str, fitted.notes)]
    uncorrected = bool(np.all(ratio == 1))
    if fitted.method != "naive" and uncorrected:
        found.append("pi1_pi0_ratio is 1, so no correction for the sampling was made.")
    if fitted.method == "SOR" and fitted.estimate.converged and not uncorrected:
        found.append(spread_finding(fitted, spread_table(fitted)))
    if len(prepared.subjects) < _FEW_CLUSTERS and prepared.covariance.kind == "robust":
        found.append("With so few clusters the sandwich runs small. Consider cov_type='bias_reduced'.")
    return list(filter(None, found))
