"""Which one fit to report: the most precise that the data do not contradict, and otherwise the safest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pysor.diagnostics.assumptions import AUXILIARY_MODEL, CORRELATION, DISTRIBUTION, REJECTS, Verdict, relied_on
from pysor.diagnostics.compared_fits import ComparedFits
from pysor.diagnostics.differences import Difference
from pysor.errors import ModelWarning, SORWarning, p_phrase, shareable
from pysor.fitting.fit_warnings import design_warnings
from pysor.fitting.fitted import Fitted
from pysor.method.scores import MEAN
from pysor.study.missed import MissedVisits

# A fit that assumes more must earn it. Its variances must be at most this share of the safest fit's, on geometric
# average over the principal axes of the covariance. Unlike the coefficients, those do not depend on the coding.
_WORTHWHILE = 5 / 6
_SAME_ERRORS = 0.01
_WORTH_A_ROUGH_MODEL = 1 / 2  # the share at which a fit is worth an auxiliary model that is only roughly right


@dataclass(frozen=True)
class Recommendation:
    """`warnings` go with the fit wherever it goes. They say what it assumes, or what the data could not settle."""

    fitted: Fitted
    reason: str
    warnings: tuple[SORWarning, ...] = ()
    is_unsettled: bool = False


def name_of(fitted: Fitted) -> str:
    """An estimator and its correlation or weights, in a few words."""
    name = {"smoothed": "smoothed weights", "calibrated": "calibrated weights"}.get(fitted.method, fitted.method)
    models = {"dropout": fitted.dropout, "missed visits": fitted.prepared.factor(MissedVisits)}
    if modelled := [what for what, model in models.items() if model is not None]:
        return f"{name} with {'a model' if len(modelled) == 1 else 'models'} of {' and '.join(modelled)}"
    correlation = fitted.model.correlation.name
    return (
        f"{name} under independence" if correlation == "independence" else f"{name} with the {correlation} correlation"
    )


def _unsettled(fitted: Fitted, why: str, warning: SORWarning) -> Recommendation:
    return Recommendation(fitted, f"Report {name_of(fitted)} only with the warning: {why}.", (warning,), True)


def while_follow_up_is_unsettled(
    compared: ComparedFits, verdicts: dict[str, Verdict], against_ipw: Difference, question: SORWarning
) -> Recommendation:
    """Follow-up can make any assumption look wrong, and dropping a correlation can then add to the bias.

    So the user's fit stays, unless the design rules out its correlation, or IPW with the same one clearly differs.
    """
    checked = compared.checked
    relevant = relied_on(checked, verdicts)
    has_failed = any(each.is_rejected and each.assumption in (DISTRIBUTION, AUXILIARY_MODEL) for each in relevant)
    is_warned_of = design_warnings(checked.estimator, checked.sample, checked.model, checked.data.x.columns)
    gives_way = checked.estimator.uses_auxiliary_model and (
        is_warned_of or (has_failed and against_ipw.p_value < REJECTS)
    )
    independence = any(each.is_ruled_out for each in relevant)
    kept = compared.fit("ipw" if gives_way else checked.method, independence=independence) or compared.plain_ipw
    assert kept is not None
    recommendation = _unsettled(kept, "the data cannot show whether follow-up biases it", question)
    if not gives_way and checked.estimator.uses_auxiliary_model:
        return recommendation
    return replace(recommendation, warnings=(question, *_calibration_warnings(compared)))


def while_missed_visits_are_unsettled(correlated: Fitted, difference: Difference, arguments: str) -> Recommendation:
    text = (
        f"This fit differs from one that is weighted for missed visits ({p_phrase(difference.p_value)}), and the data "
        "cannot tell which is right. A working correlation allows for missed visits only if it is the true one, and "
        "the weights only if their model is. If you know what missing a visit depends on, give "
        f"CORSTR='independence' and say so, as in {arguments}."
    )
    why = "the data cannot tell it from a fit that is weighted for missed visits"
    return _unsettled(correlated, why, shareable(ModelWarning(text)))


def _calibration_warnings(compared: ComparedFits) -> tuple[SORWarning, ...]:
    if compared.calibration_difference is None:
        return ()
    text = (
        "Calibration and IPW differ, and the data cannot tell which is right. If a column of cohort means one thing "
        "for the sampled and another for the rest, IPW is right: put its old values back. If nonresponse, or the "
        "sampling itself, depends on the cohort's columns, calibration is nearer: say so with sampled= and "
        "nonresponse=, or with strata=."
    )
    return (shareable(ModelWarning(text)),)


def recommend(
    compared: ComparedFits, safest: Fitted, find_verdicts: Callable[[], dict[str, Verdict]]
) -> Recommendation:
    """Under independence, the verdicts are asked for only if some fit is precise enough to be worth testing."""
    if warnings := _calibration_warnings(compared):
        method = "calibrated" if compared.checked.estimator.uses_cohort else "ipw"
        correlation = find_verdicts().get(CORRELATION) if compared.is_correlated else None
        is_one_of_the_two = not compared.checked.estimator.uses_auxiliary_model
        independence = not is_one_of_the_two or (correlation is not None and correlation.is_suspect)
        kept = compared.fit(method, independence=independence) or safest
        return _unsettled(kept, "the data cannot tell whether calibration or IPW is right", warnings[0])
    candidates = [compared.fit(compared.checked.method)]
    kinds = [(method, independence) for method in ("sor", "smoothed", "ipw") for independence in (False, True)]
    if compared.is_correlated and _has_failed(find_verdicts().get(AUXILIARY_MODEL)):
        kinds.remove(("smoothed", False))  # it could not be chosen, and no test needs it
    candidates += [compared.fit(method, independence=independence) for method, independence in kinds]
    distinct = {id(fit): fit for fit in candidates if fit is not None and fit is not safest}.values()
    reference = _log_variance(safest)
    shares = [(float(np.exp(_log_variance(candidate) - reference)), candidate) for candidate in distinct]
    worthwhile = sorted((pair for pair in shares if pair[0] <= _WORTHWHILE), key=lambda pair: pair[0])
    verdicts, objections = find_verdicts() if worthwhile else {}, []
    for share, candidate in worthwhile:
        if objection := _objection(candidate, share, compared.checked, verdicts):
            objections.append(objection)
            continue
        difference = compared.difference(candidate, safest)
        assert difference is not None
        if difference.p_value < REJECTS:
            objections.append(f"its estimates differ ({p_phrase(difference.p_value)})")
            continue
        support = "the data do not contradict it"
        if any(verdict.is_only_rough for verdict in relied_on(candidate, verdicts)):
            support = "though its auxiliary model is only roughly right, its estimates do not clearly differ"
        reason = (
            f"Report {name_of(candidate)}: its variances are {1 - share:.0%} smaller "
            f"than those of {name_of(safest)}, and {support} ({p_phrase(difference.p_value)})."
        )
        return Recommendation(candidate, reason)
    why = "no fit that assumes more is much more precise"
    if worthwhile:
        why = f"{name_of(worthwhile[0][1])} would be more precise, but {objections[0]}"
    if is_ipw_again(safest, compared):
        same = "The recommended call is the calibrated one, which here changes nothing"
        return Recommendation(safest, f"Report {name_of(compared.checked)}: {why}. {same}.")
    needs = "the cohort" if safest.estimator.uses_cohort else "the sampling probabilities"
    if safest.call.models_follow_up:
        needs += " and that model" if safest.dropout is None or safest.call.missed is None else " and those models"
    reason = f"Report {name_of(safest)}: it needs only {needs}, and {why}."
    return Recommendation(safest, reason)


def is_ipw_again(chosen: Fitted, compared: ComparedFits) -> bool:
    """Whether a calibrated fit is just the user's own IPW fit, in its standard errors too."""
    if compared.checked is not compared.plain_ipw or not chosen.calibration_equals_ipw:
        return False
    first, second = (np.linalg.norm(fit.plain_influence[MEAN], axis=0) for fit in (chosen, compared.checked))
    return bool(np.allclose(first, second, rtol=_SAME_ERRORS, atol=0))


def _has_failed(verdict: Verdict | None) -> bool:
    return verdict is not None and verdict.is_suspect and not verdict.is_only_rough


def _log_variance(fitted: Fitted) -> float:
    """The mean log of the variances along the principal axes."""
    root = np.linalg.qr(fitted.plain_influence[MEAN], mode="r")
    return float(2 * np.log(np.abs(np.diag(root)).clip(1e-300)).mean())


def _objection(candidate: Fitted, share: float, checked: Fitted, verdicts: dict[str, Verdict]) -> str | None:
    """What is wrong with the assumptions of a fit that has this share of the safest one's variance."""
    suspect = [verdict for verdict in relied_on(candidate, verdicts) if verdict.is_suspect]
    if share <= _WORTH_A_ROUGH_MODEL:
        suspect = [verdict for verdict in suspect if not verdict.is_only_rough]
    warned = design_warnings(candidate.estimator, candidate.sample, candidate.model, candidate.data.x.columns)
    if warned or any(verdict.is_ruled_out for verdict in suspect):
        return "it does not hold under this design"
    if not suspect:
        return None
    if suspect[0].assumption == AUXILIARY_MODEL and _is_placeholder(checked):
        return "it would need the model's terms in w1_formula to be given a fair trial"
    verb = "reject" if suspect[0].is_rejected else "cast doubt on"
    return f"the data {verb} the {suspect[0].assumption} that it assumes"


def _is_placeholder(fitted: Fitted) -> bool:
    """Whether w1_formula only names Z, as it does for a fit that has no use for its right side."""
    return not fitted.estimator.uses_auxiliary_model and not fitted.data.matrices["w1_formula"].terms
