"""What a fit should estimate: a plain GLM on every visit that was due, in the whole population."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from validation.generated.study import Study

_STEPS = 50


@dataclass(frozen=True)
class PlainFit:
    """A GLM with the family's canonical link, and the rows that it was fitted to."""

    family: str
    covariates: list[str]
    rows: pd.DataFrame
    coefficients: np.ndarray

    def means_by_arm(self) -> np.ndarray:
        means = self._predict(self.rows)
        return np.array([means[self.rows["x"] == arm].mean() for arm in (0, 1)])

    def means_at(self, times: list[int]) -> np.ndarray:
        return np.array([self._predict(self.rows[self.covariates].assign(time=time)).mean() for time in times])

    def _predict(self, rows: pd.DataFrame) -> np.ndarray:
        return _mean_and_variance(self.family, _matrix(rows, self.covariates) @ self.coefficients)[0]


def truth_of(study: Study) -> PlainFit:
    """Only those who are still due count, so with death the truth is that of the survivors."""
    population = study.population
    counts = population["due"]
    if study.subset:
        counts = counts & population.eval(study.subset)
    if study.choices.missing == "at a visit":
        # No weight stands for these visits. They are a random share of the later waves.
        counts = counts & population["assayed"]
    return plain_fit(study.choices.family, study.covariates, population.loc[counts, ["y", *study.covariates]])


def plain_fit(family: str, covariates: list[str], rows: pd.DataFrame) -> PlainFit:
    """Fit by Newton's method, which takes a tenth of statsmodels' time. A test holds the two together."""
    matrix = _matrix(rows, covariates)
    y = rows["y"].to_numpy()
    coefficients = np.zeros(matrix.shape[1])
    for _ in range(_STEPS):
        mean, variance = _mean_and_variance(family, matrix @ coefficients)
        step = np.linalg.solve((matrix.T * variance) @ matrix, matrix.T @ (y - mean))
        coefficients = coefficients + step
        if np.abs(step).max() < 1e-9:
            return PlainFit(family, covariates, rows, coefficients)
    raise ArithmeticError("The plain GLM did not converge.")


def _matrix(rows: pd.DataFrame, covariates: list[str]) -> np.ndarray:
    return np.column_stack([np.ones(len(rows)), rows[covariates].to_numpy(float)])


def _mean_and_variance(family: str, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if family == "normal":
        return predictor, np.ones_like(predictor)
    if family == "poisson":
        mean = np.exp(predictor)
        return mean, mean
    mean = special.expit(predictor)
    return mean, mean * (1 - mean)
