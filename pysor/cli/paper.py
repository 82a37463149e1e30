"""The flags of `pysor fit` that ask for the parts of a paper."""

import argparse
import re
from dataclasses import replace
from typing import Any

import numpy as np

from pysor.cli.flags import flag_name
from pysor.errors import SORError
from pysor.formula.values import Logical
from pysor.results.render.printing import write_tables
from pysor.results.render.tables import Exported, Style
from pysor.results.result import SORResult

# The JSON field of each part, and its heading in text.
_PARTS = {
    "flow": "Flow",
    "table_one": "Table 1",
    "marginal_means": "Marginal means",
    "sensitivity": "Sensitivity to the sampling probabilities",
    "sensitivity_dropout": "Sensitivity to dropout",
    "methods_text": "Methods",
}
_ASKING = ("flow", "describe", "means", "means_by", "means_over", "sensitivity", "sensitivity_dropout", "methods_text")
_VARYING = ("multiples", "where", "z_level")


class Paper:
    """What the flags ask for. A flag that would have no effect is refused before anything is fitted."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.pi0 = options, options.pi0
        self.level = 0.95 if options.level is None else options.level
        self.min_count = 5 if options.min_count is None else options.min_count
        self.varied = {name: value for name in _VARYING if (value := getattr(options, name)) is not None}
        given = [name for name, value in vars(options).items() if value is not None and value is not False]
        if options.format == "csv" and (asked := [name for name in (*_ASKING, *_VARYING) if name in given]):
            raise SORError(f"{flag_name(asked[0])} is for text, json and html. A CSV file has room for one table only.")
        for name in ("caption", "digits"):
            if name in given and options.export is None:
                raise SORError(f"{flag_name(name)} has no effect without --export.")
        if options.export is not None and not options.export.lower().endswith((".docx", ".tex", ".html")):
            raise SORError(f"--export needs a file whose name ends in .docx, .tex or .html, not {options.export!r}.")
        self.labels = dict(_pair("label", text, "girl=Female sex") for text in options.label or ())
        self._style = Style.of(self.labels, None, options.digits)
        self._found: dict[str, Any] | None = None
        needs = {"title": "", "label": "export", "min_count": "describe methods_text flow save"}
        needs |= dict.fromkeys(("describe_by", "median", "smd"), "describe")
        for name, others in needs.items():
            if options.format != "html" and name in given and not set(others.split()) & set(given):
                flags = [*map(flag_name, others.split()), "--format html"]
                raise SORError(f"{flag_name(name)} has no effect without {' or '.join(flags)}.")

    def with_pi0(self, fit: SORResult) -> SORResult:
        """pi0 changes a weighted fit itself. A SOR fit needs it only for its checks, its means and Table 1."""
        if self.pi0 is None or fit.method == "SOR":
            return fit
        if fit.method not in ("IPW", "smoothed"):
            raise SORError(f"The {fit.method} fit has no use for --pi0. Leave it out.")
        pi0, self.pi0 = self.pi0, None
        return fit.ipw(pi0) if fit.method == "IPW" else fit.smoothed(pi0)

    def sections(self, fit: SORResult) -> dict[str, Any]:
        return {_PARTS[name]: part for name, part in self._parts(fit).items()}

    def fields(self, fit: SORResult) -> dict[str, Any]:
        """Each table by column."""
        found: dict[str, Any] = {}
        for name, part in self._parts(fit).items():
            found[name] = part if isinstance(part, str) else _by_column(part.tidy())
            if name == "flow":
                found["flow_by_wave"] = None if part.by_wave is None else _by_column(part.by_wave)
        return found

    def page(self, fit: SORResult) -> str:
        options = self.options
        if options.sensitivity_dropout and fit._fitted.dropout is None:
            raise SORError("--sensitivity-dropout needs a fit with --dropout.")
        return fit.report(
            title=options.title,
            pi0=self.pi0,
            level=self.level,
            exponentiate=options.exponentiate,
            labels=self.labels,
            describe=_columns(options.describe, fit),
            median=_columns(options.median, fit),
            smd=bool(options.smd),
            by=options.describe_by,
            means=self._means(fit) if fit.converged else None,
            sensitivity=self.varied if fit.converged else None,
            min_count=self.min_count,
        )

    def export(self, fit: SORResult) -> None:
        """Write the estimates, and each other part that was asked for, to one file."""
        parts = {"Estimates": fit.summary(level=self.level, exponentiate=self.options.exponentiate)} | self.sections(
            fit
        )
        tables = {title: part for title, part in parts.items() if not isinstance(part, str)}
        given = self.options.caption or []
        if len(given) > len(tables):
            raise SORError(f"--caption is given {len(given)} times, and the export has {len(tables)} table(s).")
        blocks: list[Exported] = [part for part in parts.values() if isinstance(part, str)]
        for caption, table in zip([*given, *list(tables)[len(given) :]], tables.values(), strict=True):
            blocks += table._exported(replace(self._style, caption=caption))
        write_tables(blocks, self.options.export)

    def _parts(self, fit: SORResult) -> dict[str, Any]:
        if self._found is None:
            self._found = self._made(fit)
        return self._found

    def _made(self, fit: SORResult) -> dict[str, Any]:
        options, found = self.options, dict[str, Any]()
        if options.flow:
            found["flow"] = fit.flow(min_count=self.min_count)
        if columns := _columns(options.describe, fit):
            found["table_one"] = fit.describe(
                columns,
                by=options.describe_by,
                median=_columns(options.median, fit),
                smd=bool(options.smd),
                pi0=self.pi0,
                min_count=self.min_count,
            )
        if not fit.converged:
            return found
        if (means := self._means(fit)) is not None:
            found["marginal_means"] = means
        shown = {"level": self.level, "exponentiate": options.exponentiate}
        of_sampling = self.varied.keys() - ({"multiples"} if options.sensitivity_dropout else set())
        if options.sensitivity or of_sampling:
            found["sensitivity"] = fit.sensitivity(**self.varied, **shown)
        if options.sensitivity_dropout:
            found["sensitivity_dropout"] = fit.sensitivity(options.multiples, dropout=True, **shown)
        if options.methods_text:
            found["methods_text"] = fit.methods_text(min_count=self.min_count)
        return found

    def _means(self, fit: SORResult) -> Any:
        options, table = self.options, fit._fitted.data.table
        if options.means is None and options.means_by is None and options.means_over is None:
            return None
        at: dict[str, Any] = {}
        for text in filter(None, options.means or ()):
            if text in table.names:
                at.setdefault(text, None)
                continue
            name, listed = _pair("means", text, "time=0,2,4")
            column = table.value(name) if name in table.names else None
            at[name] = [*(at.get(name) or ()), *(_value(name, word.strip(), column) for word in listed.split(","))]
        over = options.means_over or "visits"
        return fit.marginal_means(at, by=options.means_by, over=over, pi0=self.pi0, level=self.level)


def _columns(texts: list[str] | None, fit: SORResult) -> list[str] | None:
    """The names in a flag that may be repeated, and that may list several."""
    known = fit._fitted.data.table.names
    lists = ([text] if text in known else text.split(",") for text in texts or ())
    return [name if name in known else name.strip() for names in lists for name in names] or None


def _pair(argument: str, text: str, example: str) -> tuple[str, str]:
    """A name and what follows it. An = with a space on each side, or in ==, >= or <=, may be part of the name."""
    found = re.fullmatch(r"(.*?[^\s=<>!])=(?!=)(.+)", text) or re.fullmatch(r"(.+?)=(.+)", text)
    if found is None:
        raise SORError(f"Write {flag_name(argument)} as in '{example}', not {text!r}.")
    return found[1].strip(), found[2].strip()


def _value(name: str, word: str, column: Any) -> Any:
    """A word as a value of this column."""
    if isinstance(column, Logical) and word.lower() in ("true", "false"):
        return word.lower() == "true"
    if not isinstance(column, np.ndarray):
        return word
    try:
        return float(word)
    except ValueError:
        raise SORError(f"{name} holds numbers, so --means cannot set it to {word!r}.") from None


def _by_column(table: Any) -> dict[str, Any]:
    return {name: column.to_numpy(dtype=object if column.dtype.kind == "O" else None) for name, column in table.items()}
