"""Ways in which real studies depart from the plain picture. Each is held against the truth, or must be named."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pysor
from tests.samples import assert_same, quietly

TRUTH = np.array([0.0, 0.5, 0.1])
DECLARED = {"sampled": "invited", "waves": "visit", "last_wave": 4, "dropout": "~ y"}


@cache
def study(size=6000):
    """The cohort, and all five visits of each of its subjects."""
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame({"id": range(size), "x": rng.binomial(1, 0.5, size), "age": rng.normal(size=size)})
    level = (0.5 * cohort.x + 0.5 * cohort.age + rng.normal(0, 0.5, size)).to_numpy()
    cohort["z"] = rng.binomial(1, expit(level - 1.5))
    cohort["invited"] = rng.binomial(1, np.where(cohort.z, 0.8, 0.25))
    cohort["site"] = cohort.id % 40
    visits = cohort.merge(pd.DataFrame({"visit": range(5)}), how="cross")
    visits["y"] = level[visits.id] + 0.1 * visits.visit + rng.normal(0, 0.7, len(visits))
    return cohort, visits.assign(u=rng.random(len(visits)), v=rng.random(len(visits)))


COHORT, VISITS = study()


def made(visits, chance_of_leaving=None):
    leaves = visits.u < (expit(visits.y - 2.5) if chance_of_leaving is None else chance_of_leaving)
    return visits[leaves.groupby(visits.id).cumsum() == leaves]


def fit(visits, model="y ~ x + visit", **changes):
    call = {"id": "id", "family": "normal", "method": "ipw", "data": visits.query("invited == 1"), "cohort": COHORT}
    with quietly():
        return pysor.sor(model, "z ~ 1", **call | DECLARED | changes)


def says(result, words):
    return any(words in note for note in result.notes)


def from_a_survey(size):
    """The survey took all of the old, and a fifth of the others."""
    cohort, visits = study(size)
    visits = visits.assign(w=np.where(visits.age > 0.5, 1.0, 5.0))
    surveyed = visits[visits.groupby("id").v.transform("first") < 1 / visits.w]
    call = {"cohort": None, "sampling": {"prevalence": [cohort.z.mean()]}, "sampled": True, "weights": "w"}
    return surveyed.query("invited == 1"), call | {"dropout": None}


@pytest.mark.parametrize("with_nonresponse", [False, True])
def test_a_prevalence_is_held_against_the_surveys_weighted_split(with_nonresponse):
    data, call = from_a_survey(40_000)
    if with_nonresponse:
        data = data.assign(y=data.y.where(data.id % (2 + 3 * data.z) > 0))
    result = fit(data, **call)
    assert result.notes == []
    assert np.abs((result.coefs - TRUTH) / result.se_coefs).max() < 3
    weights = result.row_weights().dropna()
    assert np.average(data.z[weights.index], weights=weights) == pytest.approx(
        call["sampling"]["prevalence"][0], rel=0.03 if with_nonresponse else 1e-9
    )


def test_the_errors_with_a_weighted_split_are_those_of_a_stratified_mean():
    data, call = from_a_survey(6000)
    result = fit(data.query("visit == 0"), "y ~ 1", **call)
    prevalence = call["sampling"]["prevalence"][0]
    mean = variance = 0
    for share, (_, rows) in zip([1 - prevalence, prevalence], data.query("visit == 0").groupby("z"), strict=True):
        own = np.average(rows.y, weights=rows.w)
        mean += share * own
        variance += np.sum((share * rows.w / rows.w.sum() * (rows.y - own)) ** 2)
    np.testing.assert_allclose([result.coefs.iloc[0], result.se_coefs.iloc[0]], [mean, variance**0.5], rtol=1e-7)
    drawn = fit(data.query("visit == 0"), "y ~ 1", **call, cov_type="bootstrap", n_boot=300, seed=1, progress=False)
    assert drawn.se_coefs.iloc[0] == pytest.approx(variance**0.5, rel=0.15)


def test_a_prevalence_needs_the_surveys_weights_for_all_the_chosen_and_asks_what_weights_are():
    data, call = from_a_survey(6000)
    for lacking in (0, np.nan):
        with pytest.raises(pysor.SORError, match="must be known and above 0 for everyone who was chosen"):
            fit(data.assign(w=data.w.where(data.id % 7 > 0, lacking)), **call)
    assert says(fit(data, **call | {"sampled": None}), "If they are a survey's")
    assert fit(data.assign(w=1.0 + data.id % 3), **call | {"sampled": None}).notes == []


def test_a_surveys_weights_that_match_the_designs_may_be_kept():
    assert says(fit(VISITS.assign(w=np.where(VISITS.z, 1, 3.2)), weights="w", dropout=None), "keep them")


@pytest.mark.parametrize(
    ("rule", "model", "words"),
    [
        ("y > 1", "~ y", "Nobody whose response is above"),
        ("y > 1 and visit > 0", "~ y + factor(visit)", "From wave 1 on, nobody whose response is above"),
        ("y < 0 and visit == 1", "~ y * factor(visit)", "At wave 1, nobody whose response is below"),
        ("y > 1 and x == 0", "~ y * x", "Among those with x = 0, nobody whose response is above"),
    ],
)
def test_a_rule_of_withdrawal_is_named_where_it_holds(rule, model, words):
    assert says(fit(made(VISITS, np.where(VISITS.eval(rule), 1, 0.05)), dropout=model), words)


def test_clinics_that_lose_many_by_chance_have_no_rule():
    assert not says(fit(made(VISITS, np.where(VISITS.site < 4, 0.7, 0.01)), cluster="site"), "rule of withdrawal")


def test_clinics_that_stop_together_are_named():
    visits = VISITS.assign(due=np.where(VISITS.site < 4, 2, 4))
    data = made(visits).query("visit <= due")
    assert says(fit(data, cluster="site"), "is seen again after wave 2")
    assert fit(data, cluster="site", last_wave="due").notes == []


@pytest.mark.parametrize("dropout", [None, "~ y"])
def test_a_schedule_does_not_hide_that_visits_were_sampled(dropout):
    visits = made(VISITS).assign(invited=lambda d: 1 * (d.v < np.where(d.z, 0.8, 0.25)))
    cohort = visits[["id", "z", "visit", "y"]]
    assert says(fit(visits, cohort=cohort, sampled=None, dropout=dropout), "If visits were sampled, mark them")
    # A cohort may list the visits that were planned, of which those who left made fewer.
    planned = VISITS[["id", "z", "visit"]]
    leavers = made(VISITS, np.where(VISITS.z, 0.4, 0.02))
    assert not says(fit(leavers, cohort=planned, sampled=None, dropout=dropout), "If visits were sampled")


def test_the_last_contact_is_named_though_a_few_responses_are_missing():
    data = made(VISITS).assign(contact=lambda d: d.groupby("id").visit.transform("max"))
    with_gaps = data.assign(y=data.y.where((data.v > 0.02) | (data.visit == 0)))
    assert says(fit(with_gaps, last_wave="contact"), "not their last contact")
    assert fit(with_gaps).notes == []
    with quietly():
        check = fit(data, last_wave="contact", dropout=None).check()
    assert "If last_wave is the last contact" in " ".join(str(check).split())


def test_durations_may_end_between_whole_days():
    visits = VISITS.assign(day=90 * VISITS.visit, end=150 + 10 * np.pi * (VISITS.id % 9))
    data = made(visits).query("day <= end")
    durations = data.assign(day=pd.to_timedelta(data.day, "D").astype("m8[s]"), end=pd.to_timedelta(data.end, "D"))
    assert_same(fit(durations, waves="day", last_wave="end"), fit(data, waves="day", last_wave="end"))


def test_a_measurement_that_levels_off_was_not_carried_forward():
    noise = np.random.default_rng(1).normal(0, 0.5, len(VISITS))
    height = (10 * VISITS.groupby("id").y.transform("mean") + 3 * VISITS.visit.clip(upper=2) + noise).round()
    assert fit(VISITS.assign(y=height), dropout=None).notes == []


def test_a_lag_needs_no_imputing_at_the_first_wave():
    visits = VISITS.assign(lag=VISITS.groupby("id").y.shift())
    later = visits.dropna()
    truth = np.linalg.lstsq(np.column_stack([np.ones(len(later)), later.x, later.lag]), later.y, rcond=None)[0]
    result = fit(made(visits), "y ~ x + lag")
    assert result.notes == [] and "the fit is of the later waves" in " ".join(str(result).split())
    assert np.abs((result.coefs - truth) / result.se_coefs).max() < 3
    result.marginal_means()  # a warning would be an error
    undeclared = fit(made(visits), "y ~ x + lag", sampled=None, last_wave=None, dropout=None)
    assert says(undeclared, "counts as not sampled, which can bias the fit")


def test_a_warning_of_missing_covariates_counts_those_of_the_first_wave_too():
    visits = made(VISITS.assign(lag=VISITS.groupby("id").y.shift().where(VISITS.v > 0.1)))
    count = visits.query("invited == 1").lag.isna().sum()
    assert says(fit(visits, "y ~ x + lag"), f"{count:,} rows of the sampled subjects were left out")


@pytest.mark.parametrize("method", ["ipw", "calibrated"])
def test_one_who_misses_a_visit_and_comes_back_is_counted_once(method):
    """The exposed miss far more of the first follow-up. All come back, so the subgroup has everyone."""
    visits = VISITS[(VISITS.visit != 1) | (VISITS.v > 0.1 + 0.5 * VISITS.x)]
    result = fit(visits, method=method, dropout=None, missed="~ x * factor(visit)", subset="visit > 0")
    assert f"{len(COHORT):,}" in str(result.describe(["x"])).split("Subjects")[1].splitlines()[0].split()[-1]
    means = result.marginal_means({"visit": [0]}, over="subjects").tidy().iloc[0]
    assert means.estimate == pytest.approx(result.coefs @ [1, COHORT.x.mean(), 0], abs=0.01)


def test_means_over_subjects_have_the_bootstraps_error_where_visits_were_missed():
    visits = made(VISITS[(VISITS.visit != 1) | (VISITS.v > 0.1 + 0.5 * VISITS.x)]).query("id < 2000")
    call = {"cohort": COHORT.query("id < 2000"), "missed": "~ x", "subset": "visit > 0"}
    errors = [
        fit(visits, **call, **covariance).marginal_means({"visit": [0]}, over="subjects").tidy().std_error.iloc[0]
        for covariance in ({}, {"cov_type": "bias_reduced"}, {"cov_type": "bootstrap", "n_boot": 200, "seed": 1})
    ]
    assert errors[1:] == pytest.approx([errors[0]] * 2, rel=0.15)


def test_refusals_say_what_to_write():
    with pytest.raises(pysor.SORError, match="dropout uses age, which only cohort has"):
        fit(made(VISITS).drop(columns="age"), dropout="~ y + age")
    with pytest.raises(pysor.SORError, match=r"no place among the waves .* or give both as numbers\.$"):
        fit(VISITS.assign(month="Month " + VISITS.visit.astype(str), end=4.5), waves="month", last_wave="end")
