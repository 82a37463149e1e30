"""A fit without its rows, and its file. docs/reference/saved.md describes the format."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import SORError
from pysor.fitting.fitted import Fitted
from pysor.formula.labels import deparse
from pysor.formula.values import Factor
from pysor.results.estimates import estimates_as_fields, estimates_from_fields
from pysor.results.paper.disclosure import Screen, without_quotations
from pysor.results.paper.methods import Methods, version
from pysor.results.record import Record
from pysor.results.render.printing import Block, write_file
from pysor.results.summary import Description

_FORMAT = 1


@dataclass(frozen=True)
class Kept:
    """All that is kept of a fit when its rows are not.

    Attributes:
        levels: Those of each factor in the model.
        bases: For each variable that took knots or a centre from the data, a digest of those. `pool` compares them.
    """

    record: Record
    description: Description
    methods: Methods
    levels: dict[str, list[str]]
    bases: dict[str, str]

    @classmethod
    def of(cls, fitted: Fitted, against_ipw: list[str | None] | None = None) -> "Kept":
        fitted.require_convergence("a saved copy")
        shared, withheld = without_quotations(fitted)
        screen, record = Screen(shared, 0), Record.of(shared)
        description = Description.of(shared, against_ipw=against_ipw)
        notes = [*map(screen.text, description.notes), *filter(None, [withheld])]
        against_ipw = [text and screen.text(text) for text in description.against_ipw]
        return cls(
            replace(record, notes=(*record.notes, *filter(None, [withheld]))),
            replace(description, notes=notes, against_ipw=against_ipw),
            Methods.of(shared, 0),
            {label: list(levels) for label, levels in fitted.data.x.levels.items()},
            _bases(fitted),
        )


def _bases(fitted: Fitted) -> dict[str, str]:
    """The numbers themselves are not kept, since a boundary knot is one subject's value."""
    memory, found = fitted.data.memory, {}
    nodes = fitted.data.x.formula.variables | {deparse(node): node for node in fitted.data.x.formula.offsets}
    for label, node in nodes.items():
        calls = [deparse(part) for part in node.walk() if part.kind == "call" and part.value not in memory.functions]
        learned = [memory.learned[key] for key in calls if key in memory.learned]
        numbers = _numbers_in(learned)
        if len(numbers) and not isinstance(fitted.data.covariates.get(label), Factor):
            size = np.abs(numbers).max() or 1.0  # the last digits depend on the order of the rows
            found[label] = _digest([f"{size:.8g}", np.rint(1e7 * numbers / size).astype(int).tolist()])[:8]
    return found


def _numbers_in(item: Any) -> np.ndarray:
    if hasattr(item, "tck"):  # a spline of scipy's is known by its knots
        item = item.t
    elif hasattr(item, "__dict__"):
        item = list(vars(item).values())
    if isinstance(item, list | tuple):
        return np.concatenate([np.empty(0), *map(_numbers_in, item)])
    values = np.ravel(item)
    return values[np.isfinite(values)] if values.dtype.kind in "iuf" else np.empty(0)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_kept(kept: Kept, path: Any) -> None:
    record, estimates, description = kept.record, kept.record.estimates, kept.description
    if not np.isfinite(estimates.covariance()).all():
        raise SORError("This fit has a standard error that is not finite, so it cannot be saved.")
    content = {
        "format": _FORMAT,
        "pysor": version(),
        "coefnames": list(record.names),
        **estimates_as_fields(estimates),
        "name_parts": [list(parts) for parts in record.name_parts],
        "terms": [[term, places.start, places.stop] for term, places in record.terms.items()],
        "choices": record.choices,
        "ratio_of_means": record.ratio_of_means,
        "clustered_by": record.clustered_by,
        "nobs": record.rows,
        "n_clusters": record.subjects,
        "notes": list(record.notes),
        "levels": kept.levels,
        "bases": kept.bases,
        "call": description.call,
        "summary": {
            "above": [block if isinstance(block, str) else block.to_dict("split") for block in description.above],
            "against_ipw": description.against_ipw,
            "notes": description.notes,
        },
        "methods": asdict(kept.methods),
    }
    text = json.dumps(content | {"sha256": _digest(content)}, indent=1, allow_nan=False)
    write_file(path, (".json",), lambda file: file.write_text(text + "\n", encoding="ascii"))


def read_kept(path: Any) -> Kept:
    if not isinstance(path, str | PathLike):
        raise SORError(f"path must be the name of a file that save() wrote, not a {type(path).__name__}.")
    try:
        raw = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise SORError(f"{path} could not be read: {error.strerror}.") from None
    if raw.startswith(b"\x80"):
        raise SORError(f"{path} is a pickle. load() reads only the JSON file that save() writes.")
    damaged = f"{path} is damaged, or is not a fit that pysor saved: {{}}. Save the fit again with save()."
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError):
        raise SORError(damaged.replace("{}", "it is not complete JSON")) from None
    number = content.get("format") if isinstance(content, dict) else None
    if type(number) is not int or number < 1:
        raise SORError(damaged.replace("{}", 'it has no "format" that pysor knows'))
    if number > _FORMAT:
        raise SORError(
            f"{path} has format {number}, which is newer than pysor {version()} can read (format {_FORMAT}). "
            "Upgrade pysor."
        )
    try:
        checksum, kept = content.pop("sha256"), _from_format_1(content)
    except KeyError as error:
        raise SORError(damaged.replace("{}", f"it has no field {error}")) from None
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise SORError(damaged.replace("{}", "a field has the wrong type or size")) from None
    if checksum != _digest(content):
        raise SORError(damaged.replace("{}", "it has changed since it was saved, and does not match its checksum"))
    return kept


def _from_format_1(content: dict[str, Any]) -> Kept:
    names, summary = tuple(content["coefnames"]), content["summary"]
    record = Record(
        estimates=estimates_from_fields(content),
        names=names,
        name_parts=tuple(map(tuple, content["name_parts"])),
        terms={term: range(start, stop) for term, start, stop in content["terms"]},
        choices=dict(content["choices"]),
        ratio_of_means=content["ratio_of_means"],
        clustered_by=content["clustered_by"],
        rows=content["nobs"],
        subjects=content["n_clusters"],
        converged=True,
        notes=tuple(content["notes"]),
    )
    above: list[Block] = [block if isinstance(block, str) else pd.DataFrame(**block) for block in summary["above"]]
    description = Description(content["call"], above, summary["against_ipw"], summary["notes"])
    return Kept(record, description, Methods(**content["methods"]), content["levels"], content["bases"])
