"""Who was seen at which wave, and so who left the study."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import SORError, listing, row_name
from pysor.formula.syntax import names_in
from pysor.formula.values import level_label
from pysor.method.subjects import Subjects
from pysor.study.design import SampledRows, StudyDesign

_WAVES_PER_VISIT = 3  # with more waves than so many times the most visits of a subject, they are not shared waves
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?")
_FIRST_VISIT = ("baseline", "base", "bl", "entry", "pre")
_NAMES_OF_WAVES = re.compile(r"wave|visit|time|month|year|week|day|date|occasion|round|period", re.IGNORECASE)


@dataclass(frozen=True)
class Attendance:
    """The visits that were made, in order of subject and wave. The subjects have the study's numbers.

    Attributes:
        column: The column of the waves, if they are one.
        labels, wave: The waves in order, and which of them each visit is.
        rows: Which row of its frame each visit is. That frame is the cohort's if visits were sampled.
        of_sampled: Which visit each sampled row is.
    """

    column: str | None
    labels: tuple[str, ...]
    wave: np.ndarray
    subjects: Subjects
    rows: np.ndarray
    of_sampled: np.ndarray

    @cached_property
    def at_risk(self) -> np.ndarray:
        """The visits before the study's last wave, after which the subject could have left."""
        return np.flatnonzero(self.wave < len(self.labels) - 1)

    @cached_property
    def stays(self) -> np.ndarray:
        """For each of those, whether the subject is seen again."""
        is_followed = np.ones(len(self.wave), dtype=bool)
        is_followed[self.subjects.edges[1:] - 1] = False
        return is_followed[self.at_risk]

    @property
    def lost(self) -> int:
        return int((~self.stays).sum())

    @property
    def gaps(self) -> int:
        """How many times a subject missed one or more waves, and then came back."""
        return int((np.diff(self.wave)[self.at_risk[self.stays]] > 1).sum())

    def of_visits(self, by_sampled_row: np.ndarray) -> np.ndarray | None:
        """Values of the sampled rows in the order of the visits. It is None unless every visit was sampled."""
        if len(self.of_sampled) < len(self.wave):
            return None
        order = np.empty_like(self.of_sampled)
        order[self.of_sampled] = np.arange(len(order))
        return by_sampled_row[order]


def read_visits(waves: Any, sampled: SampledRows, study: StudyDesign) -> Attendance:
    """`waves` is the argument. Without it, the column that numbers the visits is looked for."""
    if waves is None:
        waves = _column_of_waves(sampled)
    column, table, subject = waves if isinstance(waves, str) else None, sampled.table, sampled.subjects.of_rows
    item = table.vector(waves, "waves", sampled.scope)
    own = _in_order(column, pd.Series(item).iloc[sampled.rows], subject, sampled.index, sampled.rows)
    if study.by_subject:
        return own
    everyone = study.everyone
    if everyone is None or not (everyone.is_data or column in everyone.table.names):
        raise SORError(
            "Visits were sampled, so an absent row need not be a missed visit. dropout then needs cohort=, with a row "
            "for every visit that was made, and with the column that waves names."
        )
    item = item if everyone.is_data else everyone.table.vector(waves, "waves", {})
    every_row = np.arange(len(everyone.subject))
    visits = _in_order(column, pd.Series(item), everyone.subject, everyone.index, every_row)
    wave = pd.Index(visits.labels).get_indexer(own.labels)[own.wave[own.of_sampled]]
    keys = pd.Index(visits.subjects.of_rows * len(visits.labels) + visits.wave)
    of_sampled = np.where(wave < 0, -1, keys.get_indexer(subject * len(visits.labels) + wave))
    if (of_sampled < 0).any():
        who = sampled.subject_of(of_sampled.argmin())
        raise SORError(f"In data, {who} has a wave that it does not have in cohort. The cohort must have every visit.")
    return replace(visits, of_sampled=of_sampled)


def wave_order(waves: Any, sampled: SampledRows) -> np.ndarray:
    """Each sampled row's place in time. The subjects need not share their waves."""
    return _ranked(pd.Series(sampled.table.vector(waves, "waves", {})).iloc[sampled.rows])[0]


def _in_order(
    column: str | None, values: pd.Series, subject: np.ndarray, index: pd.Index, rows: np.ndarray
) -> Attendance:
    wave, labels = _ranked(values)
    if (wave < 0).any():
        raise SORError(f"waves is missing in {row_name(index, rows[wave.argmin()])}. dropout needs it for every visit.")
    keys, order = subject * len(labels) + wave, np.arange(len(wave))
    if (np.diff(keys) < 0).any():
        order = np.argsort(keys, kind="stable")
    if (tied := np.diff(keys[order]) == 0).any():
        first, second = (row_name(index, rows[k]) for k in order[tied.argmax() :][:2])
        raise SORError(
            f"{first} and {second} have the same id and the same wave. dropout needs one row for each visit. Remove "
            "the duplicate, or number the visits."
        )
    sizes = np.bincount(subject)
    if len(labels) > _WAVES_PER_VISIT * sizes.max():
        raise SORError(
            f"{column or 'waves'} has {len(labels):,} values, but no subject has more than {sizes.max()} visit(s). "
            "dropout needs id, and waves that the subjects share. Give the number of the planned visit as waves."
        )
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return Attendance(column, labels, wave[order], Subjects(np.append(0, sizes.cumsum())), rows[order], places)


def _ranked(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each value's place in time, with -1 for a missing one, and the label of each place."""
    try:
        codes, found = pd.factorize(values, sort=True)
    except TypeError:
        raise SORError("waves must be all numbers, all dates, all text or a categorical.") from None
    labels = [level_label(value).removesuffix(" 00:00:00") for value in found]
    is_text = all(isinstance(value, str) for value in found)
    # A categorical that was never put in order has its categories in that of the alphabet.
    is_chosen = isinstance(values.dtype, pd.CategoricalDtype) and (values.cat.ordered or labels != sorted(labels))
    if is_text and not is_chosen and not all(map(_ISO_DATE.fullmatch, labels)):
        order = np.argsort(_times(labels))
        return np.append(np.argsort(order), -1)[codes], tuple(labels[k] for k in order)
    return codes, tuple(labels)


def _times(labels: list[str]) -> list[float]:
    """The times of labels that differ in one number, such as "month 6", of which the first may be "baseline"."""
    later = [label for label in labels if label.strip().casefold() not in _FIRST_VISIT]
    forms = {_NUMBER.sub("#", label).casefold().rstrip("s") for label in later}
    if len(forms) == 1 and (form := forms.pop()).count("#") == 1 and not form.startswith("-") and " -" not in form:
        times = [float(_NUMBER.findall(label)[0]) if label in later else -1.0 for label in labels]
        if len(set(times)) == len(times):
            return times
    raise SORError(
        f"waves holds text ({listing(labels, 4)}) whose order in time is not plain. "
        "Give numbers, dates, or an ordered categorical."
    )


def _column_of_waves(sampled: SampledRows) -> str:
    """The column that tells each subject's visits apart in few values. One that the model uses comes first."""
    table, subject = sampled.table, sampled.subjects.of_rows
    in_model = names_in(*sampled.formulas["y_formula"].variables.values())
    candidates = [name for name in table.names if _NAMES_OF_WAVES.search(name)]
    candidates += [name for name in table.names if name in in_model and name.lower() in ("t", "age")]
    found = []
    candidates = [name for name in candidates if np.ndim(table.raw(name)) == 1]  # a mapping may hold a matrix
    for name in sorted(candidates, key=lambda name: name not in in_model):
        with suppress(SORError):
            values = pd.Series(table.raw(name)).iloc[sampled.rows]
            found.append(_in_order(name, values, subject, sampled.index, sampled.rows))
    if not found or not all(np.array_equal(visits.wave, found[0].wave) for visits in found):
        raise SORError("dropout needs id and waves. Give the column that numbers the visits as waves.")
    return str(found[0].column)
