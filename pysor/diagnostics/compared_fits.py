"""The fits that a check compares. If two disagree, suspect the assumption that only one of them makes.

SOR assumes the most. Smoothed weights drop its distribution, and IPW drops the auxiliary model too.
"""

from dataclasses import replace
from functools import cached_property

from pysor.diagnostics.differences import Difference, difference_between
from pysor.errors import SORError, shareable
from pysor.fitting.estimators import ESTIMATORS
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.prepare import Prepared
from pysor.fitting.refits import under_independence, with_covariance, with_method, with_plain_variance

_TOLERANCE = 1e-7  # two fits may differ by a small part of a standard error, so neither may stop early
_BEYOND_CHANCE = 0.002


class ComparedFits:
    """One model by each estimator, under its own working correlation and under independence.

    A fit is made when it is first asked for. One that cannot be fitted is None, and `failures` says why.
    """

    def __init__(self, checked: Fitted, prepared: Prepared) -> None:
        """`prepared` is that of the fit that is `checked`, or the same with a pi0."""
        self.checked = checked
        self.failures: dict[str, SORError] = {}
        self.near = checked.solution  # the start of every other fit, with the auxiliary model once there is one
        precise = prepared
        if prepared.model.tol > _TOLERANCE:
            model = replace(prepared.model, tol=_TOLERANCE)
            precise = replace(prepared, call=prepared.call.changed(tol=None), model=model)
        self._correlated = with_covariance(precise, "robust")
        self._independent = under_independence(self._correlated)
        self._plain = with_plain_variance(self._independent)
        self._fits: dict[tuple[str, int], Fitted | None] = {}
        # pi0 cancels from SOR, and is known already to an estimator that uses a cohort.
        is_unchanged = prepared is checked.prepared or checked.estimator.uses_distribution
        if prepared.model.tol <= _TOLERANCE and is_unchanged:
            self._fits[checked.method.lower(), id(self._correlated)] = checked

    @property
    def is_correlated(self) -> bool:
        return self._correlated is not self._independent

    def fit(self, method: str, *, independence: bool = False) -> Fitted | None:
        return self._fit(method.lower(), self._independent if independence else self._correlated)

    @cached_property
    def plain_ipw(self) -> Fitted | None:
        """IPW under independence with the simplest variance. It needs only the sampling probabilities."""
        return self._fit("ipw", self._plain)

    @cached_property
    def safest(self) -> Fitted | None:
        """The same, or calibrated where there is a cohort, which needs no more if the cohort is what it seems."""
        return self.plain_ipw if self.calibration_difference else self._calibrated or self.plain_ipw

    @property
    def _calibrated(self) -> Fitted | None:
        return None if isinstance(self._plain.study.cohort, str) else self._fit("calibrated", self._plain)

    @cached_property
    def calibration_difference(self) -> Difference | None:
        """Calibration and IPW estimate the same thing. This is their difference, if it is more than chance allows."""
        difference = self.difference(self._calibrated, self.plain_ipw)
        return difference if difference is not None and difference.p_value < _BEYOND_CHANCE else None

    def difference(self, first: Fitted | None, second: Fitted | None) -> Difference | None:
        """The difference between two fits, in the standard errors of the user's fit."""
        return None if first is None or second is None else difference_between(first, second, self.checked)

    def _fit(self, method: str, prepared: Prepared) -> Fitted | None:
        key = method, id(prepared)
        if ESTIMATORS[method].uses_auxiliary_model and prepared.study.without_auxiliary:
            return None
        if key not in self._fits:
            try:
                self._fits[key] = self._converged(method, prepared)
            except SORError as error:
                self._fits[key] = None
                self.failures[ESTIMATORS[method].name] = error.with_traceback(None)
        return self._fits[key]

    def _converged(self, method: str, prepared: Prepared) -> Fitted:
        family, sample = prepared.model.family, prepared.sample
        if ESTIMATORS[method].uses_distribution and not family.can_give(sample.y).all():
            raise shareable(SORError(f"The {family.label} distribution cannot give these responses."))
        near = self.near
        # A correlated fit sets out from independence, which is compared in any case.
        if prepared.model.correlation.name != "independence" and (plain := self.fit(method, independence=True)):
            near = replace(self.near, point=plain.solution.point)
        fitted = fit_by(method, with_method(prepared, None if method == "sor" else method), near)
        fitted.require_convergence("a comparison with it")
        if self.near.auxiliary is None:
            self.near = fitted.solution
        return fitted
