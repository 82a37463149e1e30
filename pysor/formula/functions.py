"""The R functions that a formula may call, and how R matches arguments to them.

Parameters carry R's names with underscores for dots. One called `learner` is supplied by the evaluator.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from pysor.errors import SORError, suggest
from pysor.formula import bases, factors
from pysor.formula.context import Learner
from pysor.formula.operators import check_length, elementwise, sequence
from pysor.formula.values import (
    Factor,
    Logical,
    Matrix,
    Value,
    as_factor,
    common_length,
    from_text,
    is_missing,
    numbers,
    scalar,
    vector,
)


def match_arguments(formals: Sequence[str], keywords: Sequence[str | None]) -> list[str]:
    """The formal that each argument fills, by R's rule: exact names, then unique prefixes, then positions."""
    matched = [key if key in formals else None for key in keywords]
    exact = set(matched)
    for k, key in enumerate(keywords):
        if key is not None and matched[k] is None:
            candidates = [formal for formal in formals if formal.startswith(key) and formal not in exact]
            if len(candidates) > 1:
                raise SORError(f"the argument {key!r} could mean {' or '.join(candidates)}.")
            if not candidates:
                raise SORError(f"the argument {key!r} is not known here.{suggest(key, formals)}")
            matched[k] = candidates[0]
    free = [formal for formal in formals if formal not in matched]
    if matched.count(None) > len(free):
        raise SORError(f"too many arguments; the ones known here are {', '.join(formals)}.")
    result = [name or free.pop(0) for name in matched]
    if twice := {name for name in result if result.count(name) > 1}:
        raise SORError(f"the argument {min(twice)!r} is given twice.")
    return result


def _identity(x: Value) -> Value:
    return x


def _mathematical(function: Callable[..., Any]) -> Callable[[Value], Value]:
    return lambda x: elementwise(function, x)


def _log(x: Value, base: Value | None = None) -> Value:
    if base is None:
        return elementwise(np.log, x)
    exact = {2.0: np.log2, 10.0: np.log10}.get(scalar(base, "base"))
    return elementwise(exact, x) if exact else elementwise(lambda a, b: np.log(a) / np.log(b), x, base)


def _round(x: Value, digits: Any = 0) -> Value:
    places = int(np.clip(scalar(digits, "digits"), -300, 300))

    def nearest(a: np.ndarray) -> np.ndarray:
        # R takes the nearer of the two candidates as doubles, so 0.15 rounds down; np.round would scale first.
        unit = 10.0**places
        below, above = np.floor(a * unit), np.ceil(a * unit)
        down, up = a - below / unit, above / unit - a
        rounded = np.where((down < up) | ((down == up) & (below % 2 == 0)), below, above) / unit
        return np.where(np.abs(a * unit) < 1e15, rounded, a)

    return elementwise(nearest, x)


def _as_numeric(x: Value) -> Value:
    if not isinstance(x, Factor):
        return vector(x)
    if not x.text:
        codes = x.with_levels(x.numbered_levels).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    try:
        return np.array([*map(float, x.levels), np.nan])[x.codes]
    except ValueError as error:
        raise SORError(f"{error}. For level numbers, use as.numeric(factor(x)).") from error


def _as_character(x: Value) -> Value:
    return from_text(as_factor(x).labels())


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    if common_length(test, yes, no) != len(test):
        raise SORError("the test has one value but the outcomes have many.")
    truth = vector(test)
    if any(isinstance(side, Factor) and side.text for side in (yes, no)):
        a, b = (as_factor(s if isinstance(s, Factor) and s.text else _unclass(s)).labels() for s in (yes, no))
        return from_text(np.where(np.isnan(truth), np.array(None), np.where(truth != 0, a, b)))
    result = np.where(np.isnan(truth), np.nan, np.where(truth != 0, vector(_unclass(yes)), vector(_unclass(no))))
    return Logical(result) if isinstance(yes, Logical) and isinstance(no, Logical) else result


def _unclass(x: Value) -> Value:
    return _as_numeric(x) if isinstance(x, Factor) else x


def _parallel(strict: Any, lenient: Any, *values: Value, na_rm: Any = False) -> Value:
    if not values:
        raise SORError("this needs at least one argument.")
    return elementwise(lambda *arrays: reduce(lenient if scalar(na_rm, "na.rm") else strict, arrays), *values)


def _statistic(function: Callable[[np.ndarray], Any]) -> Callable[..., Value]:
    def summarise(learner: Learner, x: Value, *, na_rm: Any = True) -> Value:
        return _extreme(function, learner, x)

    return summarise


def _extreme(function: Callable[[np.ndarray], Any], learner: Learner, *values: Value, na_rm: Any = True) -> Value:
    def compute() -> np.ndarray:
        sample = np.concatenate([[], *(learner.sample(vector(value)) for value in values)])
        return np.atleast_1d(function(sample) if len(sample) else np.nan)

    return learner.learn(compute)


def _variance(sample: np.ndarray) -> float:
    return float(np.var(sample, ddof=1)) if len(sample) > 1 else np.nan


def _quantile(learner: Learner, x: Value, probs: Value | None = None, na_rm: Any = True) -> Value:
    shares = np.linspace(0, 1, 5) if probs is None else vector(probs)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise SORError("probs must lie between 0 and 1.")
    return _extreme(lambda sample: np.quantile(sample, shares), learner, x)


def _combine(*values: Value) -> Any:
    present = [value for value in values if value is not None]
    if not present:
        return None  # c() is NULL, so no value is ever empty
    check_length(sum(map(len, present)))
    if any(isinstance(value, Factor) for value in present):
        return from_text(np.concatenate([as_factor(value).labels() for value in present]))
    joined = np.concatenate([[], *map(vector, present)])
    return Logical(joined) if all(isinstance(value, Logical) for value in present) else joined


def _cbind(*values: Value, names: Sequence[str] = ()) -> Value:
    if not values:
        raise SORError("this needs at least one column.")
    rows = common_length(*values)
    blocks = [numbers(value).reshape(len(value), -1) for value in values]
    labels = [
        label
        for value, name in zip(values, names, strict=True)
        for label in (value.names if isinstance(value, Matrix) else (name,))
    ]
    joined = np.hstack([np.broadcast_to(block, (rows, block.shape[1])) for block in blocks])
    return Matrix(joined, tuple(labels)) if any(labels) else Matrix.numbered(joined)


def _seq(from_: Any = 1, to: Any = None, by: Any = None, length_out: Any = None) -> Value:
    start = scalar(from_, "from")
    if length_out is not None:
        count = scalar(length_out, "length.out")
        check_length(count)
        if count < 1 or (to is not None and by is not None):
            raise SORError("give a positive length.out, with either 'to' or 'by'.")
        if to is None:
            return start + scalar(1 if by is None else by, "by") * np.arange(np.ceil(count))
        return np.linspace(start, scalar(to, "to"), int(np.ceil(count)))
    start, stop = (1.0, start) if to is None else (start, scalar(to, "to"))
    return sequence(start, stop, (1.0 if stop >= start else -1.0) if by is None else scalar(by, "by"))


def _is_na(x: Value) -> Value:
    common_length(x)
    return Logical(is_missing(x).astype(float))


_MATHEMATICAL: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "sin", "cos", "tan", "tanh")
} | {
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _mathematical(function) for name, function in _MATHEMATICAL.items()},
    "I": _identity,
    "offset": _identity,
    "return": _identity,
    "log": _log,
    "round": _round,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: np.trunc(vector(_as_numeric(x))),
    "as.character": _as_character,
    "is.na": _is_na,
    "ifelse": _ifelse,
    "pmax": partial(_parallel, np.maximum, np.fmax),
    "pmin": partial(_parallel, np.minimum, np.fmin),
    "mean": _statistic(np.mean),
    "median": _statistic(np.median),
    "var": _statistic(_variance),
    "sd": _statistic(lambda sample: np.sqrt(_variance(sample))),
    "min": partial(_extreme, np.min),
    "max": partial(_extreme, np.max),
    "quantile": _quantile,
    "c": _combine,
    "cbind": _cbind,
    "seq": _seq,
    "factor": factors.factor,
    "as.factor": factors.to_factor,
    "ordered": factors.ordered,
    "as.ordered": lambda learner, x: factors.ordered(learner, x),
    "relevel": factors.relevel,
    "droplevels": factors.droplevels,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "C": factors.with_contrast,
    "scale": bases.scale,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
}

_NUMPY_EXTRAS = {"where": 3, "clip": 3, "round": 1}


def numpy_function(name: str) -> Callable[..., Value]:
    """One of numpy's elementwise functions. Nothing else in numpy can be reached."""
    function = vars(np).get(name)
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None and function.nout == 1
    if function is None or not (is_ufunc or name in _NUMPY_EXTRAS):
        raise SORError(f"np.{name} is not one of numpy's elementwise functions, which are all that np. reaches.")
    count = _NUMPY_EXTRAS.get(name) or function.nin

    def call(*values: Value) -> Value:
        if name == "round" and len(values) == 2:
            return elementwise(lambda a: np.round(a, int(np.clip(scalar(values[1], "decimals"), -99, 99))), values[0])
        if len(values) != count:
            raise SORError(f"np.{name} takes {count} argument(s) here, not {len(values)}.")
        if name == "isnan":
            return _is_na(values[0])
        try:
            return _ifelse(*values) if name == "where" else elementwise(function, *values)
        except TypeError as error:
            raise SORError(f"np.{name} does not work on real numbers.") from error

    return call
