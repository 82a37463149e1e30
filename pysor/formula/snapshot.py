"""A copy of a user's function that later changes to the user's variables do not reach.

A Python function reads its outer variables when it is called. So a lambda made in a loop changes with the loop's
variable, and a fit that called it again would no longer be the same fit.
"""

import inspect
import io
import os
import pickle
import site
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_MODULE_NAMES = ("__name__", "__package__", "__file__", "__builtins__")


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(folder, "") for folder in folders)


def is_installed(function: FunctionType) -> bool:
    """Whether a function's code is part of Python or of an installed package."""
    return function.__code__.co_filename.startswith(_library_folders())


def snapshot(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with its own copy of each variable that it reads, and so for the functions that it calls.

    Modules, classes and objects that cannot be copied stay shared. So whoever calls the copy later must still check
    that it gives the values that it gave in the fit.
    """
    return _Copier().copy(function)


def _wraps_users_function(function: FunctionType) -> bool:
    inner = inspect.unwrap(function)
    return isinstance(inner, FunctionType) and not is_installed(inner)


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


class _Copier:
    def __init__(self) -> None:
        self.copies: dict[int, Any] = {}  # by the id of the original
        self.originals: list[Any] = []  # kept alive, so that no id is used twice
        self.modules: dict[int, dict[str, Any]] = {}  # the copied globals of each module

    def copy(self, item: Any) -> Any:
        if isinstance(item, type | ModuleType) or type(item) is object:
            return item
        if id(item) not in self.copies:
            self.originals.append(item)
            self.copies[id(item)] = item  # what cannot be copied is shared
            if not isinstance(item, FunctionType):
                with suppress(Exception):
                    self.copies[id(item)] = self._copy_object(item)
            elif not is_installed(item) or _wraps_users_function(item):
                self._copy_function(item)
        return self.copies[id(item)]

    def _copy_function(self, function: FunctionType) -> None:
        original = function.__globals__
        # A library's decorator may hold the user's function in its closure. Its globals are the library's own.
        installed = is_installed(function)
        variables = original if installed else self.modules.setdefault(id(original), {})
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, variables, function.__name__, None, cells)
        self.copies[id(function)] = copy  # before its variables, among which it may be
        copy.__module__, copy.__qualname__ = function.__module__, function.__qualname__
        copy.__defaults__ = tuple(map(self.copy, function.__defaults__ or ()))
        copy.__kwdefaults__ = {name: self.copy(item) for name, item in (function.__kwdefaults__ or {}).items()}
        vars(copy).update({name: self.copy(item) for name, item in vars(function).items()})
        for cell, original_cell in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has no value yet
                cell.cell_contents = self.copy(original_cell.cell_contents)
        if not installed:
            variables |= {name: original[name] for name in _MODULE_NAMES if name in original}
            for name in _global_names(function.__code__):
                if name in original:
                    variables[name] = self.copy(original[name])

    def _copy_object(self, item: Any) -> Any:
        """A deep copy. It goes through pickle because `copy.deepcopy` would share the functions inside."""
        copy, apart = self.copy, []

        class Writer(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                if not isinstance(part, FunctionType | type | ModuleType) and type(part) is not object:
                    return None
                apart.append(part)
                return len(apart) - 1

        class Reader(pickle.Unpickler):
            def persistent_load(self, position: int) -> Any:
                return copy(apart[position])

        buffer = io.BytesIO()
        Writer(buffer, pickle.HIGHEST_PROTOCOL).dump(item)
        buffer.seek(0)
        return Reader(buffer).load()
