"""f(y) * rho(y) at the quadrature's nodes: the sampled density before it is normalised, a few rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pysor.method.families import Floats
from pysor.method.tilt import Rows, Tilt
from pysor.numerics.blocks import part, row_blocks
from pysor.numerics.problem import Model
from pysor.numerics.quadrature import Group, Planner

_CHUNK_ENTRIES = 40_000  # about so many nodes times rows at a time, so that the work stays in the processor's cache
_LEAST_CHUNK_ROWS = 8
# The tilt does not change between iterations, so it is cached: so many entries, or so many a row if that is more.
_CACHE_BUDGET = 2_000_000
_CACHE_BUDGET_PER_ROW = 20
_SAFE_LOG_RANGE = 300  # log masses that differ by less than this can share one shift without underflow


class Nodes:
    """A group of rows, with what depends on its nodes alone.

    Attributes:
        t: The nodes, less the group's centre.
        powers: 1, t and t^2, (3, nodes).
        tilt_terms: [1, h] at the nodes, (nodes, 1 + H).
        row_blocks: The group's rows, a block at a time.
    """

    def __init__(self, group: Group, tilt: Tilt | None) -> None:
        self.group, self.t = group, group.nodes - group.centre
        self.powers = np.array([np.ones(len(self.t)), self.t, self.t * self.t])
        self.tilt_terms = np.empty(0) if tilt is None else tilt.terms(group.nodes)
        rows = group.rows
        row_count = rows.stop if isinstance(rows, slice) else len(rows)
        self.row_blocks: list[Rows] = [b if isinstance(rows, slice) else rows[b] for b in row_blocks(row_count)]
        self.entries = len(self.t) * row_count


@dataclass(frozen=True)
class MassChunk:
    """`mass` (nodes, rows) is exp(log f - shift) * width * rho. `in_block` is where these rows lie in their block."""

    rows: Rows
    in_block: slice
    mass: np.ndarray
    shift: Floats


@dataclass(frozen=True)
class RowBlock:
    """Some rows that share their nodes, with their parameters, and their masses a chunk at a time."""

    rows: Rows
    nodes: Nodes
    mean: np.ndarray
    nuisance: Floats
    natural: np.ndarray
    chunks: Iterator[MassChunk]


class Masses:
    """The masses at given parameters. The nodes are chosen again whenever they no longer cover those parameters.

    With `keeps_rho`, the tilt at the nodes is cached for the next call. A single pass has no use for that memory.
    """

    def __init__(self, model: Model, tilt: Tilt | None, *, keeps_rho: bool = False) -> None:
        self.family, self.tilt, self._keeps_rho = model.family, tilt, keeps_rho
        self._planner = Planner(model.family, tilt, model.support)
        self._all_nodes: list[Nodes] = []
        self._cached_rho: dict[tuple[int, int, int], np.ndarray] = {}
        self._unused_cache = np.empty(0)

    def __call__(self, mean: np.ndarray, nuisance: Floats) -> Iterator[RowBlock]:
        if not self._all_nodes or not all(nodes.group.covers(mean, nuisance) for nodes in self._all_nodes):
            self._choose_nodes(mean, nuisance)
        for group_number, nodes in enumerate(self._all_nodes):
            group = nodes.group
            log_widths = group.log_widths
            if not isinstance(nuisance, np.ndarray):
                log_widths = log_widths + self.family.carrier(group.nodes, nuisance, group.centre)
            # A row's log mass at the nodes is this matrix times (its natural parameter, 1).
            statistics = np.array([nodes.t, log_widths]).T
            for block_number, rows in enumerate(nodes.row_blocks):
                own_mean, own_nuisance = mean[rows], part(nuisance, rows)
                natural = self.family.natural(own_mean, own_nuisance, group.centre)
                chunks = self._chunks(group_number, block_number, statistics, natural, own_nuisance)
                yield RowBlock(rows, nodes, own_mean, own_nuisance, natural, chunks)

    def free_cache(self) -> None:
        self._cached_rho, self._unused_cache = {}, np.empty(0)

    def _choose_nodes(self, mean: np.ndarray, nuisance: Floats) -> None:
        self._all_nodes = [Nodes(group, self.tilt) for group in self._planner.plan(mean, nuisance)]
        self.free_cache()  # before the next is made
        if self.tilt is not None and self._keeps_rho:
            # One large array costs far fewer page faults than many small ones.
            budget = max(_CACHE_BUDGET, _CACHE_BUDGET_PER_ROW * len(mean))
            self._unused_cache = np.empty(min(budget, sum(nodes.entries for nodes in self._all_nodes)))

    def _chunks(
        self, group_number: int, block_number: int, statistics: np.ndarray, natural: np.ndarray, nuisance: Floats
    ) -> Iterator[MassChunk]:
        nodes, count = self._all_nodes[group_number], len(natural)
        block = nodes.row_blocks[block_number]
        factors = np.empty((2, count))
        factors[0], factors[1] = natural, 1
        common_shift = None if isinstance(nuisance, np.ndarray) else _common_shift(statistics, natural)
        if common_shift is not None:
            statistics = statistics - (0, common_shift)
        chunk_count = max(1, round(count * len(nodes.t) / _CHUNK_ENTRIES))
        size = max(_LEAST_CHUNK_ROWS, math.ceil(count / chunk_count))
        for start in range(0, count, size):
            stop = min(start + size, count)
            rows = slice(block.start + start, block.start + stop) if isinstance(block, slice) else block[start:stop]
            mass = statistics @ factors[:, start:stop]
            if isinstance(nuisance, np.ndarray):
                mass += at_nodes(self.family.carrier, nodes.group, nuisance[start:stop])
            shift: Floats
            if common_shift is None:
                shift = mass.max(axis=0)
                mass -= shift
            else:
                shift = common_shift
            np.exp(mass, out=mass)
            if self.tilt is not None:
                mass *= self._rho(self.tilt, (group_number, block_number, start), nodes.tilt_terms, rows)
            yield MassChunk(rows, slice(start, stop), mass, shift)

    def _rho(self, tilt: Tilt, key: tuple[int, int, int], terms: np.ndarray, rows: Rows) -> np.ndarray:
        rho = self._cached_rho.get(key)
        if rho is None:
            rho = tilt.rho(terms, rows)
            if rho.size <= len(self._unused_cache):
                self._cached_rho[key] = self._unused_cache[: rho.size].reshape(rho.shape)
                self._cached_rho[key][:] = rho
                self._unused_cache = self._unused_cache[rho.size :]
        return rho


def _common_shift(statistics: np.ndarray, natural: np.ndarray) -> float | None:
    """One number that keeps every row's largest log mass well within range, if there is one. It saves two passes."""
    ends = np.array([[natural.min(), 1], [natural.max(), 1]]) @ statistics.T
    highest, lowest = ends.max(), np.minimum(*ends).max()
    return float(highest) if highest - lowest < _SAFE_LOG_RANGE else None


def at_nodes(
    function: Callable[[np.ndarray, Floats, float], np.ndarray], group: Group, nuisance: np.ndarray
) -> np.ndarray:
    """function(node, nuisance, centre) as (nodes, rows), computed once for each distinct value of the nuisance."""
    distinct, where = np.unique(nuisance, return_inverse=True)
    return function(group.nodes[:, None], distinct, group.centre)[:, where]
