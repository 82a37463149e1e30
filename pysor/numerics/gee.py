"""Solving the equations for the mean and the dispersion, given a tilt, or weights, or neither."""

from dataclasses import dataclass, replace

from pysor.errors import ModelWarning, SORWarning
from pysor.method.tilt import Tilt
from pysor.method.weights import Weights
from pysor.numerics.boundaries import refuse_mean_on_edge, refuse_vanished_mean
from pysor.numerics.moments import MomentSource, PopulationMoments, SampledMoments, WorkingMoments
from pysor.numerics.problem import Model, Sample
from pysor.numerics.retries import solve_with_correlation
from pysor.numerics.scoring import Scoring
from pysor.numerics.solver import DispersionRunawayError, Solution

_LARGEST_START_WEIGHT = 50.0  # so that no extreme ratio rests the starting values on a few rows


@dataclass(frozen=True)
class SolvedGEE:
    """`scoring` has the weighted sample, and the family on which the fit settled."""

    scoring: Scoring
    solution: Solution
    weights: Weights | None = None
    notes: tuple[SORWarning, ...] = ()


def solve_gee(sample: Sample, model: Model, *, tilt: Tilt | None = None, weights: Weights | None = None) -> SolvedGEE:
    """With a tilt the moments are those of the sampled density, and otherwise the population's."""
    scoring = scoring_for(sample, model, tilt, weights)
    for_start = scoring.sample
    if tilt is not None:
        inverse = sample.sampling.probabilities[0] / sample.sampling.at_own_level(sample.z)
        for_start = sample.reweighted(inverse.clip(1 / _LARGEST_START_WEIGHT, _LARGEST_START_WEIGHT))
    try:
        solution, notes = solve_with_correlation(scoring, for_start)
    except DispersionRunawayError:
        # If there is no overdispersion at all, that is the answer, and the formula for it does not matter.
        constant = solve_gee(replace(sample, g=None), model, tilt=tilt, weights=weights)
        if constant.scoring.model.family is model.family:
            raise
        return constant
    refuse_mean_on_edge(scoring, solution.point)
    if solution.converged:
        refuse_vanished_mean(scoring, solution.point)
    directions, finite_directions = solution.step.finite_directions.shape
    if model.family.without_dispersion is not None and directions and not finite_directions:
        poisson = solve_gee(sample, replace(model, family=model.family.without_dispersion), tilt=tilt, weights=weights)
        note = ModelWarning("The counts show no overdispersion, so the negative binomial fit is the Poisson fit.")
        return replace(poisson, notes=(note, *poisson.notes))
    if finite_directions < directions:
        notes.append(
            ModelWarning(
                "Some of the counts show no overdispersion. They are fitted as Poisson, and the coefficients of "
                "dispersion_formula that single them out stand for minus infinity."
            )
        )
    return SolvedGEE(scoring, solution, weights, tuple(notes))


def scoring_for(sample: Sample, model: Model, tilt: Tilt | None, weights: Weights | None = None) -> Scoring:
    if weights is not None:
        sample = sample.reweighted(weights.values)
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
    return Scoring(sample, model, source, weights.values if weights is not None and weights.on_residuals else None)
