"""Designs as people give them: what is understood, what is refused, and what draws a warning."""

import json
import pickle
import re
import zlib

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.api as sm

import pysor
import r_compat
from pysor.cli import main
from tests import samples
from tests.designs import CHANCES, LEVELS, TRUTH, cheap, cohort, counts, fit, probabilities
from tests.samples import assert_same, quietly
from validation import design_samples


def table(**changes):
    return {"sampling": probabilities() | changes}


def from_cohort(change=lambda d: d, **more):
    return {"cohort": change(cheap(cohort())), "strata": "~ x", **more}


FIRST = cohort().query("sampled").iloc[0]
REFUSED = [
    (table() | {"pi1_pi0_ratio": 3}, "pi1_pi0_ratio and sampling each say"),
    (table() | from_cohort(), "sampling and cohort each say"),
    (table() | {"strata": "~ x"}, "strata belongs with cohort"),
    (table() | {"calibrate": "~ score"}, "calibrate needs cohort"),
    (table() | {"method": "calibrated"}, "Calibration needs cohort"),
    (table() | {"method": "weighted"}, "method='weighted' is not known"),
    ({"pi1_pi0_ratio": 3}, "has 3: 'low', 'middle', 'high'.*sampling="),
    ({"sampling": pd.DataFrame(probabilities())[1:]}, "no row for the cell x = 0, screen = low"),
    ({"sampling": pd.DataFrame(probabilities()).iloc[[0, 0, 1, 2, 3, 4, 5]]}, "2 rows for x = 0, screen = low"),
    (table(count=[5] * 6), "just one of the columns"),
    (table(se=0.1), "se is the standard error of a prevalence"),
    (table(tim=1), "'tim', which is not a column of data. Did you mean 'time'"),
    (table(probability=[0.5] * 5), "columns of one length"),
    (table(probability=[50, 12, 90, 30, 20, 100]), "probability is 50 for x = 0, screen = low"),
    (table(probability=[0.5, 0, 0.9, 0.3, 0.2, 1]), "probability is 0 for x = 0, screen = middle"),
    (table(probability=[0.5, None, 0.9, 0.3, 0.2, 1]), "probability is nan"),
    ({"sampling": {"x": [0, 1], "probability": [0.5, 0.5]}}, "needs a column named 'screen'"),
    ({"sampling": {"screen": LEVELS, "probabilty": 0.5}}, "Did you mean 'probability'"),
    ({"sampling": "design.csv"}, "read_table"),
    ({"sampling": counts(cohort()).assign(count=3)}, "More were sampled than there were: the cell x = 0, screen = low"),
    ({"sampling": counts(cohort()).assign(count=500.5)}, "whole number"),
    (
        {"sampling": {"screen": [*LEVELS, "unknown"], "count": 400}},
        "Nobody in the fit stands for the cell screen = unknown",
    ),
    ({"z": "flag", "sampling": {"prevalence": 15}}, "strictly between 0 and 1"),
    ({"z": "flag", "sampling": {"prevalence": 0.15, "se": 2}}, "same scale as the prevalence"),
    ({"z": "flag", "sampling": {"flag": [0, 1], "prevalence": [0.85, 0.15]}}, "no column for Z"),
    ({"z": "flag", "sampling": {"x": [0], "prevalence": 0.15}}, "no row for the cell x = 1"),
    ({"z": "flag", "sampling": {"level": [0, 1, 2], "prevalence": 0.15}}, "Nobody in the fit has Z = 1 in the stratum"),
    (from_cohort(lambda d: d[d.id != FIRST.id]), f"not in cohort: id {FIRST.id}\\."),
    (from_cohort(lambda d: d.assign(x=d.x.mask(d.id == FIRST.id, 1 - d.x))), f"subject {FIRST.id} has x = {FIRST.x}"),
    (from_cohort(lambda d: d.assign(screen=d.screen.mask(d.id == FIRST.id, LEVELS[FIRST.level - 1]))), "must agree"),
    (from_cohort(lambda d: d.assign(screen=d.screen.mask(d.index == 7))), "screen is missing in 1 row.*row 7"),
    (from_cohort(lambda d: d.assign(id=d.id.mask(d.index == 7))), "id is missing in row 7"),
    (from_cohort(lambda d: d.drop(columns="id")), "cohort has no column 'id'"),
    (from_cohort(lambda d: d.drop(columns="screen")), "(?s)In cohort: .*no column or variable 'screen'"),
    (from_cohort(lambda d: pd.concat([d, d[:1].assign(id=-1, x=2)])), "stands for the cell x = 2"),
    (from_cohort(id=None), "id must name a column"),
    (from_cohort(strata="y ~ x"), "nothing on its left"),
    (from_cohort(strata="~ score"), "Cut it into the groups"),
    (
        from_cohort(lambda d: d.assign(score=d.score.where(cohort().sampled)), calibrate="~ score"),
        "known for everyone",
    ),
    (from_cohort(lambda d: d.assign(time=d.time + 1), method="calibrated"), "has a visit with time = 0"),
    (from_cohort(strata=cohort().x), "strata must be text"),
    (from_cohort(calibrate=cohort().score), "calibrate must be text"),
    (from_cohort(lambda d: d[:0]), "cohort has no rows"),
    (from_cohort(lambda d: d.assign(id=d.id.map("S{}".format))), "Its ids are S0, S1, "),
    ({"sampling": counts(cohort()).assign(count=1e19)}, "count is 1e.19"),
    ({"sampling": {"low": 0.5, "middle": 0.1, "high": 0.9}}, "a row for each cell, as in"),
    ({"sampling": 0.3}, "a table with a row for each cell"),
    ({"z": "flag", "sampling": {"prevalence": 0.15, "se": None}}, "se is nan"),
    ({"sampling": {"screen": LEVELS, "prevalence": [0.2, 0.6, 0.2]}}, "no column for Z"),
    (table() | {"w1_formula": "screen ~ x + offset(time)"}, "several levels"),
]


@pytest.mark.parametrize(("given", "message"), REFUSED, ids=[message[:40] for _, message in REFUSED])
def test_a_bad_design_is_refused_with_its_cause(given, message):
    with pytest.raises(pysor.SORError, match=message):
        fit(cohort(), **given)


def test_a_sampled_visit_must_be_in_the_cohort():
    everyone = cohort(unit="visits")
    lost = everyone[everyone.sampled & ~everyone.duplicated(["id", "level"], keep=False)].index[0]
    with pytest.raises(pysor.SORError, match=f"subject {everyone.id[lost]} has 1 visit.*cohort it has 0"):
        fit(everyone, cohort=cheap(everyone).drop(lost), strata="~ x")


def test_raking_with_no_solution_is_refused():
    everyone = cohort("normal", 200)
    # Every sampled subject has a score that is above the mean of the cohort.
    everyone["y"] = everyone.sampled * 10 + 0.01 * everyone.y
    with pytest.raises(pysor.SORError, match=r"Raking has no solution.*furthest off is the"):
        fit(everyone, "normal", cohort=everyone, strata="~ x", method="calibrated")


def test_the_summary_shows_the_design_that_was_understood():
    everyone = cohort(unit="visits")
    cell = everyone.query("x == 1 and screen == 'middle'")
    text = " ".join(str(fit(everyone, cohort=cheap(everyone), strata="~ x")).split())
    assert "visits were sampled" in text
    assert f"x = 1, screen = middle {len(cell)} {cell.sampled.sum()} {cell.sampled.mean():.4f}" in text
    assert "subjects were sampled, with known probabilities" in str(fit(cohort(), **table()))


def test_a_table_may_come_in_any_order_and_any_types():
    everyone = cohort()
    expected, shuffled = fit(everyone, **table()), pd.DataFrame(probabilities()).sample(frac=1, random_state=1)
    for given in (shuffled, shuffled.astype({"x": bool}), shuffled.astype({"x": str}), shuffled.set_index("screen")):
        assert_same(fit(everyone, sampling=given), expected)
    assert_same(fit(everyone, sampling=polars.DataFrame(shuffled.to_dict("list"))), expected)
    assert_same(
        fit(everyone, z="level", sampling=shuffled.drop(columns="screen").assign(level=shuffled.index % 3 + 0.0)),
        expected,
    )


def test_counts_may_come_from_value_counts():
    everyone = cohort()
    given = everyone.drop_duplicates("id").value_counts(["x", "screen"])
    assert_same(fit(everyone, sampling=given), fit(everyone, sampling=counts(everyone)))


def test_a_quantile_in_z_is_the_cohorts():
    everyone = cohort(unit="visits")
    everyone["flag"] = everyone.score > everyone.score.quantile(0.8)
    design = {"cohort": cheap(everyone), "method": "ipw"}
    assert_same(fit(everyone, z="I(score > quantile(score, 0.8))", **design), fit(everyone, z="flag", **design))


def test_visits_sampled_on_a_subjects_z_draw_a_warning():
    everyone = cohort()
    everyone["sampled"] = np.random.default_rng(0).random(len(everyone)) < CHANCES[0, everyone.level]
    with pytest.warns(pysor.ModelWarning, match="mark them with sampled="):
        fit(everyone, cohort=cheap(everyone), method="ipw")
    mended = fit(everyone, cohort=cheap(everyone), method="ipw", strata="~ time")
    assert "visits were sampled" in str(mended) and mended.notes == []
    marked = fit(everyone, cohort=everyone.drop(columns="y"), method="ipw", sampled="sampled", strata="~ time")
    assert_same(marked, mended)
    assert "visits were sampled" in str(
        fit(everyone, cohort=everyone.drop(columns="y"), method="ipw", sampled="sampled")
    )


def test_subjects_sampled_on_a_z_that_later_changes_draw_a_warning():
    everyone = cohort().assign(screen=lambda d: LEVELS[np.digitize(d.score, [-1, 1])])
    with pytest.warns(pysor.ModelWarning, match="If whole subjects were sampled"):
        fit(everyone, cohort=cheap(everyone), method="ipw")


def test_a_first_visit_of_the_unsampled_in_the_data_draws_a_warning():
    everyone = cohort()
    followed = everyone.sampled | (everyone.time == 0)
    first_visits, with_gaps = everyone[followed], everyone.assign(y=everyone.y.where(followed))
    with pytest.warns(pysor.ModelWarning, match="no correction for sampling was made"):
        fit(everyone, data=first_visits, cohort=first_visits, method="ipw")
    with quietly():
        notes = fit(everyone, data=with_gaps, cohort=with_gaps, method="ipw").notes
    assert any("mark them with sampled=" in note for note in notes)


def test_a_cohort_of_visits_needs_every_visit():
    everyone = cohort(unit="visits")
    with pytest.raises(pysor.SORError, match="cohort needs a row for every visit"):
        fit(everyone, cohort=cheap(everyone).drop_duplicates("id"))


def test_sampling_weights_given_as_weights_draw_a_warning():
    everyone = cohort().assign(w=lambda d: 1 / CHANCES[d.x, d.level])
    with (
        pytest.warns(pysor.ModelWarning, match="nonresponse"),
        pytest.warns(pysor.DataWarning, match="corrected twice"),
    ):
        fit(everyone, cohort=cheap(everyone), strata="~ x", method="ipw", weights="w")
    assert fit(everyone.assign(w=1 + everyone.time), method="ipw", weights="w", **table()).notes == []


@pytest.mark.parametrize("unit", ["subjects", "visits"])
def test_calibration_is_the_same_however_the_cohort_is_given(unit):
    everyone = cohort(unit=unit)
    model = {"strata": "~ x", "calibrate": "~ score", "method": "calibrated"}
    whole = everyone.assign(y=everyone.y.where(everyone.sampled))
    expected = fit(everyone, data=whole, cohort=whole, **model)
    shuffled = cheap(everyone).sample(frac=1, random_state=0).astype({"id": str})
    sample = everyone[everyone.sampled].drop(columns="score").sample(frac=1, random_state=1)
    assert_same(fit(everyone, data=sample, cohort=shuffled, **model), expected, 1e-5)
    assert (expected.se_coefs < expected.ipw().se_coefs).all()


def test_a_cohort_with_everything_calibrates_to_its_own_fit():
    everyone = cohort("normal", 2000)
    whole = sm.OLS(everyone.y, sm.add_constant(everyone[["x", "time"]])).fit().params
    np.testing.assert_allclose(fit(everyone, "normal", cohort=everyone, strata="~ x", method="calibrated").coefs, whole)


def test_gaps_in_a_cheap_variable_do_not_make_it_expensive():
    everyone = cohort()
    everyone = everyone.assign(
        y=everyone.y.mask(everyone.index % 17 == 0), exposure=everyone.score.where(everyone.sampled)
    )
    with pytest.warns(pysor.DataWarning, match="rows of the sampled subjects were left out"):
        result = fit(everyone, y_formula="y ~ x + exposure", data=everyone, cohort=everyone, strata="~ x")
    assert "Calibration: exposure predicted" in str(result.calibrated())


@pytest.mark.parametrize("method", ["sor", "smoothed"])
def test_a_z_that_the_response_determines(method):
    everyone = cohort("normal", 3000, "visits")
    band = np.digitize(everyone.y, [-1, 1.5])
    everyone = everyone.assign(band=band, sampled=np.random.default_rng(0).random(len(band)) < CHANCES[0, band])
    design = {"z": "band", "sampling": {"band": [0, 1, 2], "probability": CHANCES[0]}, "dispersion_formula": "~ 1"}
    result = fit(everyone, "normal", method=method, **design)
    assert np.abs((result.coefs - TRUTH) / result.se_coefs).max() < 3
    if method == "smoothed":  # there is nothing left to smooth
        assert_same(result, result.ipw(), 1e-4)


def test_responses_may_lie_close_on_each_side_of_a_cut():
    # In this sample the nearest are 0.002 apart, and the auxiliary model once crept towards its limit for ever.
    generator = np.random.default_rng([1, zlib.crc32(b"A Z that the response determines"), 67])
    study = design_samples.bands_of_the_response(generator)
    result = pysor.sor("y ~ x + time", "z ~ 1", id="id", family="normal", method="smoothed", **study)
    assert_same(result, result.ipw(), 1e-2)


def test_strata_of_marker_by_outcome_give_the_case_control_answer():
    everyone = cohort("binomial", 3000, "visits").assign(flag=lambda d: 1 * (d.score > 0))
    design = {"flag": [0, 1, 0, 1], "y": [0, 0, 1, 1], "probability": [0.1, 0.1, 0.8, 0.8]}
    everyone["sampled"] = np.random.default_rng(0).random(len(everyone)) < np.where(everyone.y == 1, 0.8, 0.1)
    sample = everyone[everyone.sampled]
    plain = sm.Logit(sample.y, sm.add_constant(sample[["x", "time"]])).fit(disp=0).params
    written = fit(everyone, "binomial", z="interaction(flag, y)", sampling=design)
    np.testing.assert_allclose(written.coefs, plain - [np.log(8), 0, 0], atol=1e-6)
    with pytest.warns(pysor.ModelWarning, match=r"takes Z to be interaction\(flag, y\)"):
        implied = fit(everyone, "binomial", z="flag", sampling=design)
    assert_same(implied, written, 1e-5)
    with pytest.raises(pysor.SORError, match=r"levels of interaction\(flag, y\) are 0.0, "):
        implied.sensitivity()


def test_a_level_that_a_stratum_does_not_have():
    everyone = cohort().query("not (x == 0 and level == 0)")
    result = fit(everyone, cohort=cheap(everyone), strata="~ x", w1_formula="screen ~ time")
    tilt = result._fitted.solution.auxiliary.tilt
    chances = tilt.population_at_own(result._fitted.sample.y).sum(axis=0)
    assert np.allclose(chances[everyone[everyone.sampled].x == 0], 1) and chances.min() < 0.9


def test_sensitivity_multiplies_the_chance_of_the_chosen_level():
    everyone = cohort()
    for level in range(3):
        halved = CHANCES * np.where(np.arange(3) == level, 0.5, 1)
        for method in ("sor", "smoothed", "ipw"):
            analysis = fit(everyone, method=method, **table()).sensitivity([0.5], z_level=LEVELS[level])
            expected = fit(everyone, method=method, **table(probability=halved.ravel())).coefs
            np.testing.assert_allclose(analysis.tidy().query("multiple == 0.5").estimate, expected, rtol=1e-7)
    assert "chance of being sampled at screen = high" in str(analysis)
    with pytest.raises(pysor.SORError, match=r"z_level=\. The levels of screen are low, middle, high"):
        fit(everyone, **table()).sensitivity()
    with pytest.raises(pysor.SORError, match="already known"):
        fit(everyone, **table()).ipw(0.5)


WORKING = {
    "proportions": ("binomial", lambda y: y / y.max(), sm.families.Binomial()),
    "yes and no for a risk ratio": ("poisson", lambda y: 1 * (y > 1), sm.families.Poisson()),
    "fractions of a count": ("poisson", lambda y: y / 3, sm.families.Poisson()),
    "costs with zeros": ("gamma", lambda y: y**2, sm.families.Tweedie(var_power=2)),
}


@pytest.mark.parametrize("name", WORKING)
def test_weights_need_only_a_working_variance(name):
    family, change, theirs = WORKING[name]
    everyone = cohort().assign(y=lambda d: change(d.y))
    sample = everyone[everyone.sampled]
    result = fit(everyone, family, method="ipw", **table())
    weights = 1 / CHANCES[sample.x, sample.level]
    expected = sm.GLM(sample.y, sm.add_constant(sample[["x", "time"]]), theirs, var_weights=weights).fit(tol=1e-13)
    np.testing.assert_allclose(result.coefs, expected.params, rtol=1e-6)
    assert np.abs((result.smoothed().coefs - result.coefs) / result.se_coefs).max() < 2


@pytest.mark.parametrize("family", ["negative_binomial", "gamma", "inverse_gaussian"])
def test_a_working_dispersion_makes_the_squared_residuals_average_1(family):
    everyone = cohort("negative_binomial").assign(y=lambda d: 1.5 * d.y)
    result = fit(everyone, family, link="log", method="naive", CORSTR="exchangeable", **table())
    rows, mean = result.fitted(), result.fitted().population_mean
    share = result.dispersion * mean**2 / rows.sampled_variance if family == "negative_binomial" else None
    assert np.average(rows.pearson_residual**2, weights=share) == pytest.approx(1, abs=1e-6)
    with pytest.raises(pysor.SORError, match="only a working variance"):
        fit(everyone, family, **table())


def test_the_command_takes_tables_and_cohorts_as_files(tmp_path, capsys):
    everyone = cohort()
    files = {"sample": everyone[everyone.sampled], "cohort": cheap(everyone), "counts": counts(everyone)}
    for name, frame in (files | {"whole": everyone.assign(y=everyone.y.where(everyone.sampled))}).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)

    def run(data, *flags):
        model = ["--y-formula", "y ~ x + time", "--w1-formula", "screen ~ x + time", "--w2-formula", "~ time"]
        flags = [str(tmp_path / flag) if flag.endswith(".csv") else flag for flag in flags]
        assert not main(
            ["fit", str(tmp_path / data), *model, "--id", "id", "--family", "poisson", "--format", "json", *flags]
        )
        return json.loads(capsys.readouterr().out)

    printed = run("sample.csv", "--sampling", "counts.csv", "--method", "smoothed")
    np.testing.assert_allclose(
        printed["se_coefs"], fit(everyone, sampling=counts(everyone), method="smoothed").se_coefs
    )
    assert printed["method"] == "smoothed" and sorted(printed["design"]["count"]) == sorted(counts(everyone)["count"])
    expected = fit(everyone, **from_cohort(calibrate="~ score", method="calibrated"))
    for data, whole in (("sample.csv", "cohort.csv"), ("whole.csv", "whole.csv")):
        printed = run(data, "--cohort", whole, "--strata", "~ x", "--calibrate", "~ score", "--method", "calibrated")
        np.testing.assert_allclose(printed["se_coefs"], expected.se_coefs, rtol=1e-5)


def test_a_fit_keeps_no_unused_column_of_the_cohort_and_ignores_later_edits():
    everyone = cohort()
    given = cheap(everyone).assign(name="SECRET")
    result = fit(everyone, cohort=given, strata="~ x", calibrate="~ score")
    before = result.calibrated()
    given["score"] = 0.0
    given.loc[:, "time"] = 1
    assert b"SECRET" not in pickle.dumps(result)
    assert_same(pickle.loads(pickle.dumps(result)).calibrated(), before, 1e-12)


def stratified(ratio):
    data = samples.sample("poisson", 1500)
    data = data.assign(site=data.id % 2, bmi=np.random.default_rng(0).normal(size=1500)[data.id])
    return {"data": data, "pi1_pi0_ratio": ratio(data)}


@pytest.mark.parametrize(
    ("formula", "ratio"),
    [
        ("y ~ x + time", lambda d: 3 + d.x),
        ("y ~ x + site + time", lambda d: 3 + d.x * d.site),
        ("y ~ age + time", lambda d: 3 + 2 * (d.age > 50)),
        ("y ~ ns(age, 3) + bmi + x", lambda d: 3 + (d.age > 45) + d.x * (d.age > 55)),
        ("y ~ age + bmi", lambda d: 3 + 2 * ((d.age > 50) ^ (d.bmi > 0))),
        ("y ~ age + bmi + x", lambda d: 1 + d.age / 10),
    ],
)
def test_a_ratio_that_the_covariates_determine_is_accepted(formula, ratio):
    assert samples.fit(y_formula=formula, **stratified(ratio)).notes == []


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw"])
@pytest.mark.parametrize(
    ("formula", "ratio", "message"),
    [
        ("y ~ x + time", lambda d: 3 + d.site, "not in y_formula"),
        ("y ~ age + bmi + x", lambda d: 3 + d.site, "not in y_formula"),
        ("y ~ I(age > 40)", lambda d: 3 + (d.age > 50), "not in y_formula"),
        ("y ~ x + time", lambda d: 3 + (d.y > 1), "Make the response part of Z"),
        ("y ~ age + time", lambda d: 3 + (d.y > 1), "Make the response part of Z"),
    ],
)
def test_any_other_ratio_draws_a_warning(method, formula, ratio, message):
    with pytest.warns(pysor.ModelWarning, match=message):
        samples.fit(y_formula=formula, method=method, **stratified(ratio))


def test_full_probabilities_free_the_weights_from_the_strata():
    everyone = cohort()
    assert fit(everyone, y_formula="y ~ time", method="ipw", **table()).smoothed().notes == []
    with pytest.warns(pysor.ModelWarning, match="not in y_formula"):
        fit(everyone, y_formula="y ~ time", **table())
    with pytest.warns(pysor.ModelWarning, match="not in w1_formula"):
        fit(everyone, y_formula="y ~ time", w1_formula="screen ~ time", method="smoothed", **table())


def test_a_pi0_that_depends_on_z_draws_a_warning():
    data = samples.sample("poisson")
    result, pi0 = samples.fit(data), 0.02 + 0.1 * data.x
    assert result.ipw(pi0).notes == []
    for own in (np.where(data.z, 0.6, 0.1), pi0 * 4**data.z):
        with pytest.warns(pysor.DataWarning, match="pi0 differs"):
            result.ipw(own)


def test_a_yes_no_response_under_a_count_distribution_draws_a_warning():
    data = samples.sample("binomial")
    with pytest.warns(pysor.ModelWarning, match="only 0 and 1"):
        result = samples.fit(data, "poisson")
    assert result.smoothed().notes == [] and samples.fit(data, "poisson", method="ipw").notes == []
    with quietly():
        assert not [note for note in samples.fit(data, "poisson", support=[0, 1]).notes if "only 0 and 1" in note]


@pytest.mark.parametrize("given", [table(), from_cohort(), {"w1_formula": "flag ~ x", "method": "ipw"}])
def test_r_compat_says_that_r_has_no_such_call(given):
    everyone = cohort("binomial")
    call = {"y_formula": "y ~ x", "w1_formula": "screen ~ x", "id": "id", "data": everyone[everyone.sampled]} | given
    with pytest.warns(r_compat.DepartureWarning) as seen:
        result = r_compat.sor(**call)
    assert not result.as_r and any(
        re.search("R's SOR does not have .*(sampling|cohort|method)=", str(w.message)) for w in seen
    )
    np.testing.assert_allclose(result.coefs, pysor.sor(**call).coefs)
    if "method" in given:
        assert "survey::svyglm" in r_compat.to_r(pysor.sor(**call))
        return
    with pytest.raises(pysor.SORError, match=r"SOR"):
        r_compat.to_r(pysor.sor(**call))


def test_a_marker_that_predicts_nothing_does_not_spoil_calibration():
    rng = np.random.default_rng(0)
    for _ in range(25):
        everyone = pd.DataFrame({"id": np.arange(2000), "age": rng.normal(size=2000)})
        everyone["z"] = 1 * (rng.random(2000) < 0.1)
        sampled = rng.random(2000) < np.where(everyone.z, 0.5, 0.06)
        everyone["y"] = (3 * everyone.age + rng.normal(size=2000)).where(sampled)
        result = pysor.sor(
            "y ~ age", "z ~ 1", id="id", family="normal", data=everyone, cohort=everyone, method="calibrated"
        )
        weights = result._fitted.solution.sample.weights / result.ipw()._fitted.solution.sample.weights
        assert weights.min() > 0.2 and weights.max() < 5


def test_a_stratum_that_only_the_cohort_has_is_found_by_id():
    everyone = cohort().assign(site=lambda d: np.where(d.id % 3 == 0, "north", "south"))
    in_both = fit(everyone, cohort=cheap(everyone), strata="~ x + site", method="ipw")
    without, shuffled = everyone.drop(columns="site"), cheap(everyone).sample(frac=1, random_state=1)
    assert_same(fit(without, cohort=shuffled, strata="~ x + site", method="ipw"), in_both)
