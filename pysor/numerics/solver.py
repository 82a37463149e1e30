"""The one GEE loop."""

from dataclasses import dataclass

import numpy as np

from pysor.errors import SORError
from pysor.method.correlation import Correlation, Independence, Working
from pysor.numerics.equations import Equations, Point, Step
from pysor.numerics.problem import Sample

_SETTLED = 0.02  # a change in a log or logit that is no sign of a coefficient running off
_ALL_BUT = 0.01  # standard errors
_LONGEST = 3.0
_MEMORY = 5


@dataclass(frozen=True)
class Solution:
    point: Point
    step: Step
    working: Working
    converged: bool
    iterations: int


class RunawayError(SORError):
    """No finite solution exists. `direction` is the way the coefficients of the mean's basis are heading."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__("The response model has no finite estimate.")
        self.direction = direction


class DispersionRunawayError(SORError):
    """The negative binomial's dispersion is heading for 0 in some rows and infinity in others."""


def independence(sample: Sample) -> Working:
    return Working(Independence(sample.clusters, Correlation()))


def approach(equations: Equations, point: Point) -> Solution:
    """Come near the independence fit: within 3 standard errors, or 6% of a standard deviation in each row."""
    # Under these links a coefficient that runs off does so by about 1 a step. Under others it slows as it goes.
    settled = 0.3 if equations.model.link.name in ("log", "logit") else _SETTLED
    tol = max(3.0, 0.06 * np.sqrt(len(point.e)))
    return solve(equations, independence(equations.sample), point, tol, settled=settled)


def solve(
    equations: Equations,
    working: Working,
    point: Point,
    tol: float,
    *,
    patience: int | None = None,
    settled: float = _SETTLED,
) -> Solution:
    """Score from `point` until the next step is under `tol` standard errors.

    `patience` ends the search after that many iterates in a row whose correlation matrix had to be shrunk, or as
    soon as one of them is all but a solution.
    """
    x, model = equations.sample.x, equations.model
    step = equations.step(point, working)
    # Steps cannot be resolved below the rounding error of the means.
    tol = max(tol, 1e-15 * float(np.linalg.norm(point.moments.mean * point.scale)))
    history: list[tuple[np.ndarray, np.ndarray]] = []
    drifting = shrunk = iteration = 0
    previous, longest = np.inf, _LONGEST
    while np.isfinite(step.size):
        drift = x.largest(step.change[: len(x)]) if model.link.saturates else 0.0
        if step.size < tol and drift < settled:
            return Solution(point, step, working, True, iteration)
        drifting = drifting + 1 if step.size < 1e-3 and drift > max(_SETTLED, previous / 2) else 0
        if drifting > 5:
            raise RunawayError(step.change[: len(x)])
        shrunk, previous = shrunk + 1 if step.shrunk else 0, drift
        if iteration == model.maxit or shrunk == patience or (patience and shrunk and step.size < _ALL_BUT):
            break
        iteration += 1
        history = [*history[-_MEMORY:], (point.theta, step.change)] if drift < 0.3 and step.size < 3 else []
        moved = _try(equations, working, point, step, _extrapolate(history)) if len(history) > 1 else None
        if moved is None or moved[1].size > step.size:
            history, moved = history[-1:], None
            moved = _search(equations, working, point, step, step.change / max(1.0, drift / longest))
            # A far outlier in a covariate can need a long way, so the limit gives way each time that it binds.
            longest = 2 * longest if drift > longest else _LONGEST
        if moved is None:
            break
        point, step = moved
        if model.family.discrete and len(equations.g) > 1 and np.max(point.phi) > max(200, 1e6 * np.min(point.phi)):
            raise DispersionRunawayError(
                "dispersion_formula has no finite estimate: the counts are overdispersed in too few rows. "
                "Simplify it, or leave it out."
            )
    return Solution(point, step, working, False, iteration)


def _extrapolate(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson's acceleration. Scoring alone converges only linearly, and slowly when the model fits badly."""
    pairs = np.array(history)
    changes, (moves, differences) = pairs[:, 1], (pairs[1:] - pairs[:-1]).swapaxes(0, 1)
    # Blocks of theta can be in very different units.
    units = np.maximum(np.abs(changes).max(axis=0), 1e-300)
    mix = np.linalg.lstsq((differences / units).T, changes[-1] / units, rcond=1e-10)[0]
    return changes[-1] - mix @ (moves + differences)


def _search(
    equations: Equations, working: Working, point: Point, step: Step, change: np.ndarray
) -> tuple[Point, Step] | None:
    for halvings in range(30):
        if moved := _try(equations, working, point, step, change / 2**halvings):
            return moved
    return None


def _try(
    equations: Equations, working: Working, point: Point, step: Step, change: np.ndarray
) -> tuple[Point, Step] | None:
    """The new point and its step, if it is no worse.

    Under independence the equations are a likelihood's. Otherwise the only guide is the length of the next step.
    """
    try:
        trial = equations.at(point.theta + change)
        if trial is None:
            return None
        following = equations.step(trial, working)
    except (np.linalg.LinAlgError, SORError):
        return None
    if isinstance(working.structure, Independence):
        # The allowance is for the error of the quadrature, whose nodes may just have moved.
        better = trial.moments.log_likelihood >= point.moments.log_likelihood - 1e-7 * len(point.e)
    else:
        better = following.size <= 1.5 * step.size
    return (trial, following) if better and np.isfinite(following.size) else None
