"""CSV, TSV and other delimited text: the separator, and the rows that Python's csv module finds with it."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from pysor.data.words import Words, is_number
from pysor.errors import DataWarning, SORError, warn
from pysor.files.columns import Column, Contents
from pysor.files.encoding import STRAY, as_utf8, stray_byte
from pysor.files.grid import SAMPLE, from_rows
from pysor.files.options import Options
from pysor.files.regular import read_regular

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 2000
_LONGEST_CELL = 2**31 - 1


def read_delimited(raw: bytes, file: Path, options: Options) -> Contents:
    """The columns of delimited text."""
    raw = as_utf8(raw, options.encoding)
    contents = _read(raw, options)
    if not raw.isascii() and STRAY.encode() in raw:
        return replace(contents, columns=[_unless_damaged(column, raw) for column in contents.columns])
    return contents


def _unless_damaged(column: Column, raw: bytes) -> Column:
    """A stray byte could make two levels of one, so it spoils its column. The other columns are still of use."""
    words = column.values.words if isinstance(column.values, Words) else []
    if (word := next((word for word in words if STRAY in word), None)) is None:
        return column
    place = raw.find(word.encode())
    line = raw.count(b"\n", 0, raw.index(STRAY.encode()) if place < 0 else place) + 1
    return Column.unreadable(column.name, len(column.values), stray_byte(line))


def _read(raw: bytes, options: Options) -> Contents:
    if re.match(rb'\s*(<(\?xml|!doctype|html|table)|(\[\s*)?\{\s*")', raw, re.IGNORECASE):
        raise SORError("it is HTML, XML or JSON. Save the table as CSV or as an Excel workbook.")
    skip, sep = options.skip or 0, options.sep
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', raw):
        skip, sep = max(skip, 1), sep or declared[1].decode()
    lines = islice(io.TextIOWrapper(io.BytesIO(raw), "utf-8"), skip, None)
    head = list(islice(lines, _SAMPLE_LINES))
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        sep = sep or _separator(head)
        if len(head) == _SAMPLE_LINES and (contents := read_regular(raw, _sample(head, sep, skip), sep, options)):
            return contents
        head += lines
        rows = dict(_rows(head, sep, skip))
    finally:
        csv.field_size_limit(limit)
    for line, row in rows.items():
        last = line + "".join(row).count("\n")
        if last > line and _are_rows(head[line - skip - 1], head[last - skip - 1], sep, len(row)):
            note = f"Quotes made one row of lines {line} to {last}, which look like rows of their own."
            warn(DataWarning(f"{note} If they are, remove the stray quotes from the first and the last."))
    return from_rows(rows, sep, options)


def _are_rows(first: str, last: str, sep: str, width: int) -> bool:
    """Whether the first and last lines of one row each look like a whole row, with numbers in the same columns."""
    ends = [line.replace('"', "").split(None if sep == " " else sep) for line in (first, last)]
    above, below = ({k for k, cell in enumerate(cells) if is_number(cell.strip())} for cells in ends)
    return min(map(len, ends)) >= width and bool(above & below or not above)


def _rows(lines: list[str], sep: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with the line on which it starts."""
    reader = partial(csv.reader, delimiter=sep, skipinitialspace=True, strict=True)
    if sep == " ":
        lines = [line.strip(" \n") + "\n" for line in lines]
    elif any('" ' in line for line in lines):
        try:
            deque(reader(lines), maxlen=0)
        except csv.Error:
            # Padding after a closing quote fails the strict reading that finds unclosed quotes.
            padding = re.compile(rf'(?<=") +(?={re.escape(sep)}|$)')
            lines = [padding.sub("", line) for line in lines]
    line = skipped + 1
    try:
        for row in reader(lines):
            if (text := "".join(row)).strip():
                yield line, row
            line += 1 + text.count("\n")
    except csv.Error as error:
        raise SORError(f"line {line} has a quote that is out of place or never closed ({error}).") from None


def _sample(lines: list[str], sep: str, skipped: int) -> dict[int, list[str]]:
    """The first rows. One that cannot be read ends them, and counts as a row of no cells."""
    rows: dict[int, list[str]] = {}
    try:
        rows.update(islice(_rows(lines, sep, skipped), SAMPLE))
    except SORError:
        return {0: []} | rows if len(rows) > 1 else {}
    return rows


def _separator(lines: list[str]) -> str:
    """The one that leaves the fewest rows with an odd width. Spaces are a last resort."""
    scores: dict[str, int] = {}
    for sep in _SEPARATORS:
        widths = [len(row) for row in _sample(lines, sep, 0).values()]
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
        if width > 1 and not (sep == " " and scores):
            above = widths[: widths.index(width)]
            short_header = width > 2 and above[-1:] == [width - 1]  # as R writes it
            scores[sep] = count + short_header - len(widths)
    return max(scores, key=scores.__getitem__, default=",")
