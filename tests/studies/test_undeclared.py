"""Guards for the user who has not declared what the rows suggest. Each is quiet on the study as it really ran."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pysor
from pysor.study.waves import rank_waves
from tests.as_run import CHANCES, declared, recorded
from tests.samples import assert_same, quietly


def trial(size=1500):
    """Four visits. A high response makes leaving likely, and `seen` marks the visits that were made."""
    rng = np.random.default_rng(1)
    x = rng.binomial(1, 0.5, (size, 1))
    y = 0.5 * x + 0.1 * np.arange(4) + 0.7 * rng.standard_normal((size, 1)) + 0.7 * rng.standard_normal((size, 4))
    seen = np.c_[np.ones(size), (rng.random((size, 3)) < expit(1.8 - y[:, :3])).cumprod(axis=1)] > 0
    columns = {"id": np.arange(size)[:, None], "time": np.arange(4), "x": x, "y": y, "seen": seen}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def weighted(data, **changes):
    model = {"y_formula": "y ~ x + time", "id": "id", "waves": "time", "family": "normal", "method": "ipw"}
    return pysor.sor(**model | {"dropout": "~ y + x", "data": data} | changes)


ROWS = trial()
MADE = ROWS[ROWS.seen]
LAST = MADE.groupby("id").time.transform("max")
CARRIED = ROWS.assign(y=ROWS.y.where(ROWS.seen).ffill())
EVENTS = MADE.assign(y=1 * (MADE.y > 1.5)).pipe(lambda d: d[d.groupby("id").y.cumsum() == d.y])
DEATHS = MADE.assign(died=LAST)
GUARDS = {
    "one late visit": (pd.concat([MADE, MADE[MADE.time == 3][:1].assign(time=4)]), {}, "only 1 of .*last_wave"),
    "an exit visit": (
        MADE.assign(time=MADE.time.mask((MADE.time == LAST) & LAST.between(1, 2), 99)),
        {},
        "99.*last_wave",
    ),
    "an arm that ends early": (MADE.query("x == 1 or time < 3"), {}, "x = 0 is seen again after wave 2.*last_wave"),
    "arms that interleave": (
        MADE.assign(time=MADE.time.mask((MADE.time == 1) & (MADE.x == 1), 1.5)),
        {"missed": "~ y"},
        "never attend",
    ),
    "an event": (EVENTS, {"family": "binomial", "dropout": "~ x"}, "an event that always ends.*last_wave"),
    "carried rows outside a subset": (
        CARRIED[ROWS.seen | (ROWS.id % 9 > 0)],
        {"subset": "seen"},
        "subset .*carried forward",
    ),
    "carried rows": (CARRIED, {"dropout": None}, "carried forward.*dropout"),
    "a lagged column": (MADE.assign(lag=MADE.groupby("id").y.shift().fillna(0)), {"dropout": "~ lag"}, "lagged twice"),
    "previous alone": (MADE, {"dropout": "~ previous(y)"}, "lagged twice"),
    "no first response": (MADE.assign(y=MADE.y.where(MADE.time > 0)), {}, "rows but no response.*nonresponse="),
    "the last contact": (DEATHS, {"last_wave": "died"}, "not their last contact"),
    "deaths and a correlation": (
        DEATHS,
        {"last_wave": "died", "dropout": None, "CORSTR": "exchangeable"},
        "last_wave depends",
    ),
    "imputations": (
        pd.concat([MADE.assign(**{".imp": k}) for k in (1, 2)]),
        {"dropout": None, "waves": None},
        "pysor.pool",
    ),
    "a stacked subcohort": (
        pd.concat([MADE, MADE[MADE.y > 1]]).query("time == 0"),
        {"y_formula": "y ~ x", "dropout": None},
        "stacked",
    ),
    "blank first visits": (
        MADE.assign(y=MADE.y.where((MADE.time > 0) | (MADE.id % 5 > 0) | (LAST == 0))),
        {"last_wave": 3},
        "no response before their first visit.*nonresponse=",
    ),
    "a death before the first wave": (
        MADE.assign(y=MADE.y.where(MADE.id % 9 > 0), died=np.where(MADE.id % 9, 3, -1)),
        {"last_wave": "died", "sampled": True},
        "167 subject.* never due",
    ),
    "single visits that lack a covariate": (
        MADE.assign(x=MADE.x.where((MADE.time == 0) | (MADE.y < 1))),
        {"dropout": "~ y"},
        "No weight stands for a single visit.*pool",
    ),
    "a covariate that only the subgroup has": (
        MADE.assign(u=np.sin(MADE.id).where((MADE.x == 1) & (MADE.id % 4 > 0)), age=np.cos(MADE.id)),
        {"y_formula": "y ~ u", "subset": "x == 1", "sampled": True, "nonresponse": "~ age"},
        "those outside would stand for them",
    ),
    "ones as probabilities": (MADE, {"sampling": "seen"}, "chance of 1.*sampled="),
}


@pytest.mark.parametrize("kind", GUARDS)
def test_the_guard_says_what_it_saw_and_what_to_write(kind):
    data, changes, message = GUARDS[kind]
    with quietly():
        notes = weighted(data.reset_index(drop=True), **changes).notes
    assert pd.Series(notes, dtype=str).str.contains(message).any(), notes


def test_the_same_studies_draw_no_warning_once_they_are_declared():
    assert weighted(MADE).notes == []
    assert weighted(MADE, dropout="~ y + previous(y)").notes == []
    assert weighted(MADE.query("x == 1 or time < 3").assign(last=lambda d: 2 + d.x), last_wave="last").notes == []
    ends = EVENTS.assign(last=EVENTS.time.where(EVENTS.y == 1).groupby(EVENTS.id).transform("max").fillna(3))
    assert weighted(ends, family="binomial", dropout="~ x", last_wave="last").notes == []
    by_arm = ROWS.query("x == 1 or time < 3").assign(last=lambda d: 2 + d.x)
    assert weighted(by_arm, dropout=None, last_wave="last", CORSTR="exchangeable").notes == []


def test_a_running_total_that_levels_off_was_not_carried_forward():
    rng = np.random.default_rng(1)
    events = pd.Series(rng.poisson(np.where(ROWS.time, 0.5**ROWS.time, 8)))
    assert weighted(ROWS.assign(y=events.groupby(ROWS.id).cumsum()), dropout=None).notes == []


def test_those_who_left_before_a_covariate_was_first_recorded_are_in_the_model_of_leaving():
    data = MADE.assign(adherence=np.sin(MADE.index.to_series()).where(MADE.time > 0))
    with quietly():
        results = [weighted(data, y_formula="y ~ adherence + time", subset=each) for each in (None, "time > 0")]
    assert_same(*results)
    assert f"{(LAST < 3).groupby(MADE.id).first().sum()} of 1,500 subjects left" in str(results[0])


def test_waves_and_last_wave_may_be_durations():
    data = ROWS[ROWS.seen & (ROWS.time <= 2 + ROWS.x)].assign(last=lambda d: 2.5 + d.x)
    in_days = data.assign(day=pd.to_timedelta(90 * data.time, "D"), last=pd.to_timedelta(90 * data["last"], "D"))
    assert_same(weighted(in_days, waves="day", last_wave="last"), weighted(data, last_wave="last"))


def test_a_whole_cohort_that_is_called_the_chosen_draws_a_warning():
    frame = recorded(3000)
    frame["y"] = frame.age.where(frame.invited == 1)
    known = {"cohort": None, "sampling": {"z": [0, 1], "probability": CHANCES}, "dropout": None, "missed": None}
    with pytest.warns(pysor.ModelWarning, match="the sampling is corrected twice"):
        declared(
            frame,
            **known,
            y_formula="y ~ x",
            sampled=True,
            nonresponse=None,
            w2_formula="~ 1",
            waves=None,
            last_wave=None,
            subset="time == 0",
        )


def test_a_stray_value_does_not_unsample_those_outside_the_subgroup():
    data = MADE.assign(parity=(MADE.id % 3).where(MADE.x == 1), z=1 * (MADE.id % 4 == 0))
    model = {
        "y_formula": "y ~ parity",
        "w1_formula": "z ~ 1",
        "subset": "x == 1",
        "sampling": {"z": [0, 1], "count": [9000, 900]},
    }
    stray = data.assign(parity=data.parity.mask(data.id == data.id[data.x == 0].iloc[0], 0))
    with pytest.warns(pysor.DataWarning, match="parity is missing for nearly everyone outside the subgroup"):
        assert_same(weighted(stray, **model), weighted(data, **model))


IN_ORDER = [
    ["visit_1_arm_1", "visit_2_arm_1", "visit_10_arm_1"],
    ["enrollment_arm_1", "week_2_arm_1", "month_6_arm_1", "final_visit_arm_1"],
    ["Screening", "Day -7", "Baseline", "Day 1", "Week 2", "6 months", "1 year"],
    ["Cycle 1 Day 1", "Cycle 1 Day 15", "Cycle 2 Day 1"],
    ["pre", "post", "Follow-up"],
    ["Day \N{MINUS SIGN}7", "Day \N{MINUS SIGN}1", "Day 0", "Week 12", "6 month follow-up"],
    ["BL", "M3", "M12", "Y2"],
    ["2020/11/02", "2021/05/03", "2021/11/01"],
    ["25/12/2020", "03/01/2021", "1 Feb 2021"],
]
NOT_PLAIN = [
    ["12 months", "1 year"],
    ["03/01/2021", "01/02/2021"],
    ["2 weeks before", "4 weeks before"],
    ["V1", "V2", "Exit"],
    ["Week 6", "Week 12", "1 month follow-up"],
]


@pytest.mark.parametrize("labels", IN_ORDER, ids=lambda labels: labels[0])
def test_waves_take_their_order_from_their_labels(labels):
    backwards = pd.Series(labels[::-1])
    for values in (backwards, backwards.astype(pd.CategoricalDtype(labels[::-1]))):
        assert rank_waves(values)[1] == tuple(labels)


@pytest.mark.parametrize("labels", NOT_PLAIN, ids=lambda labels: labels[0])
def test_labels_whose_order_is_not_plain_are_refused(labels):
    with pytest.raises(pysor.SORError, match="order in time is not plain"):
        rank_waves(pd.Series(labels))


def test_the_arms_of_redcap_share_their_events_and_last_wave_may_be_a_label():
    names = np.array(["baseline", "month_3", "month_6", "year_1"])
    events = np.char.add(names[MADE.time], np.where(MADE.x, "_arm_1", "_arm_2"))
    data = MADE.assign(event=events)
    for last_wave in ("year_1_arm_1", "18 months"):
        assert_same(weighted(data, waves="event", last_wave=last_wave), weighted(MADE))
    assert "baseline, month_3, month_6, year_1" in str(weighted(data, waves="event", dropout=None))
    with pytest.raises(pysor.SORError, match="both a column and the label of a wave"):
        weighted(data.assign(year_1_arm_1=3), waves="event", last_wave="year_1_arm_1")
