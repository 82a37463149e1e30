"""Seeded studies, judged by the truth. `python -m validation generated --seed N` prints one of them."""

from functools import cache

import pytest

from tests.generated.expected_failures import EXPECTED_FAILURES
from validation.generated.choices import AXES, choose
from validation.generated.judging import ADVICE_TESTS, DECLARED_TESTS, judge, verdict_of
from validation.generated.relations import Relations
from validation.generated.runs import ADVICE, RELATIONS
from validation.generated.study import make_study

SUBJECTS = 8_000
SEEDS = range(24)
ADVICE_SEEDS = ADVICE.seeds(8)
TRIES_OF_A_RELATION = 2


def hold_to_the_list(seed, verdicts):
    faults = {name: verdict.fault for name, verdict in verdicts.items() if verdict.fault}
    listed = {name for name in verdicts if seed in EXPECTED_FAILURES.get(name, ())}
    assert {name: fault for name, fault in faults.items() if name not in listed} == {}, str(choose(seed))
    assert listed <= faults.keys(), f"Seed {seed} now passes {listed - faults.keys()}. Take it off EXPECTED_FAILURES."
    if faults:
        pytest.xfail(str(faults))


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
def test_a_study_that_is_declared_in_full_gives_the_truth_and_keeps_the_relations(seed):
    verdicts = dict(judge(make_study(seed, SUBJECTS), DECLARED_TESTS))
    verdicts |= {name: verdict_of(test) for name, test in relations_by_seed()[seed].items()}
    hold_to_the_list(seed, verdicts)


@pytest.mark.parametrize("seed", ADVICE_SEEDS)
def test_the_check_does_no_harm_where_only_the_design_is_declared(seed):
    hold_to_the_list(seed, dict(judge(make_study(seed, SUBJECTS), ADVICE_TESTS)))


def test_the_seeds_have_every_option_of_every_axis():
    drawn = [choose(seed) for seed in SEEDS]
    absent = {axis: set(options) - {getattr(choices, axis) for choices in drawn} for axis, options in AXES.items()}
    assert {axis: options for axis, options in absent.items() if options} == {}


def test_every_expected_failure_is_run():
    run = {(name, seed) for seed in SEEDS for name in [*DECLARED_TESTS, *relations_by_seed()[seed]]}
    run |= {(name, seed) for seed in ADVICE_SEEDS for name in ADVICE_TESTS}
    assert {(name, seed) for name, seeds in EXPECTED_FAILURES.items() for seed in seeds} <= run
