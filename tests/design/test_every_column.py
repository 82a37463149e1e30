"""calibrate="~ ." on a cohort as it really comes, and the guard against a prediction that was trained on the sample."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from scipy.spatial import KDTree

import pysor
from pysor.cli import main
from pysor.fitting.calibration.regressions import LEAST_SQUARES, _Regression
from pysor.fitting.calibration.unused_columns import gain_from_unused_columns
from pysor.method.subjects import Subjects
from pysor.study.cheap_columns import numbered
from tests import designs
from tests.samples import assert_same

SIZE = 3000


def study():
    """The coefficient of x is 0.5. `lab` explains most of the rest."""
    rng = np.random.default_rng(0)
    x, lab, other = rng.binomial(1, 0.4, SIZE), rng.normal(size=SIZE), rng.normal(size=SIZE)
    y = 0.5 * x + lab + 0.5 * other + 0.4 * rng.normal(size=SIZE)
    z = 1 * (other > 1)
    is_sampled = rng.random(SIZE) < np.where(z, 0.35, 0.1)
    return pd.DataFrame({"id": range(SIZE), "x": x, "z": z, "lab": lab, "y": np.where(is_sampled, y, np.nan)})


def calibrated(everyone, calibrate="~ .", **changes):
    model = {"data": everyone, "cohort": everyone, "id": "id", "family": "normal", "method": "calibrated"}
    return pysor.sor("y ~ x", "z ~ 1", calibrate=calibrate, **model | changes)


def columns(fit):
    return fit._fitted.study.cohort.predictors.columns


def reasons(fit):
    return {column.name: column.reason for column in columns(fit).left_out}


def gain(fit, over):
    return ((over.se_coefs / fit.se_coefs) ** 2).min()


def days(lab):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta((100 * lab).round(), unit="D")


@pytest.mark.parametrize(
    ("recorded", "facts"),
    [
        (lambda lab: lab.mask(lab.index % 10 == 0), {"filled_rows": 300}),
        (lambda lab: lab.mask(lab.index % 10 == 0, np.inf), {"filled_rows": 300}),
        (lambda lab: np.exp(3 * lab), {"has_rank": True}),
        (lambda lab: lab * 1e200, {"has_rank": False}),
        (days, {"kind": "dates"}),
        (lambda lab: days(lab).dt.date, {"kind": "dates"}),
        (lambda lab: days(lab).dt.to_period("D"), {"kind": "dates"}),
        (lambda lab: days(lab) - days(0 * lab), {"kind": "dates"}),
        (lambda lab: days(lab).dt.strftime("%Y-%m-%d"), {"kind": "dates"}),
        (lambda lab: lab.round(2).astype(str).mask(lab < -2, "<-2"), {"kind": "numbers"}),
        (lambda lab: lab.astype(object).mask(lab < -2, "low"), {"kind": "numbers"}),
        (lambda lab: lab.round().map("grade {}".format).replace("grade -0.0", None), {"kind": "levels"}),
        (lambda lab: pd.qcut(lab, 6).astype(str).mask(lab.index < 4, lab.astype(str)), {"joined_levels": 4}),
    ],
)
def test_a_column_helps_however_it_was_recorded(recorded, facts):
    everyone = study()
    fit = calibrated(everyone.assign(lab=recorded(everyone.lab)))
    (used,) = columns(fit).used
    assert {name: getattr(used, name) for name in facts} == facts
    assert gain(fit, calibrated(everyone, None)) > 1.7


def test_columns_that_tell_who_was_sampled_or_say_nothing_are_listed_and_change_nothing():
    everyone, rng = study(), np.random.default_rng(1)
    everyone = everyone.sort_values("y", key=pd.isna, kind="stable", ignore_index=True)
    is_sampled = everyone.y.notna()
    extras = {
        "assayed_on": (days(everyone.lab).where(is_sampled), "gaps tell"),
        "chased_up": (everyone.lab.where(is_sampled | (rng.random(SIZE) < 0.7)), "gaps tell"),
        "copy": (everyone.y.fillna(-99), "values tell"),
        "zeros": (rng.poisson(0.7, SIZE) * is_sampled, "values tell"),
        "invited": (is_sampled | (rng.random(SIZE) < 0.1), "values tell"),
        "specimen": (everyone.id.map("s{}".format).where(is_sampled, rng.choice(list("abcde"), SIZE)), "values tell"),
        "line": (np.arange(SIZE), "values tell"),
        "country": ("here", "constant"),
        "empty": (np.nan, "constant"),
        "name": (everyone.id.map("person {}".format), "too rare"),
        "lists": ([[1]] * SIZE, "unreadable"),
    }
    fit = calibrated(everyone.assign(**{name: column for name, (column, _) in extras.items()}))
    of_call = {"id": "id", "x": "in the model", "z": "in the model", "y": "lacking"}
    assert reasons(fit) == of_call | {name: reason for name, (_, reason) in extras.items()}
    assert_same(fit, calibrated(everyone))
    assert columns(pickle.loads(pickle.dumps(fit))) == columns(fit)


def test_columns_that_are_blind_to_the_sampling_are_not_said_to_tell():
    rng = np.random.default_rng(2)
    noise = {f"rare{k}": rng.random(SIZE) < 0.0005 * k for k in range(1, 40)}
    noise |= {f"gaps{k}": np.where(rng.random(SIZE) < 0.0001 * k**2, np.nan, rng.random(SIZE)) for k in range(1, 90)}
    everyone = pd.concat([study(), pd.DataFrame(noise)], axis=1)
    assert not {"gaps tell", "values tell"} & set(reasons(calibrated(everyone)).values())


def test_a_column_on_which_nonresponse_depends_stays_and_corrects_it():
    everyone = study()
    everyone["y"] = everyone.y.mask((everyone.lab > 0) & (everyone.id % 3 > 0))
    with pytest.warns(pysor.ModelWarning, match="who responded.*one thing for the sampled"):
        fit = calibrated(everyone)
    assert abs(fit.coefs.iloc[0]) < 0.15 < abs(calibrated(everyone, "~ 1", method="ipw").coefs.iloc[0])


def test_the_gaps_of_a_named_term_get_the_median_and_a_flag():
    everyone = study().assign(lab=lambda d: d.lab.mask(d.id % 7 == 0))
    by_hand = everyone.assign(lab=everyone.lab.fillna(everyone.lab.median()), flag=everyone.lab.isna())
    assert_same(calibrated(everyone, "~ lab"), calibrated(by_hand, "~ lab + flag"))
    for term in "ns(lab, 2)", "I(lab > 0)", "cut(lab, 4)":
        assert gain(calibrated(everyone, f"~ {term}"), calibrated(everyone, None)) > 1.3
    with pytest.raises(pysor.SORError, match="its gaps tell who was sampled"):
        calibrated(everyone.assign(lab=everyone.lab.where(everyone.y.notna())), "~ . + lab")


def test_terms_are_added_to_the_dot_and_taken_from_it():
    everyone = study().assign(w=1.0, clinic=lambda d: d.id % 150)
    assert_same(calibrated(everyone, "~ . - lab - clinic"), calibrated(everyone, None))
    fit = calibrated(everyone, "~ . + I(lab^2)", weights="w", cluster="clinic")
    assert [column.name for column in columns(fit).used] == ["lab", "I(lab^2)"]
    assert reasons(fit)["w"] == "weights" and reasons(fit)["clinic"] == "cluster"


def test_a_prediction_without_a_unit_is_the_ridge_regression_on_the_others():
    rng = np.random.default_rng(3)
    x, y, weights, penalty = rng.normal(size=(6, 30)), rng.normal(size=30), rng.uniform(1, 3, 30), np.arange(6.0)

    def ridge(rows):
        weighted = x[:, rows] * weights[rows]
        return np.linalg.solve(weighted @ x[:, rows].T + np.diag(penalty), weighted @ y[rows])

    units = Subjects(np.array([0, 1, 4, 12, 20, 30]))
    whole = ridge(slice(None))
    changes = _Regression(x, y, 0.0, LEAST_SQUARES, weights, units).left_out(whole, penalty).changes
    np.testing.assert_allclose(whole - changes, [ridge(units.of_rows != k) for k in range(5)], atol=1e-5)


def test_more_useless_columns_than_sampled_subjects_do_not_shorten_the_intervals():
    everyone = study().drop(columns="lab")
    noise = pd.DataFrame(np.random.default_rng(4).normal(size=(SIZE, 450))).add_prefix("noise")
    fit, plain = calibrated(pd.concat([everyone, noise], axis=1)), calibrated(everyone, None)
    np.testing.assert_allclose(fit.se_coefs, plain.se_coefs, rtol=0.03)


@pytest.mark.parametrize("unit", ["subjects", "visits"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_one_frame_or_two_in_any_order_give_one_fit(unit, family):
    everyone = designs.cohort(family, 1500, unit)
    model = {"strata": "~ x", "method": "calibrated", "calibrate": "~ ."}
    two = designs.fit(everyone, family, cohort=designs.cheap(everyone).sample(frac=1, random_state=0), **model)
    whole = everyone.assign(y=everyone.y.where(everyone.sampled))
    one = designs.fit(everyone, family, data=whole, cohort=whole, **model)
    assert_same(one, two, 1e-3)
    assert reasons(one)["sampled"] == "values tell"
    assert gain(one, one.ipw()) > 1.05


def test_where_only_the_sampled_were_followed_up_what_changes_is_left_out():
    everyone = designs.cohort("normal", 1500).assign(first=lambda d: d.groupby("id").score.transform("first"))
    given = everyone[everyone.sampled | (everyone.time == 0)].drop(columns="y")
    fit = designs.fit(everyone, "normal", cohort=given, strata="~ x", method="calibrated", calibrate="~ .")
    assert reasons(fit)["score"] == "changes within subjects"
    assert "first" in [column.name for column in columns(fit).used]


def test_polars_and_the_command_take_the_dot(tmp_path, capsys):
    everyone = study().assign(seen=lambda d: [datetime.date(2020, 1, 1 + k % 28) for k in d.id])
    expected = calibrated(everyone)
    assert_same(calibrated(polars.DataFrame(everyone.to_dict("list"))), expected)
    everyone.to_csv(path := tmp_path / "cohort.csv", index=False)
    words = ["fit", str(path), f"--cohort={path}", "--y-formula=y ~ x", "--w1-formula=z ~ 1", "--id=id"]
    assert main([*words, "--family=normal", "--method=calibrated", "--calibrate=~ .", "--format=csv"]) == 0
    estimate = capsys.readouterr().out.splitlines()[2].split(",")[1]
    assert float(estimate) == pytest.approx(expected.coefs["x"])


@pytest.mark.parametrize("values", [[3, -1, np.nan, 3, 0], [0.5, np.nan, 0, 0.5], [0.5, 1.5, 0.5], [9e9, np.nan, 0]])
def test_values_are_numbered_as_numpy_numbers_them(values):
    for found, expected in zip(numbered(np.array(values)), np.unique(values, return_inverse=True), strict=True):
        np.testing.assert_array_equal(found, expected)


def nearest_neighbour(everyone, *, out_of_fold):
    features = np.column_stack([everyone.lab, np.random.default_rng(5).normal(size=(SIZE, 2))])
    y, prediction = everyone.y.to_numpy(), np.empty(SIZE)
    for fold in range(5):
        rows = everyone.id.to_numpy() % 5 == fold
        training = ~np.isnan(y) & ~(rows & out_of_fold)
        distance, nearest = KDTree(features[training]).query(features[rows], 20)
        prediction[rows] = np.average(y[training][nearest], axis=1, weights=1 / (distance + 0.03))
    return everyone.assign(prediction=prediction)


@pytest.mark.parametrize("calibrate", ["~ prediction", "~ ."])
def test_a_prediction_draws_a_warning_only_if_it_was_trained_on_the_sample(calibrate):
    with pytest.warns(pysor.ModelWarning) as caught:
        calibrated(nearest_neighbour(study(), out_of_fold=False), calibrate)
    assert any("In calibrate, prediction varies more among the sampled" in str(each.message) for each in caught)
    everyone = nearest_neighbour(study(), out_of_fold=True)
    assert gain(calibrated(everyone, calibrate), calibrated(everyone, None)) > 1.5


def test_an_overfitted_column_that_is_not_used_casts_no_doubt_on_an_honest_one():
    everyone = nearest_neighbour(study(), out_of_fold=True)
    beside = everyone.assign(first_try=nearest_neighbour(study(), out_of_fold=False).prediction)
    assert_same(calibrated(beside, "~ prediction"), calibrated(everyone, "~ prediction"))


@pytest.mark.parametrize("method", ["calibrated", "ipw"])
def test_the_gain_from_unused_columns_is_what_the_dot_then_gives(method):
    everyone = study().assign(copy=lambda d: d.y.fillna(0))
    found = gain_from_unused_columns(calibrated(everyone, None, method=method)._fitted)
    expected = (calibrated(everyone, None).se_coefs / calibrated(everyone).se_coefs) ** 2
    assert found.columns == ("lab",)
    assert found.efficiency == pytest.approx(expected.to_dict(), rel=1e-4)


def test_no_gain_is_offered_where_there_is_none_or_it_would_be_false():
    assert gain_from_unused_columns(calibrated(study())._fitted) is None
    assert gain_from_unused_columns(calibrated(study(), "~ lab")._fitted) is None
    overfitted = nearest_neighbour(study(), out_of_fold=False)
    assert gain_from_unused_columns(calibrated(overfitted, None)._fitted) is None


def test_the_dot_goes_with_a_subgroup_dropout_a_correlation_and_the_bootstrap():
    everyone = designs.as_run("normal", 900)
    model = {"cohort": designs.cheap(everyone), "strata": "~ x", "method": "calibrated", "calibrate": "~ ."}
    for more in (
        {"subset": "gene == 1"},
        {"dropout": "~ y + time", "waves": "time"},
        {"CORSTR": "exchangeable", "cov_type": "bootstrap", "n_boot": 30, "seed": 1},
    ):
        fit = designs.fit(everyone, "normal", **model, **more)
        assert (np.abs(fit.coefs - fit.ipw().coefs) < 3 * fit.ipw().se_coefs).all()
        assert fit.se_coefs["x"] < fit.ipw().se_coefs["x"]
