"""The response and the marker Z as numbers that suit the family."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.vectors import check_values
from pysor.errors import DataWarning, SORError, SORWarning, listing, shareable
from pysor.formula.values import Factor, Matrix, Value, vector
from pysor.method.families import Family

TIME_TO_EVENT = (
    "For the time to an event, split follow-up into bands and fit family='poisson' with the log of person-time as an "
    "offset, which comes close to Cox's model. See docs/designs/case-cohort.md in the manual."
)
ORDINAL = (
    "For an ordinal response, fit stacked logits, which give the odds ratios of a proportional odds model. See "
    "docs/ordinal.md in the manual."
)
_NO_AND_YES = {
    ("0", "1"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("f", "t"),
    ("negative", "positive"),
    ("neg", "pos"),
    ("absent", "present"),
    ("control", "case"),
    ("unchecked", "checked"),
}
_MOST_GRADES = 11  # a response with more values is unlikely to be ordinal
_OTHER_LEVELS = " For any other levels, give each its probability with sampling=, or give cohort=."
_NEGATIONS = ("no ", "not ", "not_", "non ", "non-", "non", "un")
_LEADING_CODE = re.compile(r"^\d+[ .:=)-]+(?=[a-z])")  # as in "1. Yes"


@dataclass(frozen=True)
class Response:
    """`coding` says which level of a factor became 1."""

    name: str
    values: np.ndarray
    trials: np.ndarray | float = 1.0
    coding: str | None = None
    notes: tuple[SORWarning, ...] = ()


def marker(name: str, value: Value, index: pd.Index, rows: Any) -> Response:
    """Z as 0 and 1. `value` holds the data's `rows`, which `index` names."""
    what = f"Z ({name}, on the left of w1_formula)"
    if isinstance(value, Factor):
        z = _two_levels(name, value, what, _OTHER_LEVELS)
    else:
        z = Response(name, _one_column(value, what))
    check_values(
        (z.values == 0) | (z.values == 1),
        z.values,
        index,
        rows,
        what,
        "Z must be binary: code it as 0 and 1." + _OTHER_LEVELS,
    )
    if z.values.min() == z.values.max():
        raise SORError(f"{what} is {z.values[0]:g} in every row. SOR needs rows sampled with each value of Z.")
    return z


def response(name: str, value: Value, family: Family, index: pd.Index, rows: Any, as_distribution: bool) -> Response:
    """The response, checked against the family. `value` holds the data's `rows`, which `index` names.

    Unless the family is meant `as_distribution`, it is only a working variance, and any possible mean will do.
    """
    what, binomial = f"The response {name}", family.has_trials
    if binomial and isinstance(value, Matrix) and len(value.names) == 2:
        rule = "cbind(successes, failures) needs whole numbers from 0 up."
        for column in value.values.T:
            good = family.can_give(column) if as_distribution else column >= 0
            check_values(good, column, index, rows, f"A count in {name}", rule)
        trials = value.values.sum(axis=1)
        check_values(
            trials > 0, trials, index, rows, f"The number of trials in {name}", "Drop the rows with no trials."
        )
        result = Response(name, value.values[:, 0].copy(), float(trials[0]) if np.ptp(trials) == 0 else trials)
    elif isinstance(value, Factor):
        levels = value.used_levels()
        if value.ordered and len(levels) > 2:
            raise SORError(
                f"{what} is an ordered factor with {len(levels):,} levels ({listing(levels, 5)}), and no family takes "
                f"one. {ORDINAL} To model its mean, convert it to numbers."
            )
        ordinal = f" {ORDINAL}" if 2 < len(levels) <= _MOST_GRADES else ""
        if not binomial:
            raise SORError(
                f"{what} is text or a factor ({listing(levels, 5)}), but family={family.name!r} needs "
                "numbers. Convert it, keep a file's codes with codes= (--codes), or use family='binomial' for two "
                f"levels.{ordinal}"
            )
        result = _two_levels(name, value, what, f" Recode it.{ordinal}")
    else:
        y = _one_column(value, what)
        good = family.can_give(y) if as_distribution else (y >= 0) | (not family.positive)
        rule = _rule(family, as_distribution)
        if binomial and y.max() > 1 and not (y % 1).any() and 2 < len(np.unique(y)) <= _MOST_GRADES:
            rule += f" {ORDINAL}"
        check_values(good & (y <= 1) if binomial else good, y, index, rows, what, rule)
        result = Response(name, y)
    if np.ptp(share := result.values / result.trials) == 0:
        raise SORError(
            f"{what} is constant ({share[0]:g} in every row), so there is nothing to model. Check the column."
        )
    return result


def _rule(family: Family, as_distribution: bool) -> str:
    if family.has_trials:
        wanted = "0 and 1" if as_distribution else "0 and 1, or proportions between them"
        rule = (
            f"family='binomial', the default, needs {wanted}. For counts use family='poisson', or "
            "cbind(successes, failures) where they have a maximum; for measurements, family='normal'."
        )
    elif not as_distribution:
        rule = f"family={family.name!r} allows no negative values."
    elif family.discrete:
        rule = f"family={family.name!r} needs whole numbers, none negative. For a rate, use an offset()."
    else:
        rule = f"family={family.name!r} needs positive values."
    if as_distribution:
        rule += " With method='smoothed' or 'ipw' the family is only a working variance, and need not fit so closely."
    return rule


def _one_column(value: Value, what: str) -> np.ndarray:
    if isinstance(value, Matrix) and len(value.names) != 1:
        raise SORError(
            f"{what} has {len(value.names)} columns. Only a binomial response may be cbind(successes, failures)."
        )
    return vector(value)


def _two_levels(name: str, value: Factor, what: str, advice: str = " Recode it.") -> Response:
    levels = value.used_levels()
    if len(levels) != 2:
        raise SORError(f"{what} must have two levels, but has {len(levels):,}: {listing(map(repr, levels))}.{advice}")
    coding = f"{name} is 1 for {levels[1]!r} and 0 for {levels[0]!r}."
    notes: tuple[SORWarning, ...] = ()
    if not mean_no_and_yes(*levels):
        advice = f"If you meant the reverse, write I({name} == {levels[0]!r}); if not, I({name} == {levels[1]!r})."
        notes = (shareable(DataWarning(f"The second level counts as 1, so {coding} {advice}")),)
    return Response(name, value.with_levels(levels).codes.astype(float), coding=coding, notes=notes)


def mean_no_and_yes(first: str, second: str) -> bool:
    """Whether two labels plainly mean no and yes, in that order."""
    no, yes = (_LEADING_CODE.sub("", label.strip().casefold()) for label in (first, second))
    return (no, yes) in _NO_AND_YES or no in [negation + yes for negation in _NEGATIONS]
