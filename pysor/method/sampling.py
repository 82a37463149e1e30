"""How the sample was drawn: the probabilities pi(z, X_1) of equation (7).

The paper takes them as known. Where they are estimated, from the cohort's counts or from an outside prevalence, they
have an estimating equation of their own.

A unit is what was sampled: a subject, or a visit. A cell is one level of Z within one stratum.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pysor.errors import SORError
from pysor.method.sandwich import ByRow, Derivative, Equation, RowTerms, by_cell, times
from pysor.method.shares import take_rows
from pysor.method.subjects import Clusters

SAMPLING = "sampling"  # the name of the equation for estimated sampling probabilities


@dataclass(frozen=True)
class Units:
    """Some units of a study, with the subject and the cell of each.

    One entry may stand for several `copies`. So a table of counts needs just one for all the unsampled of a cell.
    """

    subject: np.ndarray
    cell: np.ndarray
    copies: np.ndarray

    def count(self, cells: int) -> np.ndarray:
        """The number of units in each of so many cells."""
        return np.bincount(self.cell, self.copies, cells)

    def redrawn(self, draws: np.ndarray) -> "Units":
        """The same in a bootstrap sample, which has each subject as many times as `draws` says."""
        return replace(self, copies=draws[self.subject].astype(float))


class Estimated(ABC):
    """Sampling probabilities that are estimated, one for each cell."""

    @property
    @abstractmethod
    def table(self) -> np.ndarray:
        """pi for each cell, (strata, levels)."""

    @property
    @abstractmethod
    def log_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The few parameters on which each cell's log pi depends, and its derivatives: both (few, levels, strata)."""

    @property
    @abstractmethod
    def equation(self) -> Equation:
        """The estimating equation of the parameters."""

    @abstractmethod
    def draw(self, clusters: Clusters, generator: np.random.Generator) -> tuple[np.ndarray, "Estimated"]:
        """How many times each of the study's subjects is in a bootstrap sample, and the estimate from that sample."""


@dataclass(frozen=True)
class Counts(Estimated):
    """pi is the number sampled over the number in the cohort. It solves the sum of S - pi over the cell's whole cohort.

    S is 1 for a unit that was sampled. The parameters are log pi, for each cell in which the cohort has anyone.

    Attributes:
        occupied: Which cells those are, (strata, levels). The units number them in that order.
        sampled, cohort: The units that were sampled, and all of the cohort's.
    """

    occupied: np.ndarray
    sampled: Units
    cohort: Units

    @cached_property
    def totals(self) -> np.ndarray:
        """The number of the cohort's units in each occupied cell."""
        return self.cohort.count(self.occupied.sum())

    @cached_property
    def table(self) -> np.ndarray:
        probabilities, totals = np.ones(self.occupied.shape), self.totals
        # A bootstrap sample may have nobody at all in a cell.
        probabilities[self.occupied] = np.where(totals > 0, self.sampled.count(len(totals)) / totals.clip(1), 1)
        if not probabilities.all():
            raise SORError("Nobody was sampled from one of the cohort's cells.")
        return probabilities

    @cached_property
    def log_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        places = (np.cumsum(self.occupied) - 1).reshape(self.occupied.shape).clip(0)
        return places.T[None], 1.0 * self.occupied.T[None]

    @property
    def equation(self) -> Equation:
        pi, sampled, cohort = self.table[self.occupied], self.sampled, self.cohort

        def terms() -> Iterator[tuple[np.ndarray, RowTerms]]:
            yield sampled.subject, RowTerms(by_cell(sampled.cell[None], 1.0, len(pi)))
            # An entry that stands for m subjects adds m times their squared score to the meat.
            yield cohort.subject, RowTerms(by_cell(cohort.cell[None], -pi[cohort.cell] * cohort.copies**0.5, len(pi)))

        return Equation(SAMPLING, np.eye(len(pi)), in_study=terms, known_bread=np.diag(pi * self.totals))

    def draw(self, clusters: Clusters, generator: np.random.Generator) -> tuple[np.ndarray, "Counts"]:
        """The whole cohort is resampled, so the size of the sample varies."""
        copies = np.ones(clusters.count)
        copies[clusters.of_subjects[self.cohort.subject]] = self.cohort.copies
        draws = generator.multinomial(int(copies.sum()), copies / copies.sum())[clusters.of_subjects]
        return draws, Counts(self.occupied, self.sampled.redrawn(draws), self.cohort.redrawn(draws))


@dataclass(frozen=True)
class Prevalence(Estimated):
    """In each stratum a share q of the sample has Z = 1, and an outside source gives the population's share p.

    Then pi_1 : pi_0 is q / p : (1 - q) / (1 - p). q solves the sum of Z - q over the sample. p is independent of the
    sample, and counts as one more subject whose influence is its standard error. The parameters are all q, then all p.

    Attributes:
        sampled: The sampled units. A unit's cell is twice its stratum, plus its Z.
        prevalence, std_error: p and its standard error, (strata,).
        gives_ratio_only: Whether pi_0 is known from elsewhere, so that only pi_1 / pi_0 is estimated.
        first_phase: Each unit's weight, if the sample was drawn from a survey. q is then the weighted share.
    """

    sampled: Units
    prevalence: np.ndarray
    std_error: np.ndarray
    gives_ratio_only: bool = False
    first_phase: np.ndarray | float = 1.0

    @cached_property
    def split(self) -> np.ndarray:
        """q, (strata,)."""
        weighted = replace(self.sampled, copies=self.sampled.copies * self.first_phase)
        sampled = weighted.count(2 * len(self.prevalence)).reshape(-1, 2)
        if not sampled.all():
            raise SORError("Nobody was sampled at one value of Z in one of the strata.")
        return sampled[:, 1] / sampled.sum(axis=1)

    @cached_property
    def table(self) -> np.ndarray:
        """pi is known only up to a factor in each stratum. Without pi_0, each stratum keeps its size in the sample."""
        q, p = self.split, self.prevalence
        table = np.column_stack([(1 - q) / (1 - p), q / p])
        return table / table[:, :1] if self.gives_ratio_only else table

    @cached_property
    def log_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        q, p = self.split, self.prevalence
        slopes = np.array([[-1 / (1 - q), 1 / q], [1 / (1 - p), -1 / p]])
        places = np.broadcast_to(np.arange(2 * len(q)).reshape(2, 1, -1), slopes.shape)
        return places, slopes - slopes[:, :1] if self.gives_ratio_only else slopes

    @property
    def equation(self) -> Equation:
        strata, (stratum, z) = np.arange(len(self.prevalence)), np.divmod(self.sampled.cell, 2)
        size = 2 * len(strata)

        def terms() -> Iterator[tuple[np.ndarray, RowTerms]]:
            in_stratum, weighted = (by_cell(stratum[None], values, size) for values in (1.0, self.first_phase))
            scores = times(weighted, z - self.split[stratum])
            yield self.sampled.subject, RowTerms(scores, [Derivative(SAMPLING, weighted, in_stratum)])
            # The outside sources are the last of the study's subjects.
            yield strata - len(strata), RowTerms(by_cell(len(strata) + strata[None], self.std_error, size))

        return Equation(SAMPLING, np.eye(size), in_study=terms, known_bread=np.diag(np.repeat([0, 1], len(strata))))

    def draw(self, clusters: Clusters, generator: np.random.Generator) -> tuple[np.ndarray, "Prevalence"]:
        p = self.prevalence
        draws = _resample(clusters, generator, left_out=len(p))
        # Drawn on the logit scale, the prevalence stays between 0 and 1.
        drawn = special.expit(generator.normal(special.logit(p), self.std_error / (p * (1 - p))))
        return draws, replace(self, sampled=self.sampled.redrawn(draws), prevalence=drawn)


@dataclass(frozen=True)
class Sampling:
    """The chance that each row had of being sampled, at each level of Z.

    Attributes:
        probabilities: pi, (levels, n).
        stratum: Each row's stratum, (n,), where the design has a table of them.
        possible: Which levels each row's stratum has at all, (levels, n). None means every level.
        estimated: How the probabilities were estimated. None means that they are known.
        knows_pi0: Whether they are known in full, or only their ratios within each stratum.
    """

    probabilities: np.ndarray
    stratum: np.ndarray | None = None
    possible: np.ndarray | None = None
    estimated: Estimated | None = None
    knows_pi0: bool = True

    @property
    def ratios(self) -> np.ndarray:
        """pi_k / pi_0, (J, n)."""
        return self.probabilities[1:] / self.probabilities[0]

    @property
    def equations(self) -> tuple[Equation, ...]:
        """No equation for known probabilities, and one for estimated ones."""
        return () if self.estimated is None else (self.estimated.equation,)

    def at_own_level(self, z: np.ndarray) -> np.ndarray:
        """The chance that each row really had, (n,)."""
        return self.probabilities[z, np.arange(len(z))]

    def with_pi0(self, pi0: np.ndarray) -> "Sampling":
        """The same ratios, with a known chance of being sampled at Z = 0."""
        estimated = self.estimated
        if isinstance(estimated, Prevalence):
            estimated = replace(estimated, gives_ratio_only=True)
        probabilities = self.probabilities / self.probabilities[0] * pi0
        return replace(self, probabilities=probabilities, estimated=estimated, knows_pi0=True)

    def slopes(self, rows: slice, by_log_pi: np.ndarray) -> dict[str, ByRow]:
        """From some rows' derivatives by each log pi_k, (levels, rows), to those by any estimated parameters."""
        if self.estimated is None or self.stratum is None:
            return {}
        (places, slopes), stratum = self.estimated.log_slopes, self.stratum[rows]
        places, values, size = places[..., stratum], slopes[..., stratum] * by_log_pi, int(places.max()) + 1
        return {SAMPLING: by_cell(places.reshape(-1, len(stratum)), values.reshape(-1, len(stratum)), size)}

    def slopes_of_ratios(self, rows: slice, by_log_ratios: np.ndarray) -> dict[str, ByRow]:
        """The same from the derivatives by each log(pi_k / pi_0), (J, rows)."""
        return self.slopes(rows, np.vstack([-by_log_ratios.sum(axis=0), by_log_ratios])) if self.estimated else {}

    def take(self, rows: np.ndarray) -> "Sampling":
        stratum, possible = (None if own is None else own[..., rows] for own in (self.stratum, self.possible))
        if self.probabilities.strides[1] == 0:  # one stratum's probabilities stand for every row, and need no copies
            probabilities = np.broadcast_to(self.probabilities[:, :1], (len(self.probabilities), len(rows)))
        else:
            probabilities = take_rows(self.probabilities, rows)
        return replace(self, probabilities=probabilities, stratum=stratum, possible=possible)

    def draw(self, clusters: Clusters, generator: np.random.Generator) -> tuple[np.ndarray, "Sampling"]:
        """How many times each of the study's subjects is in a bootstrap sample, and the probabilities that it gives."""
        if self.estimated is None:
            return _resample(clusters, generator), self
        draws, estimated = self.estimated.draw(clusters, generator)
        return draws, self.with_estimate(estimated)

    def with_estimate(self, estimated: Estimated | None) -> "Sampling":
        """The probabilities under a bootstrap sample's estimate of them."""
        if estimated is None or self.estimated is None:
            return self
        # Taken as a change, the new estimate keeps any multiple that a sensitivity analysis has applied.
        change = (estimated.table / self.estimated.table)[self.stratum].T
        return replace(self, probabilities=self.probabilities * change, estimated=estimated)

    def with_multiple(self, multiple: float, level: int, rows: np.ndarray | slice) -> "Sampling":
        """The same, with the chance at one level of Z multiplied in some rows."""
        probabilities = self.probabilities.copy()
        probabilities[level, rows] *= multiple
        return replace(self, probabilities=probabilities)


def _resample(clusters: Clusters, generator: np.random.Generator, left_out: int = 0) -> np.ndarray:
    """How many times each subject is drawn, when all the clusters but the last few are drawn with replacement."""
    count = clusters.count - left_out
    return np.bincount(generator.integers(count, size=count), minlength=clusters.count)[clusters.of_subjects]
