"""A column's values, counted once for all of the tests that are made of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.study.selection import Tally, WhoWasSampled

_LARGEST_TABLE = 4  # times the number of rows. A larger table would be slower than taking each row by itself


@dataclass(frozen=True)
class RowCounts:
    """For each entry, the cohort has so many `rows` with the value `code`, in units that were sampled like `unit`."""

    unit: np.ndarray
    code: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class CountedValues:
    """The values of a column, or some groups of them.

    Attributes:
        counts, tally: Their rows, and their tally in the whole cohort.
        codes: The column's value on each of the cohort's rows.
        groups: The group of each of those values. It starts as the value itself.
    """

    counts: RowCounts
    tally: Tally
    codes: np.ndarray
    groups: np.ndarray

    def joined(self, groups: np.ndarray) -> "CountedValues":
        """The same for some groups of these values. `groups` has the group of each."""
        counts = RowCounts(self.counts.unit, groups[self.counts.code], self.counts.rows)
        return CountedValues(counts, self.tally.joined(groups), self.codes, groups[self.groups])

    def rows_with(self, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cohort's rows that have one of the values that are marked, and the value of each."""
        rows = np.flatnonzero(is_wanted[self.groups][self.codes])
        return rows, self.groups[self.codes[rows]]


@dataclass(frozen=True)
class ValueCounter:
    """Units that were sampled alike count alike. A cohort has few such kinds, so one pass over its rows is enough.

    Attributes:
        selection: Who was sampled and has data.
        is_compared: Which units the tests compare.
    """

    selection: WhoWasSampled
    is_compared: np.ndarray

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """The kind of each row's unit, and one unit of each kind."""
        who = self.selection
        kind = who.cell
        for trait in who.is_sampled, who.is_chosen, who.chance, who.sizes, who.cluster, self.is_compared:
            if trait is not None:
                codes, distinct = pd.factorize(trait)
                kind = pd.factorize(kind * len(distinct) + codes)[0]
        examples = np.empty(kind.max() + 1, dtype=np.intp)
        examples[kind] = np.arange(len(kind))
        return kind[who.unit], examples

    def count(self, codes: np.ndarray) -> CountedValues:
        """`codes` number each row's value."""
        kind, examples = self._kinds
        value_count = codes.max() + 1
        if len(examples) * value_count > _LARGEST_TABLE * len(codes):
            counts = RowCounts(self.selection.unit, codes, np.ones(len(codes)))
        else:
            keys = codes * len(examples)
            keys += kind
            table = np.bincount(keys)
            seen = np.flatnonzero(table > 0)
            code = seen // len(examples)
            counts = RowCounts(examples[seen - code * len(examples)], code, table[seen])
        tally = self.selection.tally(counts.unit, counts.code, counts.rows)
        return CountedValues(counts, tally, codes, np.arange(value_count))
