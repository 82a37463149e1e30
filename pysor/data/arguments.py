"""The arguments of a call to `sor`, and the checks on a single one: a number, a flag, a vector of numbers."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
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


@dataclass(frozen=True)
class Call:
    """As the user gave them, with the defaults filled in.

    `shown` has the arguments that differ from their defaults, as they print, and `text` is the whole call.
    `pi0_text` is any pi0 that was given later, to a method of the result. `sizeless` has those of them all that
    print with their size, without it.
    """

    y_formula: Any
    w1_formula: Any
    w2_formula: Any
    id: Any
    waves: Any
    family: Any
    y0: Any
    hfunc: Any
    support: Any
    pi1_pi0_ratio: Any
    data: Any
    init_beta: Any
    init_sig_2: Any
    weights: Any
    est_var: Any
    CORSTR: Any
    Mv: Any
    corr_mat: Any
    scale_fix: Any
    link: Any
    dispersion_formula: Any
    cov_type: Any
    n_boot: Any
    seed: Any
    progress: Any
    maxit: Any
    tol: Any
    method: Any
    sampling: Any
    cohort: Any
    strata: Any
    calibrate: Any
    subset: Any
    cluster: Any
    sampled: Any
    nonresponse: Any
    last_wave: Any
    dropout: Any
    missed: Any
    t_reference: Any
    shown: dict[str, str]
    text: str
    pi0_text: str | None = None
    sizeless: dict[str, str] = field(default_factory=dict)

    @property
    def models_follow_up(self) -> bool:
        """Whether visits that were not made are weighted for."""
        return self.dropout is not None or self.missed is not None

    @property
    def says_who_was_due(self) -> bool:
        return self.models_follow_up or self.last_wave is not None

    def changed(self, **arguments: Any) -> "Call":
        """The same call with some of its text arguments changed. None takes one out."""
        shown = {name: text for name, text in self.shown.items() if name not in arguments}
        shown |= {name: repr(value) for name, value in arguments.items() if value is not None}
        shown = {each.name: shown[each.name] for each in fields(self) if each.name in shown}
        return replace(self, **arguments, shown=shown, text=call_text(shown))


def call_text(shown: dict[str, str]) -> str:
    return f"sor({', '.join(f'{name}={text}' for name, text in shown.items())})"


def _printed_shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple) and len(value) > reprlib.aRepr.maxlist:
        return (len(value),)
    return tuple(getattr(value, "shape", ()))


def without_sizes(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Each argument that prints with its size, as it prints without."""
    return {name: f"<{type(value).__name__}>" for name, value in arguments.items() if _printed_shape(value)}


def brief(value: Any) -> str:
    """An argument as it prints. It shows none of the data, since people pass the printed call on."""
    if shape := _printed_shape(value):
        return f"<{type(value).__name__} {' x '.join(map(str, shape))}>"
    if isinstance(value, Mapping) or callable(value):
        return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return repr(value) if isinstance(value, str) else reprlib.repr(value.item() if hasattr(value, "item") else value)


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
