"""What a dot in calibrate keeps and leaves out, with nonresponse, sampled clinics, or gaps in a covariate."""

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.design.test_every_column import columns, gain, reasons
from tests.samples import assert_same

SIZE = 4000


def case_cohort(lost=0.25, centres=1):
    """All cases and a fifth of everyone are chosen. Then `y` is lost at random."""
    rng = np.random.default_rng(0)
    x, lab, luck = rng.normal(size=SIZE), rng.normal(size=SIZE), rng.random(SIZE)
    y = 0.5 * x + lab + 0.5 * rng.normal(size=SIZE)
    case = y + rng.normal(size=SIZE) > 1.5
    chosen = case | (luck < 0.2)
    everyone = pd.DataFrame({"id": range(SIZE), "x": x, "lab": lab, "case": 1 * case, "chosen": 1 * chosen})
    everyone["centre"] = everyone.id % centres
    everyone["y"] = np.where(chosen & (rng.random(SIZE) >= lost), y, np.nan)
    return everyone, luck


def calibrated(everyone, formula="y ~ x", **changes):
    model = {"data": everyone, "cohort": everyone, "id": "id", "family": "normal", "method": "calibrated"}
    return pysor.sor(formula, "case ~ 1", **model | {"calibrate": "~ .", "sampled": "chosen"} | changes)


@pytest.mark.parametrize("sampled", ["chosen", None])
@pytest.mark.parametrize(("lost", "centres"), [(0.25, 1), (0.1, 1), (0.25, 60)])
def test_a_column_that_tells_in_some_cells_is_left_out_though_some_lack_data(sampled, lost, centres):
    everyone, luck = case_cohort(lost, centres)
    telling = {
        "subcohort": luck < 0.2,
        "random_number": luck,
        "role": np.where(luck < 0.2, "subcohort", np.where(everyone.id % 2, "north", "south")),
        "reversed_for_cases": (luck < 0.2) ^ (everyone.case == 1),
    }
    model = {"sampled": sampled, "strata": "~ centre"}
    fit = calibrated(everyone.assign(**telling), **model)
    assert {reasons(fit).get(name) for name in telling} == {"values tell"}
    assert_same(fit, calibrated(everyone, **model))


def test_a_mark_on_some_of_the_chosen_is_left_out_though_many_refuse():
    everyone, luck = case_cohort(lost=0.4)
    assert reasons(calibrated(everyone.assign(first_batch=luck < 0.05)))["first_batch"] == "values tell"


@pytest.mark.filterwarnings("ignore:Within cells, the sample differs")
@pytest.mark.parametrize("sampled", ["chosen", None])
def test_a_column_stays_though_the_cases_at_one_end_of_it_never_refuse(sampled):
    everyone, _ = case_cohort(lost=0)
    everyone["y"] = everyone.y.mask((everyone.lab > 0.5) & (everyone.id % 2 == 0))
    assert "lab" not in reasons(calibrated(everyone, sampled=sampled))


def clinics():
    """Half of 40 clinics are drawn. A seventh of the patients have the condition, and the record is nearly right."""
    rng = np.random.default_rng(1)
    clinic = np.arange(SIZE) // 100
    has_it = rng.random(SIZE) < 0.14
    everyone = pd.DataFrame({"id": range(SIZE), "clinic": clinic, "case": clinic % 2, "chosen": 1 * (clinic % 4 < 2)})
    everyone["x"] = rng.normal(size=SIZE)
    everyone["record"] = 1 * (has_it ^ (rng.random(SIZE) < 0.01))
    everyone["y"] = np.where(everyone.chosen, has_it, np.nan)
    return everyone


@pytest.mark.parametrize("coding", [{0: 0, 1: 1}, {0: "no", 1: "yes"}])
def test_a_value_that_every_clinic_has_is_not_rare(coding):
    everyone = clinics()
    others = {"one_clinic": 1 * (everyone.clinic == 4), "checked": everyone.y.fillna(0), "record": everyone.record}
    given = everyone.assign(**{name: column.map(coding) for name, column in others.items()})
    fit = calibrated(given, cluster="clinic")
    assert [column.name for column in columns(fit).used] == ["record"]
    assert reasons(fit)["one_clinic"] == "too rare"
    assert reasons(fit)["checked"] == "values tell"
    assert gain(fit, fit.ipw()) > 1.3


def with_gaps(share):
    everyone, _ = case_cohort(lost=0)
    is_gap = np.random.default_rng(2).random(SIZE) < share
    return everyone.assign(x=everyone.x.mask(is_gap), lab=everyone.lab.mask(is_gap))


@pytest.mark.parametrize("calibrate", ["~ .", "~ lab + x"])
@pytest.mark.parametrize("share", [0.03, 0.15, 0.35])
def test_random_gaps_in_a_cheap_covariate_cost_only_those_who_have_them(share, calibrate):
    everyone = with_gaps(share)
    fit = calibrated(everyone, "y ~ I(2 * x)", calibrate=calibrate)
    without_them = calibrated(everyone.dropna(subset="x"), "y ~ I(2 * x)", calibrate=calibrate)
    assert not {"x", "lab"} & set(reasons(fit))
    assert (abs(fit.coefs - without_them.coefs) < 0.4 * fit.se_coefs).all()
    np.testing.assert_allclose(fit.se_coefs, without_them.se_coefs, rtol=0.06)


@pytest.mark.parametrize("call", [{"sampled": None}, {"nonresponse": "~ id"}])
def test_many_gaps_that_cannot_be_taken_as_random_are_given_as_the_reason(call):
    fit = calibrated(with_gaps(0.3), **call)
    assert reasons(fit)["x"] == "many gaps"
    assert "(the cohort lacks too many of its values)" in " ".join(str(fit).split())


def test_a_covariate_with_more_gaps_outside_the_chosen_is_predicted():
    everyone, _ = case_cohort(lost=0.1)
    everyone["x"] = everyone.x.mask((everyone.chosen == 0) & (everyone.id % 3 == 0))
    assert reasons(calibrated(everyone)).items() >= {"x": "many gaps", "y": "lacking"}.items()


@pytest.mark.parametrize(("nonresponse", "is_ipw"), [(None, True), ("~ age", False)])
@pytest.mark.parametrize("calibrate", [None, "~ ."])
def test_a_fit_is_called_the_ipw_fit_only_if_it_is(nonresponse, is_ipw, calibrate):
    rng = np.random.default_rng(3)
    everyone = pd.DataFrame({"id": range(900), "age": rng.integers(2, size=900), "chosen": rng.integers(2, size=900)})
    everyone["site"] = everyone.id % 2
    responds = rng.random(900) < 0.9 - 0.4 * everyone.age
    everyone["y"] = np.where(everyone.chosen & responds, rng.normal(size=900), np.nan)
    model = {"id": "id", "family": "normal", "strata": "~ site", "sampled": "chosen", "nonresponse": nonresponse}
    calibrate = calibrate and "~ . - age"
    fit = pysor.sor("y ~ site", data=everyone, cohort=everyone, method="calibrated", calibrate=calibrate, **model)
    text = " ".join(str(fit).split())
    assert np.allclose(fit.row_weights(), fit.ipw().row_weights(), equal_nan=True) == is_ipw
    assert ("so this is the IPW fit" in text) == is_ipw == ("as they were" in fit.methods_text())
    assert ("close to the IPW fit" in text) != is_ipw
    assert ("Put in calibrate" in text) == (calibrate is None)


def early_gaps(early_response=0.4):
    """`lab` was not recorded in the early years, in which fewer of the chosen responded too."""
    everyone, _ = case_cohort(lost=0)
    is_early = everyone.id % 3 == 0
    responded = np.random.default_rng(1).random(SIZE) < np.where(is_early, early_response, 0.9)
    return everyone.assign(early=1 * is_early, lab=everyone.lab.mask(is_early), y=everyone.y.where(responded))


@pytest.mark.parametrize("id", ["id", None])
def test_gaps_that_the_model_of_nonresponse_explains_are_filled_and_flagged(id):
    everyone = early_gaps()
    call = {"nonresponse": "~ early", "id": id}
    fit = calibrated(everyone, calibrate="~ lab", **call)
    by_hand = everyone.assign(lab=everyone.lab.fillna(everyone.lab.median()))
    assert_same(fit, calibrated(by_hand, calibrate="~ lab + early", **call))
    assert (np.abs(fit.coefs - [0, 0.5]) < 3 * fit.se_coefs).all()
    assert "lab" not in reasons(calibrated(everyone, **call))


@pytest.mark.parametrize(("early_response", "nonresponse"), [(0.4, None), (0.4, "~ x"), (0, "~ early")])
def test_gaps_that_the_weights_do_not_allow_for_still_tell(early_response, nonresponse):
    with pytest.raises(pysor.SORError, match="its gaps tell who was sampled"):
        calibrated(early_gaps(early_response), calibrate="~ lab", nonresponse=nonresponse)


def test_no_model_of_nonresponse_excuses_gaps_that_only_the_unchosen_have():
    everyone = early_gaps()
    everyone["lab"] = everyone.lab.where(everyone.chosen == 1)
    with pytest.raises(pysor.SORError, match="its gaps tell who was sampled"):
        calibrated(everyone, calibrate="~ lab", nonresponse="~ early")
