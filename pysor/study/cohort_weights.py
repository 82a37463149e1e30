"""The weights of a first phase for the whole cohort, so that calibration can rake to its weighted totals."""

import numpy as np

from pysor.data.arguments import Call
from pysor.study.cheap_columns import as_terms, read_column
from pysor.study.cheap_predictors import CohortView
from pysor.study.design import CohortRows, CohortVariables, StudyDesign

_ROUNDING = 1e-3  # two files may keep a weight to different numbers of digits


def weights_of_cohort(of_data: np.ndarray, of_sampled: np.ndarray, study: StudyDesign, call: Call) -> np.ndarray | None:
    """The weight of each row that calibration compares, or None unless the cohort has them for everyone.

    `of_data` has the weights of all of the data's rows, and `of_sampled` those of the sampled rows.
    """
    cohort = study.cohort
    everyone = study.everyone
    if not isinstance(cohort, CohortVariables) or everyone is None:
        return None
    weights = of_data if everyone.is_data else _column(call.weights, everyone)
    if weights is None or not (np.isfinite(weights) & (weights >= 0)).all():
        return None
    view = CohortView(everyone, len(cohort.subject) < len(everyone.subject), cohort.selection)
    weights = view.compared(weights)
    if weights is None or not _are_proportional(weights[cohort.matches], of_sampled):
        return None
    # A filler such as 0 or 1 for the unsampled is no weight.
    if as_terms("weights", weights, "numbers", view.screen) == "values tell":
        return None
    return np.asarray(weights / weights.max())


def _column(name: object, everyone: CohortRows) -> np.ndarray | None:
    if not isinstance(name, str) or name not in everyone.table.names:
        return None
    read = read_column(everyone.table, name)
    return read[0] if read is not None and isinstance(read[0], np.ndarray) else None


def _are_proportional(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(first.any() and np.allclose(first / first.max(), second / second.max(), rtol=_ROUNDING, atol=0))
