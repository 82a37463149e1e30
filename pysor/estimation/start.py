"""Starting values, from a weighted GLM that needs no quadrature and is already near the corrected fit."""

from dataclasses import replace

import numpy as np

from pysor.errors import SORError
from pysor.estimation.equations import Equations, Point
from pysor.estimation.families import ContinuousFamily, DispersedFamily
from pysor.estimation.moments import PopulationMoments
from pysor.estimation.problem import Sample
from pysor.estimation.solver import approach


def starting_point(equations: Equations, weighted: Sample) -> Point:
    """`weighted` is the sample with weights that undo the sampling."""
    family, y = equations.model.family, weighted.y
    rough = None
    if isinstance(family, DispersedFamily):
        rough = family.rough_dispersion(y, np.full(len(y), np.average(y, weights=weighted.weights)), weighted.weights)
    model = replace(equations.model, known_dispersion=rough, maxit=100)
    glm = Equations(weighted, model, PopulationMoments(family, y, weighted.weights, False))
    near = approach(glm, _first_guess(glm))
    point, delta = near.point, np.empty(0)
    if equations.model.estimates_dispersion and isinstance(family, DispersedFamily):
        phi = family.rough_dispersion(y, point.mean, weighted.weights)
        if isinstance(family, ContinuousFamily) and np.abs(y - point.mean).max() <= 1e-13 * np.abs(y).max():
            raise SORError("y_formula fits the response exactly, which leaves no variance to model. Check its terms.")
        delta = equations.g.project(np.full(len(y), np.log(phi)) - weighted.g_offset)
    # The GLM's next step is short, and costs nothing to take.
    start = equations.at(np.append(point.theta + near.step.change, delta)) if near.converged else None
    start = start or equations.at(np.append(point.theta, delta))
    if start is None:
        raise SORError("The model cannot be evaluated at its starting values. Check the support and the offsets.")
    return start


def _first_guess(glm: Equations) -> Point:
    """The better of the user's start and the first valid one of ours."""
    sample, link = glm.sample, glm.model.link
    y, x = sample.y / sample.trials, sample.x
    weights = np.ones(len(y)) if sample.weights is None else sample.weights
    average = y @ weights / len(y)
    smoothed = (y + average) / 2 if glm.model.family.positive or link.name == "identity" else np.abs(y) + abs(average)
    guesses = []
    for mean in (smoothed, np.full(len(y), average)):
        eta = link.forward(mean)
        slope = link.inverse(eta)[1]
        weight = (
            weights
            * (slope * sample.trials) ** 2
            / glm.model.family.variance(mean * sample.trials, glm.dispersion(eta))
        )
        weighted = x.columns * weight
        target = eta - sample.x_offset + ((y - mean) / slope if mean is smoothed else 0)
        if np.isfinite(weighted @ target).all():
            guesses = [glm.at(np.linalg.lstsq(weighted @ x.columns.T, weighted @ target, rcond=None)[0])]
        if any(guesses):
            break
    if glm.model.init_beta is not None:
        guesses.append(glm.at(np.linalg.solve(x.transform, glm.model.init_beta)))
    if not any(guesses):
        raise SORError(
            f"No starting values were found that keep every mean valid under link={link.name!r}. "
            "Give init_beta, or use another link."
        )
    return max(filter(None, guesses), key=lambda point: point.moments.log_likelihood)
