"""The sampling ratio, from what is known of a study's design."""

from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import finite_numbers
from pysor.errors import SORError


def sampling_ratio(n1: Any, n0: Any, prevalence: Any) -> Any:
    """Return the sampling ratio, P(sampled | Z = 1) / P(sampled | Z = 0), from a study's counts.

    It is (n1 / n0) * (1 - prevalence) / prevalence, as in Section 5.1 of the paper. Each argument is one number, or
    has a value for each stratum. Series are matched by their labels.

    Args:
        n1: The number of sampled subjects with Z = 1.
        n0: The number of sampled subjects with Z = 0.
        prevalence: The share of the population with Z = 1.

    Returns:
        A number; or a Series or an array with a value for each stratum, if an argument is one.

    Examples:
        >>> round(pysor.sampling_ratio(25, 21, prevalence=0.05), 1)
        22.6
    """
    given = {"n1": n1, "n0": n0, "prevalence": prevalence}
    labelled = [item.index for item in given.values() if isinstance(item, pd.Series)]
    if any(len(index) != len(labelled[0]) or set(index) != set(labelled[0]) for index in labelled):
        raise SORError("n1, n0 and prevalence are Series with different labels. Give each the same strata.")
    values = {}
    for name, item in given.items():
        value = finite_numbers(name, item.reindex(labelled[0]) if isinstance(item, pd.Series) else item)
        if name == "prevalence":
            wrong, rule = (value <= 0) | (value >= 1), "a proportion strictly between 0 and 1"
        else:
            wrong, rule = value <= 0, "a positive count"
        if wrong.any():
            raise SORError(f"{name} must be {rule}, not {value[wrong][0]:g}.")
        values[name] = value
    if len({len(value) for value in values.values()} - {1}) > 1:
        raise SORError("n1, n0 and prevalence have different lengths. Give one value each, or one per stratum.")
    ratio = values["n1"] / values["n0"] * (1 - values["prevalence"]) / values["prevalence"]
    if labelled:
        return pd.Series(ratio, labelled[0], name="ratio")
    return ratio if any(map(np.ndim, given.values())) else float(ratio[0])
