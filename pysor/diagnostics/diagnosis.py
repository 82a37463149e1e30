"""All that `check()` finds, as numbers."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from pysor.diagnostics.assumptions import CORRELATION, LEAVING, MISSED_VISITS, REJECTS, Verdict, relied_on, verdicts
from pysor.diagnostics.auxiliary_tests import AuxiliaryTests, auxiliary_tests
from pysor.diagnostics.compared_fits import ComparedFits
from pysor.diagnostics.covariates import Covariate, covariates_of, not_examined
from pysor.diagnostics.differences import Difference
from pysor.diagnostics.follow_up import FollowUpTests, examine_follow_up
from pysor.diagnostics.mean_tests import means_by_covariate
from pysor.diagnostics.recommendation import (
    Recommendation,
    recommend,
    while_follow_up_is_unsettled,
    while_missed_visits_are_unsettled,
)
from pysor.diagnostics.spread import spread_table
from pysor.errors import DataWarning, SORError, SORWarning, memory_guard, shareable, shareable_wording
from pysor.fitting.estimators import auxiliary_model
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.prepare import Prepared
from pysor.fitting.refits import for_estimator, with_covariance, with_follow_up, with_method
from pysor.numerics.blocks import one_thread


@dataclass(frozen=True)
class Diagnosis:
    """What the checks found.

    Attributes:
        compared: The fits that were compared.
        against_ipw: The user's fit against IPW with the same model.
        verdicts: Those on the assumptions that the user's fit relies on, the worst fault first.
        auxiliary: The tests of the auxiliary model, if it could be fitted.
        spread: The spread of the responses under SOR, if that could be fitted.
        means: The observed and fitted means by covariate.
        recommendation: The fit to report.
        not_examined: What was left untested, in sentences.
        is_of_naive: Whether the user's fit ignores an unequal sampling, so that IPW was checked in its place.
    """

    compared: ComparedFits
    against_ipw: Difference
    verdicts: list[Verdict]
    auxiliary: AuxiliaryTests | None
    spread: pd.DataFrame
    means: pd.DataFrame
    recommendation: Recommendation
    not_examined: list[SORWarning]
    is_of_naive: bool = False


@memory_guard()
@one_thread()
def diagnose(fitted: Fitted, prepared: Prepared) -> Diagnosis:
    """`prepared` is the fit's own, or the same with a pi0."""
    if (term := fitted.data.cluster_term) is not None:
        text = f"check() needs a standard error for every coefficient, and {term.label} has a level for each cluster."
        raise shareable(SORError(f"{text} Check the fit without that term, or without cluster=."))
    if not fitted.estimator.uses_probabilities:
        prepared = with_method(for_estimator(prepared, uses_probabilities=True), "ipw")
        of_ipw = diagnose(fit_by("ipw", prepared), prepared)
        sampling = prepared.sample.sampling
        is_unequal = bool(np.ptp(sampling.at_own_level(prepared.sample.z)) > 0)
        text = "The naive fit ignores the sampling, so IPW is checked in its place."
        if not is_unequal:
            text = "The call gives no unequal sampling, so the naive fit is the same as IPW, and is checked as that."
        remarks = [shareable(DataWarning(text)), *of_ipw.not_examined]
        return replace(of_ipw, not_examined=remarks, is_of_naive=is_unequal)
    fitted.require_convergence("its checks")
    compared = ComparedFits(fitted, prepared)
    covariates = covariates_of(fitted.data)
    against_ipw = compared.difference(compared.fit(fitted.method), compared.fit("ipw") or compared.plain_ipw)
    if against_ipw is None or compared.safest is None:
        name, cause = next(iter(compared.failures.items()))
        text = f"check() needs the {name} fit, which failed."
        raise shareable(SORError(f"{text} {cause}"), f"{text} {shareable_wording(cause) or ''}".strip())
    auxiliary, spread, of_model = _test_assumptions(compared, prepared, covariates)
    means, too_small = means_by_covariate(fitted, covariates)

    follow_up = examine_follow_up(fitted, fitted.prepared.entry)
    recommendation = moved = None
    if follow_up.visits is not None:
        try:
            recommendation, moved, of_model = _with_weights(compared, prepared, follow_up, covariates, of_model)
        except SORError as error:
            follow_up = follow_up.after_failure(error)
    if follow_up.question is not None:
        recommendation = while_follow_up_is_unsettled(compared, of_model, against_ipw, follow_up.question)
    recommendation = recommendation or recommend(compared, compared.safest, lambda: of_model)

    of_follow_up = dict(follow_up.verdicts)
    advice = "" if follow_up.visits is None else f"Give {follow_up.arguments}."
    for name in [name for name, verdict in of_follow_up.items() if verdict.is_suspect][:1]:
        verdict = of_follow_up[name]
        of_follow_up[name] = replace(verdict, test=replace(verdict.test, advice=advice), difference=moved)
    skipped = [*not_examined(fitted.data, covariates, too_small), *follow_up.remarks]
    relevant = relied_on(fitted, of_model | of_follow_up)
    return Diagnosis(compared, against_ipw, relevant, auxiliary, spread, means, recommendation, skipped)


def _test_assumptions(
    compared: ComparedFits, prepared: Prepared, covariates: list[Covariate]
) -> tuple[AuxiliaryTests | None, pd.DataFrame, dict[str, Verdict]]:
    auxiliary = None
    if not prepared.study.without_auxiliary:
        with suppress(SORError), np.errstate(all="ignore"):
            model_of_z = auxiliary_model(prepared.sample, prepared.model, compared.near)
            auxiliary = auxiliary_tests(
                prepared.data, prepared.study, prepared.sample, model_of_z, covariates, compared.plain_ipw
            )
    spread = spread_table(compared.fit("sor"))
    return auxiliary, spread, verdicts(compared, covariates, auxiliary, spread)


def _with_weights(
    unweighted: ComparedFits,
    prepared: Prepared,
    follow_up: FollowUpTests,
    covariates: list[Covariate],
    of_model: dict[str, Verdict],
) -> tuple[Recommendation, Difference | None, dict[str, Verdict]]:
    """The fit to report with models of follow-up, how far they move IPW, and the verdicts `of_model` that then stand.

    The choice between estimators is made again, since the follow-up may be all that was wrong with one.
    """
    assert follow_up.visits is not None
    fitted = unweighted.checked
    prepared = with_follow_up(prepared, follow_up.dropout, follow_up.missed, follow_up.visits)
    method = "ipw" if fitted.estimator.uses_auxiliary_model else fitted.method.lower()
    start = replace(unweighted.near, auxiliary=None)  # the weights change the auxiliary model
    weighted = fit_by(method, with_method(with_covariance(prepared, "robust"), method), start)
    weighted.require_convergence("a comparison with it")
    compared = ComparedFits(weighted, weighted.prepared)
    if compared.safest is None:
        raise next(iter(compared.failures.values()))
    moved = unweighted.difference(unweighted.plain_ipw, compared.plain_ipw)

    is_suspect = {name: verdict.is_suspect for name, verdict in follow_up.verdicts.items()}
    if unweighted.is_correlated and is_suspect.get(MISSED_VISITS) and not is_suspect.get(LEAVING):
        correlated = unweighted.fit(method)
        difference = unweighted.difference(correlated, weighted)
        if correlated is not None and difference is not None and difference.p_value < REJECTS:
            return while_missed_visits_are_unsettled(correlated, difference, follow_up.arguments), moved, of_model

    @cache
    def with_weights() -> dict[str, Verdict]:
        return _test_assumptions(compared, weighted.prepared, covariates)[2]

    chosen = recommend(compared, compared.safest, with_weights)
    for name in [each.assumption for each in relied_on(fitted, of_model) if each.is_suspect]:
        if name != CORRELATION and name in with_weights() and not with_weights()[name].is_suspect:
            of_model = of_model | {name: with_weights()[name]}
    return replace(chosen, warnings=(*chosen.warnings, *filter(None, [follow_up.assumption]))), moved, of_model
