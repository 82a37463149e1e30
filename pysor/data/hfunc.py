"""The function h of the response in the auxiliary model, from an R expression or a Python callable."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pysor.data.table import Table
from pysor.errors import SORError, warn
from pysor.formula.context import Context, Memory
from pysor.formula.evaluate import evaluate
from pysor.formula.labels import deparse
from pysor.formula.snapshot import snapshot
from pysor.formula.syntax import Source, check_depth, parse
from pysor.formula.values import Factor, numbers
from pysor.method.tilt import HFunction, identity

_PROBES = 64  # the most responses at which a function is checked, before each use, for being the one that was fitted
_SAME_VALUE = 1e-9  # the difference that rounding may make between two calls, relative to the largest value of h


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
    """h from R text. Calling it on n responses gives (columns, n)."""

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
        warn(*self.memory.notes.values())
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
        context = Context(Table({self.name: y}), {}, self.memory, replay=True, replayed_on="support")
        return self._columns(evaluate(self.tree, self.source, context), y)


class _Function:
    """h from a Python function of an array or of one number. Calling it on n responses gives (columns, n)."""

    def __init__(self, function: Callable[..., Any], y: np.ndarray) -> None:
        self.function, self.text = function, f"{getattr(function, '__name__', 'function')}(y)"
        try:
            self.takes_arrays = self._apply(y.copy()).ndim > 0
        except SORError:
            self.takes_arrays = False
        _check_pointwise(self._values, y, self._values(y))
        distinct = np.unique(y)
        self.probes = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _PROBES)).astype(int)]
        self.probed = self._values(self.probes).copy()
        self.function = snapshot(function)  # after its first calls, in which it may have set itself up

    def _apply(self, y: Any) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self.function(y), dtype=float)
        except Exception as error:
            where = "" if np.ndim(y) else f" at y = {y:g}"
            raise SORError(f"hfunc raised {type(error).__name__}{where}: {error}") from error

    def __call__(self, y: np.ndarray) -> np.ndarray:
        if not _same(self._values(self.probes), self.probed, np.abs(self.probed).max()):
            raise SORError("hfunc no longer gives the values that it gave in the fit. Fit the model again.")
        return self._values(y)

    def _values(self, y: np.ndarray) -> np.ndarray:
        if self.takes_arrays:
            return _checked(self._apply(y.copy()), y)
        distinct, where = np.unique(y, return_inverse=True)
        values = [self._apply(value) for value in distinct.tolist()]
        if len({value.shape for value in values}) > 1:
            raise SORError("hfunc returned different shapes for different responses.")
        return _checked(np.array(values)[where], y)


def _same(values: np.ndarray, expected: np.ndarray, size: float) -> bool:
    return values.shape == expected.shape and bool((np.abs(values - expected) <= _SAME_VALUE * size).all())


def _check_pointwise(h: HFunction, y: np.ndarray, observed: np.ndarray) -> None:
    """h is also applied to the support, where a mean or a rank of its argument would be another number."""
    low, high = int(y.argmin()), int(y.argmax())
    for rows in ([low, low, len(y) // 2], [high, high, len(y) // 3]):
        try:
            again = h(y[rows])
        except SORError:
            again = np.empty(0)
        if not _same(again, observed[:, rows], np.abs(observed).max()):
            raise SORError(
                "hfunc must give each response a value that does not depend on the others. Write any mean, scale or "
                'knots as numbers, or give an expression such as "abs(y - mean(y))", which fixes them from the data.'
            )
