"""Finding what the R side lacks, and setting it up."""

import re
import shutil
import subprocess
import sys
from importlib import metadata
from os import environ

from pysor.errors import SORError

_SETUP = "python -m r_compat setup"


class RSetupError(SORError):
    """R, rpy2 or the SOR package is missing or does not work. The message has the command that mends it."""


def _r_program() -> str:
    program = shutil.which("R", path=f"{environ['R_HOME']}/bin" if environ.get("R_HOME") else None)
    if program is None:
        raise RSetupError(
            "R was not found on the PATH or under R_HOME. Install it (on Debian or Ubuntu: sudo apt-get install "
            f"r-base-dev libtirpc-dev), then run: {_SETUP}"
        )
    return program


def _release(text: str) -> tuple[int, ...]:
    found = re.search(r"\d+(?:\.\d+)+", text)
    return tuple(map(int, found[0].split("."))) if found else ()


def r_version() -> tuple[int, ...]:
    done = subprocess.run([_r_program(), "--version"], capture_output=True, text=True, check=False)
    return _release(done.stdout + done.stderr)


def rpy2_requirements(version: tuple[int, ...]) -> list[str]:
    """From 3.6.6, rpy2's interface installs beside an R older than 4.5 but fails at import."""
    return ["rpy2>=3.6"] if version >= (4, 5) else ["rpy2>=3.6", "rpy2-rinterface<3.6.6"]


def _installed(name: str) -> tuple[int, ...]:
    try:
        return _release(metadata.version(name))
    except metadata.PackageNotFoundError:
        return ()


def check_installation() -> None:
    """Raise if R or a suitable rpy2 is missing. Neither is loaded into this process."""
    version = r_version()
    command = "python -m pip install " + " ".join(f'"{item}"' for item in rpy2_requirements(version))
    if not _installed("rpy2"):
        raise RSetupError(f"rpy2 is not installed. Run: {_SETUP} (or by hand: {command})")
    if version < (4, 5) and (interface := _installed("rpy2-rinterface")) >= (3, 6, 6):
        raise RSetupError(
            f"rpy2 is too new for this R: rpy2-rinterface {'.'.join(map(str, interface))} needs R 4.5, and this is R "
            f"{'.'.join(map(str, version))}. Run: {_SETUP} (or by hand: {command})"
        )


def missing_package() -> RSetupError:
    return RSetupError(f'The R package SOR is not installed. Run: {_SETUP} (or in R: install.packages("SOR"))')


_FROM_CRAN = """
if (!requireNamespace("SOR", quietly = TRUE)) {
  if (isTRUE(getOption("repos")["CRAN"] == "@CRAN@")) chooseCRANmirror(ind = 1, local.only = TRUE)
  own <- Sys.getenv("R_LIBS_USER")
  if (file.access(.libPaths()[1], 2) != 0) { dir.create(own, FALSE, TRUE); .libPaths(own) }
  install.packages("SOR")
  quit(status = !requireNamespace("SOR", quietly = TRUE))
}
"""


def set_up(with_package: bool) -> None:
    """Install an rpy2 that suits this R into this Python, and SOR from the user's CRAN mirror."""
    requirements = rpy2_requirements(r_version())
    if subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *requirements], check=False).returncode:
        raise RSetupError(
            "pip could not install rpy2, which is built against R's headers. On Debian or Ubuntu run: "
            f"sudo apt-get install r-base-dev libtirpc-dev python3-dev, and then again: {_SETUP}"
        )
    if (
        with_package
        and subprocess.run([_r_program(), "--slave", "--no-save"], input=_FROM_CRAN, text=True, check=False).returncode
    ):
        raise RSetupError('R could not get SOR from CRAN; its reason is above. In R, try: install.packages("SOR")')
