"""A page of evidence, in Markdown."""

import os
import platform
import re
import textwrap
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
        frame = pd.DataFrame(rows).fillna("")
        lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.itertuples(index=False)]
        self.parts.append(
            "\n".join("| " + " | ".join(str(c).replace("|", "\\|") for c in line) + " |" for line in lines)
        )

    def target(self, met: object, what: str) -> str:
        if not met:
            self.misses.append(what)
        return "yes" if met else "**no**"

    def write(self, path: Path) -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n\n".join(self.parts) + "\n", encoding="utf-8")
        return path


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, numpy {np.__version__}"
