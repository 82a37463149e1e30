"""Subgroups."""

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.design.test_design_equations import wilms
from tests.designs import CHANCES, as_run, cheap, cohort, counts, fit, probabilities
from tests.r.test_r_live import value
from tests.samples import assert_same, quietly

WILMS_MODEL = "rel ~ factor(stage) + factor(histol)"
# survey 4.1's svyglm on subset(twophase(...), age < 24): the estimates, then their standard errors.
SURVEY = [
    [-3.0092396, 0.7492292, 0.4113016, 1.9859362, 2.9326032],
    [0.1905846, 0.3027457, 0.3794799, 0.5398442, 0.2924289],
]


def under_two(design):
    everyone = wilms()
    sample, model = everyone[everyone.chosen], {"id": "seqno", "method": "ipw", "subset": "age < 24"}
    given = {
        "one frame": {"data": everyone, "cohort": everyone, "strata": "~ rel"},
        "a cohort": {"data": sample, "cohort": everyone[["seqno", "instit", "rel"]], "strata": "~ rel"},
        "counts": {"data": sample, "sampling": everyone.value_counts(["instit", "rel"])},
    }
    return pysor.sor(WILMS_MODEL, "instit ~ 1", **model, **given[design])


@pytest.mark.parametrize("design", ["one frame", "a cohort", "counts"])
def test_a_subgroup_has_the_recorded_numbers_of_survey(design):
    result = under_two(design)
    np.testing.assert_allclose(result.coefs, SURVEY[0], atol=1e-6)
    np.testing.assert_allclose(result.se_coefs, SURVEY[1], rtol=0.02)


def test_the_recorded_numbers_are_those_of_survey(r, r_package):
    r_package("survey")
    code = f"""two <- survey::twophase(list(~1, ~1), strata = list(NULL, ~interaction(instit, rel)), subset = ~chosen,
        data = d); m <- survey::svyglm({WILMS_MODEL}, subset(two, age < 24), family = quasibinomial, epsilon = 1e-14)
        list(coef(m), sqrt(diag(vcov(m))))"""
    np.testing.assert_allclose(value(r, code, wilms()), SURVEY, atol=1e-5)


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw", "calibrated", "naive"])
def test_a_subset_may_be_a_condition_a_column_a_vector_or_zero_weights(method):
    everyone = as_run().assign(sampled=lambda d: d.groupby("id").sampled.transform("first"))
    model = {"cohort": cheap(everyone).drop(columns="gene"), "strata": "~ x", "method": method, "CORSTR": "ar1"}
    expected = fit(everyone, subset="gene == 1", **model)
    for given in ({"subset": "gene"}, {"subset": everyone.gene[everyone.sampled] == 1}, {"weights": "gene"}):
        assert_same(fit(everyone, **given, **model), expected)
    inside = everyone.gene[everyone.sampled] == 1
    pd.testing.assert_series_equal(
        expected.row_weights(), fit(everyone, **model).row_weights().where(inside), rtol=0.05
    )
    assert expected.nobs == inside.sum() and "Subgroup: gene == 1, from a whole sample of" in str(expected)


@pytest.mark.parametrize("method", ["sor", "ipw"])
def test_with_known_probabilities_a_subset_is_a_filter(method):
    everyone = cohort().assign(age=lambda d: d.id % 50)
    model = {"y_formula": "y ~ x + time + ns(age, 2)", "sampling": probabilities(), "method": method}
    assert_same(fit(everyone, subset="age > 10", **model), fit(everyone[everyone.age > 10], **model))


def test_a_variable_may_be_missing_for_everyone_outside_the_subgroup():
    everyone = cohort().assign(woman=lambda d: d.id % 3 > 0, parity=lambda d: d.id % 4)
    model = {"y_formula": "y ~ parity", "subset": "woman", "method": "ipw", "strata": "~ x"}
    only_women = everyone.assign(parity=everyone.parity.where(everyone.woman))
    result = fit(only_women, cohort=cheap(everyone), **model)
    assert_same(result, fit(everyone, cohort=cheap(everyone), **model))
    assert (abs(result.calibrated().coefs - result.coefs) < result.se_coefs).all()
    whole = only_women.assign(y=everyone.y.where(everyone.sampled))
    with pytest.raises(pysor.SORError, match="parity is missing for everyone outside the subgroup"):
        fit(whole, data=whole, cohort=whole, **model)


def test_a_term_need_not_be_finite_outside_the_subgroup():
    everyone = as_run().assign(dose=lambda d: d.id % 4 - 1)
    model = {"y_formula": "y ~ log(dose) + time", "subset": "dose > 0", "sampling": counts(everyone), "method": "ipw"}
    result = fit(everyone, **model)
    assert_same(result, fit(everyone.assign(dose=everyone.dose.clip(0.5)), **model | {"subset": "dose > 0.5"}))
    with quietly():
        assert "dropout" in result.check().assumptions.index


def test_a_row_with_no_response_and_a_weight_of_zero_was_not_sampled():
    everyone = cohort().assign(y=lambda d: d.y.where(d.sampled), w=lambda d: 1 * d.sampled)
    expected = fit(everyone, sampling=counts(everyone), method="ipw")
    assert_same(fit(everyone, data=everyone, cohort=everyone, strata="~ x", weights="w", method="ipw"), expected)
    assert_same(fit(everyone, data=everyone, sampling=counts(everyone), weights="w", method="ipw"), expected)


@pytest.mark.parametrize("subset", ["y > 0", "screen != 'low'", "high_y", "not_low"])
def test_a_subset_on_the_response_or_z_is_refused_where_z_is_modelled(subset):
    everyone = cohort().assign(high_y=lambda d: d.y > 0, not_low=lambda d: d.level > 0)
    weighted = fit(everyone, sampling=probabilities(), subset=subset, method="ipw")
    for refused in (weighted.smoothed, lambda: fit(everyone, sampling=probabilities(), subset=subset)):
        with pytest.raises(pysor.SORError, match="subset depends on"):
            refused()
    assert weighted.check().recommended.method == "IPW"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cluster": "time"}, "must hold whole subjects"),
        ({"cluster": "gap"}, "cluster is missing in row"),
        ({"cluster": "clinc"}, "Did you mean 'clinic'"),
        ({"cluster": "x"}, "too few clusters: 2"),
        ({"cluster": [1, 2]}, "cluster has 2 value"),
        ({"subset": "time"}, "subset must be true or false"),
        ({"subset": "time > 9"}, "true for no row"),
        ({"subset": [True, False]}, "subset has 2 value"),
        ({"w1_formula": None, "sampling": None}, "need w1_formula"),
        ({"w1_formula": None, "sampling": None, "method": "ipw", "pi1_pi0_ratio": 3}, "Name Z"),
        ({"sampling": "p"}, "gives only its own"),
        ({"sampling": "clinic", "method": "ipw"}, "above 0 and at most 1"),
    ],
)
def test_what_is_refused(changes, message):
    everyone = as_run().assign(gap=lambda d: d.clinic.where(d.id % 5 > 0), p=lambda d: CHANCES[d.x, d.level])
    with pytest.raises(pysor.SORError, match=message):
        fit(everyone, **{"sampling": probabilities()} | changes)
