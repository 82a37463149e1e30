"""Table 1's medians, quartiles and standardised differences."""

import sys

import numpy as np
import pytest

import pysor
from tests.paper.test_journal import fitted as of_people
from tests.paper.test_journal import people
from tests.paper.test_table_one import fitted, study
from tests.r.test_r_live import value

QUARTILES = ["lower_quartile", "median", "upper_quartile"]


def quartiles(source):
    table = fitted().describe(["lab", "age"], by="x", median=["lab", "age"]).tidy()
    return table.query("source == @source and level == '' and variable != 'Subjects'")[QUARTILES].to_numpy()


def test_weighted_quartiles_are_surveys(r, r_package):
    r_package("survey")
    code = """library(survey); d$w <- 1 / ave(1 * d$sampled, d$x, d$level)
        design <- svydesign(~1, weights = ~w, data = d[d$sampled, ])
        one <- function(k, v) unname(coef(svyquantile(v, subset(design, x == k), 1:3 / 4, na.rm = TRUE)))
        c(sapply(0:1, one, ~lab), sapply(0:1, one, ~age))"""
    theirs = value(r, code, study().query("time == 0")[["x", "level", "sampled", "age", "lab"]])
    np.testing.assert_allclose(quartiles("weighted").ravel(), theirs, rtol=1e-12)


def test_quartiles_without_weights_are_the_usual_ones():
    first = study().query("time == 0")
    usual = first.groupby("x").age.quantile([0.25, 0.5, 0.75])
    np.testing.assert_allclose(quartiles("cohort").ravel(), usual)
    table = of_people("y ~ age", people()[:50].assign(p=0.2)).describe("age", median="age").tidy()
    np.testing.assert_allclose(table[QUARTILES][2:], [np.quantile(people().age[:50], [0.25, 0.5, 0.75])] * 2)


# From tableone 0.13.2, on those whose value is known. The last is the mean of its values for each pair of groups.
@pytest.mark.parametrize(
    ("by", "source", "expected"),
    [
        ("x", "sample", {"age": 0.094529542465, "lab": 0.435274163393, "blood": 0.112510724283, "y": 0.332702714632}),
        ("x", "weighted", {"age": 0.23424453069, "lab": 0.20880215574, "blood": 0.25722284127, "y": 0.18111466855}),
        ("blood", "sample", {"age": 0.060636922777, "lab": 0.102258805273, "y": 0.076110145488}),
        ("blood", "weighted", {"age": 0.14941076894, "y": 0.10887062689}),
    ],
)
def test_standardised_differences_are_tableones(by, source, expected):
    table = fitted().describe([*expected, "lab"], by=by, median="lab", smd=True, min_count=0).tidy()
    found = table[table["source"] == source].groupby("variable")["smd"].max()
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)


def test_a_small_group_has_no_median_and_gives_nothing_away_through_its_difference():
    data = people().assign(ward=np.where(np.arange(400) < 4, "small", np.where(people().female, "east", "west")))
    described = of_people(data=data).describe(["age", "smoke"], by="ward", median="age", smd=True)
    table = described.tidy()
    is_hidden = table.query("variable == 'Subjects' and source == 'sample'").set_index("group")["hidden"]
    medians = table.query("variable == 'age' and source == 'sample'").set_index("group")["median"]
    assert is_hidden["small"] and not is_hidden.all() and medians.isna().equals(is_hidden)
    assert table[["smd", "mean", "sd"]].isna().all(axis=None) and "hidden" in described.to_html()


def test_a_report_counts_a_factors_codes_and_keeps_rows_that_share_a_label(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    labels = {"female = 1": "Yes", "y = 1": "Yes"}
    page = of_people("y ~ factor(stage) + female + age").report(labels=labels, median="age")
    assert page.count("<th>Yes</th>") >= 2 and "stage, mean" not in page and "age, median" in page
    assert all(f"<td>{people()[name].sum()} (" in page for name in ("y", "female"))
    assert f"{people().y.sum()} events" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [({"median": "lab2"}, "not among the variables"), ({"median": "blood"}, "no median"), ({"smd": True}, "needs by")],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(pysor.SORError, match=message):
        fitted().describe(["lab", "blood"], **options)
