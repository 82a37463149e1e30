"""Random streams that coincide neither with each other nor with the user's.

People make covariates with `np.random.default_rng(seed)` and give the same seed to a simulation. If the responses came
from that stream too, they would copy the covariates.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysor.data.arguments import whole_number


@dataclass(frozen=True)
class Streams:
    """A seed and what it is used for. Each different `path` gives an independent stream."""

    seed: int
    path: tuple[str | int, ...] = ()

    @classmethod
    def from_seed(cls, seed: Any, *path: str | int) -> "Streams":
        """A generator of the user's gives a seed and moves on, so that its own numbers are never used."""
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**63))
        return cls(whole_number("seed", seed, 0), path)

    def within(self, *path: str | int) -> "Streams":
        return Streams(self.seed, self.path + path)

    def generator(self, *path: str | int) -> np.random.Generator:
        digest = hashlib.sha256(ascii(("pysor", *map(str, self.path + path))).encode()).digest()
        key = np.frombuffer(digest, dtype="<u4").tolist()
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
