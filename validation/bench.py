"""Runs the comparisons of `validation.comparisons`, and writes each to the page as soon as it is measured."""

import argparse
import warnings

from pysor import SORError, SORWarning
from validation import workloads
from validation.comparisons import LONG, STANDARD, Comparison
from validation.pages import Page, hardware
from validation.timing import LARGE_ROWS, NotInstalledError, Ratio, in_turns, ratio_text, seconds_text

QUICK_ROUNDS = 5  # times the usual number


def run(options: argparse.Namespace) -> Page:
    """Return the page of speed and memory."""
    page = Page("Speed and memory", "bench --long" if options.long else "bench")
    page.say(
        f"""Measured on {hardware()}. The two programs of a row take turns. A time is the processor time of the
        whole call, and the median of the rounds.
        The ratio is the first program's time over the second's, with a 95% interval. Memory is
        the peak above the data. [The method](../evidence.md#speed) says more."""
    )
    page.say(workloads.DESCRIPTION)
    page.say(
        f"""geepack and statsmodels make no correction for the sampling. The GLM is fitted to arrays, with no formula
        and no correlation. A gigabyte is written and freed before each fit of over {LARGE_ROWS:,} rows, because a
        virtual machine is slow to get back memory that has lain idle."""
    )
    offered = STANDARD + LONG if options.long else STANDARD
    chosen = [comparison for comparison in offered if options.only in comparison.title]
    if not chosen:
        raise SORError(f"No comparison has {options.only!r} in its title.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SORWarning)
        rows = (_row(page, comparison, options.replicates) for comparison in chosen)
        page.growing_table(rows, options.out / "bench.md")
    return page


def _row(page: Page, comparison: Comparison, rounds: int) -> dict[str, object]:
    first, second = comparison.first, comparison.second
    row: dict[str, object] = {"Work": comparison.title, "First": first.name, "Second": second.name}
    what = f"{comparison.title}: {first.name} over {second.name}"
    try:
        # Memory comes first, since that run also warms each program up.
        peaks = first.megabytes(), second.megabytes()
        times = in_turns(first.seconds, second.seconds, rounds * QUICK_ROUNDS if comparison.quick else rounds)
    except NotInstalledError as error:
        return row | {"Ratio": str(error)}
    except SORError as error:
        page.misses.append(f"{what}: {error}")
        return row | {"Ratio": f"**failed:** {error}"}
    ratio, targets = Ratio.of(*times), []
    if comparison.at_most is not None:
        met = page.noisy_target(ratio.is_at_most(comparison.at_most), f"{what} is {ratio}")
        targets.append(f"at most {comparison.at_most:g}: {met}")
    if comparison.at_least is not None:
        met = page.noisy_target(ratio.is_at_least(comparison.at_least), f"{what} is {ratio}")
        targets.append(f"at least {comparison.at_least:g}: {met}")
    if comparison.memory_at_most is not None:
        memory = peaks[0] / peaks[1]
        met = page.target(memory <= comparison.memory_at_most, f"{what} is {ratio_text(memory)} in memory")
        targets.append(f"at most {comparison.memory_at_most:g} times the memory: {met}")
    return row | {
        "First": f"{first.name}: {seconds_text(times[0])}, {peaks[0]:,.0f} MB",
        "Second": f"{second.name}: {seconds_text(times[1])}, {peaks[1]:,.0f} MB",
        "Ratio": str(ratio),
        "Rounds": str(ratio.rounds),
        "Target": "; ".join(targets),
    }
