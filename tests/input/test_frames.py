"""Ordinary frames give the same fit as the clean data."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pysor
from tests.samples import arguments, assert_same, fit, sample

AR1 = {"CORSTR": "ar1", "waves": "time"}
FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "interleaved": lambda d: d.sort_values(["time", "id"]),
    "text ids": lambda d: d.assign(id="s" + d.id.astype(str)),
    "float ids": lambda d: d.assign(id=d.id / 7),
    "category ids": lambda d: d.assign(id=pd.Categorical(d.id, range(999, -1, -1))),
    "ids past 2^53": lambda d: d.assign(id=d.id + 2**60),
    "nullable ids past 2^53": lambda d: d.assign(id=(d.id + 2**60).astype("Int64")),
    "ids past 2^64": lambda d: d.assign(id=[2**70 + k for k in d.id]),
    "mixed ids": lambda d: d.assign(id=[k if k % 2 else f"s{k}" for k in d.id]),
    "extension arrays": lambda d: {name: d[name].array for name in d},
    "duplicated index": lambda d: d.set_axis(d.id // 9),
    "multi-level index": lambda d: d.set_index(["id", "time"], drop=False),
    "id only in the index": lambda d: d.set_index(["id", "time"]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": lambda d: dict(d.sample(frac=1, random_state=0).items()),
    "records": lambda d: d.to_records(),
    "float32": lambda d: d.astype("float32"),
    "small integers": lambda d: d.astype({"y": "uint8", "time": "uint8", "x": "int8"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=[Decimal(int(v)) for v in d.x]),
    "logical Z": lambda d: d.assign(z=d.z == 1),
    "text Z": lambda d: d.assign(z=d.z.map({0: "no", 1: "Yes"})),
    "factor Z": lambda d: d.assign(z=pd.Categorical.from_codes(d.z, ["not referred", "Referred"])),
    "logical covariate": lambda d: d.assign(x=d.x == 1),
    "nullable text covariate": lambda d: d.assign(x=d.x.map({0: "a", 1: "B"}).astype("string")),
    "polars enum": lambda d: pl.from_pandas(d).with_columns(
        x=pl.Series(d.x.map({0: "z", 1: "a"}).tolist(), dtype=pl.Enum(["z", "a"]))
    ),
    "junk in unused columns": lambda d: d.assign(age=None, when=pd.Timestamp(0), other=[[1]] * len(d)),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_fit(counts, form):
    assert_same(fit(FORMS[form](counts), **AR1), fit(counts, **AR1))


@pytest.mark.parametrize(
    "name", ["weights", "waves", "lambda", "C", "age.base", "body mass", "größe", "pi", "T", "log"]
)
def test_awkward_column_names(counts, name):
    quoted = f"`{name}`" if " " in name else name
    result = fit(
        counts.rename(columns={"x": name}), y_formula=f"y ~ {quoted} + time", w1_formula=f"z ~ {quoted} + time"
    )
    assert_same(result, fit(counts))
    assert result.coefnames[1] == quoted


def test_the_second_level_is_one_and_the_summary_says_so():
    data = sample("binomial")
    result = fit(data.assign(y=pd.Categorical.from_codes(data.y, ["not ill", "ill"])), "binomial")
    assert_same(result, fit(data, "binomial"))
    assert "y is 1 for 'ill'" in str(result.summary())


def test_one_mask_and_one_warning_for_missing_values(counts):
    row = np.arange(len(counts))
    lost = counts.id == counts.id.iloc[-1]
    counts = counts.assign(ratio=6.0, w=1 + counts.id % 2, site=np.where(lost, "gone", np.where(row % 3, "a", "b")))
    holes = {
        "y": lost,
        "x": row == 3,
        "z": row == 9,
        "id": row == 14,
        "ratio": row == 20,
        "w": row == 21,
        "age": row < 2,
    }
    dirty = counts.assign(**{name: counts[name].astype(object).mask(mask, None) for name, mask in holes.items()})
    model = {
        "y_formula": "y ~ x + site + scale(age)",
        "w2_formula": "~ ns(age, 2)",
        "pi1_pi0_ratio": "ratio",
        "weights": "w",
    }
    with pytest.warns(pysor.DataWarning) as caught:
        result = fit(dirty, CORSTR="exchangeable", **model)
    kept = ~np.any(list(holes.values()), axis=0)
    assert_same(result, fit(counts[kept], CORSTR="exchangeable", **model))
    assert len(caught) == 1 and caught[0].filename.endswith("samples.py")
    assert all(f"{name}: {mask.sum()}" in str(caught[0].message) for name, mask in holes.items())
    assert (result.nobs, result.n_clusters) == (kept.sum(), counts.id.nunique() - 1)
    assert list(result.fitted()["sampled_mean"].notna()) == list(kept)


def test_output_by_row_is_in_the_users_order_and_the_frame_is_left_alone(counts):
    shuffled = counts.sample(frac=1, random_state=0)
    before = shuffled.copy()
    result, clean = fit(shuffled, **AR1), fit(counts, **AR1)
    pd.testing.assert_frame_equal(shuffled, before)
    pd.testing.assert_frame_equal(result.fitted(), clean.fitted().loc[shuffled.index])
    pd.testing.assert_frame_equal(result.predict(), clean.predict(shuffled))


def test_later_edits_do_not_reach_a_fit(counts):
    counts = counts.astype(float).assign(pi0=lambda d: 0.1 + 0.05 * d.x)
    result = fit(counts)
    expected = result.ipw("pi0")
    counts.iloc[:50, :] = 1.0
    assert_same(result.ipw("pi0"), expected)


@pytest.mark.parametrize("argument", ["id", "weights", "pi1_pi0_ratio"])
def test_a_series_is_matched_by_label_or_refused(counts, argument):
    counts["v"] = counts.id + 1 if argument == "id" else 2 + counts.x
    labelled = counts.set_axis(counts.index.astype(str))
    assert_same(fit(labelled, **{argument: labelled.v[::-1]}), fit(counts, **{argument: "v"}))
    for data, series in ((counts[::-1], counts.v), (counts, counts.v[::-1]), (labelled, labelled.v[1:])):
        with pytest.raises(pysor.SORError, match=f"{argument} is a Series whose index"):
            fit(data, **{argument: series})


def test_the_callers_variables_and_functions(counts):
    y, x, time, z, subject = (counts[name].to_numpy() for name in ("y", "x", "time", "z", "id"))  # noqa: RUF059
    assert_same(pysor.sor(**arguments(id=subject)), fit(counts))
    knot = 1  # noqa: F841

    def after(values, place):
        return np.maximum(values - place, 0)

    own = pysor.sor(**arguments(y_formula="y ~ after(time, knot)"), data=counts)
    assert_same(own, fit(counts, y_formula="y ~ pmax(time - 1, 0)"))
    assert own.predict({"time": [3]})["estimate"].item() == pytest.approx(np.exp(own.coefs @ [1, 2]))


def test_rs_spellings_and_order(counts):
    expected = fit(counts, CORSTR="exchangeable")
    dotted = {"y.formula": "y ~ x + time", "w1.formula": "z ~ x + time", "w2.formula": "~ time", "pi1.pi0.ratio": 6}
    assert_same(pysor.sor(**dotted, id="id", family="POIS", corstr="Exch", data=counts), expected)
    positional = ("y ~ x + time", "z ~ x + time", "~ time", "id", None, "poisson", 0, None, range(60), 6, counts)
    assert_same(pysor.sor(*positional, None, 1, None, True, "exchangeable"), expected)


@pytest.mark.parametrize(
    "h",
    [np.log1p, math.log1p, lambda y: math.log1p(y) if y > 0 else 0, "log1p", "function(v) log(v + 1)", "np.log1p(y)"],
)
def test_forms_of_hfunc(counts, h):
    assert_same(fit(counts, hfunc=h), fit(counts, hfunc="log1p(y)"))


def test_an_hfunc_that_gives_a_factor_has_an_indicator_for_each_later_level(counts):
    indicators = fit(counts, hfunc=lambda y: 1.0 * np.column_stack([(y > 0) & (y <= 2), y > 2]))
    assert_same(fit(counts, hfunc="cut(y, c(-1, 0, 2, Inf))"), indicators)


def test_hfunc_of_several_columns(counts):
    expected = fit(counts, hfunc="poly(y, 2)")
    assert_same(fit(counts, hfunc=lambda y: np.column_stack([y, y**2])), expected, 1e-6)
    assert list(expected.gamma.index[3:]) == ["h(y)1", "h(y)1:time", "h(y)2", "h(y)2:time"]


def test_aliased_auxiliary_columns_are_dropped_with_a_note(counts):
    with pytest.warns(pysor.ModelWarning, match=r"dropped: I\(2 \* x\), h\(y\):I\(time \+ 1\)"):
        result = fit(counts, w1_formula="z ~ x + time + I(2 * x)", w2_formula="~ time + I(time + 1)")
    assert_same(result, fit(counts))
    assert result.gamma.isna().sum() == 2


def test_a_blank_id_is_missing(counts):
    with pytest.warns(pysor.DataWarning, match="id: 12"):
        assert_same(fit(counts.assign(id=counts.id.astype(str).mask(counts.index < 12, " "))), fit(counts[12:]))


def test_new_data_must_bring_its_own_copy_of_a_callers_column(counts):
    visit = counts.time.to_numpy()
    result = pysor.sor(**arguments(y_formula="y ~ x + visit"), data=counts)
    np.testing.assert_allclose(result.predict({"x": 1, "visit": visit}), fit(counts).predict(counts.assign(x=1)))
    with pytest.raises(pysor.SORError, match="no column 'visit'"):
        result.predict(counts[::-1])
