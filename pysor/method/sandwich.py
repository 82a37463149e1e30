"""The sandwich of Section 3.4, for any list of estimating equations.

Equation (21) stacks the equations. Equation (22) gives the covariance I^-1 Q I^-1', where the bread I is minus the
expected derivative of the stack, and the meat Q is the sum over clusters of score_i score_i' (equation 23).
Here it is kept as each cluster's influence, I^-1 score_i, whose cross-product is that covariance.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pysor.errors import SORError
from pysor.method.correlation import Structure
from pysor.method.shares import Block, Grouping, Run, Sides, runs_of_clusters, shares_of_bread
from pysor.method.subjects import Clusters, add_by_group

_FEW_PARAMETERS = 8  # for so few, a dense matrix is quicker than a sparse one
_SINGULAR = 1e-10
_RIDGE = 1e-8
_SLIGHT = 1e-13

# A matrix of (parameters, rows). Each row touches few of the sampling's cells, so for those it may be sparse.
ByRow: TypeAlias = Any


def by_cell(places: np.ndarray, values: np.ndarray | float, size: int) -> ByRow:
    """The matrix of `size` parameters in which each row has these `values` at these `places`, both (entries, rows)."""
    entries, row_count = places.shape
    data, starts = np.broadcast_to(values, places.shape).T.ravel(), entries * np.arange(row_count + 1)
    matrix = sparse.csc_array((data, places.T.ravel(), starts), shape=(size, row_count))
    return matrix.toarray() if size <= _FEW_PARAMETERS else matrix


def dense(matrix: ByRow) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def times(matrix: ByRow, values: np.ndarray) -> ByRow:
    """The matrix with each row of the data multiplied by its value."""
    return matrix * values if isinstance(matrix, np.ndarray) else (matrix * values).tocsc()


def leverages(d: np.ndarray) -> np.ndarray:
    """d_i' (d d')^-1 d_i for each column i. A slight ridge passes over any direction in which they all are 0."""
    cross = d @ d.T
    ridge = (_SLIGHT * np.trace(cross) + 1e-300) * np.eye(len(d))
    return np.einsum("pn,pn->n", np.linalg.inv(cross + ridge) @ d, d)


def average_freedom(shares: np.ndarray, p: int, clusters: Clusters) -> float:
    """Satterthwaite's, for the variance of an average contrast. They are few if a few clusters carry the fit.

    For one contrast with standardised influences u they are 2 / (sum of u^4 - 1 / n). Over all the contrasts of p
    coefficients, the mean of that sum is 3 p / (p + 2) times the sum of the clusters' squared `shares`.
    """
    excess = 3 * p / (p + 2) * (shares @ shares) - 1 / clusters.count
    return float(np.clip(2 / max(excess, 1e-300), 1, max(clusters.fitted_count - p, 1)))


@dataclass(frozen=True)
class Derivative:
    """Minus the derivative of an equation by the parameters named `by`, as a sum over rows: left @ right.T."""

    by: str
    left: ByRow  # for the equation's parameters
    right: ByRow  # for the other parameters


@dataclass(frozen=True)
class RowTerms:
    """What some rows add to an equation. Derivatives by the same parameters add up."""

    scores: ByRow
    derivatives: Sequence[Derivative] = ()


@dataclass(frozen=True)
class Equation:
    """An estimating equation, named after the parameters that it determines.

    Attributes:
        name: The name by which the derivatives of other equations refer to these parameters.
        transform: The matrix that takes the parameters to the coefficients that are reported.
        on_rows: For an equation of the fit's rows: the terms of some whole subjects, given their rows and structure.
        in_study: For an equation of the whole study: its terms, each with the study's number for every row's subject.
        in_brief: Terms with the same scores for each subject and the same sum of derivatives, but quicker to add up.
        known_bread: A part of minus the derivative by its own parameters that belongs to no subject.
        with_squared_weights: For an equation of the study that has sampling weights, the same with those squared.
    """

    name: str
    transform: np.ndarray
    on_rows: Callable[[slice, Structure], RowTerms] | None = None
    in_study: Callable[[], Iterable[tuple[np.ndarray, RowTerms]]] = tuple
    in_brief: Callable[[], Iterable[tuple[np.ndarray, RowTerms]]] | None = None
    known_bread: np.ndarray | float = 0.0
    with_squared_weights: "Equation | None" = None


class Stack:
    """Equations stacked as in equation (21), with the bread I and each cluster's score.

    The first equation is that of the parameters of interest. One that is listed twice counts once.

    Attributes:
        equations: The equations, by name.
        places: Where each equation's parameters are in the stack, by its name.
        bread: I of equation (23), (parameters, parameters).
    """

    def __init__(self, equations: Iterable[Equation], structure: Structure, clusters: Clusters) -> None:
        self.equations, self.structure, self.clusters = {each.name: each for each in equations}, structure, clusters
        sizes = {name: equation.transform.shape[1] for name, equation in self.equations.items()}
        ends = dict(zip(sizes, accumulate(sizes.values()), strict=True))
        self.places = {name: slice(ends[name] - size, ends[name]) for name, size in sizes.items()}
        self.bread = np.zeros((sum(sizes.values()),) * 2)
        self._of_fitted = self._add_rows()
        self._of_study: list[tuple[str, np.ndarray, ByRow]] = []
        for name, equation in self.equations.items():
            self.bread[self.places[name], self.places[name]] += equation.known_bread
            for subject, terms in (equation.in_brief or equation.in_study)():
                self._of_study.append((name, clusters.of_subjects[subject], self._added(name, terms).scores))
        # The equations are in unrelated units, so the bread is brought to a unit diagonal before it is inverted.
        self._units = 1 / np.sqrt(np.abs(np.diag(self.bread)))

    def _add_rows(self) -> dict[str, np.ndarray]:
        """Add the fit's rows to the bread, and return their scores by cluster. The equations share each run's work."""
        on_rows = {name: equation.on_rows for name, equation in self.equations.items() if equation.on_rows is not None}
        by_subject: dict[str, list[np.ndarray]] = {name: [] for name in on_rows}
        for rows, run in self.structure.runs:
            for name, terms_on in on_rows.items():
                by_subject[name].append(run.subjects.totals(self._added(name, terms_on(rows, run)).scores))
        return {name: self.clusters.totals(np.hstack(by_run)) for name, by_run in by_subject.items()}

    def _added(self, name: str, terms: RowTerms) -> RowTerms:
        for derivative in terms.derivatives:
            self.bread[self.places[name], self.places[derivative.by]] += dense(derivative.left @ derivative.right.T)
        return terms

    def depends(self, name: str, other: str) -> bool:
        """Whether one equation depends on the parameters of another."""
        return other in self.places and bool(self.bread[self.places[name], self.places[other]].any())

    def combined(self, multiples: np.ndarray, count: int | None = None) -> np.ndarray:
        """`multiples` (k, parameters) times the stacked score of each of the first `count` clusters, (k, clusters)."""
        result = np.zeros((len(multiples), count or self.clusters.count))
        for name, scores in self._of_fitted.items():
            result[:, : scores.shape[1]] += multiples[:, self.places[name]] @ scores
        for name, cluster, scores in self._of_study:
            if not multiples[:, self.places[name]].any():
                continue
            rows = slice(None) if count is None else cluster < count
            add_by_group(result, cluster[rows], multiples[:, self.places[name]] @ scores[:, rows])
        return result

    def influence(self, neglected: Collection[tuple[str, str]] = (), *, bias_reduced: bool = False) -> "Influence":
        """I^-1 score_i for each cluster i.

        Args:
            neglected: Pairs of an equation and other parameters that it is to treat as known.
            bias_reduced: Whether to apply Mancl and DeRouen's correction for few clusters.
        """
        units, scaling = self._units[:, None], np.outer(self._units, self._units)
        for name, other in neglected:
            scaling[self.places[name], self.places[other]] = 0
        inverse = np.linalg.inv(self.bread * scaling)
        if not bias_reduced:
            return Influence(self, units * inverse * units.T, neglected)
        effects = self.combined(inverse * units.T, self.clusters.fitted_count)
        for chosen, touched, shares in self._shares_of_bread():
            pairs = touched[:, :, None], touched[:, None, :]
            shares *= scaling[pairs]
            corrected = self._without_its_share(inverse[pairs] @ shares, effects[touched, chosen[:, None]])
            # Leaving out a cluster's share comes to adding this to its score, on the parameters that it touches.
            added = (shares @ corrected)[:, :, 0]
            on_all = inverse @ by_cell(touched.T, added.T, len(inverse))
            effects[:, chosen] = (on_all - _RIDGE * effects[:, chosen]) / (1 + _RIDGE)
        return Influence(self, units * inverse * units.T, neglected, units * effects)

    def scores_of_held(self, held: slice) -> np.ndarray:
        """For a score test of the parameters h that are held fixed: s_h - I_he I_ee^-1 s_e, with e all the others.

        Its cross-product is the covariance of the total of s_h. It is (parameters, clusters).
        """
        others = np.delete(np.arange(len(self.bread)), held)
        units, multiples = self._units[others], np.eye(len(self.bread))[held]
        bread = self.bread[np.ix_(others, others)] * np.outer(units, units)
        multiples[:, others] = -np.linalg.solve(bread.T, (self.bread[held, others] * units).T).T * units
        return self.combined(multiples)

    def _shares_of_bread(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few of the fit's clusters at a time, with the parameters that each touches and its share of the bread."""
        count = self.clusters.fitted_count
        of_study = [
            Block(name, Grouping(self.clusters.of_subjects[subject], count), sides_of(terms))
            for name, equation in self.equations.items()
            for subject, terms in equation.in_study()
            if terms.derivatives
        ]
        for run in runs_of_clusters(self.structure, self.clusters, len(self.bread)):
            blocks = [
                Block(name, run.grouping, sides_on(run, equation))
                for name, equation in self.equations.items()
                if equation.on_rows is not None
            ]
            blocks += [block.within(run) for block in of_study]
            for chosen, touched, shares in shares_of_bread(blocks, self.places, run.count):
                yield run.clusters.start + chosen, touched, shares

    def _without_its_share(self, leverage: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Mancl and DeRouen's correction, which comes to leaving each cluster's own share out of the bread.

        The leverages are (clusters, k, k), the effects (clusters, k), and the result (clusters, k, 1).
        """
        of_interest = next(iter(self.places.values()))
        of_first = leverage[:, of_interest, of_interest]
        if (np.abs(np.linalg.det(np.eye(of_first.shape[1]) - of_first)) < _SINGULAR).any():
            raise SORError(
                "cov_type='bias_reduced' is undefined here: one subject alone determines a coefficient, or one cluster "
                "does. Merge the rare level, or take out the term that only it has."
            )
        # The ridge leaves be any other parameter that rests on one cluster, whose score for it is 0.
        system = (1 + _RIDGE) * np.eye(effects.shape[1]) - leverage
        return np.linalg.solve(system, effects[:, :, None])


def sides_of(terms: RowTerms) -> Sides:
    return [(each.by, each.left, each.right) for each in terms.derivatives]


def sides_on(run: Run, equation: Equation) -> Sides:
    """The derivatives of an equation of the fit's rows, on the rows of some whole clusters."""
    on_rows = equation.on_rows
    assert on_rows is not None
    return run.gather(lambda rows, structure: sides_of(on_rows(rows, structure)))


@dataclass(frozen=True)
class Influence:
    """Each cluster's influence on the parameters of a stack.

    There is a row for each of the study's `stack.clusters`, sampled or not. So the rows of any two fits line up.

    Attributes:
        stack: The equations.
        inverse: I^-1.
        neglected: The derivatives that were left out of I.
        correction: What the correction for few clusters adds to those of the fit, (parameters, clusters).
    """

    stack: Stack
    inverse: np.ndarray
    neglected: Collection[tuple[str, str]]
    correction: np.ndarray | None = None
    _found: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        """The influence on one equation's coefficients, (clusters, coefficients)."""
        if name not in self._found:
            self._found[name] = self.along({name: self.stack.equations[name].transform})
        return self._found[name]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each cluster's share of the variance of the first equation's p parameters: Cook's distance, d' V^-1 d / p."""
        name, place = next(iter(self.stack.places.items()))
        effects = self.along({name: np.eye(place.stop)})
        return leverages(effects.T) / place.stop

    @property
    def degrees_of_freedom(self) -> float:
        """Those of an average contrast of the first equation's parameters."""
        p = next(iter(self.stack.places.values())).stop
        return average_freedom(self.shares, p, self.stack.clusters)

    def along(self, slopes: Mapping[str, np.ndarray]) -> np.ndarray:
        """The influence on k functions, given their derivatives (k, parameters) by name. It is (clusters, k)."""
        gradient = np.zeros((len(next(iter(slopes.values()))), len(self.inverse)))
        for name, own in slopes.items():
            gradient[:, self.stack.places[name]] = own
        effects = self.stack.combined(gradient @ self.inverse)
        if self.correction is not None:
            effects[:, : self.correction.shape[1]] += gradient @ self.correction
        return effects.T
