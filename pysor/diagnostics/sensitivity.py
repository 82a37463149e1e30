"""The fit under other sampling probabilities (the paper's Tables 2 and 3) or other leaving, and where it tips."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from pysor.errors import ConvergenceWarning, SORError, SORWarning, shareable, shareable_wording
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.prepare import Prepared
from pysor.fitting.refits import level_of_z, with_leaving, with_ratio_times
from pysor.method.sampling import Prevalence

_CONCLUSIONS = {1: "positive", -1: "negative", 0: "inconclusive"}
NOT_TESTED = "no standard error"
_TIPPING_TOLERANCE = 1e-4  # on the log of the multiple


@dataclass(frozen=True)
class Variation:
    """Something that the data cannot show, and that is varied by a multiple.

    Attributes:
        name, scope: What it is, and any words on where it is varied.
        prepare: The data at a multiple.
        prevalences: Where the design gave prevalences, those that a multiple stands for.
        scope_in_general: If `scope` counts rows, the same without the count.
    """

    name: str
    scope: str
    prepare: Callable[[float], Prepared]
    prevalences: Callable[[float], np.ndarray] | None = None
    scope_in_general: str | None = None

    def label(self, multiple: float, digits: int = 3) -> str:
        if self.prevalences is None:
            return f"x{multiple:.{digits}g}"
        return " / ".join(f"{100 * share:.{digits}g}%" for share in self.prevalences(multiple))


def varying_ratio(fitted: Fitted, stratum: np.ndarray | None, z_level: object) -> Variation:
    prepared, study, sampling = fitted.prepared, fitted.study, fitted.sample.sampling
    if not fitted.estimator.uses_probabilities:
        raise SORError("The naive fit does not use the sampling ratio. Call sensitivity() on the SOR or IPW fit.")
    if fitted.estimator.uses_cohort:
        raise SORError("Raking undoes any change in the probabilities. Call sensitivity() on the IPW fit instead.")
    if not study.z.name:
        raise SORError("sensitivity() varies the chance of being sampled at a level of Z. Name Z in w1_formula.")
    level, name, estimated = level_of_z(study, z_level), "the sampling ratio", sampling.estimated
    if len(study.levels) > 2 or level != 1:
        name = f"the chance of being sampled at {study.z.name} = {study.levels[level]}"
    prepare = partial(with_ratio_times, prepared, stratum=stratum, level=level)
    stratum = None if stratum is None else stratum[fitted.data.rows]
    varied = Variation(name, "", prepare)
    if stratum is not None:
        scope = f" in {stratum.sum():,} of the {len(stratum):,} rows"
        varied = replace(varied, scope=scope, scope_in_general=" in part of the sample")
    if not isinstance(estimated, Prevalence) or sampling.stratum is None:
        return varied
    chosen = np.unique(sampling.stratum if stratum is None else sampling.stratum[stratum])
    if stratum is not None and not (np.isin(sampling.stratum, chosen) == stratum).all():
        return varied  # part of a stratum has no prevalence of its own
    # The ratio is the sample's odds of Z = 1, over the population's.
    log_odds, sign = special.logit(estimated.prevalence[chosen]), -1 if level == 1 else 1
    return replace(varied, prevalences=lambda multiple: special.expit(log_odds + sign * np.log(multiple)))


def varying_dropout(fitted: Fitted, stratum: np.ndarray | None, z_level: object) -> Variation:
    prepared, dropout = fitted.prepared, fitted.dropout
    if stratum is not None or z_level is not None:
        raise SORError("where and z_level belong to the sampling ratio. Leave them out with dropout=True.")
    if dropout is None or not dropout.visits.lost:
        raise shareable(
            SORError("sensitivity(dropout=True) needs a fit with dropout=, of a study that some subjects left.")
        )
    visits = dropout.visits
    if (y := visits.responses) is None:
        raise shareable(
            SORError("sensitivity(dropout=True) needs the response at every visit that was made, sampled or not.")
        )
    is_yes_no = np.isin(y, (0, 1)).all()
    # A trend over the waves must not count as spread, or each multiple would be weaker than it sounds.
    deviations = y - (y.mean() if is_yes_no else pd.Series(y).groupby(visits.wave).transform("mean").to_numpy())
    unit = 1.0 if is_yes_no else deviations.std() or 1.0
    # Only those who stay have a next response, and only theirs is used.
    following = np.where(visits.stays, np.append(deviations, 0)[visits.at_risk + 1], 0) / unit
    rise = "yes against no" if is_yes_no else f"a rise of {unit:.3g} (one standard deviation within a wave)"

    def prepare(multiple: float) -> Prepared:
        return with_leaving(prepared, replace(dropout, unseen=-np.log(multiple) * following))

    return Variation("the odds of leaving", f", for {rise} in the unseen {fitted.data.y.name}", prepare)


def refit_at(fitted: Fitted, varied: Variation, multiple: float) -> Fitted:
    try:
        refit = fit_by(fitted.method, varied.prepare(multiple))
    except np.linalg.LinAlgError:
        raise shareable(SORError("The model of leaving has no solution there.")) from None
    if not refit.solution.converged:
        raise shareable(SORError("It did not converge."))
    return refit


def refit_warnings(fits: Mapping[float, Fitted], failures: Mapping[float, str]) -> list[SORWarning]:
    """A warning of the failed refits, and the first of each kind that the fit itself did not give."""
    notes: list[SORWarning] = []
    if failures:
        multiples = ", ".join(f"{multiple:.3g}" for multiple in failures)
        cause = next(iter(failures.values()))
        notes.append(
            shareable(
                ConvergenceWarning(
                    f"The fit failed at the multiple(s) {multiples}, which are NaN in the table. {cause}"
                ),
                f"The fit failed at the multiple(s) {multiples}, which are NaN in the table.",
            )
        )
    seen = {type(note) for note in fits[1].notes}
    for multiple, fit in fits.items():
        for note in fit.notes:
            if type(note) not in seen:
                seen.add(type(note))
                opening = f"At the multiple {multiple:.3g}:"
                wording = shareable_wording(note) or "the fit gave a warning that may quote the data."
                notes.append(shareable(type(note)(f"{opening} {note}"), f"{opening} {wording}"))
    return notes


def _statistics(fitted: Fitted) -> np.ndarray:
    """Each coefficient's z. Under t it is the z with the same p-value, since the degrees of freedom vary."""
    statistics = fitted.solution.beta / fitted.errors
    if fitted.freedom is None:
        return statistics
    tail = special.stdtr(fitted.freedom.each(), -np.abs(statistics))
    return -np.sign(statistics) * special.ndtri(np.maximum(tail, 1e-300))


def tipping_points(
    fits: Mapping[float, Fitted], refit: Callable[[float], Fitted], level: float, as_ratios: bool, varied: Variation
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of tipping points, and a sentence for each coefficient that has one."""
    critical = float(special.ndtri((1 + level) / 2))
    # The sign of each coefficient where it is significant, and 0 where it is not.
    signs = {m: np.sign(fit.solution.beta) * (np.abs(_statistics(fit)) > critical) for m, fit in fits.items()}
    multiples = sorted(fits)
    paths = {"below": [m for m in reversed(multiples) if m <= 1], "above": [m for m in multiples if m >= 1]}
    directions = {1: "above 1", -1: "below 1"} if as_ratios else _CONCLUSIONS
    errors = fits[1].errors
    rows = []
    sentences = {}
    for j, term in enumerate(fits[1].names):
        sign = int(signs[1][j])
        points, changes = dict.fromkeys(paths, np.nan), []
        for side, path in paths.items():
            for start, stop in pairwise(path):
                new_sign = int(signs[stop][j])
                if new_sign != sign:
                    points[side] = _crossing(refit, j, critical * (sign or new_sign), start, stop)
                    change = "stops being significant" if sign else f"becomes significantly {directions[new_sign]}"
                    where = f"{side} {varied.label(points[side])}"
                    if varied.prevalences is not None:
                        is_higher = varied.prevalences(points[side])[0] > varied.prevalences(1)[0]
                        where = f"at a prevalence {'above' if is_higher else 'below'} {varied.label(points[side])}"
                    changes.append(f"{change} {where}")
                    break
        rows.append({"conclusion": NOT_TESTED if np.isnan(errors[j]) else _CONCLUSIONS[sign], **points})
        if changes:
            state = f"significantly {directions[sign]}" if sign else "not significant"
            sentences[term] = f"{term} is {state}. It {', and '.join(changes)}."
    return pd.DataFrame(rows, pd.Index(fits[1].names, name="term")), sentences


def _crossing(refit: Callable[[float], Fitted], j: int, edge: float, start: float, stop: float) -> float:
    """The multiple between `start` and `stop` at which the z statistic of coefficient j equals `edge`."""
    from scipy.optimize import brentq

    def excess(log_multiple: float) -> float:
        multiple = float(np.exp(log_multiple))
        try:
            return float(_statistics(refit(multiple))[j] - edge)
        except SORError as error:
            text = f"The fit failed near the multiple {multiple:.3g}. Try a narrower range."
            raise shareable(SORError(f"{text} {error}"), text) from None

    return float(np.exp(brentq(excess, np.log(start), np.log(stop), xtol=_TIPPING_TOLERANCE)))
