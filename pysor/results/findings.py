"""What the checks found, in words."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.diagnostics.assumptions import (
    CORRELATION,
    DIFFERENCE_THAT_MATTERS,
    DOUBTS,
    FOLLOW_UP,
    LEAVING,
    MEAN_MODEL,
    MISSED_VISITS,
    REJECTS,
    Verdict,
)
from pysor.diagnostics.diagnosis import Diagnosis
from pysor.diagnostics.differences import Difference
from pysor.diagnostics.evidence import TermTest
from pysor.diagnostics.recommendation import is_ipw_again, name_of
from pysor.errors import SORError, SORWarning, listing, p_phrase, shareable_wording
from pysor.fitting.fitted import Fitted

_AGREES_WITHIN = 2.0  # standard errors. Two fits agree only if the data rule out a difference larger than this
_SAME_FIT = 1e-3  # standard errors


@dataclass(frozen=True)
class Wording:
    """How findings are put.

    Attributes:
        link, as_ratios: Estimates are quoted on the scale of the link, or as ratios.
        min_count, hidden: For a text that is to be shared, the least count that it may show, and the coefficients that
            it may not quote. For the analyst they are 0 and none.
    """

    link: str
    as_ratios: bool = False
    min_count: int = 0
    hidden: frozenset[str] = frozenset()

    def coefficient(self, name: str, first: float, second: float) -> str:
        if name in self.hidden:
            return "a coefficient that is not shown"
        if self.as_ratios:
            with np.errstate(over="ignore"):  # under a link that gives no ratios, this is never shown
                return f"{name} ({np.exp(first):.3g} against {np.exp(second):.3g})"
        scale = "" if self.link == "identity" else f" on the {self.link} scale"
        return f"{name} ({first:.3g} against {second:.3g}{scale})"

    def message(self, message: SORWarning | SORError) -> str:
        if not self.min_count:
            return str(message)
        return shareable_wording(message) or "The details may quote the data, so they are left out."

    def omission(self, test: TermTest) -> str:
        return test.in_general if self.min_count and test.in_general else test.omission


@dataclass(frozen=True)
class Findings:
    """`faults` are the findings that speak against the fit, the worst first. `others` end with what to report."""

    faults: list[str]
    others: list[str]


def findings(diagnosis: Diagnosis, wording: Wording) -> Findings:
    checked = diagnosis.compared.checked
    is_correlated = diagnosis.compared.is_correlated
    suspect = [verdict for verdict in diagnosis.verdicts if verdict.is_suspect]
    if any(verdict.assumption in FOLLOW_UP for verdict in suspect):
        # The usual advice against a working correlation would lead to the more biased fit.
        advice = "Dropout or missed visits can cause this. Independence is then the more biased, unless it has weights."
        suspect = [
            replace(each, test=replace(each.test, advice=advice))
            if each.assumption == CORRELATION and not each.is_ruled_out
            else each
            for each in suspect
        ]
    faults = [_failed_assumption(verdict, checked, wording) for verdict in suspect]
    if difference := diagnosis.compared.calibration_difference:
        faults.append(
            f"Calibration and IPW should agree, but they differ ({p_phrase(difference.p_value)}). The largest "
            f"difference is {_largest(difference, wording)}."
        )
    faults += map(wording.message, diagnosis.recommendation.warnings)
    faults += _misfit(diagnosis.means)

    others: list[str] = []
    if checked.method != "IPW":
        both = f" Both have the {checked.model.correlation.name} correlation." if is_correlated else ""
        differs = diagnosis.against_ipw.df > 0 and diagnosis.against_ipw.p_value < REJECTS
        if differs and checked.estimator.uses_cohort and not diagnosis.compared.calibration_difference:
            both += (
                " That may be chance. Or a column of cohort means something else for the sampled, or nonresponse "
                "depends on the cohort's columns."
            )
        (faults if differs else others).append(_against_ipw(checked.method, diagnosis.against_ipw, wording) + both)
    if passed := [verdict for verdict in diagnosis.verdicts if not verdict.is_suspect]:
        *earlier, last = map(_passed, passed)
        others.append(f"The tests find nothing clearly wrong with {', '.join(earlier)}{' or ' * bool(earlier)}{last}.")
    if diagnosis.not_examined:
        others.append(" ".join(map(wording.message, diagnosis.not_examined)))
    for name, cause in diagnosis.compared.failures.items():
        others.append(f"The {name} fit is left out. {wording.message(cause)}")
    return Findings(faults, [*others, diagnosis.recommendation.reason])


def verdict_of(diagnosis: Diagnosis, recommended: Fitted, has_faults: bool) -> tuple[str, bool]:
    """What to report and why, in a line; and whether nothing speaks against the user's fit."""
    checked = diagnosis.compared.checked
    chosen = diagnosis.recommendation.fitted
    shifts = np.abs(chosen.solution.beta - checked.solution.beta) / checked.errors
    is_same = is_ipw_again(chosen, diagnosis.compared) or name_of(chosen) == name_of(checked)
    is_same &= bool(shifts.max() < _SAME_FIT) and not diagnosis.is_of_naive
    advice = "Report this fit" if is_same else f"In place of this fit, report {name_of(chosen)}"
    has_other_terms = (chosen.call.dropout, chosen.call.missed) != (checked.call.dropout, checked.call.missed)
    if not is_same and has_other_terms and name_of(chosen) == name_of(checked):
        advice = "In place of this fit, report the same with more terms in its weights for follow-up"
    if recommended.covariance != checked.covariance:
        advice += ", corrected for a small sample"
    advice += ", but only with the warning below." if diagnosis.recommendation.warnings else "."

    rejected = listing(each.assumption for each in diagnosis.verdicts if each.is_rejected)
    in_doubt = listing(each.assumption for each in diagnosis.verdicts if each.is_in_doubt)
    if diagnosis.is_of_naive:
        why = "This fit ignores how the sample was drawn."
    elif rejected:
        why = f"The checks find a fault in: {rejected}."
        why += f" They cast doubt on: {in_doubt}." if in_doubt else ""
    elif has_faults:
        why = f"The checks cast doubt on: {in_doubt}." if in_doubt else "The findings below cast doubt on it."
    else:
        why = "The checks find no clear fault in this fit, though they cannot prove it right."
    count = sum(str(note) in map(str, checked.notes) for note in recommended.notes)
    also = f" The fit gave {count} warning(s), which still hold." if count else ""
    if not diagnosis.recommendation.warnings and (more := len(recommended.notes) - count):
        also += f" The recommended fit has {more} new warning(s)."
    return f"{advice} {why}{also}", not (has_faults or count or diagnosis.is_of_naive)


def _passed(verdict: Verdict) -> str:
    """A working correlation need not be the true one, and nothing tests that. What is tested is whether it biases."""
    names = {
        CORRELATION: "use of a working correlation",
        LEAVING: "handling of dropout",
        MISSED_VISITS: "handling of missed visits",
    }
    return f"the {names.get(verdict.assumption, verdict.assumption)} ({p_phrase(verdict.test.p_value)})"


def _largest(difference: Difference, wording: Wording) -> str:
    j = difference.sizes.argmax()
    coefficient = wording.coefficient(difference.names[j], difference.first[j], difference.second[j])
    return f"{difference.largest:.1f} standard errors, in {coefficient}"


def _of_follow_up(verdict: Verdict, fitted: Fitted, wording: Wording) -> str:
    """Unless the call says who was due, it is not known that anyone left or missed a visit."""
    call = fitted.call
    is_leaving = verdict.assumption == LEAVING
    verb = "depends" if verdict.is_rejected else "may depend"
    subject = "Dropout" if is_leaving else "Missing a visit"
    if not call.says_who_was_due:
        subject = "Dropout, or whatever else ends a subject's rows," if is_leaving else "A gap in a subject's visits"
    has_model = fitted.dropout is not None if is_leaving else call.missed is not None
    on = "something that its model lacks" if has_model else "the response"
    sentences = [f"{subject} {verb} on {on} ({p_phrase(verdict.test.p_value)}): {verdict.test.omission}."]
    if verdict.difference is not None:
        sentences.append(f"Allowing for it moves the IPW fit by up to {_largest(verdict.difference, wording)}.")
    return " ".join([*sentences, verdict.test.advice]).strip()


def _failed_assumption(verdict: Verdict, fitted: Fitted, wording: Wording) -> str:
    if verdict.assumption in FOLLOW_UP:
        return _of_follow_up(verdict, fitted, wording)
    is_correlated = fitted.model.correlation.name != "independence"
    difference = verdict.difference
    test = replace(verdict.test, omission=wording.omission(verdict.test))
    if verdict.is_ruled_out:
        sentences = [f"The {verdict.assumption} does not hold: {test.omission}."]
    elif verdict.is_rejected:
        sentences = [f"The {verdict.assumption} does not hold ({p_phrase(test.p_value)}): {test.omission}."]
    else:
        sentences = [
            f"The {verdict.assumption} is in doubt ({p_phrase(test.p_value)}): it may be that {test.omission}."
        ]
    if verdict.assumption == MEAN_MODEL:
        sentences.append("The coefficients are then only a summary, and each estimator gives its own.")
    elif difference is not None and difference.largest_possible < DIFFERENCE_THAT_MATTERS:
        sentences.append(
            f"It matters little here, as it moves no estimate by more than {difference.largest:.2f} standard errors."
        )
    elif difference is not None:
        opening = "Under independence, the" if is_correlated and verdict.assumption != CORRELATION else "The"
        sentences.append(
            f"{opening} largest difference between {' and '.join(verdict.fit_names)} is "
            f"{_largest(difference, wording)}."
        )
    return " ".join([*sentences, test.advice])


def _misfit(means: pd.DataFrame) -> list[str]:
    far = means[means["far"]]
    if far.empty:
        return []
    group = (far["observed"] - far["fitted"]).abs().idxmax()
    observed, fitted = far.loc[group, ["observed", "fitted"]]
    others = f" {len(far) - 1} other group(s) are far off too: see .means." if len(far) > 1 else ""
    return [
        f"The fit misses the rows with {group}: it expects a mean of {fitted:.3g}, and it is {observed:.3g}.{others}"
    ]


def _against_ipw(method: str, difference: Difference, wording: Wording) -> str:
    pair = "SOR and IPW" if method == "SOR" else f"The {method} fit and IPW"
    if not difference.df:
        return f"{pair} are the same estimator here."
    largest = f"({p_phrase(difference.p_value)}). The largest difference is {_largest(difference, wording)}."
    if difference.p_value < REJECTS:
        return f"{pair} differ {largest}"
    if difference.p_value < DOUBTS:
        return f"{pair} may differ {largest}"
    if difference.largest_possible <= _AGREES_WITHIN:
        return f"{pair} agree {largest}"
    weakness = f"The test is weak: it allows a difference of {difference.largest_possible:.1f} standard errors."
    return f"{pair} do not clearly differ {largest} {weakness}"
