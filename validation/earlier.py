"""`bench --against PATH`: this checkout beside an earlier one, each in a worker process of its own."""

import argparse
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysor import SORError
from validation import workloads
from validation.pages import Page, hardware
from validation.timing import Ratio, in_turns, seconds_text
from validation.workloads import FAMILIES, MILLION_ROWS, fresh_sample, model

_MOST_SLOWDOWN = 1.1
_MOST_WHEN_CALIBRATED = 1.5  # each sampled unit is predicted from a fit without it
_ROUNDS = {500: 10, 10_000: 2, MILLION_ROWS: 1}  # by the number of subjects, in multiples of --replicates
_CLINICS = 50
_SECOND_TRY = 4  # times the rounds, for a fit whose first try is within the noise
_THIS_CHECKOUT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class _Fit:
    """With an `expensive` column, the data stand for a cohort, of which a third or two thirds have that column."""

    title: str
    family: str
    changes: dict[str, Any] = field(default_factory=dict)
    method: str = "sor"
    expensive: str | None = None
    has_million_rows: bool = False

    @property
    def most_slowdown(self) -> float:
        return _MOST_WHEN_CALIBRATED if self.changes.get("method") == "calibrated" else _MOST_SLOWDOWN

    def arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        if "cluster" in self.changes:
            data = data.assign(clinic=data["id"] % _CLINICS)
        if self.expensive is None:
            return model(self.family, **self.changes, data=data)
        cohort = data.assign(**{self.expensive: data[self.expensive].where(data["id"] % 3 <= data["z"])})
        return model(self.family, **self.changes, pi1_pi0_ratio=1, data=cohort, cohort=cohort)


_WAVES = {"waves": "time"}
_SUBSET = {"subset": "time < 6"}
_IPW = {"method": "ipw", "CORSTR": "independence"}
_DROPOUT = _WAVES | _IPW | {"dropout": "~ y + x1 + time"}
_CLUSTERS = {"cluster": "clinic"}
_study = partial(_Fit, family="poisson", has_million_rows=True)

_FITS = [
    *(_Fit(family, family) for family in FAMILIES),
    *(_Fit(f"poisson, {name}", "poisson", {"CORSTR": name}) for name in ("independence", "ar1", "unstructured")),
    _Fit("poisson, support 0:25", "poisson", {"support": range(26)}),
    _Fit("poisson, bias-reduced", "poisson", {"cov_type": "bias_reduced"}),
    _Fit("normal, h = abs(y)", "normal", {"hfunc": "abs(y)"}),
    _Fit("normal, dispersion model", "normal", {"dispersion_formula": "~ time"}),
    *(_Fit(f"{family}, naive", family, method="naive") for family in ("poisson", "normal")),
    *(_Fit(f"{family}, IPW", family, method="ipw") for family in ("poisson", "negative_binomial")),
    *(_Fit(f"poisson, method={name!r}", "poisson", {"method": name}) for name in ("ipw", "smoothed")),
    _Fit(
        "calibrated, an expensive response",
        "poisson",
        {"method": "calibrated", "calibrate": "~ z * time"},
        expensive="y",
    ),
    _Fit("calibrated, an expensive covariate", "poisson", {"method": "calibrated"}, expensive="u"),
    _study("a study by SOR"),
    _study("a study by SOR, with a cohort", expensive="y"),
    _study("a study by SOR, with waves", changes=_WAVES),
    _study("a study by SOR, with a subset", changes=_SUBSET),
    _study("a study by SOR, with clusters", changes=_CLUSTERS),
    _study("a study by IPW", changes=_IPW),
    _study("a study by IPW, with a cohort", changes=_IPW, expensive="y"),
    _study("a study by IPW, with waves", changes=_IPW | _WAVES),
    _study("a study by IPW, with dropout and equal sampling", changes=_DROPOUT | {"pi1_pi0_ratio": 1}),
    _study("a study by IPW, with dropout", changes=_DROPOUT),
    _study("a study by IPW, with all of these", changes=_DROPOUT | _SUBSET | _CLUSTERS, expensive="y"),
]


class _Worker:
    """A process that fits with one checkout's pysor. `reply` is its answer to the latest request."""

    def __init__(self, checkout: Path, process: "subprocess.Popen[bytes]") -> None:
        self._checkout, self._process = checkout, process
        self.reply: dict[str, Any] = {}

    def seconds(self, fit: _Fit, subjects: int, draw: int) -> float:
        assert self._process.stdin and self._process.stdout
        arguments = fit.arguments(_shared_sample(fit.family, subjects, draw))
        try:
            pickle.dump((arguments, fit.method), self._process.stdin)
            self._process.stdin.flush()
            self.reply = pickle.load(self._process.stdout)
        except (EOFError, OSError):
            raise SORError(f"The worker for {self._checkout} stopped. Its message is above.") from None
        if "error" in self.reply:
            raise SORError(f"{fit.title} failed in {self._checkout}. {self.reply['error']}")
        return self.reply["seconds"]


@lru_cache(maxsize=1)
def _shared_sample(family: str, subjects: int, draw: int) -> pd.DataFrame:
    """Both workers get the very same rows in a round, so that their results can be compared too."""
    return fresh_sample(family, subjects, draw)


@contextmanager
def _worker(checkout: Path) -> Iterator[_Worker]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("earlier_worker.py")), str(checkout)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield _Worker(checkout, process)


def _commit(checkout: Path) -> str:
    command = ["git", "-C", str(checkout), "rev-parse", "--short", "HEAD"]
    if not (checkout / ".git").exists():
        return "a copy with no git history"
    return "commit " + subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def run(options: argparse.Namespace) -> Page:
    """Return the page that shows whether any fit has become slower."""
    checkout = options.against.resolve()
    if not (checkout / "pysor" / "__init__.py").is_file():
        raise SORError(f"{options.against} is not a checkout of pysor: it has no pysor/__init__.py.")
    chosen = [fit for fit in _FITS if options.only in fit.title]
    if not chosen:
        raise SORError(f"No fit has {options.only!r} in its title.")
    page = Page("Speed beside an earlier version", "bench --against PATH")
    page.say(
        f"""The earlier version is {_commit(checkout)}. Measured on {hardware()}. Each version runs in its own process,
        and they take turns on the same data. A time is the processor time of the whole call and of
        printing its summary, and the median of the rounds. The ratio is this version's time over the
        earlier one's, with a 95% interval. Where that interval holds the target, a fit of under a million
        rows is measured once more, with {_SECOND_TRY} times the rounds. The last column is the largest
        change in an estimate or a standard error in the last round, in standard errors. A fit with
        `dropout` and unequal sampling differs from one whose model of leaving is not weighted."""
    )
    page.say(workloads.DESCRIPTION)
    with _worker(_THIS_CHECKOUT) as now, _worker(checkout) as earlier:
        rows = (
            _row(page, now, earlier, fit, subjects, multiple * options.replicates)
            for subjects, multiple in _ROUNDS.items()
            for fit in chosen
            if subjects < MILLION_ROWS or fit.has_million_rows
        )
        page.growing_table(rows, options.out / "earlier.md")
    return page


def _row(page: Page, now: _Worker, earlier: _Worker, fit: _Fit, subjects: int, rounds: int) -> dict[str, object]:
    for worker in (now, earlier):
        worker.seconds(fit, subjects, _SECOND_TRY * rounds)  # to warm up, on a draw that no round uses
    timers = partial(now.seconds, fit, subjects), partial(earlier.seconds, fit, subjects)
    times = in_turns(*timers, rounds)
    most = fit.most_slowdown
    if subjects < MILLION_ROWS and Ratio.of(*times).is_at_most(most) is None:
        times = in_turns(*timers, _SECOND_TRY * rounds)
    ratio = Ratio.of(*times)
    changes = [(now.reply[name] - earlier.reply[name]) / earlier.reply["se_coefs"] for name in ("coefs", "se_coefs")]
    met = page.noisy_target(ratio.is_at_most(most), f"{fit.title}, {subjects:,} subjects: {ratio}")
    return {
        "Fit": fit.title,
        "Subjects": f"{subjects:,}",
        "Now": seconds_text(times[0]),
        "Earlier": seconds_text(times[1]),
        "Ratio": str(ratio),
        "Rounds": str(ratio.rounds),
        "Target": f"at most {most:g}: {met}",
        "Change in the results": f"{np.abs(changes).max():.0e}",
    }
