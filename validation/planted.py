"""Errors that are planted in pysor for a moment, to show that `compare` would catch them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np

from pysor.fitting.estimators import IPW, Calibrated
from pysor.fitting.fitted import Fitted
from pysor.method.correlation import WorkingCorrelation
from pysor.method.sampling import Sampling
from pysor.method.weights import Weights


@dataclass(frozen=True)
class PlantedError:
    """`spoil` takes the right answer of the method or property `name` of `owner`, and gives a wrong one.

    `arguments` are those that a call with a cohort needs for the error to matter.
    """

    owner: type
    name: str
    spoil: Callable[[Any], Any]
    arguments: dict[str, Any]

    @contextmanager
    def in_place(self) -> Iterator[None]:
        right = getattr(self.owner, self.name)
        is_method = callable(right)
        compute = right if is_method else getattr(right, "fget", None) or right.func

        def wrong(*args: Any) -> Any:
            return self.spoil(compute(*args))

        with patch.object(self.owner, self.name, wrong if is_method else property(wrong)):
            yield


def _one_cell_off(probabilities: np.ndarray) -> np.ndarray:
    return np.where(probabilities == probabilities.min(), 0.99 * probabilities, probabilities)


def _as_known(weights: Weights) -> Weights:
    return Weights(weights.values)


def _trimmed(weights: Weights) -> Weights:
    assert weights.values is not None
    return replace(weights, values=np.minimum(weights.values, np.quantile(weights.values, 0.99)))


_IPW = {"method": "ipw"}
_CALIBRATED = {"method": "calibrated"}
PLANTED = {
    "One cell's probability is 1% too low": PlantedError(Sampling, "at_own_level", _one_cell_off, _IPW),
    "The weights are left out": PlantedError(IPW, "population_weights", lambda _: Weights(), _IPW),
    "The counted probabilities are taken as known": PlantedError(IPW, "population_weights", _as_known, _IPW),
    "The raked weights are taken as known": PlantedError(Calibrated, "population_weights", _as_known, _CALIBRATED),
    "The largest 1% of raked weights are trimmed": PlantedError(
        Calibrated, "population_weights", _trimmed, _CALIBRATED
    ),
    "The standard errors are 0.01% too small": PlantedError(
        Fitted, "errors", lambda errors: 0.9999 * errors, {"method": "naive"}
    ),
    "The working correlation is 1% too small": PlantedError(
        WorkingCorrelation, "moment_estimate", lambda alpha: 0.99 * alpha, _IPW | {"CORSTR": "exchangeable"}
    ),
}
