"""The printed summary of a fit."""

from collections.abc import Sequence

import pandas as pd

from pysor.results.description import Description
from pysor.results.journal import estimates_table, ratio_notes, table_notes, with_sizes
from pysor.results.record import Record
from pysor.results.render.printing import Block, Printable, figures, p_text
from pysor.results.render.tables import Exported, Style, coefficient_table, labelled


class Summary(Printable):
    """A fit's table of coefficients with remarks, as `SORResult.summary` returns it.

    It holds its table and text, and no rows of data. Its attributes are the fields of R's summary.

    Attributes:
        coefs: The estimates, never exponentiated.
        se_coefs: Their standard errors.
        wald_test: The Wald statistics, z = estimate / standard error.
        p: Their two-sided p-values, from the normal distribution.
        coefnames: The names of the coefficients.
        family: The family, as R prints it.
        call: The call that made the fit, as text.

    Examples:
        >>> summary = fit.summary()
        >>> print(f"{summary.wald_test['girl:time']:.2f}")
        3.15
    """

    def __init__(self, record: Record, description: Description, level: float, exponentiate: bool) -> None:
        table = record.table(level, exponentiate)
        plain = (record.table() if exponentiate else table).rename_axis(None)
        self.coefs, self.se_coefs = plain["estimate"], plain["std_error"]
        self.wald_test, self.p = plain["statistic"], plain["p_value"]
        self.coefnames, self.family, self.call = list(record.names), record.choices["family"], description.call
        columns = {
            record.ratio_name() if exponentiate else "Estimate": figures(table["estimate"]),
            "SE of log" if exponentiate else "Std. err.": figures(table["std_error"]),
            "t" if "df" in table else "z": [f"{value:.2f}" for value in table["statistic"]],
            "p": [p_text(value) for value in table["p_value"]],
            f"{100 * level:g}% low": figures(table["conf_low"]),
            f"{100 * level:g}% high": figures(table["conf_high"]),
        }
        if "fmi" in table:
            columns = {
                "df" if name == "t" else name: [f"{df:.1f}" for df in table["df"]] if name == "t" else column
                for name, column in columns.items()
            } | {"Missing information": [f"{share:.0%}" for share in table["fmi"]]}
        notes = "\n".join(f"Note: {note}" for note in description.notes)
        self._record = record
        self._remarks = description.notes
        self._level = level
        self._exponentiate = exponentiate
        self._table = pd.DataFrame(columns, self.coefnames)
        # A file of format 1 has this fact only as its line of text.
        self._is_far_from_ipw = (description.against_ipw[0] or "").startswith("***")
        self._printed = [*description.above, self._table]
        self._printed += filter(None, [description.against_ipw[bool(exponentiate)], notes])

    def _blocks(self) -> Sequence[Block]:
        return self._printed

    def _styled(self, style: Style) -> Sequence[Exported]:
        record = self._record
        if not style.is_for_journal:
            label = style.label(record.vocabulary)
            table = with_sizes(coefficient_table(self._table, label), [[record]], style)
            return [
                table if x is self._table else x if isinstance(x, str) else labelled(x, label) for x in self._printed
            ]
        record.require_convergence("a journal's table")
        notes = list(table_notes(record, style, record.scale_words(self._exponentiate)))
        if self._exponentiate:
            notes += ratio_notes(record, record.names, style.label(record.vocabulary))
        notes += ["This fit is far from IPW. Run check() before you report it."] * self._is_far_from_ipw
        # A warning may say a remark again, as that about the coding of the response does.
        notes += [remark for remark in self._remarks if not any(remark in note for note in record.notes)]
        notes += [f"Warning: {note}" for note in record.notes]
        return [estimates_table(record, self._level, self._exponentiate, style), "\n".join(notes)]
