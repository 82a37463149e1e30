"""`compare`: a real R package and pysor on the same data, and a verdict that has to be earned."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pysor._for_r import Call, Fitted, caller_variables, listing, make_call, number
from r_compat.live.gee_comparison import judge_gee
from r_compat.live.judging import apart, first_report, ruled, run_from_r, run_of
from r_compat.live.report import Report, Run
from r_compat.live.session import shared_session
from r_compat.numbers.departures import beyond_r, departures
from r_compat.numbers.reproduce import as_r
from r_compat.numbers.support import on_a_support
from r_compat.signatures import takes_sors_arguments
from r_compat.source import rcall
from r_compat.source.gee.arguments import asks_for_gee
from r_compat.source.rcall import RCall

_LONGEST_TIMEOUT = 1e6  # seconds
# Given "as_called" or "equivalent" and the call, R's answer: live, or from a record.
Runner = Callable[[str, RCall], Run]


@takes_sors_arguments
def compare(*args: Any, timeout: float = 300, **kwargs: Any) -> Report:
    """Fit a model with both R and pysor, and return a report on whether they agree.

    For SOR, R's package of that name is given the call as you wrote it, with the whole data frame. With no `support`,
    both get one that pysor chose. It needs R, rpy2 and the SOR package: run `python -m r_compat setup` once.

    For the methods "ipw", "calibrated" and "naive", the second program is R's survey or geepack. R finds the rows and
    the weights from the design wherever it can. The report says what R was handed, and what was not checked.

    Args:
        {arguments}
        timeout: The seconds after which each R call is stopped.

    Returns:
        A `Report`, with the verdict, its reason, and every number.

    Examples:
        >>> import r_compat
        >>> report = r_compat.compare(
        ...     "symptoms ~ girl + time", "referred ~ girl", id="id", family="poisson", support="0:15",
        ...     pi1_pi0_ratio="ratio", data=data[data.time < 2],
        ... )
        >>> report.verdict
        'agree'
    """
    return compare_call(make_call(*args, **kwargs), caller_variables(), timeout)


def compare_call(call: Call, scope: Mapping[str, Any], timeout: float) -> Report:
    limit = number("timeout", timeout, 0, _LONGEST_TIMEOUT)
    if asks_for_gee(call):
        return judge_gee(call, scope, limit)
    versions = shared_session().versions()
    return judge(call, scope, lambda _, r_call: run_in_r(r_call, limit), versions)


def run_in_r(call: RCall, timeout: float) -> Run:
    code = call.code() + "\nlapply(list(fit$coefs, fit$se.coefs), as.numeric)"
    reply = shared_session().run(code, call.objects(), timeout)
    coefs, errors = reply.value or ((), ())
    return run_from_r(reply, coefs, errors, converged="Did not converge" not in reply.warnings)


def judge(call: Call, scope: Mapping[str, Any], runner: Runner, versions: dict[str, str]) -> Report:
    first, report = first_report(call, scope, versions)
    if lacking := beyond_r(first.prepared):
        return replace(report, reason=f"R's SOR does not have {listing(lacking)}.")
    fitted = on_a_support(first)
    found, r_call = departures(fitted), rcall.as_called(fitted)
    report = replace(
        report,
        departures=[*map(str, found)],
        pysor=run_of(fitted, report.pysor.seconds),
        r=runner("as_called", r_call),
        r_code=r_call.code(),
        package="SOR",
        r_call=r_call.in_one_line(),
        notes=[] if fitted is first else [_support_note(first, fitted)],
    )
    ours, theirs = report.pysor, report.r
    if ours.error:
        return ruled(report, "unchecked" if theirs.error else "differ", "pysor did not converge.")
    if ours.matches(theirs):
        return ruled(report, "agree", f"Estimates and standard errors match to {ours.gap(theirs):.1g}.")
    if not found and theirs.error:
        return ruled(report, "unchecked", f"R failed, for no reason that is known: {theirs.error}")
    if not found:
        return ruled(report, "differ", f"{apart(ours, theirs)}, and no known departure applies.")
    if rcall.has_equivalent(fitted, found):
        equivalent = rcall.equivalent(fitted)
        report = replace(report, r_equivalent_call=equivalent.in_one_line())
        return _by_equivalent_call(report, runner("equivalent", equivalent))
    if theirs.error:
        return ruled(report, "unchecked", f"No equivalent call exists, and R failed: {theirs.error}")
    return _by_copy(report, as_r(fitted, scope))


def _support_note(automatic: Fitted, explicit: Fitted) -> str:
    points = explicit.model.support
    assert points is not None
    return (
        f"Both were given the support that pysor chose, {len(points)} points from {points[0]:g} to {points[-1]:g}. "
        f"It moves pysor's fit by {run_of(automatic).gap(run_of(explicit)):.1g} SE."
    )


def _by_equivalent_call(report: Report, mended: Run) -> Report:
    report, ours = replace(report, r_equivalent=mended), report.pysor
    if mended.error:
        return ruled(report, "unchecked", f"R departs here, and failed on the equivalent call: {mended.error}")
    if ours.matches(mended):
        reason = f"R departs here, and its equivalent call matches pysor to {ours.gap(mended):.1g}."
        return ruled(report, "explained", reason)
    return ruled(report, "differ", f"{apart(ours, mended)} even on R's equivalent call.")


def _by_copy(report: Report, copy: Fitted | None) -> Report:
    """Where no call avoids R's departures, `r_compat.sor` must give R's numbers."""
    if copy is None:
        reason = "R departs here in a way that no equivalent call avoids and r_compat.sor does not copy."
        return ruled(report, "unchecked", reason)
    copied = Run(copy.solution.beta.tolist(), copy.errors.tolist())
    report, theirs = replace(report, r_compat=copied), report.r
    if theirs.matches(copied):
        reason = f"No equivalent call exists, and r_compat.sor matches R to {theirs.gap(copied):.1g}."
        return ruled(report, "explained", reason)
    return ruled(report, "differ", f"{apart(theirs, copied)} even with R's departures copied.")
