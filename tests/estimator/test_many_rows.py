"""The shortcuts that only many rows take, against the libraries that do the same without them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from pysor.diagnostics.added_terms import AddedTerms, FittedLogistic
from pysor.formula.codes import sorted_codes
from pysor.numerics.logistic import solve_logistic


@pytest.mark.parametrize("pool", [[0, 1, 2], [-3, 7, 4000], [2.0, 5.0], [0.5, 1], [1, np.nan], [1, np.inf], [0, 10**9]])
@pytest.mark.parametrize("container", [np.asarray, pd.Series])
def test_codes_are_those_of_pandas(pool, container):
    values = container(np.random.default_rng(0).choice(pool, 3000))
    codes, distinct = sorted_codes(values)
    expected_codes, expected = pd.factorize(values, sort=True)
    np.testing.assert_array_equal(codes, expected_codes)
    np.testing.assert_array_equal(distinct, expected)
    assert type(distinct) is type(expected) and distinct.dtype == expected.dtype


@pytest.mark.parametrize("rare_rows", [4, 30, 5000])
def test_a_logistic_fit_is_not_misled_by_a_group_that_a_few_of_the_rows_separate(rare_rows):
    size = 110_000
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(size), rng.normal(size=size), np.arange(size) < rare_rows])
    z = 1 * (rng.random(size) < expit(columns[1] - 1))
    z[:rare_rows] = np.arange(rare_rows) % 2
    found, directions = solve_logistic(columns, z, np.zeros((1, size)), None, np.zeros(3))
    np.testing.assert_allclose(found, sm.Logit(z, columns.T).fit(disp=False).params, atol=1e-7)
    assert directions.shape == (3, 3)


@pytest.mark.parametrize("spread", [0.0, 1.0, 3.0])  # of the log weights. The widest misleads the first steps.
def test_a_logistic_fit_with_weights_and_offsets_is_solved_in_full(spread):
    size = 30_000
    rng = np.random.default_rng(1)
    columns = np.vstack([np.ones(size), rng.normal(size=(2, size))])
    offsets = rng.normal(size=size)
    weights = np.exp(spread * rng.normal(size=size))
    z = rng.random(size) < expit(columns[1] - 1 + offsets)
    found = solve_logistic(columns, z, offsets[None], weights, np.zeros(3))[0]
    expected = sm.GLM(1.0 * z, columns.T, sm.families.Binomial(), offset=offsets, var_weights=weights).fit(tol=1e-13)
    np.testing.assert_allclose(found, expected.params, rtol=0, atol=1e-9)


def test_the_score_of_an_added_term_is_summed_over_clusters_that_span_the_blocks():
    size = 20_000
    rng = np.random.default_rng(0)
    x, term = rng.normal(size=(2, size))
    cluster = rng.integers(size // 3, size=size)
    outcome = rng.random(size) < expit(x - 1)
    null = sm.Logit(1.0 * outcome, sm.add_constant(x)).fit(disp=False)
    chance = null.predict()
    rest = sm.WLS(term, null.model.exog, weights=chance * (1 - chance)).fit().resid
    scores = pd.Series(rest * (outcome - chance)).groupby(cluster).sum()
    variance = max((scores**2).sum(), np.sum(rest**2 * chance * (1 - chance)))

    fit = FittedLogistic(null.model.exog.T, outcome, chance, np.ones(size), cluster)
    found = AddedTerms(fit, {"term": term[None]}).p_value("term")
    assert found == pytest.approx(stats.chi2.sf(scores.sum() ** 2 / variance, 1), rel=1e-6)
