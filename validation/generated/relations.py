"""Relations that must hold to rounding: two ways of saying the same thing give the same numbers."""

import ast
import pickle
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pysor
from validation.generated.choices import AXES
from validation.generated.judging import Verdict, converged_fit, faults_verdict, verdict_of
from validation.generated.study import Call, Study
from validation.generated.truth import plain_fit

TOLERANCE = 1e-4  # standard errors


def differences(what: str, first: Any, second: Any, standard_errors: Any) -> Iterator[str]:
    gap = np.max(np.abs(np.asarray(first) - np.asarray(second)) / np.asarray(standard_errors))
    if not gap <= TOLERANCE:
        yield f"the {what} differ by {gap:.2g} standard errors"


def _fit_differences(first: Any, second: Any) -> Iterator[str]:
    yield from differences("estimates", first.coefs, second.coefs, first.se_coefs)
    yield from differences("standard errors", first.se_coefs, second.se_coefs, first.se_coefs)


def _means_differences(first: pd.DataFrame, second: pd.DataFrame) -> Iterator[str]:
    yield from differences("means", first["estimate"], second["estimate"], first["std_error"])
    yield from differences("means' standard errors", first["std_error"], second["std_error"], first["std_error"])


def _with_frames(call: Call, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Call:
    data = change(call["data"])
    if "cohort" not in call:
        return call | {"data": data}
    return call | {"data": data, "cohort": data if call["cohort"] is call["data"] else change(call["cohort"])}


def _without(call: Call, *names: str) -> Call:
    return {name: value for name, value in call.items() if name not in names}


def _shuffled(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sample(frac=1, random_state=len(frame))


def _relabelled(frame: pd.DataFrame) -> pd.DataFrame:
    # Text that is read backwards sorts in another order.
    return frame.assign(id=[f"{number:07d}"[::-1] + "s" for number in frame["id"]], clinic=-frame["clinic"])


class Relations:
    """The relations that apply to one study. Nearly all compare its declared call with another."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.choices = study.choices
        self.call = study.declared()

    def tests(self) -> dict[str, Callable[[], Verdict]]:
        calls = dict(self._other_frames()) | dict(self._other_designs()) | dict(self._other_arguments())
        tests: dict[str, Callable[[], Verdict]] = {name: partial(self._same, call) for name, call in calls.items()}
        return tests | {
            "a census": self._census,
            "the printed call": lambda: self._same(self._printed_call()),
            "saved": self._saved,
            "pickled": lambda: faults_verdict(_fit_differences(self._fit, pickle.loads(pickle.dumps(self._fit)))),
            "a refit by IPW": self._refit,
        }

    @cached_property
    def _fit(self) -> pysor.SORResult:
        return converged_fit(self.call)

    @cached_property
    def _means(self) -> pd.DataFrame:
        return self._fit.marginal_means(by="x").tidy()

    def _same(self, call: Call) -> Verdict:
        means = self._means
        other = converged_fit(call)
        faults = [*_fit_differences(self._fit, other), *_means_differences(means, other.marginal_means(by="x").tidy())]
        return faults_verdict(faults)

    def _shown_as(self, **changes: Any) -> Call:
        return replace(self.study, choices=replace(self.choices, **changes)).declared()

    def _other_frames(self) -> Iterator[tuple[str, Call]]:
        choices = self.choices
        call = self.call
        yield "the order of rows", _with_frames(call, _shuffled)
        yield "relabelled ids", _with_frames(call, _relabelled)
        kinds = AXES["labels"]
        yield "wave labels", self._shown_as(labels=kinds[kinds.index(choices.labels) - 1])
        if choices.method == "calibrated" or "nonresponse" in call:
            rescaled = _with_frames(call, lambda rows: rows.assign(score=50 + 10 * rows["score"], age=9 * rows["age"]))
            yield "the units of other columns", rescaled
        # The stray visit is one more row of the cohort, and calibration learns from those.
        if choices.schedule == "stray visit" and choices.method != "calibrated":
            yield "no stray visit", self._shown_as(schedule="equal") | {"last_wave": self.study.last_wave}
        if (choices.leaving != "none" or choices.gaps != "none") and not choices.samples_visits:
            yield "missed visits as empty rows", self._with_empty_rows()

    def _with_empty_rows(self) -> Call:
        # One frame is also the cohort, whose visits calibration counts. Two frames keep those as they are.
        call = self._shown_as(design="two frames") if self.choices.design == "one frame" else self.call
        population = self.study.population
        absent = population[population["replied"] & population["due"] & ~population["seen"]]
        empty = self.study.as_recorded(absent).assign(y=np.nan)[call["data"].columns]
        return call | {"data": pd.concat([call["data"], empty], ignore_index=True)}

    def _other_designs(self) -> Iterator[tuple[str, Call]]:
        choices = self.choices
        if choices.has_cohort:
            other = "one frame" if choices.design == "two frames" else "two frames"
            yield "one frame against two", self._shown_as(design=other)
        if choices.has_cohort:
            one_frame = self._shown_as(design="one frame")
            yield "a copy of the data as the cohort", one_frame | {"cohort": one_frame["data"].copy()}
        if choices.has_cohort and choices.method != "calibrated" and not choices.samples_visits:
            two_frames = self._shown_as(design="two frames")
            yield "a cohort with one row each", two_frames | {"cohort": two_frames["cohort"].drop_duplicates("id")}
        if choices.design == "count" and not (choices.clusters or choices.samples_visits):
            yield "counts against a cohort", self._shown_as(design="two frames")
        if choices.design in ("ratio", "column"):
            yield "a table of probabilities", self._shown_as(design="probability")

    def _other_arguments(self) -> Iterator[tuple[str, Call]]:
        choices = self.choices
        call = self.call
        data = call["data"]
        weights = data["survey_weight"].to_numpy() if choices.survey else np.ones(len(data))
        if choices.survey:
            heavier = _with_frames(call, lambda rows: rows.assign(survey_weight=7 * rows["survey_weight"]))
            yield "a common factor in the weights", heavier
        if self.study.subset is None:
            yield "a subset of everyone", call | {"subset": "time >= 0"}
        else:
            inside = data.eval(self.study.subset).to_numpy()
            # One vector cannot say which of two conditions a row fails, and so whether its assay has a meaning.
            if choices.missing != "below a limit" or choices.subgroup == "none":
                yield "subset as a vector", call | {"subset": inside}
            if choices.missing != "below a limit" and not self._uses_the_first_phase:
                yield "subset as weights", _without(call, "subset") | {"weights": weights * inside}
        if not choices.clusters and choices.design not in ("count", "prevalence"):
            yield "a cluster for each subject", call | {"cluster": "id", "t_reference": False}

        knows_counts = choices.has_cohort or choices.design == "count"
        changes_the_fit = choices.missing == "below a limit" or self._uses_the_first_phase
        if knows_counts and "nonresponse" not in call and not changes_the_fit:
            plain = _without(call, "sampled")
            yield "sampled alone", plain if "sampled" in call else plain | {"sampled": self.study.sampled}
        if choices.nonresponse == "by cell" and "nonresponse" not in call:
            yield "nonresponse by cell alone", call | {"nonresponse": "~ 1"}
        if choices.schedule in ("equal", "late entry"):
            plain = _without(call, "last_wave")
            yield "last_wave at the largest wave", plain if "last_wave" in call else self._with_last_wave(plain)
        if "missed" in call and "dropout" not in call:
            yield "dropout with the terms of missed", call | {"dropout": call["missed"]}
        if choices.leaving == choices.gaps == "none" and not choices.samples_visits:
            yield "dropout where nobody leaves", call | {"dropout": "~ x"}

    @property
    def _uses_the_first_phase(self) -> bool:
        """Only `sampled` makes them the weights of a first phase, and a weight of 0 in their place loses them."""
        models_follow_up = "dropout" in self.call or "missed" in self.call
        return self.choices.survey and (models_follow_up or self.choices.method == "calibrated")

    def _with_last_wave(self, call: Call) -> Call:
        return call | {"last_wave": self.study.last_wave}

    def _census(self) -> Verdict:
        """Where the whole cohort is measured, every method is the plain GLM."""
        study = self.study
        rows = study.visits[study.visits["due"]]
        model = _without(study.with_waves(), "pi1_pi0_ratio", "sampling", "weights")
        frame = rows.assign(visit=rows["time"])
        fit = converged_fit(model | {"data": frame, "cohort": frame})
        plain = plain_fit(self.choices.family, study.covariates, rows.query(study.subset) if study.subset else rows)
        return faults_verdict(differences("estimates", fit.coefs, plain.coefficients, fit.se_coefs))

    def _printed_call(self) -> Call:
        """The call as the fit prints it, with the user's own objects where it only describes them."""
        printed = ast.parse(re.sub(r"(?<==)<[^>]*>", "described", self._fit.call), mode="eval").body
        assert isinstance(printed, ast.Call)
        nodes = dict(zip(("y_formula", "w1_formula", "w2_formula"), printed.args, strict=False))
        nodes |= {str(keyword.arg): keyword.value for keyword in printed.keywords}
        return {name: node.value if isinstance(node, ast.Constant) else self.call[name] for name, node in nodes.items()}

    def _saved(self) -> Verdict:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "fit.json"
            self._fit.save(path)
            return faults_verdict(_fit_differences(self._fit, pysor.load(path)))

    def _refit(self) -> Verdict:
        return faults_verdict(_fit_differences(self._fit.ipw(), converged_fit(self.call | {"method": "ipw"})))


def judge_relations(study: Study) -> Iterator[tuple[str, Verdict]]:
    for name, test in Relations(study).tests().items():
        yield name, verdict_of(test)
