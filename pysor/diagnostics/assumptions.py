"""A verdict on each assumption of the ladder: the evidence against it, how much it matters, and what to do."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysor.diagnostics.auxiliary_tests import AuxiliaryTests
from pysor.diagnostics.covariates import Covariate, TermTest, strongest
from pysor.diagnostics.distribution_tests import shape_p_value
from pysor.diagnostics.gaps import Gap
from pysor.diagnostics.ladder import Ladder
from pysor.diagnostics.mean_tests import mean_tests, other_visits_tests
from pysor.fitting.fitted import Fitted

DISTRIBUTION, AUXILIARY_MODEL = "distribution", "auxiliary model"
CORRELATION, MEAN_MODEL = "working correlation", "mean model"

_REJECTS = 0.02  # the level for each assumption. Its tests overlap, so all four together raise a false alarm under 5%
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
        gap: The gap between the two rungs that differ in it.
        rungs: The names of those two rungs.
        is_only_rough: Whether nothing is wrong but the shape of Z's curve. No such curve is exactly right, and a large
            sample shows that long before it matters.
    """

    assumption: str
    test: TermTest
    gap: Gap | None
    rungs: tuple[str, str]
    is_only_rough: bool = False

    @property
    def is_rejected(self) -> bool:
        return self.test.p_value < _REJECTS

    @property
    def rank(self) -> float:
        """Faults are named in this order, which weighs the evidence by how far the fault moves the estimates."""
        evidence = -np.log(max(self.test.p_value, _SURE))
        size = 1.0 if self.gap is None else max(self.gap.largest, _LEAST_SIZE)
        return evidence * size * (_KNOCK_ON_DISCOUNT if self.assumption in (DISTRIBUTION, CORRELATION) else 1)


def assumptions_of(fitted: Fitted) -> list[str]:
    """What a fit relies on, besides the sampling probabilities."""
    relied_on = {
        DISTRIBUTION: fitted.estimator.uses_distribution,
        AUXILIARY_MODEL: fitted.estimator.uses_auxiliary_model,
        CORRELATION: fitted.prepared.model.correlation.name != "independence",
        MEAN_MODEL: True,
    }
    return [name for name, is_relied_on in relied_on.items() if is_relied_on]


def verdicts(
    ladder: Ladder, covariates: list[Covariate], auxiliary: AuxiliaryTests | None, spread: pd.DataFrame
) -> dict[str, Verdict]:
    """A verdict on each assumption that could be tested."""
    found = [
        _distribution(ladder, spread),
        _auxiliary_model(ladder, auxiliary),
        _correlation(ladder, covariates),
        _mean_model(ladder, covariates),
    ]
    return {verdict.assumption: verdict for verdict in found if verdict is not None}


def _verdict(assumption: str, tests: list[TermTest], gap: Gap | None, rungs: tuple[str, str]) -> Verdict | None:
    test = strongest(tests)
    return None if test is None else Verdict(assumption, test, gap, rungs)


def _gap_test(gap: Gap | None, omission: str, advice: str) -> list[TermTest]:
    """A gap counts against an assumption only if it is large enough to matter."""
    if gap is None or not gap.df:
        return []
    return [TermTest(gap.p_value if gap.largest >= _LEAST_SIZE else max(gap.p_value, 0.5), omission, advice)]


def _distribution(ladder: Ladder, spread: pd.DataFrame) -> Verdict | None:
    sor = ladder.fit("sor", independence=True)
    if sor is None or (sor.estimate.family.has_trials and np.max(sor.sample.trials) == 1):
        return None
    gap = ladder.gap(sor, ladder.fit("smoothed", independence=True))
    label, advice = sor.estimate.family.label, "Use method='smoothed', which assumes no distribution."
    tests = [TermTest(shape_p_value(sor), f"the responses do not have the {label} shape", advice)]
    tests += _gap_test(gap, f"the estimates change when the {label} shape is not assumed", advice)
    if (far := spread[spread["far"]]).empty:
        return _verdict(DISTRIBUTION, tests, gap, ("SOR", "smoothed weights"))
    of_spread = spread_test(sor, far, len(spread))
    best = strongest([*tests, of_spread])
    assert best is not None
    # A wrong variance is the easiest fault to understand, so it is the one that is named.
    named = TermTest(best.p_value, of_spread.omission, f"{advice} {of_spread.advice}".strip())
    return Verdict(DISTRIBUTION, named, gap, ("SOR", "smoothed weights"))


def spread_test(fitted: Fitted, far: pd.DataFrame, group_count: int) -> TermTest:
    """The worst of the groups whose spread is `far`, and a change of family that the user has not made yet."""
    family, prepared = fitted.estimate.family, fitted.prepared
    is_overall = "all rows" in far.index
    group = far.loc["all rows" if is_overall else np.abs(np.log(far["ratio"])).idxmax()]
    where = "" if is_overall else f"where {group['description']}, "
    omission = f"{where}the variance is {group['ratio']:.2f} times that of the {family.label} model"
    remedy = None
    if family.discrete and not prepared.model.family.has_dispersion and not family.has_trials and group["ratio"] > 1:
        remedy = "family='negative_binomial'"
    elif family.has_dispersion and prepared.model.known_dispersion is not None:
        remedy = "est_var=True"
    elif family.has_dispersion and not is_overall:
        column = prepared.x.names.index(str(group.name).rsplit(" ", 2)[0])
        term = next(term for term, places in prepared.x.terms.items() if column in places)
        in_use = prepared.designs.get("dispersion_formula")
        remedy = None if in_use and term in in_use.terms else f"{term} in dispersion_formula"
    advice = f"To keep SOR, try {remedy}, and check again." if remedy else ""
    return TermTest(float(far["p_value"].min()) * group_count, omission, advice)


def _auxiliary_model(ladder: Ladder, auxiliary: AuxiliaryTests | None) -> Verdict | None:
    if auxiliary is None:
        return None
    gap = ladder.gap(ladder.fit("smoothed", independence=True), ladder.fit("ipw", independence=True))
    of_gap = _gap_test(gap, "the estimates change when Z is not modelled", "Use method='ipw', which does not model Z.")
    specific = [auxiliary.richer_h, *auxiliary.terms]
    test = strongest([*specific, auxiliary.calibration_test, *of_gap])
    if test is None:
        return None
    named = strongest(specific)
    if named is not None and named.p_value < _REJECTS:
        # Where a term can be named, that is more use than a general lack of fit.
        test = TermTest(test.p_value, named.omission, named.advice, named.covariate)
    beyond_shape = strongest([*auxiliary.terms, *of_gap])
    is_only_rough = test.p_value < _REJECTS and (beyond_shape is None or beyond_shape.p_value >= _REJECTS)
    return Verdict(AUXILIARY_MODEL, test, gap, ("smoothed weights", "IPW"), is_only_rough)


def _correlation(ladder: Ladder, covariates: list[Covariate]) -> Verdict | None:
    if not ladder.is_correlated:
        return None
    method, advice = ladder.own.method, "Use CORSTR='independence'."
    gap = ladder.gap(ladder.fit(method), ladder.fit(method, independence=True))
    tests = _gap_test(gap, "the estimates change when it is dropped", advice)
    if not ladder.own.prepared.study.by_subject:
        tests = [TermTest(0.0, "it is not valid where visits were sampled", advice)]
    elif ladder.plain_ipw is not None:
        tests += other_visits_tests(ladder.plain_ipw, covariates)
    return _verdict(CORRELATION, tests, gap, (ladder.own.prepared.model.correlation.name, "independence"))


def _mean_model(ladder: Ladder, covariates: list[Covariate]) -> Verdict | None:
    if ladder.plain_ipw is None:
        return None
    return _verdict(MEAN_MODEL, mean_tests(ladder.plain_ipw, covariates), None, ("", ""))
