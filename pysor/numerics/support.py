"""Whether a support that the user gave has changed the answer."""

from dataclasses import replace

import numpy as np

from pysor.errors import SORError, SupportWarning, shareable
from pysor.method.families import Family, Floats, Normal
from pysor.method.tilt import identity
from pysor.numerics.moments import SampledMoments
from pysor.numerics.quadrature import is_evenly_spaced, tail_cutoff
from pysor.numerics.scoring import Scoring
from pysor.numerics.solver import Solution

_MATTERS = 0.02  # standard errors
# The trapezoid rule is nearly exact when its steps are short beside both the variance and the tilt's rise.
_SHORT_SQUARED_STEP = 0.3
_SHORT_LOGIT_STEP = 1.5
_ADVICE = "Leave support=None and pysor chooses one that does not matter."


def extent(family: Family, mean: np.ndarray, nuisance: Floats, tail: float) -> tuple[float, float]:
    """The responses outside which no row has more than exp(-tail) of its mass."""
    widest = float(np.max(nuisance))
    return tail_cutoff(family, mean.min(), widest, tail, False), tail_cutoff(family, mean.max(), widest, tail, True)


def judge_support(solution: Solution) -> SupportWarning | None:
    scoring, sample, point = solution.scoring, solution.sample, solution.point
    model, support, y = scoring.model, scoring.model.support, sample.y
    tilt = scoring.source.tilt if isinstance(scoring.source, SampledMoments) else None
    if support is None or tilt is None:
        return None
    described = f"The support ({len(support)} points from {support[0]:g} to {support[-1]:g})"
    contiguous = not model.family.discrete or support[-1] - support[0] == len(support) - 1
    outside = (y < support[0]) | (y > support[-1]) if contiguous else ~np.isin(y, support)
    if outside.any():
        return shareable(
            SupportWarning(
                f"{described} cuts off {outside.sum():,} of the responses, such as {y[outside][0]:g}. {_ADVICE}"
            ),
            f"The support cuts off some of the responses. {_ADVICE}",
        )
    tail = np.log(np.sqrt(len(y)) / _MATTERS) + tilt.log_range
    low, high = extent(model.family, point.mean, point.nuisance, tail)
    if model.family.has_trials:
        high = min(high, np.max(sample.trials))
    fine = contiguous and model.family.discrete
    if isinstance(model.family, Normal) and model.h is identity:
        spacing = np.diff(support).max()
        steepest = np.ptp(np.vstack([np.zeros(len(y)), tilt.coefficients[:, 1]]), axis=0).max()
        fine = spacing**2 <= _SHORT_SQUARED_STEP * np.min(point.nuisance) and spacing * steepest <= _SHORT_LOGIT_STEP
        fine = fine and is_evenly_spaced(support)
    if fine and support[0] <= low and high <= support[-1]:
        return None
    # In doubt, measure it: the step that the fit would take under the automatic support.
    automatic = replace(model, support=None)
    exact = Scoring(sample, automatic, SampledMoments(automatic, tilt, y, sample.weights))
    try:
        there = exact.at(point.theta)
    except SORError:
        there = None
    if there is None:
        return shareable(
            SupportWarning(f"{described} cuts off mass where the model cannot be evaluated, so the fit rests on it.")
        )
    size = exact.step(there, solution.working).size
    if size < _MATTERS:
        return None
    return shareable(
        SupportWarning(
            f"{described} cuts off real mass or is too coarse: it moves the fit by about {size:.2g} standard errors. "
            f"{_ADVICE}"
        )
    )
