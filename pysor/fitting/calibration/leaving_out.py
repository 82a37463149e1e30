"""Ridge regression without each unit in turn, from the one fit that has them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.method.families import Floats
from pysor.method.subjects import Subjects

_RIDGE = 1e-6  # so that a level which rests on one unit has a prediction without that unit


def with_ridge(information: np.ndarray) -> np.ndarray:
    return information + np.eye(len(information)) * (_RIDGE * np.trace(information) / len(information) + 1e-300)


@dataclass(frozen=True)
class LeastSquares:
    """The weighted columns D of a regression, (columns, rows). It keeps the work that no penalty changes."""

    columns: np.ndarray
    units: Subjects

    @cached_property
    def information(self) -> np.ndarray:
        return np.asarray(self.columns @ self.columns.T)

    def penalised(self, penalty: Floats) -> np.ndarray:
        return np.asarray(with_ridge(self.information) + np.eye(len(self.columns)) * penalty)

    @cached_property
    def _by_size(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each size of unit: those units, their rows (units, size), and D' on those rows."""
        units = self.units
        groups = []
        for size in np.unique(units.sizes):
            chosen = np.flatnonzero(units.sizes == size)
            rows = units.edges[chosen, None] + np.arange(size)
            groups.append((chosen, rows, self.columns.T[rows.ravel()]))
        return groups

    def without_each_unit(self, residuals: np.ndarray, penalty: Floats) -> tuple[np.ndarray, np.ndarray]:
        """What each unit adds to the coefficients, (units, columns), and each row's residual without its unit.

        The first is (I - D_i D_i')^-1 D_i r_i, where I is the penalised sum of all D D'.
        """
        width = len(self.columns)
        whiten = np.linalg.inv(np.linalg.cholesky(self.penalised(penalty)))
        changes = np.empty((len(self.units), width))
        errors = np.empty(len(residuals))
        for chosen, rows, of_rows in self._by_size:
            size = rows.shape[1]
            block = (of_rows @ whiten.T).reshape(len(chosen), size, width)
            turned = block.swapaxes(1, 2)
            r = residuals[rows][:, :, None]
            # The same system can be solved by rows or by columns, whichever are fewer.
            if size <= width:
                error = np.linalg.solve(np.eye(size) - block @ turned, r)
                change = turned @ error
            else:
                change = np.linalg.solve(np.eye(width) - turned @ block, turned @ r)
                error = r + block @ change
            changes[chosen] = change[:, :, 0]
            errors[rows] = error[:, :, 0]
        return changes @ whiten, errors
