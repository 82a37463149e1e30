"""Tests that run the SOR package itself. Without it they are skipped, and counted."""

import json

import numpy as np
import pytest

import r_compat
from pysor.formula.values import from_python
from r_compat.__main__ import main
from r_compat.live.report import Run
from tests.cli.test_cli import FLAGS
from tests.samples import arguments, fit, quietly, sample


def test_a_missing_package_names_its_cure(r, monkeypatch, counts):
    monkeypatch.setattr(r, "has_package", lambda name: False)
    with pytest.raises(r_compat.RSetupError, match=r"SOR is not installed.*install.packages"):
        r_compat.compare(**arguments(), data=counts)


def test_agree_with_a_python_function_in_the_formula_and_for_h(r_sor, counts):
    def cube(values):
        return values**3

    report = r_compat.compare(
        **arguments(y_formula="y ~ cube(time) + np.log(age)", hfunc=lambda y: min(y, 3)), data=counts
    )
    assert report.verdict == "agree" and report.r.seconds > 0 and "support that pysor chose" in str(report)


def test_the_time_limit_gives_unchecked(r_sor, counts):
    report = r_compat.compare(**arguments(), support=range(3000), data=counts, timeout=0.3)
    assert report.verdict == "unchecked" and "time limit" in report.r.error


def test_the_command_exits_by_the_verdict(r_sor, tmp_path, capsys, monkeypatch):
    sample("binomial").to_csv(path := tmp_path / "study.csv", index=False)
    command = ["compare", str(path), *FLAGS, "--family", "binomial", "--format", "json"]
    assert main(command) == 0 and json.loads(capsys.readouterr().out)["verdict"] == "explained"
    monkeypatch.setattr("r_compat.live.report.TOLERANCE", 1e-15)
    assert main(command) == 1 and json.loads(capsys.readouterr().out)["verdict"] == "differ"


@pytest.mark.parametrize("name", [None, "my data"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "normal"])
def test_to_r_runs_and_gives_the_same_fit(r_sor, family, name):
    data = sample(family, 200).assign(site=lambda d: np.where(d.x, 'b"); stop("é', "a"))
    data.loc[2, "y"] = np.nan
    with quietly():
        result = fit(data, family, y_formula="y ~ site * time", CORSTR="exchangeable")
    frame = {name: {column: from_python(data[column], column) for column in data}} if name else None
    reply = r_sor.run(r_compat.to_r(result, name) + "list(fit$coefs, as.numeric(fit$se.coefs))", frame)
    assert reply.error is None and Run(list(result.coefs), list(result.se_coefs)).matches(Run(*reply.value))


def test_r_compat_prints_what_r_prints(r_sor, counts):
    result = r_compat.sor(**arguments(y_formula="y ~ factor(time) * x"), support=range(26), data=counts)
    code = r_compat.to_r(result) + "list(capture.output(fit), capture.output(summary(fit)))"
    for ours, theirs in zip((result, result.summary()), r_sor.run(code).value, strict=True):
        ours = str(ours).split("\n")
        ours, theirs = ours[ours.index("") :], theirs[theirs.index("") :]
        assert [[word[:5] for word in line.split()] for line in ours] == [
            [word[:5] for word in line.split()] for line in theirs
        ]
