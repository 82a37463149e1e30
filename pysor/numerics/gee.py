"""Solving the equations for the mean and the dispersion from a start, given a tilt, or weights, or neither."""

from dataclasses import replace

import numpy as np

from pysor.errors import ModelWarning, SORError, SORWarning, shareable
from pysor.method.correlation import STRUCTURES, Independence, Structure, WorkingCorrelation
from pysor.method.families import ContinuousFamily, DispersedFamily
from pysor.method.tilt import Tilt
from pysor.method.weights import Weights
from pysor.numerics.blocks import part, row_blocks
from pysor.numerics.moments import MomentSource, PopulationMoments, SampledMoments, WorkingMoments
from pysor.numerics.problem import Model, Sample
from pysor.numerics.scoring import Point, Scoring
from pysor.numerics.solver import DispersionRunawayError, RunawayError, Solution, approach, solve

_LARGEST_START_WEIGHT = 50.0  # so that no extreme ratio rests the starting values on a few rows
_SHRUNK_MARGIN = 0.05
_PATIENCE = 10  # iterates in a row with a matrix that is not positive definite, before the next remedy is tried
_SMALL_MAXIT = 20  # an attempt that so low a limit cuts short has not shown that it would fail
_OVERDISPERSED = 1.2
_EDGE = 1e-6
_MOST_START_STEPS = 100
_EXACT_FIT = 1e-13


def solve_gee(sample: Sample, model: Model, tilt: Tilt | None = None, near: Solution | None = None) -> Solution:
    """With a tilt the moments are those of the sampled density, and otherwise the population's.

    `near` is another estimator's solution for the same rows, from which to start.
    """
    scoring = scoring_for(sample, model, tilt)
    try:
        solution, notes = solve_with_correlation(scoring, _start(scoring, tilt, near))
    except DispersionRunawayError:
        # If there is no overdispersion at all, that is the answer, and the formula for it does not matter.
        constant = solve_gee(replace(sample, g=None), model, tilt)
        if constant.family is model.family:
            raise
        return constant
    refuse_mean_on_edge(scoring, solution.point)
    if solution.converged:
        refuse_vanished_mean(scoring, solution.point)
    directions, finite_directions = solution.step.finite_directions.shape
    if model.family.without_dispersion is not None and directions and not finite_directions:
        poisson = solve_gee(sample, replace(model, family=model.family.without_dispersion), tilt)
        note = shareable(
            ModelWarning("The counts show no overdispersion, so the negative binomial fit is the Poisson fit.")
        )
        return replace(poisson, notes=(note, *poisson.notes))
    if finite_directions < directions:
        notes.append(
            shareable(
                ModelWarning(
                    "Some of the counts show no overdispersion. They are fitted as Poisson, and the coefficients of "
                    "dispersion_formula that single them out stand for minus infinity."
                )
            )
        )
    return replace(solution, notes=tuple(notes))


def _start(scoring: Scoring, tilt: Tilt | None, near: Solution | None) -> Point:
    sample = scoring.sample
    # A dispersion is left to the usual start, since the estimators can disagree widely on it.
    if near is not None and not len(scoring.g) and (point := scoring.at(near.point.theta[: len(sample.x)])):
        return point
    if tilt is not None:
        inverse = sample.sampling.probabilities[0] / sample.sampling.at_own_level(sample.z)
        sample = sample.reweighted(Weights(inverse.clip(1 / _LARGEST_START_WEIGHT, _LARGEST_START_WEIGHT)))
    return starting_point(scoring, sample)


def scoring_for(sample: Sample, model: Model, tilt: Tilt | None) -> Scoring:
    family, y = model.family, sample.y
    source: MomentSource
    if tilt is not None:
        source = SampledMoments(model, tilt, y, sample.weights)
    elif model.estimates_dispersion and not family.can_give(y).all():
        source = WorkingMoments(family, y)
    elif model.estimates_dispersion and family.discrete:
        # The information on the negative binomial's dispersion has no closed form.
        source = SampledMoments(replace(model, support=None), None, y, sample.weights)
    else:
        source = PopulationMoments(family, y, sample.weights, model.estimates_dispersion)
    return Scoring(sample, model, source)


def solve_with_correlation(scoring: Scoring, start: Point) -> tuple[Solution, list[SORWarning]]:
    """The solution under the chosen correlation, and its warnings."""
    sample, choice = scoring.sample, scoring.model.correlation
    structure = STRUCTURES[choice.name](sample.subjects, choice)
    if isinstance(structure, Independence):
        return solve(scoring, WorkingCorrelation(structure), start, scoring.model.tol), []
    # Independence has a likelihood to climb, which brings the fit safely near.
    near = approach(scoring, start)
    solution = _first_to_succeed(scoring, structure, near)
    return solution, [*_scarce_pairs(structure, len(sample.x)), *_remedies_taken(scoring, solution)]


def _first_to_succeed(scoring: Scoring, structure: Structure, near: Solution) -> Solution:
    """Take the scale as 1, then divide by the Pearson scale, then shrink. `scale_fix` skips one of the first two."""
    model, spent = scoring.model, near.iterations
    attempts = []
    if model.correlation.scale_fix is not False:
        attempts.append(WorkingCorrelation(structure, pearson=False))
    if model.correlation.scale_fix is not True:
        attempts.append(WorkingCorrelation(structure, pearson=True))
    for working in attempts:
        solution = solve(scoring, working, near.point, model.tol, patience=_PATIENCE)
        spent += solution.iterations
        cut_short = solution.iterations == model.maxit and model.maxit < _SMALL_MAXIT
        if (solution.converged or cut_short) and not solution.step.shrunk:
            return replace(solution, iterations=spent)
        del solution  # it holds several numbers a row
    shrinking = replace(attempts[-1], least_margin=_SHRUNK_MARGIN, shrunk_margin=_SHRUNK_MARGIN)
    solution = solve(scoring, shrinking, near.point, model.tol)
    return replace(solution, iterations=spent + solution.iterations)


def _scarce_pairs(structure: Structure, coefficient_count: int) -> list[SORWarning]:
    pairs = structure.pairs
    # Among several parameters, one with no pairs at all is simply not needed.
    scarce = (pairs <= coefficient_count) & ((pairs > 0) | (len(pairs) == 1))
    if not scarce.any():
        return []
    return [
        shareable(
            ModelWarning(
                f"{scarce.sum()} of the {len(scarce)} parameter(s) of the {structure.choice.name} correlation have no "
                "more pairs of rows than the model has coefficients, and were set to 0. Check id and waves, or "
                "simplify CORSTR."
            )
        )
    ]


def _remedies_taken(scoring: Scoring, solution: Solution) -> list[SORWarning]:
    choice, residuals = scoring.model.correlation, solution.point.residuals
    notes: list[SORWarning] = []
    if solution.working.pearson and choice.scale_fix is None and solution.converged:
        scale = residuals @ residuals / (len(residuals) - len(scoring.sample.x))
        text = (
            "With the scale fixed at 1 no solution has a positive definite working correlation, so it was "
            f"divided by the Pearson scale, {scale:.3f}."
        )
        if scale > _OVERDISPERSED and getattr(scoring.source, "tilt", None) is not None:
            text += " The response is more spread than its family allows, which biases SOR: see check()."
        notes.append(shareable(ModelWarning(text)))
    if solution.step.shrunk:
        notes.append(
            shareable(
                ModelWarning(
                    f"The {choice.name} working correlation was not positive definite, and was shrunk toward "
                    "independence. The estimates can be less precise than under a simpler CORSTR, and in a small "
                    "sample their standard errors too small."
                )
            )
        )
    return notes


def refuse_mean_on_edge(scoring: Scoring, point: Point) -> None:
    """At the edge of its range a mean has no variance, so steps and standard errors both collapse."""
    family, link = scoring.model.family, scoring.model.link.name
    share = point.mean / scoring.sample.trials
    at_zero = family.discrete and link == "identity" and share.min() < _EDGE * share.mean()
    at_one = family.has_trials and link in ("identity", "log") and share.max() > 1 - _EDGE
    if at_zero or at_one:
        raise SORError(
            f"Under link={link!r} the best fit puts some means at {0 if at_zero else 1}, the edge of their range, "
            f"where standard errors do not hold. Use link={family.links[0]!r}, and predict() for means and their "
            "differences."
        )


def mean_can_vanish(model: Model) -> bool:
    """Whether the family allows a mean of 0 that the link cannot reach."""
    return not model.family.positive and model.link.name != "identity"


def refuse_vanished_mean(scoring: Scoring, point: Point) -> None:
    """A normal mean can overshoot so near to 0 that its rows round out of the equations, which then look solved."""
    if not mean_can_vanish(scoring.model):
        return
    x, counted = scoring.sample.x, point.mean**2 > _EDGE**2 * point.nuisance
    if not counted.all() and (not counted.any() or x.take(counted).aliased):
        columns = x.columns[:, counted]
        raise RunawayError(np.linalg.eigh(columns @ columns.T)[1][:, 0])


def starting_point(scoring: Scoring, weighted: Sample) -> Point:
    """Starting values from a weighted GLM, which needs no quadrature and is already near the corrected fit.

    `weighted` is the sample with weights that undo the sampling.
    """
    family, y = scoring.model.family, weighted.y
    rough = None
    if isinstance(family, DispersedFamily):
        rough = family.rough_dispersion(y, np.full(len(y), np.average(y, weights=weighted.weights)), weighted.weights)
    model = replace(scoring.model, known_dispersion=rough, maxit=_MOST_START_STEPS)
    glm = Scoring(weighted, model, PopulationMoments(family, y, weighted.weights, False))
    near = approach(glm, _first_guess(glm))
    point, delta = near.point, np.empty(0)
    if scoring.model.estimates_dispersion and isinstance(family, DispersedFamily):
        phi = family.rough_dispersion(y, point.mean, weighted.weights)
        if isinstance(family, ContinuousFamily) and np.abs(y - point.mean).max() <= _EXACT_FIT * np.abs(y).max():
            raise SORError("y_formula fits the response exactly, which leaves no variance to model. Check its terms.")
        delta = scoring.g.project(np.full(len(y), np.log(phi)) - weighted.g_offset)
    # The GLM's next step is short, and costs nothing to take.
    start = scoring.at(np.append(point.theta + near.step.change, delta)) if near.converged else None
    start = start or scoring.at(np.append(point.theta, delta))
    if start is None:
        raise SORError("The model cannot be evaluated at its starting values. Check the support and the offsets.")
    return start


def _first_guess(glm: Scoring) -> Point:
    """The better of the user's start and the first valid one of ours."""
    x, link = glm.sample.x, glm.model.link
    guesses = [_regress(glm, from_responses=True) or _regress(glm, from_responses=False)]
    if glm.model.init_beta is not None:
        guesses.append(glm.at(np.linalg.solve(x.transform, glm.model.init_beta)))
    if not any(guesses):
        raise SORError(
            f"No starting values were found that keep every mean valid under link={link.name!r}. "
            "Give init_beta, or use another link."
        )
    return max(filter(None, guesses), key=lambda point: point.moments.log_likelihood or 0)


def _regress(glm: Scoring, from_responses: bool) -> Point | None:
    """One step of weighted least squares, from responses drawn toward their average or else from the average."""
    sample, family, link = glm.sample, glm.model.family, glm.model.link
    shares, p = sample.y / sample.trials, len(sample.x)
    average, nuisance = sample.weigh(shares).mean(), glm.nuisance(np.empty(0))
    information, score = np.zeros((p, p)), np.zeros(p)
    for rows in row_blocks(len(shares)):
        y, x, trials = shares[rows], sample.x.columns[:, rows], part(sample.trials, rows)
        if not from_responses:
            mean = np.full(len(y), average)
        elif family.positive or link.name == "identity":
            mean = (y + average) / 2
        else:
            mean = np.abs(y) + abs(average)
        eta = link.forward(mean)
        slope = link.inverse(eta)[1]
        weight = (slope * trials) ** 2 / family.variance(mean * trials, part(nuisance, rows))
        weighted = x * sample.weigh(weight, rows)
        information += weighted @ x.T
        score += weighted @ (eta - part(sample.x_offset, rows) + ((y - mean) / slope if from_responses else 0))
    return glm.at(np.linalg.lstsq(information, score, rcond=None)[0]) if np.isfinite(score).all() else None
