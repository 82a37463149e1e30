"""What is said, and what the means stand for, where visits or subjects are absent from the fit."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pysor
from tests.samples import quietly

SIZE = 8000
RNG = np.random.default_rng(3)
COHORT = pd.DataFrame({"id": range(SIZE), "x": RNG.binomial(1, 0.4, SIZE), "age": RNG.normal(size=SIZE)})
COHORT["z"] = RNG.binomial(1, expit(COHORT.age - 1))
COHORT["chosen"] = RNG.random(SIZE) < np.where(COHORT.z, 0.6, 0.25)
EVERYONE = COHORT.merge(pd.DataFrame({"t": range(4)}), how="cross")
EVERYONE["y"] = EVERYONE.eval("0.5 * x + 0.8 * age + 0.3 * t") + RNG.normal(size=len(EVERYONE))
LUCK = RNG.random(len(EVERYONE))
STAYS = (left := pd.Series(LUCK < 0.25)).groupby(EVERYONE.id).cumsum() == left
LEAVES_BY_AGE = (left := expit(EVERYONE.age - 1) > LUCK).groupby(EVERYONE.id).cumsum() == left
COMES = EVERYONE.t.isin([0, 3]) | (expit(2 * EVERYONE.age) < LUCK)
SAMPLE = EVERYONE[EVERYONE.chosen]


def fit(data, cohort=COHORT, model="y ~ x + age + t", **changes):
    call = {"id": "id", "family": "normal", "method": "ipw", "waves": "t", "last_wave": 3}
    return pysor.sor(model, "z ~ 1", data=data, cohort=cohort, **call | changes)


quiet_fit = quietly()(fit)


def assert_near(means, truth):
    row = means.tidy().iloc[0]
    assert abs(row.estimate - truth) < 3 * row.std_error


def test_means_warn_of_skipped_visits_and_the_advice_gives_the_truth():
    data = EVERYONE[EVERYONE.chosen & COMES]
    with pytest.warns(pysor.ModelWarning, match="skipped a wave.*missed="):
        biased = fit(data).marginal_means({"t": 0})
    assert "still due" not in str(biased)
    truth = EVERYONE.y[EVERYONE.t == 0].mean()
    assert_near(fit(data).marginal_means({"t": 0}, over="subjects"), truth)
    assert_near(quiet_fit(data, missed="~ age").marginal_means({"t": 0}), truth)


def test_means_warn_where_a_covariate_is_more_often_missing_for_some_subjects():
    result = quiet_fit(EVERYONE.assign(x=EVERYONE.x.where(COMES))[EVERYONE.chosen])
    with pytest.warns(pysor.ModelWarning, match="visits lack a covariate.*over='subjects'"):
        result.marginal_means({"t": 0})


def test_visits_that_are_skipped_by_chance_get_only_a_remark():
    data = EVERYONE[EVERYONE.chosen & (EVERYONE.t.isin([0, 3]) | (LUCK < 0.7))]
    assert "skipped a wave" in str(fit(data).marginal_means({"t": 0}))


def test_a_first_visit_without_a_covariate_is_not_taken_for_entry_in_silence():
    result = quiet_fit(EVERYONE.assign(x=EVERYONE.x.where(LUCK > 0.3))[EVERYONE.chosen])
    with pytest.warns(pysor.ModelWarning, match="count at a later one.*change with time: t"):
        result.marginal_means(over="subjects")
    assert_near(result.marginal_means({"t": 0}, over="subjects"), EVERYONE.y[EVERYONE.t == 0].mean())
    assert_near(fit(SAMPLE, subset="t > 0").marginal_means(over="subjects"), EVERYONE.y[EVERYONE.t == 1].mean())


def test_means_from_a_ratio_alone_say_what_they_assume():
    result = fit(SAMPLE, cohort=None, pi1_pi0_ratio=0.6 / 0.25)
    assert "Only a ratio was given" in str(result.marginal_means())
    assert "Only a ratio was given" not in str(result.marginal_means(pi0=0.25))


def test_rows_without_a_response_are_not_said_to_lack_a_covariate():
    leaves = pd.Series(expit(EVERYONE.y - 2) > LUCK)
    frame = EVERYONE.assign(y=EVERYONE.y.where(EVERYONE.chosen & (leaves.groupby(EVERYONE.id).cumsum() == leaves)))
    with pytest.warns(pysor.DataWarning, match="visits that were not made.*dropout="):
        result = fit(frame, frame, sampled="chosen")
    assert not any("covariate" in note for note in result.notes)
    with quietly():
        recommended = result.check().recommended
    assert "dropout=" in recommended.call
    assert not any("left out" in note for note in recommended.notes)


def test_the_unsampled_may_have_fewer_visits_in_the_cohort():
    cohort = EVERYONE[EVERYONE.chosen | STAYS].drop(columns="x")
    assert fit(SAMPLE, cohort, sampled="chosen").notes == []
    assert fit(SAMPLE, cohort.sample(frac=1, random_state=0), sampled="chosen").notes == []


@pytest.mark.parametrize("changes", [{}, {"subset": "age > 0"}])
def test_a_cohort_that_is_a_copy_of_the_data_is_read_as_the_data(changes):
    frame = EVERYONE.assign(x=EVERYONE.x.where(EVERYONE.chosen)).drop(columns="chosen")
    same = fit(frame, frame, **changes)
    for cohort in (frame.copy(), frame[["id", "t", "z"]], COHORT[["id", "z"]]):
        other = fit(frame, cohort, **changes)
        assert other.notes == []
        np.testing.assert_allclose(other.tidy().to_numpy(), same.tidy().to_numpy(), rtol=1e-8)


@pytest.mark.parametrize("model", ["change ~ x * factor(t)", "change ~ x * factor(3 - t)", "I(9 + change) ~ I(t > 0)"])
def test_a_change_from_baseline_that_keeps_its_baseline_is_named(model):
    data = SAMPLE.assign(change=SAMPLE.y - SAMPLE.groupby("id").y.transform("first"))
    with pytest.warns(pysor.ModelWarning, match="fits some rows exactly.*subset"):
        fit(data, model=model)
    assert fit(data, model="change ~ x * factor(t)", subset="t > 0").notes == []


def test_counts_that_equal_their_mean_by_chance_are_not_an_exact_fit():
    assert pysor.sor("y ~ 1", family="poisson", method="naive", data={"y": [1, 2, 3] * 30}).notes == []


def test_means_at_entry_name_the_column_by_which_they_ordered_the_visits():
    data = SAMPLE.assign(month=(SAMPLE.id + 3 * SAMPLE.t) % 12)
    assert "row with the lowest month" in str(
        fit(data, model="y ~ x", waves=None, last_wave=None).marginal_means(over="subjects")
    )


def test_the_share_that_left_is_said_to_be_the_whole_samples():
    data = EVERYONE[EVERYONE.chosen & STAYS]
    share = (data.groupby("id").t.max() < 3).mean()
    assert f"In the whole sample, {share:.0%} of the subjects left" in str(fit(data, subset="age > 0"))


def test_follow_up_that_ends_on_the_edge_of_a_band_is_not_taken_for_leaving_in_silence():
    months = 1 + SAMPLE.id % 7
    bands = SAMPLE.assign(start=2 * SAMPLE.t, months=months).query("start < months")
    with pytest.warns(pysor.ModelWarning, match="falls exactly on a wave.*last band"):
        fit(bands, waves="start", last_wave="months")
    entered = bands.assign(last_band=bands.groupby("id").start.transform("max"))
    assert not fit(entered, waves="start", last_wave="last_band").flow().by_wave["left"].any()


def test_clinics_and_then_some_of_their_subjects_may_be_drawn():
    cohort = COHORT.assign(clinic=COHORT.id // 200, size=COHORT.id // 200 % 7)
    cohort["chosen"] &= cohort.clinic < 20
    data = SAMPLE[SAMPLE.id.isin(cohort.id[cohort.chosen])]
    assert fit(data, cohort, sampled="chosen", cluster="clinic", cov_type="bias_reduced").notes == []
    with pytest.warns(pysor.ModelWarning, match="some values of clinic are common in cohort"):
        fit(data, cohort.drop(columns="chosen"), cluster="clinic", cov_type="bias_reduced")


def test_an_effect_of_time_on_a_response_that_never_changes_is_named():
    data = SAMPLE.assign(y=SAMPLE.groupby("id").y.transform("first"))
    with pytest.warns(pysor.ModelWarning, match="standard error of t is 0 but for rounding"):
        fit(data)


def test_means_at_entry_warn_where_the_subgroup_has_no_first_visit():
    data = EVERYONE[EVERYONE.chosen & LEAVES_BY_AGE]
    with pytest.warns(pysor.ModelWarning, match="over those who came back.*dropout="):
        fit(data, subset="t > 0").marginal_means(over="subjects")
    weighted = quiet_fit(data, subset="t > 0", dropout="~ age")
    assert_near(weighted.marginal_means(over="subjects"), EVERYONE.y[EVERYONE.t == 1].mean())


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        ("change ~ x", {"sampled": "chosen"}, "Nobody has a response at the first wave.*subset"),
        ("change ~ x", {}, "No row of the first wave is complete.*sampled="),
        ("y ~ x + lag", {}, "No row of the first wave is complete.*sampled="),
    ],
)
def test_a_baseline_that_is_blank_for_everyone_is_named_and_the_advice_gives_the_truth(model, changes, words):
    by_subject = EVERYONE.groupby("id").y
    change = (EVERYONE.y - by_subject.transform("first")).where(EVERYONE.t > 0)
    whole = EVERYONE.assign(lag=by_subject.shift(), change=change)
    leaves = pd.Series(expit(EVERYONE.y - 2) > LUCK)
    frame = whole.assign(x=whole.x.where(whole.chosen))[leaves.groupby(whole.id).cumsum() == leaves]
    assert any(re.search(words, note) for note in quiet_fit(frame, frame, model, dropout="~ y", **changes).notes)
    advised = fit(frame, frame, model, dropout="~ y", sampled="chosen", subset="t > 0")
    assert_near(advised.marginal_means(), whole[whole.t > 0][model.split()[0]].mean())


def sampled_visits(could_be):
    luck = np.random.default_rng(0).random(len(EVERYONE))
    chosen = could_be & (luck < np.where(EVERYONE.z, 0.6, 0.2))
    return EVERYONE.assign(chosen=chosen, x=EVERYONE.x.where(chosen), last=np.where(EVERYONE.age > 0, 1, 3))


@pytest.mark.parametrize("is_one_frame", [True, False])
def test_sampled_visits_after_the_last_wave_cannot_distort_the_chances(is_one_frame):
    def fitted(frame):
        return quiet_fit(frame if is_one_frame else frame[frame.chosen], frame, sampled="chosen", last_wave="last")

    is_due = EVERYONE.t <= np.where(EVERYONE.age > 0, 1, 3)
    with pytest.raises(pysor.SORError, match=r"after their subject's last_wave.*less often.*Remove them"):
        fitted(sampled_visits(is_due))
    for frame in (sampled_visits(is_due)[is_due], sampled_visits(True)):
        assert_near(fitted(frame).marginal_means(), EVERYONE.y[is_due].mean())


def test_empty_rows_among_sampled_visits_are_not_counted_as_made_in_silence():
    frame = sampled_visits(STAYS).assign(y=EVERYONE.y.where(STAYS))
    with pytest.warns(pysor.ModelWarning, match="rows have no response.*remove their rows"):
        fit(frame, frame, sampled="chosen")
    with pytest.raises(pysor.SORError, match="rows have no response"):
        fit(frame, frame, sampled="chosen", dropout="~ age")
    made = frame[STAYS]
    assert fit(made, made, sampled="chosen", dropout="~ y").notes == []


def test_means_of_sampled_visits_do_not_advise_what_is_refused():
    made = sampled_visits(STAYS)[STAYS]
    printed = str(quietly()(fit(made, made, sampled="chosen").marginal_means)())
    assert "rows end early" in printed and "over='subjects'" not in printed


def test_a_far_outlier_does_not_stop_the_sensitivity_to_the_unseen():
    data = EVERYONE[EVERYONE.chosen & STAYS].query("t < 2").copy()
    data.loc[data.index[data.t == 1][0], "y"] = 1e4
    result = quiet_fit(data, model="y ~ 0 + factor(t)", last_wave=1, dropout="~ 1")
    with quietly():
        assert result.sensitivity([4, 20], dropout=True).tidy()["estimate"].notna().all()


def test_a_covariate_that_only_the_subgroup_has_leaves_the_calibrated_errors_alone():
    frame = EVERYONE.query("t == 0").assign(proxy=lambda d: d.y + 0.3 * LUCK[: len(d)])
    frame = frame.assign(y=frame.y.where(frame.chosen), inside=frame.id % 4 == 0)
    call = {"sampled": "chosen", "subset": "inside", "method": "calibrated", "calibrate": "~ proxy"}
    frame["x"] = frame.x.where(frame.inside)
    result = fit(frame, frame, "y ~ x + age", waves=None, last_wave=None, **call)
    whole = pysor.sor("y ~ x + age", family="normal", method="naive", data=EVERYONE.query("t == 0 and id % 4 == 0"))
    # The proxy is nearly the response, so the sample is as good as the subgroup's whole cohort.
    np.testing.assert_allclose(result.se_coefs, whole.se_coefs, rtol=0.15)
