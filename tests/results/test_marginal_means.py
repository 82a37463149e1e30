"""Marginal means, against dense equations, R's survey, refits and a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special

import pysor
from pysor.fitting.bootstrap import bootstrap_samples
from tests import designs, samples
from tests.design.test_design_equations import PREVALENCE, calibration_variables, wilms
from tests.designs import CHANCES, Dense, cheap, cohort, fit, probabilities
from tests.r.test_r_live import value
from tests.samples import quietly

PI0 = np.array([0.1, 0.3])


def dense_means(dense, pi0=None):
    """The means at the times 0 and 2, and each subject's influence on them, by numerical derivatives."""
    d = dense.d

    def terms(theta):
        beta, _, _, of_design = np.split(theta, dense.cuts)
        if dense.a is not None:
            weights = dense.rows(theta)[2]
        elif dense.design == "prevalence":
            q, p = of_design.reshape(2, 2)[:, d.x]
            weights = np.where(d.flag, p / q, (1 - p) / (1 - q)) * (1 if pi0 is None else (1 - q) / (1 - p) / pi0)
        else:
            weights = 1 / (of_design.reshape(2, 3) if dense.design == "count" else CHANCES)[d.x, d.level]
        return weights / weights.sum(), np.exp(beta[0] + beta[1] * d.x.to_numpy()[:, None] + beta[2] * np.array([0, 2]))

    steps = 1e-6 * np.eye(len(dense.theta))
    slopes = np.array([np.dot(*terms(dense.theta + s)) - np.dot(*terms(dense.theta - s)) for s in steps]) / 2e-6
    share, predicted = terms(dense.theta)
    influence = dense.influence() @ slopes
    np.add.at(influence, d.id.to_numpy(), share[:, None] * (predicted - share @ predicted))
    return share @ predicted, influence


def assert_as_dense(means, dense, pi0=None):
    expected, influence = dense_means(dense, pi0)
    np.testing.assert_allclose(means.tidy()["estimate"], expected, rtol=1e-7)
    np.testing.assert_allclose(means.tidy()["std_error"], np.linalg.norm(influence, axis=0), rtol=1e-4)
    difference, ratio = means.differences().iloc[0], means.ratios().iloc[0]
    assert difference["estimate"] == pytest.approx(expected[1] - expected[0])
    assert difference["std_error"] == pytest.approx(np.linalg.norm(influence @ [-1, 1]), rel=1e-4)
    assert ratio["estimate"] == pytest.approx(expected[1] / expected[0])
    assert ratio["std_error"] == pytest.approx(np.linalg.norm(influence / expected @ [-1, 1]), rel=1e-4)


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw"])
@pytest.mark.parametrize("design", ["probability", "count", "cohort of visits", "prevalence"])
def test_the_means_are_those_of_the_dense_stack(method, design):
    unit = "visits" if design == "cohort of visits" else "subjects"
    everyone = cohort(subjects=200, unit=unit)
    given = {
        "probability": {"sampling": probabilities()},
        "count": {"sampling": designs.counts(everyone)},
        "cohort of visits": {"cohort": cheap(everyone), "strata": "~ x"},
        "prevalence": {"sampling": {"x": [0, 1], **PREVALENCE}, "z": "flag"},
    }[design]
    with quietly():
        result = fit(everyone, method=method, **given)
        means = result.marginal_means({"time": [0, 2]})
    outside = PREVALENCE if design == "prevalence" else {}
    dense = Dense(everyone, result, "poisson", design.replace("cohort of visits", "count"), unit, **outside)
    assert_as_dense(means, dense)
    if outside and method == "sor":
        pi0 = PI0[dense.d.x]
        assert_as_dense(result.marginal_means({"time": [0, 2]}, pi0=pi0), dense, pi0)


def test_calibrated_means_are_those_of_the_dense_stack():
    everyone = cohort(subjects=200)
    result = fit(everyone, method="calibrated", cohort=cheap(everyone), strata="~ x", calibrate="~ score")
    dense = Dense(everyone, result, "poisson", "count", variables=calibration_variables(result, everyone))
    assert_as_dense(result.marginal_means({"time": [0, 2]}), dense)


def test_standardised_risks_are_those_of_surveys_twophase(r, r_package):
    """The model is saturated, so each standardised risk is a function of totals, which survey can judge."""
    r_package("survey")
    everyone = wilms().assign(late=lambda d: 1 * (d.stage > 2), bad=lambda d: d.histol - 1)
    result = pysor.sor(
        "rel ~ late * bad", "instit ~ 1", id="seqno", data=everyone, cohort=everyone, strata="~ rel", method="ipw"
    )
    code = """for (a in 0:1) for (b in 0:1) {
          d[[paste0('n', a, b)]] <- 1 * (d$late == a & d$bad == b)
          d[[paste0('y', a, b)]] <- d$rel * d[[paste0('n', a, b)]]
        }
        two <- survey::twophase(list(~1, ~1), strata = list(NULL, ~interaction(instit, rel)), subset = ~chosen,
                                data = d, method = 'approx')
        totals <- survey::svymean(~n00 + n01 + n10 + n11 + y00 + y01 + y10 + y11, two)
        risk <- function(b) parse(text = gsub('B', b, 'y0B / n0B * (n00 + n01) + y1B / n1B * (n10 + n11)'))[[1]]
        m <- survey::svycontrast(totals, list(risk(0), risk(1), bquote(.(risk(1)) - .(risk(0)))))
        list(unname(coef(m)), unname(sqrt(diag(vcov(m)))))"""
    estimates, errors = value(r, code, everyone)
    means = result.marginal_means({"bad": [0, 1]})
    ours = pd.concat([means.tidy(), means.differences()])
    np.testing.assert_allclose(ours["estimate"], estimates, rtol=1e-6)
    np.testing.assert_allclose(ours["std_error"], errors, rtol=0.01)


def test_intervals_cover_a_known_truth():
    """Most of the variance comes from averaging over a strong covariate, whose sampled values are biased."""
    rng, n = np.random.default_rng(0), 1200
    truth, scores = 1.5, []
    for _ in range(100):
        d = pd.DataFrame({"id": range(n), "x": rng.integers(2, size=n), "age": rng.normal(size=n)})
        d["y"] = 1 + 0.5 * d.x + 2 * d.age + 0.5 * rng.normal(size=n)
        d["z"] = 1 * (rng.random(n) < special.expit(d.y - 3))
        table = {"z": [0, 1], "count": np.bincount(d.z)}
        sampled = d[rng.random(n) < np.where(d.z, 0.8, 0.2)]
        result = pysor.sor("y ~ x + age", "z ~ 1", family="normal", method="ipw", sampling=table, data=sampled)
        row = result.marginal_means({"x": 1}).tidy().iloc[0]
        scores.append((row["estimate"] - truth) / row["std_error"])
    # Three standard errors of the simulation.
    assert abs(np.mean(scores)) < 0.3 and abs(np.std(scores) - 1) < 0.21


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "bootstrap"])
@pytest.mark.parametrize(("family", "link"), [("binomial", None), ("gamma", "inverse")])
def test_with_every_covariate_set_they_are_the_predictions(family, link, cov_type):
    model = {"link": link, "cov_type": cov_type, "n_boot": 10, "progress": False, "method": "ipw"}
    result = samples.fit(samples.sample(family), family, y_formula="y ~ x + scale(time)", **model)
    table = result.marginal_means({"time": [3, 1], "x": [0, 1]}, level=0.9).tidy()
    assert table[["time", "x"]].to_numpy().tolist() == [[3, 0], [3, 1], [1, 0], [1, 1]]
    np.testing.assert_allclose(table.iloc[:, 2:], result.predict(table[["time", "x"]], level=0.9), rtol=1e-7)


def test_bias_reduction_is_the_jackknife():
    data = samples.sample("normal", 120).assign(y=lambda d: d.y + 0.2 * d.age)

    def mean_of(rows, **changes):
        result = samples.fit(rows, "normal", y_formula="y ~ x + age", method="ipw", **changes)
        return result.marginal_means({"x": 1}).tidy().iloc[0]

    plain, reduced = mean_of(data), mean_of(data, cov_type="bias_reduced")
    jackknife = np.linalg.norm([mean_of(data[data.id != one])["estimate"] - plain["estimate"] for one in set(data.id)])
    assert reduced["std_error"] == pytest.approx(jackknife, rel=1e-6)
    assert plain["std_error"] < 0.97 * jackknife


@pytest.mark.parametrize("design", ["calibrated", "prevalence"])
def test_the_bootstrap_draws_the_covariates_and_the_weights_again(design):
    # The cohort is large because raking a small one is far from linear, and then the bootstrap is wider.
    everyone = cohort("normal", 2000).assign(y=lambda d: d.y + 4 * d.score + 6 * d.x)
    given = {"method": "calibrated", "cohort": cheap(everyone), "strata": "~ x"}
    pi0 = None
    if design == "prevalence":
        given = {"method": "ipw", "z": "flag", "sampling": {"x": [0, 1], "prevalence": 0.2, "se": 0.05}}
        pi0 = PI0[everyone.x[everyone.sampled]]
    fits = [
        fit(everyone, "normal", y_formula="y ~ x + time + score", cov_type=kind, n_boot=200, **given)
        for kind in ("robust", "bootstrap")
    ]
    sandwich, bootstrap = (each.marginal_means({"time": 0}, pi0=pi0).tidy()["std_error"][0] for each in fits)
    assert bootstrap == pytest.approx(sandwich, rel=0.15)  # three standard errors of 200 replicates


def test_each_replicate_is_matched_to_its_sample_when_some_fail(counts):
    data = counts.assign(rare=counts.id == counts.id[0])
    with quietly():
        result = samples.fit(data, y_formula="y ~ rare", method="ipw", cov_type="bootstrap", n_boot=12, progress=False)
    fitted = result._fitted
    assert len(fitted.replicates.numbers) < 12
    drawn = dict(bootstrap_samples(fitted.sample, fitted.covariance))
    betas = np.array([fitted.estimator.solve(drawn[k], fitted.model).beta for k in fitted.replicates.numbers])
    centred = (betas - betas.mean(axis=0)) / np.sqrt(len(betas) - 1)
    np.testing.assert_allclose(centred, fitted.replicates.centred["mean"], atol=1e-9)
    assert result.marginal_means().tidy()["std_error"][0] > 0


def test_a_varying_ratio_needs_pi0_only_where_the_strata_differ(counts):
    data = counts.assign(ratio=4 + 4 * counts.x, pi0=PI0[counts.x] / 3)
    result = samples.fit(data, pi1_pi0_ratio="ratio")
    with pytest.warns(pysor.ModelWarning, match="Give pi0"):
        assert "Give pi0" in " ".join(str(result.marginal_means({"time": 0})).split())
    result.marginal_means({"x": [0, 1]})  # every stratum has the same times
    expected = np.average(result.predict(data.assign(time=0))["estimate"], weights=1 / (data.pi0 * data.ratio**data.z))
    assert result.marginal_means({"time": 0}, pi0="pi0").tidy()["estimate"][0] == pytest.approx(expected)
    weighted = result.ipw("pi0").marginal_means().tidy()["estimate"][0]
    assert weighted == pytest.approx(np.average(data.y, weights=1 / (data.pi0 * data.ratio**data.z)))
    assert result.naive().marginal_means().tidy()["estimate"][0] == pytest.approx(data.y.mean())


def test_factors_splines_offsets_weights_and_gaps_are_as_in_predict(counts):
    data = counts.assign(site=np.array(["north", "south", "west"])[counts.id % 3], w=1 + counts.id % 2)
    data = data.assign(age=data.age.mask(data.index % 11 == 0)).sample(frac=1, random_state=0)
    with pytest.warns(pysor.DataWarning, match="left out"):
        result = samples.fit(data, y_formula="y ~ site * ns(age, 2) + factor(time) + offset(log(1 + x))", weights="w")
    means, kept = result.marginal_means({"site": ["west", "north"], "time": [2, 0]}), data.dropna()
    expected = [
        np.average(result.predict(kept.assign(site=site, time=time))["estimate"], weights=kept.w / 6.0**kept.z)
        for site in ("west", "north")
        for time in (2, 0)
    ]
    np.testing.assert_allclose(means.tidy()["estimate"], expected)
    assert means.differences("site")["site"].tolist() == ["north vs west"] * 2
    np.testing.assert_allclose(means.differences("site")["estimate"], np.subtract(expected[2:], expected[:2]))
    assert means.differences("site", "time")["estimate"][0] == pytest.approx(np.dot(expected, [1, -1, -1, 1]))
    assert "Averaged over: age, x" in str(means)


def test_pickled_means_do_not_grow_with_the_data(counts):
    tripled = pd.concat([counts.assign(id=counts.id + k * len(counts)) for k in range(3)], ignore_index=True)
    small, large = (len(pickle.dumps(samples.fit(data).marginal_means({"time": 2}))) for data in (counts, tripled))
    assert abs(large - small) < 20  # the digits of a count


def test_the_plot_has_a_line_for_each_group(counts):
    means = samples.fit(counts).marginal_means({"x": [0, 1], "time": [3, 0, 1]})
    (axis,) = means.plot(labels={"time": "Year", "x = 1": "Exposed"}).axes
    exposed = means.tidy().query("x == 1").sort_values("time")
    np.testing.assert_array_equal(axis.lines[1].get_xydata(), exposed[["time", "estimate"]])
    assert axis.get_xlabel() == "Year" and axis.get_legend().get_texts()[1].get_text() == "Exposed"
    (axis,) = means.plot(x="x", labels={"x = 1": "Exposed"}).axes
    assert [text.get_text() for text in axis.get_xticklabels()] == ["0", "Exposed"] and len(axis.lines) == 3
    pyplot.close("all")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.marginal_means({"tme": 1}), "Did you mean 'time'"),
        (lambda f: f.marginal_means({"y": 1}), "not a column that the right of y_formula uses"),
        (lambda f: f.marginal_means(["time"]), "must map columns"),
        (lambda f: f.marginal_means({"time": []}), "one value or a list"),
        (lambda f: f.marginal_means({"time": [1, 1.0]}), "twice"),
        (lambda f: f.marginal_means({"time": np.nan}), "missing or infinite"),
        (lambda f: f.marginal_means({"time": -1}), "missing or infinite at time = -1"),
        (lambda f: f.marginal_means({"time": "late"}), "text or a factor"),
        (lambda f: f.marginal_means({"x": 2}), "not in the fitted data"),
        (lambda f: f.marginal_means({"time": range(3000)}), "limit"),
        (lambda f: f.marginal_means({"time": 1}).differences(), "two or more values"),
        (lambda f: f.marginal_means({"time": [0, 1], "x": [0, 1]}).ratios(), "'time' or 'x'"),
        (lambda f: f.marginal_means({"time": [0, 900]}).ratios(), "positive means"),
        (lambda f: f.marginal_means().plot(), "just one mean"),
        (lambda f: f.naive().marginal_means(pi0=0.1), "no use for pi0"),
    ],
)
def test_bad_requests_name_their_cause(ask, message):
    result = samples.fit(samples.sample("normal"), "normal", y_formula="y ~ factor(x) + log1p(time)", method="ipw")
    with pytest.raises(pysor.SORError, match=message):
        ask(result)
