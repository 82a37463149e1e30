"""Whom marginal means stand for, where some visits are not in the fit."""

from collections.abc import Sequence

import numpy as np

from pysor.errors import ModelWarning, listing, shareable
from pysor.fitting.fitted import Fitted
from pysor.fitting.grid import covariates
from pysor.formula.values import as_factor, take
from pysor.study.missed import MissedVisits

_AFTER_DROPOUT = (
    "Some subjects' rows end early, so these means are over the visits that were made, and do not stand for the "
    "population at entry.{} If they left when still due, fit with dropout=."
)
_AFTER_GAPS = (
    "Some subjects skipped a wave, and no weight stands for those visits. So these means are over the visits that were "
    "made, and those who came more often count for more.{} If the visits were due, fit with missed=."
)
_AFTER_MISSING_VALUES = (
    "Some visits lack a covariate, and these means are over the others. So subjects with more complete visits count "
    "for more.{} Or impute the covariate."
)
_WITHOUT_ENTRY = (
    "The subgroup leaves out everyone's first visit, so these means are over those who came back, and do not stand for "
    "the population at entry. For that, fit with dropout=, and with missed= if some skipped a wave."
)
_FEW = 0.01  # a share of the subjects


def absent_visits(fitted: Fitted) -> tuple[np.ndarray, str | None]:
    """For each row, its subject's visits over those that the fit stands for; and what to say, if any is absent."""
    visits = fitted.visits
    if visits is None:
        return np.ones(len(fitted.data.rows)), None
    skipped = visits.skipped * (fitted.prepared.factor(MissedVisits) is None)
    left = (visits.last - visits.wave) * ~visits.is_followed * (fitted.dropout is None)
    is_incomplete = _lacks_a_covariate(fitted)
    # What everyone lacks at the first wave, such as a lag, makes no subject count for more than another.
    is_first_wave = visits.wave == 0
    is_by_design = is_first_wave & (fitted.call.models_follow_up and is_incomplete[is_first_wave].all())
    causes = {_AFTER_DROPOUT: left, _AFTER_GAPS: skipped, _AFTER_MISSING_VALUES: is_incomplete & ~is_by_design}
    worst = max(causes, key=lambda text: causes[text].sum())
    due = np.bincount(visits.subject, 1 + skipped + left)
    complete = np.bincount(visits.subject, ~is_incomplete)
    subject = visits.subject[visits.of_sampled[fitted.sample.places]]
    at_entry = " For the population at entry, give over='subjects'." if fitted.study.by_subject else ""
    return due[subject] / complete[subject], worst.format(at_entry) if causes[worst].any() else None


def doubt_about_first_visits(fitted: Fitted, is_first: np.ndarray, averaged_over: Sequence[str]) -> ModelWarning | None:
    """`is_first` marks each subject's first row in the fit. It is not their entry if an earlier visit was left out."""
    visits = fitted.visits
    if visits is None:
        return None
    so_far = np.cumsum(is_incomplete := _lacks_a_covariate(fitted))
    visit = visits.of_sampled[fitted.sample.places[is_first]]
    is_after_entry = visit != visits.first[visit]
    is_unweighted = (visits.lost or visits.gaps) and not fitted.call.models_follow_up
    if fitted.is_of_subgroup and is_unweighted and is_after_entry.all() and averaged_over:
        return shareable(ModelWarning(_WITHOUT_ENTRY))
    is_late = so_far[visit] > (so_far - is_incomplete)[visits.first[visit]]
    if is_late.mean() < _FEW:
        return None
    changing = [name for name in averaged_over if _changes_within_subjects(fitted, name)]
    if not changing:
        return None
    text = (
        "Some subjects lack a covariate at their first visit, and count at a later one. So these means do not stand "
        f"for the population at entry, since these change with time: {listing(changing)}. Set them to their values at "
        "entry, or impute the covariate."
    )
    return shareable(ModelWarning(text))


def _lacks_a_covariate(fitted: Fitted) -> np.ndarray:
    """For each visit, whether it was wanted in the fit and is not there. Sampled visits have weights for that."""
    visits = fitted.visits
    assert visits is not None
    if not fitted.study.by_subject:
        return np.zeros(len(visits.rows), dtype=bool)
    unwanted = fitted.data.exclusions.is_unwanted
    is_lacking = np.ones(len(visits.rows), dtype=bool) if unwanted is None else ~unwanted[visits.rows]
    is_lacking[visits.of_sampled[fitted.sample.places]] = False
    return is_lacking


def _changes_within_subjects(fitted: Fitted, name: str) -> bool:
    values = take(covariates(fitted.data)[name], fitted.data.rows)
    if isinstance(values, np.ndarray):
        return not fitted.sample.subjects.is_constant(values)
    return not fitted.sample.subjects.is_constant(as_factor(values).codes)
