"""The distribution of the response in the sample, and its moments (Sections 2.2 and 3.1).

Integrals over y are sums over nodes, with the nodes along the first axis and the rows along the second.
`numerics/moments.py` gets the same numbers faster, and a test holds it to these functions.
"""

from dataclasses import dataclass

import numpy as np

from pysor.method.families import Family, Floats


@dataclass(frozen=True)
class DispersionMoments:
    """For each row, the moments of u(y) = d log f(y) / d log phi that equation (20) needs."""

    residual: np.ndarray  # u(Y) - E[u]
    variance: np.ndarray  # Var(u), which is d E[u] / d log phi
    covariance: np.ndarray  # Cov(u, y), which is d mu / d log phi
    by_natural: np.ndarray  # d E[u] / d natural parameter. For the score of a likelihood it is Cov(u, y) too


@dataclass(frozen=True)
class Moments:
    """For each row, the mean and the variance of the response: mu_S and the diagonal of A."""

    mean: np.ndarray
    variance: np.ndarray
    log_likelihood: float | None  # under independence and up to a constant; None if the equations have no likelihood
    dispersion: DispersionMoments | None


def sampled_density(
    family: Family, mean: np.ndarray, nuisance: Floats, nodes: np.ndarray, widths: np.ndarray, rho: np.ndarray
) -> np.ndarray:
    """dF_S(y) = f(y) rho(y) / integral of f(y) rho(y), equation (3).

    It is also odds_S(y) / integral of odds_S(y), the form that equations (15) and (17) use.

    Args:
        family, mean, nuisance: The population's distribution f, of equation (2), for n rows.
        nodes: The responses y, (nodes,).
        widths: The weight of each node in an integral over y, (nodes,). For counts it is 1.
        rho: The tilt at the nodes, (nodes, n).

    Returns:
        The probability of each node, (nodes, n).
    """
    y, centre = nodes[:, None], float(mean.min())
    log_f = family.natural(mean, nuisance, centre) * (y - centre) + family.carrier(y, nuisance, centre)
    mass = np.exp(log_f - log_f.max(axis=0)) * rho * widths[:, None]
    return mass / mass.sum(axis=0)


def expectation(values: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The integral of v(y) dF_S(y) for each row. With v = y it is the sampled mean mu_S, equation (15)."""
    return (values * density).sum(axis=0)


def covariance(first: np.ndarray, second: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The covariance of two functions of y for each row. With both y it is the sampled variance A, equation (17).

    Every derivative of a moment is such a covariance, because d E[v] / d t = Cov(v, d log(f rho) / d t):

        d mu_S / d beta = A X (d natural parameter / d eta)     which is D' of Section 3.1, over phi
        d mu_S / d gamma = Cov(y, d log rho / d gamma)          which is Appendix B
    """
    return expectation((first - expectation(first, density)) * second, density)
