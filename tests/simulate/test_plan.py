"""`simulate.plan`, against Neyman's formula, a search of all allocations, and the standard errors of real fits."""

import itertools
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pysor
from pysor import simulate
from pysor.simulate import Cohort, Population

MODEL = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x * I(time > 0)", "w2_formula": "~ I(time > 0)"}
MODEL |= {"family": "poisson"}


@cache
def population(subjects=4000, marker="plogis(-3 + 1.2 * y)", **options):
    people = simulate.panel(subjects, 3, seed=1, x=0.2)
    options = {"family": "poisson", "correlation": 0.4} | options
    return Population(people, "y ~ x + time", [0, 0.2, 0.1], marker=marker, **options)


FRAME = population().draw(1)
COHORT = Cohort(FRAME, marker="z")


def plan(terms="x", source=COHORT, model=MODEL, **options):
    return simulate.plan(source, model, terms, **{"by": "x", "method": "ipw"} | options)


@cache
def whole_fit():
    x = sm.add_constant(FRAME[["x", "time"]]).astype(float)
    return x, sm.GLM(FRAME.y, x, family=sm.families.Poisson()).fit()


class ByHand:
    """The two-phase variance of IPW for a contrast, from statsmodels' fit to the whole cohort."""

    def __init__(self, weights=(0, 1, 0), centred=True):
        x, fit = whole_fit()
        influence = x.mul(fit.resid_response, axis=0).groupby(FRAME.id).sum() @ (fit.cov_params() @ np.array(weights))
        subjects = FRAME.groupby("id").first()
        cells = influence.groupby([subjects.x, subjects.z])
        self.effect, self.of_cohort, self.counts = (
            fit.params @ np.array(weights),
            (influence**2).sum(),
            cells.size().values,
        )
        self.spread = np.sqrt(cells.var(ddof=0) + (0 if centred else cells.mean() ** 2)).values

    def variance(self, sizes):
        return self.of_cohort + (self.counts / sizes - 1) @ (self.counts * self.spread**2)

    def power(self, sizes):
        return stats.ncx2.sf(stats.chi2.ppf(0.95, 1), 1, self.effect**2 / self.variance(sizes))

    def neyman(self, budget, cost=1):
        shares = self.counts * self.spread / np.sqrt(cost)
        return budget * shares / np.sum(shares * cost)


def sizes(result):
    return result.design.cells["n"].to_numpy()


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize(("term", "weights"), [("x", (0, 1, 0)), ("x + 2 * time", (0, 1, 2))])
def test_ipw_gets_neymans_allocation(term, weights, counts):
    result, by_hand = plan(term, n=400, counts=counts), ByHand(weights, centred=counts)
    assert result.n == sizes(result).sum() == 400
    np.testing.assert_allclose(sizes(result), by_hand.neyman(400), atol=0.999)
    assert result.std_error**2 == pytest.approx(by_hand.variance(sizes(result)), rel=1e-4)
    assert result.power == pytest.approx(by_hand.power(sizes(result)), rel=1e-4)
    random = result.tidy().query("design == 'simple random' and planned").std_error.item()
    assert random**2 == pytest.approx(by_hand.variance(by_hand.counts / 10), rel=1e-4)


@pytest.mark.parametrize("unnamed", [{}, {"w1_formula": "~ 1"}])
def test_a_model_with_no_marker_is_planned_on_z_all_the_same(unnamed):
    result = plan(model={"y_formula": "y ~ x + time", "family": "poisson"} | unnamed, n=400)
    assert result.std_error**2 == pytest.approx(ByHand().variance(sizes(result)), rel=1e-4)


def test_costs_that_differ_by_cell():
    result, cost = plan(budget=2000, cost={"z": [1, 0], "cost": [9, 4]}), np.array([4, 9, 4, 9])
    np.testing.assert_allclose(sizes(result), ByHand().neyman(2000, cost), atol=0.999)
    assert 2000 - 9 < sizes(result) @ cost <= 2000
    np.testing.assert_allclose(result.tidy().cost, sizes(result) @ cost, atol=9)
    figure = result.plot()
    (axis,) = figure.axes
    assert axis.get_xlabel() == "Cost"
    assert np.interp(sizes(result) @ cost, *axis.lines[0].get_data()) == pytest.approx(100 * result.power)
    plt.close(figure)


def test_no_cell_gives_more_than_it_has_or_fewer_than_the_minimum():
    by_hand = ByHand()
    assert by_hand.neyman(3000)[3] > by_hand.counts[3] and by_hand.neyman(200).min() < 40
    for n, minimum in ((3000, 10), (200, 40)):
        own = sizes(plan(n=n, minimum=minimum))
        assert own.sum() == n and (own <= by_hand.counts).all() and (own >= minimum).all()
        for step in itertools.permutations([3, -3, 0, 0]):
            if ((own + step <= by_hand.counts) & (own + step >= minimum)).all():
                assert by_hand.variance(own + step) > by_hand.variance(own)


def test_the_least_size_for_a_power():
    result = plan(power=0.9)
    assert ByHand().power(sizes(result)) >= 0.9 > plan(n=result.n - 1).power


def test_every_term_reaches_the_power_and_no_smaller_design_does():
    terms, effect = {"x": ByHand(), "time": ByHand((0, 0, 1))}, {"time": 0.08, "x": 0.22}
    result = plan(list(terms), power=0.8, effect=effect)
    assert list(result.power.index) == list(terms) and (result.power >= 0.8).all()
    for name, by_hand in terms.items():
        by_hand.effect = effect[name]
    shares = np.random.default_rng(0).dirichlet(sizes(result), 5000)
    assert np.minimum(*(own.power(shares * (result.n - 2)) for own in terms.values())).max() < 0.8


def test_the_verdict_on_a_power_goes_by_the_hardest_term():
    result = plan(["x", "time"], power=0.8, effect=[0.2, 5])
    assert f"is {result.tidy().efficiency[0]:.2f} times as efficient as simple" in " ".join(str(result).split())


def test_several_terms_share_a_size_whatever_their_units():
    first, second = plan(["x", "time"], n=400), plan(["x", "1000 * time"], n=400)
    np.testing.assert_array_equal(sizes(first), sizes(second))
    assert plan("x", n=400).std_error < first.std_error["x"] and plan("time", n=400).std_error < first.std_error["time"]


def test_a_pilot_stands_for_a_larger_cohort():
    three_times = pd.concat([FRAME.assign(id=FRAME.id + 10_000 * k) for k in range(3)])
    scaled, large = plan(n=5000, cohort_size=12_000), plan(source=Cohort(three_times, marker="z"), n=5000)
    pd.testing.assert_frame_equal(scaled.tidy(), large.tidy(), rtol=1e-4)


@cache
def larger_cohort(level):
    return Cohort(population(8000, level=level).draw(2), marker="z", level=level)


@pytest.mark.parametrize(
    ("level", "method", "options"),
    [
        ("subject", "sor", {}),
        ("subject", "smoothed", {"counts": False}),
        ("subject", "calibrated", {"expensive": "x", "by": None}),
        ("observation", "sor", {}),
        ("observation", "ipw", {}),
    ],
)
def test_the_promise_is_the_standard_error_that_fits_report(level, method, options, monkeypatch):
    monkeypatch.setattr("pysor.simulate.planning.plan._SEARCH_ROWS", 3000)  # the promise must hold for any allocation
    source = larger_cohort(level)
    model = MODEL | {"CORSTR": "exchangeable" if level == "subject" else "independence"}
    result = plan(source=source, model=model, n=1200, method=method, minimum=150, **options)
    analyses = {method: simulate.Analysis(method, expensive=options.get("expensive"))}
    fits = simulate.study(source, result.designs, model, analyses=analyses, replicates=4, progress=False)
    both = result.tidy().merge(fits.tidy(), on=["design", "term"])
    assert len(both) == 9
    np.testing.assert_allclose(both.std_error, both.mean_se, rtol=0.06)


@pytest.fixture(scope="module")
def for_sor():
    with pytest.warns(pysor.ModelWarning, match="IPW") as caught:
        return plan(n=600, method="sor"), str(caught[0].message)


def test_a_plan_for_sor_gives_its_power_under_ipw_and_warns(for_sor):
    (result, warning), by_hand = for_sor, ByHand()
    table = result.tidy().query("planned").set_index("design")
    for name, design in result.designs.items():
        own = design.cells.get("n", by_hand.counts * 600 / 4000)
        assert table.ipw_power[name] == pytest.approx(by_hand.power(np.asarray(own)), rel=1e-4)
    assert f"from {result.power:.0%} to {table.ipw_power['plan']:.0%} for x" in warning and "method='ipw'" in warning
    text = " ".join(str(result).split())
    assert "power % under IPW" in text and f" {100 * table.ipw_power['plan']:.1f} " in text and warning in text


def test_a_small_loss_under_ipw_is_printed_with_no_warning():
    result = plan(n=600, method="smoothed", minimum=150, counts=False)
    assert result.tidy().ipw_power[0] == pytest.approx(ByHand(centred=False).power(sizes(result)), rel=1e-4)
    assert "under IPW" in str(result) and "IPW" not in str(plan(n=600))


def test_sor_gets_a_plan_of_its_own(for_sor):
    own, neyman = for_sor[0], plan(n=600)
    designs, analyses = {"own": own.design, "neyman": neyman.design}, {"SOR": simulate.Analysis("sor")}
    fits = simulate.study(COHORT, designs, MODEL, analyses=analyses, replicates=4, progress=False)
    errors = fits.tidy().query("term == 'x'").set_index("design").mean_se
    assert errors["own"] < 0.97 * errors["neyman"] and sizes(own).min() >= 30


def test_dropout_is_the_mixture_of_the_ways_to_leave():
    """With 36% leaving over three visits, 20% have one visit, 16% two and 64% all three."""
    ways = pd.concat(FRAME[FRAME.time <= last].assign(last=last, chance=p) for last, p in enumerate([0.2, 0.16, 0.64]))
    x = sm.add_constant(ways[["x", "time"]]).astype(float)
    fit = sm.GLM(ways.y, x, family=sm.families.Poisson(), freq_weights=ways.chance).fit()
    ways["influence"] = (x.to_numpy() @ fit.cov_params()["time"].to_numpy()) * fit.resid_response.to_numpy()
    units = ways.groupby(["x", "z", "id", "last"]).agg({"influence": "sum", "chance": "first"})
    counts, totals, squares = ((units.chance * units.influence**k).groupby(["x", "z"]).sum().values for k in range(3))
    result = plan("time", n=400, dropout=0.36)
    variance = squares.sum() + (counts / sizes(result) - 1) @ (squares - totals**2 / counts)
    assert result.std_error**2 == pytest.approx(variance, rel=0.01)
    assert result.std_error > 1.1 * plan("time", n=400).std_error and "36% leaving" in " ".join(str(result).split())


@pytest.mark.parametrize("method", ["sor", "calibrated"])
def test_a_study_with_dropout_reports_the_promised_standard_errors(method):
    model = MODEL | {"CORSTR": "exchangeable"}
    result = plan("time", model=model, n=1200, method=method, by=None, minimum=600, dropout=0.5)
    options = {"analyses": {method: simulate.Analysis(method)}, "replicates": 4, "progress": False}
    fits = simulate.study(COHORT, {"plan": result.design}, model, dropout=0.5, **options)
    both = result.tidy().merge(fits.tidy(), on=["design", "term"])
    assert len(both) == 3
    np.testing.assert_allclose(both.std_error, both.mean_se, rtol=0.06)


def test_a_population_gives_its_own_effect_and_three_levels():
    source = population(marker="cut(y + rnorm(length(y)), c(-Inf, 0, 3, Inf))")
    result = plan(source=source, n=300)
    assert result.tidy().effect.tolist()[:3] == [0.2, 0, 0.1] and len(result.design.cells) == 6
    assert result.design.draw(source).id.nunique() == 300


def test_it_says_when_a_biased_design_does_not_pay():
    useless = Cohort(FRAME.assign(z=1 * (FRAME.id % 10 == 0)), marker="z")
    text = " ".join(str(plan(source=useless, n=400, by=None)).split())
    assert "does not pay" in text and "equal split is worse than simple random" in text
    result = plan(n=400)
    text, time = " ".join(str(result).split()), ByHand((0, 0, 1))
    growth = np.sqrt(time.variance(sizes(result)) / time.variance(time.counts / 10)) - 1
    assert "does not pay" not in text and f"time by {growth:.0%}" in text


@pytest.mark.filterwarnings("ignore:If this sample is analysed by inverse")
def test_it_warns_when_the_estimator_would_be_biased():
    overdispersed = Cohort(population(family="negative_binomial", dispersion=2).draw(1), marker="z")
    with pytest.warns(pysor.ModelWarning, match="the SOR fit is biased"):
        assert "do not trust" in " ".join(str(plan(source=overdispersed, n=400, method="sor", by=None)).split())


def test_the_plot_passes_through_the_table():
    result, (figure, axis) = plan(power=0.8), plt.subplots()
    assert result.plot(axis, labels={"x": "exposure"}) is figure and axis.get_ylabel() == "Power for exposure (%)"
    assert [text.get_text() for text in axis.get_legend().get_texts()] == ["Plan", "Equal split", "Simple random"]
    for line, row in zip(axis.lines, result.tidy().query("planned").itertuples(), strict=False):
        assert np.interp(row.n, *line.get_data()) == pytest.approx(100 * row.power)
    by_hand, (totals, powers) = ByHand(), axis.lines[2].get_data()
    np.testing.assert_allclose(powers, 100 * by_hand.power(np.outer(totals, by_hand.counts / 4000)), rtol=1e-3)
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "just one of"),
        ({"n": 400, "power": 0.8}, "just one of"),
        ({"budget": 400}, "needs cost"),
        ({"n": 30}, "needs 40"),
        ({"n": 4001}, "cohort_size"),
        ({"power": 80}, "below 1"),
        ({"power": 0.8, "effect": 0.01}, "No sample has a power of 80% for x"),
        ({"n": 400, "effect": [1, 2]}, "one value for each"),
        ({"n": 400, "terms": "xx"}, "no coefficient 'xx'"),
        ({"n": 400, "by": "sex"}, "not a covariate"),
        ({"n": 400, "by": "id"}, "cells"),
        ({"n": 400, "by": "time", "model": MODEL | {"CORSTR": "ar1"}}, "needs CORSTR='independence'"),
        ({"n": 400, "cost": {"z": [0], "cost": [1]}}, "no row for the cell z = 1"),
        ({"n": 400, "method": "calibrated", "expensive": "x"}, "The sampling uses x"),
        ({"n": 400, "method": "calibrated", "counts": False}, "Leave counts out"),
        ({"n": 400, "dropout": 20}, "from 0 to below 1"),
        ({"n": 400, "dropout": "~ y"}, "share of subjects"),
        ({"n": 400, "dropout": 0.2, "by": "time"}, "samples visits"),
        ({"n": 400, "dropout": 0.2, "source": Cohort(FRAME.query("time == 0"), marker="z")}, "only one visit each"),
        ({"n": 400, "model": MODEL | {"subset": "x == 1"}}, "cannot have subset"),
        ({"n": 400, "model": MODEL | {"cluster": FRAME.id // 10}}, "cannot have cluster"),
        ({"n": 400, "model": MODEL | {"dropout": "~ y"}}, "cannot have dropout"),
        ({"n": 400, "model": MODEL | {"t.reference": True}}, "cannot have t_reference"),
        ({"n": 400, "model": MODEL | {"sampling": "p"}}, "sampling comes from the design"),
        ({"n": 400, "model": MODEL | {"weights": FRAME.id % 2}}, "weights in the model are 0"),
        ({"n": 400, "model": {"y_formula": "y ~ x"}, "method": "smoothed"}, "needs w1_formula"),
        ({"n": 400, "source": FRAME}, "Population or a Cohort"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pysor.SORError, match=message):
        plan(**options)
