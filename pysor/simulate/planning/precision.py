"""The large-sample variance of an estimator under any sampling probabilities, from one large draw.

Weight each unit of the draw by its chance pi of being sampled. The estimator's equations are then those that a very
large sample would have. Solve them, and let psi be pi times a unit's influence on the estimate. The variance is

    the sum over subjects of psi^2  +  the sum over cells of (1 / pi - 1) (the sum over its units of r^2).

The first part is the cohort's own variance, and the second is what sampling adds. r is what is left of psi after a
regression on whatever the analysis knows of everyone: nothing, the cells, or the calibration variables.
"""

from dataclasses import dataclass, replace

import numpy as np

from pysor.errors import DataWarning, SORError, SORWarning
from pysor.fitting.calibration.variables import choose_raking
from pysor.fitting.estimators import ESTIMATORS, Estimator
from pysor.fitting.fit_warnings import design_warnings
from pysor.fitting.fitted import conclude, named_failures
from pysor.fitting.prepare import Prepared
from pysor.method.sampling import Counts, Sampling
from pysor.method.scores import MEAN
from pysor.method.subjects import Clusters, Subjects, totals
from pysor.method.weights import Weights
from pysor.numerics.problem import Sample
from pysor.simulate.planning.large_draw import LargeDraw

_TOLERANCE = 1e-3  # in standard errors of the large draw, which is far finer than the variance needs


@dataclass(frozen=True)
class Precision:
    """The parts of the variance of some contrasts, with psi as it is under one design.

    For IPW and calibration psi is the same under every design. For the others it is the same only where all the
    probabilities change by one factor.

    Attributes:
        of_cohort: The first part, (contrasts,).
        of_cells: The sum of r^2 in each cell, (cells, contrasts).
        available: The number of the cohort's units in each cell.
        limit: What the estimator tends to, without any constants of the contrasts, (contrasts,).
        noise: The standard error with which the draw shows that limit, (contrasts,).
    """

    of_cohort: np.ndarray
    of_cells: np.ndarray
    available: np.ndarray
    limit: np.ndarray
    noise: np.ndarray

    def variance(self, sizes: np.ndarray) -> np.ndarray:
        """The variance of each contrast when the cells give so many units."""
        return self.of_cohort + (self.available / sizes - 1) @ self.of_cells


def depends_on_design(estimator: Estimator) -> bool:
    """Whether psi changes with the probabilities. Inverse probability weights undo them exactly."""
    return estimator.uses_auxiliary_model or not estimator.uses_probabilities


def _with_cells_scaled(sample: Sample, weights: np.ndarray) -> Sample:
    """Calibration weights its predictions by the cohort's counts, so those must show a pilot's weights of its units."""
    counts = sample.sampling.estimated
    assert isinstance(counts, Counts)
    means = np.bincount(counts.sampled.cell, weights) / np.bincount(counts.sampled.cell)
    counts = replace(counts, cohort=replace(counts.cohort, copies=means[counts.cohort.cell] / means.min()))
    return replace(sample, sampling=replace(sample.sampling, estimated=counts))


class Forecast:
    """Gives the `Precision` of any sizes, from some rows of a large draw.

    Args:
        draw: The large draw.
        kept: Which of its rows are used.
        prepared: Those rows as a sample, with the whole draw as its cohort.
        estimator: The estimator.
        contrasts: (contrasts, coefficients).
        available: The number of units in each cell of the cohort that the plan is for.
        uses_counts: Whether the analysis knows those numbers.
        start: Coefficients from which to solve.
    """

    def __init__(
        self,
        draw: LargeDraw,
        kept: np.ndarray,
        prepared: Prepared,
        estimator: Estimator,
        contrasts: np.ndarray,
        available: np.ndarray,
        uses_counts: bool,
        start: np.ndarray,
    ) -> None:
        self.prepared, self.estimator, self.contrasts, self.available = prepared, estimator, contrasts, available
        self.model = replace(prepared.model, init_beta=start, tol=_TOLERANCE)
        sample = prepared.sample
        if not draw.by_subject and self.model.correlation.name != "independence":
            raise SORError(
                "Where visits are sampled, a plan needs CORSTR='independence'. Under any other, a visit's influence "
                "depends on which others were sampled. Plan with independence, and try the other with study."
            )
        # Where visits are sampled, each is made a subject of its own, so that it gets its own influence.
        units = sample.subjects if draw.by_subject else Subjects(np.arange(len(sample.y) + 1))
        self.sample = replace(sample, subjects=units, clusters=Clusters.of_own(len(units)))
        first_rows = units.edges[:-1]
        self.cell_of_row = draw.cell[kept][prepared.data.rows]
        self.cell = self.cell_of_row[first_rows]
        self.subject = sample.subjects.of_rows[first_rows]
        self.origin = draw.origin[kept][prepared.data.rows][sample.subjects.edges[:-1]]
        # So many of the cohort's units does each of these stand for.
        weights = draw.weights[kept][prepared.data.rows]
        self.stands_for = weights[first_rows] * (available / np.bincount(self.cell, weights[first_rows]))[self.cell]
        self.known = np.empty((len(self.cell), 0))
        if estimator.uses_cohort:
            scaled = _with_cells_scaled(sample, weights[first_rows])
            raking = choose_raking(prepared.data.x.formula, prepared.study, scaled, prepared.model)[0]
            self.known = np.column_stack([np.eye(len(available))[self.cell], raking.of_sampled.T])
        elif uses_counts:
            self.known = np.eye(len(available))[self.cell]
        self._found: dict[bytes, Precision] = {}

    def __call__(self, sizes: np.ndarray) -> Precision:
        if not depends_on_design(self.estimator):
            sizes = self.available
        key = sizes.astype(float).tobytes()
        if key not in self._found:
            self._found[key] = self._precision(self._expected_sample(sizes))
        return self._found[key]

    def warnings(self, sizes: np.ndarray) -> list[SORWarning]:
        """Those of the data, and those that a fit to this design would give of it."""
        sample, x = replace(self._expected_sample(sizes), weighting=Weights()), self.prepared.data.x.columns
        study = self.prepared.study
        # Doubts about how these rows were sampled are about the thinning of the draw, and not about the plan.
        notes = [note for note in self.prepared.notes if note not in study.notes or isinstance(note, DataWarning)]
        if self.estimator.uses_auxiliary_model:
            notes += study.auxiliary_notes
        return [*notes, *design_warnings(self.estimator, sample, self.model, x)]

    def _expected_sample(self, sizes: np.ndarray) -> Sample:
        """The rows, each weighted by the number like it that the design is expected to give."""
        chances, drawn = (sizes / self.available)[self.cell_of_row], self.sample.sampling
        assert drawn.stratum is not None
        table = np.zeros((drawn.stratum.max() + 1, len(drawn.probabilities)))
        table[drawn.stratum, self.sample.z] = chances
        table = np.where(table > 0, table, table.max(axis=1, keepdims=True))  # for cells that have nobody
        sampling = Sampling(table[drawn.stratum].T.copy(), possible=drawn.possible)
        expected = Weights(self.sample.subjects.spread(self.stands_for) * chances)
        return replace(self.sample, sampling=sampling).reweighted(expected)

    def _precision(self, sample: Sample) -> Precision:
        # In a large sample raking leaves the weights as they are. It acts only through the regression below.
        estimator = ESTIMATORS["ipw"] if self.estimator.uses_cohort else self.estimator
        with named_failures(self.prepared.data.x, self.prepared.sample.x, self.model):
            fit = conclude(self.prepared, estimator, estimator.solve(sample, self.model))
        if not fit.solution.converged:
            raise SORError(f"The {estimator.name} fit to the source did not converge. Try a simpler model.")
        influence, weights = fit.plain_influence[MEAN] @ self.contrasts.T, self.stands_for[:, None]
        psi, root = influence / weights, np.sqrt(weights)
        residuals = psi - self.known @ np.linalg.lstsq(root * self.known, root * psi, rcond=None)[0]
        of_subjects = totals(influence.T, self.subject).T
        subject_stands_for = totals(weights.T, self.subject).T / np.bincount(self.subject)[:, None]
        return Precision(
            of_cohort=(of_subjects**2 / subject_stands_for).sum(axis=0),
            of_cells=totals((weights * residuals**2).T, self.cell).T,
            available=self.available,
            limit=self.contrasts @ fit.solution.beta,
            noise=np.linalg.norm(totals(of_subjects.T, self.origin), axis=1),
        )
