"""Data on which a careless fit is wrong without saying so, or fails when it need not."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pysor
from pysor import simulate
from pysor.method.families import FAMILIES
from pysor.numerics.quadrature import Planner
from tests.samples import fit, quietly, sample


def tail_sample(seed, draw, cut, size=4000):
    """Z is whether the response is above `cut`, and the ratio is 25."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    data = pd.DataFrame({"x": x, "y": draw(rng, 0.5 * x)})
    data["z"] = data.y > cut
    return data[data.z | (rng.random(size) < 0.04)]


def tail_fit(data, family, **changes):
    with quietly():
        return pysor.sor("y ~ x", "z ~ x", family=family, pi1_pi0_ratio=25, data=data, **changes)


@pytest.mark.parametrize(
    ("family", "link", "edge"),
    [("binomial", "identity", "[01]"), ("binomial", "log", "1"), ("poisson", "identity", "0")],
)
def test_a_fit_on_the_edge_of_its_range_is_refused(family, link, edge):
    rng = np.random.default_rng(0)
    x = rng.random(400)
    data = {"x": x, "y": 1 * (rng.random(400) < special.expit(12 * x - 6)), "z": rng.random(400) < 0.5}
    with pytest.raises(pysor.SORError, match=f"means at {edge}, the edge"):
        pysor.sor("y ~ x", "z ~ x", family=family, link=link, pi1_pi0_ratio=2, data=data)


def test_a_variance_that_matters_to_the_standard_errors_is_warned_of():
    data = tail_sample(0, lambda rng, eta: rng.normal(eta), 2, 8000)
    plain, whole = tail_fit(data, "normal"), tail_fit(data, "normal", dispersion_formula="~1")
    assert f"up to {(whole.se_coefs / plain.se_coefs).max() - 1:.0%} larger" in plain.notes[-1]
    assert len(whole.notes) == len(plain.notes) - 1


def test_a_level_that_one_subject_has_is_warned_of(counts):
    counts["site"] = np.where(counts.id == counts.id[counts.y.idxmax()], "rare", "usual")
    with pytest.warns(pysor.ModelWarning) as given:
        fit(counts, y_formula="y ~ time + site")
    assert "siteusual rest on one or two subjects" in str(given[0].message)


def test_a_support_too_coarse_for_the_tilt_or_the_density_is_warned_of():
    steep = tail_fit(tail_sample(1, lambda rng, eta: rng.normal(eta), 2.2), "normal", support=np.linspace(-12, 12, 49))
    assert "too coarse" in " ".join(steep.notes)
    with pytest.warns(pysor.SupportWarning, match="too coarse"):
        fit(sample("gamma"), "gamma", hfunc=None, support=np.linspace(1e-6, 150, 500))


def test_complete_separation_under_a_spline_gives_the_limit():
    for seed in range(70):
        data = tail_sample(seed, lambda rng, eta: rng.poisson(np.exp(eta)), 3)
        spline, step = (tail_fit(data, "poisson", hfunc=h) for h in ("ns(y, 3)", "y > 3"))
        # The two may part where no row was seen, so they are the same fit only on the rows themselves.
        tilt = spline._fitted.solution.auxiliary.tilt
        logits = (tilt.terms(data.y.to_numpy(float)).T * tilt.coefficients[0]).sum(axis=0)
        assert np.abs(special.expit(logits) - data.z).max() < 1e-3
        assert spline.converged and np.abs((spline.coefs - step.coefs) / step.se_coefs).max() < 1


def test_a_far_covariate_that_fits_well_changes_nothing():
    data = sample("binomial", level="observation")
    far = pd.concat([data, data[:1].assign(x=1e4, y=1, id=-1)], ignore_index=True)
    with quietly():
        with_it, without = (fit(d, "binomial", w1_formula="z ~ 1").naive() for d in (far, data))
    np.testing.assert_allclose(with_it.coefs, without.coefs, atol=1e-4)


def test_a_dispersion_formula_on_poisson_counts_ends_near_poisson_or_says_why():
    for seed in range(12):
        data = sample("poisson", 150, "observation", seed)
        try:
            with quietly():
                result = fit(data, "negative_binomial", hfunc=None, dispersion_formula="~ age")
        except pysor.SORError as error:
            assert "dispersion_formula has no finite estimate" in str(error)
        else:
            assert np.abs((result.coefs - fit(data).coefs) / result.se_coefs).max() < 1


def test_a_study_keeps_the_sources_basis():
    people, formula = simulate.panel(3000, 1, x=lambda rng, n: rng.normal(size=n)), "y ~ poly(x, 2)"
    population = simulate.Population(people, formula, [0, 30, 10], family="normal", marker="plogis(y - 2)")
    for source in (population, simulate.Cohort(population.draw(), marker="z")):
        model = {"y_formula": formula, "w1_formula": "z ~ x", "family": "normal"}
        table = (
            simulate.study(source, [simulate.AVS(300)], model, replicates=20, progress=False)
            .tidy()
            .query("analysis == 'SOR'")
        )
        assert (table["bias"].abs() < table["sd"]).all()


def test_one_seed_used_twice_gives_unrelated_draws():
    people = simulate.panel(500, 1, x=lambda rng, n: rng.normal(size=n))
    population = simulate.Population(people, "y ~ 1", [0], family="normal", marker="0.5")
    for drawn in (population.draw(), simulate.SRS(500).draw(population)):
        assert abs(drawn.x.corr(drawn.y)) < 4 / np.sqrt(500)


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_a_negative_normal_mean_under_the_log_link_is_never_reported(structure):
    causes = []
    for seed in range(25):
        data = sample("normal", 300, seed=seed)
        data["y"] += np.where(data.x == 0, -1.0, 1.0)
        try:
            with quietly():
                assert not fit(data, "normal", link="log", CORSTR=structure).converged, seed
        except pysor.SORError as error:
            causes.append(str(error))
    assert causes
    assert all("mean heads for 0, which link='log' cannot reach" in cause for cause in causes)


def test_a_distribution_too_narrow_to_integrate_is_refused():
    with np.errstate(all="ignore"), pytest.raises(pysor.SORError, match="too narrow or too wide"):
        Planner(FAMILIES["normal"], None, None).plan(np.full(3, 1e40), 1.0)
