"""The check's remark on the cohort's columns that a call does not use."""

import pickle
import re

import numpy as np
import pytest

import pysor
from pysor.results import checks
from tests.design.test_every_column import SIZE, calibrated, nearest_neighbour, study


def remarks(check):
    return [finding for finding in check.findings if 'calibrate="~ ."' in finding]


@pytest.mark.parametrize("method", ["calibrated", "ipw"])
def test_the_check_says_what_the_dot_then_gains(method):
    check = calibrated(study(), None, method=method).check()
    [remark] = remarks(check)
    expected = 1 - (calibrated(study()).se_coefs["x"] / check.recommended.se_coefs["x"]) ** 2
    assert int(re.search(r"variance of x about (\d+)% smaller", remark)[1]) == round(100 * expected)
    assert "lab" in remark
    assert ("method='calibrated'" in remark) == (method == "ipw")
    assert pickle.loads(pickle.dumps(check)).findings == check.findings


def test_a_report_shares_the_remark_without_its_columns(tmp_path):
    calibrated(study(), None).report(tmp_path / "report.html")
    assert "does not use as predictors. They would make" in (tmp_path / "report.html").read_text()


def test_the_remark_changes_nothing_else(monkeypatch):
    check = calibrated(study(), None).check()
    assert remarks(check)
    monkeypatch.setattr(checks, "unused_precision", lambda *fits: None)
    without = calibrated(study(), None).check()
    assert [finding for finding in check.findings if finding not in remarks(check)] == without.findings
    assert len(check.findings) == len(without.findings) + 1
    assert check.verdict == without.verdict
    assert check.recommended.call == without.recommended.call
    assert check.recommended.notes == without.recommended.notes
    assert check.recommended.coefs.equals(without.recommended.coefs)


def test_nothing_is_said_of_columns_that_are_useless_or_used_or_overfitted():
    useless = study().assign(lab=np.random.default_rng(1).normal(size=SIZE))
    assert not remarks(calibrated(useless, None).check())
    assert not remarks(calibrated(study()).check())
    assert not remarks(calibrated(nearest_neighbour(study(), out_of_fold=False), None).check())


@pytest.mark.parametrize(("formula", "calibrate"), [("y ~ x + factor(site)", None), ("y ~ x", "~ factor(site)")])
def test_a_column_within_a_term_is_not_called_unused(formula, calibrate):
    everyone = study().assign(site=np.arange(SIZE) % 4)
    call = {"data": everyone, "cohort": everyone, "id": "id", "family": "normal", "method": "calibrated"}
    check = pysor.sor(formula, "z ~ 1", calibrate=calibrate, **call).check()
    [remark] = [finding for finding in check.findings if "does not use" in finding]
    assert "lab" in remark
    assert "site" not in remark.partition(". They would")[0]
