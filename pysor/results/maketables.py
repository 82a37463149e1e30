"""A fit as maketables reads it, with names in a form that it prints as they are.

maketables splits a name at each colon outside brackets, and rewrites a part that holds "[", "::" or "C(". A level may
hold any of these. So a part that it would spoil is handed over in look-alike characters, with a label that gives the
true text back.
"""

import re
from typing import Any, ClassVar

import pandas as pd

from pysor.errors import SORError
from pysor.results.record import Record
from pysor.results.render.latex import latex

_LOOK_ALIKES = {":": "\N{RATIO}", "[": "\N{FULLWIDTH LEFT SQUARE BRACKET}", "C(": "C\N{WORD JOINER}("}


def _protected(part: str) -> str:
    # It leaves an interval such as [40, 60) alone. But no label reaches one, so it must need no escaping for LaTeX.
    rest = re.sub(r"\[([^][()]*)\)$", r"\1", part)
    for text, look_alike in _LOOK_ALIKES.items():
        if text in rest or latex(rest) != rest:
            part = part.replace(text, look_alike)
    depth = 0
    for character in part:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth = max(depth - 1, 0)
    # A bracket that stays open would hide the colon of an interaction.
    return part.replace("(", "\N{FULLWIDTH LEFT PARENTHESIS}") if depth else part


def true_text(record: Record) -> dict[str, str]:
    """The text of each part of the names that are handed over, and of the response. A file's labels are used."""
    from_file = dict(record.variable_labels)
    response = record.choices["response"]
    names = {response: response} | {_protected(part): part for parts in record.name_parts for part in parts}
    return {name: from_file.get(text, text) for name, text in names.items()}


class TableColumn:
    """One column of a table. maketables reads these names, but only from an object with no params, bse and pvalues."""

    _record: Record
    _exponentiate = False

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["scale", "N", "n_clusters", "method"]
    __maketables_stat_labels__: ClassVar[dict[str, str]] = {
        "scale": "Scale",
        "n_clusters": "Subjects",
        "events": "Events",
        "method": "Estimator",
    }

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        record = self._record
        if not record.converged:
            raise SORError("This fit did not converge, and has no place in a table.")
        table = record.table(exponentiate=self._exponentiate).iloc[:, :6]
        if self._exponentiate:  # by the delta method, so that the whole cell is on one scale
            table = table.assign(std_error=table["std_error"] * table["estimate"])
        rows = pd.Index([":".join(map(_protected, parts)) for parts in record.name_parts], name="Coefficient")
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1).set_axis(rows)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return {name: text for name, text in true_text(self._record).items() if name != text}

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.choices["response"]

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._record.choices["cov_type"], "clustervar": self._record.clustered_by}

    def __maketables_stat__(self, key: str) -> Any:
        record = self._record
        return {
            "scale": record.ratio_name() if self._exponentiate else record.scale.replace("_", " ").capitalize(),
            "N": record.rows,
            "n_clusters": record.subjects,
            "events": record.events,
            "method": record.name,
            "se_type": record.choices["cov_type"].replace("_", "-"),
        }.get(key)


class Ratios(TableColumn):
    """The column of a fit with its coefficients exponentiated."""

    _exponentiate = True

    def __init__(self, record: Record) -> None:
        record.ratio_name()  # an error under a link that gives no ratios
        self._record = record

    def __repr__(self) -> str:
        return f"<the {self._record.ratio_plural()} of the {self._record.name} fit, for maketables.ETable>"
