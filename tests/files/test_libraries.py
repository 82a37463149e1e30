"""What rdata, pyarrow, pyreadstat and calamine hand over is not always what the file means."""

import shutil
import subprocess
from datetime import date, time
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from openpyxl.chart import BarChart, Reference

import pysor
from pysor.data.column_doubts import facts_of
from pysor.data.table import Table
from pysor.data.vectors import subject_codes, wave_numbers


def listed(column):
    return [None if pd.isna(value) else value for value in column]


R_FILES = """
made <- function() {
  numbers <- c(NA, NaN, 0.1 + 0.2, 1e5, 1 / 3, -Inf, 123456789012, 1e-4)
  d <- data.frame(down = 8:1, sorted = sort(c(8, 1:7)))
  d$double <- as.character(numbers)
  d$integer <- as.character(c(NA, 100000L, -3L, 1:5))
  d$sequence <- as.character(8:1)
  d$level <- factor(c(1e5, 0.1 + 0.2, NA, 1:5))
  before <- options(scipen = 100)
  d$fixed <- as.character(numbers)
  options(before)
  d
}
saveRDS(made(), "recipes.rds")
saveRDS(made(), "recipes-ascii.rds", ascii = TRUE)
saveRDS(made(), "written-out.rds", version = 2)  # this version has no recipes
d <- data.frame(y = c(1, 0, 1, 1), x = c(1, 2, 4, 3), site = factor(c("b ", "", "a", "b"), c("", "b ", "a", "b")))
attr(d$x, "label") <- "Age (years)"
d$arm <- structure(c(1, 2, 9, 1), labels = c(low = 1, high = 2, Refused = 9), label = "Arm")
d$day <- structure(c(0, -25567, Inf, 2932896), class = "Date", na_values = -25567)
d$bytes <- as.raw(1:4)
model <- glm(y ~ x, data = d)
others <- list(nls(x ~ a * y + b, d, list(a = 1, b = 1)), ecdf(1:3), as.environment("package:stats"), lapply, sd)
compiled <- compiler::cmpfun(function(x, ...) for (k in x) if (k) return(function(y = 2) y))
save(model, others, compiled, d, file = "work.RData")
save(model, others, compiled, d, file = "work-ascii.RData", ascii = TRUE)
d <- data.frame(seen = as.POSIXct(c("2021-05-03", "1900-01-01"), tz = "Europe/Berlin"), fee = c("\\x805", "\\xa35"))
Encoding(d$fee) <- "latin1"
d$fee_in_utf8 <- enc2utf8(d$fee)
attr(d, "variable.labels") <- c(dropped = "Gone", fee = "Fee paid")
saveRDS(d, "local.rds")
"""


@pytest.fixture(scope="module")
def r_files(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    (folder / "write.R").write_text(R_FILES)
    subprocess.run(["Rscript", "write.R"], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("name", ["recipes.rds", "recipes-ascii.rds"])
def test_a_vector_that_r_saved_as_a_recipe_has_the_values_that_r_writes_out(r_files, name):
    frame = pysor.read_table(r_files / name)
    pd.testing.assert_frame_equal(frame, pysor.read_table(r_files / "written-out.rds"))
    assert listed(frame.double)[:4] == [None, "NaN", "0.3", "1e+05"]
    assert frame.down.tolist() == list(range(8, 0, -1))


@pytest.mark.parametrize("name", ["work.RData", "work-ascii.RData"])
def test_a_data_frame_is_read_from_among_models_and_functions(r_files, name):
    frame = pysor.read_table(r_files / name, na="Refused")
    assert frame.x.tolist() == [1, 2, 4, 3]
    assert listed(frame.site) == ["b", None, "a", "b"] and list(frame.site.cat.categories) == ["b", "a"]
    assert listed(frame.arm) == ["low", "high", None, "low"]
    assert [day and day.year for day in listed(frame.day)] == [1970, None, None, 9999]
    assert {name: facts["label"] for name, facts in facts_of(frame).items()} == {"x": "Age (years)", "arm": "Arm"}
    with pytest.raises(pysor.SORError, match="only R can read"):
        pysor.model_matrix("~ bytes", frame)


def test_r_means_a_time_in_its_zone_and_latin1_as_windows_has_it(r_files):
    frame = pysor.read_table(r_files / "local.rds", na="1900-01-01")
    assert listed(frame.seen) == [pd.Timestamp("2021-05-02 22:00"), None]
    assert frame.fee.tolist() == frame.fee_in_utf8.tolist() == ["€5", "£5"]
    assert facts_of(frame) == {"fee": {"label": "Fee paid"}}


def test_an_r_file_that_cannot_be_parsed_gets_a_way_out(r_files, tmp_path):
    (tmp_path / "cut").write_bytes((r_files / "work-ascii.RData").read_bytes()[:2000])
    with pytest.raises(pysor.SORError, match="saveRDS"):
        pysor.read_table(tmp_path / "cut")
    with pytest.raises(pysor.SORError, match="'klingon' is not known"):
        pysor.read_table(r_files / "recipes.rds", encoding="klingon")


NUMBERS = np.array([2.0, np.nan, 1.0, np.nan])


@pytest.mark.parametrize(
    "array",
    [
        pd.arrays.ArrowExtensionArray(pa.array(NUMBERS)),
        pd.arrays.ArrowExtensionArray(pa.array(NUMBERS.astype("float32"))),
        pd.arrays.FloatingArray(NUMBERS, np.zeros(4, bool)),
        pd.arrays.ArrowExtensionArray(pa.array(NUMBERS).dictionary_encode()),
        pd.Categorical(pd.arrays.ArrowExtensionArray(pa.array(NUMBERS))),
    ],
)
def test_nan_is_a_missing_id_wave_or_level_in_any_type_of_float(array):
    level = Table(pd.DataFrame({"x": array}, index=[9, 8, 7, 6])).raw("x")
    assert level.isna().to_dict() == {9: False, 8: True, 7: False, 6: True}
    for values in (array, pd.Series(array), pd.Index(array)):
        assert subject_codes(values)[0].tolist() == [1, -1, 0, -1]
        for ordered in (False, True):
            np.testing.assert_array_equal(np.isnan(wave_numbers(values, ordered)), np.isnan(NUMBERS))


@pytest.mark.parametrize("ids", [NUMBERS, ["b", None, "a", None]])
def test_a_missing_entry_of_a_dictionary_is_not_a_subject(ids):
    array = pd.arrays.ArrowExtensionArray(pa.array(ids).dictionary_encode(null_encoding="encode"))
    assert subject_codes(pd.Series(array))[0].tolist() == [1, -1, 0, -1]


@pytest.mark.parametrize("word", ["NaN", "Total", "GRAND TOTAL:", "Mean"])
def test_an_id_that_is_a_word_for_missing_or_for_a_total_is_doubted(counts, word):
    ids = counts.id.astype(str).mask(counts.id < counts.id.median() / 10, word)
    with pytest.warns(pysor.DataWarning, match=f"the id '{word}', which was taken as"):
        pysor.sor("y ~ time", data=counts.assign(id=ids, p=0.5), id="id", family="poisson", method="ipw", sampling="p")


def test_na_applies_to_every_type_in_parquet(tmp_path):
    columns = {
        "decimal": pa.array([Decimal("1.50"), Decimal("-99.90"), None]),
        "single": pa.array([1.5, -99.9, np.nan], pa.float32()),
        "whole": pa.array([2**60 + 1, -9, None]),
        "factor": pa.array(["a ", "-99.90", " "]).dictionary_encode(),
        "bytes": pa.array([b"a", b"-9", b""]),
        "day": pa.array([date(2021, 5, 3), date(1900, 1, 1), None]),
        "moment": pa.array(pd.to_datetime(["2021-05-03", "1900-01-01", None], utc=True)),
    }
    pq.write_table(pa.table(columns), tmp_path / "a")
    frame = pysor.read_table(tmp_path / "a", na=["-99.9", "-9", "1 Jan 1900"])
    assert frame.isna().to_dict("list") == {name: [False, True, True] for name in columns}
    assert frame.iloc[0].tolist()[:5] == [1.5, 1.5, 2**60 + 1, "a", "a"]


@pytest.mark.parametrize("levels", [["id"], ["id", "wave"]])
def test_na_applies_to_the_named_index_in_parquet(tmp_path, levels):
    frame = pd.DataFrame({"id": [2**60 + 1, -9], "wave": ["-9", "first"], "hash": [b"\x01 ", b"\x01"]})
    frame.set_index(levels).to_parquet(tmp_path / "a")
    found = pysor.read_table(tmp_path / "a", na="-9")
    assert found.index.names == levels
    assert listed(Table(found).raw("id")) == [2**60 + 1, None]
    assert listed(Table(found).raw("wave")) == [None, "first"]
    assert found.hash.tolist() == frame.hash.tolist()


@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport"])
def test_a_variables_label_is_kept(tmp_path, kind):
    frame = pd.DataFrame({"AGE": [50.0, 60], "SITE": ["a", "b"], "Y": [0.0, 1]})
    getattr(pyreadstat, f"write_{kind}")(frame, str(tmp_path / "a"), column_labels=["Age (years)", "Clinic", None])
    found = pysor.read_table(tmp_path / "a", text="SITE")
    assert facts_of(found[1:]) == {"AGE": {"label": "Age (years)"}, "SITE": {"label": "Clinic", "text": True}}
    assert Table(found[["AGE", "Y"]]).variable_labels() == {"AGE": "Age (years)"}


def test_spss_declares_missing_values_of_every_type(tmp_path):
    day = 86400.0 * (date(2021, 5, 3) - date(1582, 10, 14)).days
    frame = pd.DataFrame({"day": [day, 9e15], "moment": [day, 0.0], "clock": [60.0, 99], "sex": [" F", " ?"]})
    pyreadstat.write_sav(
        frame.assign(stay=[30 * 3600.0, np.nan]),
        str(tmp_path / "a"),
        variable_format={"day": "DATE11", "moment": "DATETIME20", "clock": "TIME8", "stay": "TIME8"},
        missing_ranges={"day": [9e15], "moment": [{"lo": -1e300, "hi": 1.0}], "clock": [99], "sex": [" ?"]},
        variable_value_labels={"sex": {" F": "Woman", " ?": "Unknown"}},
    )
    found = pysor.read_table(tmp_path / "a")
    expected = [pd.Timestamp("2021-05-03"), pd.Timestamp("2021-05-03"), time(0, 1), "Woman", pd.Timedelta(hours=30)]
    assert found.iloc[0].tolist() == expected and found.iloc[1].isna().all()
    assert list(found.sex.cat.categories) == ["Woman"]


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "windows-1252", "mac_roman", "utf-8-sig", "euc_jp"])
def test_pythons_names_of_encodings_work_for_pyreadstat(tmp_path, encoding):
    text = "Zürich".encode(encoding.removesuffix("-sig"))
    holder = "Q" * len(text)
    pyreadstat.write_xport(pd.DataFrame({"site": [holder], "y": [1.0]}), str(path := tmp_path / "a"))
    path.write_bytes(path.read_bytes().replace(holder.encode(), text))
    assert pysor.read_table(path, encoding=encoding).site.tolist() == ["Zürich"]


@pytest.mark.parametrize(("kind", "encoding"), [("por", "cp1252"), ("sav", "klingon"), ("xport", None)])
def test_a_refusal_for_the_encoding_names_the_keyword(tmp_path, kind, encoding):
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame({"Y": [1.0]}), str(path := tmp_path / "a"), column_labels=["QQQ"])
    if encoding is None:
        path.write_bytes(path.read_bytes().replace(b"QQQ", b"Q\xfcQ"))
    with pytest.raises(pysor.SORError, match=r"encoding= \(--encoding\)"):
        pysor.read_table(path, encoding=encoding)


@pytest.mark.parametrize("byteorder", ["<", ">"])
@pytest.mark.parametrize("version", [117, 118, 119])
def test_statas_long_strings_are_read(tmp_path, version, byteorder):
    frame = pd.DataFrame({"y": [1.0, 2, 3], "note": ["a" * 3000, "b", "c"], "site": ["x", "y", "x"]})
    frame.to_stata(tmp_path / "a", write_index=False, version=version, byteorder=byteorder, convert_strl=["note", "site"])
    assert pysor.read_table(tmp_path / "a").to_dict("list") == frame.to_dict("list")


def sheet_of(path, days):
    book = openpyxl.Workbook()
    for row in [("y", "day"), *enumerate(days)]:
        book.active.append(row)
    chart = BarChart()
    chart.add_data(Reference(book.active, 1, 1, 1, 2))
    book.create_chartsheet().add_chart(chart)
    book.save(path)
    return pysor.read_table(path)


def test_typed_dates_join_the_stored_ones_in_a_workbook_with_a_chart(tmp_path):
    frame = sheet_of(tmp_path / "a.xlsx", [date(2021, 5, 20), "3 May 2021", "25/12/2021"])
    assert frame.day.tolist() == pd.to_datetime(["2021-05-20", "2021-05-03", "2021-12-25"]).tolist()


def test_dates_that_a_spreadsheet_may_have_swapped_are_refused(tmp_path):
    frame = sheet_of(tmp_path / "a.xlsx", [date(2021, 3, 5), "25/12/2021"])
    with pytest.raises(pysor.SORError, match="swapped the day and the month"):
        pysor.model_matrix("~ day", frame)


def test_typed_dates_are_named_as_dates_where_steps_in_time_are_needed():
    with pytest.raises(pysor.SORError, match=r"waves holds dates.*number of the visit"):
        wave_numbers(pd.Series(["3rd May 2021", "03/06/21"]), ordered=True)
