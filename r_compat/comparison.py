"""`compare`: the real R package and pysor on the same data, and a verdict that has to be earned."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pysor.api import make_call
from pysor.data.arguments import number
from pysor.data.call import Call
from pysor.data.prepare import prepare
from pysor.errors import listing
from pysor.fitting.fitted import Fitted, fit_sor
from pysor.formula.scope import caller_variables
from r_compat import rcall
from r_compat.bridge import shared_session
from r_compat.departures import Departure, beyond_r, departures
from r_compat.export import on_a_support
from r_compat.rcall import RCall
from r_compat.report import TOLERANCE, Report, Run
from r_compat.reproduce import as_r

# Given "as_called" or "equivalent" and the call, R's answer: live, or from a record.
Runner = Callable[[str, RCall], Run]


def compare(*args: Any, timeout: float = 300, **kwargs: Any) -> Report:
    """Run SOR in R and pysor with the arguments of `pysor.sor`. Each R call is stopped after `timeout` seconds."""
    return compare_call(make_call(*args, **kwargs), caller_variables(), timeout)


def compare_call(call: Call, scope: Mapping[str, Any], timeout: float) -> Report:
    limit, versions = number("timeout", timeout, 0, 1e6), shared_session().versions()
    return judge(call, scope, lambda _, r_call: run_in_r(r_call, limit), versions)


def run_in_r(call: RCall, timeout: float) -> Run:
    code = call.code() + "\nlapply(list(fit$coefs, fit$se.coefs), as.numeric)"
    reply = shared_session().run(code, call.objects(), timeout)
    coefs, errors = ([np.nan if value is None else value for value in part] for part in reply.value or ((), ()))
    error = reply.error
    if error is None and not np.isfinite([*coefs, *errors]).all():
        error = "its answer is not finite."
    elif error is None and "Did not converge" in reply.warnings:
        error = "it did not converge."
    return Run(coefs, errors, reply.seconds, error, reply.warnings)


def run_of(fitted: Fitted, seconds: float = np.nan) -> Run:
    error = None if fitted.estimate.converged else "it did not converge."
    return Run(fitted.estimate.beta.tolist(), fitted.errors.tolist(), seconds, error, [*map(str, fitted.notes)])


def judge(call: Call, scope: Mapping[str, Any], runner: Runner, versions: dict[str, str]) -> Report:
    start = time.perf_counter()
    fitted = first = fit_sor(prepare(call, scope))
    seconds, notes = time.perf_counter() - start, []
    if lacking := beyond_r(fitted.prepared):
        reason = f"R's SOR does not have {listing(lacking)}."
        absent = Run(error="it was not run.")
        return Report(
            "unchecked", reason, [], fitted.names, run_of(fitted, seconds), absent, None, None, "", versions, []
        )
    if (fitted := on_a_support(fitted)) is not first:
        points = fitted.prepared.model.support
        assert points is not None
        notes.append(
            f"Both were given the support that pysor chose, {len(points)} points from {points[0]:g} to {points[-1]:g}. "
            f"It moves pysor's fit by {run_of(first).gap(run_of(fitted)):.1g} SE."
        )
    ours, found, r_call = run_of(fitted, seconds), departures(fitted), rcall.as_called(fitted)
    theirs = runner("as_called", r_call)
    verdict, reason, mended, emulated = _verdict(fitted, found, ours, theirs, runner)
    return Report(
        verdict,
        reason,
        [*map(str, found)],
        fitted.names,
        ours,
        theirs,
        mended,
        emulated,
        r_call.code(),
        versions,
        notes,
    )


def _verdict(
    fitted: Fitted, found: list[Departure], ours: Run, theirs: Run, runner: Runner
) -> tuple[str, str, Run | None, Run | None]:
    if ours.error:
        return "unchecked" if theirs.error else "differ", "pysor did not converge.", None, None
    if ours.matches(theirs):
        return "agree", f"Estimates and standard errors match to {ours.gap(theirs):.1g}.", None, None
    if not found:
        if theirs.error:
            return "unchecked", f"R failed, for no reason that is known: {theirs.error}", None, None
        return "differ", f"{_apart(ours, theirs)}, and no known departure applies.", None, None
    if rcall.has_equivalent(fitted, found):
        mended = runner("equivalent", rcall.equivalent(fitted))
        if mended.error:
            return "unchecked", f"R departs here, and failed on the equivalent call: {mended.error}", mended, None
        if ours.matches(mended):
            return (
                "explained",
                f"R departs here, and its equivalent call matches pysor to {ours.gap(mended):.1g}.",
                mended,
                None,
            )
        return "differ", f"{_apart(ours, mended)} even on R's equivalent call.", mended, None
    if theirs.error:
        return "unchecked", f"No equivalent call exists, and R failed: {theirs.error}", None, None
    if (emulation := as_r(fitted, found)) is None:
        return (
            "unchecked",
            "R departs here in a way that no equivalent call avoids and r_compat.sor does not copy.",
            None,
            None,
        )
    emulated = Run(emulation.estimate.beta.tolist(), emulation.errors.tolist())
    if theirs.matches(emulated):
        reason = f"No equivalent call exists, and r_compat.sor matches R to {theirs.gap(emulated):.1g}."
        return "explained", reason, None, emulated
    return "differ", f"{_apart(theirs, emulated)} even with R's departures copied.", None, emulated


def _apart(first: Run, second: Run) -> str:
    if len(first.coefs) != len(second.coefs):
        return "The two have different numbers of coefficients"
    return f"The two are {first.gap(second):.2g} apart, where {TOLERANCE:g} is allowed"
