"""What analysts do after a fit."""

import pickle

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pysor
from pysor.diagnostics.curves import distributions
from tests.samples import FAMILIES, RATIO, assert_same, fit, quietly, sample


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def pair(counts):
    """A naive fit, and statsmodels' fit of the same model."""
    ours = fit(counts, y_formula="y ~ factor(time) + x * age").naive()
    theirs = sm.GEE.from_formula("y ~ C(time) + x * age", "id", counts, family=sm.families.Poisson()).fit(ctol=1e-10)
    return ours, theirs


def test_tables_equal_statsmodels(pair):
    ours, theirs = pair
    np.testing.assert_allclose(ours.vcov(), theirs.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(ours.confint(0.9), theirs.conf_int(0.1), rtol=1e-6)
    summary, ratios = ours.summary(), ours.tidy(exponentiate=True)
    np.testing.assert_allclose([summary.wald_test, summary.p], [theirs.tvalues, theirs.pvalues], rtol=1e-6)
    np.testing.assert_allclose(ratios[["conf_low", "conf_high"]], np.exp(theirs.conf_int()), rtol=1e-6)
    assert (summary.family, summary.coefnames) == ("Poisson", ours.coefnames) and "family='poisson'" in summary.call
    assert "Rate ratio" in str(ours.summary(exponentiate=True))


def test_contrasts_and_joint_tests_equal_statsmodels(pair):
    ours, theirs = pair
    weights = [0, 1, 0, -0.5, 1, 0, 40]
    expected = theirs.t_test(weights)
    for form in (
        "factor(time)1 - factor(time)3/2 + x + 4e1 * age:x",
        weights,
        dict(zip(ours.coefnames, weights, strict=True)),
    ):
        row = ours.contrast(form).iloc[0]
        np.testing.assert_allclose(
            [row.estimate, row.std_error], [expected.effect.item(), expected.sd.item()], rtol=1e-6
        )
    assert ours.contrast("x = 1")["estimate"].item() == pytest.approx(ours.coefs["x"] - 1)
    for terms, rows in (("factor(time)", [1, 2, 3]), (["x", "age:x", "2 * x"], [4, 6])):
        expected, found = theirs.wald_test(np.eye(7)[rows], scalar=True), ours.wald_test(terms)
        assert (found.statistic, found.df, found.p_value) == pytest.approx(
            (expected.statistic, len(rows), expected.pvalue)
        )
    assert list(ours.wald_test()["df"]) == [3, 1, 1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + Age", "Did you mean 'age'"),
        ("x * age", "not a sum"),
        ("x - x", "other than 0"),
        ("xage", "no coefficient"),
        ([1, 2], "2 weights"),
    ],
)
def test_bad_contrasts(pair, text, message):
    with pytest.raises(pysor.SORError, match=message):
        pair[0].contrast(text)


def test_predictions_equal_statsmodels(pair):
    ours, theirs = pair
    new = pd.DataFrame({"time": [3, 0], "x": [1, 0], "age": [30, 70.0]}, ["b", "a"])
    np.testing.assert_allclose(ours.predict(new), theirs.get_prediction(new).summary_frame(), rtol=1e-6)
    assert list(ours.predict(new).index) == ["b", "a"]
    with pytest.raises(pysor.SORError, match="level '7' was not in the fitted data"):
        ours.predict(new.assign(time=7))
    with pytest.raises(pysor.SORError, match="no column 'age'"):
        ours.predict(new.drop(columns="age"))


@pytest.mark.parametrize(
    "term",
    [
        "ns(age, 3)",
        "bs(age, 4)",
        "poly(age, 2)",
        "scale(age)",
        "cut(age, 3)",
        "I(age > median(age))",
        "site",
        "ordered(time)",
        "offset(age / 99)",
    ],
)
def test_predictions_use_the_fitted_knots_and_levels(counts, term):
    counts["site"] = np.array(["c", "a", "B"])[counts.id % 3]
    result = fit(counts, y_formula=f"y ~ x + {term}")
    for rows in ([40], [7, 3, 90]):
        np.testing.assert_allclose(
            result.predict(counts.iloc[rows])["estimate"], result.fitted()["population_mean"].iloc[rows]
        )


def test_intervals_under_a_decreasing_link_hold_their_estimate():
    table = fit(sample("gamma"), "gamma", link="inverse").predict({"x": [0, 1], "time": [0, 3]})
    assert ((table.conf_low < table.estimate) & (table.estimate < table.conf_high)).all()


def test_influence_is_the_change_on_leaving_a_subject_out(counts):
    result = fit(counts, cov_type="bias_reduced")
    table = result.influence()
    for subject in table["cooks_distance"].nlargest(3).index:
        change = result.coefs - fit(counts[counts.id != subject]).coefs
        assert np.abs(table.loc[subject, result.coefnames] - change).max() < 0.1 * np.abs(change).max()


def test_ipw_is_naive_gee_with_its_weights(counts):
    counts["pi0"] = 0.05 + 0.1 * counts.x
    expected = fit(counts, weights=1 / (counts.pi0 * RATIO**counts.z), CORSTR="ar1").naive()
    result = fit(counts, CORSTR="ar1")
    for pi0 in ("pi0", counts.pi0, list(counts.pi0)):
        assert_same(result.ipw(pi0), expected, 1e-6)
    assert_same(result.ipw(0.1), result.ipw())
    for pi0, message in ((20, "at most 1"), ([0.1, 0.2], "2 values"), ("Pi0", "Did you mean")):
        with pytest.raises(pysor.SORError, match=message):
            result.ipw(pi0)


@pytest.mark.parametrize("where", [None, "x == 1"])
def test_sensitivity_refits_and_finds_where_a_conclusion_changes(counts, where):
    def refit(multiple):
        return fit(counts, pi1_pi0_ratio=RATIO * np.where((counts.x == 1) | (where is None), multiple, 1))

    analysis = fit(counts).sensitivity([0.05, 0.5, 20], where=where)
    table = analysis.tidy().set_index(["multiple", "term"])
    np.testing.assert_allclose(table.loc[0.5], refit(0.5).tidy(), rtol=1e-6)
    points = analysis.tipping_points[["below", "above"]].stack().dropna()
    assert len(points) and "significant" in str(analysis)
    for (term, _), multiple in points.items():
        assert refit(multiple).tidy().loc[term, "p_value"] == pytest.approx(0.05, abs=1e-3)
    assert len(analysis.plot().axes) == 3


def test_sampling_ratio_of_section_5_1():
    assert round(pysor.sampling_ratio(25, 21, 0.05), 1) == 22.6
    both = pysor.sampling_ratio(pd.Series({"girl": 25, "boy": 113}), [21, 96], pd.Series({"boy": 0.15, "girl": 0.05}))
    assert both.round(1).to_dict() == {"girl": 22.6, "boy": 6.7}
    with pytest.raises(pysor.SORError, match="between 0 and 1, not 5"):
        pysor.sampling_ratio(25, 21, 5)


def test_fits_side_by_side(counts):
    result = fit(counts)
    comparison = pysor.compare_fits([result.naive(), result, fit(counts, y_formula="y ~ age")], exponentiate=True)
    assert list(comparison.tidy()["fit"].unique()) == ["naive", "SOR (2)", "SOR (3)"]
    assert "{:.3f} ({:.3f}, {:.3f})".format(np.exp(result.coefs["x"]), *np.exp(result.confint().loc["x"])) in str(
        comparison
    )
    np.testing.assert_allclose(comparison.plot().axes[0].lines[1].get_xdata(), np.exp(result.coefs))


def test_check_compares_sor_with_ipw(counts):
    result = fit(counts)
    check, effects = result.check(), (result.influence() - result.ipw().influence())[result.coefnames].to_numpy()
    gap = (result.coefs - result.ipw().coefs).to_numpy()
    assert check.p_value == pytest.approx(stats.chi2(3).sf(gap @ np.linalg.solve(effects.T @ effects, gap)), rel=1e-4)
    np.testing.assert_allclose(check.by_coefficient["std_error"], np.linalg.norm(effects, axis=0), rtol=1e-5)


def test_check_has_nothing_to_say_where_sor_and_ipw_are_one_estimator(counts):
    assert fit(counts, pi1_pi0_ratio=1).check().p_value == 1
    saturated = fit(sample("binomial"), "binomial", y_formula="y ~ x", w1_formula="z ~ x", w2_formula="~ x").check()
    assert (saturated.p_value, saturated.df) == (1, 0) and np.isnan(saturated.h_p_value)


def test_check_finds_overdispersion_and_accepts_the_repair():
    data = sample("negative_binomial", 4000, "observation")
    wrong, right = fit(data, hfunc="log1p(y)"), fit(data, "negative_binomial")
    assert (
        wrong.check().p_value < 1e-4
        and "negative_binomial" in str(wrong.check())
        and "spread is far" in str(wrong.summary())
    )
    check = right.check()
    assert min(check.p_value, check.h_p_value, check.calibration_p_value) > 0.001 and "spread" not in str(
        right.summary()
    )


def test_check_finds_a_wrong_h_and_a_changing_variance():
    data = sample("normal", 4000, "observation")
    check = fit(data, "normal", hfunc="abs(y)").check()
    assert check.h_p_value < 1e-4 and "ns(y, 4)" in str(check)
    assert fit(data, "normal", w1_formula="z ~ x", hfunc="abs(y - 1)").check().calibration_p_value < 1e-4
    assert "dispersion_formula" in str(fit(data.assign(y=data.y * (1 + data.x)), "normal").check())


@pytest.mark.parametrize("family", FAMILIES)
def test_the_drawn_distributions_have_the_fitted_means(family):
    result = fit(sample(family), family)
    curves = distributions(result._fitted)
    grid, densities = curves.grid, (curves.population, curves.sampled)
    means = [np.gradient(grid) * grid @ density for density in densities]
    np.testing.assert_allclose(means, result.fitted().mean().iloc[:2], rtol=0.01)
    assert len(result.check().plot().axes) == 5 - (family == "binomial")


def test_a_result_pickles_with_its_lambda(counts):
    result = fit(counts, y_formula="y ~ ns(age, 2)", hfunc=lambda y: y**0.5)
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result) and again.check().p_value == result.check().p_value
    pd.testing.assert_frame_equal(again.predict({"age": [40]}), result.predict({"age": [40]}))


def test_text_from_the_data_stays_text(counts):
    counts["site"] = np.where(counts.x, r"b <i>50%</i> & $\input{x}_", "a")
    result = fit(counts, y_formula="y ~ site")
    with quietly():
        shown = [result.summary(), result.check(), result.sensitivity([2]), pysor.compare_fits([result])]
    for item in shown:
        assert "<i>" not in item.to_html() and "&lt;i&gt;" in item.to_html()
        assert r"\input" not in item.to_latex() and r"50\%" in item.to_latex()
    for item in shown[1:]:
        item.plot().canvas.draw()
    tex = maketables.ETable([result], labels=result.latex_labels()).make(type="tex")
    assert r"\input" not in tex and r"50\%" in tex
    assert "<i>" not in maketables.ETable([result]).make(type="gt").as_raw_html()


def test_maketables_makes_html_latex_and_word(counts):
    result = fit(counts)
    table, number = maketables.ETable([result, result.ipw()]), f"{result.se_coefs['x']:.3f}"
    cells = [cell.text for row in table.make(type="docx").tables[0].rows for cell in row.cells]
    for text in (table.make(type="tex"), table.make(type="gt").as_raw_html(), " ".join(cells)):
        assert number in text and "IPW" in text
