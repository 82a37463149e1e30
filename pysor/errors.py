"""Errors, warnings, and the wording that they share."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import FrameType, ModuleType
from typing import TypeVar

import numpy as np
import pandas as pd

LINE = "line of the file"  # the name of an index that holds line numbers


class SORError(ValueError):
    """The root of every error that pysor raises."""

    _shareable: str | None = None


class SORWarning(UserWarning):
    """The root of every warning that pysor gives."""

    _shareable: str | None = None
    _topic: str | None = None


class DataWarning(SORWarning):
    """Rows were left out, or input was read in a way that you should confirm."""


class SupportWarning(SORWarning):
    """The given support cuts off responses or mass, or is too coarse."""


class ConvergenceWarning(SORWarning):
    """A fit did not converge."""


class ModelWarning(SORWarning):
    """The fit was changed to suit the data, or rests on a doubtful assumption."""


Message = TypeVar("Message", bound=SORWarning | SORError)


def shareable(message: Message, wording: str | None = None) -> Message:
    """Give a warning or an error the `wording` that a report or a saved fit may show. By default that is its own text.

    The wording may name arguments, columns and terms. It has no count of rows or subjects, no id, and no value or level
    of a column. A message that is given none is withheld.
    """
    message._shareable = str(message) if wording is None else wording
    return message


def shareable_wording(message: SORWarning | SORError) -> str | None:
    return message._shareable


OF_CORRELATION = "the working correlation"
OF_FOLLOW_UP = "the models of follow-up"


def about(topic: str, note: SORWarning) -> SORWarning:
    """Mark a warning as resting on one choice in the call, so that a refit which changes that choice can drop it."""
    note._topic = topic
    return note


def is_about(topic: str, note: SORWarning) -> bool:
    return note._topic == topic


_ROOT = os.path.dirname(os.path.dirname(__file__))
# contextlib's frames stand between the user and any function of ours that a context manager decorates.
_WRAPPERS = contextmanager.__code__.co_filename, cached_property.__get__.__code__.co_filename
_OWN_CODE = (os.path.join(_ROOT, "pysor", ""), os.path.join(_ROOT, "r_compat", ""), *_WRAPPERS)


def user_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this project, and how many calls up it is."""
    frame, depth = sys._getframe(), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_CODE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(*notes: SORWarning) -> None:
    """Give warnings that point at the user's line, however deep the call."""
    for note in notes:
        warnings.warn(note, stacklevel=user_frame()[1])


@contextmanager
def memory_guard() -> Iterator[None]:
    """Turn running out of memory into a `SORError`. It also works as a decorator."""
    try:
        yield
    except MemoryError as error:
        raise SORError(
            f"There is not enough memory ({str(error) or 'none was left'}). Use fewer rows or a smaller model, leave "
            "support=None, or choose a simpler CORSTR."
        ) from None


def suggest(word: object, options: Iterable[object]) -> str:
    """A sentence that offers the option nearest to `word`, or nothing."""
    folded = {str(option).casefold(): option for option in options}
    near = difflib.get_close_matches(str(word)[:100].casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas, cut short when there are many."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def p_phrase(p_value: float) -> str:
    """A p-value as it stands in a sentence."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"


def choose(argument: str, given: object, options: Iterable[str], aliases: dict[str, str] | None = None) -> str:
    """The option that `given` names, in any letter case and by any unique prefix."""
    options = list(options)
    known = {option.casefold(): option for option in options} | (aliases or {})
    word = given.strip().casefold() if isinstance(given, str) else ""
    if word in known:
        return known[word]
    matches = sorted({option for name, option in known.items() if word and name.startswith(word)})
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise SORError(f"{argument}={given!r} could mean {' or '.join(matches)}. Spell it out.")
    raise SORError(f"{argument}={given!r} is not known.{suggest(given, known)} Choose from: {', '.join(options)}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        text = (
            f"{purpose} needs {module.partition('.')[0]}, which the extra '{extra}' installs. "
            f'In your pysor checkout, run: pip install ".[{extra}]". For a wheel, put its path in place of the dot.'
        )
        raise shareable(SORError(text)) from error


def row_name(index: pd.Index, row: int | np.integer) -> str:
    """A row as the user would find it."""
    return f"{'line' if index.name == LINE else 'row'} {index[[int(row)]].tolist()[0]!r}"
