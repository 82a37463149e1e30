"""Files of cohorts and counts get what the data's file gets, and a sheet with a column for each visit is told apart."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.cli.command import add_fit_arguments, main
from pysor.cli.files import read_files

MODEL = {"y_formula": "y ~ site + age + time", "w1_formula": "z ~ 1", "id": "id", "family": "normal"}
FLAGS = [word for name, value in MODEL.items() for word in ("--" + name.replace("_", "-"), value)]


def study():
    rng, n = np.random.default_rng(1), 400
    people = pd.DataFrame({"id": np.arange(n) + 101, "site": rng.choice(["North", "Zürich"], n)})
    people = people.assign(age=rng.normal(50, 10, n).round(1), z=rng.integers(2, size=n), chance=rng.random(n))
    rows = people.loc[people.index.repeat(2)].assign(time=[0, 6] * n).reset_index(drop=True)
    rows["y"] = (rows.z + 0.02 * rows.age + rng.normal(size=2 * n)).round(2)
    sampled = rows.pop("chance") < np.where(rows.z, 0.4, 0.15)
    return rows[sampled].reset_index(drop=True), rows.drop(columns="y")


SAMPLE, COHORT = study()
COUNTS = pd.DataFrame({"z": [0, 1], "count": [120_000, 99]})
UNSAMPLED = ~COHORT.id.isin(SAMPLE.id)


@pytest.fixture(scope="module")
def expected():
    return {
        "cohort": pysor.sor(**MODEL, data=SAMPLE, cohort=COHORT, method="calibrated"),
        "sampling": pysor.sor(**MODEL, data=SAMPLE, sampling=COUNTS, method="ipw"),
    }


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, expected):
    """Runs `pysor fit` and returns its messages. With `fits`, the answer must be that of the clean frames."""
    monkeypatch.chdir(tmp_path)
    SAMPLE.to_csv("s.csv", index=False)
    COHORT.to_csv("c.csv", index=False)

    def command(words, fits=True):
        argument = "cohort" if "--cohort " in words else "sampling"
        status = main(["fit", *words.split(), *FLAGS, "--method", expected[argument].method, "--format", "json"])
        out, err = capsys.readouterr()
        if fits:
            assert status == 0, err
            found = json.loads(out)
            np.testing.assert_allclose(found["coefs"], expected[argument].coefs, rtol=1e-7)
            np.testing.assert_allclose(found["se_coefs"], expected[argument].se_coefs, rtol=1e-7)
        # The sample is small so that the tests are quick.
        return "".join(line for line in err.splitlines(keepends=True) if "The sample is small" not in line)

    return command


@pytest.mark.parametrize("argument", ["cohort", "sampling"])
def test_each_file_has_its_own_sheet(command, argument):
    with pd.ExcelWriter("all.xlsx") as book:
        for name, frame in {"data": SAMPLE, "cohort": COHORT, "sampling": COUNTS}.items():
            frame.to_excel(book, sheet_name=name, index=False)
    assert f"(--{argument}-sheet)" in command(f"s.csv --{argument} all.xlsx", fits=False)
    assert not command(f"all.xlsx --sheet data --{argument} all.xlsx --{argument}-sheet {argument}")


def test_the_cohort_takes_the_datas_layout_only_if_it_has_it(command):
    for name, frame in {"s2.csv": SAMPLE, "c2.csv": COHORT}.items():
        Path(name).write_bytes(("A;b;c;d;e;f\n" + frame.to_csv(sep=";", decimal=",", index=False)).encode("cp1252"))
    flags = "--skip 1 --sep ; --decimal , --encoding cp1252"
    assert not command(f"s2.csv --cohort c2.csv {flags}")
    assert not command(f"s2.csv --cohort c.csv {flags}")
    warning = command("s.csv --cohort c2.csv --cohort-skip 1")
    assert "c2.csv: The file was read as cp1252" in warning and "(--cohort-encoding)" in warning
    assert not command("s.csv --cohort c2.csv --cohort-skip 1 --cohort-encoding cp1252")


@pytest.mark.parametrize(
    ("sep", "count", "decimal"),
    [
        (";", "120.000", ","),
        (",", "120.000", ","),
        ("\t", "120.000", ","),
        (",", '"120,000"', "."),
        (";", "120,000", "."),
    ],
)
def test_a_count_with_a_mark_is_never_guessed(command, sep, count, decimal):
    Path("t.csv").write_text(f"z{sep}count\n0{sep}{count}\n1{sep}99\n")
    for flags in ("", "--decimal ."):
        error = command(f"s.csv --sampling t.csv {flags}", fits=False)
        assert "ambiguous" in error and "(--sampling-decimal)" in error
    assert not command(f"s.csv --sampling t.csv --sampling-decimal {decimal} --na 99")


@pytest.mark.parametrize("count", ["120 000", "120\u00a0000", "120'000"])
def test_a_count_may_be_spaced(command, count):
    Path("t.csv").write_text(f"z;count\n0;{count}\n1;99\n", encoding="utf-8")
    assert not command("s.csv --sampling t.csv")


def test_a_count_with_a_mark_is_never_guessed_in_python(tmp_path, expected):
    (path := tmp_path / "t.csv").write_text("z,N\n0,120.000\n1,99\n")
    renamed = pysor.read_table(path).rename(columns={"N": "count"})
    for table in (renamed, {"z": [0, 1], "count": ["120.000", "99"]}):
        with pytest.raises(pysor.SORError, match=r"'120\.000' is ambiguous"):
            pysor.sor(**MODEL, data=SAMPLE, sampling=table, method="ipw")
    path.write_text("z,count\n0,120000.000\n1,99.000\n")
    for table in (renamed.assign(count=COUNTS["count"]), pysor.read_table(path)):
        assert pysor.sor(**MODEL, data=SAMPLE, sampling=table, method="ipw").coefs.equals(expected["sampling"].coefs)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("z,Freq\n0,1200\n1,300\n", "It has z, Freq."),
        ("z,count\n0,1200\n1,<5\n", "'<5' in column 'count', line 3 of sampling, is not a number"),
        ("site,prevalence\nNorth,0.1\nZu\u0308rich,0.2\n", r"has 'Zu\u0308rich' where data has 'Z\xfcrich'"),
        ("site,prevalence,SE\nNorth,0.1,0.01\nZürich,0.2,0.01\n", "Did you mean 'se'?"),
    ],
)
def test_the_cause_in_a_table_is_named(command, table, message):
    Path("t.csv").write_text(table, encoding="utf-8")
    assert message in command("s.csv --sampling t.csv", fits=False)


def test_a_flag_for_no_file_is_refused(command):
    assert "--cohort-na is for the file that --cohort names" in command("s.csv --cohort-na 9", fits=False)


def test_a_word_among_the_cohorts_numbers(command):
    row = UNSAMPLED.idxmax()
    with_word = COHORT.assign(age=COHORT.age.astype(str).mask(COHORT.index == row, "UNK"))
    with_word.to_csv("c.csv", index=False)
    error = command("s.csv --cohort c.csv", fits=False)
    assert f"'UNK' in column 'age', line {row + 2} of cohort" in error and "(--cohort-na)" in error
    assert not command("s.csv --cohort c.csv --cohort-na UNK", fits=False)
    with pytest.raises(pysor.SORError, match=f"'UNK' in column 'age', row {row} of cohort"):
        pysor.sor(**MODEL, data=SAMPLE, cohort=with_word, method="calibrated")


@pytest.mark.parametrize("term", ["site", "factor(site)", "I(site == 'North')"])
@pytest.mark.parametrize(("spelling", "rows"), [("north", UNSAMPLED), ("North ", UNSAMPLED), ("NORTH", True)])
def test_a_level_that_the_cohort_spells_otherwise(term, spelling, rows):
    cohort = COHORT.assign(site=COHORT.site.mask((COHORT.site == "North") & rows, spelling))
    with pytest.warns(pysor.DataWarning, match=f"In cohort: 'site' has '{spelling}' where data has 'North'"):
        pysor.sor(**MODEL | {"y_formula": f"y ~ {term}"}, data=SAMPLE, cohort=cohort, method="ipw")


def test_ids_that_lost_their_leading_zeros(command):
    padded = COHORT.assign(id=COHORT.id.map("{:05d}".format))
    SAMPLE.assign(id=SAMPLE.id.map("{:05d}".format)).to_csv("zeros.csv", index=False)
    padded.to_csv("padded.csv", index=False)
    COHORT.to_parquet("c.parquet")
    for files in ("zeros.csv --cohort c.csv", "zeros.csv --cohort c.parquet", "s.csv --cohort padded.csv"):
        assert not command(files)
    # Where the zeros tell two subjects apart, they cannot be dropped.
    pd.concat([padded, padded[:1].assign(id="0101")]).to_csv("padded.csv", index=False)
    assert "leading zeros" in command("s.csv --cohort padded.csv", fits=False)


def test_the_cohort_takes_the_datas_codes_in_any_format(command):
    labels = {"time": {0: "Start", 6: "End"}}
    SAMPLE.to_stata("s.dta", write_index=False, value_labels=labels, version=118)
    COHORT.to_stata("c.stata", write_index=False, value_labels=labels, version=118)
    assert not command("s.dta --cohort c.stata --codes time --codes y")
    assert "(--cohort-codes)" in command("s.csv --cohort c.stata", fits=False)
    assert not command("s.csv --cohort c.stata --cohort-codes time")


def test_labels_and_columns_that_the_flags_name(command):
    Path("d.csv").write_text("id,clinic,y,p\n01,07,1,0.5\n02,08,2,0.5\n")
    add_fit_arguments(parser := argparse.ArgumentParser())
    options, given = parser.parse_args(["d.csv"]), {"y_formula": "y ~ 1", "cluster": "clinic", "sampling": "p"}
    files = read_files(options, given)
    assert list(files) == ["data"] and files["data"].clinic.tolist() == ["07", "08"]
    for use in ({"subset": "clinic > 7"}, {"dropout": "~ clinic"}):
        assert read_files(options, given | use)["data"].clinic.tolist() == [7, 8]
    with pytest.raises(pysor.SORError, match="q: there is no such file"):
        read_files(options, given | {"sampling": "q"})


def wide(heading):
    table = SAMPLE.pivot(index=["id", "site", "age", "z"], columns="time", values="y")
    return table.rename(columns=heading.format).reset_index().rename_axis(columns=None)


def line_in(message):
    assert "a column for each visit" in message
    return next(line.strip() for line in message.splitlines() if "pd.concat" in line)


@pytest.mark.parametrize("heading", ["y{}", "Y_{:02d}", "y.{}", "y_month{}", "y {}m", "m{}_y", "yT{}", "Week {}"])
def test_the_line_for_a_frame_with_a_column_for_each_visit_works(expected, heading):
    variables = {"data": wide(heading), "pd": pd}
    with pytest.raises(pysor.SORError) as caught:
        pysor.sor(**MODEL, data=variables["data"])
    exec(line_in(str(caught.value)), variables)
    found = pysor.sor(**MODEL, data=variables["data"], sampling=COUNTS, method="ipw")
    np.testing.assert_allclose(found.coefs, expected["sampling"].coefs)


def test_the_line_for_a_sheet_with_a_column_for_each_visit_works(command):
    with pd.ExcelWriter("wide.xlsx") as book:
        wide("y_{}").to_excel(book, sheet_name="visits", index=False)
        COUNTS.to_excel(book, sheet_name="counts", index=False)
    design = "--sampling wide.xlsx --sampling-sheet counts"
    exec(line_in(command(f"wide.xlsx --sheet visits {design}", fits=False)), {})
    assert not command(f"wide_long.csv {design}")


def test_every_measurement_is_reshaped_and_named_visits_stay_names():
    data = pd.DataFrame({"y_base": [1], "y_w6": [2], "y_m3": [3], "bp 2_base": [4], "bp 2_m3": [5], "x1": 0, "x2": 0})
    with pytest.raises(pysor.SORError) as caught:
        pysor.sor("y ~ 1", "z ~ 1", data=data, waves="wave")
    exec(line_in(str(caught.value)), variables := {"data": data, "pd": pd})
    long = variables["data"].fillna({"bp 2": -1})
    assert long[["wave", "y", "bp 2"]].to_numpy().tolist() == [["base", 1, 4], ["w6", 2, -1], ["m3", 3, 5]]


@pytest.mark.parametrize(("dropped", "name"), [([], "x"), (["time"], "agee"), (["time"], "weight")])
def test_numbered_covariates_are_not_taken_for_visits(dropped, name):
    with pytest.raises(pysor.SORError, match="no column") as caught:
        pysor.model_matrix(f"~ {name}", SAMPLE.drop(columns=dropped).assign(x1=1, x2=2))
    assert "each visit" not in str(caught.value)
