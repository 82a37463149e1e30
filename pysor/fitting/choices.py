"""The choices in a call that do not depend on the data: the model and the kind of standard error."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pysor import limits
from pysor.data.arguments import Call, finite_numbers, flag, has_rows, number, whole_number
from pysor.data.response import ORDINAL, TIME_TO_EVENT
from pysor.errors import SORError, choose
from pysor.fitting.estimators import ESTIMATORS, Estimator
from pysor.method.correlation import STRUCTURES, Correlation
from pysor.method.families import FAMILIES, Family
from pysor.method.links import LINKS
from pysor.numerics.problem import Model
from pysor.study.sampling_table import estimates_nothing

_FAMILY_ALIASES = {
    "gaussian": "normal",
    "inverse.gaussian": "inverse_gaussian",
    "negative.binomial": "negative_binomial",
    "negbin": "negative_binomial",
}
_FITTED_ANOTHER_WAY = {"ordinal": ORDINAL, "cumulative": ORDINAL, "cox": TIME_TO_EVENT, "coxph": TIME_TO_EVENT}
_STRUCTURE_ALIASES = {"m_dependent": "m-dependent", "independent": "independence"}
_ROUNDING = 1e-10
_LEAST_EIGENVALUE = 1e-8


@dataclass(frozen=True)
class Covariance:
    kind: str
    n_boot: int
    seed: int
    progress: bool
    t_reference: bool


def family_of(given: Any) -> Family:
    if isinstance(given, str) and (advice := _FITTED_ANOTHER_WAY.get(given.casefold())):
        raise SORError(f"There is no family={given!r}. {advice}")
    return FAMILIES[choose("family", given, FAMILIES, _FAMILY_ALIASES)]


def link_name(family: Family, given: Any) -> str:
    name = family.links[0] if given is None else choose("link", given, LINKS, {"1/mu^2": "inverse_squared"})
    if name not in family.links:
        raise SORError(f"link={name!r} does not suit family={family.name!r}. Choose from: {', '.join(family.links)}.")
    return name


def model_of(call: Call) -> Model:
    """The model, but for `h`, which needs the responses."""
    family = family_of(call.family)
    number("y0", call.y0)
    dispersion, estimated = number("init_sig_2", call.init_sig_2, 0), flag("est_var", call.est_var)
    if call.dispersion_formula is not None and not family.has_dispersion:
        advice = " For overdispersed counts use family='negative_binomial'." if family.name == "poisson" else ""
        raise SORError(f"family={family.name!r} has no dispersion for dispersion_formula to model.{advice}")
    if call.dispersion_formula is not None and not estimated:
        raise SORError("est_var=False fixes the dispersion, and dispersion_formula estimates it. Give one of them.")
    return Model(
        family=family,
        link=LINKS[link_name(family, call.link)],
        support=None if call.support is None else _support(call.support, family),
        correlation=correlation_of(call),
        known_dispersion=dispersion if family.has_dispersion and not estimated else None,
        init_beta=None if call.init_beta is None else finite_numbers("init_beta", call.init_beta),
        maxit=whole_number("maxit", call.maxit, 1),
        tol=number("tol", call.tol, 0, 1),
    )


def estimator_of(call: Call) -> Estimator:
    return ESTIMATORS[choose("method", call.method, ESTIMATORS)]


def has_ratio(call: Call) -> bool:
    return not (isinstance(call.pi1_pi0_ratio, Real) and call.pi1_pi0_ratio == 1)


def check_one_design(call: Call) -> None:
    """Refuse a call that gives the design in two ways, or gives part of a design without the rest."""
    ways = {"pi1_pi0_ratio": has_ratio(call), "sampling": call.sampling is not None, "cohort": call.cohort is not None}
    if isinstance(call.sampling, str) and ways["cohort"]:  # each subject's own probability may go with a cohort
        del ways["sampling"]
    if sum(ways.values()) > 1:
        given = " and ".join(name for name, is_given in ways.items() if is_given)
        has_table = ways.get("sampling") and ways["cohort"]
        hint = " Beside a cohort, sampling can only name its column of probabilities." if has_table else ""
        raise SORError(f"{given} each say how the sample was drawn. Give just one of them.{hint}")
    if call.models_follow_up and (name := correlation_of(call).name) != "independence":
        raise SORError(
            f"{'missed' if call.dropout is None else 'dropout'} needs CORSTR='independence', and not {name!r}. Its "
            "weights depend on earlier responses, and a working correlation would mix each weight with those "
            "responses, which biases the fit."
        )
    for argument in ("last_wave", "missed"):
        if getattr(call, argument) is not None and (call.id is None or call.waves is None):
            raise SORError(f"{argument} needs id and waves. Give the column that numbers the planned visits as waves.")
    if call.nonresponse is not None and call.sampled is None and not estimates_nothing(call.sampling, call.cohort):
        raise SORError(
            "With counts, a cohort or a prevalence, nonresponse needs sampled=, to say who was chosen. Name the column "
            "that marks them, or give sampled=True if they are everyone in data."
        )
    if call.cohort is None and call.strata is not None:
        raise SORError("strata belongs with cohort=. In sampling=, the strata are the table's other columns.")
    if call.cohort is None and call.calibrate is not None:
        raise SORError("calibrate needs cohort=, a frame of everyone who could have been sampled.")


def covariance_of(call: Call) -> Covariance:
    return Covariance(
        choose("cov_type", call.cov_type, ("robust", "bias_reduced", "bootstrap")),
        whole_number("n_boot", call.n_boot, 2, limits.BOOTSTRAP_SAMPLES),
        whole_number("seed", call.seed, 0),
        flag("progress", call.progress),
        call.cluster is not None if call.t_reference is None else flag("t_reference", call.t_reference),
    )


def _support(given: Any, family: Family) -> np.ndarray:
    points = finite_numbers("support", given)
    if len(points) < 2:
        raise SORError("support needs at least two points, such as range(26). Or leave it None, and pysor chooses.")
    if (wrong := np.diff(points) <= 0).any():
        first, second = points[wrong.argmax() :][:2]
        problem = f"repeats {first:g}" if first == second else f"is not sorted: {second:g} follows {first:g}"
        raise SORError(f"support {problem}. Give increasing points, as np.unique(support) does.")
    wrong = (points < 0) | (points % 1 != 0) if family.discrete else (points <= 0) & family.positive
    if wrong.any():
        wanted = "whole numbers from 0 up" if family.discrete else "positive numbers"
        raise SORError(f"support must hold {wanted} for family={family.name!r}, but has {points[wrong][0]:g}.")
    return points


def correlation_of(call: Call) -> Correlation:
    name = choose("CORSTR", call.CORSTR, STRUCTURES, _STRUCTURE_ALIASES)
    order = whole_number("Mv", call.Mv, 1, limits.DENSE_POSITIONS)
    if order != 1 and name != "m-dependent":
        raise SORError(f"Mv={order} is the order of CORSTR='m-dependent', and would be ignored under {name!r}.")
    needs_matrix = STRUCTURES[name].positions == "matrix"
    if needs_matrix and call.corr_mat is None:
        raise SORError(f"CORSTR={name!r} needs corr_mat, a square matrix with a row for each wave.")
    if call.corr_mat is not None and not needs_matrix:
        raise SORError(f"corr_mat belongs to CORSTR='fixed' or 'userdefined', and would be ignored under {name!r}.")
    scale_fix = None if call.scale_fix is None else flag("scale_fix", call.scale_fix)
    return Correlation(name, order, _matrix(call.corr_mat, name) if needs_matrix else None, scale_fix)


def _matrix(given: Any, name: str) -> np.ndarray:
    if has_rows(given) and len(given) > limits.DENSE_POSITIONS:
        raise SORError(f"corr_mat has {len(given):,} rows; the limit is {limits.DENSE_POSITIONS:,} positions.")
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise SORError(f"corr_mat must be a square matrix of numbers: {error}") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size or not np.isfinite(matrix).all():
        raise SORError(f"corr_mat must be a square matrix of finite numbers; its shape is {matrix.shape}.")
    if name == "userdefined" and not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any()):
        matrix = matrix + matrix.T
    if (wrong := np.abs(matrix - matrix.T) > _ROUNDING).any():
        j, k = np.argwhere(wrong)[0]
        raise SORError(
            f"corr_mat must be symmetric, but [{j}, {k}] is {matrix[j, k]:g} and [{k}, {j}] is {matrix[k, j]:g}."
        )
    if name == "userdefined":
        np.fill_diagonal(matrix, 0)
        if (wrong := (matrix < 0) | (matrix % 1 != 0)).any():
            raise SORError(
                f"For CORSTR='userdefined', corr_mat numbers the parameters 1, 2, ... with 0 for none, but it has "
                f"{matrix[wrong][0]:g}. For known correlations use CORSTR='fixed'."
            )
    elif np.abs(np.diag(matrix) - 1).max() > _ROUNDING or np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        raise SORError(
            "For CORSTR='fixed', corr_mat must be a correlation matrix: positive definite, with 1 on its diagonal."
        )
    return matrix
