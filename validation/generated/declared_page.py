"""The page on fits that say how their study ran: their coverage, their warnings and their cost."""

import argparse
import math
import re
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysor
from validation.generated.choices import Choices, choose
from validation.generated.responses import ARM_EFFECT, INTERCEPTS, TIME_EFFECT
from validation.generated.runs import ORDINARY_SIZES, first_seeds, warnings_on_a_correct_analysis
from validation.generated.study import Call, draw_study
from validation.pages import SEED, Page, hardware
from validation.replication import replicated
from validation.timing import FEWEST_ROUNDS, Program, Ratio, in_python, in_turns, seconds_text

SMALL_REPLICATES = 40

_EVERY_WEIGHT = Choices(schedule="staggered ends", leaving="last response", gaps="first response", nonresponse="by age")
_COVERAGE_STUDIES = {
    "IPW, with counts and a normal response": replace(_EVERY_WEIGHT, design="count"),
    "Calibration, with a cohort and a yes/no response": replace(
        _EVERY_WEIGHT, family="binomial", method="calibrated", design="two frames"
    ),
    "SOR, with probabilities and a Poisson response": replace(_EVERY_WEIGHT, family="poisson", method="sor"),
}
_COVERAGE_SUBJECTS = 3_250  # of whom about 600 are chosen
_LEAST_COVERAGE = 93
_MOST_COVERAGE = 97

_WARNING_STUDIES = 0.2  # for each sample in the study of coverage
_MOST_WARNED = 10  # percent

_ROWS = (10_000, 100_000, 1_000_000)
_ROWS_OF_A_SMALL_RUN = (3_000, 30_000)
_MOST_COST = 3
_MOST_GROWTH = 15  # for ten times the rows


def new_page() -> Page:
    page = Page("A study that is declared in full", "declared")
    page.say("These studies come from [the generator](generated.md), and each call says how its study ran.")
    return page


def _coverage(page: Page, options: argparse.Namespace) -> None:
    page.heading("Coverage")
    page.say(
        f"""Each of {options.replicates:,} samples comes from a new population of {_COVERAGE_SUBJECTS:,}. Replies depend
        on Z and age, and follow-up has staggered ends. Subjects leave by their last response, and miss visits by their
        first. So the call has `sampled`, `nonresponse`, `last_wave`, `dropout` and `missed`. The table has the percent
        coverage of the 95% intervals, for the coefficients that generated the population."""
    )
    page.say(
        """About two thirds of the chosen reply, and their weights are very unequal, so the sample is in effect small.
        The target is for `cov_type="bias_reduced"` with `t_reference`, which the manual advises there. The plain
        sandwich stands beside it, with the percent of its fits that warn of a small sample."""
    )
    rows = []
    for name, choices in _COVERAGE_STUDIES.items():
        outcomes = replicated(options, name, partial(_one_sample, choices))
        results = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        for refusal, count in Counter(outcome for outcome in outcomes if isinstance(outcome, str)).items():
            print(f"{name}: {count} samples were refused. {refusal}", flush=True)
        truth = np.array([INTERCEPTS[choices.family], ARM_EFFECT, TIME_EFFECT])
        for kind in ("corrected", "plain"):
            covers = [(each[kind][:, 0] <= truth) & (truth <= each[kind][:, 1]) for each in results]
            coverage = 100 * np.mean(covers, axis=0)
            row: dict[str, object] = {"Study": name, "Standard errors": kind, "Samples fitted": len(results)}
            row["Chosen"] = f"{np.mean([each['chosen'] for each in results]):.0f}"
            row |= {term: f"{share:.1f}" for term, share in zip(("Intercept", "Arm", "Time"), coverage, strict=True)}
            if kind == "plain":
                row["Warned"] = f"{100 * np.mean([each['is_warned'] for each in results]):.0f}"
            else:
                is_met = coverage.min() >= _LEAST_COVERAGE and coverage.max() <= _MOST_COVERAGE
                is_met = is_met and len(results) == options.replicates
                row[f"{_LEAST_COVERAGE} to {_MOST_COVERAGE}"] = page.target(is_met, f"coverage: {name}")
            rows.append(row)
    page.table(rows)


def _one_sample(choices: Choices, generator: np.random.Generator) -> dict[str, Any] | str:
    """The intervals of both kinds and the number chosen, or why the fit was refused."""
    study = draw_study(choices, _COVERAGE_SUBJECTS, generator)
    call = study.declared()
    try:
        plain = pysor.sor(**call)
        corrected = pysor.sor(**call, cov_type="bias_reduced", t_reference=True)
    except pysor.SORError as error:
        return str(error)
    return {
        "plain": plain.confint().to_numpy(),
        "corrected": corrected.confint().to_numpy(),
        "chosen": study.visits.loc[study.visits["invited"], "id"].nunique(),
        "is_warned": any("bias_reduced" in note for note in plain.notes),
    }


def _warnings(page: Page, options: argparse.Namespace) -> None:
    seeds = first_seeds(math.ceil(_WARNING_STUDIES * options.replicates), _has_no_rows_to_report)
    page.heading("Warnings on correctly analysed studies")
    page.say(
        f"""These are {len(seeds)} studies at each size of population, with all the generator's axes. About a fifth of
        the subjects are chosen. Studies with a stray visit, or with a visit that lacks a covariate, are left out: a fit
        must warn that it leaves such rows out. The table has the percent of studies that get a warning, and a refusal
        counts as one."""
    )
    page.say(
        """At the smaller size, the calls have `cov_type="bias_reduced"` and `t_reference`. A normal fit by SOR has a
        `dispersion_formula`. Without these, a warning that the standard errors are too small would be true."""
    )
    any_warning: dict[str, object] = {"Warning": "Any"}
    rows = {"Any": any_warning}
    is_met = True
    for subjects in ORDINARY_SIZES:
        column = f"{subjects:,} subjects"
        results = Parallel(options.jobs)(delayed(warnings_on_a_correct_analysis)(seed, subjects) for seed in seeds)
        counts: Counter[str] = Counter()
        for seed, texts in zip(seeds, results, strict=True):
            if texts:
                print(f"Seed {seed}, {column} ({choose(seed)})", *texts, sep="\n  ", flush=True)
            for kind in dict.fromkeys(map(kind_of_warning, texts)):
                counts[kind] += 1
                rows.setdefault(kind, {"Warning": kind, "An example's seed": str(seed)})
        for kind, count in counts.items():
            rows[kind][column] = f"{100 * count / len(seeds):.1f}"
        share = 100 * np.mean([bool(texts) for texts in results])
        any_warning[column] = f"{share:.1f}"
        is_met = is_met and bool(share < _MOST_WARNED)
    any_warning[f"Under {_MOST_WARNED}"] = page.target(is_met, "warnings on correctly analysed studies")
    page.table(list(rows.values()))


def _has_no_rows_to_report(choices: Choices) -> bool:
    return choices.schedule != "stray visit" and choices.missing != "at a visit"


def kind_of_warning(text: str) -> str:
    """A warning's first clause, without the numbers that differ from study to study."""
    return re.split(r"[.:;] | \(", re.sub(r"\b\d+([,.]\d+)*", "N", text))[0].rstrip(".")


def _cost(page: Page, options: argparse.Namespace) -> None:
    page.heading("Cost")
    page.say(
        f"""A fit by IPW with `sampled`, `nonresponse`, `last_wave`, `dropout` and `missed` is timed in turns with a
        plain IPW fit of the complete rows, for {FEWEST_ROUNDS} rounds. The growth is the time of the first over its
        time with a tenth of the rows. Each ratio is a median of processor times, with its 95% interval.
        The machine had {hardware()}."""
    )
    study = draw_study(_EVERY_WEIGHT, 20_000, np.random.default_rng(SEED))
    declared = study.declared()
    try:
        _program("The first fit", declared, declared["data"]).seconds(0)  # so that imports are not timed
    except pysor.SORError as error:
        page.say(f"The fit was refused: {error}")
        page.target(False, f"the cost: {error}")
        return

    rows = []
    smaller = None
    for size in _ROWS_OF_A_SMALL_RUN if options.small else _ROWS:
        data = _repeated(declared["data"], size)
        weighted = _program("The fit with every weight", declared, data)
        plain = _program("The plain fit", study.with_waves(), data.dropna())
        weighted_times, plain_times = in_turns(weighted.seconds, plain.seconds, FEWEST_ROUNDS)
        cost = Ratio.of(weighted_times, plain_times)
        row: dict[str, object] = {"Rows": f"{size:,}", "Plain": seconds_text(plain_times), "Ratio": str(cost)}
        row[f"At most {_MOST_COST}"] = page.noisy_target(cost.is_at_most(_MOST_COST), f"the cost with {size:,} rows")
        if smaller is not None:
            growth = Ratio.of(*in_turns(weighted.seconds, smaller.seconds, FEWEST_ROUNDS))
            is_linear = growth.is_at_most(_MOST_GROWTH)
            row["Growth"] = str(growth)
            row[f"At most {_MOST_GROWTH}"] = page.noisy_target(is_linear, f"the growth to {size:,} rows")
        rows.append(row)
        smaller = weighted
    page.table(rows)


def _repeated(data: pd.DataFrame, size: int) -> pd.DataFrame:
    """This many rows, from copies of a sample with new ids. Their population would need far more memory."""
    copy, row = np.divmod(np.arange(size), len(data))
    repeated = data.iloc[row].reset_index(drop=True)
    return repeated.assign(id=repeated["id"] + copy * (data["id"].max() + 1))


def _program(name: str, call: Call, data: pd.DataFrame) -> Program:
    def fit(rows: pd.DataFrame) -> pysor.SORResult:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pysor.SORWarning)
            return pysor.sor(**call | {"data": rows})

    return in_python(name, fit, lambda number: data)


PARTS = {"coverage": _coverage, "warnings": _warnings, "cost": _cost}
