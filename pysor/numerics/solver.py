"""The one GEE loop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysor.errors import SORError, SORWarning
from pysor.method.correlation import Correlation, Independence, WorkingCorrelation
from pysor.method.families import Family
from pysor.numerics.auxiliary import AuxiliaryFit
from pysor.numerics.moments import SampledMoments, TiltSlopes
from pysor.numerics.problem import Sample
from pysor.numerics.scoring import Point, Scoring, Step

# A step's size is in standard errors. Its drift is the most that it changes any row's linear predictor.
_SETTLED_DRIFT = 0.02  # a drift that is no sign of a coefficient running off
_LONGEST_DRIFT = 3.0  # a step is cut to this at first
_ROUNDING_OF_MEANS = 1e-15
_MOST_HALVINGS = 30
_NEARLY_SOLVED = 0.01  # the size at which a correlation that needs shrinking will go on needing it

# `approach` stops at this size, or at this many standard deviations in each row, whichever comes first.
_NEAR_SIZE = 3.0
_NEAR_PER_ROW = 0.06
# Under the log and logit links a coefficient that runs off does so by about 1 a step. Under others it slows as it goes.
_NEAR_DRIFT = {"log": 0.3, "logit": 0.3}

# A coefficient is running off to infinity if so many steps in a row are this small and yet do not drift less.
_RUNAWAY_STEPS = 6
_RUNAWAY_SIZE = 1e-3
# The negative binomial's dispersion is running off if it is this large in some rows, and this many times the least.
_RUNAWAY_DISPERSION = 200
_RUNAWAY_DISPERSION_RATIO = 1e6

# Acceleration uses so many past steps, once they are this small and drift this little.
_ACCELERATION_MEMORY = 5
_ACCELERATION_SIZE = 3.0
_ACCELERATION_DRIFT = 0.3
_ACCELERATION_RANK = 1e-10
_AS_QUICK_AS_NEWTON = 0.01  # after a step that shrinks the next to this share, acceleration would only slow it

# A trial point is no worse if its log likelihood falls by less than the error of the quadrature, whose nodes may just
# have moved. With no likelihood, it is no worse if the step that follows is at most so many times as long.
_LIKELIHOOD_ERROR_PER_ROW = 1e-7
_LONGEST_NEXT_STEP = 1.5


@dataclass(frozen=True)
class Solution:
    """The solved equations of the mean and the dispersion.

    Attributes:
        scoring: The equations, with the weighted sample and the family on which the fit settled.
        point, step: Where the search stopped, and the next step, which was not taken.
        auxiliary: The auxiliary model that gave the tilt or the weights, if one did.
    """

    scoring: Scoring
    point: Point
    step: Step
    working: WorkingCorrelation
    converged: bool
    iterations: int
    notes: tuple[SORWarning, ...] = ()
    auxiliary: AuxiliaryFit | None = None

    @property
    def sample(self) -> Sample:
        return self.scoring.sample

    @property
    def family(self) -> Family:
        """It is Poisson where a negative binomial fit has settled there."""
        return self.scoring.model.family

    @property
    def repaired(self) -> bool:
        """Whether the plain estimate of the correlation was not positive definite."""
        return self.step.shrunk or (self.working.pearson and self.scoring.model.correlation.scale_fix is None)

    @cached_property
    def _theta(self) -> np.ndarray:
        # The last step is too short to change anything else, and taking it gains a digit for nothing.
        return self.point.theta + self.step.change if self.converged else self.point.theta

    @property
    def beta(self) -> np.ndarray:
        """The coefficients of the mean."""
        return self.sample.x.transform @ self._theta[: len(self.sample.x)]

    @property
    def delta(self) -> np.ndarray:
        """The coefficients of the log dispersion."""
        return self.scoring.g.transform @ self._theta[len(self.sample.x) :]

    @property
    def gamma(self) -> np.ndarray:
        """The coefficients of the auxiliary model, one level of Z after another. They are NaN where aliased."""
        if self.auxiliary is None:
            return np.empty(0)
        gamma = self.auxiliary.gamma.copy()
        gamma[:, list(self.auxiliary.basis.aliased)] = np.nan
        return gamma.ravel()

    @cached_property
    def tilt_slopes(self) -> list[TiltSlopes]:
        """The derivatives of the sampled moments by the tilt. There are none without a tilt."""
        source, point, by_ratios = self.scoring.source, self.point, self.sample.sampling.estimated is not None
        if not isinstance(source, SampledMoments) or source.tilt is None:
            return []
        of_dispersion = self.step.finite_directions.size > 0
        return source.tilt_slopes(point.mean, point.nuisance, of_dispersion=of_dispersion, by_ratios=by_ratios)


class RunawayError(SORError):
    """No finite solution exists. `direction` is the way the coefficients of the mean's basis are heading."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__("The response model has no finite estimate.")
        self.direction = direction


class DispersionRunawayError(SORError):
    """The negative binomial's dispersion is heading for 0 in some rows and infinity in others."""


def independence(sample: Sample) -> WorkingCorrelation:
    return WorkingCorrelation(Independence(sample.subjects, Correlation()))


def approach(scoring: Scoring, point: Point) -> Solution:
    """Come near the independence fit."""
    settled = _NEAR_DRIFT.get(scoring.model.link.name, _SETTLED_DRIFT)
    tol = max(_NEAR_SIZE, _NEAR_PER_ROW * np.sqrt(len(point.residuals)))
    return solve(scoring, independence(scoring.sample), point, tol, settled=settled)


def solve(
    scoring: Scoring,
    working: WorkingCorrelation,
    point: Point,
    tol: float,
    *,
    patience: int | None = None,
    settled: float = _SETTLED_DRIFT,
) -> Solution:
    """Score from `point` until the next step is under `tol` standard errors, and its drift is under `settled`.

    `patience` ends the search after that many iterates in a row whose correlation matrix had to be shrunk, or as
    soon as one of them is nearly a solution.
    """
    x, model = scoring.sample.x, scoring.model
    step = scoring.step(point, working)
    tol = max(tol, _ROUNDING_OF_MEANS * float(np.linalg.norm(point.moments.mean * point.scale)))
    history: list[tuple[np.ndarray, np.ndarray]] = []
    iteration = drifting_steps = shrunk_steps = 0
    previous_drift, longest_drift = np.inf, _LONGEST_DRIFT
    while np.isfinite(step.size):
        # 1. Stop at a solution.
        drift = x.largest(step.change[: len(x)]) if model.link.saturates else 0.0
        if step.size < tol and drift < settled:
            return Solution(scoring, point, step, working, True, iteration)

        # 2. Stop if a coefficient is running off to infinity.
        is_drifting = step.size < _RUNAWAY_SIZE and drift > max(_SETTLED_DRIFT, previous_drift / 2)
        drifting_steps, previous_drift = drifting_steps + 1 if is_drifting else 0, drift
        if drifting_steps == _RUNAWAY_STEPS:
            raise RunawayError(step.change[: len(x)])

        # 3. Give up when the iterations or the patience are spent.
        shrunk_steps = shrunk_steps + 1 if step.shrunk else 0
        out_of_patience = patience is not None and (shrunk_steps == patience or step.size < _NEARLY_SOLVED)
        if iteration == model.maxit or (step.shrunk and out_of_patience):
            break
        iteration += 1

        # 4. Near the solution, try an accelerated step.
        is_near = drift < _ACCELERATION_DRIFT and step.size < _ACCELERATION_SIZE
        history = [*history[-_ACCELERATION_MEMORY:], (point.theta, step.change)] if is_near else []
        moved = _try(scoring, working, point, step, _accelerated(history)) if len(history) > 1 else None

        # 5. Otherwise take the scoring step, halved until it does no harm.
        if moved is None or moved[1].size > step.size:
            history, moved = history[-1:], None  # the rejected point is freed before the next is made
            moved = _halve(scoring, working, point, step, step.change / max(1.0, drift / longest_drift))
            # A far outlier in a covariate can need a long way, so the limit doubles each time that it binds.
            longest_drift = 2 * longest_drift if drift > longest_drift else _LONGEST_DRIFT
        if moved is None:
            break
        if moved[1].size < _AS_QUICK_AS_NEWTON * step.size:
            history = []
        point, step = moved
        _refuse_runaway_dispersion(scoring, point)
    return Solution(scoring, point, step, working, False, iteration)


def _refuse_runaway_dispersion(scoring: Scoring, point: Point) -> None:
    if scoring.model.family.without_dispersion is None or len(scoring.g) <= 1:
        return
    if np.max(point.nuisance) > max(_RUNAWAY_DISPERSION, _RUNAWAY_DISPERSION_RATIO * np.min(point.nuisance)):
        raise DispersionRunawayError(
            "dispersion_formula has no finite estimate: the counts are overdispersed in too few rows. "
            "Simplify it, or leave it out."
        )


def _accelerated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson's acceleration. Scoring alone converges only linearly, and slowly when the model fits badly.

    scipy's `anderson` owns its loop, and so could not fall back on the safeguards above.
    """
    pairs = np.array(history)
    changes = pairs[:, 1]
    moves, differences = (pairs[1:] - pairs[:-1]).swapaxes(0, 1)
    # The parts of theta can be in very different units.
    units = np.maximum(np.abs(changes).max(axis=0), 1e-300)
    mix = np.linalg.lstsq((differences / units).T, changes[-1] / units, rcond=_ACCELERATION_RANK)[0]
    return changes[-1] - mix @ (moves + differences)


def _halve(
    scoring: Scoring, working: WorkingCorrelation, point: Point, step: Step, change: np.ndarray
) -> tuple[Point, Step] | None:
    for halvings in range(_MOST_HALVINGS):
        if moved := _try(scoring, working, point, step, change / 2**halvings):
            return moved
    return None


def _try(
    scoring: Scoring, working: WorkingCorrelation, point: Point, step: Step, change: np.ndarray
) -> tuple[Point, Step] | None:
    """The new point and its step, if it is no worse.

    Under independence the equations are usually a likelihood's. Otherwise the only guide is the next step's length.
    """
    try:
        trial = scoring.at(point.theta + change)
        if trial is None:
            return None
        following = scoring.step(trial, working)
    except (np.linalg.LinAlgError, SORError):
        return None
    before, after = point.moments.log_likelihood, trial.moments.log_likelihood
    if isinstance(working.structure, Independence) and before is not None and after is not None:
        is_no_worse = after >= before - _LIKELIHOOD_ERROR_PER_ROW * len(point.residuals)
    else:
        is_no_worse = following.size <= _LONGEST_NEXT_STEP * step.size
    return (trial, following) if is_no_worse and np.isfinite(following.size) else None
