"""What marginal means are taken at and over: the values of a curve, person-time, and groups that the model lacks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from pysor.errors import ModelWarning, listing, shareable
from pysor.fitting.fitted import Fitted
from pysor.fitting.grid import Grid, covariates
from pysor.fitting.standardisation import population_weights
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.syntax import names_in
from pysor.formula.values import Factor, Logical, Value, take
from pysor.results.logged import logged_column
from pysor.results.paper.small_counts import MIN_COUNT

_MOST_VALUES = 12  # a column with more is continuous
_TAIL = 0.025  # the share of the rows beyond each end of a curve
_MOST_STEPS = 60
_P_TO_WARN = 0.001
_ROUNDING = 1e-9


def with_values_filled_in(at: Any, fitted: Fitted) -> Any:
    """`at`, in which a column that is named without values gets those of the data."""
    at = {at: None} if isinstance(at, str) else at
    if not isinstance(at, Mapping):
        return at
    known = covariates(fitted.data)
    subject = fitted.sample.subjects.of_rows
    return {
        name: _values_of(take(known[name], fitted.data.rows), subject) if values is None and name in known else values
        for name, values in at.items()
    }


def _values_of(column: Value, subject: np.ndarray) -> list[Any] | None:
    """Its levels; or round numbers over most of its range, so that neither end is a subject's value."""
    if isinstance(column, Factor):
        return list(column.used_levels())
    if isinstance(column, Logical):
        return [False, True]
    if not isinstance(column, np.ndarray):
        return None
    known = column[np.isfinite(column)]
    values = np.unique(known)
    is_discrete = len(values) <= _MOST_VALUES and all(len(set(subject[column == v])) >= MIN_COUNT for v in values)
    if len(values) > 2 and not is_discrete:
        low, high = np.quantile(known, [_TAIL, 1 - _TAIL])
        if low == high:
            low, high = values[[0, -1]]
        power = int(np.floor(np.log10((high - low) / _MOST_STEPS)))
        step = next(k * 10.0**power for k in (1, 2, 5, 10) if (high - low) / (k * 10.0**power) <= _MOST_STEPS)
        step = step if (values % 1).any() else max(step, 1)
        values = np.round(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1), max(-power, 0))
    return values.tolist() if (values % 1).any() else [int(value) for value in values]


def person_time(fitted: Fitted, grid: Grid, matrix: ModelMatrix, over_visits: bool) -> tuple[np.ndarray | None, str]:
    """How much each row counts in a rate, if these means are rates; and what the table should say of the offset.

    `matrix` is that of any one setting. A row that is set to one year stands for as many years as it was followed.
    """
    x = fitted.data.x
    if x.offset is None or matrix.offset is None or fitted.model.link.name != "log":
        return None, ""
    in_offset = names_in(*x.formula.offsets) & set(covariates(fitted.data))
    in_both = in_offset & names_in(*x.formula.variables.values())
    if in_both & set(grid):
        return None, "A column of the offset is a covariate too, so the rows are not weighted by their person-time."
    if np.allclose(matrix.offset, x.offset) and in_offset.isdisjoint(grid):
        advice = "" if in_both else f" {_how_to_get_rates(fitted)}"
        return None, f"Each row keeps its offset, so these are counts and not rates.{advice}"
    is_partly_set = not in_offset.isdisjoint(grid) and not in_offset <= set(grid)
    if is_partly_set or np.ptp(matrix.offset) > _ROUNDING:
        advice = "" if in_both else f" {_how_to_get_rates(fitted)}"
        return None, f"Each row keeps a part of its offset, so these are counts and not rates.{advice}"
    unit = ""
    if time_column(fitted) not in grid:
        unit = " They are per exp(offset) units of that time"
        has_one_value = bool(in_offset & set(grid)) and all(len(grid[name]) == 1 for name in in_offset)
        unit += f", which is {np.exp(matrix.offset[0]):,g} here." if has_one_value else ", at the values that were set."
    if not over_visits:
        return None, f"These are the means of the subjects' rates, and not events over person-time.{unit}"
    remark = f"These are rates: the expected events over the person-time in the offset.{unit}"
    return np.exp(x.offset - x.offset.max()), remark


def time_column(fitted: Fitted) -> str | None:
    """The column of person-time, if the whole offset is its logarithm."""
    offsets = fitted.data.x.formula.offsets
    return logged_column(offsets[0], fitted.data.memory.functions) if len(offsets) == 1 else None


def _how_to_get_rates(fitted: Fitted) -> str:
    """In words that serve in Python and in R."""
    if (time := time_column(fitted)) is not None:
        return f"For rates, set {time} to the time that they are for, such as 1."
    first, *others = fitted.data.x.formula.offsets
    if not others and first.args[0].kind == "name":
        return f"If {first.args[0].value} is the logarithm of person-time, set it to 0 for rates per unit of time."
    return "For rates, set every column of the offset."


def doubt_about_groups(
    fitted: Fitted, groups: Grid, counted: np.ndarray, of_subjects: bool
) -> str | ModelWarning | None:
    """Groups by a column that the model lacks get its predictions, which need not be their means.

    That is a warning if some group's weighted residuals are far from 0, and otherwise a remark.
    """
    lacking = [name for name in groups if name not in covariates(fitted.data)]
    if not lacking:
        return None
    text = f"The model does not have {listing(lacking)}, so the groups differ only through its own covariates."
    sample = fitted.sample
    weights = population_weights(fitted, sample, of_subjects=of_subjects).values
    eta = fitted.solution.beta @ fitted.data.x.columns + (0 if fitted.data.x.offset is None else fitted.data.x.offset)
    residuals = sample.y / sample.trials - fitted.model.link.inverse(eta)[0]
    shares = counted if weights is None else counted * weights
    # The overall residual is taken out, since only the differences between the groups are in question.
    residuals = residuals - np.average(residuals, weights=shares.sum(axis=0))
    totals = np.array([sample.cluster_totals(share * residuals) for share in shares])
    z = np.abs(totals.sum(axis=1)) / np.linalg.norm(totals, axis=1).clip(1e-300)
    if 2 * special.ndtr(-z.max()) * len(z) >= _P_TO_WARN:
        return text
    advice = f"Their responses are far from these means. Add {listing(lacking)} to y_formula."
    return shareable(ModelWarning(f"{text} {advice}"))
