"""Working correlations against dense matrices and sums over explicit pairs."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.method.correlation import STRUCTURES, Correlation
from pysor.method.subjects import Subjects
from tests.samples import assert_same, fit, quietly, sample

LAG = np.abs(np.subtract.outer(range(4), range(4)))
PAIR = np.array([[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]])
PATTERN = np.array([[0, 1, 1, 0], [1, 0, 2, 2], [1, 2, 0, 2], [0, 2, 2, 0]])
NUMBERING = {
    "exchangeable": 1 * (LAG > 0),
    "ar1": 1 * (LAG == 1),
    "m-dependent": LAG * (LAG < 3),
    "unstructured": PAIR,
    "userdefined": PATTERN,
}
OPTIONS = {"m-dependent": {"Mv": 2}, "userdefined": {"corr_mat": PATTERN}}


def matrix(name, alpha):
    return alpha[0] ** LAG if name == "ar1" else np.append(0, alpha)[NUMBERING[name]] + np.eye(4)


@pytest.mark.parametrize("name", NUMBERING)
def test_solves_equal_dense_ones(name):
    rng = np.random.default_rng(0)
    places = [np.sort(rng.choice(4, size, replace=False)) for size in rng.integers(1, 5, 3000)]
    subjects = Subjects(np.cumsum([0, *map(len, places)]), np.concatenate(places))
    structure = STRUCTURES[name](subjects, Correlation(name, 2, PATTERN))
    alpha, values = rng.uniform(-0.2, 0.4, NUMBERING[name].max()), rng.normal(size=(2, subjects.edges[-1]))
    blocks = zip(places, np.split(values.T, subjects.edges[1:-1]), strict=True)
    dense = np.vstack([np.linalg.solve(matrix(name, alpha)[np.ix_(own, own)], block) for own, block in blocks]).T
    np.testing.assert_allclose(structure.solve(alpha, values), dense, atol=1e-12)
    assert len(structure.runs) > 1
    form = sum(run.quadratic_form(alpha, values[:, rows], 2) for rows, run in structure.runs)
    np.testing.assert_allclose(form, dense[:2] @ values.T)


@pytest.mark.parametrize("scale_fix", [True, False])
@pytest.mark.parametrize("name", NUMBERING)
def test_alpha_is_the_sum_over_its_pairs(counts, name, scale_fix):
    data = counts.sample(frac=0.8, random_state=0)
    result = fit(data, CORSTR=name, waves="time", scale_fix=scale_fix, **OPTIONS.get(name, {}))
    data["e"] = result.fitted()["pearson_residual"]
    sums, pairs = np.zeros((2, NUMBERING[name].max() + 1))
    for _, own in data.groupby("id"):
        for (s, e), (t, f) in combinations(zip(own.time, own.e, strict=True), 2):
            sums[NUMBERING[name][s, t]] += e * f
            pairs[NUMBERING[name][s, t]] += 1
    scale = 1 if scale_fix else (data.e**2).sum() / (len(data) - 3)
    np.testing.assert_allclose(result.alpha, sums[1:] / (pairs[1:] - 3) / scale)
    known = fit(data, CORSTR="fixed", waves="time", corr_mat=matrix(name, np.atleast_1d(result.alpha)))
    assert_same(result, known, 1e-6)


@pytest.mark.parametrize("name", ["ar1", "m-dependent", "unstructured"])
def test_positions_are_steps_and_are_counted_before_rows_are_left_out(counts, name):
    gone = np.arange(len(counts)) % 7 == 1
    expected = fit(counts[~gone], CORSTR=name, waves="time")
    assert_same(fit(counts[~gone], CORSTR=name, waves=2001 + 6 * counts.time[~gone]), expected)
    assert_same(fit(counts, CORSTR=name, weights=1 * ~gone), expected)
    with pytest.warns(pysor.DataWarning):
        assert_same(fit(counts.assign(y=counts.y.mask(gone)), CORSTR=name), expected)
    assert abs(fit(counts[~gone], CORSTR=name).coefs - expected.coefs).max() > 1e-4


def test_a_wave_that_nobody_has(counts):
    data, full = counts[counts.time != 2], 0.5**LAG
    expected = fit(data, CORSTR="fixed", corr_mat=full[np.ix_([0, 1, 3], [0, 1, 3])])
    assert_same(fit(data, CORSTR="fixed", corr_mat=full, waves="time"), expected)
    assert_same(fit(data, CORSTR="fixed", corr_mat=full[np.ix_([0, 1, 3], [0, 1, 3])], waves="time"), expected)
    assert_same(fit(data, CORSTR="unstructured", waves="time"), fit(data, CORSTR="unstructured"))


def test_overdispersion_switches_to_the_pearson_scale(counts):
    counts["y"] *= 6
    with pytest.warns(pysor.ModelWarning, match="Pearson scale"):
        automatic = fit(counts, CORSTR="exchangeable")
    direct = fit(counts, CORSTR="exchangeable", scale_fix=False)
    assert_same(automatic, direct)
    assert automatic.n_iter > direct.n_iter  # the attempt at a scale of 1 counts
    with pytest.warns(pysor.ModelWarning, match="shrunk"):
        assert 0.9 < fit(counts, CORSTR="exchangeable", scale_fix=True).alpha < 1


def test_giving_up_a_shrunk_correlation_early_saves_steps_and_changes_nothing(monkeypatch):
    data = sample("normal").assign(y=lambda d: d.y + 3 * np.sin(d.id))  # far too correlated for one lag
    with pytest.warns(pysor.ModelWarning):
        early = fit(data, "normal", CORSTR="m-dependent")
        monkeypatch.setattr("pysor.numerics.solver._NEARLY_SOLVED", 0)
        late = fit(data, "normal", CORSTR="m-dependent")
    assert_same(early, late)
    assert early.n_iter < late.n_iter


def test_clusters_of_one_row_fall_back_on_independence(counts):
    with pytest.warns(pysor.ModelWarning, match="set to 0"):
        assert_same(fit(counts, id=None, CORSTR="ar1"), fit(counts, id=None), 1e-6)


def test_sampled_visits_under_a_correlation_are_warned_of():
    with pytest.warns(pysor.ModelWarning, match="Section 3.1"):
        fit(sample("poisson", level="observation"), CORSTR="exchangeable")


@pytest.mark.parametrize("name", ["exchangeable", "ar1"])
def test_huge_clusters_and_gaps_need_no_matrix(counts, name):
    big = counts.sample(100_000, replace=True, random_state=0).assign(id=-1, z=0, wave=np.arange(100_000))
    big.iloc[-1, -1] += 10**6
    data = pd.concat([counts.assign(wave=counts.time), big], ignore_index=True)
    with quietly():
        result = fit(data, CORSTR=name, waves="wave")
    assert result.converged and result.nobs == len(data)
