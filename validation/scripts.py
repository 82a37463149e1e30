"""Whole R scripts that were written for SOR, run with only the package's name changed.

`python -m validation.scripts` needs the R package (python -m r_compat setup --r-package), and compares each fit with
SOR's recorded numbers. `--record` runs SOR for them. `--time` reports what a fit costs in R, in Python and in SOR.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

import pysor

HERE = Path(__file__).parent
RECORD = HERE / "records/r_scripts.json"
DATA = HERE.parent / "examples/referrals.csv"
_AGREES = 1e-5  # standard errors, as in r_compat.compare
# A profile that prints each fit as sor() returns it, after that fit's warnings. The script itself stays as it is.
_WATCH = """
options(warn = 1)
setHook(packageEvent("{package}", "onLoad"), function(...) suppressMessages(trace(
  "sor", quote({entry}), print = FALSE, where = asNamespace("{package}"), exit = quote({{
    fit <- returnValue()
    message("FIT ", paste(c(fit$coefnames, sprintf("%.17g", c(fit$coefs, fit$se.coefs))), collapse = "\\t"))
  }})
)))
"""
_TIMING = """
options(warn = -1)  # copies of one sample make any gap from IPW look significant
d <- read.csv("referrals.csv")
fit <- function() {package}::sor(symptoms ~ girl * time, referred ~ girl * I(time > 0), ~ I(time > 0), id = id,
  family = "poisson", support = 0:25, pi1.pi0.ratio = d$ratio, data = d, CORSTR = "exchangeable")
message(system.time(fit())[[3]], " ", median(replicate({repeats}, system.time(fit())[[3]])))
"""


def _rscript(code: str, profile: str = "", data: pd.DataFrame | None = None) -> str:
    """The messages of a script that runs to its end, in a folder of its own."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(DATA, folder) if data is None else data.to_csv(Path(folder, DATA.name), index=False)
        for name, text in (("script.R", code), (".Rprofile", profile)):
            Path(folder, name).write_text(text, encoding="utf-8")
        environment = os.environ | {"R_PROFILE_USER": ".Rprofile"}
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"This script failed:\n{code}\n{done.stderr}")
    return done.stderr


def fits(script: Path, package: str, entry: str = "NULL") -> list[dict]:
    """Each fit that a script makes, with the departures that its warnings name."""
    code = re.sub(r"\bSOR\b", package, script.read_text(encoding="utf-8"))
    parts = re.split(r"(?m)^FIT (.*)$", _rscript(code, _WATCH.format(package=package, entry=entry)))
    found = []
    for messages, line in zip(parts[::2], parts[1::2], strict=False):
        names, coefs, errors = np.reshape(line.split("\t"), (3, -1)).tolist()
        departures = re.findall(r"Departure \d+, ([^:]+):", messages)
        found.append(
            {"names": names, "coefs": [*map(float, coefs)], "errors": [*map(float, errors)], "departures": departures}
        )
    return found


def _difference(own: dict, theirs: dict) -> float:
    if own["names"] != theirs["names"]:
        return np.inf
    gaps = [np.subtract(own[name], theirs[name]) / theirs["errors"] for name in ("coefs", "errors")]
    return float(np.abs(gaps).max())


def compare() -> bool:
    """Whether every fit has SOR's numbers or names a departure, and as.SOR = TRUE then gives SOR's where it can."""
    recorded, good = json.loads(RECORD.read_text(encoding="utf-8")), True
    for script in sorted(HERE.glob("r_scripts/*.R")):
        own, theirs = fits(script, "pysor"), recorded[script.stem]
        copies = fits(script, "pysor", "as.SOR <- TRUE") if any(fit["departures"] for fit in own) else own
        for fit, copy, record in zip(own, copies, theirs, strict=True):
            difference, named = _difference(fit, record), "; ".join(fit["departures"])
            line = f"{script.stem:18} {difference:7.0e} standard errors from SOR"
            if named:
                line += f"; warns of {named}; {_difference(copy, record):.0e} with as.SOR"
            # SOR's filling of missing values is not copied.
            met = _difference(copy, record) <= _AGREES or named == "missing values"
            met &= difference <= _AGREES or bool(named)
            good &= met
            print(line if met else f"{line}  NOT MET", flush=True)
    return good


def time_fits() -> None:
    small = pd.read_csv(DATA)
    for copies in (1, 50):
        data = pd.concat([small.assign(id=small.id + k * 10**6) for k in range(copies)], ignore_index=True)

        def fit(data: pd.DataFrame = data) -> None:
            formulas = ("symptoms ~ girl * time", "referred ~ girl * I(time > 0)", "~ I(time > 0)")
            model = {"family": "poisson", "support": "0:25", "pi1_pi0_ratio": "ratio", "CORSTR": "exchangeable"}
            pysor.sor(*formulas, id="id", data=data, **model)  # type: ignore[arg-type]

        python = np.median(timeit.repeat(fit, number=1, repeat=21))
        first, later = map(float, _rscript(_TIMING.format(package="pysor", repeats=21), data=data).split()[-2:])
        line = f"{len(data):,} rows: Python {python:.3f} s; R {first:.2f} s at first, then {later:.3f} s"
        line += f", which is {later / python:.1f} times Python's"
        if copies == 1:
            theirs = float(_rscript(_TIMING.format(package="SOR", repeats=3)).split()[-1])
            line += f"; SOR {theirs:.2f} s, which is {theirs / later:.0f} times that"
        print(line)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.scripts", description=__doc__)
    parser.add_argument("--record", action="store_true", help="run SOR, and rewrite its records")
    parser.add_argument("--time", action="store_true", help="time a fit instead; this needs SOR")
    options = parser.parse_args()
    if options.time:
        time_fits()
        return 0
    if options.record:
        records = {script.stem: fits(script, "SOR") for script in sorted(HERE.glob("r_scripts/*.R"))}
        RECORD.write_text(json.dumps(records, indent=1) + "\n", encoding="utf-8")
    return int(not compare())


if __name__ == "__main__":
    sys.exit(main())
