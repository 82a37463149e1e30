"""Signs that what the weights are raked to tells who was sampled."""

import numpy as np
from scipy import special

from pysor.errors import ModelWarning, SORWarning, listing
from pysor.numerics.basis import orthonormalise
from pysor.study.cheap_columns import ranks
from pysor.study.selection import Selection

_BEYOND_CHANCE = 0.001  # the chance that a correctly analysed study is given either warning
_STEPS = 500  # of the grid on which residuals are ranked, in a residual of the mean size
_FARTHEST = 20  # the end of that grid, as a multiple of the mean size
_ROUNDING = 1e-9


def unlike_the_cohort(scores: np.ndarray, names: list[str], selection: Selection) -> list[SORWarning]:
    """Sampling at random within cells would give the sample each cell's mean score, up to a known variance."""
    distances = np.abs([selection.excess(score) for score in scores])
    if not names or 2 * len(names) * special.ndtr(-distances.max()) > _BEYOND_CHANCE:
        return []
    return [
        ModelWarning(
            f"Within cells, the sample differs from the cohort by more than chance allows: {distances.max():.1f} "
            f"standard deviations in {names[distances.argmax()]}. There are two possible causes, and the data cannot "
            "tell them apart. One is that who was sampled, or who responded, depends on the cohort's columns. Then "
            "calibration is less biased than IPW; if the sampling used such a column, add it to strata. The other is "
            "that a column means one thing for the sampled and another for the rest. Then calibration is biased, so "
            "use method='ipw' until the column is mended. If cohort has a code such as 0 or -99 for what was not "
            "measured, make it missing. If checked values were written over a column, put the old values back."
        )
    ]


def excess_spreads(
    columns: dict[str, np.ndarray], terms: np.ndarray, complete: np.ndarray, selection: Selection
) -> dict[str, float]:
    """How much more each column varies among the sampled than in the cohort, in standard deviations.

    A prediction that was trained on the sample has some of each sampled unit's own noise, which the others' lack.
    `terms` are Z and the model's terms that the cohort has, on its `complete` rows. What they explain is taken out.
    """
    if not columns:
        return {}
    basis = orthonormalise(terms)
    unit = selection.unit[complete]
    sizes = np.bincount(unit, minlength=len(selection.cell))
    rows_in_cell = np.bincount(selection.cell, sizes).clip(1)
    found = {}
    for name, column in columns.items():
        values = column if complete.all() else column[complete]
        distances = np.abs(values - basis.project(values) @ basis.columns)
        # Ranks are taken on a fine grid, which is quicker than sorting and makes ties of what differs by rounding.
        usual = distances.mean() + _ROUNDING * np.abs(values).max()
        steps = np.minimum(distances * (_STEPS / (usual or np.inf)), _STEPS * _FARTHEST).astype(np.intp)
        totals = np.bincount(unit, ranks(np.bincount(steps))[steps], len(sizes))
        mean_ranks = np.bincount(selection.cell, totals) / rows_in_cell
        found[name] = selection.excess(totals - sizes * mean_ranks[selection.cell])
    return found


def trained_on_the_sample(spreads: dict[str, float]) -> list[SORWarning]:
    """`spreads` come from `excess_spreads`."""
    names = [name for name, spread in spreads.items() if len(spreads) * special.ndtr(-spread) < _BEYOND_CHANCE]
    if not names:
        return []
    return [
        ModelWarning(
            f"In calibrate, {listing(names)} varies more among the sampled than in the rest of the cohort, by "
            f"{max(spreads.values()):.1f} standard deviations. If it is a prediction that was trained on the sample, "
            "the standard errors are far too small and the estimates may be biased. Predict out of fold, so that no "
            "subject's own measurements are in the model that predicts it: see docs/calibration.md in the manual. If "
            "it is no such prediction, then it was recorded differently for the sampled, or who was sampled depends "
            "on it."
        )
    ]
