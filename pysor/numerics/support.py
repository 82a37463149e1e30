"""Whether a support that the user gave has changed the answer, and one that R can be given instead."""

from dataclasses import replace

import numpy as np

from pysor.errors import SORError, SupportWarning
from pysor.method.families import Binomial, Family, Floats, Normal
from pysor.numerics.equations import Equations
from pysor.numerics.moments import SampledMoments
from pysor.numerics.problem import identity
from pysor.numerics.quadrature import reach
from pysor.numerics.solver import Solution

_MATTERS = 0.02  # standard errors
_ADVICE = "Leave support=None and pysor chooses one that does not matter."


def extent(family: Family, mean: np.ndarray, phi: Floats, tail: float) -> tuple[float, float]:
    """The responses outside which no row has more than exp(-tail) of its mass."""
    widest = float(np.max(phi))
    return reach(family, mean.min(), widest, tail, False), reach(family, mean.max(), widest, tail, True)


def judge_support(equations: Equations, solution: Solution) -> SupportWarning | None:
    sample, model, point = equations.sample, equations.model, solution.point
    support, y = model.support, sample.y
    if support is None or not isinstance(equations.source, SampledMoments):
        return None
    described = f"The support ({len(support)} points from {support[0]:g} to {support[-1]:g})"
    contiguous = not model.family.discrete or support[-1] - support[0] == len(support) - 1
    outside = (y < support[0]) | (y > support[-1]) if contiguous else ~np.isin(y, support)
    if outside.any():
        return SupportWarning(
            f"{described} cuts off {outside.sum():,} of the responses, such as {y[outside][0]:g}. {_ADVICE}"
        )
    tail = np.log(np.sqrt(len(y)) / _MATTERS) + np.abs(np.log(sample.ratio)).max()
    low, high = extent(model.family, point.mean, point.phi, tail)
    if isinstance(model.family, Binomial):
        high = min(high, np.max(sample.trials))
    fine = contiguous and model.family.discrete
    if isinstance(model.family, Normal) and model.h is identity and (tilt := equations.source.tilt) is not None:
        # The trapezoid rule is all but exact when its steps are short beside both sigma and the tilt's rise.
        spacing = np.diff(support).max()
        fine = spacing**2 <= 0.3 * np.min(point.phi) and spacing * np.abs(tilt.coefficients[1]).max() <= 1.5
        fine &= np.ptp(np.diff(support)) <= 1e-6 * spacing
    if fine and support[0] <= low and high <= support[-1]:
        return None
    # In doubt, measure it: the step that the fit would take under the automatic support.
    automatic = replace(model, support=None)
    exact = Equations(sample, automatic, SampledMoments(automatic, equations.source.tilt, y, sample.weights))
    try:
        there = exact.at(point.theta)
    except SORError:
        there = None
    if there is None:
        return SupportWarning(f"{described} cuts off mass where the model cannot be evaluated, so the fit rests on it.")
    size = exact.step(there, solution.working).size
    if size < _MATTERS:
        return None
    return SupportWarning(
        f"{described} cuts off real mass or is too coarse: it moves the fit by about {size:.2g} standard errors. "
        f"{_ADVICE}"
    )
