"""Which of a cohort's units were sampled, and whether a column gives that away."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

_BEYOND_CHANCE = 8.0  # minus the log of a bound on the chance. In a large sample it is 4 standard deviations
_NEARLY_NONE = 0.05  # of the number that sampling within cells would give
_ENOUGH_EXPECTED = 12.0  # units, for nearly none to be beyond chance
_MANY_OF_THE_UNSAMPLED = 0.25
_ROUNDING = 1e-9


@dataclass(frozen=True)
class WhoWasSampled:
    """The units are subjects if subjects were sampled, and otherwise the cohort's rows.

    Attributes:
        unit: The unit of each of the cohort's rows.
        cell, is_sampled: For each unit, its cell and whether it was sampled.
        chance: For each unit, its chance of being sampled.
        cluster: For each unit, its cluster, if whole clusters were drawn. Otherwise each unit was a draw by itself.
        is_chosen: For each unit, whether it was chosen, if the call says so and some of the chosen lack data.
    """

    unit: np.ndarray
    cell: np.ndarray
    is_sampled: np.ndarray
    chance: np.ndarray
    cluster: np.ndarray | None = None
    is_chosen: np.ndarray | None = None

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of each unit's rows."""
        return np.bincount(self.unit)

    @cached_property
    def draw(self) -> np.ndarray:
        """For each unit, the number of the draw that took it or left it."""
        return np.arange(len(self.cell)) if self.cluster is None else np.unique(self.cluster, return_inverse=True)[1]

    def _by_draw(self, by_unit: np.ndarray) -> np.ndarray:
        return by_unit if self.cluster is None else np.bincount(self.draw, by_unit)

    @cached_property
    def _chance_of_draws(self) -> np.ndarray:
        return self._by_draw(self.chance) / np.bincount(self.draw)

    @cached_property
    def _is_left_to_chance(self) -> np.ndarray:
        return (self.chance > 0) & (self.chance < 1)

    @cached_property
    def _left_to_chance_by_cell(self) -> np.ndarray:
        return np.bincount(self.cell, self._is_left_to_chance).clip(1)

    def _within_cells_left_to_chance(self, by_unit: np.ndarray) -> np.ndarray:
        """`_within_cells` for the weights that are used most. Units with a value of 0 need not be added up."""
        added = np.flatnonzero(self._is_left_to_chance & (by_unit != 0))
        counts = self._left_to_chance_by_cell
        means = np.bincount(self.cell[added], by_unit[added], len(counts)) / counts
        return np.where(self._is_left_to_chance, by_unit - means[self.cell], 0.0)

    def _within_cells(self, by_unit: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The deviations from each cell's weighted mean. They are 0 where the weight is."""
        means = np.bincount(self.cell, by_unit * weights) / np.bincount(self.cell, weights).clip(1e-300)
        return np.where(weights > 0, by_unit - means[self.cell], 0.0)

    def variance_of_total(self, by_unit: np.ndarray) -> float:
        """That of the sample's plain total, if the draws are independent."""
        return float(self._by_draw(by_unit) ** 2 @ (self._chance_of_draws * (1 - self._chance_of_draws)))

    def imbalance(self, by_unit: np.ndarray, among: np.ndarray) -> float:
        """By how many standard deviations the sample's plain total exceeds what is expected, within cells.

        Only the units that `among` marks are compared.
        """
        deviations = self._within_cells(by_unit, self.chance * (1 - self.chance) * among)
        if np.abs(deviations).max() <= _ROUNDING * np.abs(by_unit).max():
            return 0.0
        variance = self.variance_of_total(deviations)
        return float(deviations @ (self.is_sampled - self.chance) / np.sqrt(variance)) if variance > 0 else 0.0

    def excess(self, by_unit: np.ndarray, subject: np.ndarray | None = None) -> float:
        """By how many standard deviations the sample's weighted total exceeds the cohort's, within cells.

        Where the units are visits, `subject` allows for a subject's having been drawn together.
        """
        deviations = self._within_cells_left_to_chance(by_unit)
        chance = np.where(self._chance_of_draws > 0, self._chance_of_draws, 1)
        terms = self._by_draw(deviations) ** 2 * (1 / chance - 1)
        # One sampled unit with a rare, large value can differ widely by chance. The sample's own spread shows that.
        variance = max(terms.sum(), terms @ ((self._by_draw(self.is_sampled) > 0) / chance))
        weights = self.is_sampled / np.where(self.is_sampled, self.chance, 1)
        if subject is not None:
            variance = max(variance, np.square(np.bincount(subject, deviations * (weights - 1))).sum())
        return float(deviations @ (weights - 1) / np.sqrt(variance)) if variance > 0 else 0.0

    def gaps_tell(self, missing: np.ndarray) -> bool:
        """Whether, within cells, the sampled have more or fewer of these rows than chance allows."""
        if not missing.any():
            return False
        shares = np.bincount(self.unit[np.flatnonzero(missing)], minlength=len(self.cell)) / self.sizes
        deviations = self._within_cells_left_to_chance(shares)
        variance = self.variance_of_total(deviations)
        largest = np.abs(self._by_draw(deviations)).max()
        if largest < _ROUNDING:
            return False
        # Bennett's bound, since a normal tail would be alarmed by one rare gap that happened to be sampled.
        ratio = largest * abs(deviations @ (self.is_sampled - self.chance)) / variance
        return bool(variance / largest**2 * ((1 + ratio) * np.log1p(ratio) - ratio) > _BEYOND_CHANCE)

    def tally(self, unit: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> "Tally":
        """Each entry stands for so many `rows` that have its code, in units that were sampled like its `unit`."""
        shares = rows * self.share_of_draw[unit]
        chance = self.chance[unit]
        units = np.bincount(codes, shares)
        drawn = np.flatnonzero(self.is_sampled[unit])
        sampled = np.bincount(codes[drawn], shares[drawn], len(units))
        certain = np.bincount(codes[drawn], shares[drawn] * (chance[drawn] == 1), len(units))
        return Tally(np.bincount(codes, rows), units, sampled, np.bincount(codes, shares * chance), certain)

    @cached_property
    def share_of_draw(self) -> np.ndarray:
        """For each unit, the share of its draw that one row is. So a cluster that was drawn whole counts once."""
        return np.asarray((1 / self._by_draw(self.sizes))[self.draw])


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
