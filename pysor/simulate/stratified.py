"""A design with any size or probability in each cell."""

from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.arguments import flag
from pysor.data.table import Table
from pysor.errors import SORError, memory_guard, suggest
from pysor.simulate.cell_tables import CellTable, cell_name
from pysor.simulate.designs import (
    Design,
    Selection,
    Shortfall,
    cells_of_units,
    lottery,
    report_shortfalls,
    rows_of_units,
)
from pysor.simulate.populations import Pool
from pysor.simulate.streams import Streams


class Stratified(Design):
    """Stratified sampling, with any size or probability in each cell.

    The units are subjects if Z and the strata are constant within subjects. With `level="observation"` in the source,
    or with a stratum that changes over time, they are visits.

    Args:
        cells: A frame or mapping with a row for each cell. It has a column for Z and for each stratum, and either
            `n`, the number to sample, or `probability`. A cell that is a little short of its `n` is taken whole,
            with a warning. One that is far short is an error.
        exact: Whether each cell gives just that number. Otherwise each unit is drawn by itself, and the sizes vary.
        counts: Whether the analysis in a `study` knows how many the cohort has in each cell. Otherwise it knows only
            the probabilities.

    Attributes:
        cells: That table, as a frame.

    Examples:
        >>> people = simulate.panel(5000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> design = simulate.Stratified({"z": [0, 1], "n": [150, 250]}, exact=True)
        >>> design.draw(population).groupby("z")["id"].nunique().tolist()
        [150, 250]
    """

    def __init__(self, cells: Any, *, exact: bool = False, counts: bool = True) -> None:
        self._table = table = CellTable.read("cells", cells, ("n", "probability"))
        self._exact, self._counts = flag("exact", exact), flag("counts", counts)
        if table.kind == "probability":
            table.require(table.values <= 1, "It must be at most 1.")
        elif self._exact:
            table.require(table.values % 1 == 0, "With exact=True it must be a whole number.")

    @property
    def cells(self) -> pd.DataFrame:
        """Return the design's table.

        Returns:
            A row for each cell, with its `n` or its `probability`.

        Examples:
            >>> simulate.Stratified({"z": [0, 1], "n": [150, 250]}).cells["n"].tolist()
            [150, 250]
        """
        values = self._table.values
        is_whole = self._table.kind == "n" and (values % 1 == 0).all()
        return self._table.labels.assign(**{self._table.kind: values.astype(np.int64 if is_whole else float)})

    def __repr__(self) -> str:
        options = (", exact=True" if self._exact else "") + ("" if self._counts else ", counts=False")
        return f"Stratified({self.cells.to_dict('list')}{options})"

    @memory_guard()
    def draw(self, source: Any, seed: Any = 0, *, id: str | None = "id") -> pd.DataFrame:
        """Draw one sample. From a real cohort's frame, this is the list of people to invite.

        Args:
            source: A `Population` or a `Cohort`; or a frame of everyone, with the columns that name the cells.
            seed: A whole number, or a numpy generator.
            id: For a frame, the column of subjects. With None, each row is a subject.

        Returns:
            The sampled rows, with the `probability` that each had. Those of a frame keep its order and its index.
            Those of a source gain Z, and for a yes/no Z also `ratio` and `pi0`.

        Examples:
            >>> design = simulate.Stratified({"referred": [0, 1], "n": [30, 50]}, exact=True)
            >>> design.draw(data, seed=1)["id"].nunique()
            80
        """
        if isinstance(source, Pool):
            return super().draw(source, seed)
        table = Table(source, "source")
        frame = pd.DataFrame({name: table.raw(name) for name in table.columns})
        if "probability" in frame:
            raise SORError("The frame already has a column 'probability', which the sample needs. Rename it.")
        units = _subjects(table, id, len(frame))
        table_rows = self._table.rows_for(frame, needed=np.ones(len(frame), dtype=bool))
        first_rows = np.unique(units, return_index=True)[1]
        if (table_rows != table_rows[first_rows][units]).any():
            units = first_rows = np.arange(len(frame))  # the cells change within subjects, so visits are drawn
        chosen, chances, shortfalls = self._choose(table_rows[first_rows], Streams.from_seed(seed, "sample"))
        report_shortfalls(shortfalls)
        return frame.assign(probability=chances[table_rows])[chosen[units]]

    @property
    def _uses_counts(self) -> bool:
        return self._counts

    def _strata(self, source: Pool) -> tuple[str, ...]:
        return tuple(name for name in self._table.labels if name != source._z)

    def _design_columns(self, source: Pool) -> tuple[str, ...]:
        return ("ratio", "pi0", "probability") if source._marker.levels is None else ("probability",)

    def _select(self, source: Pool, drawn: dict[str, np.ndarray], streams: Streams) -> Selection:
        by = self._strata(source)
        by_subject = source._samples_subjects(by)
        cells, counts = cells_of_units(source, drawn, by, by_subject)
        if self._counts and not by_subject:
            check_cells_hold_visits(source, cells)
        table_rows = self._table.rows_for(source._cell_labels(by), needed=counts.ravel() > 0)
        chosen, chances, shortfalls = self._choose(table_rows[cells], streams)
        rows, strata = rows_of_units(source, chosen, by, by_subject)
        # The chance in a cell that has nobody is never used.
        by_cell = np.where(table_rows >= 0, chances[table_rows], 1).reshape(counts.shape)
        return Selection(rows, strata, by_cell, counts, by_subject, shortfalls)

    def _choose(self, table_rows: np.ndarray, streams: Streams) -> tuple[np.ndarray, np.ndarray, tuple[Shortfall, ...]]:
        """From each unit's row of the table: whether it is sampled, the chance for each row, and any shortfalls."""
        table = self._table
        counts = np.bincount(table_rows, minlength=len(table.values))
        chances, shortfalls = table.values, []
        if table.kind == "n":
            chances = np.minimum(table.values / np.maximum(counts, 1), 1)
            for row in np.flatnonzero(table.values > counts).tolist():
                shortfalls.append(Shortfall(cell_name(table.labels, row), table.values[row], counts[row]))
        numbers = lottery(streams, len(table_rows))
        if not self._exact:
            return numbers < chances[table_rows], chances, tuple(shortfalls)
        sizes = np.maximum(np.rint(chances * counts), 1)
        chosen = rank_in_cell(numbers, table_rows) < sizes[table_rows]
        return chosen, sizes / np.maximum(counts, 1), tuple(shortfalls)


def rank_in_cell(numbers: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each number's rank, from 0, among those of its cell."""
    order, counts = np.lexsort((numbers, cells)), np.bincount(cells)
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[cells[order]]
    return ranks


def check_cells_hold_visits(source: Pool, cells: np.ndarray) -> None:
    """`sor` takes a cohort's units to be subjects if no subject changes cell, and its counts would then be wrong."""
    if source._subjects.sizes.max() > 1 and source._subjects.is_constant(cells):
        raise SORError(
            "The source has level='observation', but Z and the strata never change within a subject. To sample "
            "subjects use level='subject'. To sample visits, use a Stratified design with counts=False."
        )


def _subjects(table: Table, id: str | None, row_count: int) -> np.ndarray:
    """0, 1, ... for the subject of each row."""
    if not row_count:
        raise SORError("source has no rows.")
    if id is None:
        return np.arange(row_count)
    if id not in table.names:
        raise SORError(
            f"The frame has no column {id!r}.{suggest(id, table.names)} Name the column of subjects with id=, or give "
            "id=None if each row is a subject."
        )
    codes = vectors.subject_codes(table.vector(id, "id", {}))[0]
    if (codes < 0).any():
        raise SORError(f"Each row needs its id, but {id!r} is missing in {(codes < 0).sum():,}.")
    return np.unique(codes, return_inverse=True)[1]
