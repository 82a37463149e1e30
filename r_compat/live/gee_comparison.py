"""`compare` for IPW, calibrated and naive fits, with R's survey or geepack as the second program."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysor._for_r import Call, listing
from r_compat.live.judging import apart, first_report, ruled, run_from_r
from r_compat.live.report import TOLERANCE, Report, Run
from r_compat.live.session import Reply, shared_session
from r_compat.source.gee.arguments import refusals
from r_compat.source.gee.script import Script, write_script

_OF_ANY_WEIGHTED_BINOMIAL = "non-integer #successes in a binomial glm!"  # geepack has no quasibinomial to avoid it
_ANSWERS = """
answer <- function(x) {
  if (inherits(x, "try-error")) return(list(error = conditionMessage(attr(x, "condition"))))
  list(coefs = as.numeric(x$coef), errors = sqrt(as.numeric(diag(x$vcov))), converged = isTRUE(x$converged))
}
list(
  adjusted = answer(list(coef = coef(fit), vcov = vcov(fit), converged = fit$converged)),
  unadjusted = answer(fit$unadjusted),
  rows = length(fitted(fit))
)
"""


def judge_gee(call: Call, scope: Mapping[str, Any], timeout: float) -> Report:
    session = shared_session()
    fitted, report = first_report(call, scope, session.versions_with([]))
    if report.pysor.error:
        return ruled(report, "unchecked", "pysor did not converge.")
    if refused := refusals(fitted):
        return ruled(report, "unchecked", f"The script for survey and geepack cannot take {listing(refused)}.")
    script = write_script(fitted, call.sampling)
    for package in script.packages:
        if not session.has_package(package):
            reason = f'The R package {package} is not installed. In R, run: install.packages("{package}")'
            return ruled(report, "unchecked", reason)
    reply = session.run(script.code + _ANSWERS, script.objects(), timeout)
    reply = replace(reply, warnings=tuple(text for text in reply.warnings if text != _OF_ANY_WEIGHTED_BINOMIAL))
    is_adjusted = bool(script.differences) and reply.error is None
    report = replace(
        report,
        departures=[f"By definition, {difference}." for difference in script.differences],
        r=_run(reply, "unadjusted" if is_adjusted else "adjusted"),
        r_equivalent=replace(_run(reply, "adjusted"), warnings=()) if is_adjusted else None,
        r_code=script.code,
        versions=session.versions_with(script.packages) | report.versions,
        package=script.package,
        handed=script.handed,
        not_checked=script.not_checked,
        r_call=script.call,
        r_equivalent_call="the same, with pysor's definitions worked out by the script." if is_adjusted else "",
    )
    if reply.error is None and (rows := reply.value["rows"][0]) != report.nobs:
        return ruled(report, "differ", f"R fits {rows} rows, and pysor {report.nobs}.")
    return _with_verdict(report, script)


def _run(reply: Reply, which: str) -> Run:
    answer = {} if reply.error else reply.value[which]
    if "error" in answer:
        reply = replace(reply, error=answer["error"][0])
    return run_from_r(reply, answer.get("coefs", ()), answer.get("errors", ()), answer.get("converged") == [True])


def _with_verdict(report: Report, script: Script) -> Report:
    """Agreement is claimed only where R found the weights itself, and matched estimates and standard errors alike."""
    ours = report.pysor
    theirs = report.r_equivalent or report.r
    if theirs.error:
        return ruled(report, "unchecked", f"R failed: {theirs.error}")
    if script.without_errors:
        # Its standard errors are set aside, so that only the estimates are judged.
        theirs = replace(theirs, se_coefs=ours.se_coefs)
    if not ours.matches(theirs):
        even_so = ", even with pysor's definitions" if report.r_equivalent else ""
        return ruled(report, "differ", f"{apart(ours, theirs)}{even_so}.")

    gap = f"{ours.gap(theirs):.1g}"
    if script.taken_on_trust or script.without_errors:
        handed = f"R was handed {listing(script.taken_on_trust)}, and its" if script.taken_on_trust else "R's"
        checked = "estimates" if script.without_errors else "estimates and standard errors"
        return ruled(report, "unchecked", f"Only a part was checked. {handed} {checked} match to {gap}.")
    given = " That is given what R was handed." if script.handed else ""
    if ours.matches(report.r):
        return ruled(report, "agree", f"Estimates and standard errors match to {ours.gap(report.r):.1g}.{given}")
    reason = f"{_packages_answer(report)} With pysor's definitions, R matches pysor to {gap}.{given}"
    return ruled(report, "explained", reason)


def _packages_answer(report: Report) -> str:
    """How far the package is from pysor, as it stands."""
    if report.r.error:
        return f"{report.package} gave no answer by its own definitions."
    of_estimates, of_errors = (np.abs(gaps).max() for gaps in report.pysor.gaps(report.r))
    estimates = "match" if of_estimates <= TOLERANCE else f"are up to {of_estimates:.2g} standard errors away"
    return f"{report.package}'s estimates {estimates}, and its standard errors differ by up to {100 * of_errors:.2g}%."
