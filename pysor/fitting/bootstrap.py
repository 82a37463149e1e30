"""The bootstrap over clusters, in which every one of the estimator's equations is solved again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pysor.errors import ModelWarning, SORError, SORWarning, shareable
from pysor.fitting.choices import Covariance
from pysor.fitting.estimators import Estimator
from pysor.method.auxiliary import AUXILIARY
from pysor.method.scores import DISPERSION, MEAN
from pysor.numerics.problem import Model, Sample
from pysor.numerics.solver import Solution


@dataclass(frozen=True)
class BootstrapEstimates:
    """The bootstrap's estimates.

    Attributes:
        centred: By the equation's name. They are scaled so that their cross-product is the covariance.
        numbers: Which of the bootstrap samples gave them, counted from 0.
    """

    centred: dict[str, np.ndarray]
    numbers: tuple[int, ...]


def bootstrap(
    estimator: Estimator, sample: Sample, model: Model, fitted: Solution, choice: Covariance
) -> tuple[BootstrapEstimates, list[SORWarning]]:
    from tqdm import tqdm

    model, levels, numbers = replace(model, init_beta=None), len(np.unique(sample.z)), []
    # Only the coefficients of each replicate are kept, so that the memory does not grow with their number.
    replicates: dict[str, list[np.ndarray]] = {MEAN: [], DISPERSION: [], AUXILIARY: []}
    samples = bootstrap_samples(sample, choice)
    for number, drawn in tqdm(samples, "bootstrap", choice.n_boot, disable=not choice.progress, leave=False):
        refit = _replicate(estimator, drawn, model, levels)
        if refit is not None:
            numbers.append(number)
            replicates[MEAN].append(refit.beta)
            replicates[AUXILIARY].append(refit.gamma)
            # A replicate that settled on the Poisson fit has no dispersion coefficients.
            same_family = refit.delta.shape == fitted.delta.shape
            replicates[DISPERSION].append(refit.delta if same_family else np.full(fitted.delta.shape, np.nan))
    succeeded = len(numbers)
    if succeeded < choice.n_boot / 2 or succeeded <= len(fitted.beta):
        raise SORError(
            f"Too few bootstrap samples were fitted ({succeeded} of {choice.n_boot}). Raise n_boot, merge rare levels, "
            "or use cov_type='bias_reduced'."
        )
    centred = {name: (values - np.mean(values, axis=0)) / np.sqrt(succeeded - 1) for name, values in replicates.items()}
    notes: list[SORWarning] = []
    if succeeded < choice.n_boot:
        notes.append(
            shareable(
                ModelWarning(
                    f"{choice.n_boot - succeeded} of {choice.n_boot} bootstrap samples could not be fitted and were "
                    "left out, which can make the standard errors too small. Rare levels or outcomes are the usual "
                    "cause."
                )
            )
        )
    if np.isnan(centred[DISPERSION]).any():
        notes.append(
            shareable(ModelWarning("Some bootstrap samples show no overdispersion, so its log has no standard error."))
        )
    return BootstrapEstimates(centred, tuple(numbers)), notes


def bootstrap_samples(sample: Sample, choice: Covariance) -> Iterator[tuple[int, Sample]]:
    """Each bootstrap sample that can be drawn, with its number. The same seed gives the same samples."""
    generator = np.random.default_rng(choice.seed)
    for number in range(choice.n_boot):
        try:
            yield number, sample.resampled(generator)
        except SORError:
            continue


def _replicate(estimator: Estimator, drawn: Sample, model: Model, levels: int) -> Solution | None:
    """The fit to one bootstrap sample, or None if it has none. The sample itself has so many `levels` of Z."""
    try:
        lost_a_column = drawn.x.aliased or (drawn.g is not None and drawn.g.aliased)
        lost_a_level = np.count_nonzero(np.bincount(drawn.z)) < levels
        if lost_a_column or lost_a_level or np.ptp(drawn.y) == 0:
            return None
        with np.errstate(all="ignore"):
            refit = estimator.solve(drawn, model)
    except (SORError, np.linalg.LinAlgError):
        return None
    return refit if refit.converged else None
