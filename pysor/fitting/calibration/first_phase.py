"""A cohort that was itself a weighted sample: the weights of its rows, and of its units."""

from dataclasses import dataclass

import numpy as np

from pysor.numerics.problem import Sample
from pysor.study.design import CohortVariables
from pysor.study.user_weights import UserWeights


@dataclass(frozen=True)
class FirstPhase:
    """A row's weight is that of its unit times its own part. All are 1 if the cohort is not weighted.

    Attributes:
        of_rows, of_units: The weights of the cohort's rows and of its units.
        within_units: Each row's own part, which is 1 unless the weights change within subjects.
    """

    of_rows: np.ndarray
    of_units: np.ndarray
    within_units: np.ndarray

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.of_rows) > 0)


def first_phase_of(sample: Sample, cohort: CohortVariables) -> FirstPhase:
    selection = cohort.selection
    weights = next((factor.of_cohort for factor in sample.factors if isinstance(factor, UserWeights)), None)
    # Weights that are all 0 or 1 only mark a subgroup, which is calibrated as under `subset`.
    if weights is None or np.ptp(weights[weights > 0]) == 0:
        ones = np.ones(len(selection.unit))
        return FirstPhase(ones, np.ones(len(selection.cell)), ones)
    weights = weights / weights[weights > 0].mean()
    of_units = np.bincount(selection.unit, weights) / selection.sizes
    # A cell whose sample has no weight has no part in the fit, but its equation still needs a solution.
    is_outside = np.bincount(selection.cell, of_units * selection.is_sampled) == 0
    of_units[is_outside[selection.cell]] = 1
    return FirstPhase(weights, of_units, weights / np.where(of_units > 0, of_units, 1)[selection.unit])
