"""An estimator, run on prepared data: its solution, its sandwich and its warnings."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pysor.data.arguments import Call
from pysor.errors import ConvergenceWarning, ModelWarning, SORError, SORWarning, listing, memory_guard, shareable
from pysor.fitting.bootstrap import BootstrapEstimates, bootstrap
from pysor.fitting.calibration.disagreements import too_few_disagreements
from pysor.fitting.calibration.moved_weights import errors_off_by_raking
from pysor.fitting.calibration.variables import choose_raking
from pysor.fitting.choices import Covariance, estimator_of
from pysor.fitting.cluster_term import small_clusters
from pysor.fitting.estimators import ESTIMATORS, Estimator
from pysor.fitting.fit_warnings import auxiliary_warnings, design_warnings
from pysor.fitting.prepare import ModelData, Prepared
from pysor.fitting.refits import for_estimator
from pysor.fitting.zero_errors import exact_fit_warnings, no_error_warnings
from pysor.formula.model_matrix import ModelMatrix
from pysor.method.freedom import Freedom
from pysor.method.sandwich import Influence, Stack, average_freedom, leverages
from pysor.method.scores import DISPERSION, MEAN
from pysor.numerics.basis import Basis
from pysor.numerics.blocks import one_thread
from pysor.numerics.gee import mean_can_vanish
from pysor.numerics.leverages import freedom_of
from pysor.numerics.moments import SampledMoments
from pysor.numerics.problem import Model, Sample
from pysor.numerics.solver import RunawayError, Solution
from pysor.numerics.support import judge_support
from pysor.study.design import StudyDesign
from pysor.study.dropout import Dropout
from pysor.study.visits import Attendance

_SHORTFALL_THAT_MATTERS = 1.1
_RUNAWAY_SHARE = 0.05  # of the largest pull on the linear predictor, above which a coefficient is named


@dataclass(frozen=True)
class Fitted:
    """A fit, with its rows. One that did not converge has no influence.

    Attributes:
        prepared: What was fitted. The parts that others read are properties here.
        solution: Its `sample` has the estimator's weights too, which the fit's own `sample` lacks.
        influence: Each cluster's influence, by the sandwich that was asked for.
        plain_influence: The same by the plain sandwich, with nothing taken as known. Fits are compared by it.
        replicates: The bootstrap, if there was one.
    """

    prepared: Prepared
    estimator: Estimator
    solution: Solution
    notes: tuple[SORWarning, ...]
    influence: Influence
    plain_influence: Influence
    replicates: BootstrapEstimates | None = None

    @property
    def call(self) -> Call:
        return self.prepared.call

    @property
    def data(self) -> ModelData:
        return self.prepared.data

    @property
    def study(self) -> StudyDesign:
        return self.prepared.study

    @property
    def sample(self) -> Sample:
        return self.prepared.sample

    @property
    def model(self) -> Model:
        return self.prepared.model

    @property
    def covariance(self) -> Covariance:
        return self.prepared.covariance

    @property
    def dropout(self) -> Dropout | None:
        return self.prepared.dropout

    @property
    def visits(self) -> Attendance | None:
        return self.prepared.visits

    @property
    def method(self) -> str:
        return self.estimator.name

    @property
    def call_text(self) -> str:
        """The call that gives this fit."""
        text, pi0 = self.call.text, self.call.pi0_text
        uses_pi0 = pi0 is not None and self.estimator.uses_probabilities and not self.estimator.uses_distribution
        return f"{text}.{self.method.lower()}({pi0})" if uses_pi0 else text

    @property
    def names(self) -> list[str]:
        return list(self.data.x.names)

    @property
    def is_of_subgroup(self) -> bool:
        """Whether it is reported as that of a subgroup, as it is when `subset` happens to keep everyone."""
        return self.call.subset is not None or self.data.leaves_out_sampled

    def effects(self, name: str) -> np.ndarray:
        """A matrix whose cross-product is the reported covariance of one equation's coefficients."""
        return self.influence[name] if self.replicates is None else self.replicates.centred[name]

    @cached_property
    def root(self) -> np.ndarray:
        """R with R'R the covariance. Variances of contrasts taken through it do not cancel, whatever the origins."""
        if not self.solution.converged:
            return np.full((len(self.names),) * 2, np.nan)
        return np.asarray(np.linalg.qr(self.effects(MEAN), mode="r"))

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.reported_root, axis=0)

    @property
    def reported_root(self) -> np.ndarray:
        """`root`, with NaN for the coefficients of a term for each cluster. The sandwich cannot give their errors."""
        term = self.data.cluster_term
        return self.root if term is None else np.where(term.has_no_error, np.nan, self.root)

    @property
    def reference_df(self) -> float:
        """The degrees of freedom of an average contrast. They are infinite for the normal distribution."""
        if not (self.covariance.t_reference and self.solution.converged):
            return np.inf
        term = self.data.cluster_term
        if term is None:
            return self.influence.degrees_of_freedom
        # The clusters' own levels would use up all the degrees of freedom, and they are not what is tested.
        effects = self.influence[MEAN][:, ~term.has_no_error]
        if not (count := effects.shape[1]):
            return max(self.sample.clusters.fitted_count - 1.0, 1.0)
        shares = leverages((effects / np.linalg.norm(effects, axis=0)).T) / count
        return average_freedom(shares, count, self.sample.clusters)

    @cached_property
    def freedom(self) -> Freedom | None:
        """What gives each contrast of the coefficients its degrees of freedom. It is None where t is not used."""
        return self.freedom_in(MEAN)

    @property
    def coefficient_df(self) -> np.ndarray:
        """Each coefficient's degrees of freedom. They are infinite for the normal distribution."""
        return np.full(len(self.names), np.inf) if self.freedom is None else self.freedom.each()

    @one_thread()
    def freedom_in(self, name: str) -> Freedom | None:
        """What gives the degrees of freedom of one equation's coefficients. It is None where t is not used."""
        if self.reference_df == np.inf:
            return None
        is_reduced = self.covariance.kind == "bias_reduced"
        return freedom_of(name, self.influence.stack, self.sample, self.solution, is_reduced, self.reference_df)

    @property
    def calibration_equals_ipw(self) -> bool:
        """Whether no score was worth raking to, so that the calibrated weights are those of IPW."""
        raking = self.sample.raking
        if not self.estimator.uses_cohort or raking is None or raking.names:
            return False
        # Weights that differ within a cell do not add up to its size until they are raked.
        return raking.chances is None and raking.nonresponse is None and raking.first_phase[0].values is None

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # plain pickle can hold neither the equations nor a lambda given as hfunc

        return _unpickle, (cloudpickle.dumps([getattr(self, field.name) for field in fields(self)]),)

    def require_convergence(self, purpose: str) -> None:
        if not self.solution.converged:
            raise shareable(SORError(f"The {self.method} fit did not converge, so {purpose} would mean nothing."))


def _unpickle(payload: bytes) -> Fitted:
    return Fitted(*pickle.loads(payload))


@memory_guard()
@one_thread()
def fit_by(method: str | None, prepared: Prepared, near: Solution | None = None) -> Fitted:
    """Fit by the estimator that `method` names, in any letter case, or by that of the call. `near` gives a start."""
    estimator = estimator_of(prepared.call) if method is None else ESTIMATORS[method.lower()]
    prepared = for_estimator(prepared, estimator.uses_probabilities)
    data, study, sample, model = prepared.data, prepared.study, prepared.sample, prepared.model
    if estimator.uses_auxiliary_model and study.without_auxiliary:
        raise SORError(study.without_auxiliary)
    if estimator.uses_cohort and sample.raking is None:
        raking, of_cohort = choose_raking(data.x.formula, study, sample, model)
        sample = replace(sample, raking=raking)
        prepared = replace(prepared, sample=sample, notes=(*prepared.notes, *of_cohort))
    with named_failures(data.x, sample.x, model):
        solution = estimator.solve(sample, model, near)
        fitted = conclude(prepared, estimator, solution)
    notes = [*prepared.notes, *design_warnings(estimator, sample, model, data.x.columns)]
    notes += [*auxiliary_warnings(data.matrices, study, solution), *fitted.notes]
    if solution.converged:
        effects = fitted.plain_influence[MEAN]
        of_rounding = exact_fit_warnings(solution, effects, data.x.columns)
        if not of_rounding and data.cluster_term is None:
            of_rounding = no_error_warnings(sample, effects, data.x)
        notes += of_rounding or too_few_disagreements(data, study, solution, fitted.plain_influence)
    if data.cluster_term is not None:
        is_tilted = estimator.uses_distribution and bool((sample.sampling.ratios != 1).any())
        notes += small_clusters(data.cluster_term, solution.sample, model, is_tilted)
    if estimator.uses_cohort and sample.raking is not None and solution.converged:
        notes += errors_off_by_raking(sample.raking, fitted.plain_influence, fitted.names)
    replicates = None
    if prepared.covariance.kind == "bootstrap" and solution.converged:
        replicates, of_bootstrap = bootstrap(estimator, sample, model, solution, prepared.covariance)
        notes += of_bootstrap
    return replace(fitted, notes=tuple(notes), replicates=replicates)


@contextmanager
def named_failures(x: ModelMatrix, basis: Basis, model: Model) -> Iterator[None]:
    """Tell the solver's failures in the names of the user's model."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise _singular_error(model) from error
    except RunawayError as error:
        raise _runaway_error(x, basis, model, error) from None


def conclude(prepared: Prepared, estimator: Estimator, solution: Solution) -> Fitted:
    """The fit with its sandwich, and with the warnings that come from solving."""
    if not solution.converged:
        note = shareable(
            ConvergenceWarning(
                f"The fit did not converge in {solution.iterations} iterations (the next step is "
                f"{solution.step.size:.2g} standard errors), so it has no standard errors and its estimates are not "
                "to be used. Raise maxit, or try a simpler CORSTR, model or link."
            )
        )
        solution, unsolved = replace(solution, notes=(*solution.notes, note)), cast(Influence, None)
        return Fitted(prepared, estimator, solution, solution.notes, unsolved, unsolved)
    sample, of_support = solution.sample, judge_support(solution)
    stack = Stack(estimator.equations(solution, sample.x), solution.working.structure, sample.clusters)
    plain = reported = stack.influence()
    neglected = []
    if solution.family.dispersion_taken_as_known and sample.g is None and stack.depends(MEAN, DISPERSION):
        neglected = [(MEAN, DISPERSION)]
        reported = stack.influence(neglected)
        shortfall = np.max(np.linalg.norm(plain[MEAN], axis=0) / np.linalg.norm(reported[MEAN], axis=0))
        if shortfall > _SHORTFALL_THAT_MATTERS:
            text = (
                "As in the paper and in R, the standard errors take the normal variance as known. Here that "
                f"matters: allowing for its estimation makes them up to {shortfall - 1:.0%} larger. "
                "Give dispersion_formula='~1' to do so."
            )
            solution = replace(solution, notes=(*solution.notes, shareable(ModelWarning(text))))
    if prepared.covariance.kind == "bias_reduced":
        reported = stack.influence(neglected, bias_reduced=True)
    if isinstance(solution.scoring.source, SampledMoments):
        solution.scoring.source.masses.free_cache()
    return Fitted(prepared, estimator, solution, (*solution.notes, *filter(None, [of_support])), reported, plain)


def _singular_error(model: Model) -> SORError:
    cause = (
        "The data may hold too little information for this model, or the support too few points where the "
        "responses lie."
    )
    if mean_can_vanish(model):
        cause = f"The usual cause is a group whose mean heads for 0, which link={model.link.name!r} cannot reach."
        cause += " Try 'identity'."
    return shareable(SORError(f"The estimating equations became singular. {cause}"))


def _runaway_error(x: ModelMatrix, basis: Basis, model: Model, error: RunawayError) -> SORError:
    pull = np.abs(basis.transform @ error.direction) * np.abs(x.columns).max(axis=1)
    names = [name for name, size in zip(x.names, pull, strict=True) if size > _RUNAWAY_SHARE * pull.max()]
    cause = (
        "Some group has only zeros or only ones as its response. Merge that level with another, or drop the term."
        if model.family.discrete
        else f"Some group's mean heads for 0, which link={model.link.name!r} cannot reach. Try 'identity'."
    )
    text = "y_formula has no finite estimate: {} run off to infinity (separation). {}"
    found = SORError(text.format(f"the coefficients of {listing(names)}", cause))
    return shareable(found, text.format("some coefficients", cause))
