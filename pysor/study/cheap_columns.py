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
from pysor.study.telling_columns import ColumnScreen

_FEWEST_SAMPLED = 5.0  # a level or a flag needs this many of the sample's subjects, visits or clusters to be expected
_SKEWED = 1.0
_FARTHEST = 5.0  # standard deviations, so that no outlier rules the predictions
_MOSTLY = 0.8  # the share of a text column that must be numbers or dates for it to be read as such
_FEW_CODES = 10  # a column with no more distinct values is neither numbers as text nor a prediction
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class CheapColumn:
    """`terms` enter the predictions, each standardised and on every row. For numbers the first is the column."""

    facts: UsedColumn
    terms: list[np.ndarray]
    distinct_values: int

    @property
    def may_be_prediction(self) -> bool:
        return self.facts.kind == "numbers" and self.distinct_values > _FEW_CODES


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
    is_infinite = np.isinf(floats)
    return np.where(is_infinite, np.nan, floats) if is_infinite.any() else floats, "numbers"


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


def as_terms(name: str, value: np.ndarray | Factor, kind: Kind, screen: ColumnScreen) -> CheapColumn | Reason:
    """The column's terms, or else why it cannot help."""
    missing = value.codes < 0 if isinstance(value, Factor) else np.isnan(value)
    if missing.all():
        return "constant"
    if screen.gaps_tell(missing):
        return "gaps tell"
    facts = UsedColumn(name, is_named=False, kind=kind, filled_rows=int(np.count_nonzero(missing)))
    if isinstance(value, Factor):
        return _from_levels(facts, value.codes + 1, screen)
    return _from_numbers(facts, value, screen)


def _from_levels(facts: UsedColumn, codes: np.ndarray, screen: ColumnScreen) -> CheapColumn | Reason:
    """A gap is a level like any other."""
    values = screen.count(codes)
    tally = values.tally
    if np.count_nonzero(tally.rows) == 1:
        return "constant"
    # Rarity is judged by the number expected in the sample, since the number seen there would tell who was sampled.
    is_common = screen.are_common(values, _FEWEST_SAMPLED)
    groups = np.where(is_common, is_common.cumsum(), 0)
    joined = values.joined(groups)
    # Only the joined levels tell where each of the sampled has a different word, such as a specimen's label.
    if (
        screen.values_tell(values, are_ordered=False)
        or screen.values_tell(joined, are_ordered=False)
        or screen.values_tell_within_cells(joined, are_ordered=False)
    ):
        return "values tell"
    has_term = screen.are_common(joined, _FEWEST_SAMPLED)
    if screen.only_the_chosen_have(joined, has_term):
        return "values tell"
    levels = np.flatnonzero(has_term)
    if len(levels) < 2:
        return "too rare"
    # Every level has a term, so that the shrinkage treats them alike. With just two, one term says it all.
    if np.count_nonzero(joined.tally.rows) == 2:
        levels = levels[:1]
    terms = [_term(1.0 * (groups == level), tally.rows)[codes] for level in levels]
    rare = int(np.count_nonzero(tally.rows[~is_common]))
    return CheapColumn(replace(facts, joined_levels=rare if rare > 1 else 0), terms, len(levels))


def _from_numbers(facts: UsedColumn, value: np.ndarray, screen: ColumnScreen) -> CheapColumn | Reason:
    """The terms are worked out for each distinct value. NaN is the last of those."""
    distinct, codes = numbered(value)
    if len(distinct) == 1:
        return "constant"
    values = screen.count(codes)
    tally = values.tally
    is_gap = np.isnan(distinct)
    running = tally.rows[~is_gap].cumsum()
    filled = np.where(is_gap, np.searchsorted(running, running[-1] / 2), np.arange(len(distinct)))
    if screen.values_tell(values, are_ordered=True) or screen.values_tell_within_cells(values, are_ordered=True):
        return "values tell"
    of_filled = tally.joined(filled)
    # The column varies enough if enough differ from its commonest value. The flag of its gaps is judged alike.
    is_unusual = values.joined(1 * (filled != of_filled.expected.argmax()))
    is_common = screen.are_common(is_unusual, _FEWEST_SAMPLED)
    if screen.only_the_chosen_have(is_unusual, is_common):
        return "values tell"
    terms = []
    if is_common[1:].any():
        terms.append(distinct[filled])
        if len(running) > 2 and _is_skewed(distinct[filled], tally.rows):
            terms.append(ranks(of_filled.rows)[filled])
    facts = replace(facts, has_rank=len(terms) == 2)
    if is_gap.any() and screen.are_common(values.joined(1 * is_gap), _FEWEST_SAMPLED).all():
        terms.append(1.0 * is_gap)
    if not terms:
        return "too rare"
    return CheapColumn(facts, [_term(term, tally.rows)[codes] for term in terms], len(running))


def _term(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.asarray(_standardised(distinct, counts).clip(-_FARTHEST, _FARTHEST))


def _standardised(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts` are the rows that have each value."""
    shares = counts / counts.sum()
    scaled = distinct / np.abs(distinct).max()
    deviations = scaled - scaled @ shares
    return np.asarray(deviations / np.sqrt(np.square(deviations) @ shares))


def _is_skewed(distinct: np.ndarray, counts: np.ndarray) -> bool:
    standardised = _standardised(distinct, counts)
    return bool(abs(np.square(standardised) * standardised @ counts) > _SKEWED * counts.sum())


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order with NaN last, and the place of each value among them."""
    lowest = np.fmin.reduce(values)
    width = np.fmax.reduce(values) - lowest
    if width < len(values):
        # Most of a cohort's columns are small whole numbers, and those need only be counted.
        of_gaps = int(np.ceil(width)) + 1
        steps = values - lowest
        np.fmin(steps, of_gaps, out=steps)
        whole = steps.astype(np.intp)
        if (whole == steps).all():
            is_seen = np.zeros(of_gaps + 1, dtype=bool)
            is_seen[whole] = True
            seen = np.flatnonzero(is_seen)
            places = whole if is_seen[: len(seen)].all() else (is_seen.cumsum() - 1)[whole]
            return np.where(seen > width, np.nan, lowest + seen), places
    codes, distinct = pd.factorize(values, use_na_sentinel=False)  # quicker than sorting, where values repeat
    order = np.argsort(distinct)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return distinct[order], places[codes]


def ranks(counts: np.ndarray) -> np.ndarray:
    """The rank of each distinct value, from their counts. Ties share a rank, so the order of the rows has no say."""
    return counts.cumsum() - counts / 2
