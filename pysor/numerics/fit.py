"""The stages put together: auxiliary fit, tilt, sampled moments, GEE, sandwich."""

from dataclasses import dataclass, replace

import numpy as np

from pysor.errors import ConvergenceWarning, ModelWarning, SORError, SORWarning
from pysor.method.correlation import STRUCTURES, Independence, Working
from pysor.method.families import FAMILIES, Binomial, Family, Floats, NegativeBinomial
from pysor.numerics.auxiliary import Auxiliary, Tilt, fit_auxiliary
from pysor.numerics.equations import Equations, Point
from pysor.numerics.moments import MomentSource, PopulationMoments, SampledMoments
from pysor.numerics.problem import Model, Sample
from pysor.numerics.sandwich import Influence, influence
from pysor.numerics.solver import DispersionRunawayError, RunawayError, Solution, approach, solve
from pysor.numerics.start import starting_point
from pysor.numerics.support import judge_support
from pysor.numerics.threads import one_thread

_SHRUNK_MARGIN = 0.05
_EDGE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """`family` is Poisson where a negative binomial fit has settled there. `influence` is None without convergence."""

    beta: np.ndarray
    delta: np.ndarray  # coefficients of log dispersion
    gamma: np.ndarray  # NaN where aliased
    alpha: np.ndarray
    repaired: bool  # whether the plain estimate of the correlation was not positive definite
    family: Family
    mean: np.ndarray
    phi: Floats
    sampled_mean: np.ndarray
    sampled_variance: np.ndarray
    tilt: Tilt | None
    unbounded: np.ndarray  # which of gamma stand for infinity
    unbounded_delta: np.ndarray
    influence: Influence | None
    converged: bool
    iterations: int
    notes: tuple[SORWarning, ...]


@one_thread()
def estimate(sample: Sample, model: Model, *, corrected: bool = True, cov_type: str | None = "robust") -> Estimate:
    """Fit SOR or, if not `corrected`, plain GEE.

    With `cov_type=None` there is no sandwich, and with "stacked" even the normal family's one variance is in it.
    """
    with np.errstate(all="ignore"):
        try:
            auxiliary = fit_auxiliary(sample, model.h) if corrected else None
            return _estimate(sample, model, auxiliary, cov_type)
        except np.linalg.LinAlgError as error:
            cause = (
                "The data may hold too little information for this model, or the support too few points where the "
                "responses lie."
            )
            if _can_vanish(model):
                cause = (
                    f"The usual cause is a group whose mean heads for 0, which link={model.link.name!r} cannot reach. "
                    "Try 'identity'."
                )
            raise SORError(f"The estimating equations became singular. {cause}") from error


def _estimate(sample: Sample, model: Model, auxiliary: Auxiliary | None, cov_type: str | None) -> Estimate:
    equations = equations_for(sample, model, None if auxiliary is None else auxiliary.tilt)
    # Inverse probability weights, tempered so that no extreme ratio rests the start on a few rows.
    weighted = (
        sample if auxiliary is None else sample.reweighted(1 + sample.z * (np.clip(1 / sample.ratio, 0.02, 50) - 1))
    )
    try:
        solution, notes = _solve(equations, weighted)
    except DispersionRunawayError:
        if (constant := _estimate(replace(sample, g=None), model, auxiliary, cov_type)).family is model.family:
            raise
        return constant
    _refuse_boundary(equations, solution.point)
    if solution.converged:
        _refuse_vanished(equations, solution.point)
    free = solution.step.free
    if isinstance(model.family, NegativeBinomial) and model.estimates_dispersion and not free.size:
        poisson = _estimate(sample, replace(model, family=FAMILIES["poisson"]), auxiliary, cov_type)
        note = ModelWarning("The counts show no overdispersion, so the negative binomial fit is the Poisson fit.")
        return replace(poisson, notes=(note, *poisson.notes))
    if free.shape[0] > free.shape[1]:
        notes.append(
            ModelWarning(
                "Some of the counts show no overdispersion. They are fitted as Poisson, and the coefficients of "
                "dispersion_formula that single them out stand for minus infinity."
            )
        )
    if cov_type and solution.converged and (complaint := judge_support(equations, solution)):
        notes.append(complaint)
    return conclude(equations, solution, auxiliary, cov_type, notes)


def _refuse_boundary(equations: Equations, point: Point) -> None:
    """At the edge of its range a mean has no variance, so steps and standard errors both collapse."""
    family, link = equations.model.family, equations.model.link.name
    share = point.mean / equations.sample.trials
    low = family.discrete and link == "identity" and share.min() < _EDGE * share.mean()
    if low or (isinstance(family, Binomial) and link in ("identity", "log") and share.max() > 1 - _EDGE):
        raise SORError(
            f"Under link={link!r} the best fit puts some means at {0 if low else 1}, the edge of their range, where "
            f"standard errors do not hold. Use link={family.links[0]!r}, and predict() for means and their differences."
        )


def _can_vanish(model: Model) -> bool:
    return not model.family.positive and model.link.name != "identity"


def _refuse_vanished(equations: Equations, point: Point) -> None:
    """A normal mean can overshoot so near to 0 that its rows round out of the equations, which then look solved."""
    if not _can_vanish(equations.model):
        return
    x, counted = equations.sample.x, point.mean**2 > _EDGE**2 * point.phi
    if not counted.all() and (not counted.any() or x.take(counted).aliased):
        columns = x.columns[:, counted]
        raise RunawayError(np.linalg.eigh(columns @ columns.T)[1][:, 0])


def equations_for(sample: Sample, model: Model, tilt: Tilt | None) -> Equations:
    source: MomentSource
    if tilt is not None:
        source = SampledMoments(model, tilt, sample.y, sample.weights)
    elif model.estimates_dispersion and model.family.discrete:
        # The information on the negative binomial's dispersion has no closed form.
        model = replace(model, support=None)
        source = SampledMoments(model, None, sample.y, sample.weights)
    else:
        source = PopulationMoments(model.family, sample.y, sample.weights, model.estimates_dispersion)
    return Equations(sample, model, source)


def _solve(equations: Equations, weighted: Sample) -> tuple[Solution, list[SORWarning]]:
    sample, choice, tol = equations.sample, equations.model.correlation, equations.model.tol
    structure = STRUCTURES[choice.name](sample.clusters, choice)
    if isinstance(structure, Independence):
        return solve(equations, Working(structure), starting_point(equations, weighted), tol), []
    notes: list[SORWarning] = []
    if (scarce := (structure.pairs <= len(sample.x)) & ((structure.pairs > 0) | (len(structure.pairs) == 1))).any():
        notes.append(
            ModelWarning(
                f"{scarce.sum()} of the {len(scarce)} parameter(s) of the {choice.name} correlation have no more pairs "
                "of rows than the model has coefficients, and were set to 0. Check id and waves, or simplify CORSTR."
            )
        )
    # Independence has a likelihood to climb, which brings the fit safely near.
    near = approach(equations, starting_point(equations, weighted))
    abandoned = 0
    scales = {None: [False, True], True: [False], False: [True]}[choice.scale_fix]
    for pearson in scales:
        solution = solve(equations, Working(structure, pearson), near.point, tol, patience=10)
        cut_short = solution.iterations == equations.model.maxit and equations.model.maxit < 20
        if (solution.converged or cut_short) and not solution.step.shrunk:
            break
        abandoned += solution.iterations
        del solution  # it holds several numbers a row
    else:
        solution = solve(equations, Working(structure, pearson, _SHRUNK_MARGIN, _SHRUNK_MARGIN), near.point, tol)
    if pearson and choice.scale_fix is None and solution.converged:
        scale = solution.point.e @ solution.point.e / (len(sample.y) - len(sample.x))
        spread = " The response is more spread than its family allows, which biases SOR: see check()." * bool(
            scale > 1.2
        )
        notes.append(
            ModelWarning(
                "With the scale fixed at 1 no solution has a positive definite working correlation, so it was "
                f"divided by the Pearson scale, {scale:.3g}.{spread}"
            )
        )
    if solution.step.shrunk:
        notes.append(
            ModelWarning(
                f"The {choice.name} working correlation was not positive definite, and was shrunk toward "
                "independence. The estimates can be less precise than under a simpler CORSTR, and in a small sample "
                "their standard errors too small."
            )
        )
    return replace(solution, iterations=near.iterations + abandoned + solution.iterations), notes


def conclude(
    equations: Equations, solution: Solution, auxiliary: Auxiliary | None, cov_type: str | None, notes: list[SORWarning]
) -> Estimate:
    """The estimates on the user's scale, with the sandwich."""
    point, x = solution.point, equations.sample.x
    # The last step is too short to change anything else, and taking it gains a digit for nothing.
    theta = point.theta + solution.step.change if solution.converged else point.theta
    gamma, effects = np.empty(0), None
    if auxiliary is not None:
        gamma = auxiliary.gamma.copy()
        gamma[list(auxiliary.basis.aliased)] = np.nan
    if not solution.converged:
        notes.append(
            ConvergenceWarning(
                f"The fit did not converge in {solution.iterations} iterations (the next step is "
                f"{solution.step.size:.2g} standard errors), so it has no standard errors and its estimates are not "
                "to be used. Raise maxit, or try a simpler CORSTR, model or link."
            )
        )
    elif cov_type:
        effects, shortfall = influence(equations, solution, auxiliary, cov_type)
        if shortfall > 1.1:
            notes.append(
                ModelWarning(
                    "As in the paper and in R, the standard errors take the normal variance as known. Here that "
                    f"matters: allowing for its estimation makes them up to {shortfall - 1:.0%} larger. "
                    "Give dispersion_formula='~1' to do so."
                )
            )
    return Estimate(
        beta=x.transform @ theta[: len(x)],
        delta=equations.g.transform @ theta[len(x) :],
        gamma=gamma,
        alpha=solution.step.alpha,
        repaired=solution.step.shrunk or (solution.working.pearson and equations.model.correlation.scale_fix is None),
        family=equations.model.family,
        mean=point.mean,
        phi=point.phi,
        sampled_mean=point.moments.mean.copy(),
        sampled_variance=point.moments.variance.copy(),
        tilt=None if auxiliary is None else auxiliary.tilt,
        unbounded=np.empty(0, dtype=bool) if auxiliary is None else auxiliary.basis.beyond(auxiliary.free),
        unbounded_delta=equations.g.beyond(solution.step.free),
        influence=effects,
        converged=solution.converged,
        iterations=solution.iterations,
        notes=tuple(notes),
    )
