"""Which of a cohort's units were sampled, and whether a column gives that away."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_BEYOND_CHANCE = 8.0  # minus the log of a bound on the chance. In a large sample it is 4 standard deviations
_NEARLY_NONE = 0.05  # of the number that sampling within cells would give
_ENOUGH_EXPECTED = 12.0  # units, for nearly none to be beyond chance
_MANY_OF_THE_UNSAMPLED = 0.25


@dataclass(frozen=True)
class Selection:
    """The units are subjects if subjects were sampled, and otherwise the cohort's rows.

    Attributes:
        unit: The unit of each of the cohort's rows.
        cell, is_sampled: For each unit, its cell and whether it was sampled.
        chance: For each unit, its chance of being sampled.
    """

    unit: np.ndarray
    cell: np.ndarray
    is_sampled: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, cell: np.ndarray, matches: np.ndarray, by_subject: bool) -> "Selection":
        """`subject` and `cell` are those of the cohort's rows, and `matches` are the rows that were sampled."""
        unit = subject if by_subject else np.arange(len(subject))
        cell_of_unit = np.empty(unit.max() + 1, dtype=np.intp)
        cell_of_unit[unit] = cell
        is_sampled = np.bincount(unit[matches], minlength=len(cell_of_unit)) > 0
        shares = np.bincount(cell_of_unit, is_sampled) / np.bincount(cell_of_unit).clip(1)
        return cls(unit, cell_of_unit, is_sampled, shares[cell_of_unit])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of each unit's rows."""
        return np.bincount(self.unit)

    @cached_property
    def share_of_unit(self) -> np.ndarray:
        """For each row, one over the number of its unit's rows."""
        return 1 / self.sizes[self.unit]

    @cached_property
    def expected_of_row(self) -> np.ndarray:
        """Each row's part in the expected number of sampled units."""
        return self.chance[self.unit] * self.share_of_unit

    def unit_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.unit, values) / self.sizes

    def within_cells(self, by_unit: np.ndarray) -> np.ndarray:
        return by_unit - (np.bincount(self.cell, by_unit) / np.bincount(self.cell).clip(1))[self.cell]

    def excess(self, by_unit: np.ndarray) -> float:
        """By how many standard deviations the sample's weighted total exceeds the cohort's, within cells."""
        deviations = self.within_cells(by_unit)
        terms = deviations**2 * (1 / self.chance - 1)
        # One sampled unit with a rare, large value can differ widely by chance. The sample's own spread shows that.
        variance = max(terms.sum(), terms @ (self.is_sampled / self.chance))
        return float(deviations @ (self.is_sampled / self.chance - 1) / np.sqrt(variance)) if variance > 0 else 0.0

    def gaps_tell(self, missing: np.ndarray) -> bool:
        """Whether, within cells, the sampled have more or fewer of these rows than chance allows."""
        if not missing.any():
            return False
        deviations = self.within_cells(self.unit_means(missing)) * (self.chance < 1)
        variance = deviations**2 @ (self.chance * (1 - self.chance))
        largest = np.abs(deviations).max()
        if largest < 1e-9:
            return False
        # Bennett's bound, since a normal tail would be alarmed by one rare gap that happened to be sampled.
        ratio = largest * abs(deviations @ self.is_sampled) / variance
        return bool(variance / largest**2 * ((1 + ratio) * np.log1p(ratio) - ratio) > _BEYOND_CHANCE)

    def values_tell(self, codes: np.ndarray, *, are_ordered: bool) -> bool:
        """Whether some values belong to the sampled alone, or to many of the unsampled alone.

        `codes` number each row's value. Each value is tried, each range from one end if they `are_ordered`, and the
        complement of each of those. Values that are merely more common in the sample tell nothing.
        """
        by_value = np.array([np.bincount(codes, weights) for weights in self._seen_and_expected])
        whole = by_value.sum(axis=1, keepdims=True)
        sets = [by_value, by_value.cumsum(axis=1)] if are_ordered else [by_value]
        for units, sampled, expected in (*sets, *(whole - part for part in sets)):
            unsampled = units - sampled
            are_many = unsampled >= _MANY_OF_THE_UNSAMPLED * (whole[0] - whole[1])
            if (_nearly_none(unsampled, units - expected) | (_nearly_none(sampled, expected) & are_many)).any():
                return True
        return False

    @cached_property
    def _seen_and_expected(self) -> np.ndarray:
        """Each row's part in the number of units, of sampled units, and of those expected. A census tells nothing."""
        by_unit = np.array([np.ones(len(self.cell)), self.is_sampled, self.chance]) * (self.chance < 1)
        return np.take(by_unit, self.unit, axis=1) * self.share_of_unit


def _nearly_none(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (expected >= _ENOUGH_EXPECTED) & (seen <= _NEARLY_NONE * expected)
