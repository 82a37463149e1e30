"""Checks on single arguments: a number, a flag, a vector of numbers."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from pysor import limits
from pysor.data.table import Table
from pysor.errors import SORError
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Source, check_depth, parse
from pysor.formula.values import from_python, vector


def number(argument: str, given: Any, above: float = -np.inf, below: float = np.inf) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not above < float(given) < below:
        bounds = (f" above {above:g}" if above > -np.inf else "") + (f" and below {below:g}" if below < np.inf else "")
        raise SORError(f"{argument} must be one finite number{bounds}, not {given!r:.60}.")
    return float(given)


def whole_number(argument: str, given: Any, least: int, most: float = np.inf) -> int:
    if isinstance(given, bool) or not isinstance(given, Real) or not least <= float(given) <= most or given % 1 != 0:
        bounds = f"from {least} to {most:,}" if most < np.inf else f"of at least {least}"
        raise SORError(f"{argument} must be a whole number {bounds}, not {given!r:.60}.")
    return int(given)  # type: ignore[call-overload]


def flag(argument: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_ | int) or given not in (0, 1):
        raise SORError(f"{argument} must be True or False, not {given!r:.60}.")
    return bool(given)


def has_rows(given: Any) -> bool:
    return isinstance(given, Sequence) or bool(getattr(given, "shape", ()))


def finite_numbers(argument: str, given: Any) -> np.ndarray:
    """A vector from numbers, or from an R expression such as "0:25"."""
    if isinstance(given, str):
        source = Source(argument, given)
        check_depth(tree := parse(source), source)
        given = evaluate(tree, source, Context(Table(None), {}))
    elif has_rows(given) and len(given[limits.SUPPORT_POINTS :][:1]):
        raise SORError(f"{argument} has more values than the limit of {limits.SUPPORT_POINTS:,}.")
    else:
        given = from_python(Table(None).aligned(given, argument), argument)
    try:
        values = vector(given).copy()
    except SORError as error:
        raise SORError(f"{argument}: {error}") from None
    if not np.isfinite(values).all():
        raise SORError(f"{argument} must hold finite numbers, but has {values[~np.isfinite(values)][0]}.")
    return values
