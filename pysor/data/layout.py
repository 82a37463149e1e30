"""The order of the rows, their subjects, and their positions in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data.frame import row_name
from pysor.data.vectors import check_values
from pysor.errors import DataWarning, SORError, SORWarning, listing, shareable
from pysor.method.correlation import STRUCTURES, Correlation
from pysor.method.subjects import Subjects


@dataclass(frozen=True)
class Layout:
    """`rows` are the data's rows in the order of the fit, and `ids` the code of each subject."""

    rows: np.ndarray
    subjects: Subjects
    ids: np.ndarray
    notes: tuple[SORWarning, ...]


def lay_out(
    codes: np.ndarray, waves: np.ndarray | None, kept: np.ndarray, choice: Correlation, index: pd.Index
) -> Layout:
    meaning = STRUCTURES[choice.name].positions
    notes: list[SORWarning] = []
    # Positions are counted before any row is left out.
    rows = np.flatnonzero(kept if meaning is None else codes >= 0 if waves is None else (codes >= 0) & ~np.isnan(waves))
    steps = np.diff(codes[rows])
    if meaning is None or waves is None:
        if (steps < 0).any():
            rows = rows[np.argsort(codes[rows], kind="stable")]
    elif ((steps < 0) | ((steps == 0) & (np.diff(waves[rows]) < 0))).any():
        rows = rows[np.lexsort((waves[rows], codes[rows]))]
    positions = None
    if meaning is not None:
        whole = _subjects(codes[rows])
        times = whole.ranks if waves is None else _whole_waves(waves, rows, kept, codes, index, choice.name)
        if meaning == "steps":
            times = times - whole.spread(times[whole.edges[:-1]])
            positions = times // max(1, np.gcd.reduce(times))
        elif choice.matrix is not None:
            positions = _matrix_rows(times, len(choice.matrix), notes)
        else:
            positions = pd.factorize(times, sort=True)[0]
            if positions.max() >= limits.DENSE_POSITIONS:
                raise SORError(
                    f"CORSTR='unstructured' would need {positions.max() + 1:,} positions, past the limit of "
                    f"{limits.DENSE_POSITIONS:,}. Check id and waves; 'exchangeable' and 'ar1' have no limit."
                )
        positions, rows = positions[kept[rows]], rows[kept[rows]]
    edges = _subjects(codes[rows]).edges
    return Layout(rows, Subjects(edges, positions), codes[rows[edges[:-1]]], tuple(notes))


def _subjects(codes: np.ndarray) -> Subjects:
    return Subjects(np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [len(codes)]]))


def _whole_waves(
    waves: np.ndarray, rows: np.ndarray, kept: np.ndarray, codes: np.ndarray, index: pd.Index, name: str
) -> np.ndarray:
    values = waves[rows]
    rule = f"CORSTR={name!r} needs whole numbers: give the visit number, or time in a unit that makes them whole."
    check_values((values == np.rint(values)) & (np.abs(values) < 2**53), values, index, rows, "waves", rule)
    used = rows[kept[rows]]
    if (tied := (np.diff(codes[used]) == 0) & (np.diff(waves[used]) == 0)).any():
        first, second = used[tied.argmax() :][:2]
        raise SORError(
            f"waves is {waves[first]:g} in both {row_name(index, first)} and {row_name(index, second)}, which have the "
            f"same id. CORSTR={name!r} allows no ties: remove the duplicate, or use 'exchangeable'."
        )
    return values.astype(np.int64)


def _matrix_rows(times: np.ndarray, size: int, notes: list[SORWarning]) -> np.ndarray:
    """corr_mat has a row for each step from the first wave to the last, or else one for each wave that occurs."""
    places, distinct = pd.factorize(times, sort=True)
    steps = (distinct - distinct[0]) // max(1, np.gcd.reduce(distinct - distinct[0]))
    if size > steps[-1] + 1 and distinct[0] not in (0, 1):
        notes.append(
            shareable(DataWarning(f"corr_mat has rows to spare. Its first row was taken to be wave {distinct[0]}."))
        )
    if size > steps[-1]:
        return steps[places]
    if size == len(distinct):
        return places
    raise SORError(
        f"corr_mat has {size} rows, but the data has {len(distinct):,} positions ({listing(distinct)}). "
        "Give it a row for each."
    )
