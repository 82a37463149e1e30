"""What a fit shows besides its record: its other models, each subject's influence, and a criterion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pysor.data.formulas import auxiliary_names
from pysor.errors import SORError
from pysor.fitting.fitted import Fitted
from pysor.method.auxiliary import AUXILIARY
from pysor.method.scores import DISPERSION, MEAN
from pysor.numerics.basis import unbounded_coefficients
from pysor.results.record import Record
from pysor.study.dropout import DROPOUT
from pysor.study.missed import MISSED, MissedVisits
from pysor.study.nonresponse import NONRESPONSE, Nonresponse, by_cell_alone


def auxiliary_table(fitted: Fitted, level: float) -> pd.DataFrame:
    auxiliary, gamma = fitted.solution.auxiliary, fitted.solution.gamma
    if auxiliary is None:
        raise SORError(f"The {fitted.method} fit has no auxiliary model.")
    names = auxiliary_names(fitted.data.matrices, fitted.study.levels, len(gamma))
    return _table(fitted, AUXILIARY, names, gamma, auxiliary.unbounded() | np.isnan(gamma), level)


def dispersion_table(fitted: Fitted, level: float) -> pd.DataFrame:
    solution, matrix = fitted.solution, fitted.data.matrices.get("dispersion_formula")
    if not len(solution.delta):
        raise SORError(f"This {solution.family.label} fit has no estimated dispersion.")
    unbounded = unbounded_coefficients(solution.scoring.g.transform, solution.step.finite_directions)
    return _table(fitted, DISPERSION, matrix.names if matrix else ["(Intercept)"], solution.delta, unbounded, level)


def _table(
    fitted: Fitted, equation: str, names: Sequence[str], values: np.ndarray, no_error: np.ndarray, level: float
) -> pd.DataFrame:
    has_errors = fitted.solution.converged and not no_error.all()
    effects = fitted.effects(equation) if has_errors else np.nan * values[None]
    freedom = fitted.freedom_in(equation) if has_errors else None
    estimates = replace(Record.of(fitted).estimates, values=values[None], roots=[np.where(no_error, np.nan, effects)])
    estimates = replace(estimates, freedom=[] if freedom is None else [freedom])
    return estimates.table(level, terms=names)


def dropout_table(fitted: Fitted, level: float) -> pd.DataFrame:
    dropout = fitted.dropout
    if dropout is None or not dropout.visits.lost:
        cause = "nobody left" if dropout else "it has no dropout="
        raise SORError(f"This fit has no model of leaving, since {cause}.")
    basis = dropout.basis
    is_aliased = np.isin(np.arange(len(dropout.names)), basis.aliased)
    values = np.where(is_aliased, np.nan, basis.transform @ dropout.retention.coefficients)
    with np.errstate(invalid="ignore"):
        no_error = np.isnan(values) | unbounded_coefficients(basis.transform, dropout.retention.directions)
    return _table_of_weights(fitted, DROPOUT, dropout.names, values, no_error, level)


def missed_table(fitted: Fitted, level: float) -> pd.DataFrame:
    missed = fitted.prepared.factor(MissedVisits)
    if missed is None or not missed.visits.gaps:
        cause = "nobody missed a wave and came back" if missed else "it has no missed="
        raise SORError(f"This fit has no model of missed visits, since {cause}.")
    return _table_of_weights(fitted, MISSED, missed.names, missed.model.coefficients, missed.model.has_no_error, level)


def nonresponse_table(fitted: Fitted, level: float) -> pd.DataFrame:
    units = fitted.study.chosen
    if units is None or units.responded.all():
        cause = "everyone who was chosen has complete data" if units else "it has neither sampled= nor nonresponse="
        raise SORError(f"This fit has no model of nonresponse, since {cause}.")
    if (factor := fitted.prepared.factor(Nonresponse)) is not None:
        model = factor.model
        return _table_of_weights(fitted, NONRESPONSE, factor.names, model.coefficients, model.has_no_error, level)

    # The cohort's counts allow for each cell's rate of response, so its equation is not in the stack.
    factor = by_cell_alone(units)
    model = factor.model
    unit = units.subject if fitted.study.everyone is None else fitted.sample.clusters.of_subjects[units.subject]
    scores = pd.Series(units.responded - model.chance).groupby([units.cell, unit]).sum()
    information = np.bincount(units.cell, model.chance * (1 - model.chance))
    with np.errstate(invalid="ignore"):
        errors = np.sqrt((scores**2).groupby(level=0).sum().to_numpy()) / information
    estimates = replace(Record.of(fitted).estimates, values=model.coefficients[None], roots=[errors[None]], freedom=[])
    return estimates.table(level, terms=factor.names)


def _table_of_weights(
    fitted: Fitted, equation: str, names: Sequence[str], values: np.ndarray, no_error: np.ndarray, level: float
) -> pd.DataFrame:
    """The bootstrap keeps no replicates of these models, so their errors are the sandwich's."""
    return _table(replace(fitted, replicates=None), equation, names, values, no_error, level)


def influence_table(fitted: Fitted) -> pd.DataFrame:
    fitted.require_convergence("each subject's influence")
    labels = pd.Index(fitted.data.ids, name="id", tupleize_cols=False)
    if (of_clusters := fitted.sample.clusters.labels) is not None:
        labels = pd.Index(of_clusters, name="cluster")
    effects = fitted.influence[MEAN][: len(labels)]
    table = pd.DataFrame(effects, labels, fitted.names)
    table["cooks_distance"] = (np.linalg.qr(effects)[0] ** 2).sum(axis=1) / len(fitted.names)
    return table


def correlation_criterion(fitted: Fitted) -> float:
    """Hin and Wang's CIC: trace(Omega V), for the coefficients' covariance V.

    Omega is the sum of D' A^-1 D: the information that the fit would have if its rows were independent.
    """
    result = fitted.solution
    if not result.converged:
        return np.nan
    weights = 1 if result.sample.weights is None else result.sample.weights
    # Sampling changes the mean's slope by the same factor as it changes the variance.
    information = result.point.moments.variance * fitted.solution.point.natural_by_eta**2 * weights
    return float(information @ ((fitted.root @ fitted.data.x.columns) ** 2).sum(axis=0))
