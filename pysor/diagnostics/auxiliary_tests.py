"""Score tests of what the auxiliary model leaves out. They hold whatever the distribution and the mean model are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.diagnostics.covariates import Covariate, bins, group_means, pairs_left_out, spline_of_ranks
from pysor.diagnostics.evidence import BROAD, TermTest, score_test
from pysor.fitting.fitted import Fitted
from pysor.fitting.prepare import ModelData
from pysor.formula.model_matrix import ModelMatrix
from pysor.method.auxiliary import probability_slopes
from pysor.method.subjects import Subjects
from pysor.numerics.auxiliary import AuxiliaryFit
from pysor.numerics.basis import orthonormalise
from pysor.numerics.problem import Sample
from pysor.study.design import StudyDesign

_NO_INFORMATION = 1e-8  # per row. What the model already spans, or fits with certainty, is not tested
_FEW_RESPONSES = 6
_WIDEST_TEST = 60  # columns
_RUN_ROWS = 8192
_Columns = Callable[[slice], np.ndarray]  # for some rows, the columns to be tested, (columns, rows)


@dataclass(frozen=True)
class AuxiliaryTests:
    """`fitted` is each row's fitted chance in the sample of each level of Z from 1 up, (J, n)."""

    fitted: np.ndarray
    bend_in_h: TermTest
    richer_h: TermTest
    calibration: pd.DataFrame
    calibration_test: TermTest
    terms: list[TermTest]
    against_ipw: TermTest


class _ScoreTest:
    """Rao's test of adding columns to each level's logit, with the scores summed within clusters."""

    def __init__(self, sample: Sample, auxiliary: AuxiliaryFit) -> None:
        self.sample, self.auxiliary, self.runs = sample, auxiliary, list(sample.subjects.runs(_RUN_ROWS))
        self.residuals = sample.weigh((sample.z == np.arange(1, len(auxiliary.fitted) + 1)[:, None]) - auxiliary.fitted)
        own = ((auxiliary.logit_slopes(rows), rows) for rows, _ in self.runs)
        self.own_information = np.sum([_products(self._weighted(each, rows), each) for each, rows in own], axis=0)

    def _weighted(self, logit_slopes: np.ndarray, rows: slice) -> np.ndarray:
        """From derivatives of the logits, (J, parameters, rows), to the left factor of their information."""
        fitted = self.auxiliary.fitted[:, rows]
        if len(fitted) == 1:  # the same, in one pass over the columns
            return np.asarray(logit_slopes * self.sample.weigh(fitted * (1 - fitted), rows))
        return self.sample.weigh(probability_slopes(logit_slopes, fitted), rows)

    def _in_each_logit(self, columns: np.ndarray) -> np.ndarray:
        """The derivatives of the logits, where each level has its own coefficient for each column."""
        if (levels := len(self.residuals)) == 1:
            return columns[None]
        return (np.eye(levels)[:, :, None, None] * columns).reshape(levels, -1, columns.shape[1])

    def _beyond_the_model(self, columns_at: _Columns) -> Iterator[tuple[slice, Subjects, np.ndarray]]:
        """For each run of rows, what the columns add to each logit beyond the model, once scaled to mean square 1."""
        basis, directions = self.auxiliary.basis.columns, self.auxiliary.finite_directions
        squares, with_basis = [], []
        for rows, _ in self.runs:
            squares.append(np.einsum("pn,pn->p", columns := columns_at(rows), columns))
            with_basis.append(self._weighted(self._in_each_logit(columns), rows) @ basis[:, rows].T)
        scale = 1 / np.maximum(np.sqrt(np.sum(squares, axis=0) / basis.shape[1]), 1e-300)[:, None]
        with_own = (np.sum(with_basis, axis=0) @ directions).sum(axis=0) * np.tile(scale, (len(directions), 1))
        units = 1 / np.sqrt(np.diag(self.own_information))
        on_own = np.linalg.solve(self.own_information * np.outer(units, units), (with_own * units).T).T * units
        on_basis = on_own @ directions.swapaxes(1, 2)
        for rows, subjects in self.runs:
            yield rows, subjects, self._in_each_logit(scale * columns_at(rows)) - on_basis @ basis[:, rows]

    def __call__(self, columns: np.ndarray) -> float:
        return self.nested(lambda rows: np.asarray(columns[:, rows], dtype=float), [len(columns)])[0]

    def nested(self, columns_at: _Columns, counts: list[int]) -> list[float]:
        """A test of each of these numbers of the first columns. They share their passes over the rows."""
        (levels, count), sample = self.residuals.shape, self.sample
        if not (feasible := [first for first in counts if levels * first <= _WIDEST_TEST]):
            return [np.nan] * len(counts)
        width, by_subject = max(feasible), []
        information, of_rows, within_rows = np.zeros((3, levels * width, levels * width))
        for rows, subjects, extra in self._beyond_the_model(lambda rows: columns_at(rows)[:width]):
            weighted, by_row = self._weighted(extra, rows), np.einsum("kpn,kn->pn", extra, self.residuals[:, rows])
            information += (of_run := _products(weighted, extra))
            of_rows += of_run if sample.weights is None else _products(weighted, sample.weigh(extra, rows))
            within_rows += by_row @ by_row.T
            by_subject.append(subjects.totals(by_row))
        # A row's own variance is the model's, since the empirical one is far too small where Z is nearly certain.
        # Only the covariance between a cluster's rows is empirical. It may add to the variance, but not take from it.
        by_cluster = sample.clusters.totals(np.hstack(by_subject))
        total, between = by_cluster.sum(axis=1), by_cluster @ by_cluster.T - within_rows

        def p_value(first: int) -> float:
            chosen = np.eye(len(total))[np.tile(np.arange(width) < first, levels)]
            values, vectors = np.linalg.eigh(chosen @ information @ chosen.T)
            if not (tested := values > _NO_INFORMATION * count).any():
                return np.nan
            whiten = (vectors[:, tested] / np.sqrt(values[tested])).T @ chosen
            added, directions = np.linalg.eigh(whiten @ between @ whiten.T)
            variance = whiten @ of_rows @ whiten.T + (directions * np.maximum(added, 0)) @ directions.T
            return score_test(whiten @ total, variance)

        return [p_value(first) if first in feasible else np.nan for first in counts]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The cross-products of two arrays (J, parameters, rows), summed over the levels."""
    return np.asarray((left @ right.swapaxes(1, 2)).sum(axis=0))


def auxiliary_tests(
    data: ModelData,
    study: StudyDesign,
    sample: Sample,
    auxiliary: AuxiliaryFit,
    covariates: list[Covariate],
    ipw: Fitted | None,
) -> AuxiliaryTests:
    """`ipw` is the fit under independence, if it could be made."""
    test, h = _ScoreTest(sample, auxiliary), auxiliary.tilt.h(sample.y)
    calibration, groups = _calibration(sample, study, auxiliary.fitted)
    advice = "Add interactions or curves to w1_formula, or a strong predictor of Z that it lacks."
    richer_h = _richer_h(test, sample.y, len(h))
    bend = test((h - h.mean()) ** 2) if len(h) == 1 else np.nan  # an h of several columns can bend already
    return AuxiliaryTests(
        auxiliary.fitted,
        replace(richer_h, p_value=bend, weight=1.0),
        richer_h,
        calibration,
        TermTest(test(groups), "its fitted chances of Z do not match the observed shares", advice, weight=BROAD),
        [
            *_model_terms(test, data, covariates, h),
            *_curves(test, study, covariates, h),
            *_interactions(test, data, covariates),
        ],
        _against_ipw(test, ipw),
    )


def _against_ipw(test: _ScoreTest, ipw: Fitted | None) -> TermTest:
    """Smoothed weights and IPW differ just so far as Z depends on the rows' scores for the mean, so that is tested.

    A test of the difference itself would have far too small a variance, in a sample that lacks some rare and heavily
    weighted kind of row.
    """
    p_value = np.nan
    if ipw is not None:
        point = ipw.solution.point
        p_value = test(ipw.sample.x.columns * (point.natural_by_eta * (ipw.sample.y - point.mean)))
    advice = "With method='ipw', Z is not modelled."
    return TermTest(p_value, "the estimates change when Z is not modelled", advice, weight=BROAD)


def _richer_h(test: _ScoreTest, y: np.ndarray, columns_of_h: int) -> TermTest:
    distinct = np.unique(y)
    if len(distinct) <= _FEW_RESPONSES:
        columns, richer = distinct[:, None] == y, f"ns(y, {len(distinct) - 1})"
    else:
        columns, richer = spline_of_ranks(y, 5), f"ns(y, {max(4, columns_of_h + 2)})"
    omission = "the log odds of Z bend with the response in a way that hfunc does not allow"
    return TermTest(test(columns), omission, f'Try hfunc="{richer}".', weight=BROAD)


def _calibration(sample: Sample, study: StudyDesign, fitted: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Observed and fitted shares of each level by groups of the fitted share, and the groups' indicators."""
    tables, indicators = [], []
    for level, chances in enumerate(fitted, 1):
        groups = bins(chances.round(8), max(2, 10 // len(fitted)))
        tables.append(group_means(groups, sample.weights, observed=sample.z == level, fitted=chances))
        indicators.append(np.arange(groups.max() + 1)[:, None] == groups)
    table = tables[0] if len(tables) == 1 else pd.concat(tables, keys=study.levels[1:], names=["level", None])
    return table, np.vstack(indicators)


def _left_out(
    test: _ScoreTest, term: str, columns: np.ndarray, h: np.ndarray, covariate: Covariate | None
) -> list[TermTest]:
    """Tests of a term in w1_formula, and as a multiplier of h. Neither is made where the formula has it already."""
    means, h_means = columns.mean(axis=1, keepdims=True), h.mean(axis=1, keepdims=True)

    def alone_and_times_h(rows: slice) -> np.ndarray:
        centred = columns[:, rows] - means
        return np.vstack([centred, *(centred * column for column in h[:, rows] - h_means)])

    in_w1, in_both = test.nested(alone_and_times_h, [len(columns), len(columns) * (1 + len(h))])
    formulas = "w2_formula" if np.isnan(in_w1) else "w1_formula and w2_formula"
    tests = [TermTest(in_w1, f"Z depends on {term}", f"Add {term} to w1_formula.", covariate)]
    if not np.isclose(in_both, in_w1, rtol=1e-6, atol=0):  # otherwise w2_formula has it, and the two are one test
        omission = f"how strongly Z follows the response depends on {term}"
        tests.append(TermTest(in_both, omission, f"Add {term} to {formulas}.", covariate))
    return tests


def _model_terms(test: _ScoreTest, data: ModelData, covariates: list[Covariate], h: np.ndarray) -> list[TermTest]:
    named, matrix = {covariate.name: covariate for covariate in covariates}, data.x
    in_both = set(data.matrices["w1_formula"].terms) & set(data.matrices["w2_formula"].terms)
    return [
        made
        for term in matrix.terms
        if term not in in_both
        for made in _left_out(test, term, _beyond_its_margins(matrix, term), h, named.get(term))
    ]


def _beyond_its_margins(matrix: ModelMatrix, term: str) -> np.ndarray:
    """A term's columns. An interaction is taken less its main effects, and so does not depend on their origins."""
    variables = dict(zip(matrix.terms, map(set, matrix.formula.terms), strict=True))
    columns = matrix.columns[matrix.terms[term]]
    if not (margins := [j for other, own in variables.items() if own < variables[term] for j in matrix.terms[other]]):
        return columns
    basis = orthonormalise(np.vstack([np.ones(columns.shape[1]), matrix.columns[margins]]))
    return np.asarray(columns - basis.project(columns.T).T @ basis.columns)


def _interactions(test: _ScoreTest, data: ModelData, covariates: list[Covariate]) -> list[TermTest]:
    """One that is strong enough to bias the estimates is easy to find, so these tests need little of the level."""
    tests, cluster_count = [], test.sample.clusters.fitted_count
    for first, second, columns in pairs_left_out(covariates, data.matrices["w1_formula"], cluster_count):
        term = f"{first.name}:{second.name}"
        if term not in data.x.terms:  # the model's own terms have their tests already
            tests.append(TermTest(test(columns), f"Z depends on {term}", f"Add {term} to w1_formula.", second, BROAD))
    return tests


def _curves(test: _ScoreTest, study: StudyDesign, covariates: list[Covariate], h: np.ndarray) -> list[TermTest]:
    """Curves in the covariates, time above all: Z is usually set at one visit, and its tie to the response fades."""
    subjects = test.sample.subjects
    tests = []
    for covariate in covariates:
        if covariate.can_curve:
            tests += [replace(made, weight=BROAD) for made in _left_out(test, *covariate.curve, h, covariate)]
    if study.by_subject and subjects.sizes.max() > 1:
        first = Covariate("first visit", 1 * (subjects.ranks == 0), ("no", "yes"))
        tests += _left_out(test, "a marker of each subject's first visit", first.columns, h, first)
    return tests
