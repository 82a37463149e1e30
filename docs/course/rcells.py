"""R cells for the course's notebooks. `rcells.start()` turns on two kinds.

`%%R` is rpy2's own, and runs R inside the notebook's process.

`%%Rpysor` is for code that uses `library(pysor)`, and runs in an ordinary R beside the notebook. That package calls
Python through reticulate, which can abort a process where R is itself inside Python. Version 1.28 does.

A cell that cannot run, for want of R or of a package that it loads, shows the output that is saved in its notebook.
"""

import atexit
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from IPython import get_ipython
from IPython.core.error import UsageError
from IPython.display import Image, display

from r_compat import RSetupError
from r_compat.live import installation

FOLDER = Path(__file__).parent
SAVED_MARK = "[Saved output."
_END_OF_CELL = "rcells: done\n"
# rpy2 adds variables that would tell another R that it is inside this Python.
_ENVIRONMENT_BEFORE_RPY2 = dict(os.environ)
_GET_DATA = "Filter(function(value) is.data.frame(value) || is.atomic(value), as.list(globalenv()))"
_SAVE = "function(data, names, file) saveRDS(data[names], file, compress = FALSE)"


class SecondR:
    """The R process of the `%%Rpysor` cells. rcells.R is its other half."""

    def __init__(self) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.process = subprocess.Popen(
            [*installation.r_command(), f"--file={FOLDER / 'rcells.R'}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_ENVIRONMENT_BEFORE_RPY2 | {"PYSOR_PYTHON": sys.executable, "MPLBACKEND": "Agg"},
            encoding="utf-8",
            errors="replace",
        )
        self.sent = {}
        atexit.register(self.close)

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()
        self.folder.cleanup()
        atexit.unregister(self.close)

    def send_new_data(self, file: Path) -> None:
        """Only what was assigned since the last cell is sent, so that changes made in this R last."""
        from rpy2 import rinterface

        data = rinterface.evalr(_GET_DATA)
        values = dict(zip(data.names, data, strict=True)) if len(data) else {}
        # Objects are compared, and not their contents, so that running a %%R cell again restores what it makes.
        new = [name for name, value in values.items() if name not in self.sent or self.sent[name].rid != value.rid]
        rinterface.evalr(_SAVE)(data, rinterface.StrSexpVector(new), str(file))
        self.sent = values

    def run(self, code: str) -> None:
        """Run `code` where it sees the data of the `%%R` cells, and show what it prints and draws."""
        folder = Path(self.folder.name)
        self.send_new_data(folder / "data.rds")
        (folder / "cell.R").write_text(code, encoding="utf-8")
        print(folder, file=self.process.stdin, flush=True)
        for line in self.process.stdout:
            print(line.removesuffix(_END_OF_CELL), end="")
            if line.endswith(_END_OF_CELL):
                break
        else:
            raise RuntimeError("R has stopped. Run the notebook again from its first cell.")
        for figure in sorted(folder.glob("*.png")):
            display(Image(figure.read_bytes()))
            figure.unlink()
        if (error := folder / "error.txt").exists():
            message = error.read_text(encoding="utf-8", errors="replace").strip()
            error.unlink()
            raise UsageError(f"Error in R: {message}")


_second_r: SecondR | None = None
_why_no_r: str | None = None


def _run_in_second_r(line: str, code: str) -> None:
    global _second_r
    if not re.fullmatch(r"(\s*-i\s+[\w,]+)*\s*", line):
        raise UsageError("%%Rpysor takes only -i NAME.")
    shell = get_ipython()
    shell.run_cell_magic("R", line, "invisible()")
    _second_r = _second_r or SecondR()
    try:
        _second_r.run(code)
    except (KeyboardInterrupt, OSError, RuntimeError):
        # What R still has to print would otherwise appear under the next cell.
        _second_r.close()
        _second_r = None
        raise


def _obstacle(cell: str) -> str | None:
    """Why this R cell cannot run, or None if it can."""
    if _why_no_r is not None:
        return "R is not set up"
    from rpy2.robjects import r

    packages = re.findall(r"library\((\w+)\)", cell)
    if cell.startswith("%%Rpysor"):
        packages += ["pysor", "reticulate"]
    absent = [name for name in packages if not r["system.file"](package=name)[0]]
    return f"R lacks the package {absent[0]}" if absent else None


def _divert(lines: list[str]) -> list[str]:
    """IPython passes each cell through this before it runs it."""
    cell = "".join(lines).strip()
    if cell.startswith("%%R") and (obstacle := _obstacle(cell)):
        return [f"__import__('rcells').show_saved({cell!r}, {obstacle!r})\n"]
    return lines


def _saved_outputs(cell: str) -> list[dict] | None:
    for path in sorted(FOLDER.glob("*.ipynb")):
        for saved in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            outputs = saved.get("outputs", [])
            has_failed = any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)
            if "".join(saved["source"]).strip() == cell and not has_failed:
                return outputs
    return None


def show_saved(cell: str, obstacle: str) -> None:
    """Show the output that a notebook holds for exactly this code."""
    outputs = _saved_outputs(cell)
    if outputs is None:
        raise UsageError(f"{obstacle}, and this code has no saved output. docs/course.md says what to install.")
    print(f"{SAVED_MARK} {obstacle}, so this cell did not run, and shows no change that you made above.]")
    for output in outputs:
        if "text" in output:
            # The notebook may have been saved since it last showed the mark.
            lines = "".join(output["text"]).splitlines(keepends=True)
            print(*(line for line in lines if not line.startswith(SAVED_MARK)), sep="", end="")
        else:
            display({kind: "".join(content) for kind, content in output["data"].items()}, raw=True)


def start() -> None:
    """Turn on the R cells, and say whether they will run."""
    global _why_no_r
    shell = get_ipython()
    if _divert not in shell.input_transformers_cleanup:
        shell.input_transformers_cleanup.append(_divert)
    try:
        installation.check_installation()
    except RSetupError as error:
        _why_no_r = str(error)
        print(f"The R cells will show their saved output. {error}")
        return
    _why_no_r = None
    shell.extension_manager.load_extension("rpy2.ipython")
    shell.register_magic_function(_run_in_second_r, "cell", "Rpysor")
    print("R is ready.")
