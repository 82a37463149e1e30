"""Gives a function the parameters of `pysor.sor`, in its signature and in its help."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

import pysor

F = TypeVar("F", bound=Callable[..., Any])


def takes_sors_arguments(function: F) -> F:
    """Put sor's parameters in place of *args and **kwargs, and their entries at "{arguments}" in the docstring."""
    own = inspect.signature(function)
    extra = [parameter for parameter in own.parameters.values() if parameter.kind is parameter.KEYWORD_ONLY]
    parameters = [*inspect.signature(pysor.sor).parameters.values(), *extra]
    function.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(pysor.sor) or "", re.MULTILINE)
    if section and function.__doc__:  # there are no docstrings under python -OO
        entries = textwrap.indent(textwrap.dedent(section[1]), "    ").strip()
        function.__doc__ = inspect.cleandoc(function.__doc__).replace("{arguments}", entries)
    return function
