"""The design that a call gives, from whichever of its arguments gave it."""

from dataclasses import replace

from pysor.data.arguments import Call
from pysor.errors import OF_CORRELATION, ModelWarning, SORError, about, shareable
from pysor.fitting.choices import estimator_of, has_ratio, model_of
from pysor.study.chosen_rows import ChosenRows
from pysor.study.chosen_units import chosen_in_data, with_nonrespondents
from pysor.study.clusters import with_counts_as_known
from pysor.study.cohort import design_from_cohort
from pysor.study.design import SampledRows, StudyDesign
from pysor.study.nonresponse import has_terms, with_chosen_in_cells
from pysor.study.ratio import design_from_ratio
from pysor.study.sampling_table import design_from_column, design_from_table, simple_design
from pysor.study.subgroup import doubt_about_the_outcome, selects_on_the_outcome, within
from pysor.study.who_was_chosen import whole_cohort_error


def read_design(call: Call, chosen: ChosenRows) -> tuple[StudyDesign, SampledRows]:
    """The design of the sampled rows; and rows of the data for each subject that it numbers, if there is no cohort."""
    sampled = numbered = chosen.sampled
    if chosen.cohort is not None:
        study = design_from_cohort(call, sampled, chosen.cohort, chosen.selection, has_terms(call.nonresponse))
    elif chosen.selection is not None:
        study, numbered = _among_the_chosen(call, chosen)
    else:
        study = _without_a_cohort(call, chosen, sampled)
    if study.chosen is not None:
        study = with_chosen_in_cells(study, study.chosen)
    if call.cluster is not None:
        study = with_counts_as_known(study, len(numbered.subjects))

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
    if chosen.subgroup is not None:
        study = _with_doubts_about_the_subgroup(call, chosen, study)
    return replace(study, without_auxiliary=why), numbered


def _with_doubts_about_the_subgroup(call: Call, chosen: ChosenRows, study: StudyDesign) -> StudyDesign:
    assert chosen.subgroup is not None
    sampled = chosen.sampled
    if (cause := doubt_about_the_outcome(chosen.subgroup, sampled, chosen.places)) is None:
        return study
    text = f"{cause} SOR and smoothed weights do not hold. Use method='ipw' or 'calibrated'."
    study = replace(study, auxiliary_notes=(*study.auxiliary_notes, shareable(ModelWarning(text))))
    if model_of(call).correlation.name == "independence":
        return study
    if sampled.subjects.is_constant(chosen.subgroup.inside[sampled.rows]):
        return study
    text = f"{cause} a working correlation biases the fit. Use CORSTR='independence'."
    return replace(study, notes=(*study.notes, about(OF_CORRELATION, shareable(ModelWarning(text)))))


def _among_the_chosen(call: Call, chosen: ChosenRows) -> tuple[StudyDesign, SampledRows]:
    assert chosen.selection is not None
    # Only the design shows whether subjects were sampled. If not, each chosen visit that lacks data is a unit too.
    for by_subject in (True, False):
        extended, places = with_nonrespondents(chosen.sampled, chosen.selection, chosen.labels, by_subject)
        study = _without_a_cohort(call, chosen, extended)
        if study.by_subject:
            break
    units = chosen_in_data(study, extended, places)
    if chosen.selection.is_all_of_data and study.source == "count" and (study.sampling.probabilities == 1).all():
        raise whole_cohort_error()
    # With only an intercept for each cell, the two chances multiply to the number with data over the count.
    if units.responded.all() or (study.has_counts and not has_terms(call.nonresponse)):
        return replace(_without_a_cohort(call, chosen, chosen.sampled), chosen=units), chosen.sampled
    subject_count = max(study.subject_count, len(extended.subjects))
    return replace(within(study, places), chosen=units, subject_count=subject_count), extended


def _without_a_cohort(call: Call, chosen: ChosenRows, sampled: SampledRows) -> StudyDesign:
    if isinstance(call.sampling, str):
        return design_from_column(call.sampling, sampled)
    if call.sampling is not None:
        return design_from_table(call.sampling, sampled, None if call.sampled is None else chosen.given.get("weights"))
    if has_ratio(call) and not sampled.z_name:
        raise SORError('pi1_pi0_ratio compares two values of a marker Z. Name Z, as in w1_formula="z ~ 1".')
    try:
        if sampled.z_name:
            return design_from_ratio(chosen.given["pi1_pi0_ratio"], sampled)
    except SORError:
        # Plain GEE that is given no design has no use for Z.
        if has_ratio(call) or estimator_of(call).uses_probabilities:
            raise
    return simple_design(sampled)
