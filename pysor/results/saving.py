"""A fit without its rows, and its file. docs/reference/saved.md describes the format."""

import json
from ast import literal_eval
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import DataWarning, SORError, SORWarning, listing
from pysor.fitting.fitted import Fitted
from pysor.results.account import Account, Count
from pysor.results.accounting import account_of
from pysor.results.bases import bases_of, digest
from pysor.results.description import Description, withheld_note
from pysor.results.estimates import estimates_as_fields, estimates_from_fields
from pysor.results.events import shareable_events
from pysor.results.paper.disclosure import (
    DisclosureFilter,
    shareable_arguments,
    shareable_call,
    variables_cut_at_values,
)
from pysor.results.paper.methods import Methods, version
from pysor.results.paper.small_counts import Ledger
from pysor.results.plain_data import as_plain, from_plain
from pysor.results.record import Record
from pysor.results.render.printing import Block, write_file

_FORMAT = 2
_FLOATS_OF_FORMAT_1 = ("coefs", "vcov", "fits", "reference_df")


@dataclass(frozen=True)
class SavedFit:
    """All that is kept of a fit when its rows are not.

    Attributes:
        account: The facts. A file of format 1 has none.
        description, methods: The texts, as they were when the fit was saved.
        levels: Those of each factor in the model.
        bases: For each variable that has knots, breaks or a centre, a digest of those. `pool` compares them.
        min_count: All of it hides the counts under this. A file of format 1 hides none.
    """

    record: Record
    account: Account | None
    description: Description
    methods: Methods
    levels: dict[str, list[str]]
    bases: dict[str, str]
    min_count: int

    @classmethod
    def of(cls, fitted: Fitted, min_count: int, *, compares: bool = True) -> "SavedFit":
        """`compares` is as in `account_of`."""
        fitted.require_convergence("a saved copy")
        ledger = Ledger(min_count)
        account = account_of(fitted, ledger, compares=compares)
        record = Record.of(fitted)
        arguments = shareable_arguments(fitted, min_count)
        choices = record.choices | {name: arguments[name] for name in ("subset", "sampled") if name in record.choices}
        notes = (*account.warnings, *filter(None, [withheld_note(account)]))
        call = shareable_call(fitted, min_count, keeps_sizes=not ledger.hides_any)
        events = shareable_events(fitted, ledger)
        return cls(
            record=replace(record, choices=choices, notes=notes, events=events, subgroup=account.sizes.subgroup),
            account=account,
            description=Description.of(account, call),
            methods=Methods.of(account),
            levels={label: list(levels) for label, levels in fitted.data.x.levels.items()},
            bases=bases_of(fitted),
            min_count=min_count,
        )


def what_a_file_gives_away(fitted: Fitted, min_count: int) -> list[SORWarning]:
    """A file must have every coefficient under its own name, so the analyst is told where that says too much."""
    found: list[SORWarning] = []
    if rare := DisclosureFilter(fitted, max(min_count, 2)).rare_terms:
        text = (
            f"The file has coefficients that rest on fewer than {max(min_count, 2)} subjects, and give away their "
            f"responses: {listing(rare)}. Merge the rare group before you share the file."
        )
        found.append(DataWarning(text))
    if cuts := variables_cut_at_values(fitted):
        text = (
            f"The file has the levels of {listing(cuts)}, which quote the data, and may give a subject's value. Before "
            "you share the file, give cut() round breaks, or labels."
        )
        found.append(DataWarning(text))
    return found


def _with_floats(item: Any) -> Any:
    """Every number as a float, since other programs write 0.0 as 0, and -0.0 too."""
    if isinstance(item, dict):
        return {name: _with_floats(each) for name, each in item.items()}
    if isinstance(item, list):
        return [_with_floats(each) for each in item]
    return float(item) + 0.0 if isinstance(item, int | float) and not isinstance(item, bool) else item


def _checksums(content: dict[str, Any]) -> list[str]:
    """What the checksum of this content may be."""
    if content["format"] > 1:
        return [digest(_with_floats(content))]
    as_written = content | {name: _with_floats(content[name]) for name in _FLOATS_OF_FORMAT_1}
    return [digest(content), digest(as_written)]


def write_saved(saved: SavedFit, path: Any) -> None:
    record = saved.record
    estimates = record.estimates
    description = saved.description
    # The levels of a term for each cluster have no standard errors by design.
    has_error = ~np.isnan(estimates.roots[0]).all(axis=0)
    if not has_error.any() or not np.isfinite(estimates.covariance()[np.ix_(has_error, has_error)]).all():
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
        "events": record.events,
        "variable_labels": dict(record.variable_labels),
        "notes": list(record.notes),
        "levels": saved.levels,
        "bases": saved.bases,
        "call": description.call,
        "summary": {
            "above": [block if isinstance(block, str) else block.to_dict("split") for block in description.above],
            "against_ipw": description.against_ipw,
            "notes": description.notes,
        },
        "methods": asdict(saved.methods),
        "min_count": saved.min_count,
        "account": as_plain(saved.account),
    }
    text = json.dumps(content | {"sha256": _checksums(content)[0]}, indent=1, allow_nan=False)
    write_file(path, (".json",), lambda file: file.write_text(text + "\n", encoding="ascii"))


def read_saved(path: Any) -> SavedFit:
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
        checksum = content.pop("sha256")
        saved = _from_fields(content)
        is_unchanged = checksum in _checksums(content)
    except KeyError as error:
        raise SORError(damaged.replace("{}", f"it has no field {error}")) from None
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise SORError(damaged.replace("{}", "a field has the wrong type or size")) from None
    if not is_unchanged:
        raise SORError(damaged.replace("{}", "it has changed since it was saved, and does not match its checksum"))
    return saved


def _from_fields(content: dict[str, Any]) -> SavedFit:
    """Format 2 has all the fields of format 1."""
    summary = content["summary"]
    account = None if content["format"] == 1 else from_plain(Account | None, content["account"])
    record = Record(
        estimates=estimates_from_fields(content),
        names=tuple(content["coefnames"]),
        name_parts=tuple(map(tuple, content["name_parts"])),
        terms={term: range(start, stop) for term, start, stop in content["terms"]},
        choices=dict(content["choices"]),
        ratio_of_means=content["ratio_of_means"],
        clustered_by=content["clustered_by"],
        rows=content["nobs"],
        subjects=content["n_clusters"],
        converged=True,
        notes=tuple(content["notes"]),
        events=from_plain(Count | None, content.get("events")),
        levels=tuple((label, tuple(levels)) for label, levels in content["levels"].items()),
        variable_labels=tuple(content.get("variable_labels", {}).items()),
        subgroup=_subset_among(dict(content["choices"])) if account is None else account.sizes.subgroup,
    )
    above: list[Block] = [block if isinstance(block, str) else pd.DataFrame(**block) for block in summary["above"]]
    description = Description(content["call"], above, summary["against_ipw"], summary["notes"])
    methods = Methods(**content["methods"])
    min_count = from_plain(int, content.get("min_count", 0 if account is None else account.min_count))
    return SavedFit(record, account, description, methods, content["levels"], content["bases"], min_count)


def _subset_among(choices: dict[str, str]) -> str | None:
    """A file without an account has `subset` only as it stood in the call, so a condition is in quotes."""
    if "subset" not in choices:
        return None
    try:
        condition = literal_eval(choices["subset"])
    except (SyntaxError, ValueError):
        return ""
    return condition if isinstance(condition, str) else ""
