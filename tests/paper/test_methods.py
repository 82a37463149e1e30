"""The methods paragraph says what happened, and nothing else."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.results.accounting import account_of
from pysor.results.paper.methods import Methods
from tests import designs
from tests.as_run import declared, recorded
from tests.paper.test_table_one import DESIGNS, fitted
from tests.samples import fit, quietly


def test_the_methods_count_the_rows_left_out_and_name_the_errors(counts):
    data = counts.assign(y=counts.y.mask(counts.index % 200 == 1))
    with quietly():
        result = fit(data, method="ipw", cov_type="bootstrap", n_boot=20, progress=False)
        unfinished = fit(counts, maxit=1)
    assert f"left out {data.y.isna().sum()} observation" in result.methods_text(min_count=0)
    assert "left out some observations" in result.methods_text() and "20 bootstrap samples" in result.methods_text()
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


@pytest.mark.parametrize("design", [*DESIGNS, "declared", "gaps"])
def test_every_sentence_reads_with_any_of_its_counts_hidden(design):
    if design in DESIGNS:
        result = fitted(design)
    else:
        result = declared(recorded(), **{} if design == "declared" else {"sampled": None, "nonresponse": None})
    account = replace(account_of(result._fitted, compares=False), min_count=5)
    places = [("design", name) for name in ("in_cohort", "chosen", "with_data")]
    places += [("sizes", name) for name in ("incomplete_rows", "incomplete_subjects", "late_rows")]
    places += [("follow_up", name) for name in ("subjects", "ended_early")]
    places = [(part, name) for part, name in places if getattr(getattr(account, part), name) is not None]
    for counts in product([77, "few", "hidden"], repeat=2):
        for k in range(len(places)):
            changed = account
            for j, (part, name) in enumerate(places):
                changed = replace(changed, **{part: replace(getattr(changed, part), **{name: counts[j == k]})})
            text = Methods.of(changed).paragraph
            assert not re.search(r"(,|had|out|lost) (subjects|visits|observations)|None|hidden|few\b|  ", text), text


def test_calibration_that_changes_nothing_says_so():
    everyone = designs.cohort("normal")
    given = everyone[["id", "time", "x"]]
    result = pysor.sor(
        "y ~ x", id="id", family="normal", data=everyone[everyone.id % 3 == 0], cohort=given, method="calibrated"
    )
    np.testing.assert_allclose(result.coefs, result.ipw().coefs)
    assert "Calibration changed nothing" in str(result) and "left the weights as they were" in result.methods_text()


def with_zero_weights(data, **changes):
    design = {"sampling": "p", "method": "ipw", "id": "id", "family": "normal", "weights": "w"} | changes
    with quietly():
        return pysor.sor("y ~ x", "z ~ 1", data=data, **design)


def two_visits():
    """Of 200 subjects, 120 have a weight above 0."""
    rng = np.random.default_rng(5)
    rows = pd.DataFrame({"id": np.arange(400) // 2, "visit": np.arange(400) % 2, "z": np.arange(400) // 2 % 2})
    return rows.assign(x=rng.normal(size=400), y=rng.normal(size=400), p=0.2 + 0.5 * rows.z, w=1 * (rows.id < 120))


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"sampling": None, "pi1_pi0_ratio": 3.5},
        {"sampling": pd.DataFrame({"z": [0, 1], "probability": [0.2, 0.7]})},
    ],
)
def test_subjects_with_a_weight_of_zero_were_sampled_all_the_same(design, tmp_path):
    rows = two_visits().query("visit == 0 or id % 4 > 0")
    result = with_zero_weights(rows, waves="visit", **design)
    text = result.methods_text()
    assert "The sample had 200 subjects, " in text and "Of the 120 subjects in the subgroup, 30 had no" in text
    assert "the subgroup with w > 0, which had 210 observations of 120 subjects" in text
    assert "from a whole sample of 350 rows of 200 subjects" in str(result) and "Sampled" not in str(result)
    assert "restricted to the subgroup" in str(result.describe("x"))
    result.save(tmp_path / "fit.json")
    assert pysor.load(tmp_path / "fit.json").methods_text() == text


def test_sampled_visits_with_a_weight_of_zero_are_counted():
    rows = two_visits().assign(z=lambda d: d.visit, p=lambda d: 0.2 + 0.5 * d.visit)
    assert "The sample had 400 visits" in with_zero_weights(rows).methods_text()


def test_incomplete_subjects_with_a_weight_of_zero_are_not_said_to_be_sampled():
    rows = two_visits()
    text = with_zero_weights(rows.assign(x=rows.x.where(rows.w > 0))).methods_text()
    assert "had 120 subjects with usable data" in text and "left out 80 subjects with a weight of 0" in text
    text = with_zero_weights(rows.assign(x=rows.x.where(rows.id < 150))).methods_text()
    assert "had 150 subjects with usable data" in text and "subgroup" in text


def test_a_few_subjects_with_a_weight_of_zero_are_not_given_away():
    text = with_zero_weights(two_visits().assign(w=lambda d: 1 * (d.id > 1))).methods_text()
    assert "198 subjects" in text and "200 subjects" not in text and "400" not in text
