"""The record of a comparison: what it has, what it must not have, and what its checksums depend on."""

import hashlib
import html
import json
from datetime import UTC, datetime

import pandas as pd
import pytest

import pysor
import r_compat
from pysor.api import make_call
from r_compat.__main__ import main
from r_compat.live.judging import first_report
from r_compat.live.session import Reply
from tests.samples import arguments, sample

IPW = arguments(method="ipw")


@pytest.fixture
def survey(r_package):
    r_package("survey")


def saved(report, folder):
    report.save(folder / "record.json")
    report.save(folder / "record.html")
    return (folder / "record.json").read_text(), html.unescape((folder / "record.html").read_text())


def test_the_record_and_the_printed_report_have_the_provenance(survey, counts, tmp_path):
    report = r_compat.compare(**IPW, data=counts)
    text, page = saved(report, tmp_path)
    record = json.loads(text)
    fit = pysor.sor(**IPW, data=counts)
    assert record["pysor"]["coefs"] == pytest.approx(list(fit.coefs))
    assert record["r_equivalent"]["se_coefs"] == pytest.approx(list(fit.se_coefs))
    assert (record["verdict"], record["nobs"], record["tolerance"]) == ("explained", len(counts), 1e-5)
    assert {"R", "survey", "rpy2", "pysor", "Python", "numpy"} <= set(record["versions"])
    assert abs((datetime.now(UTC) - datetime.fromisoformat(record["date"])).total_seconds()) < 600
    assert record["r_code"] in page
    facts = [record["date"], record["checksums"]["data"], "method='ipw'", "survey::svyglm(y ~ x + time", "1e-05"]
    facts += [f"{name} {version}" for name, version in record["versions"].items()]
    facts += [f"{len(counts)} rows", f"{fit.coefs['x']:.6f}", "Verdict: explained"]
    for shown in (page, " ".join(str(report).split())):
        assert [fact for fact in facts if fact not in shown] == []


def test_the_equivalent_call_of_sor_is_printed_and_filed(r_sor, tmp_path):
    report = r_compat.compare(**arguments("binomial"), data=sample("binomial", 200))
    assert 'family = "poisson"' in report.r_equivalent_call and 'family = "binomial"' in report.r_call
    for shown in (saved(report, tmp_path)[1], " ".join(str(report).split())):
        assert report.r_equivalent_call in shown and "SOR 0.23.1" in shown


def test_the_record_holds_no_rows_even_where_a_message_quotes_them(r, survey, counts, tmp_path, monkeypatch):
    counts["id"] = "SECRET" + counts.id.astype(str)
    counts.loc[0, "id"] += " "  # the warning about this quotes the id
    counts["age"] = 987654.321 + counts.age
    call = IPW | {"y_formula": "y ~ x + scale(age)", "data": counts, "weights": counts.age.to_numpy()}
    report = r_compat.compare(**call)
    assert "SECRET" in str(report)
    texts = [*saved(report, tmp_path)]

    run = r.run
    failure = Reply(None, "no level SECRET1", ("SECRET2 is odd",), 0.1)
    monkeypatch.setattr(r, "run", lambda code, *rest: failure if rest else run(code))
    report = r_compat.compare(**call)
    assert report.verdict == "unchecked" and "SECRET" in report.reason
    texts += saved(report, tmp_path)
    assert not [text for text in texts if "SECRET" in text or "9877" in text]


def checksums(**changes):
    return first_report(make_call(**IPW | changes), {}, {})[1].checksums


def test_the_checksum_is_that_of_the_manual():
    data = pd.DataFrame({"y": [1, 0, 2.5, 3, None], "arm": ["a", "b", "a", "b", None]})
    lines = '["y", "1", "0", "2.5", "3", null]\n["arm", "a", "b", "a", "b", null]\n'
    report = first_report(make_call("y ~ arm", family="normal", method="naive", data=data), {}, {})[1]
    assert report.checksums == {"data": hashlib.sha256(lines.encode()).hexdigest()}


def test_a_checksum_changes_with_any_cell_of_any_frame_or_vector(counts):
    def call(age=0.0, count=400, weight=1.0):
        data = counts.assign(age=counts.age + age * (counts.index == 7))
        weights = [weight, *[1.0] * (len(counts) - 1)]
        return checksums(data=data, pi1_pi0_ratio=1, sampling={"z": [0, 1], "count": [count, 300]}, weights=weights)

    before = call()
    for name, after in {"data": call(age=1e-9), "sampling": call(count=401), "weights": call(weight=2.0)}.items():
        assert [key for key in before if before[key] != after[key]] == [name]


def test_the_command_files_the_same_record(survey, counts, tmp_path, capsys):
    counts.to_csv(path := tmp_path / "study.csv", index=False)
    words = ["compare", str(path), "--y-formula=y ~ x + time", "--w1-formula=z ~ 1", "--id=id", "--family=poisson"]
    words += ["--pi1-pi0-ratio=6", "--method=ipw"]
    files = [f"--save={tmp_path / name}" for name in ("a.json", "a.html")]
    assert main([*words, *files, "--format=html"]) == 0
    assert capsys.readouterr().out == (tmp_path / "a.html").read_text()
    record = json.loads((tmp_path / "a.json").read_text())
    assert record["verdict"] == "explained" and record["checksums"] == checksums(data=counts)

    before = path.read_bytes()
    assert main([*words, f"--save={path}"]) == 2
    assert ".html or .json" in capsys.readouterr().err and path.read_bytes() == before
