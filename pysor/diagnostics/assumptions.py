"""A verdict on each assumption of a fit: the evidence against it, how much it matters, and what to do."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.diagnostics.auxiliary_tests import AuxiliaryTests
from pysor.diagnostics.compared_fits import ComparedFits
from pysor.diagnostics.covariates import Covariate
from pysor.diagnostics.differences import Difference
from pysor.diagnostics.distribution_tests import distribution_tests
from pysor.diagnostics.evidence import BROAD, TermTest, strongest
from pysor.diagnostics.mean_tests import mean_tests, other_visits_tests
from pysor.diagnostics.spread import is_binary_response, spread_test
from pysor.errors import OF_CORRELATION, is_about
from pysor.fitting.fitted import Fitted

DISTRIBUTION, AUXILIARY_MODEL = "distribution", "auxiliary model"
CORRELATION, MEAN_MODEL = "working correlation", "mean model"
# The assumptions that leaving and missing a visit depend on nothing that the fit does not allow for.
LEAVING, MISSED_VISITS = FOLLOW_UP = "dropout", "missed visits"

REJECTS = 0.02  # the level for each assumption, and for the test between two fits
DOUBTS = 0.05
# Still weaker evidence puts an assumption in doubt if relaxing it also moves some estimate by so many standard errors.
_DOUBTS_WITH_A_DIFFERENCE = 0.1
DIFFERENCE_THAT_MATTERS = 0.5
_SURE = 1e-12  # a smaller p-value than this adds nothing to an assumption's rank
_LEAST_SIZE = 0.25  # standard errors
# A fault elsewhere can make the distribution or the correlation look wrong too, but not the reverse.
_KNOCK_ON_DISCOUNT = 0.5


@dataclass(frozen=True)
class Verdict:
    """What the data say of one assumption.

    Attributes:
        assumption: Its name.
        test: The strongest of the tests against it, corrected for their number.
        difference: That between a fit that makes the assumption and one that does not.
        fit_names: The names of those two fits.
        is_only_rough: Whether nothing is wrong but the shape of Z's curve. No such curve is exactly right, and a large
            sample shows that long before it matters.
    """

    assumption: str
    test: TermTest
    difference: Difference | None
    fit_names: tuple[str, str]
    is_only_rough: bool = False

    @property
    def is_ruled_out(self) -> bool:
        """Whether the design itself breaks the assumption. Then no test is made, and there is no p-value."""
        return bool(np.isnan(self.test.p_value))

    @property
    def is_rejected(self) -> bool:
        return self.is_ruled_out or self.test.p_value < REJECTS

    @property
    def is_in_doubt(self) -> bool:
        """A fault that biases an estimate by a standard error often leaves no more evidence than this."""
        is_large = self.difference is not None and self.difference.size >= DIFFERENCE_THAT_MATTERS
        matters = is_large and self.assumption not in FOLLOW_UP
        return REJECTS <= self.test.p_value < (_DOUBTS_WITH_A_DIFFERENCE if matters else DOUBTS)

    @property
    def is_suspect(self) -> bool:
        return self.is_rejected or self.is_in_doubt

    @property
    def rank(self) -> tuple[int, float]:
        """The order of the findings: the rejected, then those in doubt, then the rest, each by its evidence.

        One fault can get several assumptions rejected. So among those, the evidence is weighed by the difference.
        """
        if self.assumption in FOLLOW_UP and self.is_suspect:
            return 0, -np.inf  # it makes every other assumption look wrong, and it changes the recommended fit
        if not self.is_rejected:
            return 1 if self.is_in_doubt else 2, self.test.p_value
        size = 1.0 if self.difference is None else max(self.difference.size, _LEAST_SIZE)
        discount = _KNOCK_ON_DISCOUNT if self.assumption in (DISTRIBUTION, CORRELATION) else 1
        return 0, np.log(np.fmax(self.test.p_value, _SURE)) * size * discount


def _assumptions_of(fitted: Fitted) -> list[str]:
    """What a fit relies on, besides the sampling probabilities."""
    is_assumed = {
        DISTRIBUTION: fitted.estimator.uses_distribution,
        AUXILIARY_MODEL: fitted.estimator.uses_auxiliary_model,
        CORRELATION: fitted.model.correlation.name != "independence",
        MEAN_MODEL: True,
        LEAVING: True,
        MISSED_VISITS: True,
    }
    return [name for name in is_assumed if is_assumed[name]]


def relied_on(fitted: Fitted, every_verdict: dict[str, Verdict]) -> list[Verdict]:
    """The verdicts on a fit's own assumptions, the worst first."""
    relevant = [every_verdict[name] for name in _assumptions_of(fitted) if name in every_verdict]
    return sorted(relevant, key=lambda verdict: verdict.rank)


def verdicts(
    compared: ComparedFits, covariates: list[Covariate], auxiliary: AuxiliaryTests | None, spread: pd.DataFrame
) -> dict[str, Verdict]:
    """A verdict on each assumption that could be tested."""
    of_auxiliary = _auxiliary_model(compared, auxiliary)
    without_distribution = "ipw" if of_auxiliary is None or of_auxiliary.is_suspect else "smoothed"
    found = [_distribution(compared, covariates, spread, without_distribution), of_auxiliary]
    rejected = {verdict.assumption for verdict in found if verdict is not None and verdict.is_rejected}
    # The user's own equations give the sharpest tests of the rest, if they are sound so far. If not, IPW's are used.
    is_sound = rejected.isdisjoint(_assumptions_of(compared.checked))
    found += [_correlation(compared, covariates, is_sound), _mean_model(compared, covariates, is_sound)]
    return {verdict.assumption: verdict for verdict in found if verdict is not None}


def _verdict(
    assumption: str, tests: list[TermTest], difference: Difference | None, fit_names: tuple[str, str]
) -> Verdict | None:
    test = strongest(tests)
    return None if test is None else Verdict(assumption, test, difference, fit_names)


def _difference_test(difference: Difference | None, omission: str, advice: str) -> list[TermTest]:
    if difference is None or not difference.df:
        return []
    return [TermTest(difference.p_value, omission, advice, weight=BROAD)]


def _distribution(
    compared: ComparedFits, covariates: list[Covariate], spread: pd.DataFrame, instead: str
) -> Verdict | None:
    """`instead` is the method to offer in place of SOR."""
    sor = compared.fit("sor", independence=True)
    if sor is None or is_binary_response(sor):
        return None
    difference = compared.difference(sor, compared.fit("smoothed", independence=True))
    tests = distribution_tests(sor, covariates)
    tests += _difference_test(difference, "the estimates change when it is not assumed", "")
    far = spread_test(sor, spread)
    test = strongest(tests if far is None else [*tests, far])
    if test is None:
        return None
    # A variance that is far off is the easiest fault to understand, so it is the one that is named.
    named = far or test
    advice = f"With method='{instead}', no distribution is assumed. {named.advice}".strip()
    test = replace(named, p_value=test.p_value, advice=advice)
    return Verdict(DISTRIBUTION, test, difference, ("SOR", "smoothed weights"))


def _auxiliary_model(compared: ComparedFits, auxiliary: AuxiliaryTests | None) -> Verdict | None:
    if auxiliary is None:
        return None
    smoothed, ipw = compared.fit("smoothed", independence=True), compared.fit("ipw", independence=True)
    difference = compared.difference(smoothed, ipw)
    specific = [auxiliary.bend_in_h, auxiliary.richer_h, *auxiliary.terms]
    test = strongest([*specific, auxiliary.calibration_test, auxiliary.against_ipw])
    if test is None:
        return None
    named = strongest(specific)
    if named is not None and named.p_value < _DOUBTS_WITH_A_DIFFERENCE:
        # Where a term can be named, that is more use than a general lack of fit.
        test = TermTest(test.p_value, named.omission, named.advice, named.covariate)
    beyond_shape = strongest([*auxiliary.terms, auxiliary.against_ipw])
    verdict = Verdict(AUXILIARY_MODEL, test, difference, ("smoothed weights", "IPW"))
    is_right_otherwise = beyond_shape is None or beyond_shape.p_value >= max(REJECTS, test.p_value)
    return replace(verdict, is_only_rough=verdict.is_suspect and is_right_otherwise)


def _correlation(compared: ComparedFits, covariates: list[Covariate], is_sound: bool) -> Verdict | None:
    if not compared.is_correlated:
        return None
    checked = compared.checked
    method = checked.method
    advice = "Use CORSTR='independence'."
    difference = compared.difference(compared.fit(method), compared.fit(method, independence=True))
    fit_names = checked.model.correlation.name, "independence"
    if not checked.study.by_subject and np.ptp(checked.sample.sampling.probabilities) > 0:
        ruled_out = TermTest(np.nan, "it is not valid where visits were sampled", advice)
        return Verdict(CORRELATION, ruled_out, difference, fit_names)
    if any(is_about(OF_CORRELATION, note) for note in checked.notes) and checked.study.by_subject:
        ruled_out = TermTest(np.nan, "it is not valid where the responses decide which visits are fitted", advice)
        return Verdict(CORRELATION, ruled_out, difference, fit_names)
    tests = _difference_test(difference, "the estimates change when it is dropped", advice)
    if trusted := compared.fit(method if is_sound else "ipw") or compared.plain_ipw:
        tests += other_visits_tests(trusted, covariates)
    return _verdict(CORRELATION, tests, difference, fit_names)


def _mean_model(compared: ComparedFits, covariates: list[Covariate], is_sound: bool) -> Verdict | None:
    trusted = (compared.fit(compared.checked.method, independence=True) if is_sound else None) or compared.plain_ipw
    return None if trusted is None else _verdict(MEAN_MODEL, mean_tests(trusted, covariates), None, ("", ""))
