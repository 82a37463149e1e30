"""Whom a fit is about: its subgroup, however that was given, and the levels of its marker.

The account and the record both take their words from here, so that no writer reads the call for itself.
"""

import numpy as np

from pysor.fitting.fitted import Fitted
from pysor.formula.labels import deparse
from pysor.formula.syntax import Node
from pysor.formula.values import as_factor


def rows_beyond_design(fitted: Fitted) -> np.ndarray:
    """The complete rows with a weight of 0 that the design did not read.

    A design that estimates nothing reads only the rows of the fit. The others were sampled all the same.
    """
    exclusions = fitted.data.exclusions
    if exclusions.is_outside is None or fitted.is_of_subgroup:
        return np.empty(0, dtype=np.intp)
    is_beyond = ~np.any([*exclusions.gaps.values(), ~exclusions.is_outside], axis=0)
    for is_not_wanted in (exclusions.is_unchosen, exclusions.is_late):
        is_beyond &= True if is_not_wanted is None else ~is_not_wanted
    return np.flatnonzero(is_beyond)


def subset_text(fitted: Fitted) -> str | None:
    """The condition that `subset` is. It is empty for true or false in each row, and None without `subset`."""
    subset = fitted.call.subset
    return subset if subset is None or isinstance(subset, str) else ""


def subgroup_of(fitted: Fitted, subset: str | None) -> str | None:
    """The condition that the subgroup meets, by `subset` and by weights of 0 together. It is None without a subgroup.

    `subset` is as `subset_text` gives it, or in words that may be shared.
    """
    weights = fitted.data.given.get("weights")
    if weights is None or subset == "":
        return subset
    if weights[fitted.data.sampled.rows].all() and not len(rows_beyond_design(fitted)):
        return subset
    column = fitted.call.weights if isinstance(fitted.call.weights, str) else "weights"
    has_weight = f"{deparse(Node('name', column, 0))} > 0"
    return has_weight if subset is None else f"({subset}) & {has_weight}"


def marker_levels(fitted: Fitted) -> tuple[str, ...]:
    """The levels of Z as the data have them. A design that is given as a ratio knows them only as 0 and 1."""
    z = fitted.study.z
    return as_factor(fitted.data.sampled.values[z.name]).used_levels() if z.coding else fitted.study.levels
