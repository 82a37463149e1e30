"""The second regression: the estimating equations for the mean and the dispersion (Sections 3.1 to 3.3).

Every estimator uses these two. SOR gives them the moments of the sampled density. The weighted estimators give them
the population's moments, and weights.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pysor.method.sandwich import ByRow, Derivative, RowTerms

MEAN = "mean"  # the name of the equation for beta
DISPERSION = "dispersion"  # the name of the equation for the coefficients of log phi
Slopes = Mapping[str, ByRow]  # by the parameters' name, a derivative for each row: (parameters, n)


def mean_score(
    residual: np.ndarray,
    variance: np.ndarray,
    mean_slopes: Slopes,
    solve_correlation: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray | None = None,
    residual_weights: np.ndarray | None = None,
    log_weight_slopes: Slopes | None = None,
) -> RowTerms:
    """U = D' V^-1 (Y - mu), equation (16), with V = A^(1/2) C A^(1/2) as in Section 3.2.

    The paper divides V by phi, and leaves a factor 1 / phi out of D. Here V is Var(Y) and D is d mu / d beta.
    With one phi the two scores differ by a constant factor, so the estimates and the sandwich are the same.

    Minus its expected derivative by any parameter t is D' V^-1 (d mu / d t). That gives I_UU and I_UT of Section 3.4.

    Args:
        residual: Y - mu, (n,).
        variance: The diagonal of A, (n,).
        mean_slopes: d mu / d t for each parameter t on which mu depends. For t = beta it is D'.
        solve_correlation: Multiplies by C^-1 along the last axis.
        weights: Divisors of A, (n,). Inverse probability weights go here (Section 3.5).
        residual_weights: Multipliers of the residuals alone, (n,). Smoothed weights go here.
        log_weight_slopes: If either kind of weight was estimated, d log weight / d t.
    """
    d = mean_slopes[MEAN]
    scale = np.sqrt((1 if weights is None else weights) / variance)
    d_v_inverse = solve_correlation(d * scale) * (scale if residual_weights is None else scale * residual_weights)
    scores = d_v_inverse * residual
    derivatives = [Derivative(name, d_v_inverse, slopes) for name, slopes in mean_slopes.items()]
    if log_weight_slopes:
        if residual_weights is None:
            # A divisor of A stands half on each side of C^-1.
            left = -0.5 * (scores + d * (scale * solve_correlation((scale * residual)[None, :])))
        else:
            left = -scores
        derivatives += [Derivative(name, left, slopes) for name, slopes in log_weight_slopes.items()]
    return RowTerms(scores, derivatives)


def dispersion_score(
    g: np.ndarray,
    residual: np.ndarray,
    expectation_slopes: Slopes,
    weights: np.ndarray | None = None,
    log_weight_slopes: Slopes | None = None,
) -> RowTerms:
    """The sum of G (u(Y) - E[u]), where u(y) = d log f(y) / d log phi. It is equation (20), times phi.

    The expectation is over the sampled density, and the rows count as independent (Section 3.3).

    Args:
        g: The matrix G of log phi, (parameters, n). In the paper it is a single row of ones.
        residual: u(Y) - E[u], (n,).
        expectation_slopes: d E[u] / d t for each parameter t, with the function u held fixed.
        weights: Multipliers of the rows, (n,).
        log_weight_slopes: If the weights were estimated, d log weight / d t.
    """
    left = g if weights is None else g * weights
    scores = left * residual
    derivatives = [Derivative(name, left, slopes) for name, slopes in expectation_slopes.items()]
    derivatives += [Derivative(name, -scores, slopes) for name, slopes in (log_weight_slopes or {}).items()]
    return RowTerms(scores, derivatives)
