"""What the R package asks of Python. `run` is its one way in."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import pysor
from r_compat.embedded import fits, paper
from r_compat.embedded.values import InterruptInR, as_list, for_r, received
from r_compat.embedded.words import Words

VERSION = pysor.__version__


def run(task: str, request: Any, labels: Any, fit: Any = None) -> dict[str, Any]:
    """Do a task. Its errors and warnings go back as text, for R to signal as its own conditions.

    `labels` gives the script's own words for each piece of formula text that R wrote in their place.
    """
    words = Words(received(labels))
    reply: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pysor.SORWarning)
        try:
            value = _TASKS[task](words, *([] if fit is None else [fit]), **received(request))
            reply["value"] = for_r(value, words.relabel)
        except pysor.SORError as error:
            reply["error"] = words.message(error)
        except InterruptInR:  # a KeyboardInterrupt must reach reticulate, or R acts on it later and can crash
            return {"interrupted": True}
        except Exception as error:
            reply["error"] = f"pysor failed with {type(error).__name__}: {error}"
    reply["warnings"] = [[note.category.__name__, words.message(note.message)] for note in caught]
    return reply


def _check(words: Words, fit: pysor.SORResult, **arguments: Any) -> dict[str, Any]:
    check = fit.check(**arguments)
    return {
        "verdict": check.verdict,
        "findings": [words.prose(finding) for finding in check.findings],
        "reason": words.prose(check.reason),
        "assumptions": check.assumptions,
        "by_coefficient": check.by_coefficient,
        "means": check.means,
        "recommended": fits.record(words, check.recommended),
        "changes": _changes(fit, check.recommended),
        "text": str(words.printed(check)),
    }


def _changes(fit: pysor.SORResult, recommended: pysor.SORResult) -> dict[str, Any]:
    """The arguments that differ in the recommended call. One that it lacks has the value None."""
    before = fit._fitted.call
    after = recommended._fitted.call
    changes: dict[str, Any] = {}
    for name in before.shown | after.shown:
        if before.shown.get(name) != after.shown.get(name):
            value = getattr(after, name) if name in after.shown else None
            # Text goes as bytes, which keep the names that pysor knows the variables by.
            changes[name] = {"bytes": bytearray(value.encode())} if isinstance(value, str) else {"value": value}
    return changes


def _sensitivity(words: Words, fit: pysor.SORResult, **arguments: Any) -> dict[str, Any]:
    if arguments.get("multiples") is not None:
        arguments["multiples"] = as_list(arguments["multiples"])
    result = fit.sensitivity(**arguments)
    return {"estimates": result.tidy(), "tipping_points": result.tipping_points, "text": str(words.printed(result))}


def _table(words: Words, fit: pysor.SORResult, name: str, **arguments: Any) -> Any:
    return getattr(fit, name)(**arguments)


def _wald_test(words: Words, fit: pysor.SORResult, weights: Any, count: int) -> dict[str, Any]:
    """That `count` combinations of the coefficients are 0. A test that cannot be made leaves a gap in R's table."""
    try:
        test = dict(fit.wald_test(np.reshape(weights, (count, -1))))
    except pysor.SORError as error:
        warnings.warn(pysor.ModelWarning(f"A row of the table has no test. {error}"), stacklevel=1)
        return {"df": count}
    if np.isfinite(denominator := test.get("df_denominator", np.inf)):
        # Hotelling's form of the statistic, which is the one that is compared with F.
        test["f"] = test["statistic"] * denominator / (test["df"] * (denominator + test["df"] - 1))
    return test


def _contrast_df(words: Words, fit: pysor.SORResult, weights: Any) -> Any:
    return fit.contrast(np.reshape(weights, (1, -1)))["df"]


_TASKS: dict[str, Callable[..., Any]] = {
    "agrees": fits.agrees,
    "fit": fits.new_fit,
    "population": fits.population,
    "residuals": fits.residuals,
    "check": _check,
    "sensitivity": _sensitivity,
    "table": _table,
    "wald_test": _wald_test,
    "contrast_df": _contrast_df,
    "paper_table": paper.paper_table,
    "flow": paper.flow,
    "marginal_means": paper.marginal_means,
    "figure": paper.figure,
    "report": paper.report,
}
