"""Samples in which just one assumption of the fit is wrong, or none is. They are drawn with plain numpy.

In each, the best-fitting model of the population has the coefficients TRUTH.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pysor

Response = Callable[[pd.DataFrame, np.random.Generator, float], Any]  # the last argument is the strength of the fault
TRUTH = np.array([0.2, 0.4, -0.1])
_RATIO = 8.0
_SUBJECTS, _VISITS = 2500, 4


def _linear(frame: pd.DataFrame) -> pd.Series:
    return TRUTH[0] + TRUTH[1] * frame["x"] + TRUTH[2] * frame["time"]


def _normal(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    return _linear(frame) + frame["noise"]


def _counts(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> np.ndarray:
    dispersion = 0.07 * strength
    frailty = generator.gamma(1 / dispersion, dispersion, len(frame)) if strength else 1
    return generator.poisson(np.exp(_linear(frame)) * frailty)


def _zero_inflated(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> np.ndarray:
    share = 0.065 * strength
    return generator.poisson(np.exp(_linear(frame)) / (1 - share)) * (generator.random(len(frame)) > share)


def _skewed(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    shape = 4 / strength**2
    return _linear(frame) + (generator.gamma(shape, size=len(frame)) - shape) / np.sqrt(shape)


def _in_two_groups(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    """x is a subject's exposure, yes or no, and the exposed vary more."""
    frame["x"] = np.repeat(1.0 * (generator.random(len(frame) // _VISITS) < 0.4), _VISITS)
    return _linear(frame) + frame["noise"] * (1 + 0.06 * strength * frame["x"])


def _at_visit_before(frame: pd.DataFrame, values: Any) -> np.ndarray:
    return np.where(frame["time"] > 0, np.roll(values, 1), 0)


def _confounded(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    """x has a larger effect between subjects than within them. The mean given the present x stays as it is."""
    usual = np.repeat(generator.normal(size=len(frame) // _VISITS), _VISITS)
    frame["x"] = (frame["x"] + usual) / np.sqrt(2)
    return _normal(frame, generator, strength) + 0.062 * strength * (usual - frame["x"] / np.sqrt(2))


def _with_feedback(frame: pd.DataFrame, generator: np.random.Generator, strength: float) -> pd.Series:
    """x follows the last visit's response, as a treatment does. The mean given the present x stays as it is."""
    innovation = generator.normal(size=len(frame))
    frame["x"] += 0.11 * strength * _at_visit_before(frame, innovation)
    shared = np.repeat(generator.normal(size=len(frame) // _VISITS), _VISITS)
    return _linear(frame) + 0.7 * shared + 0.7 * innovation


@dataclass(frozen=True)
class MissingTerm:
    """The `changes` that give the model the one term that it lacks, and that term's `table` and `row`."""

    table: str
    changes: dict[str, Any]
    row: int = -1

    def p_value(self, call: dict[str, Any]) -> float:
        """The Wald test of that term. In large samples, no two-sided test of the same level has more power."""
        data = call["data"]
        x = data.groupby("id")["x"]
        data = data.assign(x_next=x.shift(-1).fillna(0), x_before=x.shift(1).fillna(0), x_usual=x.transform("mean"))
        table = getattr(pysor.sor(**call | self.changes | {"data": data}), self.table)()
        return float(table["p_value"].iloc[self.row])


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
    missing: MissingTerm | None = None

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


def _by_subject(response: Response, term: str) -> Scenario:
    missing = MissingTerm("tidy", {"y_formula": f"y ~ x + time + {term}"})
    return Scenario("working correlation", response, changes=_BY_VISIT, by_subject=True, missing=missing)


SCENARIOS = {
    "Normal, visits sampled": Scenario(None, strengths=(0,)),
    "Poisson, visits sampled": Scenario(None, _counts, changes=_POISSON, strengths=(0,)),
    "Normal, subjects sampled, exchangeable": Scenario(None, changes=_BY_VISIT, by_subject=True, strengths=(0,)),
    "Overdispersed counts fitted as Poisson": Scenario("distribution", _counts, changes=_POISSON),
    "Zero-inflated counts fitted as Poisson": Scenario("distribution", _zero_inflated, changes=_POISSON),
    "A skewed response fitted as normal": Scenario("distribution", _skewed),
    "A variance that grows with time": Scenario(
        "distribution",
        lambda d, g, s: _linear(d) + d["noise"] * (1 + 0.025 * s * (d["time"] - 1.5)),
        missing=MissingTerm("dispersion_table", {"dispersion_formula": "~ time"}),
    ),
    "A larger variance in the exposed": Scenario(
        "distribution", _in_two_groups, missing=MissingTerm("dispersion_table", {"dispersion_formula": "~ x"})
    ),
    "Z is curved in y": Scenario(
        "auxiliary model",
        logit=lambda d, s: -2.5 + 1.2 * d["y"] + 0.135 * s * ((d["y"] - 0.7) ** 2 - 1),
        missing=MissingTerm("auxiliary_table", {"hfunc": "poly(y, 2)"}),
    ),
    "Z's slope in y changes with time": Scenario(
        "auxiliary model",
        logit=lambda d, s: -2.5 + (1.2 - 0.075 * s * (d["time"] - 1.5)) * d["y"],
        missing=MissingTerm("auxiliary_table", {"w2_formula": "~ time"}),
    ),
    "The auxiliary model leaves out x": Scenario(
        "auxiliary model",
        logit=lambda d, s: -2.5 + 1.2 * d["y"] + 0.26 * s * d["x"],
        changes={"w1_formula": "z ~ time"},
        missing=MissingTerm("auxiliary_table", {"w1_formula": "z ~ time + x"}, row=-2),
    ),
    "The auxiliary model leaves out the first visit": Scenario(
        "auxiliary model", changes={"CORSTR": "exchangeable"}, by_subject=True, strengths=(1,)
    ),
    "A covariate follows the last response": _by_subject(_with_feedback, "x_next"),
    "A covariate acts on the next response too": _by_subject(
        lambda d, g, s: _normal(d, g, s) + 0.115 * s * _at_visit_before(d, d["x"]), "x_before"
    ),
    "A covariate acts more between subjects than within": _by_subject(_confounded, "x_usual"),
    "The mean is curved in x": Scenario(
        "mean model",
        lambda d, g, s: _normal(d, g, s) + 0.08 * s * (d["x"] ** 2 - 1),
        missing=MissingTerm("tidy", {"y_formula": "y ~ x + time + I(x^2)"}),
    ),
    "The effect of x changes with time": Scenario(
        "mean model",
        lambda d, g, s: _normal(d, g, s) + 0.155 * s * d["x"] * (d["time"] - 1.5),
        missing=MissingTerm("tidy", {"y_formula": "y ~ x * time"}),
    ),
}
