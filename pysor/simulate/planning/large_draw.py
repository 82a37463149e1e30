"""One large draw of a source, which stands for the population when a study is planned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.simulate.cell_tables import cell_name
from pysor.simulate.designs import cells_of_units
from pysor.simulate.leaving import require_whole_subjects, still_there
from pysor.simulate.populations import Pool, Population
from pysor.simulate.stratified import check_cells_hold_visits, rank_in_cell
from pysor.simulate.streams import Streams

LARGE_DRAW_ROWS = 300_000
_MOST_COPIES = 200
_DROPOUT_ROWS = 50_000  # to which a cohort is copied, if only who leaves differs between its copies
_MOST_CELLS = 60
_FEWEST_KEPT = 100  # from each cell, when the draw is thinned


@dataclass(frozen=True)
class LargeDraw:
    """Copies of a source, one under another, each with its own responses and Z.

    Attributes:
        everyone: The rows, with a new id for each copy of a subject.
        rows: The source's row that each row is a copy of.
        subject, cell: The number of each row's subject, and of its cell.
        labels: Z and the strata, with a row for each cell that has anyone.
        counts: The number of units in each cell, over all the copies.
        copies: The number of copies.
        by: The strata's columns.
        by_subject: Whether the units are subjects. Otherwise they are visits.
        lottery: A uniform number for each subject.
        seen: Whether each row comes before its subject leaves.
        weights: How many of the population each row stands for, over all its copies.
        origin: For each row, the subject whose chance variation it shares. A cohort's copies share their original's.
    """

    everyone: pd.DataFrame
    rows: np.ndarray
    subject: np.ndarray
    cell: np.ndarray
    labels: pd.DataFrame
    counts: np.ndarray
    copies: int
    by: tuple[str, ...]
    by_subject: bool
    lottery: np.ndarray
    seen: np.ndarray
    weights: np.ndarray
    origin: np.ndarray

    @property
    def unit_rows(self) -> np.ndarray:
        """A row for each unit."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1)) if self.by_subject else np.arange(len(self.rows))

    def thinned(self, most_rows: int) -> np.ndarray:
        """The seen rows of some whole subjects, about `most_rows` in all, with enough from every cell."""
        share = most_rows / len(self.rows)
        if share >= 1:
            return np.flatnonzero(self.seen)
        # A rare cell can matter as much as a common one, so half of the subjects are split equally.
        quota = share * ((self.counts + self.counts.mean()) / 2 if self.by_subject else self.counts)
        subject, cell = self.subject[self.unit_rows], self.cell[self.unit_rows]
        kept = rank_in_cell(self.lottery[subject], cell) < np.maximum(quota, _FEWEST_KEPT)[cell]
        return np.flatnonzero(np.isin(self.subject, subject[kept]) & self.seen)


def large_draw(
    source: Pool, by: tuple[str, ...], id: Any, dropout: float, streams: Streams, *, calibrated: bool
) -> LargeDraw:
    """`id` is the model's."""
    if not isinstance(id, str) or id != source._id:
        raise SORError(f"A plan counts the source's subjects, so the model's id must be {source._id!r}. Leave it out.")
    by_subject = source._samples_subjects(by)
    if dropout:
        require_whole_subjects(by_subject)
    # Calibration would predict a subject from its own copies, and so promise too much.
    draws = _draws(source, streams, -(-_DROPOUT_ROWS // len(source._data)) if dropout and not calibrated else 1)
    cells = [cells_of_units(source, drawn, by, by_subject=False)[0] for drawn in draws]
    if not by_subject:
        check_cells_hold_visits(source, cells[0])
    rows, subjects = np.tile(np.arange(len(source._data)), len(draws)), len(source._subjects)
    subject = np.repeat(np.arange(subjects * len(draws)), np.tile(source._subjects.sizes, len(draws)))
    occupied, cell = np.unique(np.concatenate(cells), return_inverse=True)
    if len(occupied) > _MOST_CELLS:
        raise SORError(
            f"Z and by make {len(occupied):,} cells, and a plan can have {_MOST_CELLS}. Cut by into a few groups."
        )
    everyone = pd.concat([source._frame(drawn) for drawn in draws], ignore_index=True).assign(**{id: subject})
    labels = source._cell_labels(by).iloc[occupied].reset_index(drop=True)
    units = np.bincount(cell[np.unique(subject, return_index=True)[1]] if by_subject else cell)
    if (too_few := units < 2 * len(draws)).any():
        raise SORError(
            f"The source has fewer than 2 in the cell {cell_name(labels, int(too_few.argmax()))}, which is too few to "
            "plan with. Merge it with another, or use a larger source."
        )
    lottery = streams.generator("thinning").random(subjects * len(draws))
    # A subject's copies take evenly spaced numbers, so that between them they leave at just the stated rate.
    numbers = (streams.generator("leaving").random(subjects) + np.arange(len(draws))[:, None] / len(draws)) % 1
    seen = np.concatenate([still_there(source._subjects, dropout, own) for own in numbers])
    weights = np.ones(len(rows)) if source._weights is None else source._weights[subject % subjects]
    origin = subject if isinstance(source, Population) else subject % subjects
    return LargeDraw(
        everyone, rows, subject, cell, labels, units, len(draws), by, by_subject, lottery, seen, weights, origin
    )


def _draws(source: Pool, streams: Streams, if_alike: int) -> list[dict[str, np.ndarray]]:
    """Enough draws to make the rows many; or no more than `if_alike`, if all would be the same."""
    copies = min(-(-LARGE_DRAW_ROWS // len(source._data)), _MOST_COPIES)
    draws = [source._draw(streams.within("copy", copy)) for copy in range(min(copies, 2))]
    if not isinstance(source, Population) and np.array_equal(draws[0][source._z], draws[-1][source._z]):
        return draws[:1] * min(copies, if_alike)
    return draws + [source._draw(streams.within("copy", copy)) for copy in range(2, copies)]
