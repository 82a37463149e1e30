"""The numbers and labels that a user reads from a fit, each against a value from statsmodels, scipy or algebra."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pysor
from tests.samples import RATIO, fit, sample

WALD_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
links = sm.families.links


def gee(data, family, formula="y ~ x + time", **options):
    start = sm.GLM.from_formula(formula, data, family=family).fit().params
    return sm.GEE.from_formula(formula, "id", data, family=family, **options).fit(start_params=start, ctol=1e-11)


def wald_columns(theirs, level=0.95):
    return np.column_stack([theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int(1 - level)])


def printed_numbers(text, label):
    """The numbers in the printed row that starts with `label`."""
    (row,) = [line for line in str(text).splitlines() if line.startswith(f"{label}  ")]
    return [float(number) for number in re.findall(r"-?\d+\.\d+(?:e-?\d+)?", row.removeprefix(label))]


@pytest.mark.parametrize(
    ("family", "link", "label"),
    [
        ("binomial", "logit", "Odds ratio"),
        ("binomial", "cloglog", "Hazard ratio"),
        ("binomial", "log", "Risk ratio"),
        ("poisson", "log", "Rate ratio"),
        ("negative_binomial", "log", "Rate ratio"),
        ("gamma", "log", "Mean ratio"),
    ],
)
def test_an_exponentiated_coefficient_has_its_name(family, link, label):
    result = fit(sample(family), family, link=link)
    for shown in (
        result.summary(exponentiate=True),
        pysor.compare_fits([result], exponentiate=True),
        result.sensitivity([1.01], exponentiate=True),
    ):
        assert set(re.findall(r"(?:Odds|Hazard|Risk|Rate|Mean) ratio", str(shown))) == {label}


@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("normal", "identity"), ("gamma", "inverse")])
def test_a_coefficient_that_is_no_log_ratio_is_not_exponentiated(family, link):
    with pytest.raises(pysor.SORError, match="exponentiate"):
        fit(sample(family), family, link=link).tidy(exponentiate=True)


@pytest.mark.parametrize("exponentiate", [False, True])
def test_the_printed_summary_equals_statsmodels(counts, exponentiate):
    expected = wald_columns(gee(counts, sm.families.Poisson(), "y ~ x + age"), 0.8)
    if exponentiate:
        expected[:, [0, 4, 5]] = np.exp(expected[:, [0, 4, 5]])
    result = fit(counts, y_formula="y ~ x + age").naive()
    np.testing.assert_allclose(result.tidy(level=0.8, exponentiate=exponentiate)[WALD_COLUMNS], expected, rtol=1e-6)
    summary = result.summary(level=0.8, exponentiate=exponentiate)
    rounding = np.array([1e-4, 1e-4, 1e-2, 1e-4, 1e-4, 1e-4])
    assert (np.abs(printed_numbers(summary, "age") - expected[2]) < rounding).all()
    assert "80%" in str(summary)
    assert (result.nobs, result.n_clusters) == (len(counts), counts.id.nunique())
    assert f"{len(counts)} rows of {counts.id.nunique()} subjects" in str(summary)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("gamma", "inverse", sm.families.Gamma(links.InversePower())),
        ("inverse_gaussian", "inverse_squared", sm.families.InverseGaussian(links.InverseSquared())),
        ("binomial", "cloglog", sm.families.Binomial(links.CLogLog())),
        ("binomial", "probit", sm.families.Binomial(links.Probit())),
    ],
)
def test_predictions_under_each_kind_of_link_equal_statsmodels(family, link, theirs):
    data, new = sample(family), pd.DataFrame({"x": [0, 1], "time": [3, 1]})
    ours, expected = fit(data, family, link=link).naive(), gee(data, theirs).get_prediction(new)
    found = ours.predict(new, level=0.9)
    np.testing.assert_allclose(found["estimate"], expected.predicted_mean, rtol=1e-6)
    np.testing.assert_allclose(found["std_error"], expected.se_mean, rtol=1e-5)
    ends = np.sort(theirs.link.inverse(expected.linpred.conf_int(alpha=0.1)))
    np.testing.assert_allclose(found[["conf_low", "conf_high"]], ends, rtol=1e-5)
    on_link = ours.predict(new, scale="link")
    np.testing.assert_allclose(on_link["estimate"], expected.linpred.predicted_mean, rtol=1e-5)
    np.testing.assert_allclose(on_link["std_error"], expected.linpred.se_mean, rtol=1e-5)


def test_fitted_values_are_the_moments_of_the_sampled_distribution(counts):
    result, y = fit(counts, w1_formula="z ~ x", w2_formula="~ 1"), np.arange(60)[:, None]
    mean = np.exp(result.coefs @ [np.ones(len(counts)), counts.x, counts.time])
    share = special.expit(
        result.gamma["(Intercept)"] + result.gamma["x"] * counts.x.to_numpy() + result.gamma["h(y)"] * y
    )
    mass = stats.poisson(mean).pmf(y) * (1 - share + RATIO * share)
    mass /= mass.sum(axis=0)
    sampled_mean = (mass * y).sum(axis=0)
    sampled_variance = (mass * (y - sampled_mean) ** 2).sum(axis=0)
    expected = {
        "population_mean": mean,
        "sampled_mean": sampled_mean,
        "sampled_variance": sampled_variance,
        "pearson_residual": (counts.y - sampled_mean) / np.sqrt(sampled_variance),
    }
    pd.testing.assert_frame_equal(result.fitted()[list(expected)], pd.DataFrame(expected), rtol=1e-5, atol=1e-6)


def test_the_auxiliary_table_is_a_logistic_regression_with_an_offset(counts):
    offset = np.full(len(counts), np.log(RATIO))
    theirs = gee(counts, sm.families.Binomial(), "z ~ x + time + y + y:time", offset=offset)
    table = fit(counts).auxiliary_table(level=0.9)
    assert list(table.index) == ["(Intercept)", "x", "time", "h(y)", "h(y):time"]
    np.testing.assert_allclose(table[WALD_COLUMNS], wald_columns(theirs, 0.9), rtol=1e-5)


def test_influence_and_cooks_distance_equal_their_definitions(counts):
    counts["id"] = 1000 - counts.id
    theirs = gee(counts, sm.families.Poisson())
    x, mean = theirs.model.exog, np.asarray(theirs.fittedvalues)
    scores = pd.DataFrame(x * (counts.y.to_numpy() - mean)[:, None]).groupby(counts.id).sum()
    effects = scores.to_numpy() @ np.linalg.inv(x.T @ (x * mean[:, None]))
    distances = [effect @ np.linalg.solve(theirs.cov_params(), effect) / 3 for effect in effects]
    table = fit(counts).naive().influence().loc[scores.index]
    np.testing.assert_allclose(table[["(Intercept)", "x", "time"]], effects, atol=1e-8)
    np.testing.assert_allclose(table["cooks_distance"], distances, rtol=1e-5)


def test_an_offset_in_the_dispersion_gives_weighted_least_squares():
    data = sample("normal").assign(v=lambda d: 1.0 + d.time**2)
    ours = fit(data, "normal", pi1_pi0_ratio=1, dispersion_formula="~ offset(log(v))")
    theirs = sm.WLS.from_formula("y ~ x + time", data, weights=1 / data.v).fit()
    scale = np.mean(theirs.resid**2 / data.v)
    np.testing.assert_allclose(ours.coefs, theirs.params, atol=1e-7)
    np.testing.assert_allclose(ours.dispersion, scale * data.v, rtol=1e-6)
    assert ours.dispersion_table()["estimate"].item() == pytest.approx(np.log(scale), abs=1e-6)


@pytest.mark.parametrize("family", ["normal", "gamma", "negative_binomial"])
def test_an_offset_in_the_dispersion_moves_its_coefficient(family):
    plain, moved = (fit(sample(family), family, dispersion_formula=text) for text in ("~ x", "~ x + offset(x / 2)"))
    expected = plain.dispersion_table()["estimate"] - [0, 0.5]
    np.testing.assert_allclose(moved.dispersion_table()["estimate"], expected, atol=1e-6)
    np.testing.assert_allclose(moved.coefs, plain.coefs, atol=1e-6)


def weighted_gee(data, ratio):
    return gee(data, sm.families.Poisson(), weights=np.asarray(1 / (data.pi0 * ratio**data.z)))


def test_the_sensitivity_of_ipw_refits_ipw_with_its_pi0(counts):
    counts["pi0"] = 0.01 + 0.03 * (counts.id % 2)
    analysis = fit(counts).ipw("pi0").sensitivity([0.5, 3], level=0.9)
    table = analysis.tidy().set_index(["multiple", "term"])
    expected = {multiple: weighted_gee(counts, RATIO * multiple) for multiple in (0.5, 1, 3)}
    for multiple, theirs in expected.items():
        np.testing.assert_allclose(table.loc[multiple][WALD_COLUMNS], wald_columns(theirs, 0.9), rtol=1e-5)
    assert printed_numbers(analysis, "x") == pytest.approx([one.params["x"] for one in expected.values()], abs=1e-3)


@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_sensitivity_conclusion_is_the_side_of_zero_that_the_interval_is_on(exponentiate):
    data = sample("poisson", 2000).assign(pi0=1.0)
    data["time"], data["x"] = -data.time, -data.x
    data["noise"] = data.id % 2
    theirs = gee(data, sm.families.Poisson(), "y ~ x + time + noise", weights=np.asarray(RATIO**-data.z))
    signs = np.sign(theirs.conf_int()).sum(axis=1)
    assert list(signs[1:]) == [-2, 2, 0]
    analysis = fit(data, y_formula="y ~ x + time + noise").ipw().sensitivity([1.01], exponentiate=exponentiate)
    assert list(analysis.tipping_points["conclusion"][1:]) == ["negative", "positive", "inconclusive"]


def test_at_a_tipping_point_the_interval_ends_at_zero(counts):
    # The offset puts the intercept at 0. A smaller ratio then makes it positive, and a larger one negative.
    counts["pi0"] = 1.0
    counts["shift"] = shift = weighted_gee(counts, RATIO).params["Intercept"]
    result = fit(counts, y_formula="y ~ x + time + offset(shift)").ipw()
    conclusion, below, above = result.sensitivity([0.02, 50], level=0.8).tipping_points.loc["(Intercept)"][:3]
    assert conclusion == "inconclusive" and below < 1 < above
    low = weighted_gee(counts, RATIO * below).conf_int(0.2).loc["Intercept", 0]
    high = weighted_gee(counts, RATIO * above).conf_int(0.2).loc["Intercept", 1]
    assert (low, high) == pytest.approx((shift, shift), abs=1e-4)


def test_the_dispersions_interval_has_the_level_asked_for():
    data = sample("normal")
    squares = sm.OLS.from_formula("y ~ x + time", data).fit().resid ** 2
    theirs = gee(data.assign(squares=squares), sm.families.Gamma(links.Log()), "squares ~ 1")
    table = fit(data, "normal", pi1_pi0_ratio=1).dispersion_table(level=0.8)
    np.testing.assert_allclose(table[WALD_COLUMNS], wald_columns(theirs, 0.8), rtol=1e-5)


def test_a_mean_has_no_upper_bound_where_the_interval_of_its_inverse_takes_in_zero():
    result = fit(sample("gamma"), "gamma", link="inverse")
    # A time at which the linear predictor is barely positive.
    new = {"x": [0], "time": [-0.99 * result.coefs["(Intercept)"] / result.coefs["time"]]}
    inverse, mean = result.predict(new, scale="link").iloc[0], result.predict(new).iloc[0]
    assert inverse.conf_low < 0 < inverse.estimate
    assert (mean.conf_low, mean.conf_high) == pytest.approx((1 / inverse.conf_high, np.inf))


def test_fits_side_by_side_have_the_level_asked_for(counts):
    expected = wald_columns(gee(counts, sm.families.Poisson()), 0.8)
    comparison = pysor.compare_fits([fit(counts).naive()], level=0.8)
    np.testing.assert_allclose(comparison.tidy()[WALD_COLUMNS], expected, rtol=1e-6)
    assert printed_numbers(comparison, "x") == pytest.approx(expected[1, [0, 4, 5]], abs=1e-3)


def test_the_heading_gives_the_correlation_the_dispersion_and_the_ratios():
    data = sample("normal")
    result = fit(data, "normal", CORSTR="exchangeable", pi1_pi0_ratio=2 + 3 * data.x)
    text = str(result.summary())
    assert float(re.search(r"alpha ([\d.]+)", text)[1]) == pytest.approx(result.alpha, rel=1e-3)
    assert float(re.search(r"Dispersion: ([\d.]+)", text)[1]) == pytest.approx(result.dispersion, rel=1e-3)
    assert "sampling ratio 2 to 5" in text


def test_no_correction_is_claimed_only_where_every_ratio_is_one(counts):
    assert "no correction" in str(fit(counts, pi1_pi0_ratio=1).summary())
    assert "no correction" not in str(fit(counts, pi1_pi0_ratio=RATIO**counts.x).summary())


def test_each_auxiliary_coefficient_of_an_h_with_two_columns_has_its_own_name(counts):
    offset = np.full(len(counts), np.log(RATIO))
    theirs = gee(
        counts.assign(high=1 * (counts.y > 1)), sm.families.Binomial(), "z ~ x + time * (y + high)", offset=offset
    )
    gamma = fit(counts, hfunc="cbind(y, y > 1)").gamma
    names = {"h(y)1": "y", "h(y)1:time": "time:y", "h(y)2": "high", "h(y)2:time": "time:high"}
    np.testing.assert_allclose(gamma[list(names)], theirs.params[list(names.values())], rtol=1e-5)


@pytest.mark.parametrize(("p_value", "shown"), [(0.00009, "<0.0001"), (0.00012, "0.0001"), (0.0008, "0.0008")])
def test_a_small_p_value_is_printed_as_it_is(counts, p_value, shown):
    theirs = gee(counts, sm.families.Poisson())
    # The offset leaves just enough of the effect for this p-value.
    counts["known"] = counts.x * (theirs.params["x"] - stats.norm.isf(p_value / 2) * theirs.bse["x"])
    summary = fit(counts, y_formula="y ~ x + time + offset(known)").naive().summary()
    (row,) = [line for line in str(summary).splitlines() if line.startswith("x  ")]
    assert shown in row.split()
