"""The tilt rho(y): how the chance of being sampled depends on the response (Section 2.3)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysor.method.auxiliary import level_probabilities

HFunction = Callable[[np.ndarray], np.ndarray]  # responses (n,) -> the columns of h, (H, n)
Rows = slice | np.ndarray


def identity(y: np.ndarray) -> np.ndarray:
    """The default h."""
    return y[None, :]


def rho(population: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """rho(y) / pi_0 = 1 + sum of (pi_k / pi_0 - 1) lambda_Pk(y): the numerator of equations (12) and (18).

    Their denominator, the value at y0, cancels when the sampled density is normalised.

    Args:
        population: lambda_P for the levels 1 to J, along the first axis.
        ratios: pi_k / pi_0 for the same levels.
    """
    total = (ratios[0] - 1) * population[0]
    for ratio, probability in zip(ratios[1:], population[1:], strict=True):
        total += (ratio - 1) * probability
    total += 1
    return total


def sample_probabilities(population: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """lambda_Sk = lambda_Pk pi_k / rho, by Bayes' theorem as in equation (10).

    Both of the derivatives of the tilt follow from it:

        d log rho / d logit_k = lambda_Sk - lambda_Pk     (which is -F in Appendix B)
        d log rho / d log pi_k = lambda_Sk
    """
    sampled = population * ratios
    sampled /= rho(population, ratios)
    return sampled


@dataclass(frozen=True)
class Tilt:
    """The fitted auxiliary model of each row, as a function of a response y that the row might have had.

    Attributes:
        coefficients: Level k's logit is coefficients[k] . [1, h(y)]. They are W1' gamma_1 and W2' gamma_2,
            (J, 1 + H, n).
        ratios: pi_k / pi_0, (J, n).
        h: The function of the response.
    """

    coefficients: np.ndarray
    ratios: np.ndarray
    h: HFunction

    def terms(self, y: np.ndarray) -> np.ndarray:
        """[1, h(y)] at some responses, (responses, 1 + H)."""
        return np.vstack([np.ones(len(y)), self.h(y)]).T

    def population(self, terms: np.ndarray, rows: Rows) -> np.ndarray:
        """lambda_P at those responses, (J, responses, rows)."""
        return level_probabilities(terms @ self.coefficients[:, :, rows])

    def rho(self, terms: np.ndarray, rows: Rows) -> np.ndarray:
        """rho / pi_0 at those responses, (responses, rows)."""
        if len(self.ratios) > 1:
            return rho(self.population(terms, rows), self.ratios[:, None, rows])
        # For a yes/no Z, the same is 1 + (r - 1) / (1 + exp(-logit)). Worked in place, it is quicker.
        values = self._odds_against(terms, rows)
        values += 1
        np.divide(self.ratios[0, rows] - 1, values, out=values)
        values += 1
        return values

    def log_rho_slopes(self, terms: np.ndarray, rows: Rows) -> np.ndarray:
        """d log rho / d logit_k = lambda_Sk - lambda_Pk at those responses, (J, responses, rows)."""
        if len(self.ratios) > 1:
            population = self.population(terms, rows)
            return sample_probabilities(population, self.ratios[:, None, rows]) - population
        odds, ratio = self._odds_against(terms, rows), self.ratios[0, rows]
        slopes = odds + ratio
        np.divide(ratio, slopes, out=slopes)
        odds += 1
        slopes -= np.reciprocal(odds, out=odds)
        return slopes[None]

    def _odds_against(self, terms: np.ndarray, rows: Rows) -> np.ndarray:
        """For a yes/no Z, the population's odds of Z = 0."""
        odds = -terms @ self.coefficients[0][:, rows]
        return np.exp(odds, out=odds)

    def population_at_own(self, y: np.ndarray) -> np.ndarray:
        """lambda_P of each row at its own response, (J, n)."""
        return level_probabilities(np.einsum("kcn,nc->kn", self.coefficients, self.terms(y)))

    @property
    def log_range(self) -> float:
        """The log of the largest factor by which the tilt can favour one response over another."""
        logs = np.log([self.ratios.min(axis=1), self.ratios.max(axis=1)])
        return float(np.abs(logs).max() if len(self.ratios) == 1 else max(logs.max(), 0) - min(logs.min(), 0))
