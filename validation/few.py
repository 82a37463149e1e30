"""Samples of 200 subjects from real cohorts: each correction, many useless terms, and the recommended fit."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pysor
from pysor.method.scores import MEAN
from pysor.numerics.leverages import freedom_of
from validation.pages import Page
from validation.public import COHORT_SUBJECTS, SAMPLED_SUBJECTS, SAMPLED_VISITS, SETTINGS, Setting
from validation.replication import accuracy, estimates_of, replicated

_FEWER = 3
_USELESS = [f"useless{k}" for k in range(40)]
_LEAST_ON_AVERAGE, _LEAST_COVERAGE, _MOST_ERROR = 93, 90, 1.1
_CORRECTIONS = ("Plain", "t", "Bias-reduced", "Both")


def _corrections(fit: pysor.SORResult) -> dict[str, np.ndarray]:
    """The estimates with each kind of interval. The influence is reused, since four fits would take twice as long."""
    fitted = fit._fitted
    stack = fitted.influence.stack
    found = {}
    for is_reduced, (by_normal, by_t) in ((False, _CORRECTIONS[:2]), (True, _CORRECTIONS[2:])):
        influence = stack.influence(bias_reduced=True) if is_reduced else fitted.influence
        errors = np.linalg.norm(influence[MEAN], axis=0)
        freedom = freedom_of(MEAN, stack, fitted.sample, fitted.solution, is_reduced, influence.degrees_of_freedom)
        found[by_normal] = np.array([fit.coefs, special.ndtri(0.975) * errors])
        found[by_t] = np.array([fit.coefs, special.stdtrit(freedom.each(), 0.975) * errors])
    return found


def _analyse(setting: Setting, generator: np.random.Generator) -> dict[tuple[str, str], np.ndarray]:
    everyone, _ = setting.draw(generator, _FEWER)
    noise = generator.normal(size=(COHORT_SUBJECTS // _FEWER, len(_USELESS)))[everyone[setting.id]]
    everyone, found = (
        pd.concat([everyone, pd.DataFrame(noise, columns=_USELESS)], axis=1),
        dict[tuple[str, str], np.ndarray](),
    )
    for terms, added in (("none", []), ("40", _USELESS)):
        calibrate = " + ".join([setting.calibrate or "~ 1", *added])
        fit = pysor.sor(**setting.model, data=everyone, cohort=everyone, calibrate=calibrate, method="calibrated")
        found |= {(terms, name): each for name, each in _corrections(fit).items()}
        found[terms, "Recommended"] = estimates_of(fit.check().recommended)
    return found | {("", "IPW"): estimates_of(fit.ipw())}


def run(options: argparse.Namespace) -> Page:
    page = Page("Small samples from real cohorts", "few")
    page.say(
        f"""The studies are those of the [real cohorts](cohorts.md), at a third of the size: {options.replicates}
        samples of about {SAMPLED_SUBJECTS // _FEWER} subjects, or {SAMPLED_VISITS // _FEWER} visits. Each is fitted by
        calibration, with and without 40 terms of pure noise in `calibrate`. The first four figures are the percent
        coverage of that fit's 95% intervals, averaged over the coefficients: plain, with `t_reference=True`, with
        `cov_type="bias_reduced"`, and with both. The rest are for `check().recommended`: its coverage, that of its
        worst coefficient, and its mean squared error over IPW's, averaged over the coefficients."""
    )
    rows, coverages = [], []
    for name, setting in SETTINGS.items():
        model: dict[str, Any] = setting.model | {"w1_formula": None, "w2_formula": "~ 1"}
        truth = pysor.sor(**model, data=setting.cohort, method="naive").coefs.to_numpy()
        results = replicated(options, f"{name}, small", partial(_analyse, setting))
        measured = {key: accuracy([each[key] for each in results], truth) for key in results[0]}
        for terms in ("none", "40"):
            squared_error, coverage = measured[terms, "Recommended"]
            error = np.mean(squared_error / measured["", "IPW"][0])
            row: dict[str, object] = {"Cohort": name, "Noise": terms, "Samples": len(results)}
            row |= {kind: f"{measured[terms, kind][1].mean():.1f}" for kind in _CORRECTIONS}
            row |= {"Recommended": f"{coverage.mean():.1f}", "Worst": f"{coverage.min():.1f}", "Error": f"{error:.2f}"}
            is_met = coverage.mean() >= _LEAST_COVERAGE and error <= _MOST_ERROR
            rows.append(row | {"Target met": page.target(is_met, f"{name}, with {terms}")})
            coverages.append(coverage.mean())
    page.table(rows)
    page.say(
        f"""The target for each line is a coverage of at least {_LEAST_COVERAGE}, and an error of at most {_MOST_ERROR}.
        Over all the lines the recommended fit covers {np.mean(coverages):.1f}%. The target of {_LEAST_ON_AVERAGE} is
        met: {page.target(np.mean(coverages) >= _LEAST_ON_AVERAGE, "the average coverage")}."""
    )
    return page
