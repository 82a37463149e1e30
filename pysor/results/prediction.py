"""Output by row, in the user's order: fitted values, and population means for new data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.formulas import offset_of
from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.errors import ModelWarning, SORError, choose, memory_guard, warn
from pysor.fitting.fitted import Fitted
from pysor.fitting.standardisation import impossible_count
from pysor.formula.model_matrix import build_matrix
from pysor.formula.syntax import names_in
from pysor.method.links import Link
from pysor.numerics.problem import Model
from pysor.results.wald import critical_value, critical_values, root_of_combinations


def by_row(columns: dict[str, Any], rows: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Values for some rows in a frame of all, with NaN for the rest."""
    values = np.full((len(columns), len(index)), np.nan)
    for row, column in zip(values, columns.values(), strict=True):
        row[rows] = column
    return pd.DataFrame(values.T, index, list(columns))


def fitted_values(fitted: Fitted) -> pd.DataFrame:
    result = fitted.solution
    columns = {
        "population_mean": result.point.mean,
        "sampled_mean": result.point.moments.mean,
        "sampled_variance": result.point.moments.variance,
        "pearson_residual": (fitted.sample.y - result.point.moments.mean) / np.sqrt(result.point.moments.variance),
    }
    return by_row(columns, fitted.data.rows, fitted.data.index)


@memory_guard()
def predict(fitted: Fitted, newdata: Any, level: float, scale: str) -> pd.DataFrame:
    fitted.require_convergence("a prediction")
    critical: float | np.ndarray = critical_value(level)
    matrix, rows, index = fitted.data.x, fitted.data.rows, fitted.data.index
    if newdata is not None:
        formula = replace(matrix.formula, response=None)
        if isinstance(newdata, Mapping):
            count = max((np.size(column) for column in newdata.values() if not np.isscalar(column)), default=1)
            newdata = {name: [column] * count if np.isscalar(column) else column for name, column in newdata.items()}
        table = Table(newdata, "newdata")
        # A variable of the caller's that had a value for each fitted row is a column, and the new data needs its own.
        for name in names_in(*formula.variables.values(), *formula.offsets) - set(table.names):
            if len(fitted.data.memory.variables.get(name, ())) == len(fitted.data.index):
                raise SORError(f"The new data has no column {name!r}.")
        frame = model_frame([formula], table, {}, memory=fitted.data.memory)
        rows, index = np.flatnonzero(frame.kept), frame.index
        matrix = build_matrix(formula, frame.select(rows), len(rows), levels=matrix.levels)
        warn(*frame.notes)
    eta = fitted.solution.beta @ matrix.columns + offset_of(matrix)
    error = np.linalg.norm(root_of_combinations(fitted.reported_root, matrix.columns), axis=0)
    of_t = {}
    if fitted.freedom is not None:
        of_t["df"] = fitted.freedom.combination(matrix.columns.T).each()
        # The quantile of t is slow, and many rows share their covariates.
        distinct, which = np.unique(of_t["df"], return_inverse=True)
        critical = critical_values(level, distinct)[which]
    estimate, low, high = eta, eta - critical * error, eta + critical * error
    if choose("scale", scale, ("response", "link")) == "response":
        link = fitted.model.link
        with np.errstate(all="ignore"):
            estimate, slope = link.inverse(eta)
        error, (low, high) = error * np.abs(slope), interval_of_mean(link, eta, critical * error)
        warn_of_impossible_means(fitted.model, impossible_count(fitted.model, estimate))
    return by_row({"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high} | of_t, rows, index)


def interval_of_mean(link: Link, eta: np.ndarray, half_width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the mean's interval, from an interval on the scale of the link."""
    low, high = eta - half_width, eta + half_width
    with np.errstate(all="ignore"):
        at_low, at_high = link.inverse(low)[0], link.inverse(high)[0]
    if not link.name.startswith("inverse"):
        return at_low, at_high
    # These links decrease, and an interval that takes in 0 has no bound on that side.
    return np.where((eta < 0) & (high >= 0), -np.inf, at_high), np.where((eta > 0) & (low <= 0), np.inf, at_low)


def warn_of_impossible_means(model: Model, count: int) -> None:
    if count:
        warn(ModelWarning(f"{count:,} predicted mean(s) are impossible for the {model.family.label} family."))
