"""The responses against SOR's fitted distribution, in their spread and in their shape."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pysor.fitting.fitted import Fitted
from pysor.method.moments import covariance, expectation
from pysor.numerics.masses import Masses
from pysor.numerics.rows import part

_FAR = 1.2  # a ratio of variances that matters
_FAR_P_VALUE = 0.005
_MOST_COLUMNS = 30
_LEAST_SUBJECTS = 20
_ROWS_FOR_SHAPE = 20_000
_DEGENERATE = 1e-6  # a variance of a function of the standardised response that is too small to test


def _mean_settles_all(fitted: Fitted) -> bool:
    """The mean of a 0/1 response settles its whole distribution."""
    return fitted.estimate.family.has_trials and np.max(fitted.sample.trials) == 1


def spread_table(fitted: Fitted | None) -> pd.DataFrame:
    """The mean squared Pearson residual, overall and at each end of each covariate. It is 1 if the model holds."""
    table = []
    if fitted is not None and not _mean_settles_all(fitted):
        sample, result = fitted.sample, fitted.estimate
        squares = (sample.y - result.sampled_mean) ** 2 / result.sampled_variance
        for name, description, rows in _ends(fitted):
            weights = sample.weigh(rows.astype(float))
            ratio = weights @ squares / weights.sum()
            error = np.linalg.norm(sample.clusters.totals(weights * (squares - ratio))) / weights.sum()
            if np.count_nonzero(sample.clusters.totals(weights)) >= _LEAST_SUBJECTS and error > 0:
                p_value = 2 * special.ndtr(-abs(np.log(ratio)) * ratio / error)
                table.append((name, rows.sum(), ratio, error, p_value, description))
    far = [max(row[2], 1 / row[2]) > _FAR and row[4] * len(table) < _FAR_P_VALUE for row in table]
    frame = pd.DataFrame(table, columns=["group", "rows", "ratio", "std_error", "p_value", "description"])
    frame.insert(5, "far", np.array(far, dtype=bool))
    return frame.set_index("group")


def _ends(fitted: Fitted) -> list[tuple[str, str, np.ndarray]]:
    """All rows, and the lowest and highest quarter of each column: a name, the same in plainer words, and the rows."""
    design = fitted.prepared.x
    groups = [("all rows", "all rows", np.ones(len(fitted.sample.y), dtype=bool))]
    for name, column in zip(design.names[:_MOST_COLUMNS], design.columns, strict=False):
        low, high = np.quantile(column, [0.25, 0.75], method="nearest")
        ends = [("<=", low, column <= low), (">=", high, column >= high)]
        if low == high:
            ends += [("<", low, column < low), (">", high, column > high)]
        for sign, edge, rows in ends:
            if rows.any() and not rows.all():
                label, own = f"{name} {sign} {edge:.4g}", column[rows]
                groups.append((label, f"{name} = {own[0]:.4g}" if np.ptp(own) == 0 else label, rows))
    return groups


def shape_p_value(fitted: Fitted) -> float:
    """A test of skewness and of peakedness, through tanh(r) and exp(-r^2) of the Pearson residual r.

    Each is taken less its expectation under the sampled density, and less its regression on r and r^2, which the
    fit has matched already. For their sums s, with covariance Q over subjects, s' Q^-1 s is chi-squared.
    """
    sample, result = fitted.sample, fitted.estimate
    if _mean_settles_all(fitted) or result.tilt is None:
        return np.nan
    step = -(-len(sample.y) // _ROWS_FOR_SHAPE)
    clusters, rows = sample.clusters.select(np.arange(0, len(sample.clusters), step))
    tilt = replace(result.tilt, coefficients=result.tilt.coefficients[..., rows], ratios=result.tilt.ratios[:, rows])
    y, mean, deviation = sample.y[rows], result.sampled_mean[rows], np.sqrt(result.sampled_variance[rows])
    masses = Masses(replace(fitted.prepared.model, family=result.family), tilt)
    moments = np.zeros((2, len(rows)))
    with np.errstate(all="ignore"):
        for block in masses(result.mean[rows], part(result.nuisance, rows)):
            for chunk in block.chunks:
                own = chunk.rows
                # The observed response is one more node, with no mass.
                values = np.vstack([np.broadcast_to(block.nodes.group.nodes[:, None], chunk.mass.shape), y[own]])
                density = np.vstack([chunk.mass / chunk.mass.sum(axis=0), np.zeros(len(values[0]))])
                moments[:, own] = _shape_residuals((values - mean[own]) / deviation[own], density)
    scores = clusters.totals(moments).T
    scores = scores[:, (moments**2).mean(axis=1) > _DEGENERATE]
    if not scores.size or len(scores) < _LEAST_SUBJECTS:
        return np.nan
    statistic = scores.sum(axis=0) @ np.linalg.lstsq(scores, np.ones(len(scores)), rcond=None)[0]
    return float(special.chdtrc(scores.shape[1], statistic))


def _shape_residuals(r: np.ndarray, density: np.ndarray) -> list[np.ndarray]:
    """The two functions at the last node, less what the constant, r and r^2 explain of them."""
    square = r * r - 1
    square -= covariance(square, r, density) * r
    square_variance = np.maximum(expectation(square * square, density), _DEGENERATE)
    residuals = []
    for values in (np.tanh(r), np.exp(-r * r)):
        weighted = values * density
        explained = (weighted * r).sum(axis=0) * r[-1] + (weighted * square).sum(axis=0) / square_variance * square[-1]
        residuals.append(values[-1] - weighted.sum(axis=0) - explained)
    return residuals
