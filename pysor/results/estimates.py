"""A fit's `Estimates`: taken from the fit, pooled with those of other imputations, and written to a saved file."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pysor.fitting.fitted import Fitted
from pysor.method.freedom import ExactSums, Freedom, ShortSums
from pysor.results.wald import Estimates


def estimates_of(fitted: Fitted) -> Estimates:
    term = fitted.data.cluster_term
    size = len(fitted.names) if term is None else 1 + int((~term.has_no_error).sum())
    complete_df = max(fitted.sample.clusters.fitted_count - size, 1)
    freedom = [] if fitted.freedom is None else [fitted.freedom]
    return Estimates(fitted.solution.beta[None], [fitted.reported_root], complete_df, fitted.reference_df, freedom)


def pooled_estimates(imputations: Sequence[Estimates]) -> Estimates:
    return replace(
        imputations[0],
        values=np.vstack([each.values for each in imputations]),
        roots=[each.roots[0] for each in imputations],
        reference_df=min(each.reference_df for each in imputations),
        freedom=[each.freedom[0] for each in imputations] if all(each.freedom for each in imputations) else [],
    )


def estimates_as_fields(estimates: Estimates) -> dict[str, Any]:
    """The fields of a saved file that hold the estimates."""
    return {
        "coefs": estimates.values.mean(axis=0).tolist(),
        "vcov": _with_nulls(estimates.covariance()),
        "fits": [
            {"coefs": values.tolist(), "root": _with_nulls(root)}
            for values, root in zip(estimates.values, estimates.roots, strict=True)
        ],
        "complete_df": int(estimates.complete_df),
        "reference_df": float(estimates.reference_df) if estimates.reference_df < np.inf else None,
        "freedom": [_freedom_as_fields(each) for each in estimates.freedom],
    }


def _with_nulls(matrix: np.ndarray) -> list[list[float | None]]:
    """JSON has null where a coefficient has no standard error."""
    return [[None if np.isnan(value) else value for value in row] for row in matrix.tolist()]


def estimates_from_fields(fields: Mapping[str, Any]) -> Estimates:
    """The estimates in a saved file of any format."""
    fits = fields["fits"]
    size = len(fields["coefnames"])
    values = np.array([fit["coefs"] for fit in fits], dtype=float).reshape(len(fits), size)
    roots = [np.array(fit["root"], dtype=float).reshape(len(fit["root"]), size) for fit in fits]
    freedom = [_freedom_from_fields(each, size) for each in fields.get("freedom", [])]
    if len(freedom) not in (0, len(fits)):
        raise ValueError("Each fit must have its degrees of freedom.")
    return Estimates(values, roots, int(fields["complete_df"]), float(fields["reference_df"] or np.inf), freedom)


def _freedom_as_fields(freedom: Freedom) -> dict[str, Any]:
    """Those of the coefficients themselves. They are sums over all the clusters."""
    sums = None if freedom.sums is None else {name: each.tolist() for name, each in asdict(freedom.sums).items()}
    return {"most": float(freedom.most), "sums": sums}


def _freedom_from_fields(fields: Mapping[str, Any], size: int) -> Freedom:
    def read(name: str, *shape: int) -> np.ndarray:
        return np.array(fields["sums"][name], dtype=float).reshape(shape)

    sums: ExactSums | ShortSums | None = None
    if fields["sums"] is not None and "variance" in fields["sums"]:
        pairs = size * (size + 1) // 2
        variance = read("variance", pairs * (pairs + 1) // 2)
        sums = ExactSums(read("loadings", size, size), read("expectation", size, size), variance)
    elif fields["sums"] is not None:
        bounds = read("squares", size, size), read("by_trace", size, size)
        sums = ShortSums(read("loadings", size, size), read("of_coefficients", size), *bounds)
    return Freedom(np.eye(size), sums, float(fields["most"]))
