"""A categorical variable that is predicted so well that few of the sampled disagree with the prediction."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pysor

FEW = "few or none of the sampled disagree"
pytestmark = pytest.mark.filterwarnings("ignore:The sample is small")


def labelled(disagreements, size=20_000, labels=200):
    """The first are labelled. The record is wrong for 1% of the others, and for so many of the labelled."""
    generator = np.random.default_rng(0)
    truth = 1.0 * (generator.random(size) < 0.3)
    is_wrong = generator.random(size) < 0.01
    is_wrong[:labels] = np.arange(labels) < disagreements
    return pd.DataFrame(
        {
            "checked": np.where(np.arange(size) < labels, truth, np.nan),
            "record": np.where(is_wrong, 1 - truth, truth),
            "outcome": truth + generator.normal(size=size),
            "chance": labels / size,
        }
    )


def calibrated(formula, study, **more):
    return pysor.sor(formula, data=study, cohort=study, method="calibrated", calibrate="~ record", **more)


@pytest.mark.parametrize("disagreements", [0, 2])
def test_the_warning_says_what_three_more_disagreements_would_do(disagreements):
    with pytest.warns(pysor.ModelWarning, match=f"predict checked so well that {FEW}") as caught:
        fit = calibrated("checked ~ 1", labelled(disagreements))
    stated = float(str(caught[0].message).partition(" times as wide")[0].split()[-1])
    with warnings.catch_warnings(action="ignore"):
        with_more = calibrated("checked ~ 1", labelled(disagreements + 3))
    assert stated == pytest.approx(with_more.se_coefs.iloc[0] / fit.se_coefs.iloc[0], rel=0.1)


@pytest.mark.parametrize("term", ["checked", "factor(checked)", "I(checked == 1)", "checked + offset(chance)"])
def test_a_covariate_is_warned_of_however_it_is_coded(term):
    with pytest.warns(pysor.ModelWarning, match=FEW):
        calibrated(f"outcome ~ {term}", labelled(0), family="normal")
    assert not calibrated(f"outcome ~ {term}", labelled(25), family="normal").notes


@pytest.mark.parametrize("term", ["checked", "factor(checked)"])
def test_so_is_one_with_three_levels(term):
    generator = np.random.default_rng(0)
    grade = generator.integers(3, size=10_000)
    study = pd.DataFrame({"record": np.array(["a", "b", "c"])[grade], "outcome": grade + generator.normal(size=10_000)})
    study["checked"] = np.where(study.index < 150, grade, np.nan)
    with pytest.warns(pysor.ModelWarning, match=FEW):
        calibrated(f"outcome ~ {term}", study, family="normal")


def test_a_subject_with_many_visits_is_one_disagreement():
    visits = labelled(0, size=4000, labels=100).reset_index(names="id").merge(pd.DataFrame({"t": range(4)}), "cross")
    with pytest.warns(pysor.ModelWarning, match=FEW):
        calibrated("outcome ~ checked", visits, family="normal", id="id")


def test_the_warning_stays_with_the_recommended_fit():
    with pytest.warns(pysor.ModelWarning, match=FEW):
        fit = calibrated("checked ~ 1", labelled(0), cov_type="bias_reduced", t_reference=True)
    check = fit.check()
    assert sum(FEW in note for note in check.recommended.notes) == 1
    assert "still hold" in check.verdict


def test_ipw_is_warned_of_only_if_its_cells_are_the_prediction():
    study = labelled(0)
    call = {"data": study, "cohort": study, "method": "ipw"}
    with pytest.warns(pysor.ModelWarning, match=FEW):
        pysor.sor("checked ~ 1", "record ~ 1", **call)
    share = study.checked.mean()
    binomial_error = 1 / np.sqrt(200 * share * (1 - share))
    for advised in pysor.sor("checked ~ 1", **call), pysor.sor("checked ~ 1", "record ~ 1", **call, sampling="chance"):
        assert advised.se_coefs.iloc[0] == pytest.approx(binomial_error, rel=0.01)


def test_a_rare_response_that_nothing_predicts_is_not_warned_of():
    study = labelled(0)
    study["checked"] = study.checked.where(study.checked.isna(), 1.0 * (study.index < 4))
    assert not any(FEW in note for note in calibrated("checked ~ 1", study).notes)


def test_intervals_seldom_miss_without_a_warning():
    """The classifier misses 2% of the cases, so three samples in ten show no disagreement."""
    generator = np.random.default_rng(1)
    misses = silent_misses = 0
    for _ in range(40):
        truth = generator.random(50_000) < 0.3
        study = pd.DataFrame({"record": 1.0 * (truth & (generator.random(len(truth)) > 0.02))})
        study["checked"] = np.where(study.index < 200, truth, np.nan)
        with warnings.catch_warnings(action="ignore"):
            fit = calibrated("checked ~ 1", study)
        lower, upper = special.expit(fit.confint().iloc[0])
        if not lower < 0.3 < upper:
            misses += 1
            silent_misses += not any(FEW in note for note in fit.notes)
    assert misses > 4
    assert silent_misses <= 2


def test_a_record_that_was_simulated_from_seed_0_does_not_seem_to_be_trained_on_the_sample():
    assert not calibrated("checked ~ 1", labelled(25)).notes


def test_an_event_in_bands_is_not_warned_of_where_the_cohort_has_one_row_each():
    """Z says who had the event, so no disagreement is hidden, though the cohort has no column for its band."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=8000)
    bands = generator.geometric(special.expit(0.5 * x - 4))
    cohort = pd.DataFrame({"id": range(len(x)), "case": 1 * (bands <= 4)})
    cohort["chosen"] = (bands <= 4) | (generator.random(len(x)) < 0.1)
    charts = cohort.assign(x=np.where(generator.random(len(x)) < 0.75, x, np.nan), bands=bands, last=bands.clip(max=4))
    rows = charts[charts.chosen].merge(pd.DataFrame({"band": range(1, 5)}), "cross").query("band <= last")
    rows = rows.assign(event=1 * (rows.band == rows.bands))
    call = {"id": "id", "waves": "band", "last_wave": "last", "sampled": "chosen", "method": "calibrated"}
    fit = pysor.sor("event ~ x", "case ~ 1", data=rows, cohort=cohort, **call)
    assert not any(FEW in note for note in fit.notes)
    assert (np.abs(fit.coefs - [-4, 0.5]) < 3 * fit.se_coefs).all()
