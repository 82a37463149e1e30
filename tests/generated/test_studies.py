"""Seeded studies, judged by the truth. `python -m validation generated --seed N` prints one of them."""

from functools import cache

import pytest

from tests.generated.expected_failures import EXPECTED_FAILURES
from validation.generated.choices import AXES, choose
from validation.generated.judging import ADVICE_TESTS, DECLARED_TESTS, judge, verdict_of
from validation.generated.relations import Relations
from validation.generated.runs import ADVICE, RELATIONS, first_seeds
from validation.generated.study import make_study

SUBJECTS = 8_000
TRIES_OF_A_RELATION = 2


def first_with_each_option(axes, applies=lambda choices: True):
    def first_with(axis, option):
        return first_seeds(1, lambda choices: applies(choices) and getattr(choices, axis) == option)[0]

    return {first_with(axis, option) for axis in axes for option in AXES[axis]}


def is_case_cohort(choices):
    return ADVICE.applies(choices) and choices.schedule == "event" and choices.marker == "later visits"


ADVICE_SEEDS = {*first_with_each_option(["schedule"], ADVICE.applies), *first_seeds(1, is_case_cohort)}
SEEDS = sorted({*range(24), *first_with_each_option(AXES), *ADVICE_SEEDS})


@cache
def relations_by_seed():
    """Each relation, on the first studies to which it applies."""
    tried = []
    by_seed = {}
    for seed in SEEDS:
        tests = Relations(make_study(seed, RELATIONS.subjects)).tests()
        by_seed[seed] = {name: test for name, test in tests.items() if tried.count(name) < TRIES_OF_A_RELATION}
        tried += by_seed[seed]
    return by_seed


@pytest.mark.parametrize("seed", SEEDS)
def test_a_study_gives_the_truth_and_keeps_the_relations(seed):
    tests = DECLARED_TESTS | ADVICE_TESTS if seed in ADVICE_SEEDS else DECLARED_TESTS
    verdicts = dict(judge(make_study(seed, SUBJECTS), tests))
    verdicts |= {name: verdict_of(test) for name, test in relations_by_seed()[seed].items()}
    faults = [f"{name}: {verdict.fault}" for name, verdict in verdicts.items() if verdict.fault]

    expected = [failure for failure in EXPECTED_FAILURES if seed in failure.seeds]
    unexpected = [fault for fault in faults if not any(failure.explains(fault) for failure in expected)]
    assert not unexpected, "\n".join([str(choose(seed)), *unexpected])
    mended = [failure.cause for failure in expected if not any(map(failure.explains, faults))]
    assert not mended, f"Take seed {seed} off these in expected_failures.py: {mended}"
    if expected:
        pytest.xfail(" ".join(failure.cause for failure in expected))


def test_every_expected_failure_is_run():
    assert {seed for failure in EXPECTED_FAILURES for seed in failure.seeds} <= set(SEEDS)
