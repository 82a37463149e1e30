"""Table 1's quartiles and standardised differences."""

from itertools import combinations

import numpy as np
import pandas as pd

QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}
_ROUNDING = 1e-12


def quartiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """With weights, each is the least value at which their share reaches 1/4, 1/2 or 3/4, as in survey::svyquantile."""
    shares = np.array(list(QUARTILES.values()))
    # Equal weights must leave the sample's own quartiles as they are.
    if weights is None or np.ptp(weights) <= _ROUNDING * weights.max():
        return np.asarray(np.quantile(values, shares))
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    return np.asarray(values[order][np.searchsorted(reached, shares - _ROUNDING)])


def standardised_difference(rows: pd.DataFrame) -> float:
    """That of one variable in one source, from its rows of the table. So it is NaN if any number in them is hidden.

    For two groups with means m1 and m2 and covariances S1 and S2, it is the root of (m1 - m2)' S^-1 (m1 - m2), where S
    is their average (Yang and Dalton, 2012). The means of a factor are the shares of its levels. For more groups, it is
    the mean over all pairs.
    """
    moments = []
    for _, group in rows.groupby("group", sort=False):
        if (group["level"] == "").all():
            moments.append((group["mean"].to_numpy(), group[["sd"]].to_numpy() ** 2))
        else:
            shares = group["percent"].to_numpy() / 100
            moments.append((shares, np.diag(shares) - np.outer(shares, shares)))
    if len(moments) < 2 or any(np.isnan(mean).any() for mean, _ in moments):
        return np.nan
    pairs = combinations(moments, 2)
    return float(np.mean([_distance(first[0] - second[0], (first[1] + second[1]) / 2) for first, second in pairs]))


def _distance(difference: np.ndarray, covariance: np.ndarray) -> float:
    solved = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ difference
    # Groups that have no value in common are infinitely far apart.
    if np.abs(covariance @ solved - difference).max() > 1e-8 * np.abs(difference).max() + _ROUNDING:
        return np.inf
    return float(np.sqrt(max(difference @ solved, 0)))
