"""Tests of the mean model, and of what a working correlation assumes of it besides."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from pysor.diagnostics.added_terms import Term, added_term_tests
from pysor.diagnostics.covariates import LEAST_SUBJECTS, Covariate, pairs_left_out
from pysor.diagnostics.evidence import BROAD, TermTest
from pysor.fitting.fitted import Fitted
from pysor.method.subjects import Subjects
from pysor.numerics.blocks import part

_FAR = 0.1  # a difference between an observed and a fitted mean that matters, in standard deviations of the response
_FAR_P_VALUE = 0.005


def mean_tests(fitted: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """A curve in each covariate, and the interaction of each pair."""
    return added_term_tests(fitted, _curves_and_interactions(fitted, covariates))


def _curves_and_interactions(fitted: Fitted, covariates: list[Covariate]) -> Iterator[Term]:
    for covariate in covariates:
        if covariate.can_curve:
            curve, columns = covariate.curve
            omission = f"the response departs from the fitted shape in {covariate.name}"
            present = "the present curve" if covariate.is_curved else covariate.name
            advice = f"In y_formula, try {curve} in place of {present}."
            yield Term(covariate.columns**2, omission, advice, covariate)
            yield Term(columns, omission, advice, covariate, BROAD)
    for first, second, columns in pairs_left_out(covariates, fitted.data.x, fitted.sample.clusters.fitted_count):
        omission = f"the effect of {first.name} depends on {second.name}"
        yield Term(columns, omission, f"Add {first.name}:{second.name} to y_formula.", second)


def other_visits_tests(fitted: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """A working correlation needs one visit's covariates to tell nothing more of another's response (Section 3.2)."""
    terms = (
        Term(columns, f"the response depends on {covariate.name} {when}", "Use CORSTR='independence'.", covariate)
        for covariate in covariates
        for when, columns in _at_other_visits(covariate, fitted.sample.subjects)
    )
    return added_term_tests(fitted, terms)


def _at_other_visits(covariate: Covariate, subjects: Subjects) -> Iterator[tuple[str, np.ndarray]]:
    rows = np.arange(subjects.edges[-1])
    following = np.minimum(rows + 1, subjects.spread(subjects.edges[1:] - 1))
    preceding = np.maximum(rows - 1, subjects.spread(subjects.edges[:-1]))
    steps = (covariate.values[following] - covariate.values)[following != rows]
    # A covariate that never changes can carry no news, and nor can one that only rises or only falls, as time does.
    if not steps.any() or (steps > 0).all() or (steps < 0).all():
        return
    columns = covariate.columns
    yield "at the next visit", columns[:, following]
    yield "at the visit before", columns[:, preceding]
    yield "averaged over the subject's visits", subjects.spread(subjects.totals(columns) / subjects.sizes)


def means_by_covariate(fitted: Fitted, covariates: list[Covariate]) -> tuple[pd.DataFrame, list[str]]:
    """The observed and the fitted mean in each group, under the fit's weights; and the groups too small to judge."""
    sample, result = fitted.sample, fitted.solution
    weights = np.ones(len(sample.y)) if result.sample.weights is None else result.sample.weights
    observed, expected = sample.y / sample.trials, result.point.moments.mean / sample.trials
    subject = sample.subjects.of_rows
    table, too_small = [], []
    for covariate in covariates:
        groups, labels = covariate.groups
        for group, label in enumerate(labels):
            rows = np.flatnonzero(groups == group)
            share = part(weights, rows) / weights[rows].sum()
            means = share @ observed[rows], share @ expected[rows]
            residuals = observed[rows] - expected[rows] - (means[0] - means[1])
            if np.count_nonzero(np.diff(subject[rows])) + 1 >= LEAST_SUBJECTS:
                error = np.linalg.norm(np.bincount(sample.clusters.of_fitted[subject[rows]], share * residuals))
                table.append((label, covariate.name, len(rows), *means, error))
            else:
                too_small.append(label)
    frame = pd.DataFrame(table, columns=["group", "covariate", "rows", "observed", "fitted", "std_error"])
    differences, errors = (
        np.abs(frame["observed"] - frame["fitted"]).to_numpy(float),
        frame["std_error"].to_numpy(float),
    )
    p_values = 2 * special.ndtr(-differences / np.maximum(errors, 1e-300))
    far = (differences > _FAR * observed.std()) & (p_values * len(frame) < _FAR_P_VALUE)
    return frame.assign(p_value=p_values, far=far).set_index("group"), too_small
