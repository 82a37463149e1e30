"""Clinics and other clusters of whole subjects."""

import numpy as np
import pytest
import statsmodels.api as sm

import pysor
from tests.designs import as_run, cheap, cohort, counts, fit, probabilities
from tests.samples import assert_same


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_clusters_give_the_sandwich_of_statsmodels(cov_type):
    data = as_run().query("sampled").sample(frac=1, random_state=0)
    model = {"id": "id", "cluster": "clinic", "family": "poisson", "method": "naive", "cov_type": cov_type}
    result = pysor.sor("y ~ x + time", data=data, **model)
    expected = sm.GEE.from_formula("y ~ x + time", "clinic", data, family=sm.families.Poisson()).fit(cov_type=cov_type)
    np.testing.assert_allclose(result.se_coefs, expected.bse, rtol=1e-5)
    assert set(result.influence().index) == set(data.clinic) and f"Clusters: {data.clinic.nunique()}" in str(result)


def test_with_clusters_counts_are_taken_as_known():
    everyone = as_run()
    result = fit(everyone, sampling=counts(everyone), cluster="clinic")
    known = counts(everyone).assign(probability=lambda d: counts(everyone[everyone.sampled])["count"] / d.pop("count"))
    assert_same(result, fit(everyone, sampling=known, cluster="clinic"))
    assert "the probabilities are taken as known" in " ".join(str(result).split())


@pytest.mark.parametrize("design", ["probability", "cohort", "prevalence"])
def test_the_bootstrap_resamples_whole_clusters(design):
    everyone = cohort("normal", 2400).assign(clinic=lambda d: d.id % 60, keep=lambda d: d.id % 7 > 0)
    everyone["y"] += np.random.default_rng(0).normal(0, 3, 60)[everyone.clinic]
    given = {
        "probability": {"sampling": probabilities()},
        "cohort": {"cohort": cheap(everyone), "strata": "~ x"},
        "prevalence": {"sampling": {"x": [0, 1], "prevalence": 0.2, "se": 0.02}, "z": "flag"},
    }[design] | {"method": "ipw", "subset": "keep"}
    robust, boot = (
        fit(everyone, "normal", cluster="clinic", cov_type=kind, n_boot=150, **given)
        for kind in ("robust", "bootstrap")
    )
    # 150 replicates give a standard error to about 6%.
    np.testing.assert_allclose(boot.se_coefs, robust.se_coefs, rtol=0.2)
    assert robust.se_coefs.iloc[0] > 1.3 * fit(everyone, "normal", **given).se_coefs.iloc[0]


def test_a_cohort_must_have_the_clusters_and_agree_on_them():
    everyone = as_run().assign(sampled=lambda d: d.groupby("id").sampled.transform("first"))
    with pytest.raises(pysor.SORError, match="must name a column of cohort"):
        fit(everyone, cohort=cheap(everyone).drop(columns="clinic"), strata="~ x", cluster="clinic")
    with pytest.raises(pysor.SORError, match="in another in cohort"):
        fit(everyone, cohort=cheap(everyone).assign(clinic=everyone.id % 40), strata="~ x", cluster="clinic")


def test_clusters_bring_the_t_distribution_unless_it_is_declined():
    study = {"method": "ipw", "sampling": probabilities(), "cluster": "clinic"}
    default, normal = fit(as_run(), **study), fit(as_run(), **study, t_reference=False)
    assert default.confint().equals(fit(as_run(), **study, t_reference=True).confint())
    np.testing.assert_allclose(normal.confint()["conf_high"], normal.coefs + 1.959964 * normal.se_coefs, rtol=1e-6)
    assert (default.confint()["conf_high"] > normal.confint()["conf_high"]).all()
