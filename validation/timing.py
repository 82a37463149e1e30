"""Timing two programs in turns, and what can be said of the ratio of their times."""

import gc
import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pysor import SORError
from pysor.formula.values import from_python
from r_compat import RSetupError
from r_compat.bridge import shared_session

CONFIDENCE = 0.95
FEWEST_ROUNDS = 6  # With fewer, not even the whole range is a 95% interval for the median.
LARGE_ROWS = 50_000
_R_TIME_LIMIT = 900  # seconds


class NotInstalledError(Exception):
    """A program of the benchmark is not on this machine."""


@dataclass(frozen=True)
class Program:
    """One side of a comparison.

    Attributes:
        name: What the page calls it.
        seconds: Given the number of a round, runs the program on that round's input and returns the time.
        megabytes: Runs the program once and returns its peak memory above its input.
    """

    name: str
    seconds: Callable[[int], float]
    megabytes: Callable[[], float]


@dataclass(frozen=True)
class Ratio:
    """The median of some rounds' ratios, with an interval for it that assumes no distribution."""

    median: float
    low: float
    high: float
    rounds: int

    @classmethod
    def of(cls, numerators: Sequence[float], denominators: Sequence[float]) -> "Ratio":
        """Return the ratio of two programs' times, which are paired by round."""
        ratios = np.sort(np.divide(numerators, denominators))
        # The sign test: this many ratios may be left out at each end.
        left_out = max(int(stats.binom(len(ratios), 0.5).ppf((1 - CONFIDENCE) / 2)) - 1, 0)
        return cls(float(np.median(ratios)), ratios[left_out], ratios[-1 - left_out], len(ratios))

    def is_at_most(self, limit: float) -> bool | None:
        """Return whether the ratio is at most `limit`, or None if the rounds cannot tell."""
        if self.rounds < FEWEST_ROUNDS or self.low <= limit < self.high:
            return None
        return bool(self.high <= limit)

    def is_at_least(self, limit: float) -> bool | None:
        """Return whether the ratio is at least `limit`, or None if the rounds cannot tell."""
        if self.rounds < FEWEST_ROUNDS or self.low < limit <= self.high:
            return None
        return bool(self.low >= limit)

    def __str__(self) -> str:
        return f"{ratio_text(self.median)} ({ratio_text(self.low)} to {ratio_text(self.high)})"


def in_turns(
    first: Callable[[int], float], second: Callable[[int], float], rounds: int
) -> tuple[list[float], list[float]]:
    """Return each program's seconds in each round.

    They take turns, so that a slow spell of the machine falls on both. They also take turns at going first.
    """
    firsts, seconds = [], []
    for number in range(rounds):
        if number % 2 == 0:
            firsts.append(first(number))
            seconds.append(second(number))
        else:
            seconds.append(second(number))
            firsts.append(first(number))
    return firsts, seconds


def in_python(name: str, work: Callable[[Any], Any], make_input: Callable[[int], Any]) -> Program:
    """Return the program that calls `work` on `make_input(round)`. Its time is processor time.

    Making the input is not timed.
    """

    def seconds(number: int) -> float:
        given = make_input(number)
        gc.collect()
        if isinstance(given, pd.DataFrame) and len(given) > LARGE_ROWS:
            # A virtual machine can give idle memory up to its host, and is slow to get it back.
            np.ones(10**9, dtype=np.uint8)
        start = time.process_time()
        result = work(given)
        elapsed = time.process_time() - start
        if not getattr(result, "converged", True):
            raise SORError(f"{name} did not converge.")
        return elapsed

    def megabytes() -> float:
        work(make_input(0))  # so that imports are not counted
        given = make_input(0)
        tracemalloc.start()
        try:
            work(given)
            return tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()

    return Program(name, seconds, megabytes)


def in_r(package: str, code: str, make_input: Callable[[int], pd.DataFrame]) -> Program:
    """Return the program that runs R code on the frame `d`, which is `make_input(round)`. R times itself."""

    def seconds_and_megabytes(number: int) -> list[float]:
        _require_r_package(package)
        data = make_input(number)
        measured = f"""before <- gc(reset = TRUE); start <- proc.time()
            {code}
            c(sum((proc.time() - start)[1:2]), sum(gc()[, 6] - before[, 2]))"""
        columns = {name: from_python(data[name], name) for name in data}
        reply = shared_session().run(measured, {"d": columns}, _R_TIME_LIMIT)
        if reply.error:
            raise SORError(f"{package} failed: {reply.error}")
        return reply.value

    return Program(
        f"R's {package}", lambda number: seconds_and_megabytes(number)[0], lambda: seconds_and_megabytes(0)[1]
    )


def _require_r_package(package: str) -> None:
    try:
        installed = shared_session().has_package(package)
    except RSetupError:
        installed = False
    if not installed:
        raise NotInstalledError(f"R's {package} is not installed")


def ratio_text(ratio: float) -> str:
    """Return a ratio with about three significant digits."""
    decimals = 0 if ratio >= 100 else 1 if ratio >= 10 else 2
    return f"{ratio:,.{decimals}f}"


def seconds_text(times: Sequence[float]) -> str:
    """Return the median of some times, in seconds or milliseconds."""
    median = np.median(times)
    return f"{median:.2f} s" if median >= 1 else f"{1000 * median:.1f} ms"
