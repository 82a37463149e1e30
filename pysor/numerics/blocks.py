"""Work is done in blocks of rows that stay in the processor's cache, on one BLAS thread."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar, cast

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from pysor.method.families import Floats
from pysor.method.tilt import Rows

_BLOCK_ROWS = 8192
_PerRow = TypeVar("_PerRow", bound=np.ndarray | float | None)
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def part(values: _PerRow, rows: Rows | int) -> _PerRow:
    """The given rows of a per-row array. A number or None stands for every row."""
    return cast(_PerRow, values[..., rows]) if isinstance(values, np.ndarray) and values.ndim else values


def row_blocks(count: int, least: int = 0) -> list[slice]:
    """Runs of rows whose intermediate results stay in the processor's cache."""
    size = max(_BLOCK_ROWS, least)
    return [slice(start, start + size) for start in range(0, count, size)]


def blockwise(count: int, function: Callable[[slice], tuple[np.ndarray, ...]]) -> Sequence[np.ndarray]:
    """The per-row arrays that function(rows) gives, computed a block at a time."""
    if count <= _BLOCK_ROWS:
        return function(slice(None))
    results: list[np.ndarray] = []
    for rows in row_blocks(count):
        pieces = function(rows)
        results = results or [np.empty((*piece.shape[:-1], count)) for piece in pieces]
        for result, piece in zip(results, pieces, strict=True):
            result[..., rows] = piece
    return results


def span(values: Floats) -> tuple[float, float]:
    """The least and the greatest of an array, or of a number, for which numpy's own functions are slow."""
    return (values.min(), values.max()) if isinstance(values, np.ndarray) else (values, values)


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread.

    A fit's products are small, so more threads gain little on an idle machine and lose badly on a busy one.
    One thread also takes sums in the same order wherever it runs.
    """
    # The setting is global, so only the first fit to begin makes it and the last to end undoes it.
    global _users
    with _lock:
        if not _users:
            # threadpoolctl's limit() first describes every library, which is 2% of a small fit.
            for library in _libraries():
                if (threads := library.num_threads) not in (None, 1):
                    _limit.callback(library.set_num_threads, threads)
                    library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
