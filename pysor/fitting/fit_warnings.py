"""What can be fitted, but is probably not what was meant or cannot be trusted.

`data_warnings` hold for every estimator, `auxiliary_warnings` for those that model Z, and `design_warnings` for those
that do not suit the way in which the sample was drawn.
"""

from typing import Any

import numpy as np

from pysor.data.formulas import auxiliary_names
from pysor.errors import OF_CORRELATION, DataWarning, ModelWarning, SORWarning, about, listing, shareable
from pysor.fitting.cluster_term import ClusterTerm
from pysor.fitting.estimators import Estimator
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.syntax import names_in
from pysor.formula.terms import Formula
from pysor.method.tilt import Tilt
from pysor.numerics.blocks import part
from pysor.numerics.problem import Model, Sample
from pysor.numerics.solver import Solution
from pysor.study.design import StudyDesign
from pysor.study.ratio import depends_on_z, ratio_as_weight
from pysor.study.user_weights import UserWeights

_FEW_CLUSTERS = 15
_LEVERAGE = 0.45
_ROWS_FOR_DUPLICATES = 50_000
_UNLIKELY = 0.01
_RULED_OUT = 1e-9  # a fitted chance that stands for 0
_ROWS_FOR_STRATA = 3000
_ROWS_FOR_BANDS = 1000
_MOST_BANDS = 6
_FEW_VALUES = 20  # a column with no more values than this is taken as groups
_ROUNDING = 1e-8
# Half the mean squared difference between neighbours, over the variance. It is near 0 for a function of the columns,
# and near 1 for something unrelated to them.
_ROUGH = 0.5
_FAR_APART = 1e6
_LIKE_SAMPLING_WEIGHTS = 0.95  # the correlation of the log weights with log(1 / pi)
_ALL_BUT_EQUAL = 0.1
_EXPECTED_ABOVE_ONE = 3.0  # so many counts above 1 would hardly all be absent by chance


def data_warnings(
    sample: Sample, model: Model, x: ModelMatrix, study: StudyDesign, ids: Any, cluster_term: ClusterTerm | None
) -> list[SORWarning]:
    """`ids` holds the labels of the ids, if there are any."""
    notes: list[SORWarning] = []
    count, name = sample.clusters.fitted_count, model.correlation.name
    if name != "independence" and not study.by_subject:
        notes.append(
            about(
                OF_CORRELATION,
                shareable(
                    ModelWarning(
                        "Z, a stratum or sampled varies within subjects, so visits were sampled rather than subjects. "
                        f"Then CORSTR={name!r} can bias the estimates (Section 3.1 of the paper). Use "
                        "CORSTR='independence'."
                    )
                ),
            )
        )
    if study.source == "ratio":
        notes += ratio_as_weight(sample)
    for label in (label for label, levels in x.levels.items() if not all(map(str.strip, levels))):
        notes.append(
            shareable(
                DataWarning(
                    f"{label} has a blank level, which was fitted as a level. If it means missing, make it None."
                )
            )
        )
    if count < _FEW_CLUSTERS:
        notes.append(
            shareable(
                ModelWarning(f"With only {count} clusters the standard errors are unreliable, and often too small.")
            )
        )
    elif lone := lone_coefficients(sample, x, cluster_term):
        units = "subjects" if sample.clusters.are_subjects else "clusters"
        notes.append(
            shareable(
                ModelWarning(
                    f"The estimates of {listing(lone)} rest on one or two {units}, so their standard errors can be far "
                    "too small. Merge the rare level, or check for an outlying covariate."
                ),
                f"Some estimates rest on very few {units}, so their standard errors can be far too small.",
            )
        )
    notes += _duplicated_visits(sample, x)
    if ids is not None and ids.dtype.kind == "f":
        largest = np.abs(np.asarray(ids, dtype=float)).max()
        if largest > 2.0 ** (24 if ids.dtype.itemsize == 4 else 53):
            notes.append(
                shareable(
                    DataWarning(
                        f"id is stored as floats, which cannot tell apart whole numbers as large as {largest:.3g}, so "
                        "subjects may have been merged. Read the column as text or integers."
                    ),
                    "id is stored as floats that are too large to tell apart, so subjects may have been merged.",
                )
            )
    return notes


def _z_as_covariate(x: ModelMatrix, w1: Formula) -> list[SORWarning]:
    """For estimators that model Z. Weights are right even then."""
    left = w1.response
    if left is None or left.kind != "name" or left.value not in names_in(*x.formula.variables.values()):
        return []
    return [
        shareable(
            ModelWarning(
                f"Z ({left.value}) is a covariate in y_formula. Given Z the sample is not biased, and the correction "
                "would add bias. Take it out, or fit plain GEE with naive()."
            )
        )
    ]


def lone_coefficients(sample: Sample, x: ModelMatrix, cluster_term: ClusterTerm | None) -> list[str]:
    """Those to which one subject gives about half of the information or more. Its residuals then hide their error."""
    columns, lone = sample.x.columns, np.zeros(len(x.names), dtype=bool)
    row_count = columns.shape[1]
    totals = sample.cluster_totals(np.einsum("ij,ij->j", columns, columns)) / row_count
    unit = sample.x.transform / np.linalg.norm(sample.x.transform, axis=1, keepdims=True)
    for k in np.flatnonzero(totals > _LEVERAGE):
        own = sample.subjects.spread(sample.clusters.of_fitted == k)
        lone |= ((unit @ columns[:, own]) ** 2).sum(axis=1) / row_count > _LEVERAGE
    if cluster_term is not None:
        lone &= ~cluster_term.has_no_error
    return [name for name, flagged in zip(x.names, lone, strict=True) if flagged]


def _duplicated_visits(sample: Sample, x: ModelMatrix) -> list[SORWarning]:
    """Rows of one subject with the same covariates. If they are true repeats, some differ in their response too."""
    subject = sample.subjects.of_rows[:_ROWS_FOR_DUPLICATES]
    if subject[-1] + 1 == len(subject):
        return []
    # One number stands for a row's subject and covariates.
    key = subject.astype(float)
    for number, column in enumerate(x.columns[:, :_ROWS_FOR_DUPLICATES]):
        key += column / (np.abs(column).max() * np.sqrt(number + np.pi) or 1)
    ties, y = np.count_nonzero(np.diff(np.sort(key)) == 0), sample.y[:_ROWS_FOR_DUPLICATES]
    # Where no covariate changes and all have as many rows, copies would change nothing.
    if not ties or (len(subject) - ties == subject[-1] + 1 and np.ptp(sample.subjects.sizes) == 0):
        return []
    copies = np.count_nonzero(np.diff(np.sort(key + y / (np.exp(1) * (np.abs(y).max() or 1)))) == 0)
    agree_by_chance = np.sum((np.unique(y, return_counts=True)[1] / len(y)) ** 2)
    if copies < ties or agree_by_chance**ties > _UNLIKELY:
        return []
    text = (
        "row(s) repeat another row of their subject, with the same covariates and response. If a merge has duplicated "
        "those visits, or a subcohort was stacked on its cases, they count twice. Keep one row for each visit."
    )
    return [shareable(DataWarning(f"At least {copies:,} {text}"), f"Some {text}")]


def auxiliary_warnings(matrices: dict[str, ModelMatrix], study: StudyDesign, solution: Solution) -> list[SORWarning]:
    """The warnings of an estimator that fits the auxiliary model."""
    if solution.auxiliary is None:
        return []
    notes = [*study.auxiliary_notes, *_z_as_covariate(matrices["y_formula"], matrices["w1_formula"].formula)]
    if (aliased := np.isnan(solution.gamma)).any():
        names = np.array(auxiliary_names(matrices, study.levels, len(aliased)))[aliased]
        notes.append(
            shareable(
                ModelWarning(f"Aliased columns of the auxiliary model were dropped: {listing(names)}."),
                "Aliased columns of the auxiliary model were dropped.",
            )
        )
    is_separated = solution.auxiliary.unbounded().any()
    if not is_separated and _is_in_bands_of_the_response(solution.sample):
        text = (
            "The response alone determines Z, but one level of Z has several bands of it, such as both tails. The "
            "auxiliary model cannot follow that, which biases the fit. Use method='ipw', or give each band its own "
            "level of Z."
        )
        notes.append(shareable(ModelWarning(text)))
    if is_separated and not _separated_by_design(study, solution.sample, solution.auxiliary.tilt):
        notes.append(
            shareable(
                ModelWarning(
                    "The auxiliary model shows separation: for some rows it predicts Z with certainty, so some of its "
                    "coefficients stand for infinity. The fit is the finite limit. That is right where Z is determined "
                    "by design; if it is an accident of a small group, simplify w1_formula or w2_formula."
                )
            )
        )
    return notes


def _is_in_bands_of_the_response(sample: Sample) -> bool:
    rows = slice(None, None, 1 + len(sample.y) // _ROWS_FOR_BANDS)
    order = np.argsort(sample.y[rows], kind="stable")
    changes = np.flatnonzero(np.diff(sample.z[rows][order]))
    if len(order) < _ROWS_FOR_BANDS / 10 or not len(np.unique(sample.z[rows])) <= len(changes) <= _MOST_BANDS:
        return False
    # A lone row among another level's is chance, and a change among equal responses is only the order of the rows.
    return bool(np.diff([-1, *changes, len(order) - 1]).min() > 2 and np.diff(sample.y[rows][order])[changes].all())


def _separated_by_design(study: StudyDesign, sample: Sample, tilt: Tilt) -> bool:
    """Whether the only levels that the fit rules out for a row are those that its response or its stratum rules out."""
    if study.source == "ratio":
        return False
    levels = range(len(study.levels))
    values = np.vstack([sample.y, tilt.h(sample.y)])
    lowest = np.array([values[:, sample.z == k].min(axis=1) for k in levels])
    highest = np.array([values[:, sample.z == k].max(axis=1) for k in levels])
    apart = np.asarray((lowest[:, None] > highest).any(axis=2))
    possible = ~(apart | apart.T)[:, sample.z]
    if sample.sampling.possible is not None:
        possible &= sample.sampling.possible
    with np.errstate(all="ignore"):
        chances = tilt.population_at_own(sample.y)
    chances = np.vstack([1 - chances.sum(axis=0), chances])
    return not possible.all() and bool((chances[possible] > _RULED_OUT).all())


def design_warnings(estimator: Estimator, sample: Sample, model: Model, x: np.ndarray) -> list[SORWarning]:
    """`x` is the model matrix of y_formula, as the user wrote it."""
    if not estimator.uses_probabilities:
        return []
    notes = [_strata_outside_model(estimator, sample, x), _sampling_weights_as_weights(sample)]
    if estimator.uses_distribution:
        notes.append(_yes_no_as_counts(sample, model))
    return [note for note in notes if note is not None]


def _strata_outside_model(estimator: Estimator, sample: Sample, x: np.ndarray) -> SORWarning | None:
    """Weights need no model of the strata if they are known in full. Otherwise the strata must be covariates."""
    probabilities, knows_pi0 = sample.sampling.probabilities, sample.sampling.knows_pi0
    if knows_pi0 and not estimator.uses_auxiliary_model:
        return None
    if (probabilities == probabilities[:, :1]).all():
        return None
    logs = np.log(probabilities)
    if np.abs(logs - sample.x.project(logs.T).T @ sample.x.columns).max() < _ROUNDING:
        return None
    rows = np.unique(np.linspace(0, len(sample.y) - 1, _ROWS_FOR_STRATA).astype(int))
    covariates = [x[:, rows], np.broadcast_to(part(sample.x_offset, rows), (1, len(rows)))]
    formula = "y_formula"
    if knows_pi0 and not estimator.uses_distribution:
        covariates, formula = [*covariates, sample.w1[:, rows]], "w1_formula"
    if _is_function_of(logs[:, rows], np.vstack(covariates)):
        return None
    if not knows_pi0 and len(logs) == 2 and depends_on_z(logs[1] - logs[0], sample):
        return None  # `ratio_as_weight` names this cause
    what = "The chance of being sampled at a given Z" if knows_pi0 else "The sampling ratio"
    if _is_function_of(logs[:, rows], np.vstack([*covariates, sample.y[rows]])):
        return shareable(
            ModelWarning(
                f"{what} varies with the response, and then the {estimator.name} fit does not hold. Make the response "
                "part "
                'of Z, as in w1_formula="interaction(z, y) ~ ...", and give each level its probability with sampling=.'
            )
        )
    other_way = "use method='ipw'" if knows_pi0 else "give each cell's probability with sampling=, and use method='ipw'"
    return shareable(
        ModelWarning(
            f"{what} varies with something that is not in {formula}, so the {estimator.name} fit can be biased. Put "
            f"the sampling strata in {formula}, or {other_way}."
        )
    )


def _is_function_of(values: np.ndarray, columns: np.ndarray) -> bool:
    """Whether rows that are alike in the columns are alike in the values. Both are (any, rows)."""
    distinct = np.unique(np.vstack([columns, values.round(8)]), axis=1)
    columns, values = distinct[: len(columns)], distinct[len(columns) :]
    if np.unique(columns, axis=1).shape[1] < columns.shape[1]:
        return False
    is_grouping = np.array([len(np.unique(column)) <= _FEW_VALUES for column in columns])
    if is_grouping.all():
        return True
    from scipy.spatial import KDTree

    scaled = columns / np.maximum(columns.std(axis=1, keepdims=True), _ROUNDING * np.abs(columns).max() + 1e-300)
    groups, measured = _FAR_APART * scaled[is_grouping], scaled[~is_grouping]
    # Strata are usually bands of one measurement, perhaps within groups. Other columns would only blur them.
    choices = [
        np.vstack([within, chosen]) for within in (groups[:0], groups) for chosen in (*measured[:, None], measured)
    ]
    for chosen in choices:
        points, first = np.unique(chosen.T, axis=0, return_index=True)
        nearest = KDTree(points).query(points, k=[2])[1][:, 0]
        differences = values[:, first] - values[:, first[nearest]]
        if (differences**2).mean(axis=1).sum() / 2 < _ROUGH * values.var(axis=1).sum():
            return True
    return False


def _sampling_weights_as_weights(sample: Sample) -> SORWarning | None:
    given = next((factor for factor in sample.factors if isinstance(factor, UserWeights)), None)
    if given is None:
        return None
    logs = np.log(given.values[sample.places])
    inverse_probabilities = -np.log(sample.sampling.at_own_level(sample.z))
    if min(np.ptp(logs), np.ptp(inverse_probabilities)) < _ROUNDING:
        return None
    if not np.corrcoef(logs, inverse_probabilities)[0, 1] > _LIKE_SAMPLING_WEIGHTS:
        return None
    # A survey's own weights may well go with Z. They are suspect only if they are those of the second phase.
    if given.is_first_phase and (logs - inverse_probabilities).std() > _ALL_BUT_EQUAL * logs.std():
        return None
    advice = "so the sampling would be corrected twice. Leave weights out."
    if given.is_first_phase:
        advice = (
            "so if that is what they are, it would be corrected twice: leave weights out. If they are a survey's own, "
            "which only happen to be alike, keep them."
        )
    cause = "weights looks like the inverse of the chance of being sampled. The design already allows for that chance"
    return shareable(DataWarning(f"{cause}, {advice}"))


def _yes_no_as_counts(sample: Sample, model: Model) -> SORWarning | None:
    family = model.family
    # On the support 0 and 1, a Poisson distribution is the logistic model.
    is_logistic = model.support is not None and model.support[-1] <= 1
    if not family.discrete or family.has_trials or sample.y.max() > 1 or is_logistic:
        return None
    mean = sample.y.mean()
    if len(sample.y) * (1 - np.exp(-mean) * (1 + mean)) < _EXPECTED_ABOVE_ONE:
        return None
    return shareable(
        ModelWarning(
            f"The response is only 0 and 1, which a {family.label} distribution does not describe, and that biases "
            "SOR. For risk ratios use family='binomial' with link='log', or keep this family and use method='smoothed'."
        )
    )
