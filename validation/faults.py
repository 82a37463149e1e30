"""Samples in which just one assumption of the fit is wrong, or none is. They are drawn with plain numpy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Column = Callable[[pd.DataFrame, np.random.Generator], Any]
TRUTH = np.array([0.2, 0.4, -0.1])
_RATIO = 8.0
_VISITS = 4


def _linear(frame: pd.DataFrame) -> pd.Series:
    return TRUTH[0] + TRUTH[1] * frame["x"] + TRUTH[2] * frame["time"]


def _normal(frame: pd.DataFrame, generator: np.random.Generator) -> pd.Series:
    return _linear(frame) + frame["noise"]


def _with_feedback(frame: pd.DataFrame, generator: np.random.Generator) -> pd.Series:
    """x follows the last visit's response, as a treatment does. The mean given the present x stays as it is."""
    innovation = generator.normal(size=len(frame))
    frame["x"] += 0.25 * np.where(frame["time"] > 0, np.roll(innovation, 1), 0)
    shared = np.repeat(generator.normal(size=len(frame) // _VISITS), _VISITS)
    return _linear(frame) + 0.7 * shared + 0.7 * innovation


@dataclass(frozen=True)
class Scenario:
    """`broken` names the assumption that is wrong. `logit` gives the log odds of Z = 1, and `changes` the fit."""

    broken: str | None
    response: Column = _normal
    logit: Callable[[pd.DataFrame], Any] = lambda frame: -2.5 + 1.2 * frame["y"]
    changes: dict[str, Any] = field(default_factory=dict)
    by_subject: bool = False

    def call(self, generator: np.random.Generator, subjects: int = 2500) -> dict[str, Any]:
        """The arguments of `sor` for one sample."""
        rows = np.arange(subjects * _VISITS)
        frame = pd.DataFrame({"id": rows // _VISITS, "time": rows % _VISITS, "x": generator.normal(size=len(rows))})
        shared = np.repeat(generator.normal(size=subjects), _VISITS)
        frame["noise"] = 0.6 * shared + 0.8 * generator.normal(size=len(rows))
        frame["y"] = self.response(frame, generator)
        z, chance = generator.random(len(rows)) < special.expit(np.asarray(self.logit(frame))), generator.random(len(rows))
        if self.by_subject:
            z, chance = np.repeat(z[::_VISITS], _VISITS), np.repeat(chance[::_VISITS], _VISITS)
        frame["z"] = 1 * z
        model = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x + time", "w2_formula": "~ 1", "family": "normal"}
        sample = frame[chance < np.where(z, 1, 1 / _RATIO)]
        return model | {"id": "id", "pi1_pi0_ratio": _RATIO, "data": sample} | self.changes


_BY_VISIT = {"w1_formula": "z ~ x * I(time > 0)", "w2_formula": "~ I(time > 0)", "CORSTR": "exchangeable"}
_COUNTS = {"family": "poisson"}

SCENARIOS = {
    "Normal, visits sampled": Scenario(None),
    "Poisson, visits sampled": Scenario(None, lambda d, g: g.poisson(np.exp(_linear(d))), changes=_COUNTS),
    "Normal, subjects sampled, exchangeable": Scenario(None, changes=_BY_VISIT, by_subject=True),
    "Overdispersed counts fitted as Poisson": Scenario(
        "distribution", lambda d, g: g.poisson(np.exp(_linear(d)) * g.gamma(8, 1 / 8, len(d))), changes=_COUNTS
    ),
    "A skewed response fitted as normal": Scenario(
        "distribution", lambda d, g: _linear(d) + (g.gamma(6, size=len(d)) - 6) / np.sqrt(6)
    ),
    "A variance that grows with time": Scenario(
        "distribution", lambda d, g: _linear(d) + d["noise"] * (0.925 + 0.05 * d["time"])
    ),
    "Z's slope in y changes with time": Scenario(
        "auxiliary model", logit=lambda d: -2.5 + (1.35 - 0.1 * d["time"]) * d["y"]
    ),
    "Z is curved in y": Scenario("auxiliary model", logit=lambda d: -2.7 + 0.8 * d["y"] + 0.3 * d["y"] ** 2),
    "The first visit is left out of the auxiliary model": Scenario(
        "auxiliary model", changes={"CORSTR": "exchangeable"}, by_subject=True
    ),
    "A covariate follows the last response": Scenario(
        "working correlation", _with_feedback, changes=_BY_VISIT, by_subject=True
    ),
    "The mean is curved in x": Scenario("mean model", lambda d, g: _normal(d, g) + 0.08 * d["x"] ** 2),
    "The effect of x changes with time": Scenario("mean model", lambda d, g: _normal(d, g) + 0.06 * d["x"] * d["time"]),
}
