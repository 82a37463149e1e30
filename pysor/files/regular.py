"""Long text in which every line is one whole row. pandas parses it, to the result that `grid.from_rows` would give."""

import io
import warnings

import numpy as np
import pandas as pd

from pysor.data.words import MISSING, Words, are_few_names, decimal_mark, is_number, lose_no_spelling
from pysor.errors import LINE
from pysor.files.columns import Column, Contents
from pysor.files.grid import SAMPLE, Lines, header_line
from pysor.files.options import Options

_BLOCK = 2**18  # the bytes measured at once
# Before 3.1, pandas' default may round the last digit of a float wrongly.
_EXACT = {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}


def read_regular(raw: bytes, sample: Lines, sep: str, options: Options) -> Contents | None:
    """The columns, or None if the text is not regular. `sample` holds its first rows."""
    if sep == " " or not sep.isascii() or 0 in sample or len(sample) < SAMPLE:
        return None
    header = header_line(sample, options)
    names, stream = [cell.strip() for cell in sample[header]], io.BytesIO(raw)
    start = sum(len(stream.readline()) for _ in range(header))
    if len(raw[:start].splitlines()) != header or (widths := _cell_widths(stream, sep, len(names))) is None:
        return None
    missing, body = MISSING + options.na, np.array([row for line, row in sample.items() if line > header], dtype=object)
    heads = {k: Words.of(cells, missing).words for k, cells in enumerate(body.T)}
    unsettled = [k for k, name in enumerate(names) if name not in (*options.text, *options.ids)]
    mark = options.decimal or decimal_mark((heads[k] for k in unsettled), sep)
    numeric = [k for k in unsettled if all(map(is_number, heads[k]))]
    # pandas reads a category fastest, but would make numbers or logicals of its words if it could.
    texts = {k: "category" if are_few_names(heads[k]) else object for k in heads if k not in numeric}
    settings = {"sep": sep, "names": list(heads), "nrows": len(widths), "skip_blank_lines": False, **_EXACT}
    # Until the decimal mark is known, pandas gets one that no number has, and leaves the fractions as text.
    settings |= {"skipinitialspace": True, "na_values": missing, "keep_default_na": False, "decimal": mark or "\1"}
    stream.seek(start)
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        values = dict(pd.read_csv(stream, dtype=texts, **settings).items())
    if len(values[0]) != len(widths) or np.all([column.isna() for column in values.values()], axis=0).any():
        return None
    if again := [k for k in numeric if not lose_no_spelling(values[k], widths[:, k])]:
        stream.seek(start)
        values |= pd.read_csv(stream, dtype=object, usecols=again, **settings).items()
    values |= {k: Words.of(values[k], missing) for k in (*texts, *again)}
    later = [values[k].words for k in unsettled if isinstance(values[k], Words)]
    if mark and mark != (options.decimal or decimal_mark([*later, *(heads[k] for k in unsettled)], sep)):
        return None
    columns = [Column(name, values[k]) for k, name in enumerate(names)]
    return Contents(columns, pd.RangeIndex(len(widths), name=LINE) + header + 1, mark, sep)


def _cell_widths(stream: io.BytesIO, sep: str, count: int) -> np.ndarray | None:
    """The length of each cell (rows, count), modulo 256. None unless each line has `count` cells and paired quotes."""
    blocks = []
    while block := (stream.read(_BLOCK) + stream.readline()).rstrip(b"\r\n"):
        text = np.frombuffer(block + b"\n", np.uint8)
        line_ends, separators = text == ord("\n"), text == ord(sep)
        if b'"' in block:
            quoted = np.logical_xor.accumulate(text == ord('"'))
            # A quote must open at the start of a cell, and close on the same line.
            may_open = (separators | line_ends | (text == ord('"')))[:-1]
            if (quoted & line_ends).any() or (quoted[1:] & ~quoted[:-1] & ~may_open).any():
                return None
            separators &= ~quoted
        ends = np.flatnonzero(separators | line_ends)
        if len(ends) != count * np.count_nonzero(line_ends) or not line_ends[ends[count - 1 :: count]].all():
            return None
        blocks.append(np.diff(ends, prepend=-1).astype(np.uint8).reshape(-1, count) - 1)
        blocks[-1][:, -1] -= text[ends[count - 1 :: count] - 1] == ord("\r")
    return np.concatenate(blocks) if blocks and not stream.read(1) else None
