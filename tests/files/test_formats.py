"""The same data gives the same fit from every format."""

import bz2
import gzip
import json
import lzma
import shutil
import subprocess
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import pysor
from pysor.files import delimited
from tests.samples import assert_same, fit, sample

ARMS = {1: "placebo", 2: "high", 3: "low"}  # not in alphabetical order
MODEL = {"y_formula": "y ~ time + age + site + relevel(factor(arm), 'placebo') + I(a1c >= 5.7)", "CORSTR": "ar1"}
MODEL["waves"] = "time"
REFUSED = 999


def study(seed):
    rng = np.random.default_rng(seed)
    d = sample("poisson", seed=seed)
    return d.assign(
        age=d.age.mask(rng.random(len(d)) < 0.05),
        site=pd.Series(rng.choice(["Zürich", "East Side", "bern"], len(d))).mask(rng.random(len(d)) < 0.05),
        arm=rng.integers(1, 4, 500)[d.id],
        a1c=rng.choice([5.5, 5.6, 5.7, 5.8], len(d)),
    )


def fit_study(data):
    with pytest.warns(pysor.DataWarning, match="left out for missing values") as caught:
        result = fit(data, **MODEL)
    assert len(caught) == 1
    return result


def assert_same_study(path, d):
    result, expected = fit_study(pysor.read_table(path)), fit_study(d.assign(arm=d.arm.map(ARMS)))
    assert sorted(result.coefnames) == sorted(expected.coefnames) and result.nobs == expected.nobs
    np.testing.assert_allclose(result.coefs[expected.coefnames], expected.coefs, atol=1e-8)
    np.testing.assert_allclose(result.se_coefs[expected.coefnames], expected.se_coefs, rtol=1e-6)


def named(d):
    return d.assign(arm=d.arm.map(ARMS))


def padded(d):
    return d.assign(site=(d.site + np.where(d.time == 1, " ", "")).fillna(""))


def write_stata(d, path):
    padded(d).astype({"a1c": "float32"}).to_stata(path, write_index=False, version=118, value_labels={"arm": ARMS})


def write_spss(d, path):
    labels = {"arm": ARMS, "age": {REFUSED: "Refused"}}
    frame = padded(d).fillna({"age": REFUSED})
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges={"age": [REFUSED]})


WRITERS = {
    "csv": lambda d, path: padded(named(d)).to_csv(path, index=False),
    "european": lambda d, path: named(d).to_csv(path, sep=";", decimal=",", encoding="utf-16", na_rep="#DIV/0!"),
    "xlsx": lambda d, path: padded(named(d)).to_excel(path, index=False, engine="openpyxl"),
    "dta": write_stata,
    "sav": write_spss,
    "xpt": lambda d, path: pyreadstat.write_xport(padded(named(d)), str(path)),
    "parquet": lambda d, path: padded(named(d)).astype({"a1c": "float32"}).to_parquet(path),
}


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_fit_of_the_frame(tmp_path, kind, seed):
    WRITERS[kind](study(seed), tmp_path / f"study.{kind}")
    assert_same_study(tmp_path / f"study.{kind}", study(seed))


# Base R alone builds what haven, bit64 and dplyr would.
R_FILES = """
int64 <- function(v) {
  halves <- as.integer(rbind(ifelse(is.na(v), 0, v), ifelse(is.na(v), NA, -(v < 0))))
  structure(readBin(writeBin(halves, raw()), "double", length(v)), class = "integer64")
}
labelled <- function(v, labels, ...) structure(v, labels = labels, ..., class = c("haven_labelled", "vctrs_vctr"))
for (seed in 1:3) {
  d <- read.csv(paste0(seed, ".csv"), encoding = "UTF-8", na.strings = "")
  arms <- c(placebo = 1, high = 2, low = 3)
  visits <- transform(d, arm = factor(arm, arms, names(arms)), site = factor(site))
  visits$site <- as.character(visits$site)
  model <- lm(y ~ time, d)
  helper <- function(x) x + 1
  save(visits, model, helper, file = paste0(seed, ".RData"), compress = c("gzip", "bzip2", "xz")[seed])
  d$arm <- labelled(d$arm, arms)
  d$age <- labelled(ifelse(is.na(d$age), 999, d$age), c(Refused = 999), na_range = c(900, Inf))
  rows <- structure(unname(split(seq_len(nrow(d)), d$id)), class = c("vctrs_list_of", "vctrs_vctr", "list"))
  groups <- list(id = unique(d$id), .rows = rows)
  attr(d, "groups") <- structure(groups, row.names = seq_along(rows), class = "data.frame")
  d$id <- int64(d$id)
  d$time <- int64(d$time)
  class(d) <- c("grouped_df", "tbl_df", "tbl", "data.frame")
  saveRDS(d, paste0(seed, ".rds"), version = 2 + seed %% 2, ascii = FALSE, compress = seed > 1)
}
d <- data.frame(day = as.Date(c("2024-01-31", NA, "1969-12-31")), flag = c(TRUE, NA, FALSE), count = c(1L, NA, 3L))
d$big <- int64(c(-2, NA, 7))
d$grade <- ordered(c("b", NA, "a"), c("b", "a"))
d$sex <- labelled(c("F", "M", "?"), c(Woman = "F", Man = "M"), na_values = "?")
d$scaled <- scale(1:3)
d$pair <- cbind(1:3, 4:6)
d$nested <- list(1, 1:2, "a")
d$note <- c("a", rawToChar(as.raw(c(0x5a, 0xfc))), "b")
rownames(d) <- c("u", "v", "w")
save(d, file = ".RData")
saveRDS(data.frame(site = rawToChar(as.raw(c(0x5a, 0xfc)))), "latin.rds", version = 2, ascii = TRUE)
"""


@pytest.fixture(scope="module")
def r_files(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    for seed in (1, 2, 3):
        study(seed).to_csv(folder / f"{seed}.csv", index=False)
    (folder / "write.R").write_text(R_FILES)
    subprocess.run(["Rscript", "write.R"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("kind", ["rds", "RData"])
def test_rs_files_give_the_fit_of_the_frame(r_files, kind, seed):
    assert_same_study(r_files / f"{seed}.{kind}", study(seed))


def test_rs_kinds_of_column(r_files):
    frame = pysor.read_table(r_files / ".RData")
    assert frame.drop(columns=["pair", "nested", "note"]).astype(object).where(frame.notna(), None).to_dict("list") == {
        "day": [pd.Timestamp("2024-01-31"), None, pd.Timestamp("1969-12-31")],
        "flag": [True, None, False],
        "count": [1, None, 3],
        "big": [-2, None, 7],
        "grade": ["b", None, "a"],
        "sex": ["Woman", "Man", None],
        "scaled": [-1, 0, 1],
    }
    assert list(frame.index) == ["u", "v", "w"] and frame.grade.min() == "b"
    for name, cause in {"pair": "list or matrix in R", "nested": "list or matrix in R", "note": "--encoding"}.items():
        with pytest.raises(pysor.SORError, match=cause):
            pysor.model_matrix(f"~ {name}", frame)
    with pytest.raises(pysor.SORError, match=r"not utf-8.*--encoding"):
        pysor.read_table(r_files / "latin.rds")
    assert pysor.read_table(r_files / "latin.rds", encoding="cp1252").site.tolist() == ["Zü"]


@pytest.mark.parametrize("kind", ["xlsx", "dta", "sav", "xpt", "parquet"])
def test_dates_are_dates(tmp_path, kind):
    days = pd.Series(pd.to_datetime(["2024-01-31", None, "1999-12-01"]))
    frame, path = pd.DataFrame({"day": days.dt.date.where(days.notna(), None), "y": [1, 2, 3]}), tmp_path / f"d.{kind}"
    if kind == "xlsx":
        frame.to_excel(path, index=False)
    elif kind == "parquet":
        frame.to_parquet(path)
    else:
        getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")(frame, str(path))
    found = pysor.read_table(path)
    assert found.day.dtype.kind == "M" and found.day.tolist() == days.tolist()
    with pytest.raises(pysor.SORError, match="holds dates"):
        pysor.model_matrix("~ day", found)


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members | {"__MACOSX/._study": b"\0"}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("kind", WRITERS)
def test_content_outranks_the_extension_and_may_be_compressed(tmp_path, kind):
    WRITERS[kind](study(1)[:12], path := tmp_path / f"study.{kind}")
    raw, expected, other = path.read_bytes(), pysor.read_table(path), tmp_path / "study.xls"
    for compress in (bytes, gzip.compress, bz2.compress, lzma.compress):
        other.write_bytes(compress(raw))
        pd.testing.assert_frame_equal(pysor.read_table(other), expected)
    pd.testing.assert_frame_equal(pysor.read_table(zipped(other, study=raw)), expected)


def test_a_file_is_chosen_from_an_archive(tmp_path):
    path = zipped(tmp_path / "all.zip", first="a,b\n1,2\n", second="a,b\n3,4\n")
    with pytest.raises(pysor.SORError, match=r"several files: first, second.*--sheet"):
        pysor.read_table(path)
    assert pysor.read_table(path, sheet="second").a.tolist() == [3]


def test_a_far_blank_cell_and_a_footnote_leave_the_fit_alone(tmp_path, counts):
    book = openpyxl.Workbook()
    for row in [list(counts), *counts.to_numpy().tolist(), [], ["Note: age is at entry."]]:
        book.active.append(row)
    book.active["L50000"] = " "
    book.save(path := tmp_path / "study.xlsx")
    with pytest.warns(pysor.DataWarning, match="1 of 697 rows were left out"):
        assert_same(fit(pysor.read_table(path)), fit(counts))


CELLS = {
    "whole": ["1", "20", "-3", "0"],
    "fraction": ["0.5", "1.25", "-3.1415926535897931", "1e-05", "2"],
    "text": ["a", "b c", '"d"', "é"],
    "logical": ["TRUE", "false"],
    "empty": [""],
}
ODD_CELLS = [
    "007",
    "01",
    "0.50",
    "1.0",
    "NA",
    " NA ",
    ".",
    "",
    " 1",
    "1 ",
    "+1",
    '"1"',
    "UNK",
    "-99",
    "Inf",
    "INF",
    "NAN",
]
ODD_CELLS += ['"1,234"', "1.234", '"0,5"', str(2**53 + 1), str(2**63), str(2**70), '"x""y"', "#REF!", "\u22121", "True"]
ODD_CELLS += ['5"', '"two\nlines"', "1d2", "0x1", "1_0", "1e", "-0", '"1" ']


@pytest.mark.parametrize("seed", range(len(ODD_CELLS)))
def test_pandas_reads_long_text_as_the_csv_module_does(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    sep, end = rng.choice([",", ";", "\t"]), rng.choice(["\n", "\r\n"])
    cells = np.array([rng.choice(words, 2100) for words in [CELLS["whole"], *CELLS.values()]], dtype=object).T
    for column in range(1, cells.shape[1]):
        cells[rng.integers(300, 2100), column] = ODD_CELLS[seed]
    if seed % 3 == 0:
        cells[rng.integers(2100, size=5), rng.integers(1, 6, 5)] = "NA"
    lines = ["A title"] * (seed % 2) + [sep.join(row) for row in [["first", *CELLS], *cells]]
    (path := tmp_path / "long.csv").write_bytes(end.join(lines).encode())
    options = {"na": -99, "text": "first"} if seed % 4 == 1 else {}
    results, read_regular = [], delimited.read_regular
    monkeypatch.setattr(delimited, "read_regular", lambda *args: results.append(read_regular(*args)) or results[0])
    quick = pysor.read_table(path, **options)
    assert results[0] is not None or ODD_CELLS[seed] in ('5"', '"two\nlines"', '"0,5"')
    monkeypatch.setattr(delimited, "read_regular", lambda *args: None)
    careful = pysor.read_table(path, **options)
    pd.testing.assert_frame_equal(quick, careful, check_exact=True)
    assert quick.attrs == careful.attrs


@pytest.mark.parametrize(
    ("row", "message"), [("1,2", "has 2 cell"), ("1,2,3,4", "has 4 cell"), ('1,"2,3', "has a quote")]
)
def test_damage_far_down_a_long_file_is_refused(tmp_path, row, message):
    (path := tmp_path / "long.csv").write_text("a,b,c\n" + "1,2,3\n" * 2500 + f"{row}\n" + "1,2,3\n" * 10)
    with pytest.raises(pysor.SORError, match=f"line 2502 {message}"):
        pysor.read_table(path)


LEVELS = ["low", "mäßig; 2", "unused", "high"]
CONTRASTS = [f"grade{level}" for level in LEVELS[1:]]
GRADES = ["high", "low", None, "mäßig; 2", "high", "low"]


def factor_matrix(data):
    with pytest.warns(pysor.DataWarning, match="left out"):
        return pysor.model_matrix("~ grade", data)


def through_parquet(table, path):
    pq.write_table(table, path, row_group_size=2)
    return pysor.read_table(path)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_order_of_levels_survives_arrow_and_parquet(tmp_path, ordered):
    frame = pd.DataFrame({"grade": pd.Categorical(GRADES, LEVELS, ordered)})
    table, expected = pa.Table.from_pandas(frame), factor_matrix(frame)
    assert list(expected)[1:] == (["grade.L", "grade.Q", "grade.C"] if ordered else CONTRASTS)
    chunks = pa.concat_tables([table[:1], table[1:]]).replace_schema_metadata()
    columns = [{"grade": table["grade"]}, {"grade": table["grade"].chunk(0)}]
    for data in (
        table,
        chunks,
        *columns,
        through_parquet(table, tmp_path / "a"),
        table.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        np.testing.assert_array_equal(found := factor_matrix(data), expected)
        assert list(found) == list(expected)


@pytest.mark.parametrize(
    ("kind", "names"),
    [(pl.Enum(LEVELS), CONTRASTS), (pl.Categorical, ["gradelow", "grademäßig; 2"])],
)
def test_polars_factors_are_the_same_in_arrow_and_parquet(tmp_path, kind, names):
    frame = pl.DataFrame({"grade": pl.Series(GRADES[::-1], dtype=kind)})
    frame.write_parquet(tmp_path / "a", row_group_size=2)
    for data in (frame, frame.to_arrow(), pysor.read_table(tmp_path / "a")):
        found = factor_matrix(data)
        assert list(found)[1:] == names
        np.testing.assert_array_equal(found, factor_matrix(frame))


def test_a_categorical_of_numbers_is_still_a_factor_after_parquet(tmp_path):
    pd.DataFrame({"grade": pd.Categorical([30, 10, None, 20, 10])}).to_parquet(tmp_path / "a")
    assert list(factor_matrix(pysor.read_table(tmp_path / "a")))[1:] == ["grade20", "grade30"]


def test_a_null_in_a_dictionary_is_missing():
    table = pa.table({"grade": pa.array(GRADES).dictionary_encode(null_encoding="encode")})
    assert len(factor_matrix(table)) == 5


@pytest.mark.parametrize("form", ["ARM", "ARM8.", "ARM12.2"])
@pytest.mark.parametrize(
    ("data", "catalog"),
    [
        ("a.xpt", "a.sas7bcat"),
        ("a.v2.xpt.gz", "a.v2.sas7bcat"),
        ("a.xpt.gz", "formats.sas7bcat.gz"),
        ("A.XPT", "FORMATS.SAS7BCAT"),
        ("a.zip", "a.sas7bcat"),
        ("both.zip", "a.sas7bcat"),
    ],
)
def test_sas_labels_are_found(tmp_path, monkeypatch, form, data, catalog):
    # Only SAS can write a catalogue, so its parser is replaced by one that reads the labels as JSON.
    def parse(stream, encoding):
        return None, SimpleNamespace(value_labels={name: dict(pairs) for name, pairs in json.load(stream).items()})

    monkeypatch.setattr(pyreadstat, "read_sas7bcat", parse)
    frame = pd.DataFrame({"arm": [2.0, 1, 3], "y": [1.0, 2, 3]})
    pyreadstat.write_xport(frame, str(tmp_path / "plain"), variable_format={"arm": form})
    files = {data: (tmp_path / "plain").read_bytes(), catalog: json.dumps({"ARM.": list(ARMS.items())}).encode()}
    if data.endswith(".zip"):
        inside = {catalog: files.pop(catalog)} if data == "both.zip" else {}
        zipped(tmp_path / data, **{"a.xpt": files.pop(data)}, **inside)
    for name, raw in files.items():
        (tmp_path / name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)
    found = pysor.read_table(tmp_path / data)
    assert found.arm.tolist() == ["high", "placebo", "low"] and found.y.tolist() == [1, 2, 3]
    assert list(found.arm.cat.categories) == list(ARMS.values())


def write_bad_cell(kind, cell, path):
    frame = pd.DataFrame({"id": [1.0, 2], "bad": ["fine", "QQQQ"], "y": [0.5, 1.5]})
    if kind == "parquet":
        column = pa.array([1, 2**30], pa.date32()) if cell == "date" else pa.array([b"a", b"\xff"]).view(pa.string())
        pq.write_table(pa.Table.from_pandas(frame).set_column(1, "bad", column).replace_schema_metadata(), path)
    elif cell == "date":
        form, day = {"sav": ("DATE11", 6.3e12), "dta": ("%td", 6.6e6), "xport": ("DATE9.", -6.6e6)}[kind]
        getattr(pyreadstat, f"write_{kind}")(frame.assign(bad=[2e4, day]), str(path), variable_format={"bad": form})
    else:
        getattr(pyreadstat, f"write_{kind}")(frame, str(path))
        path.write_bytes(path.read_bytes().replace(b"QQQQ", b"Q\xff\xfeQ"))


@pytest.mark.parametrize(("cell", "cause"), [("date", "impossible date"), ("text", "not in the file's encoding")])
@pytest.mark.parametrize("kind", ["sav", "dta", "xport", "parquet"])
def test_a_bad_cell_spoils_only_its_own_column(tmp_path, kind, cell, cause):
    write_bad_cell(kind, cell, tmp_path / "a")
    frame = pysor.read_table(tmp_path / "a", text="bad")
    assert pysor.model_matrix("~ 0 + id + y", frame).to_dict("list") == {"id": [1, 2], "y": [0.5, 1.5]}
    for use in ({"y_formula": "y ~ bad"}, {"y_formula": "y ~ 1", "id": "bad"}):
        with pytest.raises(pysor.SORError, match=f"could not be read from its file: .*{cause}"):
            pysor.sor(**use, w1_formula="id ~ 1", data=frame)


def test_an_impossible_date_in_a_sheet_spoils_only_its_own_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [["y", "day"], [1, 45000], [2, 6.6e6], [3, -1e6], [4, 1e18]]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "yyyy-mm-dd"
    book.save(tmp_path / "a.xlsx")
    assert pysor.read_table(tmp_path / "a.xlsx").y.tolist() == [1, 2, 3, 4]
