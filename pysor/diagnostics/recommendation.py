"""Which one fit to report: the most precise that the data do not contradict, and otherwise the safest."""

from dataclasses import dataclass

import numpy as np

from pysor.data.design_warnings import design_warnings
from pysor.diagnostics.assumptions import Verdict, relied_on
from pysor.diagnostics.ladder import Ladder
from pysor.errors import p_phrase
from pysor.fitting.fitted import Fitted
from pysor.method.scores import MEAN

# A fit that assumes more must earn it. Its variances must be at most this share of the safest fit's, on geometric
# average, and the test between the two must have a p-value above this.
_WORTHWHILE = 5 / 6
_CONTRADICTS = 0.05
# At this share a fit is worth an assumption that is in doubt, or an auxiliary model that is only roughly right.
_WORTH_A_DOUBT = 1 / 2


@dataclass(frozen=True)
class Candidate:
    """A rung of the ladder, its variance as a share of the safest fit's, and what contradicts it, if anything does."""

    fitted: Fitted
    variance_share: float
    p_value: float
    objection: str | None


@dataclass(frozen=True)
class Recommendation:
    fitted: Fitted
    reason: str
    candidates: list[Candidate]


def describe(fitted: Fitted) -> str:
    """An estimator and its correlation, in a few words."""
    name = {"smoothed": "smoothed weights", "calibrated": "calibrated weights"}.get(fitted.method, fitted.method)
    correlation = fitted.prepared.model.correlation.name
    return (
        f"{name} under independence" if correlation == "independence" else f"{name} with the {correlation} correlation"
    )


def recommend(ladder: Ladder, safest: Fitted, verdicts: dict[str, Verdict]) -> Recommendation:
    rungs = [ladder.fit(ladder.own.method)]
    rungs += [ladder.fit(method, independence=i) for method in ("sor", "smoothed", "ipw") for i in (False, True)]
    distinct = {id(rung): rung for rung in rungs if rung is not None and rung is not safest}.values()
    candidates = [_judged(rung, ladder, safest, verdicts) for rung in distinct]
    worthwhile = sorted((c for c in candidates if c.variance_share <= _WORTHWHILE), key=lambda c: c.variance_share)
    for candidate in worthwhile:
        if candidate.objection is None:
            support = "the data do not contradict it"
            if weak := [verdict for verdict in relied_on(candidate.fitted, verdicts) if _is_weak(verdict)]:
                state = "in doubt" if weak[0].is_in_doubt else "only roughly right"
                support = f"though its {weak[0].assumption} is {state}, its estimates do not differ"
            reason = (
                f"Report {describe(candidate.fitted)}: its variances are {1 - candidate.variance_share:.0%} smaller "
                f"than those of {describe(safest)}, and {support} ({p_phrase(candidate.p_value)})."
            )
            return Recommendation(candidate.fitted, reason, candidates)
    why = "no fit that assumes more is much more precise"
    if worthwhile:
        why = f"{describe(worthwhile[0].fitted)} would be more precise, but {worthwhile[0].objection}"
    needs = "the cohort" if safest.estimator.uses_cohort else "the sampling probabilities"
    reason = f"Report {describe(safest)}: it needs only {needs}, and {why}."
    return Recommendation(safest, reason, candidates)


def _is_weak(verdict: Verdict) -> bool:
    return verdict.is_in_doubt or verdict.is_only_rough


def _judged(rung: Fitted, ladder: Ladder, safest: Fitted, verdicts: dict[str, Verdict]) -> Candidate:
    gap, prepared = ladder.gap(rung, safest), rung.prepared
    assert gap is not None
    own, reference = (np.linalg.norm(fit.estimate.plain_influence[MEAN], axis=0) for fit in (rung, safest))
    share = float(np.exp(2 * np.log(own / reference).mean()))
    faults = [verdict for verdict in relied_on(rung, verdicts) if verdict.is_suspect]
    if share <= _WORTH_A_DOUBT:
        faults = [verdict for verdict in faults if not _is_weak(verdict)]
    objection = None
    if faults:
        verb = "reject" if faults[0].is_rejected else "cast doubt on"
        objection = f"the data {verb} the {faults[0].assumption} that it assumes"
    elif design_warnings(rung.estimator, rung.sample, prepared.model, prepared.x.columns, prepared.study.knows_pi0):
        objection = "it does not hold under this design"
    elif gap.p_value <= _CONTRADICTS:
        objection = f"its estimates differ ({p_phrase(gap.p_value)})"
    return Candidate(rung, share, gap.p_value, objection)
