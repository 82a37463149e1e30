"""The guard against a precision that rests on too few disagreements between a categorical variable and its prediction.

Where the cohort's columns predict such a variable almost without error, the variance that sampling adds comes from the
few units that they get wrong. The sandwich sees only those that were sampled. If none was, it gives the standard error
of a cohort in which everyone was measured. So we ask how much a few more of them would widen each interval.

IPW has the same weakness where Z is the prediction, since it too matches the cohort's count in each cell.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pysor.data.formulas import left_label
from pysor.errors import ModelWarning, SORWarning, shareable
from pysor.fitting.prepare import ModelData
from pysor.formula.model_matrix import build_matrix
from pysor.formula.values import Factor, Logical, Matrix, Value
from pysor.method.raking import CELLS, RAKING
from pysor.method.sampling import SAMPLING
from pysor.method.sandwich import Influence
from pysor.method.scores import MEAN
from pysor.numerics.solver import Solution
from pysor.study.design import CohortVariables, StudyDesign

_HIDDEN = 3  # disagreements. Where so many are expected, one sample in twenty has none
_WARNED = 1.25  # how many times as wide they would make an interval
_MOST_VALUES = 6  # of a number that is taken as categorical, such as a genotype or a grade


def too_few_disagreements(
    data: ModelData, study: StudyDesign, solution: Solution, influence: Influence
) -> list[SORWarning]:
    """A warning if a few more disagreements would markedly widen an interval that the cohort has markedly narrowed."""
    cohort = study.cohort
    of_cohort = [(MEAN, name) for name in (CELLS, RAKING, SAMPLING) if name in influence.stack.places]
    if isinstance(cohort, str) or not of_cohort or solution.auxiliary is not None:
        return []
    added = {label: _hidden_variances(label, data, cohort, study.by_subject, solution) for label in cohort.lacking}
    variances = np.square(influence[MEAN]).sum(axis=0).clip(1e-300)
    widening = np.sqrt(1 + np.array([*added.values()]).reshape(-1, len(variances)) / variances)
    if (term := data.cluster_term) is not None:
        widening[:, term.has_no_error] = 1
    if widening.max(initial=1) < _WARNED:
        return []
    # A variable that is merely rare makes a small sample, which has its own warning.
    without_cohort = np.square(influence.stack.influence(of_cohort)[MEAN]).sum(axis=0)
    widening[:, without_cohort < _WARNED**2 * variances] = 1
    if widening.max() < _WARNED:
        return []
    variable, coefficient = np.unravel_index(widening.argmax(), widening.shape)
    return [_warning(list(added)[variable], data.x.names[coefficient], widening.max())]


def _warning(label: str, coefficient: str, widening: float) -> SORWarning:
    cause = (
        f"The intervals may be far too short. The cohort's columns predict {label} so well that few or none of the "
        "sampled disagree with the prediction, and the standard errors rest on those few."
    )
    size = (
        f"Chance could well have hidden {_HIDDEN} more, which would make the interval of {coefficient} about "
        f"{widening:.1f} times as wide."
    )
    advice = (
        f"Measure {label} for more of the cohort. Until then, report method='ipw', which does not use calibrate. If "
        "the prediction is Z or a stratum, also give each one's chance of being sampled as sampling=. Neither "
        "cov_type='bias_reduced' nor the bootstrap mends this. See docs/calibration.md in the manual."
    )
    return shareable(ModelWarning(f"{cause} {size} {advice}"), f"{cause} {advice}")


def _hidden_variances(
    label: str, data: ModelData, cohort: CohortVariables, by_subject: bool, solution: Solution
) -> np.ndarray:
    """What the hidden disagreements in one variable would add to the variance of each coefficient.

    Each adds the square of the change that another value for one unit would make to the estimate. That change is one
    step of scoring under independence, which is near enough for a warning.
    """
    sample = solution.sample
    is_response = label == left_label(data.x.formula)
    value = sample.y if is_response else data.covariates.get(label)
    others = [] if value is None else list(_other_values(value))
    chance = cohort.selection.chance[cohort.selection.unit[cohort.matches[sample.places]]]
    if value is None or not others or (chance >= 1).all():
        return np.zeros(len(data.x.names))

    # A value that belongs to the subject is right or wrong at all of its visits at once.
    is_of_subject = by_subject and sample.subjects.is_constant(_numbers_of(value))
    # A cohort with one row for each subject cannot predict a value that changes by visit, such as the band of an event.
    if by_subject and not is_of_subject and len(cohort.subject) == len(cohort.selection.cell):
        return np.zeros(len(data.x.names))
    by_unit = sample.subjects.totals if is_of_subject else np.asarray
    if is_of_subject:
        chance = chance[sample.subjects.edges[:-1]]
    derivatives, residuals = _standardised(sample.x.columns, sample.y, solution)
    scores = derivatives * residuals
    to_coefficients = sample.x.transform @ np.linalg.pinv(derivatives @ derivatives.T, hermitian=True)
    squares = np.zeros(len(data.x.names))
    total_odds = 0.0
    for other in others:
        # A disagreement may be in any of the unsampled. A cell that was sampled completely hides none.
        odds = 1 / chance - 1
        if is_response:
            derivatives, residuals = _standardised(sample.x.columns, _numbers_of(other), solution)
        else:
            columns = sample.x.transform.T @ _matrix_with(label, other, data)
            derivatives, residuals = _standardised(columns, sample.y, solution)
            # The response tells of a covariate too, so a value that it contradicts is seldom the true one.
            odds *= special.expit(by_unit(_log_likelihood_ratios(columns, solution)))
        changes = by_unit(to_coefficients @ (derivatives * residuals - scores))
        squares += np.square(changes) @ (odds * (1 - chance))
        total_odds += odds.sum()
    return _HIDDEN * squares / max(total_odds, 1e-300)


def _means(columns: np.ndarray, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean at the fit's coefficients, and its derivative by the linear predictor."""
    sample = solution.sample
    eta = solution.point.theta[: len(columns)] @ columns + sample.x_offset
    shares, slopes = solution.scoring.model.link.inverse(eta)
    return shares * sample.trials, slopes * sample.trials


def _log_likelihood_ratios(columns: np.ndarray, solution: Solution) -> np.ndarray:
    """How much better these columns explain each response than the fit's do: quasi-likelihood, by the midpoint rule."""
    with np.errstate(all="ignore"):
        fitted = _means(solution.sample.x.columns, solution)[0]
        other = _means(columns, solution)[0]
        middle = (fitted + other) / 2
        variances = solution.family.variance(middle, solution.point.nuisance)
        return np.asarray(np.nan_to_num((other - fitted) * (solution.sample.y - middle) / variances).clip(-1e6, 1e6))


def _standardised(columns: np.ndarray, y: np.ndarray, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """D and Y - mu, each times sqrt(weight / variance), at the fit's coefficients. `columns` are in its basis."""
    sample, point = solution.sample, solution.point
    with np.errstate(all="ignore"):
        means, slopes = _means(columns, solution)
        scale = np.sqrt(sample.weigh(1 / solution.family.variance(means, point.nuisance)))
        derivatives = slopes * scale
        residuals = (y - means) * scale
    is_in_range = np.isfinite(derivatives) & np.isfinite(residuals)  # another value can put a mean out of range
    return columns * np.where(is_in_range, derivatives, 0), np.where(is_in_range, residuals, 0)


def _matrix_with(label: str, value: Value, data: ModelData) -> np.ndarray:
    """The model matrix, with other values for one covariate."""
    formula = replace(data.x.formula, offsets=())
    return build_matrix(formula, data.covariates | {label: value}, len(value), levels=data.x.levels).columns


def _other_values(value: Value) -> Iterator[Value]:
    """The variable with every row moved to another category, in each of a few ways. A continuous one has none."""
    if isinstance(value, Matrix):
        return
    categories = np.unique(_numbers_of(value))
    count = len(categories)
    if count < 2 or (count > _MOST_VALUES and not isinstance(value, Factor)):
        return
    place = np.searchsorted(categories, _numbers_of(value))
    if isinstance(value, Factor):
        for step in range(1, min(count, _MOST_VALUES)):
            yield replace(value, codes=categories[(place + step) % count])
    elif isinstance(value, Logical):
        yield Logical(1 - value.values)
    else:
        # A number is mistaken for its neighbour.
        yield categories[np.where(place > 0, place - 1, 1)]
        if count > 2:
            yield categories[np.where(place < count - 1, place + 1, count - 2)]


def _numbers_of(value: Value) -> np.ndarray:
    if isinstance(value, Factor):
        return value.codes
    return value if isinstance(value, np.ndarray) else value.values
