"""Counts that are too small to publish, and the others that would give them away.

Each count is held as a vector, which says how much each subject adds to it. A count is sensitive if it is about fewer
than `min_count` subjects, and so is the difference of two counts if that is. A reader can add and subtract what is
shown, which reaches just the vectors in its span. So a count is shown only if that span then holds no sensitive one.
Nor may it hold any other set of so few subjects, though nothing counts them. `small_sets` looks for those.
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pysor.results.account import Count
from pysor.results.paper.small_sets import distinct_subjects, exposed_subjects, small_set_count

HIDDEN = "hidden"
MIN_COUNT = 5  # the default
_IN_THE_SPAN = 1e-9  # what is left of a vector's squared length, as a share


def is_small(counts: np.ndarray | int, min_count: int) -> np.ndarray:
    """A count of 0 is about nobody, so it may be shown."""
    return (np.asarray(counts) > 0) & (np.asarray(counts) < min_count)


def count_text(count: Count, min_count: int, noun: str = "subject") -> str:
    """A count as it stands in a sentence. A count is "few" by its subjects, who may have any number of rows."""
    if isinstance(count, int):
        return f"{count:,}"
    return f"fewer than {min_count}" if count == "few" and noun == "subject" else "some"


def counted(count: Count, noun: str, min_count: int) -> str:
    """A count with its noun, whose plural ends in s."""
    return f"{count_text(count, min_count, noun)} {noun}{'' if count == 1 else 's'}"


def count_cell(count: Count) -> str:
    """A count as it stands in a table."""
    return f"{count:,}" if isinstance(count, int) else HIDDEN


def hidden_note(min_count: int) -> str:
    return f"Counts under {min_count} are hidden, and so are the numbers that would give them away."


@dataclass
class CountedGroups:
    """The counts of some groups. Which of them are hidden is known once the ledger has decided."""

    values: np.ndarray
    is_few: np.ndarray
    is_hidden: np.ndarray

    @property
    def counts(self) -> tuple[Count, ...]:
        return tuple(
            "few" if few else "hidden" if hidden else round(value)
            for value, few, hidden in zip(self.values.tolist(), self.is_few, self.is_hidden, strict=True)
        )

    @property
    def count(self) -> Count:
        return self.counts[0]


@dataclass(frozen=True)
class _Entry:
    tally: CountedGroups
    vectors: sparse.coo_array
    is_weighted: bool
    is_public: bool


class Ledger:
    """All the counts of one page or file. Those that are added earlier are the first to be shown."""

    def __init__(self, min_count: int) -> None:
        self.min_count = min_count
        self._entries: list[_Entry] = []
        self._decided = 0

    @property
    def hides_any(self) -> bool:
        return any(entry.tally.is_hidden.any() for entry in self._entries)

    def add(
        self,
        subject: np.ndarray,
        group: np.ndarray | None = None,
        size: int = 1,
        *,
        weights: np.ndarray | None = None,
        values: np.ndarray | None = None,
        is_public: bool = False,
        is_withheld: np.ndarray | bool = False,
    ) -> CountedGroups:
        """Count some items in each of `size` groups.

        Args:
            subject, group: Those of each item. The items may be subjects, or rows.
            size: The number of groups.
            weights: What each item adds, for a weighted total.
            values: The counts themselves, where a few items stand in for many.
            is_public: Whether the counts are shown in any case.
            is_withheld: Which are not to be shown, whatever the ledger finds.
        """
        if values is None:
            values = np.array([len(subject)]) if group is None and weights is None else None
        group = np.zeros(len(subject), dtype=np.intp) if group is None else group
        if values is None:
            values = np.bincount(group, weights, size)
        tally = CountedGroups(values, np.zeros(size, dtype=bool), np.zeros(size, dtype=bool) | is_withheld)
        if self.min_count > 1:
            added = np.ones(len(subject)) if weights is None else weights / weights.max(initial=1e-300)
            vectors = sparse.coo_array((added, (group, subject)), shape=(size, subject.max(initial=0) + 1))
            self._entries.append(_Entry(tally, vectors, weights is not None, is_public))
        return tally

    def decide(self) -> None:
        """Settle which of the counts that were added since the last decision are hidden."""
        entries = self._entries
        if len(entries) == self._decided:
            return
        width = max(entry.vectors.shape[1] for entry in entries)
        narrow = [entry.vectors for entry in entries]
        blocks = [sparse.coo_array((each.data, (each.row, each.col)), (each.shape[0], width)) for each in narrow]
        vectors = sparse.csr_array(sparse.vstack(blocks))
        starts = np.cumsum([0, *(len(entry.tally.values) for entry in entries)])
        is_few = is_small(np.diff(vectors.indptr), self.min_count)
        is_count = np.repeat([not entry.is_weighted for entry in entries], np.diff(starts))
        sensitive = self._sensitive(vectors, is_few & is_count, is_count, starts)
        # Leaving out the subjects who repeat others keeps the arithmetic quick and well scaled.
        subjects = distinct_subjects(vectors, self.min_count)
        vectors, sensitive = vectors[:, subjects], sensitive[:, subjects]
        exposed = exposed_subjects(vectors, self.min_count)
        spans = [_Span(vectors, sensitive, exposed, self.min_count)] if sensitive.shape[0] or len(exposed) else []

        for number, entry in enumerate(entries):
            tally = entry.tally
            is_settled = number < self._decided or entry.is_public
            if not is_settled:
                tally.is_few = is_few[starts[number] : starts[number + 1]]
                tally.is_hidden |= tally.is_few
            # The largest come first, so that the counts which are hidden to protect another are the smallest.
            for k in np.argsort(-tally.values, kind="stable") if spans else ():
                if not tally.is_hidden[k]:
                    tally.is_hidden[k] = not _show(spans, starts[number] + k, must=is_settled)
        self._decided = len(entries)

    def _sensitive(
        self, vectors: sparse.csr_array, is_few: np.ndarray, is_count: np.ndarray, starts: np.ndarray
    ) -> sparse.csr_array:
        """The small counts, their sum within each tally, and the differences of two counts: those that are small."""
        count = vectors.shape[0]
        few = np.flatnonzero(is_few)
        by_tally = sparse.coo_array(
            (np.ones(len(few)), (np.searchsorted(starts, few, side="right") - 1, few)), shape=(len(starts), count)
        )
        has_subject = sparse.csr_array((np.ones(vectors.nnz), vectors.indices, vectors.indptr), shape=vectors.shape)
        shared = sparse.coo_array(has_subject @ has_subject.T)
        sizes = np.diff(vectors.indptr)
        whole, part = shared.row, shared.col
        is_near = (shared.data == sizes[part]) & (sizes[whole] - sizes[part] < self.min_count) & (whole != part)
        is_near &= is_count[whole] & is_count[part] & ~is_few[whole]
        found = [vectors[few], sparse.csr_array(by_tally) @ vectors]
        # Equal counts are many, and each may be long, so their differences are taken a few at a time.
        for pairs in np.array_split(np.flatnonzero(is_near), 1 + is_near.sum() * sizes.max() // 5_000_000):
            found.append(vectors[whole[pairs]] - vectors[part[pairs]])
        small = []
        for block in map(sparse.csr_array, found):
            block.eliminate_zeros()
            small.append(block[np.flatnonzero(is_small(np.diff(block.indptr), self.min_count))])
        return sparse.csr_array(sparse.vstack(small))


def _show(spans: list["_Span"], number: int, must: bool) -> bool:
    """Add one count, unless a sensitive one would then be in the span. Returns whether it may be shown.

    The totals of rows and subjects must be shown, and may give a small count away to a reader who knows the schedule.
    A second span then goes on without that total, so that the other counts do not give it away outright.
    """
    exposes = [span.would_expose(number) for span in spans]
    if any(exposes) and not must:
        return False
    extended = [span for k, span in enumerate(spans) if k == 0 or not exposes[k]]
    if exposes == [True]:
        spans.append(deepcopy(spans[0]))
    for span in extended:
        span.extend(number)
    return True


class _Span:
    """The span of the counts that are shown, by Gram and Schmidt's method on their inner products."""

    def __init__(
        self, vectors: sparse.csr_array, sensitive: sparse.csr_array, exposed: np.ndarray, min_count: int
    ) -> None:
        """The `exposed` subjects are those who could be in a small set that the counts give away."""
        each_exposed = sparse.eye_array(vectors.shape[1], format="csr")[exposed]
        both = sparse.csr_array(sparse.vstack([vectors, sensitive, each_exposed]))
        self._min_count = min_count
        self._exposed = slice(both.shape[0] - len(exposed), None)
        self._products = sparse.csc_array(both @ both[: vectors.shape[0]].T)
        self._lengths = np.asarray((both * both).sum(axis=1)).ravel()
        self._left = self._lengths.copy()
        self._is_guarded = np.arange(both.shape[0]) >= vectors.shape[0]
        self._is_guarded[self._exposed] = False
        self._directions = np.empty((min(vectors.shape[0], both.shape[1]), both.shape[0]))
        self._rank = 0

    def _new_direction(self, number: int) -> np.ndarray | None:
        """The inner products with what a count adds to the span. It is None if the count adds nothing."""
        if self._left[number] <= _IN_THE_SPAN * self._lengths[number] or self._rank == len(self._directions):
            return None
        earlier = self._directions[: self._rank]
        direction = self._products[:, [number]].toarray().ravel() - earlier[:, number] @ earlier
        return np.asarray(direction / np.sqrt(self._left[number]))

    def would_expose(self, number: int) -> bool:
        if (direction := self._new_direction(number)) is None:
            return False
        left = self._left - direction**2
        if (self._is_guarded & (left <= _IN_THE_SPAN * self._lengths)).any():
            return True
        has_leverage = 1 - left[self._exposed] > 1 / (self._min_count - 0.5)
        added = direction[self._exposed][has_leverage]
        if added @ added <= _IN_THE_SPAN**2:
            return False
        earlier = self._directions[: self._rank, self._exposed][:, has_leverage]
        count = small_set_count(np.vstack([earlier, added]), self._min_count)
        return count > 0 and count > small_set_count(earlier, self._min_count)

    def extend(self, number: int) -> None:
        if (direction := self._new_direction(number)) is None:
            return
        self._left = self._left - direction**2
        self._is_guarded &= self._left > _IN_THE_SPAN * self._lengths
        self._directions[self._rank] = direction
        self._rank += 1
