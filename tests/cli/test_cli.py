"""The commands."""

import io
import json
import subprocess
import sys
from inspect import signature

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.cli import main
from pysor.cli.flags import FILE_FLAGS, MODEL_FLAGS
from pysor.results.render.printing import to_csv
from tests.samples import fit

FLAGS = ["--y-formula", "y ~ x + time", "--w1-formula", "z ~ x + time", "--w2-formula", "~ time", "--id", "id"]
FLAGS += ["--family", "poisson", "--pi1-pi0-ratio", "6"]


@pytest.fixture
def command(tmp_path, counts):
    def command(*flags, data=counts):
        data.to_csv(path := tmp_path / "study.csv", index=False)
        return ["fit", str(path), *FLAGS, *flags]

    return command


@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        (
            "--support 0:25 --corstr m-dep --mv 2 --scale-fix false",
            {"support": range(26), "CORSTR": "m", "Mv": 2, "scale_fix": False},
        ),
        (
            "--corstr fixed --corr-mat 1,.3,0,0;.3,1,0,0;0,0,1,0;0,0,0,1",
            {"CORSTR": "fixed", "corr_mat": np.eye(4) + np.pad([[0, 0.3], [0.3, 0]], (0, 2))},
        ),
        ("--hfunc log1p(y) --weights age --init-beta -1,0,0 --y0 -2", {"hfunc": np.log1p, "weights": "age"}),
        (
            "--family normal --support -12:20 --est-var FALSE --init-sig-2 2",
            {"family": "normal", "support": range(-12, 21), "est_var": False, "init_sig_2": 2},
        ),
    ],
)
def test_json_is_the_functions_answer(command, counts, capsys, flags, changes):
    assert main(command(*flags.split(), "--format", "json")) == 0
    record, expected = json.loads(capsys.readouterr().out), fit(counts, **changes)
    assert record["coefnames"] == expected.coefnames
    np.testing.assert_allclose([record["coefs"], record["se_coefs"]], [expected.coefs, expected.se_coefs], rtol=1e-6)


def test_text_and_csv(command, counts, capsys):
    assert main(command()) == 0
    assert capsys.readouterr().out == f"{fit(counts).summary()}\n"
    assert main(command("--format", "csv", "--exponentiate")) == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"], np.exp(fit(counts).coefs))


def test_a_spreadsheet_cannot_run_a_name():
    assert to_csv(pd.DataFrame({"b": [-1]}, ["=cmd()"])).splitlines()[1] == "'=cmd(),-1"


def test_only_used_columns_must_be_clean_and_ids_are_labels(command, counts, capsys):
    messy = counts.assign(age=counts.age.astype(object).mask(counts.index == 4, "unknown"))
    messy["id"] = [f"1.{'0' * k}1" if k < 300 else f"A{k}" for k in counts.id]
    assert main(command("--format", "json", data=messy)) == 0
    assert json.loads(capsys.readouterr().out)["n_clusters"] == counts.id.nunique()
    assert main(command("--y-formula", "y ~ age", data=messy)) == 2
    assert "'unknown' in column 'age', line 6" in capsys.readouterr().err


def test_no_convergence_is_a_failure(command, capsys):
    assert main(command("--maxit", "1", "--format", "json")) == 1
    out, err = capsys.readouterr()
    assert json.loads(out)["se_coefs"] == [None] * 3 and "did not converge" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--y-formula", "y ~ options"], "no column or variable 'options'"),
        (["--famly", "normal"], "Did you mean '--family'"),
        (["--mv", "two"], "--mv"),
        (["--family", "gamma"], "is 0 in line"),
        (["--sheet", "a"], "does not apply"),
    ],
)
def test_one_message(command, capsys, flags, message):
    assert main(command(*flags)) == 2
    out, err = capsys.readouterr()
    assert not out and err.startswith("error: ") and message in err


@pytest.mark.parametrize("module", [["pysor", "fit"], ["r_compat", "compare"]])
def test_no_traceback_from_the_real_command(module):
    done = subprocess.run(
        [sys.executable, "-m", *module, "nowhere.csv", *FLAGS], capture_output=True, text=True, check=False
    )
    assert done.returncode == 2 and done.stderr == "error: nowhere.csv: there is no such file.\n"


def test_help_covers_every_flag(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "--dispersion-formula DISPERSION_FORMULA Covariates" in text and "--decimal DECIMAL" in text


def test_an_id_written_as_a_float_is_the_same_id(command, counts, capsys):
    mixed = counts.assign(id=counts.id.astype(str) + np.where(counts.time > 1, ".0", ""))
    assert main(command("--format", "json", data=mixed)) == 0
    assert json.loads(capsys.readouterr().out)["n_clusters"] == counts.id.nunique()


def test_the_flags_are_the_arguments():
    assert set(MODEL_FLAGS) == set(signature(pysor.sor).parameters) - {"data"}
    assert set(FILE_FLAGS) == set(signature(pysor.read_table).parameters) - {"path"}


def test_every_format_says_which_level_is_one(command, counts, capsys):
    data = counts.assign(z=counts.z.map({0: "no", 1: "yes"}))
    coding = "z is 1 for 'yes' and 0 for 'no'."
    for output_format in ("text", "csv", "json"):
        assert main(command("--format", output_format, data=data)) == 0
        out, err = capsys.readouterr()
        assert coding in out and not err
    assert json.loads(out)["coding"] == [coding]


def test_csv_is_utf8_on_any_console(command, counts, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    data = counts.assign(x=counts.x.map({0: "Aarhus", 1: "Łódź"}))
    assert main(command("--format", "csv", data=data)) == 0
    assert pd.read_csv(io.BytesIO(console.buffer.getvalue()))["term"][1] == "xŁódź"


def test_codes_are_kept_by_a_flag(tmp_path, counts, capsys):
    counts.to_stata(path := tmp_path / "study.dta", value_labels={"time": {k: f"Year {k}" for k in range(4)}})
    assert main(["fit", str(path), *FLAGS, "--codes", "time", "--format", "json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["coefs"], fit(counts).coefs)


def test_the_parts_of_a_paper_are_the_librarys(command, counts, capsys, tmp_path):
    flags = "--describe age,y --describe-by x --min-count 3 --means time=0,3 --means-by x --pi0 0.1 --level 0.9"
    flags += f" --multiples 0.5,2 --where x==1 --methods-text --save {tmp_path / 'fit.json'}"
    result = fit(counts)
    parts = {
        "table_one": result.describe(["age", "y"], by="x", pi0=0.1, min_count=3),
        "marginal_means": result.marginal_means({"time": [0, 3]}, by="x", pi0=0.1, level=0.9),
    }
    assert main(command(*flags.split(), "--exponentiate", "--check")) == 0
    text, ratios = capsys.readouterr().out, {"level": 0.9, "exponentiate": True}
    printed = [
        result.sensitivity([0.5, 2], where="x == 1", **ratios),
        result.check(0.1, exponentiate=True).findings[0][:60],
    ]
    for part in [*parts.values(), *printed, result.methods_text(), result.summary(**ratios)]:
        assert str(part) in text
    np.testing.assert_allclose(pysor.load(tmp_path / "fit.json").vcov(), result.vcov())
    assert main(command(*flags.split(), "--format=json")) == 0
    record = json.loads(capsys.readouterr().out)
    for name, part in (parts | {"sensitivity": result.sensitivity([0.5, 2], where="x == 1", level=0.9)}).items():
        pd.testing.assert_frame_equal(pd.DataFrame(record[name]).fillna(np.nan), part.tidy(), check_dtype=False)


def test_the_command_varies_the_dropout(command, counts, capsys):
    data = counts[(counts.id % 4 > 0) | (counts.time < 2)]
    flags = ["--method=ipw", "--waves=time", "--dropout=~ y", "--sensitivity-dropout", "--multiples=2", "--means"]
    assert main(command(*flags, data=data)) == 0
    result, text = fit(data, method="ipw", waves="time", dropout="~ y"), capsys.readouterr().out
    assert str(result.sensitivity(2, dropout=True)) in text and str(result.marginal_means()) in text
    assert "sampling probabilities\n\nEstimate" not in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--describe age --format csv", "one table only"),
        ("--title T", "no effect without --format html"),
        ("--describe-by x", "no effect without --describe"),
        ("--means time:0", "as in 'time=0,2,4'"),
        ("--means time=late", "holds numbers"),
        ("--sensitivity-dropout", "needs a fit with dropout"),
        ("--method naive --pi0 0.1", "no use for --pi0"),
        ("--save study.csv", "ends in .json"),
    ],
)
def test_a_flag_for_a_paper_is_never_ignored(command, capsys, flags, message):
    assert main(command(*flags.split())) == 2
    output = capsys.readouterr()
    assert message in output.err and not output.out


def test_the_level_is_also_that_of_the_recommended_fit(command, capsys):
    assert main(command("--check", "--level", "0.8")) == 0
    checks = capsys.readouterr().out.partition("Recommended:")[2]
    assert "80% low" in checks and "95%" not in checks
    printed = [float(word) for word in checks.strip().splitlines()[-1].split()[1:]]
    estimate, error, low, high = printed
    assert (low, high) == pytest.approx((estimate - 1.2816 * error, estimate + 1.2816 * error), abs=2e-4)
