"""Step 2 of calibration: each row's score for the model's coefficients, in the completed cohort."""

from dataclasses import replace

import numpy as np

from pysor.data.formulas import left_label
from pysor.errors import SORError
from pysor.fitting.calibration.completed_cohort import CompletedCohort, matrix_of
from pysor.fitting.calibration.regressions import TOLERANCE, regress
from pysor.fitting.estimators import ESTIMATORS
from pysor.formula.labels import deparse
from pysor.formula.terms import Formula
from pysor.formula.values import Value, numbers
from pysor.method.correlation import Correlation
from pysor.numerics.basis import orthonormalise
from pysor.numerics.problem import Model, Sample

_EXACT_FIT = 1e-6  # the share of the response's range below which every residual counts as 0
_NO_OVERDISPERSION = 1e-6  # the negative binomial's dispersion that stands for the Poisson
_LARGEST_ALPHA = 0.95


def cohort_scores(
    formula: Formula, cohort: CompletedCohort, sample: Sample, model: Model, by_subject: bool
) -> tuple[list[str], np.ndarray]:
    """The names of the coefficients, and each row's part of D' V^-1 (Y - mu) for them, (coefficients, rows)."""
    y, trials, offset = _response_and_offset(formula, cohort.values)
    # The known terms come first, so that making the columns orthogonal does not mix the predictions' error into them.
    terms = sorted(formula.terms, key=lambda term: not cohort.predicted.isdisjoint(term))
    matrix = matrix_of(formula, terms, cohort.values, len(y))
    basis = orthonormalise(matrix.columns)
    dispersion, alpha = _working_covariance(sample, model, by_subject)
    model = replace(model, known_dispersion=dispersion)
    if cohort.predicted:
        # A covariate that was predicted from the response would fit the response far too well. So the coefficients
        # come from the sample, where it was measured.
        own_y, own_trials, own_offset = _response_and_offset(formula, cohort.measured)
        own_matrix = matrix_of(formula, terms, cohort.measured, len(own_y), matrix.levels)
        fit = regress(orthonormalise(own_matrix.columns), own_y, model, cohort.weights, own_trials, own_offset)
    else:
        fit = regress(basis, y, model, np.pad(cohort.first_phase, (0, len(cohort.repeated))), trials, offset)

    shares, slopes = fit.means(matrix.columns, offset)
    residuals = y - shares * trials
    if np.abs(residuals).max() <= _EXACT_FIT * np.ptp(y):
        return [], np.empty((0, len(y)))  # the predictions tell the model nothing
    nuisance = trials if fit.model.family.has_trials else fit.model.known_dispersion or 1.0
    deviations = np.sqrt(fit.model.family.variance(shares * trials, nuisance))
    # A row has no variance if it has no trials, or if coefficients from the sample put its mean out of range.
    inverse_deviations = np.where(deviations > 0, 1 / deviations, 0.0)
    standardised = _decorrelated(np.nan_to_num(residuals * inverse_deviations), alpha, cohort.subject)
    names = [name for j, name in enumerate(matrix.names) if j not in basis.aliased]
    return names, basis.columns * np.nan_to_num(slopes * trials * inverse_deviations * standardised)


def _response_and_offset(formula: Formula, values: dict[str, Value]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, trials = numbers(values[left_label(formula)]).T
    offset = np.zeros(len(y))
    for node in formula.offsets:
        offset += numbers(values[deparse(node)]).ravel()
    return y, trials, offset


def _decorrelated(residuals: np.ndarray, alpha: float, subject: np.ndarray) -> np.ndarray:
    """The residuals times the inverse of an exchangeable correlation, up to a constant."""
    if alpha == 0:
        return residuals
    share = alpha / (1 + (np.bincount(subject) - 1) * alpha)
    return residuals - (share * np.bincount(subject, residuals))[subject]


def _working_covariance(sample: Sample, model: Model, by_subject: bool) -> tuple[float, float]:
    """The dispersion, and an exchangeable correlation that stands for any other. Both come from the IPW fit."""
    correlated = model.correlation.name != "independence" and by_subject
    if not correlated and model.family.without_dispersion is None:
        return 1.0, 0.0  # the other families' dispersions only scale the scores
    correlation = Correlation("exchangeable", scale_fix=False) if correlated else Correlation()
    try:
        ipw = ESTIMATORS["ipw"].solve(replace(sample, g=None), replace(model, correlation=correlation, tol=TOLERANCE))
    except (SORError, np.linalg.LinAlgError):
        return 1.0, 0.0
    dispersion = float(np.mean(ipw.point.nuisance)) if ipw.family is model.family else _NO_OVERDISPERSION
    return dispersion, float(np.clip(ipw.step.alpha.sum(), 0, _LARGEST_ALPHA))
