"""Paragraphs and tables as a Word document, with the three rules that journals ask for."""

from collections.abc import Sequence
from typing import Any

from pysor.errors import require
from pysor.results.render.labels import printable
from pysor.results.render.tables import Caption, Exported, JournalTable

# All lengths are in points. The paper is of letter size.
_FONT = "Times New Roman"
_SIZE = 10
_SMALL = 9
_CHARACTER = 0.55  # the width of a digit or a letter, with some to spare, as a share of the size
_PADDING = 12  # in each cell
_INDENT = 10
_UPRIGHT = 468  # the width of the text
_SIDEWAYS = 720
_NAMES = 110  # the least for the column of names
_MOST_ROWS_KEPT_TOGETHER = 30


def word_document(blocks: Sequence[Exported]) -> Any:
    document = require("docx", "tables", "A Word file").Document()
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document.core_properties.author = document.core_properties.comments = ""
    tables = [JournalTable.of(block) for block in blocks if not isinstance(block, str | Caption)]
    is_wide = any(_NAMES + sum(_cell_widths(table, _SIZE)) > _UPRIGHT for table in tables)
    width = _SIDEWAYS if is_wide else _UPRIGHT
    size = _SMALL if is_wide else _SIZE
    section = document.sections[0]
    if is_wide:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    section.left_margin = section.right_margin = (section.page_width - Pt(width)) // 2
    normal = document.styles["Normal"]
    normal.font.name = _FONT
    normal.font.size = Pt(size)
    normal.paragraph_format.space_after = Pt(0)
    normal.paragraph_format.line_spacing = 1

    before: Exported | None = None
    is_below_table = False
    for block in blocks:
        if isinstance(block, Caption):
            _add_text(document, block.text, space=0 if before is None else 18, is_bold=True)
            is_below_table = False
        elif isinstance(block, str):
            _add_text(document, block, space=4, is_note=is_below_table)
        else:
            # A table that is too wide goes on below. That also keeps it within Word's 63 columns.
            character = _CHARACTER * size
            for piece in JournalTable.of(block).cut_to_width((width - _NAMES) / character, _PADDING / character):
                if before is not None and not isinstance(before, str | Caption):
                    document.add_paragraph()  # Word joins two tables that touch
                _add_table(document, piece, _column_widths(piece, width, size))
                before = piece
            is_below_table = True
        before = block
    return document


def _cell_widths(table: JournalTable, size: float) -> list[float]:
    return [_CHARACTER * size * characters + _PADDING for characters in table.widths]


def _add_text(document: Any, text: str, space: float, is_bold: bool = False, is_note: bool = False) -> None:
    from docx.shared import Pt

    paragraph = document.add_paragraph()
    run = paragraph.add_run(printable(text))
    run.bold = is_bold
    run.font.size = Pt(_SMALL if is_note else _SIZE)
    paragraph.paragraph_format.space_before = Pt(space)
    paragraph.paragraph_format.space_after = Pt(0 if is_note else 4)
    paragraph.paragraph_format.keep_with_next = not is_note


def _column_widths(table: JournalTable, room: float, size: float) -> list[float]:
    """What the cells need comes first, then the names, and what is left is shared."""
    cells = _cell_widths(table, size)
    longest = max((len(row.name) for row in table.rows), default=0) * _CHARACTER * size + _PADDING + _INDENT
    names = max(min(longest, room / 2, room - sum(cells)), _NAMES)
    spare = min(max(room - names - sum(cells), 0) / max(len(cells), 1), 5 * _PADDING)
    return [names, *(width + spare for width in cells)]


def _add_table(document: Any, table: JournalTable, widths: Sequence[float]) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)

    def add_row(texts: Sequence[str], rules: Sequence[str], is_head: bool = False, indent: float = 0) -> Any:
        row = grid.add_row()
        row._tr.get_or_add_trPr().extend(map(_element, ["cantSplit", *["tblHeader"] * is_head]))
        cells = row.cells
        for k, (cell, text) in enumerate(zip(cells, texts, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(printable(text)).bold = is_head
            form = paragraph.paragraph_format
            form.alignment = WD_ALIGN_PARAGRAPH.CENTER if k else WD_ALIGN_PARAGRAPH.LEFT
            form.left_indent = Pt(0 if k else indent)
            form.space_before = form.space_after = Pt(1.5)
            form.keep_with_next = is_head or len(table.rows) <= _MOST_ROWS_KEPT_TOGETHER
            borders = _element("tcBorders")
            borders.extend(_element(side, val="single", sz="6", color="000000") for side in rules)
            cell._tc.get_or_add_tcPr().extend([borders, _element("vAlign", val="bottom")])
        return cells

    if table.groups:
        texts = [text for group, count in table.spans for text in [group, *[""] * (count - 1)]]
        cells = add_row(["", *texts], ["top"], is_head=True)
        start = 1
        for _, count in table.spans:
            if count > 1:
                merged = cells[start].merge(cells[start + count - 1])
                for paragraph in merged.paragraphs[1:]:
                    merged._tc.remove(paragraph._p)
            start += count
    add_row(["", *table.columns], ["bottom"] if table.groups else ["top", "bottom"], is_head=True)
    first_total = table.first_total
    for k, row in enumerate(table.rows):
        rules = ["top"] * (k == first_total) + ["bottom"] * (k == len(table.rows) - 1)
        add_row([row.name, *row.cells], rules, indent=_INDENT * (row.kind == "level"))


def _element(name: str, **attributes: str) -> Any:
    """python-docx has no interface for a cell's rules, or for a row that heads each page."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})
