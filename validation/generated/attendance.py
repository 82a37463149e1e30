"""Who was due at each wave, and who came.

After each visit a subject either leaves or will come back. One who will come back may miss any wave but their last.
Both chances are logistic in what was seen so far, so the formulas here are exactly true.
"""

import numpy as np
from scipy import special

from validation.generated.choices import Choices
from validation.generated.responses import WAVES, severity

DROPOUT_FORMULAS = {
    "none": None,
    "at random": "~ factor(time)",
    "last response": "~ y",
    "opposite by arm": "~ y * x",
    "by sex": "~ female",
    "getting worse": "~ y + previous(y)",
}
MISSED_FORMULAS = {"none": None, "first response": "~ baseline(y)", "last response": "~ y"}

# How much the response bears on attendance. It must be strong enough that a fit without the weights is seen to be
# wrong. A response with a long tail gets less, or a few subjects would have enormous weights.
_PULL = {"normal": 0.6, "binomial": 1.0, "poisson": 0.5}

# With gaps, one who has few waves left more often misses them all. These are for 0, 1, 2 and more waves left.
_RETURN_BY_WAVES_LEFT = np.array([0.0, -0.4, 0.2, 0.5])


def draw_schedule(
    choices: Choices, y: np.ndarray, arm: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last wave at which each subject is due."""
    subjects = len(y)
    first = np.zeros(subjects, dtype=int)
    last = np.full(subjects, WAVES - 1)
    if choices.schedule == "late entry":
        first = generator.choice(3, subjects, p=[0.6, 0.2, 0.2])
    elif choices.schedule == "staggered ends":
        last = generator.choice(WAVES, subjects, p=[0, 0.2, 0.2, 0.2, 0.4])
    elif choices.schedule == "arms end apart":
        last = np.where(arm == 1, last, 2)
    elif choices.schedule == "death":
        dies = generator.random(y.shape) < special.expit(-2.4 + 0.8 * severity(choices.family, y))
        last = np.where(dies.any(axis=1), dies.argmax(axis=1), last)
    elif choices.schedule == "event":
        last = np.where(y.any(axis=1), y.argmax(axis=1), last)
    return first, last


def draw_visits(
    choices: Choices,
    y: np.ndarray,
    arm: np.ndarray,
    female: np.ndarray,
    schedule: tuple[np.ndarray, np.ndarray],
    generator: np.random.Generator,
) -> np.ndarray:
    """Whether each subject came at each wave, (subjects, waves). Everyone comes at their first."""
    first, last = schedule
    level = _PULL[choices.family] * severity(choices.family, y)
    baseline = level[np.arange(len(y)), first]
    latest = baseline
    will_return = np.zeros(len(y), dtype=bool)
    seen = np.zeros(y.shape, dtype=bool)
    for wave in range(WAVES):
        waves_left = (last - wave).clip(0)
        attends = np.ones(len(y), dtype=bool)
        if choices.gaps != "none":
            cause = baseline if choices.gaps == "first response" else latest
            attends = generator.random(len(y)) < special.expit(0.8 - 0.15 * waves_left - 1.6 * cause)
        comes = (first == wave) | (will_return & (attends | (waves_left == 0)))
        seen[:, wave] = comes

        previous = latest
        latest = np.where(comes, level[:, wave], latest)
        log_odds = _log_odds_of_return(choices, baseline, previous, latest, arm, female)
        if choices.gaps != "none":
            log_odds = log_odds + _RETURN_BY_WAVES_LEFT[waves_left.clip(max=3)]
        stays = generator.random(len(y)) < special.expit(log_odds)
        will_return = np.where(comes, stays & (waves_left > 0), will_return)
    return seen


def _log_odds_of_return(
    choices: Choices,
    baseline: np.ndarray,
    previous: np.ndarray,
    latest: np.ndarray,
    arm: np.ndarray,
    female: np.ndarray,
) -> np.ndarray | float:
    match choices.leaving, choices.gaps:
        case "at random", _:
            return 1.8
        case "last response", _:
            return 2.0 - latest
        case "opposite by arm", _:
            return 2.0 + latest * (1 - 2 * arm)
        case "by sex", _:
            return 3.0 - 1.6 * female
        case "getting worse", _:
            return 2.0 - 2 * (latest - previous)
        # Nobody means to leave, but some miss all their remaining visits, for the same reason as any other.
        case "none", "first response":
            return 3.0 - baseline
        case "none", "last response":
            return 3.0 - latest
    return np.inf
