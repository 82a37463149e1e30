"""The auxiliary model: a logistic regression of Z on the response and covariates (Sections 2.3 and 3.1).

With more than two levels it is a multinomial logit, with one logit for each level k = 1, ..., J against level 0.
"""

from collections.abc import Callable

import numpy as np

from pysor.method.sandwich import Derivative, RowTerms
from pysor.method.scores import Slopes

AUXILIARY = "auxiliary"  # the name of this equation, and of its parameters gamma
_LARGEST_EXPONENT = 700.0


def auxiliary_matrix(w1: np.ndarray, w2: np.ndarray, h: np.ndarray) -> np.ndarray:
    """W = [W1, h(Y) W2], the matrix of equation (8).

    Args:
        w1: (k1, n).
        w2: (k2, n).
        h: h at the responses, (H, n). The paper has H = 1.

    Returns:
        (k1 + H k2, n).
    """
    matrix = np.empty((len(w1) + len(h) * len(w2), w1.shape[1]))
    matrix[: len(w1)] = w1
    np.multiply(h[:, None, :], w2, out=matrix[len(w1) :].reshape(len(h), len(w2), w1.shape[1]))
    return matrix


def level_probabilities(logits: np.ndarray) -> np.ndarray:
    """lambda_k = exp(logit_k) / (1 + sum of exp(logit_l)), for the levels k = 1, ..., J along the first axis.

    With logit = W' gamma, this is the population's lambda_P of equation (8).
    With `sampling_offsets` added to the logits, it is the sample's lambda_S of equation (11).
    The result takes the memory of `logits`.
    """
    # scipy's expit and softmax give the same numbers, but are slower in the loop over nodes.
    if len(logits) == 1:
        denominator = np.negative(logits, out=logits)
        np.exp(denominator, out=denominator)
        denominator += 1
        return np.reciprocal(denominator, out=denominator)
    if logits.max() < _LARGEST_EXPONENT:
        odds, reference = np.exp(logits, out=logits), 1.0
    else:
        largest = np.maximum(logits.max(axis=0), 0)
        odds, reference = np.exp(logits - largest), np.exp(-largest)
    odds /= reference + odds.sum(axis=0)
    return odds


def sampling_offsets(probabilities: np.ndarray) -> np.ndarray:
    """log(pi_k / pi_0), the offset of equation (11). It takes pi as (1 + J, n), and returns (J, n)."""
    return np.log(probabilities[1:] / probabilities[0])


def probability_slopes(logit_slopes: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """d lambda_k = lambda_k (d logit_k - sum of lambda_l d logit_l), with derivatives as (J, parameters, n)."""
    if len(probabilities) == 1:
        return logit_slopes * (probabilities * (1 - probabilities))
    return (logit_slopes - np.einsum("kp...,k...->p...", logit_slopes, probabilities)) * probabilities[:, None]


def auxiliary_score(
    w: np.ndarray,
    z: np.ndarray,
    fitted: np.ndarray,
    weights: np.ndarray | None,
    log_weight_slopes: Slopes,
    through_offsets: Callable[[np.ndarray], Slopes] | None,
) -> RowTerms:
    """T = sum of W (Z - lambda_S), equation (14), with I_TT = sum of W W' lambda_S (1 - lambda_S) of Section 3.4.

    Args:
        w: The derivative of each level's logit by gamma, (J, parameters, n). For a yes/no Z it is W.
        z: Each row's level, (n,).
        fitted: lambda_S, (J, n). With several levels, Z in the formula is the indicator of each level.
        weights: The multiplier of each row, (n,).
        log_weight_slopes: If the weights were estimated, d log weight / d t.
        through_offsets: If the sampling probabilities were estimated, this takes a derivative by the offsets, (J, n),
            to that by their parameters.
    """
    left = w if weights is None else w * weights
    scores = np.einsum("kpn,kn->pn", left, (z == np.arange(1, len(fitted) + 1)[:, None]) - fitted)
    derivatives = [Derivative(AUXILIARY, *pair) for pair in zip(left, probability_slopes(w, fitted), strict=True)]
    derivatives += [Derivative(name, -scores, slopes) for name, slopes in log_weight_slopes.items()]
    if through_offsets is not None:
        for of_level, by_offsets in zip(left, probability_slopes(np.eye(len(w))[:, :, None], fitted), strict=True):
            derivatives += [Derivative(name, of_level, slopes) for name, slopes in through_offsets(by_offsets).items()]
    return RowTerms(scores, derivatives)
