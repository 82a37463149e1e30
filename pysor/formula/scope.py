"""The caller's variables, found as Python would find them at the line of the call.

Python hands an inner function only those variables of the functions around it that its code names. A name inside a
formula is text, so it is not among them. It has to be looked for in the running frames of those outer functions.
"""

import dis
import gc
import inspect
import sys
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import CodeType, FrameType, FunctionType
from typing import Any

from pysor.errors import user_frame


@dataclass(frozen=True)
class Unreachable:
    """Stands for a local variable whose value cannot be had. It still hides a global variable of the same name."""

    owner: str  # the function that it belongs to
    unassigned: bool  # True if it has no value yet; False if that function is no longer running

    def explain(self, name: str) -> str:
        if self.unassigned:
            return f"{name!r} is a variable of {self.owner}() that has no value yet."
        return (
            f"{name!r} is a variable of {self.owner}(), and Python did not keep it for the inner function, because "
            f"only a formula names it. Pass it to the inner function, as with the default argument {name}={name}."
        )


def caller_variables() -> Mapping[str, Any]:
    """The variables of whoever called into this project: its own, those of the functions around it, and the globals."""
    frame = user_frame()[0]
    scopes = [_local_variables(frame)]
    for code in _enclosing_functions(frame):
        running = _running_frame(code, frame)
        if running is None:
            scopes.append(dict.fromkeys(_local_names(code), Unreachable(code.co_name, unassigned=False)))
        else:
            scopes.append(_local_variables(running))
    return ChainMap(*scopes, frame.f_globals)


def _is_function(code: CodeType) -> bool:
    """Whether this is a function, a lambda or a comprehension, and not the body of a module or a class."""
    return bool(code.co_flags & inspect.CO_OPTIMIZED)


def _local_names(code: CodeType, known: Iterable[str] = ()) -> set[str]:
    """The names that a function binds, apart from those `known`."""
    names = {*code.co_varnames, *code.co_cellvars}.difference(known)
    if names and "LOAD_FAST_AND_CLEAR" in dis.opmap:
        # From Python 3.12 on, a function lists the variables of its comprehensions too. They hide nothing.
        names -= {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_FAST_AND_CLEAR"}
    return names


def _local_variables(frame: FrameType) -> dict[str, Any]:
    code, variables = frame.f_code, dict(frame.f_locals)
    if _is_function(code):
        variables |= dict.fromkeys(_local_names(code, variables), Unreachable(code.co_name, unassigned=True))
    return variables


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _running_frame(code: CodeType, caller: FrameType) -> FrameType | None:
    """The nearest frame that runs `code`; or else the only one in another thread, as when a pool runs the caller."""
    for frame in _stack(caller):
        if frame.f_code is code:
            return frame
    found = [frame for top in sys._current_frames().values() for frame in _stack(top) if frame.f_code is code]
    return found[0] if len(found) == 1 else None


def _enclosing_functions(frame: FrameType) -> list[CodeType]:
    """The functions in whose text the frame's code stands, innermost first."""
    outermost, separator, _ = frame.f_code.co_qualname.partition(".<")
    if not separator:
        return []
    for candidate in _candidates(frame, outermost):
        if candidate.co_qualname in (outermost, "<module>") and (nesting := _nesting(candidate, frame.f_code)):
            return [code for code in nesting[1:] if _is_function(code)]
    return []


def _candidates(frame: FrameType, qualified_name: str) -> Iterator[CodeType]:
    """Code that may be that of the named function or of its module, from the quickest place to look to the slowest."""
    for outer in _stack(frame):
        if outer.f_globals is frame.f_globals:
            yield outer.f_code
    first, *attributes = qualified_name.split(".")
    named: Any = frame.f_globals.get(first)
    for attribute in attributes:
        named = getattr(named, attribute, None)
    if inspect.isfunction(named) or inspect.ismethod(named):
        yield getattr(inspect.unwrap(named), "__code__", named.__code__)
    for item in gc.get_objects():
        if type(item) is FunctionType and item.__globals__ is frame.f_globals:
            yield item.__code__


def _nesting(outer: CodeType, inner: CodeType) -> list[CodeType]:
    """The code from `inner` out to `outer`. It is empty if `inner` does not stand within `outer`."""
    if outer is inner:
        return [inner]
    for constant in outer.co_consts:
        if isinstance(constant, CodeType) and (nesting := _nesting(constant, inner)):
            return [*nesting, outer]
    return []
