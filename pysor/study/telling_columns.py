"""Whether a column of the cohort gives away who was chosen, or who has data. Calibration cannot use one that does."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.study.selection import Tally, WhoWasSampled

_MOST_GROUPS = 50  # of cells, and of a measurement's values
_BEYOND_CHANCE = 8.0  # minus the log of the chance
_NEARLY_NONE = 0.05  # of the number that sampling within cells would give
_ENOUGH_EXPECTED = 12.0  # units, for nearly none to be beyond chance
_MANY_OF_THE_OTHERS = 0.25
_ROUNDING = 1e-6
_DIGITS = 12  # so that a chance of 1 is still 1 when it has been rescaled


@dataclass(frozen=True)
class ColumnScreen:
    """The tests of a column. Each takes a value for each of the cohort's rows.

    Attributes:
        selection: Who was sampled and has data.
        complete: The rows with no gap in what the cohort has of the model, or None if that is all of them. A unit with
            no such row could not have been fitted and gets no prediction, so it is not compared.
    """

    selection: WhoWasSampled
    complete: np.ndarray | None = None

    @cached_property
    def _compared(self) -> tuple[np.ndarray | slice, WhoWasSampled]:
        """The rows of the units that are compared, and the selection among those units."""
        whole = self.selection
        if self.complete is None or (is_kept := np.bincount(whole.unit, self.complete) > 0).all():
            return slice(None), whole
        rows = np.flatnonzero(is_kept[whole.unit])
        chance = _rescaled(whole, _cell_means(whole.cell, whole.is_sampled, is_kept))
        return rows, WhoWasSampled(
            unit=(is_kept.cumsum() - 1)[whole.unit[rows]],
            cell=whole.cell[is_kept],
            is_sampled=whole.is_sampled[is_kept],
            chance=chance[is_kept],
            cluster=None if whole.cluster is None else whole.cluster[is_kept],
            is_chosen=None if whole.is_chosen is None else whole.is_chosen[is_kept],
        )

    @cached_property
    def _choice(self) -> "_Choice":
        return _Choice(who_was_chosen(self._compared[1]))

    @cached_property
    def _chosen_without_data(self) -> int:
        is_chosen = self.selection.is_chosen
        return 0 if is_chosen is None else int(np.count_nonzero(is_chosen & ~self.selection.is_sampled))

    def gaps_tell(self, missing: np.ndarray) -> bool:
        rows, with_data = self._compared
        return with_data.gaps_tell(missing[rows])

    def values_tell(self, codes: np.ndarray, tally: Tally, *, are_ordered: bool) -> bool:
        """Whether some values tell who has data. `tally` is that of `codes` in the whole cohort."""
        rows, with_data = self._compared
        if with_data is not self.selection:
            tally = with_data.tally(codes[rows])
        return tally.values_tell(are_ordered=are_ordered)

    def values_tell_within_cells(self, codes: np.ndarray, tally: Tally, *, are_ordered: bool) -> bool:
        """Whether some values tell who was chosen, if only in some cells."""
        if are_ordered and len(tally.rows) > _MOST_GROUPS:
            middles = tally.rows.cumsum() - tally.rows / 2
            codes = (middles * (_MOST_GROUPS / len(codes))).astype(np.intp)[codes]
        return self._choice.is_told_by(codes[self._compared[0]], are_ordered)

    def expected_draws(self, codes: np.ndarray, tally: Tally) -> np.ndarray:
        """How many of the sample's draws are expected to have each value on some row.

        A value that a tenth of each clinic's subjects have is known from every clinic, and not from a tenth of them.
        """
        selection = self.selection
        if selection.draw.max() + 1 == len(codes):
            return tally.expected
        draw, code = _pairs(selection.draw[selection.unit], codes)
        return np.bincount(code, _cell_means(selection.draw, selection.chance)[draw], len(tally.rows))

    def only_the_chosen_have(self, codes: np.ndarray, tally: Tally, is_judged: np.ndarray) -> bool:
        """Whether one of the values that `is_judged` marks is on some row of many chosen draws, and of no other."""
        if (tally.units - tally.sampled)[is_judged].min(initial=np.inf) > self._chosen_without_data + _ROUNDING:
            return False  # some of the others have each value
        choice = self._choice
        codes = codes[self._compared[0]]
        if len(choice.is_drawn) == len(codes):
            return False  # each draw has one value, and the other tests have counted those
        is_suspect = is_judged & (np.bincount(codes[choice.other_rows], minlength=len(is_judged)) == 0)
        if not is_suspect.any():
            return False
        draw, code = _pairs(choice.draw_of_rows, codes)
        chance = _cell_means(choice.who.draw, choice.who.chance).clip(1e-300)
        return bool((np.bincount(code, -np.log(chance[draw]), len(is_judged))[is_suspect] > _BEYOND_CHANCE).any())


def who_was_chosen(with_data: WhoWasSampled) -> WhoWasSampled:
    """The selection before any nonresponse, as far as the call says what it was."""
    if with_data.is_chosen is None:
        return with_data
    chance = _rescaled(with_data, _cell_means(with_data.cell, with_data.is_chosen))
    return replace(with_data, is_sampled=with_data.is_chosen, chance=chance, is_chosen=None)


@dataclass(frozen=True)
class _Choice:
    """Who was chosen, counted in draws by cell. A draw whose rows have several values is shared among them."""

    who: WhoWasSampled

    @cached_property
    def draw_of_rows(self) -> np.ndarray:
        return np.asarray(self.who.draw[self.who.unit])

    @cached_property
    def is_drawn(self) -> np.ndarray:
        return np.bincount(self.who.draw, self.who.is_sampled) > 0

    @cached_property
    def other_rows(self) -> np.ndarray:
        return np.flatnonzero(~self.is_drawn[self.draw_of_rows])

    @cached_property
    def _places(self) -> np.ndarray:
        """For each row, twice its cell's place by the share that was chosen, plus 1 if it was chosen."""
        who = self.who
        places = _cell_means(who.cell, who.is_sampled).argsort(kind="stable").argsort()
        places = places * min(len(places), _MOST_GROUPS) // len(places)
        return np.asarray((2 * places[who.cell] + who.is_sampled)[who.unit])

    @cached_property
    def _place_count(self) -> int:
        return int(self._places.max()) // 2 + 1

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's share of its draw, and that times its chance. Those who were sure to be chosen do not count."""
        chance = self.who.chance[self.who.unit]
        shares = (chance < 1) / np.bincount(self.draw_of_rows)[self.draw_of_rows]
        return shares, shares * chance

    def is_told_by(self, codes: np.ndarray, are_ordered: bool) -> bool:
        """Each cell is tried alone, and together with all that were sampled more thinly, since cells may be small.

        In a case-cohort study, the subcohort's flag tells nothing among the cases, and everything among the rest.
        """
        shape = (self._place_count, 2, codes.max() + 1)
        keys = self._places * shape[2] + codes
        units, expected = (np.bincount(keys, each, np.prod(shape)).reshape(shape) for each in self._shares)
        counts = np.array([units[:, 0], units[:, 1], expected.sum(axis=1)])
        counts = np.concatenate([counts, counts.cumsum(axis=1)], axis=1)
        whole = counts.sum(axis=2, keepdims=True)
        sets = np.concatenate([counts, counts.cumsum(axis=2)], axis=2) if are_ordered else counts
        others, chosen, expected = np.concatenate([sets, whole - sets], axis=2)
        of_others_alone = _nearly_none(chosen, expected) & (others >= _MANY_OF_THE_OTHERS * whole[0])
        # Where most are in the sample, a group that is all in it may just be one that seldom refuses.
        of_chosen_alone = _nearly_none(others, others + chosen - expected) & (whole[1] < whole[0])
        return bool((of_others_alone | of_chosen_alone).any())


def _nearly_none(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (expected >= _ENOUGH_EXPECTED) & (seen <= _NEARLY_NONE * expected)


def _cell_means(cell: np.ndarray, values: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    return np.asarray(np.bincount(cell, values if among is None else values * among) / np.bincount(cell, among).clip(1))


def _rescaled(selection: WhoWasSampled, shares: np.ndarray) -> np.ndarray:
    """Each unit's chance, were these `shares` of the cells sampled."""
    ratios = shares / _cell_means(selection.cell, selection.is_sampled).clip(1e-300)
    chance = (selection.chance * ratios[selection.cell]).round(_DIGITS).clip(max=1)
    return np.where(shares[selection.cell] == 1, 1.0, chance)


def _pairs(draw: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw with each value that it has, once."""
    size = codes.max() + 1
    return np.divmod(pd.unique(draw * size + codes), size)
