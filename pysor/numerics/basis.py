"""Orthonormal bases for matrices. Solving in them is what makes every fit blind to units and origins."""

from dataclasses import dataclass

import numpy as np

from pysor.numerics.blocks import row_blocks

# Exact aliasing leaves about 1e-15 here, and a cubic in calendar years about 1e-10.
_ALIASED = 1e-11
_WELL_CONDITIONED = 1e-6  # the least eigenvalue of the columns' correlation at which Cholesky is as good as QR
_SAFE_SCALE = 1e100  # columns within this factor of 1 can be squared without overflow or underflow
_UNBOUNDED_SHARE = 1e-4


@dataclass(frozen=True)
class Basis:
    """`columns` (k, n) have mean square 1. `transform` (p, k) takes their coefficients to the matrix's."""

    columns: np.ndarray
    transform: np.ndarray
    aliased: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.columns)

    def project(self, values: np.ndarray) -> np.ndarray:
        """Least-squares coefficients of `values` (n,)."""
        return self.columns @ values / self.columns.shape[1]

    def largest(self, coefficients: np.ndarray) -> float:
        """The largest absolute value that these coefficients give to a row."""
        values = coefficients @ self.columns
        return float(max(values.max(), -values.min()))

    def take(self, rows: np.ndarray) -> "Basis":
        inner = orthonormalise(self.columns[:, rows])
        return Basis(inner.columns, self.transform @ inner.transform, inner.aliased)


def unbounded_coefficients(transform: np.ndarray, finite_directions: np.ndarray) -> np.ndarray:
    """Which coefficients move in directions of the basis that are not finite, and so stand for infinity."""
    outside = transform - transform @ finite_directions @ finite_directions.T
    return np.linalg.norm(outside, axis=1) > _UNBOUNDED_SHARE * np.linalg.norm(transform, axis=1)


def orthonormalise(matrix: np.ndarray, *, overwrite: bool = False) -> Basis:
    """A basis for the matrix (p, n). A column that depends on those before it is aliased and left out.

    With `overwrite` the basis takes the matrix's memory.
    """
    transform, aliased = _transform(matrix)
    rank, runs = transform.shape[1], row_blocks(matrix.shape[1])
    if not overwrite or len(runs) <= 1:
        return Basis(transform.T @ matrix, transform, aliased)
    for rows in runs:
        matrix[:rank, rows] = transform.T @ matrix[:, rows]
    return Basis(matrix[:rank], transform, aliased)


def aliased_columns(matrix: np.ndarray) -> tuple[int, ...]:
    """The columns of the matrix (p, n) that depend on those before them."""
    return _transform(matrix)[1]


def _transform(matrix: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    count, row_count = matrix.shape
    if count == 0:
        return np.empty((0, 0)), ()
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        gram = matrix @ matrix.T / row_count
    scale = np.sqrt(np.diag(gram))
    if ((scale > 1 / _SAFE_SCALE) & (scale < _SAFE_SCALE)).all():
        scaled = gram / np.outer(scale, scale)
        # Cholesky is many times quicker than QR.
        if np.linalg.eigvalsh(scaled)[0] > _WELL_CONDITIONED:
            return np.linalg.inv(np.linalg.cholesky(scaled)).T / scale[:, None], ()
    scale = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    scale[scale == 0] = 1
    triangle = _triangle(matrix, scale)
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = 1
    transform, aliased = _gram_schmidt(triangle / norms)
    return transform * (np.sqrt(row_count) / (scale * norms)[:, None]), aliased


def _triangle(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """R of the QR decomposition, built a block of rows at a time so that the matrix is never copied whole."""
    triangle = np.empty((0, len(matrix)))
    for rows in row_blocks(matrix.shape[1], least=4 * len(matrix)):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, matrix[:, rows].T / scale]), mode="r"))
    return triangle


def _gram_schmidt(vectors: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """scipy's pivoted QR would reorder the columns, but as in R it is the later of two that must be called aliased."""
    count = vectors.shape[1]
    found, transform = np.zeros((count, len(vectors))), np.zeros((count, count))
    rank, aliased = 0, []
    for j in range(count):
        residual, weights = vectors[:, j].copy(), np.zeros(count)
        weights[j] = 1
        for _ in range(2):
            overlap = found[:rank] @ residual
            residual -= overlap @ found[:rank]
            weights -= overlap @ transform[:rank]
        length = np.linalg.norm(residual)
        if length <= _ALIASED * np.linalg.norm(weights):
            aliased.append(j)
        else:
            found[rank], transform[rank] = residual / length, weights / length
            rank += 1
    return transform[:rank].T.copy(), tuple(aliased)
