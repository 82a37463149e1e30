"""Running the examples in the docs, for the tests, and to rewrite their printed output and pictures.

A `python`, `r` or `sh` block is an example, and a `text` block straight after it is its output.
"""

import io
import re
import shlex
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from runpy import run_path
from typing import Any

import pysor
from pysor import cli
from r_compat import __main__ as r_cli
from r_compat.bridge import shared_session
from r_compat.source import rsource

ROOT = Path(__file__).parent.parent
_FOLDERS = ("docs", "docs/course", "docs/designs")
PAGES = [ROOT / "README.md", *(page for folder in _FOLDERS for page in sorted((ROOT / folder).glob("*.md")))]
_EXAMPLE = re.compile(r"^```(python|r|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)


def needs_r(example: re.Match[str]) -> bool:
    return example[1] == "r" or bool(re.search(r"r_compat[. ]compare", example[2]))


def examples(page: Path) -> list[re.Match[str]]:
    return list(_EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def outputs(chosen: list[re.Match[str]], folder: Path) -> Iterator[str]:
    """What each example prints. They run in `folder`, in turn, and share their variables."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    variables: dict[str, Any] = {}
    for example in chosen:
        with (
            chdir(folder),
            redirect_stdout(io.StringIO()) as printed,
            redirect_stderr(io.StringIO()),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", pysor.SORWarning)
            if example[1] == "python":
                Path("example.py").write_text(example[2], encoding="utf-8")
                variables = run_path("example.py", variables)
            elif example[1] == "r":
                _run_r(example[2], folder)
            else:
                _run_shell(example[2])
        yield "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def _run_r(code: str, folder: Path) -> None:
    script = f"source(exprs = parse(text = {rsource.string(code)}), print.eval = TRUE)"
    reply = shared_session().run(f"setwd({rsource.string(str(folder))}); capture.output({{ {script}; invisible() }})")
    if reply.error:
        raise pysor.SORError(f"An R example failed: {reply.error}")
    print(*reply.value, sep="\n")


def _run_shell(code: str) -> None:
    """The project's own commands. Those that install or run long studies are left to CI and to their pages."""
    for line in code.replace("\\\n", " ").splitlines():
        words, status = shlex.split(line, comments=True), 0
        if words == ["python3", "run.py", "example"]:
            words = run_path(str(ROOT / "run.py"))["COMMANDS"]["example"]
        if words[:1] == ["pysor"]:
            status = cli.main(words[1:])
        elif words[:4] == ["python", "-m", "r_compat", "compare"]:
            status = r_cli.main(words[3:])
        if status:
            raise pysor.SORError(f"An example failed: {line}")


def rewrite() -> None:
    for page in PAGES:
        text, found = page.read_text(encoding="utf-8"), examples(page)
        with tempfile.TemporaryDirectory() as folder:
            for example, output in reversed(list(zip(found, outputs(found, Path(folder)), strict=True))):
                if example[3] is not None:
                    text = text[: example.start(3)] + output + text[example.end(3) :]
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")
        page.write_text(text, encoding="utf-8")
