"""Whether the cohort has columns that would make the recommended fit markedly more precise."""

import numpy as np

from pysor.diagnostics.compared_fits import ComparedFits
from pysor.errors import DataWarning, SORWarning, listing, shareable
from pysor.fitting.calibration.unused_columns import gain_from_unused_columns
from pysor.fitting.fitted import Fitted
from pysor.method.scores import MEAN
from pysor.numerics.blocks import one_thread

_WORTH_HAVING = 0.75  # some coefficient's variance must fall to this share, which a third more assays would buy


@one_thread()
def unused_precision(compared: ComparedFits, recommended: Fitted) -> SORWarning | None:
    """A remark on what a dot in `calibrate` would gain, if that is worth having."""
    calibrated = recommended if recommended.estimator.uses_cohort else compared.safest
    if compared.calibration_difference is not None or calibrated is None or not calibrated.estimator.uses_cohort:
        return None
    try:
        gain = gain_from_unused_columns(calibrated)
    except MemoryError:  # the check is worth more than this remark
        return None
    if gain is None:
        return None
    shares = 1 / np.array([*gain.efficiency.values()])
    # A fit that assumes more than calibration does may have that precision already.
    shares *= np.maximum(_variances(calibrated) / _variances(recommended), 1)
    if recommended.data.x.formula.intercept and len(shares) > 1:
        shares[0] = np.inf  # the intercept alone is no reason
    best = int(shares.argmin())
    if not shares[best] <= _WORTH_HAVING:
        return None

    call = compared.checked.call
    advice = 'give calibrate="~ ."' if call.calibrate is None else 'add a dot to your terms, as in calibrate="~ ."'
    if not compared.checked.estimator.uses_cohort:
        advice += ", with method='calibrated'"
    opening = "The cohort has columns that calibration does not use as predictors"
    ending = f"about {1 - shares[best]:.0%} smaller than in the recommended fit. To use them, {advice}."
    text = f"{opening}: {listing(gain.columns)}. They would make the variance of {recommended.names[best]} {ending}"
    return shareable(DataWarning(text), f"{opening}. They would make the variance of a coefficient {ending}")


def _variances(fitted: Fitted) -> np.ndarray:
    return np.asarray(np.square(fitted.plain_influence[MEAN]).sum(axis=0))
