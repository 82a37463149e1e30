"""Several fits next to each other, as in the paper's Table 5."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.errors import SORError, listing, suggest
from pysor.results.coefficients import Coefficients
from pysor.results.contrasts import read_contrast
from pysor.results.inference import correlation_criterion
from pysor.results.journal import (
    INTERCEPT,
    events_note,
    method_words,
    ratio_notes,
    subgroup_note,
    subgroup_words,
    with_sizes,
)
from pysor.results.record import Record
from pysor.results.render.drawing import listed_terms
from pysor.results.render.labels import TIMES, Labels, Vocabulary
from pysor.results.render.plots import forest_figure
from pysor.results.render.printing import Block, Printable, with_intervals
from pysor.results.render.tables import EstimateColumn, Exported, JournalTable, Row, Style, coefficient_rows
from pysor.results.result import SORResult
from pysor.results.shared_rows import differing_references, with_shared_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Printable):
    """The estimates and intervals of several fits, as `compare_fits` returns them.

    It prints as a table with a column for each fit. It holds that table, and no rows of data.

    Attributes:
        cic: Each fit's correlation information criterion. Among fits that differ only in the working correlation, and
            are then printed with it, the smallest is the most precise. It cannot compare methods or models of the mean.
            It needs the rows, so it is NaN for a fit that was loaded or pooled.
            It is trace(Omega V), for the coefficients' covariance V and their information Omega under independence.
            See Hin and Wang (2009), Statistics in Medicine 28, 642-658.

    Examples:
        >>> print(pysor.compare_fits([fit.naive(), fit]))
        Estimate (95% interval) on the log scale
        <BLANKLINE>
                                    naive                      SOR
        (Intercept)     0.549 (...)     0.315 (0.212, 0.419)
        ...
    """

    def __init__(
        self, columns: Mapping[str, Sequence[Coefficients]], level: float, exponentiate: bool, terms: Any = None
    ) -> None:
        self._records = with_shared_names({name: [fit._record for fit in fits] for name, fits in columns.items()})
        self._names_in_fit = {
            name: dict(zip(self._records[name][0].names, fit._record.names, strict=True))
            for name, (fit, *others) in columns.items()
            if not others
        }
        records = [record for of_column in self._records.values() for record in of_column]
        self._vocabulary = Vocabulary.merged(record.vocabulary for record in records)
        self._exponentiate = exponentiate
        self._failed = [name for name, fits in columns.items() if not all(fit.converged for fit in fits)]
        chosen = None if terms is None else _rows_chosen(terms, records, self._vocabulary)
        tables = {name: _column(name, each, level, exponentiate, chosen) for name, each in self._records.items()}
        self._table = pd.concat(tables, names=["fit"]).reset_index()
        self._terms = list(dict.fromkeys(self._table["term"]))
        if chosen is not None:
            self._terms = [term for term in chosen if term in self._terms]

        kinds = dict.fromkeys(record.ratio_name() if exponentiate else "Estimate" for record in records)
        self._label = f"{' or '.join(kinds)} ({100 * level:g}% interval)"
        self._scale = records[0].scale_words(exponentiate)
        if len(kinds) > 1 or len({record.scale_words(exponentiate) for record in records}) > 1:
            scales = (
                f"{name}: {first.ratio_name().lower() if exponentiate else f'{first.scale} scale'}"
                for name, (first, *_) in self._records.items()
            )
            self._scale = f", with different scales ({'; '.join(scales)})"
        with_rows = {name: fit for name, (fit, *others) in columns.items() if isinstance(fit, SORResult) and not others}
        cic = {name: correlation_criterion(fit._fitted) for name, fit in with_rows.items()}
        self.cic = pd.Series(cic, list(columns), float, name="cic")
        self._shows_cic = len(with_rows) == len(columns) and _differ_in_correlation(list(with_rows.values()))

    def tidy(self) -> pd.DataFrame:
        """Return the tables of all the fits as one.

        Returns:
            A row for each `fit` and `term`, with the columns of `SORResult.tidy`. A fit that has a column to itself
            keeps its own names here, even where the printed table sets a level apart in brackets.

        Examples:
            >>> table = pysor.compare_fits([fit.naive(), fit]).tidy()
            >>> table.query("term == 'girl'")["estimate"].round(3).tolist()
            [-0.374, -0.419]
        """
        rows = zip(self._table["fit"], self._table["term"], strict=True)
        return self._table.assign(term=[self._names_in_fit.get(fit, {}).get(term, term) for fit, term in rows])

    def plot(self, ax: Any = None, *, terms: Any = None, labels: Any = None) -> "Figure":
        """Draw a forest plot. Fits that did not converge are not drawn.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            terms: The coefficients or terms to draw, in order. By default, all.
            labels: A mapping from the name of a variable or fit, or any other text in the plot, to the text to show.

        Returns:
            A matplotlib figure.

        Examples:
            >>> figure = pysor.compare_fits([fit.naive(), fit]).plot()
            >>> [text.get_text() for text in figure.legends[0].get_texts()]
            ['naive', 'SOR']
        """
        converged = self._table[~self._table["fit"].isin(self._failed)]
        terms = [term for term in self._terms if term in set(converged["term"])] if terms is None else terms
        label = Labels(labels, vocabulary=self._vocabulary)
        remarks = {
            name: "references differ"
            for term, _ in self._differing_references(label)
            for name in self._vocabulary.coefficients_of(term)
        }
        return forest_figure(converged, self._label, self._scale, self._exponentiate, ax, terms, label, remarks)

    def _cells(self, name: str, digits: int | None) -> dict[str, str]:
        rows = self._table[self._table["fit"] == name]
        cells = ["not converged"] * len(rows) if name in self._failed else with_intervals(rows, digits)
        return dict(zip(rows["term"], cells, strict=True))

    def _cic_cells(self) -> tuple[str, ...]:
        return tuple("" if np.isnan(value) else f"{value:.2f}" for value in self.cic)

    def _notes(self, label: Labels) -> list[str]:
        notes = ["A smaller CIC means a more precise fit. It does not judge bias."] * self._shows_cic
        for name, records in self._records.items():
            if len(records) > 1:
                shared = [term for term in records[0].terms if all(term in other.terms for other in records)]
                which = f", each with {listing(map(label.variable, shared))}" if shared else ""
                notes.append(f"{label(name)}: from {len(records)} separate fits{which}.")
        for (term, variable), references in self._differing_references(label).items():
            where = "" if term == variable else f" in {label(term)}"
            title = f"The reference for {label.variable(variable)}{where} differs, so the rows are not comparable"
            notes.append(_by_column(title, {label(name): words for name, words in references.items()}))
        return notes

    def _rows_of(self, column: str) -> list[str]:
        return list(self._table["term"][self._table["fit"] == column])

    def _differing_references(self, label: Labels) -> dict[tuple[str, str], dict[str, str]]:
        shown = [
            (name, record, _terms_shown(record, self._rows_of(name)))
            for name, records in self._records.items()
            for record in records
        ]
        return differing_references(shown, label)

    def _subgroup_notes(self, label: Labels) -> list[str]:
        """For print, which has them only if they differ. An export always names them among its notes on the fits."""
        subgroups = {
            name: " or ".join(dict.fromkeys(subgroup_words(record.subgroup, label) or "none" for record in records))
            for name, records in self._records.items()
        }
        return [_by_column("Subgroup", subgroups)] if len(set(subgroups.values())) > 1 else []

    def _blocks(self) -> Sequence[Block]:
        table = pd.DataFrame({name: self._cells(name, None) for name in self._records}, self._terms).fillna("")
        if self._shows_cic:
            table = pd.concat([table, pd.DataFrame([self._cic_cells()], ["CIC"], table.columns)])
        label = Labels(None, is_drawn=False)
        notes = self._notes(label) + self._subgroup_notes(label)
        return [self._label + self._scale, table, *["\n".join(notes)] * bool(notes)]

    def _styled(self, style: Style) -> Sequence[Exported]:
        label = style.label(self._vocabulary)
        columns = [
            EstimateColumn(self._cells(name, style.digits), Vocabulary.merged(each.vocabulary for each in records))
            for name, records in self._records.items()
        ]
        table = JournalTable(tuple(map(label, self._records)), tuple(coefficient_rows(self._terms, columns, label)))
        table = with_sizes(table, list(self._records.values()), style)
        if self._shows_cic:
            table = replace(table, rows=(*table.rows, Row("CIC", self._cic_cells(), "total")))
        firsts = {label(name): records[0] for name, records in self._records.items()}
        responses = {name: label.variable(record.choices["response"]) for name, record in firsts.items()}
        methods = {name: method_words(record) for name, record in firsts.items()}
        notes = [f"{_by_column('Response', responses)} {_by_column('Method', methods)}", *self._notes(label)]
        notes += self._notes_on_fits(label)
        notes += events_note([record for records in self._records.values() for record in records])
        return [label(self._label, self._label + self._scale), table, "\n".join(notes)]

    def _notes_on_fits(self, label: Labels) -> Iterator[str]:
        """Each is given once, with the columns that it is about unless it is about them all."""
        columns_of: dict[str, list[str]] = {}
        for name, records in self._records.items():
            rows = self._rows_of(name)
            shared = {term for term in records[0].terms if all(term in other.terms for other in records)}
            for record in records:
                shown = _terms_shown(record, rows)
                # What all of a column's fits have is named in a note of its own.
                omitted = [term for term in record.terms if term not in (INTERCEPT, *shown)]
                omitted = [term for term in omitted if shown and (len(records) == 1 or term not in shared)]
                notes = list(_omitted_notes(record, shown, omitted, label))
                notes += ratio_notes(record, rows, label) if self._exponentiate else []
                notes += subgroup_note(record.subgroup, label)
                notes += [f"Warning: {note}" for note in dict.fromkeys(record.notes)]
                which = f" ({'; '.join(_term_words(record, term, label) for term in shown)})"
                for note in notes:
                    columns_of.setdefault(note, []).append(
                        f'"{label(name)}"' + which * (len(records) > 1 and bool(shown))
                    )
        count = sum(map(len, self._records.values()))
        for note, columns in columns_of.items():
            where = f"{'Columns' if len(columns) > 1 else 'Column'} {', '.join(columns)}"
            if len(columns) == count:
                yield note
            elif note.startswith("Adjusted for"):
                yield f"The estimates in {_continued(where)} are {_continued(note)}"
            else:
                yield f"{where}, {_continued(note)}"


def _continued(text: str) -> str:
    return text[0].lower() + text[1:]


def _terms_shown(record: Record, rows: Sequence[str]) -> list[str]:
    """Those of which a coefficient is among the rows, or is in a contrast that is."""
    is_shown = np.isin(record.names, rows)
    for text in rows:
        if text not in record.names and _has_contrast(record, text):
            is_shown |= read_contrast(text, record.names)[1][:-1] != 0
    return [term for term, places in record.terms.items() if term != INTERCEPT and is_shown[places].any()]


def _variables_of(record: Record, term: str) -> list[str]:
    return [part.variable for part in record.vocabulary.parts[record.names[record.terms[term][0]]]]


def _term_words(record: Record, term: str, label: Labels) -> str:
    return label(term) if label.has(term) else TIMES.join(map(label.variable, _variables_of(record, term)))


def _omitted_notes(record: Record, shown: Sequence[str], omitted: Sequence[str], label: Labels) -> Iterator[str]:
    """An interaction with a variable that is shown is no adjustment: it changes what that variable's row means."""
    variables = {variable for term in shown for variable in _variables_of(record, term)}
    interactions = [term for term in omitted if ":" in term and variables.intersection(_variables_of(record, term))]
    if adjusted := [_term_words(record, term, label) for term in omitted if term not in interactions]:
        yield f"Adjusted for {'; '.join(adjusted)}{', and for the other terms shown' * (len(shown) > 1)}."
    if interactions:
        yield f"Also in the model: {'; '.join(_term_words(record, term, label) for term in interactions)}."


def _by_column(title: str, texts: Mapping[str, str]) -> str:
    if len(set(texts.values())) == 1:
        return f"{title}: {next(iter(texts.values()))}."
    return f"{title}: {'; '.join(f'{text} ({name})' for name, text in texts.items())}."


def _rows_chosen(terms: Any, records: Sequence[Record], vocabulary: Vocabulary) -> list[str]:
    """The coefficients and contrasts that `terms` names."""
    chosen = []
    for term in listed_terms(terms):
        if not isinstance(term, str):
            raise SORError(f"terms takes names, and contrasts written as text, not a {type(term).__name__}.")
        found = [term] if term in vocabulary.parts else vocabulary.coefficients_of(term)
        if not found and not any(_has_contrast(record, term) for record in records):
            raise SORError(
                f"terms has {term!r}, which is no term, coefficient or contrast of any of these fits."
                f"{suggest(term, vocabulary.parts)} Their coefficients are: {listing(vocabulary.parts, 20)}."
            )
        chosen += found or [term]
    return list(dict.fromkeys(chosen))


def _has_contrast(record: Record, text: str) -> bool:
    try:
        read_contrast(text, record.names)
    except SORError:
        return False
    return True


def _column(
    name: str, records: Sequence[Record], level: float, exponentiate: bool, chosen: Sequence[str] | None
) -> pd.DataFrame:
    """The rows of one column. Where it has several fits, what all of them have is an adjustment, and is left out."""
    tables = []
    for record in records:
        table = record.table(level, exponentiate)
        if chosen is not None:
            contrasts = [text for text in chosen if text not in record.names and _has_contrast(record, text)]
            if contrasts:
                table = pd.concat([table, record.table(level, exponentiate, contrasts)])
            table = table.loc[[text for text in chosen if text in table.index]]
        tables.append(table)
    if len(records) == 1:
        return tables[0]
    for choice in ("response", "link", "method"):
        if len({record.choices[choice] for record in records}) > 1:
            raise SORError(f"The fits in the column {name!r} differ in their {choice}. Give each kind its own column.")
    table = pd.concat(tables)
    counts = table.index.value_counts().drop(INTERCEPT, errors="ignore")
    if len(unclear := counts.index[(counts > 1) & (counts < len(records))]):
        raise SORError(f"Several fits in the column {name!r} have {unclear[0]}, so it is not clear which to show.")
    table = table[table.index.isin(counts.index[counts == 1])]
    if table.empty and chosen is None:
        raise SORError(f"The fits in the column {name!r} have the same terms. Give each its own column.")
    return table


def _differ_in_correlation(results: Sequence[SORResult]) -> bool:
    """Whether these are one analysis of one sample, under several working correlations."""
    fits, analyses = [each._fitted for each in results], [each._record.choices | {"CORSTR": ""} for each in results]
    correlations = {(fit.model.correlation.name, len(fit.solution.step.alpha)) for fit in fits}
    first = fits[0].sample
    return len(correlations) > 1 and all(
        analysis == analyses[0]
        and np.array_equal(np.sort(fit.sample.y), np.sort(first.y))
        and np.array_equal(np.sort(fit.sample.sampling.probabilities), np.sort(first.sampling.probabilities))
        for fit, analysis in zip(fits, analyses, strict=True)
    )


def compare_fits(
    fits: Mapping[str, Coefficients | Sequence[Coefficients]] | Sequence[Coefficients],
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    terms: Any = None,
) -> Comparison:
    """Set fits side by side, as a table and a forest plot.

    Args:
        fits: A mapping from names to fits, or a list of fits, which are then named by their method.
            They may have been loaded or pooled. A name may map to a list of fits that share one column, as crude
            estimates do. That column leaves out the terms that all of them have.
        level: The confidence level of the intervals.
        exponentiate: Whether to show estimates and intervals as ratios, such as rate or odds ratios.
        terms: The rows to show, in order: terms, coefficients, or contrasts such as "time + girl:time".
            By default, all the coefficients.

    Returns:
        A `Comparison`, which prints as a table and has `tidy()` and `plot()`.

    Examples:
        >>> comparison = pysor.compare_fits({"ignored": fit.naive(), "corrected": fit}, exponentiate=True)
        >>> comparison.tidy().query("term == '(Intercept)'")["estimate"].round(2).tolist()
        [1.73, 1.37]
    """
    items = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | Sequence) else []
    columns: list[list[Any]] = [
        list(item) if isinstance(item, list | tuple) and isinstance(fits, Mapping) else [item] for item in items
    ]
    if not columns or not all(column and all(isinstance(fit, Coefficients) for fit in column) for column in columns):
        raise SORError("compare_fits needs a list or a mapping of fits, as in compare_fits([fit.naive(), fit]).")
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else [fit._record.name for fit in fits]
    names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
    return Comparison(dict(zip(names, columns, strict=True)), level, exponentiate, terms)
