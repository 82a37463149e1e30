"""Counts that are too small to publish, and the others that would give them away."""

import numpy as np

HIDDEN = "hidden"


def is_small(counts: np.ndarray | int, min_count: int) -> np.ndarray:
    """A count of 0 is about nobody, so it may be shown."""
    return (np.asarray(counts) > 0) & (np.asarray(counts) < min_count)


def count_text(count: int, min_count: int) -> str:
    return f"fewer than {min_count}" if is_small(count, min_count) else f"{count:,}"


def counted(count: int, noun: str, min_count: int) -> str:
    """A count with its noun, whose plural ends in s."""
    return f"{count_text(count, min_count)} {noun}{'' if count == 1 and min_count < 2 else 's'}"


def hidden_cells(counts: np.ndarray, min_count: int, hidden: np.ndarray | bool = False) -> np.ndarray:
    """Which cells of a two-way table to hide, besides those `hidden` already, if its totals may be known.

    In each row and column, the hidden cells are made two or more, with a total that is not itself small.
    """
    hidden = is_small(counts, min_count) | hidden
    while True:
        before = hidden.sum()
        for line, mask in (*zip(counts.T, hidden.T, strict=True), *zip(counts, hidden, strict=True)):
            is_exposed = np.count_nonzero(line[mask]) == 1 or is_small(line[mask].sum(), min_count)
            if is_exposed and (others := np.flatnonzero(~mask & (line > 0))).size:
                mask[others[line[others].argmin()]] = True
        if hidden.sum() == before:
            return hidden


def hidden_note(min_count: int) -> str:
    return f"Counts under {min_count} are hidden, and so are the numbers that would give them away."
