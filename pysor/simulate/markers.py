"""Z in a simulation, from an R expression or a function of the frame."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data import vectors
from pysor.data.response import marker as yes_or_no
from pysor.data.table import Table
from pysor.errors import SORError, listing, warn
from pysor.formula.context import Context, Memory
from pysor.formula.evaluate import evaluate
from pysor.formula.snapshot import snapshot
from pysor.formula.syntax import Node, Source, check_depth, names_in, parse
from pysor.formula.values import Factor, Matrix, Value, as_factor, from_python, numbers
from pysor.simulate.rows import RowOrder
from pysor.simulate.streams import Streams

Marker = str | Callable[[pd.DataFrame], Any]
_ROUNDING = 1e-6  # how far from 1 the levels' probabilities may add up to
_RNORM_ARGUMENTS = ("n", "mean", "sd")


class MarkerRule:
    """A marker, applied to the sorted `rows` of a source that decide Z: all of them, or each subject's first.

    The marker sees those rows in the caller's order, so that a vector of the caller's lines up with them.
    The first draw fixes the caller's variables, any means in the expression, and `levels`.
    `levels` is None for a yes/no Z whose marker gives P(Z = 1).
    """

    def __init__(self, marker: Marker, name: str, order: RowOrder, rows: np.ndarray) -> None:
        if not (isinstance(marker, str) or callable(marker)):
            raise SORError(
                'marker must give P(Z = 1), as an expression such as "plogis(-3 + y)" or a function of the frame.'
            )
        self.marker, self.name, self.order = marker, name, order
        self.positions = np.argsort(order.places[rows])  # in `rows`, of each row that the marker sees
        self.rows = rows[self.positions]
        self.memory: Memory | None = None
        self.levels: tuple[str, ...] | None = None
        self.whole_numbers = False  # whether the levels are those of a column of numbers

    def draw(
        self, data: pd.DataFrame, drawn: dict[str, np.ndarray], scope: Mapping[str, Any], streams: Streams
    ) -> np.ndarray:
        """The number of Z's level for each of the rows, in sorted order."""
        first_call = self.memory is None
        if isinstance(self.marker, str):
            value = self._from_text(self.marker, data, drawn, scope, streams)
        else:
            value = self._from_function(self.marker, data.assign(**drawn))
            if first_call:
                self.marker, self.memory = snapshot(self.marker), Memory()
        if len(value) not in (1, len(self.rows)):
            raise SORError(f"marker gave {len(value):,} values for {len(self.rows):,} rows.")
        if first_call:
            self._settle_levels(value, is_column=isinstance(self.marker, str) and self.marker in data)
        uniform = streams.generator("marker", self.name).random(len(self.rows))[self.positions]
        if self.levels is None:
            codes = uniform < self._chance_of_yes(value, first_call)
        elif isinstance(value, Matrix):
            codes = (uniform[:, None] >= self._chances_of_levels(value).cumsum(axis=1)[:, :-1]).sum(axis=1)
        else:
            codes = self._codes(as_factor(value), self.levels)
        in_sorted_order = np.empty(len(self.rows), dtype=np.int8)
        in_sorted_order[self.positions] = codes
        return in_sorted_order

    def column(self, codes: np.ndarray) -> Any:
        """Z as the samples have it."""
        if self.levels is None:
            return codes
        if self.whole_numbers:
            return np.array(self.levels, dtype=np.int64)[codes]
        return pd.Categorical.from_codes(codes, list(self.levels))

    def _settle_levels(self, value: Value, is_column: bool) -> None:
        if isinstance(value, Matrix) and len(value.names) > 1:
            if len(set(value.names)) < len(value.names) or not all(value.names):
                raise SORError("marker gave a probability for each level of Z. Give each column a name of its own.")
            self.levels = value.names
        elif isinstance(value, Factor) and len(value.used_levels()) > 2 and not self._holds_probabilities(value):
            self.levels = value.used_levels() if is_column else value.levels
        elif is_column and isinstance(value, np.ndarray) and (value[~np.isnan(value)] % 1 == 0).all():
            levels = as_factor(value).levels
            if len(levels) > 2:
                self.levels, self.whole_numbers = levels, True
        if self.levels is not None and len(self.levels) > limits.Z_LEVELS:
            raise SORError(
                f"marker has {len(self.levels):,} levels, and the limit is {limits.Z_LEVELS}. It must be a "
                "probability, or else a few groups such as cut() makes."
            )

    def _holds_probabilities(self, value: Factor) -> bool:
        """Whether a function gave P(Z = 1) as categories, which is what `Series.map` makes of a categorical."""
        as_numbers = pd.to_numeric(pd.Series(value.levels), errors="coerce")
        return not isinstance(self.marker, str) and bool(as_numbers.between(0, 1).all())

    def _require(self, good: np.ndarray, values: np.ndarray, what: str, rule: str) -> None:
        vectors.check_values(good, values, self.order.index, self.order.places[self.rows], what, rule)

    def _chance_of_yes(self, value: Value, first_call: bool) -> np.ndarray:
        if isinstance(value, Factor) and not self._holds_probabilities(value):
            label = self.marker if isinstance(self.marker, str) else "marker"
            z = yes_or_no(label, value, self.order.index, self.order.places[self.rows])
            if first_call:
                warn(*z.notes)
            return z.values
        chance = vectors.numeric(value.labels() if isinstance(value, Factor) else numbers(value), "marker")
        rule = "It must be a probability, or 0 and 1, with none missing. If its values are levels, use factor()."
        self._require((chance >= 0) & (chance <= 1), chance, "marker", rule)
        return chance

    def _chances_of_levels(self, value: Matrix) -> np.ndarray:
        if value.names != self.levels:
            raise SORError(f"marker must give the same levels each time, but now gave {listing(value.names)}.")
        least, totals = value.values.min(axis=1), value.values.sum(axis=1)
        self._require(least >= 0, least, "A probability of the marker", "None may be negative or missing.")
        self._require(np.abs(totals - 1) < _ROUNDING, totals, "The sum of the marker's probabilities", "It must be 1.")
        return value.values

    def _codes(self, value: Factor, levels: tuple[str, ...]) -> np.ndarray:
        rule = "Everyone needs a level of Z. With cut(), let the breaks run from -Inf to Inf."
        self._require(value.codes >= 0, np.full(len(value), np.nan), "marker", rule)
        if new := set(value.used_levels()) - set(levels):
            raise SORError(
                f"marker gave the level {min(new)!r}, which its first draw lacked. Use factor() with all the levels."
            )
        return value.with_levels(levels).codes

    def _from_function(self, function: Callable[[pd.DataFrame], Any], everyone: pd.DataFrame) -> Value:
        frame = self.order.as_given(everyone, self.rows)
        result = function(frame)
        if isinstance(result, Mapping):
            try:
                result = pd.DataFrame(result, [0] if all(map(np.isscalar, result.values())) else None)
            except ValueError as error:
                raise SORError(f"marker must give each level a probability for each row ({error}).") from None
        if isinstance(result, pd.Series | pd.DataFrame) and len(result) > 1:
            result = _in_order_of(frame, result)
        return from_python(result, "marker")

    def _from_text(
        self, text: str, data: pd.DataFrame, drawn: dict[str, np.ndarray], scope: Mapping[str, Any], streams: Streams
    ) -> Value:
        source = Source("marker", text)
        check_depth(tree := parse(source), source)
        first_call, noises = self.memory is None, list[str]()
        has_own_rnorm = callable(scope.get("rnorm")) if self.memory is None else "rnorm" in self.memory.functions
        if not has_own_rnorm:
            tree = _with_noise_columns(tree, source, noises)
        names = names_in(tree)
        # On the first call all columns are there, so that a misspelt name gets a suggestion.
        columns = {name: data[name].array[self.rows] for name in data if first_call or name in names}
        columns |= {name: values[self.rows] for name, values in drawn.items()}
        for name in noises:
            columns[name] = streams.generator(name, self.name).standard_normal(len(self.rows))[self.positions]
        if first_call:
            variables = {name: self._variable(name, scope[name]) for name in names - set(columns) if name in scope}
            scope = ChainMap(variables, scope)  # type: ignore[arg-type]
        context = Context(
            Table(columns), scope, self.memory or Memory(), replay=not first_call, replayed_on="population"
        )
        value = evaluate(tree, source, context)
        self.memory = context.memory
        if first_call:
            warn(*context.memory.notes.values())
        return value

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


def _in_order_of(frame: pd.DataFrame, result: pd.Series | pd.DataFrame) -> Any:
    """What a marker's function returned, in the order of the frame that it was given."""
    labels = result.index
    if labels.name in frame.columns and labels.is_unique:  # as groupby leaves it
        return result.reindex(frame[labels.name])
    if labels.equals(pd.RangeIndex(len(frame))) and frame.index.is_monotonic_increasing:
        return result  # a fresh index, on rows whose labels are in order too
    return Table(frame).aligned(result, "The marker's result")


def _with_noise_columns(node: Node, source: Source, columns: list[str]) -> Node:
    """The expression with each `rnorm` written as mean + sd * a column of standard normal noise.

    The names of those columns are added to `columns`. The simulation's own streams fill them.
    """
    node = node._replace(args=tuple(_with_noise_columns(arg, source, columns) for arg in node.args))
    if node.kind != "call" or node.value != "rnorm":
        return node
    given = _by_name(node, source)
    if "n" in given and given["n"].kind == "number":
        raise source.error(node.at, "rnorm gives a value for each row here. Write it as rnorm(length(y), sd = 1).")
    columns.append(f"noise {len(columns) + 1} of the marker")
    mean, sd = given.get("mean", Node("number", 0.0, node.at)), given.get("sd", Node("number", 1.0, node.at))
    scaled = _operator("*", _operator("(", sd), Node("name", columns[-1], node.at))
    return _operator("(", _operator("+", mean, scaled))


def _by_name(call: Node, source: Source) -> dict[str, Node]:
    """The arguments of a call to `rnorm`, matched as R matches them: by name first, and then in order."""
    pairs = list(zip(call.keywords, call.args, strict=True))
    given = {name: arg for name, arg in pairs if name}
    unused = [name for name in _RNORM_ARGUMENTS if name not in given]
    given |= dict(zip(unused, (arg for name, arg in pairs if not name), strict=False))
    if len(given) < len(pairs) or not set(given) <= set(_RNORM_ARGUMENTS):
        raise source.error(call.at, "rnorm takes n, mean and sd.")
    return given


def _operator(symbol: str, *args: Node) -> Node:
    return Node("operator", symbol, args[0].at, args)
