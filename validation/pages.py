"""A page of evidence, in Markdown."""

import os
import platform
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

EVIDENCE = Path(__file__).parent.parent / "docs" / "evidence"
RECORDS = Path(__file__).parent / "records"
SEED = 1


class Page:
    """`misses` lists the stated targets that the run did not meet."""

    def __init__(self, title: str, command: str) -> None:
        self.parts = [f"# {title}", f"Written by `python -m validation {command}`."]
        self.misses: list[str] = []

    def heading(self, text: str) -> None:
        self.parts.append(f"## {text}")

    def say(self, text: str) -> None:
        self.parts.append(textwrap.fill(" ".join(text.split()), 120, break_on_hyphens=False, break_long_words=False))

    def table(self, rows: pd.DataFrame | list[dict[str, object]]) -> None:
        self.parts.append(_markdown_table(rows))

    def growing_table(self, rows: Iterable[dict[str, object]], path: Path) -> None:
        """Add a table of rows that are slow to come. Each is printed and saved at once, so a stopped run loses none."""
        finished = []
        for row in rows:
            finished.append(row)
            print(" | ".join(str(cell) for cell in row.values()), flush=True)
            _save([*self.parts, _markdown_table(finished), "**This run has not finished.**"], path)
        self.table(finished)

    def target(self, met: object, what: str) -> str:
        if not met:
            self.misses.append(what)
        return "yes" if met else "**no**"

    def noisy_target(self, met: bool | None, what: str) -> str:
        """Like `target`, but None means that the noise hides the answer. That is neither a pass nor a miss."""
        return "within the noise" if met is None else self.target(met, what)

    def write(self, path: Path) -> Path:
        _save(self.parts, path)
        return path


def _markdown_table(rows: pd.DataFrame | list[dict[str, object]]) -> str:
    frame = pd.DataFrame(rows).fillna("")
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def _save(parts: list[str], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, numpy {np.__version__}"
