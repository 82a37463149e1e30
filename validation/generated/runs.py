"""Judging many seeds, and printing each fault as it is found."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from joblib import Parallel, delayed

from validation.generated.choices import Choices, choose
from validation.generated.judging import ADVICE_TESTS, DECLARED_TESTS, Verdict, judge, warnings_of
from validation.generated.relations import judge_relations
from validation.generated.study import Study, make_study


@dataclass(frozen=True)
class Trial:
    """A set of tests, the size of the population that they run on, and the studies that they apply to."""

    tests: Callable[[Study], Iterable[tuple[str, Verdict]]]
    subjects: int
    applies: Callable[[Choices], bool] = lambda choices: True

    def seeds(self, count: int) -> list[int]:
        return first_seeds(count, self.applies)

    def verdicts(self, seed: int) -> dict[str, Verdict]:
        return dict(self.tests(make_study(seed, self.subjects)))

    def run(self, count: int, jobs: int) -> Iterator[dict[str, Verdict]]:
        seeds = self.seeds(count)
        results = Parallel(jobs, return_as="generator")(delayed(self.verdicts)(seed) for seed in seeds)
        for seed, verdicts in zip(seeds, results, strict=True):
            if faults := [f"  {name}: {verdict.fault}" for name, verdict in verdicts.items() if verdict.fault]:
                print(f"Seed {seed}, {self.subjects:,} subjects ({choose(seed)})", *faults, sep="\n", flush=True)
            yield verdicts


def first_seeds(count: int, applies: Callable[[Choices], bool]) -> list[int]:
    return list(itertools.islice((seed for seed in itertools.count() if applies(choose(seed))), count))


DECLARED = Trial(partial(judge, tests=DECLARED_TESTS), 40_000)
ADVICE = Trial(partial(judge, tests=ADVICE_TESTS), 12_000, lambda choices: choices.all_chosen_have_data)
RELATIONS = Trial(judge_relations, 1_500)
ORDINARY_SIZES = (1_500, 6_000)  # of whom about a fifth are chosen


def warnings_on_a_correct_analysis(seed: int, subjects: int) -> list[str]:
    """The call is declared in full, and has the standard errors that the manual advises for such a study."""
    study = make_study(seed, subjects)
    call = study.declared()
    if subjects == min(ORDINARY_SIZES):
        call |= {"cov_type": "bias_reduced", "t_reference": True}
    if study.choices.family == "normal" and study.choices.method == "sor":
        call |= {"dispersion_formula": "~ 1"}
    return warnings_of(call)


def show_study(seed: int) -> bool:
    """Print one study's choices, its declared call, every verdict and its warnings. Return whether all passed."""
    study = make_study(seed, DECLARED.subjects)
    print(f"Seed {seed} ({study.choices})")
    print(f"In Python: validation.generated.study.make_study({seed}, subjects).declared()")
    for name, value in study.declared().items():
        print(f"  {name}: " + (f"{len(value):,} rows" if name in ("data", "cohort") else repr(value)))
    passed = True
    for trial in (DECLARED, ADVICE, RELATIONS):
        if trial.applies(study.choices):
            print(f"With {trial.subjects:,} subjects:")
            for name, verdict in trial.verdicts(seed).items():
                print(f"  {name}: {verdict}")
                passed = passed and not verdict.fault
    for subjects in ORDINARY_SIZES:
        texts = warnings_on_a_correct_analysis(seed, subjects)
        print(f"Warnings with {subjects:,} subjects:", *(texts or ["none"]), sep="\n  ")
    return passed
