"""What the check may do about follow-up, judged by the truth of generated studies."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import pysor
from tests.samples import assert_same, called_again, quietly

SIZE = 12_000
DESIGN = {"z": [0, 1], "probability": [0.25, 0.9]}


def study(staying, *, missing=None, by_visit=False):
    """y = 0.1 time + noise, whatever the arm. `staying` gives the log odds of coming back, from the responses."""
    rng = np.random.default_rng(1)
    arm = rng.binomial(1, 0.5, (SIZE, 1))
    y = 0.1 * np.arange(5) + 0.75 * rng.standard_normal((SIZE, 1)) + 0.65 * rng.standard_normal((SIZE, 5))
    stays = rng.random(y.shape) < expit(staying(y, arm))
    seen = np.c_[np.ones(SIZE), stays[:, :-1].cumprod(axis=1)] > 0
    if missing is not None:
        seen[:, 1:-1] &= rng.random((SIZE, 3)) > expit(missing(y))
    z = rng.binomial(1, expit(-2 + (y if by_visit else y[:, :1])))
    chosen = rng.random(z.shape) < np.where(z, 0.9, 0.25)
    columns = {"id": np.arange(SIZE)[:, None], "time": np.arange(5), "arm": arm, "y": y, "z": z, "chosen": chosen}
    rows = pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})
    return rows[seen.ravel()]


def fitted(rows, **changes):
    model = {"y_formula": "y ~ arm * time", "w1_formula": "z ~ 1", "id": "id", "family": "normal", "method": "ipw"}
    return pysor.sor(**model | {"data": rows[rows.chosen], "sampling": DESIGN} | changes)


def distance(result):
    return (abs(result.coefs - [0, 0, 0.1, 0]) / result.se_coefs).max()


def by_last(y, arm):
    return 2 - 0.8 * y


LEAVING = {
    "y:arm": lambda y, arm: 1.8 + 0.7 * (y - 0.6) * (2 * arm - 1),
    "previous(y)": lambda y, arm: 1.8 - 1.2 * np.diff(y, prepend=y[:, :1]),
    "baseline(y)": lambda y, arm: 2 - 0.8 * y[:, :1] + 0 * y,
}


@pytest.mark.parametrize("term", LEAVING)
def test_with_last_wave_the_check_finds_the_term_and_the_truth(term):
    rows = study(LEAVING[term])
    recommended = fitted(rows, waves="time", last_wave=4).check().recommended
    assert term in recommended.dropout_table().index and distance(recommended) < 3 and recommended.notes == []
    assert_same(called_again(recommended, data=rows[rows.chosen], sampling=DESIGN), recommended, 1e-5)
    lacking = fitted(rows, waves="time", dropout="~ y + arm").check()
    assert "something that its model lacks" in lacking.findings[0] and term in lacking.recommended.call


def test_with_waves_alone_the_weights_come_with_their_assumption():
    with pytest.warns(pysor.ModelWarning, match="alive and due.*last_wave"):
        check = fitted(study(by_last), waves="time").check()
    assert distance(check.recommended) < 3 and "alive and due" in check.recommended.notes[0]
    assert "alive and due" in check.recommended.naive().notes[0] and "only with the warning" in check.verdict


@pytest.mark.parametrize("changes", [{}, {"CORSTR": "exchangeable"}])
def test_with_no_schedule_the_check_asks_and_keeps_the_fit(changes):
    result = fitted(study(by_last), **changes)
    with pytest.warns(pysor.ModelWarning, match="No weights were added.*waves='time' and last_wave.*dropout='~ y"):
        check = result.check()
    assert_same(check.recommended, result)
    assert "last_wave" in check.recommended.notes[0] and check.verdict.startswith("Report this fit, but only")


def test_rows_that_speak_against_one_schedule_get_no_weights():
    result = fitted(study(by_last).query("arm == 1 or time < 3"), waves="time")
    with pytest.warns(pysor.ModelWarning, match="No weights were added, as none of those with arm = 0"):
        assert_same(result.check().recommended, result)


def test_an_event_that_ends_the_rows_is_not_dropout():
    rows = study(lambda y, arm: 9 + 0 * y).assign(y=lambda d: 1 * (d.y > 1.5))
    result = fitted(rows[rows.groupby("id").y.cumsum() == rows.y], family="binomial", waves="time")
    check = result.check()
    assert "dropout" not in check.recommended.call and "time to an event" in " ".join(check.findings)


def test_missed_visits_are_weighted_for_unless_a_correlated_fit_disagrees():
    rows = study(lambda y, arm: 99 + 0 * y, missing=lambda y: -1.2 + 1.5 * y[:, :1])
    declared = {"waves": "time", "last_wave": 4}
    recommended = fitted(rows, **declared).check().recommended
    assert "baseline(y)" in recommended.missed_table().index and distance(recommended) < 3
    correlated = fitted(rows, CORSTR="ar1", y_formula="y ~ factor(time)", **declared)
    with quietly():
        check = correlated.check()
    assert_same(check.recommended, correlated)
    assert "cannot tell which is right" in check.recommended.notes[-1] and "missed='~" in check.recommended.notes[-1]


def test_where_visits_were_sampled_leaving_is_tested_in_the_cohort_or_said_not_to_be():
    rows = study(by_last, by_visit=True)
    declared = {"waves": "time", "last_wave": 4}
    assert distance(fitted(rows, sampling=None, cohort=rows, **declared).check().recommended) < 3
    with pytest.warns(pysor.ModelWarning, match="visits were sampled, so it could not be tested"):
        fitted(rows, **declared).check()


def test_the_model_of_leaving_has_the_subgroups_column_and_never_the_marker():
    rows = study(lambda y, arm: 3 - 2 * arm + 0 * y).assign(y=lambda d: d.y + d.arm)
    check = fitted(rows, y_formula="y ~ time", subset="arm == 1", waves="time").check()
    assert not check.assumptions["rejected"]["dropout"]
    assert "z" not in fitted(study(by_last), waves="time", last_wave=4).check().recommended.dropout_table().index


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_leaving_that_goes_with_the_covariates_in_any_shape_gets_no_weights(family):
    rows = study(lambda y, arm: np.where(arm, 0.8 + 0.7 * np.arange(5), 3 - 0.6 * np.arange(5)) + 0 * y)
    rng = np.random.default_rng(2)
    rows["age"] = rng.standard_normal(SIZE)[rows.id]
    rows = rows[(rows.age < 1) | (rows.time <= rng.integers(5, size=SIZE)[rows.id])]
    linear = 0.3 * rows.arm * rows.time + 0.7 * rows.age + 0.4 * rows.y
    rows = rows.assign(y=linear if family == "normal" else rng.poisson(np.exp(linear)))
    result = fitted(rows, y_formula="y ~ arm * time + age", family=family, waves="time", last_wave=4)
    with quietly():
        assert "dropout=" not in result.check().recommended.call


@pytest.mark.parametrize("given", [None, "~ y"])
def test_a_curved_dependence_on_the_last_response_gets_a_curve(given):
    rows = study(lambda y, arm: logit(0.97 - 0.45 * expit(4 * (y - 0.3))))
    with quietly():  # a straight line gives a few rows enormous weights
        result = fitted(rows, waves="time", last_wave=4, dropout=given)
    recommended = result.check().recommended
    assert "ns(y, 4)" in recommended.call and distance(recommended) < 3


def test_a_true_mean_model_is_not_blamed_for_the_dropout():
    check = fitted(study(lambda y, arm: 1.5 - 1.2 * y), y_formula="y ~ time", waves="time", last_wave=4).check()
    assert check.verdict.endswith("find a fault in: dropout.")


def test_the_check_says_when_blank_responses_keep_it_from_testing_dropout():
    rows = study(by_last).assign(below=lambda d: 1 * (d.y < -2.5), y=lambda d: d.y.where(d.below == 0))
    with quietly():
        check = fitted(rows, subset="below == 0", waves="time", last_wave=4).check()
        assert "only with the warning" in check.verdict and "fill in the limit" in check.recommended.notes[-1]
        filled = fitted(rows.fillna({"y": -2.5}), subset="below == 0", waves="time", last_wave=4)
        assert "dropout=" in filled.check().recommended.call


def test_a_late_first_visit_is_said_to_be_taken_for_late_entry():
    result = fitted(study(lambda y, arm: 9 + 0 * y).query("time > 0 or id % 4 > 0"), waves="time", last_wave=4)
    assert "taken to have entered then" in " ".join(str(result).split())
    assert "taken to have entered then" in result.methods_text()
    assert any("If they missed a first visit" in finding for finding in result.check().findings)


def test_a_calibration_that_changes_nothing_is_not_recommended_in_place_of_ipw():
    rows = study(by_last).query("time == 0 and id < 3000").assign(y=lambda d: d.y.where(d.chosen))
    check = fitted(rows, y_formula="y ~ 1", sampling=None, data=rows, cohort=rows).check()
    assert check.verdict.startswith("Report this") and check.reason.startswith("Report IPW")


def test_leaving_that_goes_with_the_log_of_a_count_gets_the_log():
    rows = study(lambda y, arm: 2 - np.log1p(np.floor(np.exp(y)))).query("id < 4000")
    rows = rows.assign(y=np.floor(np.exp(rows.y)))
    with quietly():
        call = fitted(rows, family="poisson", waves="time", last_wave=4).check().recommended.call
    assert "dropout='~ log1p(y) + " in call


def test_a_fuller_model_of_dropout_is_not_announced_by_the_name_of_the_users_own():
    verdict = fitted(study(LEAVING["y:arm"]), waves="time", last_wave=4, dropout="~ y + arm").check().verdict
    assert "the same with more terms in its weights for follow-up" in verdict


def test_a_naive_fit_of_a_whole_cohort_is_not_said_to_ignore_its_sampling():
    rows = study(by_last).query("time == 0 and id < 3000")
    check = pysor.sor("y ~ arm", family="normal", method="naive", data=rows).check()
    assert check.verdict.startswith("Report this fit") and "no unequal sampling" in " ".join(check.findings)
    assert "ignores how the sample was drawn" in fitted(rows, y_formula="y ~ arm", method="naive").check().verdict
