"""The link function g of the population model, mu_P = g^-1(X' beta): equation (1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

_EDGE = 1e-13  # keeps a probability off 0 and 1, where its variance vanishes
_LEAST_LOG = -200  # keeps a mean off 0 under the log link


@dataclass(frozen=True)
class Link:
    """A link function.

    Attributes:
        name: The name that `link=` takes.
        forward: g, from the mean to the linear predictor eta.
        inverse: From eta to the mean and d mean / d eta.
        saturates: Whether the mean nears a bound as eta runs off to infinity.
    """

    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    saturates: bool


def _exponential(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.exp(np.maximum(eta, _LEAST_LOG))
    return mean, mean


def _logistic(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.clip(1 / (1 + np.exp(-eta)), _EDGE, 1 - _EDGE)
    return mean, mean * (1 - mean)


def _normal(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    eta = np.clip(eta, special.ndtri(_EDGE), -special.ndtri(_EDGE))
    return special.ndtr(eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)


def _gumbel(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hazard = np.clip(np.exp(eta), _EDGE, -np.log(_EDGE))
    return -np.expm1(-hazard), hazard * np.exp(-hazard)


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mean: mean, lambda eta: (eta, np.ones_like(eta)), False),
        Link("log", np.log, _exponential, True),
        Link("logit", special.logit, _logistic, True),
        Link("probit", special.ndtri, _normal, True),
        Link("cloglog", lambda mean: np.log(-np.log1p(-mean)), _gumbel, True),
        Link("inverse", lambda mean: 1 / mean, lambda eta: (1 / eta, -1 / eta**2), False),
        Link("inverse_squared", lambda mean: mean**-2.0, lambda eta: (eta**-0.5, -0.5 * eta**-1.5), False),
    )
}
