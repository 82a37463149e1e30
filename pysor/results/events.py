"""The number of events in a fit, as it stands under a table."""

from collections.abc import Sequence

import numpy as np

from pysor.fitting.fitted import Fitted
from pysor.results.account import Count
from pysor.results.paper.small_counts import Ledger


def event_count(fitted: Fitted) -> int | None:
    """The sample's total of a response that is yes or no, or that counts successes, or events in some time at risk."""
    y = fitted.sample.y
    family = fitted.model.family
    counts_events = family.has_trials or (family.discrete and fitted.data.x.offset is not None)
    if (counts_events and not (y % 1).any()) or ((y == 0) | (y == 1)).all():
        return round(y.sum())
    return None


def shareable_events(fitted: Fitted, ledger: Ledger) -> Count | None:
    """They are hidden if few subjects have an event, if few are without one, or if they would give away a count."""
    if (events := event_count(fitted)) is None:
        return None
    sample = fitted.sample
    group, rows = np.nonzero([sample.y > 0, sample.y < sample.trials])
    values = np.array([events, np.maximum(sample.trials - sample.y, 0).sum()])
    tally = ledger.add(sample.clusters.fitted[sample.subjects.of_rows[rows]], group, 2, values=values)
    ledger.decide()
    return "hidden" if tally.is_hidden.any() else events


def pooled_events(of_imputations: Sequence[Count | None]) -> Count | None:
    """Their mean, since an imputed response has other events in each data set."""
    if None in of_imputations:
        return None
    known = [events for events in of_imputations if isinstance(events, int)]
    return round(sum(known) / len(known)) if len(known) == len(of_imputations) else "hidden"
