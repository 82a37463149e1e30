"""The bytes of a CSV or TSV file as rows of cells: its encoding, line ends and separator."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pysor.data.cells import Grid, Options
from pysor.errors import DataWarning, SORError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gb18030",
    "cp949",
]
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 200


def read_grid(raw: bytes, options: Options) -> Grid:
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise SORError(f"it is a damaged gzip file ({error}).") from None
    text = _decode(raw, options.encoding)
    lines = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None).readlines()
    skip, sep = options.skip or 0, options.sep
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        skip, sep = max(skip, 1), sep or declared[1]
    lines = lines[skip:]
    sep = sep or _separator(lines)
    return Grid.of(_rows(lines, sep, skip), sep)


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and (zeros := raw[:2000].count(0)) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > zeros / 2 else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise SORError(f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise SORError(
                f"it is not valid {encoding} ({error}). Name its encoding with encoding= (--encoding)."
            ) from None
        # Code pages seldom make valid UTF-8 by chance. Read as one, the same word could become two levels.
        if 0 not in raw and len(
            re.findall("[^\0-\x7f\ufffd]", lenient := raw.decode("utf-8", "replace"))
        ) > lenient.count("\ufffd"):
            line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise SORError(
                f"it is UTF-8 but for a stray byte on line {line}. Mend that line, or name its encoding with "
                "encoding= (--encoding)."
            ) from None
        text = raw.decode("latin-1") if 0 in raw else _legacy(raw)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SORError(
            f"it is not text (line {line} has a NUL byte). If it is Excel, Parquet, Stata, SAS, SPSS or R data, give "
            "it its usual extension."
        )
    return text


def _legacy(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(word for word in re.split(rb'[,;\t"\r\n]', raw[:2_000_000]) if not word.isascii()))
    pages = [page for page in _CODE_PAGES if raw.decode(page, "replace").count("\ufffd") == 0]
    # In Western text accented letters are the few; a run of them is another script read wrongly.
    if pages[:1] != ["cp1252"] or re.search(rb"[\x80-\xff]{4}", words):
        best = from_bytes(words, cp_isolation=pages).best() if pages else None
        if best is None:
            raise SORError("its encoding could not be told. Name it with encoding= (--encoding).")
        pages = [best.encoding]
    warn(
        DataWarning(
            f"The file is not UTF-8, and was read as {pages[0]}, which gives "
            f"{words.decode(pages[0], 'replace')[:40]!r}. If that is wrong, name the code page with encoding= "
            "(--encoding)."
        )
    )
    return raw.decode(pages[0])


def _reader(lines: list[str], sep: str) -> Any:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)


def _rows(lines: list[str], sep: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    if sep == " ":
        lines = [line.strip(" \n") + "\n" for line in lines]
    elif any('" ' in line for line in lines):
        try:
            deque(_reader(lines, sep), maxlen=0)
        except csv.Error:
            # Padding after a closing quote fails the strict reading that finds unclosed quotes.
            padding = re.compile(rf'(?<=") +(?={re.escape(sep)}|$)')
            lines = [padding.sub("", line) for line in lines]
    reader = _reader(lines, sep)
    start = 1
    try:
        for row in reader:
            yield start + skipped, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise SORError(f"line {start + skipped} has a quote that is out of place or never closed ({error}).") from None


def _separator(lines: list[str]) -> str:
    """The one that leaves the fewest rows with an odd width. Spaces are a last resort."""
    scores: dict[str, int] = {}
    for sep in _SEPARATORS:
        widths: list[int] = []
        try:
            widths.extend(len(row) for _, row in islice(_rows(lines, sep, 0), _SAMPLE) if "".join(row).strip())
        except SORError:
            if len(widths) < 2:
                continue
            widths.insert(0, 0)
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
        if width > 1 and not (sep == " " and scores):
            above = widths[: widths.index(width)]
            scores[sep] = count - len(widths) + (bool(above) and above[-1] == width - 1 > 1)
    return max(scores, key=scores.__getitem__, default=",")
