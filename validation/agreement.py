"""pysor against R, case by case. SOR 0.23.1 answers live, or from the records of a live run."""

import argparse
import hashlib
import json
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

import pysor
from pysor import SORError
from pysor.api import make_call
from pysor.formula.values import Factor, numbers
from r_compat import RSetupError
from r_compat.bridge import shared_session
from r_compat.live.comparison import judge, run_in_r
from r_compat.live.report import Report, Run
from r_compat.numbers.departures import DEPARTURES
from r_compat.source.rcall import RCall
from validation.agreement_weighted import add_weighted_fits
from validation.cases import Case, cases, data_set
from validation.pages import RECORDS, Page

RECORD = RECORDS / "sor.json"
LOGISTIC_RECORD = RECORDS / "sor-logistic.json"
_TIME_LIMIT = 60  # seconds
_FRACTION = re.compile(r"\d+\.\d+(?:e[-+]\d+)?|\d+e-\d+")
_SAME_FRACTION = 1e-6


def data_hash(case: Case) -> str:
    return hashlib.sha256(case.data.to_csv(float_format="%.10g", lineterminator="\n").encode()).hexdigest()


def fingerprint(call: RCall) -> dict[str, Any]:
    """A hash of the R code and of the names, kinds and levels of its objects, and the fractions in both.

    The fractions stand apart from the hash, because some come from a fit and differ in their last digits by machine.
    """
    parts = [_FRACTION.sub("#", call.code())]
    fractions = [float(text) for text in _FRACTION.findall(call.code())]
    for name, value in (call.columns | call.unused | call.made | call.variables).items():
        kind = (value.text, value.ordered, value.levels) if isinstance(value, Factor) else type(value).__name__
        parts.append(f"{name} {name in call.variables} {kind}")
        cells = np.nan_to_num(value.codes if isinstance(value, Factor) else numbers(value).ravel(), nan=-1)
        # Unequal weights, so that the order of the rows counts.
        fractions.append(float(f"{cells @ np.sqrt(np.arange(1, len(cells) + 1)):.10g}"))
    return {"sha256": hashlib.sha256("\n".join(parts).encode()).hexdigest(), "fractions": fractions}


def is_recorded_call(call: RCall, then: dict[str, Any]) -> bool:
    now = fingerprint(call)
    return now["sha256"] == then["sha256"] and np.allclose(now["fractions"], then["fractions"], _SAME_FRACTION, 1e-8)


def live(case: Case, versions: dict[str, str]) -> tuple[Report, dict[str, Any]]:
    """The report, and a record of what R was given and what it returned."""
    record: dict[str, Any] = {"data_sha256": data_hash(case)}

    def runner(which: str, call: RCall) -> Run:
        run = run_in_r(call, _TIME_LIMIT)
        record[which] = {"call": fingerprint(call), "answer": vars(run)}
        if call.after:
            unscaled = run_in_r(replace(call, after=[]), _TIME_LIMIT)
            record[which]["unscaled"] = {"coefs": unscaled.coefs, "se.coefs": unscaled.se_coefs}
        return run

    report = judge(make_call(**case.arguments, data=case.data), case.variables, runner, versions)
    return report, record | {"verdict": report.verdict}


def recorded(case: Case, records: dict[str, Any]) -> Report:
    """The report from R's recorded answers, which count only for the data and the code that R was given."""
    record = records["cases"].get(case.name, {})
    advice = "Run: python -m validation agreement --record"
    if record.get("data_sha256") != data_hash(case):
        raise SORError(f"There is no record of {case.name!r} on this data. {advice}")

    def runner(which: str, call: RCall) -> Run:
        if which not in record:
            return Run(error="it was not recorded.")
        if not is_recorded_call(call, record[which]["call"]):
            raise SORError(f"The R call for {case.name!r} has changed since it was recorded. {advice}\n{call.code()}")
        return Run(**record[which]["answer"])

    return judge(make_call(**case.arguments, data=case.data), case.variables, runner, records["versions"])


def beside_second_judge(record: dict[str, Any]) -> tuple[Run, Run]:
    """pysor's fit of a binary data set, and the one recorded from SOR.logistic."""
    case = Case(record["level"], data_set("binomial", record["level"]), {})
    if record["data_sha256"] != data_hash(case):
        raise SORError("SOR.logistic was run on other data.")
    model = ("y ~ x * time", "z ~ x + time", "~ time")
    fit = pysor.sor(*model, id="id", pi1_pi0_ratio="ratio", CORSTR=record["CORSTR"], data=case.data)
    return Run(list(fit.coefs), list(fit.se_coefs)), Run(record["coefs"], record["se_coefs"])


def run(options: argparse.Namespace) -> Page:
    if options.recorded and options.record:
        raise SORError("--record runs R and --recorded does not. Give one.")
    if options.recorded:
        records = json.loads(RECORD.read_text(encoding="utf-8"))
        reports = {case.name: recorded(case, records) for case in cases()}
    else:
        versions = shared_session().versions()
        results = {case.name: live(case, versions) for case in tqdm(cases(), desc="cases")}
        reports = {name: report for name, (report, _) in results.items()}
        if options.record:
            lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(record)}" for name, (_, record) in results.items())
            RECORD.write_text(f'{{"versions": {json.dumps(versions)}, "cases": {{\n{lines}\n}}}}\n', encoding="utf-8")
    page = _page(reports)
    try:
        add_weighted_fits(page)
    except RSetupError:  # only under --recorded can R be absent
        page.say("The IPW, calibrated and naive fits need R itself, and are left out of this run.")
    return page


def _gap(first: Run, second: Run | None) -> str:
    return "" if second is None else "fails" if second.error else f"{first.gap(second):.0e}"


def _page(reports: dict[str, Report]) -> Page:
    page, counts = Page("Agreement with R", "agreement"), Counter(report.verdict for report in reports.values())
    versions = ", ".join(f"{name} {next(iter(reports.values())).versions[name]}" for name in ("R", "SOR", "rpy2"))
    page.say(
        f"""{len(reports)} calls on simulated data, each run through pysor and R ({versions}): **{counts["agree"]}
        agree, {counts["explained"]} are explained, {counts["unchecked"]} are unchecked and {counts["differ"]} differ.**
        [Coming from R](../from-r.md) defines the verdicts and numbers the departures."""
    )
    page.say(
        """A gap is the largest difference in an estimate, in standard errors, or the largest relative difference in a
        standard error. R is given each call as it was written, with the whole data frame. Its answers are kept in
        `validation/records/sor.json` with a hash of each data set and each R call, and the tests hold pysor and
        `r_compat.sor` to them. `--record` rewrites them, and with `--recorded` this part needs no R."""
    )
    rows: list[dict[str, object]] = [
        {
            "Case": f"`` {name} ``" if "`" in name else f"`{name}`",
            "Verdict": report.verdict,
            "Departures": ", ".join(str(d.number) for d in DEPARTURES if str(d) in report.departures),
            "R to pysor": _gap(report.pysor, report.r),
            "R's equivalent call to pysor": _gap(report.pysor, report.r_equivalent),
            "r_compat to R": _gap(report.r, report.r_compat),
        }
        for name, report in reports.items()
    ]
    page.table(rows)
    page.misses += [f"{name}: {report.reason}" for name, report in reports.items() if report.verdict == "differ"]
    _add_second_judge(page)
    return page


def _add_second_judge(page: Page) -> None:
    records = json.loads(LOGISTIC_RECORD.read_text(encoding="utf-8"))
    page.heading("A second judge for binary responses")
    page.say(
        f"""SOR 0.23.1 makes no correction for a binary response, so as called it cannot judge one. Jonathan
        Schildcrout's earlier code for that case, SOR.logistic, can. It was run once on the same simulated data, and its
        answers are kept in `validation/records/sor-logistic.json`. The command above fits pysor again and compares with
        those. {records["note"]} Under `exchangeable` geepack estimates the correlation a little differently."""
    )
    rows: list[dict[str, object]] = [
        {"Case": name, "SOR.logistic to pysor": _gap(*beside_second_judge(record))}
        for name, record in records["cases"].items()
    ]
    page.table(rows)
