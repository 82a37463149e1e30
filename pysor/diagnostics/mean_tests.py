"""Tests of the mean model. They rest on IPW under independence, which assumes nothing else."""

import numpy as np
import pandas as pd
from scipy import special

from pysor.diagnostics.covariates import SUBJECTS_PER_COLUMN, Covariate, pairs_left_out
from pysor.diagnostics.evidence import BROAD, TermTest
from pysor.fitting.fitted import Fitted
from pysor.numerics.rows import part

_NO_INFORMATION = 1e-8  # as a share of a column's own. What the model already spans is not tested
_LEAST_SUBJECTS = 20  # for a group's mean to be judged
_FAR = 0.1  # a difference between an observed and a fitted mean that matters, in standard deviations of the response
_FAR_P_VALUE = 0.005


class _ScoreTest:
    """The generalised score test of adding columns to y_formula: s' Q^-1 s, with Q summed over subjects."""

    def __init__(self, independent: Fitted) -> None:
        sample, result, model = independent.sample, independent.estimate, independent.prepared.model
        eta = result.beta @ independent.prepared.x.columns + sample.x_offset
        slope = model.link.inverse(eta)[1] * sample.trials
        precision = (1 if result.weights is None else result.weights) / result.sampled_variance
        self.clusters, self.x = sample.clusters, sample.x.columns
        self.information = precision * slope**2
        self.working_residuals = precision * slope * (sample.y - result.sampled_mean)
        self.residual_squares = float(precision @ (sample.y - result.sampled_mean) ** 2)
        self.to_coefficients = np.linalg.solve((self.x * self.information) @ self.x.T, self.x * self.information)

    def __call__(self, columns: np.ndarray) -> tuple[float, float]:
        """The p-value, and the share of the squared Pearson residuals that the columns would explain."""
        if len(columns) * SUBJECTS_PER_COLUMN > len(self.clusters):
            return np.nan, np.nan
        columns = columns / np.maximum(np.sqrt(columns**2 @ self.information), 1e-300)[:, None]
        extra = columns - (columns @ self.to_coefficients.T) @ self.x
        values, vectors = np.linalg.eigh((extra * self.information) @ extra.T)
        tested = values > _NO_INFORMATION
        if not tested.any():
            return np.nan, np.nan
        scores = self.clusters.totals(vectors[:, tested].T @ extra * self.working_residuals).T
        totals = scores.sum(axis=0)
        statistic = totals @ np.linalg.lstsq(scores, np.ones(len(scores)), rcond=None)[0]
        explained = np.sum(totals**2 / values[tested]) / max(self.residual_squares, 1e-300)
        return float(special.chdtrc(tested.sum(), statistic)), float(explained)


def mean_tests(independent: Fitted, covariates: list[Covariate]) -> list[TermTest]:
    """A curve in each covariate, and the interaction of each pair. `independent` is IPW under independence."""
    test, tests = _ScoreTest(independent), []

    def add(columns: np.ndarray, omission: str, advice: str, covariate: Covariate, weight: float = 1) -> None:
        p_value, share = test(columns)
        omission += f", which explains {100 * share:.2g}% of the residual variance"
        tests.append(TermTest(p_value, omission, advice, covariate, weight))

    for covariate in covariates:
        if covariate.can_curve:
            term, columns = covariate.curve
            omission = f"the response departs from the fitted shape in {covariate.name}"
            present = "the present curve" if covariate.is_curved else covariate.name
            advice = f"In y_formula, try {term} in place of {present}."
            add(covariate.columns**2, omission, advice, covariate)
            add(columns, omission, advice, covariate, BROAD)
    for first, second, columns in pairs_left_out(covariates, independent.prepared.x, len(test.clusters)):
        omission = f"the effect of {first.name} depends on {second.name}"
        add(columns, omission, f"Add {first.name}:{second.name} to y_formula.", second)
    return tests


def means_by_covariate(fitted: Fitted, covariates: list[Covariate]) -> pd.DataFrame:
    """The observed and the fitted mean in each group of each covariate, both under the fit's own weights."""
    sample, result = fitted.sample, fitted.estimate
    weights = np.ones(len(sample.y)) if result.weights is None else result.weights
    observed, expected = sample.y / sample.trials, result.sampled_mean / sample.trials
    subject = sample.clusters.spread(np.arange(len(sample.clusters)))
    table = []
    for covariate in covariates:
        groups, labels = covariate.groups
        for group, label in enumerate(labels[: len(sample.clusters) // _LEAST_SUBJECTS]):
            rows = np.flatnonzero(groups == group)
            share = part(weights, rows) / weights[rows].sum()
            means = share @ observed[rows], share @ expected[rows]
            residuals = observed[rows] - expected[rows] - (means[0] - means[1])
            if np.count_nonzero(np.diff(subject[rows])) + 1 >= _LEAST_SUBJECTS:
                error = np.linalg.norm(np.bincount(subject[rows], share * residuals))
                table.append((label, covariate.name, len(rows), *means, error))
    frame = pd.DataFrame(table, columns=["group", "covariate", "rows", "observed", "fitted", "std_error"])
    differences, errors = (
        np.abs(frame["observed"] - frame["fitted"]).to_numpy(float),
        frame["std_error"].to_numpy(float),
    )
    p_values = 2 * special.ndtr(-differences / np.maximum(errors, 1e-300))
    far = (differences > _FAR * observed.std()) & (p_values * len(frame) < _FAR_P_VALUE)
    return frame.assign(p_value=p_values, far=far).set_index("group")
