"""What the solver found, told in the names of the user's model."""

import numpy as np

from pysor.errors import ModelWarning, SORError, SORWarning, listing
from pysor.fitting.data_warnings import z_as_covariate
from pysor.formula.model_matrix import ModelMatrix
from pysor.method.tilt import Tilt
from pysor.numerics.basis import Basis
from pysor.numerics.gee import mean_can_vanish
from pysor.numerics.problem import Model, Sample
from pysor.numerics.solver import RunawayError, Solution
from pysor.study.design import StudyDesign

_RULED_OUT = 1e-9  # a fitted chance that stands for 0
_RUNAWAY_SHARE = 0.05  # of the largest pull on the linear predictor, above which a coefficient is named


def singular_error(model: Model) -> SORError:
    cause = (
        "The data may hold too little information for this model, or the support too few points where the "
        "responses lie."
    )
    if mean_can_vanish(model):
        cause = f"The usual cause is a group whose mean heads for 0, which link={model.link.name!r} cannot reach."
        cause += " Try 'identity'."
    return SORError(f"The estimating equations became singular. {cause}")


def runaway_error(x: ModelMatrix, basis: Basis, model: Model, error: RunawayError) -> SORError:
    pull = np.abs(basis.transform @ error.direction) * np.abs(x.columns).max(axis=1)
    names = [name for name, size in zip(x.names, pull, strict=True) if size > _RUNAWAY_SHARE * pull.max()]
    cause = (
        "Some group has only zeros or only ones as its response. Merge that level with another, or drop the term."
        if model.family.discrete
        else f"Some group's mean heads for 0, which link={model.link.name!r} cannot reach. Try 'identity'."
    )
    return SORError(
        f"y_formula has no finite estimate: the coefficients of {listing(names)} run off to infinity (separation). "
        f"{cause}"
    )


def auxiliary_names(matrices: dict[str, ModelMatrix], study: StudyDesign, count: int) -> list[str]:
    """The names of the `count` coefficients of the auxiliary model. With several levels of Z, each has its own."""
    w1, w2 = matrices["w1_formula"].names, matrices["w2_formula"].names
    levels = study.levels[1:]
    width = (count // len(levels) - len(w1)) // len(w2)
    stems = ["h(y)"] if width == 1 else [f"h(y){k + 1}" for k in range(width)]
    names = [*w1, *(stem if name == "(Intercept)" else f"{stem}:{name}" for stem in stems for name in w2)]
    return names if len(levels) == 1 else [f"{level}: {name}" for level in levels for name in names]


def auxiliary_warnings(matrices: dict[str, ModelMatrix], study: StudyDesign, solution: Solution) -> list[SORWarning]:
    """The warnings of an estimator that fits the auxiliary model."""
    if solution.auxiliary is None:
        return []
    notes = [*study.auxiliary_notes, *z_as_covariate(matrices["y_formula"], matrices["w1_formula"].formula)]
    if (aliased := np.isnan(solution.gamma)).any():
        names = np.array(auxiliary_names(matrices, study, len(aliased)))[aliased]
        notes.append(ModelWarning(f"Aliased columns of the auxiliary model were dropped: {listing(names)}."))
    if solution.auxiliary.unbounded().any() and not _separated_by_design(
        study, solution.sample, solution.auxiliary.tilt
    ):
        notes.append(
            ModelWarning(
                "The auxiliary model shows separation: for some rows it predicts Z with certainty, so some of its "
                "coefficients stand for infinity. The fit is the finite limit. That is right where Z is determined by "
                "design; if it is an accident of a small group, simplify w1_formula or w2_formula."
            )
        )
    return notes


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
