"""Running an estimator on prepared data: SOR, and the naive and weighted GEE that it is compared with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysor.data import vectors
from pysor.data.frame import row_name
from pysor.data.prepare import Prepared
from pysor.errors import ModelWarning, SORError, SORWarning, listing
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import Source, check_depth, parse
from pysor.formula.values import Logical
from pysor.numerics.bootstrap import bootstrap
from pysor.numerics.fit import Estimate, estimate
from pysor.numerics.problem import Sample
from pysor.numerics.solver import RunawayError


@dataclass(frozen=True)
class Fitted:
    """`method` is "SOR", "naive" or "IPW". `sample` is what was fitted: for IPW it carries the weights."""

    prepared: Prepared
    method: str
    sample: Sample
    estimate: Estimate
    notes: tuple[SORWarning, ...]
    pi0: np.ndarray | float = 1.0

    @property
    def names(self) -> list[str]:
        return list(self.prepared.x.names)

    @cached_property
    def root(self) -> np.ndarray:
        """R with R'R the covariance. Variances of contrasts taken through it do not cancel, whatever the origins."""
        if self.estimate.influence is None:
            return np.full((len(self.names),) * 2, np.nan)
        return np.asarray(np.linalg.qr(self.estimate.influence.beta, mode="r"))

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=0)

    def require_convergence(self, purpose: str) -> None:
        if not self.estimate.converged:
            raise SORError(f"The {self.method} fit did not converge, so {purpose} would mean nothing.")


def fit_sor(prepared: Prepared) -> Fitted:
    return run(prepared, "SOR", prepared.sample)


def fit_naive(prepared: Prepared) -> Fitted:
    return run(prepared, "naive", prepared.sample)


def fit_ipw(prepared: Prepared, pi0: np.ndarray | float = 1.0) -> Fitted:
    sample = prepared.sample
    weighted = sample.reweighted(1 / (pi0 * np.where(sample.z == 1, sample.ratio, 1)))
    return replace(run(prepared, "IPW", weighted), pi0=pi0)


def run(prepared: Prepared, method: str, sample: Sample) -> Fitted:
    covariance, model = prepared.covariance, prepared.model
    try:
        result = estimate(sample, model, corrected=method == "SOR", cov_type=covariance.kind)
    except RunawayError as error:
        raise runaway(prepared, error) from None
    notes = [*prepared.notes, *auxiliary_notes(prepared, result), *result.notes]
    if covariance.kind == "bootstrap" and result.converged:
        spread, lost = bootstrap(sample, model, result, covariance.n_boot, covariance.seed, covariance.progress)
        result, notes = replace(result, influence=spread), notes + lost
    return Fitted(prepared, method, sample, result, tuple(notes))


def with_covariance(prepared: Prepared, kind: str) -> Prepared:
    return replace(prepared, covariance=replace(prepared.covariance, kind=kind))


def with_ratio_times(prepared: Prepared, multiple: float, stratum: np.ndarray | None) -> Prepared:
    factor = multiple if stratum is None else np.where(stratum, multiple, 1.0)
    return replace(prepared, sample=replace(prepared.sample, ratio=prepared.sample.ratio * factor))


def refit_with_ratio(fitted: Fitted, multiple: float, stratum: np.ndarray | None) -> Fitted:
    prepared = with_ratio_times(fitted.prepared, multiple, stratum)
    return fit_sor(prepared) if fitted.method == "SOR" else fit_ipw(prepared, fitted.pi0)


def runaway(prepared: Prepared, error: RunawayError) -> SORError:
    x = prepared.x
    pull = np.abs(prepared.sample.x.transform @ error.direction) * np.abs(x.columns).max(axis=1)
    names = [name for name, size in zip(x.names, pull, strict=True) if size > 0.05 * pull.max()]
    cause = (
        "Some group has only zeros or only ones as its response. Merge that level with another, or drop the term."
        if prepared.model.family.discrete
        else f"Some group's mean heads for 0, which link={prepared.model.link.name!r} cannot reach. Try 'identity'."
    )
    return SORError(
        f"y_formula has no finite estimate: the coefficients of {listing(names)} run off to infinity (separation). "
        f"{cause}"
    )


def auxiliary_names(prepared: Prepared, count: int) -> list[str]:
    w1, w2 = prepared.designs["w1_formula"].names, prepared.designs["w2_formula"].names
    width = (count - len(w1)) // len(w2)
    stems = ["h(y)"] if width == 1 else [f"h(y){k + 1}" for k in range(width)]
    return [*w1, *(stem if name == "(Intercept)" else f"{stem}:{name}" for stem in stems for name in w2)]


def auxiliary_notes(prepared: Prepared, result: Estimate) -> list[SORWarning]:
    notes: list[SORWarning] = []
    if (aliased := np.isnan(result.gamma)).any():
        names = np.array(auxiliary_names(prepared, len(aliased)))[aliased]
        notes.append(ModelWarning(f"Aliased columns of the auxiliary model were dropped: {listing(names)}."))
    if result.unbounded.any():
        notes.append(
            ModelWarning(
                "The auxiliary model shows separation: for some rows it predicts Z with certainty, so some of its "
                "coefficients stand for infinity. The fit is the finite limit. That is right where Z is determined by "
                "design; if it is an accident of a small group, simplify w1_formula or w2_formula."
            )
        )
    return notes


def sampling_probability(prepared: Prepared, pi0: Any) -> np.ndarray | float:
    """pi0 for the rows of the fit."""
    if pi0 is None:
        return 1.0
    values = _for_rows(prepared, vectors.numeric(prepared.table.vector(pi0, "pi0", {}), "pi0"), "pi0")
    rule = "It is the probability of being sampled at Z = 0, so it must be above 0 and at most 1, with none missing."
    vectors.require((values > 0) & (values <= 1), values, prepared.index, prepared.rows, "pi0", rule)
    return values


def stratum_rows(prepared: Prepared, where: Any, scope: Mapping[str, Any]) -> np.ndarray | None:
    """Which rows of the fit an R condition, or a mask over the data's rows, picks out."""
    if where is None:
        return None
    if isinstance(where, str):
        source = Source("where", where)
        check_depth(tree := parse(source), source)
        value = evaluate(tree, source, Context(prepared.table, scope))
    else:
        value = prepared.table.outside_value(where, "where")
    if not isinstance(value, Logical) and not (isinstance(value, np.ndarray) and np.isin(value, (0, 1)).all()):
        raise SORError('where must be true or false for each row, as in where="female == 1".')
    chosen = _for_rows(prepared, value.values if isinstance(value, Logical) else value, "where")
    if np.isnan(chosen).any():
        raise SORError(f"where is missing in {row_name(prepared.index, prepared.rows[np.isnan(chosen).argmax()])}.")
    if not chosen.any():
        raise SORError("where is false for every row of the fit.")
    if len(chosen) > 1 and np.ptp(prepared.sample.z[chosen == 1]) == 0:
        raise SORError("where picks out rows with one value of Z. A ratio belongs to a stratum, which has both.")
    return chosen == 1


def _for_rows(prepared: Prepared, values: np.ndarray, name: str) -> np.ndarray:
    if len(values) not in (1, len(prepared.index)):
        raise SORError(f"{name} has {len(values):,} values, but the data has {len(prepared.index):,} rows.")
    return values if len(values) == 1 else values[prepared.rows]
