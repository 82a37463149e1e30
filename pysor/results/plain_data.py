"""Frozen dataclasses as JSON and back again, by their annotations."""

import math
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints


def as_plain(item: Any) -> Any:
    """JSON has no number that is not finite, so such a number becomes its name."""
    if is_dataclass(item):
        return {field.name: as_plain(getattr(item, field.name)) for field in fields(item)}
    if isinstance(item, tuple):
        return [as_plain(each) for each in item]
    return str(item) if isinstance(item, float) and not math.isfinite(item) else item


def from_plain(kind: Any, value: Any) -> Any:
    """`value` as the type `kind`. It raises TypeError or ValueError if it is not of that type."""
    parts = get_args(kind)
    if get_origin(kind) in (Union, UnionType):
        for part in parts:
            try:
                return from_plain(part, value)
            except (TypeError, ValueError):
                continue
    elif get_origin(kind) is Literal:
        if value in parts:
            return value
    elif get_origin(kind) is tuple and isinstance(value, list):
        kinds = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        return tuple(from_plain(*pair) for pair in zip(kinds, value, strict=True))
    elif isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        hints = get_type_hints(kind)
        # A later version may have added fields.
        return kind(**{name: from_plain(hints[name], each) for name, each in value.items() if name in hints})
    elif kind in (int, float) and type(value) in (int, float) and kind(value) == value:
        return kind(value)
    elif kind is float and value in ("nan", "inf", "-inf"):
        return float(value)
    elif kind in (str, bool, NoneType) and isinstance(value, kind):
        return value
    raise TypeError(f"{value!r:.40} is not {kind}")
