"""The degrees of freedom of any contrast or joint hypothesis, from the leverages.

They are those of Bell and McCaffrey (2002), Survey Methodology 28, 169-181, and for a joint hypothesis those of the
approximate Hotelling test of Pustejovsky and Tipton (2018), Journal of Business and Economic Statistics 36, 672-683.

The sandwich is the sum over clusters of u_i u_i'. Let P_ij be the covariance of u_i with u_j under the working model.
Take q hypotheses, scaled so that the sandwich's expectation, the sum of P_ii, is the identity.
The variances of its entries then add up to the sum over all i and j of tr(P_ij P_ij) + tr(P_ij)^2.
Those of a Wishart matrix with eta degrees of freedom add up to q (q + 1) / eta, and that gives eta.
For q = 1 it is Satterthwaite's formula.

Only sums over the clusters are kept. The parameters are in standard units, whose true covariance is the identity.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

# For p coefficients the exact sums have p^4 / 8 numbers, which is 22,000 for this many.
MOST_FOR_ANY_CONTRAST = 20
# Each coefficient's degrees of freedom cost p^3 for each cluster.
MOST_FOR_EACH_COEFFICIENT = 100
_SINGULAR = 1e-9
_LARGE_CORRECTION = 30.0  # beyond this, a cluster's fourth powers would swamp those of the rest in rounding
_ENTRIES = 500_000  # how many products of a contrast's weights are held at a time

# For a batch of clusters: the leverage I^-1 I_i and the variance of I^-1 score_i, both (clusters, p, p).
Leverages: TypeAlias = Iterable[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ExactSums:
    """What gives the degrees of freedom of any hypothesis about a few coefficients.

    Attributes:
        loadings: The matrix that takes the parameters in standard units to the coefficients, (p, p).
        expectation: That of the sandwich, (p, p).
        variance: For hypotheses L, the total variance is a quadratic form in the upper triangle of L'L.
            This is the upper triangle of that form, row by row.
    """

    loadings: np.ndarray
    expectation: np.ndarray
    variance: np.ndarray

    @cached_property
    def _form(self) -> np.ndarray:
        size = len(self.loadings) * (len(self.loadings) + 1) // 2
        form = np.zeros((size, size))
        form[np.triu_indices(size)] = self.variance
        return form + np.triu(form, 1).T

    def each(self, weights: np.ndarray) -> np.ndarray:
        first, second = np.triu_indices(len(self.loadings))
        step = max(1, _ENTRIES // len(first))
        found = np.empty(len(weights))
        for start in range(0, len(weights), step):
            contrasts = _unit_rows(weights[start : start + step] @ self.loadings)
            squares = contrasts[:, first] * contrasts[:, second]
            expectation = (contrasts @ self.expectation * contrasts).sum(axis=1)
            found[start : start + step] = _satterthwaite(expectation, (squares @ self._form * squares).sum(axis=1))
        return found

    def joint(self, weights: np.ndarray) -> float:
        basis = np.linalg.qr((weights @ self.loadings).T)[0]
        expectation = basis.T @ self.expectation @ basis
        if np.linalg.eigvalsh(expectation)[0] < _SINGULAR:
            return 1.0
        squares = (basis @ np.linalg.solve(expectation, basis.T))[np.triu_indices(len(basis))]
        return float(len(weights) * (len(weights) + 1) / (squares @ self._form @ squares))


@dataclass(frozen=True)
class ShortSums:
    """The same for many coefficients. Each has its exact degrees of freedom, and other hypotheses get a rough figure.

    That is the larger of two: the fewest that any coefficient in the hypothesis has, and what the inequality of Cauchy
    and Schwarz allows, given each cluster's part V_i of the true covariance.

    Attributes:
        loadings: As for `ExactSums`.
        of_coefficients: The degrees of freedom of each coefficient, (p,).
        squares, by_trace: The sums of V_i V_i and of tr(V_i) V_i, (p, p).
    """

    loadings: np.ndarray
    of_coefficients: np.ndarray
    squares: np.ndarray
    by_trace: np.ndarray

    def each(self, weights: np.ndarray) -> np.ndarray:
        fewest = np.where(weights != 0, self.of_coefficients, np.inf).min(axis=1)
        contrasts = _unit_rows(weights @ self.loadings)
        bound = 1 / (contrasts @ self.squares * contrasts).sum(axis=1) - 1
        return np.where(np.count_nonzero(weights, axis=1) == 1, fewest, np.maximum(fewest, bound))

    def joint(self, weights: np.ndarray) -> float:
        count = len(weights)
        basis = np.linalg.qr((weights @ self.loadings).T)[0]
        squares = np.trace(basis.T @ self.squares @ basis)
        variance = squares + min(count * squares, np.trace(basis.T @ self.by_trace @ basis))
        # As a group of m clusters has m - 1 degrees of freedom, the fit takes the mean leverage's share of them.
        bound = count * (count + 1) / variance * (1 - squares / count)
        return float(max(self.of_coefficients[weights.any(axis=0)].min(), bound))


@dataclass(frozen=True)
class Freedom:
    """The degrees of freedom of k quantities, which are linear in the coefficients, at least near their estimates.

    Attributes:
        weights: Each quantity's derivatives by the coefficients, (k, p).
        sums: What the leverages give. None means that there are too many coefficients, and that `most` serves for all.
        most: No hypothesis has more degrees of freedom than this.
    """

    weights: np.ndarray
    sums: ExactSums | ShortSums | None
    most: float

    def combination(self, weights: np.ndarray) -> "Freedom":
        """Linear combinations of the quantities, one for each row of `weights`."""
        return replace(self, weights=weights @ self.weights)

    def each(self) -> np.ndarray:
        """Those of t for each quantity, (k,)."""
        if self.sums is None:
            return np.full(len(self.weights), self.most)
        with np.errstate(all="ignore"):
            found = self.sums.each(self.weights)
        # A quantity that does not depend on the coefficients has no leverages.
        return np.where(self.weights.any(axis=1), np.clip(found, 1, self.most), self.most)

    def joint(self) -> float:
        """Hotelling's eta, for the hypothesis that all of the quantities are 0. None may follow from the others."""
        if self.sums is None or len(self.weights) == 1:
            return float(self.each()[0])
        return min(self.sums.joint(self.weights), self.most)


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))


def _satterthwaite(expectation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For contrasts whose true variance is 1. One that the sandwich cannot see gets a single degree of freedom."""
    return np.where(expectation < _SINGULAR, 1.0, 2 * expectation**2 / np.maximum(variance, 1e-300))


def exact_sums(leverages: Leverages, loadings: np.ndarray, bias_reduced: bool) -> ExactSums:
    size = len(loadings)
    expectation, fourth = _moments(leverages, np.eye(size)[None], bias_reduced)
    form = (fourth[0] + fourth[0].transpose(1, 2, 3, 0)).reshape(size**2, size**2)
    # L'L is symmetric, so each entry above its diagonal stands for two.
    first, second = np.triu_indices(size)
    folding = np.zeros((len(first), size, size))
    folding[np.arange(len(first)), first, second] = 1
    folding[np.arange(len(first)), second, first] = 1
    form = folding.reshape(len(first), -1) @ form @ folding.reshape(len(first), -1).T
    return ExactSums(loadings, expectation[0], ((form + form.T) / 2)[np.triu_indices(len(form))])


def short_sums(leverages: Leverages, loadings: np.ndarray, bias_reduced: bool) -> ShortSums:
    size = loadings.shape[1]
    squares = np.zeros((size, size))
    by_trace = np.zeros((size, size))

    def added_up() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for leverage, variance in leverages:
            squares[:] += variance.reshape(-1, size).T @ variance.reshape(-1, size)
            by_trace[:] += np.tensordot(np.trace(variance, axis1=1, axis2=2), variance, 1)
            yield leverage, variance

    with np.errstate(invalid="ignore"):  # an aliased coefficient has no loadings
        contrasts = np.nan_to_num(_unit_rows(loadings))
    expectation, fourth = _moments(added_up(), contrasts[:, None], bias_reduced)
    return ShortSums(loadings, _satterthwaite(expectation.ravel(), 2 * fourth.ravel()), squares, by_trace)


def _moments(leverages: Leverages, contrasts: np.ndarray, bias_reduced: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sum of P_ii, and that of P_ij[a, b] P_ij[c, d] over all i and j, for each set of `contrasts` (sets, k, p).

    With t_i = I^-1 score_i, its variance V_i and the leverage H_i, u_i is F_i (t_i - H_i times the sum of all t).
    F_i is Mancl and DeRouen's (1 - H_i)^-1, or else the identity. So with X_i = F_i H_i and Z_i = F_i V_i - X_i / 2,
    P_ij is -(X_i Z_j' + Z_i X_j'), plus F_i V_i F_i' where i = j. The sum over pairs needs just the moments of X and Z.
    """
    sets, k, size = contrasts.shape
    expectation = np.zeros((sets, k, k))
    fourth = np.zeros((sets, k, k, k, k))
    gram = np.zeros((sets, 2 * k * size, 2 * k * size))
    set_aside = []
    for leverage, variance in leverages:
        correction = _correction(leverage) if bias_reduced else np.broadcast_to(np.eye(size), leverage.shape)
        rows = contrasts.reshape(-1, size) @ correction
        f, x, y = (each.reshape(-1, sets, k, size).swapaxes(0, 1) for each in (rows, rows @ leverage, rows @ variance))
        z = y - x / 2
        crossed = _times_transpose(x, z)
        crossed = crossed + crossed.swapaxes(2, 3)
        within = _times_transpose(y, f) - crossed
        expectation += within.sum(axis=1)
        both = np.concatenate([x, z], axis=3)
        is_large = np.abs(correction).max(axis=(1, 2)) > _LARGE_CORRECTION
        if is_large.any():
            set_aside += [both[:, [place]] for place in np.flatnonzero(is_large)]
            both = both[:, ~is_large]
            crossed = crossed[:, ~is_large]
        gram += _gram(both)
        # The sum over pairs will take each cluster with itself too, and for that it has only `crossed`.
        fourth += (_gram(within) - _gram(crossed)).reshape(fourth.shape)
    fourth += _over_pairs(gram, gram, k)
    for both in set_aside:
        alone = _gram(both)
        fourth += _over_pairs(alone, gram, k) + _over_pairs(gram, alone, k)
        gram += alone
    return expectation, fourth


def _correction(leverage: np.ndarray) -> np.ndarray:
    """(1 - H_i)^-1. It passes over any parameter that rests on one cluster, whose score for it is 0."""
    rest = np.eye(leverage.shape[1]) - leverage
    is_singular = np.abs(np.linalg.det(rest)) < _SINGULAR
    correction = np.empty_like(rest)
    correction[~is_singular] = np.linalg.inv(rest[~is_singular])
    if is_singular.any():
        correction[is_singular] = np.linalg.pinv(rest[is_singular], _SINGULAR)
    return correction


def _times_transpose(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(left @ right.swapaxes(2, 3))


def _gram(matrices: np.ndarray) -> np.ndarray:
    """For each set, the sums over clusters of the products of two entries. It takes (sets, clusters, rows, columns)."""
    sets, count, rows, columns = matrices.shape
    flat = matrices.reshape(sets, count, rows * columns)
    return np.asarray(flat.swapaxes(1, 2) @ flat)


def _over_pairs(of_i: np.ndarray, of_j: np.ndarray, k: int) -> np.ndarray:
    """The sum of C_ij[a, b] C_ij[c, d], for C_ij = X_i Z_j' + Z_i X_j', from the `_gram` of [X, Z] over i and j."""
    sets = len(of_i)
    shape = (sets, k, 2, -1, k, 2, of_i.shape[1] // (2 * k))
    order = (0, 1, 4, 2, 3, 5, 6)
    first = of_i.reshape(shape).transpose(order).reshape(sets, k * k, -1)
    second = np.flip(of_j.reshape(shape), (2, 5)).transpose(order).reshape(sets, k * k, -1)
    return np.asarray((first @ second.swapaxes(1, 2)).reshape(sets, k, k, k, k).swapaxes(2, 3))
