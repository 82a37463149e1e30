"""`compare` and `to_r` for IPW, calibrated and naive fits, with survey and geepack running live."""

import inspect
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import pysor
import r_compat
from pysor.api import make_call
from pysor.fitting import prepare
from pysor.formula.values import from_python
from pysor.method.weights import Weights
from r_compat import Run
from r_compat.live.comparison import compare_call
from r_compat.source.gee import arguments
from tests.designs import CHANCES, as_run, cheap, cohort, counts, probabilities
from tests.samples import quietly
from validation.planted import PLANTED, PlantedError


@pytest.fixture(autouse=True)
def packages(r_package):
    r_package("survey")
    r_package("geepack")


def study(design="cohort", family="poisson", unit="subjects", **changes):
    everyone = cohort(family, 300, unit)
    everyone = everyone.assign(
        p=CHANCES[everyone.x, everyone.level],
        clinic=everyone.id % 30,
        age=40 + everyone.id % 23,
        w=1 + everyone.id % 3,
        trials=12 + everyone.id % 5 + everyone.time,
    )
    one_frame = everyone.assign(y=everyone.y.where(everyone.sampled))
    prevalences = {"x": [0, 1], "prevalence": [0.2, 0.25], "se": [0.02, 0.01]}
    designs = {
        "ratio": {"w1_formula": "flag ~ 1", "pi1_pi0_ratio": 3},
        "column": {"sampling": "p"},
        "probabilities": {"sampling": probabilities()},
        "counts": {"sampling": counts(everyone, unit)},
        "prevalences": {"w1_formula": "flag ~ 1", "sampling": prevalences},
        "cohort": {"cohort": cheap(everyone), "strata": "~ x"},
        "calibrated": {"data": one_frame, "cohort": one_frame, "method": "calibrated", "calibrate": "~ score"},
    }
    model = {"y_formula": "y ~ x + time", "w1_formula": "screen ~ 1", "id": "id", "family": family, "method": "ipw"}
    return model | {"data": everyone[everyone.sampled]} | designs[design] | changes


def assert_checked(report):
    assert report.verdict in ("agree", "explained"), report.reason
    assert report.pysor.matches(report.r_equivalent or report.r)


VARIANTS = {
    "plain": {},
    "subgroup in clinics": {"subset": "age > 45", "cluster": "clinic", "weights": "w"},
    "visits": {"unit": "visits"},
}
ESTIMATED = ("counts", "prevalences", "cohort", "calibrated")


@pytest.mark.parametrize(
    ("design", "variant"),
    [("ratio", "plain"), ("column", "visits"), ("probabilities", "subgroup in clinics"), *product(ESTIMATED, VARIANTS)],
)
def test_r_finds_the_weights_of_each_design(design, variant):
    report = r_compat.compare(**study(design, **VARIANTS[variant]))
    assert_checked(report)
    assert report.package == "survey" and "sor_given_weight" not in report.r_code
    assert len(report.handed) == (design == "calibrated")


@pytest.mark.parametrize(
    "changes",
    [
        {"CORSTR": "exchangeable", "family": "normal", "cluster": "clinic"},
        {"CORSTR": "ar1", "waves": "time"},
        {"CORSTR": "unstructured"},
        {"CORSTR": "fixed", "corr_mat": (0.3 + 0.7 * np.eye(3)).tolist()},
        {"family": "gamma", "link": "log"},
        {"y_formula": "y ~ ns(age, 3) + sin(pi * time / 4) + C(screen, sum) + offset(log(w))", "subset": "age > 42"},
    ],
    ids=lambda changes: str(next(iter(changes.values()))),
)
def test_models(changes):
    assert_checked(r_compat.compare(**study(**changes)))


def test_geepack_keeps_the_weights_of_a_response_with_trials():
    call = study("column", y_formula="cbind(y, trials - y) ~ x", CORSTR="exchangeable") | {"family": "binomial"}
    assert_checked(r_compat.compare(**call))


def test_a_naive_fit_is_geepacks_as_it_stands():
    report = r_compat.compare(**study(method="naive"))
    assert (report.verdict, report.package, report.r_equivalent) == ("agree", "geepack", None)


def test_the_difference_from_survey_is_its_factor_for_the_number_of_subjects():
    call = study("probabilities")
    report = r_compat.compare(**call)
    subjects = call["data"].id.nunique()
    assert report.verdict == "explained"
    np.testing.assert_allclose(report.tidy().r_se / report.tidy().pysor_se, np.sqrt(subjects / (subjects - 1)))


@pytest.mark.parametrize("title", PLANTED)
def test_a_planted_error_is_caught(title):
    error = PLANTED[title]
    call = study(calibrate="~ score" if error.arguments["method"] == "calibrated" else None, **error.arguments)
    assert_checked(r_compat.compare(**call))
    with error.in_place():
        assert r_compat.compare(**call).verdict == "differ"


def with_dropout():
    everyone = as_run(subjects=300)
    return study("probabilities", data=everyone[everyone.sampled], dropout="~ y", waves="time")


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (with_dropout(), "R was handed the weights, and its estimates match"),
        (study(family="negative_binomial"), "R was handed the dispersion, and its estimates and standard errors match"),
        (study(subset="age > median(age)"), "R was handed the subgroup"),
        (study(cluster="id"), "R was handed the weights"),
        (study(cov_type="bias_reduced"), "Only a part was checked. R's estimates match"),
        (study(family="negative_binomial", CORSTR="ar1"), "cannot take family='negative_binomial' with CORSTR"),
        (study(maxit=1), "pysor did not converge"),
    ],
    ids=["dropout", "dispersion", "subgroup", "whole clusters", "bias reduced", "no package", "not converged"],
)
def test_agreement_is_not_claimed_for_what_r_did_not_find(call, reason):
    report = r_compat.compare(**call)
    assert report.verdict == "unchecked" and reason in report.reason


def test_the_part_that_is_checked_can_still_differ():
    with PlantedError(pysor.SORResult, "row_weights", np.sqrt, {}).in_place():
        assert r_compat.compare(**with_dropout()).verdict == "differ"


def test_a_factor_in_the_weights_that_the_script_has_never_heard_of_is_handed_over(monkeypatch):
    class Novel:
        def weights(self, places, draws):
            return Weights(1.0 + places % 2)

    monkeypatch.setattr(prepare, "_factors_at_entry", lambda *args: ([Novel()], None, []))
    report = r_compat.compare(**study("probabilities"))
    assert report.verdict == "unchecked" and "R was handed the weights" in report.reason


def test_an_argument_that_the_script_has_never_heard_of_is_unchecked():
    call = make_call(**study())
    report = compare_call(replace(call, shown=call.shown | {"novel": "1"}), {}, 60)
    assert report.verdict == "unchecked" and "novel=" in report.reason and not report.r_code


def test_every_argument_of_today_has_been_thought_about():
    listed = arguments._READ | arguments._WITHOUT_EFFECT | set(arguments.IN_THE_WEIGHTS)
    assert set(inspect.signature(pysor.sor).parameters) <= listed


def test_a_column_with_one_of_the_scripts_names_is_refused():
    call = study("column", weights="sor_weight")
    report = r_compat.compare(**call | {"data": call["data"].rename(columns={"w": "sor_weight"})})
    assert report.verdict == "unchecked" and "a column called sor_weight" in report.reason


def test_a_missing_package_is_named_with_its_cure(r, monkeypatch):
    monkeypatch.setattr(r, "has_package", lambda name: False)
    report = r_compat.compare(**study())
    assert report.verdict == "unchecked" and 'install.packages("survey")' in report.reason


def assert_r_gives(r, fit, frame=None):
    objects = None if frame is None else {"d": {name: from_python(frame[name], name) for name in frame}}
    code = r_compat.to_r(fit, None if frame is None else "d")
    reply = r.run(code + "list(unname(coef(fit)), unname(sqrt(diag(vcov(fit)))))", objects)
    assert reply.error is None and Run(list(fit.coefs), list(fit.se_coefs)).matches(Run(*reply.value))
    return code


@pytest.mark.parametrize("design", ["probabilities", "counts", "prevalences", "cohort", "calibrated"])
def test_to_r_runs_and_gives_the_same_fit(r, design):
    call = study(design)
    with quietly():
        fit = pysor.sor(**call)
    assert_r_gives(r, fit, call["data"] if design in ("counts", "cohort") else None)


def test_to_r_takes_refits_and_says_what_it_was_handed(r):
    with quietly():
        fit = pysor.sor(**study("ratio", method="sor"))
        assert "Handed" not in assert_r_gives(r, fit.naive())
        assert "# Not checked: The weights." in assert_r_gives(r, fit.ipw("p"))
        pickled = pickle.loads(pickle.dumps(pysor.sor(**study())))
    assert "# Not checked: The standard errors" in r_compat.to_r(pickled)
