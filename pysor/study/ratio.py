"""The design from a sampling ratio, and that ratio from a study's counts."""

from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.arguments import finite_numbers
from pysor.errors import DataWarning, SORError, SORWarning, shareable
from pysor.method.sampling import Sampling
from pysor.numerics.problem import Sample
from pysor.study.design import SampledRows, StudyDesign

_COMMON_VALUE = 10  # so many subjects share a value, if it is a stratum's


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


def design_from_ratio(ratio: np.ndarray, sampled: SampledRows) -> StudyDesign:
    """`ratio` is pi1_pi0_ratio: one number, or one for each of the data's rows."""
    z = sampled.yes_no_marker()
    ratio = ratio if len(ratio) == 1 else ratio[sampled.rows]
    rule = "It must be positive and finite: the chance of being sampled with Z = 1, over that with Z = 0."
    vectors.check_values((ratio > 0) & (ratio < np.inf), ratio, sampled.index, sampled.rows, "pi1_pi0_ratio", rule)
    sampling = Sampling(
        np.broadcast_to(np.stack([np.ones(len(ratio)), ratio]), (2, len(sampled.rows))), knows_pi0=False
    )
    return StudyDesign("ratio", z, ("0", "1"), sampling, sampled.are_whole_subjects(z.values))


def depends_on_z(values: np.ndarray, sample: Sample) -> bool:
    """Whether something that should belong to the stratum, and so be shared by both values of Z, tells Z instead."""
    flagged, others = values[sample.z == 1], values[sample.z == 0]
    if flagged.min() == others.min() and flagged.max() == others.max():
        return False
    if flagged.min() > others.max() or flagged.max() < others.min():
        return True
    first_rows = sample.subjects.edges[:-1]
    distinct, counts = np.unique(values[first_rows], return_counts=True)
    common = distinct[counts >= _COMMON_VALUE]
    at_one_level = np.isin(common, flagged) != np.isin(common, others)
    return bool(counts[counts >= _COMMON_VALUE][at_one_level].sum() > len(first_rows) / 2)


def ratio_as_weight(sample: Sample) -> list[SORWarning]:
    ratio = sample.sampling.probabilities[1]
    if (ratio == ratio[0]).all() or not depends_on_z(ratio, sample):
        return []
    return [
        shareable(
            DataWarning(
                "pi1_pi0_ratio differs completely between rows with Z = 1 and Z = 0, as a weight would. It should "
                "be the stratum's ratio of sampling probabilities, the same for both values of Z."
            )
        )
    ]
