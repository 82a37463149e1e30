"""The stacked sandwich of Section 3.4, as each cluster's influence on the estimates.

The parameters are stacked as (beta, log dispersion, gamma), each in its own orthonormal basis.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pysor.errors import SORError
from pysor.method.correlation import Structure
from pysor.method.families import Normal
from pysor.numerics.auxiliary import Auxiliary
from pysor.numerics.equations import Equations
from pysor.numerics.moments import SampledMoments
from pysor.numerics.solver import Solution


@dataclass(frozen=True)
class Influence:
    """(clusters, coefficients) for each part, on the user's scale. The covariance is influence' influence."""

    beta: np.ndarray
    delta: np.ndarray
    gamma: np.ndarray


@dataclass(frozen=True)
class _Block:
    """One equation on some rows: its score is left @ residual, and minus its derivative is left @ right.T.

    `right` holds the last of the parameters only, where the equation does not depend on those before.
    """

    left: np.ndarray
    residual: np.ndarray
    right: np.ndarray

    def in_stack(self, derivative: np.ndarray, total: int) -> np.ndarray:
        """The derivative with zeros for the parameters that `right` leaves out, along its second axis."""
        whole = np.zeros((len(derivative), total, *derivative.shape[2:]))
        whole[:, total - len(self.right) :] = derivative
        return whole


class Stack:
    def __init__(self, equations: Equations, solution: Solution, auxiliary: Auxiliary | None) -> None:
        self.equations, self.point, self.auxiliary = equations, solution.point, auxiliary
        self.free = solution.step.free
        self.coupled = True  # whether the mean's equations allow for the dispersion's estimation
        self.structure, self.alpha = solution.working.structure, solution.step.alpha
        self.sizes = [len(equations.sample.x), self.free.shape[1], 0 if auxiliary is None else auxiliary.free.shape[1]]
        if auxiliary is not None:
            assert isinstance(equations.source, SampledMoments)
            self.by_tilt = equations.source.tilt_derivatives(self.point.mean, self.point.phi, self.free.size > 0)
            self.to_gamma = auxiliary.basis.transform @ auxiliary.free

    def _by_gamma(self, which: int, rows: slice) -> np.ndarray:
        sample = self.equations.sample
        if self.auxiliary is None:
            return np.empty((0, len(sample.y[rows])))
        first, *others = self.by_tilt[which, :, rows]
        return self.to_gamma.T @ np.vstack([sample.w1[:, rows] * first, *(sample.w2[:, rows] * h for h in others)])

    def blocks(self, rows: slice, structure: Structure) -> list[_Block]:
        sample, point, u = self.equations.sample, self.point, self.point.moments.dispersion
        weights = 1.0 if sample.weights is None else sample.weights[rows]
        x = sample.x.columns[:, rows] * point.natural_slope[rows]
        g = self.free.T @ self.equations.g.columns[:, rows]
        by_delta = g * (u.covariance[rows] if u is not None and self.coupled else 0)
        right = np.vstack([x * point.moments.variance[rows], by_delta, self._by_gamma(0, rows)])
        solved = structure.solve(self.alpha, self.equations.gradient(point, rows))
        blocks = [_Block(solved, point.e[rows], right * point.scale[rows])]
        if u is not None and len(g):
            right = np.vstack([x * u.covariance[rows], g * u.variance[rows], self._by_gamma(1, rows)])
            blocks.append(_Block(g * weights, u.residual[rows], right))
        if self.auxiliary is not None:
            w, fitted = self.auxiliary.free.T @ self.auxiliary.basis.columns[:, rows], self.auxiliary.fitted[rows]
            left = w if sample.weights is None else w * weights
            blocks.append(_Block(left, sample.z[rows] - fitted, w * (fitted * (1 - fitted))))
        return blocks

    def chunks(self, size: int | None = None) -> Iterator[tuple[slice, np.ndarray, list[_Block]]]:
        """Whole clusters, about `size` rows at a time: which they are, where each starts, and their equations."""
        runs: Iterable[tuple[slice, Structure]] = self.structure.runs
        if size is not None:
            runs = ((rows, self.structure.on(own)) for rows, own in self.structure.clusters.runs(size))
        first = 0
        for rows, run in runs:
            yield slice(first, first := first + len(run.clusters)), run.clusters.edges[:-1], self.blocks(rows, run)

    def bread_and_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Minus the expected derivative of the stacked equations (P, P), and each cluster's score (P, clusters)."""
        total = sum(self.sizes)
        bread, scores = np.zeros((total, total)), np.empty((total, len(self.equations.sample.clusters)))
        for clusters, starts, blocks in self.chunks():
            bread += np.vstack([b.in_stack(b.left @ b.right.T, total) for b in blocks])
            scores[:, clusters] = np.vstack([np.add.reduceat(b.left * b.residual, starts, axis=1) for b in blocks])
        return bread, scores


def influence(
    equations: Equations, solution: Solution, auxiliary: Auxiliary | None, cov_type: str
) -> tuple[Influence, float]:
    """Also the most by which a standard error would grow if the normal family's one variance were in the stack."""
    stack = Stack(equations, solution, auxiliary)
    bread, scores = stack.bread_and_scores()
    # The blocks are in unrelated units, so the bread is brought to a unit diagonal.
    unit = 1 / np.sqrt(np.abs(np.diag(bread)))
    bread *= np.outer(unit, unit)
    scores *= unit[:, None]
    (p, q, _), inverse, shortfall = stack.sizes, np.linalg.inv(bread), 1.0
    # The paper, and R, treat that variance as known when it comes to beta.
    if q and cov_type != "stacked" and isinstance(equations.model.family, Normal) and equations.sample.g is None:
        stack.coupled, bread[:p, p : p + q] = False, 0
        whole, inverse = inverse, np.linalg.inv(bread)
        errors = [
            np.linalg.norm(equations.sample.x.transform * unit[:p] @ m[:p] @ scores, axis=1) for m in (whole, inverse)
        ]
        shortfall = float(np.max(errors[0] / errors[1]))
    effects = inverse @ scores
    if cov_type == "bias_reduced":
        _undo_leverage(stack, inverse, unit, effects)
    effects *= unit[:, None]
    beta, delta, gamma = effects[:p], effects[p : p + q], effects[p + q :]
    return Influence(
        beta.T @ equations.sample.x.transform.T,
        delta.T @ (equations.g.transform @ stack.free).T,
        gamma.T if auxiliary is None else gamma.T @ stack.to_gamma.T,
    ), shortfall


def _undo_leverage(stack: Stack, inverse: np.ndarray, unit: np.ndarray, effects: np.ndarray) -> None:
    """Mancl and DeRouen's correction, which comes to leaving a cluster's own share out of the bread."""
    total, p = len(unit), stack.sizes[0]
    for clusters, starts, blocks in stack.chunks(max(1, 500_000 // total**2)):
        shares = [b.in_stack(np.add.reduceat(b.left[:, None, :] * b.right, starts, axis=2), total) for b in blocks]
        leverage = inverse @ (np.moveaxis(np.concatenate(shares), 2, 0) * np.outer(unit, unit))
        if (np.abs(np.linalg.det(np.eye(p) - leverage[:, :p, :p])) < 1e-10).any():
            raise SORError(
                "cov_type='bias_reduced' is undefined here: one subject alone determines a coefficient. "
                "Merge the rare level, or take out the term that only that subject has."
            )
        # The small ridge leaves be any auxiliary coefficient that rests on one cluster, whose score for it is 0.
        system = (1 + 1e-8) * np.eye(total) - leverage
        effects[:, clusters] = np.linalg.solve(system, effects[:, clusters].T[:, :, None])[:, :, 0].T
