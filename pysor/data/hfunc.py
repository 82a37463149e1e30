"""The function h of the response in the auxiliary model, from an R expression or a Python callable."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pysor.data.table import Table
from pysor.errors import SORError
from pysor.formula.context import Context, Memory
from pysor.formula.evaluate import evaluate
from pysor.formula.labels import deparse
from pysor.formula.syntax import Source, check_depth, parse
from pysor.formula.values import Factor, numbers
from pysor.numerics.problem import HFunction, identity


def h_function(given: Any, y: np.ndarray, scope: Mapping[str, Any]) -> HFunction:
    """h, with any knots or means in it fixed from the observed responses `y`."""
    if given is None or (isinstance(given, str) and given.strip() in ("y", "identity")):
        return identity
    if isinstance(given, str):
        return Expression(given, y, scope)
    if not callable(given):
        raise SORError(f'hfunc must be a function or an expression in y such as "abs(y)", not {given!r:.60}.')
    return _Function(given, y)


def _checked(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    if values.ndim not in (1, 2) or len(values) != len(y) or not values.size:
        raise SORError(
            f"hfunc was given {len(y):,} responses and returned the shape {values.shape}. It must return one value, "
            "or one row of values, for each."
        )
    values = values.reshape(len(y), -1).T
    if not (finite := np.isfinite(values)).all():
        where = finite.all(axis=0).argmin()
        raise SORError(
            f"hfunc is {values[~finite[:, where], where][0]} at y = {y[where]:g}. It must be finite (no NaN) at every "
            "response that the family or the support allows, observed or not: use log1p(y) for counts, say."
        )
    return values


class Expression:
    def __init__(self, text: str, y: np.ndarray, scope: Mapping[str, Any]) -> None:
        self.source, self.name, self.memory = Source("hfunc", text), "y", Memory()
        check_depth(tree := parse(self.source), self.source)
        if tree.is_operator("function"):
            if len(tree.args) != 2 or tree.args[0].kind != "name":
                raise self.source.error(tree.at, "the function must have one argument.")
            self.name, tree = tree.args[0].value, tree.args[1]
        elif tree.kind == "name" and tree.value != "y":
            self.source = Source("hfunc", f"{text}(y)")
            tree = parse(self.source)
        self.tree, self.text = tree, deparse(tree)
        value = evaluate(tree, self.source, Context(Table({self.name: y}), scope, self.memory))
        if self.name not in self.memory.columns:
            raise self.source.error(0, f"this does not use {self.name}, which stands for the response.")
        self.levels = value.used_levels() if isinstance(value, Factor) else ()
        _check_pointwise(self, y, self._columns(value, y))

    def _columns(self, value: Any, y: np.ndarray) -> np.ndarray:
        if isinstance(value, Factor):
            codes = value.with_levels(self.levels).codes[:, None]
            return _checked(np.where(codes < 0, np.nan, codes == np.arange(1, len(self.levels))), y)
        return _checked(numbers(value), y)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        context = Context(Table({self.name: y}), {}, self.memory, replay=True)
        return self._columns(evaluate(self.tree, self.source, context), y)


class _Function:
    def __init__(self, function: Callable[..., Any], y: np.ndarray) -> None:
        self.function, self.text = function, f"{getattr(function, '__name__', 'function')}(y)"
        try:
            self.takes_arrays = self._apply(y.copy()).ndim > 0
        except SORError:
            self.takes_arrays = False
        _check_pointwise(self, y, self(y))

    def _apply(self, y: Any) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.function(y), dtype=float)
        except Exception as error:
            where = "" if np.ndim(y) else f" at y = {y:g}"
            raise SORError(f"hfunc raised {type(error).__name__}{where}: {error}") from error

    def __call__(self, y: np.ndarray) -> np.ndarray:
        if self.takes_arrays:
            return _checked(self._apply(y.copy()), y)
        distinct, where = np.unique(y, return_inverse=True)
        values = [self._apply(value) for value in distinct.tolist()]
        if len({value.shape for value in values}) > 1:
            raise SORError("hfunc returned different shapes for different responses.")
        return _checked(np.array(values)[where], y)


def _check_pointwise(h: HFunction, y: np.ndarray, observed: np.ndarray) -> None:
    """h is also applied to the support, where a mean or a rank of its argument would be another number."""
    low, high = int(y.argmin()), int(y.argmax())
    for rows in ([low, low, len(y) // 2], [high, high, len(y) // 3]):
        try:
            again = h(y[rows])
        except SORError:
            again = np.empty(0)
        expected = observed[:, rows]
        if again.shape != expected.shape or (np.abs(again - expected) > 1e-9 * np.abs(observed).max()).any():
            raise SORError(
                "hfunc must give each response a value that does not depend on the others. Write any mean, scale or "
                'knots as numbers, or give an expression such as "abs(y - mean(y))", which fixes them from the data.'
            )
