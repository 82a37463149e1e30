"""The part of the page on agreement that puts IPW, calibrated and naive fits of real cohorts to survey and geepack."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

import r_compat
from r_compat import Report
from validation.pages import SEED, Page
from validation.planted import PLANTED
from validation.public import SETTINGS, Setting

_FEWER = 2  # so that this part of the page takes under a minute
_CLUSTERS = 60
_WITH_PLANTED_ERRORS = "Doctor visits"


def _calls(setting: Setting) -> dict[str, dict[str, Any]]:
    """Each analysis of one sample from the cohort, by its title."""
    generator = np.random.default_rng(SEED)
    everyone, probabilities = setting.draw(generator, _FEWER)
    subjects = everyone[setting.id].to_numpy()
    everyone["clinic"] = generator.integers(_CLUSTERS, size=subjects.max() + 1)[subjects]
    everyone["chosen"] = (generator.random(subjects.max() + 1) < 2 / 3)[subjects]
    units = everyone[everyone["first"] == 1] if setting.by_subject else everyone
    counts = units.groupby("z").size().reset_index(name="count")
    sample = setting.model | {"data": everyone.dropna()}
    cohort = setting.model | {"data": everyone, "cohort": everyone}
    calibrated = cohort | {"method": "calibrated", "calibrate": setting.calibrate}
    calls = {
        "naive": sample | {"method": "naive"},
        "IPW, probabilities": sample | {"method": "ipw", "sampling": probabilities},
        "IPW, counts": sample | {"method": "ipw", "sampling": counts},
        "IPW, cohort": cohort | {"method": "ipw"},
        "IPW, cohort, subgroup": cohort | {"method": "ipw", "subset": "chosen"},
        "calibrated": calibrated,
        "calibrated, subgroup, clusters": calibrated | {"subset": "chosen", "cluster": "clinic"},
    }
    if setting.time and setting.by_subject:
        calls["IPW, cohort, exchangeable"] = calls["IPW, cohort"] | {"CORSTR": "exchangeable"}
    return calls


def add_weighted_fits(page: Page) -> None:
    reports = {
        (cohort, title): r_compat.compare(**call)
        for cohort, setting in tqdm(SETTINGS.items(), desc="cohorts")
        for title, call in _calls(setting).items()
    }
    counts = Counter(report.verdict for report in reports.values())
    versions = {name: version for report in reports.values() for name, version in report.versions.items()}
    page.heading("IPW, calibrated and naive fits")
    page.say(
        f"""{len(reports)} fits, each run through pysor and through R's survey {versions.get("survey")} or geepack
        {versions.get("geepack")}: **{counts["agree"]} agree, {counts["explained"]} are explained,
        {counts["unchecked"]} are unchecked and {counts["differ"]} differ.** Each setting of
        [Real cohorts](cohorts.md), where the data are credited, gives one sample of half the size used there. The
        subgroup is two thirds of the subjects, and there are {_CLUSTERS} clusters. Both are assigned at random."""
    )
    page.say(
        """R finds the rows and the weights from the design. For a calibrated fit it is handed the variables to rake
        to, and does the raking itself. "The package's own" columns are its answer as it stands: the largest difference
        in an estimate, in standard errors, and in a standard error, in percent. The last column is the gap once R has
        worked out [pysor's definitions](../from-r.md#ipw-calibrated-and-naive-fits) from its own fit. With clusters,
        with sampled visits and with a working correlation, the package's own variance takes the weights as known."""
    )
    page.table([_row(cohort, title, report) for (cohort, title), report in reports.items()])
    unsettled = {key: report for key, report in reports.items() if report.verdict in ("differ", "unchecked")}
    page.misses += [f"{cohort}, {title}: {report.reason}" for (cohort, title), report in unsettled.items()]
    _add_planted_errors(page)


def _row(cohort: str, title: str, report: Report) -> dict[str, object]:
    of_estimates, of_errors = (np.abs(gaps).max() for gaps in report.pysor.gaps(report.r))
    return {
        "Cohort": cohort,
        "Fit": title,
        "Rows": f"{report.nobs:,}",
        "Package": report.package,
        "Verdict": report.verdict,
        "The package's own estimates": "fails" if report.r.error else f"{of_estimates:.0e}",
        "The package's own errors, %": "fails" if report.r.error else f"{100 * of_errors:.2f}",
        "With pysor's definitions": f"{report.pysor.gap(report.r_equivalent):.0e}" if report.r_equivalent else "",
    }


def _add_planted_errors(page: Page) -> None:
    page.heading("Planted errors")
    page.say(
        f"""Each of these errors was put into pysor for one comparison, on the sample of "{_WITH_PLANTED_ERRORS}" with
        its cohort. An error is caught if the same call passes without it, and has the verdict "differ" with it."""
    )
    call = _calls(SETTINGS[_WITH_PLANTED_ERRORS])["IPW, cohort"]
    rows = []
    for title, error in PLANTED.items():
        passes_without = r_compat.compare(**call | error.arguments).verdict in ("agree", "explained")
        with error.in_place():
            report = r_compat.compare(**call | error.arguments)
        gap = report.pysor.gap(report.r_equivalent or report.r)
        is_caught = page.target(passes_without and report.verdict == "differ", f"The planted error was missed: {title}")
        rows.append({"Error": title, "Method": error.arguments["method"], "Gap": f"{gap:.0e}", "Caught": is_caught})
    page.table(pd.DataFrame(rows))
