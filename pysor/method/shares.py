"""Each cluster's share of the bread, found a few clusters at a time so that the memory stays small.

A cluster's rows touch few of the sampling's cells. So its share is kept on just the parameters that it touches.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pysor.method.correlation import Structure
from pysor.method.subjects import Clusters

_ENTRIES = 100_000  # how many entries of the clusters' shares are held at a time
_MOST_RUNS = 4  # where a cluster's subjects are scattered, each run costs a pass over all the rows
_ONE_RUN = 1_500_000  # so a run has at least this many parameters times rows
_FEW_TOUCHED = 8  # for so few, a dense matrix is quicker than a sparse one

# For each derivative: the name of some parameters, and the two sides of minus the derivative by them, left @ right.T.
Sides: TypeAlias = Sequence[tuple[str, Any, Any]]


@dataclass(frozen=True)
class Run:
    """Some whole clusters of a fit.

    Attributes:
        clusters: Which they are.
        pieces: Consecutive rows of whole subjects, their working correlation, and which of them are in these clusters.
        grouping: The rows that are in these clusters, by their cluster, counted from the first of the run.
    """

    clusters: slice
    pieces: Sequence[tuple[slice, Structure, np.ndarray]]
    grouping: "Grouping"

    @property
    def count(self) -> int:
        return int(self.clusters.stop - self.clusters.start)

    def gather(self, on_rows: Callable[[slice, Structure], Sides]) -> Sides:
        """An equation's derivatives on the rows of these clusters."""
        by_piece = []
        for rows, structure, is_inside in self.pieces:
            sides = on_rows(rows, structure)
            if not is_inside.all():
                inside = np.flatnonzero(is_inside)
                sides = [(by, take_rows(left, inside), take_rows(right, inside)) for by, left, right in sides]
            by_piece.append(sides)
        gathered = []
        for of_derivative in zip(*by_piece, strict=True):
            names, lefts, rights = zip(*of_derivative, strict=True)
            gathered.append((names[0], _side_by_side(lefts), _side_by_side(rights)))
        return gathered


def take_rows(matrix: Any, rows: np.ndarray) -> Any:
    """A matrix of (parameters, rows) at some of its rows. Indexing a dense one is slower, and transposes its memory."""
    return matrix.take(rows, axis=1) if isinstance(matrix, np.ndarray) else matrix[:, rows]


def _side_by_side(matrices: Sequence[Any]) -> Any:
    if len(matrices) == 1:
        return matrices[0]
    return sparse.csc_array(sparse.hstack(matrices)) if sparse.issparse(matrices[0]) else np.hstack(matrices)


def runs_of_clusters(structure: Structure, clusters: Clusters, parameters: int) -> Iterator[Run]:
    """All of the fit's clusters, in runs of about equal numbers of rows, for derivatives by so many parameters."""
    if clusters.are_subjects:
        first = 0
        for rows, run in structure.runs:
            count = len(run.subjects)
            every_row = np.ones(len(run.subjects.of_rows), dtype=bool)
            yield Run(slice(first, first + count), [(rows, run, every_row)], Grouping(run.subjects.of_rows, count))
            first += count
        return
    cluster = structure.subjects.spread(clusters.of_fitted)
    rows_before = np.append(0, np.cumsum(np.bincount(cluster)))
    run_rows = max(structure.run_rows, len(cluster) / _MOST_RUNS, _ONE_RUN / parameters)
    cuts = np.searchsorted(rows_before, np.arange(0, len(cluster), run_rows))
    for first, stop in pairwise(np.unique(np.append(cuts, clusters.fitted_count)).tolist()):
        is_inside = (cluster >= first) & (cluster < stop)
        pieces = [(rows, run, is_inside[rows]) for rows, run in structure.runs if is_inside[rows].any()]
        yield Run(slice(first, stop), pieces, Grouping(cluster[is_inside] - first, stop - first))


class Grouping:
    """Rows, by the cluster that each belongs to. There are at least `count` clusters."""

    def __init__(self, cluster: np.ndarray, count: int) -> None:
        self.cluster = cluster
        self.sizes = np.bincount(cluster, minlength=count)
        self._order = np.argsort(cluster, kind="stable")
        self._edges = np.append(0, np.cumsum(self.sizes))

    def within(self, clusters: slice) -> np.ndarray:
        """The rows of some consecutive clusters."""
        return self._order[self._edges[clusters.start] : self._edges[clusters.stop]]

    def by_size(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size of cluster: where those of that size are in `chosen`, and their rows, (clusters, size)."""
        sizes = self.sizes[chosen]
        for size in np.unique(sizes[sizes > 0]):
            places = np.flatnonzero(sizes == size)
            yield places, self._order[self._edges[chosen[places], None] + np.arange(size)]


def products(left: Any, right: Any, rows: np.ndarray) -> np.ndarray:
    """left @ right.T over each cluster's `rows`, (clusters, left's parameters, right's). A side may be sparse."""
    sides = [take_rows(side, rows.ravel()) for side in (left, right)]
    if len(rows) == 1:  # one large cluster could not be held as a dense matrix
        return _as_array(sides[0] @ sides[1].T)[None]
    left, right = (_as_array(side).T.reshape(*rows.shape, side.shape[0]) for side in sides)
    return np.asarray(left.swapaxes(1, 2) @ right)


def _as_array(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def batches(clusters: np.ndarray, parameters: int) -> Iterator[np.ndarray]:
    """The clusters, so many at a time that a square matrix for each takes little memory."""
    step = max(1, _ENTRIES // parameters**2)
    return (clusters[start : start + step] for start in range(0, len(clusters), step))


@dataclass(frozen=True)
class Block:
    """What some rows add to the bread of the equation `name`."""

    name: str
    grouping: Grouping
    derivatives: Sides

    def within(self, run: Run) -> "Block":
        rows = self.grouping.within(run.clusters)
        grouping = Grouping(self.grouping.cluster[rows] - run.clusters.start, run.count)
        derivatives = [(by, take_rows(left, rows), take_rows(right, rows)) for by, left, right in self.derivatives]
        return Block(self.name, grouping, derivatives)

    def sides(self) -> Iterator[tuple[str, Any]]:
        """Each side, with the name of its parameters."""
        for by, left, right in self.derivatives:
            yield self.name, left
            yield by, right


def shares_of_bread(
    blocks: Sequence[Block], places: Mapping[str, slice], count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The shares of `count` clusters, a batch at a time.

    Yields:
        The clusters; the k parameters that each touches, (clusters, k); and its share on those, (clusters, k, k).
        The parameters of equations that are not sparse come first, in their order.
    """
    size = max(place.stop for place in places.values())
    sparse_names = {name for block in blocks for name, side in block.sides() if sparse.issparse(side)}
    common: list[int] = []
    local_places = {}
    for name, place in places.items():
        if name not in sparse_names:
            local_places[name] = slice(len(common), len(common) + place.stop - place.start)
            common.extend(range(place.start, place.stop))
    touched = _Touched(blocks, {name: places[name] for name in sparse_names}, size, count)
    blocks = [touched.renumbered(block) for block in blocks]
    for extra in np.unique(touched.counts):
        width = len(common) + extra
        local_places |= dict.fromkeys(sparse_names, slice(len(common), width))
        trimmed = [_trimmed(block, sparse_names, extra) for block in blocks]
        for chosen in batches(np.flatnonzero(touched.counts == extra), width):
            shares = np.zeros((len(chosen), width, width))
            for block in trimmed:
                for members, rows in block.grouping.by_size(chosen):
                    for by, left, right in block.derivatives:
                        shares[members, local_places[block.name], local_places[by]] += products(left, right, rows)
            parameters = np.empty((len(chosen), width), dtype=int)
            parameters[:, : len(common)] = common
            parameters[:, len(common) :] = touched.parameters(chosen, extra)
            yield chosen, parameters, shares


def _trimmed(block: Block, names: set[str], extra: int) -> Block:
    """The block with just the first `extra` of the parameters that were renumbered."""
    derivatives = [
        (by, left[:extra] if block.name in names else left, right[:extra] if by in names else right)
        for by, left, right in block.derivatives
    ]
    return replace(block, derivatives=derivatives)


class _Touched:
    """Which parameters of the sparse equations, at these `places` in a stack of this `size`, each cluster touches."""

    def __init__(self, blocks: Sequence[Block], places: Mapping[str, slice], size: int, count: int) -> None:
        self._places = places
        self._size = size
        keys = [self._entries(block, *side)[0] for block in blocks for side in block.sides() if side[0] in places]
        self._keys = np.unique(np.concatenate([np.empty(0, dtype=int), *keys]))
        self.counts = np.bincount(self._keys // size, minlength=count)
        self._starts = np.cumsum(self.counts) - self.counts

    def _entries(self, block: Block, name: str, side: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry that is not 0: one number for its cluster and parameter, its row, and its value."""
        entries = sparse.coo_array(side)
        used = entries.data != 0
        rows = entries.col[used]
        cluster = block.grouping.cluster[rows].astype(np.int64)
        return cluster * self._size + self._places[name].start + entries.row[used], rows, entries.data[used]

    def parameters(self, chosen: np.ndarray, extra: int) -> np.ndarray:
        return self._keys[self._starts[chosen, None] + np.arange(extra)] % self._size

    def renumbered(self, block: Block) -> Block:
        """The block with each cluster's parameters counted from 0."""
        derivatives = [
            (by, self._renumbered_side(block, block.name, left), self._renumbered_side(block, by, right))
            for by, left, right in block.derivatives
        ]
        return replace(block, derivatives=derivatives)

    def _renumbered_side(self, block: Block, name: str, side: Any) -> Any:
        if name not in self._places:
            return side
        keys, rows, values = self._entries(block, name, side)
        numbers = np.searchsorted(self._keys, keys) - self._starts[keys // self._size]
        matrix = sparse.csc_array((values, (numbers, rows)), shape=(max(self.counts.max(), 1), side.shape[1]))
        return matrix.toarray() if matrix.shape[0] <= _FEW_TOUCHED else matrix
