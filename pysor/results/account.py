"""The account of a study: what happened in it and what was fitted, as facts.

The summary, the methods paragraph, the flow, the report, `pool` and the saved file all read this, and none reads
another's text. A field whose name starts with `says_` tells whether the call declared something, or pysor assumed it.
docs/reference/saved.md describes it as part of a saved fit, so a field that is added needs a default.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from pysor.method.weights import WeightDescription

# In an account that is to be shared, "few" stands for a small count, and "hidden" for one that would give it away.
Count: TypeAlias = int | Literal["few", "hidden"]
Span: TypeAlias = tuple[float, float]  # the least and the greatest


@dataclass(frozen=True)
class AuxiliaryFacts:
    """`formula` is w1_formula. The terms are those of the two auxiliary formulas, without their intercepts."""

    formula: str
    w1_terms: tuple[str, ...]
    w2_terms: tuple[str, ...]
    has_h_alone: bool
    h: str


@dataclass(frozen=True)
class CalibrationFacts:
    """What the weights were raked to.

    Attributes:
        predicted: The model's variables that the cohort lacks.
        predictors: The columns or terms of `calibrate` that helped to predict them.
        left_out: The columns that a dot stood for and that were not used, each with its reason.
        equals_ipw: Whether nothing was worth raking to, and the weights are those of IPW.
        only_cells: Whether nothing was worth raking to but the sizes of the cells.
        has_dot: Whether `calibrate` took every column.
        lacks_weights: Whether the cohort lacks the weights of a first phase, so that its plain totals were used.
    """

    predicted: tuple[str, ...]
    predictors: tuple[str, ...]
    left_out: tuple[tuple[str, str], ...]
    equals_ipw: bool
    only_cells: bool = False
    has_dot: bool = False
    lacks_weights: bool = False


@dataclass(frozen=True)
class ModelFacts:
    """`fitted_family` differs from `family` where a negative binomial fit became the Poisson fit."""

    method: str
    formula: str
    family: str
    fitted_family: str
    link: str
    response_coding: str | None
    correlation: str
    is_shrunk: bool
    alpha: Span | None
    dispersion: Span | None
    dispersion_formula: str | None
    known_dispersion: float | None
    auxiliary: AuxiliaryFacts | None
    calibration: CalibrationFacts | None


@dataclass(frozen=True)
class CellFacts:
    """The cells of a design: the name of each, and some columns of counts and of probabilities."""

    names: tuple[str, ...]
    columns: tuple[tuple[str, tuple[Count | float, ...]], ...]


@dataclass(frozen=True)
class SampledClusters:
    """Each cluster is wholly in the sample or wholly out of it. These are the numbers of clusters."""

    sampled: Count
    in_cohort: Count


@dataclass(frozen=True)
class DesignFacts:
    """How the sample was drawn.

    Attributes:
        source: What the design was given as. It is "simple" if none was given.
        unit: "subjects" or "visits".
        marker, levels, marker_coding: The name of Z, those of its levels, and any sentence on which level is 1.
        variables: What the cells are defined by.
        cells: The cells. For a ratio, they are its values.
        in_cohort, chosen, with_data: The numbers of units. The first two are None where the call does not give them.
        says_who_was_chosen: Whether the call has `sampled` or `nonresponse`.
        has_nonresponse: Whether some who are known to have been chosen are not among `with_data`.
        data_is_the_cohort: Whether the data has rows for those who were not sampled.
        probability, ratio, prevalence: Their ranges, where the design has them.
        knows_pi0: Whether the probabilities are known in full, and not just as ratios.
        is_equal: Whether all had the same chance.
        is_estimated: Whether the standard errors allow for the estimation of the probabilities.
        prevalence_has_error: Whether a prevalence came with a standard error.
        sampled_clusters: The clusters, if those are taken to be what was sampled.
        without_effect: Those of `variables` on which the known probabilities do not depend.
        lacking_by_chance: The subjects among `with_data` who lack a covariate at each of their visits. They count as
            having responded, and cannot be fitted.
        with_complete_data: The rest of `with_data`. It is None if that is all of them.
    """

    source: str
    unit: str
    marker: str
    levels: tuple[str, ...]
    marker_coding: str | None
    variables: tuple[str, ...]
    cells: CellFacts | None
    in_cohort: Count | None
    chosen: Count | None
    with_data: Count
    says_who_was_chosen: bool
    has_nonresponse: bool
    data_is_the_cohort: bool
    probability: Span | None
    ratio: Span | None
    prevalence: Span | None
    knows_pi0: bool
    is_equal: bool
    is_estimated: bool
    prevalence_has_error: bool
    sampled_clusters: SampledClusters | None = None
    without_effect: tuple[str, ...] = ()
    lacking_by_chance: Count = 0
    with_complete_data: Count | None = None


@dataclass(frozen=True)
class Sizes:
    """What is in the fit, and what was left out of it.

    Attributes:
        rows, subjects, clusters: Those of the fit. Without `cluster`, there are no clusters.
        cluster_column: The column of the clusters, if they are one.
        subgroup: The condition that the subgroup meets, by `subset` and by weights of 0, if the fit is of one. It is
            empty where that cannot be put in words.
        whole_rows, whole_subjects: Those of the sample that has the subgroup.
        is_part_of_sample: Whether the subgroup leaves out any whom the cells and the follow-up count.
        incomplete_rows, incomplete_subjects: Those of the sample that were left out for a missing value.
        late_rows: The visits that were left out for coming after `last_wave`.
        rows_differ: Whether many subjects have fewer rows than others.
        cluster_term: The term that has a level for each cluster, if the model has one.
        design_has_only_subgroup: Whether the cells and the follow-up count only the subgroup, and not the whole sample.
    """

    rows: int
    subjects: int
    clusters: int | None
    cluster_column: str | None
    subgroup: str | None
    whole_rows: Count
    whole_subjects: Count
    is_part_of_sample: bool
    incomplete_rows: Count
    incomplete_subjects: Count
    late_rows: Count
    rows_differ: bool
    cluster_term: str | None = None
    design_has_only_subgroup: bool = False


@dataclass(frozen=True)
class Stage:
    stage: str
    reason: str
    subjects: Count


@dataclass(frozen=True)
class FlowFacts:
    """Every subject's stage; and for the fitted subjects, some columns of counts with a row for each wave.

    Attributes:
        lost: The fitted subjects who were last seen before their last wave, if the call says who was due.
        visits: If visits were sampled, their number at each stage for which it is known.
    """

    stages: tuple[Stage, ...]
    says_who_was_chosen: bool
    says_last_wave: bool
    unit: str
    wave_column: str | None = None
    waves: tuple[str | int | float, ...] | None = None
    by_wave: tuple[tuple[str, tuple[Count, ...]], ...] = ()
    sampled_clusters: SampledClusters | None = None
    lost: Count | None = None
    visits: tuple[tuple[str, Count], ...] = ()


@dataclass(frozen=True)
class FollowUpFacts:
    """The visits of all the sampled subjects, or of the cohort's if visits were sampled.

    Attributes:
        column, waves: The column of the waves if they are one, and their labels in order.
        says_waves: Whether the call names the waves. Otherwise `dropout` found them by their name.
        last_wave: That argument as it prints. Without it, everyone is taken to be due at the largest wave.
        subjects, ended_early, gaps: How many subjects there are, how many have no visit at their last wave, and how
            many times one missed a wave and came back.
        many_ended_early: Whether they are enough to bias a fit.
        seen, left_after, weights: For each wave of a fit that weights for follow-up. A weight is None if it is hidden.
        many_entered_late: Whether enough to bias a fit are first seen after the first wave.
    """

    column: str | None
    waves: tuple[str, ...]
    says_waves: bool
    last_wave: str | None
    subjects: Count
    ended_early: Count
    gaps: Count
    many_ended_early: bool
    seen: tuple[Count, ...] = ()
    left_after: tuple[Count, ...] = ()
    weights: tuple[Span | None, ...] = ()
    many_entered_late: bool = False


@dataclass(frozen=True)
class ErrorFacts:
    """`degrees_of_freedom` is the range over the coefficients, and is None for the normal distribution."""

    kind: str
    bootstrap_samples: int | None
    degrees_of_freedom: Span | None
    takes_variance_as_known: bool


@dataclass(frozen=True)
class DistanceFromIPW:
    """The coefficient that is furthest from IPW's under independence, in this fit's standard errors.

    `p_value` is that of the test of all the differences, by their own standard errors.
    """

    coefficient: str
    estimate: float
    of_ipw: float
    standard_errors: float
    p_value: float


@dataclass(frozen=True)
class Account:
    """The whole account.

    Attributes:
        min_count: Counts of fewer subjects than this are hidden in it.
        weights: Each factor in the weights besides the sampling.
        distance_from_ipw: That distance; or why there is no IPW fit; or None if there is nothing to compare.
        remarks, warnings: What the reader should know besides, and the warnings that the fit gave.
        withheld: How many of those are left out, because they have no wording that may be shared.
    """

    min_count: int
    model: ModelFacts
    design: DesignFacts
    sizes: Sizes
    flow: FlowFacts
    follow_up: FollowUpFacts | None
    weights: tuple[WeightDescription, ...]
    errors: ErrorFacts
    distance_from_ipw: DistanceFromIPW | str | None
    remarks: tuple[str, ...]
    warnings: tuple[str, ...]
    withheld: int

    def weight(self, argument: str) -> WeightDescription | None:
        return next((each for each in self.weights if each.argument == argument), None)
