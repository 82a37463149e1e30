"""Studies whose truth is known, drawn with plain numpy. Each function returns the data and the design of one study.

Subjects have three visits at the times 0, 1 and 2, and half of them have x = 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

VISITS = 3
LINEAR = np.array([0.2, 0.4, -0.1])  # the coefficients of y ~ x + time
LOGISTIC = np.array([-1.0, 0.5, 0.2])
EXPOSURE_EFFECT = 0.5
TAIL_CHANCES = np.array([0.3, 0.1, 0.9])  # low, middle and high
OUTSIDE_SURVEY = 500  # people in each stratum
_SHARED = np.sqrt(0.5)  # the part of a latent response that is the subject's, so that its correlation is 0.5
Study = dict[str, Any]  # arguments of `sor`


def _cohort(generator: np.random.Generator, subjects: int) -> pd.DataFrame:
    """`latent` is a standard normal response, and `score` is a cheap measure of the subject's part of it."""
    own = generator.normal(size=subjects)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), VISITS),
            "time": np.tile(np.arange(VISITS), subjects),
            "x": np.repeat(generator.integers(2, size=subjects), VISITS),
            "latent": _SHARED * (np.repeat(own, VISITS) + generator.normal(size=subjects * VISITS)),
            "score": np.repeat(0.8 * own + 0.6 * generator.normal(size=subjects), VISITS),
        }
    )


def _predictor(people: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
    return np.asarray(coefficients[0] + coefficients[1] * people["x"] + coefficients[2] * people["time"])


def _yes_no(people: pd.DataFrame, logits: np.ndarray) -> np.ndarray:
    return 1 * (special.ndtr(people["latent"].to_numpy()) > special.expit(-logits))


def _subjects_drawn(generator: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    return np.repeat(generator.random(len(chances) // VISITS), VISITS) < chances


def _visits_in_three_strata(generator: np.random.Generator) -> pd.DataFrame:
    """A normal response, and at each visit a Z that follows a multinomial logit in it."""
    people = _cohort(generator, 2500)
    people["y"] = y = _predictor(people, LINEAR) + people["latent"].to_numpy()
    logits = np.column_stack([-2 - 1.5 * y, np.zeros(len(y)), -2.5 + 1.5 * y])
    people["z"] = z = (logits + generator.gumbel(size=logits.shape)).argmax(axis=1)
    people["sampled"] = generator.random(len(z)) < TAIL_CHANCES[z]
    return people


def three_strata(generator: np.random.Generator) -> Study:
    people = _visits_in_three_strata(generator)
    return {"data": people[people["sampled"]], "sampling": {"z": [0, 1, 2], "probability": TAIL_CHANCES}}


def three_strata_as_two(generator: np.random.Generator) -> Study:
    """The same study with both tails as Z = 1, at the share of them that was sampled."""
    people = _visits_in_three_strata(generator)
    people["z"] = 1 * (people["z"] != 1)
    ratio = people["sampled"][people["z"] == 1].mean() / TAIL_CHANCES[1]
    return {"data": people[people["sampled"]], "pi1_pi0_ratio": ratio}


def bands_of_the_response(generator: np.random.Generator) -> Study:
    people = _cohort(generator, 2500)
    people["y"] = _predictor(people, LINEAR) + people["latent"]
    people["z"] = z = np.digitize(people["y"], [-0.8, 1.5])
    sampled = generator.random(len(z)) < TAIL_CHANCES[z]
    return {"data": people[sampled], "sampling": {"z": [0, 1, 2], "probability": TAIL_CHANCES}}


def _fixed_numbers(people: pd.DataFrame, subjects_a_cell: int) -> pd.DataFrame:
    """The subjects are in random order, so the first of each cell are a random sample of it."""
    return people.groupby(["x", "z"]).head(subjects_a_cell * VISITS)


def counted_cohort(generator: np.random.Generator) -> Study:
    people = _cohort(generator, 4000)
    people["y"], people["z"] = _yes_no(people, _predictor(people, LOGISTIC)), np.digitize(people["score"], [-0.5, 1.0])
    counts = people[people["time"] == 0].groupby(["x", "z"]).size().reset_index(name="count")
    return {"data": _fixed_numbers(people, 200), "sampling": counts}


def outside_prevalence(generator: np.random.Generator) -> Study:
    people = _cohort(generator, 4000)
    people["y"], people["z"] = _yes_no(people, _predictor(people, LOGISTIC)), 1 * (people["score"] > special.ndtri(0.8))
    estimate = generator.binomial(OUTSIDE_SURVEY, 0.2, size=2) / OUTSIDE_SURVEY
    errors = np.sqrt(estimate * (1 - estimate) / OUTSIDE_SURVEY)
    return {"data": _fixed_numbers(people, 300), "sampling": {"x": [0, 1], "prevalence": estimate, "se": errors}}


def prevalence_taken_as_exact(generator: np.random.Generator) -> Study:
    study = outside_prevalence(generator)
    del study["sampling"]["se"]
    return study


def _two_phases(people: pd.DataFrame, sampled: np.ndarray, expensive: str) -> Study:
    return {"data": people[sampled], "cohort": people.drop(columns=["latent", expensive])}


def expensive_response(generator: np.random.Generator) -> Study:
    people = _cohort(generator, 4000)
    quantiles, means = special.ndtr(people["latent"].to_numpy()), np.exp(_predictor(people, LINEAR))
    people["z"] = z = np.digitize(people["score"], [-1.0, 1.0])
    sampled = _subjects_drawn(generator, np.array([0.3, 0.15, 0.7])[z])
    people["y"] = np.nan
    people.loc[sampled, "y"] = stats.poisson.ppf(quantiles[sampled], means[sampled])
    return _two_phases(people, sampled, "y")


def expensive_covariate(generator: np.random.Generator) -> Study:
    """Z is the number of visits with y = 1, and `proxy` is a cheap measure of the expensive exposure."""
    people = _cohort(generator, 4000)
    exposure, error = np.repeat(generator.normal(size=(2, 4000)), VISITS, axis=1)
    people["exposure"], people["proxy"] = exposure, exposure + error
    people["y"] = y = _yes_no(people, _predictor(people, LOGISTIC) + EXPOSURE_EFFECT * exposure)
    people["z"] = z = np.repeat(y.reshape(-1, VISITS).sum(axis=1), VISITS)
    return _two_phases(people, _subjects_drawn(generator, np.array([0.15, 0.3, 0.3, 0.5])[z]), "exposure")


def expensive_visits(generator: np.random.Generator) -> Study:
    people = _cohort(generator, 2500)
    people["y"] = _predictor(people, LINEAR) + people["latent"]
    people["score"] = people["latent"] + 0.75 * generator.normal(size=len(people))
    people["z"] = z = np.digitize(people["score"], [-1.2, 1.2])
    return _two_phases(people, generator.random(len(z)) < TAIL_CHANCES[z], "y")


@dataclass(frozen=True)
class TiltedShape:
    """A response of any shape, for which the auxiliary model is exactly true given all of a subject's covariates.

    Z is drawn first. Given Z, the response's distribution is `shape` times exp((theta + slope Z) y), normalised.
    By Bayes' theorem the logit of Z is then linear in y, with an intercept for each x and time.
    Each x and time has the theta that gives the population its mean.

    Attributes:
        values: The possible responses.
        shape: Their probabilities before the tilt.
        slope: The coefficient of y in the logit of Z.
        means: The population's means, (x, time).
    """

    values: np.ndarray
    shape: np.ndarray
    slope: float
    means: np.ndarray
    prevalence: float = 0.2
    chances: tuple[float, float] = (0.15, 0.8)

    def _given_z(self, theta: float) -> np.ndarray:
        exponents = np.outer([theta, theta + self.slope], self.values)
        return np.asarray(special.softmax(np.log(self.shape) + exponents, axis=1))

    def _excess(self, theta: float, mean: float) -> float:
        return float(np.array([1 - self.prevalence, self.prevalence]) @ self._given_z(theta) @ self.values - mean)

    @cached_property
    def _distributions(self) -> dict[tuple[int, int], np.ndarray]:
        """By x and time, the distribution function at each Z."""
        thetas = {
            place: optimize.brentq(self._excess, -5, 5, args=(mean,)) for place, mean in np.ndenumerate(self.means)
        }
        return {(x, time): self._given_z(theta).cumsum(axis=1) for (x, time), theta in thetas.items()}

    def __call__(self, generator: np.random.Generator) -> Study:
        people = _cohort(generator, 4000)
        people["z"] = z = np.repeat(1 * (generator.random(4000) < self.prevalence), VISITS)
        people = people[_subjects_drawn(generator, np.array(self.chances)[z])]
        quantiles, y = special.ndtr(people["latent"].to_numpy()), np.empty(len(people))
        for (x, time, level), rows in people.groupby(["x", "time", "z"]).indices.items():
            y[rows] = self.values[np.searchsorted(self._distributions[x, time][level, :-1], quantiles[rows])]
        return {"data": people.assign(y=y), "sampling": {"z": [0, 1], "probability": self.chances}}


def _on_grid(coefficients: np.ndarray) -> np.ndarray:
    return np.asarray(coefficients[0] + coefficients[1] * np.arange(2)[:, None] + coefficients[2] * np.arange(VISITS))


TOP_SCORE = 9
SKEWED = np.array([1.5, 0.4, -0.1])
_COUNTS, _SCORES, _AMOUNTS = np.arange(41), np.arange(TOP_SCORE + 1), np.arange(1, 4001) / 100
zero_inflated = TiltedShape(
    _COUNTS, 0.6 * (_COUNTS == 0) + 0.4 * stats.poisson.pmf(_COUNTS, 4), 0.3, np.exp(_on_grid(LINEAR))
)
bounded_score = TiltedShape(
    _SCORES, stats.betabinom.pmf(_SCORES, TOP_SCORE, 0.4, 0.4), 0.3, TOP_SCORE * special.expit(_on_grid(LOGISTIC))
)
skewed_measurement = TiltedShape(_AMOUNTS, stats.expon.pdf(_AMOUNTS), 0.4, _on_grid(SKEWED))
