"""Whether a column of the cohort gives away who was chosen, or who has data. Calibration cannot use one that does."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.study.counted_values import CountedValues, RowCounts, ValueCounter
from pysor.study.selection import WhoWasSampled

_MOST_GROUPS = 50  # of cells, and of a measurement's values
_BEYOND_CHANCE = 8.0  # minus the log of the chance
_NEARLY_NONE = 0.05  # of the number that sampling within cells would give
_ENOUGH_EXPECTED = 12.0  # units, for nearly none to be beyond chance
_MANY_OF_THE_OTHERS = 0.25
_ROUNDING = 1e-6
_SURE_NOT_TO_RESPOND = 1e-6
_DIGITS = 12  # so that a chance of 1 is still 1 when it has been rescaled


@dataclass(frozen=True)
class ColumnScreen:
    """The tests of a column. Most take its values as `count` gives them.

    Attributes:
        selection: Who was sampled and has data.
        complete: The rows with no gap in what the cohort has of the model, or None if that is all of them. A unit with
            no such row could not have been fitted and gets no prediction, so it is not compared.
        response_chances: If nonresponse has a model, gives each unit's chance of data by it, and 0 for the unchosen.
    """

    selection: WhoWasSampled
    complete: np.ndarray | None = None
    response_chances: Callable[[], np.ndarray] | None = None

    @cached_property
    def _is_compared(self) -> np.ndarray:
        if self.complete is None or self.complete.all():
            return np.ones(len(self.selection.cell), dtype=bool)
        return np.bincount(self.selection.unit, self.complete) > 0

    @cached_property
    def _place_among_compared(self) -> np.ndarray:
        return self._is_compared.cumsum() - 1

    @cached_property
    def _compared(self) -> tuple[np.ndarray | slice, WhoWasSampled]:
        """The rows of the units that are compared, and the selection among those units."""
        whole = self.selection
        is_kept = self._is_compared
        if is_kept.all():
            return slice(None), whole
        rows = np.flatnonzero(is_kept[whole.unit])
        chance = _rescaled(whole, _cell_means(whole.cell, whole.is_sampled, is_kept))
        return rows, WhoWasSampled(
            unit=self._place_among_compared[whole.unit[rows]],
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
    def _counter(self) -> ValueCounter:
        return ValueCounter(self.selection, self._is_compared)

    @cached_property
    def _chance_of_draws(self) -> np.ndarray:
        return _cell_means(self.selection.draw, self.selection.chance)

    @cached_property
    def _chosen_without_data(self) -> int:
        is_chosen = self.selection.is_chosen
        return 0 if is_chosen is None else int(np.count_nonzero(is_chosen & ~self.selection.is_sampled))

    def gaps_tell(self, missing: np.ndarray) -> bool:
        """Whether those with data have more or fewer gaps than the weights allow for."""
        rows, with_data = self._compared
        missing = missing[rows]
        if not with_data.gaps_tell(missing):
            return False
        # The choice and the response are then judged apart, since a model of nonresponse may explain the difference.
        response = self._response
        return response is None or self._choice.who.gaps_tell(missing) or response.gaps_tell(missing)

    @cached_property
    def _response(self) -> WhoWasSampled | None:
        """Who of the chosen has data, with their chances by the model of nonresponse, if none of those is 0."""
        with_data = self._compared[1]
        if self.response_chances is None or with_data.is_chosen is None:
            return None
        chance = self.response_chances()[self._is_compared]
        if chance[with_data.is_chosen].min() < _SURE_NOT_TO_RESPOND:
            return None
        return replace(with_data, chance=chance, cluster=None)

    def count(self, codes: np.ndarray) -> CountedValues:
        """`codes` number the value of each of the cohort's rows."""
        return self._counter.count(codes)

    def _among_compared(self, counts: RowCounts) -> RowCounts:
        if self._compared[1] is self.selection:
            return counts
        kept = np.flatnonzero(self._is_compared[counts.unit])
        return RowCounts(self._place_among_compared[counts.unit[kept]], counts.code[kept], counts.rows[kept])

    def values_tell(self, values: CountedValues, *, are_ordered: bool) -> bool:
        """Whether some values tell who has data."""
        with_data = self._compared[1]
        tally = values.tally
        if with_data is not self.selection:
            counts = self._among_compared(values.counts)
            tally = with_data.tally(counts.unit, counts.code, counts.rows)
        return tally.values_tell(are_ordered=are_ordered)

    def values_tell_within_cells(self, values: CountedValues, *, are_ordered: bool) -> bool:
        """Whether some values tell who was chosen, if only in some cells."""
        counts = self._among_compared(values.counts)
        rows = values.tally.rows
        if are_ordered and len(rows) > _MOST_GROUPS:
            middles = rows.cumsum() - rows / 2
            groups = (middles * (_MOST_GROUPS / len(values.codes))).astype(np.intp)
            counts = replace(counts, code=groups[counts.code])
        return self._choice.is_told_by(counts, are_ordered)

    def are_common(self, values: CountedValues, fewest: float) -> np.ndarray:
        """For each value, whether the `fewest` of the sample's draws, or more, are expected to have it on some row.

        A value that a tenth of each clinic's subjects have is known from every clinic, and not from a tenth of them.
        """
        selection = self.selection
        is_common = values.tally.expected >= fewest
        # The tally shares a draw among its values, so it never counts too many.
        is_in_doubt = ~is_common & (values.tally.rows > 0)
        if not is_in_doubt.any() or len(self._chance_of_draws) == len(values.codes):
            return is_common
        rows, codes = values.rows_with(is_in_doubt)
        draw, code = _pairs(selection.draw[selection.unit[rows]], codes)
        return is_common | (np.bincount(code, self._chance_of_draws[draw], len(is_common)) >= fewest)

    def only_the_chosen_have(self, values: CountedValues, is_judged: np.ndarray) -> bool:
        """Whether one of the values that `is_judged` marks is on some row of many chosen draws, and of no other."""
        tally = values.tally
        if (tally.units - tally.sampled)[is_judged].min(initial=np.inf) > self._chosen_without_data + _ROUNDING:
            return False  # some of the others have each value
        choice = self._choice
        if len(choice.is_drawn) == len(choice.draw_of_rows):
            return False  # each draw has one value, and the other tests have counted those
        codes = values.groups[values.codes[self._compared[0]]]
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
        """For each unit, twice its cell's place by the share that was chosen, plus 1 if it was chosen."""
        who = self.who
        places = _cell_means(who.cell, who.is_sampled).argsort(kind="stable").argsort()
        places = places * min(len(places), _MOST_GROUPS) // len(places)
        return np.asarray(2 * places[who.cell] + who.is_sampled)

    @cached_property
    def _place_count(self) -> int:
        return int(self._places.max()) // 2 + 1

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For each unit, a row's share of its draw, and that times its chance. The surely chosen do not count."""
        chance = self.who.chance
        shares = (chance < 1) * self.who.share_of_draw
        return shares, shares * chance

    def is_told_by(self, values: RowCounts, are_ordered: bool) -> bool:
        """Each cell is tried alone, and together with all that were sampled more thinly, since cells may be small.

        In a case-cohort study, the subcohort's flag tells nothing among the cases, and everything among the rest.
        """
        shape = (self._place_count, 2, values.code.max() + 1)
        keys = self._places[values.unit] * shape[2] + values.code
        units, expected = (
            np.bincount(keys, each[values.unit] * values.rows, math.prod(shape)).reshape(shape) for each in self._shares
        )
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
