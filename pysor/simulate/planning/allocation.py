"""The best number to sample from each cell: the least variance for a budget, or the least cost for a variance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysor.errors import SORError
from pysor.simulate.planning.precision import Precision

PrecisionOf = Callable[[np.ndarray], Precision]  # of the sizes
_HALVINGS = 60
_ROUNDING = 1e-9
_FAILED = 1e6  # how many times worse than the start a design counts as, if its equations have no solution


@dataclass(frozen=True)
class Search:
    """How finely to search: the step of the numerical derivatives by log size, and the gain at which to stop."""

    step: float
    tolerance: float
    most_steps: int


FINE = Search(step=1e-7, tolerance=1e-12, most_steps=200)  # where the variance is a formula
COARSE = Search(step=0.02, tolerance=1e-3, most_steps=12)  # where each variance takes a fit


def scaled_until(
    is_enough: Callable[[np.ndarray], bool], shares: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The least multiple of the shares that is enough, with each size held between its `least` and its `most`."""
    low, high = np.log(_ROUNDING * (most / shares).min()), np.log((most / shares).max())
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if is_enough(np.clip(np.exp(middle) * shares, least, most)):
            high = middle
        else:
            low = middle
    return np.clip(np.exp(high) * shares, least, most)


def whole_numbers(sizes: np.ndarray, price: np.ndarray, budget: float) -> np.ndarray:
    """The sizes rounded down, and then up for as long as the budget lasts, the largest remainders first."""
    whole = np.floor(sizes + _ROUNDING)
    for cell in np.argsort(whole - sizes):
        if whole[cell] < sizes[cell] - _ROUNDING and price @ whole + price[cell] <= budget * (1 + _ROUNDING):
            whole[cell] += 1
    return whole


@dataclass(frozen=True)
class Goal(ABC):
    """What a plan is to achieve. The first contrasts of a `Precision` are those that it is for.

    Attributes:
        least, most: The bounds of each cell's size.
        price: What one unit costs in each cell.
        variances: A variance for each of those contrasts, against which its own is measured.
    """

    least: np.ndarray
    most: np.ndarray
    price: np.ndarray
    variances: np.ndarray

    @abstractmethod
    def scaled(self, shares: np.ndarray, precision: Precision) -> np.ndarray:
        """Sizes in these proportions, as far as the bounds allow, that just meet the goal."""

    @abstractmethod
    def finished(self, sizes: np.ndarray, precision_of: PrecisionOf) -> np.ndarray:
        """Whole numbers in about these proportions that meet the goal."""

    @abstractmethod
    def _loss(self, sizes: np.ndarray, relative: Callable[[np.ndarray], np.ndarray]) -> float:
        """What is to be least. `relative` gives the relative variances of any sizes."""

    @abstractmethod
    def _slack(self, sizes: np.ndarray, relative: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What must not be negative."""

    def relative(self, sizes: np.ndarray, precision: Precision) -> np.ndarray:
        return precision.variance(sizes)[: len(self.variances)] / self.variances

    def equal_split(self, sizes: np.ndarray) -> np.ndarray:
        """The same number from each cell, as far as the cells allow, at the price of these sizes."""
        spent, ones = float(self.price @ sizes), np.ones(len(sizes))
        equal = scaled_until(lambda own: self.price @ own >= spent, ones, ones, self.most)
        return whole_numbers(equal, self.price, spent)

    def neyman(self, precision: Precision) -> np.ndarray:
        """Neyman's allocation: in proportion to a cell's count times its spread, over the root of its price.

        It is the best one for IPW and for calibration, unless several contrasts must each reach a power.
        """
        spread = precision.of_cells[:, : len(self.variances)] @ (1 / self.variances)
        shares = np.sqrt(precision.available * spread / self.price)
        return self.scaled(np.maximum(shares, _ROUNDING * shares.max() or 1), precision)

    def best(self, precision_of: PrecisionOf, start: np.ndarray, search: Search) -> np.ndarray:
        """The best sizes that a search from `start` finds."""
        from scipy import optimize

        at_start = self.relative(start, precision_of(start))

        def relative(sizes: np.ndarray) -> np.ndarray:
            try:
                return self.relative(sizes, precision_of(sizes))
            except SORError:
                return _FAILED * at_start

        if (self.least == self.most).all():
            return start
        # In these units the loss curves about equally along every cell, so that few steps are needed.
        units = np.sqrt(self.price @ start / (self.price * start))

        def sizes_at(point: np.ndarray) -> np.ndarray:
            return start * np.exp(units * point)

        found = optimize.minimize(
            lambda point: self._loss(sizes_at(point), relative),
            np.zeros(len(start)),
            method="SLSQP",
            bounds=optimize.Bounds(np.log(self.least / start) / units, np.log(self.most / start) / units),
            constraints={"type": "ineq", "fun": lambda point: self._slack(sizes_at(point), relative)},
            options={"eps": search.step / units.mean(), "ftol": search.tolerance, "maxiter": search.most_steps},
        )
        try:
            sizes = sizes_at(found.x)
            precision = precision_of(sizes)
        except SORError:
            return start
        sizes = self.scaled(sizes, precision)
        is_better = self._loss(sizes, lambda own: self.relative(own, precision)) < self._loss(start, relative)
        return sizes if is_better else start


@dataclass(frozen=True)
class LeastVariance(Goal):
    """The least mean of the relative variances that the budget can buy."""

    budget: float

    def scaled(self, shares: np.ndarray, precision: Precision) -> np.ndarray:
        return scaled_until(lambda sizes: self.price @ sizes >= self.budget, shares, self.least, self.most)

    def finished(self, sizes: np.ndarray, precision_of: PrecisionOf) -> np.ndarray:
        return whole_numbers(sizes, self.price, self.budget)

    def _loss(self, sizes: np.ndarray, relative: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(np.log(relative(sizes).mean()))

    def _slack(self, sizes: np.ndarray, relative: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.log([self.budget / (self.price @ sizes)])


@dataclass(frozen=True)
class LeastCost(Goal):
    """The least cost at which no relative variance is above 1."""

    def scaled(self, shares: np.ndarray, precision: Precision) -> np.ndarray:
        return scaled_until(lambda sizes: self.relative(sizes, precision).max() <= 1, shares, self.least, self.most)

    def finished(self, sizes: np.ndarray, precision_of: PrecisionOf) -> np.ndarray:
        # New sizes change the precision a little, so they are judged afresh until they do meet the goal.
        whole = self._rounded(sizes, precision_of(sizes))
        while self.relative(whole, precision_of(whole)).max() > 1 and (whole < self.most).any():
            whole = np.maximum(whole, self._rounded(whole, precision_of(whole)))
        return whole

    def _rounded(self, shares: np.ndarray, precision: Precision) -> np.ndarray:
        sizes = self.scaled(shares, precision)
        whole = np.floor(sizes + _ROUNDING)
        for cell in np.argsort(whole - sizes):
            if whole[cell] < self.most[cell] and self.relative(whole, precision).max() > 1:
                whole[cell] += 1
        return whole

    def _loss(self, sizes: np.ndarray, relative: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(np.log(self.price @ sizes))

    def _slack(self, sizes: np.ndarray, relative: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return -np.log(relative(sizes))
