"""What the checks found, in words."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.diagnostics.assumptions import (
    CORRELATION,
    DIFFERENCE_THAT_MATTERS,
    DOUBTS,
    LEAVING,
    MEAN_MODEL,
    REJECTS,
    Verdict,
)
from pysor.diagnostics.diagnosis import Diagnosis
from pysor.diagnostics.differences import Difference
from pysor.errors import p_phrase

_AGREES_WITHIN = 2.0  # standard errors. Two fits agree only if the data rule out a difference larger than this
# A fit is far from IPW if some estimate is this many standard errors away, with a p-value below this.
_FAR_DIFFERENCE = 1.0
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
    """The suspect assumptions, worst first; the comparison with IPW; those that passed; and what to report."""
    own, verdicts = diagnosis.compared.own, diagnosis.verdicts
    is_correlated = diagnosis.compared.is_correlated
    suspect = [verdict for verdict in verdicts if verdict.is_suspect]
    if any(verdict.assumption == LEAVING for verdict in suspect):
        # The usual advice against a working correlation would lead to the more biased fit.
        advice = "Dropout can cause this, and independence is then the more biased, unless it has a model of dropout."
        suspect = [
            replace(v, test=replace(v.test, advice=advice)) if v.assumption == CORRELATION else v for v in suspect
        ]
    found = [_failed_assumption(verdict, is_correlated, scale) for verdict in suspect]
    if difference := diagnosis.compared.calibration_difference:
        found.append(
            f"Calibration and IPW should agree, but they differ by {_largest(difference, scale)}, "
            f"{p_phrase(difference.p_value)}. A column of cohort may mean one thing for the sampled and another for "
            "the rest. Trust IPW."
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
    found += [f"The {name} fit is left out. {cause}" for name, cause in diagnosis.compared.failures.items()]
    return [*found, diagnosis.recommendation.reason]


def _passed(verdict: Verdict) -> str:
    """A working correlation need not be the true one, and nothing tests that. What is tested is whether it biases."""
    name = {CORRELATION: "use of a working correlation", LEAVING: "handling of dropout"}.get(verdict.assumption)
    return f"the {name or verdict.assumption} ({p_phrase(verdict.test.p_value)})"


def _largest(difference: Difference, scale: Scale) -> str:
    j = difference.sizes.argmax()
    estimates = scale.pair(difference.first[j], difference.second[j])
    return f"{difference.largest:.1f} standard errors, in {difference.names[j]} ({estimates})"


def _failed_assumption(verdict: Verdict, is_correlated: bool, scale: Scale) -> str:
    difference, test = verdict.difference, verdict.test
    if verdict.assumption == LEAVING:
        verb = "depends" if verdict.is_rejected else "may depend"
        moved = (
            "" if difference is None else f" Allowing for it moves the IPW fit by up to {_largest(difference, scale)}."
        )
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
    elif difference is not None and difference.largest_possible < DIFFERENCE_THAT_MATTERS:
        sentences.append(
            f"It matters little here, as it moves no estimate by more than {difference.largest:.2f} standard errors."
        )
    elif difference is not None:
        opening = "Under independence, the" if is_correlated and verdict.assumption != CORRELATION else "The"
        sentences.append(
            f"{opening} largest difference between {' and '.join(verdict.fit_names)} is {_largest(difference, scale)}."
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


def _against_ipw(method: str, difference: Difference, scale: Scale) -> str:
    pair = "SOR and IPW" if method == "SOR" else f"The {method} fit and IPW"
    if not difference.df:
        return f"{pair} are the same estimator here."
    largest = f"({p_phrase(difference.p_value)}). The largest difference is {_largest(difference, scale)}."
    if difference.p_value < REJECTS:
        return f"{pair} differ {largest}"
    if difference.p_value < DOUBTS:
        return f"{pair} may differ {largest}"
    if difference.largest_possible <= _AGREES_WITHIN:
        return f"{pair} agree {largest}"
    weakness = f"The test is weak: it allows a difference of {difference.largest_possible:.1f} standard errors."
    return f"{pair} do not clearly differ {largest} {weakness}"


def distance_from_ipw(difference: Difference, is_correlated: bool, scale: Scale) -> str:
    """The summary's line on the fit against IPW under independence."""
    ipw = "IPW under independence" if is_correlated else "IPW"
    if difference.largest >= _FAR_DIFFERENCE and difference.p_value < _FAR_P_VALUE:
        largest = _largest(difference, scale)
        return f"*** FAR FROM {ipw}: the largest difference is {largest}. Run check() before you report this fit. ***"
    return f"Against {ipw}: the largest difference is {_largest(difference, scale)}, {p_phrase(difference.p_value)}."
