"""Each contrast's degrees of freedom and Hotelling's joint test, against R's clubSandwich and the dense formulas."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import pysor
from pysor import simulate
from pysor.method.correlation import Structure
from pysor.results.estimates import estimates_as_fields, estimates_from_fields, estimates_of, pooled_estimates
from tests import designs
from tests.r.test_r_live import value
from tests.samples import quietly

CORRECTED = {"cov_type": "bias_reduced", "t_reference": True}
FORMULA = "y ~ exposed + x + factor(season)"


def clinics(seed=0, count=14):
    """Clinics of unequal sizes with their rows scattered, of which three are exposed."""
    rng = np.random.default_rng(seed)
    clinic = rng.permutation(np.repeat(np.arange(count), 6 + 3 * (np.arange(count) % 5)))
    size = len(clinic)
    y = rng.normal(0, 0.4, count)[clinic] + rng.normal(size=size)
    columns = {"clinic": clinic, "exposed": 1 * (clinic < 3), "x": rng.exponential(size=size), "y": y}
    columns |= {"season": rng.integers(4, size=size), "w": rng.uniform(1, 6, size), "event": 1 * (y > 0)}
    return pd.DataFrame(columns)


def fitted(data, formula=FORMULA, **changes):
    model = {"family": "normal", "method": "naive", "cluster": "clinic"} | CORRECTED
    with quietly():
        return pysor.sor(formula, data=data, **model | changes)


LOGISTIC = "event ~ exposed + x + factor(season)"
CASES = {
    "plain": ({"cov_type": "robust"}, f"lm({FORMULA}, d)", "CR0"),
    "reduced": ({}, f"lm({FORMULA}, d)", "CR3"),
    "weighted": ({"weights": "w"}, f"lm({FORMULA}, d, weights = w)", "CR3"),
    "logistic": ({"formula": LOGISTIC, "family": "binomial"}, f"glm({LOGISTIC}, binomial, d, epsilon = 1e-14)", "CR3"),
}
# From clubSandwich 0.5.8: the degrees of freedom of `exposed`, of `x` and of their sum.
# Then, for the test of the seasons, those of the denominator and the p-value.
CLUB_SANDWICH = {
    "plain": [3.1941671, 7.4435146, 4.0499458, 9.1364495, 0.67193639],
    "reduced": [2.3270156, 5.4691491, 2.7686239, 8.7716317, 0.72250122],
    "weighted": [2.6024602, 4.1032123, 3.0708413, 8.2794932, 0.92161351],
    "logistic": [2.3389527, 7.3278911, 2.7976329, 8.7245418, 0.32177186],
}


def figures(case):
    result = fitted(clinics(), **CASES[case][0])
    test = result.wald_test("factor(season)")
    return [*result.contrast(["exposed", "x", "exposed + x"])["df"], test["df_denominator"], test["p_value"]]


@pytest.mark.parametrize("case", CASES)
def test_the_degrees_of_freedom_are_the_recorded_ones_of_clubsandwich(case):
    np.testing.assert_allclose(figures(case), CLUB_SANDWICH[case], rtol=1e-5)


def of_clubsandwich(r, case):
    _, model, kind = CASES[case]
    code = f"""m <- {model}
        v <- clubSandwich::vcovCR(m, cluster = d$clinic, type = "{kind}")
        joint <- function(rows) clubSandwich::Wald_test(m, rows, v, test = "HTZ")
        seasons <- joint(diag(6)[4:6, ])
        c(clubSandwich::coef_test(m, v)$df_Satt[2:3], joint(rbind(c(0, 1, 1, 0, 0, 0)))$df_denom,
          seasons$df_denom, seasons$p_val)"""
    return value(r, code, clinics())


@pytest.mark.parametrize("case", CASES)
def test_the_recorded_degrees_of_freedom_are_clubsandwichs(r, r_package, case):
    r_package("clubSandwich")
    np.testing.assert_allclose(CLUB_SANDWICH[case], of_clubsandwich(r, case), rtol=1e-6)


def dense_df(x, weights, cluster, hypotheses, correlation=None):
    """Hotelling's eta for weighted least squares and Mancl and DeRouen's sandwich, from the matrices of all rows."""
    correlation = np.eye(len(x)) if correlation is None else correlation
    weighted = x.T @ linalg.inv(correlation) * weights
    estimator = linalg.solve(weighted @ x, weighted)
    residual = np.eye(len(x)) - x @ estimator
    members = [np.flatnonzero(cluster == each) for each in np.unique(cluster)]
    u = np.array([hypotheses @ estimator[:, i] @ linalg.solve(residual[np.ix_(i, i)], residual[i]) for i in members])
    u = u @ linalg.cholesky(correlation, lower=True)
    u = linalg.inv(linalg.cholesky(np.einsum("ian,ibn->ab", u, u), lower=True)) @ u
    pairs = np.tensordot(u, u, (2, 2))
    variance = np.einsum("iajb,ibja->", pairs, pairs) + (np.einsum("iaja->ij", pairs) ** 2).sum()
    return len(hypotheses) * (len(hypotheses) + 1) / variance


def dense_df_of_each(x, weights, cluster, contrasts, **more):
    return [dense_df(x, weights, cluster, contrast[None], **more) for contrast in contrasts]


def test_a_working_correlation_enters_the_leverages():
    data = clinics().sort_values("clinic").assign(w=lambda d: 1 + d.clinic % 4)
    result = fitted(data, cluster=None, id="clinic", CORSTR="exchangeable", scale_fix=False, weights="w")
    cluster = data.clinic.to_numpy()
    correlation = result.alpha * (cluster[:, None] == cluster) + (1 - result.alpha) * np.eye(len(data))
    x = pysor.model_matrix(FORMULA, data).to_numpy()
    expected = dense_df_of_each(x, data.w.to_numpy(), cluster, np.eye(6), correlation=correlation)
    np.testing.assert_allclose(result.tidy()["df"], expected, rtol=1e-6)


def test_a_cluster_that_nearly_determines_one_coefficient_does_not_spoil_the_others():
    data = clinics()
    data.loc[0, "x"] = 3000
    x = pysor.model_matrix(FORMULA, data).to_numpy()
    expected = dense_df_of_each(x, 1, data.clinic, np.eye(6))
    np.testing.assert_allclose(fitted(data).tidy()["df"], expected, rtol=1e-3)


def test_means_their_comparisons_and_predictions_have_the_degrees_of_freedom_of_their_contrasts():
    result = fitted(clinics(), "event ~ exposed", family="binomial")
    contrasts = result.contrast([[1, 0], [1, 1]])
    means = result.marginal_means({"exposed": [0, 1]})
    predicted = result.predict({"exposed": [0, 1]})
    assert contrasts["df"].iloc[0] > 8 and contrasts["df"].iloc[1] < 2
    for table in (means.tidy(), predicted):
        np.testing.assert_allclose(table["df"], contrasts["df"])
        np.testing.assert_allclose(table["conf_high"], special.expit(contrasts["conf_high"]), rtol=1e-6)
    risk = means.tidy()["estimate"].to_numpy()
    for table, slopes in ((means.differences(), risk * (1 - risk)), (means.ratios(), 1 - risk)):
        assert table["df"].item() == pytest.approx(result.contrast([slopes[1] - slopes[0], slopes[1]])["df"].item())


def test_the_auxiliary_dispersion_and_dropout_tables_have_their_own_leverages():
    rng = np.random.default_rng(0)
    first = clinics().assign(id=lambda d: d.index, wave=0, z=lambda d: rng.binomial(1, special.expit(d.y)))
    stays = rng.random(len(first)) < 0.7
    data = pd.concat([first, first[stays].assign(wave=1, y=rng.normal(size=stays.sum()))], ignore_index=True)
    model = {"id": "id", "waves": "wave", "w1_formula": "z ~ exposed", "pi1_pi0_ratio": 1, "method": "smoothed"}

    def of_logistic(table, x, rows):
        chance = special.expit(x @ table["estimate"].to_numpy())
        return dense_df_of_each(x * np.sqrt(chance * (1 - chance))[:, None], 1, rows.clinic, np.eye(x.shape[1]))

    result = fitted(data, "y ~ x", dispersion_formula="~ exposed", **model)
    x = np.column_stack([np.ones(len(data)), data.exposed, data.y])
    np.testing.assert_allclose(result.auxiliary_table()["df"], of_logistic(result.auxiliary_table(), x, data), 1e-5)
    expected = dense_df_of_each(x[:, :2], 1, data.clinic, np.eye(2))
    np.testing.assert_allclose(result.dispersion_table()["df"], expected, rtol=1e-5)
    leaving = fitted(data, "y ~ x", dropout="~ exposed + y", **model).dropout_table()
    np.testing.assert_allclose(leaving["df"], of_logistic(leaving, x[: len(first)], first), rtol=1e-5)


def test_a_tipping_point_is_where_the_refits_own_interval_reaches_0():
    data = clinics().assign(z=lambda d: d.event, y=lambda d: d.y + 0.25)
    result = fitted(data, "y ~ 1", w1_formula="z ~ 1", method="ipw", pi1_pi0_ratio=1)
    points = result.sensitivity([0.1, 10]).tipping_points.loc["(Intercept)", ["below", "above"]].dropna()
    table = result.sensitivity(points.tolist()).tidy().query("multiple != 1")
    assert len(table) and (table["df"] != result.tidy()["df"].item()).all()
    np.testing.assert_allclose(table["p_value"], 0.05, atol=1e-4)


def test_a_joint_test_with_no_degrees_of_freedom_is_refused():
    data = clinics().assign(region=lambda d: np.minimum(d.clinic // 2, 5))
    result = fitted(data, "y ~ x + factor(region)")
    x = pysor.model_matrix("y ~ x + factor(region)", data).to_numpy()
    assert dense_df(x, 1, data.clinic, np.eye(7)[2:]) < 4
    with pytest.raises(pysor.SORError, match="5 hypotheses needs more than 4 degrees of freedom"):
        result.wald_test("factor(region)")
    with pytest.warns(pysor.ModelWarning, match=r"factor\(region\) has no test"):
        table = result.wald_test()
    assert table["p_value"].isna().tolist() == [False, True]
    assert table.loc["x", "p_value"] == pytest.approx(result.tidy().loc["x", "p_value"])


def test_a_joint_test_does_not_depend_on_how_it_is_written():
    result = fitted(clinics())
    restated = result.wald_test(["x + exposed", "1000 * x", "x - exposed"])
    pd.testing.assert_series_equal(restated, result.wald_test(["exposed", "x"]))


def many_coefficients(count):
    data = clinics(count=30 if count < 50 else 120).assign(level=lambda d: d.index % (count - 2))
    return data, "y ~ exposed + x + factor(level)"


def test_with_many_coefficients_each_is_exact_and_the_rest_are_near():
    data, formula = many_coefficients(24)
    result = fitted(data, formula)
    x = pysor.model_matrix(formula, data).to_numpy()
    np.testing.assert_allclose(result.tidy()["df"][:4], dense_df_of_each(x, 1, data.clinic, np.eye(24)[:4]), rtol=1e-6)
    contrasts = np.eye(24)[[0, 0, 3]] + np.eye(24)[[1, 2, 4]] * [[1], [1], [-1]]
    ratios = list(result.contrast(contrasts)["df"] / dense_df_of_each(x, 1, data.clinic, contrasts))
    eta = result.wald_test(np.eye(24)[3:9])["df_denominator"] + 5
    ratios.append(eta / dense_df(x, 1, data.clinic, np.eye(24)[3:9]))
    assert min(ratios) > 0.4 and max(ratios) < 1.25


@pytest.mark.parametrize("count", [6, 24, 102])
def test_a_loaded_fit_has_the_same_degrees_of_freedom_for_any_contrast(count, tmp_path):
    result = fitted(*many_coefficients(count), weights="w")
    result.save(tmp_path / "fit.json")
    loaded = pysor.load(tmp_path / "fit.json")
    contrasts = np.random.default_rng(0).normal(size=(5, count))
    assert loaded.tidy().equals(result.tidy()) and loaded.contrast(contrasts).equals(result.contrast(contrasts))
    assert loaded.wald_test("x").equals(result.wald_test("x"))
    if count < 100:
        assert loaded.wald_test(contrasts[:2]).equals(result.wald_test(contrasts[:2]))


def test_what_is_saved_does_not_grow_with_the_clusters():
    fields = [estimates_as_fields(fitted(clinics(count=count))._record.estimates) for count in (14, 50)]
    assert json.dumps(fields[0]).count(",") == json.dumps(fields[1]).count(",")


def test_a_file_of_format_1_has_one_figure_for_every_test():
    result = fitted(clinics())
    fields = estimates_as_fields(result._record.estimates) | {"coefnames": result.coefnames}
    del fields["freedom"]
    estimates = estimates_from_fields(fields)
    assert (estimates.table(0.95)["df"] == fields["reference_df"]).all()
    test = estimates.combination(np.eye(6)[3:]).joint_test()
    assert list(test) == ["statistic", "df", "p_value"]
    assert test["p_value"] == pytest.approx(stats.f.sf(test["statistic"] / 3, 3, fields["reference_df"]))


def test_a_pooled_fit_starts_from_each_contrasts_own_degrees_of_freedom(tmp_path):
    """The imputations hardly differ, so Barnard and Rubin's figure is (v + 1) / (v + 3) of the fit's v."""
    data = clinics()
    fits = [fitted(data.assign(y=data.y + 1e-5 * clinics(seed).y)) for seed in range(1, 7)]
    pysor.pool(fits).save(tmp_path / "pooled.json")
    for pooled in (pysor.pool(fits), pysor.load(tmp_path / "pooled.json")):
        test, single = (each.wald_test("factor(season)") for each in (pooled, fits[0]))
        complete = np.array([*fits[0].contrast(["x", "exposed + x"])["df"], single["df_denominator"]])
        found = [*pooled.contrast(["x", "exposed + x"])["df"], test["df_denominator"]]
        np.testing.assert_allclose(found, complete * (complete + 1) / (complete + 3), rtol=1e-6)
        assert test["statistic"] == pytest.approx(stats.f.isf(single["p_value"], 3, complete[-1]), rel=1e-3)


def test_pooling_starts_from_the_fewest_degrees_of_freedom_of_any_imputation():
    """One imputation puts much of the spread of x in one clinic. All are given the same estimates."""
    data = clinics()
    even = estimates_of(fitted(data)._fitted)
    uneven = estimates_of(fitted(data.assign(x=data.x.mask(data.clinic == 5, 4 * data.x)))._fitted)
    uneven = replace(uneven, values=even.values)

    def figures_of(estimates):
        test = estimates.combination(np.eye(6)[2:4]).joint_test()
        return np.array([estimates.table(0.95)["df"][2], test["df_denominator"]])

    fewest = figures_of(uneven)
    assert (fewest < 0.8 * figures_of(even)).all()
    pooled = pooled_estimates([even, uneven, even])
    np.testing.assert_allclose(figures_of(pooled), fewest * (fewest + 1) / (fewest + 3))
    of_format_1 = [replace(even, freedom=[], reference_df=df) for df in (7.0, 3.0, 6.0)]
    np.testing.assert_allclose(figures_of(pooled_estimates(of_format_1)), 3 * 4 / 6)


@pytest.mark.parametrize("method", ["sor", "ipw", "calibrated"])
def test_scattered_clusters_give_the_same_in_many_runs_of_rows_as_in_one(method, monkeypatch):
    everyone = designs.as_run(subjects=500)
    design = {"cohort": designs.cheap(everyone), "strata": "~ x", "method": method, "cluster": "clinic"}

    def table():
        with quietly():
            return designs.fit(everyone, waves="time", dropout="~ y", **design, **CORRECTED).tidy()

    in_one = table()
    monkeypatch.setattr(Structure, "run_rows", 50)
    pd.testing.assert_frame_equal(table(), in_one, rtol=1e-8)


def test_a_simulated_study_uses_each_coefficients_degrees_of_freedom():
    people = simulate.panel(2000, visits=2, x=0.1)
    population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
    model = {"y_formula": "y ~ x", "w1_formula": "z ~ x"} | CORRECTED
    with quietly():
        study = simulate.study(population, [simulate.AVS(300)], model, replicates=2, progress=False)
    df = study.estimates.query("analysis == 'naive'").groupby("term")["df"].mean()
    assert df["x"] < df["(Intercept)"] / 3


@pytest.mark.parametrize("cluster", [None, "household"])
@pytest.mark.parametrize("method", ["sor", "ipw", "calibrated"])
def test_the_correction_on_the_cells_that_a_cluster_touches_is_that_on_all(method, cluster, monkeypatch):
    everyone = designs.cohort(subjects=500, unit="visits").assign(
        site=lambda d: d.id % 3, household=lambda d: d.id % 97
    )
    design = {"cohort": designs.cheap(everyone), "strata": "~ factor(site)", "method": method, "cluster": cluster}

    def errors():
        with quietly():
            return designs.fit(everyone, cov_type="bias_reduced", **design).se_coefs

    on_touched = errors()
    monkeypatch.setattr("pysor.method.sandwich._FEW_PARAMETERS", 100)
    np.testing.assert_allclose(on_touched, errors(), rtol=1e-10)
