"""The R package, installed as a user installs it. Its own tests run under R CMD check, in .ci/run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysor
from r_compat.live.installation import RSetupError, r_program
from tests.samples import quietly

ROOT = Path(__file__).parents[2]
MODEL = 'symptoms ~ girl * time, referred ~ girl, id = id, family = "poisson", data = d'
# Each call in R, and what it adds to the model in Python.
CALLS = {
    "pi1 = d$ratio, support = 0:25, hfunc = function(y) log1p(y), CORSTR = 'ar1', waves = time": {
        "pi1_pi0_ratio": "ratio",
        "support": "0:25",
        "hfunc": "log1p(y)",
        "CORSTR": "ar1",
        "waves": "time",
    },
    "pi1 = d$ratio, method = 'ipw', subset = id > 9000, cluster = site, waves = time, dropout = ~ symptoms + time,"
    "t.reference = TRUE": {
        "pi1_pi0_ratio": "ratio",
        "method": "ipw",
        "subset": "id > 9000",
        "cluster": "site",
        "waves": "time",
        "dropout": "~ symptoms + time",
        "t_reference": True,
    },
}


def run_r(code, folder, **variables):
    (folder / "script.R").write_text(code, encoding="utf-8")
    libraries = os.pathsep.join([str(folder / "library"), os.environ.get("R_LIBS", "")])
    done = subprocess.run(
        [r_program(), "--slave", "--no-restore", "-f", "script.R"],
        cwd=folder,
        env=os.environ | {"R_LIBS": libraries, "PYSOR_PYTHON": ""} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder with the package in a library that setup had to make. Nothing is fetched: reticulate must be there."""
    folder = tmp_path_factory.mktemp("r")
    try:
        absent = run_r('if (!nzchar(system.file(package = "reticulate"))) cat("reticulate is absent")', folder)
    except RSetupError:
        absent = "R is absent"
    if absent:
        (pytest.fail if os.environ.get("PYSOR_REQUIRE_R") else pytest.skip)(f"the R package is not tested: {absent}")
    libraries = os.pathsep.join([str(folder / "library"), os.environ.get("R_LIBS", "")])
    command = [sys.executable, "-m", "r_compat", "setup", "--r-package"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"R_LIBS": libraries}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in (folder / "library").iterdir()] == ["pysor"]
    shutil.copytree(ROOT / "examples", folder / "examples")
    return folder


# These share one test, since each worker that runs a test here installs the package.
def test_r_gives_pythons_numbers_and_a_saved_fit_needs_no_python(installed):
    page = (ROOT / "docs/from-r.md").read_text(encoding="utf-8")
    example, shown = re.search(r"```R\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL).groups()
    script = f"{example}\nd$site <- d$id %% 20" + "".join(
        f"""
        fit <- sor({MODEL}, {arguments})
        table <- pysor:::tidy.pysor(fit, conf.int = TRUE, conf.level = 0.9)
        write.csv(table, "{k}.csv", row.names = FALSE)
        saveRDS(fit, "fit.rds")
        writeLines(capture.output(fit, summary(fit)), "printed.txt")
        """
        for k, arguments in enumerate(CALLS)
    )
    assert run_r(script, installed).split() == shown.split()
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    of_python, in_r = re.search(r"```text\n(.*?)```\n.*?```R\n(.*?)```", readme, re.DOTALL).groups()
    limits = [re.findall(r"\d+\.\d\d", text) for text in (of_python, run_r(in_r, installed))]
    assert limits[0] == limits[1] and len(limits[0]) == 6
    data = pd.read_csv(ROOT / "examples/referrals.csv").assign(site=lambda d: d.id % 20)
    for k, arguments in enumerate(CALLS.values()):
        with quietly():
            fit = pysor.sor(
                "symptoms ~ girl * time", "referred ~ girl", id="id", family="poisson", data=data, **arguments
            )
        theirs, own = pd.read_csv(installed / f"{k}.csv", index_col="term"), fit.tidy(level=0.9)
        assert list(theirs.index) == fit.coefnames
        np.testing.assert_allclose(theirs[[name.replace("_", ".") for name in own]], own, rtol=1e-8)

    (installed / "library/pysor/python.txt").write_text("/moved/bin/python\n", encoding="utf-8")
    later = """
    fit <- readRDS("fit.rds")
    stopifnot(identical(capture.output(fit, summary(fit)), readLines("printed.txt")), !isNamespaceLoaded("reticulate"))
    cat(tryCatch(predict(fit), pysor_error = conditionMessage))
    """
    assert re.search("no longer at /moved/bin/python.*setup --r-package", run_r(later, installed))


def test_the_package_refuses_under_rpy2_but_runs_in_an_r_that_python_starts(installed):
    pytest.importorskip("rpy2")
    code = (
        'library(pysor); d <- read.csv("examples/referrals.csv"); '
        'cat(tryCatch(nobs(sor(symptoms ~ girl, id = id, family = "poisson", method = "naive", data = d)), '
        'pysor_error = conditionMessage), "\\n"); invisible(gc())'
    )
    (installed / "fit.R").write_text(code, encoding="utf-8")
    script = (
        "import os, subprocess, sys; notebook = dict(os.environ); from rpy2.robjects import r; r.source('fit.R'); "
        "subprocess.run([sys.argv[1], '--slave', '--no-restore', '-f', 'fit.R'], env=notebook, check=True)"
    )
    libraries = os.pathsep.join([str(installed / "library"), os.environ.get("R_LIBS", "")])
    variables = os.environ | {"R_LIBS": libraries, "PYSOR_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-u", "-c", script, r_program()]
    done = subprocess.run(command, cwd=installed, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    inside, beside = done.stdout.splitlines()
    assert "cannot run under rpy2" in inside
    assert int(beside) == len(pd.read_csv(ROOT / "examples/referrals.csv"))
