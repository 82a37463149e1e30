"""One printer for text, HTML, LaTeX, Word and CSV. Whatever came from the data stays text in each."""

import errno
import html
import os
import re
import shutil
import textwrap
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysor.errors import SORError, require
from pysor.results.render.latex import latex

Block: TypeAlias = str | pd.DataFrame  # a paragraph, or a table of strings
_WIDTH = 100
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")  # Word's XML cannot hold these


class Printable(ABC):
    """Prints as text in a terminal and as HTML in a notebook."""

    @abstractmethod
    def _blocks(self) -> Sequence[Block]: ...

    def __str__(self) -> str:
        return "\n\n".join(_text(block) for block in self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """Return what is printed, as HTML.

        Returns:
            A `<div>` of paragraphs and tables, in which all text from the data is escaped.

        Examples:
            >>> "<table" in fit.summary().to_html()
            True
        """
        return html_of(self._blocks())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self) -> str:
        """Return what is printed, as LaTeX that needs no packages.

        Returns:
            Paragraphs and `tabular` environments, in which all text from the data is escaped.

        Examples:
            >>> "tabular" in fit.summary().to_latex()
            True
        """
        parts = (_latex_paragraph(block) if isinstance(block, str) else _latex_table(block) for block in self._blocks())
        return "\n\n".join(parts)

    def to_docx(self, path: Any) -> None:
        """Write what is printed to a Word file. It needs the extra `tables`.

        Args:
            path: The file, whose name ends in .docx.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.summary(exponentiate=True).to_docx(f"{folder}/estimates.docx")
        """
        document = require("docx", "tables", "A Word file").Document()
        for block in self._blocks():
            if isinstance(block, str):
                document.add_paragraph(_CONTROL.sub(" ", block))
                continue
            table = document.add_table(0, 1 + len(block.columns), "Table Grid")
            for row in [["", *block.columns], *block.itertuples()]:
                for cell, text in zip(table.add_row().cells, row, strict=True):
                    cell.text = _CONTROL.sub(" ", str(text))
        write_file(path, (".docx",), lambda file: document.save(str(file)))


def write_file(path: Any, endings: tuple[str, ...], write: Callable[[Path], object]) -> None:
    """The ending keeps a slip from writing over the file of data."""
    if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in endings:
        raise SORError(f"path must be the name of a file that ends in {endings[0]}, not {path!r}.")
    # The file takes its name only once it is whole, so that a failure leaves any earlier one as it was.
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        write(draft)
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise SORError(f"The file could not be written to {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def html_of(blocks: Sequence[Block]) -> str:
    parts = (_html_paragraph(block) if isinstance(block, str) else block.to_html(border=0) for block in blocks)
    # The classes keep a notebook from reading dollar signs in the data as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _html_paragraph(text: str) -> str:
    lines = html.escape(text).split("\n")
    if all(line.startswith("- ") for line in lines):
        return "<ul>" + "".join(f"<li>{line[2:]}</li>" for line in lines) + "</ul>"
    return "<p>" + "<br>".join(lines) + "</p>"


def _text(block: Block) -> str:
    if isinstance(block, str):
        return "\n".join(
            textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
            for line in block.split("\n")
        )
    body = zip(block.index.tolist(), block.to_numpy(object).tolist(), strict=True)  # itertuples is slow
    rows = [["", *map(str, block.columns.tolist())], *([str(name), *cells] for name, cells in body)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _latex_paragraph(text: str) -> str:
    return " \\\\\n".join(latex(line) for line in text.split("\n"))


def _latex_table(table: pd.DataFrame) -> str:
    head, *body = (
        " & ".join(latex(str(cell)) for cell in row) + r" \\" for row in [["", *table.columns], *table.itertuples()]
    )
    opening = rf"\begin{{tabular}}{{l{'r' * len(table.columns)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def to_csv(table: pd.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return table.rename(index=lambda name: re.sub(r"^(?=\s*[=+@-])", "'", str(name))).to_csv(lineterminator="\n")


def figures(values: Any, digits: int = 4) -> list[str]:
    """A column of numbers, with aligned decimals where their sizes allow."""
    values = np.asarray(values, dtype=float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes) and (sizes.max() >= 1e7 or sizes.max() < 1e-3):
        return [f"{value:.{digits - 1}e}" for value in values]
    tiny = min(1e-3, 10.0 ** (1 - digits))
    return [f"{value:.{digits}f}" if not 0 < abs(value) < tiny else f"{value:.1e}" for value in values]


def p_text(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
