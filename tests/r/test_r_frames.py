"""`compare` and `r_compat.sor` against plain Rscript on the untouched frame, over seeded messy frames."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import r_compat
from pysor.formula.values import from_python
from r_compat.live import installation
from r_compat.live.report import Run
from r_compat.source import rcall
from tests.samples import fit, quietly, sample


def messy(seed):
    """A frame, the arguments of a Poisson model, and any variable from outside the frame."""
    rng = np.random.default_rng(seed)
    d = sample("poisson", 130, seed=seed)
    d["id"] = pd.factorize(d.id)[0] + 1
    d["ratio"] = 4 + 3 * d.x

    def sometimes(chance):
        return rng.random() < chance

    if sometimes(0.5):
        d["bmi"] = np.where(d.id % rng.integers(5, 9) == 0, np.nan, 25.0)
    if sometimes(0.4):
        d["note"] = np.where(rng.random(len(d)) < 0.4, None, "seen")
    if sometimes(0.3):
        d["date"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(d.time, "D")).mask(d.time == 2)
    if sometimes(0.2):
        d[rng.choice(["weights", "waves"])] = d.age.mask(d.id == 3)
    if sometimes(0.1):
        d.loc[5, "time"] = np.nan
    if sometimes(0.35):
        d["id"] = [d.id + 3, d.id * 100, "s" + d.id.astype(str), d.id - 1][rng.integers(4)]
    if sometimes(0.1):
        d["z"] = d.z.map({0: "no", 1: "yes"})
    if sometimes(0.4):
        d = d.sample(frac=1, random_state=seed)
    formulas = ["y ~ x + time", "y ~ x * scale(age)", "y ~ outside + time", "I(y) ~ x", "y ~ . - z - ratio - id"]
    formula = formulas[rng.choice(5, p=[0.45, 0.25, 0.2, 0.05, 0.05])]
    if "." in formula:
        d = d[["y", "x", "time", "z", "ratio", "id"]]
    arguments = {"y_formula": formula, "CORSTR": str(rng.choice(["independence", "exchangeable", "ar1"]))}
    arguments |= {"id": "id"} if sometimes(0.9) else {"CORSTR": "independence"}
    if sometimes(0.4) and d.time.notna().all():
        arguments["waves"] = "time"
    return d, arguments, d.x.to_numpy()


def plain_r(seeds, folder):
    """What Rscript returns for each frame, read from a file and called as an R user would."""
    lines = ["suppressMessages(library(SOR))"]
    for seed in seeds:
        d, arguments, _ = messy(seed)
        d.to_csv(folder / f"{seed}.csv", index=False, na_rep="NA")
        bare = "".join(f"{name} = {arguments[name]}, " for name in ("id", "waves") if name in arguments)
        lines.append(
            f"""d <- read.csv("{seed}.csv"); outside <- d$x
            tryCatch({{
              fit <- sor({arguments["y_formula"]}, z ~ x, {bare} family = "poisson", support = 0:15,
                         pi1.pi0.ratio = d$ratio, data = d, CORSTR = "{arguments["CORSTR"]}")
              cat("answer", format(c(as.numeric(fit$coefs), as.numeric(fit$se.coefs)), digits = 15), "\\n")
            }}, error = function(e) cat("answer\\n"))"""
        )
    (folder / "all.R").write_text("\n".join(lines))
    program = str(Path(installation.r_program()).with_name("Rscript"))
    printed = subprocess.run([program, "all.R"], cwd=folder, capture_output=True, text=True, check=True).stdout
    return [np.array(line.split()[1:], float) for line in printed.splitlines() if line.startswith("answer")]


def check(seed, plain):
    d, arguments, outside = messy(seed)  # noqa: RUF059  (a formula names it)
    arguments |= {"w1_formula": "z ~ x", "family": "poisson", "support": "0:15", "pi1_pi0_ratio": "ratio", "data": d}
    with quietly():
        report, copy = r_compat.compare(**arguments), r_compat.sor(**arguments)
    np.testing.assert_allclose([*report.r.coefs, *report.r.se_coefs], plain, rtol=1e-9, atol=1e-12)
    assert report.verdict != "differ" and (report.verdict == "agree" or report.departures)
    if not report.r.error and "missing values" not in copy.departures:
        assert copy.as_r and report.r.matches(Run(list(copy.coefs), list(copy.se_coefs)))
    assert len(plain) or not copy.as_r
    return report


def test_compare_shows_what_plain_r_returns(r_sor, tmp_path):
    seeds = range(4)
    for seed, plain in zip(seeds, plain_r(seeds, tmp_path), strict=True):
        check(seed, plain)


def test_r_is_given_the_whole_frame_and_the_formula_as_written(r, counts):
    """With a stand-in for SOR, so that it runs without the package."""
    frame = counts.assign(seen=pd.to_datetime(counts.time.where(counts.time > 0), unit="D"), z=counts.z == 1)
    frame = pd.concat([frame, pd.DataFrame({"age": [None, *["x"] * (len(frame) - 1)]})], axis=1)
    call = rcall.as_called(fit(frame, y_formula="y ~ (x + time)^2", support=range(26))._fitted)
    stand_in = "look <- function(y.formula, data, ...) list(deparse(y.formula), colSums(is.na(data)), names(data))\n"
    formula, missing, names = r.run(stand_in + call.code().replace("SOR::sor", "look"), call.objects()).value
    assert formula == ["y ~ (x + time)^2"]
    expected = dict.fromkeys(counts, 0) | {"seen": len(counts) / 4, "age.1": 1}
    assert dict(zip(names, missing, strict=True)) == expected


@pytest.mark.parametrize("column", ["id", "time"])
def test_categories_that_are_numbers_go_over_as_numbers(counts, column):
    changes = {"y_formula": "y ~ x", "w1_formula": "z ~ x", "w2_formula": "~1", "waves": "time", "CORSTR": "ar1"}
    call = rcall.as_called(fit(counts.astype({column: "category"}), support=range(26), **changes)._fitted)
    sent = call.variables[call.arguments["id" if column == "id" else "waves"]]
    np.testing.assert_array_equal(sent, counts[column])


@pytest.mark.parametrize("name", [None, "d"])
def test_to_r_of_a_copied_fit_drops_the_same_subjects(r_sor, name):
    d = sample("poisson", 130).assign(id=lambda d: pd.factorize(d.id)[0] + 1)
    d["secret"] = np.where(d.id % 5 == 0, None, "a name")
    with pytest.warns(r_compat.DepartureWarning, match="incomplete subjects"):
        copy = r_compat.sor("y ~ x", "z ~ x", id="id", family="poisson", support="0:20", pi1_pi0_ratio=6, data=d)
    code = r_compat.to_r(copy, name)
    frame = {"d": {column: from_python(d[column], column) for column in d}}
    reply = r_sor.run(code + "list(fit$coefs, as.numeric(fit$se.coefs))", frame)
    assert copy.as_r and copy.nobs == len(d.dropna()) and "a name" not in code
    assert Run(list(copy.coefs), list(copy.se_coefs)).matches(Run(*reply.value))


def test_to_r_holds_the_column_of_a_term_that_is_taken_out(r, counts):
    code = r_compat.to_r(fit(counts, y_formula="y ~ x * np.log(age) - np.log(age) - id", id=None, support=range(26)))
    look = "look <- function(y.formula, data, ...) colnames(model.matrix(y.formula, data))\n"
    reply = r.run(look + code.replace("library(SOR)", "").replace("SOR::sor", "look") + "fit")
    assert reply.value == ["(Intercept)", "x", "x:log(age)"]
