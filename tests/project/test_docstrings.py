"""The reference is made from the docstrings, so every public name needs a whole one."""

import inspect
import re
from functools import cached_property

import pytest

import pysor
import r_compat
from pysor import simulate

OWN_PACKAGES = ("pysor", "r_compat")


def members(kind):
    """A class's public methods and properties, with those that it inherits from this project's classes."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.partition(".")[0] in OWN_PACKAGES:
            found |= {name: getattr(kind, name, None) for name in vars(base) if not name.startswith("_")}
    return {name: item for name, item in found.items() if inspect.isroutine(item) or is_property(item)}


def is_property(item):
    return isinstance(item, property | cached_property)


def public_objects():
    for module in (pysor, simulate, r_compat):
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.ismodule(item):
                yield f"{module.__name__}.{name}", item
            if inspect.isclass(item):
                yield from ((f"{module.__name__}.{name}.{key}", member) for key, member in members(item).items())


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(text, title):
    """The names that a section such as "Args:" describes."""
    entries = re.findall(r"^    ([\w*, ]+?):\s+\S", section(text, title), re.MULTILINE)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def is_made_by_users(kind, text):
    """Whether the examples call the class itself. The others, such as results, come from a function."""
    return bool(re.search(rf"\b{kind.__name__}\(", section(text, "Examples")))


def faults(item):
    text = inspect.cleandoc(item.__doc__ or "") if inspect.isclass(item) else inspect.getdoc(item)
    if not text:
        return ["no docstring"]
    # Users call neither a property nor a kind of error, so a sentence is enough for those.
    if is_property(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    found = []
    if ">>>" not in section(text, "Examples"):
        found.append("no example")
    if not inspect.isclass(item) or is_made_by_users(item, text):
        parameters = set(inspect.signature(item).parameters) - {"self"}
        explained = described(text, "Args") | described(text, "Attributes")
        found += [f"no Args entry for {name}" for name in sorted(parameters - explained)]
        found += [f"Args has {name}, which is no parameter" for name in sorted(described(text, "Args") - parameters)]
    if not inspect.isclass(item):
        returns_nothing = inspect.signature(item).return_annotation in (None, "None")
        if not returns_nothing and not section(text, "Returns").strip():
            found.append("no Returns")
    return found


def test_every_public_name_has_a_whole_docstring():
    objects = dict(public_objects())
    assert {"pysor.sor", "pysor.Summary.to_html", "pysor.simulate.AVS.draw", "r_compat.compare"} <= set(objects)
    found = [f"{name}: {fault}" for name, item in objects.items() for fault in faults(item)]
    assert found == []


WHOLE = """Add.

Args:
    a: One number.
    b: The other.

Returns:
    The sum.

Examples:
    >>> add(1, 2)
    3
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (WHOLE, []),
        (None, ["no docstring"]),
        (WHOLE.replace("    b: The other.\n", ""), ["no Args entry for b"]),
        (WHOLE.replace("b: ", "c: "), ["no Args entry for b", "Args has c, which is no parameter"]),
        (WHOLE.replace("    The sum.\n", ""), ["no Returns"]),
        (WHOLE.replace(">>> ", ""), ["no example"]),
    ],
    ids=["whole", "absent", "parameter left out", "parameter renamed", "empty Returns", "no example"],
)
def test_each_fault_is_found(text, expected):
    def add(a, b):
        return a + b

    add.__doc__ = text
    assert faults(add) == expected
