"""R cells for the course's notebooks. They run through rpy2 where they can, and otherwise show recorded output.

After `rcells.use()`, a cell that begins with `%%R` is R code. The two options are those of rpy2's own `%%R`:
`-i name` sends a Python frame or vector to R, and `-o name` brings an R vector back.
"""

import argparse
import atexit
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from IPython import get_ipython
from IPython.core.error import UsageError

from r_compat import RSetupError
from r_compat.live.session import Session
from r_compat.source import rsource
from r_compat.values import as_value

RECORDINGS = Path(__file__).with_name("recorded.json")
RECORDED_MARK = "[Recorded output."
# Inputs that agree to this many digits count as the same, since the last digits differ between machines.
_INPUT_FORMAT = "%.6g"
# The variables go in R's workspace, so that later cells see them.
_RUN = """
list2env(as.list(environment()), globalenv())
list(
  printed = capture.output(invisible(source(exprs = parse(text = {code}), print.eval = TRUE))),
  values = lapply(mget(as.character(c({outputs})), globalenv()), as.numeric)
)
"""
_VERSIONS = """
paste(c(paste("R", getRversion()), vapply(c({packages}), function(p) paste(p, packageVersion(p)), "")), collapse = ", ")
"""


class _Options(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        raise UsageError(f"%%R takes only -i NAME and -o NAME: {message}.")


def _r_strings(words: list[str] | tuple[str, ...]) -> str:
    return ", ".join(map(rsource.string, words))


def _fingerprint(line: str, code: str, inputs: dict[str, Any]) -> str:
    """A recording belongs to one cell's code and inputs, so it is never shown for others."""
    tables = [
        pd.DataFrame(item if np.ndim(item) else [item]).to_csv(
            index=False, float_format=_INPUT_FORMAT, lineterminator="\n"
        )
        for item in inputs.values()
    ]
    return hashlib.sha256(json.dumps([line.split(), code.strip(), tables]).encode()).hexdigest()[:16]


def _to_r(item: Any) -> Any:
    if isinstance(item, pd.DataFrame):
        return {str(name): as_value(column) for name, column in item.items()}
    return as_value(item if np.ndim(item) else [item])


class RCells:
    """The R cells of one notebook. They share variables, so either all of them run or all are recorded."""

    def __init__(self, packages: tuple[str, ...]) -> None:
        self.results: dict[str, dict[str, Any]] = {}
        self.session = Session()
        atexit.register(self.session.close)
        self.obstacle = self._obstacle(packages)
        if self.obstacle is None:
            (self.versions,) = self.session.run(_VERSIONS.format(packages=_r_strings(packages))).value

    def _obstacle(self, packages: tuple[str, ...]) -> str | None:
        """Why the cells cannot run, or None if they can."""
        try:
            self.session.run("NULL")
            absent = [name for name in packages if not self.session.has_package(name)]
        except RSetupError as error:
            return str(error)
        return f"R lacks a package. In R, run: install.packages(c({_r_strings(absent)}))" if absent else None

    def run(self, line: str, code: str, variables: dict[str, Any]) -> None:
        """Print what a cell prints, and put its outputs among `variables`."""
        parser = _Options(add_help=False)
        parser.add_argument("-i", dest="inputs", action="append", default=[])
        parser.add_argument("-o", dest="outputs", action="append", default=[])
        options = parser.parse_args(line.split())
        if unknown := [name for name in options.inputs if name not in variables]:
            raise UsageError(f"Python has no variable {unknown[0]!r}. Run the cells above this one first.")
        inputs = {name: variables[name] for name in options.inputs}
        key = _fingerprint(line, code, inputs)
        if self.obstacle is None:
            result = self.results[key] = self._live(code, inputs, options.outputs)
        else:
            result = self._recorded(key)
        for printed in result["printed"]:
            print(printed)
        variables.update({name: np.array(values, dtype=float) for name, values in result["values"].items()})

    def _live(self, code: str, inputs: dict[str, Any], outputs: list[str]) -> dict[str, Any]:
        script = _RUN.format(code=rsource.string(code), outputs=_r_strings(outputs))
        reply = self.session.run(script, {name: _to_r(item) for name, item in inputs.items()})
        if reply.error is not None:
            raise UsageError(f"Error in R: {reply.error}")
        printed = [*reply.value["printed"], *(f"Warning in R: {warning}" for warning in reply.warnings)]
        return {"versions": self.versions, "printed": printed, "values": dict(reply.value["values"])}

    def _recorded(self, key: str) -> dict[str, Any]:
        result = json.loads(RECORDINGS.read_text(encoding="utf-8")).get(key)
        if result is None:
            raise UsageError(f"This cell or its input was changed, so it has no recording and needs R. {self.obstacle}")
        print(f"{RECORDED_MARK} R did not run here. It was made with {result['versions']}.]")
        return result


current: RCells | None = None


def use(*packages: str) -> None:
    """Turn on `%%R` cells, for a notebook whose R code needs these packages, and say whether they will run."""
    global current
    if current is not None:
        current.session.close()
    cells = current = RCells(packages)
    shell = get_ipython()
    shell.register_magic_function(lambda line, code: cells.run(line, code, shell.user_ns), "cell", "R")
    if cells.obstacle is None:
        print(f"The R cells run in {cells.versions}.")
    else:
        print(f"The R cells will show recorded output. {cells.obstacle}")
