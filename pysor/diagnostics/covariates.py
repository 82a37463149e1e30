"""The model's covariates as the checks use them: in groups, and as curves that a formula may have left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from pysor.errors import DataWarning, SORWarning, listing, shareable
from pysor.fitting.prepare import ModelData
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.syntax import names_in
from pysor.formula.values import Factor, Matrix, as_factor, numbers

LEAST_SUBJECTS = 20  # for a group's mean or spread to be judged
SUBJECTS_PER_COLUMN = 10  # a test of more columns than this allows has no power
# The first so many are examined, which bounds the time that the checks take.
_MOST_COVARIATES = 12
_MOST_INTERACTIONS = 15
_FEW_VALUES = 10  # a covariate with no more values than this has a group, and a level of its curve, for each
_GROUPS = 5


@dataclass(frozen=True)
class Covariate:
    """A variable of y_formula. A factor has its codes as `values`, and `levels`. `is_curved` marks a spline's own."""

    name: str
    values: np.ndarray
    levels: tuple[str, ...] | None
    is_curved: bool = False

    @cached_property
    def _distinct(self) -> np.ndarray:
        return np.unique(self.values)

    @property
    def can_curve(self) -> bool:
        return self.levels is None and len(self._distinct) > 2

    @property
    def columns(self) -> np.ndarray:
        """The columns of a main effect, (columns, n)."""
        if self.levels is not None:
            return 1.0 * (self._distinct[1:, None] == self.values)
        return self._standardised

    @cached_property
    def _standardised(self) -> np.ndarray:
        return ((self.values - self.values.mean()) / (self.values.std() or 1))[None, :]

    @cached_property
    def curve(self) -> tuple[str, np.ndarray]:
        """A term that frees the shape of its effect, and that term's columns."""
        if len(self._distinct) <= _FEW_VALUES:
            return f"factor({self.name})", 1.0 * (self._distinct[1:, None] == self.values)
        return f"ns({self.name}, {6 if self.is_curved else 3})", spline_of_ranks(
            self.values, 6 if self.is_curved else 3
        )

    @cached_property
    def groups(self) -> tuple[np.ndarray, list[str]]:
        """Each row's group, from 0, and the groups' labels."""
        if self.levels is not None:
            labels = [f"{self.name} = {self.levels[int(code)]}" for code in self._distinct]
            return np.searchsorted(self._distinct, self.values), labels
        group = bins(self.values, _FEW_VALUES if len(self._distinct) <= _FEW_VALUES else _GROUPS)
        ranges = [(own.min(), own.max()) for own in (self.values.compress(group == k) for k in range(group.max() + 1))]
        for digits in range(3, 18):  # years and dates need more than most covariates
            form = f".{digits}g"
            labels = [
                f"= {low:{form}}" if low == high else f"from {low:{form}} to {high:{form}}" for low, high in ranges
            ]
            if len(set(labels)) == len(labels) and "e+" not in "".join(labels):
                break
        return group, [f"{self.name} {label}" for label in labels]


def covariates_of(data: ModelData) -> list[Covariate]:
    found: dict[str, Covariate] = {}
    for label, value in list(data.covariates.items())[:_MOST_COVARIATES]:
        if isinstance(value, np.ndarray) or (isinstance(value, Matrix) and len(value.names) == 1):
            found[label] = Covariate(label, numbers(value).ravel(), None)
        elif not isinstance(value, Matrix):
            factor = as_factor(value)
            found[label] = Covariate(label, factor.codes, factor.levels)
        else:
            # A spline or a polynomial is examined through the one column that it is made from.
            names = names_in(data.x.formula.variables[label]) & set(data.memory.columns)
            column = data.table.value(min(names)) if len(names) == 1 else None
            if column is not None and not isinstance(column, Factor | Matrix):
                found[min(names)] = Covariate(min(names), numbers(column)[data.rows], None, is_curved=True)
    return list(found.values())


def _pairs(covariates: list[Covariate], matrix: ModelMatrix) -> list[tuple[Covariate, Covariate]]:
    terms = {frozenset(term) for term in matrix.formula.terms}
    return [(a, b) for a, b in combinations(covariates, 2) if frozenset([a.name, b.name]) not in terms]


def not_examined(data: ModelData, covariates: list[Covariate], too_small: list[str]) -> list[SORWarning]:
    """What the limits on the number of tests leave out, and the groups that are `too_small`, in sentences."""
    sentences = []
    if others := list(data.covariates)[_MOST_COVARIATES:]:
        sentences.append(f"The tests of curves, interactions and spread leave out {listing(others)}.")
    if pairs := _pairs(covariates, data.x)[_MOST_INTERACTIONS:]:
        sentences.append(f"These interactions were not tested: {listing(f'{a.name}:{b.name}' for a, b in pairs)}.")
    if sentences:
        sentences.append("To have a covariate tested, put it earlier in y_formula.")
    remarks: list[SORWarning] = [shareable(DataWarning(sentence)) for sentence in sentences]
    if too_small:
        text = f"groups have under {LEAST_SUBJECTS} subjects, so their means are not judged"
        remarks.append(shareable(DataWarning(f"These {text}: {listing(too_small)}."), f"Some {text}."))
    return remarks


def pairs_left_out(
    covariates: list[Covariate], matrix: ModelMatrix, subject_count: int
) -> Iterator[tuple[Covariate, Covariate, np.ndarray]]:
    """The pairs of covariates whose interaction a matrix lacks and a test can take, with its columns."""
    for first, second in _pairs(covariates, matrix)[:_MOST_INTERACTIONS]:
        # Centred, the product does not depend on a reference level, even in a matrix that lacks the main effects.
        left, right = (own - own.mean(axis=1, keepdims=True) for own in (first.columns, second.columns))
        if len(left) * len(right) * SUBJECTS_PER_COLUMN <= subject_count:
            yield first, second, (left[:, None, :] * right).reshape(-1, len(first.values))


def spline_of_ranks(values: np.ndarray, df: int) -> np.ndarray:
    """A natural spline, (df, n). On the scale of ranks, a long tail leaves no column resting on a few rows."""
    from scipy.interpolate import CubicSpline  # slow to import, and no fit needs it

    _, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    midranks, shares = np.cumsum(counts) - counts / 2, np.linspace(0, 1, df + 1)
    knots = np.quantile(midranks[where], shares)
    if not np.diff(knots).all():  # as for counts with many zeros
        knots = np.quantile(midranks, shares)
    return np.asarray(CubicSpline(knots, np.eye(df + 1)[1:], axis=1, bc_type="natural")(midranks)[:, where])


def bins(values: np.ndarray, count: int) -> np.ndarray:
    """0, 1, ... for groups of about equal size. Equal values share a group."""
    ordered = np.sort(values)
    edges = ordered[np.flatnonzero(np.diff(ordered))]  # every value but the greatest
    if len(edges) >= count:
        edges = np.quantile(ordered, np.linspace(0, 1, count + 1)[1:-1])
    groups = np.searchsorted(edges, values)
    return np.asarray(np.cumsum(np.bincount(groups) > 0)[groups] - 1)


def group_means(groups: np.ndarray, weights: np.ndarray | None, **columns: np.ndarray) -> pd.DataFrame:
    """The number of rows in each group, and the mean of each column there."""
    weight = np.ones(len(groups)) if weights is None else weights
    means = {name: np.bincount(groups, weight * own) / np.bincount(groups, weight) for name, own in columns.items()}
    return pd.DataFrame({"rows": np.bincount(groups), **means})
