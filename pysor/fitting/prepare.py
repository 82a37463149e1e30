"""A call's arguments, turned into the arrays and choices that the estimator takes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.data.formulas import basis_of, build_matrices, check_sizes, offset_of
from pysor.data.hfunc import h_function
from pysor.data.response import Response, response
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, SORWarning, listing, memory_guard, shareable
from pysor.fitting.choices import Covariance, check_one_design, covariance_of, estimator_of, model_of
from pysor.fitting.cluster_term import ClusterTerm, check_covariance, term_for_each_cluster
from pysor.fitting.design_of_call import read_design
from pysor.fitting.fit_warnings import data_warnings
from pysor.formula.context import Memory
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.values import Value
from pysor.method.correlation import STRUCTURES, Correlation
from pysor.method.weights import WeightFactor
from pysor.numerics.problem import Model, Sample
from pysor.study.chosen_rows import ChosenRows, Exclusions, choose_rows
from pysor.study.clusters import clusters_of
from pysor.study.design import SampledRows, StudyDesign
from pysor.study.dropout import Dropout
from pysor.study.entry import EntryWeights
from pysor.study.follow_up import read_follow_up
from pysor.study.gap_warnings import gap_warnings, missing_values
from pysor.study.missed import MissedVisits
from pysor.study.nonresponse import read_nonresponse
from pysor.study.row_warnings import row_warnings
from pysor.study.schedule_warnings import carried_forward, ends_on_an_edge, last_wave_follows_the_response
from pysor.study.subgroup import within
from pysor.study.user_weights import read_weights
from pysor.study.visits import Attendance, read_visits
from pysor.study.waves import contradicts_its_labels

_Factor = TypeVar("_Factor")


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
        exclusions: Why the other rows are not in the fit.
        cluster_term: The term of y_formula that has a level for each cluster, if there is one.
    """

    sampled: SampledRows
    rows: np.ndarray
    ids: Any
    given: dict[str, np.ndarray]
    matrices: dict[str, ModelMatrix]
    memory: Memory
    y: Response
    covariates: dict[str, Value]
    exclusions: Exclusions
    cluster_term: ClusterTerm | None = None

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
        is_outside = self.exclusions.is_outside
        return is_outside is not None and bool(is_outside[self.sampled.rows].any())


@dataclass(frozen=True)
class Prepared:
    """A call, ready for any estimator. Refits take it whole. A function that needs only a few parts takes those.

    Attributes:
        call: The call, without its frames.
        data: What the formulas read.
        study: How the sample was drawn.
        sample, model, covariance: What the estimator takes.
        entry: Each sampled subject's weight, for any model of follow-up. It is None where visits were sampled.
        notes: Warnings that hold for every estimator.
        remarks: What the summary should say besides.
        visits_of_call: Who was seen when, if the call's own arguments had that read already.
    """

    call: Call
    data: ModelData
    study: StudyDesign
    sample: Sample
    model: Model
    covariance: Covariance
    entry: EntryWeights | None
    notes: tuple[SORWarning, ...]
    remarks: tuple[SORWarning, ...]
    visits_of_call: Attendance | None = None

    def factor(self, kind: type[_Factor]) -> _Factor | None:
        return next((factor for factor in self.sample.factors if isinstance(factor, kind)), None)

    @property
    def dropout(self) -> Dropout | None:
        return self.factor(Dropout)

    @cached_property
    def visits(self) -> Attendance | None:
        """Who was seen when. It is None if the waves are not known, or the subjects do not share them."""
        if model := self.dropout or self.factor(MissedVisits):
            return model.visits
        return self.visits_of_call or _visits_if_known(self.call, self.data.sampled, self.study)


def _visits_if_known(call: Call, sampled: SampledRows, study: StudyDesign) -> Attendance | None:
    if call.id is not None and (sampled.subjects.sizes.max() > 1 or call.waves is not None):
        with suppress(SORError):
            return read_visits(call, sampled, study)
    return None


@memory_guard()
def prepare(call: Call, scope: Mapping[str, Any], basis: Memory | None = None) -> Prepared:
    """`basis` is another data set's memory, whose knots and centres are to be used in place of this one's."""
    check_one_design(call)
    estimator = estimator_of(call)
    model = model_of(call)
    covariance = covariance_of(call)
    table = Table(call.data)
    chosen = choose_rows(call, model.correlation, table, scope, basis)
    in_fit = chosen.in_fit
    formulas = in_fit.formulas
    values = in_fit.values
    y = response(
        in_fit.y_name, values[in_fit.y_name], model.family, in_fit.index, in_fit.rows, estimator.uses_distribution
    )

    study, numbered = read_design(call, chosen)
    if chosen.exclusions.lacking_by_chance and not study.by_subject:  # only the design shows what was sampled
        chosen = choose_rows(call, model.correlation, table, scope, basis, by_subject=False)
        study, numbered = read_design(call, chosen)
    sampled = chosen.sampled
    fitted_subjects = sampled.subjects.of_rows[chosen.places[in_fit.subjects.edges[:-1]]]
    clusters = clusters_of(call.cluster, study, numbered, fitted_subjects, scope)
    factors, entry, of_factors = _factors_at_entry(call, chosen, study, model.correlation)
    visits = None
    if call.models_follow_up:
        visits = read_visits(call, sampled, study)
        columns = chosen.exclusions.subgroup_columns
        of_follow_up, notes = read_follow_up(call, visits, entry, sampled, study, columns)
        factors += of_follow_up
        of_factors += notes
    elif call.waves is not None:
        visits = _visits_if_known(call, sampled, study)
    of_rows, remarks = missing_values(call, chosen, study)
    of_rows += row_warnings(call, chosen, study)
    of_rows += gap_warnings(call, chosen, study)
    if sampled is not chosen.in_fit:
        study = within(study, chosen.places)

    is_yes_no = model.family.has_trials and np.max(y.trials) == 1 and model.family.can_give(y.values).all()
    model = replace(model, h=h_function(None if is_yes_no else call.hfunc, y.values, scope))
    sizes = len(in_fit.rows), clusters.fitted_count, len(model.h(y.values[:3])), len(study.levels) - 1
    of_clusters = None
    if call.cluster is not None:
        of_clusters = term_for_each_cluster(formulas["y_formula"], values, in_fit.subjects.spread(clusters.of_fitted))
    check_sizes(formulas, values, *sizes, has_cluster_term=of_clusters is not None)
    STRUCTURES[model.correlation.name](in_fit.subjects, model.correlation).check_size()
    matrices = build_matrices(formulas, values, len(in_fit.rows))
    x = matrices["y_formula"]
    g = matrices.get("dispersion_formula")
    _check_start(model, x)
    sample = Sample(
        y=y.values,
        z=study.z.values.astype(np.intp),
        x=basis_of(x),
        w1=matrices["w1_formula"].columns,
        w2=matrices["w2_formula"].columns,
        g=None if g is None else basis_of(g),
        sampling=study.sampling,
        subjects=in_fit.subjects,
        clusters=clusters,
        places=chosen.places,
        trials=y.trials,
        x_offset=offset_of(x),
        w1_offset=offset_of(matrices["w1_formula"]),
        g_offset=offset_of(g),
    ).with_factors(tuple(factors))
    cluster_term = None
    if of_clusters is not None:
        check_covariance(of_clusters, covariance)
        cluster_term = ClusterTerm.of(of_clusters, x.formula, sample, x.columns)

    notes = [*map(DataWarning, table.doubts), *of_rows, *in_fit.memory.notes.values(), *chosen.notes, *y.notes]
    notes += [
        *study.z.notes,
        *study.notes,
        *of_factors,
        *data_warnings(sample, model, x, study, chosen.labels, cluster_term),
    ]
    if visits is not None:
        notes += _visit_warnings(visits, chosen, sample, model.correlation, study.by_subject)
    data = ModelData(
        sampled=replace(sampled, scope={}),
        rows=in_fit.rows,
        ids=in_fit.ids,
        given=chosen.given,
        matrices=matrices,
        memory=in_fit.memory,
        y=y,
        covariates={label: values[label] for label in x.formula.variables},
        exclusions=chosen.exclusions,
        cluster_term=cluster_term,
    )
    distinct_notes = tuple({str(note): note for note in notes}.values())
    call = replace(call, data=None, sampling=None, cohort=None)
    return Prepared(call, data, study, sample, model, covariance, entry, distinct_notes, tuple(remarks), visits)


def _factors_at_entry(
    call: Call, chosen: ChosenRows, study: StudyDesign, correlation: Correlation
) -> tuple[list[WeightFactor], EntryWeights | None, list[SORWarning]]:
    """The user's weights and those for nonresponse, with their warnings. The sampling is left to each estimator."""
    sampled = chosen.sampled
    factors: list[WeightFactor] = []
    of_subjects: list[WeightFactor] = []
    notes: list[SORWarning] = []
    if "weights" in chosen.given:
        weights, notes = read_weights(chosen.given["weights"], sampled, study, correlation, call)
        factors.append(weights)
        if weights.is_first_phase:
            of_subjects.append(weights.of_whole_subjects(sampled.subjects))
    if chosen.selection is not None:
        nonresponse, of_nonresponse = read_nonresponse(call, study, sampled, chosen.selection)
        notes += of_nonresponse
        if nonresponse is not None:
            factors.append(nonresponse)
            of_subjects.append(nonresponse)
    return factors, EntryWeights.of(sampled, study, tuple(of_subjects)) if study.by_subject else None, notes


def _visit_warnings(
    visits: Attendance, chosen: ChosenRows, sample: Sample, correlation: Correlation, by_subject: bool
) -> list[SORWarning]:
    notes = list(carried_forward(visits, chosen.exclusions.is_outside if by_subject else None))
    if by_subject:
        notes += ends_on_an_edge(visits, chosen.sampled)
    if STRUCTURES[correlation.name].positions is None and contradicts_its_labels(visits.labels):
        text = (
            "waves is an ordered categorical, whose order was used. But the numbers in its labels give another. If "
            "those are right, give it as text."
        )
        notes.append(shareable(DataWarning(text)))
    if visits.has_last_wave and correlation.name != "independence":
        weights = 1 / sample.sampling.at_own_level(sample.z)
        notes += last_wave_follows_the_response(visits, sample.places, sample.x.columns, weights, correlation.name)
    return notes


def _check_start(model: Model, x: ModelMatrix) -> None:
    if model.init_beta is not None and len(model.init_beta) != len(x.names):
        raise SORError(
            f"init_beta has {len(model.init_beta)} values for {len(x.names)} coefficients ({listing(x.names)}). "
            "It can be left out."
        )
