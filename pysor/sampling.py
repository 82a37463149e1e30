"""The sampling ratio, from what is known of a study's design."""

from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import finite_numbers
from pysor.errors import SORError


def sampling_ratio(n1: Any, n0: Any, prevalence: Any) -> Any:
    """P(sampled | Z = 1) / P(sampled | Z = 0), as in Section 5.1 of the paper.

    `n1` and `n0` count the sampled subjects with Z = 1 and Z = 0, and `prevalence` is P(Z = 1) in the population.
    Each is a number, or has one value per stratum.
    """
    given = {"n1": n1, "n0": n0, "prevalence": prevalence}
    labelled = [item.index for item in given.values() if isinstance(item, pd.Series)]
    if any(len(index) != len(labelled[0]) or set(index) != set(labelled[0]) for index in labelled):
        raise SORError("n1, n0 and prevalence are Series with different labels. Give each the same strata.")
    values = []
    for name, item in given.items():
        values.append(finite_numbers(name, item.reindex(labelled[0]) if isinstance(item, pd.Series) else item))
        if (wrong := (values[-1] <= 0) | ((values[-1] >= 1) & (name == "prevalence"))).any():
            rule = "a proportion strictly between 0 and 1" if name == "prevalence" else "a positive count"
            raise SORError(f"{name} must be {rule}, not {values[-1][wrong][0]:g}.")
    if len({len(value) for value in values} - {1}) > 1:
        raise SORError("n1, n0 and prevalence have different lengths. Give one value each, or one per stratum.")
    ratio = values[0] / values[1] * (1 - values[2]) / values[2]
    if labelled:
        return pd.Series(ratio, labelled[0], name="ratio")
    return ratio if any(map(np.ndim, given.values())) else float(ratio[0])
