"""Generated cohorts with a known truth, sampled from risk sets, by subcohort or by clinic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

RATE_MODEL = {"y_formula": "event ~ marker + age + offset(log(years))", "id": "id", "family": "poisson"}
RATE_TRUTH = {"(Intercept)": -4.5, "marker": 0.5, "age": 0.4}
CLINIC_MODEL = {"y_formula": "y ~ x + urban", "id": "id", "cluster": "clinic", "family": "normal"}
CLINIC_TRUTH = {"(Intercept)": 1.0, "x": 0.4, "urban": 0.3}


@dataclass(frozen=True)
class Study:
    """`draw` gives the arguments of `sor`, but for the method. `truth` has the population's coefficients."""

    draw: Callable[[np.random.Generator], dict[str, Any]]
    truth: dict[str, float]


def followed_cohort(generator: np.random.Generator, size: int = 4000) -> pd.DataFrame:
    """Constant hazards, and follow-up that is shorter for the old. `proxy` is a cheap measure of the marker."""
    age = generator.normal(size=size)
    marker = 0.3 * age + generator.normal(size=size)
    rate = np.exp(RATE_TRUTH["(Intercept)"] + RATE_TRUTH["marker"] * marker + RATE_TRUTH["age"] * age)
    onset = generator.exponential(1 / rate)
    end = np.minimum(0.5 + generator.exponential(6 * np.exp(-0.4 * age)), 10)
    people = pd.DataFrame({"id": np.arange(size), "age": age, "marker": marker})
    proxy = marker + 0.6 * generator.normal(size=size)
    return people.assign(proxy=proxy, years=np.minimum(onset, end), event=1 * (onset < end))


def with_risk_set_controls(people: pd.DataFrame, generator: np.random.Generator, controls: int = 2) -> pd.DataFrame:
    """`chosen` marks the cases and their controls, and `p` is Samuelsen's chance of ever being chosen."""
    people = people.sort_values("years", ascending=False, ignore_index=True)
    chosen = people.event.to_numpy() == 1
    never = np.ones(len(people))
    for case in np.flatnonzero(people.event).tolist():
        # Those above a case were followed for longer, and so are its risk set.
        chosen[generator.choice(case, min(controls, case), replace=False)] = True
        never[:case] *= 1 - min(controls / max(case, 1), 1)
    return people.assign(chosen=chosen, p=np.where(people.event == 1, 1, 1 - never))


def _measured(people: pd.DataFrame, has_data: Any, expensive: str = "marker") -> dict[str, Any]:
    study = people.assign(**{expensive: people[expensive].where(has_data)})
    return {"data": study, "cohort": study}


def _nested(generator: np.random.Generator) -> pd.DataFrame:
    people = with_risk_set_controls(followed_cohort(generator), generator)
    return people[people.p > 0]  # a handful left before the first event


def nested_case_control(generator: np.random.Generator) -> dict[str, Any]:
    people = _nested(generator)
    design = {"w1_formula": "event ~ 1", "sampling": "p", "calibrate": "~ proxy"}
    return RATE_MODEL | design | _measured(people, people.chosen)


def nested_with_lost_specimens(generator: np.random.Generator) -> dict[str, Any]:
    people = _nested(generator)
    is_kept = generator.random(len(people)) < special.expit(1.5 - 0.8 * people.proxy + people.event)
    design = {"w1_formula": "event ~ 1", "sampling": "p", "calibrate": "~ ."}
    design |= {"sampled": "chosen", "nonresponse": "~ proxy"}
    return RATE_MODEL | design | _measured(people, people.chosen & is_kept)


def nested_taken_as_even(generator: np.random.Generator) -> dict[str, Any]:
    """A wrong analysis, which gives every control the same weight."""
    return nested_case_control(generator) | {"sampling": None}


def case_cohort(generator: np.random.Generator) -> dict[str, Any]:
    people = followed_cohort(generator)
    chosen = (people.event == 1) | (generator.random(len(people)) < 0.12)
    return RATE_MODEL | {"w1_formula": "event ~ 1", "calibrate": "~ proxy"} | _measured(people, chosen)


def validation_sample(generator: np.random.Generator) -> dict[str, Any]:
    """Sampled by the event and by a high proxy."""
    people = followed_cohort(generator).assign(high=lambda d: 1 * (d.proxy > 1))
    chosen = generator.random(len(people)) < np.where(people.event == 1, 0.6, 0.06 + 0.14 * people.high)
    design = {"w1_formula": "high ~ 1", "strata": "~ event", "calibrate": "~ proxy"}
    return RATE_MODEL | design | _measured(people, chosen)


def clinic_cohort(generator: np.random.Generator, clinics: int, sizes: tuple[int, int]) -> pd.DataFrame:
    """Clinics differ in their level, their slope and their patients. Ten columns describe them, and predict nothing."""
    clinic = np.repeat(np.arange(clinics), generator.integers(*sizes, clinics))
    level, slope, usual_x = generator.normal(size=(3, clinics))[:, clinic]
    urban = generator.integers(2, size=clinics)[clinic]
    x = 0.5 * usual_x + generator.normal(size=len(clinic))
    mean = CLINIC_TRUTH["(Intercept)"] + CLINIC_TRUTH["x"] * x + CLINIC_TRUTH["urban"] * urban
    y = mean + 0.5 * level + 0.1 * slope * x + generator.normal(size=len(clinic))
    people = pd.DataFrame({"id": np.arange(len(y)), "clinic": clinic, "urban": urban, "x": x, "y": y})
    useless = {f"trait{k}": generator.normal(size=clinics)[clinic] for k in range(10)}
    return people.assign(record=y + generator.normal(size=len(y)), **useless)


def sampled_clinics(generator: np.random.Generator) -> dict[str, Any]:
    """Thirty clinics from the fifth with the highest records, and thirty from the rest."""
    people = clinic_cohort(generator, 300, (10, 30))
    records = people.groupby("clinic").record.mean()
    is_high = (records > records.quantile(0.8)).to_numpy()
    drawn = [generator.choice(np.flatnonzero(is_high == level), 30, replace=False) for level in (False, True)]
    people["high"] = 1 * is_high[people.clinic]
    design = {"w1_formula": "high ~ 1", "calibrate": "~ .", "cov_type": "bias_reduced"}
    return CLINIC_MODEL | design | _measured(people, people.clinic.isin(np.concatenate(drawn)), "y")


def within_clinics(generator: np.random.Generator, clinics: int = 30) -> dict[str, Any]:
    """Patients are sampled by their record. A clinic's level goes with its patients' x, so only its term removes it."""
    people = clinic_cohort(generator, clinics, (150, 250))
    people["y"] += people.groupby("clinic").x.transform("mean")
    people["high"] = 1 * (people.record > 2.5)
    chosen = generator.random(len(people)) < np.where(people.high == 1, 0.6, 0.25)
    design = {"y_formula": "y ~ x + factor(clinic)", "w1_formula": "high ~ 1", "calibrate": "~ record"}
    return CLINIC_MODEL | design | _measured(people, chosen, "y")


STUDIES = {
    "Nested case-control": Study(nested_case_control, RATE_TRUTH),
    "The same, with lost specimens": Study(nested_with_lost_specimens, RATE_TRUTH),
    "Case-cohort": Study(case_cohort, RATE_TRUTH),
    "A validation sample": Study(validation_sample, RATE_TRUTH),
    "60 whole clinics of 300": Study(sampled_clinics, CLINIC_TRUTH),
    "A term for each of 30 clinics": Study(within_clinics, {"x": CLINIC_TRUTH["x"]}),
}
DOUBTFUL_STUDIES = {
    "Controls from risk sets, taken as drawn evenly": Study(nested_taken_as_even, RATE_TRUTH),
}
