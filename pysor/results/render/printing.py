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

from pysor.errors import SORError
from pysor.results.render.labels import Vocabulary
from pysor.results.render.latex_tables import latex_of
from pysor.results.render.tables import Caption, Exported, JournalTable, Style, labelled
from pysor.results.render.word import word_document

Block: TypeAlias = str | pd.DataFrame  # a paragraph, or a table of strings
_WIDTH = 100
_HUGE = 1e7
_BEYOND_PRECISION = 1e15  # the last digits of a larger number mean nothing


class Printable(ABC):
    """Prints as text in a terminal and as HTML in a notebook."""

    _vocabulary = Vocabulary()

    @abstractmethod
    def _blocks(self) -> Sequence[Block]: ...

    def _styled(self, style: Style) -> Sequence[Exported]:
        """What is exported. By default it is what is printed, in the user's words."""
        if style.digits is not None:
            raise SORError(f"The tables of a {type(self).__name__} do not take digits. Leave it out.")
        label = style.label(self._vocabulary)
        return [block if isinstance(block, str) else labelled(block, label) for block in self._blocks()]

    def _exported(self, style: Style) -> list[Exported]:
        caption = [Caption(style.caption)] if style.caption else []
        return [*caption, *(block for block in self._styled(style) if not isinstance(block, str) or block)]

    def __str__(self) -> str:
        return text_of(self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_of(self._blocks())

    def to_html(self, *, labels: Any = None, caption: str | None = None, digits: int | None = None) -> str:
        """Return the tables and their notes as HTML, laid out as in `to_docx`.

        Args:
            labels, caption, digits: As in `to_docx`.

        Returns:
            A `<div>` of paragraphs and tables, in which all text is escaped.

        Examples:
            >>> "Female sex" in fit.summary().to_html(labels={"girl": "Female sex"})
            True
        """
        return html_of(self._exported(Style.of(labels, caption, digits)))

    def to_latex(self, *, labels: Any = None, caption: str | None = None, digits: int | None = None) -> str:
        """Return the tables and their notes as LaTeX that needs no packages, laid out as in `to_docx`.

        If some letters need XeLaTeX or LuaLaTeX, a comment in the first line says so.

        Args:
            labels, caption, digits: As in `to_docx`.

        Returns:
            Paragraphs and `tabular` environments, in which all text is escaped. With a caption they are in a `table`.

        Examples:
            >>> print(fit.summary().to_latex(caption="Symptoms by sex"))
            \\begin{table}[htbp]
            \\caption{Symptoms by sex}
            ...
        """
        return latex_of(self._exported(Style.of(labels, caption, digits)))

    def to_docx(self, path: Any, *, labels: Any = None, caption: str | None = None, digits: int | None = None) -> None:
        """Write the tables and their notes to a Word file. It needs the extra `tables`.

        A factor has a heading and its reference level, and a fit has its numbers of subjects and events. Given any of
        `labels`, `caption` and `digits`, a summary or marginal means are cut to the one table that a journal prints.

        Args:
            path: The file, whose name ends in .docx.
            labels: A mapping from names to the text to show. A variable's label serves for all its levels, and one
                level is named as in "smoke = never". Labels that came with the data's file fill in for the rest.
            caption: The table's caption.
            digits: The number of decimals of estimates, means and their intervals.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.summary(exponentiate=True).to_docx(f"{folder}/table.docx", labels={"girl": "Girl"}, digits=2)
        """
        write_tables(self._exported(Style.of(labels, caption, digits)), path, (".docx",))


def write_tables(blocks: Sequence[Exported], path: Any, endings: tuple[str, ...] = (".docx", ".tex", ".html")) -> None:
    """The ending of the file's name chooses Word, LaTeX or HTML."""

    def write(file: Path) -> None:
        ending = Path(path).suffix.lower()
        if ending == ".docx":
            word_document(blocks).save(str(file))
        elif ending == ".tex":
            file.write_text(latex_of(blocks), encoding="utf-8")
        else:  # a browser would have to guess any other encoding
            file.write_bytes(html_of(blocks).encode("ascii", "xmlcharrefreplace"))

    write_file(path, endings, write)


def write_file(path: Any, endings: tuple[str, ...], write: Callable[[Path], object]) -> None:
    """The ending keeps a slip from writing over the file of data."""
    if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in endings:
        wanted = " or ".join(ending for ending in endings if ending != ".htm")
        raise SORError(f"path must be the name of a file that ends in {wanted}, not {path!r}.")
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


def html_of(blocks: Sequence[Exported]) -> str:
    parts = map(_html, blocks)
    # The classes keep a notebook from reading dollar signs in the data as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _html(block: Exported) -> str:
    if isinstance(block, Caption):
        return f"<p><strong>{html.escape(block.text)}</strong></p>"
    if isinstance(block, JournalTable):
        return _html_table(block)
    return _html_paragraph(block) if isinstance(block, str) else str(block.to_html(border=0))


def _html_table(table: JournalTable) -> str:
    """The styles are inline, so that they survive being pasted into a manuscript."""
    centred = "padding: 0.15em 0.6em; text-align: center"
    rule = "1px solid"
    lines = [f'<table style="border-collapse: collapse; border-top: {rule}; border-bottom: {rule}">']
    lines.append(f'<thead style="border-bottom: {rule}">')
    for headings in filter(None, [table.spans, [(name, 1) for name in table.columns]]):
        cells = (f'<th colspan="{count}" style="{centred}">{html.escape(text)}</th>' for text, count in headings)
        lines.append(f"<tr><th></th>{''.join(cells)}</tr>")
    lines.append("</thead>\n<tbody>")
    first_total = table.first_total
    for k, row in enumerate(table.rows):
        opening = f'<tr style="border-top: {rule}">' if k == first_total else "<tr>"
        of_name = f"padding-left: {1.6 if row.kind == 'level' else 0.3}em; text-align: left; font-weight: normal"
        cells = (f'<td style="{centred}">{html.escape(text)}</td>' for text in row.cells)
        lines.append(f'{opening}<th scope="row" style="{of_name}">{html.escape(row.name)}</th>{"".join(cells)}</tr>')
    return "\n".join([*lines, "</tbody>\n</table>"])


def _html_paragraph(text: str) -> str:
    lines = html.escape(text).split("\n")
    if all(line.startswith("- ") for line in lines):
        return "<ul>" + "".join(f"<li>{line[2:]}</li>" for line in lines) + "</ul>"
    return "<p>" + "<br>".join(lines) + "</p>"


def text_of(blocks: Sequence[Exported]) -> str:
    return "\n\n".join(_text(block.text if isinstance(block, Caption) else block) for block in blocks)


def _text(block: Block | JournalTable) -> str:
    if isinstance(block, str):
        return "\n".join(
            textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
            for line in block.split("\n")
        )
    table = JournalTable.of(block)
    rows = [["", *headings] for headings in ([table.groups] if table.groups else []) + [table.columns]]
    rows += [["  " * (row.kind == "level") + row.name, *row.cells] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def to_csv(table: pd.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return table.rename(index=lambda name: re.sub(r"^(?=\s*[=+@-])", "'", str(name))).to_csv(lineterminator="\n")


def figures(values: Any, digits: int = 4) -> list[str]:
    """A column of numbers, with aligned decimals where their sizes allow."""
    values = np.asarray(values, dtype=float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes) and sizes.max() < 1e-3:
        return [f"{value:.{digits - 1}e}" for value in values]
    tiny = min(1e-3, 10.0 ** (1 - digits))
    return [f"{value:.1e}" if 0 < abs(value) < tiny else _fixed(value, digits, _HUGE, digits) for value in values]


def _fixed(value: float, places: int, limit: float, significant: int) -> str:
    """A number with so many decimals. One that reaches `limit` has an exponent, and leaves its neighbours alone."""
    return f"{value:.{significant - 1}e}" if abs(value) >= limit else f"{value:z.{places}f}"


def decimals(values: Any, digits: int | None, otherwise: int = 3) -> list[str]:
    """Numbers with just the decimals that were asked for. If none were, they are as `figures` gives them."""
    if digits is None:
        return figures(values, otherwise)
    return [_fixed(value, digits, _BEYOND_PRECISION, digits + 1) for value in np.asarray(values, dtype=float)]


def with_intervals(table: pd.DataFrame, digits: int | None) -> list[str]:
    """Each estimate of a Wald table, with its interval in brackets."""
    parts = (decimals(table[name], digits) for name in ("estimate", "conf_low", "conf_high"))
    return ["{} ({}, {})".format(*part) for part in zip(*parts, strict=True)]


def p_for_journal(value: float) -> str:
    return "<0.001" if value < 1e-3 else f"{value:.3f}"


def p_text(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
