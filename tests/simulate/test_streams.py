"""A simulation's streams are independent, its vectors stay with their rows, and its failures are counted."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pysor
from pysor import simulate
from pysor.simulate import AVS, SRS, Analysis, Cohort, Population

N = 5000
MODEL = {"y_formula": "y ~ x", "w1_formula": "z ~ 1"}
NAIVE = {"analyses": {"naive": Analysis("naive")}, "progress": False}


def assert_independent(first, second):
    for a, b in ((first, second), (abs(first), second), (first, abs(second))):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / np.sqrt(len(a))


def null_population(data, response="y", **options):
    return Population(data, f"{response} ~ x", [0, 0], **{"family": "normal", "marker": "0.5"} | options)


@pytest.mark.parametrize("make", ["normal", "random"])
@pytest.mark.parametrize("seed", [0, 3])
def test_no_stream_is_the_one_that_made_the_covariates(make, seed):
    rng = np.random.default_rng
    for users in (rng(seed), rng([seed, 1]), rng(seed).spawn(1)[0]):
        people = pd.DataFrame({"id": range(N), "x": getattr(users, make)(size=N)})
        population = null_population(people)
        for drawn in (population.draw(seed), population.draw(rng(seed)), SRS(N / 2).draw(population, seed)):
            assert_independent(drawn.x, drawn.y)
            assert_independent(drawn.x, drawn.z)
        cohort = Cohort(people, marker="0.5")
        assert_independent(people.x, people.id.isin(SRS(N / 2).draw(cohort, seed).id))
        assert_independent(people.x, cohort.draw(seed).z)
        assert_independent(people.x, simulate.panel(N, 1, seed=seed, w=lambda g, n: getattr(g, make)(size=n)).w)
        estimates = simulate.study(population, [SRS(500)], MODEL, replicates=2, seed=seed, **NAIVE).estimates
        assert (abs(estimates.estimate) < 4.5 * estimates.std_error).all()


def test_the_trial_draw_that_fixes_a_markers_means_has_its_own_stream():
    people = pd.DataFrame({"id": range(N), "x": np.random.default_rng(0).normal(size=N)})
    drawn = null_population(people, marker="y - x > quantile(y - x, 0.9)").draw(1)
    assert drawn.z.mean() == pytest.approx(0.1, abs=0.03)


def test_one_draw_can_be_the_data_of_another_with_the_same_seed():
    first = null_population(simulate.panel(N, 1, x=0.5), "mediator", z="first").draw()
    second = null_population(first).draw()
    assert_independent(second.mediator, second.y)
    assert_independent(second["first"], second.z)
    assert_independent(second.y, Cohort(second, marker="0.5", z="third").draw().third)


@pytest.fixture(scope="module")
def people():
    """Subjects in no order, under an index that is not their position."""
    data = simulate.panel(600, 3, x=0.4)
    rng = np.random.default_rng(8)
    data = data.assign(id=rng.permutation(600)[data.id - 1], w=rng.uniform(0.5, 2, len(data)))
    return data.sort_values("time", kind="stable").rename(index=lambda row: 7 * row + 1)


FORMS = [np.asarray, list, lambda column: column, lambda column: column.sort_values()]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("level", ["subject", "observation"])
def test_a_callers_vector_stays_with_its_rows(people, form, level):
    w = form(people.w)
    found = []
    for data, weights in ((people, "w"), (people.drop(columns="w"), w)):
        population = Population(
            data, "y ~ w", [0, 10], family="normal", dispersion=0.01, marker="plogis(y - 10 * w^2)", level=level
        )
        everyone = population.draw(2)
        assert everyone.index.equals(people.index) and abs(everyone.y - 10 * people.w).max() < 0.6
        model = {"y_formula": "y ~ w", "w1_formula": "z ~ w", "family": "normal", "weights": weights}
        analyses = {"a": Analysis("ipw", multiple=2, where="w > 1")}
        for source in (population, Cohort(everyone, marker="z", level=level)):
            design = simulate.Visits(0.5, 0.25)
            found.append(simulate.study(source, [design], model, analyses=analyses, replicates=2, progress=False))
    for as_column, as_vector in zip(found[:2], found[2:], strict=True):
        pd.testing.assert_frame_equal(as_vector.estimates, as_column.estimates)


def test_a_marker_function_sees_the_rows_in_the_callers_order(people):
    high = (people.w > 1).to_numpy()
    for marker in (lambda d: high, lambda d: d.w.sort_values() > 1, lambda d: d.w.sort_index() > 1):
        np.testing.assert_array_equal(Cohort(people, marker=marker, level="observation").draw().z, high)
    by_subject = Cohort(people, marker=lambda d: d.groupby("id").w.first() > 1).draw()
    np.testing.assert_array_equal(by_subject.z, people.groupby("id").w.transform("first") > 1)


def test_a_vector_that_cannot_be_tied_to_rows_is_refused(people):
    risk = np.linspace(0, 1, 600)
    with pytest.raises(pysor.SORError, match="order is in doubt"):
        Cohort(people, marker="risk")
    with pytest.raises(pysor.SORError, match="each of the source's 1,800 rows"):
        simulate.study(null_population(people), [SRS(200)], MODEL | {"weights": risk})


def test_a_population_keeps_the_marker_that_it_was_given(people):
    cohorts = [Cohort(people, marker=lambda d: d.w > cut, level="observation") for cut in (1, 1.5)]  # noqa: B023
    assert [cohort.draw().z.sum() for cohort in cohorts] == [(people.w > 1).sum(), (people.w > 1.5).sum()]


@pytest.mark.parametrize("term", ["site", "factor(site)", "ordered(site)"])
@pytest.mark.parametrize("shares", [[0.02, 0.49, 0.49], [0.49, 0.49, 0.02]])
def test_a_replicate_that_loses_a_level_is_a_counted_failure(term, shares):
    people = simulate.panel(2000, 2, site=lambda g, n: g.choice(list("ABC"), n, p=shares))
    population = Population(people, "y ~ 1", [0], family="normal", marker="0.5")
    with pytest.warns(pysor.ConvergenceWarning, match="no row with the level"):
        result = simulate.study(population, [SRS(40)], MODEL | {"y_formula": f"y ~ {term}"}, replicates=30, **NAIVE)
    failed = len(result.failures)
    chance = (1 - 40 / 2000) ** people.groupby("site").id.nunique().min()
    assert stats.binomtest(failed, 30, chance).pvalue > 1e-4
    assert list(result.tidy()["fits"]) == [30 - failed] * 3 and list(result.tidy()["failed"]) == [failed] * 3


def test_an_analysis_has_the_sources_breaks_in_every_sample(people):
    model = MODEL | {"y_formula": "y ~ cut(w, 3)"}
    result = simulate.study(null_population(people), [SRS(100)], model, replicates=4, **NAIVE)
    assert list(result.tidy()["term"]) == list(pysor.model_matrix("~ cut(w, 3)", people))


@pytest.fixture(scope="module")
def shared_study(people):
    """A study with functions that plain pickle cannot hold, and its estimates from one worker."""
    population = null_population(people, marker=lambda d: special.expit(d.y - 1))
    model = MODEL | {"y_formula": "y ~ half(x)", "hfunc": lambda y: np.tanh(y)}

    def estimates(**options):
        def half(x):
            return x / 2

        return simulate.study(
            population, [SRS(100), AVS(100)], model, replicates=3, progress=False, **options
        ).estimates

    return estimates, estimates()


def test_another_seed_gives_other_numbers(shared_study):
    estimates, alone = shared_study
    assert not (estimates(seed=1).estimate == alone.estimate).any()


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky", "multiprocessing"])
def test_every_backend_gives_the_same_numbers(shared_study, backend):
    estimates, alone = shared_study
    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(estimates(n_jobs=2), alone, check_exact=True)


def test_a_dask_cluster_gives_the_same_numbers(shared_study):
    """The workers are threads. loky has shown that a study survives the way to a new process."""
    from dask.distributed import Client, LocalCluster

    estimates, alone = shared_study
    with (
        LocalCluster(
            n_workers=2, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(estimates(n_jobs=-1), alone, check_exact=True)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
