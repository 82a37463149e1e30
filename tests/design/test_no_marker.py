"""Samples that were drawn with no marker."""

import pickle

import numpy as np
import pytest

import pysor
from tests import samples
from tests.designs import CHANCES, cheap, cohort, counts, fit, probabilities
from tests.samples import assert_same


def test_without_a_marker_the_cells_come_from_the_strata_the_table_or_a_column():
    everyone = cohort().assign(p=lambda d: CHANCES[d.x, d.level])
    plain = {"w1_formula": None, "w2_formula": "~ 1", "method": "ipw"}
    expected = fit(everyone, cohort=cheap(everyone), strata="~ x", method="ipw")
    assert_same(fit(everyone, cohort=cheap(everyone), strata="~ x + screen", **plain), expected)
    assert_same(fit(everyone, sampling=counts(everyone), **plain), expected)
    by_column = fit(everyone, sampling="p", **plain)
    assert_same(by_column, fit(everyone, sampling=probabilities(), method="ipw"))
    np.testing.assert_allclose(by_column.row_weights(), 1 / everyone.p[everyone.sampled])
    assert "each with its own known probability" in str(by_column)
    assert_same(pickle.loads(pickle.dumps(by_column.check())).recommended, by_column.check().recommended)
    with pytest.raises(pysor.SORError, match="Name Z"):
        by_column.sensitivity()


def test_a_column_of_probabilities_that_z_decides_serves_sor():
    data = samples.sample("poisson").assign(p=lambda d: np.where(d.z, 0.6, 0.1))
    assert_same(samples.fit(data, pi1_pi0_ratio=1, sampling="p"), samples.fit(data))


def test_a_simple_random_sample_can_be_calibrated():
    everyone = cohort("normal", 1500).assign(sampled=lambda d: d.id % 5 == 0)
    model = {"w1_formula": None, "w2_formula": "~ 1", "cohort": cheap(everyone), "calibrate": "~ score"}
    result = fit(everyone, "normal", method="calibrated", **model)
    np.testing.assert_allclose(result.ipw().coefs, result.naive().coefs)
    assert (result.se_coefs < 0.85 * result.ipw().se_coefs).all()
    assert result.row_weights().sum() == pytest.approx(len(everyone))


def test_plain_gee_has_no_use_for_the_levels_of_z():
    everyone = cohort()
    assert_same(fit(everyone, method="naive"), fit(everyone, z="flag", method="naive"))
