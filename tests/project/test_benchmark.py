"""The benchmark's arithmetic and bookkeeping. Times are given to it, so nothing here depends on the clock."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pysor
from validation import bench, earlier
from validation.__main__ import main
from validation.comparisons import Comparison
from validation.timing import Program, Ratio, in_turns


def program(times, megabytes=10):
    return Program("given", lambda number: times[number], lambda: megabytes)


@pytest.mark.parametrize("rounds", [6, 9, 12, 30, 60])
def test_the_interval_is_the_sign_tests(rounds):
    ratios = np.random.default_rng(rounds).lognormal(size=rounds)
    ratio, expected = Ratio.of(3 * ratios, [3] * rounds), stats.quantile_test(ratios).confidence_interval(0.95)
    assert (ratio.median, ratio.low, ratio.high) == pytest.approx((np.median(ratios), *expected))


def test_the_programs_take_turns_at_going_first():
    clock = iter(range(6))
    assert in_turns(lambda _: next(clock), lambda _: next(clock), 3) == ([0, 3, 4], [1, 2, 5])


@pytest.mark.parametrize(
    ("target", "rounds", "verdict"),
    [
        ({"at_most": 3}, 6, "yes"),
        ({"at_most": 2.1}, 6, "within the noise"),
        ({"at_most": 1.5}, 6, "**no**"),
        ({"at_least": 1.5}, 6, "yes"),
        ({"at_least": 2.1}, 6, "within the noise"),
        ({"at_least": 3}, 6, "**no**"),
        ({"at_most": 3}, 5, "within the noise"),
        ({"memory_at_most": 4}, 6, "yes"),
        ({"memory_at_most": 2}, 6, "**no**"),
    ],
)
def test_a_target_is_met_or_missed_only_outside_the_noise(monkeypatch, tmp_path, target, rounds, verdict):
    slower = program([1.8, 2.2, 2, 2, 1.9, 2.4], megabytes=30)
    monkeypatch.setattr(bench, "STANDARD", [Comparison("work", slower, program([1] * 6), **target)])
    status = main(["bench", "--out", str(tmp_path), "--replicates", str(rounds)])
    assert (tmp_path / "bench.md").read_text().endswith(f": {verdict} |\n")
    assert status == (verdict == "**no**")


def test_a_stopped_run_keeps_its_rows(monkeypatch, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    done = Comparison("done", program([4] * 6), program([2] * 6))
    stopped = Comparison("stopped", Program("stopped", float, interrupt), program([]))
    monkeypatch.setattr(bench, "STANDARD", [done, stopped])
    assert main(["bench", "--out", str(tmp_path)]) == 130
    page = (tmp_path / "bench.md").read_text()
    assert "| 2.00 (2.00 to 2.00) |" in page and "has not finished" in page


def test_the_earlier_checkout_is_the_one_that_is_run(monkeypatch, tmp_path):
    copy = shutil.copytree(Path(pysor.__file__).parent, tmp_path / "earlier" / "pysor")
    with open(copy / "__init__.py", "a") as file:
        file.write("_se = SORResult.se_coefs.fget\nSORResult.se_coefs = property(lambda fit: 2 * _se(fit))\n")
    monkeypatch.setattr(earlier, "_ROUNDS", {500: 1})
    options = ["--out", str(tmp_path), "--replicates", "1", "--only", "poisson, IPW"]
    assert main(["bench", "--against", str(copy.parent), *options]) == 0
    assert (tmp_path / "earlier.md").read_text().endswith("| at most 1.1: within the noise | 5e-01 |\n")
    assert main(["bench", "--against", str(tmp_path), *options]) == 2
