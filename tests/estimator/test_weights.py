"""A fit differentiates the weights that it uses, and many cells cost no more than a few."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.diagnostics.compared_fits import ComparedFits
from pysor.method import sandwich
from tests import designs, samples


@pytest.mark.parametrize("method", ["ipw", "smoothed"])
@pytest.mark.parametrize("pi0", [None, "pi0"])
def test_a_prevalence_adds_the_variance_that_the_delta_method_gives(method, pi0):
    data = samples.sample("normal", 900).assign(pi0=lambda d: 0.02 + 0.03 * d.x)
    prevalence, errors = np.array([0.1, 0.3]), np.array([0.02, 0.03])

    def fit(prevalence, se):
        design = {"x": [0, 1], "prevalence": prevalence, "se": se}
        with samples.quietly():
            naive = pysor.sor("y ~ 1", "z ~ x", id="id", family="normal", data=data, method="naive", sampling=design)
            return getattr(naive, method)(pi0).tidy().iloc[0]

    steps = 1e-4 * np.eye(2)
    slopes = [(fit(prevalence + h, errors).estimate - fit(prevalence - h, errors).estimate) / 2e-4 for h in steps]
    added = fit(prevalence, errors).std_error ** 2 - fit(prevalence, 0 * errors).std_error ** 2
    assert np.sqrt(added) == pytest.approx(np.linalg.norm(slopes * errors), rel=1e-4)


@pytest.mark.parametrize("method", ["sor", "smoothed", "ipw", "calibrated"])
@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_sparse_cells_give_what_dense_ones_do(method, cov_type, monkeypatch):
    everyone = designs.cohort()

    def numbers():
        fit = designs.fit(everyone, cohort=designs.cheap(everyone), strata="~ x", method=method, cov_type=cov_type)
        return [
            *fit.se_coefs,
            *fit.marginal_means({"time": 1}).tidy()["std_error"],
            *fit.check().assumptions["p_value"],
        ]

    expected = numbers()
    monkeypatch.setattr(sandwich, "_FEW_PARAMETERS", 0)
    np.testing.assert_allclose(numbers(), expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["ipw", "calibrated"])
def test_memory_does_not_grow_with_cells_times_subjects(method):
    def peak(strata):
        rng, size = np.random.default_rng(0), 40_000
        cohort = pd.DataFrame({"site": rng.integers(strata, size=size), "z": rng.integers(2, size=size)})
        cohort = cohort.assign(
            x=rng.normal(size=size), y=np.where(rng.random(size) < 0.2, rng.normal(size=size), np.nan)
        )
        tracemalloc.start()
        pysor.sor("y ~ x", "z ~ 1", family="normal", data=cohort, cohort=cohort, strata="~ site", method=method)
        largest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return largest

    peak(2)  # so that imports are not counted
    assert peak(100) < 1.5 * peak(10)


def test_printing_again_fits_nothing_again(monkeypatch):
    fit = samples.fit(samples.sample("poisson"))
    first = str(fit)
    monkeypatch.delattr(ComparedFits, "_fit")
    assert str(fit) == first and "Rate ratio" in str(fit.summary(exponentiate=True))
    page = fit._repr_html_()
    monkeypatch.setattr(type(fit), "summary", None)
    assert (str(fit), fit._repr_html_()) == (first, page)
