"""The variables to which the weights are raked: the cells, and each unit's score in the completed cohort.

The steps are those of Breslow, Lumley, Ballantyne, Chambless and Kulich:

    completed_cohort   predict what the cohort lacks, by the models of `regressions`
    cohort_scores      take each row's score in the model
    this file          total the scores by sampled unit, and keep those that add something

They only choose the variables, and any choice is valid if it does not tell who was sampled. So a poor prediction costs
precision, and little else. `balance` and `overfitting` look for signs that the choice does tell.
"""

from dataclasses import astuple, replace

import numpy as np

from pysor.errors import SORError, SORWarning
from pysor.fitting.calibration.balance import unlike_the_cohort
from pysor.fitting.calibration.cohort_scores import cohort_scores
from pysor.fitting.calibration.completed_cohort import complete_cohort, known_terms
from pysor.fitting.calibration.first_phase import first_phase_of
from pysor.fitting.calibration.overfitting import trained_on_the_sample
from pysor.formula.terms import Formula
from pysor.formula.values import is_missing
from pysor.method.raking import Raking
from pysor.method.sampling import Counts, Units
from pysor.method.subjects import totals
from pysor.method.weights import Weights
from pysor.numerics.problem import Model, Sample
from pysor.study.design import CohortVariables, StudyDesign
from pysor.study.nonresponse import Nonresponse

_NEGLIGIBLE = 1e-3  # the share of the largest score below which a score adds nothing
_FEWEST_UNITS = 4.0
# A score is an artefact of leaving units out if that change makes this share of its variance, and is this correlated.
_ARTEFACT, _CORRELATED = 0.03, 0.15
_USUAL = 0.97  # the quantile at which the changes are cut off


def choose_raking(
    formula: Formula, study: StudyDesign, sample: Sample, model: Model
) -> tuple[Raking, list[SORWarning]]:
    """What to rake to for the model `formula`, and warnings if the sample is not like the cohort."""
    cohort = study.cohort
    by_subject = study.by_subject
    counts = sample.sampling.estimated or study.cohort_units
    if isinstance(cohort, str):
        raise SORError(cohort)
    assert isinstance(counts, Counts)
    complete = _complete_rows(cohort, by_subject)
    # The predictions' weights and both guards take each unit's chance of being in the sample from here.
    nonresponse = next((factor for factor in sample.factors if isinstance(factor, Nonresponse)), None)
    selection = replace(cohort.selection, chance=_chances(cohort, counts, study.known_chances, nonresponse))
    first_phase = first_phase_of(sample, cohort)
    with np.errstate(all="ignore"):
        chance = selection.chance[selection.unit]
        completed = complete_cohort(formula, model, cohort, counts, chance, first_phase.of_rows, complete, by_subject)
        names, found = cohort_scores(formula, completed, sample, model, by_subject)
    warnings = []
    if cohort.lacking and cohort.predictors.numeric:
        terms = known_terms(formula, cohort, counts, complete)
        warnings = trained_on_the_sample(cohort, study.everyone, terms, complete, selection)
    rows = np.flatnonzero(complete)
    scores, from_leaving_out = np.zeros((2, len(names), len(complete)))
    scores[:, rows] = found[:, : len(rows)]
    from_leaving_out[:, rows[completed.repeated]] = found[:, completed.repeated] - found[:, len(rows) :]
    scores *= first_phase.within_units
    from_leaving_out *= first_phase.within_units

    # From here on, the scores and complete are by unit. `unit` is the cohort's unit of each sampled row.
    cell, unit = counts.cohort.cell, cohort.matches
    if by_subject:
        scores, from_leaving_out = totals(scores, cohort.subject), totals(from_leaving_out, cohort.subject)
        complete, unit = np.bincount(cohort.subject, complete) > 0, cohort.subject[cohort.matches]
    weights = first_phase.of_units
    sampled = np.arange(selection.is_sampled.sum()) if by_subject else unit
    in_sample = np.bincount(sampled, (weights / selection.chance.clip(1e-300))[sampled], len(cell))
    scores, for_totals = _allowing_for_gaps(scores, complete, cell, weights, in_sample)
    kept = _worth_raking_to(scores[:, sampled], from_leaving_out[:, sampled], cell[sampled], weights[sampled])
    scores, names = scores[kept], [f"the score of {names[j]}" for j in kept]
    of_rows = unit if by_subject else np.arange(len(unit))
    # Among those who were chosen, those with data come first.
    with_data = Units(*(each[: len(sampled)] for each in astuple(counts.sampled)))
    chances = None if study.known_chances is None else study.known_chances[sampled]
    raking = Raking(
        with_data, counts.cohort, scores[:, sampled], for_totals[kept], of_rows, tuple(names), nonresponse, chances
    )
    if first_phase.is_weighted:
        raking = replace(raking, first_phase=(Weights(weights[sampled]), Weights(weights)))
        scores = np.vstack([scores * weights, weights])
        names = [*names, "the total of weights"]
    return raking, [*warnings, *unlike_the_cohort(scores, names, selection, None if by_subject else cohort.subject)]


def _chances(
    cohort: CohortVariables, counts: Counts, known: np.ndarray | None, nonresponse: Nonresponse | None
) -> np.ndarray:
    """Each unit's chance of being chosen and having data. A model of nonresponse gives it only for those who have."""
    selection = cohort.selection
    chosen = counts.table[counts.occupied][selection.cell] if known is None else known
    if nonresponse is None:
        return np.asarray(chosen)
    chances = selection.chance.copy()
    with_data = selection.unit[cohort.matches]
    chances[with_data] = chosen[with_data] * nonresponse.model.chance[nonresponse.units.of_sampled]
    return chances


def _complete_rows(cohort: CohortVariables, by_subject: bool) -> np.ndarray:
    """The cohort's rows with no gap in what it does know. The others could not have been fitted, and get no score."""
    complete = np.ones(len(cohort.subject), dtype=bool)
    # A subject's single row is its baseline, which may have a gap where its later visits have none.
    is_baseline = by_subject and len(cohort.subject) == cohort.subject.max() + 1
    for label, value in cohort.known.items():
        missing = is_missing(value)
        if missing[cohort.matches[cohort.is_measured]].any() and not is_baseline:
            raise SORError(
                f"{label} is missing in cohort for some rows that have it in data. Give both the same values."
            )
        complete &= ~missing
    return complete


def _allowing_for_gaps(
    scores: np.ndarray, complete: np.ndarray, cell: np.ndarray, weights: np.ndarray, in_sample: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take a unit that has no score to be like the rest of its cell, as for any other nonresponse.

    `in_sample` is how many of the cohort's units each one stands for. Outside a subgroup, a sampled unit may have no
    score either. Its cell's mean is then on both sides of the raking equation, and an error in that mean cancels.

    Returns:
        The scores with their cell's mean in the gaps. Then each unit's effect on the cohort's totals, which is larger,
        since the units with a score also stand for those without.
    """
    if complete.all():
        return scores, scores
    with_score = np.bincount(cell, weights * complete)
    with_score[with_score == 0] = 1
    means = (totals(scores * weights, cell) / with_score)[:, cell]
    deviations = (scores - means) * complete
    stood_for = np.bincount(cell, weights - in_sample * ~complete)
    return means + deviations, means + deviations * (stood_for / with_score)[cell]


def _within_cells(scores: np.ndarray, cell: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The deviations from the cells' weighted means, scaled so that their plain products are the weighted ones."""
    means = totals(scores * weights, cell) / np.bincount(cell, weights)
    return np.asarray((scores - means[..., cell]) * np.sqrt(weights))


def _worth_raking_to(
    scores: np.ndarray, from_leaving_out: np.ndarray, cell: np.ndarray, weights: np.ndarray
) -> list[int]:
    """Which scores of the sampled units add something to the cells and to the scores before them.

    What a score adds can be mere error, as when it cancels within subjects. Or it can rest on a few units, whose
    weights would then have to be extreme. Either way raking might find no solution, and has nothing to gain.

    It can also be mostly the change `from_leaving_out` each unit. That change is made of the unit's own residual, which
    the unsampled do not have, so it would only seem to predict well.
    """
    largest = np.linalg.norm(scores * np.sqrt(weights), axis=1).max(initial=0)  # the scores are all on one scale
    kept, (directions, changes) = [], np.empty((2, 0, len(cell)))
    deviations = _within_cells(np.array([scores, from_leaving_out]), cell, weights)
    for j, (score, change) in enumerate(zip(*deviations, strict=True)):
        added, change = score - (directions @ score) @ directions, change - (directions @ score) @ changes
        size = np.linalg.norm(added)
        if size <= _NEGLIGIBLE * largest:
            continue
        effective_units = 1 / np.square(np.square(added / size)).sum()
        # A few outlying units can change a great deal when left out, and that is no fault of the score.
        clipped = np.sign(change) * np.abs(change).clip(max=np.quantile(np.abs(change), _USUAL))
        is_artefact = added @ clipped > max(_ARTEFACT * size**2, _CORRELATED * size * np.linalg.norm(clipped))
        if effective_units >= _FEWEST_UNITS and not is_artefact:
            kept.append(j)
            directions, changes = np.vstack([directions, added / size]), np.vstack([changes, change / size])
    return kept
