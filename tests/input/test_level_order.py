"""A level keeps its place: in time for waves, and in the numbering of a factor within a subgroup."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pysor
from pysor.study.waves import rank_with_last_wave
from tests.samples import fit, quietly


def assert_same_numbers(found, expected):
    np.testing.assert_allclose([found.coefs, found.se_coefs], [expected.coefs, expected.se_coefs], rtol=1e-7)


def with_waves(counts, labels):
    return counts.assign(wave=pd.Categorical.from_codes(counts.time.astype(int), labels, ordered=True))


@pytest.mark.parametrize("labels", [[11, 12, 1, 2], ["98", "99", "00", "01"]])
def test_the_correlation_follows_ordered_waves_whose_numbers_wrap(counts, labels):
    with pytest.warns(pysor.DataWarning, match="categories in their order"):
        found = fit(with_waves(counts, labels), waves="wave", CORSTR="ar1")
    assert_same_numbers(found, fit(counts, waves="time", CORSTR="ar1"))


def test_numbers_that_fall_or_were_sorted_as_text_keep_their_spacing(counts):
    counts = counts.assign(month=np.array([0, 3, 6, 12])[counts.time.astype(int)])
    expected = fit(counts, waves="month", CORSTR="ar1")
    assert_same_numbers(fit(with_waves(counts, [12, 9, 6, 0]), waves="wave", CORSTR="ar1"), expected)
    as_text = counts.assign(wave=pd.Categorical(counts.month.astype(str), ordered=True))
    with pytest.warns(pysor.DataWarning, match="alphabetical"):
        assert_same_numbers(fit(as_text, waves="wave", CORSTR="ar1"), expected)


@pytest.mark.parametrize("labels", [[11, 12, 1, 2], ["11", "12", "1", "2"]])
def test_last_wave_has_its_place_among_numbers_that_wrap(labels):
    waves = pd.Series(pd.Categorical(labels, labels, ordered=True))
    assert list(rank_with_last_wave(waves, pd.Series([11, 12, 1, 2]))[2]) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("as.numeric(factor(time))", "I(time + 1)"),
        ("as.integer(ordered(factor(time)))", "I(time + 1)"),
        ("as.numeric(interaction(time, x))", "I(time + 1 + 4 * x)"),
        ("relevel(factor(time), ref = 3)", "I(time == 0) + I(time == 3)"),
        ("relevel(factor(time), ref = 2)", "I(time == 2) + I(time == 3)"),
        ("C(factor(time), treatment, base = 3)", "I(time == 0) + I(time == 3)"),
        ("factor(time, labels = c('a', 'b', 'b', 'a'))", "I(time == 2)"),
    ],
)
def test_a_subgroup_does_not_renumber_levels(counts, term, by_hand):
    with quietly():
        found, expected = (fit(counts, y_formula=f"y ~ {each}", subset="time != 1") for each in (term, by_hand))
    assert_same_numbers(found, expected)
    new = counts[counts.time == 3].head()
    np.testing.assert_allclose(found.predict(new)["estimate"], expected.predict(new)["estimate"], rtol=1e-7)


def test_labels_may_name_a_level_that_missing_values_removed():
    data = {"stage": [1, 2, 3, 3], "x": [np.nan, 1, 2, 3]}
    with quietly():
        matrix = pysor.model_matrix("~ x + factor(stage, labels = c('I', 'II', 'III'))", data=data)
    assert matrix.columns[-1].endswith(")III") and list(matrix.iloc[:, -1]) == [0, 1, 1]


def visits_named(names, **changes):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(200), 3), "visit": names * 200, "y": rng.normal(size=600)})
    return pysor.sor("y ~ 1", id="id", waves="visit", family="normal", method="naive", data=data, **changes)


def test_named_visits_with_uneven_times_are_not_spaced_evenly_in_silence():
    uneven = ["baseline", "month 1", "month 12"]
    for changes in ({"CORSTR": "ar1"}, {"CORSTR": "fixed", "corr_mat": np.eye(13)}):
        with pytest.warns(pysor.DataWarning, match="evenly spaced, one step apart"):
            visits_named(uneven, **changes)
    assert visits_named(uneven, CORSTR="unstructured").notes == []
    assert visits_named(uneven, CORSTR="fixed", corr_mat=np.eye(3)).notes == []
    assert visits_named(["baseline", "6 months", "1 year"], CORSTR="ar1").notes == []


def test_the_levels_of_pandas_cut_may_be_given_as_they_are():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"band": pd.cut(rng.uniform(5, 120, 300), [5, 10, 100, 120]), "y": rng.normal(size=300)})
    result = pysor.sor("y ~ band", family="normal", method="naive", data=data)
    at = {"band": list(data.band.cat.categories)}
    expected = data.groupby("band", observed=True).y.mean()
    np.testing.assert_allclose(result.predict(at).estimate, expected)
    np.testing.assert_allclose(result.marginal_means(at).tidy().estimate, expected)


@pytest.mark.skipif(not hasattr(pa, "string_view"), reason="pyarrow has the type from version 16")
def test_text_that_arrow_holds_as_views_is_text():
    table = pa.table({"y": np.arange(60.0) % 7, "g": pa.array(["a", "b"] * 30, pa.string_view())})
    viewed = pysor.sor("y ~ g", family="normal", method="naive", data=table.to_pandas(types_mapper=pd.ArrowDtype))
    assert viewed.coefs["gb"] == pytest.approx(np.diff((np.arange(60) % 7).reshape(-1, 2).mean(axis=0))[0])


def test_a_factor_is_not_blamed_for_the_rows_that_another_column_leaves_out():
    data = pd.DataFrame({"year": [1, 2, 3] * 100, "y": np.arange(300.0) % 7, "x": np.arange(300.0) % 11})
    with pytest.warns(pysor.DataWarning, match=r"100 of 300 rows were left out for missing values \(x: 100\)"):
        pysor.sor(
            "y ~ x + factor(year)", family="normal", method="naive", data=data.assign(x=data.x.where(data.year > 1))
        )
