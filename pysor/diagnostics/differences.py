"""The difference between two estimates of the same coefficients from the same sample."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pysor.diagnostics.evidence import simes
from pysor.fitting.fitted import Fitted
from pysor.method.scores import MEAN

_SAME = 1e-4  # standard errors: a direction in which the two are one estimator
# The least error of a difference, as a share of the estimate's own. So one too slight to matter is never a finding.
_LEAST_ERROR = 0.25
_NORMAL_QUANTILE = 1.96


@dataclass(frozen=True)
class Difference:
    """The difference d between two estimates, with its sandwich covariance V.

    Attributes:
        names: The coefficients.
        first, second: The two estimates.
        std_error: That of each difference.
        coefficient_p_values: The test of each difference alone, from the normal distribution.
        statistic, df, hausman_p_value: Hausman's test: d' V^- d is chi-squared on the rank of V.
        p_value: The test that some difference is not 0, on which the findings rest. Unlike Hausman's, it keeps its
            level when there are few subjects for each coefficient.
        size: The largest difference, in standard errors. Like `p_value`, it is taken over contrasts that do not depend
            on a covariate's origin, units or reference level.
        units: The standard errors of the coefficients, in which their own sizes are given.
    """

    names: list[str]
    first: np.ndarray
    second: np.ndarray
    std_error: np.ndarray
    coefficient_p_values: np.ndarray
    statistic: float
    df: int
    hausman_p_value: float
    p_value: float
    size: float
    units: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.abs(self.first - self.second) / self.units

    @property
    def largest(self) -> float:
        return float(self.sizes.max())

    @property
    def largest_possible(self) -> float:
        """The largest size that the 95% intervals of the differences allow."""
        return float(np.max(self.sizes + _NORMAL_QUANTILE * self.std_error / self.units))


def difference_between(first: Fitted, second: Fitted, measure: Fitted) -> Difference:
    """`second` is the fit that assumes less, and sizes are in the standard errors of `measure`.

    V comes from the difference of each cluster's influence on the two.
    """
    own, reference = first.plain_influence[MEAN], second.plain_influence[MEAN]
    effects = own - reference
    difference, errors = first.solution.beta - second.solution.beta, np.linalg.norm(effects, axis=0)
    reference_errors = np.linalg.norm(reference, axis=0)
    differs = errors > _SAME * reference_errors
    p_values = np.where(differs, 2 * special.ndtr(-np.abs(difference) / np.where(differs, errors, 1)), 1.0)
    # In units of the second fit's own errors, directions with no difference can be told and left out.
    root = np.linalg.qr(reference / reference_errors, mode="r")
    to_units = np.linalg.pinv(root) / reference_errors[:, None]
    _, singular, directions = np.linalg.svd(np.linalg.qr(effects, mode="r") @ to_units)
    used = singular > _SAME
    statistic = float(np.sum((directions[used] @ (difference @ to_units) / singular[used]) ** 2))
    df = int(used.sum())
    hausman = float(special.chdtrc(df, statistic)) if df else 1.0
    contrasts = _neutral_contrasts(second)
    shifts, effects = difference @ contrasts, effects @ contrasts
    reference_errors = np.linalg.norm(reference @ contrasts, axis=0)
    differs, p_value = np.linalg.norm(effects, axis=0) > _SAME * reference_errors, 1.0
    if differs.any():
        p_value = _any_differs(shifts[differs], effects[:, differs], reference_errors[differs])
    size = float(np.max(np.abs(shifts) / np.linalg.norm(measure.root @ contrasts, axis=0)))
    estimates = first.solution.beta, second.solution.beta
    return Difference(first.names, *estimates, errors, p_values, statistic, df, hausman, p_value, size, measure.errors)


def _neutral_contrasts(fitted: Fitted) -> np.ndarray:
    """A contrast for each coefficient that is the same however the covariates are coded, (coefficients, contrasts).

    They are the coefficients of the matrix once each term is made orthogonal to those before it. That leaves a term of
    several columns free to rotate, so it is turned to the principal axes of its covariance.
    """
    contrasts = np.linalg.inv(fitted.sample.x.transform).T
    for columns in (list(own) for own in fitted.data.x.terms.values() if len(own) > 1):
        effects = fitted.plain_influence[MEAN] @ contrasts[:, columns]
        contrasts[:, columns] = contrasts[:, columns] @ np.linalg.eigh(effects.T @ effects)[1]
    return contrasts


def _any_differs(difference: np.ndarray, effects: np.ndarray, reference_errors: np.ndarray) -> float:
    """A t test of each difference, combined by Simes' rule. `effects` is each subject's influence on them.

    A difference often rests on a few heavily weighted subjects. Their effective number is its degrees of freedom.
    """
    errors = np.linalg.norm(effects, axis=0)
    effective_subjects = 1 / np.square(np.square(effects / errors)).sum(axis=0)
    t = np.abs(difference) / np.maximum(errors, _LEAST_ERROR * reference_errors)
    return simes(2 * special.stdtr(effective_subjects, -t), np.ones(len(difference)))
