"""How much too short the plain sandwich's intervals are, in a sample that is in effect small."""

from dataclasses import replace

import numpy as np
from scipy import special

from pysor.errors import ModelWarning, SORError, shareable
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.refits import with_covariance
from pysor.method.sandwich import Influence, leverages
from pysor.method.scores import MEAN
from pysor.numerics.blocks import one_thread
from pysor.numerics.leverages import freedom_of

_WARNED = 1.1  # how many times as wide the corrected interval of some coefficient is
_CORRECTED = 1.05  # the same for any contrast, at which the recommended fit takes the correction


@one_thread()
def with_warning_if_small(fitted: Fitted) -> Fitted:
    """The fit, with a warning if the correction would widen one of its intervals by a tenth or more."""
    covariance = fitted.covariance
    if fitted.data.cluster_term is not None:  # the correction is not defined
        return fitted
    if covariance.kind != "robust" or not fitted.solution.converged or not _may_be_widened(fitted, _WARNED):
        return fitted
    if (corrected := _corrected_influence(fitted)) is None:
        text = (
            "The sample may be small for this model, and its standard errors too small. They cannot be corrected while "
            "a coefficient rests on one subject or cluster. Merge that rare group with another, and fit again."
        )
        return replace(fitted, notes=(*fitted.notes, shareable(ModelWarning(text))))
    of_errors = np.linalg.norm(corrected[MEAN], axis=0) / fitted.errors
    if covariance.t_reference and of_errors.max() < _CORRECTED:
        return fitted  # so slight a correction hardly moves the degrees of freedom, which are costly to find
    average_df = corrected.degrees_of_freedom
    freedom = freedom_of(MEAN, corrected.stack, fitted.sample, fitted.solution, True, average_df, has_contrasts=False)
    by_t = _widening_by_t(freedom.each()) / _widening_by_t(fitted.coefficient_df)
    widening = by_t * of_errors
    if widening.max() < _WARNED:
        return fitted
    advice = f"Give cov_type='bias_reduced'{'' if covariance.t_reference else ' and t_reference=True'}."
    note = shareable(
        ModelWarning(
            f"The sample is small for this model, so its standard errors are too small. Corrected, the interval of "
            f"{fitted.names[widening.argmax()]} is {widening.max() - 1:.0%} wider. "
            f"{advice}"
        ),
        f"The sample is small for this model, so its standard errors are too small. {advice}",
    )
    return replace(fitted, notes=(*fitted.notes, note))


def corrected_if_small(fitted: Fitted) -> Fitted:
    """The fit with Mancl and DeRouen's sandwich and the t distribution, if they make a difference.

    That is judged over all contrasts, so that it does not depend on how the covariates are coded.
    """
    if not _may_be_widened(fitted, _CORRECTED) or (corrected := _corrected_root(fitted)) is None:
        return fitted
    plain = fitted.influence.stack.influence(fitted.influence.neglected)[MEAN]
    errors = np.linalg.norm(plain, axis=0)
    root = np.linalg.qr(plain / errors, mode="r")
    if np.linalg.norm(corrected / errors @ np.linalg.pinv(root), 2) < _CORRECTED:
        return fitted
    if fitted.covariance.kind == "robust":
        fitted = fit_by(fitted.method, with_covariance(fitted.prepared, "bias_reduced"), fitted.solution)
    prepared = fitted.prepared
    call = prepared.call.changed(cov_type=prepared.covariance.kind, t_reference=True)
    covariance = replace(prepared.covariance, t_reference=True)
    return replace(fitted, prepared=replace(prepared, call=call, covariance=covariance))


def _widening_by_t(degrees_of_freedom: np.ndarray | float) -> np.ndarray:
    """How many times as wide a 95% interval is by t as by the normal distribution."""
    by_t = special.stdtrit(degrees_of_freedom, 0.975) / special.ndtri(0.975)
    return np.where(np.isinf(degrees_of_freedom), 1.0, by_t)


def _corrected_influence(fitted: Fitted) -> Influence | None:
    try:
        return fitted.influence.stack.influence(fitted.influence.neglected, bias_reduced=True)
    except SORError:
        return None


def _corrected_root(fitted: Fitted) -> np.ndarray | None:
    """R, with R'R the corrected covariance, scaled by what t adds to the interval of an average contrast."""
    if (corrected := _corrected_influence(fitted)) is None:
        return None
    by_t = 1 if fitted.covariance.t_reference else _widening_by_t(corrected.degrees_of_freedom)
    return np.asarray(np.linalg.qr(corrected[MEAN], mode="r")) * by_t


def _may_be_widened(fitted: Fitted, factor: float) -> bool:
    """Two generous guesses, from the influences and then the leverages, spare a large sample the correction's cost."""
    sample, point = fitted.solution.sample, fitted.solution.point
    # The raking has leverage too, and so has each estimated factor in the weights, such as that for dropout.
    estimated = 1 + fitted.estimator.uses_cohort + len(fitted.sample.weighting.equations)
    squares = fitted.influence[MEAN].T ** 2
    one_over_effective_size = np.einsum("pi,pi->p", squares, squares) / squares.sum(axis=1).clip(1e-150) ** 2
    if (estimated * len(sample.x) + 1) * one_over_effective_size.max() < factor - 1:
        return False
    d = sample.x.columns * (point.natural_by_eta * point.moments.variance * point.scale)
    leverage = sample.cluster_totals(leverages(d))
    inflation = 1 / (1 - estimated * leverage).clip(1e-3) ** 2
    widening = np.sqrt(1 + (inflation - 1) @ fitted.influence.shares[: len(leverage)])
    return bool(widening * _widening_by_t(fitted.influence.degrees_of_freedom) > 1 + 0.6 * (factor - 1))
