"""Starting values, from a weighted GLM that needs no quadrature and is already near the corrected fit."""

from dataclasses import replace

import numpy as np

from pysor.errors import SORError
from pysor.method.families import ContinuousFamily, DispersedFamily
from pysor.numerics.equations import Equations, Point
from pysor.numerics.moments import PopulationMoments
from pysor.numerics.problem import Sample
from pysor.numerics.rows import blocks, part
from pysor.numerics.solver import approach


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
    x, link = glm.sample.x, glm.model.link
    guesses = [_regress(glm, smoothed=True) or _regress(glm, smoothed=False)]
    if glm.model.init_beta is not None:
        guesses.append(glm.at(np.linalg.solve(x.transform, glm.model.init_beta)))
    if not any(guesses):
        raise SORError(
            f"No starting values were found that keep every mean valid under link={link.name!r}. "
            "Give init_beta, or use another link."
        )
    return max(filter(None, guesses), key=lambda point: point.moments.log_likelihood)


def _regress(glm: Equations, smoothed: bool) -> Point | None:
    """One step of weighted least squares, from responses drawn toward their average or else from the average."""
    sample, family, link = glm.sample, glm.model.family, glm.model.link
    shares, p = sample.y / sample.trials, len(sample.x)
    average, phi = sample.weigh(shares).mean(), glm.dispersion(np.empty(0))
    information, score = np.zeros((p, p)), np.zeros(p)
    for rows in blocks(len(shares)):
        y, x, trials = shares[rows], sample.x.columns[:, rows], part(sample.trials, rows)
        if not smoothed:
            mean = np.full(len(y), average)
        else:
            mean = (y + average) / 2 if family.positive or link.name == "identity" else np.abs(y) + abs(average)
        eta = link.forward(mean)
        slope = link.inverse(eta)[1]
        weight = (slope * trials) ** 2 / family.variance(mean * trials, part(phi, rows))
        weighted = x * (weight if sample.weights is None else weight * sample.weights[rows])
        information += weighted @ x.T
        score += weighted @ (eta - part(sample.x_offset, rows) + ((y - mean) / slope if smoothed else 0))
    return glm.at(np.linalg.lstsq(information, score, rcond=None)[0]) if np.isfinite(score).all() else None
