"""One test against an assumption, and the rule by which all of an assumption's tests make one p-value."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pysor.diagnostics.covariates import Covariate

# Most faults show as a trend or a simple bend, which a test of one term finds best. So those tests get most of the
# level, and a test of any departure at all, such as a spline, gets this weight beside their 1.
BROAD = 0.1


@dataclass(frozen=True)
class TermTest:
    """The test of something that a model leaves out.

    Attributes:
        p_value: It is NaN if the test could not be made.
        omission: What is left out, as a clause.
        advice: What to do about it.
        covariate: The one that it concerns, if any.
        weight: Its share of the assumption's level, relative to the other tests.
        in_general: If `omission` quotes a value of the data, the same without it.
    """

    p_value: float
    omission: str
    advice: str
    covariate: Covariate | None = None
    weight: float = 1.0
    in_general: str | None = None


def strongest(tests: list[TermTest]) -> TermTest | None:
    """The test with the most evidence, with the p-value of all of them together."""
    made = [test for test in tests if not np.isnan(test.p_value)]
    if not made:
        return None
    together = simes(np.array([test.p_value for test in made]), np.array([test.weight for test in made]))
    return replace(min(made, key=lambda test: test.p_value / test.weight), p_value=together)


def simes(p_values: np.ndarray, weights: np.ndarray) -> float:
    """Simes' p-value for several tests together, with Benjamini and Hochberg's weights.

    It is the least of p / W, where W is the share of the weight held by the tests whose p-value is at most p.
    Tests that overlap cost less than they do under Bonferroni's rule.
    """
    order = np.argsort(p_values)
    return float(np.min(p_values[order] * weights.sum() / np.cumsum(weights[order])))


def score_test(score: np.ndarray, *variances: np.ndarray) -> float:
    """The p-value of Rao's statistic U' V^-1 U. Given several estimates of V, it takes the most cautious."""
    return float(special.chdtrc(len(score), min(score @ np.linalg.pinv(variance) @ score for variance in variances)))
