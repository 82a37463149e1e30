"""The cells of Table 1, and which of them are hidden."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pysor.results.paper.balance import QUARTILES, quartiles
from pysor.results.paper.small_counts import CountedGroups, Ledger, is_small
from pysor.results.paper.table_one import MISSING_LABEL

FEWEST_FOR_A_MEAN = 3  # the mean and the standard deviation of two give both of their values
_FEWEST_FOR_QUARTILES = 5
_COLUMNS = ["variable", "level", "group", "source", "n", "percent", "mean", "sd", "hidden"]
_Row = tuple[Any, ...]


class TableLayout:
    """The table's columns: each group in the sample, in the sample weighted, and in the cohort.

    All the counts are added first, and the rows are made once the ledger has decided which to hide.

    Args:
        ledger: It may have other counts of the same page.
        subjects, member: For each unit of the "sample" and of the "cohort", its subject and its group.
        groups: The groups' names.
        weights: Those of the sample's units, if there is a weighted column.
        weights_tell: Whether weighted totals would give away counts of the design that are hidden.
    """

    def __init__(
        self,
        ledger: Ledger,
        subjects: dict[str, np.ndarray],
        member: dict[str, np.ndarray],
        groups: list[str],
        weights: np.ndarray | None,
        weights_tell: bool,
    ) -> None:
        self._ledger = ledger
        self._subjects = subjects
        self._member = member
        self._groups = groups
        self._weights = weights
        self._weights_tell = weights_tell
        self._parts: list[Callable[[], Iterator[_Row]]] = []
        self._quartiles: dict[tuple[str, str, str], np.ndarray] = {}  # by variable, group and source
        self._sizes: dict[str, CountedGroups] = {}
        # Even the pattern of the hidden cells would tell about the few by which a cohort's group exceeds the sample's.
        self._is_all_but_sampled = self._differs_by_few(dict.fromkeys(member, slice(None)))

    def _differs_by_few(self, counted: dict[str, Any]) -> np.ndarray:
        """For each group, whether the `counted` units of the cohort and of the sample differ in very few subjects."""
        size = len(self._groups)
        if "cohort" not in counted or "cohort" not in self._subjects or self._ledger.min_count < 2:
            return np.zeros(size, dtype=bool)
        keys = {name: (self._subjects[name] * size + self._member[name])[counted[name]] for name in self._subjects}
        sample, cohort = (pd.Series(keys[name]).value_counts() for name in ("sample", "cohort"))
        difference = cohort.sub(sample, fill_value=0)
        differing = difference.index[difference != 0].to_numpy()
        return is_small(np.bincount(differing % size, minlength=size), self._ledger.min_count)

    def _sources(self, known: Any) -> Iterator[tuple[str, str, np.ndarray | None]]:
        """The name of each source, that of its units, and their weights."""
        yield "sample", "sample", None
        if self._weights is not None:
            yield "weighted", "sample", self._weights
        if "cohort" in self._subjects and "cohort" in known:
            yield "cohort", "cohort", None

    def _tallies(
        self, codes: dict[str, np.ndarray], count: int, hides_weighted: bool
    ) -> dict[str, list[CountedGroups]]:
        """For each source and group, the tally of its units by their `codes`."""
        tallies: dict[str, list[CountedGroups]] = {}
        for source, of, weights in self._sources(codes):
            tallies[source] = []
            for k in range(len(self._groups)):
                rows = np.flatnonzero(self._member[of] == k)
                is_withheld = (
                    hides_weighted if source == "weighted" else source == "cohort" and self._is_all_but_sampled[k]
                )
                tally = self._ledger.add(
                    self._subjects[of][rows],
                    codes[of][rows],
                    count,
                    weights=None if weights is None else weights[rows],
                    is_withheld=bool(is_withheld),
                )
                tallies[source].append(tally)
        return tallies

    def _hidden(self, tallies: dict[str, list[CountedGroups]], source: str, k: int) -> np.ndarray:
        """A weighted count stands for the cohort's, and is made from the sample's. So it is hidden if either is."""
        sources = list(tallies) if source == "weighted" else [source]
        is_hidden = np.any([tallies[name][k].is_hidden for name in sources], axis=0)
        # A percentage would give the size of its group.
        return np.asarray(is_hidden | self._sizes[source].is_hidden[k])

    def add_sizes(self, name: str) -> None:
        for source, of, weights in self._sources(self._subjects):
            is_withheld = (
                self._is_all_but_sampled if source == "cohort" else source == "weighted" and self._weights_tell
            )
            self._sizes[source] = self._ledger.add(
                self._subjects[of], self._member[of], len(self._groups), weights=weights, is_withheld=is_withheld
            )

        def rows() -> Iterator[_Row]:
            for k, group in enumerate(self._groups):
                for source, tally in self._sizes.items():
                    others = self._sizes.values() if source == "weighted" else [tally]
                    is_hidden = any(other.is_hidden[k] for other in others)
                    size = np.nan if is_hidden else float(tally.values[k])
                    yield name, "", group, source, size, np.nan, np.nan, np.nan, is_hidden

        self._parts.append(rows)

    def add_levels(self, name: str, levels: list[str], codes: dict[str, np.ndarray], defines_cells: bool) -> None:
        is_known = np.array(levels) != MISSING_LABEL
        tallies = self._tallies(codes, len(levels), self._weights_tell and defines_cells)

        def rows() -> Iterator[_Row]:
            for source, by_group in tallies.items():
                for j, level in enumerate(levels):
                    for k, (group, tally) in enumerate(zip(self._groups, by_group, strict=True)):
                        is_hidden = self._hidden(tallies, source, k)
                        size_is_hidden = source == "weighted" and any(
                            each.is_hidden[k] for each in self._sizes.values()
                        )
                        if source == "weighted" and self._weights_tell:  # its percentages give no count
                            is_hidden = np.any([each[k].is_hidden for each in tallies.values()], axis=0)
                            is_hidden |= self._sizes["sample"].is_hidden[k]
                        # A count and its percentage give the number known, and so the number missing.
                        has_no_share = is_hidden[j] or is_hidden[~is_known].any()
                        known = tally.values[is_known].sum()
                        percent = (
                            np.nan if has_no_share or not is_known[j] or not known else 100 * tally.values[j] / known
                        )
                        count = np.nan if is_hidden[j] or size_is_hidden else float(tally.values[j])
                        yield name, level, group, source, count, percent, np.nan, np.nan, bool(has_no_share)

        self._parts.append(rows)

    def add_means(self, name: str, values: dict[str, np.ndarray], with_quartiles: bool) -> None:
        """The variance is the weighted mean square times n / (n - 1), as in R's survey::svyvar."""
        gaps = {of: np.isnan(each).astype(np.intp) for of, each in values.items()}
        tallies = self._tallies(gaps, 2, self._weights_tell)
        # Two means of nearly the same subjects would give the values of the few by whom they differ.
        is_near_sample = self._is_all_but_sampled | self._differs_by_few({of: each == 0 for of, each in gaps.items()})
        fewest = max(self._ledger.min_count, _FEWEST_FOR_QUARTILES if with_quartiles else FEWEST_FOR_A_MEAN)

        def rows() -> Iterator[_Row]:
            for source, of, weights in self._sources(values):
                for k, group in enumerate(self._groups):
                    is_hidden = self._hidden(tallies, source, k)
                    known, missing = np.where(is_hidden, np.nan, tallies[source][k].values)
                    used = (self._member[of] == k) & (gaps[of] == 0)
                    has_no_mean = bool(is_small(len(np.unique(self._subjects[of][used])), fewest))
                    has_no_mean |= source == "cohort" and is_near_sample[k]
                    # A quartile is a subject's value, so it is not shown for a group whose size is not.
                    has_no_mean |= with_quartiles and bool(self._sizes[of].is_hidden[k])
                    mean = sd = np.nan
                    if used.any() and not has_no_mean:
                        used_weights = None if weights is None else weights[used]
                        mean = np.average(values[of][used], weights=used_weights)
                        square = np.average((values[of][used] - mean) ** 2, weights=used_weights)
                        sd = np.sqrt(square * used.sum() / (used.sum() - 1))
                        if with_quartiles:
                            self._quartiles[name, group, source] = quartiles(values[of][used], used_weights)
                    yield name, "", group, source, known, np.nan, mean, sd, bool(has_no_mean or is_hidden[0])
                    if any(each.any() for each in gaps.values()):
                        yield name, MISSING_LABEL, group, source, missing, np.nan, np.nan, np.nan, bool(is_hidden[1])

        self._parts.append(rows)

    def table(self, with_quartiles: bool) -> pd.DataFrame:
        self._ledger.decide()
        table = pd.DataFrame([row for part in self._parts for row in part()], columns=_COLUMNS)
        if with_quartiles:
            keys = table[["variable", "group", "source"]].itertuples(index=False, name=None)
            found = np.array([self._quartiles.get(key, np.full(len(QUARTILES), np.nan)) for key in keys])
            table[list(QUARTILES)] = np.where((table[["level"]] == "").to_numpy(), found, np.nan)
        return table
