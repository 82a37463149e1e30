"""What the user of a generated study holds: the frames, and the calls that they might write."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from validation.generated.attendance import DROPOUT_FORMULAS, MISSED_FORMULAS
from validation.generated.choices import Choices, choose
from validation.generated.labels import times_of_death, wave_labels
from validation.generated.population import SAMPLING_CHANCES, draw_population
from validation.generated.responses import WAVES

Call = dict[str, Any]

_SUBGROUPS = {"none": [], "women": ["female == 1"], "working visits": ["working == 1"]}
_ALWAYS_RECORDED = ["id", "time", "y", "x", "z", "female", "age", "working", "clinic", "score", "invited"]


@dataclass(frozen=True)
class Study:
    """A population, and the keyword arguments of `pysor.sor` for its sample.

    The same population can be shown in another way, as by `replace(study, choices=replace(choices, labels="text"))`.
    """

    choices: Choices
    population: pd.DataFrame

    @property
    def covariates(self) -> list[str]:
        return ["x", "time"] if self.choices.missing == "none" else ["x", "time", "assay"]

    @property
    def auxiliary_formula(self) -> str:
        """An intercept for each arm at each wave. A stray visit is too rare to have one."""
        if self.choices.schedule == "arms end apart":
            # An interaction would have empty columns for the waves that one arm lacks.
            return f"z ~ factor({WAVES} * x + time)"
        return f"z ~ x * factor(pmin(time, {WAVES - 1}))"

    @property
    def subset(self) -> str | None:
        """The subgroup, as a condition that R and pandas read alike."""
        conditions = _SUBGROUPS[self.choices.subgroup] + ["below == 0"] * (self.choices.missing == "below a limit")
        return " & ".join(conditions) or None

    @property
    def last_wave(self) -> Any:
        if not self.choices.all_due_at_the_end:
            return "last_due"
        return pd.Series(wave_labels(self.choices.labels, [WAVES - 1])).tolist()[0]

    @property
    def sampled(self) -> str | bool:
        return "invited" if self.choices.has_cohort else True

    def design_only(self) -> Call:
        """The model and the design, with nothing about what went wrong afterwards."""
        choices = self.choices
        call = {
            "y_formula": f"y ~ {' + '.join(self.covariates)}",
            "w1_formula": self.auxiliary_formula,
            "w2_formula": "~ I(time > 0)",
            "id": "id",
            "family": choices.family,
            "method": choices.method,
            "subset": self.subset,
            "cluster": "clinic" if choices.clusters else None,
            "weights": "survey_weight" if choices.survey else None,
        }
        return _given(call) | self._design

    def with_waves(self) -> Call:
        return self.design_only() | {"waves": "visit"}

    def with_last_wave(self) -> Call:
        return self.with_waves() | {"last_wave": self.last_wave}

    def declared(self) -> Call:
        """The call that says how the study ran."""
        choices = self.choices
        needs_sampled = not choices.all_chosen_have_data or choices.survey
        needs_last_wave = choices.schedule not in ("equal", "late entry")
        declarations = {
            "sampled": self.sampled if needs_sampled or choices.says_everything else None,
            "nonresponse": "~ age" if choices.nonresponse == "by age" else None,
            "last_wave": self.last_wave if needs_last_wave or choices.says_everything else None,
            "dropout": DROPOUT_FORMULAS[choices.leaving],
            "missed": MISSED_FORMULAS[choices.gaps],
        }
        if choices.missing == "for a subject" and choices.nonresponse == "by cell":
            # This says that the assay is not missing for its own size.
            declarations["nonresponse"] = "~ 1"
        return self.with_waves() | _given(declarations)

    @cached_property
    def visits(self) -> pd.DataFrame:
        """The population's rows for every visit that the cohort made."""
        visits = self.population[self.population["seen"] & self.population["surveyed"]]
        if self.choices.schedule == "stray visit":
            stray = visits[visits["replied"] & (visits["time"] == WAVES - 1)].head(1).assign(time=WAVES)
            visits = pd.concat([visits, stray]).sort_values(["id", "time"])
        return visits.reset_index(drop=True)

    def as_recorded(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows of the population as the study's files would have them, if these rows were measured."""
        choices = self.choices
        recorded = rows[_ALWAYS_RECORDED].astype({"invited": int})
        recorded["visit"] = wave_labels(choices.labels, rows["time"])
        if not choices.all_due_at_the_end:
            label = times_of_death if choices.schedule == "death" else wave_labels
            recorded["last_due"] = label(choices.labels, rows["last"])
        if choices.missing != "none":
            recorded["assay"] = rows["assay"].where(rows["assayed"] & (rows["below"] == 0))
        if choices.missing == "below a limit":
            recorded["below"] = rows["below"]
        if choices.survey:
            recorded["survey_weight"] = rows["survey_weight"]
        if choices.design == "column":
            recorded["chance"] = SAMPLING_CHANCES[rows["z"]]
        return recorded

    @cached_property
    def _design(self) -> Call:
        """The frames, and the argument that says how the sample was drawn."""
        choices = self.choices
        visits = self.visits if choices.has_cohort else self.visits[self.visits["invited"]]
        frame = self.as_recorded(visits)
        # Where visits are sampled, the cohort must have the response for the model of leaving.
        expensive = [name for name in ("x" if choices.samples_visits else "y", "assay", "below") if name in frame]
        frame = frame.assign(**{name: frame[name].where(visits["replied"]) for name in expensive})
        if choices.design == "one frame":
            return {"data": frame, "cohort": frame, "calibrate": "~ score"}
        if choices.design == "two frames":
            return {"data": frame[visits["replied"]], "cohort": frame.drop(columns=expensive), "calibrate": "~ score"}
        if not choices.samples_visits:
            # One row is all that there is of a subject who never replied.
            frame = frame[visits["replied"] | (visits["time"] == visits["first"])]
        return {"data": frame.drop(columns="invited")} | self._design_without_cohort()

    def _design_without_cohort(self) -> Call:
        design = self.choices.design
        if design == "ratio":
            return {"pi1_pi0_ratio": float(SAMPLING_CHANCES[1] / SAMPLING_CHANCES[0])}
        if design == "column":
            return {"sampling": "chance"}
        if design == "probability":
            return {"sampling": {"z": [0, 1], "probability": SAMPLING_CHANCES.tolist()}}
        units = self.visits if self.choices.samples_visits else self.visits.drop_duplicates("id")
        z = units["z"]
        if design == "count":
            return {"sampling": {"z": [0, 1], "count": np.bincount(z).tolist()}}
        # A prevalence is the population's, and a survey's own share is not that.
        prevalence = np.average(z, weights=units["survey_weight"]) if self.choices.survey else z.mean()
        return {"sampling": {"prevalence": [float(prevalence)], "se": [float(z.sem())]}}


def _given(arguments: Call) -> Call:
    return {name: value for name, value in arguments.items() if value is not None}


def draw_study(choices: Choices, subjects: int, generator: np.random.Generator) -> Study:
    return Study(choices, draw_population(choices, subjects, generator))


def make_study(seed: int, subjects: int) -> Study:
    """The study of this seed. Its choices are the same at every size."""
    return draw_study(choose(seed), subjects, np.random.default_rng([seed, 1]))
