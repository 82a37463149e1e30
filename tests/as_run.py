"""A study in which everything goes wrong at once, with its truth, and the call that declares it all."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import pysor

WAVES = 5
TRUTH = np.array([0.0, 0.5, 0.1])
CHANCES = np.array([0.2, 0.7])
DECLARED = {
    "sampled": "invited",
    "nonresponse": "~ age",
    "waves": "time",
    "last_wave": "last_due",
    "dropout": "~ y + x",
    "missed": "~ baseline(y)",
}


@cache
def _population(subjects, seed):
    rng = np.random.default_rng(seed)
    time = np.arange(WAVES)
    x = rng.binomial(1, 0.5, (subjects, 1))
    level = rng.standard_normal((subjects, 1))
    y = TRUTH[1] * x + TRUTH[2] * time + 0.7 * level + 0.7 * rng.standard_normal((subjects, WAVES))
    age = 0.6 * level + 0.8 * rng.standard_normal((subjects, 1))
    z = rng.binomial(1, expit(-1.5 + y[:, :1]))
    invited = rng.random((subjects, 1)) < CHANCES[z]
    replied = invited & (rng.random((subjects, 1)) < expit(1.5 - 0.7 * z - 0.8 * age))
    last_due = rng.integers(3, WAVES, (subjects, 1))

    seen = np.zeros((subjects, WAVES), dtype=bool)
    seen[:, 0] = True
    comes_back = rng.random(subjects) < expit(2.2 - 0.7 * y[:, 0])
    for wave in time[1:]:
        is_due = wave <= last_due[:, 0]
        comes = (wave == last_due[:, 0]) | (rng.random(subjects) < expit(1.5 - 0.6 * y[:, 0]))
        seen[:, wave] = comes_back & is_due & comes
        comes_back = np.where(seen[:, wave], rng.random(subjects) < expit(2.2 - 0.7 * y[:, wave]), comes_back)
    subject = np.arange(subjects)[:, None]
    columns = {"id": subject, "time": time, "y": y, "x": x, "age": age, "z": z, "clinic": subject % 60}
    columns |= {"invited": 1 * invited, "replied": replied, "last_due": last_due, "seen": seen}
    return pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})


def population(subjects=1200, seed=1):
    return _population(subjects, seed).copy()


def recorded(subjects=1200, seed=1):
    """The visits that the cohort made. Only those who replied have their responses."""
    visits = population(subjects, seed).query("seen").reset_index(drop=True)
    return visits.assign(y=visits.y.where(visits.replied)).drop(columns=["seen", "replied"])


def declared(frame, **changes):
    model = {"y_formula": "y ~ x + time", "w1_formula": "z ~ x + time", "w2_formula": "~ I(time > 0)", "id": "id"}
    model |= {"family": "normal", "method": "ipw", "data": frame, "cohort": frame, "progress": False}
    return pysor.sor(**model | DECLARED | changes)
