"""Tests of the mean model, and of what a working correlation assumes of it besides.

Each is the generalised score test of adding a term to y_formula, by the estimator's own equations.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pysor.diagnostics.covariates import LEAST_SUBJECTS, SUBJECTS_PER_COLUMN, Covariate, pairs_left_out
from pysor.diagnostics.evidence import BROAD, TermTest, score_test
from pysor.fitting.fitted import Fitted
from pysor.method.sandwich import Stack
from pysor.method.subjects import Subjects
from pysor.numerics.basis import Basis
from pysor.numerics.blocks import part, row_blocks

_FAR = 0.1  # a difference between an observed and a fitted mean that matters, in standard deviations of the response
_FAR_P_VALUE = 0.005
_NO_INFORMATION = 1e-8  # as a share of a column's own. What the model already spans is not tested
_BATCH_ENTRIES = 30_000_000  # about so many columns times rows are held at a time
_BATCH_COLUMNS = 100


class _Term(NamedTuple):
    """The `columns` of a term that the model leaves out, (columns, n). The rest is as in `TermTest`."""

    columns: np.ndarray
    omission: str
    advice: str
    covariate: Covariate
    weight: float = 1.0


def mean_tests(fitted: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """A curve in each covariate, and the interaction of each pair."""
    return _added_term_tests(fitted, _curves_and_interactions(fitted, covariates))


def _curves_and_interactions(fitted: Fitted, covariates: list[Covariate]) -> Iterator[_Term]:
    for covariate in covariates:
        if covariate.can_curve:
            curve, columns = covariate.curve
            omission = f"the response departs from the fitted shape in {covariate.name}"
            present = "the present curve" if covariate.is_curved else covariate.name
            advice = f"In y_formula, try {curve} in place of {present}."
            yield _Term(covariate.columns**2, omission, advice, covariate)
            yield _Term(columns, omission, advice, covariate, BROAD)
    for first, second, columns in pairs_left_out(covariates, fitted.data.x, fitted.sample.clusters.fitted_count):
        omission = f"the effect of {first.name} depends on {second.name}"
        yield _Term(columns, omission, f"Add {first.name}:{second.name} to y_formula.", second)


def other_visits_tests(fitted: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """A working correlation needs one visit's covariates to tell nothing more of another's response (Section 3.2)."""
    terms = (
        _Term(columns, f"the response depends on {covariate.name} {when}", "Use CORSTR='independence'.", covariate)
        for covariate in covariates
        for when, columns in _at_other_visits(covariate, fitted.sample.subjects)
    )
    return _added_term_tests(fitted, terms)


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
    differences = np.abs(frame["observed"] - frame["fitted"]).to_numpy(float)
    errors = frame["std_error"].to_numpy(float)
    p_values = 2 * special.ndtr(-differences / np.maximum(errors, 1e-300))
    far = (differences > _FAR * observed.std()) & (p_values * len(frame) < _FAR_P_VALUE)
    return frame.assign(p_value=p_values, far=far).set_index("group"), too_small


def _added_term_tests(fitted: Fitted, terms: Iterable[_Term]) -> list[TermTest]:
    """A test of each term alone. The tests have the precision of `fitted`, and rest on its assumptions."""
    tests, solution, width = [], fitted.solution, len(fitted.sample.x)
    squares = np.maximum(solution.point.residuals**2, 1e-300)
    scale, total_square = np.average(squares, weights=solution.sample.weights), squares.sum()
    for batch in _batches(fitted, terms):
        # The terms' columns follow the model's own, with their coefficients held at 0.
        edges = np.cumsum([0, *(len(combinations) for _, combinations in batch)])
        with np.errstate(all="ignore"):
            equations = fitted.estimator.equations(solution, _with_terms(fitted.sample.x, batch, edges))
            stack = Stack(equations, solution.working.structure, fitted.sample.clusters)
        bread, own, held = stack.bread, slice(width), slice(width, width + edges[-1])
        totals, by_cluster = stack.combined(np.eye(len(bread))[held]).sum(axis=1), stack.scores_of_held(held)
        information = bread[held, held] - bread[held, own] @ np.linalg.solve(bread[own, own], bread[own, held])
        for (term, _), place in zip(batch, map(slice, edges, edges[1:]), strict=True):
            total, variances = totals[place], [by_cluster[place] @ by_cluster[place].T]
            if solution.family.discrete:
                # The empirical variance is far too small for a term that singles out a group with no events.
                variances.append(scale * information[place, place])
            explained = total @ np.linalg.pinv(information[place, place]) @ total
            percent = min(100 * explained / total_square, 99)  # with two digits, more would print as 1e+02
            omission = f"{term.omission}, which explains {percent:.2g}% of the residual variance"
            tests.append(TermTest(score_test(total, *variances), omission, term.advice, term.covariate, term.weight))
    return tests


def _batches(fitted: Fitted, terms: Iterable[_Term]) -> Iterator[list[tuple[_Term, np.ndarray]]]:
    """The terms that can be tested, a few at a time. Each has the combinations of its columns that add to the model."""
    x, batch = fitted.sample.x.columns, []
    # The basis of a model such as a cubic in calendar years is only nearly orthonormal, so `project` would not do.
    inverse = np.linalg.inv(x @ x.T)
    for term in terms:
        if len(term.columns) * SUBJECTS_PER_COLUMN > fitted.sample.clusters.fitted_count:
            continue
        columns, on_x = term.columns, term.columns @ x.T @ inverse
        residuals = (columns[:, rows] - on_x @ x[:, rows] for rows in row_blocks(x.shape[1]))
        products = sum(block @ block.T for block in residuals) / x.shape[1]
        scale = 1 / np.maximum(np.sqrt(np.einsum("pn,pn->p", columns, columns) / x.shape[1]), 1e-150)
        values, vectors = np.linalg.eigh(products * np.outer(scale, scale))
        if (is_new := values > _NO_INFORMATION).any():
            batch.append((term, (vectors[:, is_new] / np.sqrt(values[is_new])).T * scale))
        if sum(len(held.columns) for held, _ in batch) > min(_BATCH_COLUMNS, _BATCH_ENTRIES / x.shape[1]):
            yield batch
            batch = []
    if batch:
        yield batch


def _with_terms(x: Basis, batch: list[tuple[_Term, np.ndarray]], edges: np.ndarray) -> Basis:
    """The model's columns, and then just what each term adds to them. The terms start at `edges` among the added."""
    columns = np.empty((len(x) + edges[-1], x.columns.shape[1]))
    columns[: len(x)], added = x.columns, columns[len(x) :]
    for (term, combinations), start, stop in zip(batch, edges, edges[1:], strict=False):
        np.matmul(combinations, term.columns, out=added[start:stop])
    on_x = x.project(added.T).T
    for rows in row_blocks(added.shape[1]):
        added[:, rows] -= on_x @ x.columns[:, rows]
    return Basis(columns, np.eye(len(columns)), ())
