"""The sampling designs of the paper's Section 4. Each unit is drawn independently, with a known probability."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pysor.data.arguments import number
from pysor.errors import SORError
from pysor.simulate.populations import Pool
from pysor.simulate.streams import Streams


class Design(ABC):
    """A rule for sampling: the base of `SRS`, `ES`, `AVS`, `EAVS` and `Visits`.

    Examples:
        >>> isinstance(simulate.AVS(400), simulate.Design)
        True
    """

    _by_subject: ClassVar[bool] = True
    _uses_z: ClassVar[bool] = False

    @property
    def _strata(self) -> tuple[str, ...]:
        by = getattr(self, "by", ())
        return (by,) if isinstance(by, str) else tuple(by)

    @abstractmethod
    def _probabilities(self, counts: np.ndarray) -> np.ndarray:
        """From the number of units in each stratum at Z = 0 and Z = 1, (strata, 2), the chance of each."""

    def draw(self, source: Pool, seed: Any = 0) -> pd.DataFrame:
        """Draw one sample.

        Args:
            source: A `Population` or a `Cohort`.
            seed: A whole number, or a numpy generator.

        Returns:
            The sampled rows, sorted by subject. They gain Z, the sampling ratio `ratio` for `sor`, and `pi0`, the
            probability of being sampled at Z = 0, for `ipw`.

        Examples:
            >>> people = simulate.panel(5000, visits=3, x=0.3)
            >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
            >>> list(simulate.AVS(400).draw(population, seed=1))
            ['id', 'time', 'x', 'y', 'z', 'ratio', 'pi0']
        """
        if not isinstance(source, Pool):
            raise SORError('A design draws from a Population or a Cohort. Wrap a frame as Cohort(frame, marker="z").')
        streams = Streams.from_seed(seed, "sample")
        return self._sample(source, source._draw(streams), streams)[0]

    def _sample(self, source: Pool, drawn: dict[str, np.ndarray], streams: Streams) -> tuple[pd.DataFrame, np.ndarray]:
        """A sample, and which of the source's rows it holds."""
        if taken := {"ratio", "pi0"} & {*source._data, *drawn}:
            raise SORError(f"The data already has a column {min(taken)!r}, which the sample needs. Rename it.")
        if self._by_subject and self._uses_z and not source._by_subject:
            raise SORError(
                f"{type(self).__name__} samples subjects, but Z is by observation. Use Visits, or level='subject'."
            )
        clusters, z = source._clusters, drawn[source._z]
        strata = source._stratum_codes(self._strata, self._by_subject)
        cells = 2 * strata + (z[clusters.edges[:-1]] if self._by_subject else z)
        chances = self._probabilities(np.bincount(cells, minlength=2 * strata.max() + 2).reshape(-1, 2))
        # The number of units is in the stream's name, so that a sample of a sample may have the same seed.
        generator = streams.generator("selection", len(cells))
        rows = np.flatnonzero(generator.random(len(cells)) < chances.ravel()[cells])
        strata = strata[rows]
        if self._by_subject:
            chosen, rows = clusters.select(rows)
            strata = chosen.spread(strata)
        columns = {name: column.array[rows] for name, column in source._data.items()}
        columns |= {name: column[rows] for name, column in drawn.items()}
        columns[source._z] = z[rows].astype(int)
        columns["ratio"] = chances[strata, 1] / chances[strata, 0]
        columns["pi0"] = chances[strata, 0]
        return pd.DataFrame(columns), rows


@dataclass(frozen=True)
class _EqualShares(Design):
    n: float

    def __post_init__(self) -> None:
        number("n", self.n, 0)

    def _probabilities(self, counts: np.ndarray) -> np.ndarray:
        sizes = counts if self._uses_z else counts.sum(axis=1, keepdims=True)
        share = self.n / sizes.size
        if sizes.min() < share:
            raise SORError(
                f"{self!r} wants {share:.4g} subjects from each of its {sizes.size} strata, but one has only "
                f"{sizes.min():,}. Lower n, or use a larger population."
            )
        return np.broadcast_to(share / sizes, counts.shape)


@dataclass(frozen=True)
class SRS(_EqualShares):
    """Simple random sampling of subjects.

    Args:
        n: The expected number of subjects in the sample.

    Examples:
        >>> people = simulate.panel(5000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> simulate.SRS(400).draw(population)["pi0"].unique().tolist()
        [0.08]
    """


@dataclass(frozen=True)
class ES(_EqualShares):
    """Exposure sampling: subjects split equally over the values of one or more covariates.

    Args:
        n: The expected number of subjects in the sample.
        by: The name of a column, or several names. They must not change within a subject.

    Examples:
        >>> people = simulate.panel(5000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> print(f"{simulate.ES(2000, by='x').draw(population)['x'].mean():.1f}")
        0.5
    """

    by: str | Sequence[str]


@dataclass(frozen=True)
class AVS(_EqualShares):
    """Auxiliary variable sampling: subjects split equally between Z = 0 and Z = 1.

    Args:
        n: The expected number of subjects in the sample.

    Examples:
        >>> people = simulate.panel(5000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> print(f"{simulate.AVS(1200).draw(population)['z'].mean():.1f}")
        0.5
    """

    _uses_z: ClassVar[bool] = True


@dataclass(frozen=True)
class EAVS(_EqualShares):
    """Exposure and auxiliary variable sampling: subjects split equally over Z and one or more covariates.

    Args:
        n: The expected number of subjects in the sample.
        by: The name of a column, or several names. They must not change within a subject.

    Examples:
        >>> people = simulate.panel(5000, visits=3, x=0.3)
        >>> population = simulate.Population(people, "y ~ x", [-1, 0.5], marker="plogis(-3 + 3 * y)")
        >>> simulate.EAVS(400, by="x").draw(population)["ratio"].nunique()
        2
    """

    by: str | Sequence[str]
    _uses_z: ClassVar[bool] = True


@dataclass(frozen=True)
class Visits(Design):
    """Observation-level sampling: each row is drawn by itself, with a probability that depends on its Z.

    Args:
        pi1: The probability of drawing a row with Z = 1.
        pi0: The probability of drawing a row with Z = 0.

    Examples:
        >>> cohort = simulate.Cohort(data[["id", "symptoms"]], marker="symptoms > 2", level="observation")
        >>> simulate.Visits(pi1=1, pi0=0.25).draw(cohort)["ratio"].unique().tolist()
        [4.0]
    """

    pi1: float
    pi0: float
    _by_subject: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, chance in vars(self).items():
            if number(name, chance, 0) > 1:
                raise SORError(f"{name} is a probability, and must be at most 1, not {chance:g}.")

    def _probabilities(self, counts: np.ndarray) -> np.ndarray:
        return np.array([[self.pi0, self.pi1]])
