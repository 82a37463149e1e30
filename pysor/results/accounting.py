"""A fit's `Account`, for the analyst or to be shared. What may be shared is decided here, before any text is made."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysor.diagnostics.compared_fits import ComparedFits
from pysor.diagnostics.spread import spread_table, spread_test
from pysor.errors import ModelWarning, SORWarning, shareable, shareable_wording
from pysor.fitting.fitted import Fitted
from pysor.method.sampling import Prevalence
from pysor.method.weights import WeightDescription
from pysor.results.account import (
    Account,
    AuxiliaryFacts,
    CalibrationFacts,
    DesignFacts,
    DistanceFromIPW,
    ErrorFacts,
    FollowUpFacts,
    ModelFacts,
    Sizes,
    Span,
)
from pysor.results.counting import MOST_STRATA, RARE_WAVE, StudyCounts
from pysor.results.paper.disclosure import shareable_condition
from pysor.results.paper.small_counts import Ledger
from pysor.results.whom import marker_levels, subgroup_of, subset_text
from pysor.study.design import CohortVariables, StudyDesign
from pysor.study.follow_up import FollowUp
from pysor.study.user_weights import UserWeights

_MANY = 0.1  # a share of the subjects that is enough to bias a fit
_MANY_LATE = 0.01  # the same for first visits, which no weight allows for


def counts_of(fitted: Fitted, ledger: Ledger | None, shows_waves: bool = True) -> StudyCounts:
    """With a `ledger`, they are to be shared."""
    subset = subset_text(fitted)
    if ledger is not None and subset:
        subset = shareable_condition(fitted, "subset", ledger.min_count)
    return StudyCounts(fitted, ledger or Ledger(0), subset, shows_waves)


def account_of(
    fitted: Fitted, ledger: Ledger | None = None, *, compares: bool = True, shows_waves: bool = True
) -> Account:
    """With a `ledger`, the account is one to share. `compares` adds what takes another fit, or a pass over the rows.

    Unless it `shows_waves`, its flow has no waves, and its other counts at each wave are not protected by the ledger.
    """
    is_shared = ledger is not None
    counts = counts_of(fitted, ledger, shows_waves)
    remarks = [*fitted.prepared.remarks, *(_spread_remarks(fitted) if compares else ())]
    wording = shareable_wording if is_shared else str
    of_remarks = [wording(remark) for remark in remarks]
    of_warnings = [wording(note) for note in fitted.notes]
    return Account(
        min_count=0 if ledger is None else ledger.min_count,
        model=_model(fitted, is_shared),
        design=_design(fitted, counts, is_shared),
        sizes=_sizes(fitted, counts),
        flow=counts.flow(),
        follow_up=_follow_up(fitted, counts, is_shared),
        weights=_weights(fitted),
        errors=_errors(fitted),
        distance_from_ipw=_distance_from_ipw(fitted, is_shared) if compares else None,
        remarks=tuple(filter(None, of_remarks)),
        warnings=tuple(dict.fromkeys(filter(None, of_warnings))),
        withheld=[*of_remarks, *of_warnings].count(None),
    )


def without_estimates(account: Account) -> Account:
    """What holds for every imputation of one analysis."""
    follow_up = account.follow_up and replace(account.follow_up, seen=(), left_after=(), weights=())
    return replace(
        account,
        model=replace(account.model, alpha=None, dispersion=None),
        follow_up=follow_up,
        errors=replace(account.errors, degrees_of_freedom=None),
        distance_from_ipw=None,
    )


def _span(values: np.ndarray | float, is_shared: bool = False) -> Span:
    """In a shared account, ends that may be one subject's own are rounded outward to two digits."""
    low = float(np.min(values))
    high = float(np.max(values))
    if is_shared and low > 0 and len(np.unique(np.float32(values))) > MOST_STRATA:
        small, large = (10 ** (np.floor(np.log10(end)) - 1) for end in (low, high))
        return float(np.floor(low / small) * small), float(np.ceil(high / large) * large)
    return low, high


def _model(fitted: Fitted, is_shared: bool) -> ModelFacts:
    model = fitted.model
    solution = fitted.solution
    has_dispersion = solution.family.has_dispersion
    return ModelFacts(
        method=fitted.method,
        formula=fitted.call.y_formula,
        family=model.family.label,
        fitted_family=solution.family.label,
        link=model.link.name,
        response_coding=fitted.data.y.coding or None,
        correlation=model.correlation.name,
        is_shrunk=bool(solution.step.shrunk),
        alpha=_span(solution.step.alpha) if len(solution.step.alpha) else None,
        dispersion=_span(solution.point.nuisance, is_shared) if has_dispersion else None,
        dispersion_formula=fitted.call.dispersion_formula,
        known_dispersion=model.known_dispersion if model.family.has_dispersion else None,
        auxiliary=_auxiliary(fitted) if fitted.estimator.uses_auxiliary_model else None,
        calibration=_calibration(fitted) if fitted.estimator.uses_cohort else None,
    )


def _auxiliary(fitted: Fitted) -> AuxiliaryFacts:
    w1 = fitted.data.matrices["w1_formula"]
    w2 = fitted.data.matrices["w2_formula"]
    return AuxiliaryFacts(
        formula=fitted.call.w1_formula,
        w1_terms=tuple(term for term in w1.terms if term != "(Intercept)"),
        w2_terms=tuple(term for term in w2.terms if term != "(Intercept)"),
        has_h_alone=w2.formula.intercept,
        h=getattr(fitted.model.h, "text", "y"),
    )


def _calibration(fitted: Fitted) -> CalibrationFacts | None:
    cohort = fitted.study.cohort
    if not isinstance(cohort, CohortVariables):
        return None
    columns = cohort.predictors.columns
    weights = fitted.prepared.factor(UserWeights)
    return CalibrationFacts(
        predicted=tuple(cohort.lacking),
        predictors=tuple(column.name for column in columns.used),
        left_out=tuple((column.name, column.reason) for column in columns.left_out),
        equals_ipw=fitted.calibration_equals_ipw,
        only_cells=fitted.sample.raking is not None and not fitted.sample.raking.names,
        has_dot=columns.has_dot,
        lacks_weights=weights is not None and weights.are_lacking_in_cohort,
    )


def _design(fitted: Fitted, counts: StudyCounts, is_shared: bool) -> DesignFacts:
    study = fitted.study
    sampling = fitted.sample.sampling
    estimated = sampling.estimated
    is_equal = study.source == "simple" or (study.source == "ratio" and bool(np.ptp(sampling.probabilities) == 0))
    if study.source == "probability" and study.cells is not None:
        is_equal = study.cells["probability"].nunique() == 1
    return DesignFacts(
        source=study.source,
        unit="subjects" if study.by_subject else "visits",
        marker=study.z.name,
        levels=marker_levels(fitted),
        marker_coding=study.z.coding or None,
        variables=() if study.cell_labels is None else tuple(study.cell_labels.columns),
        cells=counts.cell_table(),
        in_cohort=None if counts.in_cohort is None else counts.in_cohort.count,
        chosen=None if counts.chosen is None else counts.chosen.count,
        with_data=counts.with_data.count,
        says_who_was_chosen=study.chosen is not None,
        has_nonresponse=study.chosen is not None and not study.chosen.responded.all(),
        data_is_the_cohort=counts.data_is_the_cohort,
        probability=_span(sampling.probabilities, is_shared) if study.source == "column" else None,
        ratio=_span(sampling.ratios, is_shared) if study.source == "ratio" else None,
        prevalence=_span(estimated.prevalence) if isinstance(estimated, Prevalence) else None,
        knows_pi0=sampling.knows_pi0,
        is_equal=is_equal,
        is_estimated=estimated is not None,
        prevalence_has_error=isinstance(estimated, Prevalence) and bool(estimated.std_error.any()),
        sampled_clusters=counts.sampled_clusters,
        without_effect=_without_effect(study),
        lacking_by_chance=0 if counts.lacking_by_chance is None else counts.lacking_by_chance.count,
        with_complete_data=None if counts.with_complete_data is None else counts.with_complete_data.count,
    )


def _without_effect(study: StudyDesign) -> tuple[str, ...]:
    """The variables of a table of known probabilities that can be left out of it, with no probability changed."""
    if study.source != "probability" or study.cells is None or study.cell_labels is None:
        return ()
    labels = study.cell_labels
    probabilities = study.cells["probability"].tolist()
    needed = list(labels.columns)
    for name in labels.columns:
        others = [other for other in needed if other != name]
        cells = [tuple(cell) for cell in labels[others].to_numpy()]
        if len(set(zip(cells, probabilities, strict=True))) == len(set(cells)):
            needed = others
    return tuple(name for name in labels.columns if name not in needed)


def _weights(fitted: Fitted) -> tuple[WeightDescription, ...]:
    """Weights that only choose the subgroup are told of as the subgroup."""
    return tuple(
        factor.describe()
        for factor in fitted.sample.factors
        if not (isinstance(factor, UserWeights) and factor.are_all_0_or_1)
    )


def _sizes(fitted: Fitted, counts: StudyCounts) -> Sizes:
    call = fitted.call
    sizes = fitted.data.sampled.subjects.sizes
    return Sizes(
        rows=len(fitted.data.rows),
        subjects=len(fitted.data.ids),
        clusters=None if call.cluster is None else fitted.sample.clusters.fitted_count,
        cluster_column=call.cluster if isinstance(call.cluster, str) else None,
        subgroup=subgroup_of(fitted, counts.subset),
        whole_rows=counts.whole_rows.count,
        whole_subjects=counts.whole_subjects.count,
        is_part_of_sample=fitted.data.leaves_out_sampled,
        incomplete_rows=counts.incomplete_rows.count,
        incomplete_subjects=counts.incomplete_subjects.count,
        late_rows=counts.late_rows.count,
        rows_differ=fitted.study.by_subject
        and bool((sizes < np.quantile(sizes, 0.9, method="higher")).mean() >= _MANY),
        cluster_term=None if fitted.data.cluster_term is None else fitted.data.cluster_term.label,
        design_has_only_subgroup=len(counts.beyond_design) > 0,
    )


def _follow_up(fitted: Fitted, counts: StudyCounts, is_shared: bool) -> FollowUpFacts | None:
    if (visits := counts.visits) is None:
        return None
    call = fitted.call
    is_rare = np.bincount(visits.wave) < counts.min_count
    last_wave = call.shown.get("last_wave")
    facts = FollowUpFacts(
        column=visits.column,
        waves=tuple(RARE_WAVE if rare else label for label, rare in zip(visits.labels, is_rare, strict=True)),
        says_waves=call.waves is not None,
        last_wave=last_wave and ("as given" if np.ndim(call.last_wave) else str(call.last_wave)),
        subjects=counts.followed.count,
        ended_early=counts.ended_early.count,
        gaps=counts.gaps.count,
        many_ended_early=visits.lost >= _MANY * visits.subject_count,
        many_entered_late=visits.entered_late >= _MANY_LATE * visits.subject_count,
    )
    if not call.models_follow_up:
        return facts
    factors = [factor.of_visits for factor in fitted.sample.factors if isinstance(factor, FollowUp)]
    of_visits = np.prod(factors, axis=0)
    ends = np.cumsum(np.bincount(visits.wave))[:-1]
    # A small type of integer is sorted by counting.
    in_order = np.argsort(visits.wave.astype(np.min_scalar_type(len(ends))), kind="stable")
    by_wave = [each for each in np.split(of_visits[in_order], ends) if len(each)]
    # Under a simple model, the weights are ratios of the counts.
    is_hidden = counts.seen.is_hidden.any() or counts.left_after.is_hidden.any()
    weights = tuple(None if is_hidden else _span(each, is_shared) for each in by_wave)
    return replace(facts, seen=counts.seen.counts, left_after=counts.left_after.counts, weights=weights)


def _errors(fitted: Fitted) -> ErrorFacts:
    is_solved = fitted.solution.converged
    return ErrorFacts(
        kind=fitted.covariance.kind,
        bootstrap_samples=None if fitted.replicates is None else len(fitted.replicates.numbers),
        degrees_of_freedom=None if fitted.freedom is None else _span(fitted.coefficient_df),
        takes_variance_as_known=is_solved and fitted.replicates is None and bool(fitted.influence.neglected),
    )


def _distance_from_ipw(fitted: Fitted, is_shared: bool) -> DistanceFromIPW | str | None:
    if not fitted.estimator.uses_probabilities or not fitted.solution.converged:
        return None
    if fitted.data.cluster_term is not None:  # the comparison needs every coefficient's standard error
        return None
    compared = ComparedFits(fitted, fitted.prepared)
    if compared.plain_ipw is fitted:
        return None
    difference = compared.difference(fitted, compared.plain_ipw)
    if difference is None:
        cause = compared.failures["IPW"]
        return (shareable_wording(cause) or "") if is_shared else str(cause)
    if not difference.df:
        return None
    j = difference.sizes.argmax()
    estimates = float(difference.first[j]), float(difference.second[j])
    return DistanceFromIPW(difference.names[j], *estimates, difference.largest, difference.p_value)


def _spread_remarks(fitted: Fitted) -> Iterator[SORWarning]:
    is_corrected = (fitted.sample.sampling.ratios != 1).any()
    if not (fitted.estimator.uses_distribution and fitted.solution.converged and is_corrected):
        return
    if (far := spread_test(fitted, spread_table(fitted))) is not None:
        text = "The spread is far from the model's, which biases SOR: {}. See check()."
        yield shareable(ModelWarning(text.format(far.omission)), text.format(far.in_general or far.omission))
