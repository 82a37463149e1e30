"""The axes on which studies differ, and the combinations in which the declared estimator is valid."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

# An option that is repeated is drawn more often.
AXES: dict[str, tuple[Any, ...]] = {
    "family": ("normal", "binomial", "poisson"),
    "method": ("sor", "sor", "smoothed", "smoothed", "ipw", "calibrated"),
    "design": ("ratio", "probability", "count", "prevalence", "column", "two frames", "one frame"),
    "marker": ("at entry", "at entry", "at entry", "each visit", "later visits"),
    "schedule": ("equal", "equal", "late entry", "staggered ends", "arms end apart", "death", "event", "stray visit"),
    "labels": ("numbers", "text", "dates", "factor"),
    "leaving": ("none", "at random", "last response", "last response", "opposite by arm", "by sex", "getting worse"),
    "gaps": ("none", "none", "none", "first response", "last response"),
    "nonresponse": ("none", "none", "by cell", "by age"),
    "missing": ("none", "none", "none", "at a visit", "below a limit", "for a subject"),
    "survey": (False, False, False, False, True),
    "subgroup": ("none", "none", "none", "women", "working visits"),
    "clusters": (False, False, False, True),
    "says_everything": (False, True),
}


@dataclass(frozen=True)
class Choices:
    """One option from each of `AXES`. The defaults give a study in which nothing goes wrong.

    Attributes:
        missing: How the covariate `assay` comes to be missing. With "none", the model has no such covariate.
        survey: Whether the cohort was itself a survey of the population, with weights.
        says_everything: Whether the full call has `sampled` and `last_wave` even where they change nothing.
    """

    family: str = "normal"
    method: str = "ipw"
    design: str = "probability"
    marker: str = "at entry"
    schedule: str = "equal"
    labels: str = "numbers"
    leaving: str = "none"
    gaps: str = "none"
    nonresponse: str = "none"
    missing: str = "none"
    survey: bool = False
    subgroup: str = "none"
    clusters: bool = False
    says_everything: bool = False

    def __post_init__(self) -> None:
        for axis, option in asdict(self).items():
            if option not in AXES[axis]:
                raise ValueError(f"{axis} must be one of {list(dict.fromkeys(AXES[axis]))}, not {option!r}.")

    @property
    def has_cohort(self) -> bool:
        return self.design in ("two frames", "one frame")

    @property
    def samples_visits(self) -> bool:
        return self.marker == "each visit"

    @property
    def all_chosen_have_data(self) -> bool:
        return self.nonresponse == "none" and self.missing != "below a limit"

    @property
    def all_due_at_the_end(self) -> bool:
        return self.schedule in ("equal", "late entry", "stray visit")

    def __str__(self) -> str:
        shown = {axis: option for axis, option in asdict(self).items() if option not in ("none", False)}
        return ", ".join(axis if option is True else f"{axis}: {option}" for axis, option in shown.items())


def choose(seed: int) -> Choices:
    """Draw each axis by itself, and then mend what cannot go together."""
    generator = np.random.default_rng([seed, 0])
    choices = Choices(**{axis: options[generator.integers(len(options))] for axis, options in AXES.items()})
    for mend in (_mend_follow_up, _mend_missing_values, _mend_method, _mend_design):
        choices = mend(choices)
    return choices


def _mend_follow_up(choices: Choices) -> Choices:
    if choices.schedule == "event":
        # Everyone who is still followed has had only zeros, so nothing can depend on their responses.
        leaving = choices.leaving if choices.leaving in ("none", "by sex") else "at random"
        choices = replace(choices, family="binomial", leaving=leaving, gaps="none")
    if choices.samples_visits and choices.leaving == "opposite by arm":
        # The model of leaving is then fitted to the cohort, which lacks the arm.
        choices = replace(choices, leaving="last response")
    if choices.leaving == "by sex":
        choices = replace(choices, subgroup="women")
    return choices


def _mend_missing_values(choices: Choices) -> Choices:
    if choices.samples_visits:
        # A visit that lacks a covariate is then nonresponse, which has its own axis.
        return replace(choices, missing="none")
    if choices.missing == "at a visit" and choices.subgroup == "working visits":
        # Those with few visits would more often have none that is fitted, and no model of nonresponse says so.
        return replace(choices, subgroup="none")
    if choices.missing == "for a subject":
        if choices.subgroup != "none":
            # Those outside a subgroup count as having responded, so one model of nonresponse is not true of both.
            return replace(choices, missing="none")
        if choices.nonresponse == "none":
            return replace(choices, nonresponse="by cell")
    return choices


def _mend_method(choices: Choices) -> Choices:
    # Survivors do not follow the family's distribution. Neither they nor a later marker follow the auxiliary model.
    has_true_models = choices.schedule not in ("death", "event") and choices.marker != "later visits"
    if choices.method in ("sor", "smoothed") and not has_true_models:
        return replace(choices, method="ipw")
    return choices


def _mend_design(choices: Choices) -> Choices:
    if choices.has_cohort:
        return choices
    # Only a cohort can tell a visit that was not sampled from one that was not made.
    is_complete = choices.leaving == choices.gaps == "none" and choices.schedule in ("equal", "late entry")
    if choices.method == "calibrated" or (choices.samples_visits and not is_complete):
        return replace(choices, design="two frames" if choices.design in ("ratio", "count", "column") else "one frame")
    if choices.design == "prevalence" and choices.samples_visits:
        # A prevalence is of the population's subjects, and the sample's split is then of something else.
        return replace(choices, design="probability")
    return choices
