"""Solving under a working correlation, and what is tried when its plain estimate is not positive definite."""

from dataclasses import replace

from pysor.errors import ModelWarning, SORWarning
from pysor.method.correlation import STRUCTURES, Independence, Structure, WorkingCorrelation
from pysor.numerics.problem import Sample
from pysor.numerics.scoring import Scoring
from pysor.numerics.solver import Solution, approach, solve
from pysor.numerics.start import starting_point

_SHRUNK_MARGIN = 0.05
_PATIENCE = 10  # iterates in a row with a matrix that is not positive definite, before the next remedy is tried
_SMALL_MAXIT = 20  # an attempt that so low a limit cuts short has not shown that it would fail
_OVERDISPERSED = 1.2


def solve_with_correlation(scoring: Scoring, for_start: Sample) -> tuple[Solution, list[SORWarning]]:
    """The solution under the chosen correlation, and its warnings. `for_start` has weights that undo the sampling."""
    sample, choice = scoring.sample, scoring.model.correlation
    structure = STRUCTURES[choice.name](sample.clusters, choice)
    if isinstance(structure, Independence):
        return solve(scoring, WorkingCorrelation(structure), starting_point(scoring, for_start), scoring.model.tol), []
    # Independence has a likelihood to climb, which brings the fit safely near.
    near = approach(scoring, starting_point(scoring, for_start))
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
        ModelWarning(
            f"{scarce.sum()} of the {len(scarce)} parameter(s) of the {structure.choice.name} correlation have no more "
            "pairs of rows than the model has coefficients, and were set to 0. Check id and waves, or simplify CORSTR."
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
        notes.append(ModelWarning(text))
    if solution.step.shrunk:
        notes.append(
            ModelWarning(
                f"The {choice.name} working correlation was not positive definite, and was shrunk toward "
                "independence. The estimates can be less precise than under a simpler CORSTR, and in a small sample "
                "their standard errors too small."
            )
        )
    return notes
