"""The methods paragraph says what happened, and nothing else."""

import numpy as np
import pytest

import pysor
from tests import designs
from tests.samples import fit, quietly


def test_the_methods_count_the_rows_left_out_and_name_the_errors(counts):
    data = counts.assign(y=counts.y.mask(counts.index % 200 == 1))
    with quietly():
        result = fit(data, method="ipw", cov_type="bootstrap", n_boot=20, progress=False)
        unfinished = fit(counts, maxit=1)
    assert f"left out {data.y.isna().sum()} observation" in result.methods_text(min_count=0)
    assert (
        "left out fewer than 5 observation" in result.methods_text() and "20 bootstrap samples" in result.methods_text()
    )
    with pytest.raises(pysor.SORError, match="did not converge"):
        unfinished.methods_text()


def test_the_methods_and_the_notes_count_whole_subjects_and_rows_outside_the_subgroup(counts):
    data = counts.assign(y=counts.y.mask(counts.id % 10 == 0))
    gone, subjects = data[data.y.isna()], data.dropna().id.nunique()
    with quietly():
        result = fit(data, method="ipw", y_formula="y ~ time", subset="x == 1", w1_formula="z ~ 1")
    text = result.methods_text()
    assert f"had {subjects} subjects with usable data" in text
    assert f"whole sample, we left out {len(gone)} observations with a missing value" in text
    assert f"and so lost {gone.id.nunique()} subjects" in text
    assert f"Outside the subgroup, {(gone.x == 0).sum()} rows have missing values" in str(result)


def test_calibration_that_changes_nothing_says_so():
    everyone = designs.cohort("normal")
    given = everyone[["id", "time", "x"]]
    result = pysor.sor(
        "y ~ x", id="id", family="normal", data=everyone[everyone.id % 3 == 0], cohort=given, method="calibrated"
    )
    np.testing.assert_allclose(result.coefs, result.ipw().coefs)
    assert "Calibration changed nothing" in str(result) and "left the weights as they were" in result.methods_text()
