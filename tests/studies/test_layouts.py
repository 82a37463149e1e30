"""Studies whose layout misleads a guard or the check, each judged by the population that it came from."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pysor
from tests.samples import assert_same, quietly

SIZE = 10_000
RNG = np.random.default_rng(2)
COHORT = pd.DataFrame({"id": range(SIZE), "x": RNG.binomial(1, 0.4, SIZE), "age": RNG.normal(size=SIZE)})
EVERYONE = COHORT.merge(pd.DataFrame({"t": range(4)}), how="cross")
EVERYONE["y"] = EVERYONE.eval("0.5 * x + 0.1 * t") + 0.7 * (
    RNG.normal(size=SIZE)[EVERYONE.id] + RNG.normal(size=4 * SIZE)
)
COHORT["y0"] = EVERYONE.y.to_numpy()[::4]
COHORT["z"] = RNG.binomial(1, expit(COHORT.y0 - 1))
COHORT["chosen"] = RNG.random(SIZE) < np.where(COHORT.z, 0.7, 0.3)
EVERYONE = EVERYONE.merge(COHORT[["id", "y0", "z", "chosen"]])
SAMPLE = EVERYONE[EVERYONE.chosen]
LUCK = RNG.random(len(EVERYONE))
DESIGN = {"z": [0, 1], "probability": [0.3, 0.7]}
TRUTH = [0, 0.5, 0.1]


def fit(data, model="y ~ x + t", **changes):
    call = {"id": "id", "family": "normal", "method": "ipw", "waves": "t", "sampling": DESIGN, "w1_formula": "z ~ 1"}
    return pysor.sor(model, data=data, **call | changes)


def staying(chance_of_leaving):
    leaves = pd.Series(chance_of_leaving > LUCK)
    return EVERYONE.chosen & (leaves.groupby(EVERYONE.id).cumsum() == leaves)


def distance(result, truth=TRUTH):
    return (abs(result.coefs - truth) / result.se_coefs).max()


def test_the_check_does_not_add_to_the_users_own_weights_for_dropout():
    stays = 1 - expit(EVERYONE.y - 1.7)
    data = EVERYONE.assign(w=stays / stays.groupby(EVERYONE.id).cumprod())[staying(1 - stays)]
    with pytest.warns(pysor.ModelWarning, match="your own weights vary within subjects"):
        check = fit(data, weights="w", last_wave=3).check()
    assert "dropout" not in check.recommended.call and distance(check.recommended) < 3


def test_leaving_by_the_measurement_is_found_where_the_response_is_its_change():
    data = EVERYONE[staying(expit(EVERYONE.y - 2))].assign(change=lambda d: d.y - d.y0)
    with quietly():
        recommended = fit(data, "I(y - y0) ~ x + t", last_wave=3, subset="t > 0").check().recommended
    assert distance(recommended, [0, 0, 0.1]) < 3 and {"y", "y0"} & set(recommended.dropout_table().index)
    with pytest.warns(pysor.ModelWarning, match="the measurement itself"):
        fit(data, "change ~ x + t", last_wave=3, subset="t > 0").check()


@pytest.mark.parametrize("sampling", [DESIGN, {"z": [0, 1], "count": [60_000, 10_000]}])
def test_a_marker_that_is_blanked_after_baseline_is_not_taken_for_sampled_visits_in_silence(sampling):
    with pytest.warns(pysor.ModelWarning, match="nearly all of each sampled subject's visits"):
        fit(SAMPLE.assign(z=SAMPLE.z * (SAMPLE.t == 0)), sampling=sampling)


BELOW = SAMPLE.assign(below=SAMPLE.y < 0, y=SAMPLE.y.where(SAMPLE.y >= 0))


@pytest.mark.parametrize(("data", "subset"), [(SAMPLE, "y >= 0"), (BELOW, "!below")])
def test_a_subgroup_by_the_response_needs_independence(data, subset):
    with pytest.warns(pysor.ModelWarning, match="a working correlation biases the fit"):
        fit(data, subset=subset, CORSTR="exchangeable")
    above = pysor.sor("y ~ x + t", family="normal", method="naive", data=EVERYONE.query("y >= 0"))
    assert distance(fit(data, subset=subset), above.coefs) < 3
    assert fit(SAMPLE, subset="t > 0", CORSTR="exchangeable").notes == []


def test_sor_asks_about_a_response_that_is_missing_outside_the_subgroup():
    with pytest.warns(pysor.ModelWarning, match="limit of detection there, SOR and smoothed weights do not hold"):
        fit(BELOW, subset="!below", method="smoothed")


def test_both_tails_as_one_level_of_the_marker_are_named_and_the_advice_gives_the_truth():
    first = EVERYONE[EVERYONE.t == 0]
    tail = np.select([first.y < -1, first.y > 1.5], [1, 2])
    data = first.assign(z=np.sign(tail), tail=tail)[LUCK[::4] < np.where(tail, 0.7, 0.3)]
    with pytest.warns(pysor.ModelWarning, match="several bands of it"):
        fit(data, "y ~ x", method="smoothed")
    by_tail = {"tail": [0, 1, 2], "probability": [0.3, 0.7, 0.7]}
    assert distance(fit(data, "y ~ x", w1_formula="tail ~ 1", method="smoothed", sampling=by_tail), TRUTH[:2]) < 3


def test_a_baseline_is_not_taken_for_a_lag_where_there_are_three_waves():
    data = EVERYONE[staying(expit(EVERYONE.y0 - 2))].query("t < 3")
    for term in ("baseline(y)", "y0"):
        assert fit(data, last_wave=2, dropout=f"~ {term}").notes == []


def test_the_order_of_the_rows_draws_no_warning_about_nonresponse():
    responds = EVERYONE.chosen & (expit(0.5 - EVERYONE.age) > LUCK[::4][EVERYONE.id])
    frame = EVERYONE.assign(now=EVERYONE.age + EVERYONE.t, y=EVERYONE.y.where(responds))[responds | (EVERYONE.t == 0)]
    frame = frame.drop(columns="y0")[::-1]
    assert fit(frame, cohort=frame, sampling=None, sampled="chosen", nonresponse="~ now").notes == []


def test_calibration_is_quiet_where_everyone_has_a_baseline_and_some_are_followed():
    def is_warned(seed):
        rng = np.random.default_rng(seed)
        frame = COHORT[["id", "x", "age", "z"]][:600].merge(pd.DataFrame({"t": range(12)}), how="cross")
        is_seen = (frame.t == 0) | (rng.random(600) < 0.3)[frame.id]
        frame = frame.assign(y=(frame.age + frame.z + rng.normal(size=len(frame))).where(is_seen), later=frame.t > 0)
        with quietly():
            result = fit(frame, cohort=frame, sampling=None, strata="~ later", method="calibrated", calibrate="~ age")
        return any("more than chance" in note for note in result.notes)

    assert not any(map(is_warned, range(8)))


def test_specimens_that_are_lost_at_random_do_not_look_like_a_gap_outside_the_subgroup():
    first = SAMPLE[SAMPLE.t == 0].assign(below=lambda d: 1.0 * (d.age < 0))
    is_lost = LUCK[: len(first)] < 0.3
    data = first.assign(age=first.age.mask(is_lost | (first.below == 1)), below=first.below.mask(is_lost))
    with quietly():
        result = fit(data, "y ~ age", sampled=True, subset="x == 1 & below == 0")
    assert not any("biases the weights" in note for note in result.notes)


@pytest.mark.parametrize("changes", [{}, {"sampled": "drawn"}])
def test_a_visit_may_be_a_factor_in_the_data_and_a_number_in_the_cohort(changes):
    cohort = EVERYONE[:4000].assign(
        z=lambda d: 1 * (d.y + LUCK[:4000] > 1), drawn=lambda d: LUCK[-4000:] < 0.3 + d.z / 2
    )
    call = {"cohort": cohort[["id", "t", "x", "z", "drawn"]], "sampling": None, "method": "calibrated"} | changes
    data = cohort[cohort.drawn]
    assert_same(fit(data.assign(t=data.t.astype(str).astype("category")), "y ~ x", **call), fit(data, "y ~ x", **call))


def test_leavers_who_lack_a_covariate_at_their_only_visit_still_left():
    data = EVERYONE[staying(expit(EVERYONE.y - 1))]
    data = data.assign(x=data.x.mask((data.t == 0) & (np.random.default_rng(0).random(len(data)) < 0.5)))
    with quietly():
        result = fit(data, sampled=True, last_wave=3, dropout="~ y")
    assert distance(result) < 3
    leaving = result.dropout_table()
    assert (abs(leaving.estimate - [1, -1]) < 3 * leaving.std_error).all()


def test_a_rule_of_withdrawal_is_named():
    data = EVERYONE[staying(np.where(EVERYONE.y > 1.5, 1, 0.05))]
    with quietly():
        result = fit(data, last_wave=3, dropout="~ y")
    assert any("above a certain value is seen again" in note for note in result.notes)


@pytest.mark.parametrize(
    ("log_odds", "term"),
    [("-1.5 + y0 * (2 * x - 1)", "baseline(y):x"), ("-2 + 1.5 * y * (t == 1)", "y:factor(t)")],
)
def test_the_check_lets_leaving_by_the_response_differ_by_arm_and_by_wave(log_odds, term):
    with quietly():
        recommended = fit(EVERYONE[staying(expit(EVERYONE.eval(log_odds)))], last_wave=3).check().recommended
    assert term in recommended.call and distance(recommended) < 3
