"""How much precision a fit would gain from the cohort's columns that calibration does not use as predictors."""

from dataclasses import dataclass, replace

import numpy as np

from pysor.data.frame import variables_of
from pysor.errors import SORError
from pysor.fitting.calibration.variables import choose_raking
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.refits import with_covariance
from pysor.formula.syntax import names_in
from pysor.method.scores import MEAN
from pysor.study.cheap_predictors import CohortView, split_at_dot, spoken_for, with_columns
from pysor.study.design import CohortRows, CohortVariables, right_side

_MOST_COLUMNS = 60  # so that a check of a very wide cohort stays quick


@dataclass(frozen=True)
class UnusedColumns:
    """What a dot in `calibrate` would gain.

    Attributes:
        columns: The cohort's columns that were added. Of a very wide cohort, only the first are tried.
        efficiency: For each coefficient, its variance under calibration as it was called, over that with the columns.
    """

    columns: tuple[str, ...]
    efficiency: dict[str, float]


def gain_from_unused_columns(fitted: Fitted) -> UnusedColumns | None:
    """It costs one calibrated fit, and a second if `fitted` is by another method.

    It is None where there is nothing to offer: the cohort is not at hand, or lacks nothing, or has no other column
    that can help; the call has a dot already; or calibration with the columns would fail or be warned of.
    """
    study = fitted.study
    cohort = study.cohort
    everyone = study.everyone
    if not isinstance(cohort, CohortVariables) or everyone is None:
        return None
    if not cohort.lacking or cohort.predictors.columns.has_dot:
        return None
    view = CohortView(everyone, len(cohort.subject) < len(everyone.subject), cohort.selection, cohort.known.values())
    taken = spoken_for(fitted.call, fitted.data.sampled, cohort.lacking)
    used = _columns_of_predictors(fitted, cohort, everyone)
    unused = [name for name in everyone.table.columns if name not in used and name not in taken]
    prepared = with_covariance(fitted.prepared, "robust")
    try:
        predictors = with_columns(cohort.predictors, unused[:_MOST_COLUMNS], view, taken)
        if not predictors.of_dot:
            return None
        wider = replace(study, cohort=replace(cohort, predictors=predictors))
        raking, warnings = choose_raking(fitted.data.x.formula, wider, fitted.sample, fitted.model)
        if warnings:
            return None
        before = fitted if fitted.estimator.uses_cohort else fit_by("calibrated", prepared, fitted.solution)
        sample = replace(fitted.sample, raking=raking)
        after = fit_by("calibrated", replace(prepared, study=wider, sample=sample), before.solution)
    except SORError:
        return None
    if not (before.solution.converged and after.solution.converged):
        return None
    ratios = _variances(before) / _variances(after)
    added = tuple(column.name for column in predictors.columns.used if not column.is_named)
    return UnusedColumns(added, dict(zip(fitted.names, ratios.tolist(), strict=True)))


def _columns_of_predictors(fitted: Fitted, cohort: CohortVariables, everyone: CohortRows) -> set[str]:
    """The columns from which calibration predicts already, as they are or within a term such as factor(grade)."""
    formulas = fitted.data.sampled.formulas
    named = split_at_dot(right_side("calibrate", fitted.call.calibrate, everyone.table))[0]
    known = [node for label, node, _ in variables_of([formulas["y_formula"]]) if label in cohort.known]
    return names_in(*known, *named.variables.values(), *filter(None, [formulas["w1_formula"].response]))


def _variances(fitted: Fitted) -> np.ndarray:
    return np.asarray(np.square(fitted.plain_influence[MEAN]).sum(axis=0))
