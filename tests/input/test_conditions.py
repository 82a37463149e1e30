"""A column in a condition gets the checks that it gets in a formula."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import pysor

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"id": range(600), "x": RNG.normal(size=600), "stage": RNG.integers(1, 4, 600)})
DATA = DATA.assign(y=DATA.x + RNG.normal(size=600), z=RNG.binomial(1, 0.4, 600))
REGION = DATA.stage.map({1: "north", 2: "south", 3: "west"})


def fit(data, **changes):
    return pysor.sor("y ~ x", "z ~ 1", family="normal", method="ipw", pi1_pi0_ratio=3, data=data, **changes)


def uses_of(condition, data):
    return [
        lambda: fit(data, subset=condition),
        lambda: fit(data.assign(y=data.y.where(data.id > 0)), sampled=condition),
        lambda: fit(data).sensitivity([2], where=condition),
    ]


@pytest.mark.filterwarnings("ignore::pysor.SORWarning")
@pytest.mark.parametrize(
    ("column", "condition", "words"),
    [
        (REGION.where(DATA.id > 200, REGION + " "), 'g == "north"', "north "),
        (REGION.where(DATA.id > 200, "NA"), 'g != "north"', "taken as a level"),
        (DATA.stage.map({1: 5, 2: 5.7, 3: 6.5}).astype("float32").astype(float), "g >= 5.7", "5.7"),
    ],
)
def test_a_doubtful_column_is_named(column, condition, words):
    for use in uses_of(condition, DATA.assign(g=column)):
        with pytest.warns(pysor.DataWarning, match=words):
            use()


def test_a_labelled_column_is_not_compared_with_its_code_in_silence(tmp_path):
    pyreadstat.write_dta(DATA, tmp_path / "a.dta", variable_value_labels={"stage": {1: "Low", 2: "Mid", 3: "High"}})
    data = pysor.read_table(tmp_path / "a.dta")
    with pytest.warns(pysor.DataWarning, match="stage"):
        fit(data, subset="stage != 1")
    assert fit(data, subset='stage != "Low"').nobs == (DATA.stage != 1).sum()


def test_ids_of_twenty_digits_stay_apart():
    barcodes = pl.Series([str(10**19 + k // 2) for k in DATA.id]).cast(pl.Int128)
    result = fit(pl.DataFrame(DATA.to_dict("list")).with_columns(barcode=barcodes), id="barcode")
    np.testing.assert_allclose(result.se_coefs, fit(DATA, id=DATA.id // 2).se_coefs)


@pytest.mark.parametrize("levels", [["No", "Yes"], ["Yes", "No"], None])
def test_a_column_of_no_and_yes_is_a_condition(levels):
    words = (DATA.stage > 1).map({False: "No", True: "Yes"})
    data = DATA.assign(late=words if levels is None else pd.Categorical(words, levels))
    assert fit(data, subset="late").nobs == fit(data, sampled="late").nobs == (DATA.stage > 1).sum()
    with pytest.raises(pysor.SORError, match=r"true for no row.*none of its levels is one \("):
        fit(data, sampled="late == 1")
