"""Which rows belong to which subject, and which subjects to which cluster."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

# For so many subjects with so few rows each, a sparse product adds them up faster.
_MANY = 1200
_FEW_ROWS = 12


@dataclass(frozen=True)
class Subjects:
    """Subject i holds rows edges[i]:edges[i + 1]. `positions` are as the correlation structure counts them."""

    edges: np.ndarray
    positions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def ranks(self) -> np.ndarray:
        """Each row's place among its subject's rows, from 0."""
        return np.arange(self.edges[-1]) - self.spread(self.edges[:-1])

    @property
    def of_rows(self) -> np.ndarray:
        """Each row's subject."""
        return self.spread(np.arange(len(self)))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums within subjects along the last axis."""
        if len(self) < _MANY or self.edges[-1] > _FEW_ROWS * len(self) or values.dtype != float or values.ndim != 2:
            return np.add.reduceat(values, self.edges[:-1], axis=-1)
        return np.array([self._adder @ row for row in values]).reshape(len(values), len(self))

    @cached_property
    def _adder(self) -> sparse.csr_array:
        rows = self.edges[-1]
        return sparse.csr_array((np.ones(rows), np.arange(rows), self.edges), shape=(len(self), rows))

    def means_of_positive(self, weights: np.ndarray) -> np.ndarray:
        """Each subject's mean weight in the rows where it is not 0. It is 0 for a subject who has no such row."""
        return np.asarray(self.totals(weights) / self.totals(1.0 * (weights > 0)).clip(1))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each subject's value, repeated for its rows."""
        return np.repeat(values, self.sizes, axis=-1)

    def is_constant(self, values: np.ndarray) -> bool:
        """Whether each subject has one value in all of its rows."""
        return bool((values == self.spread(values[self.edges[:-1]])).all())

    def runs(self, size: int) -> Iterator[tuple[slice, "Subjects"]]:
        """Whole subjects, about `size` rows at a time: their rows, and the run on its own."""
        edges = self.edges
        if edges[-1] <= size:
            yield slice(None), self
            return
        cuts = np.unique(np.append(np.searchsorted(edges, np.arange(0, edges[-1], size)), len(self))).tolist()
        for first, last in pairwise(cuts):
            rows = slice(edges[first], edges[last])
            yield rows, Subjects(edges[first : last + 1] - edges[first], self._positions_of(rows))

    def select(self, chosen: np.ndarray) -> tuple["Subjects", np.ndarray]:
        """The chosen subjects, repeats being new ones, and their rows."""
        sizes = self.sizes[chosen]
        edges = np.append(0, np.cumsum(sizes))
        rows = np.arange(edges[-1]) + np.repeat(self.edges[chosen] - edges[:-1], sizes)
        return Subjects(edges, self._positions_of(rows)), rows

    def _positions_of(self, rows: slice | np.ndarray) -> np.ndarray | None:
        return None if self.positions is None else self.positions[rows]


@dataclass(frozen=True)
class Clusters:
    """The independent units of a study: its subjects, or else groups of them such as clinics.

    The study numbers all of its subjects, with the sampled first. A cluster with anyone in the fit comes first too.

    Attributes:
        of_subjects: The cluster of each of the study's subjects, whether sampled or not.
        fitted: The study's number for each subject of the fit.
        labels: The name of each cluster of the fit, where they are not its subjects.
    """

    of_subjects: np.ndarray
    fitted: np.ndarray
    labels: np.ndarray | None = None

    @classmethod
    def of_own(cls, fitted_count: int, study_count: int = 0) -> "Clusters":
        """Each subject as its own cluster, where the fit has the first of them."""
        return cls(np.arange(max(fitted_count, study_count)), np.arange(fitted_count))

    @cached_property
    def count(self) -> int:
        return int(self.of_subjects.max()) + 1

    @cached_property
    def of_fitted(self) -> np.ndarray:
        return self.of_subjects[self.fitted]

    @cached_property
    def fitted_count(self) -> int:
        return int(self.of_fitted.max()) + 1

    @property
    def are_subjects(self) -> bool:
        return self.fitted_count == len(self.fitted)

    def totals(self, by_subject: np.ndarray) -> np.ndarray:
        """From the fitted subjects to their clusters, along the last axis."""
        return by_subject if self.are_subjects else totals(by_subject, self.of_fitted)


def totals(values: np.ndarray, groups: np.ndarray, count: int = 0) -> np.ndarray:
    """Each group's sum along the last axis. There are at least `count` groups."""
    count = max(count, groups.max(initial=-1) + 1)
    sums = [np.bincount(groups, row, count) for row in values.reshape(math.prod(values.shape[:-1]), len(groups))]
    return np.array(sums).reshape(*values.shape[:-1], count)


def add_by_group(sums: np.ndarray, groups: np.ndarray, values: np.ndarray) -> None:
    """Add the `values` (k, n) to the `sums` (k, groups) in place. numpy is quick at this only one line at a time."""
    for total, line in zip(sums, values, strict=True):
        np.add.at(total, groups, line)
