"""Warnings for the user who does not know that some rows need a treatment of their own."""

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.designs import cheap, cohort, counts, fit, probabilities
from tests.samples import quietly


def study(unit="subjects"):
    everyone, rng = cohort("normal", 3000, unit), np.random.default_rng(0)
    by_subject = {"age": rng.uniform(0, 10, 3000), "site": rng.choice(["north", "south", "east"], 3000)}
    return everyone.assign(**{name: values[everyone.id] for name, values in by_subject.items()})


def ipw(everyone, **changes):
    return fit(everyone, "normal", **{"cohort": cheap(everyone), "strata": "~ x", "method": "ipw"} | changes)


@pytest.mark.parametrize("unit", ["subjects", "visits"])
@pytest.mark.parametrize(("condition", "named"), [("age < 6", "some values of age"), ("site != 'east'", "site = east")])
def test_filtering_the_data_and_not_the_cohort(unit, condition, named):
    everyone = study(unit)
    with pytest.warns(pysor.ModelWarning, match=f"{named} are common in cohort.*subset="):
        ipw(everyone, data=everyone[everyone.sampled].query(condition))
    assert ipw(everyone, subset=condition).notes == ipw(everyone.query(condition)).notes == []


def test_a_column_that_records_who_was_chosen_is_no_filter():
    everyone = study()
    invited = everyone.sampled | (everyone.id % 20 == 0)
    assert ipw(everyone, cohort=cheap(everyone).assign(chosen=everyone.sampled, invited=invited)).notes == []


def test_weights_for_nonresponse_with_counts():
    everyone = study().assign(w=lambda d: (1 + d.flag) * (1 + d.age / 20), noise=lambda d: 1 + d.age)
    for design in ({}, {"cohort": None, "strata": None, "sampling": counts(everyone)}):
        with pytest.warns(pysor.ModelWarning, match="nonresponse, so it may be corrected twice"):
            ipw(everyone, weights="w", **design)
        assert ipw(everyone, weights="noise", **design).notes == []
    assert ipw(everyone, weights="w", cohort=None, strata=None, sampling=probabilities()).notes == []


@pytest.mark.parametrize("family", ["normal", "binomial"])
def test_duplicated_visits_in_the_data(family):
    data = cohort(family).query("sampled")
    merged = pd.concat([data, data[data.id % 10 == 0]])
    with pytest.warns(pysor.DataWarning, match="merge has duplicated"):
        fit(merged, family, sampling=probabilities(), method="ipw")
    # Two true measurements at a visit are not duplicates.
    repeats = pd.concat([data, data[data.id % 10 == 0].assign(y=lambda d: d.y.to_numpy()[::-1])])
    assert fit(repeats, family, sampling=probabilities(), method="ipw").notes == []


def test_duplicated_visits_in_a_cohort_of_visits():
    everyone = study("visits")
    with pytest.warns(pysor.ModelWarning, match="900 duplicated visit"):
        ipw(everyone, cohort=cheap(pd.concat([everyone, everyone[everyone.id % 10 == 0]])))


def test_counts_of_rows_where_subjects_were_sampled():
    everyone = study()
    with pytest.warns(pysor.DataWarning, match="counts in sampling may be of rows"):
        fit(everyone, "normal", sampling=counts(everyone, "visits"), method="ipw")


@pytest.mark.parametrize("with_a_baseline", [0.999, 0.5])
def test_the_unsampled_have_a_first_response(with_a_baseline):
    everyone = study()
    frame = everyone[everyone.sampled | (everyone.time == 0)]
    frame = frame.assign(y=frame.y.where(frame.sampled | (frame.id < 3000 * with_a_baseline - 20)))
    with pytest.warns(pysor.ModelWarning, match="have only one visit"):
        ipw(everyone, data=frame, cohort=frame)


def test_checked_values_written_over_a_column_leave_the_choice_to_the_user():
    everyone, rng = cohort("normal", 12_000).query("time == 0"), np.random.default_rng(0)
    true = everyone.y + rng.normal(size=len(everyone))
    everyone = everyone.assign(dose=true.where(everyone.sampled, true + rng.normal(size=len(everyone))))
    with pytest.warns(pysor.ModelWarning, match="means one thing for the sampled"):
        result = ipw(
            everyone,
            y_formula="y ~ dose",
            w1_formula="screen ~ 1",
            w2_formula="~ 1",
            cohort=everyone,
            method="calibrated",
        )
    with quietly():
        fits = [result, result.ipw(), result.smoothed()]
    for each, kept in zip(fits, ["calibrated", "IPW", "IPW"], strict=True):
        with pytest.warns(pysor.ModelWarning, match="cannot tell which is right.*old values.*nonresponse="):
            check = each.check()
        with quietly():
            assert check.recommended.method == kept and "cannot tell which" in " ".join(check.recommended.notes)
            assert "only with the warning" in check.verdict
