"""Score tests of terms that a weighted logistic regression lacks, and a choice among them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pysor.diagnostics.evidence import score_test
from pysor.method.sandwich import ByRow, dense, times
from pysor.method.subjects import totals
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


def _beyond_the_model(terms: list[np.ndarray], own: ByRow, slope: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The terms' columns, standardised, less their regression on the model's `own`. They come in blocks of rows."""
    means = np.concatenate([columns.mean(axis=1) for columns in terms])[:, None]

    def centred(rows: slice) -> np.ndarray:
        return np.asarray(np.vstack([columns[:, rows] for columns in terms]) - means)

    squares = np.zeros(len(means))
    information = np.zeros((own.shape[0], own.shape[0]))
    with_own = np.zeros((own.shape[0], len(means)))
    for rows in row_blocks(len(slope)):
        added = centred(rows)
        weighted = times(own[:, rows], slope[rows])
        squares += added**2 @ slope[rows]
        information += dense(weighted @ own[:, rows].T)
        with_own += weighted @ added.T
    on_own = np.linalg.lstsq(information, with_own, rcond=None)[0] if len(information) else with_own
    sizes = np.sqrt(squares).clip(1e-300)[:, None]
    for rows in row_blocks(len(slope)):
        yield rows, (centred(rows) - on_own.T @ own[:, rows]) / sizes


class AddedTerms:
    """The scores of some terms, each of which is (columns, rows), with the regression's own terms allowed for."""

    def __init__(self, fit: FittedLogistic, terms: Mapping[str, np.ndarray]) -> None:
        ends = np.cumsum([len(columns) for columns in terms.values()])
        self._places = {name: np.arange(end - len(terms[name]), end) for name, end in zip(terms, ends, strict=True)}
        slope = fit.weights * fit.chance * (1 - fit.chance)
        residual = fit.weights * (fit.outcome - fit.chance)
        by_cluster = np.zeros((ends[-1], fit.cluster.max() + 1))
        self._information, under_model = np.zeros((2, ends[-1], ends[-1]))
        for rows, added in _beyond_the_model(list(terms.values()), fit.columns, slope):
            weighted = added * slope[rows]
            self._information += weighted @ added.T
            under_model += (weighted * fit.weights[rows]) @ added.T
            present, place = np.unique(fit.cluster[rows], return_inverse=True)
            by_cluster[:, present] += totals(added * residual[rows], place)
        self._scores = by_cluster.sum(axis=1)
        # The model's own variance is the safer where few left, and the clusters' where they are alike within.
        self._variances = under_model, by_cluster @ by_cluster.T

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
