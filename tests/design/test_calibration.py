"""Calibration with cohorts as people keep them. Nothing that it rakes to may tell who was sampled."""

import numpy as np
import pytest
import statsmodels.api as sm

import pysor
from tests.designs import cheap, cohort, fit
from tests.samples import assert_same
from validation import design_samples


def calibrated(everyone, given, family="normal", **changes):
    return fit(everyone, family, cohort=given, strata="~ x", method="calibrated", **changes)


def distance_from_ipw(result):
    """In IPW's standard errors. The difference of the two has a smaller variance than IPW alone."""
    ipw = result.ipw()
    return np.abs((result.coefs - ipw.coefs) / ipw.se_coefs).max()


def gain(result):
    return (result.ipw().se_coefs / result.se_coefs) ** 2


def with_first_score(subjects=2000):
    everyone = cohort("normal", subjects)
    return everyone.assign(first=everyone.groupby("id").score.transform("first"))


def test_follow_up_of_only_the_sampled_is_a_cohort_of_one_row_each():
    everyone = with_first_score()
    baseline = everyone.drop_duplicates("id")[["id", "x", "screen", "first"]]
    expected = calibrated(everyone, baseline, calibrate="~ first")
    joined = baseline.merge(everyone.loc[everyone.sampled, ["id", "time", "y"]], how="left")
    assert_same(calibrated(everyone, joined, data=joined, calibrate="~ first"), expected, 1e-5)
    with_first_visits = everyone[everyone.sampled | (everyone.time == 0)]
    assert_same(calibrated(everyone, with_first_visits, calibrate="~ first"), expected, 1e-5)
    with pytest.raises(pysor.SORError, match="score, which changes within subjects"):
        calibrated(everyone, with_first_visits, calibrate="~ score")


def test_a_response_that_is_expensive_at_only_a_few_visits_is_predicted():
    everyone = cohort("normal", 2000)
    expensive = (everyone.time == 2) & (everyone.id % 4 == 0)
    given = everyone.assign(y=everyone.y.mask(expensive & ~everyone.sampled))
    assert_same(calibrated(everyone, given), calibrated(everyone, cheap(everyone)))


def test_an_expression_that_hides_a_missing_value_is_predicted():
    everyone = cohort("normal").assign(kind=lambda d: np.where(d.score > 0, "a", "b"))
    given, model = everyone.assign(kind=everyone.kind.where(everyone.sampled)), "y ~ x + I(kind %in% 'a')"
    expected = calibrated(everyone, everyone.drop(columns="kind"), y_formula=model)
    assert_same(calibrated(everyone, given, y_formula=model), expected)


def test_a_code_for_not_measured_draws_a_warning():
    everyone = cohort("poisson", 2000)
    with pytest.warns(pysor.ModelWarning, match="by more than chance allows"):
        calibrated(everyone, everyone.assign(y=everyone.y.where(everyone.sampled, 0)), "poisson")


@pytest.mark.parametrize("formula", ["y ~ x + factor(time)", "y ~ x + ns(time, 2)"])
def test_the_first_visits_are_a_cohort_even_with_gaps(formula):
    everyone = cohort("normal", 2000)
    baseline = everyone[everyone.time == 0]
    result = calibrated(everyone, baseline.assign(y=baseline.y.mask(baseline.id % 30 == 0)), y_formula=formula)
    assert distance_from_ipw(result) < 3 and gain(result)["(Intercept)"] > 1.3


def test_the_standard_errors_allow_for_those_whom_the_cohort_lacks():
    everyone = cohort("normal", 9000).query("time == 0")
    lost = ~everyone.sampled & (everyone.id % 11 == 0)
    model = {"y_formula": "y ~ score", "calibrate": "~ score"}
    whole, gaps = (
        calibrated(everyone, given, **model) for given in (everyone, everyone.assign(y=everyone.y.mask(lost)))
    )
    # About one in twenty is lost, so the variance of the slope grows by about as much. It must not fall.
    assert 1.02 < (gaps.se_coefs["score"] / whole.se_coefs["score"]) ** 2 < 1.12


@pytest.mark.parametrize("term", ["exposure", "poly(exposure, 2)", "I(exposure > 0)", "cut(exposure, 3)"])
def test_cheap_covariates_get_the_cohorts_precision_though_nothing_predicts_the_expensive_one(term):
    everyone = cohort("normal", 3000)
    everyone["exposure"] = np.random.default_rng(0).normal(size=3000)[everyone.id]
    everyone["y"] += 0.2 * everyone.exposure
    result = calibrated(everyone, everyone.drop(columns="exposure"), y_formula=f"y ~ x + time + {term}")
    design = sm.add_constant(everyone[["x", "time", "exposure"]])
    whole = sm.OLS(everyone.y, design).fit(cov_type="cluster", cov_kwds={"groups": everyone.id})
    np.testing.assert_allclose(result.se_coefs[["x", "time"]], whole.bse[["x", "time"]], rtol=0.1)


def test_a_score_that_cancels_within_subjects_is_not_raked_to():
    # The prediction has the model's own trend in time, so the subjects' scores for time are only error.
    for seed in range(5):
        study = design_samples.expensive_response(np.random.default_rng(seed))
        model = {"id": "id", "family": "poisson", "CORSTR": "exchangeable", "calibrate": "~ score"}
        result = pysor.sor("y ~ x + time", "z ~ 1", method="calibrated", **model, **study)
        assert result._fitted.sample.raking.names == ("the score of (Intercept)", "the score of x")


@pytest.mark.parametrize("unit", ["subjects", "visits"])
@pytest.mark.parametrize(
    ("formula", "family", "expensive"),
    [
        ("y ~ x * kind + time", "poisson", "kind"),
        ("y ~ x + offset(log(span))", "poisson", "span"),
        ("y ~ x + offset(log(span))", "poisson", "y"),
        ("cbind(y, 2 + time) ~ x + kind", "binomial", "y"),
        ("cbind(y, 2 + time) ~ x + kind", "binomial", "kind"),
        ("ill ~ x + ns(span, 2)", "binomial", "span"),
        ("ill ~ x + time", "binomial", "ill"),
    ],
)
def test_any_variable_may_be_the_expensive_one(unit, formula, family, expensive):
    # The gains are estimates. With 900 subjects, the least of seven falls below 0.9 in one sample of ten.
    everyone, rng = cohort(subjects=3000, unit=unit), np.random.default_rng(0)
    everyone["kind"], everyone["span"] = rng.choice(list("abc"), len(everyone)), rng.uniform(0.5, 2, len(everyone))
    everyone["ill"] = np.where(everyone.y > 1, "yes", "no")
    model = {"y_formula": formula, "calibrate": "~ score"}
    result = calibrated(everyone, everyone.drop(columns=expensive), family, **model)
    whole = everyone.assign(**{expensive: everyone[expensive].where(everyone.sampled)})
    assert_same(calibrated(everyone, whole, family, data=whole, **model), result, 1e-3)
    assert distance_from_ipw(result) < 3 and gain(result).min() > 0.9 and gain(result).max() > 1.05


def test_the_gain_in_a_cheap_term_survives_a_useless_prediction_that_stands_before_it():
    for seed in range(8):
        everyone = cohort(subjects=900, seed=seed)
        everyone["kind"] = np.random.default_rng(seed).choice(list("abc"), len(everyone))
        given = everyone.drop(columns="kind")
        result = calibrated(everyone, given, "poisson", y_formula="y ~ x * kind + time", calibrate="~ score")
        assert gain(result)["time"] > 2
