"""Small samples and the recommendation: leaving units out, the t reference, and independence of the coding."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysor
from pysor.fitting.calibration.dot_terms import DotTerms
from pysor.fitting.calibration.regressions import Predictors
from pysor.method.subjects import Subjects
from pysor.numerics.basis import orthonormalise
from tests import samples
from tests.designs import as_run, cheap, cohort, counts, fit, probabilities
from tests.samples import assert_same, called_again, quietly

CORRECTED = {"cov_type": "bias_reduced", "t_reference": True}


@pytest.mark.parametrize("visits", [1, 3, 9])
def test_each_unit_is_predicted_by_the_fit_without_it(visits):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(30), visits)
    x, weights = np.vstack([np.ones(len(unit)), rng.normal(size=(4, len(unit)))]), rng.uniform(0.5, 2, len(unit))
    y, rows = x[1] + rng.normal(size=len(unit)), np.arange(len(unit))
    no_dot = DotTerms.of((), unit, np.ones(len(unit), dtype=bool))
    found = Predictors(orthonormalise(x), weights, Subjects(visits * np.arange(31)), x, no_dot, rows, rows, unit).means(
        y
    )
    for left_out in range(30):
        root = np.sqrt(weights) * (unit != left_out)
        expected = np.linalg.lstsq((x * root).T, y * root, rcond=None)[0] @ x[:, unit == left_out]
        np.testing.assert_allclose(found[rows[unit == left_out]], expected, atol=1e-4)


@pytest.mark.parametrize(("terms", "formula"), [(1, "y ~ 1"), (60, "y ~ x")])
@pytest.mark.parametrize("family", ["normal", "binomial"])
def test_useless_terms_do_not_shrink_the_standard_errors(terms, formula, family):
    everyone, ratios = cohort(family, 2400).query("time == 0").assign(sampled=lambda d: d.id % 10 == 0), []
    for seed in range(12):
        noise = pd.DataFrame(np.random.default_rng(seed).normal(size=(2400, terms)), everyone.index).add_prefix("u")
        design = {"cohort": pd.concat([everyone[["id", "x"]], noise], axis=1), "calibrate": "~ " + " + ".join(noise)}
        with quietly():
            result = pysor.sor(
                formula, id="id", family=family, data=everyone[everyone.sampled], method="calibrated", **design
            )
            ratios.append(result.se_coefs / result.ipw().se_coefs)
    assert np.mean(ratios) > 0.98 and np.min(ratios) > 0.9


def test_a_subjects_mean_and_slope_predict_an_expensive_covariate():
    rng, subjects = np.random.default_rng(0), 3000
    gene = rng.normal(size=subjects)
    y = (
        0.5 * gene[:, None] * (np.arange(4) - 0.5)
        + rng.normal(size=(subjects, 1))
        + 0.5 * rng.normal(size=(subjects, 4))
    )
    rows = pd.DataFrame({"id": np.repeat(range(subjects), 4), "time": np.tile(range(4), subjects), "y": y.ravel()})
    rows["gene"] = np.where(rows.id % 8 == 0, gene[rows.id], np.nan)
    result = pysor.sor("y ~ gene * time", id="id", family="normal", data=rows, cohort=rows, method="calibrated")
    rows = rows.assign(level=y.mean(axis=1)[rows.id], slope=np.polyfit(range(4), y.T, 1)[0][rows.id])
    asked = pysor.sor(
        "y ~ gene * time",
        id="id",
        family="normal",
        data=rows,
        cohort=rows,
        method="calibrated",
        calibrate="~ level + slope",
    )
    assert_same(result, asked, 1e-3)
    assert result.se_coefs.iloc[0] < 0.7 * result.ipw().se_coefs.iloc[0]
    assert (np.abs(result.coefs - [0, -0.25, 0, 0.5]) < 3 * result.se_coefs).all()


def test_the_t_reference_reaches_every_table():
    result = samples.fit(samples.sample("poisson", 150), **CORRECTED)
    table = result.tidy()
    df = table["df"]
    half = stats.t.ppf(0.975, df) * table["std_error"]
    np.testing.assert_allclose(table["conf_high"] - table["estimate"], half)
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(table["statistic"].abs(), df))
    assert result.contrast("x")["conf_high"].item() == pytest.approx(table["conf_high"]["x"])
    assert result.predict({"x": 0, "time": 0}, scale="link")["conf_high"].item() == pytest.approx(
        table["conf_high"].iloc[0]
    )
    means = result.marginal_means({"x": 0, "time": 0}).tidy()
    assert means["conf_high"].item() == pytest.approx(np.exp(table["conf_high"].iloc[0]))
    test = result.wald_test(["x", "time"])
    left = test["df_denominator"]
    assert test["p_value"] == pytest.approx(stats.f.sf(test["statistic"] / 2 * left / (left + 1), 2, left))
    np.testing.assert_allclose(result.sensitivity([2]).tidy().query("multiple == 1")["conf_low"], table["conf_low"])
    assert "Intervals: t" in str(result) and "df" in result.ipw().tidy()


def test_the_corrected_interval_of_a_mean_has_students_degrees_of_freedom():
    y = np.random.default_rng(0).exponential(size=20)
    result = pysor.sor("y ~ 1", data={"y": y}, family="normal", method="naive", **CORRECTED)
    assert result.tidy()["df"].item() == pytest.approx(19)


@pytest.mark.parametrize("method", ["sor", "ipw", "calibrated"])
def test_a_plain_fit_warns_just_when_the_correction_adds_a_tenth(method):
    said = []
    for subjects in (100, 150, 200, 250, 300, 400, 600, 2000):
        everyone = cohort("binomial", subjects)
        model = {"cohort": cheap(everyone), "strata": "~ x", "method": method, "family": "binomial"}
        with quietly():
            plain, corrected = fit(everyone, **model), fit(everyone, **model, **CORRECTED)
        widths = [each.confint().diff(axis=1)["conf_high"] for each in (corrected, plain)]
        said.append(any("The sample is small" in note for note in plain.notes))
        assert said[-1] == ((widths[0] / widths[1]).max() >= 1.1)
        assert not any("The sample is small" in note for note in corrected.notes)
    assert said[0] and not said[-1]


def test_the_recommended_fit_is_corrected_only_in_a_small_sample():
    small, large = (samples.fit(samples.sample("poisson", subjects), method="ipw") for subjects in (150, 4000))
    assert "cov_type='bias_reduced'" in small.check().recommended.call and "df" in small.check().recommended.tidy()
    assert "bias_reduced" not in large.check().recommended.call and "df" not in large.check().recommended.tidy()


@pytest.mark.parametrize("seed", range(6))
def test_the_check_does_not_depend_on_origins_units_or_reference_levels(seed):
    everyone = as_run("normal", 700, seed).assign(
        site=lambda d: np.array(list("abc"))[d.id % 3], age=lambda d: np.sin(d.id)
    )
    if seed % 2:
        everyone["sampled"] = everyone.groupby("id").sampled.transform("first")
    recoded = everyone.assign(
        time=2010 + everyone.time,
        age=600 + 120 * everyone.age,
        site=pd.Categorical(everyone.site, list("cab")),
        x=1 - everyone.x,
    )
    model = {
        "y_formula": "y ~ x * time + site + age",
        "w1_formula": "screen ~ x * factor(time)",
        "w2_formula": "~ factor(time)",
    }
    with quietly():
        checks = [
            fit(each, "normal", sampling=counts(each), CORSTR="exchangeable", **model).check()
            for each in (everyone, recoded)
        ]
        first, second = (check.assumptions.drop(columns="gap") for check in checks)
        pd.testing.assert_frame_equal(first, second, rtol=1e-3, atol=1e-8)
        assert checks[0].reason == checks[1].reason and checks[0].recommended.call == checks[1].recommended.call


@pytest.mark.parametrize("with_a_cohort", [False, True])
def test_any_first_fit_leads_to_one_recommendation_and_its_call_gives_it_again(with_a_cohort):
    everyone = cohort("poisson", 700)
    design = {"cohort": cheap(everyone), "strata": "~ x"} if with_a_cohort else {"sampling": probabilities()}
    methods = ["sor", "smoothed", "ipw", "naive"] + ["calibrated"] * with_a_cohort
    chosen = [fit(everyone, method=method, **design).check().recommended for method in methods]
    for each in chosen:
        assert_same(each, chosen[0], 1e-5)
        assert_same(called_again(each, data=everyone[everyone.sampled], **design), each, 1e-5)


def test_the_call_of_a_refit_gives_it_again():
    data = samples.sample("negative_binomial").assign(pi0=lambda d: 0.05 + 0.1 * d.x)
    first = samples.fit(data, "negative_binomial", CORSTR="ar1", support="0:60", init_beta=[0.0] * 3)
    with quietly():
        refits = first.ipw("pi0"), first.ipw("pi0").smoothed(), first.ipw("pi0").naive(), first.check("pi0").recommended
    for each in refits:
        assert_same(called_again(each, data=data), each, 1e-5)


@pytest.mark.parametrize("changes", [{"tol": 0.5}, {"dispersion_formula": "~ gappy"}])
def test_the_recommended_call_has_the_same_rows_and_tolerance(changes):
    data = samples.sample("gamma").assign(gappy=lambda d: d.age.where(d.id % 5 > 0), y=lambda d: d.y**2)
    with quietly():
        recommended = samples.fit(data, "gamma", method="ipw", CORSTR="ar1", **changes).check().recommended
    assert_same(called_again(recommended, data=data), recommended, 1e-5)


def test_the_check_names_a_placeholder_and_a_group_that_it_leaves_out():
    data = samples.sample("normal", 1500, "subject").assign(rare=lambda d: np.where(d.id < 30, "yes", "no"))
    model = {"y_formula": "y ~ x + time + rare", "w1_formula": "z ~ 1", "w2_formula": "~ 1", "method": "ipw"}
    check = samples.fit(data, "normal", **model).check()
    assert "terms in w1_formula" in check.reason and "reject the auxiliary" not in check.reason
    assert "rare = yes" not in check.means.index and "not judged: rare = yes" in " ".join(check.findings)


def test_a_lone_subject_that_prevents_the_correction_is_named_as_its_cause():
    rng = np.random.default_rng(1)
    data = {"p": rng.choice([0.1, 0.8], 40), "x": rng.normal(size=40), "y": rng.normal(size=40)}
    with quietly():
        result = pysor.sor(
            "y ~ x + g", data=data | {"g": ["lone", *"ab" * 19, "a"]}, sampling="p", family="normal", method="ipw"
        )
    assert any("cannot be corrected while a coefficient rests on one subject" in note for note in result.notes)
