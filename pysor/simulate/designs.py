"""The sampling designs of the paper's Section 4. Each unit is drawn independently, with a known probability."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pysor.data.arguments import number
from pysor.errors import SORError
from pysor.simulate.populations import Pool, generator_of


class Design(ABC):
    """A rule for sampling. Its samples gain the columns `ratio` and `pi0`, for `sor` and `ipw`."""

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
        """One sample from a `Population` or a `Cohort`."""
        if not isinstance(source, Pool):
            raise SORError('A design draws from a Population or a Cohort. Wrap a frame as Cohort(frame, marker="z").')
        generator = generator_of(seed)
        return self._sample(source, source._draw(generator), generator)

    def _sample(self, source: Pool, drawn: dict[str, np.ndarray], generator: np.random.Generator) -> pd.DataFrame:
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
        rows = np.flatnonzero(generator.random(len(cells)) < chances.ravel()[cells])
        strata = strata[rows]
        if self._by_subject:
            chosen, rows = clusters.select(rows)
            strata = chosen.spread(strata)
        columns = {name: column.array[rows] for name, column in source._data.items()}
        columns |= {name: column[rows] for name, column in drawn.items()}
        columns[source._z] = z[rows].astype(int)
        return pd.DataFrame(columns | {"ratio": (chances[:, 1] / chances[:, 0])[strata], "pi0": chances[strata, 0]})


@dataclass(frozen=True)
class _EqualShares(Design):
    n: float

    def __post_init__(self) -> None:
        number("n", self.n, 0)

    def _probabilities(self, counts: np.ndarray) -> np.ndarray:
        sizes = counts if self._uses_z else counts.sum(axis=1, keepdims=True)
        if sizes.min() < (share := self.n / sizes.size):
            raise SORError(
                f"{self!r} wants {share:.4g} subjects from each of its {sizes.size} strata, but one has only "
                f"{sizes.min():,}. Lower n, or use a larger population."
            )
        return np.broadcast_to(share / sizes, counts.shape)


@dataclass(frozen=True)
class SRS(_EqualShares):
    """Simple random sampling of about `n` subjects."""


@dataclass(frozen=True)
class ES(_EqualShares):
    """Exposure sampling: about `n` subjects, split equally over the values of the column or columns `by`."""

    by: str | Sequence[str]


@dataclass(frozen=True)
class AVS(_EqualShares):
    """Auxiliary variable sampling: about `n` subjects, split equally between Z = 0 and Z = 1."""

    _uses_z: ClassVar[bool] = True


@dataclass(frozen=True)
class EAVS(_EqualShares):
    """Exposure and auxiliary variable sampling: about `n` subjects, split equally over Z and `by`."""

    by: str | Sequence[str]
    _uses_z: ClassVar[bool] = True


@dataclass(frozen=True)
class Visits(Design):
    """Observation-level sampling: each row is drawn with probability `pi1` if Z = 1, and `pi0` if not."""

    pi1: float
    pi0: float
    _by_subject: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, chance in vars(self).items():
            if number(name, chance, 0) > 1:
                raise SORError(f"{name} is a probability, and must be at most 1, not {chance:g}.")

    def _probabilities(self, counts: np.ndarray) -> np.ndarray:
        return np.array([[self.pi0, self.pi1]])
