"""The printed summary of a fit."""

from collections.abc import Sequence

import pandas as pd

from pysor.results.description import Description
from pysor.results.record import Record
from pysor.results.render.printing import Block, Printable, figures, p_text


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
        self._printed = [*description.above, pd.DataFrame(columns, self.coefnames)]
        self._printed += filter(None, [description.against_ipw[bool(exponentiate)], notes])

    def _blocks(self) -> Sequence[Block]:
        return self._printed
