"""Limits refuse before the memory is taken, and the bootstrap's memory does not grow."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.samples import fit, sample


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def panel(subjects, visits):
    rows, rng = np.arange(subjects * visits), np.random.default_rng(0)
    columns = {"id": rows // visits, "time": rows % visits, "x": rng.normal(size=len(rows)), "z": rows // visits % 2}
    return pd.DataFrame(columns).assign(y=rng.poisson(2, len(rows)), site=lambda d: d.id % 1500)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"w1_formula": "z ~ factor(id)"}, "too few clusters.*w1_formula"),
        ({"w2_formula": "~ factor(id)"}, "too few clusters.*w2_formula"),
        ({"family": "normal", "dispersion_formula": "~ factor(id)"}, "too few clusters.*dispersion_formula"),
        ({"y_formula": "y ~ factor(site)", "w2_formula": "~ factor(site) * x"}, "limits are 2,000 columns"),
        ({"w1_formula": "z ~ factor(site)", "w2_formula": "~ factor(site)"}, "make 3,000 columns"),
        ({"hfunc": "ns(y, 3)", "w2_formula": "~ factor(site)"}, "limits are 2,000 columns"),
    ],
)
def test_every_formula_is_measured_before_any_is_built(changes, message):
    data = panel(1900, 5)

    def refused():
        with pytest.raises(pysor.SORError, match=message):
            fit(data, **changes)

    assert peak_bytes(refused) < 20e6  # one of these designs takes over 100 MB


def test_too_many_patterns_of_waves_are_refused_before_their_matrices_are_made():
    data, rng = panel(400, 300), np.random.default_rng(1)
    data["time"] = np.concatenate([np.sort(rng.choice(900, 300, replace=False)) for _ in range(400)])

    def refused():
        with pytest.raises(pysor.SORError, match="36,000,000 entries"):
            fit(data, CORSTR="m-dependent", waves="time")

    assert peak_bytes(refused) < 50e6


def test_the_bootstraps_memory_does_not_grow_with_its_size():
    data = sample("binomial", 6000)
    few, many = (
        peak_bytes(lambda n=n: fit(data, "binomial", cov_type="bootstrap", n_boot=n, progress=False)) for n in (5, 30)
    )
    assert many < 1.2 * few


def test_the_bootstrap_has_a_limit(counts):
    with pytest.raises(pysor.SORError, match="n_boot must be a whole number from 2 to 100,000"):
        fit(counts, cov_type="bootstrap", n_boot=10**9)


@pytest.mark.parametrize("where", ["pysor.fitting.prepare.build_matrices", "pysor.fitting.estimators.solve_gee"])
def test_running_out_of_memory_is_a_sor_error(counts, monkeypatch, where):
    monkeypatch.setattr(where, lambda *args, **kwargs: np.empty(2**56))
    with pytest.raises(pysor.SORError, match="not enough memory"):
        fit(counts)
