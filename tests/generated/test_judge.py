"""The generator makes what it says, and the judge can fail a fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from validation.generated.choices import Choices
from validation.generated.flow import attendance_by_wave, stage_faults, subjects_by_stage, wave_faults
from validation.generated.judging import Judge, advice_verdict, converged_fit, distance_verdict, verdict_of
from validation.generated.responses import ARM_EFFECT, INTERCEPTS, TIME_EFFECT
from validation.generated.runs import DECLARED
from validation.generated.study import draw_study
from validation.generated.truth import truth_of

FAMILIES = {"normal": sm.families.Gaussian(), "binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def study_with(subjects, **choices):
    return draw_study(Choices(**choices), subjects, np.random.default_rng(0))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_truth_is_statsmodels_glm_and_near_the_generating_coefficients(family):
    study = study_with(4_000, family=family)
    rows = study.population
    model = sm.GLM(rows["y"], sm.add_constant(rows[["x", "time"]]), FAMILIES[family])
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": rows["id"]})
    assert truth_of(study).coefficients == pytest.approx(fit.params.to_numpy(), abs=1e-7)
    assert not distance_verdict(fit.params, fit.bse, np.array([INTERCEPTS[family], ARM_EFFECT, TIME_EFFECT])).fault


def test_a_fit_that_ignores_the_sampling_fails():
    study = study_with(8_000)
    naive = converged_fit(study.design_only() | {"method": "naive"})
    assert (
        "standard errors from the true"
        in distance_verdict(naive.coefs, naive.se_coefs, truth_of(study).coefficients).fault
    )


@pytest.mark.parametrize("fault", [{"nonresponse": "by age"}, {"leaving": "last response"}, {"gaps": "last response"}])
def test_a_fit_that_ignores_what_went_wrong_fails(fault):
    judge = Judge(study_with(DECLARED.subjects, family="binomial", **fault))
    assert "standard errors from the true" in verdict_of(judge.uncorrected).fault


@pytest.mark.parametrize(
    ("schedule", "arguments", "user", "advised", "note", "passes"),
    [
        ("equal", [], 0, 1, "", True),
        ("equal", [], 5, 5, "", False),
        ("equal", [], 5, 5, "Give waves and last_wave.", True),
        ("equal", ["waves"], 5, 5, "Give missed='~ y'.", True),
        ("equal", ["waves"], 5, 5, "Some visits were missed.", False),
        ("death", [], 0, 5, "Give waves and last_wave.", False),
        ("death", ["waves"], 0, 5, "Give last_wave.", True),
        ("death", ["waves"], 0, 5, "", False),
        ("event", ["waves"], 0, 5, "Give last_wave.", False),
        ("death", ["waves", "last_wave"], 5, 5, "See last_wave.", False),
    ],
)
def test_which_warning_excuses_wrong_advice(schedule, arguments, user, advised, note, passes):
    study = SimpleNamespace(choices=Choices(schedule=schedule))
    fit = SimpleNamespace(coefs=np.array([user]))
    recommended = SimpleNamespace(coefs=np.array([advised]), se_coefs=np.ones(1), notes=[note])
    assert (not advice_verdict(study, dict.fromkeys(arguments), fit, recommended, np.zeros(1)).fault) == passes


def test_a_flow_that_is_out_by_one_fails():
    study = study_with(1_000, design="count", nonresponse="by age", subgroup="women", gaps="last response")
    call = study.declared()
    counts = {stage: len(ids) for stage, ids in subjects_by_stage(study).items()}
    assert counts["sampled"] == call["data"]["id"].nunique() == sum(list(counts.values())[2:])
    tidy = pd.DataFrame({"stage": counts.keys(), "subjects": counts.values()})
    assert not list(stage_faults(study, call, tidy))
    assert len(list(stage_faults(study, call, tidy.assign(subjects=tidy["subjects"] + 1)))) == len(counts)

    by_wave = attendance_by_wave(study)
    assert by_wave["seen"].tolist() == call["data"].query("female == 1").groupby("time")["y"].count().tolist()
    assert by_wave["due"].equals(by_wave["seen"] + by_wave["missed"] + by_wave["left"])
    assert not list(wave_faults(study, call, by_wave))
    assert len(list(wave_faults(study, call, by_wave + 1))) == by_wave.shape[1]
