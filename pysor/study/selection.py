"""Which of a cohort's units were sampled, and whether a column gives that away."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

_BEYOND_CHANCE = 8.0  # minus the log of a bound on the chance. In a large sample it is 4 standard deviations
_NEARLY_NONE = 0.05  # of the number that sampling within cells would give
_ENOUGH_EXPECTED = 12.0  # units, for nearly none to be beyond chance
_MANY_OF_THE_UNSAMPLED = 0.25


@dataclass(frozen=True)
class WhoWasSampled:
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
    def of(cls, subject: np.ndarray, cell: np.ndarray, matches: np.ndarray, by_subject: bool) -> "WhoWasSampled":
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
    def _cell_sizes(self) -> np.ndarray:
        return np.bincount(self.cell).clip(1)

    def within_cells(self, by_unit: np.ndarray) -> np.ndarray:
        return by_unit - (np.bincount(self.cell, by_unit) / self._cell_sizes)[self.cell]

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
        shares = np.bincount(self.unit, missing) / self.sizes
        deviations = self.within_cells(shares) * (self.chance < 1)
        variance = deviations**2 @ (self.chance * (1 - self.chance))
        largest = np.abs(deviations).max()
        if largest < 1e-9:
            return False
        # Bennett's bound, since a normal tail would be alarmed by one rare gap that happened to be sampled.
        ratio = largest * abs(deviations @ self.is_sampled) / variance
        return bool(variance / largest**2 * ((1 + ratio) * np.log1p(ratio) - ratio) > _BEYOND_CHANCE)

    def tally(self, codes: np.ndarray) -> "Tally":
        """`codes` number each row's value."""
        size = codes.max() + 1
        rows, shares = self._sampled_rows
        sampled = np.bincount(codes[rows], shares, size)
        certain = np.bincount(codes[rows], shares * (self.chance[self.unit[rows]] == 1), size)
        units, expected = (np.bincount(codes, weights) for weights in self._units_and_expected)
        return Tally(np.bincount(codes), units, sampled, expected, certain)

    @cached_property
    def _sampled_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the sampled units, and the share of its unit that each one is."""
        rows = np.flatnonzero(self.is_sampled[self.unit])
        return rows, 1 / self.sizes[self.unit[rows]]

    @cached_property
    def _units_and_expected(self) -> tuple[np.ndarray, np.ndarray]:
        return (1 / self.sizes)[self.unit], (self.chance / self.sizes)[self.unit]


@dataclass(frozen=True)
class Tally:
    """Counts for each value of a column. A unit whose rows have several values is shared among them.

    Attributes:
        rows, units: How many the cohort has.
        sampled, expected: How many units were sampled, and how many sampling within cells would give.
        certain: How many units are in cells that were sampled completely.
    """

    rows: np.ndarray
    units: np.ndarray
    sampled: np.ndarray
    expected: np.ndarray
    certain: np.ndarray

    def joined(self, groups: np.ndarray) -> "Tally":
        """The tally of some groups of values. `groups` has the group of each value."""
        return Tally(*(np.bincount(groups, getattr(self, field.name)) for field in fields(self)))

    def values_tell(self, *, are_ordered: bool) -> bool:
        """Whether some values belong to the sampled alone, or to many of the unsampled alone.

        Each value is tried, each range from one end if they `are_ordered`, and the complement of each of those. Values
        that are merely more common in the sample tell nothing.
        """
        by_value = np.array([self.units, self.sampled, self.expected]) - self.certain
        whole = by_value.sum(axis=1, keepdims=True)
        sets = [by_value, by_value.cumsum(axis=1)] if are_ordered else [by_value]
        for units, sampled, expected in (*sets, *(whole - part for part in sets)):
            unsampled = units - sampled
            are_many = unsampled >= _MANY_OF_THE_UNSAMPLED * (whole[0] - whole[1])
            if (_nearly_none(unsampled, units - expected) | (_nearly_none(sampled, expected) & are_many)).any():
                return True
        return False


def _nearly_none(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (expected >= _ENOUGH_EXPECTED) & (seen <= _NEARLY_NONE * expected)
