"""The populations and models of the paper's Section 4, and a shorthand for studies of them."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pysor import ConvergenceWarning, simulate
from validation.pages import SEED

COUNT_TERMS = "x1 + time + pmax(time - 2, 0)"
COUNT_MODEL = {
    "y_formula": "y ~ x1 * time",
    "w1_formula": f"z ~ {COUNT_TERMS}",
    "w2_formula": f"~ {COUNT_TERMS}",
    "family": "poisson",
    "CORSTR": "exchangeable",
}
COUNT_COEFS = [-1.4, 0.4, -0.1, 0.1]
COUNT_MARKER = "plogis(-3.15 + 6.3 * (y >= 1))"


def count_population(share: float, subjects: int = 100_000) -> simulate.Population:
    """Section 4.1, where `share` of the subjects are exposed."""
    people = simulate.panel(subjects, range(3, 9), seed=np.random.default_rng(SEED), x1=share)
    return simulate.Population(
        people, "y ~ x1 * time", COUNT_COEFS, family="poisson", correlation=0.5, marker=COUNT_MARKER
    )


def normal_population(share: float, effect: float) -> tuple[simulate.Population, dict[str, Any]]:
    """Section 4.2, and its model, with h centred where the sampling is."""
    centre, variance = share * effect, 1 + share * (1 - share) * effect**2
    noise = np.sqrt(variance / 4)

    def flagged(threshold: float) -> float:
        gaps = np.array([[-centre], [effect - centre]]) * [1, -1]
        return float([1 - share, share] @ special.ndtr((gaps - threshold) / np.hypot(1, noise)).sum(axis=1))

    threshold = optimize.brentq(lambda value: flagged(value) - 0.1, 0, 10)
    marker = f"pnorm((y - {centre + threshold}) / {noise}) + pnorm(({centre - threshold} - y) / {noise})"
    people = simulate.panel(5000, 10)
    people["x1"] = 1 * (people["id"] <= 5000 * share)
    population = simulate.Population(
        people, "y ~ x1 * time", [0, effect, 0, 0], family="normal", correlation=0.3, marker=marker, level="observation"
    )
    model = {"y_formula": "y ~ x1 * time", "w1_formula": "z ~ x1 + time", "w2_formula": "~ x1 + time"}
    return population, model | {"family": "normal", "hfunc": f"abs(y - {centre})"}


def studied(options: argparse.Namespace, *args: Any, seed: int = SEED, **kwargs: Any) -> pd.DataFrame:
    """A study's table. Its failures are a column there, so they need no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return simulate.study(*args, replicates=options.replicates, n_jobs=options.jobs, seed=seed, **kwargs).tidy()
