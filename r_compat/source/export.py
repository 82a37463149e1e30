"""`to_r`: a fit as R code."""

import numpy as np

from pysor import SORError, SORResult
from pysor._for_r import Factor, Fitted, Logical, Value, listing
from r_compat.numbers.departures import Departure, beyond_r, departures
from r_compat.numbers.reading import complete_rows, incomplete_subjects
from r_compat.numbers.result import RResult
from r_compat.numbers.support import on_a_support
from r_compat.source import rcall, rsource
from r_compat.source.gee.arguments import is_gee, refusals
from r_compat.source.gee.script import write_script
from r_compat.source.rcall import RCall


def to_r(fit: SORResult | RResult, data: str | None = None) -> str:
    """Return R code that gives the same fit, and leaves it in the variable `fit`.

    A SOR fit becomes a call to the SOR package. Where R departs from the paper, the code is the equivalent call that R
    computes correctly, and a comment says so. An IPW, calibrated or naive fit becomes a script for survey or geepack,
    whose comments say what pysor worked out for it.

    Args:
        fit: A result of `pysor.sor`, `r_compat.from_r` or `r_compat.sor`.
        data: The name of an R data frame with the same rows. By default the code holds the columns that the model uses.
            It always holds what it needs of a separate cohort, and any column that pysor worked out.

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
    if is_gee(fitted.method):
        return _gee_script(fitted, data)
    if lacking := beyond_r(fitted.prepared):
        raise SORError(f"R's SOR does not have {listing(lacking)}, so there is no R code for this fit.")
    fitted = on_a_support(fitted)
    found = departures(fitted)
    call, remark = _choose_call(fitted, found, isinstance(fit, RResult) and fit.as_r)
    lines = [f"# {text}" for text in (*found, remark)] if found else []
    lines += _assignments(call.variables)
    made = dict(call.made)
    if call.unused and incomplete_subjects(fitted.call, fitted.data).any():
        # Of the unused columns, R heeds only which rows they leave incomplete.
        made["sor_complete"] = Logical(np.where(complete_rows(fitted.data), 1.0, np.nan))
    lines += _data(fitted, data, call.columns, made)
    return "\n".join(["library(SOR)", *lines, call.code(), "summary(fit)", ""])


def _gee_script(fitted: Fitted, data: str | None) -> str:
    fitted.require_convergence("its R code")
    if refused := refusals(fitted):
        raise SORError(
            f"The script for survey and geepack cannot take {listing(refused)}, so there is no R code for this fit."
        )
    script = write_script(fitted)
    lines = [f"library({package})" for package in script.packages]
    lines += [f"# {remark}" for remark in script.remarks()]
    lines += _assignments(script.variables)
    for name, columns in script.frames.items():
        lines += _new_frame(name, len(next(iter(columns.values()))), columns)
    lines += _data(fitted, data, script.columns, script.made)
    return "\n".join([*lines, script.code, "cbind(estimate = coef(fit), std_error = sqrt(diag(vcov(fit))))", ""])


def _assignments(variables: dict[str, Value]) -> list[str]:
    return [f"{rsource.name(name)} <- {rsource.literal(value)}" for name, value in variables.items()]


def _data(fitted: Fitted, frame: str | None, columns: dict[str, Value], made: dict[str, Value]) -> list[str]:
    """Lines that make the data. The user's `columns` come from the R data frame, if one is named."""
    if frame is None:
        return _new_frame(rcall.FRAME, len(fitted.data.index), columns | made)
    return _from_frame(frame, columns) + _filled(rcall.FRAME, made)


def _new_frame(frame: str, rows: int, columns: dict[str, Value]) -> list[str]:
    return [f"{frame} <- data.frame(row.names = seq_len({rows}))", *_filled(frame, columns)]


def _filled(frame: str, columns: dict[str, Value]) -> list[str]:
    return [f"{_column(name, frame)} <- {rsource.literal(value)}" for name, value in columns.items()]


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


def _column(name: str, frame: str = rcall.FRAME) -> str:
    return f"{frame}[[{rsource.string(name)}]]"


def _from_frame(frame: str, columns: dict[str, Value]) -> list[str]:
    """Lines that take the columns from the user's R data frame, with the levels in pysor's order."""
    names = rsource.combined(map(rsource.string, columns))
    lines = [f"{rcall.FRAME} <- as.data.frame({rsource.name(frame)})[{names}]"]
    for name, value in columns.items():
        if isinstance(value, Factor) and not value.text:
            levels, ordered = rsource.combined(map(rsource.string, value.levels)), str(value.ordered).upper()
            lines.append(f"{_column(name)} <- factor({_column(name)}, {levels}, ordered = {ordered})")
    return lines
