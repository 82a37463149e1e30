"""The sampled distribution, f(y) * rho(y), at the quadrature's nodes: unnormalised, and a few rows at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysor.method.families import Floats
from pysor.numerics.auxiliary import Tilt
from pysor.numerics.problem import Model
from pysor.numerics.quadrature import Group, Planner
from pysor.numerics.rows import blocks, part

_CELLS = 40_000  # about so many nodes times rows at a time, so that the work stays in the processor's cache
# The tilt does not change between iterations. This much of it is kept: so many cells, or so many a row if that is more.
_KEPT_CELLS = 2_000_000
_KEPT_PER_ROW = 20


class Grid:
    """A group, with what depends on its nodes alone. `powers` are 1, t and t^2, for t = y - centre."""

    def __init__(self, group: Group, tilt: Tilt | None) -> None:
        self.group, self.t = group, group.nodes - group.centre
        self.powers = np.array([np.ones(len(self.t)), self.t, self.t * self.t])
        self.terms: Any = tilt and tilt.terms(group.nodes)
        rows = group.rows
        self.blocks: list[Any] = blocks(rows.stop) if isinstance(rows, slice) else [rows[b] for b in blocks(len(rows))]
        self.cells = len(self.t) * (rows.stop if isinstance(rows, slice) else len(rows))


@dataclass(frozen=True)
class Slab:
    """`mass` (K, rows) is exp(log f - shift) * weight * rho. `local` is where its rows lie in their block."""

    rows: Any
    local: slice
    mass: np.ndarray
    shift: Floats


@dataclass(frozen=True)
class Block:
    """Some rows of one group, with their parameters."""

    rows: Any
    grid: Grid
    mean: np.ndarray
    phi: Floats
    natural: np.ndarray
    slabs: Iterator[Slab]


class Masses:
    """The nodes are laid again whenever the parameters leave their reach."""

    def __init__(self, model: Model, tilt: Tilt | None) -> None:
        self.family, self.tilt = model.family, tilt
        self._planner = Planner(model.family, tilt, model.support)
        self._grids: list[Grid] = []
        self._rho: dict[tuple[int, int, int], np.ndarray] = {}
        self._room = np.empty(0)

    def __call__(self, mean: np.ndarray, phi: Floats) -> Iterator[Block]:
        if not self._grids or not all(grid.group.serves(mean, phi) for grid in self._grids):
            self._lay(mean, phi)
        for number, grid in enumerate(self._grids):
            group = grid.group
            shared = 0 if isinstance(phi, np.ndarray) else self.family.carrier(group.nodes, phi, group.centre)
            statistics = np.array([grid.t, group.log_weights + shared]).T
            for place, rows in enumerate(grid.blocks):
                own_mean, own_phi = mean[rows], part(phi, rows)
                natural = self.family.natural(own_mean, own_phi, group.centre)
                slabs = self._slabs((number, place), statistics, natural, own_phi)
                yield Block(rows, grid, own_mean, own_phi, natural, slabs)

    def _lay(self, mean: np.ndarray, phi: Floats) -> None:
        self._grids = [Grid(group, self.tilt) for group in self._planner.plan(mean, phi)]
        self._rho, self._room = {}, np.empty(0)  # freed before the next is made
        if self.tilt is not None:
            # One large array costs far fewer page faults than many small ones.
            most = max(_KEPT_CELLS, _KEPT_PER_ROW * len(mean))
            self._room = np.empty(min(most, sum(grid.cells for grid in self._grids)))

    def _slabs(self, key: tuple[int, int], statistics: np.ndarray, natural: np.ndarray, phi: Floats) -> Iterator[Slab]:
        grid, count = self._grids[key[0]], len(natural)
        whole = grid.blocks[key[1]]
        factors = np.empty((2, count))
        factors[0], factors[1] = natural, 1
        shift = common = None if isinstance(phi, np.ndarray) else _common_shift(statistics, natural)
        statistics = statistics - (0, common or 0)
        size = max(8, math.ceil(count / max(1, round(count * len(grid.t) / _CELLS))))
        for start in range(0, count, size):
            local = slice(start, stop := min(start + size, count))
            rows = slice(whole.start + start, whole.start + stop) if isinstance(whole, slice) else whole[local]
            mass = statistics @ factors[:, local]
            if isinstance(phi, np.ndarray):
                mass += by_row(self.family.carrier, grid.group, phi[local])
            if common is None:
                shift = mass.max(axis=0)
                mass -= shift
            np.exp(mass, out=mass)
            if self.tilt is not None:
                mass *= self._tilt(self.tilt, (*key, start), grid.terms, rows)
            yield Slab(rows, local, mass, shift)

    def _tilt(self, tilt: Tilt, key: tuple[int, int, int], terms: np.ndarray, rows: Any) -> np.ndarray:
        rho = self._rho.get(key)
        if rho is None:
            rho = tilt.rho(terms, rows)
            if rho.size <= len(self._room):
                kept, self._room = self._room[: rho.size].reshape(rho.shape), self._room[rho.size :]
                kept[:] = rho
                self._rho[key] = kept
        return rho


def _common_shift(statistics: np.ndarray, natural: np.ndarray) -> float | None:
    """One number that keeps every row's largest log mass well within range, if there is one. It saves two passes."""
    ends = np.array([[natural.min(), 1], [natural.max(), 1]]) @ statistics.T
    highest, lowest = ends.max(), np.minimum(*ends).max()
    return float(highest) if highest - lowest < 300 else None


def by_row(function: Any, group: Group, phi: np.ndarray) -> np.ndarray:
    """function(node, phi) as (K, rows), computed once for each distinct phi."""
    distinct, where = np.unique(phi, return_inverse=True)
    return function(group.nodes[:, None], distinct, group.centre)[:, where]
