"""Tests of what a working correlation assumes: that other visits' covariates tell nothing more of a response.

That is the condition of the paper's Section 3.2. Each test is the score test of one more term in y_formula.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy import special

from pysor.diagnostics.covariates import SUBJECTS_PER_COLUMN, Covariate
from pysor.diagnostics.evidence import TermTest
from pysor.fitting.fitted import Fitted
from pysor.method.clusters import Clusters
from pysor.method.sandwich import Stack
from pysor.numerics.basis import Basis, orthonormalise
from pysor.numerics.stacking import response_equations


def other_visits_tests(fitted: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """The tests have the precision of `fitted`, and rest on its other assumptions."""
    x, clusters = fitted.sample.x.columns, fitted.sample.clusters
    terms = []
    for covariate in covariates:
        for when, columns in _at_other_visits(covariate, clusters):
            # What the model already spans is not tested.
            new = orthonormalise(np.vstack([x, columns])).columns[len(x) :]
            if 0 < len(new) * SUBJECTS_PER_COLUMN <= len(clusters):
                terms.append((covariate, when, new))
    if not terms:
        return []
    totals, by_subject = _scores(fitted, np.vstack([new for *_, new in terms]))
    tests = []
    for (covariate, when, new), end in zip(terms, accumulate(len(new) for *_, new in terms), strict=True):
        own = slice(end - len(new), end)
        statistic = totals[own] @ np.linalg.pinv(by_subject[own] @ by_subject[own].T) @ totals[own]
        omission = f"{covariate.name} {when} tells more of the response"
        p_value = float(special.chdtrc(len(new), statistic))
        tests.append(TermTest(p_value, omission, "Use CORSTR='independence'.", covariate))
    return tests


def _at_other_visits(covariate: Covariate, clusters: Clusters) -> Iterator[tuple[str, np.ndarray]]:
    rows = np.arange(clusters.edges[-1])
    following = np.minimum(rows + 1, clusters.spread(clusters.edges[1:] - 1))
    preceding = np.maximum(rows - 1, clusters.spread(clusters.edges[:-1]))
    steps = (covariate.values[following] - covariate.values)[following != rows]
    # A covariate that never changes can carry no news, and nor can one that only rises or only falls, as time does.
    if not steps.any() or (steps > 0).all() or (steps < 0).all():
        return
    columns = covariate.columns
    if len(columns) * SUBJECTS_PER_COLUMN <= len(clusters):
        yield "at the next visit", columns[:, following]
        yield "at the visit before", columns[:, preceding]
        yield "averaged over the subject's visits", clusters.spread(clusters.totals(columns) / clusters.sizes)


def _scores(fitted: Fitted, extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's own equation for the mean, taken for the `extra` columns with their coefficients held at 0.

    Returns:
        Its totals, (columns,), and each subject's share once the estimated parameters are allowed for.
    """
    x, estimator = fitted.sample.x.columns, fitted.estimator
    with np.errstate(all="ignore"):
        solved = estimator.solve(fitted.sample, fitted.prepared.model)
        scoring, wider = solved.gee.scoring, Basis(np.vstack([x, extra]), np.eye(len(x) + len(extra)), ())
        gee = replace(solved.gee, scoring=replace(scoring, sample=replace(scoring.sample, x=wider)))
        widened = response_equations(gee, tilted_by=solved.auxiliary if estimator.uses_distribution else None)
        stack = Stack([*widened, *solved.equations[len(widened) :]], gee.solution.working.structure)
    held = slice(len(x), len(wider))
    return stack.scores[held].sum(axis=1), stack.scores_of_held(held)
