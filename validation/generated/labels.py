"""The ways in which people label their waves."""

from typing import Any

import numpy as np
import pandas as pd

# The last wave is that of a stray visit. The alphabet puts these in another order.
_MONTHS = np.array([0, 3, 6, 12, 24, 36])
_TEXT = np.array(["Baseline", *(f"Month {month}" for month in _MONTHS[1:])], dtype=object)
_DATES = np.datetime64("2015-03-02", "ns") + 30 * _MONTHS * np.timedelta64(1, "D")


def wave_labels(kind: str, waves: Any) -> Any:
    """The label of each wave, where waves are counted from 0."""
    waves = np.asarray(waves)
    if kind == "factor":
        return pd.Categorical.from_codes(waves, _TEXT).reorder_categories(sorted(_TEXT)).remove_unused_categories()
    return {"numbers": _MONTHS, "text": _TEXT, "dates": _DATES}[kind][waves]


def times_of_death(kind: str, last_waves: Any) -> Any:
    """A time between each wave and the next, where the labels can say that. It must be rounded down."""
    labels = wave_labels(kind, last_waves)
    if kind == "numbers":
        return labels + 2.5
    if kind == "dates":
        return labels + np.timedelta64(75, "D")
    return labels
