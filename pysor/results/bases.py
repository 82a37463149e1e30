"""Digests of the knots, breaks and centres of a fit, by which `pool` compares results that have no rows."""

import hashlib
import json
from typing import Any

import numpy as np

from pysor.data.frame import variables_of
from pysor.fitting.fitted import Fitted
from pysor.formula.labels import deparse
from pysor.formula.syntax import names_in


def bases_of(fitted: Fitted) -> dict[str, str]:
    """One for each variable that has any. The numbers are not kept, since a boundary knot is one subject's value."""
    memory = fitted.data.memory
    constants = {name: value for name, value in memory.variables.items() if len(value) == 1}
    found = {}
    for label, node, _ in variables_of([fitted.data.x.formula]):
        calls = [deparse(part) for part in node.walk() if part.kind == "call" and part.value not in memory.functions]
        numbers = _numbers_in([memory.learned[key] for key in calls if key in memory.learned])
        if not len(numbers):  # the script may have worked out the centre
            numbers = _numbers_in([constants[name] for name in sorted(names_in(node)) if name in constants])
        if len(numbers):
            size = np.abs(numbers).max() or 1.0  # the last digits depend on the order of the rows
            found[label] = digest([f"{size:.8g}", np.rint(1e7 * numbers / size).astype(int).tolist()])[:8]
    return found


def _numbers_in(item: Any) -> np.ndarray:
    if hasattr(item, "tck"):  # a spline of scipy's is known by its knots
        item = item.t
    elif hasattr(item, "__dict__"):
        item = list(vars(item).values())
    if isinstance(item, list | tuple):
        return np.concatenate([np.empty(0), *map(_numbers_in, item)])
    values = np.ravel(item)
    return values[np.isfinite(values)] if values.dtype.kind in "iuf" else np.empty(0)


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
