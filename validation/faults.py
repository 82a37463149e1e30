"""Samples in which just one assumption of the fit is wrong, or none is. They are drawn with plain numpy.

In each, the best-fitting model of the population has the coefficients TRUTH.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Response = Callable[[pd.DataFrame, np.random.Generator, float], Any]  # the last argument is the strength of the fault
TRUTH = np.array([0.2, 0.4, -0.1])
_RATIO = 8.0
_SUBJECTS, _VISITS = 2500, 4


def _linear(frame: pd.DataFrame) -> pd.Series:
    return TRUTH[0] + TRUTH[1] * frame["x"] + TRUTH[2] * frame["time"]


def _normal(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    return _linear(frame) + frame["noise"]


def _counts(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> np.ndarray:
    dispersion = 0.075 * strength
    frailty = generator.gamma(1 / dispersion, dispersion, len(frame)) if strength else 1
    return generator.poisson(np.exp(_linear(frame)) * frailty)


def _skewed(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    shape = 6 / strength**2
    return _linear(frame) + (generator.gamma(shape, size=len(frame)) - shape) / np.sqrt(shape)


def _with_feedback(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    """x follows the last visit's response, as a treatment does. The mean given the present x stays as it is."""
    innovation = generator.normal(size=len(frame))
    frame["x"] += 0.13 * strength * np.where(frame["time"] > 0, np.roll(innovation, 1), 0)
    shared = np.repeat(generator.normal(size=len(frame) // _VISITS), _VISITS)
    return _linear(frame) + 0.7 * shared + 0.7 * innovation


@dataclass(frozen=True)
class Scenario:
    """`broken` names the assumption that is wrong. `logit` gives the log odds of Z = 1, and `changes` the fit.

    At strength 1, a fault biases some estimate by about one standard error.
    """

    broken: str | None
    response: Response = _normal
    logit: Callable[[pd.DataFrame, float], Any] = lambda frame, strength: -2.5 + 1.2 * frame["y"]
    changes: dict[str, Any] = field(default_factory=dict)
    by_subject: bool = False
    strengths: tuple[float, ...] = (1, 2)

    def draw(self, generator: np.random.Generator, strength: float) -> dict[str, Any]:
        """The arguments of `sor` for one sample."""
        rows = np.arange(_SUBJECTS * _VISITS)
        frame = pd.DataFrame({"id": rows // _VISITS, "time": rows % _VISITS, "x": generator.normal(size=len(rows))})
        shared = np.repeat(generator.normal(size=_SUBJECTS), _VISITS)
        frame["noise"] = 0.6 * shared + 0.8 * generator.normal(size=len(rows))
        frame["y"] = self.response(frame, generator, strength)
        z = generator.random(len(rows)) < special.expit(np.asarray(self.logit(frame, strength)))
        chance = generator.random(len(rows))
        if self.by_subject:
            z, chance = np.repeat(z[::_VISITS], _VISITS), np.repeat(chance[::_VISITS], _VISITS)
        frame["z"] = 1 * z
        model = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x + time", "w2_formula": "~ 1", "family": "normal"}
        sample = frame[chance < np.where(z, 1, 1 / _RATIO)]
        return model | {"id": "id", "pi1_pi0_ratio": _RATIO, "data": sample} | self.changes


_BY_VISIT = {"w1_formula": "z ~ x * I(time > 0)", "w2_formula": "~ I(time > 0)", "CORSTR": "exchangeable"}
_POISSON = {"family": "poisson"}

SCENARIOS = {
    "Normal, visits sampled": Scenario(None, strengths=(0,)),
    "Poisson, visits sampled": Scenario(None, _counts, changes=_POISSON, strengths=(0,)),
    "Normal, subjects sampled, exchangeable": Scenario(None, changes=_BY_VISIT, by_subject=True, strengths=(0,)),
    "Overdispersed counts fitted as Poisson": Scenario("distribution", _counts, changes=_POISSON),
    "A skewed response fitted as normal": Scenario("distribution", _skewed),
    "A variance that grows with time": Scenario(
        "distribution", lambda d, g, s: _linear(d) + d["noise"] * (1 + 0.025 * s * (d["time"] - 1.5))
    ),
    "Z is curved in y": Scenario(
        "auxiliary model", logit=lambda d, s: -2.5 + 1.2 * d["y"] + 0.11 * s * ((d["y"] - 0.7) ** 2 - 1)
    ),
    "Z's slope in y changes with time": Scenario(
        "auxiliary model", logit=lambda d, s: -2.5 + (1.2 - 0.1 * s * (d["time"] - 1.5)) * d["y"]
    ),
    "The auxiliary model leaves out the first visit": Scenario(
        "auxiliary model", changes={"CORSTR": "exchangeable"}, by_subject=True, strengths=(1,)
    ),
    "A covariate follows the last response": Scenario(
        "working correlation", _with_feedback, changes=_BY_VISIT, by_subject=True
    ),
    "The mean is curved in x": Scenario("mean model", lambda d, g, s: _normal(d, g, s) + 0.08 * s * (d["x"] ** 2 - 1)),
    "The effect of x changes with time": Scenario(
        "mean model", lambda d, g, s: _normal(d, g, s) + 0.12 * s * d["x"] * (d["time"] - 1.5)
    ),
}
