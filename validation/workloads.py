"""The samples and the model that the benchmarks fit: the paper's Section 4.1, with a continuous covariate added."""

from functools import cache
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from pysor import simulate
from validation.scenarios import COUNT_COEFS, COUNT_MARKER, COUNT_TERMS

FAMILIES = ("binomial", "poisson", "negative_binomial", "normal", "gamma", "inverse_gaussian")
FORMULAS = {
    "y_formula": "y ~ x1 * time + u",
    "w1_formula": f"z ~ {COUNT_TERMS} + u",
    "w2_formula": f"~ {COUNT_TERMS} + u",
}
MILLION_ROWS = 182_000  # subjects
FEWEST_VISITS, MOST_VISITS = 3, 8
DESCRIPTION = f"""The data follow the design of the paper's Section 4.1, with a continuous covariate in each formula
    and about 5.5 rows a subject, so {MILLION_ROWS:,} subjects are a million rows. Unless a row says otherwise, the
    correlation is exchangeable and the support is automatic. Every fit has data that it has not seen."""

_LARGEST_DRAW = 5000  # subjects; a larger sample is resampled from this many
_NOT_IN_R = ("negative_binomial", "gamma", "inverse_gaussian")
_MARKER_THRESHOLDS = {"normal": "> -0.6", "gamma": "> 0.35", "inverse_gaussian": "> 0.35"}
_jitter_seeds = count(1)


def model(family: str, **changes: Any) -> dict[str, Any]:
    """Return the arguments of `sor` for a family's samples, all but `data`."""
    link = "log" if family in _NOT_IN_R else None
    common = {"id": "id", "pi1_pi0_ratio": "ratio", "CORSTR": "exchangeable"}
    return FORMULAS | common | {"family": family, "link": link} | changes


@cache
def _population(family: str, fewest_visits: int) -> simulate.Population:
    people = simulate.panel(20_000, range(fewest_visits, MOST_VISITS + 1), x1=0.15)
    people["u"] = np.random.default_rng(0).normal(size=len(people))
    marker = COUNT_MARKER.replace(">= 1", _MARKER_THRESHOLDS.get(family, ">= 1"))
    options: dict[str, Any] = {"link": "log", "dispersion": 0.5} if family in _NOT_IN_R else {}
    return simulate.Population(
        people, FORMULAS["y_formula"], [*COUNT_COEFS, 0.1], family=family, correlation=0.5, marker=marker, **options
    )


def fresh_sample(family: str, subjects: int, draw: int, fewest_visits: int = FEWEST_VISITS) -> pd.DataFrame:
    """Return a sample that nothing has seen, in which no two rows are alike.

    Samples with the same `draw` differ only by a jitter of the covariate, so they are equally hard to fit.
    """
    design = simulate.AVS(min(subjects, _LARGEST_DRAW))
    data = design.draw(_population(family, fewest_visits), np.random.default_rng([draw, 1]))
    if subjects > _LARGEST_DRAW:
        data = _resampled(data, subjects, np.random.default_rng([draw, 2]))
    jitter = np.random.default_rng(next(_jitter_seeds)).normal(0, 0.01, len(data))
    return data.assign(u=data["u"] + jitter)


def leaving_sample(subjects: int, log_odds: float, draw: int) -> pd.DataFrame:
    """Return counts whose subjects leave by their last one, each for themselves.

    In `fresh_sample` the copies of a subject leave together, which a large sample's check would take for a pattern.
    """
    data = fresh_sample("poisson", subjects, draw, MOST_VISITS)
    y, remaining = data["y"].to_numpy().reshape(-1, MOST_VISITS)[:, :-1], MOST_VISITS - np.arange(MOST_VISITS - 1)
    chance = np.where(remaining <= MOST_VISITS - FEWEST_VISITS + 1, 1 / remaining, 0) * np.exp(log_odds * (y > 0))
    stays = np.random.default_rng([draw, 3]).random(y.shape) > chance
    return data[np.column_stack([np.ones(len(y)), stays.cumprod(axis=1)]).ravel() == 1].reset_index(drop=True)


def sample_with_waves(subjects: int, waves: int, draw: int) -> pd.DataFrame:
    """Return normal responses. At any number of waves, about half of the subjects leave, and many miss some visits."""
    generator = np.random.default_rng([draw, 4])
    subject, wave = np.indices((subjects, waves))
    level, noise_of_marker = generator.normal(size=(2, subjects, 1))
    x = subject % 2
    y = level + 0.5 * x + wave / waves + generator.normal(size=wave.shape)
    z = np.broadcast_to(level + noise_of_marker > 0, wave.shape)
    stays = generator.random(wave.shape) > (0.5 + 0.5 * (y > 1)) / waves
    has_stayed = np.column_stack([np.ones(subjects), stays[:, :-1].cumprod(axis=1)]) == 1
    comes = (generator.random(wave.shape) > 0.05 + 0.1 * (y[:, :1] > 0)) | (wave == 0)
    columns = {"id": subject, "wave": wave, "x": x, "y": y, "z": 1 * z}
    return pd.DataFrame({name: values[has_stayed & comes] for name, values in columns.items()})


def _resampled(data: pd.DataFrame, subjects: int, generator: np.random.Generator) -> pd.DataFrame:
    starts = np.flatnonzero(data["time"] == 0)
    # Every size repeats one resample, as a near-singular correlation makes the work differ between resamples.
    chosen = np.resize(generator.integers(len(starts), size=MILLION_ROWS // 10), subjects)
    sizes = np.diff(starts, append=len(data))[chosen]
    new_starts = np.cumsum(sizes) - sizes
    rows = np.arange(sizes.sum()) + np.repeat(starts[chosen] - new_starts, sizes)
    return data.take(rows).reset_index(drop=True).assign(id=np.repeat(np.arange(subjects), sizes))
