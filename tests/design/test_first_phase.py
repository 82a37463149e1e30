"""Calibration to a cohort that was itself a survey, with weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pysor
import r_compat
from tests.samples import assert_same

UNWEIGHTED = "Raked to: the unweighted cohort"


def survey(size=3000, visits=1):
    """`lab` is the expensive response itself, and `score` is a poorer guide to it."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(size), "x": rng.integers(2, size=size), "w": rng.choice([1.0, 2, 6], size)})
    people["own"] = rng.normal(size=size) + 0.1 * people.w * people.x
    people["z"] = 1 * (people.own + rng.normal(size=size) > 1)
    people["chosen"] = rng.random(size) < np.where(people.z, 0.6, 0.25)
    rows = people.loc[people.index.repeat(visits)].reset_index(drop=True)
    rows["lab"] = rows.pop("own") + rng.normal(size=len(rows))
    return rows.assign(score=rows.lab + rng.normal(size=len(rows)), y=rows.lab.where(rows.chosen))


def calibrated(everyone, **changes):
    call = {"data": everyone, "cohort": everyone, "id": "id", "sampled": "chosen", "weights": "w"}
    call |= {"family": "normal", "method": "calibrated", "calibrate": "~ lab"}
    return pysor.sor("y ~ x", "z ~ 1", **call | changes)


def of_whole_cohort(everyone):
    used = everyone[everyone.w > 0]
    model = sm.WLS(used.lab, sm.add_constant(used.x), weights=used.w)
    return model.fit(cov_type="cluster", cov_kwds={"groups": used.id, "use_correction": False})


WEIGHTS = {
    "by subject": lambda rows: rows.w,
    "by visit": lambda rows: rows.w * (1 + rows.index % 2),
    "some are 0": lambda rows: rows.w * (rows.id % 5 > 0),
    "a cell has none": lambda rows: rows.w * (1 - rows.z),
    "tiny": lambda rows: rows.w * 1e-9,
}


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("frames", [1, 2])
def test_a_perfect_predictor_gives_the_weighted_fit_of_the_whole_cohort(weights, frames):
    everyone = survey(visits=2).assign(w=WEIGHTS[weights])
    apart = {"data": everyone[everyone.chosen], "cohort": everyone.drop(columns="y")}
    fit = calibrated(everyone, **(apart if frames == 2 else {}))
    whole = of_whole_cohort(everyone)
    np.testing.assert_allclose(fit.coefs, whole.params, atol=1e-4)
    np.testing.assert_allclose(fit.se_coefs, whole.bse, rtol=0.1)
    assert fit.row_weights().sum() == pytest.approx(everyone.w.sum())
    assert UNWEIGHTED not in str(fit.summary())


@pytest.mark.parametrize("options", [{"cov_type": "bias_reduced"}, {"cov_type": "bootstrap", "seed": 0}])
def test_the_other_variances_are_those_of_the_whole_cohort_too(options):
    everyone = survey()
    np.testing.assert_allclose(calibrated(everyone, **options).se_coefs, of_whole_cohort(everyone).bse, rtol=0.15)


def test_a_model_of_nonresponse_keeps_the_weighted_totals():
    everyone = survey()
    everyone["y"] = everyone.y.mask(everyone.id % (3 + 3 * everyone.x) == 0)
    fit = calibrated(everyone, nonresponse="~ x")
    np.testing.assert_allclose(fit.coefs, of_whole_cohort(everyone).params, atol=1e-4)


def test_the_predictions_are_those_of_a_weighted_regression():
    everyone = survey()
    everyone["y"] += everyone.w * everyone.score / 3
    raking = calibrated(everyone, calibrate="~ score")._fitted.sample.raking
    sample = everyone[everyone.chosen]
    weights = sample.w / everyone.groupby("z").chosen.transform("mean")[sample.index]
    slopes = sm.WLS(sample.y, sm.add_constant(sample[["x", "z", "score"]]), weights=weights).fit().params
    others = everyone[~everyone.chosen]
    found = sm.OLS(raking.of_cohort[0, len(sample) :], sm.add_constant(others[["x", "z", "score"]])).fit().params
    assert found.z / found.score == pytest.approx(slopes.z / slopes.score, rel=1e-3)


@pytest.mark.parametrize("filler", [np.nan, 0, 1, "no column", "another column"])
def test_a_cohort_without_the_weights_is_raked_to_unweighted_and_the_summary_says_so(filler):
    everyone = survey()
    everyone["w"] += 0.5
    cohort = everyone.drop(columns=["y", "w"])
    if filler == "another column":
        cohort["w"] = 1 + cohort.id % 7
    elif filler != "no column":
        cohort["w"] = everyone.w.where(everyone.chosen, filler)
    sample = everyone[everyone.chosen]
    fit = calibrated(everyone, data=sample, cohort=cohort)
    assert (fit.row_weights() / sample.w).sum() == pytest.approx(len(everyone))
    assert UNWEIGHTED in str(fit.summary())
    assert UNWEIGHTED not in str(fit.ipw().summary())


def test_weights_of_0_and_1_are_a_subgroup():
    everyone = survey().assign(w=lambda rows: 1 * (rows.id % 3 > 0))
    assert_same(calibrated(everyone), calibrated(everyone, weights=None, subset="w == 1"))


def test_compare_finds_the_same_estimates_in_r(r_package):
    r_package("survey")
    everyone = survey(600)
    call = {"data": everyone, "cohort": everyone, "id": "id", "sampled": "chosen", "weights": "w"}
    report = r_compat.compare("y ~ x", "z ~ 1", **call, family="normal", method="calibrated", calibrate="~ score")
    assert "estimates match" in report.reason
