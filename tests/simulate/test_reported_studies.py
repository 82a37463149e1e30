"""The figures of a simulated study, each against a known truth or its definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pysor import simulate

REPLICATES = 40


@pytest.fixture(scope="module")
def cohort():
    """A rare exposure with a large effect, so that a sample with as many exposed as unexposed has too high a mean."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"id": np.arange(4000), "x": 1 * (rng.random(4000) < 0.1), "w": rng.normal(size=4000)})
    data["y"] = 3 * data.x + 0.15 * data.w + rng.normal(size=4000)
    return data.assign(z=1 * (rng.random(4000) < 0.3 + 0.2 * (data.y > 1)))


@pytest.fixture(scope="module")
def study(cohort):
    return simulate.study(
        simulate.Cohort(cohort, marker="z"),
        [simulate.SRS(300), simulate.EAVS(300, by="x")],
        {"y_formula": "y ~ w", "w1_formula": "z ~ 1", "family": "normal"},
        analyses={"naive": simulate.Analysis("naive"), "IPW": simulate.Analysis("ipw")},
        replicates=REPLICATES,
        level=0.8,
        progress=False,
    )


def test_a_studys_ipw_undoes_the_strata_as_well_as_the_marker(cohort, study):
    slope, intercept = np.polyfit(cohort.w, cohort.y, 1)
    np.testing.assert_allclose(study.truth, [intercept, slope], atol=1e-8)
    table = study.tidy().set_index(["design", "analysis", "term"])
    weighted, naive = (table.loc["EAVS", name, "(Intercept)"] for name in ("IPW", "naive"))
    assert abs(weighted["bias"]) < 4 * weighted["bias_mcse"] < 0.1
    # Half of the sample is exposed, against a tenth of the cohort.
    assert naive["bias"] == pytest.approx(3 * (0.5 - 0.1), abs=0.1)


def test_a_studys_table_follows_from_its_estimates(study):
    groups = study.estimates.groupby(["design", "analysis", "term"])
    table = study.tidy().set_index(["design", "analysis", "term"])
    assert len(table) == 8
    for key, own in groups:
        truth = study.truth[key[2]]
        low, high = stats.norm(own.estimate, own.std_error).interval(0.8)
        coverage, power = np.mean((low <= truth) & (truth <= high)), np.mean((low > 0) | (high < 0))
        expected = {
            "truth": truth,
            "fits": REPLICATES,
            "failed": 0,
            "bias": np.mean(own.estimate) - truth,
            "bias_mcse": stats.sem(own.estimate),
            "sd": np.std(own.estimate, ddof=1),
            "mean_se": np.mean(own.std_error),
            "coverage": coverage,
            "coverage_mcse": stats.binom(REPLICATES, coverage).std() / REPLICATES,
            "power": power,
            "power_mcse": stats.binom(REPLICATES, power).std() / REPLICATES,
            "efficiency": np.var(groups.get_group(("SRS", "naive", key[2])).estimate) / np.var(own.estimate),
        }
        assert table.loc[key, list(expected)].to_dict() == pytest.approx(expected)


def test_the_error_of_an_efficiency_is_its_infinitesimal_jackknife(study):
    slopes = study.estimates.query("term == 'w'").pivot(index="replicate", columns=["design", "analysis"])["estimate"]
    table = study.tidy().set_index(["design", "analysis", "term"])

    def efficiency(pair, weights):
        return np.cov(slopes["SRS", "naive"], aweights=weights, ddof=0) / np.cov(slopes[pair], aweights=weights, ddof=0)

    for pair in slopes:
        effects = [
            (efficiency(pair, 1 + step) - efficiency(pair, 1 - step)) / 2e-5 for step in 1e-5 * np.eye(REPLICATES)
        ]
        assert table.loc[(*pair, "w"), "efficiency_mcse"] == pytest.approx(np.linalg.norm(effects), abs=1e-6)
