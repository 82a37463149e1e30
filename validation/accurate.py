"""A yes/no variable that is predicted so well that few of the sampled disagree with the prediction."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import pysor
from validation.pages import Page
from validation.replication import replicated

_COHORT = 10_000
_PREVALENCE = 0.3
_EFFECT = 1.0

Study = tuple[pd.DataFrame, str, str, float]  # the cohort, the model, its family, and the last coefficient's truth


def _prevalence(generator: np.random.Generator) -> Study:
    cohort = pd.DataFrame({"label": generator.random(_COHORT) < _PREVALENCE})
    return cohort, "label ~ 1", "binomial", float(special.logit(_PREVALENCE))


def _covariate(generator: np.random.Generator) -> Study:
    label = generator.random(_COHORT) < _PREVALENCE
    cohort = pd.DataFrame({"label": label, "y": 2 * _EFFECT * label + generator.normal(size=_COHORT)})
    return cohort, "y ~ label", "normal", 2 * _EFFECT


def _odds_ratio(generator: np.random.Generator) -> Study:
    x = generator.normal(size=_COHORT)
    cohort = pd.DataFrame({"label": generator.random(_COHORT) < special.expit(_EFFECT * x - 1), "x": x})
    return cohort, "label ~ x", "binomial", _EFFECT


_STUDIES = {
    "A prevalence": (_prevalence, 200, (0.006, 0.03, 0.1)),
    "The effect of a predicted covariate": (_covariate, 150, (0.01, 0.05, 0.2)),
    "A log odds ratio, with the response predicted": (_odds_ratio, 300, (0.03, 0.1)),
}


def _is_covered_and_warned(
    draw: Callable[[np.random.Generator], Study], labels: int, error_rate: float, generator: np.random.Generator
) -> tuple[bool, bool]:
    cohort, formula, family, truth = draw(generator)
    cohort["prediction"] = 1.0 * (cohort["label"] != (generator.random(_COHORT) < error_rate))
    cohort["label"] = (1.0 * cohort["label"]).where(cohort.index < labels)
    fit = pysor.sor(formula, family=family, method="calibrated", calibrate="~ prediction", data=cohort, cohort=cohort)
    low, high = fit.confint().iloc[-1]
    return low < truth < high, any("disagree with" in note for note in fit.notes)


def run(options: argparse.Namespace) -> Page:
    page = Page("A prediction that is almost always right", "accurate")
    page.say(
        f"""A simulated cohort has {_COHORT:,} subjects. A random few have a yes/no label, and everyone has a prediction
        of it, to which the fit is calibrated. Each row is {options.replicates} cohorts. Coverage is that of the 95%
        interval, and the warning is [that of too few
        disagreements](../calibration.md#a-prediction-that-is-almost-always-right)."""
    )
    rows: list[dict[str, object]] = []
    for name, (draw, labels, error_rates) in _STUDIES.items():
        for rate in error_rates:
            results = replicated(options, f"{name} {rate}", partial(_is_covered_and_warned, draw, labels, rate))
            is_covered, is_warned = np.array(results).T
            rows.append(
                {
                    "Estimate": name,
                    "Labels": labels,
                    "Wrong predictions, %": f"{100 * rate:g}",
                    "Coverage, %": f"{100 * is_covered.mean():.0f}",
                    "Warned, %": f"{100 * is_warned.mean():.0f}",
                    "Missed with no warning, %": f"{100 * (~is_covered & ~is_warned).mean():.1f}",
                }
            )
    page.table(rows)
    return page
