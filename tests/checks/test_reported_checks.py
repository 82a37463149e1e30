"""The fields of `check()`, each against a value from statsmodels or from the equations written out densely."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats

from tests.estimator.test_equations import Dense
from tests.samples import RATIO, fit, sample

AUXILIARY = "z ~ x + time + y + y:time"
GLM_FAMILIES = {"poisson": sm.families.Poisson(), "normal": sm.families.Gaussian()}


def sor_effects(data, result, family):
    """Each subject's influence on the SOR coefficients, allowing for every estimated parameter."""
    pieces = list(Dense(data, result, family, False).pieces(coupled=True))
    inverse = np.linalg.inv(sum(left @ right for left, _, right in pieces))
    return np.array([inverse @ left @ residual for left, residual, _ in pieces])[:, :3]


def ipw_estimates_and_effects(data, family, pi0):
    weights = np.asarray(1 / (pi0 * RATIO**data.z))
    glm = sm.GLM.from_formula("y ~ x + time", data, family=GLM_FAMILIES[family], var_weights=weights).fit(tol=1e-13)
    x, variance = glm.model.exog, glm.family.variance(glm.mu)
    scores = pd.DataFrame(x * (weights * (data.y.to_numpy() - glm.mu))[:, None]).groupby(data.id).sum()
    return glm.params.to_numpy(), scores.to_numpy() @ np.linalg.inv(x.T @ (x * (weights * variance)[:, None]))


@pytest.mark.parametrize("pi0", [None, "pi0"])
@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_sor_against_ipw_uses_pi0_and_the_whole_stack(family, pi0):
    data = sample(family, 300).assign(pi0=lambda d: 0.01 + 0.03 * (d.id % 2))
    result = fit(data, family)
    ipw, ipw_effects = ipw_estimates_and_effects(data, family, data.pi0 if pi0 else 1)
    gap, effects = result.coefs.to_numpy() - ipw, sor_effects(data, result, family) - ipw_effects
    errors, statistic = np.linalg.norm(effects, axis=0), gap @ np.linalg.solve(effects.T @ effects, gap)
    expected = {
        "sor": result.coefs,
        "ipw": ipw,
        "difference": gap,
        "std_error": errors,
        "p_value": 2 * stats.norm.sf(np.abs(gap / errors)),
    }
    check = result.check(pi0)
    for column, values in expected.items():
        np.testing.assert_allclose(check.by_coefficient[column], values, rtol=1e-4, err_msg=column)
    assert (check.statistic, check.df, check.p_value) == pytest.approx(
        (statistic, 3, stats.chi2(3).sf(statistic)), 1e-4
    )


def test_the_spread_is_the_mean_squared_residual_with_its_clustered_error(counts):
    result = fit(counts)
    squares, spread = result.fitted()["pearson_residual"] ** 2, result.check().spread
    low, high = np.quantile(counts.time, [0.25, 0.75], method="nearest")
    groups = {
        "all rows": counts.x >= 0,
        "x <= 0": counts.x == 0,
        "x >= 1": counts.x == 1,
        f"time <= {low}": counts.time <= low,
        f"time >= {high}": counts.time >= high,
    }
    assert list(spread.index) == list(groups)
    for name, rows in groups.items():
        clustered = {"groups": counts.id[rows], "use_correction": False}
        mean = sm.OLS(squares[rows], np.ones(rows.sum())).fit(cov_type="cluster", cov_kwds=clustered)
        ratio, error = mean.params.item(), mean.bse.item()
        p_value = 2 * stats.norm.sf(abs(np.log(ratio)) / (error / ratio))
        found = spread.loc[name, ["rows", "ratio", "std_error", "p_value"]]
        assert list(found) == pytest.approx([rows.sum(), ratio, error, p_value], rel=1e-6)
    assert not spread["far"].any()


@pytest.mark.parametrize(("factor", "far"), [(0.6, True), (0.9, False), (1.1, False), (1.6, True)])
def test_the_spread_is_far_only_where_the_variance_is_wrong_by_a_fifth(factor, far):
    data = sample("normal", 4000, "observation")
    variance = sm.OLS.from_formula("y ~ x + time", data).fit().scale
    spread = fit(data, "normal", pi1_pi0_ratio=1, est_var=False, init_sig_2=variance / factor).check().spread
    assert spread.loc["all rows", "ratio"] == pytest.approx(factor, rel=1e-3)
    assert spread.loc["all rows", "far"] == far


def auxiliary_fit(data):
    offset = np.full(len(data), np.log(RATIO))
    return sm.GLM.from_formula(AUXILIARY, data, family=sm.families.Binomial(), offset=offset).fit(tol=1e-13)


def score_test(glm, extra, subjects):
    """Rao's test of more columns, with any positive covariance between a subject's rows added to the variance."""
    if subjects is None:
        return glm.score_test(exog_extra=extra)[1].item()
    weights = glm.mu * (1 - glm.mu)
    extra = np.column_stack([sm.WLS(column, glm.model.exog, weights).fit().resid for column in extra.T])
    extra = extra @ np.linalg.inv(np.linalg.cholesky(extra.T @ (extra * weights[:, None]))).T
    by_row = extra * (glm.model.endog - glm.mu)[:, None]
    by_subject = pd.DataFrame(by_row).groupby(subjects).sum().to_numpy()
    between, directions = np.linalg.eigh(by_subject.T @ by_subject - by_row.T @ by_row)
    statistic = np.sum((by_row.sum(axis=0) @ directions) ** 2 / (1 + np.maximum(between, 0)))
    return stats.chi2(extra.shape[1]).sf(statistic)


@pytest.mark.parametrize("id", [None, "id"])
def test_h_is_tested_against_a_level_for_each_of_a_few_responses(counts, id):
    counts["y"] = counts.y.clip(upper=4)
    levels = 1.0 * (counts.y.to_numpy()[:, None] == [2, 3, 4])
    expected = score_test(auxiliary_fit(counts), levels, counts.get(id))
    assert fit(counts, id=id).check().h_p_value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("id", [None, "id"])
def test_h_is_tested_against_a_natural_spline_in_the_ranks(id):
    data = sample("normal")
    ranks = stats.rankdata(data.y)
    knots = np.quantile(ranks, np.linspace(0, 1, 6))
    spline = np.asarray(patsy.cr(ranks, knots=knots[1:-1]))[:, 1:]
    expected = score_test(auxiliary_fit(data), spline, data.get(id))
    assert fit(data, "normal", id=id).check().h_p_value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("id", [None, "id"])
def test_calibration_is_by_tenths_of_the_fitted_share(id):
    data = sample("normal")
    glm, check = auxiliary_fit(data), fit(data, "normal", id=id).check()
    tenths = pd.qcut(glm.mu, 10, labels=False)
    groups = data.assign(share=glm.mu).groupby(tenths)
    expected = np.column_stack([groups.size(), groups.z.mean(), groups.share.mean()])
    np.testing.assert_allclose(check.calibration[["rows", "observed", "fitted"]], expected, rtol=1e-6)
    indicators = 1.0 * (tenths[:, None] == np.arange(1, 10))
    assert check.calibration_p_value == pytest.approx(score_test(glm, indicators, data.get(id)), rel=1e-5)
