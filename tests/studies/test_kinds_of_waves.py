"""`waves` and `last_wave` must be times of one kind."""

from itertools import permutations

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
