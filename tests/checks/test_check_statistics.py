"""The score tests behind check(), each against a textbook test or against numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.numdiff import approx_fprime

import pysor
from pysor.diagnostics.auxiliary_tests import auxiliary_tests
from pysor.diagnostics.covariates import covariates_of
from pysor.diagnostics.distribution_tests import distribution_tests
from pysor.diagnostics.evidence import TermTest, strongest
from pysor.diagnostics.mean_tests import mean_tests, other_visits_tests
from pysor.numerics.auxiliary import fit_auxiliary
from tests.samples import RATIO, fit, quietly, sample
from validation.faults import SCENARIOS


def made_by(tests, result):
    return tests(result._fitted, covariates_of(result._fitted.data))


def p_value_of(tests, result, words):
    (test,) = (test for test in made_by(tests, result) if words in test.omission)
    return test.p_value


def z_of(tests, result, words):
    return stats.norm.isf(p_value_of(tests, result, words) / 2)


def test_tests_are_combined_by_simes_rule_and_a_weight_counts_as_copies():
    generator = np.random.default_rng(0)
    for _ in range(20):
        p_values, weights = generator.random(5) ** 3, generator.integers(1, 4, 5)
        tests = [TermTest(p, str(j), "", weight=w) for j, (p, w) in enumerate(zip(p_values, weights, strict=True))]
        together = strongest([*tests, TermTest(np.nan, "not made", "")])
        assert together.p_value == pytest.approx(multipletests(np.repeat(p_values, weights), method="fdr_bh")[1].min())
        assert together.omission == str(np.argmin(p_values / weights))


def test_the_gap_in_the_findings_is_a_t_test_of_each_orthogonalised_coefficient():
    data = sample("poisson", 300)
    result, to_orthogonal = fit(data, method="smoothed"), np.linalg.qr(pysor.model_matrix("~ x + time", data), "r").T
    own, of_ipw = (each.influence()[result.coefnames].to_numpy() @ to_orthogonal for each in (result, result.ipw()))
    effects, difference = pd.DataFrame(own - of_ipw), (result.coefs - result.ipw().coefs).to_numpy() @ to_orthogonal
    variances = (effects**2).sum()
    t = np.abs(difference) / np.maximum(np.sqrt(variances), np.linalg.norm(of_ipw, axis=0) / 4)
    expected = multipletests(2 * stats.t(variances**2 / (effects**4).sum()).sf(t), method="fdr_bh")[1].min()
    assert f"(p = {expected:.2g}). The largest difference" in " ".join(result.check().findings)


def test_with_no_tilt_a_trend_in_the_variance_is_breusch_and_pagans_test():
    """Uniform errors make the empirical variance the smaller, so that the model's is used, as in their test."""
    data = sample("normal")
    data["y"] = data.x + np.random.default_rng(0).uniform(-1, 1, len(data)) * (1 + 0.03 * data.time)
    residuals = sm.OLS.from_formula("y ~ x + time", data).fit().resid
    expected = het_breuschpagan(residuals, sm.add_constant(data.time), robust=False)[1]
    result = fit(data, "normal", pi1_pi0_ratio=1, id=None)
    assert p_value_of(distribution_tests, result, "as time changes") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_with_no_tilt_overdispersion_is_dean_and_lawless_test(family):
    data = sample(family)  # 0/1 responses vary less than Poisson ones, so there the model's variance is the larger
    gee = sm.GEE.from_formula("y ~ x + time", "id", data, family=sm.families.Poisson()).fit(ctol=1e-12)
    mean, variance_of_mean = gee.fittedvalues, gee.get_prediction().var_pred_mean
    scores = (data.y - mean) ** 2 - data.y
    variance = max(2 * mean @ mean, (scores.groupby(data.id).sum() ** 2).sum())
    with quietly():
        result = fit(data, pi1_pi0_ratio=1)
    found = z_of(distribution_tests, result, "the variance is")
    assert found == pytest.approx(abs(scores.sum() + variance_of_mean.sum()) / np.sqrt(variance), rel=1e-5)


def test_the_test_of_overdispersion_allows_for_the_estimated_tilt():
    data = sample("negative_binomial", 1000)
    result, counts = fit(data), np.arange(60)[:, None]
    w1, w2 = sm.add_constant(data[["x", "time"]]).to_numpy(), sm.add_constant(data.time).to_numpy()
    w = np.column_stack([w1, w2 * data.y.to_numpy()[:, None]])
    auxiliary = sm.GLM(data.z, w, sm.families.Binomial(), offset=np.full(len(w), np.log(RATIO))).fit(tol=1e-13)

    def density(gamma):
        tilt = 1 + (RATIO - 1) * special.expit(w1 @ gamma[:3] + counts * (w2 @ gamma[3:]))
        mass = stats.poisson(np.exp(w1 @ result.coefs)).pmf(counts) * tilt
        return mass / mass.sum(axis=0)

    fitted = density(auxiliary.params.to_numpy())
    centred = counts - (counts * fitted).sum(axis=0)
    second, third = ((centred**power * fitted).sum(axis=0) for power in (2, 3))
    u = centred**2 - second - third / second * centred
    slopes = approx_fprime(auxiliary.params.to_numpy(), lambda gamma: (u * density(gamma)).sum(), centered=True)
    on_gamma = auxiliary.model.score_obs(auxiliary.params) @ auxiliary.cov_params().to_numpy()
    scores = u[data.y, np.arange(len(data))]
    by_subject = pd.Series(scores - on_gamma @ slopes).groupby(data.id).sum()
    residuals = centred[data.y, np.arange(len(data))]
    pearson = sm.WLS(residuals / second, w1, second).fit(
        cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}
    )
    absorbed = (second * pearson.get_prediction().var_pred_mean) @ np.sqrt((u**2 * fitted).sum(axis=0) / 2)
    expected = (scores.sum() + absorbed) / np.linalg.norm(by_subject)
    assert z_of(distribution_tests, result, "the variance is above") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("errors", [stats.gamma(4), stats.t(6)], ids=["skewed", "heavy tails"])
def test_a_wrong_shape_is_found_even_where_it_moves_no_estimate(errors):
    data = sample("normal", 2000)
    data["y"] = data.x + errors.rvs(len(data), random_state=0)
    (first, *_) = fit(data, "normal", pi1_pi0_ratio=1).check().findings
    assert "the responses do not have the normal shape. It matters little here" in first


def test_the_bend_in_h_and_the_gap_with_ipw_are_raos_tests():
    data = sample("normal")
    ipw = fit(data, "normal", id=None, method="ipw")._fitted
    tests = auxiliary_tests(ipw.data, ipw.study, ipw.sample, fit_auxiliary(ipw.sample, ipw.model.h), [], ipw)
    glm = sm.GLM.from_formula("z ~ x + time * y", data, family=sm.families.Binomial()).fit(tol=1e-13)
    expected = glm.score_test(exog_extra=data[["y"]].to_numpy() ** 2)[1].item()
    assert tests.bend_in_h.p_value == pytest.approx(expected, rel=1e-5)

    # The residual itself is a combination of the auxiliary model's own columns, so it adds nothing.
    residuals = sm.WLS.from_formula("y ~ x + time", data, weights=1 / RATIO**data.z).fit().resid
    expected = glm.score_test(exog_extra=data[["x", "time"]].mul(residuals, axis=0).to_numpy())[1].item()
    assert tests.against_ipw.p_value == pytest.approx(expected, rel=1e-5)


def with_feedback(family, subjects):
    data = sample(family, subjects)
    last = data.groupby("id").y.shift(1, fill_value=0)
    data["dose"] = np.random.default_rng(0).normal(size=len(data)) + 0.04 * last + 3 * (data.time == 1)
    return data.assign(next_dose=data.groupby("id").dose.shift(-1).fillna(data.dose))


def test_with_no_tilt_the_test_of_other_visits_is_statsmodels_score_test():
    data = with_feedback("poisson", 1000)
    result = fit(data, y_formula="y ~ x + dose", pi1_pi0_ratio=1, CORSTR="exchangeable", method="ipw")

    def gee(formula):
        structure = sm.cov_struct.Exchangeable()
        structure.dep_params, structure.update = result.alpha, lambda params: None
        return sm.GEE.from_formula(formula, "id", data, family=sm.families.Poisson(), cov_struct=structure)

    expected = gee("y ~ x + dose + next_dose").compare_score_test(gee("y ~ x + dose").fit(ctol=1e-12))["p-value"]
    assert p_value_of(other_visits_tests, result, "at the next visit") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw"])
def test_the_score_test_of_other_visits_is_near_the_wald_test(method):
    """The two agree in large samples, but only if the score allows for everything that was estimated."""
    data = with_feedback("normal", 20_000)
    model = {"CORSTR": "exchangeable", "method": method, "dispersion_formula": "~ 1"}
    model |= {"w1_formula": "z ~ x * I(time > 0)", "w2_formula": "~ I(time > 0)"}
    wald = fit(data, "normal", y_formula="y ~ x + dose + next_dose", **model).tidy().loc["next_dose", "statistic"]
    score = z_of(other_visits_tests, fit(data, "normal", y_formula="y ~ x + dose", **model), "at the next visit")
    assert score == pytest.approx(wald, rel=0.02)


def test_a_fit_that_is_otherwise_sound_has_its_correlation_tested_by_its_own_equation():
    result = pysor.sor(**SCENARIOS["A covariate follows the last response"].draw(np.random.default_rng(0), 2))
    own, by_ipw = (p_value_of(other_visits_tests, each, "at the next visit") for each in (result, result.ipw()))
    assert own < result.check().assumptions.loc["working correlation", "p_value"] < min(4 * own, by_ipw)


def test_a_fit_that_is_otherwise_sound_has_its_mean_model_tested_by_its_own_equation():
    result = pysor.sor(**SCENARIOS["The mean is curved in x"].draw(np.random.default_rng(0), 1))
    own, by_ipw = (strongest(made_by(mean_tests, each)).p_value for each in (result, result.ipw()))
    assert result.check().assumptions.loc["mean model", "p_value"] == pytest.approx(own) and own < by_ipw


def test_terms_have_the_same_tests_in_any_batches(monkeypatch):
    result = fit(sample("poisson"), y_formula="y ~ x + time + age")
    together = made_by(mean_tests, result)
    monkeypatch.setattr("pysor.diagnostics.mean_tests._BATCH_COLUMNS", 1)
    apart = made_by(mean_tests, result)
    assert [test.omission for test in apart] == [test.omission for test in together] and len(apart) == 7
    assert [test.p_value for test in apart] == pytest.approx([test.p_value for test in together])


@pytest.mark.parametrize("origin", [1000, 1990, 2024])
def test_a_term_that_an_ill_conditioned_model_has_already_is_not_tested(origin):
    data, formula = sample("poisson"), "y ~ x + time + I(time^2) + I(time^3)"
    near, far = (fit(data.assign(time=data.time + shift), y_formula=formula) for shift in (0, origin))
    expected, found = made_by(mean_tests, near), made_by(mean_tests, far)
    assert [test.advice for test in found] == [test.advice for test in expected]


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "clinic"}])
def test_the_checks_are_the_same_in_any_runs_of_rows(monkeypatch, options):
    data = sample("poisson")
    result = fit(data.assign(w=1 + data.id % 3, clinic=data.id % 70), t_reference=True, **options)
    whole = result.check()
    monkeypatch.setattr("pysor.diagnostics.auxiliary_tests._RUN_ROWS", 97)
    monkeypatch.setattr("pysor.numerics.blocks._BLOCK_ROWS", 97)
    in_runs = result.check()
    pd.testing.assert_frame_equal(in_runs.assumptions, whole.assumptions, rtol=1e-7)
    assert (in_runs.h_p_value, in_runs.calibration_p_value) == pytest.approx(
        (whole.h_p_value, whole.calibration_p_value)
    )


def test_the_test_of_overdispersion_allows_for_an_uncertain_prevalence():
    """By the delta method, it adds (se dz / dp)^2 to the variance of z."""
    data = sample("poisson", 40_000, "observation")

    def z(prevalence, se):
        with quietly():
            result = fit(data, pi1_pi0_ratio=1, id=None, sampling={"prevalence": [prevalence], "se": [se]})
        return z_of(distribution_tests, result, "the variance is")

    slope = (z(0.231, 0) - z(0.229, 0)) / 0.002
    assert z(0.23, 0.1) == pytest.approx(z(0.23, 0) / np.hypot(1, 0.1 * slope), rel=0.1)
    assert z(0.23, 0.1) < z(0.23, 0) / 2


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_no_verdict_depends_on_units(unit, origin):
    data = with_feedback("normal", 1000)
    model = {"y_formula": "y ~ dose + time", "CORSTR": "exchangeable"}
    expected = fit(data, "normal", **model).check().assumptions
    changed = data.assign(y=data.y * unit + origin, dose=data.dose / unit + origin)
    pd.testing.assert_frame_equal(fit(changed, "normal", **model).check().assumptions, expected, rtol=1e-4)
