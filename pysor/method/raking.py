"""Calibrated weights: those of the sampling, raked until the sample has the cohort's totals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysor.errors import SORError
from pysor.method.sampling import Units
from pysor.method.sandwich import ByRow, Derivative, Equation, RowTerms, by_cell, times
from pysor.method.subjects import totals
from pysor.method.weights import Redraw, WeightFactor, Weights

CELLS, RAKING = "cells", "raking"  # the names of the equations for kappa and lambda
_STEPS = 100
_HALVINGS = 40
_RAKED = 1e-9  # the largest change in a log weight at which raking stops
_ROUNDING = 1e-12


def _times(units: Units, weights: Weights) -> Units:
    return units if weights.values is None else replace(units, copies=units.copies * weights.values)


def _or_one(sums: np.ndarray) -> np.ndarray:
    """As divisors. In a bootstrap sample, those of an empty cell are 0."""
    return np.where(sums > 0, sums, 1)


@dataclass(frozen=True)
class Raking:
    """w = exp(kappa + a' lambda), with a kappa for each cell, and variables a that are known for every unit.

    The equations are the sums over the cohort of S w - 1 in each cell, and of (S w - 1) a. S is 1 for a sampled unit.
    They take the place of the equation for the cohort's counts. That the variables were themselves estimated does not
    matter in a large sample, because the equations have mean 0 whatever they are.

    Attributes:
        sampled, cohort: The units that were sampled, and all of the cohort's.
        of_sampled, of_cohort: a for each of those, (variables, units).
        unit: Which of the sampled units each sampled row belongs to.
        names: What each variable is, for messages.
        nonresponse: If nonresponse has a model, its factor v. The equations then have v w in place of w.
        chances: The sampled units' known probabilities, if the cells do not give them. w is then divided by these.
        first_phase: If the cohort was itself a weighted sample, the weights of the sampled units and of all of its
            units. Each unit's terms in the equations are multiplied by its weight. w does not include it.
    """

    sampled: Units
    cohort: Units
    of_sampled: np.ndarray
    of_cohort: np.ndarray
    unit: np.ndarray
    names: tuple[str, ...]
    nonresponse: WeightFactor | None = None
    chances: np.ndarray | None = None
    first_phase: tuple[Weights, Weights] = (Weights(), Weights())

    def weights(self, places: np.ndarray, redraw: Redraw | None) -> Weights:
        unit = self.unit[places]
        if redraw is not None:
            sampled, cohort = self._weighted(self.sampled.redrawn(redraw.draws), self.cohort.redrawn(redraw.draws))
            return Weights(self._solve(_times(sampled, self._for_nonresponse(redraw)), cohort)[unit])
        equations = self._equation(CELLS, self._in_cells(self.sampled.cell)), self._equation(RAKING, self.of_sampled)
        return Weights(self.raked[unit], (lambda rows: self._log_slopes(unit[rows]),), equations)

    @cached_property
    def unraked(self) -> np.ndarray:
        """w for each sampled unit where lambda is 0."""
        return self._scaled_to_cells(*self._units)

    def moved_scores(self) -> dict[str, ByRow]:
        """By equation, each sampled unit's score as one of the cohort, times the share by which its weight moved."""
        moved = (self.raked / self.unraked - 1) * self._weighted(self.sampled, self.cohort)[0].copies
        return {CELLS: times(self._in_cells(self.sampled.cell), -moved), RAKING: -moved * self.of_sampled}

    def _weighted(self, sampled: Units, cohort: Units) -> tuple[Units, Units]:
        return _times(sampled, self.first_phase[0]), _times(cohort, self.first_phase[1])

    @cached_property
    def _units(self) -> tuple[Units, Units]:
        """The sampled units and the cohort's, with every weight but w in their copies."""
        return self._weighted(_times(self.sampled, self._start), self.cohort)

    @cached_property
    def raked(self) -> np.ndarray:
        """w for each sampled unit."""
        return self._solve(*self._units)

    @cached_property
    def _start(self) -> Weights:
        return self._for_nonresponse(None)

    def _for_nonresponse(self, redraw: Redraw | None) -> Weights:
        """v for each sampled unit."""
        if self.nonresponse is None:
            return Weights()
        return self.nonresponse.weights(np.unique(self.unit, return_index=True)[1], redraw)

    def _in_cells(self, cell: np.ndarray) -> ByRow:
        return by_cell(cell[None], 1.0, self.sampled.cell.max() + 1)

    def _log_slopes(self, units: np.ndarray | slice) -> dict[str, ByRow]:
        return {CELLS: self._in_cells(self.sampled.cell[units]), RAKING: self.of_sampled[:, units]}

    def _equation(self, name: str, variables: ByRow) -> Equation:
        def terms() -> Iterator[tuple[np.ndarray, RowTerms]]:
            sampled, cohort = self._units
            scores = times(variables, self.raked * sampled.copies)
            log_slopes = self._log_slopes(slice(None)) | dict(self._start.log_slopes(slice(None)))
            derivatives = [Derivative(by, -scores, slopes) for by, slopes in log_slopes.items()]
            yield sampled.subject, RowTerms(scores, derivatives)
            of_cohort = self._in_cells(cohort.cell) if name == CELLS else self.of_cohort
            yield cohort.subject, RowTerms(times(of_cohort, -cohort.copies))

        return Equation(name, np.eye(variables.shape[0]), in_study=terms)

    def _scaled_to_cells(self, sampled: Units, cohort: Units) -> np.ndarray:
        """w where lambda is 0."""
        cell = sampled.cell
        sizes = cohort.count(cell.max() + 1)
        unscaled = np.ones(len(cell)) if self.chances is None else 1 / self.chances
        return np.asarray(unscaled * (sizes / _or_one(np.bincount(cell, sampled.copies * unscaled, len(sizes))))[cell])

    def _solve(self, sampled: Units, cohort: Units) -> np.ndarray:
        """Given lambda, kappa just scales each cell to its size. So Newton's method need only find lambda.

        It minimises the sum over cells of size * log(the cell's sum of exp(a' lambda)), less lambda' (the total of a).
        """
        cell, copies, sizes = sampled.cell, sampled.copies, cohort.count(sampled.cell.max() + 1)
        a, wanted, divisor = self.of_sampled, self.of_cohort @ cohort.copies, _or_one(sizes)
        weights = start = self._scaled_to_cells(sampled, cohort)
        for _ in range(_STEPS):
            mass = copies * weights
            centred, shortfall = a - (totals(a * mass, cell) / divisor)[:, cell], wanted - a @ mass
            information = (centred * mass) @ centred.T
            units = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
            step = units * np.linalg.lstsq(information * np.outer(units, units), units * shortfall, rcond=_ROUNDING)[0]
            for _ in range(_HALVINGS):
                change = np.where(copies > 0, step @ centred, 0)
                growth = np.log1p(np.bincount(cell, mass * np.expm1(change)) / divisor)
                if sizes @ growth - step @ shortfall <= _ROUNDING * sizes.sum():
                    break
                step /= 2
            else:
                break
            weights = weights * np.exp(change - growth[cell])
            if np.abs(change).max() < _RAKED:
                break
        missed = np.abs(wanted - a @ (copies * weights)) / np.maximum(np.abs(a) @ (copies * start), 1e-300)
        if not (missed.max(initial=0) < _RAKED and np.abs(change).max() < _RAKED):
            raise SORError(
                "Raking has no solution: no positive weights make the sample's totals match the cohort's. "
                f"The furthest off is {self.names[np.nan_to_num(missed).argmax()]}. The sample has too few units like "
                "some part of the cohort. Merge rare levels, simplify calibrate, or use method='ipw'. If cohort has a "
                "code such as -99 for what was not measured, make it missing."
            )
        return weights
