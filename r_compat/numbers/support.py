"""The explicit support that R needs, for a fit whose support pysor chose."""

from dataclasses import replace

import numpy as np

from pysor._for_r import Fitted, Prepared, extent, fit_by

_NEAR = 0.005  # standard errors
_LOG_TAIL = 18  # the support leaves out a mass of about exp(-18)
_MOST_POINTS = 300


def on_a_support(fitted: Fitted) -> Fitted:
    """The fit on explicit points, which R needs, chosen so that it is as near as can be to the automatic one."""
    prepared, estimate = fitted.prepared, fitted.solution
    family, y = prepared.model.family, prepared.sample.y
    if prepared.model.support is not None or family.name == "binomial":
        return fitted
    tail = _LOG_TAIL + np.abs(np.log(prepared.sample.sampling.ratios)).max()
    low, high = extent(family, estimate.point.mean, estimate.point.nuisance, tail)
    low, high = min(low, y.min()), max(high, y.max())
    if family.discrete:
        return _refit(prepared, np.arange(low, high + 1))
    sigma = float(np.sqrt(estimate.point.nuisance))
    step = 2.0 ** np.floor(np.log2(sigma / 1.5))
    while True:
        refit = _refit(prepared, step * np.arange(np.floor(low / step), np.ceil(high / step) + 1))
        if (
            not (np.abs(refit.solution.beta - estimate.beta) > _NEAR * fitted.errors).any()
            or 2 * (high - low) / step > _MOST_POINTS
        ):
            return refit
        step /= 2


def _refit(prepared: Prepared, support: np.ndarray) -> Fitted:
    return fit_by(None, replace(prepared, model=replace(prepared.model, support=support)))
