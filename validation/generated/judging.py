"""Judging a study's fits by the truth."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

import pysor
from validation.generated.flow import stage_faults, wave_faults
from validation.generated.responses import WAVES
from validation.generated.study import Call, Study
from validation.generated.truth import truth_of

TOO_FAR = 4  # standard errors from the truth
CLEARLY_FURTHER = 3  # standard errors further from the truth than the user's own fit

# In these schedules, no rows can tell one who is no longer due from one who left.
_LOOKS_LIKE_LEAVING = ("death", "staggered ends")


@dataclass(frozen=True)
class Verdict:
    """The result of one test of one study.

    Attributes:
        fault: What is wrong, or nothing if the test passed.
        distance: The largest distance from the truth, in standard errors, where the test has one.
        is_excused: Whether the fit is wrong, and passes only for the warning that it carries.
    """

    fault: str = ""
    distance: float = np.nan
    is_excused: bool = False

    def __str__(self) -> str:
        if self.fault:
            return f"FAILS: {self.fault}"
        outcome = "passes for its warning" if self.is_excused else "passes"
        return outcome if np.isnan(self.distance) else f"{outcome}, at {self.distance:.1f} standard errors"


def verdict_of(test: Callable[[], Verdict]) -> Verdict:
    """Run a test with pysor's warnings silenced. Every study is valid, so any error is a fault of that study's fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pysor.SORWarning)
        try:
            return test()
        except Exception as error:
            return Verdict(f"{type(error).__name__}: {error}")


def faults_verdict(faults: Iterable[str]) -> Verdict:
    return Verdict("; ".join(faults))


def converged_fit(call: Call) -> pysor.SORResult:
    fit = pysor.sor(**call)
    if not fit.converged:
        raise pysor.SORError("The fit did not converge.")
    return fit


def warnings_of(call: Call) -> list[str]:
    """All that a user would be told on making this call. A refusal counts too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            converged_fit(call)
        except pysor.SORError as error:
            return [f"Refused, {error}"]
    return [str(warning.message) for warning in caught]


def distance_verdict(estimates: Any, standard_errors: Any, truth: np.ndarray) -> Verdict:
    distances = np.abs(np.asarray(estimates) - truth) / np.asarray(standard_errors)
    distance = float(distances.max())
    if distance <= TOO_FAR:
        return Verdict(distance=distance)
    worst = distances.argmax()
    found = f"{np.asarray(estimates)[worst]:.3f} is {distance:.1f} standard errors from the true {truth[worst]:.3f}"
    return Verdict(found, distance)


class Judge:
    """The tests of one study. They share its truth and its declared fit."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.truth = truth_of(study)

    @cached_property
    def _declared(self) -> Any:
        return converged_fit(self.study.declared())

    def fit(self) -> Verdict:
        return self._against_truth(self._declared)

    def recommended(self) -> Verdict:
        return self._against_truth(self._declared.check().recommended)

    def marginal_means(self) -> Verdict:
        # The means by arm need the right mix of waves, and those at a time need the right mix of arms.
        times = [0, WAVES - 1]
        tables = [self._declared.marginal_means(by="x").tidy(), self._declared.marginal_means({"time": times}).tidy()]
        return distance_verdict(
            np.concatenate([table["estimate"] for table in tables]),
            np.concatenate([table["std_error"] for table in tables]),
            np.concatenate([self.truth.means_by_arm(), self.truth.means_at(times)]),
        )

    def flow(self) -> Verdict:
        flow = self._declared.flow()
        call = self.study.declared()
        stages = stage_faults(self.study, call, flow.tidy())
        return faults_verdict([*stages, *wave_faults(self.study, call, flow.by_wave)])

    def uncorrected(self) -> Verdict:
        """The fit that ignores all that went wrong. It shows what the judge can see."""
        return self._against_truth(converged_fit(self.study.design_only()))

    def design_only(self) -> Verdict:
        return self._advice(self.study.design_only())

    def with_waves(self) -> Verdict:
        return self._advice(self.study.with_waves())

    def with_last_wave(self) -> Verdict:
        return self._advice(self.study.with_last_wave())

    def _against_truth(self, fit: Any) -> Verdict:
        return distance_verdict(fit.coefs, fit.se_coefs, self.truth.coefficients)

    def _advice(self, call: Call) -> Verdict:
        fit = converged_fit(call)
        return advice_verdict(self.study, call, fit, fit.check().recommended, self.truth.coefficients)


def advice_verdict(study: Study, call: Call, fit: Any, recommended: Any, truth: np.ndarray) -> Verdict:
    """Judge what the check recommends to a user who left something undeclared."""
    verdict = distance_verdict(recommended.coefs, recommended.se_coefs, truth)
    further = np.max((np.abs(recommended.coefs - truth) - np.abs(fit.coefs - truth)) / recommended.se_coefs)
    notes = " ".join(recommended.notes)
    names_last_wave = "last_wave" in notes
    has_waves_alone = "waves" in call and "last_wave" not in call

    if further > CLEARLY_FURTHER:
        if has_waves_alone and names_last_wave and study.choices.schedule in _LOOKS_LIKE_LEAVING:
            return Verdict(distance=verdict.distance, is_excused=True)
        return Verdict(f"{further:.1f} standard errors further from the truth than the user's fit", verdict.distance)
    if not verdict.fault or "last_wave" in call:
        return verdict
    if names_last_wave or (has_waves_alone and re.search(r"\b(dropout|missed) ?=", notes)):
        return Verdict(distance=verdict.distance, is_excused=True)
    return Verdict(f"{verdict.fault}, and no warning names the argument to write", verdict.distance)


Tests = dict[str, Callable[[Judge], Verdict]]

DECLARED_TESTS: Tests = {
    "fit": Judge.fit,
    "recommended": Judge.recommended,
    "marginal means": Judge.marginal_means,
    "flow": Judge.flow,
}
ADVICE_TESTS: Tests = {
    "design only": Judge.design_only,
    "with waves": Judge.with_waves,
    "with last_wave": Judge.with_last_wave,
}


def judge(study: Study, tests: Tests) -> Iterator[tuple[str, Verdict]]:
    of_study = Judge(study)
    for name, test in tests.items():
        yield name, verdict_of(partial(test, of_study))
