"""Responses that follow their family exactly, and markers that follow a logistic auxiliary model exactly.

SOR is valid only if both hold. A marker that is drawn from the first response is not logistic in the later ones. So a
marker at entry is drawn first. Each response then comes from f(y) P(z | y), scaled to 1, through a normal copula.
"""

from functools import cache

import numpy as np
from scipy import optimize, special, stats

WAVES = 5
ARM_EFFECT = 0.4
TIME_EFFECT = 0.1
INTERCEPTS = {"normal": 0.0, "binomial": -1.2, "poisson": -0.3}

_TYPICAL_MEAN = {"normal": 0.4, "binomial": 0.3, "poisson": 1.1}
_TYPICAL_SPREAD = {"normal": 1.0, "binomial": 0.5, "poisson": 1.2}
_STEP = 0.02
_SUPPORT = {"normal": np.arange(-8, 10, _STEP), "binomial": np.arange(2.0), "poisson": np.arange(40.0)}
_MARKER_INTERCEPT = -1.2
_MARKER_SLOPE = 1.2
_LATER_MARKER_SLOPE = 0.6


def severity(family: str, y: np.ndarray) -> np.ndarray:
    """The response on a scale that the families share. It is linear in y, so a model that has y is true."""
    return (y - _TYPICAL_MEAN[family]) / _TYPICAL_SPREAD[family]


def marker_chance(family: str, y: np.ndarray) -> np.ndarray:
    """P(Z = 1 | y), for a marker that is read beside the response."""
    return special.expit(_MARKER_INTERCEPT + _MARKER_SLOPE * severity(family, y))


def draw_entry_marker(family: str, start: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Z for each subject, whose linear predictor at the first wave is `start`."""
    starts, group = np.unique(start, return_inverse=True)
    shares = np.array([_marked_share(family, value) for value in starts])
    return (generator.random(len(start)) < shares[group]).astype(int)


def responses_at(family: str, start: np.ndarray, latent: np.ndarray, entry_marker: np.ndarray | None) -> np.ndarray:
    """The responses, (subjects, waves), whose normal scores given the covariates and any marker are `latent`."""
    ranks = special.ndtr(latent)
    support = _SUPPORT[family]
    y = np.empty_like(latent)
    for value in np.unique(start):
        for z in (None,) if entry_marker is None else (0, 1):
            group = np.flatnonzero((start == value) & (entry_marker == z))
            for wave in range(WAVES):
                below = _distribution_function(family, value, wave, z)
                if family == "normal":
                    y[group, wave] = np.interp(ranks[group, wave], below, support + _STEP / 2)
                else:
                    y[group, wave] = support[np.searchsorted(below, ranks[group, wave])]
    return y


def _masses(family: str, predictor: float) -> np.ndarray:
    support = _SUPPORT[family]
    if family == "normal":
        return _STEP * stats.norm.pdf(support, predictor)
    if family == "binomial":
        return stats.bernoulli.pmf(support, special.expit(predictor))
    return stats.poisson.pmf(support, np.exp(predictor))


@cache
def _marked_share(family: str, start: float) -> float:
    return float(_masses(family, start) @ marker_chance(family, _SUPPORT[family]))


@cache
def _distribution_function(family: str, start: float, wave: int, z: int | None) -> np.ndarray:
    masses = _masses(family, start + TIME_EFFECT * wave)
    if z is not None:
        tilt = (_LATER_MARKER_SLOPE if wave else _MARKER_SLOPE) * severity(family, _SUPPORT[family])
        # The share with Z = 1 is the same at every wave, and that fixes the wave's intercept.
        share = _marked_share(family, start)
        intercept = optimize.brentq(lambda value: masses @ special.expit(value + tilt) - share, -10, 10)
        chance = special.expit(intercept + tilt)
        masses = masses * (chance if z else 1 - chance)
    below = masses.cumsum()
    return below / below[-1]
