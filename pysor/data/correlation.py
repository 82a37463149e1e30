"""The working correlation that a call asks for, with its matrix checked."""

from typing import Any

import numpy as np

from pysor import limits
from pysor.data.arguments import flag, has_rows, whole_number
from pysor.data.call import Call
from pysor.errors import SORError, choose
from pysor.method.correlation import STRUCTURES, Correlation

_STRUCTURE_ALIASES = {"m_dependent": "m-dependent", "independent": "independence"}
_ROUNDING = 1e-10
_LEAST_EIGENVALUE = 1e-8


def correlation_of(call: Call) -> Correlation:
    name = choose("CORSTR", call.CORSTR, STRUCTURES, _STRUCTURE_ALIASES)
    order = whole_number("Mv", call.Mv, 1, limits.DENSE_POSITIONS)
    if order != 1 and name != "m-dependent":
        raise SORError(f"Mv={order} is the order of CORSTR='m-dependent', and would be ignored under {name!r}.")
    needs_matrix = STRUCTURES[name].positions == "matrix"
    if needs_matrix and call.corr_mat is None:
        raise SORError(f"CORSTR={name!r} needs corr_mat, a square matrix with a row for each wave.")
    if call.corr_mat is not None and not needs_matrix:
        raise SORError(f"corr_mat belongs to CORSTR='fixed' or 'userdefined', and would be ignored under {name!r}.")
    scale_fix = None if call.scale_fix is None else flag("scale_fix", call.scale_fix)
    return Correlation(name, order, _matrix(call.corr_mat, name) if needs_matrix else None, scale_fix)


def _matrix(given: Any, name: str) -> np.ndarray:
    if has_rows(given) and len(given) > limits.DENSE_POSITIONS:
        raise SORError(f"corr_mat has {len(given):,} rows; the limit is {limits.DENSE_POSITIONS:,} positions.")
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise SORError(f"corr_mat must be a square matrix of numbers: {error}") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size or not np.isfinite(matrix).all():
        raise SORError(f"corr_mat must be a square matrix of finite numbers; its shape is {matrix.shape}.")
    if name == "userdefined" and not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any()):
        matrix = matrix + matrix.T
    if (wrong := np.abs(matrix - matrix.T) > _ROUNDING).any():
        j, k = np.argwhere(wrong)[0]
        raise SORError(
            f"corr_mat must be symmetric, but [{j}, {k}] is {matrix[j, k]:g} and [{k}, {j}] is {matrix[k, j]:g}."
        )
    if name == "userdefined":
        np.fill_diagonal(matrix, 0)
        if (wrong := (matrix < 0) | (matrix % 1 != 0)).any():
            raise SORError(
                f"For CORSTR='userdefined', corr_mat numbers the parameters 1, 2, ... with 0 for none, but it has "
                f"{matrix[wrong][0]:g}. For known correlations use CORSTR='fixed'."
            )
    elif np.abs(np.diag(matrix) - 1).max() > _ROUNDING or np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        raise SORError(
            "For CORSTR='fixed', corr_mat must be a correlation matrix: positive definite, with 1 on its diagonal."
        )
    return matrix
