"""How often a true hypothesis is rejected in a small sample, with the corrected sandwich and t."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pysor
from pysor.results.wald import TooFewClustersError
from validation.pages import Page
from validation.replication import replicated

_LEVEL = 0.05
_LEAST = 1  # percent
_MOST = 6.5
_CORRECTED: dict[str, Any] = {"cov_type": "bias_reduced", "t_reference": True}
_EXPOSED = "3 exposed clinics of 36"
_SEASONS = "30 clinics, a factor that varies within them"

# For each hypothesis about one sample, its p-value. That is NaN where the test was refused.
PValues = dict[str, float]


def _p_value(fit: Any, hypothesis: Any) -> float:
    try:
        return float(fit.wald_test(hypothesis)["p_value"])
    except TooFewClustersError:
        return np.nan


def _clinics(generator: np.random.Generator, sizes: np.ndarray, exposed: int) -> pd.DataFrame:
    """Patients whose response depends on nothing but their clinic."""
    clinic = np.repeat(np.arange(len(sizes)), sizes)
    y = generator.normal(0, 0.4, len(sizes))[clinic] + generator.normal(size=len(clinic))
    x = generator.exponential(size=len(clinic))
    return pd.DataFrame({"clinic": clinic, "exposed": 1 * (clinic < exposed), "x": x, "y": y})


def _by_clinic(formula: str, data: pd.DataFrame, family: str = "normal") -> pysor.SORResult:
    return pysor.sor(formula, data=data, family=family, method="ipw", cluster="clinic", **_CORRECTED)


def _few_exposed(generator: np.random.Generator) -> PValues:
    fit = _by_clinic("y ~ exposed", _clinics(generator, np.full(36, 20), exposed=3))
    return {"The exposure": _p_value(fit, "exposed")}


def _seasons(generator: np.random.Generator) -> PValues:
    data = _clinics(generator, np.full(30, 20), exposed=0)
    fit = _by_clinic("y ~ factor(season)", data.assign(season=generator.integers(13, size=len(data))))
    return {"12 terms jointly": _p_value(fit, "factor(season)")}


def _unequal_clinics(generator: np.random.Generator) -> PValues:
    data = _clinics(generator, generator.permutation(np.geomspace(8, 100, 20).astype(int)), exposed=6)
    fit = _by_clinic("event ~ exposed + x", data.assign(event=1 * (data["y"] > 0.5)), "binomial")
    difference = fit.marginal_means({"exposed": [0, 1]}).differences()
    return {"The risk difference": difference["p_value"].item(), "2 terms jointly": _p_value(fit, ["exposed", "x"])}


def _many_coefficients(generator: np.random.Generator) -> PValues:
    data = _clinics(generator, np.full(40, 15), exposed=4)
    data = data.assign(level=generator.integers(20, size=len(data)), region=data["clinic"] % 5)
    fit = _by_clinic("y ~ exposed + x + factor(region) + factor(level)", data)
    return {
        "The exposed clinics' mean": _p_value(fit, np.append([1, 1, 1, 0.2, 0.2, 0.2, 0.2], np.full(19, 0.05))),
        "4 terms between clinics": _p_value(fit, "factor(region)"),
        "19 terms within clinics": _p_value(fit, "factor(level)"),
    }


def _cohort(generator: np.random.Generator) -> pd.DataFrame:
    """Three visits of 600 subjects, of whom about 90 are chosen on a marker of their first response."""
    size = 600
    y = 0.7 * generator.normal(size=(size, 1)) + 0.7 * generator.normal(size=(size, 3))
    z = 1 * (generator.random(size) < special.expit(-2 + 1.5 * y[:, 0]))
    people = pd.DataFrame({"z": z, "p": np.where(z == 1, 0.4, 0.09), "score": y[:, 0] + generator.normal(size=size)})
    people["chosen"] = generator.random(size) < people["p"]
    people["exposed"] = 1 * (generator.random(size) < 0.2)
    people["x"] = generator.normal(size=size)
    stays = generator.random((size, 2)) < special.expit(1.5 - 0.7 * y[:, :2])
    seen = np.column_stack([np.ones(size), stays]).cumprod(axis=1) == 1
    rows = people.loc[people.index.repeat(3)].rename_axis("id").reset_index()
    return rows.assign(time=np.tile(np.arange(3), size), y=y.ravel(), seen=seen.ravel())


def _enriched(design: str, generator: np.random.Generator) -> PValues:
    everyone = _cohort(generator)
    sample = everyone[everyone["chosen"]]
    counts = everyone.query("time == 0")["z"].value_counts()
    model: dict[str, Any] = {"data": sample, "id": "id", "family": "normal", "method": "ipw", "w1_formula": "z ~ 1"}
    designs: dict[str, dict[str, Any]] = {
        "known": {"sampling": "p"},
        "counts": {"sampling": counts},
        "exchangeable": {"sampling": counts, "CORSTR": "exchangeable"},
        "calibrated": {"cohort": everyone.drop(columns="y"), "calibrate": "~ score", "method": "calibrated"},
        "dropout": {"sampling": counts, "data": sample[sample["seen"]], "waves": "time", "dropout": "~ y"},
        "sor": {"sampling": counts, "method": "sor", "w1_formula": "z ~ I(time > 0)", "w2_formula": "~ I(time > 0)"},
    }
    fit = pysor.sor("y ~ exposed + x + time", **model | designs[design], **_CORRECTED)
    return {
        "The intercept": _p_value(fit, "(Intercept)"),
        "The exposure": _p_value(fit, "exposed"),
        "3 terms jointly": _p_value(fit, ["exposed", "x", "time"]),
    }


def _five_imputations(generator: np.random.Generator) -> PValues:
    """A fifth of the responses are lost at random, and are drawn from the posterior of a normal regression."""
    size = 60
    x = np.column_stack([np.ones(size), np.arange(size) < 12, generator.normal(size=size)])
    y = generator.normal(size=size)
    is_seen = np.arange(size) % 5 > 0
    estimates, squares, *_ = np.linalg.lstsq(x[is_seen], y[is_seen], rcond=None)
    inverse = np.linalg.inv(x[is_seen].T @ x[is_seen])
    fits = []
    for _ in range(5):
        variance = squares.item() / generator.chisquare(is_seen.sum() - 3)
        drawn = generator.normal(x @ generator.multivariate_normal(estimates, variance * inverse), variance**0.5)
        data = {"y": np.where(is_seen, y, drawn), "exposed": x[:, 1], "x": x[:, 2]}
        fits.append(pysor.sor("y ~ exposed + x", data=data, family="normal", method="naive", **_CORRECTED))
    pooled = pysor.pool(fits)
    return {"The exposure": _p_value(pooled, "exposed"), "2 terms jointly": _p_value(pooled, ["exposed", "x"])}


_CASES: dict[str, Callable[[np.random.Generator], PValues]] = {
    _EXPOSED: _few_exposed,
    _SEASONS: _seasons,
    "20 clinics of 8 to 100 patients, logistic": _unequal_clinics,
    "40 clinics, 26 coefficients": _many_coefficients,
    "IPW, known probabilities": partial(_enriched, "known"),
    "IPW, probabilities estimated from counts": partial(_enriched, "counts"),
    "IPW from counts, exchangeable": partial(_enriched, "exchangeable"),
    "IPW from counts, with estimated weights for dropout": partial(_enriched, "dropout"),
    "Calibrated weights": partial(_enriched, "calibrated"),
    "SOR from counts": partial(_enriched, "sor"),
    "60 subjects, five imputations": _five_imputations,
}


def run(options: argparse.Namespace) -> Page:
    page = Page("The size of tests in small samples", "size")
    page.say(
        f"""Every hypothesis here is true, and is tested at the {_LEVEL:.0%} level with `cov_type="bias_reduced"` and
        `t_reference=True`. Each case has {options.replicates:,} samples, so a rate of {_LEVEL:.0%} has a Monte Carlo
        error of {100 * (_LEVEL * (1 - _LEVEL) / options.replicates) ** 0.5:.1f}. "Tested" leaves out the samples in
        which the fit failed or the test was refused. The target is to reject at most {_MOST}% of the rest, and in the
        first two cases at least {_LEAST}%."""
    )
    page.say(
        """In the clinics, 14% of the variance lies between clinics. The cases with weights, and SOR, take about 90
        subjects with three visits from a cohort of 600, on a marker of the first response. A fifth are exposed."""
    )
    rows: list[dict[str, object]] = []
    for case, analyse in _CASES.items():
        results = pd.DataFrame(replicated(options, case, analyse))
        least = _LEAST if case in (_EXPOSED, _SEASONS) else 0
        for hypothesis in results:
            p_values = results[hypothesis].dropna()
            rejected = 100 * (p_values < _LEVEL).mean()
            is_met = page.target(least <= rejected <= _MOST, f"{case}: {hypothesis}")
            row = {"Case": case, "Hypothesis": hypothesis, "Tested": len(p_values), "Rejected, %": f"{rejected:.1f}"}
            rows.append(row | {"Target met": is_met})
        if results.empty:
            page.misses.append(f"{case}: every fit failed")
    page.table(rows)
    return page
