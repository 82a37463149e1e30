"""Weights for subjects who left: against dense equations, statsmodels and wgeesel; and what check() says of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import pysor
from pysor.diagnostics.added_terms import AddedTerms, FittedLogistic
from tests.design.test_design_equations import calibration_variables
from tests.designs import CHANCES, DenseAsRun, as_run, cheap, cohort, counts, fit, probabilities
from tests.r.test_r_live import value
from tests.samples import assert_same, called_again, quietly

LEAVING = {"waves": "time", "dropout": "~ y + time"}
# wgeesel 1.5's wgee on the rows of `unbiased`: the estimates.
WGEESEL = {"normal": [0.25263567, 0.18266897, -0.11456609], "binomial": [0.14460611, 0.15271501, -0.02619482]}


def ipw(everyone, **changes):
    return fit(everyone, **{"sampling": probabilities(), "method": "ipw", **LEAVING} | changes)


def by_hand(data, formula="y + time", is_weighted=True):
    """The weights, from statsmodels' logistic regression."""
    data = data.sort_values(["id", "time"]).assign(again=lambda d: 1 * d.id.duplicated(keep="last"))
    at_risk = data[data.time < data.time.max()]
    weights = 1 / CHANCES[at_risk.x, at_risk.level] if is_weighted else None
    model = sm.GLM.from_formula(f"again ~ {formula}", at_risk, family=sm.families.Binomial(), var_weights=weights)
    fitted = model.fit(tol=1e-13)
    staying = fitted.fittedvalues.reindex(data.index, fill_value=1)
    return staying / staying.groupby(data.id).cumprod(), fitted


@pytest.mark.parametrize(
    ("method", "family", "design"),
    [
        ("sor", "poisson", "count"),
        ("sor", "normal", "probability"),
        ("smoothed", "binomial", "count"),
        ("ipw", "negative_binomial", "count"),
        ("calibrated", "normal", "count"),
    ],
)
@pytest.mark.parametrize("with_the_rest", [False, True])
def test_the_fit_solves_its_equations_and_has_their_sandwich(method, family, design, with_the_rest):
    everyone = as_run(family, 300)
    given = {"sampling": probabilities()} if design == "probability" else {"cohort": cheap(everyone), "strata": "~ x"}
    given |= {"subset": "gene == 1", "cluster": "clinic"} if with_the_rest else {}
    given |= {"calibrate": "~ score"} if method == "calibrated" else {}
    with quietly():
        result = fit(
            everyone,
            family,
            method=method,
            dispersion_formula="~ 1" if family == "normal" else None,
            **LEAVING,
            **given,
        )
    variables = calibration_variables(result, everyone) if method == "calibrated" else None
    inside, cluster = (everyone.gene, everyone.clinic) if with_the_rest else (everyone.id >= 0, everyone.id)
    effects = DenseAsRun(everyone, result, family, design, inside, cluster, variables=variables).influence()
    errors = np.linalg.norm(effects, axis=0)
    assert np.abs(effects.sum(axis=0) / np.maximum(errors, 1e-6)).max() < 1e-5
    np.testing.assert_allclose(result.se_coefs, errors[:3], rtol=1e-5)
    np.testing.assert_allclose(result.dropout_table()["std_error"], errors[-3:], rtol=1e-5)


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw", "naive"])
def test_the_estimates_are_those_with_the_same_numbers_as_weights(method):
    data = as_run().query("sampled")
    # Some enter late, and some miss a visit and come back.
    data = data[~((data.id % 7 == 0) & (data.time == 0)) & ~((data.id % 7 == 1) & (data.time == 1))]
    weights, logistic = by_hand(data, is_weighted=method != "naive")
    result, expected = ipw(data, method=method), ipw(data.assign(w=weights), method=method, dropout=None, weights="w")
    np.testing.assert_allclose(result.coefs, expected.coefs, atol=1e-7)
    np.testing.assert_allclose(result.row_weights(), expected.row_weights(), rtol=1e-7)
    np.testing.assert_allclose(result.dropout_table()["estimate"], logistic.params, rtol=1e-7)
    gaps = (data.groupby("id").time.diff() > 1).sum()
    assert gaps and f"does not count {gaps} gaps with a return" in " ".join(str(result).split())


def unbiased(family):
    everyone = as_run(family)
    return everyone.assign(y=everyone.y.where(everyone.seen), seen=1 * everyone.seen)[["id", "time", "x", "y", "seen"]]


@pytest.mark.parametrize("family", WGEESEL)
def test_with_no_biased_sampling_the_estimates_are_the_recorded_ones_of_wgeesel(family):
    result = pysor.sor("y ~ x + time", id="id", data=unbiased(family), family=family, method="naive", **LEAVING)
    np.testing.assert_allclose(result.coefs, WGEESEL[family], atol=1e-6)


@pytest.mark.parametrize("family", WGEESEL)
def test_the_recorded_estimates_are_those_of_wgeesel(r, family):
    if not r.has_package("wgeesel"):
        pytest.skip("the R package wgeesel is not installed")
    data = unbiased(family).assign(
        id=lambda d: d.id + 1, last=lambda d: d.groupby("id").y.shift(), then=lambda d: d.time - 1
    )
    code = f"""c(wgeesel::wgee(y ~ x + time, d, d$id, "{family.replace("normal", "gaussian")}", "independence",
        mismodel = seen ~ last + then, tol = 1e-10)$beta)"""
    np.testing.assert_allclose(value(r, code, data), WGEESEL[family], atol=1e-6)


WAVES = {
    "dates": lambda time: pd.Timestamp("2020-11-30") + pd.to_timedelta(200 * time, "D"),
    "dates as text": lambda time: np.array(["2020-11-30", "2021-02-01", "2021-10-01"])[time],
    "text": lambda time: np.array(["Baseline", "6 months", "12 months"])[time],
    "text as a categorical": lambda time: pd.Categorical(np.array(["V8", "V9", "V10"])[time]),
    "categories in order": lambda time: pd.Categorical.from_codes(time, ["start", "middle", "end"]),
    "uneven numbers": lambda time: np.array([0, 0.5, 7])[time],
}


@pytest.mark.parametrize("kind", WAVES)
def test_rows_in_any_order_and_waves_of_any_kind(kind):
    data = as_run().query("sampled")
    given = data.assign(visit=WAVES[kind](data.time.to_numpy())).sample(frac=1, random_state=0)
    assert_same(ipw(given, waves="visit", dropout="~ y + factor(visit)"), ipw(data, dropout="~ y + factor(time)"))


def test_missed_visits_may_be_empty_rows_and_plain_waves_need_no_name():
    everyone = as_run().assign(chosen=lambda d: d.groupby("id").sampled.transform("first"))
    empty, expected = everyone.assign(y=everyone.y.where(everyone.sampled)), ipw(everyone)
    assert_same(ipw(everyone, data=empty[empty.chosen]), expected)
    assert_same(ipw(everyone, waves=None), expected)
    whole = {"data": empty, "cohort": empty, "strata": "~ x", "sampling": None}
    assert_same(ipw(everyone, **whole), ipw(everyone, sampling=counts(everyone)))


def test_a_wave_that_nobody_leaves_and_a_group_in_which_everyone_drops_out():
    everyone = as_run().assign(
        sampled=lambda d: d.sampled | (d.groupby("id").sampled.transform("first") & (d.time == 1))
    )
    result, data = ipw(everyone, dropout="~ y + factor(time)"), everyone[everyone.sampled]
    later = by_hand(data[data.time > 0], "y")[0].reindex(data.index, fill_value=1)
    np.testing.assert_allclose(result.coefs, ipw(data.assign(w=later), dropout=None, weights="w").coefs, atol=1e-6)
    assert result.dropout_table()["std_error"].isna().tolist() == [True, False, True]
    with quietly():
        notes = ipw(data[(data.gene == 1) | (data.time == 0)], dropout="~ y + gene").notes
    assert any("a group in which everyone drops out" in note for note in notes)
    with pytest.warns(pysor.DataWarning, match="Nobody left"):
        assert_same(ipw(cohort()), ipw(cohort(), dropout=None))
    two_waves = as_run().query("time < 2")
    assert_same(ipw(two_waves, dropout="~ y * factor(time)"), ipw(two_waves, dropout="~ y"))


def test_a_few_rows_that_carry_a_wave_draw_a_warning():
    data = as_run(subjects=2000).query("sampled")
    completers = data.id[(data.gene == 0) & (data.time == 2)]
    is_rare = (data.gene == 0) & (data.time > 0) & ~data.id.isin(completers[:2])
    with pytest.warns(pysor.ModelWarning, match="A few rows carry the fit"):
        ipw(data[~is_rare], dropout="~ gene")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"CORSTR": "exchangeable"}, "dropout needs CORSTR='independence'"),
        ({"dropout": "~ y + gappy"}, r"missing \(gappy: \d+\), first in row"),
        ({"dropout": "seen ~ y"}, "nothing on its left"),
        ({"waves": "x"}, "the same id and the same wave"),
        ({"waves": "score"}, "waves that the subjects share"),
        ({"waves": "name"}, "whose order in time is not plain"),
        ({"id": None}, "dropout needs id"),
    ],
)
def test_what_is_refused(changes, message):
    everyone = as_run().assign(
        gappy=lambda d: d.score.where(d.id % 9 > 0), name=lambda d: d.time.map(dict(enumerate("cab")))
    )
    with pytest.raises(pysor.SORError, match=message):
        ipw(everyone if changes.get("id", 1) else everyone.assign(time=everyone.index % 7), **changes)


def test_where_visits_were_sampled_the_cohort_says_who_left():
    everyone = cohort("normal", 900, "visits")
    leaves = everyone.score + np.random.default_rng(0).normal(size=len(everyone)) > 1.5
    made = everyone[(leaves.groupby(everyone.id).cumsum() - leaves) == 0]
    design = {"family": "normal", "cohort": cheap(made), "strata": "~ x", "sampling": None}
    result = ipw(made, dropout="~ score", **design)
    expected = (
        ipw(made, dropout=None, **design).row_weights() * by_hand(made, "score", is_weighted=False)[0][made.sampled]
    )
    np.testing.assert_allclose(result.row_weights(), expected, rtol=1e-7)
    with pytest.raises(pysor.SORError, match="dropout is read on the visits in cohort"):
        ipw(made, **design)
    with pytest.raises(pysor.SORError, match="an absent row need not be a missed visit"):
        ipw(made, family="normal")


def test_the_bootstrap_fits_the_model_of_leaving_again():
    data = as_run("normal", 1500).query("sampled")
    data = data.assign(y=data.y + 2 * data.groupby("id").y.transform("first"))
    data = data[(data.time == 0) | (data.groupby("id").y.transform("first") + 3 * np.sin(data.id) < 3)]
    model = {"family": "normal", "y_formula": "y ~ time", "method": "naive", "dropout": "~ y * time"}
    with quietly():
        robust, boot = (ipw(data, cov_type=kind, n_boot=200, **model) for kind in ("robust", "bootstrap"))
    np.testing.assert_allclose(boot.se_coefs, robust.se_coefs, rtol=0.2)


@pytest.mark.parametrize(
    "changes", [{}, {"CORSTR": "exchangeable"}, {"method": "sor", "subset": "gene == 1", "cluster": "clinic"}]
)
def test_check_names_dropout_first_and_its_call_gives_the_recommended_fit(changes):
    data = as_run("normal", 3000).query("sampled")
    with quietly():
        result = ipw(data, family="normal", last_wave=2, dropout=None, **changes)
        check = result.check()
        recommended = check.recommended
    assert check.findings[0].startswith("Dropout depends on the response") and check.assumptions.index[0] == "dropout"
    assert "of the subjects left before their last wave" in " ".join(str(result).split())
    assert f"dropout='~ y + x + {'gene + ' * ('subset' in changes)}factor(time)'" in recommended.call
    assert_same(called_again(recommended, data=data, sampling=probabilities()), recommended, 1e-5)
    assert pickle.loads(pickle.dumps(check)).plot().axes[-1].get_title() == "Retention"
    assert not recommended.check().assumptions["rejected"]["dropout"]


def test_the_test_of_an_added_term_is_raos():
    data = as_run().query("sampled")
    null = by_hand(data, "x + C(time)", is_weighted=False)[1]
    last = data.y[null.fittedvalues.index].to_numpy()
    expected = null.score_test(exog_extra=last[:, None])[1].item()
    rows = len(last)
    logistic = FittedLogistic(
        null.model.exog.T, null.model.endog, null.fittedvalues.to_numpy(), np.ones(rows), np.arange(rows)
    )
    added = AddedTerms(logistic, {"y": last[None], "x again": null.model.exog.T[-1:]})
    residuals = null.model.endog - null.fittedvalues.to_numpy()
    rest = sm.WLS(last, null.model.exog, weights=null.fittedvalues * (1 - null.fittedvalues)).fit().resid
    robust = stats.chi2.sf((rest @ residuals) ** 2 / np.sum((rest * residuals) ** 2), 1)
    assert added.p_value("y") == pytest.approx(max(expected, robust), rel=1e-5)
    assert np.isnan(added.p_value("x again"))


def test_weights_that_vary_within_subjects_draw_a_warning_under_a_working_correlation():
    data = as_run().query("sampled")
    with pytest.warns(pysor.ModelWarning, match="weights vary within subjects"):
        ipw(data.assign(w=by_hand(data)[0]), dropout=None, weights="w", CORSTR="exchangeable")


def test_marginal_means_say_when_they_are_not_those_at_entry():
    data = cohort("normal", 3000).query("sampled and (time == 0 or x == 0 or id % 4 == 0)")
    result = ipw(data, family="normal", dropout=None)
    with pytest.warns(pysor.ModelWarning, match="do not stand for the population at entry"):
        result.marginal_means({"time": 0})
    at_entry = result.marginal_means({"time": 0}, over="subjects").tidy().iloc[0]
    weighted = ipw(data, family="normal", dropout="~ x * time").marginal_means({"time": 0}).tidy().iloc[0]
    assert weighted.estimate == pytest.approx(at_entry.estimate, abs=at_entry.std_error)


def test_sensitivity_solves_the_selection_model():
    data = as_run("normal").query("sampled")
    result = ipw(data, family="normal")
    table = result.sensitivity([3], dropout=True).tidy().set_index(["multiple", "term"])
    within = data.y - data.groupby("time").y.transform("mean")
    at_risk = data[data.time < 2].assign(following=within.groupby(data.id).shift(-1))
    w, stays = np.column_stack([np.ones(len(at_risk)), at_risk.y, at_risk.time]), at_risk.following.notna().to_numpy()
    unseen = -np.log(3) * (at_risk.following / within.std(ddof=0)).fillna(0).to_numpy()

    def scores(theta):
        beta, alpha = theta[:3], theta[3:]
        staying = pd.Series(special.expit(w @ alpha + unseen), at_risk.index)
        weights = staying.reindex(data.index, fill_value=1).pipe(lambda own: own / own.groupby(data.id).cumprod())
        x = np.column_stack([np.ones(len(data)), data.x, data.time])
        of_mean = x * (weights * result.row_weights() / by_hand_weights * (data.y - x @ beta)).to_numpy()[:, None]
        of_leaving = (
            w
            * (special.expit(w @ alpha) * (stays / staying.to_numpy() - 1) / CHANCES[at_risk.x, at_risk.level])[:, None]
        )
        parts = pd.DataFrame(of_mean, data.id), pd.DataFrame(of_leaving, at_risk.id)
        return np.hstack([part.groupby("id").sum() for part in parts])

    by_hand_weights, start = by_hand(data)[0], np.append(result.coefs, result.dropout_table()["estimate"])
    theta = optimize.root(lambda theta: scores(theta).sum(axis=0), start, tol=1e-12).x
    bread = np.column_stack([(scores(theta + h) - scores(theta - h)).sum(axis=0) / 2e-6 for h in 1e-6 * np.eye(6)])
    np.testing.assert_allclose(table.loc[3, "estimate"], theta[:3], atol=1e-7)
    np.testing.assert_allclose(
        table.loc[3, "std_error"], np.linalg.norm(scores(theta) @ np.linalg.inv(bread).T, axis=0)[:3], 1e-5
    )


def test_a_trend_in_the_response_changes_neither_the_sensitivity_nor_the_panel_of_retention():
    data = as_run("normal").query("sampled")
    flat, rising = (ipw(data.assign(y=data.y + slope * data.time), family="normal") for slope in (0, 10))
    moved = [each.sensitivity([3], dropout=True).tidy().query("term == 'x'")["estimate"] for each in (flat, rising)]
    np.testing.assert_allclose(*moved, atol=1e-6)
    counts = rising.check()._panels.retention
    assert counts.equals(flat.check()._panels.retention)
    assert (counts["Low"].sum(axis=1) - counts["High"].sum(axis=1)).isin([0, 1]).all()


def test_a_yes_no_response_is_tested_alike_as_numbers_words_or_counts():
    data = as_run("binomial", 3000).query("sampled").assign(word=lambda d: np.where(d.y == 1, "yes", "no"))
    with quietly():
        numbers, *others = (
            ipw(data, family="binomial", y_formula=f"{response} ~ x + time", dropout=None).check()
            for response in ("y", "word", "cbind(y, 1 - y)")
        )
    assert numbers.assumptions.loc["dropout", "rejected"] and "dropout=" in numbers.recommended.call
    for check in others:
        np.testing.assert_allclose(*(each.assumptions.loc["dropout", "p_value"] for each in (check, numbers)), 1e-6)
        with quietly():
            assert_same(check.recommended, numbers.recommended)
