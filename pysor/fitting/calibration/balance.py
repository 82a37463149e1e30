"""Whether the sample is like its cohort in the scores that the weights are raked to."""

import numpy as np
from scipy import special

from pysor.errors import ModelWarning, SORWarning, shareable
from pysor.study.selection import WhoWasSampled

_BEYOND_CHANCE = 0.001  # the chance that a correctly analysed study is given the warning


def unlike_the_cohort(
    scores: np.ndarray, names: list[str], selection: WhoWasSampled, subject: np.ndarray | None
) -> list[SORWarning]:
    """Sampling at random within cells would give the sample each cell's mean score, up to a known variance.

    `subject` is that of each unit, where the units are visits.
    """
    distances = np.abs([selection.excess(score, subject) for score in scores])
    if not names or 2 * len(names) * special.ndtr(-distances.max()) > _BEYOND_CHANCE:
        return []
    opening = "Within cells, the sample differs from the cohort by more than chance allows"
    seen = f"{distances.max():.1f} standard deviations in {names[distances.argmax()]}"
    causes = (
        "There are two possible causes, and the data cannot tell them apart. One is that who was sampled, or who "
        "responded, depends on the cohort's columns. Then calibration is less biased than IPW. Add such a column to "
        "strata if the sampling used it, and otherwise give sampled= and nonresponse=. The other is that a column "
        "means one thing for the sampled and another for the rest. Then calibration is biased, so use method='ipw' "
        "until the column is mended. If cohort has a code such as 0 or -99 for what was not measured, make it missing. "
        "If checked values were written over a column, put the old values back."
    )
    return [shareable(ModelWarning(f"{opening}: {seen}. {causes}"), f"{opening}. {causes}")]
