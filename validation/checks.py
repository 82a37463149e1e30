"""How often `check()` objects: to models that are true, and to those fitted to real cohorts."""

import argparse
import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import pysor
from pysor.simulate import AVS, Design, Population, Visits, panel
from validation.coverage import true_models
from validation.pages import SEED, Page
from validation.public import SETTINGS
from validation.scenarios import COUNT_MODEL, count_population

_TESTS = ("SOR against IPW", "Spread", "Richer h", "Calibration")


def _objections(source: Any, design: Design, model: dict[str, Any], numbers: range) -> list[list[float]]:
    arguments: dict[str, Any] = {"id": "id"} | model
    found = []
    for number in numbers:
        sample = design.draw(source, np.random.default_rng([SEED, number]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pysor.SORWarning)
            try:
                check = pysor.sor(**arguments, pi1_pi0_ratio="ratio", data=sample).check("pi0")
            except pysor.SORError:
                continue
        found.append(
            [check.p_value < 0.05, check.spread["far"].any(), check.h_p_value < 0.05, check.calibration_p_value < 0.05]
        )
    return found


def _rates(
    options: argparse.Namespace, label: str, source: Any, design: Design, model: dict[str, Any]
) -> dict[str, Any]:
    jobs = (delayed(_objections)(source, design, model, range(k, options.replicates, 4)) for k in range(4))
    found = [row for batch in Parallel(options.jobs)(jobs) for row in batch]
    rates = dict(zip(_TESTS, np.round(100 * np.mean(found, axis=0), 1), strict=True))
    return {"Model": label, **rates, "Failed": options.replicates - len(found)}


def run(options: argparse.Namespace) -> Page:
    page = Page("What check() finds", "checks")
    page.say(f"""The percent of {options.replicates} samples in which each test of `check()` rejects at the 5% level, or
        the spread is called far.""")
    page.heading("True models")
    page.say(
        "Those of the [coverage study](coverage.md) with the logit, log or identity link. SOR against IPW should "
        "reject at most 10%."
    )
    models = [
        model
        for model in true_models(1500)
        if model[2]["link"] == {"binomial": "logit", "normal": "identity"}.get(model[2]["family"], "log")
    ]
    rows = [_rates(options, label, population, Visits(0.8, 0.1), model) for label, population, model in models]
    for row in rows:
        page.target(row[_TESTS[0]] <= 10, f"check() rejects the true {row['Model']} too often")
    page.table(rows)
    page.heading("Subjects sampled")
    page.say("""Exchangeable fits to `AVS(500)`. In the first line the auxiliary model is saturated, and so true. The
        second is the paper's Section 4.1. There Z depends on whether the first count is above 0, so the paper's
        auxiliary model, linear in the count, is only an approximation.""")
    people = panel(20_000, 3, seed=np.random.default_rng(SEED), x=0.5)
    binary = Population(people, "y ~ x + time", [-1.5, 0.5, 0.1], correlation=0.3, marker="plogis(-3 + 2.5 * y)")
    saturated = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x * factor(time)", "w2_formula": "~ x * factor(time)"}
    rows = [_rates(options, "binomial", binary, AVS(500), saturated | {"CORSTR": "exchangeable"})]
    page.target(rows[0][_TESTS[0]] <= 10, "check() rejects the true model for sampled subjects too often")
    page.table([*rows, _rates(options, "the paper's", count_population(0.15), AVS(500), COUNT_MODEL)])
    page.heading("Real cohorts")
    page.say("The designs of the [cohort study](cohorts.md), where no model is exactly true.")
    rows = [
        _rates(options, f"{name}: {label}", cohort, setting.design, setting.model | changes)
        for name, setting in SETTINGS.items()
        for cohort in [setting.cohort()]
        for label, changes in {"as published": {}, **setting.repairs}.items()
    ]
    page.target(rows[0][_TESTS[0]] >= 80, "check() rejects the Poisson fit to doctor visits too seldom")
    page.table(rows)
    return page
