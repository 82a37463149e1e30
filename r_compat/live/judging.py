"""What every comparison shares: pysor's own fit, R's answer as a `Run`, and the wording of a verdict."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysor._for_r import Call, Fitted, fit_by, prepare
from r_compat.live import provenance
from r_compat.live.report import FAILURES, TOLERANCE, Report, Run
from r_compat.live.session import Reply


def first_report(call: Call, scope: Mapping[str, Any], r_versions: dict[str, str]) -> tuple[Fitted, Report]:
    """pysor's fit, and a report in which R has not yet run."""
    start = time.perf_counter()
    fitted = fit_by(None, prepare(call, scope))
    seconds = time.perf_counter() - start
    report = Report(
        verdict="unchecked",
        reason="",
        departures=[],
        coefnames=fitted.names,
        pysor=run_of(fitted, seconds),
        r=Run(error=FAILURES["not run"]),
        r_equivalent=None,
        r_compat=None,
        r_code="",
        versions=r_versions | provenance.python_versions(),
        notes=[],
        coding=[coding for coding in (fitted.data.y.coding, fitted.study.z.coding) if coding],
        call=f"pysor.{call.text}",
        formula=call.y_formula,
        nobs=len(fitted.data.rows),
        checksums=provenance.checksums(call, fitted),
        date=provenance.now(),
    )
    return fitted, report


def run_of(fitted: Fitted, seconds: float = np.nan) -> Run:
    error = None if fitted.solution.converged else FAILURES["diverged"]
    return Run(fitted.solution.beta.tolist(), fitted.errors.tolist(), seconds, error, [*map(str, fitted.notes)])


def run_from_r(reply: Reply, coefs: Sequence[float | None], errors: Sequence[float | None], converged: bool) -> Run:
    estimates = [np.nan if value is None else value for value in coefs]
    standard_errors = [np.nan if value is None else value for value in errors]
    failure = reply.error
    if failure is None and not np.isfinite([*estimates, *standard_errors]).all():
        failure = FAILURES["infinite"]
    elif failure is None and not converged:
        failure = FAILURES["diverged"]
    return Run(estimates, standard_errors, reply.seconds, failure, reply.warnings)


def ruled(report: Report, verdict: str, reason: str) -> Report:
    return replace(report, verdict=verdict, reason=reason)


def apart(first: Run, second: Run) -> str:
    if len(first.coefs) != len(second.coefs):
        return "The two have different numbers of coefficients"
    return f"The two are {first.gap(second):.2g} apart, where {TOLERANCE:g} is allowed"
