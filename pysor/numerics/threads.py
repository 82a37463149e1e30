"""One BLAS thread during a fit.

Its products are small, so more threads gain little on an idle machine and lose badly on a busy one. One thread also
takes sums in the same order wherever it runs.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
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
