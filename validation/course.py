"""Running the course's notebooks, for the tests, and to refresh their output and the recordings of their R cells."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pysor.errors import SORError, require

ROOT = Path(__file__).parent.parent
COURSE = ROOT / "docs" / "course"
NOTEBOOKS = sorted(COURSE.glob("*.ipynb"))
_CELL_SECONDS = 300
_PRINT_R_RESULTS = "import json; print(json.dumps([rcells.current.obstacle, rcells.current.results]))"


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


@contextmanager
def kernel() -> Iterator[Callable[[Sequence[str]], list[Any]]]:
    """A new kernel in a copy of the course, as a function that runs code and returns it as cells with their output."""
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
        client = _library("nbclient").NotebookClient(
            notebook, km=_kernel_manager(folder), timeout=_CELL_SECONDS, coalesce_streams=True
        )
        with client.setup_kernel(cwd=str(folder / "docs/course"), env=variables, cleanup_kc=True):
            yield execute


def shown(cell: Any) -> str:
    """A cell's output as text, without what it sent to the standard error stream."""
    outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return "\n".join(output.text if "text" in output else output.data["text/plain"] for output in outputs)


def _refreshed(path: Path) -> tuple[Any, dict[str, Any]]:
    """A notebook with new output, and the results of its R cells."""
    notebook = read(path)
    cells = code_cells(notebook)
    with kernel() as execute:
        *executed, last = execute([*(cell.source for cell in cells), _PRINT_R_RESULTS])
    obstacle, results = json.loads(shown(last))
    if obstacle is not None:
        raise SORError(f"The R cells of {path.name} cannot be recorded. {obstacle}")
    for cell, done in zip(cells, executed, strict=True):
        # A warning names a file of the machine that it was given on.
        if warnings := [output.text for output in done.outputs if output.get("name") == "stderr"]:
            raise SORError(f"A cell of {path.name} gave a warning. Mend it, or catch it in the cell.\n{warnings[0]}")
        cell.outputs, cell.execution_count = done.outputs, done.execution_count
    return notebook, results


def rewrite() -> None:
    """Nothing is written unless every notebook runs."""
    refreshed = {path: _refreshed(path) for path in NOTEBOOKS}
    recordings: dict[str, Any] = {}
    for path, (notebook, results) in refreshed.items():
        _library("nbformat").write(notebook, path)
        recordings |= results
    (COURSE / "recorded.json").write_text(json.dumps(recordings, indent=1) + "\n", encoding="utf-8")
