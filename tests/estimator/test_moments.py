"""The quick moments of numerics/, against the plain functions of method/ and against scipy."""

import numpy as np
import pytest
from scipy import special

import pysor
from pysor.method.families import FAMILIES
from pysor.method.links import LINKS
from pysor.method.moments import covariance, expectation, sampled_density
from pysor.method.tilt import Tilt, identity, rho
from pysor.numerics.moments import SampledMoments
from pysor.numerics.problem import Model
from tests.samples import assert_same, fit, sample

NODES = {"poisson": np.arange(80.0), "negative_binomial": np.arange(400.0), "normal": np.linspace(-12, 18, 601)}


@pytest.mark.parametrize("logits", [1, 3])
@pytest.mark.parametrize("name", NODES)
def test_the_quick_moments_are_those_of_the_sampled_density(name, logits):
    rng, family, nodes = np.random.default_rng(0), FAMILIES[name], NODES[name]
    mean, nuisance = rng.uniform(0.5, 6, 40), 1.0 if name == "poisson" else 0.7
    tilt = Tilt(rng.normal(0, 0.5, (logits, 2, 40)), rng.uniform(0.2, 9, (logits, 40)), identity)
    every_logit = np.concatenate([np.zeros((1, len(nodes), 40)), tilt.terms(nodes) @ tilt.coefficients])
    population = special.softmax(every_logit, axis=0)[1:]
    tilted = rho(population, tilt.ratios[:, None])
    density, y = sampled_density(family, mean, nuisance, nodes, np.ones(len(nodes)), tilted), nodes[:, None]
    law = family.distribution(mean, nuisance)
    plain = (law.pmf if family.discrete else law.pdf)(y) * tilted
    np.testing.assert_allclose(density, plain / plain.sum(axis=0), atol=1e-13)

    quick = SampledMoments(Model(family, LINKS["identity"]), tilt, np.ones(40), None)
    moments = quick(mean, nuisance)
    np.testing.assert_allclose(moments.mean, expectation(y, density), rtol=1e-7)
    np.testing.assert_allclose(moments.variance, covariance(y, y, density), rtol=1e-7)
    (slopes,) = quick.tilt_slopes(mean, nuisance, of_dispersion=False, by_ratios=True)
    for k in range(logits):
        sampled = population[k] * tilt.ratios[k] / tilted
        np.testing.assert_allclose(slopes.by_log_ratios[k], covariance(y, sampled, density), atol=1e-7)
        by_h = covariance(y, y * (sampled - population[k]), density)
        np.testing.assert_allclose(slopes.by_coefficients[k, 1], by_h, atol=1e-6)


@pytest.mark.parametrize(("size", "h"), [(3e5, "log1p(y)"), (3e5, "y > 4e5"), (2e7, "log1p(y)")])
def test_very_large_counts_under_the_negative_binomial_are_fitted_as_gamma(size, h):
    data = sample("gamma", 300).assign(y=lambda d: np.ceil(size * d.y))
    # The two families differ by the Poisson part of the variance, which is about one part in `size`.
    counts, amounts = (
        fit(data, family, hfunc=h, dispersion_formula="~ 1") for family in ("negative_binomial", "gamma")
    )
    assert_same(counts, amounts, 1e-3)


def test_counts_that_are_small_in_some_rows_and_very_large_in_others():
    data = sample("gamma", 300).assign(y=lambda d: np.ceil(np.where(d.x == 1, 1e7, 3e3) * d.y))
    model = {"hfunc": "log(y + 1)", "w1_formula": "z ~ x + time", "w2_formula": "~ 1", "dispersion_formula": "~ 1"}
    assert_same(fit(data, "negative_binomial", **model), fit(data, "gamma", **model), 1e-2)


def test_counts_past_the_limit_are_refused():
    with pytest.raises(pysor.SORError, match="too widely to sum over"):
        fit(sample("gamma", 300).assign(y=lambda d: np.ceil(1e10 * d.y)), "negative_binomial")
