"""All that `check()` finds, as numbers."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.diagnostics.assumptions import LEAVING, Verdict, relied_on, verdicts
from pysor.diagnostics.auxiliary_tests import AuxiliaryTests, auxiliary_tests
from pysor.diagnostics.compared_fits import ComparedFits
from pysor.diagnostics.covariates import Covariate, covariates_of, not_examined
from pysor.diagnostics.differences import Difference
from pysor.diagnostics.leaving import Leaving, leaving_test
from pysor.diagnostics.mean_tests import means_by_covariate
from pysor.diagnostics.recommendation import Recommendation, recommend
from pysor.diagnostics.spread import spread_table
from pysor.errors import SORError, memory_guard
from pysor.fitting.estimators import auxiliary_model
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.prepare import Prepared
from pysor.fitting.refits import with_covariance, with_dropout, with_method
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
    """

    compared: ComparedFits
    against_ipw: Difference
    verdicts: list[Verdict]
    auxiliary: AuxiliaryTests | None
    spread: pd.DataFrame
    means: pd.DataFrame
    recommendation: Recommendation
    not_examined: list[str]


@memory_guard()
@one_thread()
def diagnose(fitted: Fitted, prepared: Prepared) -> Diagnosis:
    """`prepared` is the fit's own, or the same with a pi0."""
    if not fitted.estimator.uses_probabilities:
        prepared = with_method(prepared, "ipw")
        of_ipw = diagnose(fit_by("ipw", prepared), prepared)
        sentence = "The naive fit ignores the sampling, so IPW is checked in its place."
        return replace(of_ipw, not_examined=[sentence, *of_ipw.not_examined])
    fitted.require_convergence("its checks")
    compared, covariates = ComparedFits(fitted, prepared), covariates_of(fitted.data)
    own = compared.fit(fitted.method)
    against_ipw = compared.difference(own, compared.fit("ipw") or compared.plain_ipw)
    if against_ipw is None or compared.safest is None:
        name, cause = next(iter(compared.failures.items()))
        raise SORError(f"check() needs the {name} fit, which failed. {cause}")
    auxiliary, spread, every_verdict = _test_assumptions(compared, prepared, covariates)
    means, too_small = means_by_covariate(fitted, covariates)
    skipped = not_examined(fitted.data, covariates, too_small)
    recommendation = None
    try:
        if leaving := leaving_test(fitted):
            verdict = every_verdict[LEAVING] = Verdict(LEAVING, leaving.test, None, ("IPW without it", "IPW with it"))
            if verdict.is_suspect:
                weighted, recommendation = _with_dropout(fitted, prepared, leaving, covariates)
                every_verdict[LEAVING] = replace(verdict, difference=compared.difference(compared.plain_ipw, weighted))
    except SORError as error:
        skipped.append(f"Subjects left, but no model of their dropout could be fitted. {error}")
    if fitted.study.by_subject and np.ptp(fitted.data.sampled.subjects.sizes) > 0 and fitted.visits is None:
        skipped.append(
            "Subjects differ in their number of rows. To test for dropout, give the visit's number as waves."
        )
    of_the_rest = {name: verdict for name, verdict in every_verdict.items() if name != LEAVING}
    recommendation = recommendation or recommend(compared, compared.safest, lambda: of_the_rest)
    relevant = relied_on(fitted, every_verdict)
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


def _with_dropout(
    fitted: Fitted, prepared: Prepared, leaving: Leaving, covariates: list[Covariate]
) -> tuple[Fitted | None, Recommendation]:
    """IPW with the model of leaving, and the fit to report.

    The choice between estimators is made again, since the dropout may be all that was wrong with one.
    """
    prepared = with_covariance(with_dropout(prepared, leaving.formula, leaving.visits), "robust")
    method = "ipw" if fitted.estimator.uses_auxiliary_model else fitted.method.lower()
    weighted = fit_by(method, with_method(prepared, method))
    weighted.require_convergence("a comparison with it")
    compared = ComparedFits(weighted, weighted.prepared)
    if compared.safest is None:
        raise SORError(next(iter(compared.failures.values())))
    chosen = recommend(compared, compared.safest, lambda: _test_assumptions(compared, weighted.prepared, covariates)[2])
    return compared.plain_ipw, chosen
