"""The public names that every later release must keep.

`python -m validation.surface` adds today's names to tests/project/released.json. It refuses if one has been broken.
"""

import dataclasses
import inspect
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import pysor
import r_compat
from pysor import cli, simulate
from r_compat import __main__ as r_cli

ROOT = Path(__file__).parent.parent
RELEASED = ROOT / "tests/project/released.json"
_PACKAGES = {"pysor": pysor, "pysor.simulate": simulate, "r_compat": r_compat}
_COMMANDS: dict[str, Callable[[list[str]], int]] = {
    "pysor": cli.main,
    "pysor fit": cli.main,
    "r_compat compare": r_cli.main,
    "r_compat setup": r_cli.main,
}


def surface() -> dict[str, list[str]]:
    """Each public name with its parameters, each command with its flags, the JSON fields, and R's exports."""
    found = dict(_python_names())
    for command, main in _COMMANDS.items():
        text = _printed(main, [*command.split()[1:], "--help"])
        found[f"flags of {command}"] = sorted(set(re.findall(r"(?m)(?:^  |, )(--[\w-]+)", text)))
    found["JSON of pysor fit"] = _json_fields()
    namespace = (Path(r_compat.__file__).parent / "rpackage/NAMESPACE").read_text(encoding="utf-8")
    exports = [name.strip() for names in re.findall(r"(?ms)^export\((.*?)\)", namespace) for name in names.split(",")]
    methods = re.findall(r"(?m)^S3method\((?:\w+::)?([\w.]+), (\w+)", namespace)
    found["exports of R"] = sorted([*exports, *(f"{generic}.{kind}" for generic, kind in methods)])
    return found


def is_a_list_of_names(key: str) -> bool:
    """The others are Python's names, and have a list of parameters."""
    return " " in key


def _python_names() -> Iterator[tuple[str, list[str]]]:
    for package, module in _PACKAGES.items():
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.isclass(item):
                yield f"{package}.{name}", _parameters(item)
                continue
            # Users make the classes of simulate themselves. The others are results, which pysor makes.
            is_made_by_users = package == "pysor.simulate" and "Args:" in f"{item.__doc__}{item.__init__.__doc__}"
            yield f"{package}.{name}", _parameters(item) if is_made_by_users else []
            fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            for member in sorted({*dir(item), *fields} - set(dir(Exception))):
                if not member.startswith("_"):
                    yield f"{package}.{name}.{member}", _parameters(getattr(item, member, None))


def _parameters(item: Any) -> list[str]:
    """As they are written in a signature, without their types. A star stands before those that need their names."""
    if not callable(item):
        return []
    written = []
    for each in inspect.signature(item).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in written:
            written.append("*")
        written.append(str(each.replace(annotation=each.empty)))
    return written


def _printed(main: Callable[[list[str]], int], words: list[str]) -> str:
    with redirect_stdout(io.StringIO()) as text, redirect_stderr(io.StringIO()), suppress(SystemExit):
        main(words)
    return text.getvalue()


def _json_fields() -> list[str]:
    words = ["fit", str(ROOT / "examples/referrals.csv"), "--y-formula=symptoms ~ girl", "--w1-formula=referred ~ girl"]
    words += ["--id=id", "--family=poisson", "--pi1-pi0-ratio=ratio", "--format=json"]
    words += ["--check", "--describe=girl", "--means=girl=0,1", "--sensitivity", "--methods-text"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pysor.SORWarning)
        record = json.loads(_printed(cli.main, words))
    inner = [f"{name}.{key}" for name, value in record.items() if isinstance(value, dict) for key in value]
    return sorted([*record, *inner])


def breaks(released: dict[str, list[str]], today: dict[str, list[str]]) -> Iterator[str]:
    """Each way in which a program that was written against the released names could fail today."""
    for key, before in released.items():
        if key not in today:
            yield f"{key} is gone"
            continue
        now = today[key]
        if is_a_list_of_names(key):
            yield from (f"{key}: {name} is gone" for name in before if name not in now)
            continue
        yield from (f"{key}: {each} is gone or has changed" for each in before if each not in [*now, "*"])
        by_position = before[: before.index("*")] if "*" in before else before
        by_position = [each for each in by_position if not each.startswith("**")]
        if now[: len(by_position)] != by_position:
            yield f"{key}: the order of the arguments has changed"
        is_required = [each for each in now if "=" not in each and not each.startswith("*")]
        yield from (f"{key}: {each} is new, and has no default" for each in is_required if each not in before)


def main() -> None:
    released = json.loads(RELEASED.read_text(encoding="utf-8")) if RELEASED.exists() else {}
    today = surface()
    if found := list(breaks(released, today)):
        raise SystemExit("\n".join(found))
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(today.items())]
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
