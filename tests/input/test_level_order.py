"""A level keeps its place: in time for waves, and in the numbering of a factor within a subgroup."""

import numpy as np
import pandas as pd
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
