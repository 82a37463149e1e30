"""Comparing what an example prints with what the manual shows."""

import re

import pytest

NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def assert_same_text(printed, shown):
    # The versions, the date and the time end a report on R, and differ from run to run.
    printed, shown = (re.sub(r"(?:Versions: (?:.*\n)+?)?Time: .*", "", text) for text in (printed, shown))
    assert re.sub(NUMBER, " # ", printed).split() == re.sub(NUMBER, " # ", shown).split()
    # Rounding errors are printed too, and they differ between machines.
    assert [*map(float, re.findall(NUMBER, printed))] == pytest.approx(
        [*map(float, re.findall(NUMBER, shown))], rel=2e-3, abs=2e-4
    )
