"""Values by row: taking some of the rows, and working through them in blocks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_BLOCK = 8192


def part(values: Any, rows: Any) -> Any:
    """The given rows of a per-row array. A number or None stands for every row."""
    return values[..., rows] if isinstance(values, np.ndarray) and values.ndim else values


def blocks(count: int, least: int = 0) -> list[slice]:
    """Runs of rows whose intermediate results stay in the processor's cache."""
    size = max(_BLOCK, least)
    return [slice(start, start + size) for start in range(0, count, size)]


def blockwise(count: int, function: Callable[[slice], tuple[np.ndarray, ...]]) -> Sequence[np.ndarray]:
    """The per-row arrays that function(rows) gives, computed a block at a time."""
    if count <= _BLOCK:
        return function(slice(None))
    results: list[np.ndarray] = []
    for rows in blocks(count):
        pieces = function(rows)
        results = results or [np.empty(count) for _ in pieces]
        for result, piece in zip(results, pieces, strict=True):
            result[rows] = piece
    return results


def span(values: Any) -> tuple[float, float]:
    """The least and the greatest of an array, or of a number, for which numpy's own functions are slow."""
    return (values.min(), values.max()) if isinstance(values, np.ndarray) else (values, values)
