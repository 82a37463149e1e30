"""A fit for the R package, with all that R keeps of it."""

import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd

import pysor
import r_compat
from pysor._for_r import R_ARGUMENTS
from r_compat.embedded.values import as_list, items
from r_compat.embedded.words import Blocks, Words
from r_compat.numbers.departures import DEPARTURES, Departure, DepartureWarning, beyond_r, departures

_SAME_VALUE = 1e-9  # the difference that rounding may make between R and Python, relative to a column's largest value
_SORS_LINKS = {"binomial": "logit", "Poisson": "log", "normal": "identity"}
_ALARM = "***"  # how the summary marks a line that must not be overlooked
_NO_ALARM = "Against "  # how it starts the comparison with IPW when that is no alarm
Scope = dict[str, Any]


def _in_scope(scope: Scope, function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call from a frame whose only variables are the script's, since pysor seeks a formula's names in its caller."""
    code = (lambda call: call[0](**call[1])).__code__
    code = code.replace(co_filename="<R>", co_qualname="script", co_varnames=("<call>",))
    return FunctionType(code, dict(scope))((function, arguments))


def agrees(words: Words, formula: str, data: Any, scope: Scope, expected: pd.DataFrame, rows: Any, named: bool) -> bool:
    """Whether pysor makes of a variable the columns that R made of it, on the same rows."""
    try:
        with warnings.catch_warnings(action="ignore"):
            ours = _in_scope(scope, pysor.model_matrix, {"formula": formula, "data": data})
    except pysor.SORError:
        return False
    if ours.shape != expected.shape or not np.array_equal(ours.index, np.atleast_1d(rows)):
        return False
    theirs = expected.to_numpy()
    close = np.abs(ours.to_numpy() - theirs) <= _SAME_VALUE * np.abs(theirs).max(axis=0)
    return bool(close.all()) and (not named or list(ours) == list(expected))


def new_fit(
    words: Words, arguments: dict[str, Any], scope: Scope, as_sor: bool, cohort_is_data: bool, seen_in_r: Any
) -> dict[str, Any]:
    """`seen_in_r` names the departures that lie in variables which R worked out, and which pysor so cannot see."""
    if cohort_is_data:
        arguments["cohort"] = arguments["data"]
    if "init_beta" in arguments:
        arguments["init_beta"] = as_list(arguments["init_beta"])
    if isinstance(arguments.get("corr_mat"), pd.DataFrame):
        arguments["corr_mat"] = arguments["corr_mat"].to_numpy()
    unseen = [departure for departure in DEPARTURES if departure.name in items(seen_in_r)]
    if as_sor:
        return _fit_as_sor(arguments, scope, unseen)
    fit = _estimate(arguments, scope)
    if beyond_r(fit._fitted.prepared):
        return record(words, fit)
    found = sorted({*unseen, *departures(fit._fitted)}, key=DEPARTURES.index)
    _warn(
        [d for d in found if d.fails != "always"], "This is the paper's estimate, and may not be R's. See ?departures."
    )
    if "support" not in arguments and fit.family != "binomial":
        _warn(["Default support:"], "R would allow only the responses 0 and 1. pysor allows all that the family does.")
    return record(words, fit, described=False) | {"departures": [departure.name for departure in found]}


def _fit_as_sor(arguments: dict[str, Any], scope: Scope, unseen: list[Departure]) -> dict[str, Any]:
    if beyond := [name for name in arguments if name not in R_ARGUMENTS]:
        raise pysor.SORError(f"as.SOR = TRUE takes only SOR's arguments, and SOR has no {beyond[0]}.")
    fit = _in_scope(scope, r_compat.sor, arguments)
    if fit.family not in _SORS_LINKS:
        raise pysor.SORError(f"as.SOR = TRUE takes only SOR's families, and SOR has no {fit.family} family.")
    unseen = [departure for departure in unseen if departure.name not in fit.departures]
    as_r = fit.as_r and all(departure.compat == "R" for departure in unseen)
    _warn(unseen, "This result has R's numbers." if as_r else "This result does not have R's numbers.")
    names = [*fit.departures, *(departure.name for departure in unseen)]
    return _numbers(fit) | {"departures": names, "as_SOR": as_r, "link": _SORS_LINKS[fit.family]}


def _warn(found: list[Any], outcome: str) -> None:
    for departure in found:
        warnings.warn(DepartureWarning(f"{departure} {outcome}"), stacklevel=1)


def _estimate(arguments: dict[str, Any], scope: Scope) -> pysor.SORResult:
    pi0 = arguments.pop("pi0", None)
    if pi0 is None:
        return _in_scope(scope, pysor.sor, arguments)
    with warnings.catch_warnings(record=True) as caught:
        fit = _in_scope(scope, pysor.sor, arguments)
        if fit.method not in ("IPW", "smoothed"):
            raise pysor.SORError('pi0 is used only by method = "ipw" and method = "smoothed".')
        fit = getattr(fit, fit.method.lower())(pi0)
    # What the first fit said of the lack of pi0 does not hold for the second.
    for text, note in {str(note.message): note for note in caught}.items():
        if text in fit.notes:
            warnings.warn(note.message, stacklevel=1)
    return fit


def _numbers(fit: pysor.SORResult | r_compat.RResult) -> dict[str, Any]:
    names = ("coefs", "se_coefs", "coefnames", "family", "alpha", "dispersion", "nobs", "n_clusters", "converged")
    return {name: getattr(fit, name) for name in names} | {"vcov": fit.vcov().to_numpy()}


def record(words: Words, fit: pysor.SORResult, described: bool = True) -> dict[str, Any]:
    """All that R prints or tabulates, so that a saved fit needs no Python. An alarm is also given as a warning."""
    summary = words.printed(fit.summary())
    notes = [note for note in _below_table(summary) if not note.startswith(_NO_ALARM)]
    alarms = [note.strip("* ") for note in notes if note.startswith(_ALARM)]
    for alarm in alarms:
        warnings.warn(pysor.ModelWarning(alarm), stacklevel=1)
    fields = _numbers(fit) | {"python": fit, "method": fit.method, "link": fit.link}
    fields["df"] = fit.tidy().get("df", np.inf)
    fields["complete_df"] = fit._record.estimates.complete_df
    fields["notes"] = [str(Blocks([note])) for note in notes]
    fields["noted"] = [words.message(note) for note in (*fit.notes, *alarms)]
    if fit.converged:
        fields["linear_predictors"] = fit.predict(scale="link")["estimate"]
        fields["population"] = population(words, fit)
    return fields | ({"description": str(summary)} if described else {})


def _below_table(summary: Blocks) -> list[str]:
    blocks = summary._blocks()
    last_table = max(place for place, block in enumerate(blocks) if not isinstance(block, str))
    return [line for block in blocks[last_table + 1 :] for line in str(block).splitlines()]


def population(words: Words, fit: pysor.SORResult) -> dict[str, Any]:
    """Each row's weight and trials, and why they do not make the sample stand for the population, if they do not."""
    fitted = fit._fitted
    sampling = fitted.sample.sampling
    caveat = None
    if not fitted.estimator.uses_probabilities:
        caveat = "A naive fit has no weights for the sampling, so weighted averages are the sample's"
    elif not sampling.knows_pi0 and np.ptp(sampling.ratios[0] if sampling.stratum is None else sampling.stratum) > 0:
        caveat = (
            "The ratios do not say how large each stratum is in the population, so weighted averages may not be the "
            "population's. Give pi0 to marginal_means()"
        )
    trials = _by_row(fit, fitted.sample.trials) if np.max(fitted.sample.trials) > 1 else 1
    return {"weights": fit.row_weights(), "trials": trials, "caveat": caveat}


def residuals(words: Words, fit: pysor.SORResult) -> dict[str, Any]:
    """With several trials, the response is the share of successes."""
    fit._fitted.require_convergence("its residuals")
    sample = fit._fitted.sample
    table = fit.fitted()
    response = _by_row(fit, sample.y / sample.trials)
    return {"pearson": table["pearson_residual"], "response": response - fit.predict()["estimate"]}


def _by_row(fit: pysor.SORResult, of_fitted: Any) -> np.ndarray:
    values = np.full(len(fit._fitted.data.index), np.nan)
    values[fit._fitted.data.rows] = of_fitted
    return values
