"""P(Z = 1) in a simulation, from an R expression or a function of the frame."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.response import marker as yes_or_no
from pysor.data.table import Table
from pysor.errors import SORError, warn
from pysor.formula.context import Context, Memory
from pysor.formula.evaluate import evaluate
from pysor.formula.snapshot import snapshot
from pysor.formula.syntax import Source, check_depth, names_in, parse
from pysor.formula.values import Factor
from pysor.simulate.rows import RowOrder

Marker = str | Callable[[pd.DataFrame], Any]


class MarkerRule:
    """A marker, applied to the sorted `rows` of a source that decide Z: all of them, or each subject's first.

    The marker sees those rows in the caller's order, so that a vector of the caller's lines up with them.
    """

    def __init__(self, marker: Marker, order: RowOrder, rows: np.ndarray) -> None:
        if not (isinstance(marker, str) or callable(marker)):
            raise SORError(
                'marker must give P(Z = 1), as an expression such as "plogis(-3 + y)" or a function of the frame.'
            )
        self.marker, self.order = marker, order
        self.positions = np.argsort(order.places[rows])  # in `rows`, of each row that the marker sees
        self.rows = rows[self.positions]
        self.memory: Memory | None = None

    def probabilities(self, data: pd.DataFrame, drawn: dict[str, np.ndarray], scope: Mapping[str, Any]) -> np.ndarray:
        """P(Z = 1) for each of the rows, in sorted order. The first call fixes the caller's variables and any means."""
        if isinstance(self.marker, str):
            given = self._from_text(self.marker, data, drawn, scope)
        else:
            given = self._from_function(self.marker, data.assign(**drawn))
            if self.memory is None:
                self.marker, self.memory = snapshot(self.marker), Memory()
        chance = vectors.numeric(given, "marker")
        if len(chance) not in (1, len(self.rows)):
            raise SORError(f"marker gave {len(chance):,} values for {len(self.rows):,} rows.")
        rule = "It must be a probability, or 0 and 1, with none missing."
        places = self.order.places[self.rows]
        vectors.require((chance >= 0) & (chance <= 1), chance, self.order.index, places, "marker", rule)
        in_sorted_order = np.empty(len(self.rows))
        in_sorted_order[self.positions] = chance
        return in_sorted_order

    def _from_function(self, function: Callable[[pd.DataFrame], Any], everyone: pd.DataFrame) -> Any:
        frame = self.order.as_given(everyone, self.rows)
        result = function(frame)
        if not isinstance(result, pd.Series) or len(result) == 1:
            return result
        labels = result.index
        if labels.name in frame.columns and labels.is_unique:  # as groupby leaves it
            return result.reindex(frame[labels.name])
        if labels.equals(pd.RangeIndex(len(frame))) and frame.index.is_monotonic_increasing:
            return result  # a fresh index, on rows whose labels are in order too
        return Table(frame).aligned(result, "The marker's result")

    def _from_text(
        self, text: str, data: pd.DataFrame, drawn: dict[str, np.ndarray], scope: Mapping[str, Any]
    ) -> np.ndarray:
        source = Source("marker", text)
        check_depth(tree := parse(source), source)
        first_call, names = self.memory is None, names_in(tree)
        # On the first call all columns are there, so that a misspelt name gets a suggestion.
        columns = {name: data[name].array[self.rows] for name in data if first_call or name in names}
        columns |= {name: values[self.rows] for name, values in drawn.items()}
        if first_call:
            variables = {name: self._variable(name, scope[name]) for name in names - set(columns) if name in scope}
            scope = ChainMap(variables, scope)  # type: ignore[arg-type]
        context = Context(
            Table(columns), scope, self.memory or Memory(), replay=not first_call, replayed_on="population"
        )
        value = evaluate(tree, source, context)
        self.memory = context.memory
        if isinstance(value, Factor):
            z = yes_or_no(text, value, self.order.index, self.order.places[self.rows])
            notes, values = z.notes, z.values
        else:
            notes, values = (), value if isinstance(value, np.ndarray) else value.values
        if first_call:
            warn(*context.memory.notes.values(), *notes)
        return values

    def _variable(self, name: str, item: Any) -> Any:
        """A variable of the caller's, at the rows that the marker sees."""
        by_subject = len(self.rows) < len(self.order.places)
        if by_subject and np.ndim(item) == 1 and len(item) == len(self.rows):
            if (np.diff(self.positions) < 0).any():
                raise SORError(
                    f"The marker's variable {name!r} has a value for each subject, but the data is not sorted by id, "
                    "so their order is in doubt. Make it a column of the data."
                )
            return item
        vector = self.order.per_row(item, f"the variable {name!r}")
        return item if vector is None else vector.at(self.rows)
