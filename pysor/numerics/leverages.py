"""Each cluster's leverage in one equation of a fit, and the degrees of freedom that follow.

The equation is taken alone, with the parameters of the others as known. The weights are sampling weights: a row's
variance does not depend on its weight. So a score's variance is its share of the bread with the weights squared.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysor.method import freedom
from pysor.method.auxiliary import AUXILIARY
from pysor.method.freedom import Freedom
from pysor.method.sandwich import Equation, Stack, dense, sides_of, sides_on
from pysor.method.scores import DISPERSION, MEAN
from pysor.method.shares import Grouping, Sides, batches, products, runs_of_clusters
from pysor.method.weights import Weights
from pysor.numerics.problem import Sample
from pysor.numerics.solver import Solution
from pysor.numerics.stacking import auxiliary_equation, response_equations

_SLIGHT = 1e-13  # of the largest variance, below which a direction counts as having none


def freedom_of(
    name: str,
    stack: Stack,
    sample: Sample,
    solution: Solution,
    bias_reduced: bool,
    average_df: float,
    *,
    has_contrasts: bool = True,
) -> Freedom:
    """The degrees of freedom of one equation's coefficients.

    `sample` lacks the estimator's weights. `average_df` are those that the influences give to an average contrast.
    Without `has_contrasts`, only those of single coefficients are exact, which is quicker.
    """
    equation = _alone(name, solution) if name in (MEAN, DISPERSION) else stack.equations[name]
    count, size = equation.transform.shape
    if size > freedom.MOST_FOR_EACH_COEFFICIENT:
        return Freedom(np.eye(count), None, average_df)
    most = float(stack.clusters.count if equation.on_rows is None else stack.clusters.fitted_count)
    squared = equation.with_squared_weights or _with_squared_weights(name, sample, solution)
    bread = stack.bread[stack.places[name], stack.places[name]]
    meat = bread if squared is None else _total_bread(squared, stack)
    inverse = np.linalg.inv(bread)
    variances, directions = np.linalg.eigh(inverse @ (meat + meat.T) @ inverse.T / 2)
    from_standard = directions * np.sqrt(np.maximum(variances, _SLIGHT * variances[-1]))
    to_standard = np.linalg.solve(from_standard, inverse)
    leverages = (
        (to_standard @ share @ from_standard, to_standard @ variance @ to_standard.T)
        for share, variance in _shares_and_variances(equation, squared, stack)
    )
    # Only the mean's coefficients have contrasts.
    is_exact = has_contrasts and name == MEAN and size <= freedom.MOST_FOR_ANY_CONTRAST
    add_up = freedom.exact_sums if is_exact else freedom.short_sums
    return Freedom(np.eye(count), add_up(leverages, equation.transform @ from_standard, bias_reduced), most)


def _alone(name: str, solution: Solution) -> Equation:
    equations = response_equations(solution, solution.sample.x, alone=True)
    return next(equation for equation in equations if equation.name == name)


def _with_squared_weights(name: str, sample: Sample, solution: Solution) -> Equation | None:
    """The equation whose bread is the variance of this one's score. None means that it is the equation itself."""
    if name == AUXILIARY and sample.weights is not None:
        assert solution.auxiliary is not None
        return auxiliary_equation(replace(sample, weighting=Weights(sample.weights**2)), solution.auxiliary)
    if name in (MEAN, DISPERSION) and solution.sample.weights is not None:
        squared = replace(solution.sample, weighting=Weights(solution.sample.weights**2))
        return _alone(name, replace(solution, scoring=replace(solution.scoring, sample=squared)))
    return None


def _by(name: str, sides: Sides) -> list[tuple[np.ndarray, np.ndarray]]:
    """The derivatives by the parameters of this name."""
    return [(dense(left), dense(right)) for by, left, right in sides if by == name]


def _total_bread(equation: Equation, stack: Stack) -> np.ndarray:
    if equation.on_rows is None:
        runs = (_by(equation.name, sides_of(terms)) for _, terms in equation.in_study())
    else:
        runs = (_by(equation.name, sides_of(equation.on_rows(rows, run))) for rows, run in stack.structure.runs)
    return np.asarray(sum(left @ right.T for sides in runs for left, right in sides))


def _shares_and_variances(
    equation: Equation, squared: Equation | None, stack: Stack
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For a batch of clusters at a time, each one's share of the bread and the variance of its score."""
    size = equation.transform.shape[1]
    for grouping, terms in _pieces([equation] if squared is None else [equation, squared], stack):
        for chosen in batches(np.flatnonzero(grouping.sizes), size):
            sums = np.zeros((len(terms), len(chosen), size, size))
            for members, rows in grouping.by_size(chosen):
                for total, each in zip(sums, terms, strict=True):
                    for left, right in _by(equation.name, each):
                        total[members] += products(left, right, rows)
            yield sums[0], sums[-1]


def _pieces(equations: list[Equation], stack: Stack) -> Iterator[tuple[Grouping, list[Sides]]]:
    """The rows of some whole clusters, with each equation's derivatives on them."""
    if equations[0].on_rows is None:
        # A regression on the study's own rows, such as the model of leaving, has all that depends on it in one piece.
        for pieces in zip(*(equation.in_study() for equation in equations), strict=True):
            yield Grouping(stack.clusters.of_subjects[pieces[0][0]], 0), [sides_of(terms) for _, terms in pieces]
        return
    for run in runs_of_clusters(stack.structure, stack.clusters, equations[0].transform.shape[1]):
        yield run.grouping, [sides_on(run, each) for each in equations]
