"""Standard errors that are 0 but for rounding. A test then divides one rounding error by another."""

import numpy as np

from pysor.errors import ModelWarning, SORWarning, listing, shareable
from pysor.fitting.fit_warnings import lone_coefficients
from pysor.formula.model_matrix import ModelMatrix
from pysor.numerics.problem import Sample
from pysor.numerics.solver import Solution

_ENOUGH_SUBJECTS = 15
_ROWS_EXAMINED = 3000
_EXACT = 1e-10  # as a share of the largest response


def exact_fit_warnings(solution: Solution, effects: np.ndarray, x: np.ndarray) -> list[SORWarning]:
    """Rows that are fitted exactly give a standard error of 0, and then a test of one rounding error by another.

    `effects` are the clusters' influences on the coefficients, and `x` is the model matrix.
    """
    sample = solution.sample
    is_exact = np.abs(sample.y - solution.point.moments.mean) <= _EXACT * np.abs(sample.y).max()
    if is_exact.sum() < _ENOUGH_SUBJECTS or len(np.unique(sample.subjects.of_rows[is_exact])) < _ENOUGH_SUBJECTS:
        return []
    # A count can equal its group's mean by chance. That mean then has a standard error like any other.
    rows = np.flatnonzero(is_exact)
    rows = rows[:: 1 + len(rows) // _ROWS_EXAMINED]
    root = np.linalg.qr(effects, mode="r")
    if np.linalg.norm(root @ x[:, rows], axis=0).min() > _EXACT * np.abs(sample.y).max():
        return []
    text = (
        "The model fits some rows exactly, as it does at baseline if the response is a change from baseline. A mean or "
        "a difference in those rows has a standard error of 0 but for rounding, so its p-value means nothing. Leave "
        "those rows out with subset."
    )
    return [shareable(ModelWarning(text))]


def no_error_warnings(sample: Sample, effects: np.ndarray, x: ModelMatrix) -> list[SORWarning]:
    """A coefficient on which no cluster has any influence, though their residuals are not 0."""
    errors = np.sqrt(np.einsum("kp,kp->p", effects, effects)) / np.linalg.norm(sample.x.transform, axis=1)
    if not (has_none := errors < _EXACT * errors.max()).any():
        return []
    if lone_coefficients(sample, x, None):  # a level with one cluster has no error either, and has its own warning
        return []
    text = (
        "is 0 but for rounding, so its p-value means nothing. That happens to the effect of time if the response never "
        "changes within subjects. Take that term out, or check the response."
    )
    note = ModelWarning(f"The standard error of {listing(np.array(x.names)[has_none])} {text}")
    return [shareable(note, f"The standard error of a coefficient {text}")]
