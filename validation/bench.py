"""The whole `sor()` call beside each peer that is installed, in one run."""

import argparse
import gc
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

import pysor
from pysor import simulate
from pysor.data.arguments import finite_numbers
from pysor.formula.values import from_python
from r_compat import RSetupError
from r_compat.bridge import shared_session
from validation.pages import Page, hardware
from validation.scenarios import COUNT_COEFS, COUNT_MARKER, COUNT_TERMS

_FORMULAS = ("y ~ x1 * time + u", f"z ~ {COUNT_TERMS} + u", f"~ {COUNT_TERMS} + u")
_SUPPORTS = {"poisson": "0:25", "normal": "seq(-8, 6, by = 0.2)", "binomial": "0:1"}
_MILLION = 182_000  # subjects
_LARGE = 50_000  # rows
_SEEDS = count(1)
Timer = Callable[[pd.DataFrame, bool], tuple[float, float]]  # seconds, and peak megabytes if asked


@cache
def _population(family: str) -> simulate.Population:
    people = simulate.panel(20_000, range(3, 9), x1=0.15)
    people["u"] = np.random.default_rng(0).normal(size=len(people))
    marker = COUNT_MARKER.replace(">= 1", "> -0.6") if family == "normal" else COUNT_MARKER
    if family in ("gamma", "inverse_gaussian"):
        marker = COUNT_MARKER.replace(">= 1", "> 0.35")
    options: dict[str, Any] = {"link": "log", "dispersion": 0.5} if family not in _SUPPORTS else {}
    return simulate.Population(
        people, _FORMULAS[0], [*COUNT_COEFS, 0.1], family=family, correlation=0.5, marker=marker, **options
    )


def fresh(family: str, subjects: int, draw: int) -> pd.DataFrame:
    """A sample that nothing has seen, in which no two rows are alike. Those of one `draw` are as hard to fit."""
    generator = np.random.default_rng(next(_SEEDS))
    data = simulate.AVS(min(subjects, 5000)).draw(_population(family), np.random.default_rng([draw, 1]))
    if subjects > 5000:
        # Every size repeats one resample, as a near-singular correlation makes the work differ between resamples.
        starts = np.flatnonzero(data["time"] == 0)
        chosen = np.resize(np.random.default_rng([draw, 2]).integers(len(starts), size=_MILLION // 10), subjects)
        sizes = np.diff(starts, append=len(data))[chosen]
        rows = np.arange(sizes.sum()) + np.repeat(starts[chosen] - np.cumsum(sizes) + sizes, sizes)
        data = data.take(rows).reset_index(drop=True).assign(id=np.repeat(np.arange(subjects), sizes))
    return data.assign(u=data["u"] + generator.normal(0, 0.01, len(data)))


def _write_a_gigabyte() -> float:
    """The seconds that it takes. A virtual machine can give idle memory up to its host, and is slow to get it back."""
    start = time.perf_counter()
    np.ones(125_000_000)
    return time.perf_counter() - start


def _idle_memory(rounds: int) -> tuple[float, float]:
    """Median seconds to write a gigabyte after a pause, and again at once."""
    idle, ready = [], []
    for _ in range(rounds):
        time.sleep(5)
        idle.append(_write_a_gigabyte())
        ready.append(_write_a_gigabyte())
    return statistics.median(idle), statistics.median(ready)


def _in_python(work: Callable[[pd.DataFrame], Any]) -> Timer:
    def timer(data: pd.DataFrame, traced: bool) -> tuple[float, float]:
        gc.collect()
        if len(data) > _LARGE:
            _write_a_gigabyte()
        if traced:
            tracemalloc.start()
        start = time.perf_counter()
        result = work(data)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        if not result.converged:
            raise pysor.SORError("A benchmark's fit did not converge.")
        return seconds, peak

    return timer


def _pysor(family: str, support: Any, **more: Any) -> Timer:
    more = {"CORSTR": "exchangeable", "link": None if family in _SUPPORTS else "log"} | more
    support = None if support is None else finite_numbers("support", support)
    fit = partial(pysor.sor, *_FORMULAS, id="id", family=family, support=support, pi1_pi0_ratio="ratio", **more)
    return _in_python(lambda data: fit(data=data))


def _in_r(package: str, call: str) -> Timer | None:
    def timer(data: pd.DataFrame, traced: bool) -> tuple[float, float]:
        code = f"before <- gc(reset = TRUE); t <- system.time({call}, FALSE); c(t[[3]], sum(gc()[, 6] - before[, 2]))"
        reply = shared_session().run(code, {"d": {name: from_python(data[name], name) for name in data}}, 900)
        if reply.error:
            raise pysor.SORError(f"{package} failed: {reply.error}")
        return reply.value[0], reply.value[1]

    try:
        return timer if shared_session().has_package(package) else None
    except RSetupError:
        return None


def _peer(name: str, family: str) -> Timer | None:
    if name == "SOR":
        arguments = f'id = id, family = "{family}", support = {_SUPPORTS[family]}, pi1.pi0.ratio = d$ratio, data = d'
        return _in_r("SOR", f'SOR::sor({", ".join(_FORMULAS)}, {arguments}, CORSTR = "exchangeable")')
    if name == "geepack":
        return _in_r("geepack", f'geepack::geeglm({_FORMULAS[0]}, poisson, d, id = id, corstr = "exchangeable")')
    if not find_spec("statsmodels"):
        return None
    import statsmodels.api as sm

    if name == "statsmodels GEE":
        gee = partial(sm.GEE.from_formula, _FORMULAS[0], "id", family=sm.families.Poisson())
        return _in_python(lambda d: gee(d, cov_struct=sm.cov_struct.Exchangeable()).fit())

    def glm(d: pd.DataFrame) -> Any:
        design = np.column_stack([np.ones(len(d)), d.x1, d.time, d.u, d.x1 * d.time])
        return sm.GLM(d.y.to_numpy(), design, sm.families.Poisson()).fit()

    return _in_python(glm)


def _measure(timers: list[tuple[Timer, str, int]], rounds: int) -> list[tuple[float, float]]:
    """Median seconds and peak memory. The timers take turns, so that a slow spell of the machine falls on all."""
    peaks = [timer(fresh(family, size, rounds), True)[1] for timer, family, size in timers]  # this also warms them up
    times = [[timer(fresh(family, size, k), False)[0] for timer, family, size in timers] for k in range(rounds)]
    return list(zip(map(statistics.median, zip(*times, strict=True)), peaks, strict=True))


def _shown(seconds: float, peak: float) -> str:
    return f"{f'{seconds:.2f} s' if seconds >= 1 else f'{1000 * seconds:.1f} ms'}, {peak:,.0f} MB"


def _beside_peers(page: Page, rounds: int) -> Iterator[dict[str, object]]:
    for family, subjects, name, target in (
        ("poisson", 500, "SOR", 150), ("normal", 500, "SOR", 800), ("binomial", 500, "SOR", 25),
        ("poisson", 500, "geepack", 3), ("poisson", 500, "statsmodels GEE", 15),
        ("poisson", 5000, "geepack", 6), ("poisson", 5000, "statsmodels GEE", 25),
        ("poisson", _MILLION, "statsmodels GLM", 1 / 3), ("normal", _MILLION, "statsmodels GLM", 1 / 6),
    ):  # fmt: skip
        row: dict[str, object] = {"Family": family, "Subjects": f"{subjects:,}", "Peer": name}
        if (peer := _peer(name, family)) is None:
            yield row | {"Its cost": "not installed"}
            continue
        own = [(_pysor(family, support), family, subjects) for support in (_SUPPORTS[family], None)]
        repeats = rounds if name == "SOR" or subjects == _MILLION else 10 * rounds
        theirs, *ours = _measure([(peer, family if name == "SOR" else "poisson", subjects), *own], repeats)
        row["Its cost"] = _shown(*theirs)
        for label, cost, least in (("pysor", ours[0], target), ("support=None", ours[1], target / 2)):
            ratio = theirs[0] / cost[0]
            met = page.target(
                ratio >= least, f"{label}, {family}, {subjects} subjects, beside {name}: {ratio:.3g} for {least:.3g}"
            )
            row |= {
                label: _shown(*cost),
                f"Times faster ({label})": f"{ratio:,.{0 if ratio > 20 else 2}f} (target {least:.3g}: {met})",
            }
        yield row


def _growth(page: Page, rounds: int) -> Iterator[dict[str, object]]:
    matrices = {"fixed": 0.5 + 0.5 * np.eye(8), "userdefined": np.abs(np.subtract.outer(*[np.arange(8)] * 2))}
    for family in ("binomial", "poisson", "negative_binomial", "normal", "gamma", "inverse_gaussian"):
        row: dict[str, object] = {"Family": family}
        for name in ("independence", "exchangeable", "ar1", "m-dependent", "unstructured", "fixed", "userdefined"):
            timer = _pysor(family, _SUPPORTS.get(family), CORSTR=name, corr_mat=matrices.get(name))
            small, large = _measure([(timer, family, _MILLION // 10), (timer, family, _MILLION)], rounds)
            ratio = large[0] / small[0]
            page.target(
                ratio <= 12 and large[1] <= 1000, f"growth or memory, {family}, {name}: {ratio:.1f}, {large[1]:.0f} MB"
            )
            row[name] = f"{f'{ratio:.1f}' if ratio <= 12 else f'**{ratio:.1f}**'} ({_shown(*large)})"
        yield row


def _memory(page: Page) -> Iterator[dict[str, object]]:
    for family, points in (("poisson", np.arange(10_000)), ("normal", np.linspace(-8, 6, 2001))):
        seconds, peak = _pysor(family, points)(fresh(family, _MILLION, 0), True)
        met = page.target(peak <= 1000, f"memory, {family}")
        yield {
            "Family": family,
            "Support points": f"{len(points):,}",
            "Cost": _shown(seconds, peak),
            "Within 1 GB": met,
        }


def run(options: argparse.Namespace) -> Page:
    page = Page("Speed and memory", "bench")
    page.say(
        f"""The whole call, formulas included, on {hardware()}. The workload is the design of the paper's Section 4.1
        with a continuous covariate in all three formulas, exchangeable, with about 5.5 rows a subject; {_MILLION:,}
        subjects are a million rows. The support is 0:25 for counts and 71 points for the normal family. Times are
        medians of {options.replicates}, or of {10 * options.replicates} beside the two GEE programs, each on fresh
        data, with the programs taking turns. Memory is the peak above the data, from tracemalloc or R's `gc()`."""
    )
    idle, ready = _idle_memory(options.replicates)
    page.say(f"""On this machine, writing to a gigabyte of new memory takes {ready:.2f} s if as much was just freed, and
        {idle:.2f} s after five idle seconds. So that no timing depends on which it meets, a gigabyte is written and
        freed before each fit of over {_LARGE:,} rows, the GLM's included. A large fit made from idle pays the
        difference on the memory that it uses.""")
    page.say("""geepack and statsmodels make no correction for the sampling. The GLM is a Poisson fit to arrays, with no
        formula and no correlation, so its targets are to take at most 3 and 6 times as long.""")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pysor.SORWarning)
        page.heading("Beside other programs")
        page.table(list(_beside_peers(page, options.replicates)))
        page.heading("Ten times the rows")
        page.say("""The time for a million rows over that for 100,000 (the target is at most 12), with the cost of the
            million. In each round the smaller is resampled from a draw of 5,000 subjects, and the larger is ten copies
            of it, so that only the size differs. The covariate of every row is then jittered.
            The families that R lacks use `support=None` and the log link.""")
        page.table(list(_growth(page, options.replicates)))
        page.heading("A million rows on a long support")
        page.table(list(_memory(page)))
    return page
