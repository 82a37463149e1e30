"""`r_compat.sor`: R's own numbers without R, for reproducing an earlier analysis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysor import SORError, SORWarning
from pysor._for_r import Call, Fitted, caller_variables, family_of, fit_by, listing, make_call, prepare, warn
from r_compat.numbers.departures import R_FAMILIES, Departure, DepartureWarning, beyond_r, departures
from r_compat.numbers.emulation import emulate
from r_compat.numbers.reading import as_r_reads
from r_compat.numbers.result import RResult
from r_compat.signatures import takes_sors_arguments


@takes_sors_arguments
def sor(*args: Any, **kwargs: Any) -> RResult:
    """Return the numbers that R's SOR 0.23.1 gives, without R. It is for reproducing an earlier analysis.

    On complete, unweighted data this returns what R returns whenever R converges, and elsewhere pysor's answer.
    It gives a `DepartureWarning` for each departure from the paper that applies. For a new analysis use `pysor.sor`.

    The arguments are those of `pysor.sor`, with one difference: as in R, `support=None` means 0 and 1.

    Args:
        {arguments}

    Returns:
        An `RResult`, which prints as R's result does. Its `as_r` says whether the numbers are R's.

    Examples:
        >>> import r_compat
        >>> result = r_compat.sor(
        ...     "symptoms ~ girl + time", "referred ~ girl", id="id", family="poisson", support="0:25",
        ...     pi1_pi0_ratio="ratio", data=data,
        ... )
        >>> result.as_r, result.departures
        (True, [])
    """
    return reproduce(make_call(*args, **kwargs), caller_variables())


def reproduce(call: Call, scope: Mapping[str, Any]) -> RResult:
    family = family_of(call.family).name
    takes_default = (
        call.support is None and family in R_FAMILIES and not str(call.y_formula).lstrip().startswith("cbind")
    )
    prepared = prepare(replace(call, support=(0, 1)) if takes_default else call, scope)
    if takes_default and beyond_r(prepared):  # R has no such call, so its default support has no claim
        prepared = prepare(call, scope)
    own = fit_by(None, prepared)
    found, lacking = departures(own), beyond_r(own.prepared)
    theirs = as_r(own, scope)
    outcome = "This result has pysor's answer."
    if theirs is not None:
        outcome = "This result has R's numbers; pysor.sor gives the right ones."
    notes: list[SORWarning] = [DepartureWarning(f"{departure} {outcome}") for departure in found]
    if lacking:
        notes.append(DepartureWarning(f"R's SOR does not have {listing(lacking)}. {outcome}"))
    elif theirs is None and all(departure.compat == "R" and departure.fails == "never" for departure in found):
        notes.append(DepartureWarning(f"R's iterations do not converge on this call. {outcome}"))
    fitted = theirs or own
    fitted = replace(fitted, notes=(*fitted.notes, *notes))
    warn(*fitted.notes)
    return RResult(fitted, own, found, theirs is not None)


def as_r(own: Fitted, scope: Mapping[str, Any]) -> Fitted | None:
    """R's fit, where it can be reproduced. `own` is pysor's."""
    found = departures(own)
    if beyond_r(own.prepared) or not _are_copied(found):
        return None
    if any(departure.changes_data for departure in found):
        try:
            own = fit_by(None, as_r_reads(own.call, own.data, scope))
        except SORError:
            return None
        found = [departure for departure in departures(own) if not departure.changes_data]
        if not _are_copied(found):
            return None
    if not found:
        return own if own.solution.converged else None
    theirs = emulate(own.prepared)
    if theirs is None or not np.isfinite(theirs.solution.beta).all():
        return None
    # What pysor says of its own correlation and convergence does not hold for this fit.
    kept = [note for note in own.notes if note not in own.solution.notes]
    return replace(theirs, prepared=own.prepared, notes=tuple(kept))


def _are_copied(found: list[Departure]) -> bool:
    return all(departure.compat == "R" for departure in found)
