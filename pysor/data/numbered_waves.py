"""Waves that are an ordered categorical of numbers, where the order and the numbers may disagree."""

from typing import Literal

import numpy as np

from pysor.errors import listing
from pysor.formula.values import Factor, Value


def order_of_numbers(waves: Value) -> Literal["falling", "alphabetical", "mixed"] | None:
    """How the declared order runs through the numbers. It is None if they rise, or if the waves are of another kind."""
    if not isinstance(waves, Factor) or not waves.ordered:
        return None
    labels = waves.used_levels()
    try:
        steps = np.diff([float(label) for label in labels])
    except ValueError:
        return None
    if (steps >= 0).all():
        return None
    # ordered() of text sorts it so, and nobody then chose the order.
    if list(labels) == sorted(labels):
        return "alphabetical"
    return "falling" if (steps < 0).all() else "mixed"


def doubts_about_order(waves: Value) -> list[str]:
    """Which of the two the working correlation follows, where the choice changes it."""
    order = order_of_numbers(waves)
    if not isinstance(waves, Factor) or order in (None, "falling"):
        return []
    labels = listing(waves.used_levels())
    if order == "alphabetical":
        return [
            f"waves is an ordered categorical in alphabetical order ({labels}). The working correlation took its "
            "numbers as the times, and not that order. Give waves as numbers that rise with time."
        ]
    return [
        f"waves is an ordered categorical whose numbers are in another order ({labels}). The working correlation took "
        "the categories in their order, as evenly spaced. For other times, give waves as numbers that rise with time."
    ]
