"""`to_r`: a fit as R code."""

import numpy as np

from pysor import SORError, SORResult
from pysor._for_r import Factor, Fitted, Logical, Value, listing
from r_compat.numbers.departures import Departure, beyond_r, departures
from r_compat.numbers.reading import complete_rows, incomplete_subjects
from r_compat.numbers.result import RResult
from r_compat.numbers.support import on_a_support
from r_compat.source import rcall, rsource
from r_compat.source.rcall import RCall


def to_r(fit: SORResult | RResult, data: str | None = None) -> str:
    """Return R code that gives the same fit with the SOR package, and leaves it in the variable `fit`.

    Where R departs from the paper, the code is the equivalent call that R computes correctly, and a comment says so.

    Args:
        fit: A result of `pysor.sor`, `r_compat.from_r` or `r_compat.sor`.
        data: The name of an R data frame with the same rows. By default the code holds the columns that the model uses.

    Returns:
        The code, as text.

    Examples:
        >>> import r_compat
        >>> print(r_compat.to_r(fit, data="d"))
        library(SOR)
        sor_data <- as.data.frame(d)[c("symptoms", "girl", "time", "referred", "id", "ratio")]
        fit <- SOR::sor(
          y.formula = symptoms ~ girl * time,
        ...
    """
    if not isinstance(fit, SORResult | RResult):
        raise SORError("to_r needs a fit from pysor.sor or r_compat.sor.")
    fitted = fit._fitted if isinstance(fit, SORResult) else fit._own
    if lacking := beyond_r(fitted.prepared):
        raise SORError(f"R's SOR does not have {listing(lacking)}, so there is no R code for this fit.")
    fitted = on_a_support(fitted)
    found = departures(fitted)
    call, remark = _choose_call(fitted, found, isinstance(fit, RResult) and fit.as_r)
    lines = [f"# {text}" for text in (*found, remark)] if found else []
    lines += [f"{rsource.name(name)} <- {rsource.literal(value)}" for name, value in call.variables.items()]
    made = dict(call.made)
    if call.unused and incomplete_subjects(fitted.call, fitted.data).any():
        # Of the unused columns, R heeds only which rows they leave incomplete.
        made["sor_complete"] = Logical(np.where(complete_rows(fitted.data), 1.0, np.nan))
    if data is None:
        lines.append(f"{rcall.FRAME} <- data.frame(row.names = seq_len({len(fitted.data.index)}))")
        made = call.columns | made
    else:
        lines += _from_frame(data, call.columns)
    lines += [f"{_column(name)} <- {rsource.literal(value)}" for name, value in made.items()]
    return "\n".join(["library(SOR)", *lines, call.code(), "summary(fit)", ""])


def _choose_call(fitted: Fitted, found: list[Departure], as_r: bool) -> tuple[RCall, str]:
    """The call, and a remark on whose numbers it gives."""
    if as_r or not found:
        return rcall.as_called(fitted), "This call has R's own numbers."
    lasting = [departure for departure in found if not departure.mendable(fitted)]
    for departure in lasting:
        if departure.fails == "always":
            raise SORError(f"No R call can run this fit. {departure}")
    if lasting:
        names = listing(departure.name for departure in lasting)
        return rcall.equivalent(fitted), f"No call avoids this ({names}), so R's numbers will not be pysor's."
    return rcall.equivalent(fitted), "This is the equivalent call that R computes correctly."


def _column(name: str) -> str:
    return f"{rcall.FRAME}[[{rsource.string(name)}]]"


def _from_frame(frame: str, columns: dict[str, Value]) -> list[str]:
    """Lines that take the columns from the user's R data frame, with the levels in pysor's order."""
    names = rsource.combined(map(rsource.string, columns))
    lines = [f"{rcall.FRAME} <- as.data.frame({rsource.name(frame)})[{names}]"]
    for name, value in columns.items():
        if isinstance(value, Factor) and not value.text:
            levels, ordered = rsource.combined(map(rsource.string, value.levels)), str(value.ordered).upper()
            lines.append(f"{_column(name)} <- factor({_column(name)}, {levels}, ordered = {ordered})")
    return lines
