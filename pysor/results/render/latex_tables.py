"""Paragraphs and tables as LaTeX that needs no packages, and fits the page of the article class."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pysor.results.render.latex import latex, needs_unicode_engine
from pysor.results.render.tables import Caption, Exported, JournalTable

# For each size of type, how many digits fit in the article class's line.
_ROOM = {r"\normalsize": 69, r"\small": 75, r"\footnotesize": 82}
_PADDING = 1.8  # characters between columns
_NAMES = 19, 34  # the characters that the names get at least, and those beyond which they wrap
_SHORT_HEADING = 15
_HEAD = 2  # lines
_MOST_LINES = 32  # of tables on one page, which leaves room for the caption and the notes
_NUMBER_OF_TABLE = re.compile(r"^Table \d+[.:]\s+")
_ENGINE = "% Some of these letters need XeLaTeX or LuaLaTeX, with a font that has them."


def latex_of(blocks: Sequence[Exported]) -> str:
    """What stands under a caption is a float. A table that is too large for the page goes on in another."""
    sections: list[tuple[Caption | None, list[list[str]]]] = [(None, [[]])]
    lines_used = 0
    for block in blocks:
        pages = sections[-1][1]
        if isinstance(block, Caption):
            sections.append((block, [[]]))
            lines_used = 0
        elif isinstance(block, str):
            pages[-1].append(_paragraph(block, is_note=lines_used > 0))
        else:
            for tabular, lines in _tabulars(JournalTable.of(block)):
                if lines_used and lines_used + lines > _MOST_LINES:
                    pages.append([])
                    lines_used = 0
                pages[-1].append(tabular)
                lines_used += lines
    text = "\n\n".join(
        _page(caption, parts, k) for caption, pages in sections for k, parts in enumerate(pages) if parts
    )
    return f"{_ENGINE}\n{text}" if needs_unicode_engine(text) else text


def _page(caption: Caption | None, parts: Sequence[str], number: int) -> str:
    body = "\n\n\\medskip\n".join(parts)
    if caption is None:
        return body
    # LaTeX numbers the table itself.
    heading = rf"\caption{{{latex(_NUMBER_OF_TABLE.sub('', caption.text))}}}"
    if number:
        heading = r"\noindent\tablename~\thetable, continued\par"
    return "\n".join([r"\begin{table}[htbp]", heading, r"\smallskip", body, r"\end{table}"])


def _paragraph(text: str, is_note: bool) -> str:
    lines = " \\\\\n".join(latex(line) for line in text.split("\n") if line.strip())
    size = r"\footnotesize" if is_note else ""
    return rf"{{\raggedright{size}\noindent {lines}\par}}"


def _tabulars(table: JournalTable) -> Iterator[tuple[str, int]]:
    """The table in pieces that each fit a page, with about how many lines each takes."""
    longest = max((len(row.name) + 2 * (row.kind == "level") for row in table.rows), default=0)
    cells = sum(width + _PADDING for width in table.widths)
    size = next((size for size, room in _ROOM.items() if min(longest, _NAMES[1]) + cells <= room), r"\footnotesize")
    room = _ROOM[size] - min(longest, _NAMES[0])
    # Cells take two lines only if more columns then stand side by side.
    cuts = (form.cut_to_width(room, _PADDING) for form in (table, table.in_two_lines()))
    for piece in max(cuts, key=lambda pieces: len(pieces[0].columns)):
        for_names = max(_ROOM[size] - sum(width + _PADDING for width in piece.widths), _NAMES[0])
        share = None if longest <= for_names else for_names / _ROOM[size]
        start = 0
        lines = _HEAD
        for k, row in enumerate(piece.rows):
            of_name = 1 if share is None else len(textwrap.wrap(row.name, int(for_names) - 4))
            height = max(of_name, 1 + any("\n" in cell for cell in row.cells))
            # A new page begins with a new variable, if one comes soon enough.
            if k > start and lines + height > _MOST_LINES + (0 if row.kind == "plain" else 4):
                yield _tabular(replace(piece, rows=piece.rows[start:k]), size, share), lines
                start = k
                lines = _HEAD
            lines += height
        yield _tabular(replace(piece, rows=piece.rows[start:]), size, share), lines


def _stacked(lines: Sequence[str], aligned_at: str) -> str:
    """Escaped lines as one cell, whose line at the top, "t", or at the bottom, "b", is level with the row."""
    if len(lines) < 2:
        return "".join(lines)
    return rf"\begin{{tabular}}[{aligned_at}]{{@{{}}c@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _heading(text: str, room: float) -> str:
    pieces = text.replace(" (", "\n(", 1).split("\n") if len(text) > room else [text]
    lines = [line for piece in pieces for line in textwrap.wrap(piece, int(room), break_long_words=False)]
    return _stacked([*map(latex, lines)], "b")


def _cell(text: str) -> str:
    return _stacked([re.sub(r"(?<![\w}])-(?=\d)", "$-$", latex(line)) for line in text.split("\n")], "t")


def _tabular(table: JournalTable, size: str, share: float | None) -> str:
    """`share` is that of the line in which the names wrap, if they do."""
    names = "l" if share is None else rf"p{{{share - 0.04:.2f}\linewidth}}"
    widths = table.widths
    lines = [
        rf"{{{size}\setlength{{\tabcolsep}}{{4pt}}\renewcommand{{\arraystretch}}{{1.1}}\noindent",
        rf"\begin{{tabular}}{{@{{}}{names}{'c' * len(widths)}@{{}}}}",
        r"\hline",
    ]
    if table.groups:
        start = 0
        headings = [""]
        for group, count in table.spans:
            room = max(sum(widths[start : start + count]), _SHORT_HEADING)
            headings.append(rf"\multicolumn{{{count}}}{{c}}{{{_heading(group, room)}}}")
            start += count
        lines.append(" & ".join(headings) + r" \\")
    headings = [_heading(text, max(width, _SHORT_HEADING)) for text, width in zip(table.columns, widths, strict=True)]
    lines += [" & ".join(["", *headings]) + r" \\", r"\hline"]
    for k, row in enumerate(table.rows):
        opening = r"\quad " if row.kind == "level" else ""
        if share is not None:
            opening = rf"\raggedright\hangindent=2em\relax {opening}"
        lines += [r"\hline"] * (k > 0 and k == table.first_total)
        ending = r" \\" if table.columns else r" \tabularnewline"
        lines.append(" & ".join([opening + latex(row.name), *map(_cell, row.cells)]) + ending)
    return "\n".join([*lines, r"\hline", r"\end{tabular}\par}"])
