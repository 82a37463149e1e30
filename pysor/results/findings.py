"""What the checks found, in words."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.diagnostics.assumptions import CORRELATION, DOUBTS, DROPOUT, GAP_THAT_MATTERS, MEAN_MODEL, REJECTS, Verdict
from pysor.diagnostics.diagnosis import Diagnosis
from pysor.diagnostics.gaps import Gap
from pysor.errors import p_phrase

_AGREES_WITHIN = 2.0  # standard errors. Two fits agree only if the data rule out a gap larger than this
# A fit is far from IPW if some estimate is this many standard errors away, with a p-value below this.
_FAR_GAP = 1.0
_FAR_P_VALUE = 0.01


@dataclass(frozen=True)
class Scale:
    """The scale on which estimates are quoted: that of the link, or as ratios."""

    link: str
    as_ratios: bool = False

    def pair(self, first: float, second: float) -> str:
        if self.as_ratios:
            return f"{np.exp(first):.3g} against {np.exp(second):.3g}"
        return f"{first:.3g} against {second:.3g}" + ("" if self.link == "identity" else f" on the {self.link} scale")


def findings(diagnosis: Diagnosis, scale: Scale) -> list[str]:
    """The faults and doubts, worst first; the comparison with IPW; the assumptions that passed; and what to report."""
    own, verdicts = diagnosis.ladder.own, diagnosis.verdicts
    is_correlated = diagnosis.ladder.is_correlated
    suspect = [verdict for verdict in verdicts if verdict.is_suspect]
    if any(verdict.assumption == DROPOUT for verdict in suspect):
        # The usual advice against a working correlation would lead to the more biased fit.
        advice = "Dropout can cause this, and independence is then the more biased, unless it has a model of dropout."
        suspect = [
            replace(v, test=replace(v.test, advice=advice)) if v.assumption == CORRELATION else v for v in suspect
        ]
    found = [_fault(verdict, is_correlated, scale) for verdict in suspect]
    if gap := diagnosis.ladder.calibration_gap:
        found.append(
            f"Calibration and IPW should agree, but they differ by {_largest(gap, scale)}, {p_phrase(gap.p_value)}. A "
            "column of cohort may mean one thing for the sampled and another for the rest. Trust IPW."
        )
    found += _misfit(diagnosis.means)
    if own.method != "IPW":
        both = f" Both have the {own.model.correlation.name} correlation." if is_correlated else ""
        found.append(_against_ipw(own.method, diagnosis.against_ipw, scale) + both)
    if passed := [verdict for verdict in verdicts if not verdict.is_suspect]:
        *others, last = map(_passed, passed)
        found.append(f"The tests find nothing clearly wrong with {', '.join(others)}{' or ' if others else ''}{last}.")
    if diagnosis.not_examined:
        found.append(" ".join(diagnosis.not_examined))
    found += [f"The {name} fit is left out. {cause}" for name, cause in diagnosis.ladder.failures.items()]
    return [*found, diagnosis.recommendation.reason]


def _passed(verdict: Verdict) -> str:
    """A working correlation need not be the true one, and nothing tests that. What is tested is whether it biases."""
    name = {CORRELATION: "use of a working correlation", DROPOUT: "handling of dropout"}.get(verdict.assumption)
    return f"the {name or verdict.assumption} ({p_phrase(verdict.test.p_value)})"


def _largest(gap: Gap, scale: Scale) -> str:
    j = gap.sizes.argmax()
    return f"{gap.largest:.1f} standard errors, in {gap.names[j]} ({scale.pair(gap.first[j], gap.second[j])})"


def _fault(verdict: Verdict, is_correlated: bool, scale: Scale) -> str:
    gap, test = verdict.gap, verdict.test
    if verdict.assumption == DROPOUT:
        verb = "depends" if verdict.is_rejected else "may depend"
        moved = "" if gap is None else f" Allowing for it moves the IPW fit by up to {_largest(gap, scale)}."
        return f"Dropout {verb} on the response ({p_phrase(test.p_value)}): {test.omission}.{moved} {test.advice}"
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
    elif gap is not None and gap.largest_possible < GAP_THAT_MATTERS:
        sentences.append(
            f"It matters little here, as it moves no estimate by more than {gap.largest:.2f} standard errors."
        )
    elif gap is not None:
        opening = "Under independence, the" if is_correlated and verdict.assumption != CORRELATION else "The"
        sentences.append(
            f"{opening} largest difference between {' and '.join(verdict.rungs)} is {_largest(gap, scale)}."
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


def _against_ipw(method: str, gap: Gap, scale: Scale) -> str:
    pair = "SOR and IPW" if method == "SOR" else f"The {method} fit and IPW"
    if not gap.df:
        return f"{pair} are the same estimator here."
    largest = f"({p_phrase(gap.p_value)}). The largest difference is {_largest(gap, scale)}."
    if gap.p_value < REJECTS:
        return f"{pair} differ {largest}"
    if gap.p_value < DOUBTS:
        return f"{pair} may differ {largest}"
    if gap.largest_possible <= _AGREES_WITHIN:
        return f"{pair} agree {largest}"
    weakness = f"The test is weak: it allows a difference of {gap.largest_possible:.1f} standard errors."
    return f"{pair} do not clearly differ {largest} {weakness}"


def distance_from_ipw(gap: Gap, is_correlated: bool, scale: Scale) -> str:
    """The summary's line on the fit against IPW under independence."""
    ipw = "IPW under independence" if is_correlated else "IPW"
    if gap.largest >= _FAR_GAP and gap.p_value < _FAR_P_VALUE:
        largest = _largest(gap, scale)
        return f"*** FAR FROM {ipw}: the largest difference is {largest}. Run check() before you report this fit. ***"
    return f"Against {ipw}: the largest difference is {_largest(gap, scale)}, {p_phrase(gap.p_value)}."
