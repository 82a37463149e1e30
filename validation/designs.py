"""Coverage under each way of giving the design, and of the estimators that go beyond the paper."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import pysor
from validation import design_samples as samples
from validation.pages import SEED, Page

_COVERAGE = (0.93, 0.97)
_Z = stats.norm.ppf(0.975)


@dataclass(frozen=True)
class Analysis:
    """One line of a table. A contrast is meant to fail, and has no target. It may draw the study in its own way."""

    name: str
    arguments: dict[str, Any]
    is_contrast: bool = False
    draw: Callable[[np.random.Generator], samples.Study] | None = None


@dataclass(frozen=True)
class Scenario:
    """A study and its analyses. `model` has the arguments of `sor` that they share."""

    title: str
    description: str
    draw: Callable[[np.random.Generator], samples.Study]
    truth: np.ndarray
    model: dict[str, Any]
    analyses: list[Analysis]


_MODEL = {"y_formula": "y ~ x + time", "w1_formula": "z ~ 1", "id": "id"}
_SATURATED = {"w1_formula": "z ~ x * factor(time)", "w2_formula": "~ x * factor(time)"}
_EXCHANGEABLE = {"CORSTR": "exchangeable"}
_SOR, _IPW = Analysis("SOR", {}), Analysis("IPW", {"method": "ipw"})
_SMOOTHED, _CALIBRATED = Analysis("Smoothed", {"method": "smoothed"}), Analysis("Calibrated", {"method": "calibrated"})


def _wrong_family(title: str, description: str, draw: samples.TiltedShape, truth: np.ndarray, **model: str) -> Scenario:
    analyses = [
        _SMOOTHED,
        Analysis("Smoothed, exchangeable", _SMOOTHED.arguments | _EXCHANGEABLE | {"scale_fix": False}),
        Analysis("SOR", {}, is_contrast=True),
    ]
    return Scenario(title, description, draw, truth, {"w1_formula": "z ~ x * factor(time)", **model}, analyses)


SCENARIOS = [
    Scenario(
        "Three unequal strata",
        """Visits of 2,500 subjects are sampled with the probabilities 0.3, 0.1 and 0.9 for a low, middle and high Z.
        The response is normal, and Z follows a multinomial logit in it. The contrast joins the two tails, gives them
        the share of them that was sampled, and takes a quadratic h.""",
        samples.three_strata,
        samples.LINEAR,
        {"family": "normal"},
        [_IPW, _SOR, Analysis("SOR, two strata", {"hfunc": "cbind(y, y^2)"}, True, samples.three_strata_as_two)],
    ),
    Scenario(
        "A Z that the response determines",
        "The same, but Z is the band in which the response lies, with cuts at -0.8 and 1.5.",
        samples.bands_of_the_response,
        samples.LINEAR,
        {"family": "normal"},
        [_IPW, _SOR],
    ),
    Scenario(
        "The cohort's counts",
        """Of 4,000 subjects, 200 are drawn from each of six cells: x by three bands of a cheap score. The response is
        0 or 1, the auxiliary model is saturated, and the working correlation is exchangeable.""",
        samples.counted_cohort,
        samples.LOGISTIC,
        _SATURATED | _EXCHANGEABLE,
        [_IPW, _SMOOTHED, _SOR],
    ),
    Scenario(
        "An uncertain prevalence",
        f"""The same response and models, with 300 subjects from each cell of x by a yes/no Z. Each sample has its own
        outside survey of {samples.OUTSIDE_SURVEY} people for each x, which estimates a prevalence of 0.2. The contrast
        leaves out `se`.""",
        samples.outside_prevalence,
        samples.LOGISTIC,
        _SATURATED | _EXCHANGEABLE,
        [_IPW, _SOR, Analysis("SOR, no `se`", {}, True, samples.prevalence_taken_as_exact)],
    ),
    Scenario(
        "Calibration, with an expensive response",
        """A Poisson count is measured for about 1,000 of 4,000 subjects, drawn by three bands of a cheap score.
        `calibrate` has that score, and the working correlation is exchangeable.""",
        samples.expensive_response,
        samples.LINEAR,
        {"family": "poisson", "calibrate": "~ score"} | _EXCHANGEABLE,
        [_IPW, _CALIBRATED],
    ),
    Scenario(
        "Calibration, with an expensive covariate",
        """All 4,000 subjects have a 0/1 response. About 1,100 are drawn by their number of ones, and have an exposure
        measured, which is the fourth coefficient. `calibrate` has a proxy whose correlation with it is 0.7.""",
        samples.expensive_covariate,
        np.append(samples.LOGISTIC, samples.EXPOSURE_EFFECT),
        {"y_formula": "y ~ x + time + exposure", "calibrate": "~ proxy"},
        [_IPW, _CALIBRATED],
    ),
    Scenario(
        "Calibration, with sampled visits",
        """A normal response is measured at about 2,000 of the 7,500 visits of 2,500 subjects. They are drawn by three
        bands of a cheap score at each visit, which `calibrate` has too.""",
        samples.expensive_visits,
        samples.LINEAR,
        {"family": "normal", "calibrate": "~ score"},
        [_IPW, _CALIBRATED],
    ),
    _wrong_family(
        "A wrong family: zero-inflated counts",
        """In this study and the next two, about 1,100 of 4,000 subjects are drawn, with the probabilities 0.15 and 0.8.
        Z is drawn first, and each response's distribution at Z = 1 is an exponential tilt of that at Z = 0. So the
        auxiliary model is exactly true, given all of a subject's covariates. The exchangeable fits have
        `scale_fix=False`. Here about half of the sampled counts are 0, and the family is Poisson.""",
        samples.zero_inflated,
        samples.LINEAR,
        family="poisson",
    ),
    _wrong_family(
        "A wrong family: a bounded score",
        "The score runs from 0 to 9 and is piled at both ends. The family is binomial, with 9 trials.",
        samples.bounded_score,
        samples.LOGISTIC,
        y_formula=f"cbind(y, {samples.TOP_SCORE} - y) ~ x + time",
    ),
    _wrong_family(
        "A wrong family: a skewed measurement",
        "The response is exponential at each Z, to two decimals. The family is normal.",
        samples.skewed_measurement,
        samples.SKEWED,
        family="normal",
    ),
]


@dataclass(frozen=True)
class Fits:
    """`estimates` and `errors` are (samples, coefficients), and leave out the samples that `failed`."""

    estimates: np.ndarray
    errors: np.ndarray
    failed: int
    warned: int


def fit_samples(scenario: Scenario, replicates: int) -> list[Fits]:
    """Return the fits of each of the scenario's analyses. They all see the same samples."""
    return [_fit_by(analysis, scenario, replicates) for analysis in scenario.analyses]


def _fit_by(analysis: Analysis, scenario: Scenario, replicates: int) -> Fits:
    estimates, errors, warned = [], [], 0
    for number in range(replicates):
        generator = np.random.default_rng([SEED, zlib.crc32(scenario.title.encode()), number])
        study = (analysis.draw or scenario.draw)(generator)
        arguments: dict[str, Any] = _MODEL | scenario.model | analysis.arguments | study
        try:
            with warnings.catch_warnings(action="ignore", category=pysor.SORWarning):
                fit = pysor.sor(**arguments)
        except pysor.SORError:
            continue
        if fit.converged:
            estimates.append(fit.coefs)
            errors.append(fit.se_coefs)
            warned += bool(fit.notes)
    return Fits(np.array(estimates), np.array(errors), replicates - len(estimates), warned)


def _all_fits(replicates: int, jobs: int) -> Iterator[list[Fits]]:
    fit = partial(fit_samples, replicates=replicates)
    if jobs == 1:
        yield from map(fit, SCENARIOS)
    else:
        with ProcessPoolExecutor(jobs if jobs > 0 else None) as workers:
            yield from workers.map(fit, SCENARIOS)


def _listed(values: np.ndarray, decimals: int) -> str:
    return ", ".join(f"{value:z.{decimals}f}" for value in values)


def _line(page: Page, scenario: Scenario, analysis: Analysis, fits: Fits, first: Fits) -> dict[str, object]:
    off, spread = fits.estimates - scenario.truth, fits.estimates.std(axis=0, ddof=1)
    coverage = (np.abs(off) < _Z * fits.errors).mean(axis=0)
    efficiency = ((first.estimates - scenario.truth) ** 2).mean(axis=0) / (off**2).mean(axis=0)
    met = not fits.failed and _COVERAGE[0] <= coverage.min() and coverage.max() <= _COVERAGE[1]
    return {
        "Analysis": analysis.name,
        "Coverage, %": _listed(100 * coverage, 1),
        "Bias / SD": _listed(off.mean(axis=0) / spread, 2),
        "Mean SE / SD": _listed(fits.errors.mean(axis=0) / spread, 2),
        "Efficiency": _listed(efficiency, 2),
        "Failed": fits.failed,
        "Warned": fits.warned,
        "Met": "a contrast" if analysis.is_contrast else page.target(met, f"{scenario.title}: {analysis.name}"),
    }


def run(options: argparse.Namespace) -> Page:
    page = Page("Coverage by design and estimator", "designs")
    chance_error = 100 * np.sqrt(0.95 * 0.05 / options.replicates)
    page.say(
        f"""Each line has {options.replicates:,} samples, drawn with plain numpy. Subjects have three correlated visits,
        and the model is `y ~ x + time` with a 0/1 x. Each cell lists the coefficients in that order, from the
        intercept on. The target is that every 95% interval covers at {100 * _COVERAGE[0]:.0f} to
        {100 * _COVERAGE[1]:.0f}%, and that no fit fails. By chance alone a coverage has a standard deviation of
        {chance_error:.1f} points, and a bias one of {options.replicates**-0.5:.2f}. SD is the standard deviation of
        the estimates. Efficiency is the mean squared error of the table's first line over that of the line."""
    )
    for scenario, fits in zip(SCENARIOS, _all_fits(options.replicates, options.jobs), strict=True):
        page.heading(scenario.title)
        page.say(scenario.description)
        lines = (_line(page, scenario, *pair, fits[0]) for pair in zip(scenario.analyses, fits, strict=True))
        page.growing_table(lines, options.out / "designs.md")
    return page
