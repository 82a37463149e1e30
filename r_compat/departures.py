"""Where SOR 0.23.1 departs from the paper or its own manual, as seen by running it, and when each applies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pysor.data.clusters import ranks
from pysor.data.hfunc import Expression
from pysor.data.prepare import Prepared
from pysor.errors import SORWarning
from pysor.fitting.fitted import Fitted
from pysor.formula.values import Factor, is_missing
from pysor.method.correlation import STRUCTURES

R_FAMILIES = ("binomial", "poisson", "normal")


class DepartureWarning(SORWarning):
    """R's SOR departs from the paper on this call."""


@dataclass(frozen=True)
class Departure:
    """`compat` is whose answer `r_compat.sor` gives. `mendable` says whether an equivalent call gets round it."""

    number: int
    name: str
    effect: str
    compat: Literal["R", "pysor"]
    applies: Callable[[Fitted], object]
    mendable: Callable[[Prepared], bool] = lambda prepared: False

    def __str__(self) -> str:
        return f"Departure {self.number}, {self.name}: {self.effect}"


def _always(prepared: Prepared) -> bool:
    return True


def _normal(fitted: Fitted) -> bool:
    return fitted.prepared.model.family.name == "normal"


def _estimates_variance(fitted: Fitted) -> bool:
    return _normal(fitted) and fitted.prepared.model.estimates_dispersion


def _correlated(fitted: Fitted) -> bool:
    return fitted.prepared.model.correlation.name != "independence"


def consecutive(prepared: Prepared) -> bool:
    """Whether ranks within clusters give the correlation that the true positions do."""
    clusters = prepared.sample.clusters
    if clusters.positions is None:
        return True
    offsets = clusters.positions - ranks(clusters)
    if STRUCTURES[prepared.model.correlation.name].positions == "steps":
        offsets = offsets - clusters.spread(offsets[clusters.edges[:-1]])
    return not offsets.any()


def _gaps(fitted: Fitted) -> bool:
    prepared = fitted.prepared
    waves, clusters = prepared.given.get("waves"), prepared.sample.clusters
    if waves is None or clusters.positions is None:
        return False
    return bool((np.diff(waves[prepared.rows]) != 1)[ranks(clusters)[1:] > 0].any())


def _late_entry(fitted: Fitted) -> bool:
    prepared = fitted.prepared
    clusters = prepared.sample.clusters
    if prepared.model.correlation.name != "unstructured" or "waves" not in prepared.given or clusters.positions is None:
        return False
    return bool(clusters.positions[clusters.edges[:-1]].any())


def _zero_weights(fitted: Fitted) -> int:
    return int(np.sum(fitted.prepared.given.get("weights", 1) == 0))


def _missing(fitted: Fitted) -> bool:
    prepared = fitted.prepared
    in_columns = any(is_missing(prepared.table.value(name)).any() for name in prepared.memory.columns)
    return in_columns or len(prepared.rows) + _zero_weights(fitted) < len(prepared.index)


def _other_weights(fitted: Fitted) -> bool:
    prepared = fitted.prepared
    return "weights" in prepared.given and bool((prepared.given["weights"][prepared.rows] != 1).any())


def _far_from_unit(fitted: Fitted) -> bool:
    variances = np.append(fitted.estimate.nuisance, fitted.prepared.call.init_sig_2)
    return _normal(fitted) and not 0.5 < variances.min() <= variances.max() < 14


def needs_start(prepared: Prepared) -> bool:
    return not prepared.x.formula.intercept and prepared.call.init_beta is None


def _refused_design(fitted: Fitted) -> bool:
    prepared = fitted.prepared
    used = {label for design in prepared.designs.values() for label in design.levels}
    columns = (prepared.table.value(name) for name in prepared.memory.columns if name in used)
    unused = any(isinstance(column, Factor) and column.used_levels() != column.levels for column in columns)
    return bool(unused or needs_start(prepared) or np.isnan(fitted.estimate.gamma).any())


def summarises(h: object) -> bool:
    """Whether h has a mean, a knot or the like, which pysor fixes from the observed responses."""
    calls = (
        {node.value.rpartition("::")[2] for node in h.tree.walk() if node.kind == "call"}
        if isinstance(h, Expression)
        else set()
    )
    return bool(calls & {"mean", "median", "sd", "var", "min", "max", "quantile", "scale", "poly", "bs", "ns"})


def beyond_r(prepared: Prepared) -> list[str]:
    """What the call asks for that SOR has no argument for."""
    call, model = prepared.call, prepared.model
    asked = {
        f"family={model.family.name!r}": model.family.name not in R_FAMILIES,
        f"link={model.link.name!r}": model.link.name != model.family.links[0],
        "cbind(successes, failures)": np.max(prepared.sample.trials) > 1,
        "dispersion_formula": call.dispersion_formula is not None,
        "an hfunc of several columns": len(model.h(prepared.sample.y[:3])) > 1,
        "Mv above 1": model.correlation.order > 1,
        "scale_fix=False": model.correlation.scale_fix is False and model.correlation.name != "independence",
        f"cov_type={prepared.covariance.kind!r}": prepared.covariance.kind != "robust",
    }
    return [name for name, present in asked.items() if present]


DEPARTURES = (
    Departure(
        1,
        "binomial not corrected",
        "R makes no sampling correction, and returns the plain GEE estimate.",
        "R",
        lambda f: f.prepared.model.family.name == "binomial",
        _always,
    ),
    Departure(
        2,
        "variance stops early",
        "R stops its iteration for the normal variance before it has converged.",
        "R",
        _estimates_variance,
        _always,
    ),
    Departure(
        3,
        "correlation depends on units",
        "R divides the correlation by sigma squared once too often.",
        "R",
        lambda f: _normal(f) and _correlated(f) and np.any(f.estimate.nuisance != 1),
        _always,
    ),
    Departure(
        4,
        "offset left out of the variance",
        "R leaves offset() out when it estimates the normal variance.",
        "R",
        lambda f: _estimates_variance(f) and f.prepared.x.offset is not None,
        _always,
    ),
    Departure(
        5,
        "correlation not positive definite",
        "R uses a working correlation as it comes, even above 1.",
        "R",
        lambda f: f.estimate.repaired,
    ),
    Departure(
        6,
        "w1 without an intercept",
        "R replaces the first column of w1_formula by an intercept.",
        "R",
        lambda f: not f.prepared.designs["w1_formula"].formula.intercept,
    ),
    Departure(7, "late entry", "Under 'unstructured' R takes a row's rank for its wave.", "R", _late_entry),
    Departure(
        8, "missing values", "R fills them with the column's median, at full weight.", "pysor", _missing, consecutive
    ),
    Departure(
        9,
        "zero weights",
        "R leaves those rows out of the estimate but not out of the sandwich.",
        "pysor",
        _zero_weights,
        consecutive,
    ),
    Departure(
        10,
        "other weights",
        "R raises the density to the power of the weight.",
        "pysor",
        _other_weights,
        lambda prepared: prepared.sample.weights is None,
    ),
    Departure(
        11,
        "sigma far from 1",
        "R fails when sigma is below 0.7, and may never finish when it is above 3.7.",
        "R",
        _far_from_unit,
        _always,
    ),
    Departure(
        12, "gaps in waves", "R fails when waves skip a number under an ordered structure.", "pysor", _gaps, consecutive
    ),
    Departure(
        13,
        "design refused",
        "R fails on aliased auxiliary columns, an unused level, or no intercept and no start.",
        "pysor",
        _refused_design,
        _always,
    ),
    Departure(
        14,
        "no matrix argument",
        "R cannot be given the matrix for 'fixed' or 'userdefined'.",
        "pysor",
        lambda f: f.prepared.model.correlation.matrix is not None,
    ),
    Departure(
        15,
        "w1 offset ignored",
        "R ignores offset() in w1_formula.",
        "R",
        lambda f: f.prepared.designs["w1_formula"].offset is not None,
    ),
    Departure(
        16,
        "summary in hfunc",
        "R computes a mean or the like in hfunc anew for the responses, the support and y0.",
        "pysor",
        lambda f: summarises(f.prepared.model.h),
        _always,
    ),
)


def departures(fitted: Fitted) -> list[Departure]:
    """Those that apply to the call that pysor fitted."""
    return [departure for departure in DEPARTURES if departure.applies(fitted)]
