"""The cells of a design: each combination of Z and the strata, matched between the sample and a table or a cohort."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data import column_doubts
from pysor.data.response import Response
from pysor.errors import ModelWarning, SORError, SORWarning, listing, shareable
from pysor.formula.codes import sorted_codes
from pysor.formula.values import Factor, Matrix, Value, as_factor
from pysor.method.sampling import Counts, Sampling, Units
from pysor.study.design import DesignSource, SampledRows, StudyDesign

_AS_NUMBERS = {"FALSE": "0", "TRUE": "1"}  # so that a logical column matches a 0/1 one


@dataclass(frozen=True)
class Cells:
    """The cells that occur in the sample or in the other frame, in the order of their levels.

    Attributes:
        labels: A row for each cell, and a column for each variable that defines them.
        of_sample: The cell of each row of the fit.
        of_other: The cell of each row of the table or the cohort.
    """

    labels: pd.DataFrame
    of_sample: np.ndarray
    of_other: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def name(self, cell: int | np.integer) -> str:
        return self._names[cell]

    @cached_property
    def _names(self) -> list[str]:
        parts = [[f"{name} = {label}" for label in labels] for name, labels in self.labels.items()]
        return [", ".join(own) for own in zip(*parts, strict=True)] or ["everyone"]

    def groups(self, names: Collection[str]) -> np.ndarray:
        """For each cell, the number of its combination of these variables."""
        return _combined([self.labels[name].cat.codes.to_numpy(np.intp) for name in names], len(self))


def cross(variables: Mapping[str, tuple[Value, Value]], sample_count: int, other_count: int) -> Cells:
    """The cells that the variables define. Each is given on the sample and on the other frame, with none missing."""
    factors = {name: _joined(name, *pair) for name, pair in variables.items()}
    cells = _combined([factor.codes for factor in factors.values()], sample_count + other_count)
    if cells.max() >= limits.SAMPLING_CELLS:
        raise SORError(
            f"{listing(variables)} make {cells.max() + 1:,} cells, and the limit is {limits.SAMPLING_CELLS:,}. "
            "Give only what the sampling used, in the groups that it used."
        )
    example = np.empty(cells.max() + 1, dtype=np.intp)
    example[cells] = np.arange(len(cells))
    columns = {name: pd.Categorical.from_codes(f.codes[example], list(f.levels)) for name, f in factors.items()}
    return Cells(pd.DataFrame(columns, pd.RangeIndex(len(example))), cells[:sample_count], cells[sample_count:])


def _joined(name: str, in_sample: Value, in_other: Value) -> Factor:
    """One factor for the sample's rows and then the other frame's, with the sample's levels first."""
    factors = []
    for value in (in_sample, in_other):
        if isinstance(value, Matrix):
            raise SORError(f"{name} has several columns, so it cannot define the cells of a design.")
        if isinstance(value, np.ndarray) and len(distinct := pd.unique(value)) > limits.SAMPLING_CELLS:
            raise SORError(f"{name} has {len(distinct):,} values. Cut it into the groups that the sampling used.")
        factor = as_factor(value)
        factors.append(replace(factor, levels=tuple(_AS_NUMBERS.get(level, level) for level in factor.levels)))
    _refuse_other_spelling(name, *factors)
    levels = tuple(dict.fromkeys([*factors[0].levels, *factors[1].levels]))
    return Factor(np.concatenate([factor.with_levels(levels).codes for factor in factors]), levels)


def _combined(codes: list[np.ndarray], count: int) -> np.ndarray:
    """0, 1, ... for each combination of the codes, with the first varying slowest."""
    combined = np.zeros(count, dtype=np.intp)
    for own in codes:
        combined = sorted_codes(combined * (own.max() + 1) + own)[0]
    return combined


@dataclass(frozen=True)
class CellLayout:
    """The cells as a table of strata by levels of Z. Levels and strata of which nobody was sampled are left out.

    Attributes:
        cells: The cells.
        stratum, level: Each cell's place in the table, or -1.
        z_name, level_names: The name of Z, and that of each level.
        sampled: The units that were sampled.
        by_subject: Whether the units are subjects.
        notes: A warning if the response, given as a stratum, was made part of Z.
    """

    cells: Cells
    stratum: np.ndarray
    level: np.ndarray
    z_name: str
    level_names: tuple[str, ...]
    sampled: Units
    by_subject: bool
    notes: tuple[SORWarning, ...]

    @property
    def fitted(self) -> np.ndarray:
        """The number of units in the fit from each cell."""
        return self.sampled.count(len(self.cells)).astype(np.int64)

    @property
    def units(self) -> str:
        return "subjects" if self.by_subject else "visits"

    def as_table(self, values: np.ndarray) -> np.ndarray:
        """A value for each cell as (strata, levels), with 0 where there is no such cell."""
        table = np.zeros((self.stratum.max() + 1, len(self.level_names)))
        placed = (self.stratum >= 0) & (self.level >= 0)
        table[self.stratum[placed], self.level[placed]] = values[placed]
        return table

    def check_counts(self, counts: np.ndarray, source: str) -> list[SORWarning]:
        """Hold the numbers fitted against the cohort's `counts`, which come from the argument `source`."""
        fitted = self.fitted
        if (too_many := fitted > counts).any():
            cell = too_many.argmax()
            raise SORError(
                f"More were sampled than there were: the cell {self.cells.name(cell)} has {fitted[cell]:,} "
                f"{self.units} in the fit, but {counts[cell]:,.0f} in {source}, which must count the sampled too."
            )
        if (unsampled := (fitted == 0) & (counts > 0)).any():
            cell = unsampled.argmax()
            raise SORError(
                f"Nobody in the fit stands for the cell {self.cells.name(cell)}, which has {counts[cell]:,.0f} "
                f"{self.units} in {source}. Merge it with a cell that was sampled at the same rate, or take it out of "
                f"{source} if the study is not about it."
            )
        lone = [self.cells.name(cell) for cell in np.flatnonzero((fitted == 1) & (counts > 1))]
        if not lone:
            return []
        return [
            shareable(
                ModelWarning(
                    f"Only one was sampled from the cell {'; '.join(lone[:3])}. The spread within such a cell cannot "
                    "be estimated, so the standard errors can be too small."
                ),
                "Very few were sampled from a cell, so the standard errors can be too small.",
            )
        ]

    def counts(self, cohort: Units) -> Counts:
        """The estimate from all of the cohort's units, none of which is in a cell where nobody was sampled."""
        units = (replace(own, cell=self.among_occupied(own.cell)) for own in (self.sampled, cohort))
        return Counts(self.as_table(self.fitted) > 0, *units)

    def among_occupied(self, cell: np.ndarray) -> np.ndarray:
        """Cells as `Counts` numbers them: only those with someone in the fit, and in the order of the table."""
        occupied = self.as_table(self.fitted) > 0
        return (np.cumsum(occupied) - 1).reshape(occupied.shape)[self.stratum, self.level][cell]

    def design(
        self,
        source: DesignSource,
        probabilities: np.ndarray,
        counts: np.ndarray | None,
        estimated: Counts | None,
    ) -> StudyDesign:
        """The design in which each cell has these probabilities, where 0 marks a cell that has nobody."""
        table, stratum = self.as_table(probabilities), self.stratum[self.cells.of_sample]
        possible = table > 0
        # An empty cell's probability is never used. It takes a value that keeps the ratios in their range.
        table = np.where(possible, table, table.max(axis=1, keepdims=True))
        by_row = table[stratum].T.copy() if len(table) > 1 else np.broadcast_to(table.T, (table.size, len(stratum)))
        sampling = Sampling(by_row, stratum, None if possible.all() else possible[stratum].T, estimated)
        shown = {} if counts is None else {"count": counts.astype(np.int64)}
        shown |= {"fitted": self.fitted, "probability": probabilities}
        is_shown = probabilities > 0
        return StudyDesign(
            source=source,
            z=Response(self.z_name, self.level[self.cells.of_sample].astype(float)),
            levels=self.level_names,
            sampling=sampling,
            by_subject=self.by_subject,
            subject_count=0 if estimated is None else int(estimated.cohort.subject.max()) + 1,
            cells=pd.DataFrame(shown, [self.cells.name(cell) for cell in range(len(self.cells))])[is_shown],
            cell_labels=self.cells.labels[is_shown],
            cell_of_rows=(np.cumsum(is_shown) - 1)[self.cells.of_sample],
            auxiliary_notes=self.notes,
        )


def lay_out_cells(cells: Cells, sampled: SampledRows, of_response: Collection[str], by_subject: bool) -> CellLayout:
    """`of_response` names those of the strata that are functions of the response.

    The auxiliary model allows only covariates as strata, so those become part of Z.
    """
    of_response = of_response if sampled.z_name else ()
    in_z = [sampled.z_name, *of_response] if sampled.z_name else []
    is_sampled = np.bincount(cells.of_sample, minlength=len(cells)) > 0
    level = _numbered_if_sampled(cells.groups(in_z), is_sampled)
    stratum = _numbered_if_sampled(cells.groups([name for name in cells.labels if name not in in_z]), is_sampled)
    examples = cells.labels[in_z].iloc[[int(np.argmax(level == k)) for k in range(level.max() + 1)]]
    names = tuple(".".join(row) for row in examples.to_numpy())
    if len(names) < 2 and sampled.z_name:
        raise SORError(
            f"Z ({sampled.z_name}) is {names[0]} in every row. The sample must have at least two of its levels. "
            "Z, on the left of w1_formula, is a variable by which the sample was drawn. If there was none, leave "
            "w1_formula out."
        )
    if len(names) > limits.Z_LEVELS:
        raise SORError(
            f"Z ({sampled.z_name}) has {len(names):,} levels, and the limit is {limits.Z_LEVELS}. Cut it into the "
            "groups that the sampling used, and give any covariates that it used as strata."
        )
    z_name, notes = sampled.z_name, []
    if of_response:
        z_name = f"interaction({', '.join(in_z)})"
        notes.append(
            shareable(
                ModelWarning(
                    f"The sampling depends on the response, so the auxiliary model takes Z to be {z_name}. To say so "
                    f"yourself, write that on the left of w1_formula, and leave {' and '.join(of_response)} out of "
                    "the strata."
                )
            )
        )
    units = sampled.units(cells.of_sample, by_subject)
    return CellLayout(cells, stratum, level, z_name, names, units, by_subject, tuple(notes))


def _numbered_if_sampled(groups: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The groups numbered afresh from 0, with -1 for any that has no sampled cell."""
    has_sample = np.bincount(groups, sampled) > 0
    return np.where(has_sample, np.cumsum(has_sample) - 1, -1)[groups]


def _refuse_other_spelling(name: str, in_data: Factor, in_design: Factor) -> None:
    """Raise if the design lacks a level of Z or of a stratum only because it spells it otherwise."""
    for level, phrase in column_doubts.other_spellings(in_design, in_data):
        if level not in in_design.used_levels():
            raise SORError(f"For {name}, the table of the design has {phrase}. Spell them alike.")
