"""Running the course's notebooks, for the tests, and to rewrite their output."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pysor.errors import SORError, require
from r_compat.live import installation

ROOT = Path(__file__).parent.parent
COURSE = ROOT / "docs" / "course"
NOTEBOOKS = sorted(COURSE.glob("*.ipynb"))
_CELL_SECONDS = 300
# How docs/course/rcells.py begins the output of an R cell that did not run.
SAVED_MARK = "[Saved output."


def _library(name: str) -> Any:
    return require(name, "test", "Running the notebooks")


def read(path: Path) -> Any:
    return _library("nbformat").read(path, as_version=4)


def code_cells(notebook: Any) -> list[Any]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _kernel_manager(sockets: Path) -> Any:
    # With no folders to look in, the kernel is this Python, whatever kernels the user has installed.
    kernels = _library("jupyter_client.kernelspec").KernelSpecManager(kernel_dirs=[])
    # Socket files need no free ports, for which parallel tests would race. Windows has only ports.
    connection = {} if os.name == "nt" else {"transport": "ipc", "ip": str(sockets / "kernel")}
    return _library("jupyter_client").AsyncKernelManager(kernel_spec_manager=kernels, **connection)


def _install_r_package(library: Path) -> None:
    library.mkdir()
    options = ["--no-docs", "--no-byte-compile", "--no-test-load", f"--library={library}"]
    command = [installation.r_program(), "CMD", "INSTALL", *options, str(ROOT / "r_compat" / "rpackage")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SORError(f"The R package could not be installed.\n{done.stderr}")


@contextmanager
def kernel(with_r_package: bool) -> Iterator[Callable[[Sequence[str]], list[Any]]]:
    """A new kernel in a copy of the course, as a function that runs code and returns it as cells with their output.

    `with_r_package` installs this checkout's R package for it, in a library that goes when the kernel does.
    """
    cells = _library("nbformat").v4
    notebook = cells.new_notebook()

    def execute(sources: Sequence[str]) -> list[Any]:
        notebook.cells = [cells.new_code_cell(source) for source in sources]
        for index, cell in enumerate(notebook.cells):
            client.execute_cell(cell, index)
        return notebook.cells

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for part in ("docs/course", "examples"):
            shutil.copytree(ROOT / part, folder / part)
        # The user's own start-up files and plotting backend must not change the output.
        variables = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        variables["IPYTHONDIR"] = str(folder / "ipython")
        if with_r_package:
            _install_r_package(folder / "library")
            variables["R_LIBS"] = os.pathsep.join([str(folder / "library"), os.environ.get("R_LIBS", "")])
        client = _library("nbclient").NotebookClient(
            notebook, km=_kernel_manager(folder), timeout=_CELL_SECONDS, coalesce_streams=True
        )
        with client.setup_kernel(cwd=str(folder / "docs/course"), env=variables, cleanup_kc=True):
            yield execute


def shown(cell: Any) -> str:
    """What a cell printed, without its figures and what it sent to the standard error stream."""
    texts = [output.text for output in cell.outputs if output.get("name") == "stdout"]
    texts += [
        output.data["text/plain"] for output in cell.outputs if "data" in output and "image/png" not in output.data
    ]
    return "\n".join(texts)


def figures(cell: Any) -> int:
    return sum("image/png" in output.get("data", ()) for output in cell.outputs)


def stray_warnings(cell: Any) -> list[str]:
    return [output.text for output in cell.outputs if output.get("name") == "stderr"]


def _refreshed(path: Path) -> Any:
    """A notebook with new output. It has a kernel to itself, as it has for a reader."""
    notebook = read(path)
    cells = code_cells(notebook)
    with kernel(with_r_package=True) as execute:
        executed = execute([cell.source for cell in cells])
    for cell, done in zip(cells, executed, strict=True):
        if shown(done).startswith(SAVED_MARK):
            raise SORError(f"An R cell of {path.name} did not run. {shown(done).splitlines()[0]}")
        # A warning names a file of the machine that it was given on.
        if warnings := stray_warnings(done):
            raise SORError(f"A cell of {path.name} gave a warning. Mend it, or catch it in the cell.\n{warnings[0]}")
        cell.outputs = done.outputs
        cell.execution_count = done.execution_count
    return notebook


def rewrite() -> None:
    """Nothing is written unless every cell of every notebook runs."""
    refreshed = {path: _refreshed(path) for path in NOTEBOOKS}
    for path, notebook in refreshed.items():
        _library("nbformat").write(notebook, path)
