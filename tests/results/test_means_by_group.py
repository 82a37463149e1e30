"""Marginal means within groups."""

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.designs import as_run, counts, fit, probabilities
from tests.samples import quietly


@pytest.mark.parametrize("over", ["visits", "subjects"])
def test_means_by_group_average_each_groups_own_rows(over):
    everyone = as_run().assign(age=lambda d: d.id % 9).sample(frac=1, random_state=1)
    result = fit(everyone, y_formula="y ~ x + time + age", sampling=probabilities(), method="ipw", waves="time")
    with quietly():
        means = result.marginal_means({"x": [0, 1]}, by="gene", over=over)
    data = everyone[everyone.sampled].assign(w=result.row_weights())
    for row in means.tidy().itertuples():
        own = data[(data.gene == row.gene) & ((data.time == 0) | (over == "visits"))]
        assert row.estimate == pytest.approx(np.average(result.predict(own.assign(x=row.x)).estimate, weights=own.w))
    assert list(means.differences("gene")["gene"]) == ["1 vs 0"] * 2


def test_a_mean_by_group_has_the_standard_error_of_that_subgroup():
    everyone = as_run()
    model = {"y_formula": "y ~ x * gene", "sampling": counts(everyone), "method": "ipw", "dropout": "~ y"}
    by_group = fit(everyone, **model).marginal_means(by="gene").tidy().iloc[1]
    alone = fit(everyone, **model | {"y_formula": "y ~ x"}, subset="gene").marginal_means().tidy().iloc[0]
    np.testing.assert_allclose(
        by_group[["estimate", "std_error"]].astype(float), alone[["estimate", "std_error"]], 1e-6
    )


def test_the_means_of_grouped_trials_count_trials():
    rng = np.random.default_rng(0)
    grouped = pd.DataFrame({"id": range(120), "arm": [0, 1] * 60, "n": np.repeat([30, 3], 60)})
    grouped["k"] = rng.binomial(grouped.n, 0.2 + 0.01 * grouped.n * grouped.arm)
    single = grouped.loc[grouped.index.repeat(grouped.n)].reset_index(drop=True)
    single["y"] = 1 * (single.groupby("id").cumcount() < single.k)
    tables = [
        pysor.sor(f"{left} ~ arm * n", id="id", data=data, method="ipw").marginal_means({"arm": [0, 1]}).tidy()
        for left, data in (("y", single), ("cbind(k, n - k)", grouped))
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
