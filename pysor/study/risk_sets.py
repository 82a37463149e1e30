"""The sign that controls came from risk sets: within cells, the sampled were followed for longer than the rest."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.errors import ModelWarning, SORError, SORWarning, shareable
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.labels import deparse
from pysor.formula.syntax import names_in
from pysor.formula.values import vector
from pysor.study.design import CohortRows, SampledRows
from pysor.study.selection import WhoWasSampled
from pysor.study.waves import ranks_if_plain

_BEYOND_CHANCE = 3.3  # standard deviations, which a sample that was drawn evenly exceeds once in a thousand
_NEARLY_ALL = 0.9


def uneven_follow_up(call: Call, cohort: CohortRows, sampled: SampledRows, drawn: WhoWasSampled) -> SORWarning | None:
    """`drawn` has the cohort's subjects. Only what the call declares is read as a time: an offset, or `last_wave`."""
    for label, times in _follow_up_times(call, cohort, sampled, drawn):
        is_known = np.isfinite(times)
        if is_known[~drawn.is_sampled].mean() < _NEARLY_ALL:
            continue
        # Ranks keep a few very long times from ruling the test.
        _, codes, counts = np.unique(np.where(is_known, times, 0).astype(np.float32), False, True, True)
        excess = drawn.imbalance((np.cumsum(counts) - counts / 2)[codes], is_known)
        if abs(excess) <= _BEYOND_CHANCE:
            continue
        expected = f"{call.sampling} would give" if call.sampling else "the rest of their cells"
        seen = f"By {label}, the sampled were followed for {'longer' if excess > 0 else 'less time'} than {expected}"
        advice = (
            "So they were not drawn as the call says, which biases the fit. If controls were drawn from risk sets, "
            "give each subject's chance of ever being drawn as sampling=: see docs/designs/nested-case-control.md in "
            "the manual. If some who were chosen lack data, give sampled= and nonresponse=."
        )
        note = ModelWarning(f"{seen}, by {abs(excess):.1f} standard deviations. {advice}")
        return shareable(note, f"{seen}. {advice}")
    return None


def _follow_up_times(
    call: Call, cohort: CohortRows, sampled: SampledRows, drawn: WhoWasSampled
) -> Iterator[tuple[str, np.ndarray]]:
    """Each measure of the time for which the cohort's subjects were followed, with its name."""
    formula = sampled.formulas["y_formula"]
    # Where only the sampled have their later rows, the cohort does not hold the others' whole time.
    has_all_rows = drawn.sizes.max() == 1 or drawn.sizes[~drawn.is_sampled].max() > 1
    for node in formula.offsets if has_all_rows else ():
        names = names_in(node)
        if names and names <= set(cohort.table.names):
            with suppress(SORError), np.errstate(all="ignore"):
                offset = vector(evaluate(node, formula.source, Context(cohort.table, sampled.scope)))
                yield deparse(node), np.bincount(cohort.subject, np.exp(offset))
    if isinstance(call.last_wave, str) and call.last_wave in cohort.table.names:
        # Only the order of the times is used, so they may be dates or labels.
        last_waves = pd.Series(cohort.table.raw(call.last_wave)).iloc[cohort.one_row_each]
        if (ranks := ranks_if_plain(last_waves)) is not None:
            yield call.last_wave, np.where(ranks < 0, np.nan, ranks)
