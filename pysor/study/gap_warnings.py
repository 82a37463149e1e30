"""What is said of the rows that were left out for missing values, and of the bias that those can cause."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pysor.data.arguments import Call
from pysor.errors import OF_FOLLOW_UP, DataWarning, ModelWarning, SORWarning, about, listing, shareable
from pysor.formula.syntax import names_in
from pysor.formula.values import as_factor
from pysor.study.chosen_rows import ChosenRows
from pysor.study.design import StudyDesign, right_side
from pysor.study.nonresponse import has_terms

_BEYOND_CHANCE = 0.002
_FEW_LOST = 0.01  # a share of the subjects that is too small to bias a fit
_LEAST_LOST = 3
_FAR_MORE = 0.1  # a difference between two shares
_LEFT_OUT = "Rows with missing values were left out. The flow accounts for their subjects."
_SINGLE_VISITS = (
    "No weight stands for a single visit that lacks a covariate, so the fit is biased if that goes with the response "
    "or with Z. Then impute the covariate, and combine the fits with pool."
)


def missing_values(call: Call, chosen: ChosenRows, study: StudyDesign) -> tuple[list[SORWarning], list[SORWarning]]:
    """A warning of the rows that were left out, and remarks. What the call accounts for needs no warning."""
    frame = chosen.frame
    is_cohort = chosen.has_whole_cohort
    is_declared = chosen.selection is not None
    remarks = [] if is_cohort and not is_declared else _missing_outside(chosen)
    if not frame.missing:
        return [], remarks
    lost = chosen.is_incomplete
    if call.models_follow_up:  # a row with no response is a missed visit
        lost = lost & chosen.has_response
    if not is_cohort and not is_declared:
        note = shareable(frame.notes[-1], _LEFT_OUT)
        if study.by_subject and (lost & chosen.has_response & (chosen.sampled.subject_of_table_rows >= 0)).any():
            note = shareable(DataWarning(f"{frame.notes[-1]} {_SINGLE_VISITS}"), f"{_LEFT_OUT} {_SINGLE_VISITS}")
        if not (lost & chosen.has_response).any():
            note = about(OF_FOLLOW_UP, note)
        return [note] if lost.any() else [], remarks
    if not is_declared:
        remark = DataWarning(f"Rows with missing values count as not sampled ({frame.missing}).")
        remarks = [shareable(remark, "Rows with missing values count as not sampled.")]
    if is_declared and call.says_who_was_due and _only_the_first_wave_lacks_covariates(call, chosen):
        lost = lost & ~chosen.has_response
        remarks.append(
            shareable(DataWarning("No row of the first wave is complete, so the fit is of the later waves."))
        )
    return list(_gaps_of_the_sampled(lost, chosen)) if study.by_subject else [], remarks


def _only_the_first_wave_lacks_covariates(call: Call, chosen: ChosenRows) -> bool:
    """Whether everyone lacks a covariate then, as with a lag, and nobody later. Losing those rows selects nobody."""
    is_lacking = chosen.is_incomplete & chosen.has_response & (chosen.sampled.subject_of_table_rows >= 0)
    if not is_lacking.any() or (wave := _waves_if_the_first_is_blank(call, chosen)) is None:
        return False
    return bool((wave[is_lacking] == 0).all())


def _waves_if_the_first_is_blank(call: Call, chosen: ChosenRows) -> np.ndarray | None:
    """The place in time of each of the data's rows, if that is known and no row of the first wave is complete."""
    wave = None if call.waves is None else chosen.sampled.wave_ranks(call.waves)
    return None if wave is None or (chosen.frame.kept & (wave == 0)).any() else wave


def _gaps_of_the_sampled(lost: np.ndarray, chosen: ChosenRows) -> Iterator[SORWarning]:
    """A row without a covariate calls for imputation, and one without a response for a model of follow-up."""
    lost = lost & (chosen.sampled.subject_of_table_rows >= 0)
    if count := np.count_nonzero(lost & chosen.has_response):
        text = "{} rows of the sampled subjects were left out for missing values. " + _SINGLE_VISITS
        yield shareable(DataWarning(text.format(f"{count:,}")), text.format("Some"))
    if count := np.count_nonzero(lost & ~chosen.has_response):
        text = (
            "{} rows of the sampled subjects were left out for missing values of the response. They count as visits "
            "that were not made, and no weight stands for them. If coming depends on the response, give dropout= or "
            "missed=. With waves and last_wave, check() tests that."
        )
        yield about(OF_FOLLOW_UP, shareable(DataWarning(text.format(f"{count:,}")), text.format("Some")))


def _missing_outside(chosen: ChosenRows) -> list[SORWarning]:
    """Such rows were never to be fitted, but the sampling and the dropout are estimated without them."""
    if chosen.subgroup is None:
        return []
    lost = (chosen.subgroup.inside == 0) & (chosen.given.get("weights", 1) != 0)
    if chosen.selection is not None:
        lost &= chosen.selection.of_data
    lost[chosen.sampled.rows] = False
    text = "Outside the subgroup, {} rows have missing values, and count as not seen."
    return [shareable(DataWarning(text.format(f"{lost.sum():,}")), text.format("some"))] if lost.any() else []


def gap_warnings(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    if chosen.frame.missing:
        lost = list(_lost_before_a_response(call, chosen, study))
        lost = lost or list(_lost_after_a_blank_baseline(call, chosen, study))
        yield from lost or _uneven_gaps(call, chosen, study)
        yield from _unseen_outside(call, chosen)
    yield from _more_gaps_outside(call, chosen, study)


def _lost_after_a_blank_baseline(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    """A change from baseline, or a lag, is blank for everyone at the first wave. One who then leaves has no row."""
    counts_the_fitted = chosen.selection is None and study.has_counts and not chosen.has_whole_cohort
    if not (call.says_who_was_due or counts_the_fitted) or not study.by_subject:
        return
    if (wave := _waves_if_the_first_is_blank(call, chosen)) is None:
        return
    sampled = chosen.sampled
    is_first = wave == 0
    codes = sampled.subject_codes
    is_lost = is_first & (codes >= 0) & (sampled.subject_of_table_rows < 0)
    is_lost &= ~np.isin(codes, codes[~is_first & chosen.has_response], kind="table")
    if chosen.selection is not None:
        is_lost &= chosen.selection.of_data
    if is_lost.sum() < max(_LEAST_LOST, _FEW_LOST * len(sampled.subjects)):
        return
    if chosen.selection is None and chosen.has_whole_cohort:
        if (sampled.subjects.sizes == len(np.unique(wave[wave >= 0])) - 1).all():
            return  # nobody is seen to leave
        text = (
            "No row of the first wave is complete. So a subject who left after it has no complete row, and counts as "
            "not sampled, which the weights for follow-up get wrong. Say who was chosen with sampled=, and leave the "
            "first wave out with subset."
        )
        yield shareable(ModelWarning(text))
    elif not call.says_who_was_due:
        text = (
            "No row of the first wave is complete, as with a lag or a change from baseline. So a subject who left "
            "after it has no complete row, and counts as not sampled, which can bias the fit. Say who was chosen "
            "with sampled=, and leave the first wave out with subset."
        )
        yield shareable(ModelWarning(text))
    elif not chosen.has_response[is_first].any() and not has_terms(call.nonresponse):
        text = (
            "Nobody has a response at the first wave, as with a change from baseline, so it does not count as a visit. "
            "Then no model of follow-up stands for those who left after it. If it was a visit, keep its rows, and "
            "leave them out with subset."
        )
        yield shareable(ModelWarning(text))


def _lost_before_a_response(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    if not call.models_follow_up or chosen.selection is not None or not study.by_subject:
        return
    codes = chosen.sampled.subject_codes
    is_lost = ~np.isin(codes, codes[chosen.has_response]) & chosen.is_incomplete & (codes >= 0)
    if chosen.has_whole_cohort:  # the unsampled may lack it by design
        return
    count = len(np.unique(codes[is_lost]))
    if count >= max(_LEAST_LOST, _FEW_LOST * len(chosen.sampled.subjects)):
        text = (
            "{} subjects have rows but no response, so they made no visit, and the weights for follow-up do not stand "
            "for them. Give sampled=True and nonresponse=, with what their being lost depends on. Or, for a change "
            "from baseline, make it 0 at baseline, and leave that wave out with subset."
        )
        yield shareable(ModelWarning(text.format(f"{count:,}")), text.format("Some"))


def _uneven_gaps(call: Call, chosen: ChosenRows, study: StudyDesign) -> list[SORWarning]:
    """The right treatment depends on why the values are missing, and no data can show that."""
    sampled = chosen.sampled
    is_unknown_who_was_chosen = chosen.selection is None and chosen.has_whole_cohort
    if call.subset is not None or call.nonresponse is not None or is_unknown_who_was_chosen or not sampled.z_name:
        return []
    z = as_factor(sampled.on_table[sampled.z_name]).codes
    is_lost = chosen.is_incomplete & (z >= 0) & (sampled.subject_codes >= 0)
    if study.has_counts or chosen.selection is not None:  # the weights stand for those who gave nothing at all
        is_lost &= chosen.has_response
    rows = np.flatnonzero(is_lost & (sampled.subject_of_table_rows < 0) if study.by_subject else is_lost)
    complete = sampled.rows
    if study.by_subject:
        rows = rows[np.unique(sampled.subject_codes[rows], return_index=True)[1]]
        complete = complete[sampled.subjects.edges[:-1]]
    lost = np.bincount(z[rows], minlength=z.max() + 1)
    sizes = lost + np.bincount(z[complete], minlength=len(lost))
    lost = lost[sizes > 0]
    sizes = sizes[sizes > 0]
    share = lost.sum() / sizes.sum()
    if share < _FEW_LOST or len(sizes) < 2:
        return []
    statistic = np.sum((lost - share * sizes) ** 2 / (share * (1 - share) * sizes))
    if special.chdtrc(len(sizes) - 1, statistic) > _BEYOND_CHANCE:
        return []
    columns = listing(name for name, gaps in chosen.frame.gaps.items() if gaps[rows].any())
    cause = f"Some who were chosen lack {columns}, and their share differs between the levels of {sampled.z_name}"
    advice = (
        "If a value is missing for its own size, as below a limit of detection, {}put those subjects outside a subset. "
        "If it is missing for another reason, {}say what that depends on with sampled= and nonresponse=."
    )
    is_weighted_for = study.has_counts or chosen.selection is not None
    advice = advice.format("this fit is biased: ", "") if is_weighted_for else advice.format("", "this fit is biased: ")
    shares = f"from {(lost / sizes).min():.0%} to {(lost / sizes).max():.0%}"
    return [shareable(ModelWarning(f"{cause}, {shares}. {advice}"), f"{cause}. {advice}")]


def _more_gaps_outside(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    """The weights then make those inside the subgroup stand for some who are outside it."""
    sampled = chosen.sampled
    knows_the_chosen = chosen.selection is not None or (study.has_counts and not chosen.has_whole_cohort)
    if chosen.subgroup is None or not knows_the_chosen or not chosen.frame.gaps or has_terms(call.nonresponse):
        return
    unit = sampled.subject_codes + 1 if study.by_subject else np.arange(len(sampled.index))
    is_chosen = True if chosen.selection is None else chosen.selection.of_data
    # A lost specimen can leave it unknown whether its subject is inside. Such subjects are counted there.
    is_out = chosen.subgroup.inside == 0
    inside, outside = (np.bincount(unit, is_chosen & side) > 0 for side in (~is_out, is_out))
    outside &= ~inside
    is_lost = np.bincount(unit[sampled.rows], minlength=len(inside)) == 0
    # Someone with no response at all may not be known to be inside, so only those who have one are compared.
    is_compared = np.bincount(unit, chosen.has_response) > 0
    inside, outside = inside & is_compared, outside & is_compared
    if not (is_lost & outside).any():
        return
    share = is_lost[inside | outside].mean()
    excess = is_lost[outside].mean() - is_lost[inside].mean()
    error = np.sqrt(share * (1 - share) * (1 / inside.sum() + 1 / outside.sum()))
    if excess > max(_FAR_MORE, -special.ndtri(_BEYOND_CHANCE) * error):
        text = (
            "Far more of those outside the subgroup have missing values than of those inside it. They count as lacking "
            "data, which biases the weights. If a value has no meaning for some, as below a limit of detection, make "
            "that a part of its own in subset, as in 'female == 1 & below == 0'. Otherwise give sampled=, and put the "
            "subgroup's terms in nonresponse=."
        )
        yield shareable(ModelWarning(text))


def _unseen_outside(call: Call, chosen: ChosenRows) -> Iterator[SORWarning]:
    """Outside the subgroup nobody can fail to give what has no meaning there, so all count as having responded."""
    subgroup = chosen.subgroup
    if subgroup is None or chosen.selection is None:
        return
    if call.nonresponse is not None:
        formula = right_side("nonresponse", call.nonresponse, chosen.sampled.table)
        if not subgroup.names or subgroup.names & names_in(*formula.variables.values()):
            return
    is_inside = (subgroup.inside == 1) & chosen.selection.of_data & (chosen.sampled.subject_of_table_rows < 0)
    lacked = sorted(name for name in chosen.undefined_outside if (chosen.frame.gaps.get(name, False) & is_inside).any())
    if lacked:
        text = (
            f"Some in the subgroup lack {listing(lacked)}, which nobody outside it can lack. So those outside would "
            "stand for them. Give nonresponse= the subgroup's own terms, as in '~ "
            f"{' + '.join(sorted(subgroup.names))}'."
        )
        yield shareable(ModelWarning(text))
