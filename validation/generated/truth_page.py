"""The page on generated studies: declared in full, left to the check, and said in two ways."""

import argparse
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from validation.generated.choices import AXES, Choices, choose
from validation.generated.judging import CLEARLY_FURTHER, TOO_FAR, Judge, Verdict, verdict_of
from validation.generated.population import SAMPLING_CHANCES
from validation.generated.relations import TOLERANCE
from validation.generated.responses import WAVES
from validation.generated.runs import ADVICE, DECLARED, RELATIONS
from validation.generated.study import draw_study
from validation.pages import SEED, Page

SMALL_REPLICATES = 5

# The numbers of studies, for each one that is declared in full.
_ADVICE_STUDIES = 2
_RELATION_STUDIES = 0.6

_IGNORED = {
    "Nothing": Choices(),
    "Nonresponse by age": Choices(nonresponse="by age"),
    "Leaving by the last response": Choices(leaving="last response"),
    "Leaving that is opposite by arm": Choices(leaving="opposite by arm"),
    "Visits missed by the first response": Choices(gaps="first response"),
    "Visits missed by the last response": Choices(gaps="last response"),
}


def new_page() -> Page:
    page = Page("Generated studies", "generated")
    page.say(
        f"""Each seed gives a population with {WAVES} waves, a marker Z, a sample, and what went wrong afterwards. The
        chance of being sampled is {SAMPLING_CHANCES[0]} at Z = 0 and {SAMPLING_CHANCES[1]} at Z = 1. The truth is a
        plain GLM on every visit that was due in the whole population, so with death it is that of the survivors. A
        number is wrong if it is more than {TOO_FAR} of its standard errors from the truth. A fit that is refused counts
        as a failure. To see one study, run `python -m validation generated --seed 17`."""
    )
    return page


def _what_the_judge_sees(page: Page, options: argparse.Namespace) -> None:
    page.heading("What the judge can see")
    page.say(
        f"""A pass means little unless a wrong fit would fail. In each of these studies of {DECLARED.subjects:,}
        subjects one thing goes wrong, and a fit by IPW ignores it. The table has its largest distance from the truth,
        in standard errors."""
    )
    rows = []
    for name, choices in _IGNORED.items():
        row: dict[str, object] = {"What the fit ignores": name}
        for family in AXES["family"]:
            study = draw_study(replace(choices, family=family), DECLARED.subjects, np.random.default_rng(SEED))
            row[family.capitalize()] = f"{verdict_of(Judge(study).uncorrected).distance:.1f}"
        rows.append(row)
    page.table(rows)


def _declared_in_full(page: Page, options: argparse.Namespace) -> None:
    page.heading("Declared in full")
    page.say(
        f"""These {options.replicates} studies have {DECLARED.subjects:,} subjects each, and their calls say how they
        ran. The options are combined only where the estimator is valid. So SOR and smoothed weights do not meet death,
        an event or a marker from later visits, which break their models."""
    )
    drawn = [choose(seed) for seed in DECLARED.seeds(options.replicates)]
    axes: list[dict[str, object]] = []
    for axis, choices in AXES.items():
        counts = Counter(getattr(each, axis) for each in drawn)
        names = {option: {True: "yes", False: "no"}.get(option, option) for option in choices}
        listed = ", ".join(f"{name} ({counts[option]})" for option, name in names.items())
        axes.append({"Axis": axis.replace("_", " ").capitalize(), "Options, with their numbers of studies": listed})
    page.table(axes)
    page.say("The flow is judged by the generator's own counts. The distance is the largest in any study.")
    verdicts = _by_test(DECLARED.run(options.replicates, options.jobs))
    page.table([_row(page, "What is judged", name, found) | _distance(found) for name, found in verdicts.items()])


def _left_to_the_check(page: Page, options: argparse.Namespace) -> None:
    count = _ADVICE_STUDIES * options.replicates
    page.heading("Left to the check")
    page.say(
        f"""In these {count} studies of {ADVICE.subjects:,} subjects, everyone who was chosen has data. The user gives
        no model of leaving or of missed visits, and reports `check().recommended`. That fit fails if a coefficient is
        {CLEARLY_FURTHER} standard errors further from the truth than the user's own. It also fails if it is wrong, and
        carries no warning that names the argument to write."""
    )
    page.say(
        """With `waves` alone, no rows can tell death or a staggered end from leaving. There a warning that names
        `last_wave` excuses even a fit that is further from the truth. With `last_wave`, no warning excuses anything."""
    )
    rows = []
    for name, found in _by_test(ADVICE.run(count, options.jobs)).items():
        excused = sum(verdict.is_excused for verdict in found)
        rows.append(_row(page, "The call", name, found) | {"Wrong, with such a warning": excused})
    page.table(rows)


def _exact_relations(page: Page, options: argparse.Namespace) -> None:
    count = math.ceil(_RELATION_STUDIES * options.replicates)
    page.heading("Exact relations")
    page.say(
        f"""Two ways of saying the same thing must agree to {TOLERANCE} of a standard error. Each relation is tried on
        those of {count} studies of {RELATIONS.subjects:,} subjects to which it applies. A census is compared with the
        plain GLM, and the rest with the fit that was declared in full."""
    )
    verdicts = _by_test(RELATIONS.run(count, options.jobs))
    page.table([_row(page, "Relation", name, found) for name, found in verdicts.items()])


def _by_test(studies: Iterable[dict[str, Verdict]]) -> dict[str, list[Verdict]]:
    by_test = defaultdict(list)
    for verdicts in studies:
        for name, verdict in verdicts.items():
            by_test[name].append(verdict)
    return by_test


def _row(page: Page, heading: str, name: str, verdicts: list[Verdict]) -> dict[str, object]:
    failures = sum(bool(verdict.fault) for verdict in verdicts)
    met = page.target(failures == 0, f"{name} fails in {failures} of {len(verdicts)} studies")
    return {heading: name, "Studies": len(verdicts), "Failures": failures, "None fails": met}


def _distance(verdicts: list[Verdict]) -> dict[str, object]:
    distances = [verdict.distance for verdict in verdicts if not np.isnan(verdict.distance)]
    return {"Distance, in standard errors": f"{max(distances):.1f}" if distances else ""}


PARTS = {
    "power": _what_the_judge_sees,
    "truth": _declared_in_full,
    "advice": _left_to_the_check,
    "relations": _exact_relations,
}
