"""Whole clinics as the sampled unit, and a term for each clinic."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pysor
from tests.samples import quietly
from validation.design_studies import CLINIC_TRUTH, sampled_clinics, within_clinics

SAMPLED = sampled_clinics(np.random.default_rng(0)) | {"method": "ipw"}
WITHIN = within_clinics(np.random.default_rng(0), 16) | {"method": "ipw"}


def test_every_writer_says_that_clinics_were_sampled(tmp_path):
    result = pysor.sor(**SAMPLED)
    result.save(tmp_path / "fit.json")
    assert not result.notes
    for each in (result, pysor.load(tmp_path / "fit.json")):
        assert "whole clusters were sampled" in str(each)
        assert "60 of the 300 clusters" in " ".join(str(each.flow()).split())
        assert "whole clusters (clinic), 60 of the cohort's 300" in " ".join(str(each.methods_text()).split())


def test_clinics_with_known_chances_and_nonresponse():
    people = SAMPLED["data"].assign(p=lambda d: np.where(d.high, 0.5, 0.125), chosen=lambda d: d.y.notna())
    people["y"] = people.y.where(people.id % 7 > 0)
    given = {"data": people, "cohort": people, "sampling": "p", "sampled": "chosen", "method": "calibrated"}
    result = pysor.sor(**SAMPLED | given)
    assert "whole clusters were sampled" in str(result) and not result.notes
    assert (np.abs(result.coefs - pd.Series(CLINIC_TRUTH)) < 3.3 * result.se_coefs).all()


def test_subjects_that_were_sampled_one_by_one_are_not_called_clusters():
    assert "subjects were sampled" in str(pysor.sor(**WITHIN))
    assert "subjects were sampled" in str(pysor.sor(**WITHIN | {"y_formula": "y ~ x", "cluster": "id"}))


def test_a_kind_of_clinic_that_was_left_out_is_still_seen():
    people = SAMPLED["data"].assign(y=lambda d: d.record.where((d.urban == 0) & (d.clinic % 5 < 2)))
    with pytest.warns(pysor.ModelWarning, match="urban = 1 are common in cohort"):
        pysor.sor(**SAMPLED | {"y_formula": "y ~ x", "data": people, "cohort": people})


@pytest.mark.parametrize(("draw", "truth"), [(sampled_clinics, CLINIC_TRUTH), (within_clinics, {"x": 0.4})])
def test_intervals_cover_the_truth(draw, truth):
    fits = [pysor.sor(**draw(np.random.default_rng(seed)), method="calibrated") for seed in range(8)]
    z = np.array([((each.coefs - pd.Series(truth)) / each.se_coefs)[list(truth)] for each in fits])
    assert (np.abs(z) < 2.1).mean() >= 0.75 and 0.3 < np.sqrt(np.mean(z**2)) < 1.7
    assert not any(each.notes for each in fits)


@pytest.mark.parametrize(
    "right", ["x + factor(clinic)", "0 + factor(clinic) + x", "0 + factor(high) + factor(clinic) + x"]
)
def test_only_comparisons_within_clinics_have_errors(right):
    data = WITHIN["data"].dropna()
    result = pysor.sor(f"y ~ {right}", data=data, cluster="clinic", family="normal", method="naive")
    judge = smf.ols(f"y ~ {right.replace('factor', 'C')}", data)
    judged = judge.fit(cov_type="cluster", cov_kwds={"groups": data.clinic, "use_correction": False})
    assert result.se_coefs["x"] == pytest.approx(judged.bse["x"], rel=1e-6)
    assert list(result.tidy().drop(columns="estimate").dropna(how="all").index) == ["x"]


def test_nothing_passes_on_an_error_for_a_clinic(tmp_path):
    result = pysor.sor(**WITHIN)
    result.save(tmp_path / "fit.json")
    other = pysor.sor(**within_clinics(np.random.default_rng(0), 16) | {"method": "ipw"})
    for each in (result, pysor.load(tmp_path / "fit.json")):
        errors = each.contrast(["2 * x", "x + factor(clinic)3"]).std_error
        assert errors.iloc[0] == pytest.approx(2 * other.se_coefs["x"]) and np.isnan(errors.iloc[1])
        assert "have no standard error" in " ".join(str(each).split())
        with pytest.warns(pysor.ModelWarning, match=r"factor\(clinic\) has no test"):
            assert each.wald_test().p_value.isna().tolist() == [False, True]
    assert result.predict().std_error.isna().all()
    varied = result.sensitivity([2])
    assert varied.tidy().query("term != 'x'").std_error.isna().all()
    assert varied.tipping_points.query("conclusion != 'no standard error'").index.tolist() == ["x"]
    result.report(tmp_path / "page.html")
    assert "no standard errors are given" in (tmp_path / "page.html").read_text()
    with pytest.raises(pysor.SORError, match="one cluster's mean"):
        result.marginal_means({"clinic": [1, 2]})
    with pytest.raises(pysor.SORError, match="level for each cluster"):
        result.check()


def test_a_marginal_mean_has_the_error_of_the_clinics_levels():
    data = WITHIN["data"].dropna()
    result = pysor.sor("y ~ x + factor(clinic)", data=data, cluster="clinic", family="normal", method="naive")
    mean = result.marginal_means({"x": [data.x.mean()]}).tidy().iloc[0]
    rest = data.y - result.coefs["x"] * data.x
    assert mean.std_error == pytest.approx(np.linalg.norm((rest - rest.mean()).groupby(data.clinic).sum()) / len(data))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cov_type": "bootstrap"}, "leaves out whole clusters"),
        ({"cov_type": "bias_reduced"}, "leaves out whole clusters"),
        ({"y_formula": "y ~ x * factor(clinic)"}, "too few clusters"),
        ({"cluster": ["clinic", "urban"]}, "takes one column"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(pysor.SORError, match=message):
        pysor.sor(**WITHIN | changes)


def test_small_clinics_bias_a_logistic_fit():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"clinic": np.repeat(np.arange(40), 6), "y": np.tile([0, 1], 120)})
    data["x"] = data.y + generator.normal(size=240)
    model = {"data": data, "cluster": "clinic", "method": "naive"}
    assert not pysor.sor("y ~ x + factor(clinic)", **model, family="poisson").notes
    with pytest.warns(pysor.ModelWarning, match="effective size of 6 rows"):
        pysor.sor("y ~ x + factor(clinic)", **model, family="binomial")


@pytest.mark.parametrize("count", [12, 40, 120])
def test_the_clinics_levels_do_not_use_up_the_degrees_of_freedom(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"clinic": np.repeat(np.arange(count), 20), "x": rng.normal(size=20 * count)})
    data["y"] = data.x + rng.normal(size=count)[data.clinic] + rng.normal(size=len(data))
    with quietly():
        result = pysor.sor("y ~ x + factor(clinic)", data=data, cluster="clinic", family="normal", method="naive")
    assert count / 2 < result.tidy().df["x"] <= count
    assert count / 2 < result.marginal_means().tidy().df[0] <= count
