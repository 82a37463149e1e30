"""What the exported tables say of a fit: its size, and how it was fitted."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from math import prod

import pandas as pd

from pysor.fitting.estimators import ESTIMATORS
from pysor.results.account import Count
from pysor.results.logged import logarithm_of
from pysor.results.paper.small_counts import HIDDEN
from pysor.results.record import Record
from pysor.results.render.labels import TIMES, Labels
from pysor.results.render.printing import p_for_journal, with_intervals
from pysor.results.render.tables import JournalTable, Row, Style, coefficient_table

INTERCEPT = "(Intercept)"


def baselines(record: Record) -> list[str]:
    """The intercept; or without one, the coefficients of a term that has one for each of its levels."""
    if INTERCEPT in record.names:
        return [INTERCEPT]
    for places in record.terms.values():
        names = [record.names[k] for k in places]
        if names and len(names) == prod(len(part.levels) for part in record.vocabulary.parts[names[0]]):
            return names
    return []


def ratio_notes(record: Record, shown: Collection[str], label: Labels) -> list[str]:
    """What a table of ratios must say of them. `shown` are its rows."""
    notes = _baseline_notes(record, shown, label)
    logarithm = logarithm_of(record.choices)
    if record.choices["link"] == "identity" and logarithm is not None and not logarithm.is_of_column:
        notes.append(f"The geometric means are those of {label.variable(logarithm.of)}.")
    return notes


def _baseline_notes(record: Record, shown: Collection[str], label: Labels) -> list[str]:
    """What a table of ratios must say if some of the rows that are `shown` are not ratios."""
    names = baselines(record)
    if not names:
        return ["The model has no intercept. Any terms that take its place are baselines, and not ratios."]
    if not any(name in shown for name in names):
        return []
    if names == [INTERCEPT]:
        return ["The intercept is not a ratio. It is the baseline that the ratios multiply."]
    term = TIMES.join(label.variable(part.variable) for part in record.vocabulary.parts[names[0]])
    return [f"The model has no intercept, so the rows of {term} are not ratios. Each is the baseline at its level."]


def with_sizes(table: JournalTable, columns: Sequence[Sequence[Record]], style: Style) -> JournalTable:
    """The table with the subjects and events of the fits in each of its first columns. Several fits give a range."""
    label = style.label(None)
    sizes: dict[str, list[list[Count | None]]] = {
        "Subjects": [[record.subjects for record in records] for records in columns],
        "Observations": [[record.rows for record in records] for records in columns],
        "Events": [[record.events for record in records] for records in columns],
    }
    if sizes["Observations"] == sizes["Subjects"]:
        del sizes["Observations"]
    blanks = ("",) * (len(table.columns) - len(columns))
    rows = (Row(label(name), (*map(_range_text, counts), *blanks), "total") for name, counts in sizes.items())
    return replace(table, rows=(*table.rows, *(row for row in rows if any(row.cells))))


def _range_text(counts: Sequence[Count | None]) -> str:
    if None in counts:
        return ""
    known = sorted(count for count in counts if isinstance(count, int))
    if len(known) < len(counts):
        return HIDDEN
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (known[0], known[-1])))


def estimates_table(record: Record, level: float, exponentiate: bool, style: Style) -> JournalTable:
    """Each estimate with its interval, and its p-value."""
    table = record.table(level, exponentiate)
    heading = f"{record.ratio_name() if exponentiate else 'Estimate'} ({100 * level:g}% interval)"
    columns = {heading: with_intervals(table, style.digits), "p": [*map(p_for_journal, table["p_value"])]}
    shown = coefficient_table(pd.DataFrame(columns, list(record.names)), style.label(record.vocabulary))
    return with_sizes(shown, [[record]], style)


def table_notes(record: Record, style: Style, scale: str = "") -> Iterator[str]:
    """`scale` is that of the estimates, as `Record.scale_words` gives it."""
    response = style.label(record.vocabulary).variable(record.choices["response"])
    yield f"Response: {response}. Method: {method_words(record)}."
    yield from subgroup_note(record.subgroup, style.label(record.vocabulary))
    if scale:
        yield f"The estimates are{scale}."
    yield from events_note([record])


def subgroup_words(subgroup: str | None, label: Labels) -> str | None:
    """`subgroup` is as the account has it."""
    if subgroup is None:
        return None
    return label.variable(subgroup) if subgroup else label("selected observations")


def subgroup_note(subgroup: str | None, label: Labels) -> list[str]:
    return [] if subgroup is None else [f"Subgroup: {subgroup_words(subgroup, label)}."]


def method_words(record: Record) -> str:
    title = ESTIMATORS[record.choices["method"].lower()].title
    words = title if title[1].isupper() else title[0].lower() + title[1:]
    imputations = record.estimates.imputations
    return words + (f", pooled over {imputations} imputations" if imputations > 1 else "")


def events_note(records: Sequence[Record]) -> Iterator[str]:
    if any(isinstance(record.events, int) and record.estimates.imputations > 1 for record in records):
        yield "The events of a pooled fit are their mean over the imputations."
    if any(isinstance(record.events, str) for record in records):
        yield "Events are hidden where they would give away a small count."
