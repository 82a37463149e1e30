"""A doubt about a column is raised when a model uses it, and only then."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import pysor
from tests.samples import assert_same, fit, sample

AR1 = {"CORSTR": "ar1", "waves": "v"}
DOSES = {0: "Placebo", 10: "Low", 50: "Middle", 100: "High"}


def by_time(counts, *values):
    return counts.assign(v=np.array(values, dtype=object)[counts.time])


@pytest.fixture(params=["frame", "csv", "parquet"])
def saved(request, tmp_path):
    def saved(frame):
        if request.param == "frame":
            return frame
        getattr(frame, f"to_{request.param}")(tmp_path / "study", index=False)
        return pysor.read_table(tmp_path / "study")

    return saved


@pytest.fixture
def labelled(tmp_path, counts):
    def labelled(labels, **options):
        frame = counts.assign(v=np.array(list(labels))[counts.time])
        pyreadstat.write_dta(frame, str(tmp_path / "study.dta"), variable_value_labels={"v": labels})
        return pysor.read_table(tmp_path / "study.dta", **options)

    return labelled


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (("10", "UNK", "UNK", "UNK"), "'UNK' in column 'v', row 1, stands among numbers"),
        (("East Side", "East\u00a0Side", "West", "West"), r"'East\\xa0Side'.*invisible"),
        (("Z\u00fcrich", "Zu\u0308rich", "Bern", "Bern"), "Unicode form"),
        (("Bern", "Be\u200brn", "Thun", "Thun"), "invisible"),
        (("Bern", "bern.", "Thun", "Thun"), "taken as two levels"),
        *(((day, day, "none", "none"), "looks like a date") for day in ("2024-01-31", "31.1.24", "31JAN2024")),
    ],
)
def test_a_doubtful_column_is_warned_of_only_when_used(counts, saved, values, message):
    data = saved(by_time(counts, *values))
    assert_same(fit(data), fit(counts))
    with pytest.warns(pysor.DataWarning, match=message):
        assert len(fit(data, y_formula="y ~ v").notes) == 1


def test_factor_settles_numbers_among_words(counts, saved):
    data = saved(by_time(counts, "0", "1", "2", "3+"))
    assert_same(fit(data, y_formula="y ~ factor(v)"), fit(counts, y_formula="y ~ factor(time)"))


def test_a_callers_variable_is_doubted_as_a_column_is(counts):
    site = by_time(counts, "East", "East ", "#VALUE!", "West").v  # noqa: F841
    with pytest.warns(pysor.DataWarning) as caught:
        pysor.model_matrix("~ site", counts)
    assert "'East '" in str(caught[0].message) and "'#VALUE!' in column 'site', row 2" in str(caught[1].message)


@pytest.mark.parametrize("use", [{"weights": "v"}, {"pi1_pi0_ratio": "v"}, AR1, {"y_formula": "y ~ as.numeric(v)"}])
def test_an_ambiguous_mark_is_refused_in_any_use(tmp_path, counts, use):
    by_time(counts, "1.000", "2.000", "3.000", "4.000").to_csv(
        tmp_path / "study.csv", sep=";", columns=[*"vxyz", "id", "time"]
    )
    with pytest.raises(pysor.SORError, match=r"ambiguous.*--decimal"):
        fit(pysor.read_table(tmp_path / "study.csv"), **use)


@pytest.mark.parametrize("spoil", ["{} ", "{}.0", "\u200b{}"])
def test_ids_that_print_alike(counts, spoil):
    ids = [(spoil if time == 3 else "{}").format(k) for k, time in zip(counts.id, counts.time, strict=True)]
    with pytest.warns(pysor.DataWarning, match="'id' has"):
        fit(counts.assign(id=ids))


@pytest.mark.parametrize("use", [AR1, {"y_formula": "y ~ v"}, {"id": "v"}])
def test_rs_integer_na_is_refused(counts, saved, use):
    data = saved(counts.assign(v=counts.time.mask(counts.index == 5, -(2**31))))
    with pytest.raises(pysor.SORError, match="-2147483648 in column 'v', row 5, is how R stores a missing"):
        fit(data, **use)


def test_waves_in_alphabetical_order_take_the_order_of_their_numbers(counts):
    data = by_time(counts, "week 1", "week 2", "week 10", "week 11")
    for labels in (data, data.astype({"v": "category"})):
        with pytest.warns(pysor.DataWarning, match="week 1, week 2, week 10, week 11.*evenly spaced"):
            assert_same(fit(labels, **AR1), fit(counts, CORSTR="ar1"))


def test_waves_in_alphabetical_order(counts):
    visits = ("screening", "baseline", "middle", "end")
    data = by_time(counts, *visits).astype({"v": "category"})
    with pytest.warns(pysor.DataWarning, match="alphabetical order"):
        fit(data, **AR1)
    assert_same(fit(data, CORSTR="exchangeable", waves="v"), fit(counts, CORSTR="exchangeable"))
    for right in (pd.Categorical(data.v, visits), pd.Categorical("v" + counts.time.astype(str))):
        assert_same(fit(data.assign(v=right), **AR1), fit(counts, CORSTR="ar1"))


@pytest.mark.parametrize("use", [{"y_formula": "y ~ v"}, {"y_formula": "y ~ as.numeric(v)"}, AR1])
def test_codes_that_are_quantities_are_warned_of_and_can_be_kept(counts, labelled, use):
    with pytest.warns(pysor.DataWarning, match="codes='v'"):
        fit(labelled(DOSES).query("id > 0"), **use)
    assert_same(fit(labelled(DOSES, codes="v"), **use), fit(by_time(counts, *DOSES), **use))


def test_which_labels_are_doubted(labelled):
    sites = {1: "North", 2: "East", 3: "South", 4: "West"}
    assert fit(labelled(sites), y_formula="y ~ v").coefnames[1:] == ["vEast", "vSouth", "vWest"]
    assert not fit(labelled(DOSES), y_formula="y ~ factor(v)", w2_formula="~ I(v == 'Low')").notes
    for data, formula in [
        (labelled({k: f"{k} visits" for k in range(4)}), "y ~ v"),
        (labelled(sites), "y ~ as.numeric(v)"),
        (labelled(DOSES).rename(columns={"v": "dose"}), "y ~ dose"),
    ]:
        with pytest.warns(pysor.DataWarning, match="not as its codes"):
            fit(data, y_formula=formula)
    with pytest.raises(pysor.SORError, match=r"(?s)needs two numbers.*--codes"):
        fit(labelled(DOSES), y_formula="y ~ I(v > 0)")


def test_labels_compared_with_a_number(counts):
    with pytest.warns(pysor.DataWarning, match="compared with a number"):
        fit(by_time(counts, *DOSES.values()), y_formula="y ~ ifelse(v == 0, 0, age)")


def test_a_level_compared_with_its_lookalike():
    with pytest.warns(pysor.DataWarning, match="does not equal its level"):
        pysor.model_matrix("~ I(site == 'Z\u00fcrich')", {"site": ["Zu\u0308rich", "Bern"]})


@pytest.mark.parametrize(
    "term", ["I(v >= 5.7)", "I(v > 5.8)", "I(v == 0.1)", "cut(v, c(0, 5.8, 2e5))", "I(v > middle)"]
)
def test_float32_falls_on_the_side_of_its_decimal(counts, term):
    exact = by_time(counts, 0.1, 5.7, 5.8, 12345.67).astype({"v": float})
    middle = 5.7
    expected = pysor.model_matrix(f"~ {term}", exact)
    middle = float(np.float32(middle)) if "middle" in term else middle
    for dtype in ("float32", "Float32", "float32[pyarrow]"):
        pd.testing.assert_frame_equal(pysor.model_matrix(f"~ {term}", exact.astype({"v": dtype})), expected)
    if "middle" not in term:
        pd.testing.assert_frame_equal(pysor.model_matrix(f"~ {term}", pl.from_pandas(exact).cast(pl.Float32)), expected)


def test_widening_a_float32_never_makes_it_another():
    values = np.float32(np.random.default_rng(0).normal(size=20_000) * 10.0 ** np.arange(-40, 10).repeat(400))
    assert (np.float32(pysor.model_matrix("~ v", {"v": values}).v) == values).all()


def test_a_double_that_was_a_float32_is_warned_of_on_a_cutoff(counts):
    data = by_time(counts, 5.5, 5.6, 5.7, 5.8).astype({"v": "float32"}).astype({"v": float})
    assert not fit(data, y_formula="y ~ I(v >= 5.65)").notes
    with pytest.warns(pysor.DataWarning, match="5.7 in single precision"):
        fit(data, y_formula="y ~ I(v >= 5.7)")


@pytest.mark.parametrize("name", ["y", "z"])
def test_labels_that_decide_the_coding(name):
    data = sample("binomial")

    def coded(*levels):
        return fit(data.assign(**{name: pd.Categorical.from_codes(data[name], levels)}), "binomial")

    for levels in [("No", "Yes"), ("0. no", "1. yes"), ("Unchecked", "Checked"), ("non-smoker", "Smoker")]:
        assert f"{name} is 1 for {levels[1]!r}" in str(coded(*levels).summary())
        with pytest.warns(pysor.DataWarning, match=f"{name} is 1 for {levels[0]!r}"):
            coded(*levels[::-1])
    for levels in [("Positive", "Negative"), ("1", "2"), ("female", "male")]:
        with pytest.warns(pysor.DataWarning, match=f"{name} is 1 for {levels[1]!r}"):
            coded(*levels)
