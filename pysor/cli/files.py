"""The files that a command names: the data, the cohort and the table of the design, each with its own flags."""

import argparse
import csv
import os
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pysor.cli.flags import DESIGN_FILES, FILE_FLAGS, flag_name
from pysor.errors import SORError, listing, warn
from pysor.files.options import Options
from pysor.files.read import read
from pysor.formula.evaluate import is_built_in
from pysor.formula.syntax import Node, Source, names_in, parse
from pysor.formula.values import level_label
from pysor.formula.visit_columns import reshaping

_EXPRESSIONS = ("strata", "calibrate", "subset", "nonresponse", "dropout", "missed")
_FILE_FLAG = re.compile(rf"(?<=\(--)(?=(?:{'|'.join(FILE_FLAGS)})\))")


def read_files(options: argparse.Namespace, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `sor` that come from files. `given` has the flags of the model."""
    trees = {
        name: parse(Source(name, text))
        for name, text in given.items()
        if name.endswith("_formula") or name in _EXPRESSIONS
    }
    used = names_in(*trees.values()) | {str(given.get(n)) for n in ("waves", "weights", "pi1_pi0_ratio", "sampling")}
    # An id is a label, so it is read as text, unless the model also needs it as a number.
    ids = tuple(given[name] for name in ("id", "cluster") if name in given and given[name] not in used)
    flags = _file_flags(options, "")
    reading = Options.checked(**dict.fromkeys(FILE_FLAGS) | flags, ids=ids, by_line=True)
    data = read(options.file, reading)
    _refuse_visit_columns(options.file, flags, ids, data, trees["y_formula"], given.get("waves"))
    files: dict[str, Any] = {"data": data}
    for argument in DESIGN_FILES:
        own, path = _file_flags(options, f"{argument}_"), given.get(argument)
        # Beside a cohort, sampling can only be a column, and the data need not have it.
        may_be_column = argument == "sampling" and (path in data.columns or "cohort" in given)
        if path is None or (may_be_column and not _path(path).is_file()):
            if own:
                flag = flag_name(f"{argument}_{next(iter(own))}")
                raise SORError(f"{flag} is for the file that --{argument} names, and no such file was given.")
        elif argument == "cohort" and _path(path) == _path(options.file) and own.items() <= flags.items():
            files[argument] = data
        else:
            files[argument] = _read_design(argument, path, own, reading, options.file)
    if options.wave_order is not None:
        _put_waves_in_order(options.wave_order, given.get("waves"), files)
    return files


def _put_waves_in_order(text: str, column: str | None, files: dict[str, Any]) -> None:
    if column not in files["data"].columns:
        raise SORError("--wave-order needs --waves, with a column of the file.")
    order = [label.strip() for label in next(csv.reader([text], skipinitialspace=True))]
    if len(set(order)) < len(order):
        raise SORError("--wave-order has a wave twice. Name each once, in order of time.")
    for frame in (files["data"], files.get("cohort")):
        if frame is not None and column in frame.columns:
            labels = frame[column].astype(object).map(level_label, na_action="ignore")
            if others := sorted(set(labels.dropna()) - set(order)):
                raise SORError(f"--wave-order lacks {listing(others)}, which {column} has. Name every wave.")
            frame[column] = pd.Categorical(labels, order, ordered=True)


def _file_flags(options: argparse.Namespace, prefix: str) -> dict[str, Any]:
    return {name: value for name in FILE_FLAGS if (value := getattr(options, prefix + name)) is not None}


def _path(text: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(text)))


def _read_design(argument: str, path: str, own: dict[str, Any], of_data: Options, data_path: str) -> pd.DataFrame:
    """A file under its `own` flags. Where it has none, those of the data hold as far as they can be meant for it."""
    kept = {name: getattr(of_data, name) for name in ("text", "codes") if name not in own}
    if argument == "cohort":
        kept["na"] = of_data.na  # not for counts, where 99 is a count
    flags = dict.fromkeys(FILE_FLAGS) | kept | own
    try:
        reading = Options.checked(**flags, ids=of_data.ids, by_line=True)
    except SORError as error:
        raise SORError(f"For --{argument}, {error}") from None
    reading = replace(reading, may_lack=tuple(name for names in kept.values() for name in names))
    layout = {name: getattr(of_data, name) for name in ("sep", "decimal", "encoding", "skip") if name not in own}
    same_kind = Path(path).suffix.lower() == Path(data_path).suffix.lower()
    if argument == "cohort" and same_kind and any(value is not None for value in layout.values()):
        # It may have been saved otherwise, and then does not show its column of ids under the data's layout.
        with suppress(SORError):
            frame, notes = _read_as(argument, path, replace(reading, **layout))
            if set(of_data.ids[:1]) <= set(frame.columns):
                warn(*notes)
                return frame
    frame, notes = _read_as(argument, path, reading)
    warn(*notes)
    return frame


def _read_as(argument: str, path: str, reading: Options) -> tuple[pd.DataFrame, list[Any]]:
    """The frame and its warnings. Their advice, and that of any error, names this file's own flags."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            frame = read(path, reading)
        except SORError as error:
            raise SORError(_FILE_FLAG.sub(f"{argument}-", str(error))) from error.__cause__
    return frame, [
        note.category(f"{Path(path).name}: {_FILE_FLAG.sub(f'{argument}-', str(note.message))}") for note in caught
    ]


def _refuse_visit_columns(
    path: str, flags: dict[str, Any], ids: tuple[str, ...], data: pd.DataFrame, model: Node, waves: str | None
) -> None:
    """`sor` would refuse the file too, but its advice is for a frame."""
    columns = [*data.columns, *(name for name in data.index.names if isinstance(name, str))]
    names = [part.value for part in model.walk() if part.kind == "name"] + ([waves] if waves else [])
    wanted = [name for name in dict.fromkeys(names) if name not in columns and not is_built_in(name)]
    if not wanted or (found := reshaping(wanted, columns)) is None:
        return
    if text := [*flags.get("text", ()), *(name for name in ids if name in data.columns)]:
        flags = flags | {"text": text}
    keywords = "".join(f", {name}={value!r}" for name, value in flags.items())
    long = str(Path(path).with_name(f"{Path(path).stem}_long.csv"))
    raise SORError(
        f"{Path(path).name} has no column {wanted[0]!r}. {found[0]} In Python, this line reshapes it, and writes the "
        f"file to fit:\n    import pandas as pd, pysor; data = pysor.read_table({path!r}{keywords}); "
        f"{found[1]}.to_csv({long!r}, index=False)\n{found[2]}"
    )
