"""Populations, designs and studies."""

import argparse
from functools import cache, partial

import numpy as np
import pytest
from scipy import stats

import pysor
from pysor import simulate
from pysor.simulate import AVS, EAVS, ES, SRS, Analysis, Visits
from validation import paper
from validation.scenarios import count_population, studied

MARKER = "plogis(-3 + y)"
MODEL = {
    "y_formula": "y ~ x + time",
    "w1_formula": "z ~ I(time > 0)",
    "w2_formula": "~ I(time > 0)",
    "family": "poisson",
}


@cache
def population(subjects=4000, **changes):
    options = {"family": "poisson", "correlation": 0.4, "marker": MARKER} | changes
    return simulate.Population(simulate.panel(subjects, 3, x=0.3), "y ~ x + time", [0, 0.4, -0.1], **options)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"family": "binomial"}, lambda m: m * (1 - m)),
        ({"family": "binomial", "trials": 5}, lambda m: m * (1 - m / 5)),
        ({"family": "poisson"}, lambda m: m),
        ({"family": "negative_binomial", "dispersion": 0.5}, lambda m: m + m**2 / 2),
        ({"family": "normal", "dispersion": 2}, lambda m: 2),
        ({"family": "gamma", "link": "log", "dispersion": 0.5}, lambda m: m**2 / 2),
        ({"family": "inverse_gaussian", "link": "log", "dispersion": 0.2}, lambda m: m**3 / 5),
    ],
)
def test_responses_have_the_stated_means_variances_and_correlation(options, variance, structure):
    data = population(30_000, structure=structure, **options).draw(1)
    mean = 0.4 * data.x - 0.1 * data.time
    if options["family"] != "normal":
        mean = options.get("trials", 1) / (1 + np.exp(-mean)) if options["family"] == "binomial" else np.exp(mean)
    e = ((data.y - mean) / np.sqrt(variance(mean))).to_numpy().reshape(-1, 3)
    products = e[:, 1] * (e[:, 0] + e[:, 2]) / 2 if structure == "ar1" else (e.sum(1) ** 2 - (e**2).sum(1)) / 6
    for values, expected in ((e.mean(1), 0), ((e**2).mean(1), 1), (products, 0.4)):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.parametrize(
    ("design", "cells"), [(SRS(800), []), (ES(800, "x"), ["x"]), (AVS(800), ["z"]), (EAVS(800, "x"), ["x", "z"])]
)
def test_designs_split_their_subjects_equally_and_state_their_probabilities(design, cells):
    cohort = population(20_000).draw(1)
    drawn = design.draw(simulate.Cohort(cohort.sample(frac=1, random_state=0), marker="z"), 2)
    assert (drawn.groupby("id").size() == 3).all()
    everyone, chosen = (frame[frame.time == 0].assign(one=1) for frame in (cohort, drawn))
    for key, group in chosen.groupby(["one", *cells]):
        share = 800 / 2 ** len(cells)
        assert abs(len(group) - share) < 4 * np.sqrt(share)
        np.testing.assert_allclose(
            group.pi0 * group.ratio**group.z, share / len(everyone.groupby(["one", *cells]).get_group(key))
        )


def test_visits_are_drawn_by_their_own_marker():
    drawn = Visits(1, 0.1).draw(population(level="observation", marker=lambda d: d.y > 2))
    assert (drawn.z == (drawn.y > 2)).all() and (drawn.ratio == 10).all()
    flagged = 4000 * sum(
        p * stats.poisson(np.exp(0.4 * x - 0.1 * t)).sf(2) for t in range(3) for x, p in enumerate([0.7, 0.3])
    )
    assert drawn.z.sum() == pytest.approx(flagged, rel=0.15)
    assert (drawn.z == 0).sum() == pytest.approx((12_000 - flagged) / 10, rel=0.15)


def small_study(**options):
    return simulate.study(population(), [SRS(150), AVS(150)], MODEL, **{"replicates": 12, "progress": False} | options)


def test_a_study_reports_its_replicates(capsys):
    analyses = {"naive": Analysis("naive", designs="SRS"), "SOR": Analysis("sor", designs="AVS")}
    result = small_study(replicates=40, progress=True, analyses=analyses)
    assert "40/40" in capsys.readouterr().err
    row = result.tidy().set_index(["design", "analysis", "term"]).loc["AVS", "SOR", "x"]
    own, base = (
        result.estimates.query(f"design == '{d}' and analysis == '{a}' and term == 'x'")
        for d, a in (("AVS", "SOR"), ("SRS", "naive"))
    )
    assert (row.bias, row.bias_mcse) == pytest.approx((own.estimate.mean() - 0.4, stats.sem(own.estimate)))
    assert row.coverage == (abs(own.estimate - 0.4) < 1.959964 * own.std_error).mean()
    assert row.power == (abs(own.estimate) > 1.959964 * own.std_error).mean()
    assert row.efficiency == pytest.approx(base.estimate.var() / own.estimate.var())
    # For normal estimates the error of a log ratio of variances is about 2 / sqrt(n).
    assert row.efficiency_mcse / row.efficiency == pytest.approx(2 / np.sqrt(40), rel=0.35)
    assert f"{row.efficiency:.2f}" in str(result)


def test_failed_fits_are_counted():
    with pytest.warns(pysor.ConvergenceWarning, match="6 of 12 fits failed"):
        result = small_study(
            replicates=3, analyses={"good": Analysis(), "bad": Analysis(maxit=1, tol=1e-14, CORSTR="ar1")}
        )
    assert result.tidy().groupby("analysis")["failed"].max().to_dict() == {"bad": 3, "good": 0}
    assert "did not converge" in result.failures["cause"][0]


def test_a_cohorts_truth_is_its_own_fit():
    cohort = population().draw(3)
    result = simulate.study(
        simulate.Cohort(cohort.assign(z=cohort.z.map({0: "no", 1: "yes"})), marker="z"),
        [AVS(200)],
        MODEL,
        replicates=2,
        progress=False,
    )
    np.testing.assert_allclose(result.truth, pysor.sor(**MODEL, id="id", data=cohort).coefs, atol=1e-7)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: population(correlation=0.99, family="binomial"), "out of reach"),
        (lambda: population(marker="y"), "must be a probability"),
        (lambda: small_study(analyses={"a": Analysis(link="identity")}), "cannot be compared"),
        (lambda: small_study(truth=[1, 2]), "one value for each"),
        (lambda: simulate.study(population(), [AVS(9), AVS(9)], MODEL), "same design twice"),
        (lambda: population(dispersion=2), "no dispersion"),
        (lambda: AVS(10**4).draw(population()), "one has only"),
        (lambda: ES(100, "time").draw(population()), "changes within a subject"),
        (lambda: AVS(100).draw(population(level="observation")), "Use Visits"),
        (lambda: small_study(replicates=2, analyses={"a": Analysis(y_formula="y ~ nothing")}), "Every fit.*nothing"),
    ],
)
def test_what_cannot_be_simulated_is_refused(attempt, message):
    with pytest.raises(pysor.SORError, match=message):
        attempt()


@pytest.fixture(scope="module")
def table_1():
    """Tables 2 and 3 are left to `python -m validation paper`. They add only a misstated ratio, tested exactly."""

    def first_table_only(*args, analyses, **options):
        return studied(*args, analyses={name: one for name, one in analyses.items() if one.multiple == 1}, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paper, "studied", first_table_only)
        # Each subject is sampled by itself, so the estimates have the same distribution from a smaller population.
        patch.setattr(paper, "count_population", partial(count_population, subjects=10_000))
        return paper.subject_level(argparse.Namespace(replicates=40, jobs=1), 0.15)


def intercepts_agree(cells):
    return cells.query("analysis == 'SOR' and measure == 'bias' and term == '(Intercept)'")["within"].tolist()


def test_the_papers_first_table_in_short(table_1):
    cells = paper.cells(table_1)
    assert cells["within"].mean() >= 0.9 and intercepts_agree(cells) == [True, True]


def test_the_short_table_fails_with_the_correction_switched_off(table_1):
    uncorrected = table_1.query("analysis == 'naive'").assign(analysis="SOR")
    assert intercepts_agree(paper.cells(uncorrected)) == [False, False]
