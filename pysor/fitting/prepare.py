"""A call's arguments, turned into the arrays and choices that the estimator takes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.data.formulas import basis_of, build_matrices, check_sizes, left_label, offset_of
from pysor.data.hfunc import h_function
from pysor.data.response import Response, response
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, SORWarning, listing, memory_guard
from pysor.fitting.choices import (
    Covariance,
    check_one_design,
    correlation_of,
    covariance_of,
    estimator_of,
    has_ratio,
    model_of,
)
from pysor.fitting.fit_warnings import data_warnings
from pysor.formula.context import Memory
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.values import Value
from pysor.method.correlation import STRUCTURES
from pysor.method.weights import WeightFactor
from pysor.numerics.problem import Model, Sample
from pysor.study.chosen_rows import ChosenRows, choose_rows
from pysor.study.clusters import clusters_of, with_counts_as_known
from pysor.study.cohort import design_from_cohort
from pysor.study.design import SampledRows, StudyDesign
from pysor.study.dropout import Dropout, read_dropout
from pysor.study.ratio import design_from_ratio
from pysor.study.sampling_table import design_from_column, design_from_table, simple_design
from pysor.study.subgroup import selects_on_the_outcome, within
from pysor.study.user_weights import read_weights
from pysor.study.visits import Attendance, read_visits


@dataclass(frozen=True)
class ModelData:
    """The user's data as the formulas read it. It is the same for every estimator.

    Attributes:
        sampled: The rows that were sampled and seen, with the table that has them.
        rows, ids: Which of the table's rows are in the fit, in the order of the fit; and the label of each subject.
        given: id, waves, weights and the ratio as numbers, for all of the table's rows.
        matrices: The model matrix of each formula, by its argument's name.
        memory: What the formulas learned from the data.
        y: The response.
        covariates: The variables of y_formula on the rows of the fit, by label.
    """

    sampled: SampledRows
    rows: np.ndarray
    ids: Any
    given: dict[str, np.ndarray]
    matrices: dict[str, ModelMatrix]
    memory: Memory
    y: Response
    covariates: dict[str, Value]

    @property
    def table(self) -> Table:
        return self.sampled.table

    @property
    def index(self) -> pd.Index:
        return self.sampled.index

    @property
    def x(self) -> ModelMatrix:
        return self.matrices["y_formula"]

    @property
    def leaves_out_sampled(self) -> bool:
        """Whether the fit leaves out some of the sampled rows, by `subset` or by weights of 0."""
        return len(self.rows) < len(self.sampled.rows)


@dataclass(frozen=True)
class Prepared:
    """A call, ready for any estimator. Refits take it whole. A function that needs only a few parts takes those.

    Attributes:
        call: The call, without its frames.
        data: What the formulas read.
        study: How the sample was drawn.
        sample, model, covariance: What the estimator takes.
        notes: Warnings that hold for every estimator.
        remarks: What the summary should say besides.
    """

    call: Call
    data: ModelData
    study: StudyDesign
    sample: Sample
    model: Model
    covariance: Covariance
    notes: tuple[SORWarning, ...]
    remarks: tuple[str, ...]

    @property
    def dropout(self) -> Dropout | None:
        return next((factor for factor in self.sample.factors if isinstance(factor, Dropout)), None)

    @cached_property
    def visits(self) -> Attendance | None:
        """Who was seen when. It is None if the waves are not known, or the subjects do not share them."""
        if self.dropout is not None:
            return self.dropout.visits
        if self.data.sampled.subjects.sizes.max() > 1 and self.study.by_subject:
            with suppress(SORError):
                return read_visits(self.call.waves, self.data.sampled, self.study)
        return None


@memory_guard()
def prepare(call: Call, scope: Mapping[str, Any], basis: Memory | None = None) -> Prepared:
    """`basis` is another data set's memory, whose knots and centres are to be used in place of this one's."""
    check_one_design(call)
    estimator, model, covariance, table = estimator_of(call), model_of(call), covariance_of(call), Table(call.data)
    chosen = choose_rows(call, model.correlation, table, scope, basis)
    in_fit, sampled, places = chosen.in_fit, chosen.sampled, chosen.places
    formulas, values, subjects = in_fit.formulas, in_fit.values, in_fit.subjects
    y_name = left_label(formulas["y_formula"])
    y = response(y_name, values[y_name], model.family, in_fit.index, in_fit.rows, estimator.uses_distribution)
    study = _study_design(call, chosen)
    clusters = clusters_of(call.cluster, study, sampled, sampled.subjects.of_rows[places[subjects.edges[:-1]]], scope)
    factors, of_factors = _weight_factors(call, chosen, study)
    if sampled is not in_fit:
        study = within(study, places)
    is_yes_no = model.family.has_trials and np.max(y.trials) == 1 and model.family.can_give(y.values).all()
    model = replace(model, h=h_function(None if is_yes_no else call.hfunc, y.values, scope))
    sizes = len(in_fit.rows), clusters.fitted_count, len(model.h(y.values[:3])), len(study.levels) - 1
    check_sizes(formulas, values, *sizes)
    STRUCTURES[model.correlation.name](subjects, model.correlation).check_size()
    matrices = build_matrices(formulas, values, len(in_fit.rows))
    x, w1, g = matrices["y_formula"], matrices["w1_formula"], matrices.get("dispersion_formula")
    _check_start(model, x)
    sample = Sample(
        y=y.values,
        z=study.z.values.astype(np.intp),
        x=basis_of(x),
        w1=w1.columns,
        w2=matrices["w2_formula"].columns,
        g=None if g is None else basis_of(g),
        sampling=study.sampling,
        subjects=subjects,
        clusters=clusters,
        places=places,
        trials=y.trials,
        x_offset=offset_of(x),
        w1_offset=offset_of(w1),
        g_offset=offset_of(g),
    ).with_factors(factors)
    of_frame, remarks = chosen.missing_values(study, has_dropout=call.dropout is not None)
    notes = [*map(DataWarning, table.doubts), *of_frame, *in_fit.memory.notes.values(), *chosen.notes, *y.notes]
    notes += [*study.z.notes, *study.notes, *of_factors, *data_warnings(sample, model, x, study, chosen.labels)]
    covariates = {label: values[label] for label in x.formula.variables}
    data = ModelData(
        replace(sampled, scope={}), in_fit.rows, in_fit.ids, chosen.given, matrices, in_fit.memory, y, covariates
    )
    call, distinct_notes = replace(call, data=None, sampling=None, cohort=None), {str(note): note for note in notes}
    return Prepared(call, data, study, sample, model, covariance, tuple(distinct_notes.values()), tuple(remarks))


def _study_design(call: Call, chosen: ChosenRows) -> StudyDesign:
    sampled = chosen.sampled
    if call.cohort is not None:
        study = design_from_cohort(call, sampled, chosen.codes)
    elif isinstance(call.sampling, str):
        study = design_from_column(call.sampling, sampled)
    elif call.sampling is not None:
        study = design_from_table(call.sampling, sampled)
    elif has_ratio(call) and not sampled.z_name:
        raise SORError('pi1_pi0_ratio compares two values of a marker Z. Name Z, as in w1_formula="z ~ 1".')
    else:
        study = _from_ratio(call, chosen)
    why = study.without_auxiliary
    if not study.z.name:
        why = (
            'SOR and smoothed weights need w1_formula, with the marker Z on its left, as in "z ~ x". If the study had '
            "no marker, use method='ipw' or 'calibrated'."
        )
    elif chosen.subgroup is not None:
        why = why or selects_on_the_outcome(chosen.subgroup, sampled, chosen.places, study.z.values)
    if why and estimator_of(call).uses_auxiliary_model:
        raise SORError(why)
    return replace(study if call.cluster is None else with_counts_as_known(study), without_auxiliary=why)


def _from_ratio(call: Call, chosen: ChosenRows) -> StudyDesign:
    try:
        if chosen.sampled.z_name:
            return design_from_ratio(chosen.given["pi1_pi0_ratio"], chosen.sampled)
    except SORError:
        # Plain GEE that is given no design has no use for Z.
        if has_ratio(call) or estimator_of(call).uses_probabilities:
            raise
    return simple_design(chosen.sampled)


def _weight_factors(
    call: Call, chosen: ChosenRows, study: StudyDesign
) -> tuple[tuple[WeightFactor, ...], list[SORWarning]]:
    """Every factor in the weights, with their warnings. That of the sampling is left to each estimator."""
    found: list[tuple[WeightFactor, list[SORWarning]]] = []
    if "weights" in chosen.given:
        found.append(read_weights(chosen.given["weights"], chosen.sampled, study, correlation_of(call)))
    if call.dropout is not None:
        found.append(read_dropout(call.dropout, read_visits(call.waves, chosen.sampled, study), chosen.sampled, study))
    return tuple(factor for factor, _ in found), [note for _, notes in found for note in notes]


def _check_start(model: Model, x: ModelMatrix) -> None:
    if model.init_beta is not None and len(model.init_beta) != len(x.names):
        raise SORError(
            f"init_beta has {len(model.init_beta)} values for {len(x.names)} coefficients ({listing(x.names)}). "
            "It can be left out."
        )
