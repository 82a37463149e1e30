"""The terms that a dot in `calibrate` brought in. There are many, so they are never copied whole."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

_CHANGES_MUCH = 0.1  # the share of a term's variance that must lie within subjects, for its mean to be a term too


@dataclass(frozen=True)
class DotTerms:
    """A term that changes within subjects also enters as each subject's mean. Rows are counted among the `complete`.

    Attributes:
        by_row: The terms that change within subjects, each on all of the cohort's rows.
        by_subject: Every term's mean for each subject, (terms, subjects).
        has_mean: Which of those means are used.
        complete, subject: The cohort's rows that get a prediction, and the subject of each.
    """

    by_row: tuple[np.ndarray, ...]
    by_subject: np.ndarray
    has_mean: np.ndarray
    complete: np.ndarray
    subject: np.ndarray

    @classmethod
    def of(cls, terms: tuple[np.ndarray, ...], subject: np.ndarray, complete: np.ndarray) -> "DotTerms":
        """The `terms` are nearly centred, and `complete` marks the rows that get a prediction."""
        sizes = 1.0 * np.bincount(subject)
        means = np.empty((len(terms), len(sizes)))
        within = np.empty(len(terms))
        if terms:
            # For many terms, this product is quicker than counting each.
            adder = sparse.csr_array((np.ones(len(subject)), (subject, np.arange(len(subject)))))
            for j, term in enumerate(terms):
                means[j] = adder @ term / sizes
                within[j] = 1 - np.square(means[j]) @ sizes / (term @ term)
        changes = within > 1e-9
        by_row = tuple(term for term, is_changing in zip(terms, changes, strict=True) if is_changing)
        return cls(by_row, means, ~changes | (within > _CHANGES_MUCH), np.flatnonzero(complete), subject[complete])

    def __len__(self) -> int:
        return len(self.by_row) + int(self.has_mean.sum())

    def means_only(self) -> "DotTerms":
        """The terms for a variable that is constant within subjects."""
        return replace(self, by_row=(), has_mean=np.ones_like(self.has_mean))

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The matrix on some rows, (terms, rows)."""
        in_cohort = self.complete[rows]
        subject = self.subject[rows]
        matrix = np.empty((len(self), len(rows)))
        for j, term in enumerate(self.by_row):
            matrix[j] = term[in_cohort]
        for j, place in enumerate(np.flatnonzero(self.has_mean), start=len(self.by_row)):
            matrix[j] = self.by_subject[place][subject]
        return matrix

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The linear predictor of every row."""
        of_rows, of_means = np.split(coefficients, [len(self.by_row)])
        of_all_means = np.zeros(len(self.has_mean))
        of_all_means[self.has_mean] = of_means
        total = (of_all_means @ self.by_subject)[self.subject]
        if self.by_row:
            by_row = np.zeros(len(self.by_row[0]))
            for coefficient, term in zip(of_rows, self.by_row, strict=True):
                by_row += coefficient * term
            total += by_row[self.complete]
        return np.asarray(total)
