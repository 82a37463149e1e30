"""What calibration made of the cohort's columns, as plain facts. None of them quotes a value of a column."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["numbers", "dates", "levels"]
Reason = Literal[
    "id",  # it is the argument of that name, as are the next four
    "cluster",
    "weights",
    "sampling",
    "sampled",
    "in the model",  # it is Z or a variable of y_formula, from which calibration predicts in any case
    "lacking",  # it is what the cohort lacks of the model
    "many gaps",  # it is a variable of the model that the cohort has for too few, so it is predicted
    "gaps tell",  # its gaps tell who was sampled
    "values tell",  # a code in it, or a range of its values, tells who was sampled
    "changes within subjects",  # and the unsampled do not have the visits to compare
    "constant",
    "too rare",  # too few units differ from the rest, or share a level, as with names and free text
    "unreadable",
]


@dataclass(frozen=True)
class UsedColumn:
    """A column, or a named term, from which calibration predicts.

    Attributes:
        name: The column's name, or the term's text.
        is_named: Whether `calibrate` spells it out. Otherwise it came from the dot.
        kind: What it was read as.
        filled_rows: How many of the cohort's rows have a gap in it, which was filled and flagged.
        joined_levels: How many rare levels were joined into one.
        has_rank: Whether it is skewed, so that its rank entered too.
    """

    name: str
    is_named: bool
    kind: Kind
    filled_rows: int = 0
    joined_levels: int = 0
    has_rank: bool = False


@dataclass(frozen=True)
class LeftOutColumn:
    """A column that the dot stands for, and that calibration did not take from it."""

    name: str
    reason: Reason


@dataclass(frozen=True)
class CalibrationColumns:
    """With a dot in `calibrate`, each column that it stands for is in just one of `used` and `left_out`."""

    has_dot: bool = False
    used: tuple[UsedColumn, ...] = ()
    left_out: tuple[LeftOutColumn, ...] = ()
