"""What is said of rows that are not what the call takes them to be."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.data.vectors import series_at
from pysor.errors import DataWarning, ModelWarning, SORError, SORWarning, shareable
from pysor.study.chosen_rows import ChosenRows
from pysor.study.design import CohortRows, SampledRows, StudyDesign
from pysor.study.visits import IF_DUE_EARLIER
from pysor.study.waves import rank_with_last_wave

_FEW_LOST = 0.01  # a share of the subjects that is too small to bias a fit
_LEAST_LOST = 3
_LIKE_THE_DESIGN = 0.1  # the most by which a log rate of response differs from the log probability, beyond chance
# The first are what mice, SAS, SPSS and Stata write.
_NUMBERS_OF_IMPUTATIONS = {".imp", "_imputation_", "imputation_", "_mi_m", "_mj", "imp", "imputation", "mi_m"}


def row_warnings(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    yield from _late_visits(chosen)
    yield from _never_due(call, chosen, study)
    yield from _blank_first_visits(call, chosen, study)
    yield from _complete_but_unchosen(chosen)
    yield from _stacked_imputations(chosen)
    yield from _responses_like_the_design(chosen, study)


def _late_visits(chosen: ChosenRows) -> Iterator[SORWarning]:
    exclusions = chosen.exclusions
    if exclusions.is_late is None or not exclusions.is_late.any():
        return
    is_late = exclusions.is_late & chosen.has_response & (chosen.sampled.subject_of_table_rows >= 0)
    if is_late.any():
        text = "{} visit(s) came after their subject's last_wave, and were left out. If they were due, raise last_wave."
        yield shareable(DataWarning(text.format(f"{is_late.sum():,}")), text.format("Some"))


def _never_due(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    """One who died before the first wave gave no data, and the weights would have the living stand for them."""
    sampled = chosen.sampled
    ranked = sampled.ranked_waves
    if ranked is None or not study.by_subject or not (study.has_counts or chosen.selection is not None):
        return
    cohort = study.everyone
    if cohort is not None and isinstance(call.last_wave, str) and call.last_wave in cohort.table.names:
        never_due = _never_due_in_cohort(call, sampled, study, cohort)
    else:
        subject = sampled.subject_codes
        is_stood_for = (sampled.subject_of_table_rows < 0) & (subject >= 0)
        if chosen.selection is not None:
            is_stood_for &= chosen.selection.of_data
        never_due = subject[is_stood_for & (ranked.due_until < ranked.wave[sampled.rows].min())]
    if len(never_due):
        text = (
            "{} subject(s) with no data have a last_wave before the first wave, so they were never due. The weights "
            "have the others stand for them, which is wrong if they had died. Take everyone who was never due out of "
            "data, and out of the cohort or its counts."
        )
        count = len(np.unique(never_due))
        yield shareable(ModelWarning(text.format(f"{count:,}")), text.format("Some"))


def _never_due_in_cohort(call: Call, sampled: SampledRows, study: StudyDesign, cohort: CohortRows) -> np.ndarray:
    """The subject of each of the cohort's rows that the weights stand for, and whose last_wave is before any wave."""
    is_stood_for = cohort.subject >= len(sampled.subjects)
    if study.chosen is not None:
        is_stood_for &= np.isin(cohort.subject, study.chosen.subject)
    subject = cohort.subject[is_stood_for]
    if len(subject):
        waves = series_at(sampled.table.vector(call.waves, "waves", sampled.scope), sampled.rows).drop_duplicates()
        last = pd.Series(cohort.table.raw(call.last_wave))[is_stood_for]
        with suppress(SORError):  # the last wave of one who gave no data is not used, and so may be anything
            return subject[rank_with_last_wave(waves, last).due_until < 0]
    return subject[:0]


def _blank_first_visits(call: Call, chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    """A row with no response suggests a visit that was due. No model covers one before the subject's first visit."""
    if not call.says_who_was_due or not study.by_subject or call.waves is None or not chosen.frame.gaps:
        return
    subject = chosen.sampled.subject_of_table_rows
    is_blank = (subject >= 0) & ~chosen.has_response
    if not is_blank.any():
        return
    if (wave := chosen.sampled.wave_ranks(call.waves)) is None:
        return
    was_made = chosen.has_response.copy()
    was_made[chosen.sampled.rows] = True
    was_made &= (subject >= 0) & (wave >= 0)
    first = np.full(len(chosen.sampled.subjects) + 1, wave.max() + 1)
    np.minimum.at(first, subject[was_made], wave[was_made])
    is_before = is_blank & (wave < first[subject]) & (wave >= first.min())
    count = len(np.unique(subject[is_before]))
    if count >= max(_LEAST_LOST, _FEW_LOST * len(chosen.sampled.subjects)):
        text = (
            "{} subjects have a row with no response before their first visit. They are taken to have entered late. If "
            f"they did, remove those rows. {IF_DUE_EARLIER}"
        )
        yield shareable(ModelWarning(text.format(f"{count:,}")), text.format("Some"))


def _complete_but_unchosen(chosen: ChosenRows) -> Iterator[SORWarning]:
    """Where all the unchosen are complete, `sampled` is plainly what picks the sample out."""
    exclusions = chosen.exclusions
    if exclusions.is_unchosen is None:
        return
    is_unchosen = exclusions.is_unchosen & (chosen.sampled.subject_codes >= 0)
    is_complete = ~np.any([*exclusions.gaps.values(), ~is_unchosen], axis=0)
    is_the_cohort = chosen.cohort is None or chosen.has_whole_cohort
    if is_complete.any() and not (is_the_cohort and 2 * is_complete.sum() > is_unchosen.sum()):
        text = (
            "{} row(s) have complete data, but sampled does not mark them, so they were left out. That is right for "
            "volunteers. If they were chosen, mend sampled."
        )
        yield shareable(DataWarning(text.format(f"{is_complete.sum():,}")), text.format("Some"))


def _stacked_imputations(chosen: ChosenRows) -> Iterator[SORWarning]:
    in_fit = chosen.in_fit
    for name in in_fit.table.names:
        if name.casefold() not in _NUMBERS_OF_IMPUTATIONS:
            continue
        sizes = pd.Series(in_fit.table.raw(name)).iloc[in_fit.rows].value_counts()
        sizes = sizes[sizes > 0]
        # The data as observed may be among them, with fewer complete rows.
        if len(sizes) > 1 and (sizes == sizes.max()).sum() >= max(len(sizes) - 1, 2):
            text = (
                f"The column {name} suggests that data has several imputed data sets, stacked. Fitted as one, their "
                "standard errors are wrong. Fit each by itself, and combine the fits with pysor.pool."
            )
            yield shareable(ModelWarning(text))


def _responses_like_the_design(chosen: ChosenRows, study: StudyDesign) -> Iterator[SORWarning]:
    """If the data hold a whole cohort, "responding" is being sampled, and is corrected for twice."""
    units = study.chosen
    if units is None or chosen.selection is None or not chosen.selection.is_all_of_data or study.has_counts:
        return
    sizes = np.bincount(units.cell)
    rates = np.bincount(units.cell, units.responded) / sizes
    if not 0 < rates.min() < 0.5:
        return
    cell = units.cell[units.of_sampled]
    chance = study.sampling.at_own_level(study.z.values.astype(np.intp))
    designed = np.log(np.bincount(cell, chance) / np.bincount(cell))
    differences = np.log(rates) - designed
    if not study.sampling.knows_pi0:
        differences -= differences.mean()
    errors = np.sqrt((1 - rates) / (rates * sizes))
    margin = _LIKE_THE_DESIGN + 3 * errors
    is_unlike_chance = np.ptp(designed) > 2 * margin.max()
    if is_unlike_chance and (np.abs(differences) < margin).all():
        text = (
            "Everyone in data is taken to have been chosen, but in each cell the share with complete data is about the "
            "chance of being chosen. If data holds the whole cohort, the sampling is corrected twice. Give the column "
            "that marks the chosen as sampled."
        )
        yield shareable(ModelWarning(text))
