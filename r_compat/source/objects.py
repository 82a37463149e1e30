"""The things that a name in a pasted script can stand for, besides plain vectors."""

from collections import ChainMap
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysor import SORError
from pysor._for_r import Factor, Logical, Matrix, Node, Table, Value, from_python, suggest, vector
from r_compat.values import to_python


@dataclass(frozen=True, eq=False)
class Given:
    """A Python object, or a column of a frame, that is left as it is until a value is needed.

    `text` is its name in Python. What the script made has none.
    """

    item: Any
    text: str | None
    frame: "Frame | None" = None
    column: str = ""


class Frame:
    """A data frame or a list. `text` is its name in Python, unless the script made or changed it."""

    def __init__(self, item: Any, text: str | None = None) -> None:
        self.item, self.text, self.table = item, text, Table(item, text or "data")

    def __len__(self) -> int:
        return len(self.pandas())

    def column(self, name: str) -> Given:
        if name not in self.table.names:
            raise SORError(f"{self.text or 'this frame'} has no column {name!r}.{suggest(name, self.table.names)}")
        return Given(self.table.raw(name), self.text and f"{self.text}[{name!r}]", self, name)

    def columns(self) -> dict[str, "Object"]:
        """The columns as variables. R takes the first of several with one name, where pysor refuses to choose."""
        return {name: self.column(name) for name in self.table.names if self.table.columns.count(name) < 2}

    def pandas(self) -> pd.DataFrame:
        if isinstance(self.item, pd.DataFrame):
            return self.item.rename(columns=str)
        return frame_of({name: self.table.raw(name) for name in self.table.columns})


def frame_of(columns: dict[str, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise SORError(f"these columns do not make a data frame: {error}") from error


@dataclass(frozen=True)
class Named:
    """A vector whose elements have names, as from c(case = 0.5, control = 0.1) or table()."""

    value: Value
    names: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    tree: Node
    variables: "Variables"


@dataclass(frozen=True)
class Function:
    """`defaults` has None for a parameter without one. `variables` are those of the place where it was written."""

    defaults: dict[str, Node | None]
    body: Node
    variables: "Variables"


@dataclass(frozen=True)
class OfResponse:
    """An expression in the response y. Running hfunc on the bare y gives all its lines as one such expression."""

    tree: Node
    size: int = 1


@dataclass(frozen=True)
class Failed:
    """What a line that could not be run assigns. Its error is raised if the call needs that variable."""

    error: SORError


class Fit:
    """What sor() returns to the script."""


Object: TypeAlias = Value | Given | Frame | Named | Formula | Function | OfResponse | Failed | Fit | None
Variables: TypeAlias = ChainMap[str, Object]

_NOT_A_VECTOR = {
    type(None): "NULL cannot be used here.",
    Frame: "this needs a vector, and was given a data frame. Pick a column, as in d$x.",
    Formula: "this needs a vector, and was given a formula.",
    Function: "this needs a vector, and was given a function. If you mean a variable, pass it to from_r as a keyword.",
    OfResponse: "hfunc must treat each response by itself. Write it with arithmetic, ifelse(), pmin() and the like.",
    Fit: "from_r returns the whole fit. Leave this out, and take the part from the result in Python.",
}


def value_of(thing: Object) -> Value:
    """The vector or matrix that an object holds."""
    if isinstance(thing, Frame) and len(thing.table.columns) == 1:
        thing = thing.column(thing.table.columns[0])
    if isinstance(thing, Given):
        if thing.frame is not None:
            return thing.frame.table.value(thing.column)
        if callable(thing.item):
            raise SORError(_NOT_A_VECTOR[Function])
        return Table(None).outside_value(thing.item, thing.text or "")
    if isinstance(thing, Named):
        return thing.value
    if isinstance(thing, np.ndarray | Logical | Factor | Matrix):
        return thing
    raise SORError(_NOT_A_VECTOR[type(thing)])


def column_of(thing: Object, row_count: int) -> Any:
    """An object as a column for a pandas frame. A single value fills it."""
    value = value_of(thing)
    if isinstance(value, Matrix):
        value = vector(value)
    if isinstance(value, Factor) and value.contrast is not None:
        raise SORError("a column cannot keep its contrasts. Write C() in the formula.")
    if len(value) not in (1, row_count):
        raise SORError(f"this has {len(value):,} values for {row_count:,} rows. Give one value, or one for each row.")
    return to_python(value)[np.arange(row_count) % len(value)]


def single(number: float) -> Value:
    return np.array([number], dtype=float)


def truths(cells: Any) -> Value:
    return from_python(np.atleast_1d(np.asarray(cells, dtype=bool)), "this")


def is_true(thing: Object) -> bool:
    """The one TRUE or FALSE that a condition or an option must be."""
    cells = vector(value_of(thing))
    if len(cells) != 1 or np.isnan(cells[0]):
        raise SORError("this must be one TRUE or FALSE. For a choice in each row, use ifelse().")
    return bool(cells[0])
