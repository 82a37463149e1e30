"""SOR 0.23.1's numbers, from pysor's stages with a few small pieces swapped.

These pieces follow a written statement of R's arithmetic, which was learnt from SOR's source. No code was carried over.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysor import SORError
from pysor._for_r import (
    AuxiliaryFit,
    Fitted,
    Prepared,
    Tilt,
    WorkingCorrelation,
    fit_auxiliary,
    fit_under,
    sampled_moments,
)

_LEAST_VARIANCE, _MOST_VARIANCE = 0.5, 21  # R was never seen to converge outside these
_VARIANCE_TOLERANCE = 0.001  # the relative change at which R stops
_MOST_VARIANCE_STEPS = 500


class _FlatTilt(Tilt):
    """R's binomial: no correction, though the sandwich keeps the true tilt's slope."""

    def rho(self, terms: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return np.ones_like(super().rho(terms, rows))


@dataclass(frozen=True)
class _Unguarded(WorkingCorrelation):
    """R's correlation: the moment estimate over the variance, positive definite or not."""

    variance: float = 1.0

    def alpha(self, e: np.ndarray, root_weights: np.ndarray | None, p: int) -> tuple[np.ndarray, bool]:
        return self.moment_estimate(e, root_weights, p) / self.variance, False


class _FailureError(SORError):
    """R would not get to an answer."""


def emulate(prepared: Prepared) -> Fitted | None:
    """What R returns on complete, unweighted data, or None where its iterations lead nowhere."""
    prepared = _with_rs_design(prepared)
    with np.errstate(all="ignore"):
        try:
            auxiliary = fit_auxiliary(prepared.sample, prepared.model.h)
            if prepared.model.family.name == "binomial":
                auxiliary = replace(auxiliary, tilt=_FlatTilt(**vars(auxiliary.tilt)))
                prepared = replace(prepared, model=replace(prepared.model, support=None))
            if prepared.model.estimates_dispersion:
                prepared = _with_variance(prepared, _variance(prepared, auxiliary))
            return _fit(prepared, auxiliary)
        except (SORError, np.linalg.LinAlgError):
            return None


def _with_rs_design(prepared: Prepared) -> Prepared:
    """R makes the first column of w1 an intercept, ignores w1's offset, and takes a row's rank for its wave."""
    sample, subjects = prepared.sample, prepared.sample.subjects
    w1 = np.vstack([np.ones(len(sample.y)), sample.w1[1:]])
    if subjects.positions is not None:
        subjects = replace(subjects, positions=subjects.ranks)
    return replace(prepared, sample=replace(sample, w1=w1, w1_offset=0.0, subjects=subjects))


def _with_variance(prepared: Prepared, variance: float) -> Prepared:
    return replace(prepared, model=replace(prepared.model, known_dispersion=variance))


def _fit(prepared: Prepared, auxiliary: AuxiliaryFit) -> Fitted:
    variance = prepared.model.known_dispersion or 1.0
    if not _LEAST_VARIANCE < variance < _MOST_VARIANCE:
        raise _FailureError
    fitted = fit_under(prepared, auxiliary, partial(_Unguarded, variance=variance))
    if not fitted.solution.converged:
        raise _FailureError
    # R gives up on an unstructured correlation above 1.
    if prepared.model.correlation.name == "unstructured" and (np.abs(fitted.solution.step.alpha) > 1).any():
        raise _FailureError
    return fitted


def _variance(prepared: Prepared, auxiliary: AuxiliaryFit) -> float:
    """R's iteration for the normal variance, which leaves out the offset and stops early."""
    variance, sample = prepared.call.init_sig_2, prepared.sample
    for _ in range(_MOST_VARIANCE_STEPS):
        known = _with_variance(prepared, variance)
        eta = _fit(known, auxiliary).solution.point.mean - sample.x_offset
        second, fourth = (sampled_moments(known.model, auxiliary.tilt, eta, variance, power) for power in (2, 4))
        c = 1 / (2 * variance**2)
        change = (np.sum((sample.y - eta) ** 2) - second.sum()) / (c * (fourth.sum() + c * second @ second))
        if not 0 < variance + change < np.inf:
            break
        if abs(change) < _VARIANCE_TOLERANCE * variance:
            return float(variance + change)
        variance += change
    raise _FailureError
