"""The estimator against statsmodels, known truths and very fine supports."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import pysor
from tests.samples import FAMILIES, RATIO, TRUTH, assert_same, fit, quietly, sample

SM = {
    "binomial": "Binomial",
    "poisson": "Poisson",
    "normal": "Gaussian",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
}
SM_LINKS = {"logit": "Logit", "probit": "Probit", "cloglog": "CLogLog", "log": "Log", "identity": "Identity"}
SM_LINKS |= {"inverse": "InversePower", "inverse_squared": "InverseSquared"}


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link"),
    [
        *(("binomial", link) for link in ("logit", "probit", "cloglog", "log", "identity")),
        *(("poisson", link) for link in ("log", "identity")),
        *(("normal", link) for link in ("identity", "log", "inverse")),
        *(("gamma", link) for link in ("inverse", "log", "identity")),
        *(("inverse_gaussian", link) for link in ("inverse_squared", "log", "inverse", "identity")),
    ],
)
def test_ratio_of_one_is_statsmodels_glm_and_gee(family, link):
    data = sample(family)
    data["y"] += 6 * (family == "normal")
    ours = fit(data, family, link=link, pi1_pi0_ratio=1)
    kind = getattr(sm.families, SM[family])(getattr(sm.families.links, SM_LINKS[link])())
    glm = sm.GLM.from_formula("y ~ x + time", data, family=kind).fit(tol=1e-13)
    gee = sm.GEE.from_formula("y ~ x + time", "id", data, family=kind).fit(start_params=glm.params, ctol=1e-10)
    assert np.abs((ours.coefs.to_numpy() - glm.params) / gee.bse).max() < 1e-6
    np.testing.assert_allclose(ours.se_coefs, gee.bse, rtol=1e-6)
    assert_same(ours.naive(), ours, 1e-6)


def test_binomial_counts_at_ratio_one_are_statsmodels_glm(counts):
    counts["n"] = counts.y + 1 + counts.id % 90
    ours = fit(counts, "binomial", y_formula="cbind(y, n - y) ~ x + time", pi1_pi0_ratio=1)
    response = np.column_stack([counts.y, counts.n - counts.y])
    glm = sm.GLM(response, sm.add_constant(counts[["x", "time"]]), sm.families.Binomial()).fit(tol=1e-13)
    np.testing.assert_allclose(ours.coefs, glm.params, atol=1e-8)
    np.testing.assert_allclose(ours.predict()["estimate"], glm.fittedvalues, rtol=1e-7)


def test_negative_binomial_at_ratio_one_is_maximum_likelihood():
    data = sample("negative_binomial")
    ours = fit(data, "negative_binomial", pi1_pi0_ratio=1)
    theirs = sm.NegativeBinomial.from_formula("y ~ x + time", data).fit(method="newton", disp=0, tol=1e-12)
    np.testing.assert_allclose([*ours.coefs, ours.dispersion], theirs.params, atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_truth_is_recovered_where_the_naive_fit_misses(family):
    result = fit(sample(family, 12_000, "observation"), family)
    for corrected in (result, result.ipw()):
        assert np.abs((corrected.coefs - TRUTH) / corrected.se_coefs).max() < 3.5
    naive = result.naive()
    assert (naive.coefs.iloc[0] - TRUTH[0]) / naive.se_coefs.iloc[0] > 10


def test_binomial_is_poisson_on_zero_and_one():
    data = sample("binomial")
    with pytest.warns(pysor.SupportWarning):
        assert_same(fit(data, "binomial", CORSTR="ar1"), fit(data, support=[0, 1], CORSTR="ar1"), 1e-6)


def test_case_control_study_moves_the_intercept_by_the_log_ratio():
    data = sample("binomial", level="observation").assign(z=lambda d: d.y)
    with pytest.warns(pysor.ModelWarning, match="separation"):
        ours = fit(data, "binomial", id=None)
    plain = sm.Logit.from_formula("y ~ x + time", data).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(ours.coefs, plain.params - [np.log(RATIO), 0, 0], atol=1e-7)
    np.testing.assert_allclose(ours.se_coefs, plain.bse, rtol=1e-6)
    assert ours.auxiliary_table()["std_error"].isna().all()


def test_separation_in_one_group_gives_the_limit(counts):
    counts["odd"] = 1 * (counts.id.isin(counts.id[counts.z == 0].unique()[:6]))
    with pytest.warns(pysor.ModelWarning, match="separation"):
        limit = fit(counts, w1_formula="z ~ x + time + odd")
    assert_same(limit, fit(counts, w1_formula="z ~ x + time + offset(-40 * odd)"), 1e-6)
    assert list(limit.auxiliary_table()["std_error"].isna()) == [False, False, False, True, False, False]


def test_negative_binomial_settles_on_poisson(counts):
    counts["y"] = counts.y.clip(upper=3)
    with pytest.warns(pysor.ModelWarning, match="no overdispersion"):
        settled = fit(counts, "negative_binomial", hfunc=None)
    assert_same(settled, fit(counts))
    assert settled.dispersion == 0


def test_dispersion_formula_recovers_its_coefficients():
    rng = np.random.default_rng(2)
    x = rng.normal(size=40_000)
    data = pd.DataFrame({"x": x, "y": 1 + x + np.exp((0.2 + 0.6 * x) / 2) * rng.normal(size=len(x))})
    data["z"] = rng.random(len(x)) < special.expit(-4 + data.y)
    data = data[data.z | (rng.random(len(x)) < 0.1)]
    result = pysor.sor("y ~ x", "z ~ 1", family="normal", pi1_pi0_ratio=10, data=data, dispersion_formula="~ x")
    table = result.dispersion_table()
    assert np.abs((table["estimate"] - [0.2, 0.6]) / table["std_error"]).max() < 3.5
    np.testing.assert_allclose(
        np.log(result.dispersion), table["estimate"].iloc[0] + table["estimate"].iloc[1] * data.x
    )


FINE = np.union1d(np.linspace(-14, 14, 5600), [0.3 - 1e-9, 0.3 + 1e-9])


@pytest.mark.parametrize(
    ("family", "h", "support"),
    [
        ("poisson", "y >= 2", range(200)),
        ("negative_binomial", "ns(y, 3)", range(600)),
        *(("normal", h, FINE) for h in (None, "abs(y - 0.3)", "y > 0.3", "ns(y, 4)")),
        ("gamma", "pmin(y, 1)", np.exp(np.linspace(-16, 5, 4000))),
        ("inverse_gaussian", "log(y)", np.exp(np.linspace(-7, 7, 3000))),
    ],
)
def test_automatic_support_does_not_matter(family, h, support):
    data = sample(family, 300)
    assert_same(fit(data, family, hfunc=h), fit(data, family, hfunc=h, support=support), 1e-3)


@pytest.mark.parametrize("h", [None, "y > 520", "abs(y - 520)"])
def test_automatic_support_for_counts_in_the_hundreds(counts, h):
    counts["y"] = np.random.default_rng(0).poisson(500 + 25 * counts.x + 15 * counts.z)
    assert_same(fit(counts, hfunc=h), fit(counts, hfunc=h, support=range(2000)), 1e-3)


def test_a_support_that_matters_is_warned_of(counts):
    with pytest.warns(pysor.SupportWarning, match="cuts off .* of the responses"):
        fit(counts, support="0:3")
    with pytest.warns(pysor.SupportWarning, match="real mass"):
        fit(counts.assign(y=counts.y.clip(upper=4)), support="0:4")
    with pytest.warns(pysor.SupportWarning, match="too coarse"):
        fit(sample("normal"), "normal", support=np.linspace(-9, 9, 7), est_var=False)


def test_a_fit_that_did_not_converge_says_so_everywhere(counts):
    with pytest.warns(pysor.ConvergenceWarning):
        result = fit(counts, CORSTR="exchangeable", maxit=1)
    assert not result.converged and result.se_coefs.isna().all() and result.confint().isna().all(axis=None)
    assert "NOT CONVERGED" in str(result.summary()) and "NOT CONVERGED" in result._repr_html_()
    assert "not converged" in str(pysor.compare_fits([result]))
    for analysis in (result.predict, result.check, result.sensitivity, result.influence, result.wald_test):
        with pytest.raises(pysor.SORError, match="did not converge"):
            analysis()


@pytest.mark.parametrize("start", [[0, 0, 0], [30, -20, 9], [-500, 0, 0]])
def test_the_start_does_not_matter(counts, start):
    assert_same(fit(counts, init_beta=start, CORSTR="ar1"), fit(counts, CORSTR="ar1"), 1e-6)


@pytest.mark.parametrize("family", ["poisson", "normal", "gamma"])
def test_whole_weights_equal_repeated_rows(family):
    data = sample(family).assign(w=lambda d: np.arange(len(d)) % 3)
    with pytest.warns(pysor.DataWarning, match="duplicated"):
        repeated = fit(data.loc[data.index.repeat(data.w)], family)
    assert_same(fit(data, family, weights="w"), repeated, 1e-6)


def test_offsets_move_their_coefficients(counts):
    plain = fit(counts, CORSTR="exchangeable")
    moved = fit(counts, y_formula="y ~ x + time + offset(time / 2) + offset(-x)", CORSTR="exchangeable")
    np.testing.assert_allclose(moved.coefs, plain.coefs.add([0, 1, -0.5]), atol=1e-7)
    moved = fit(counts, w1_formula="z ~ x + time + offset(2 * x)")
    np.testing.assert_allclose(moved.gamma, plain.gamma - [0, 2, 0, 0, 0], atol=1e-7)


def test_known_variance_is_used():
    data = sample("normal")
    estimated = fit(data, "normal")
    assert_same(fit(data, "normal", est_var=False, init_sig_2=estimated.dispersion), estimated, 1e-6)
    assert fit(data, "normal", est_var=False, init_sig_2=3).coefs.iloc[0] < estimated.coefs.iloc[0] - 0.1


def test_bootstrap_is_seeded_and_near_the_sandwich(counts, capsys):
    options = {"cov_type": "bootstrap", "CORSTR": "exchangeable"}
    first, robust = fit(counts, n_boot=300, **options), fit(counts, CORSTR="exchangeable")
    assert "bootstrap" in capsys.readouterr().err
    assert first.coefs.equals(robust.coefs)
    # Three Monte Carlo errors of a standard deviation from 300 draws.
    np.testing.assert_allclose(first.se_coefs, robust.se_coefs, rtol=3 / np.sqrt(600))
    errors = [tuple(fit(counts, n_boot=10, seed=seed, progress=False, **options).se_coefs) for seed in (1, 1, 2)]
    assert errors[0] == errors[1] != errors[2]


def test_bootstrap_counts_the_samples_that_it_lost(counts):
    counts["rare"] = counts.id.isin(counts.id[counts.y > 2].unique()[:2])
    with quietly():
        notes = fit(counts, y_formula="y ~ rare", cov_type="bootstrap", n_boot=60, progress=False).notes
    assert "rareTRUE rest on one or two subjects" in notes[0] and "of 60 bootstrap samples could not" in notes[1]


def test_large_samples_in_pieces_equal_small_ones(counts):
    many = pd.concat([counts.assign(id=counts.id + 1000 * k) for k in range(25)], ignore_index=True)
    matrix = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
    with quietly():
        large, small = (fit(d, "negative_binomial", CORSTR="fixed", corr_mat=matrix) for d in (many, counts))
    np.testing.assert_allclose(large.coefs, small.coefs, atol=1e-7)
    np.testing.assert_allclose(5 * large.se_coefs, small.se_coefs, rtol=1e-6)
