"""The bootstrap over subjects, with both regressions refitted."""

from dataclasses import replace

import numpy as np

from pysor.errors import ModelWarning, SORError
from pysor.numerics.fit import Estimate, estimate
from pysor.numerics.problem import Model, Sample
from pysor.numerics.sandwich import Influence


def bootstrap(
    sample: Sample, model: Model, fitted: Estimate, count: int, seed: int, progress: bool
) -> tuple[Influence, list[ModelWarning]]:
    """Centred replicates, scaled so that their cross-product is the covariance."""
    from tqdm.auto import tqdm

    generator, clusters = np.random.default_rng(seed), len(sample.clusters)
    replicates = []
    for _ in tqdm(range(count), desc="bootstrap", disable=not progress, leave=False):
        drawn = sample.select(generator.integers(clusters, size=clusters))
        if drawn.x.aliased or (drawn.g is not None and drawn.g.aliased) or not (np.ptp(drawn.z) and np.ptp(drawn.y)):
            continue
        try:
            refit = estimate(drawn, replace(model, init_beta=None), corrected=fitted.tilt is not None, cov_type=None)
        except SORError:
            continue
        if refit.converged:
            replicates.append(refit)
    failed = count - len(replicates)
    if failed > count / 2 or len(replicates) <= len(fitted.beta):
        raise SORError(
            f"Too few bootstrap samples were fitted ({len(replicates)} of {count}). Raise n_boot, merge rare levels, "
            "or use cov_type='bias_reduced'."
        )

    def centred(name: str) -> np.ndarray:
        # A replicate that settled on the Poisson fit has no dispersion coefficients.
        shape = getattr(fitted, name).shape
        values = np.array([v if (v := getattr(r, name)).shape == shape else np.full(shape, np.nan) for r in replicates])
        return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)

    note = ModelWarning(
        f"{failed} of {count} bootstrap samples could not be fitted and were left out, which can make the standard "
        "errors too small. Rare levels or outcomes are the usual cause."
    )
    spread, notes = Influence(centred("beta"), centred("delta"), centred("gamma")), [note] if failed else []
    if np.isnan(spread.delta).any():
        notes.append(ModelWarning("Some bootstrap samples show no overdispersion, so its log has no standard error."))
    return spread, notes
