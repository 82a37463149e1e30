"""The guard against a standard error that rests on a few units whose weights the raking moved far.

Take a rare level with three events. Its score has nearly all of its spread in them, so raking mends any error in that
score's total by multiplying their weights by some g. The bread is the sample's, and grows by g too. But the part of the
meat that the cohort predicts has no weights, and stays. So the standard error is divided by g, though the estimate is
as precise as before. In a large sample g is near 1.
"""

import numpy as np

from pysor.errors import ModelWarning, SORWarning, shareable
from pysor.method.raking import CELLS, RAKING, Raking
from pysor.method.sandwich import Influence, Stack
from pysor.method.scores import MEAN
from pysor.method.subjects import Clusters, totals

_WARNED = 1.15  # the factor by which a standard error is off, either way
_FEW = 10  # clusters, and also subjects, which must have most of the variance
_OUTSIZED = 3.0  # times the mean number of rows of a sampled subject


def errors_off_by_raking(raking: Raking, influence: Influence, names: list[str]) -> list[SORWarning]:
    """A warning if the moved weights change a standard error much, and to a value that cannot be right."""
    if CELLS not in influence.stack.places:  # the weights were taken as known
        return []
    errors = np.linalg.norm(influence[MEAN], axis=0)
    ratios = errors / _matched_errors(raking, influence).clip(1e-300)
    is_small = ratios < 1 / _WARNED
    is_large = ratios > _WARNED
    if not (is_small | is_large).any():
        return []
    least, most = _bounds(raking, influence)
    is_off = (is_small & (errors < least)) | (is_large & (errors > most))
    # A few large clusters or subjects can have most of a variance too. But they hold many rows, and no rare level.
    is_off &= _rests_on_few(raking, influence)
    if is_off.any():
        is_off &= _rests_on_few(raking, _of_subjects(influence), _outsized(raking, influence))
    if not is_off.any():
        return []
    worst = np.flatnonzero(is_off)[np.abs(np.log(ratios[is_off])).argmax()]
    size = f"about {abs(ratios[worst] - 1):.0%} too {'small' if ratios[worst] < 1 else 'large'}"
    rest = (
        "It rests on a few of the sampled, such as the events in a rare level, and the raking moved their weights "
        "far. Merge that level with another, or use method='ipw'."
    )
    note = ModelWarning(f"The calibrated standard error of {names[worst]} may be {size}. {rest}")
    return [shareable(note, f"The calibrated standard error of a coefficient may be {size}. {rest}")]


def _matched_errors(raking: Raking, influence: Influence) -> np.ndarray:
    """The standard errors if the sampled units' predicted parts of the meat are multiplied by g, as the bread is."""
    stack = influence.stack
    slopes = stack.equations[MEAN].transform @ influence.inverse[stack.places[MEAN]]
    added = sum(slopes[:, stack.places[name]] @ scores for name, scores in raking.moved_scores().items())
    effects = influence[MEAN]
    cluster = stack.clusters.of_subjects[raking.sampled.subject]
    return np.asarray(np.linalg.norm(effects + totals(np.asarray(added), cluster, len(effects)).T, axis=0))


def _rests_on_few(raking: Raking, influence: Influence, sizes: np.ndarray | float = 1.0) -> np.ndarray:
    """Whether a few clusters have most of each variance.

    Each stands for `sizes` times its weight of them, so one that was unlikely to be sampled hardly counts.
    """
    squares = influence[MEAN] ** 2
    of_cohort = squares / (sizes * _by_cluster(raking.unraked, raking, influence))[:, None]
    return np.asarray(np.sort(of_cohort, axis=0)[-_FEW:].sum(axis=0) > squares.sum(axis=0) / 2)


def _of_subjects(influence: Influence) -> Influence:
    """The influence with each subject as its own cluster."""
    stack = influence.stack
    subjects = Clusters(np.arange(len(stack.clusters.of_subjects)), stack.clusters.fitted)
    return Stack(stack.equations.values(), stack.structure, subjects).influence()


def _outsized(raking: Raking, influence: Influence) -> np.ndarray:
    """For a subject with far more rows than is usual, how many subjects it is worth. For the others it is 1."""
    rows = np.bincount(raking.sampled.subject[raking.unit], minlength=len(influence.stack.clusters.of_subjects))
    sizes = rows / rows[rows > 0].mean()
    return np.where(sizes > _OUTSIZED, sizes, 1.0)


def _by_cluster(weights: np.ndarray, raking: Raking, influence: Influence) -> np.ndarray:
    """The largest of the weights of each cluster's sampled units, and at least 1."""
    clusters = influence.stack.clusters
    largest = np.ones(clusters.count)
    np.maximum.at(largest, clusters.of_subjects[raking.sampled.subject], weights)
    return largest


def _bounds(raking: Raking, influence: Influence) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors if the whole cohort had been measured, and if raking gained nothing."""
    squares = influence.stack.influence([(MEAN, CELLS), (MEAN, RAKING)])[MEAN] ** 2
    weights = _by_cluster(np.maximum(raking.raked, raking.unraked), raking, influence)
    return np.sqrt((1 / weights) @ squares), np.sqrt(squares.sum(axis=0))
