"""Coverage in a subgroup and with clinics, and how often a correctly analysed study gets a warning about its rows."""

import argparse
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pysor
from pysor.diagnostics.compared_fits import ComparedFits
from validation.pages import Page
from validation.public import SETTINGS, Setting
from validation.replication import accuracy, estimates_of, replicated

_SUBJECTS, _VISITS, _CLINICS = 6000, 3, 60
_LEAST_COVERAGE, _MOST_COVERAGE = 93, 97
_MOST_WARNED = 5  # percent
# The words by which each warning is known.
_GUARDS = {
    "Something else chose the rows": "the sampling does not explain",
    "Nonresponse is corrected twice": "may be corrected twice",
    "Visits are duplicated": "duplicated",
    "The counts are of rows": "may be of rows",
    "The unsampled are in the fit": "have only one visit",
    "The sample differs from the cohort": "more than chance allows",
    "Calibration differs from IPW": "Calibration and IPW should agree",
}


def _cohort(generator: np.random.Generator, between_clinics: float) -> pd.DataFrame:
    """A normal response of variance 1, of which that share lies between clinics. Z follows each subject's first."""
    clinic, gene = generator.integers(_CLINICS, size=_SUBJECTS), 1 * (generator.random(_SUBJECTS) < 0.4)
    exposed = clinic % 2 if between_clinics else generator.integers(2, size=_SUBJECTS)
    level = generator.normal(0, between_clinics**0.5, _CLINICS)[clinic]
    level += generator.normal(0, (0.5 - between_clinics) ** 0.5, _SUBJECTS)
    slope = 0.3 + (0 if between_clinics else 0.3 * gene)
    y = (
        (slope * exposed + level)[:, None]
        + 0.1 * np.arange(_VISITS)
        + generator.normal(0, 0.5**0.5, (_SUBJECTS, _VISITS))
    )
    score = y[:, 0] + generator.normal(size=_SUBJECTS)
    z = 1 * (score > 2)
    chosen = generator.random(_SUBJECTS) < np.where(z == 1, 0.7, 0.09)
    people = pd.DataFrame(
        {"clinic": clinic, "exposed": exposed, "z": z, "score": score, "gene": gene, "chosen": chosen}
    )
    rows = people.loc[people.index.repeat(_VISITS)].rename_axis("id").reset_index()
    return rows.assign(time=np.tile(np.arange(_VISITS), _SUBJECTS), y=y.ravel())


def _analyse(between_clinics: float, generator: np.random.Generator) -> dict[str, np.ndarray]:
    everyone = _cohort(generator, between_clinics)
    study: dict[str, Any] = {"data": everyone[everyone["chosen"]], "cohort": everyone.drop(columns=["y", "gene"])}
    study |= {"id": "id", "family": "normal", "calibrate": "~ score * I(time > 0)", "hfunc": "cbind(y, y^2)"}
    terms = "exposed + factor(time)"
    fit = partial(pysor.sor, "y ~ exposed + time", f"z ~ {terms}", "~ I(time > 0)", **study)
    options: dict[str, dict[str, Any]] = {'subset="gene == 1"': {"subset": "gene == 1"}}
    if between_clinics:
        options = {"no cluster": {}, 'cluster="clinic"': {"cluster": "clinic"}}
        options["the same, corrected"] = {"cluster": "clinic", "cov_type": "bias_reduced"}
    found = {}
    for title, option in options.items():
        first = fit(method="calibrated", **option)
        found[f"{title}|Calibrated"], found[f"{title}|IPW"] = estimates_of(first), estimates_of(first.ipw())
        found[f"{title}|SOR"] = estimates_of(fit(**option))
    return found


def _said(setting: Setting, generator: np.random.Generator) -> list[str]:
    """Which warnings a correct analysis gets from its cohort and from its counts, with weights that are mere noise."""
    everyone, _ = setting.draw(generator)
    everyone["noise"] = generator.uniform(0.5, 2, len(everyone))[everyone[setting.id]]
    model: dict[str, Any] = setting.model | {"w1_formula": "z ~ 1", "w2_formula": "~ 1", "weights": "noise"}
    units = everyone[everyone["first"] == 1] if setting.by_subject else everyone
    calibrated = pysor.sor(**model, data=everyone, cohort=everyone, calibrate=setting.calibrate, method="calibrated")
    counted = pysor.sor(**model, data=everyone.dropna(), sampling=units["z"].value_counts(), method="ipw")
    text = " ".join([*calibrated.notes, *counted.notes])
    if ComparedFits(calibrated._fitted, calibrated._fitted.prepared).calibration_difference:
        text += _GUARDS["Calibration differs from IPW"]
    return [name for name, words in _GUARDS.items() if words in text]


def run(options: argparse.Namespace) -> Page:
    page = Page("Subgroups, clinics and the warnings about rows", "subgroups")
    page.say(
        f"""Each of {options.replicates} cohorts has {_SUBJECTS:,} subjects with {_VISITS} visits and a normal response,
        and about 870 are sampled on a marker of the first response. The model is `y ~ exposed + time`. The table has
        the percent coverage of 95% intervals. Its Monte Carlo error is about
        {100 * (0.95 * 0.05 / options.replicates) ** 0.5:.1f}, and the target is {_LEAST_COVERAGE} to
        {_MOST_COVERAGE}."""
    )
    descriptions = {
        0.0: ("A subgroup", "The subgroup is the 40% with a gene that is known only for the sampled."),
        0.05: (
            f"{_CLINICS} clinics",
            """Half of the clinics are exposed, and 5% of the variance lies between clinics. "Corrected" adds
            `cov_type="bias_reduced"`.""",
        ),
    }
    for between_clinics, (title, text) in descriptions.items():
        results = replicated(options, title, partial(_analyse, between_clinics))
        truth, rows = np.array([0, 0.3 if between_clinics else 0.6, 0.1]), []
        for name in results[0]:
            coverage, (given, method) = accuracy([each[name] for each in results], truth)[1], name.split("|")
            row: dict[str, object] = {"Given": given, "Estimator": method}
            row |= {
                term: f"{value:.1f}" for term, value in zip(("Intercept", "exposed", "time"), coverage, strict=True)
            }
            if given != "no cluster":
                is_met = coverage.min() >= _LEAST_COVERAGE and coverage.max() <= _MOST_COVERAGE
                row["Target met"] = page.target(is_met, f"{title}: {given}, {method}")
            rows.append(row)
        page.heading(title)
        page.say(f"{text} {options.replicates - len(results)} samples had a fit that failed.")
        page.table(rows)
    _guards(page, options)
    return page


def _guards(page: Page, options: argparse.Namespace) -> None:
    each = argparse.Namespace(**vars(options) | {"replicates": max(options.replicates // 10, 1)})
    said = [one for name, setting in SETTINGS.items() for one in replicated(each, name, partial(_said, setting))]
    counts, share = Counter(name for one in said for name in one), 100 * np.mean([bool(one) for one in said])
    page.heading("Warnings on correctly analysed studies")
    page.say(
        f"""{len(said)} studies were drawn, in equal numbers from each of the [real cohorts](cohorts.md). Each was given
        `weights` that are mere noise, and was fitted by calibration to its cohort and by IPW from its counts. Some
        warning about the rows spoke on {share:.1f}% of them. The target of under {_MOST_WARNED}% is met:
        {page.target(share < _MOST_WARNED, "warnings on correctly analysed studies")}."""
    )
    page.table([{"Warning": name, "Studies": counts[name]} for name in _GUARDS])
