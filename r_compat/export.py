"""`to_r`: a fit as R code."""

from dataclasses import replace

import numpy as np

from pysor.data.prepare import Prepared
from pysor.errors import SORError, listing
from pysor.fitting.fitted import Fitted, fit_sor
from pysor.formula.labels import quote_name
from pysor.formula.values import Factor
from pysor.numerics.support import extent
from pysor.results.result import SORResult
from r_compat import rcall, rsource
from r_compat.departures import beyond_r, departures
from r_compat.result import RResult

_NEAR = 0.005  # standard errors
_MOST_POINTS = 300


def on_a_support(fitted: Fitted) -> Fitted:
    """The fit on explicit points, which R needs, chosen so that it is as near as can be to the automatic one."""
    prepared, estimate = fitted.prepared, fitted.estimate
    family, y = prepared.model.family, prepared.sample.y
    if prepared.model.support is not None or family.name == "binomial":
        return fitted
    low, high = extent(
        family, estimate.mean, estimate.nuisance, 18 + np.abs(np.log(prepared.sample.sampling.ratios)).max()
    )
    low, high = min(low, y.min()), max(high, y.max())
    if family.discrete:
        return _refit(prepared, np.arange(low, high + 1))
    sigma = float(np.sqrt(estimate.nuisance))
    step = 2.0 ** np.floor(np.log2(sigma / 1.5))
    while True:
        refit = _refit(prepared, step * np.arange(np.floor(low / step), np.ceil(high / step) + 1))
        if (
            not (np.abs(refit.estimate.beta - estimate.beta) > _NEAR * fitted.errors).any()
            or 2 * (high - low) / step > _MOST_POINTS
        ):
            return refit
        step /= 2


def _refit(prepared: Prepared, support: np.ndarray) -> Fitted:
    return fit_sor(replace(prepared, model=replace(prepared.model, support=support)))


def to_r(fit: SORResult | RResult, data: str | None = None) -> str:
    """R code that gives the same fit with the SOR package, and leaves it in `fit`.

    Where R departs from the paper, it is the equivalent call that R computes correctly, and a comment says so.
    `data` names an R data frame with the same rows. Without it, the code holds the columns that the model uses.
    """
    if not isinstance(fit, SORResult | RResult) or (isinstance(fit, SORResult) and fit.method != "SOR"):
        raise SORError("to_r needs a fit from pysor.sor or r_compat.sor.")
    fitted = fit._fitted if isinstance(fit, SORResult) else fit_sor(fit._fit._fitted.prepared)
    if lacking := beyond_r(fitted.prepared):
        raise SORError(f"R's SOR does not have {listing(lacking)}, so there is no R code for this fit.")
    found = departures(fitted := on_a_support(fitted))
    if isinstance(fit, RResult) and fit.as_r:
        call, remark = rcall.as_called(fitted), "This call has R's own numbers."
    elif found and rcall.has_equivalent(fitted, found):
        call, remark = rcall.equivalent(fitted), "This is the equivalent call that R computes correctly."
    elif failing := [departure for departure in found if departure.number in (12, 13, 14)]:
        raise SORError(f"No R call can run this fit. {failing[0]}")
    else:
        call, remark = rcall.as_called(fitted), "No call avoids that, so R's numbers will not be pysor's."
    lines = [f"# {text}" for text in (*found, remark)] if found else []
    lines += [f"{quote_name(name)} <- {rsource.literal(value)}" for name, value in call.variables.items()]
    if data is None:
        lines.append(f"{rcall.FRAME} <- data.frame(row.names = seq_len({len(fitted.prepared.index)}))")
    else:
        lines.append(
            f"{rcall.FRAME} <- as.data.frame({quote_name(data)})[{rsource.combined(map(rsource.string, call.columns))}]"
        )
    for name, value in call.columns.items() if data else ():
        if isinstance(value, Factor) and not value.text:
            column, levels = (
                f"{rcall.FRAME}[[{rsource.string(name)}]]",
                rsource.combined(map(rsource.string, value.levels)),
            )
            lines.append(f"{column} <- factor({column}, {levels}, ordered = {str(value.ordered).upper()})")
    for name, value in (call.made if data else call.columns | call.made).items():
        lines.append(f"{rcall.FRAME}[[{rsource.string(name)}]] <- {rsource.literal(value)}")
    return "\n".join(["library(SOR)", *lines, call.code(), "summary(fit)", ""])
