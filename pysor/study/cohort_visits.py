"""Where visits were sampled, each of the cohort's rows counts as a visit that could have been. Some could not."""

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.errors import ModelWarning, SORError, SORWarning, shareable
from pysor.study.cells import CellLayout
from pysor.study.design import CohortRows, SampledRows
from pysor.study.visits import last_waves_of_cohort, responses_in
from pysor.study.waves import rank_with_last_wave

_BEYOND_CHANCE = 4.0  # standard deviations
_FEW = 0.01  # a share of the rows
_MANY_OF_THE_UNSAMPLED = 0.2


def check_late_visits(call: Call, cohort: CohortRows, sampled: SampledRows, layout: CellLayout) -> None:
    """Visits after `last_wave` may stay in the cells' counts only if they were sampled as the others were."""
    if sampled.ranked_waves is None or call.sampling is not None:
        return
    is_late_in_data = is_late = sampled.ranked_waves.is_late
    if not cohort.is_data:
        if not isinstance(call.waves, str) or call.waves not in cohort.table.names:
            return
        last = last_waves_of_cohort(call.last_wave, sampled.table, cohort)
        is_late = rank_with_last_wave(pd.Series(cohort.table.raw(call.waves)), last).is_late
    cell = layout.cells.of_other
    chance = (layout.fitted / np.bincount(cell).clip(1))[cell[is_late]]
    excess = np.count_nonzero(is_late_in_data[sampled.rows]) - chance.sum()
    if abs(excess) > _BEYOND_CHANCE * np.sqrt(chance @ (1 - chance) + 1):
        raise SORError(
            f"Visits were sampled, and cohort has {is_late.sum():,} visit(s) after their subject's last_wave. Those "
            f"were sampled {'more' if excess > 0 else 'less'} often than the others, so they would distort the chance "
            "of being sampled. Remove them from cohort and from data."
        )


def rows_that_are_no_visits(call: Call, cohort: CohortRows, sampled: SampledRows) -> list[SORWarning]:
    """If the unsampled visits have the response too, a row without one is a visit that was not made."""
    if not call.says_who_was_due or (responses := responses_in(cohort, sampled)) is None:
        return []
    is_blank = np.isnan(responses)
    unsampled = len(responses) - len(sampled.rows)
    if is_blank.mean() < _FEW or unsampled - is_blank.sum() < _MANY_OF_THE_UNSAMPLED * unsampled:
        return []
    text = (
        "Visits were sampled, so each row of cohort counts as a visit that was made. But {} of its rows have no "
        "response, though other unsampled visits have one. If those visits were not made, remove their rows from "
        "cohort and from data. Otherwise dropout, missed and check() cannot see who left."
    )
    if call.models_follow_up:
        raise SORError(text.format(f"{is_blank.sum():,}"))
    return [shareable(ModelWarning(text.format(f"{is_blank.sum():,}")), text.format("some"))]
