"""Observed against fitted spread. SOR leans on the whole distribution, so a wrong variance biases it."""

import numpy as np
import pandas as pd
from scipy import special

from pysor.fitting.fitted import Fitted

_FAR = 1.2  # a ratio of variances that matters
_MOST_COLUMNS = 30


def spread_table(fitted: Fitted) -> pd.DataFrame:
    """The mean squared Pearson residual, overall and at each end of each covariate. It is 1 if the model holds."""
    sample, result, design = fitted.sample, fitted.estimate, fitted.prepared.x
    squares = (sample.y - result.sampled_mean) ** 2 / result.sampled_variance
    groups = {"all rows": np.ones(len(squares), dtype=bool)}
    # The mean of a 0/1 response settles its variance.
    if result.family.name == "binomial" and np.max(sample.trials) == 1:
        groups = {}
    for name, column in zip(design.names[: _MOST_COLUMNS * len(groups)], design.columns, strict=False):
        low, high = np.quantile(column, [0.25, 0.75], method="nearest")
        for sign, rows in (("<=", column <= low), (">=", column >= high), ("<", column < low), (">", column > high)):
            if not rows.all() and rows.any() and (len(sign) == 2 or low == high):
                groups[f"{name} {sign} {low if '<' in sign else high:.4g}"] = rows
    table = []
    for name, rows in groups.items():
        weights = sample.weigh(rows.astype(float))
        ratio = weights @ squares / weights.sum()
        error = np.linalg.norm(sample.clusters.totals(weights * (squares - ratio))) / weights.sum()
        if np.count_nonzero(sample.clusters.totals(weights)) >= 20 and error > 0:
            table.append((name, rows.sum(), ratio, error, 2 * special.ndtr(-abs(np.log(ratio)) * ratio / error)))
    frame = pd.DataFrame(table, columns=["group", "rows", "ratio", "std_error", "p_value"]).set_index("group")
    ratios = frame["ratio"].to_numpy(dtype=float)
    frame["far"] = (np.maximum(ratios, 1 / ratios) > _FAR) & (frame["p_value"] < 0.005 / max(len(frame), 1))
    return frame


def spread_finding(fitted: Fitted, table: pd.DataFrame) -> str | None:
    """What is wrong with the spread and what to try, if anything is."""
    far = table[table["far"]]
    if far.empty:
        return None
    family, model = fitted.estimate.family, fitted.prepared.model
    overall = "all rows" in far.index
    group = "all rows" if overall else np.abs(np.log(far["ratio"])).idxmax()
    ratio = far.loc[group, "ratio"]
    if family.name == "poisson" and ratio > 1:
        advice = "Try family='negative_binomial'."
    elif overall and model.known_dispersion is not None:
        advice = "Try est_var=True."
    elif family.has_dispersion and not overall:
        advice = "Try a dispersion_formula with that covariate."
    else:
        advice = "Try another family or scale for the response, or report ipw()."
    return (
        f"The spread is far from the {family.label} model's: {'' if overall else f'where {group}, '}the observed "
        f"variance is {ratio:.2f} times the fitted one. That biases SOR. {advice}"
    )
