"""`waves` and `last_wave` must be times of one kind."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from pysor import SORError
from pysor.study.waves import rank_with_last_wave

DAYS = pd.Series([0, 28, 56])
KINDS = {
    "numbers": DAYS,
    "dates": pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D"),
    "time differences": pd.to_timedelta(DAYS, "D"),
    "true or false": DAYS > 0,
}


@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_different_kinds_are_refused_by_name(dtype):
    for first, second in permutations(KINDS, 2):
        with pytest.raises(SORError, match=f"waves holds {first}, but last_wave holds {second}"):
            rank_with_last_wave(KINDS[first], pd.Series(KINDS[second], dtype=dtype))


def test_one_kind_may_come_in_different_units():
    dates, spans = KINDS["dates"], KINDS["time differences"]
    for waves, last in [(dates, dates.dt.date), (dates, dates.astype(str)), (spans, spans.astype("timedelta64[s]"))]:
        assert list(rank_with_last_wave(waves, last)[2]) == [0, 1, 2]


def test_a_time_that_only_other_rows_have_is_no_wave():
    ranked = rank_with_last_wave(pd.Series([0, 3, 6, 12, 12, np.nan]), pd.Series([2, 12, 7, 24, np.nan, 3]))
    wave, labels, due_until = ranked.among(np.array([0, 1, 3, 4, 5]))
    assert labels == ("0", "3", "12")
    assert list(wave) == [0, 1, 2, 2, -1]
    np.testing.assert_array_equal(due_until, [0, 2, 2, np.nan, 1])


def test_a_last_wave_is_rounded_down_to_the_waves_that_are_left():
    ranked = rank_with_last_wave(pd.Series([3, 3, 12, 0, 6]), pd.Series([2, 7, 12, 12, 12]))
    assert list(ranked.among(np.arange(3)).due_until) == [-1, 0, 1]
