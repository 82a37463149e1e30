"""Rows of text cells, from delimited text or a spreadsheet, as named columns."""

from collections import Counter

import numpy as np
import pandas as pd

from pysor.data.words import MISSING, Words, is_number
from pysor.errors import LINE, DataWarning, SORError, warn
from pysor.files.columns import Column, Contents
from pysor.files.options import Options

Lines = dict[int, list[str]]  # the rows that are not blank, by the line on which they start
SAMPLE = 200  # the rows that show a file's layout
_ADVICE = "settle the layout with skip= (--skip) and sep= (--sep)."


def header_line(rows: Lines, options: Options) -> int:
    """The line of the column names, which may lie below a title."""
    if not rows:
        raise SORError("it is empty.")
    lines = list(rows)[:SAMPLE]
    if options.skip is not None:
        return lines[0]
    sample = [[cell.strip() for cell in rows[line]] for line in lines]
    filled, numbers = ([sum(map(test, row)) for row in sample] for test in (bool, is_number))
    width, most = Counter(map(len, reversed(sample))).most_common(1)[0][0], max(filled)
    # A title has few cells, even where a spreadsheet has padded it with empty ones.
    k = next((k for k, row in enumerate(sample) if len(row) >= width - 1 and filled[k] > most / 2), 0)
    # A title that happens to fall one cell short is told from R's header by the true header below it.
    if k + 2 < len(sample) and filled[k] < filled[k + 1] == most and numbers[k + 1] == 0 and numbers[k + 2] > 1:
        k += 1
    if numbers[k] >= filled[k] / 2:
        raise SORError(f"no header was found: line {lines[k]} is {', '.join(sample[k])!r:.80}. Add one, or {_ADVICE}")
    return lines[k]


def from_rows(rows: Lines, sep: str | None, options: Options) -> Contents:
    """The columns below the header. `sep` is None for a spreadsheet."""
    header = header_line(rows, options)
    names, body = [cell.strip() for cell in rows[header]], {line: row for line, row in rows.items() if line > header}
    if not body:
        raise SORError("it has a header but no rows.")
    # R's write.table leaves the row names' column out of the header.
    longer = all(len(row) == len(names) + 1 for row in body.values()) and any(row[-1].strip() for row in body.values())
    if longer and len({row[0] for row in body.values()}) == len(body):
        names.insert(0, "")
        if sep == "," or any(row[0].strip() != str(k) for k, row in enumerate(body.values(), 1)):
            warn(DataWarning("The header is one cell short, so the first column was taken for R's row names."))
    while names and not names[-1] and not any("".join(row[len(names) - 1 :]).strip() for row in body.values()):
        names.pop()
    for line, row in body.items():
        if len(row) < len(names) or "".join(row[len(names) :]).strip():
            raise SORError(
                f"line {line} has {len(row)} cell(s), but the header on line {header} has {len(names)}: "
                f"{(sep or ',').join(row)!r:.80}. Mend that line, or {_ADVICE}"
            )
    cells = (np.array([row[k] for row in body.values()], dtype=object) for k in range(len(names)))
    columns = [Column(name, Words.of(own, MISSING + options.na)) for name, own in zip(names, cells, strict=True)]
    return Contents(columns, pd.Index(list(body), name=LINE), options.decimal, sep)
