"""A term with a level for each cluster, as in "y ~ x + factor(clinic)" with cluster="clinic".

Each cluster's residuals then sum to 0, so the sandwich cannot see the error in that cluster's own level. It is right
only for the coefficients that compare rows within clusters. The others get no standard error.
"""

from dataclasses import dataclass

import numpy as np

from pysor.errors import ModelWarning, SORError, SORWarning, shareable
from pysor.fitting.choices import Covariance
from pysor.formula.syntax import names_in
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Value
from pysor.numerics.problem import Model, Sample

_ROUNDING = 1e-8
# The effective numbers of rows below which a slope's bias passes about 3%. In a linear fit only the weights cause any.
_SMALL_CLUSTER = 30
_SMALL_IF_LINEAR = 6


@dataclass(frozen=True)
class ClusterTerm:
    """The term.

    Attributes:
        label, columns: Its label, and the names of the columns that it is made from.
        has_no_error: Which coefficients take part in the clusters' levels. The intercept is one of them.
    """

    label: str
    columns: frozenset[str]
    has_no_error: np.ndarray

    @classmethod
    def of(cls, label: str, formula: Formula, sample: Sample, matrix: np.ndarray) -> "ClusterTerm":
        """The coefficients are those that it takes to fit an arbitrary level in each cluster."""
        clusters = sample.clusters
        levels = 1 + np.random.default_rng(0).random(clusters.fitted_count)
        coefficients = sample.x.transform @ sample.x.project(sample.subjects.spread(levels[clusters.of_fitted]))
        has_no_error = np.abs(coefficients) * np.abs(matrix).max(axis=1) > _ROUNDING
        return cls(label, frozenset(names_in(formula.variables[label])), has_no_error)


def term_for_each_cluster(formula: Formula, values: dict[str, Value], cluster: np.ndarray) -> str | None:
    """The label of a factor whose levels are the clusters, given each row's. It must be in no interaction."""
    count = cluster.max() + 1
    for label in formula.variables:
        value = values[label]
        if isinstance(value, Factor) and [term for term in formula.terms if label in term] == [(label,)]:
            level = np.empty(count, dtype=np.intp)
            level[cluster] = value.codes
            if (level[cluster] == value.codes).all() and len(np.unique(level)) == count:
                return label
    return None


def check_covariance(label: str, covariance: Covariance) -> None:
    if covariance.kind != "robust":
        raise SORError(
            f"cov_type={covariance.kind!r} leaves out whole clusters, and {label} then has a coefficient that cannot "
            f"be estimated. Use the default, whose t intervals allow for few clusters, or take out {label}."
        )


def small_clusters(term: ClusterTerm, solved: Sample, model: Model, is_tilted: bool) -> list[SORWarning]:
    """Neyman and Scott's bias. Only unweighted linear and log-linear Poisson fits are free of it.

    `solved` has the estimator's weights. `is_tilted` says that it fits the sampled density.
    """
    weights = np.ones(len(solved.y)) if solved.weights is None else solved.weights
    totals = solved.cluster_totals(weights)
    sizes = totals**2 / solved.cluster_totals(weights**2)
    is_even = np.allclose(sizes, solved.cluster_totals(np.ones(len(weights))))
    is_linear = (model.family.name, model.link.name) in (("normal", "identity"), ("poisson", "log"))
    if is_linear and is_even and not is_tilted:
        return []
    usual = totals.sum() / (totals / sizes).sum() * np.mean(solved.trials)
    if usual >= (_SMALL_IF_LINEAR if is_linear and not is_tilted else _SMALL_CLUSTER):
        return []
    text = (
        f"{term.label} has a coefficient for each cluster, and the clusters are small{{}}. That can bias the other "
        "coefficients, however many clusters there are. Take the term out, and keep "
        "cluster=. To compare within clusters, add each cluster's mean of the covariates in its place."
    )
    note = ModelWarning(text.replace("{}", f", with an effective size of {usual:.0f} rows"))
    return [shareable(note, text.replace("{}", ""))]
