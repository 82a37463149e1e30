"""SOR 0.23.1's numbers, from pysor's stages with a few small pieces swapped."""

from dataclasses import dataclass, replace

import numpy as np

from pysor.data.clusters import ranks
from pysor.data.prepare import Prepared
from pysor.errors import SORError
from pysor.fitting.estimate import Estimate, conclude
from pysor.method.clusters import Clusters
from pysor.method.correlation import STRUCTURES, WorkingCorrelation
from pysor.method.estimators import Solved
from pysor.method.moments import expectation
from pysor.method.tilt import Rows, Tilt
from pysor.numerics.auxiliary import AuxiliaryFit, fit_auxiliary
from pysor.numerics.gee import SolvedGEE, scoring_for
from pysor.numerics.masses import Masses
from pysor.numerics.problem import Model, Sample
from pysor.numerics.solver import independence, solve
from pysor.numerics.stacking import auxiliary_equation, response_equations
from pysor.numerics.start import starting_point


class _FlatTilt(Tilt):
    """No correction, though the sandwich keeps the true tilt's slope (departure 1)."""

    def rho(self, terms: np.ndarray, rows: Rows) -> np.ndarray:
        return np.ones_like(super().rho(terms, rows))


@dataclass(frozen=True)
class _Unguarded(WorkingCorrelation):
    """The moment estimate over the variance, positive definite or not (departures 3 and 5)."""

    variance: float = 1.0

    def alpha(self, e: np.ndarray, root_weights: np.ndarray | None, p: int) -> tuple[np.ndarray, bool]:
        return self.moment_estimate(e, root_weights, p) / self.variance, False


class _FailureError(SORError):
    """R would not get to an answer."""


def emulate(prepared: Prepared) -> Estimate | None:
    """What R returns on complete, unweighted data, or None where its iterations lead nowhere."""
    sample, model = _as_r_reads(prepared), prepared.model
    with np.errstate(all="ignore"):
        try:
            auxiliary = fit_auxiliary(sample, model.h)
            if model.family.name == "binomial":
                auxiliary, model = (
                    replace(auxiliary, tilt=_FlatTilt(**vars(auxiliary.tilt))),
                    replace(model, support=None),
                )
            if model.estimates_dispersion:
                model = replace(model, known_dispersion=_variance(sample, model, auxiliary, prepared.call.init_sig_2))
            gee = _fit(sample, model, auxiliary)
            equations = [*response_equations(gee, tilted_by=auxiliary), auxiliary_equation(sample, auxiliary)]
            return conclude(Solved(gee, equations, auxiliary), "robust")
        except (SORError, np.linalg.LinAlgError):
            return None


def _as_r_reads(prepared: Prepared) -> Sample:
    """Departures 6, 7 and 15."""
    sample, clusters = prepared.sample, prepared.sample.clusters
    w1 = np.vstack([np.ones(len(sample.y)), sample.w1[1:]])
    positions = None if clusters.positions is None else ranks(clusters)
    return replace(sample, w1=w1, w1_offset=0.0, clusters=Clusters(clusters.edges, positions))


def _fit(sample: Sample, model: Model, auxiliary: AuxiliaryFit) -> SolvedGEE:
    # R was never seen to converge with a variance outside this range (departure 11).
    if not 0.5 < (model.known_dispersion or 1.0) < 21:
        raise _FailureError
    scoring = scoring_for(sample, model, auxiliary.tilt)
    near = solve(scoring, independence(sample), starting_point(scoring, sample), 1e-3)
    structure = STRUCTURES[model.correlation.name](sample.clusters, model.correlation)
    solution = solve(scoring, _Unguarded(structure, variance=model.known_dispersion or 1.0), near.point, model.tol)
    # R gives up on an unstructured correlation above 1.
    if not solution.converged or (model.correlation.name == "unstructured" and (np.abs(solution.step.alpha) > 1).any()):
        raise _FailureError
    return SolvedGEE(scoring, solution)


def _variance(sample: Sample, model: Model, auxiliary: AuxiliaryFit, variance: float) -> float:
    """R's iteration, which leaves out the offset and stops at a change of a thousandth (departures 2 and 4)."""
    for _ in range(500):
        known = replace(model, known_dispersion=variance)
        eta = _fit(sample, known, auxiliary).solution.point.mean - sample.x_offset
        second, fourth = np.empty((2, len(eta)))
        for block in Masses(known, auxiliary.tilt)(eta, variance):
            for chunk in block.chunks:
                squares = (block.nodes.group.nodes[:, None] - eta[chunk.rows]) ** 2
                density = chunk.mass / chunk.mass.sum(axis=0)
                second[chunk.rows], fourth[chunk.rows] = expectation(squares, density), expectation(squares**2, density)
        c = 1 / (2 * variance**2)
        change = (np.sum((sample.y - eta) ** 2) - second.sum()) / (c * (fourth.sum() + c * second @ second))
        if not 0 < variance + change < np.inf:
            break
        if abs(change) < 0.001 * variance:
            return float(variance + change)
        variance += change
    raise _FailureError
