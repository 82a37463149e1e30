"""Which visit and which subjects each column of Table 1 is about."""

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.samples import quietly


def visits():
    """`pulse` rises by 10 at each visit, so its mean tells which visit was described."""
    rng = np.random.default_rng(8)
    people = pd.DataFrame({"id": range(300), "z": rng.binomial(1, 0.4, 300), "base": rng.normal(60, 4, 300)})
    people["chosen"] = (people.z == 1) | (people.id % 3 == 0)
    rows = people.merge(pd.DataFrame({"k": range(3)}), how="cross")
    return rows.assign(pulse=rows.base + 10 * rows.k, y=rng.normal(size=900), lab=rng.normal(size=900))


def described(data, cohort, options=None, **changes):
    with quietly():
        result = pysor.sor(
            "y ~ lab", "z ~ 1", id="id", family="normal", method="ipw", data=data, cohort=cohort, **changes
        )
    return result.describe("pulse", **options or {})


def means(table):
    return table.tidy().query("variable == 'pulse'").set_index("source")["mean"].to_dict()


def truth(rows):
    own = rows[rows.chosen]
    weights = 1 / rows.groupby("z").chosen.transform("mean")[own.index]
    found = {"sample": own.pulse.mean(), "weighted": np.average(own.pulse, weights=weights)}
    return pytest.approx(found | {"cohort": rows.pulse.mean()})


@pytest.mark.parametrize("name", ["month", "time", "visit"])
def test_a_column_does_not_order_the_visits_by_its_name_alone(name):
    rows = visits().assign(**{name: lambda d: d.id % 7 - d.k})
    table = described(rows[rows.chosen], rows)
    assert means(table) == truth(rows[rows.k == 0])
    assert "pulse in first record" in str(table) and "first row in the data" in str(table)
    assert means(described(rows[rows.chosen], rows, waves=name)) == truth(rows[rows.k == 2])


def test_a_schedule_that_the_subjects_share_orders_the_visits_and_is_named():
    rows = visits().assign(visit=lambda d: d.k).sample(frac=1, random_state=1)
    table = described(rows[rows.chosen], rows)
    assert means(table) == truth(rows[rows.k == 0])
    assert "row with the lowest visit" in str(table)


@pytest.mark.parametrize("is_data", [True, False])
@pytest.mark.parametrize("first", [0, 1])
def test_a_first_visit_that_lacks_a_covariate_is_still_the_first(is_data, first):
    rows = visits().sample(frac=1, random_state=1)
    rows["lab"] = rows.lab.where(rows.chosen & ((rows.k != first) | (rows.id % 2 == 0)))
    subset = "k > 0" if first else None
    table = described(rows if is_data else rows[rows.chosen], rows, waves="k", sampled="chosen", subset=subset)
    assert means(table) == truth(rows[rows.k == first])
    assert "pulse at first visit" in str(table) and "same visit" not in str(table)
    assert ("first visit in the subgroup" in str(table)) == bool(first)


@pytest.mark.parametrize(
    ("changes", "visit", "words"),
    [
        ({"waves": "k", "weights": "later"}, 1, "at first visit in the subgroup,"),
        ({"subset": "k > 0"}, 1, "in first record in the subgroup,"),
        ({"waves": "k", "subset": "k < 2"}, 0, "at first visit,"),
    ],
)
def test_the_row_says_so_if_the_subgroup_starts_after_the_first_visit(changes, visit, words):
    rows = visits().assign(later=lambda d: 1 * (d.k > 0))
    table = described(rows, rows, sampled="chosen", **changes)
    assert means(table) == truth(rows[rows.k == visit])
    assert f"pulse {words}" in str(table)


def test_the_table_says_when_the_cohort_is_at_another_visit():
    rows = visits()
    late = rows[rows.chosen & ((rows.k > 0) | (rows.id % 2 == 0))]
    for cohort in (rows, rows[rows.k == 0]):
        assert "may not be about the same visit" in str(described(late, cohort, waves="k"))
    assert "may not be about the same visit" in str(described(rows[rows.chosen], rows[::-1]))


@pytest.mark.parametrize("is_data", [True, False])
@pytest.mark.parametrize("subset", [None, "base > 58"])
def test_weights_of_zero_mark_the_subgroup_in_the_cohort_too(is_data, subset):
    rows = visits().query("k == 0").assign(w=lambda d: d.id % 4)

    def table(frame):
        return described(frame if is_data else frame[frame.chosen], frame, sampled="chosen", weights="w", subset=subset)

    assert means(table(rows))["cohort"] == pytest.approx(rows.query(f"w > 0 and {subset or 'k == 0'}").pulse.mean())
    assert "cohort" not in means(table(rows.assign(w=rows.w * rows.chosen)))


def test_a_group_with_equal_weights_has_the_samples_own_quartiles():
    rows = visits().query("k == 0")
    table = described(rows[rows.chosen], rows, {"by": "z", "median": "pulse"}).tidy()
    found = table.query("variable == 'pulse' and source == 'weighted'")[["lower_quartile", "median", "upper_quartile"]]
    np.testing.assert_allclose(found, rows[rows.chosen].groupby("z").pulse.quantile([0.25, 0.5, 0.75]).unstack())


def test_a_variable_that_starts_after_the_first_visit_is_lacking_only_if_the_unsampled_lack_it():
    rows = visits().assign(pulse=lambda d: d.pulse.where(d.k > 0))
    table = described(rows, rows, sampled="chosen", waves="k")
    assert "Not available" not in str(table)
    assert table.tidy().query("variable == 'pulse' and source == 'cohort'")["n"].tolist() == [300]
    rows = rows.assign(pulse=rows.pulse.where(rows.chosen))
    assert "Not available for the whole cohort: pulse at first visit." in str(
        described(rows, rows, sampled="chosen", waves="k")
    )
