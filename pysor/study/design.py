"""How the sample was drawn, as pysor understood it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysor.data.formulas import left_label
from pysor.data.response import Response, marker
from pysor.data.table import Table
from pysor.errors import SORWarning
from pysor.formula.context import Memory
from pysor.formula.syntax import Source
from pysor.formula.terms import Formula, read_formula
from pysor.formula.values import Factor, Matrix, Value, numbers, vector
from pysor.method.sampling import Counts, Sampling, Units
from pysor.method.subjects import Subjects
from pysor.study.calibration_columns import CalibrationColumns
from pysor.study.selection import WhoWasSampled
from pysor.study.waves import RankedWaves, ranks_if_plain

DesignSource = Literal["ratio", "probability", "count", "prevalence", "cohort", "column", "simple"]


@dataclass(frozen=True)
class SampledRows:
    """The rows that were sampled and seen, to which a design has to be matched. A subgroup has only some of them.

    Attributes:
        table, index: All of the data, and the names of its rows.
        rows: Which of the data's rows these are, in order of subject.
        subjects, ids: Their subjects, and the id of each.
        formulas, values: The call's formulas, and the value of each of their variables on these rows.
        memory, scope: What the formulas learned from the data, and the caller's variables.
        on_table: The formulas' variables on all of the data's rows.
        subject_codes: A number for the subject of each of the data's rows, or -1 where the id is missing.
        last_waves: The value of `last_wave` for each of the data's rows, if it was given.
        ranked_waves: Then also the place of each row's wave, and of that last one.
        were_chosen_by_visit: Whether `sampled` marks some of a subject's visits, and not the others.
    """

    table: Table
    index: pd.Index
    rows: np.ndarray
    subjects: Subjects
    ids: Any
    formulas: dict[str, Formula]
    values: dict[str, Value]
    memory: Memory
    scope: Mapping[str, Any]
    on_table: dict[str, Value]
    subject_codes: np.ndarray
    last_waves: pd.Series | None = None
    ranked_waves: RankedWaves | None = None
    were_chosen_by_visit: bool = False

    @property
    def z_name(self) -> str:
        """It is empty where the study has no marker."""
        return left_label(self.formulas["w1_formula"]) if self.formulas["w1_formula"].response else ""

    @property
    def y_name(self) -> str:
        return left_label(self.formulas["y_formula"])

    @cached_property
    def subject_of_table_rows(self) -> np.ndarray:
        """For each of the data's rows, its subject's number among these, or -1 if the subject has none of them."""
        numbers = np.full(self.subject_codes.max() + 2, -1)
        numbers[self.subject_codes[self.rows[self.subjects.edges[:-1]]]] = np.arange(len(self.subjects))
        subject = numbers[self.subject_codes]
        subject.flags.writeable = False
        return subject

    def wave_ranks(self, waves: Any) -> np.ndarray | None:
        """The place in time of each of the data's rows, or -1. It is None unless the order of the `waves` is plain."""
        if self.ranked_waves is not None:
            return self.ranked_waves.wave
        return ranks_if_plain(self.table.vector(waves, "waves", self.scope))

    def are_whole_subjects(self, *by_row: np.ndarray) -> bool:
        """Whether subjects were sampled, and not visits, given what each row's chance depended on."""
        return not self.were_chosen_by_visit and all(map(self.subjects.is_constant, by_row))

    def has_gaps(self, label: str) -> bool:
        """Whether a variable is missing or infinite in some rows, as it may be outside a subgroup."""
        return bool(is_unusable(self.values[label]).any())

    def response_share(self) -> np.ndarray:
        return as_one_number(self.values[self.y_name])

    def yes_no_marker(self) -> Response:
        return marker(self.z_name, self.values[self.z_name], self.index, self.rows)

    def units(self, cell: np.ndarray, by_subject: bool) -> Units:
        """The units that were sampled, given each row's cell."""
        rows = self.subjects.edges[:-1] if by_subject else slice(None)
        return Units(self.subjects.of_rows[rows], cell[rows], np.ones(len(cell[rows])))

    def subject_of(self, row: int | np.integer) -> str:
        """The subject of one of these rows, as a message names it."""
        return f"subject {self.ids[np.searchsorted(self.subjects.edges, row, side='right') - 1]}"


def is_unusable(value: Value) -> np.ndarray:
    """The rows in which a variable is missing or infinite."""
    if isinstance(value, Factor):
        return value.codes < 0
    return np.asarray(~np.isfinite(numbers(value).reshape(len(value), -1)).all(axis=1))


def as_one_number(response: Value) -> np.ndarray:
    """A response as one number for each row: a share for cbind, and the level's number for a factor."""
    if isinstance(response, Factor):
        return np.where(response.codes < 0, np.nan, response.codes)
    if isinstance(response, Matrix) and len(response.names) == 2:
        return np.asarray(response.values[:, 0] / response.values.sum(axis=1).clip(1e-300))
    return vector(response)


@dataclass(frozen=True)
class ChosenUnits:
    """The subjects or visits that were chosen. Those with complete data come first, in the order of the sampled rows.

    Attributes:
        subject: The study's number for each one's subject.
        cell, cell_names: The cell of each, and the names of the cells.
        responded: Whether each has complete data.
        rows: A row of each in its frame, which is the cohort if there is one.
        of_sampled: The unit of each sampled row.
    """

    subject: np.ndarray
    cell: np.ndarray
    cell_names: tuple[str, ...]
    responded: np.ndarray
    rows: np.ndarray
    of_sampled: np.ndarray


@dataclass(frozen=True)
class CohortRows:
    """The cohort's rows.

    Attributes:
        table, index: The frame, and the names of its rows.
        subject: The number of each row's subject. The fitted subjects come first.
        is_data: Whether the frame is the data too.
        chance: Each row's chance of being sampled, if the call gives probabilities.
        sampled_by: Each row's cluster, if whole clusters were sampled.
    """

    table: Table
    index: pd.Index
    subject: np.ndarray
    is_data: bool
    chance: np.ndarray | None = None
    sampled_by: np.ndarray | None = None

    @cached_property
    def subject_count(self) -> int:
        return int(self.subject.max()) + 1

    @cached_property
    def one_row_each(self) -> np.ndarray:
        """A row of each subject."""
        rows = np.empty(self.subject_count, dtype=np.intp)
        rows[self.subject] = np.arange(len(self.subject))
        return rows

    def is_constant(self, values: np.ndarray) -> bool:
        """Whether each subject has one value in all of its rows."""
        return np.array_equal(values, values[self.one_row_each][self.subject], equal_nan=True)

    def who_was_sampled(self, cell: np.ndarray, drawn: np.ndarray, by_subject: bool) -> WhoWasSampled:
        """`cell` has that of each row, and `drawn` are the numbers of the sampled units: subjects, or else rows."""
        rows = self.one_row_each if by_subject else np.arange(len(self.subject))
        cell = cell[rows]
        is_sampled = np.bincount(drawn, minlength=len(rows)) > 0
        shares = np.bincount(cell, is_sampled) / np.bincount(cell).clip(1)
        return WhoWasSampled(
            unit=self.subject if by_subject else rows,
            cell=cell,
            is_sampled=is_sampled,
            chance=shares[cell] if self.chance is None else self.chance[rows],
            cluster=None if self.sampled_by is None else self.sampled_by[rows],
        )


@dataclass(frozen=True)
class CheapPredictors:
    """What `calibrate` gives, on the cohort's rows.

    Attributes:
        named: The columns of the terms that it spells out, (columns, rows).
        of_dot: The standardised terms of the columns that a dot brought in.
        numeric: By name, those variables that could be a prediction.
        coarse: Those terms of the dot whose columns could not be one.
        columns: What was used and what was left out, and why.
    """

    named: np.ndarray
    of_dot: tuple[np.ndarray, ...]
    numeric: dict[str, np.ndarray]
    coarse: tuple[np.ndarray, ...]
    columns: CalibrationColumns


@dataclass(frozen=True)
class CohortVariables:
    """What calibration needs from the cohort. It holds no column that the call does not use.

    Attributes:
        subject: The subject of each of the cohort's rows. The fitted subjects have the first numbers, in their order.
        cell: The cell of each of the cohort's rows, among the occupied cells.
        matches: For each row of the fit, the row of the cohort that tells what is known of it.
        known: By label, the model's variables that the cohort has.
        lacking: By label, the model's other variables, on the rows of the fit.
        predictors: What `calibrate` gives.
        success: If the response is a factor, the level that counts as 1.
        is_measured: Which sampled rows have all of the model's variables. Outside a subgroup, some may not.
        selection: Which of the cohort's units were sampled and seen.
    """

    subject: np.ndarray
    cell: np.ndarray
    matches: np.ndarray
    known: dict[str, Value]
    lacking: dict[str, Value]
    predictors: CheapPredictors
    success: str | None
    is_measured: np.ndarray
    selection: WhoWasSampled


@dataclass(frozen=True)
class StudyDesign:
    """The design, from whichever argument gave it.

    Attributes:
        source: What the design was given as.
        z: Each row's level of Z, counted from 0.
        levels: The names of those levels.
        sampling: The probabilities.
        subject_count: How many subjects the study numbers, with those who were not sampled.
        by_subject: Whether subjects were sampled. Otherwise visits were.
        cells: A row for each cell, to show to the user. A bare ratio has none.
        cell_labels, cell_of_rows: For those cells, a column for each variable that defines them, and the cell of each
            sampled row.
        chosen: Who was chosen, if the call says so.
        cohort: What calibration needs; or else a sentence that says why it cannot be done.
        notes: Warnings for every estimator.
        auxiliary_notes: Warnings for those that fit the auxiliary model.
        without_auxiliary: Why no auxiliary model can be fitted, if none can.
        everyone: The cohort's rows, if there is a cohort.
        cohort_units: Its units and the sampled ones, each in its cell.
        known_chances: Each of its units' chance of being chosen, if the call gives probabilities beside it.
        sampled_clusters: If whole clusters were sampled, how many were, and how many the cohort has.
    """

    source: DesignSource
    z: Response
    levels: tuple[str, ...]
    sampling: Sampling
    by_subject: bool
    subject_count: int = 0
    cells: pd.DataFrame | None = None
    cohort: CohortVariables | str = "Calibration needs cohort=, a frame of everyone who could have been sampled."
    notes: tuple[SORWarning, ...] = ()
    auxiliary_notes: tuple[SORWarning, ...] = ()
    without_auxiliary: str | None = None
    everyone: CohortRows | None = None
    cell_labels: pd.DataFrame | None = None
    cell_of_rows: np.ndarray | None = None
    chosen: ChosenUnits | None = None
    cohort_units: Counts | None = None
    known_chances: np.ndarray | None = None
    sampled_clusters: tuple[int, int] | None = None

    @property
    def has_counts(self) -> bool:
        """Whether the probabilities are shares of a cohort's counts."""
        return self.source in ("count", "cohort")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has none of a separate cohort's columns, but for what calibration uses."""
        return vars(self) | ({} if self.everyone is None or self.everyone.is_data else {"everyone": None})


def right_side(argument: str, text: object, table: Table) -> Formula:
    """A formula that has only a right side. None stands for one with no terms."""
    formula = read_formula(Source(argument, "~ 1" if text is None else text), table.columns)  # type: ignore[arg-type]
    if formula.response is not None or formula.offsets:
        raise formula.source.error(0, 'this takes nothing on its left, and no offset. Write it as "~ x".')
    return formula
