"""`python -m r_compat setup`: install what is missing, and then prove that R runs."""

import os
import shutil
import subprocess
import sys
from contextlib import closing

from r_compat.live import installation
from r_compat.live.installation import SETUP, RSetupError
from r_compat.live.session import Session

# R_LIBS_USER is a list of folders, and R leaves out those that do not exist yet.
_INSTALL_SOR = """
if (isTRUE(getOption("repos")["CRAN"] == "@CRAN@")) chooseCRANmirror(ind = 1, local.only = TRUE)
writable <- function(folder) file.access(folder, 2) == 0
target <- Find(writable, .libPaths())
if (is.null(target)) {
  own <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep, fixed = TRUE)[[1]])
  target <- Find(function(folder) { dir.create(folder, FALSE, TRUE); writable(folder) }, own[nzchar(own)])
}
if (is.null(target)) stop("No library can be written to. Set R_LIBS_USER to a folder of your own.")
.libPaths(c(target, .libPaths()))
install.packages("SOR", lib = target)
"""


def set_up(with_package: bool) -> None:
    """Return only once a worker has run R, and has loaded SOR if that is wanted."""
    if fault := installation.rpy2_fault():
        _install_rpy2(fault)
    with closing(Session()) as session:
        reply = session.run("1 + 1")
        if reply.value != [2]:
            raise RSetupError(f"R started, but could not work out 1 + 1: {reply.error}")
        if not with_package or session.has_package("SOR"):
            return
    subprocess.run(installation.r_command(), input=_INSTALL_SOR, text=True, check=False)
    # A new worker, which sees any library that was made just now.
    with closing(Session()) as session:
        if not session.has_package("SOR"):
            raise RSetupError('R could not get SOR from CRAN; its reason is above. In R, try: install.packages("SOR")')


def _install_rpy2(fault: str) -> None:
    if installation.has_pip():
        installer = [sys.executable, "-m", "pip", "install"]
    elif not installation.in_conda() and (uv := shutil.which("uv")):
        installer = [uv, "pip", "install", "--python", sys.executable]
    else:
        raise RSetupError(
            f"{fault} This Python has no pip to install it with. Run: {installation.install_command()} "
            f"(or, to get pip: python -m ensurepip). Then run again: {SETUP}"
        )
    requirements = installation.rpy2_requirements(installation.r_version())
    environment = os.environ | {"R_HOME": installation.r_home()}
    if subprocess.run([*installer, "--quiet", *requirements], env=environment, check=False).returncode:
        raise RSetupError(
            f"rpy2 could not be installed; the reason is above. {installation.how_to_build_rpy2()}. "
            f"Then run again: {SETUP}"
        )
