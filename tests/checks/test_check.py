"""check() locates the fault, gives advice that can be taken, and recommends a fit that its call reproduces."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pysor
from pysor.cli import main
from pysor.simulate import Visits
from tests import designs
from tests.samples import RATIO, assert_same, fit, quietly, sample
from validation.faults import SCENARIOS, Scenario
from validation.scenarios import normal_population

FAULTS = [name for name, scenario in SCENARIOS.items() if scenario.broken]


def drawn(name, strength=4):
    return SCENARIOS[name].draw(np.random.default_rng(0), strength)


def run(call, **changes):
    with quietly():
        return pysor.sor(**call | changes)


@pytest.mark.parametrize("name", FAULTS)
def test_the_broken_assumption_is_named_first(name):
    check = run(drawn(name)).check()
    assert check.findings[0].startswith(f"The {SCENARIOS[name].broken} does not hold")
    assert check.assumptions.index[0] == SCENARIOS[name].broken
    assert check.recommended.call != run(drawn(name)).call


@pytest.mark.parametrize(
    ("name", "advice", "taken"),
    [
        ("Z is curved in y", 'hfunc="ns(y, 4)"', {"hfunc": "ns(y, 4)"}),
        ("Z's slope in y changes with time", "Add time to w2_formula", {"w2_formula": "~ time"}),
        ("Overdispersed counts fitted as Poisson", "negative_binomial", {"family": "negative_binomial"}),
        ("A variance that grows with time", "time in dispersion_formula", {"dispersion_formula": "~ time"}),
        ("A skewed response fitted as normal", "method='smoothed'", {"method": "smoothed"}),
        ("A covariate follows the last response", "CORSTR='independence'", {"CORSTR": "independence"}),
        ("The effect of x changes with time", "Add x:time to y_formula", {"y_formula": "y ~ x * time"}),
        ("The mean is curved in x", "ns(x, 3) in place of x", {"y_formula": "y ~ ns(x, 3) + time"}),
    ],
)
def test_advice_is_specific_and_is_not_given_again_once_taken(name, advice, taken):
    assert advice in run(drawn(name)).check().findings[0]
    assert advice not in " ".join(run(drawn(name), **taken).check().findings)


def test_an_interaction_that_w1_formula_lacks_is_named():
    scenario = Scenario("auxiliary model", logit=lambda d, s: -2.5 + 1.2 * d.y + 0.4 * d.x * (d.time - 1.5))
    call = scenario.draw(np.random.default_rng(0), 1)
    assert run(call).check().findings[0].endswith("Add x:time to w1_formula.")
    assert "x:time" not in " ".join(run(call, w1_formula="z ~ x * time").check().findings)


def test_smoothed_weights_are_not_offered_when_the_auxiliary_model_is_wrong_too():
    scenario = replace(SCENARIOS["A skewed response fitted as normal"], logit=SCENARIOS["Z is curved in y"].logit)
    findings = " ".join(run(scenario.draw(np.random.default_rng(0), 3)).check().findings)
    assert "With method='ipw', no distribution is assumed" in findings and "method='smoothed'" not in findings


def test_many_coefficients_with_few_subjects_each_raise_few_false_alarms():
    """Hausman's test rejects in most of these samples. At a true rate of 10%, 7 or more of 20 has a chance of 0.002."""
    alarms = 0
    for seed in range(20):
        data = sample("poisson", 400, "observation", seed).assign(clinic=lambda d: d.id % 30)
        with quietly():
            check = fit(data, y_formula="y ~ x + time + factor(clinic)").check()
        alarms += check.assumptions["rejected"].any() or "SOR and IPW differ" in " ".join(check.findings)
    assert alarms < 7


def test_weak_evidence_is_a_doubt_and_is_enough_to_give_up_sor():
    scenario = SCENARIOS["Z is curved in y"]
    checks = [run(scenario.draw(np.random.default_rng(seed), 0.7)).check() for seed in range(25)]
    table = pd.concat([check.assumptions for check in checks])
    assert table["in_doubt"].equals(table["p_value"].between(0.02, np.where(table["gap"] >= 0.5, 0.1, 0.05)))
    doubted = [check for check in checks if check.findings[0].startswith("The auxiliary model is in doubt")]
    assert doubted  # each sample has a chance of about a quarter
    for check in doubted:
        assert check.assumptions["in_doubt"].iloc[0] and not check.assumptions["rejected"].any()
        assert "nothing clearly wrong with the auxiliary model" not in str(check) and check.recommended.method == "IPW"


def test_the_assumptions_that_pass_are_listed_by_their_evidence():
    checks = [fit(sample("poisson", level="observation", seed=seed)).check() for seed in range(4)]
    for check in checks:
        passed = check.assumptions.query("not rejected and not in_doubt")["p_value"]
        (sentence,) = (
            finding for finding in check.findings if finding.startswith("The tests find nothing clearly wrong")
        )
        listed = re.findall(r"the ([a-z ]+) \(p = ([\d.]+)\)", sentence)
        assert listed == [(name, f"{p_value:.2g}") for name, p_value in passed.sort_values().items()]


def test_a_wrong_auxiliary_model_is_not_blamed_on_other_visits():
    """SOR's residuals are then large at the first visit, and so is the next visit's dose."""
    call = drawn("The auxiliary model leaves out the first visit")
    data = call["data"].assign(dose=lambda d: np.random.default_rng(1).normal(size=len(d)) + 2 * (d.time == 1))
    check = run(call, y_formula="y ~ x + time + dose", data=data).check()
    assert check.assumptions.index[0] == "auxiliary model" and "at the next visit" not in " ".join(check.findings)


def test_a_rare_event_that_is_absent_from_a_small_group_raises_few_false_alarms():
    """At a true rate of 10%, 9 or more of 30 has a chance of 0.002."""
    alarms = 0
    for seed in range(30):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame(1 * (generator.random((8000, 2)) < 0.1), columns=["a", "b"])
        data["y"] = 1 * (generator.random(8000) < 0.01)
        data["z"] = 1 * (generator.random(8000) < special.expit(-2 + 2.5 * data.y))
        data = data[generator.random(8000) < np.where(data.z, 1, 0.25)]
        check = run({"y_formula": "y ~ a + b", "w1_formula": "z ~ a + b"}, data=data, pi1_pi0_ratio=4).check()
        alarms += check.assumptions["rejected"].any()
    assert alarms < 9


@pytest.mark.parametrize("step", [1, 1e-3])
def test_groups_of_calendar_years_have_labels_of_their_own(step):
    data = sample("normal", 2000).assign(year=lambda d: 1995 + step * (d.id % 20))
    data["y"] += 0.02 * (data.id % 20 - 10) ** 2
    with quietly():
        check = fit(data, "normal", y_formula="y ~ year").check()
    assert check.means.index.is_unique and check.means.index[0].startswith("year from 1995 to 199")
    assert "The fit misses the rows with year from" in " ".join(check.findings)


def test_every_visit_has_its_mean_when_subjects_are_few():
    data = sample("normal", 150)
    assert data.id.nunique() < 80 and len(fit(data, "normal").check().means.query("covariate == 'time'")) == 4


def test_what_is_not_tested_in_a_large_model_is_named():
    data, names = sample("normal", 2000, "observation"), [f"v{j}" for j in range(13)]
    data[names] = np.random.default_rng(0).normal(size=(len(data), 13))
    data["v12"] += data.z
    findings = fit(data, "normal", y_formula="y ~ " + " + ".join(names)).check().findings
    assert "leave out v12" in findings[-2] and "interactions were not tested: v1:v6" in findings[-2]
    assert any("Add v12 to w1_formula" in finding for finding in findings)


def test_a_correlation_over_sampled_visits_is_ruled_out_with_no_test_unless_the_sampling_is_even():
    call = drawn("Normal, visits sampled", 0) | {"CORSTR": "exchangeable"}
    check = run(call).check()
    assert check.findings[0].startswith("The working correlation does not hold: it is not valid where visits were")
    assert np.isnan(check.assumptions["p_value"].iloc[0]) and "exchangeable" not in check.recommended.call
    assert "visits were sampled" not in " ".join(run(call, pi1_pi0_ratio=1).check().findings)


def test_a_test_with_no_power_does_not_say_agree():
    few = sample("normal", 150, "observation")
    weak = fit(
        few[(few.z == 1) | (few.index % 3 == 0)], "normal", pi1_pi0_ratio=3 * RATIO, dispersion_formula="~1"
    ).check()
    assert weak.p_value > 0.05 and "agree" not in str(weak) and "The test is weak" in " ".join(weak.findings)
    assert "SOR and IPW agree" in " ".join(fit(sample("binomial", level="observation"), "binomial").check().findings)


def rerun(text, data):
    """The fit that a printed call gives."""
    arguments = dict(re.findall(r"(\w+)='([^']*)'", text.partition(").")[0]))
    result = run(arguments, data=data, pi1_pi0_ratio=float(re.search(r"pi1_pi0_ratio=([\d.]+)", text)[1]))
    return result.ipw("pi0") if text.endswith(".ipw('pi0')") else result


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_the_safest_fit_is_plain_ipw_whatever_the_count_family(cov_type):
    data = sample("negative_binomial", 1500).assign(y=lambda d: d.y.clip(upper=3) ** 2, pi0=lambda d: 0.05 + 0.05 * d.x)
    weights = np.asarray(1 / (data.pi0 * RATIO**data.z))
    plain = sm.GLM.from_formula("y ~ x + time", data, family=sm.families.Poisson(), var_weights=weights).fit(tol=1e-12)
    for family, dispersion in (("poisson", None), ("negative_binomial", "~ time")):
        with quietly():
            model = {"CORSTR": "exchangeable", "dispersion_formula": dispersion, "cov_type": cov_type}
            check = fit(data, family, **model).check("pi0")
        np.testing.assert_allclose(check.recommended.coefs, plain.params, rtol=1e-6)
        assert_same(rerun(check.recommended.call, data), check.recommended)
        assert check.reason.startswith("Report IPW under independence") and check.reason == check.findings[-1]


def test_a_true_and_precise_sor_fit_is_kept():
    call = drawn("Normal, subjects sampled, exchangeable", 0) | {"dispersion_formula": "~ 1"}
    result = run(call)
    check = result.check()
    ipw = run(call, method="ipw", CORSTR="independence")
    share = (np.linalg.det(result.vcov()) / np.linalg.det(ipw.vcov())) ** (1 / len(result.coefs))
    assert not check.assumptions["rejected"].any() and share < 5 / 6
    assert check.recommended.call == result.call and f"{1 - share:.0%} smaller" in check.reason


@pytest.mark.parametrize("method", ["sor", "smoothed", "calibrated", "ipw"])
def test_with_a_cohort_and_three_levels_the_safest_fit_is_calibrated(method):
    everyone = designs.cohort("negative_binomial", 2500)
    everyone["first_y"] = everyone.groupby("id").y.transform("first")
    design = {
        "cohort": designs.cheap(everyone).assign(name="SECRET"),
        "strata": "~ x",
        "calibrate": "~ log1p(first_y) * time",
    }
    result = designs.fit(everyone.assign(name="SECRET"), method=method, **design)
    check = result.check()
    assert_same(check.recommended, result.calibrated())
    assert ("distribution" in check.assumptions.index) == (method == "sor")
    assert len(check.plot().axes) == {"sor": 5, "smoothed": 3}.get(method, 2)
    payload = pickle.dumps(check)
    assert b"SECRET" not in payload
    assert_same(pickle.loads(payload).recommended, check.recommended, 1e-12)


def test_the_tests_of_a_multinomial_auxiliary_model_are_raos():
    everyone = designs.cohort("poisson", 700, "visits").assign(y=lambda d: d.y.clip(upper=3))
    data = everyone[everyone.sampled]
    design = {"sampling": {"screen": designs.LEVELS, "probability": 0.3}, "id": None}
    w = np.column_stack([np.ones(len(data)), data.x, data.time, data.y, data.y * data.time])
    null = sm.MNLogit(data.level, w).fit(disp=0, tol=1e-12)
    wider = sm.MNLogit(data.level, np.column_stack([w, data.y == 2, data.y == 3]).astype(float))
    at_null = np.vstack([null.params, np.zeros((2, 2))]).ravel("F")
    statistic = wider.score(at_null) @ np.linalg.solve(-wider.hessian(at_null), wider.score(at_null))
    assert designs.fit(everyone, **design).check().h_p_value == pytest.approx(stats.chi2(4).sf(statistic), rel=1e-5)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_the_test_of_the_mean_model_is_statsmodels_score_test(family):
    """For counts it is the more cautious of the robust test and the quasi-likelihood one."""
    data = sample(family).assign(late=lambda d: 1 * (d.time > 1))
    model = {"data": data, "family": sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()}
    smaller = sm.GEE.from_formula("y ~ x + late", "id", **model).fit(ctol=1e-12)
    expected = sm.GEE.from_formula("y ~ x * late", "id", **model).compare_score_test(smaller)["p-value"]
    if family == "poisson":
        glm = sm.GLM.from_formula("y ~ x + late", **model).fit(tol=1e-12)
        statistic = glm.score_test(exog_extra=(data.x * data.late).to_numpy()[:, None])[0].item()
        expected = max(expected, stats.chi2(1).sf(statistic / np.mean(glm.resid_pearson**2)))
    check = fit(data, family, y_formula="y ~ x + late", pi1_pi0_ratio=1).check()
    assert check.assumptions.loc["mean model", "p_value"] == pytest.approx(expected, rel=1e-5)


def test_a_fault_in_the_mean_model_is_given_as_a_share_of_the_residual_variance():
    call = drawn("The effect of x changes with time", 2)
    data, weights = call["data"], 1 / call["pi1_pi0_ratio"] ** call["data"].z
    fitted, wider = (sm.WLS.from_formula(f"y ~ x {sign} time", data, weights=weights).fit().ssr for sign in "+*")
    assert (
        f"explains {100 * (1 - wider / fitted):.2g}% of the residual variance"
        in run(call, method="ipw").check().findings[0]
    )


def test_the_means_are_those_of_each_group_and_a_miss_is_reported():
    data = sample("normal", 2000).assign(y=lambda d: d.y + (d.time == 2))
    with quietly():
        result = fit(data, "normal")
    check, groups = result.check(), pd.concat([data, result.fitted()], axis=1).groupby("time")
    means = check.means.query("covariate == 'time'")
    np.testing.assert_allclose(
        means[["rows", "observed", "fitted"]], groups.agg({"x": "size", "y": "mean", "sampled_mean": "mean"})
    )
    expected = f"with time = 2: it expects a mean of {means.fitted.iloc[2]:.3g}, and it is {means.observed.iloc[2]:.3g}"
    assert expected in " ".join(check.findings)


def test_the_summary_says_how_far_the_fit_is_from_ipw():
    call = drawn("Overdispersed counts fitted as Poisson", 10)
    result, ipw = run(call), run(call, method="ipw")
    sizes = (result.coefs - ipw.coefs).abs() / result.se_coefs
    assert f"FAR FROM IPW: the largest difference is {sizes.max():.1f} standard errors, in {sizes.idxmax()}" in str(
        result
    )
    assert "Against IPW" in str(run(call, method="smoothed")) and "IPW:" not in str(ipw) + str(result.naive())


def test_a_response_that_sor_cannot_take_is_still_checked():
    check = fit(sample("poisson").assign(y=lambda d: d.y / 2), method="smoothed").check()
    assert "The SOR fit is left out" in " ".join(check.findings) and check.recommended.method != "SOR"


def test_the_command_prints_it_all(tmp_path, capsys):
    call = drawn("Overdispersed counts fitted as Poisson")
    call["data"].to_csv(tmp_path / "d.csv", index=False)
    flags = [
        word for name, value in call.items() if name != "data" for word in ("--" + name.replace("_", "-"), str(value))
    ]
    check, command = run(call).check(), ["fit", str(tmp_path / "d.csv"), *flags, "--check"]
    assert main(command) == 0 and check.findings[0][:60] in capsys.readouterr().out
    assert main([*command, "--format", "json"]) == 0
    printed = json.loads(capsys.readouterr().out)["check"]
    assert printed["findings"] == check.findings and printed["reason"] == check.reason
    np.testing.assert_allclose(printed["recommended"]["coefs"], check.recommended.coefs)
    assert main([*command, "--format", "csv"]) == 2


def test_a_roughly_right_curve_for_z_is_forgiven_only_for_a_large_gain():
    population, model = normal_population(0.05, 0.5)
    samples = (Visits(1, 0.11).draw(population, seed) for seed in range(5))
    checks = [run(model, id="id", pi1_pi0_ratio="ratio", data=data).check() for data in samples]
    kept = [check for check in checks if check.recommended.method == "SOR"]
    assert len(kept) >= 3  # each sample keeps SOR with a chance of about 0.85
    assert all("only roughly right" in check.reason for check in kept)

    modest = run(drawn("Z is curved in y", strength=2)).check()  # SOR's variances are about 0.7 of IPW's
    assert modest.reason.endswith("the data reject the auxiliary model that it assumes.")
