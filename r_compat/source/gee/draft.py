"""A script while it is being written: its lines, its objects, and an account of what R does not do itself."""

import inspect

import numpy as np

from pysor import SORResult
from pysor._for_r import Fitted, Node, Table, Value, names_in
from r_compat.numbers import reading
from r_compat.source import rsource
from r_compat.source.rcall import Writer

COHORT = "sor_cohort"
TABLE = "sor_table"
# With these a row's value depends on other rows, so it changes with the frame in which it is worked out.
_SUMMARIES = {"mean", "median", "var", "sd", "min", "max", "quantile", "scale", "poly", "bs", "ns"}


def depends_on_other_rows(node: Node) -> bool:
    for part in node.walk():
        function = part.value.rpartition("::")[2] if part.kind == "call" else ""
        cuts_the_range = function == "cut" and any(argument.kind == "number" for argument in part.args[1:2])
        if function in _SUMMARIES or cuts_the_range:
            return True
    return False


class Draft(Writer):
    """The script calls its copy of the data `rows`, and begins the name of each column that it adds with sor_.

    Attributes:
        result: The fit, for what its public methods give.
        frames: The data frames besides the data, by their names in R.
        handed: A sentence for each thing that pysor worked out for R.
        not_checked: A sentence for each part of the fit that R's answer does not test.
        taken_on_trust: The estimates of pysor's that R uses as they are. With any, the check is only partial.
    """

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        self.result = SORResult(fitted)
        self.lines: list[str] = []
        self.frames: dict[str, dict[str, Value]] = {}
        self.handed: list[str] = []
        self.not_checked: list[str] = []
        self.taken_on_trust: list[str] = []
        self.call.unused = reading.all_columns(self.data)
        for name, value in self.data.memory.variables.items():
            if len(value) == len(self.data.index):
                self.call.made[name] = value
            else:  # renamed, so that none of the script's own variables can hide it
                self.renamed[name] = rsource.name(f"sor_given_{name}")
                self.call.variables[f"sor_given_{name}"] = value

    def add(self, code: str) -> None:
        """Add some lines. The indentation that they share is dropped."""
        self.lines += inspect.cleandoc(code).splitlines()

    def step(self, comment: str) -> None:
        self.lines += ["", f"# {comment}"] if self.lines else [f"# {comment}"]

    def trust(self, what: str, details: str) -> None:
        """Note that R is given one of pysor's estimates. `what` names it, and `details` is a sentence."""
        self.taken_on_trust.append(what)
        self.handed.append(details)
        self.not_checked.append(f"{what.capitalize()}.")

    def hand(self, stem: str, values: Value) -> str:
        """Give R a column for the data's rows, and return R's text for it."""
        return f"rows${self.make(f'sor_given_{stem}', values)}"

    def hand_on_fitted_rows(self, stem: str, values: np.ndarray) -> str:
        return self.hand(stem, self.padded(values))

    def use_column(self, name: str, table: Table | None = None) -> str:
        """Send a column of the data, or of a separate cohort, and return its name as R writes it."""
        if table is None or table is self.data.table:
            self.call.columns[name] = self.data.table.value(name)
        else:
            self.frames.setdefault(COHORT, {})[name] = table.value(name)
        return rsource.name(name)

    def argument(self, name: str) -> str:
        """R's text for id, waves, weights or the ratio."""
        value = reading.argument_value(self.fitted.call, self.data, name)
        if isinstance(value, np.ndarray) and len(value) == 1:
            return rsource.number(value[0])
        if self.own_column(name, value) is not None:
            return f"rows${rsource.name(getattr(self.fitted.call, name))}"
        return self.hand(name, value)

    def expression(self, node: Node, table: Table) -> str | None:
        """R's text for an expression in a table's columns, or None if R could not work it out as pysor does."""
        translated = rsource.in_r(node, self.data.memory.functions)
        if translated is None or depends_on_other_rows(node) or not names_in(translated) <= set(table.names):
            return None
        for name in sorted(names_in(translated)):
            self.use_column(name, table)
        return rsource.text_of(translated)
