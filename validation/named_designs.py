"""Nested case-control, case-cohort and clinic studies, judged by the truth of generated cohorts."""

import argparse
from functools import partial

import numpy as np

import pysor
from validation.design_studies import DOUBTFUL_STUDIES, STUDIES, Study
from validation.pages import Page
from validation.replication import accuracy, estimates_of, replicated, span

_METHODS = {"ipw": "IPW", "calibrated": "Calibrated"}
_LEAST_COVERAGE = 93
_MOST_WARNED = 2
_SMALL_SAMPLE = "The sample is small for this model"
_OF_FOLLOW_UP_TIME = "the sampled were followed for"


def analyse(study: Study, generator: np.random.Generator) -> dict[str, tuple[np.ndarray, list[str]]]:
    """For each method, the estimates that have a truth with their half widths; and the warnings."""
    arguments = study.draw(generator)
    found = {}
    for method in _METHODS:
        fit = pysor.sor(**arguments, method=method)
        if any(note.startswith(_SMALL_SAMPLE) for note in fit.notes):
            fit = pysor.sor(**arguments, method=method, cov_type="bias_reduced", t_reference=True)
        judged = [fit.coefnames.index(name) for name in study.truth]
        found[method] = estimates_of(fit)[:, judged], fit.notes
    return found


def _rows(
    page: Page, options: argparse.Namespace, name: str, study: Study, has_target: bool
) -> list[dict[str, object]]:
    results = replicated(options, name, partial(analyse, study))
    truth = np.array(list(study.truth.values()))
    of_ipw = accuracy([each["ipw"][0] for each in results], truth)[0]
    rows = []
    for method, title in _METHODS.items():
        estimates = [each[method][0] for each in results]
        notes = [each[method][1] for each in results]
        squared_error, coverage = accuracy(estimates, truth)
        values = np.array(estimates)[:, 0]
        warned = 100 * np.mean([bool(each) for each in notes])
        row: dict[str, object] = {
            "Study": name,
            "Method": title,
            "Samples": len(results),
            "Bias": f"{np.max(np.abs(values.mean(axis=0) - truth) / values.std(axis=0)):.2f}",
            "Coverage": span(coverage, 1) if len(truth) > 1 else f"{coverage[0]:.1f}",
            "Efficiency": f"{np.mean(of_ipw / squared_error):.2f}",
            "Warned": f"{warned:.1f}",
            "Of follow-up": f"{100 * np.mean([_OF_FOLLOW_UP_TIME in ' '.join(each) for each in notes]):.1f}",
        }
        if has_target:
            is_met = coverage.mean() >= _LEAST_COVERAGE and warned <= _MOST_WARNED
            row["Target met"] = page.target(is_met, f"{name}, {title}")
        rows.append(row)
    return rows


def run(options: argparse.Namespace) -> Page:
    page = Page("Risk sets, subcohorts and clinics", f"named_designs --replicates {options.replicates}")
    page.say(
        """Each sample comes from a new cohort of `validation/design_studies.py`, and is judged by the coefficients that
        generated it. A fit that warns of a small sample is made again with the correction that it names. Bias is the
        largest over the coefficients, in their standard deviations. Coverage is the range over them, in percent.
        Efficiency is IPW's mean squared error over the method's. Warned is the percentage of fits with any warning,
        and the next column is that with the warning that the sampled were followed for longer or less time."""
    )
    page.heading("Correct analyses")
    page.say(f"The target is a mean coverage of at least {_LEAST_COVERAGE}%, with at most {_MOST_WARNED}% warned.")
    page.table([row for name, study in STUDIES.items() for row in _rows(page, options, name, study, True)])
    page.heading("Analyses that should draw a warning")
    page.table([row for name, study in DOUBTFUL_STUDIES.items() for row in _rows(page, options, name, study, False)])
    return page
