"""Population means by standardisation, with their covariance.

The mean theta solves one more estimating equation: the sum over the sample's rows of w (m(X; beta) - theta) = 0.
Here m is the model's mean with some covariates set, and w is a weight that undoes the sampling.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pysor import limits
from pysor.data.formulas import offset_of
from pysor.errors import SORError
from pysor.fitting.bootstrap import bootstrap_samples
from pysor.fitting.fitted import Fitted
from pysor.formula.model_matrix import ModelMatrix
from pysor.method.sandwich import dense, times
from pysor.method.scores import MEAN, Slopes
from pysor.method.subjects import totals
from pysor.method.weights import Weights
from pysor.numerics.problem import Model, Sample
from pysor.study.missed import MissedVisits

_ROUNDING = 1e-9
_EVERY_ROW = slice(None)


@dataclass(frozen=True)
class Standardised:
    """Population means.

    Attributes:
        means: theta for each matrix.
        root: R, with R'R their covariance.
        slopes: Their derivatives by the coefficients, (means, coefficients).
        needs_pi0: Whether they depend on the strata's shares of the population, and those are not known.
        shift: The most that a mean would move if each row stood for `completion` visits, in standard errors.
        impossible: How many of the rows' predicted means are outside the family's range.
    """

    means: np.ndarray
    root: np.ndarray
    slopes: np.ndarray
    needs_pi0: bool
    impossible: int
    shift: float


def standardise(
    fitted: Fitted,
    matrices: Iterable[ModelMatrix],
    count: int,
    counted: np.ndarray,
    completion: np.ndarray,
    *,
    of_subjects: bool = False,
) -> Standardised:
    """Average the predicted means under each of `count` matrices of the fitted rows, and within each group.

    `counted` is how much each row counts in each group, (groups, n). The groups vary fastest in the result.
    `completion` is how many visits each row would stand for, if its subject's absent visits were like the others.
    `of_subjects` says that the rows that count each stand for a whole subject.
    """
    sample, replicates = fitted.sample, fitted.replicates
    if count * len(counted) * max(len(fitted.data.rows), sample.clusters.count) > limits.DESIGN_CELLS:
        raise SORError(f"{count:,} combinations of values are too many for data of this size. Ask for fewer at a time.")
    weights = population_weights(fitted, sample, of_subjects=of_subjects)
    shares = _shares(weights, counted)
    log_slopes = weights.log_slopes(_EVERY_ROW)
    means, effects, deviations, impossible = [], [], [], 0
    gradients = []
    for matrix in matrices:
        eta = fitted.solution.beta @ matrix.columns + offset_of(matrix)
        with np.errstate(all="ignore"):
            predicted, slope = fitted.model.link.inverse(eta)
        if not np.isfinite(predicted).all():
            raise SORError("The model has no finite mean at some of these values. Choose values nearer to the data.")
        impossible += impossible_count(fitted.model, predicted)
        for share in shares:
            means.append(share @ predicted)
            deviations.append(deviation := predicted - means[-1])
            by_beta = matrix.columns * (share * slope)
            gradients.append(by_beta.sum(axis=1))
            if replicates is None:
                slopes = {name: times(of_weights, share * deviation) for name, of_weights in log_slopes.items()}
                effects.append(_influence(fitted, share, deviation, {MEAN: sample.x.transform.T @ by_beta, **slopes}))
            else:
                effects.append(replicates.centred[MEAN] @ gradients[-1])
    root, by_group = np.column_stack(effects), np.reshape(deviations, (count, *shares.shape))
    if replicates is not None:
        root += _bootstrap_averages(fitted, set(replicates.numbers), by_group, counted, of_subjects)
    parts = (by_group * shares).reshape(len(means), -1)
    needs_pi0 = _strata_differ(fitted, parts, np.abs(means) + np.abs(deviations).max(axis=1))
    shift = np.abs(parts @ completion) / np.tile(shares @ completion, count) / np.linalg.norm(root, axis=0).clip(1e-300)
    triangle = np.asarray(np.linalg.qr(root, mode="r"))
    return Standardised(np.array(means), triangle, np.array(gradients), needs_pi0, impossible, shift.max())


def impossible_count(model: Model, means: np.ndarray) -> int:
    """How many means are outside the family's range."""
    outside = ~(means > 0) | ((means > 1) & model.family.has_trials)
    return int(outside.sum()) if model.family.positive else 0


def population_weights(fitted: Fitted, sample: Sample, *, of_subjects: bool = False) -> Weights:
    """w, with every other factor, for the fit's own sample or for a bootstrap sample of it.

    With `of_subjects`, a row is to stand for its whole subject. One who misses a visit and comes back then counts at
    their own later row, so the weights for missed visits would count them twice.
    """
    others = tuple(factor for factor in sample.factors if not isinstance(factor, MissedVisits))
    if of_subjects and len(others) < len(sample.factors):
        sample = sample.with_factors(others)
    return sample.weighting * fitted.estimator.population_weights(sample)


def _shares(weights: Weights, counted: np.ndarray) -> np.ndarray:
    """Each row's share of each group of the population. A group that a bootstrap sample lacks has none."""
    values = counted if weights.values is None else counted * weights.values
    return values / values.sum(axis=1, keepdims=True).clip(1e-300)


def _influence(fitted: Fitted, share: np.ndarray, deviation: np.ndarray, slopes: Slopes) -> np.ndarray:
    """Each cluster's influence on theta: that of its own covariates, and that which comes through the parameters.

    Args:
        fitted: The fit.
        share: w over its sum, (n,).
        deviation: m - theta, (n,).
        slopes: By the parameters' name, each row's part of d theta / d parameters, (parameters, n).
    """
    sample, influence, own = fitted.sample, fitted.influence, slice(fitted.sample.clusters.fitted_count)
    effect = influence.along({name: by_row.sum(axis=1)[None] for name, by_row in slopes.items()})[:, 0]
    effect[own] += sample.cluster_totals(share * deviation)
    if fitted.covariance.kind == "bias_reduced":
        # As for the coefficients, each cluster's own part is left out of the bread.
        for name, by_row in slopes.items():
            on_parameters = influence.along({name: np.eye(by_row.shape[0])})[own]
            effect[own] -= (sample.cluster_totals(dense(by_row)).T * on_parameters).sum(axis=1)
        effect[own] /= 1 - sample.cluster_totals(share)
    return effect


def _bootstrap_averages(
    fitted: Fitted, kept: set[int], deviations: np.ndarray, counted: np.ndarray, of_subjects: bool
) -> np.ndarray:
    """How the averages move with the covariates and weights of the fit's bootstrap samples, (replicates, means)."""
    found = []
    for number, drawn in bootstrap_samples(fitted.sample, fitted.covariance):
        if number in kept:
            rows = np.searchsorted(fitted.sample.places, drawn.places)
            shares = _shares(population_weights(fitted, drawn, of_subjects=of_subjects), counted[:, rows])
            found.append((deviations[..., rows] * shares).sum(axis=2).ravel())
    averages = np.array(found)
    return (averages - averages.mean(axis=0)) / np.sqrt(len(averages) - 1)


def _strata_differ(fitted: Fitted, parts: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether strata whose sizes are not known have different averages. `parts` are the rows' weighted deviations."""
    if fitted.sample.sampling.knows_pi0 or not fitted.estimator.uses_probabilities:
        return False
    sampling = fitted.sample.sampling
    # Where only a ratio was given, the strata are its values.
    stratum = np.unique(sampling.ratios[0], return_inverse=True)[1] if sampling.stratum is None else sampling.stratum
    return bool((np.abs(totals(parts, stratum)).max(axis=1) > _ROUNDING * sizes).any())
