"""`r_compat.sor`: R's own numbers without R, for reproducing an earlier analysis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysor.api import make_call
from pysor.data.call import Call
from pysor.data.choices import family_of
from pysor.data.prepare import prepare
from pysor.errors import SORWarning, SupportWarning, listing, warn
from pysor.fitting.fitted import Fitted, fit_sor
from pysor.formula.scope import caller_variables
from r_compat.departures import R_FAMILIES, Departure, DepartureWarning, beyond_r, departures
from r_compat.emulation import emulate
from r_compat.result import RResult


def sor(*args: Any, **kwargs: Any) -> RResult:
    """The arguments of `pysor.sor`, with R's default support of 0 and 1 for every family.

    On complete, unweighted data this returns what SOR 0.23.1 returns whenever that converges, and elsewhere pysor's
    answer. It warns of each departure from the paper that applies. For a new analysis use `pysor.sor`.
    """
    return reproduce(make_call(*args, **kwargs), caller_variables())


def reproduce(call: Call, scope: Mapping[str, Any]) -> RResult:
    family = family_of(call.family).name
    if call.support is None and family in R_FAMILIES and not str(call.y_formula).lstrip().startswith("cbind"):
        call = replace(call, support=(0, 1))
    own = fit_sor(prepare(call, scope))
    found, lacking = departures(own), beyond_r(own.prepared)
    theirs = as_r(own, found)
    outcome = (
        "This result has R's numbers; pysor.sor gives the right ones." if theirs else "This result has pysor's answer."
    )
    notes: list[SORWarning] = [DepartureWarning(f"{departure} {outcome}") for departure in found]
    if lacking:
        notes.append(DepartureWarning(f"R's SOR does not have {listing(lacking)}. {outcome}"))
    elif theirs is None and all(departure.compat == "R" and departure.number != 11 for departure in found):
        notes.append(DepartureWarning(f"R's iterations do not converge on this call. {outcome}"))
    fitted = replace(theirs or own, notes=(*(theirs or own).notes, *notes))
    warn(*fitted.notes)
    return RResult(fitted, found, theirs is not None)


def as_r(own: Fitted, found: list[Departure]) -> Fitted | None:
    """R's fit, where it can be reproduced. `own` is pysor's."""
    if beyond_r(own.prepared) or any(departure.compat == "pysor" for departure in found):
        return None
    if not found:
        return own if own.estimate.converged else None
    estimate = emulate(own.prepared)
    if estimate is None or not np.isfinite(estimate.beta).all():
        return None
    # What pysor says of its own correlation and convergence does not hold for this fit.
    kept = [note for note in own.notes if note not in own.estimate.notes or isinstance(note, SupportWarning)]
    return replace(own, estimate=estimate, notes=tuple(kept))
