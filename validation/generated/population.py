"""A population at every wave, with all that happened to it: who was due, who came, who was chosen and who replied."""

import numpy as np
import pandas as pd
from scipy import special

from validation.generated.attendance import draw_schedule, draw_visits
from validation.generated.choices import Choices
from validation.generated.responses import (
    ARM_EFFECT,
    INTERCEPTS,
    WAVES,
    draw_entry_marker,
    marker_chance,
    responses_at,
    severity,
)

SAMPLING_CHANCES = np.array([0.1, 0.45])  # at Z = 0 and Z = 1

_EVENT_INTERCEPT = -3.0
_DETECTION_LIMIT = -0.6
_CLINIC_SIZE = 25
_REPLY_LOG_ODDS = np.array([1.7, 0.0])  # at Z = 0 and Z = 1

Columns = dict[str, np.ndarray]


def draw_population(choices: Choices, subjects: int, generator: np.random.Generator) -> pd.DataFrame:
    """Return a row for every subject at every wave, with nothing missing.

    Besides the columns that a user would have, it has these:

    - `due` and `seen`: whether the visit should have been made, and whether it was.
    - `first` and `last`: the subject's first wave, and their last as the study knows it.
    - `surveyed`, `invited` and `replied`: whether the row is in the cohort, was chosen, and then gave any data.
    - `assayed`: whether the assay was run.
    """
    columns = _draw_subjects(choices, subjects, generator)
    columns |= _draw_responses(choices, columns, generator)
    columns |= _draw_follow_up(choices, columns, generator)
    if "z" not in columns:
        columns["z"] = _draw_later_marker(choices, columns, generator)
    columns |= _draw_sample(choices, columns, generator)
    columns["time"] = np.arange(WAVES)[None, :]
    return pd.DataFrame(
        {
            name: np.broadcast_to(values.reshape(len(values), -1), (subjects, WAVES)).ravel()
            for name, values in columns.items()
        }
    )


def _draw_subjects(choices: Choices, subjects: int, generator: np.random.Generator) -> Columns:
    clinic_sizes = generator.gamma(3, size=max(subjects // _CLINIC_SIZE, 2))
    assay = generator.standard_normal(subjects)
    return {
        "id": np.arange(subjects),
        "clinic": generator.choice(len(clinic_sizes), subjects, p=clinic_sizes / clinic_sizes.sum()),
        "x": generator.integers(2, size=subjects),
        "female": generator.integers(2, size=subjects),
        "age": generator.standard_normal(subjects),
        "assay": assay,
        "below": ((assay < _DETECTION_LIMIT) & (choices.missing == "below a limit")).astype(int),
        "working": (generator.random((subjects, WAVES)) < 0.7).astype(int),
    }


def _draw_responses(choices: Choices, columns: Columns, generator: np.random.Generator) -> Columns:
    subjects = len(columns["id"])
    shared = generator.standard_normal(subjects)
    if choices.clusters:
        shared = shared[columns["clinic"]]
    # The squares of the four loadings add up to 1.
    lasting = 0.3 * shared + 0.6 * columns["age"] + 0.55 * generator.standard_normal(subjects)
    latent = lasting[:, None] + np.sqrt(0.2475) * generator.standard_normal((subjects, WAVES))

    # Those outside a subgroup differ from those in it, and the mean model is true of the latter.
    start = _EVENT_INTERCEPT if choices.schedule == "event" else INTERCEPTS[choices.family]
    is_other_sex = (columns["female"] == 0) & (choices.subgroup == "women")
    starts = start + ARM_EFFECT * columns["x"] - 0.7 * is_other_sex - 0.9 * columns["below"]

    marker = draw_entry_marker(choices.family, starts, generator) if choices.marker == "at entry" else None
    y = responses_at(choices.family, starts, latent, marker)
    # The score is a cheap guide to whichever variable is expensive.
    signal = 2.0 * columns["x"][:, None] if choices.samples_visits else severity(choices.family, y)
    drawn = {"y": y, "score": signal + generator.standard_normal(y.shape)}
    if choices.samples_visits:
        marker = (generator.random(y.shape) < marker_chance(choices.family, y)).astype(int)
    return drawn if marker is None else drawn | {"z": marker}


def _draw_follow_up(choices: Choices, columns: Columns, generator: np.random.Generator) -> Columns:
    y = columns["y"]
    first, last = draw_schedule(choices, y, columns["x"], generator)
    seen = draw_visits(choices, y, columns["x"], columns["female"], (first, last), generator)
    waves = np.arange(WAVES)
    due = (first[:, None] <= waves) & (waves <= last[:, None])
    if choices.schedule == "event":
        # A register gives the deaths of those who left, but nobody learns of their events.
        last = np.where((seen & (y == 1)).any(axis=1), last, WAVES - 1)
    return {"first": first, "last": last, "due": due, "seen": seen}


def _draw_later_marker(choices: Choices, columns: Columns, generator: np.random.Generator) -> np.ndarray:
    """Whether the subject became a case while they were followed."""
    y = columns["y"]
    is_case = y == 1
    if choices.schedule != "event":
        is_case = generator.random(y.shape) < special.expit(-2.8 + 1.2 * severity(choices.family, y))
    return (is_case & columns["seen"]).any(axis=1).astype(int)


def _draw_sample(choices: Choices, columns: Columns, generator: np.random.Generator) -> Columns:
    subjects = len(columns["id"])
    z = columns["z"].reshape(subjects, -1)  # one column if subjects are sampled, and one for each wave if visits are
    age = columns["age"][:, None]
    survey_chance = np.where(age > 0, 0.9, 0.45) if choices.survey else np.ones_like(age)
    surveyed = generator.random(age.shape) < survey_chance
    invited = surveyed & (generator.random(z.shape) < SAMPLING_CHANCES[z])

    complete = np.ones(z.shape, dtype=bool)
    if choices.nonresponse != "none":
        log_odds = _REPLY_LOG_ODDS[z] - 0.7 * age * (choices.nonresponse == "by age")
        complete = generator.random(z.shape) < special.expit(log_odds)

    replied = complete
    assayed = np.ones(z.shape, dtype=bool)
    if choices.missing == "for a subject":
        # Half of the incomplete did reply, and their specimen was lost.
        replied = complete | (generator.random(z.shape) < 0.5)
        assayed = complete
    elif choices.missing == "at a visit":
        is_first = np.arange(WAVES) == columns["first"][:, None]
        assayed = is_first | (generator.random((subjects, WAVES)) < 0.8)
    return {
        "surveyed": surveyed,
        "survey_weight": 1 / survey_chance,
        "invited": invited,
        "replied": invited & replied,
        "assayed": assayed,
    }
