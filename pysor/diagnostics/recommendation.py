"""Which one fit to report: the most precise that the data do not contradict, and otherwise the safest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysor.diagnostics.assumptions import AUXILIARY_MODEL, REJECTS, Verdict, relied_on
from pysor.diagnostics.compared_fits import ComparedFits
from pysor.errors import p_phrase
from pysor.fitting.fit_warnings import design_warnings
from pysor.fitting.fitted import Fitted
from pysor.method.scores import MEAN

# A fit that assumes more must earn it. Its variances must be at most this share of the safest fit's, on geometric
# average over the principal axes of the covariance. Unlike the coefficients, those do not depend on the coding.
_WORTHWHILE = 5 / 6
_WORTH_A_ROUGH_MODEL = 1 / 2  # the share at which a fit is worth an auxiliary model that is only roughly right


@dataclass(frozen=True)
class Recommendation:
    fitted: Fitted
    reason: str


def _name_of(fitted: Fitted) -> str:
    """An estimator and its correlation, in a few words."""
    name = {"smoothed": "smoothed weights", "calibrated": "calibrated weights"}.get(fitted.method, fitted.method)
    if fitted.dropout is not None:
        return f"{name} with a model of dropout"
    correlation = fitted.model.correlation.name
    return (
        f"{name} under independence" if correlation == "independence" else f"{name} with the {correlation} correlation"
    )


def recommend(
    compared: ComparedFits, safest: Fitted, find_verdicts: Callable[[], dict[str, Verdict]]
) -> Recommendation:
    """Under independence, the verdicts are asked for only if some fit is precise enough to be worth testing."""
    candidates = [compared.fit(compared.own.method)]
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
        if objection := _objection(candidate, share, compared.own, verdicts):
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
            f"Report {_name_of(candidate)}: its variances are {1 - share:.0%} smaller "
            f"than those of {_name_of(safest)}, and {support} ({p_phrase(difference.p_value)})."
        )
        return Recommendation(candidate, reason)
    why = "no fit that assumes more is much more precise"
    if worthwhile:
        why = f"{_name_of(worthwhile[0][1])} would be more precise, but {objections[0]}"
    needs = "the cohort" if safest.estimator.uses_cohort else "the sampling probabilities"
    if safest.dropout is not None:
        needs += " and that model"
    reason = f"Report {_name_of(safest)}: it needs only {needs}, and {why}."
    return Recommendation(safest, reason)


def _has_failed(verdict: Verdict | None) -> bool:
    return verdict is not None and verdict.is_suspect and not verdict.is_only_rough


def _log_variance(fitted: Fitted) -> float:
    """The mean log of the variances along the principal axes."""
    root = np.linalg.qr(fitted.plain_influence[MEAN], mode="r")
    return float(2 * np.log(np.abs(np.diag(root)).clip(1e-300)).mean())


def _objection(candidate: Fitted, share: float, own: Fitted, verdicts: dict[str, Verdict]) -> str | None:
    """What is wrong with the assumptions of a fit that has this share of the safest one's variance."""
    suspect = [verdict for verdict in relied_on(candidate, verdicts) if verdict.is_suspect]
    if share <= _WORTH_A_ROUGH_MODEL:
        suspect = [verdict for verdict in suspect if not verdict.is_only_rough]
    warned = design_warnings(candidate.estimator, candidate.sample, candidate.model, candidate.data.x.columns)
    if warned or any(verdict.is_ruled_out for verdict in suspect):
        return "it does not hold under this design"
    if not suspect:
        return None
    if suspect[0].assumption == AUXILIARY_MODEL and _is_placeholder(own):
        return "it would need the model's terms in w1_formula to be given a fair trial"
    verb = "reject" if suspect[0].is_rejected else "cast doubt on"
    return f"the data {verb} the {suspect[0].assumption} that it assumes"


def _is_placeholder(own: Fitted) -> bool:
    """Whether w1_formula only names Z, as it does for a fit that has no use for its right side."""
    return not own.estimator.uses_auxiliary_model and not own.data.matrices["w1_formula"].terms
