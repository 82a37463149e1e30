"""pysor against SOR 0.23.1, case by case: live, or from the records of a live run."""

import argparse
import hashlib
import json
from collections import Counter
from typing import Any

from tqdm.auto import tqdm

from pysor import SORError
from pysor.api import make_call
from r_compat.bridge import shared_session
from r_compat.comparison import judge, run_in_r
from r_compat.departures import DEPARTURES
from r_compat.rcall import RCall
from r_compat.report import Report, Run
from validation.cases import Case, cases
from validation.pages import RECORDS, Page

RECORD = RECORDS / "sor.json"


def data_hash(case: Case) -> str:
    return hashlib.sha256(case.data.to_csv(float_format="%.10g", lineterminator="\n").encode()).hexdigest()


def live(case: Case, versions: dict[str, str]) -> tuple[Report, dict[str, Any]]:
    """The report, and a record of what R returned."""
    record: dict[str, Any] = {"data_sha256": data_hash(case)}

    def runner(which: str, call: RCall) -> Run:
        record[which] = vars(run := run_in_r(call, 60))
        return run

    report = judge(make_call(**case.arguments, data=case.data), {}, runner, versions)
    return report, record | {"verdict": report.verdict}


def recorded(case: Case, records: dict[str, Any]) -> Report:
    record = records["cases"].get(case.name, {})
    if record.get("data_sha256") != data_hash(case):
        raise SORError(
            f"There is no record of {case.name!r} on this data. Run: python -m validation agreement --record"
        )
    call = make_call(**case.arguments, data=case.data)
    return judge(
        call, {}, lambda which, _: Run(**record.get(which, {"error": "it was not recorded."})), records["versions"]
    )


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
    return _page(reports)


def _gap(first: Run, second: Run | None) -> str:
    return "" if second is None else "fails" if second.error else f"{first.gap(second):.0e}"


def _page(reports: dict[str, Report]) -> Page:
    page, counts = Page("Agreement with R", "agreement"), Counter(report.verdict for report in reports.values())
    versions = ", ".join(f"{name} {version}" for name, version in next(iter(reports.values())).versions.items())
    page.say(
        f"""{len(reports)} calls on simulated data, each run through pysor and R ({versions}): **{counts["agree"]}
        agree, {counts["explained"]} are explained, {counts["unchecked"]} are unchecked and {counts["differ"]} differ.**
        [Coming from R](../from-r.md) defines the verdicts and numbers the departures."""
    )
    page.say(
        """A gap is the largest difference in an estimate, in standard errors, or the largest relative difference in a
        standard error. R's answers are kept in `validation/records/sor.json` with a hash of each data set, and the
        tests hold pysor and `r_compat.sor` to them. `--record` rewrites them, and `--recorded` needs no R."""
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
    return page
