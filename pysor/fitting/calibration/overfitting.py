"""The guard against a prediction that was trained on the sample.

Such a prediction has some of each sampled unit's noise, which the other predictions lack. So it varies more among
the sampled. That shows best once its real signal is taken out, by the cohort's columns from which it was made.
"""

import numpy as np
from scipy import special

from pysor.errors import ModelWarning, SORWarning, listing, shareable
from pysor.formula.values import take
from pysor.numerics.basis import orthonormalise
from pysor.study.cheap_columns import CheapColumn, as_terms, ranks, read_column
from pysor.study.cheap_predictors import CohortView
from pysor.study.design import CohortRows, CohortVariables
from pysor.study.selection import WhoWasSampled

_BEYOND_CHANCE = 0.001  # the chance that honest columns draw the warning
_UNSAMPLED_EACH = 4  # more of the unsampled for each sampled unit would add time, and little power
_MOST_COLUMNS = 60
_MOST_SUSPECTS = 4
_RIDGE = 1e-6
_STEPS = 500  # of the grid on which residuals are ranked, in a residual of the mean size
_FARTHEST = 20  # the end of that grid, as a multiple of the mean size
_ROUNDING = 1e-9
_SEED = 738_204_915_566  # not 0, since a column that was simulated from the same seed would tell who is kept


def trained_on_the_sample(
    cohort: CohortVariables,
    everyone: CohortRows | None,
    terms: np.ndarray,
    complete: np.ndarray,
    selection: WhoWasSampled,
) -> list[SORWarning]:
    """`terms` are Z and the model's terms that the cohort has, on its `complete` rows."""
    rows, selection = _thinned(selection, complete)
    basis = orthonormalise(terms[:, np.cumsum(complete)[rows] - 1])

    def unexplained(values: np.ndarray) -> np.ndarray:
        values = values / (np.abs(values).max() or 1)
        residuals = values - basis.project(values) @ basis.columns
        size = np.sqrt(residuals @ residuals / len(residuals))
        return np.asarray(residuals / (size if size > _ROUNDING else np.inf))

    used = {name: unexplained(values[rows]) for name, values in cohort.predictors.numeric.items()}
    limit = -special.ndtri(_BEYOND_CHANCE / (2 * len(used)))
    others = _other_columns(cohort, everyone, rows, selection)
    suspects = {name: unexplained(column.terms[0]) for name, column in others.items() if column.may_be_prediction}
    features = [unexplained(term) for name, column in others.items() if name not in suspects for term in column.terms]
    features += [unexplained(term[rows]) for term in cohort.predictors.coarse]
    spreads = _spreads_given_the_rest(suspects | used, features, selection, limit)
    for name, residuals in used.items():
        spreads[name] = max(spreads.get(name, 0), _excess_spread(residuals, selection))
    names = [name for name in used if spreads[name] > limit]
    if not names:
        return []
    return [
        shareable(
            ModelWarning(
                f"In calibrate, {listing(names)} varies more among the sampled than in the rest of the cohort, by "
                f"{max(spreads[name] for name in names):.1f} standard deviations. If it is a prediction that was "
                "trained on the sample, the standard errors are far too small and the estimates may be biased. Predict "
                "out of fold, so that no subject's measurements are in the model that predicts it: see "
                "docs/calibration.md in the manual. If it is no such prediction, then it was recorded differently for "
                "the sampled, or who was sampled depends on it."
            )
        )
    ]


def _thinned(selection: WhoWasSampled, complete: np.ndarray) -> tuple[np.ndarray, WhoWasSampled]:
    """The complete rows of the sampled units and of a random part of the others, and the selection among those."""
    is_sampled = selection.is_sampled
    share = min(1, _UNSAMPLED_EACH * is_sampled.sum() / max(np.count_nonzero(~is_sampled), 1))
    is_kept = is_sampled | (np.random.default_rng(_SEED).random(len(is_sampled))[selection.draw] < share)
    rows = np.flatnonzero(is_kept[selection.unit] & complete)
    units, unit = np.unique(selection.unit[rows], return_inverse=True)
    chance = selection.chance[units]
    chance = chance / (chance + share * (1 - chance))
    cluster = None if selection.cluster is None else selection.cluster[units]
    is_chosen = None if selection.is_chosen is None else selection.is_chosen[units]
    return rows, WhoWasSampled(unit, selection.cell[units], is_sampled[units], chance, cluster, is_chosen)


def _other_columns(
    cohort: CohortVariables, everyone: CohortRows | None, rows: np.ndarray, selection: WhoWasSampled
) -> dict[str, CheapColumn]:
    """The cohort's columns that the call does not use, and that do not tell who was sampled."""
    if everyone is None or cohort.predictors.columns.has_dot:
        return {}
    view = CohortView(everyone, len(cohort.subject) < len(everyone.subject), selection)
    columns = {}
    for name in everyone.table.columns[:_MOST_COLUMNS]:
        if name not in cohort.predictors.numeric and (read := read_column(everyone.table, name)):
            value = view.compared(read[0])
            column = None if value is None else as_terms(name, take(value, rows), read[1], view.screen)  # type: ignore[arg-type]
            if isinstance(column, CheapColumn):
                columns[name] = column
    return columns


def _spreads_given_the_rest(
    suspects: dict[str, np.ndarray], features: list[np.ndarray], selection: WhoWasSampled, limit: float
) -> dict[str, float]:
    """The suspects whose residuals, on the features and on each other, have an excess spread beyond the limit.

    An overfitted column would cast doubt on an honest one that it resembles. So the worst is set aside each time.
    """
    suspects = dict(suspects)
    found: dict[str, float] = {}
    while suspects and len(found) < _MOST_SUSPECTS:
        columns = np.array([*suspects.values(), *features])
        precision = np.linalg.inv(columns @ columns.T / columns.shape[1] + _RIDGE * np.eye(len(columns)))
        spreads = [_excess_spread(residuals, selection) for residuals in precision[: len(suspects)] @ columns]
        if max(spreads) <= limit:
            break
        worst = list(suspects)[np.argmax(spreads)]
        found[worst] = max(spreads)
        del suspects[worst]
    return found


def _excess_spread(residuals: np.ndarray, selection: WhoWasSampled) -> float:
    """By how many standard deviations the sampled units' absolute residuals outrank the cohort's, within cells."""
    distances = np.abs(residuals)
    # Ranks are taken on a fine grid, which is quicker than sorting and makes ties of what differs by rounding.
    steps = np.minimum(distances * (_STEPS / (distances.mean() or np.inf)), _STEPS * _FARTHEST).astype(np.intp)
    totals = np.bincount(selection.unit, ranks(np.bincount(steps))[steps])
    mean_ranks = np.bincount(selection.cell, totals) / np.bincount(selection.cell, selection.sizes).clip(1)
    return selection.excess(totals - selection.sizes * mean_ranks[selection.cell])
