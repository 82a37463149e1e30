"""Score tests of terms that a weighted logistic regression lacks, and a choice among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pysor.diagnostics.evidence import score_test
from pysor.method.sandwich import ByRow, dense, times
from pysor.numerics.blocks import row_blocks

_NO_INFORMATION = 1e-8  # as a share of a term's own. What the regression has already is not tested
_ADDS = 0.01  # the p-value below which a further term is chosen


@dataclass(frozen=True)
class FittedLogistic:
    """`columns` are (parameters, rows). The others have a value for each row."""

    columns: ByRow
    outcome: np.ndarray
    chance: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray


def _weighted_products(left: ByRow, weights: np.ndarray, right: ByRow) -> np.ndarray:
    """(left * weights) @ right.T, without a weighted copy of all the rows."""
    blocks = (times(left[:, rows], weights[rows]) @ right[:, rows].T for rows in row_blocks(len(weights)))
    return np.asarray(sum(map(dense, blocks)))


class AddedTerms:
    """The scores of some terms, each of which is (columns, rows), with the regression's own terms allowed for."""

    def __init__(self, fit: FittedLogistic, terms: Mapping[str, np.ndarray]) -> None:
        ends = np.cumsum([len(columns) for columns in terms.values()])
        self._places = {name: np.arange(end - len(terms[name]), end) for name, end in zip(terms, ends, strict=True)}
        slope = fit.weights * fit.chance * (1 - fit.chance)
        added = np.vstack([*terms.values()], dtype=float)
        added -= added.mean(axis=1, keepdims=True)
        added /= np.sqrt(np.einsum("pn,pn,n->p", added, added, slope)).clip(1e-300)[:, None]
        if fit.columns.shape[0]:
            information = _weighted_products(fit.columns, slope, fit.columns)
            on_fitted = np.linalg.lstsq(information, _weighted_products(fit.columns, slope, added), rcond=None)[0]
            for rows in row_blocks(len(slope)):
                added[:, rows] -= on_fitted.T @ fit.columns[:, rows]
        residual = fit.weights * (fit.outcome - fit.chance)
        by_cluster = np.array([np.bincount(fit.cluster, column * residual) for column in added])
        self._scores = by_cluster.sum(axis=1)
        self._information = _weighted_products(added, slope, added)
        # The model's own variance is the safer where few left, and the clusters' where they are alike within.
        self._variances = _weighted_products(added, slope * fit.weights, added), by_cluster @ by_cluster.T

    def _combinations(self, name: str, given: Sequence[str]) -> np.ndarray:
        """The combinations of all the columns that make what a term adds to those `given`."""
        unit = np.eye(len(self._scores))
        rest = unit[self._places[name]]
        if given:
            held = np.concatenate([self._places[other] for other in given])
            inverse = np.linalg.pinv(self._information[np.ix_(held, held)], hermitian=True, rcond=_NO_INFORMATION)
            has_information = np.diag(self._information)[held] > _NO_INFORMATION
            rest = rest - (rest @ self._information[:, held] @ inverse * has_information) @ unit[held]
        values, vectors = np.linalg.eigh(rest @ self._information @ rest.T)
        return np.asarray(vectors[:, values > _NO_INFORMATION].T @ rest)

    def p_value(self, name: str, given: Sequence[str] = ()) -> float:
        """It is NaN for a term that adds nothing."""
        rest = self._combinations(name, given)
        if not len(rest):
            return np.nan
        return score_test(rest @ self._scores, *(rest @ variance @ rest.T for variance in self._variances))

    def is_positive(self, name: str) -> bool:
        return bool(self._scores[self._places[name][0]] > 0)

    def chosen(self, names: Sequence[str], start: Sequence[str], less_likely: Sequence[str] = ()) -> list[str]:
        """Those in `start`, and then each of `names` that clearly adds to them, the strongest first.

        Terms that are `less_likely` need more evidence.
        """
        chosen = list(start)
        levels = dict.fromkeys(names, _ADDS) | dict.fromkeys(less_likely, _ADDS / 10)
        while True:
            p_values = {name: self.p_value(name, chosen) for name in levels if name not in chosen}
            clear = {name: p_value for name, p_value in p_values.items() if p_value < levels[name]}
            if not clear:
                return chosen
            chosen.append(min(clear, key=clear.__getitem__))
