"""Real cohorts that are made to lose subjects: the time trend with `dropout=`, and what `check()` recommends."""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

import pysor
from validation.pages import Page
from validation.public import SETTINGS, Setting
from validation.replication import accuracy, estimates_of, replicated

_LOST = 1 / 3
_FURTHER = 3  # times as many samples
_LOG_ODDS = 0.8  # of leaving, for a standard deviation of the last response
_LEAST_WITH_MODEL, _LEAST_RECOMMENDED, _MOST_ADDED = 92, 88, 10


def _completers(setting: Setting, waves: tuple[int, ...], terms: str) -> Setting:
    """The subjects who were seen at all of these waves, so that the truth is known."""

    def seen_at_all(data: pd.DataFrame) -> pd.DataFrame:
        data = data[data[setting.time].isin(waves)]
        return data[data.groupby(setting.id)[setting.id].transform("size") == len(waves)]

    return replace(setting, keep=seen_at_all, terms=terms)


# In each model the time trend is the last coefficient.
_STUDIES = {
    "Doctor visits": _completers(SETTINGS["Doctor visits"], tuple(range(1984, 1989)), "female + I(year - 1984)"),
    "Women's log wages": _completers(SETTINGS["Women's log wages"], (83, 85, 87, 88), "south + I(year - 83)"),
    "Children's wheeze": _completers(SETTINGS["Children's wheeze"], (-2, -1, 0, 1), "smoke + age"),
}


def _with_leaving(setting: Setting, log_odds: float, generator: np.random.Generator) -> dict[str, Any]:
    everyone, probabilities = setting.draw(generator)
    sample, waves = everyone.dropna(), setting.cohort[setting.time].nunique()
    scale = np.log1p if setting.family == "poisson" else np.asarray
    population = scale(setting.cohort[setting.response].to_numpy(float)).reshape(-1, waves)

    def staying(y: np.ndarray, intercept: float) -> np.ndarray:
        return np.asarray(special.expit(intercept - log_odds * (y[:, :-1] - population.mean()) / population.std()))

    intercept = optimize.brentq(lambda a: staying(population, a).prod(axis=1).mean() - (1 - _LOST), -5, 10)
    chances = staying(scale(sample[setting.response].to_numpy(float)).reshape(-1, waves), intercept)
    seen = np.cumprod(np.column_stack([np.ones(len(chances)), generator.random(chances.shape) < chances]), axis=1)
    return setting.model | {"data": sample[seen.ravel() == 1], "sampling": probabilities, "method": "ipw"}


def _weighted(setting: Setting, study: dict[str, Any]) -> pysor.SORResult:
    last = f"log1p({setting.response})" if setting.family == "poisson" else setting.response
    return pysor.sor(**study, waves=setting.time, dropout=f"~ {last}")


def _analyse(setting: Setting, generator: np.random.Generator) -> dict[str, np.ndarray]:
    study = _with_leaving(setting, _LOG_ODDS, generator)
    weighted, plain = _weighted(setting, study), pysor.sor(**study, waves=setting.time)
    fits = {
        "IPW, with no dropout model": plain,
        "IPW, with dropout=": weighted,
        "Recommended": plain.check().recommended,
    }
    return {name: estimates_of(fit)[:, -1:] for name, fit in fits.items()}


def _only_the_model(setting: Setting, generator: np.random.Generator) -> np.ndarray:
    return estimates_of(_weighted(setting, _with_leaving(setting, _LOG_ODDS, generator)))[:, -1:]


def _adds_a_model(setting: Setting, generator: np.random.Generator) -> bool:
    fit = pysor.sor(**_with_leaving(setting, 0, generator), waves=setting.time)
    return "dropout=" in fit.check().recommended.call


def run(options: argparse.Namespace) -> Page:
    page = Page("Dropout", "dropout")
    page.say(
        f"""Three of the [real cohorts](cohorts.md) are cut down to the subjects who were seen at every wave, so the
        true time trend is known. {options.replicates} biased samples are drawn from each, as on that page. Subjects
        then leave, with log odds that rise by {_LOG_ODDS} for a standard deviation of their last response, which for
        doctor visits is on the log scale. The population would lose a third. "Recommended" is `check().recommended`
        from the fit with `waves` and no dropout model. The bias is in standard deviations of the estimate."""
    )
    rows, at_random = [], []
    for name, setting in _STUDIES.items():
        model: dict[str, Any] = setting.model | {"w1_formula": None, "w2_formula": "~ 1"}
        truth = pysor.sor(**model, data=setting.cohort, method="naive").coefs.to_numpy()[-1:]
        results = replicated(options, name, partial(_analyse, setting))
        for analysis, least in zip(results[0], (None, _LEAST_WITH_MODEL, _LEAST_RECOMMENDED), strict=True):
            estimates = [each[analysis] for each in results]
            errors, coverage = np.array(estimates)[:, 0] - truth, accuracy(estimates, truth)[1].item()
            row: dict[str, object] = {"Cohort": name, "Fit": analysis, "Samples": len(results)}
            row |= {"Bias": f"{errors.mean() / errors.std():.2f}", "Coverage, %": f"{coverage:.1f}"}
            if least:
                row["Target"] = f"at least {least}: {page.target(coverage >= least, f'{name}: {analysis}')}"
            rows.append(row)
        # A coverage from 300 samples is good to only about 2.5 points, and this fit alone is quick.
        more = argparse.Namespace(**vars(options) | {"replicates": _FURTHER * options.replicates})
        further = replicated(more, f"{name}, further", partial(_only_the_model, setting))
        coverage, errors = accuracy(further, truth)[1].item(), np.array(further)[:, 0] - truth
        row = {"Cohort": name, "Fit": "IPW, with dropout=, on further samples", "Samples": len(further)}
        rows.append(row | {"Bias": f"{errors.mean() / errors.std():.2f}", "Coverage, %": f"{coverage:.1f}"})
        added = 100 * np.mean(replicated(options, f"{name}, at random", partial(_adds_a_model, setting)))
        met = page.target(added <= _MOST_ADDED, f"{name}: leaving at random")
        at_random.append({"Cohort": name, "Samples, %": f"{added:.1f}", "Target": f"at most {_MOST_ADDED}: {met}"})
    page.table(rows)
    page.say("When a third leave completely at random, the recommended fit has a dropout model this often:")
    page.table(at_random)
    return page
