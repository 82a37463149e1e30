"""A fit's `Estimates`: taken from the fit, pooled with those of other imputations, and written to a saved file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysor.fitting.fitted import Fitted
from pysor.results.wald import Estimates


def estimates_of(fitted: Fitted) -> Estimates:
    complete_df = max(fitted.sample.clusters.fitted_count - len(fitted.names), 1)
    return Estimates(fitted.solution.beta[None], [fitted.root], complete_df, fitted.reference_df)


def pooled_estimates(imputations: Sequence[Estimates]) -> Estimates:
    return replace(
        imputations[0],
        values=np.vstack([each.values for each in imputations]),
        roots=[each.roots[0] for each in imputations],
        reference_df=min(each.reference_df for each in imputations),
    )


def estimates_as_fields(estimates: Estimates) -> dict[str, Any]:
    """The fields of a saved file that hold the estimates."""
    return {
        "coefs": estimates.values.mean(axis=0).tolist(),
        "vcov": estimates.covariance().tolist(),
        "fits": [
            {"coefs": values.tolist(), "root": root.tolist()}
            for values, root in zip(estimates.values, estimates.roots, strict=True)
        ],
        "complete_df": int(estimates.complete_df),
        "reference_df": float(estimates.reference_df) if estimates.reference_df < np.inf else None,
    }


def estimates_from_fields(fields: Mapping[str, Any]) -> Estimates:
    """The estimates in a saved file of any format."""
    fits = fields["fits"]
    size = len(fields["coefnames"])
    values = np.array([fit["coefs"] for fit in fits], dtype=float).reshape(len(fits), size)
    roots = [np.array(fit["root"], dtype=float).reshape(len(fit["root"]), size) for fit in fits]
    return Estimates(values, roots, int(fields["complete_df"]), float(fields["reference_df"] or np.inf))
