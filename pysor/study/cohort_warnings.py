"""Signs that a sample was not drawn from its cohort in the way that was understood.

Z and the strata decide whether subjects or visits were sampled. The cohort can show that the other was meant, that the
unsampled are in the fit, or that something else chose the rows.
"""

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.errors import DataWarning, ModelWarning, SORWarning, shareable
from pysor.study.cells import CellLayout
from pysor.study.design import ChosenUnits, CohortRows, SampledRows, StudyDesign
from pysor.study.risk_sets import uneven_follow_up
from pysor.study.scarce_kinds import first_visits, scarce_kind
from pysor.study.selection import WhoWasSampled

_UNLIKE_SHARES = 0.7  # a ratio between two cells of the share of their subjects' visits that were fitted
_ENOUGH_VISITS = 100  # to judge such a share by
_HARDLY_ANY = 0.25  # of the visits that sampling them one at a time would have left out
_ENOUGH_SUBJECTS = 30
_MANY_MORE = 0.3  # a difference between two cells in the share of subjects that have a single row
_NEARLY_ALL = 0.9
_BEYOND_CHANCE = 4.5  # standard deviations
_UNLIKELY = 0.02
_LIKE_WHOLE_SUBJECTS = (
    "Z or a stratum changes within subjects, so visits are taken to have been sampled. But the fit has all or nearly "
    "all of each sampled subject's visits. If whole subjects were sampled, give every row the Z and the strata by "
    "which its subject was chosen. Otherwise the probabilities are wrong."
)


def cohort_warnings(
    call: Call,
    layout: CellLayout,
    everyone: CohortRows,
    sampled: SampledRows,
    drawn: np.ndarray | None,
    marking: frozenset[str],
    chosen: ChosenUnits | None,
) -> list[SORWarning]:
    """At most one warning.

    `drawn` are the cohort's units that are taken to be a random sample of their cells, if they are known. `marking`
    are the columns that say who was chosen.
    """
    is_of_sampled = everyone.subject < len(sampled.subjects)
    cell = layout.cells.of_other[is_of_sampled]
    rows = everyone.one_row_each if layout.by_subject else np.arange(len(everyone.subject))
    counts = np.bincount(layout.cells.of_other[rows])
    # Where the call says who was chosen, or who was due, the numbers of rows say nothing against it.
    judges_rows = call.sampled is None and not call.says_who_was_due
    note = None
    if not layout.by_subject:
        note = _looks_like_subjects(layout, everyone.subject[is_of_sampled], cell, counts)
        note = note or _visits_twice(call, everyone, sampled)
    elif judges_rows:
        note = _looks_like_visits(layout, cell, layout.cells.of_sample, "visits")
    elif call.sampled is None and (at_first := _at_the_first_wave(call, everyone, sampled)) is not None:
        # The cohort may have rows for visits that were not made. But nobody has left before the first wave.
        in_cohort = layout.cells.of_other[is_of_sampled & at_first[0]]
        note = _looks_like_visits(layout, in_cohort, layout.cells.of_sample[at_first[1]], "first visits")
    who = None if drawn is None else everyone.who_was_sampled(layout.cells.of_other, drawn, layout.by_subject)
    if note is None and who is not None and call.sampling is not None:
        note = _unlike_the_chances(call.sampling, who, call.sampled is not None)
    if note is None and (layout.fitted == counts).all() and call.sampled is None and call.sampling is None:
        text = (
            f"All of the cohort's {layout.units} are in the fit, so no correction for sampling was made. cohort must "
            "have the unsampled too. If they have a first visit in data, say who was chosen with sampled=."
        )
        note = shareable(ModelWarning(text))
    if note is None and layout.by_subject and judges_rows:
        note = _first_visits_of_the_unsampled(layout, sampled, counts)
    if note is None and who is not None and not who.is_sampled.all():
        note = uneven_follow_up(call, everyone, sampled, who) if layout.by_subject else None
        is_chosen = who.is_sampled.copy()
        if chosen is not None:
            is_chosen[chosen.subject if layout.by_subject else chosen.rows] = True
        ignored = marking
        if layout.by_subject and len(rows) < len(everyone.subject):
            # A later row, or the wave itself, would show who has fewer visits and not who was sampled.
            rows = first_visits(call, everyone)
            ignored |= {call.waves} if isinstance(call.waves, str) else set()
        note = note or scarce_kind(call, layout, everyone, rows, who.is_sampled, is_chosen, ignored)
    return [] if note is None else [note]


def counts_of_rows(layout: CellLayout, counts: np.ndarray) -> list[SORWarning]:
    """Where subjects were sampled, a table that has counted the cohort's rows."""
    row_counts, subjects = np.bincount(layout.cells.of_sample, minlength=len(counts)), layout.fitted
    if not layout.by_subject or row_counts.sum() == subjects.sum():
        return []
    usual, given = round(row_counts.sum() / subjects.sum()), counts[counts > 0]
    if ((counts == row_counts) & (row_counts > subjects + _ENOUGH_SUBJECTS)).any():
        sign = "one of them is just the number of rows that its cell has in data"
    elif usual ** -float(len(given)) < _UNLIKELY and not (given % usual).any() and (given % 10).any():
        sign = f"each of them is a multiple of {usual}, the number of a subject's visits"
    else:
        return []
    text = (
        f"The counts in sampling may be of rows, since {sign}. But subjects were sampled, so they must be counts "
        "of subjects, as in cohort.drop_duplicates('id').value_counts('z')."
    )
    return [shareable(DataWarning(text))]


def all_have_every_visit(design: StudyDesign, sampled: SampledRows) -> list[SORWarning]:
    """Without a cohort: visits that were drawn one by one would not give nearly every subject the same number."""
    sizes = sampled.subjects.sizes
    if design.by_subject or sampled.were_chosen_by_visit or len(sizes) < _ENOUGH_SUBJECTS or sizes.max() < 2:
        return []
    if np.mean(sizes == sizes.max()) < _NEARLY_ALL:
        return []
    chance = design.sampling.at_own_level(design.z.values.astype(np.intp))
    # Given that a subject's likeliest visit was drawn, this is the chance that its others were too.
    starts = sampled.subjects.edges[:-1]
    of_the_rest = np.multiply.reduceat(chance, starts) / np.maximum.reduceat(chance, starts)
    return [shareable(ModelWarning(_LIKE_WHOLE_SUBJECTS))] if of_the_rest.mean() < 1 / 2 else []


def _unlike_the_chances(name: str, drawn: WhoWasSampled, says_who_was_chosen: bool) -> SORWarning | None:
    """Known probabilities, unlike counts, do not make up for those who were chosen and are not in the fit."""
    advice = f"Check {name}, and who is marked as chosen."
    if not says_who_was_chosen:
        advice = (
            "If some were chosen and lack data, say who was chosen with sampled=. For a subgroup, give the whole "
            f"sample as data, and choose rows with subset=. Otherwise check {name}."
        )
    if absent := np.count_nonzero((drawn.chance == 1) & ~drawn.is_sampled):
        text = f"with {name} = 1 are not in the sample, and nobody stands for them. {advice}"
        return shareable(ModelWarning(f"{absent:,} {text}"), f"Some {text}")
    for cell in range(drawn.cell.max() + 1):
        inside = drawn.cell == cell
        seen = drawn.is_sampled[inside].sum()
        expected = drawn.chance[inside].sum()
        if abs(seen - expected) > _BEYOND_CHANCE * np.sqrt(drawn.variance_of_total(1.0 * inside) + 1):
            text = f"The size of the sample is not what {name} would give, which can bias the fit"
            counts = f"in one cell it has {seen:,}, where {expected:,.0f} are expected"
            return shareable(ModelWarning(f"{text}: {counts}. {advice}"), f"{text}. {advice}")
    return None


def _first_visits_of_the_unsampled(layout: CellLayout, sampled: SampledRows, counts: np.ndarray) -> SORWarning | None:
    judged = layout.fitted >= _ENOUGH_SUBJECTS
    single = np.bincount(layout.sampled.cell, sampled.subjects.sizes == 1)[judged] / layout.fitted[judged]
    if sampled.subjects.sizes.max() == 1 or not judged.any():
        return None
    has_nearly_all = (layout.fitted / counts).min() > _NEARLY_ALL and single.max() > _MANY_MORE
    if not has_nearly_all and np.ptp(single) < max(
        _MANY_MORE, _BEYOND_CHANCE / (2 * layout.fitted[judged].min()) ** 0.5
    ):
        return None
    text = (
        "of the subjects in the fit have only one visit. If those are the unsampled, with their first visit, they are "
        "being counted as sampled: say who was chosen with sampled=. If they left, give dropout=, and if they were due "
        "only once, last_wave=."
    )
    cell = layout.cells.name(np.flatnonzero(judged)[single.argmax()])
    return shareable(ModelWarning(f"In the cell {cell}, {single.max():.0%} {text}"), f"In one cell, many {text}")


def _visits_twice(call: Call, everyone: CohortRows, sampled: SampledRows) -> SORWarning | None:
    """Where visits were sampled, a visit that the cohort has twice is counted twice."""
    for name in [name for name in (call.waves, "time", "visit", "wave") if isinstance(name, str)]:
        if name in everyone.table.names and name in sampled.table.names:
            waves = pd.factorize(np.asarray(sampled.table.raw(name))[sampled.rows])[0]
            own = waves * len(sampled.subjects) + sampled.subjects.of_rows
            keys = pd.factorize(everyone.table.raw(name))[0] * everyone.subject_count + everyone.subject
            if (repeats := len(keys) - len(pd.unique(keys))) and len(pd.unique(own)) == len(own):
                text = (
                    f"duplicated visit(s), with the same id and {name} as another. Each counts as one more visit that "
                    "was not sampled. Keep one row for each visit."
                )
                return shareable(ModelWarning(f"cohort has {repeats:,} {text}"), f"cohort has {text}")
            break
    return None


def _at_the_first_wave(call: Call, everyone: CohortRows, sampled: SampledRows) -> tuple[np.ndarray, np.ndarray] | None:
    """Which of the cohort's rows are of the first wave, and which of the sampled rows. None if that is not known."""
    if not isinstance(call.waves, str) or call.waves not in everyone.table.names:
        return None
    if (wave := sampled.wave_ranks(call.waves)) is None or not (is_first := wave[sampled.rows] == 0).any():
        return None
    spellings = pd.Series(sampled.table.vector(call.waves, "waves", sampled.scope))[wave == 0].unique()
    return pd.Series(everyone.table.raw(call.waves)).isin(spellings).to_numpy(), is_first


def _looks_like_visits(layout: CellLayout, of_cohort: np.ndarray, of_fit: np.ndarray, visits: str) -> SORWarning | None:
    """`of_cohort` and `of_fit` are the cells of the sampled subjects' `visits` in each."""
    in_cohort, in_fit = (np.bincount(own, minlength=len(layout.cells)) for own in (of_cohort, of_fit))
    judged = np.flatnonzero(in_cohort >= _ENOUGH_VISITS)
    shares = np.minimum(in_fit[judged] / in_cohort[judged], 1)  # the cohort may have just one row for each subject
    if len(judged) < 2 or shares.min() > _UNLIKE_SHARES * shares.max():
        return None
    fewest, most = layout.cells.name(judged[shares.argmin()]), layout.cells.name(judged[shares.argmax()])
    opening = "Z and the strata are constant within subjects, so whole subjects are taken to have been sampled. But"
    seen = (
        f"the fit has {shares.min():.0%} of the sampled subjects' {visits} for {fewest}, and {shares.max():.0%} for "
        f"{most}"
    )
    if_left = "If subjects left, give dropout=. " if visits == "visits" else ""
    advice = f"which can bias it. {if_left}If visits were sampled, mark them with sampled=."
    in_general = f"the fit has far fewer of the sampled subjects' {visits} in one cell than in another"
    return shareable(ModelWarning(f"{opening} {seen}, {advice}"), f"{opening} {in_general}, {advice}")


def _looks_like_subjects(
    layout: CellLayout, subject: np.ndarray, cell: np.ndarray, counts: np.ndarray
) -> SORWarning | None:
    # Given that a subject has one visit in the fit, each of its other visits is left out at about its cell's rate.
    expected = (1 - layout.fitted / counts)[cell] @ (1 - 1 / np.bincount(subject)[subject])
    left_out = len(subject) - layout.fitted.sum()
    if expected < _ENOUGH_VISITS or left_out > _HARDLY_ANY * expected:
        return None
    return shareable(ModelWarning(_LIKE_WHOLE_SUBJECTS))
