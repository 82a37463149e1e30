"""A column of the cohort, as it really comes, turned into numbers from which to predict."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysor.data.table import Table
from pysor.errors import SORError
from pysor.formula.values import Factor, Matrix, Unreadable, Value, from_text, numbers
from pysor.study.calibration_columns import Kind, Reason, UsedColumn
from pysor.study.selection import Selection

_FEWEST_SAMPLED = 5.0  # a level or a flag needs this many sampled units to be expected
_SKEWED = 1.0
_MOSTLY = 0.8  # the share of a text column that must be numbers or dates for it to be read as such
_FEW_CODES = 10  # a text column with no more levels than this is taken as levels, whatever they look like
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class CheapColumn:
    """`terms` are what enters the predictions, each with a value for every row. For numbers the first is the column."""

    facts: UsedColumn
    terms: list[np.ndarray]
    distinct_values: int


def read_column(table: Table, name: str) -> tuple[np.ndarray | Factor, Kind] | None:
    """A column as numbers or as levels, or None if it is neither. A date is a number of days."""
    value: Value
    try:
        value = table.value(name)
    except SORError:
        try:
            series = pd.Series(table.raw(name))
            if (days := _days(series)) is not None:
                return days, "dates"
            if isinstance(series.dropna().iloc[0], Unreadable | list | tuple | dict | np.ndarray):
                return None
        except (ValueError, TypeError):
            return None
        value = from_text(series.astype(str).where(series.notna()))
    if isinstance(value, Matrix):
        return None
    if isinstance(value, Factor):
        return _from_text(value)
    floats = numbers(value)
    return np.where(np.isinf(floats), np.nan, floats), "numbers"


def _days(series: pd.Series) -> np.ndarray | None:
    kind = pd.api.types.infer_dtype(series)
    if kind == "period":
        series = pd.Series(pd.PeriodIndex(series).to_timestamp())
    if kind.startswith("timedelta"):
        spans = pd.to_timedelta(series)
    elif kind.startswith(("date", "period")):
        spans = pd.to_datetime(series, utc=True, errors="coerce") - pd.Timestamp(0, tz="UTC")
    else:
        return None
    return np.asarray((spans / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan))


def _from_text(value: Factor) -> tuple[np.ndarray | Factor, Kind]:
    """One word such as "<5" makes a file's whole column text. Such words become gaps, and so get a flag."""
    if value.text and len(value.levels) > _FEW_CODES:
        levels = pd.Series(value.levels, dtype=object).str.strip()
        readings: dict[Kind, np.ndarray | None] = {"numbers": pd.to_numeric(levels, errors="coerce").to_numpy(float)}
        if any(map(_ISO_DATE.match, levels)):
            with suppress(ValueError):
                readings["dates"] = _days(pd.to_datetime(levels, format="ISO8601", utc=True, errors="coerce"))
        for kind, of_levels in readings.items():
            if of_levels is not None and np.isfinite(of_levels).mean() >= _MOSTLY:
                return np.append(np.where(np.isfinite(of_levels), of_levels, np.nan), np.nan)[value.codes], kind
    return value, "levels"


def as_terms(name: str, value: np.ndarray | Factor, kind: Kind, selection: Selection) -> CheapColumn | Reason:
    """The column's terms, or else why it cannot help."""
    missing = value.codes < 0 if isinstance(value, Factor) else np.isnan(value)
    if missing.all():
        return "constant"
    if selection.gaps_tell(missing):
        return "gaps tell"
    facts = UsedColumn(name, is_named=False, kind=kind, filled_rows=int(missing.sum()))
    if isinstance(value, Factor):
        return _from_levels(facts, value.codes + 1, selection)
    return _from_numbers(facts, value, missing, selection)


def _from_levels(facts: UsedColumn, codes: np.ndarray, selection: Selection) -> CheapColumn | Reason:
    """A gap is a level like any other."""
    expected = _expected_in_sample(codes, selection)
    if np.count_nonzero(expected) == 1:
        return "constant"
    if selection.values_tell(codes, are_ordered=False):
        return "values tell"
    is_common = expected >= _FEWEST_SAMPLED
    joined = np.where(is_common, np.arange(len(expected)), len(expected))[codes]
    # Such as a batch number for each of the sampled, and one of two words for the rest.
    if selection.values_tell(joined, are_ordered=False):
        return "values tell"
    levels = np.flatnonzero(_expected_in_sample(joined, selection) >= _FEWEST_SAMPLED)
    if len(levels) < 2:
        return "too rare"
    # Every level has a term, so that the shrinkage treats them alike. With two, one term says it all.
    terms = [1.0 * (joined == level) for level in (levels[:1] if len(levels) == 2 else levels)]
    rare = int(np.count_nonzero(expected[~is_common]))
    return CheapColumn(replace(facts, joined_levels=rare if rare > 1 else 0), terms, len(levels))


def _from_numbers(
    facts: UsedColumn, value: np.ndarray, missing: np.ndarray, selection: Selection
) -> CheapColumn | Reason:
    filled = np.where(missing, np.median(value[~missing]), value) if facts.filled_rows else value
    distinct, codes = numbered(filled)
    if len(distinct) == 1 and not facts.filled_rows:
        return "constant"
    if selection.values_tell(codes, are_ordered=True):
        return "values tell"
    terms = []
    expected = _expected_in_sample(codes, selection)
    if expected.sum() - expected.max() >= _FEWEST_SAMPLED:
        terms.append(filled)
        if len(distinct) > 2 and _is_skewed(distinct, np.bincount(codes)):
            terms.append(ranks(codes))
    facts = replace(facts, has_rank=len(terms) == 2)
    if facts.filled_rows and _expected_in_sample(1 * missing, selection).min() >= _FEWEST_SAMPLED:
        terms.append(1.0 * missing)
    return CheapColumn(facts, terms, len(distinct)) if terms else "too rare"


def _expected_in_sample(codes: np.ndarray, selection: Selection) -> np.ndarray:
    """How many sampled units each value can expect. The number that it got would tell who was sampled."""
    return np.bincount(codes, selection.expected_of_row)


def _is_skewed(distinct: np.ndarray, counts: np.ndarray) -> bool:
    scaled = distinct / np.abs(distinct).max()
    deviations = scaled - np.average(scaled, weights=counts)
    squares = deviations * deviations
    third_moment = np.average(squares * deviations, weights=counts)
    return bool(abs(third_moment) > _SKEWED * np.average(squares, weights=counts) ** 1.5)


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and the place of each value among them."""
    codes, distinct = pd.factorize(values)  # hashing first is several times quicker where values repeat
    order = np.argsort(distinct)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return distinct[order], places[codes]


def ranks(codes: np.ndarray) -> np.ndarray:
    """The ranks of values that were `numbered`. Ties share their mean rank, so the order of the rows has no say."""
    counts = np.bincount(codes)
    return (counts.cumsum() - counts / 2)[codes]
