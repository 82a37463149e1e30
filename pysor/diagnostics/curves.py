"""What the figure of a check draws of the auxiliary model and the distribution: group means and densities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysor.diagnostics.covariates import Covariate, bins, group_means
from pysor.fitting.fitted import Fitted
from pysor.method.moments import sampled_density
from pysor.numerics.blocks import part
from pysor.numerics.problem import Sample
from pysor.numerics.support import extent
from pysor.study.design import StudyDesign

_RESPONSE_GROUPS = 16
_ROWS_AVERAGED = 1500
_TAIL = 12.0  # minus the log of the mass that the densities may leave out
_MOST_BARS = 45


def shares_by_response(
    sample: Sample, study: StudyDesign, fitted: np.ndarray, split_by: Covariate | None
) -> dict[str, pd.DataFrame]:
    """For each line of the figure, the observed and the fitted share of a level of Z by groups of the response.

    A yes/no Z has a line for each half of `split_by`, if that is given. Otherwise there is one for each level.
    """
    levels = study.levels
    everyone = np.ones(len(sample.y), dtype=bool)
    chances = np.vstack([1 - fitted.sum(axis=0), fitted])
    if len(levels) > 2:
        lines = {f"{study.z.name} = {label}": (level, everyone) for level, label in enumerate(levels)}
    elif split_by is None:
        lines = {"all rows": (1, everyone)}
    else:
        groups, labels = split_by.groups
        lines = {labels[group]: (1, groups == group) for group in (0, len(labels) - 1)}
    return {
        label: group_means(
            bins(sample.y[rows], _RESPONSE_GROUPS // (1 if split_by is None else 2)),
            part(sample.weights, rows),
            y=sample.y[rows],
            observed=sample.z[rows] == level,
            fitted=chances[level, rows],
        )
        for label, (level, rows) in lines.items()
    }


@dataclass(frozen=True)
class Distributions:
    """A histogram of the sample; and at `grid`, the fitted densities averaged over the sample's covariates."""

    discrete: bool
    edges: np.ndarray
    heights: np.ndarray
    grid: np.ndarray
    population: np.ndarray
    sampled: np.ndarray


def distributions(sor: Fitted) -> Distributions:
    sample, result = sor.sample, sor.solution
    family, y = result.family, sample.y
    assert result.auxiliary is not None
    rows = np.unique(np.linspace(0, len(y) - 1, _ROWS_AVERAGED).astype(int))
    mean, nuisance, weights = result.point.mean[rows], part(result.point.nuisance, rows), part(sample.weights, rows)
    low, high = extent(family, mean, nuisance, _TAIL)
    grid = np.union1d(np.linspace(low, high, 500), np.linspace(max(low, y.min()), min(high, y.max()), 300))
    if family.discrete:
        grid = np.unique(np.rint(grid))
    widths = np.gradient(grid)
    with np.errstate(all="ignore"):
        rho = result.auxiliary.tilt.rho(result.auxiliary.tilt.terms(grid), rows)
        population, sampled = (
            np.average(sampled_density(family, mean, nuisance, grid, widths, tilt), 1, weights) / widths
            for tilt in (np.ones_like(rho), rho)
        )
    low, high = np.quantile(y, [0.001, 0.99] if family.discrete else [0.002, 0.998], method="nearest")
    edges = np.linspace(low, high, _MOST_BARS)
    if family.discrete:
        step = np.ceil((high - low + 1) / _MOST_BARS)
        edges = np.arange(low - 0.5, max(high, low + 1) + step, step)
    heights = np.histogram(y, edges, weights=sample.weights)[0] / len(y) / np.diff(edges)
    return Distributions(family.discrete, edges, heights, grid, population, sampled)
