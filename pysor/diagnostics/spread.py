"""The observed variance of the responses beside that of SOR's fitted distribution, in groups of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy import special

from pysor.diagnostics.covariates import LEAST_SUBJECTS
from pysor.diagnostics.evidence import TermTest
from pysor.fitting.fitted import Fitted

_FAR = 1.2  # a ratio of variances that matters
_FAR_P_VALUE = 0.005
_MOST_COLUMNS = 30


def is_binary_response(fitted: Fitted) -> bool:
    """The mean of a 0/1 response settles its whole distribution."""
    return fitted.solution.family.has_trials and np.max(fitted.sample.trials) == 1


def distribution_name(fitted: Fitted) -> str:
    return fitted.solution.family.label.replace("_", " ")


def spread_table(fitted: Fitted | None) -> pd.DataFrame:
    """The mean squared Pearson residual, overall and at each end of each covariate. It is 1 if the model holds."""
    table, cautious_p_values = [], []
    if fitted is not None and not is_binary_response(fitted):
        sample, result = fitted.sample, fitted.solution
        squares = (sample.y - result.point.moments.mean) ** 2 / result.point.moments.variance
        variation = squares.std() / max(squares.mean(), 1e-300)
        for group in spread_groups(fitted):
            rows = group.rows
            weights = sample.weigh(rows.astype(float))
            ratio = weights @ squares / weights.sum()
            error = np.linalg.norm(sample.cluster_totals(weights * (squares - ratio))) / weights.sum()
            if np.count_nonzero(sample.subjects.totals(weights)) >= LEAST_SUBJECTS and error > 0:
                p_value = 2 * special.ndtr(-abs(np.log(ratio)) * ratio / error)
                table.append((group.label, rows.sum(), ratio, error, p_value, group.description))
                # A small group that has no large residual by chance has a low ratio, and far too low an error.
                pooled_error = variation * np.linalg.norm(weights) / weights.sum()
                cautious_p_values.append(max(p_value, 2 * special.ndtr(-abs(ratio - 1) / max(pooled_error, 1e-300))))
    far = [
        max(ratio, 1 / ratio) > _FAR and p_value * len(table) < _FAR_P_VALUE
        for (_, _, ratio, *_), p_value in zip(table, cautious_p_values, strict=True)
    ]
    frame = pd.DataFrame(table, columns=["group", "rows", "ratio", "std_error", "p_value", "description"])
    frame.insert(5, "far", np.array(far, dtype=bool))
    return frame.set_index("group")


@dataclass(frozen=True)
class SpreadGroup:
    """Some rows whose spread is judged.

    Attributes:
        label, description: The group's name, and the same in plainer words.
        in_general: A description that quotes no value but one that all of the group share.
        term: The term that defines it. All rows have none.
    """

    label: str
    description: str
    in_general: str
    term: str | None
    rows: np.ndarray


def spread_groups(fitted: Fitted) -> Iterator[SpreadGroup]:
    """All rows, and the lowest and highest quarter of each column."""
    yield SpreadGroup("all rows", "all rows", "all rows", None, np.ones(len(fitted.sample.y), dtype=bool))
    for name, term, column in islice(_columns(fitted), _MOST_COLUMNS):
        low, high = np.quantile(column, [0.25, 0.75], method="nearest")
        ends = [("<=", low, column <= low), (">=", high, column >= high)]
        if low == high:
            ends += [("<", low, column < low), (">", high, column > high)]
        for sign, edge, rows in ends:
            if not rows.any() or rows.all():
                continue
            label = description = f"{name} {sign} {edge:.4g}"
            in_general = f"{name} is {'low' if sign.startswith('<') else 'high'}"
            if np.ptp(values := column[rows]) == 0:
                description = in_general = f"{name} = {values[0]:.4g}"
            yield SpreadGroup(label, description, in_general, term, rows)


def _columns(fitted: Fitted) -> Iterator[tuple[str, str, np.ndarray]]:
    """The name, term and values of each main effect's columns. An interaction's ends would depend on the coding."""
    matrix = fitted.data.x
    for (term, places), variables in zip(matrix.terms.items(), matrix.formula.terms, strict=True):
        if len(variables) > 1:
            continue
        columns, levels = matrix.columns[places], matrix.levels.get(term, ())
        if len(levels) > 2 and len(columns) < len(levels) and np.isin(columns, (0, 1)).all():
            reference = next((level for level in levels if f"{term}{level}" not in matrix.names), levels[0])
            yield f"{term}{reference}", term, 1 - columns.sum(axis=0)
        yield from ((matrix.names[j], term, matrix.columns[j]) for j in places)


def spread_test(fitted: Fitted, spread: pd.DataFrame) -> TermTest | None:
    """The worst of the groups whose spread is far from the model's, if there is one."""
    far = spread[spread["far"]]
    if far.empty:
        return None
    is_overall = "all rows" in far.index
    group = far.loc["all rows" if is_overall else np.abs(np.log(far["ratio"])).idxmax()]
    term = next(each.term for each in spread_groups(fitted) if each.label == group.name)
    omission = f"the variance is {group['ratio']:.2f} times that of the {distribution_name(fitted)} model"
    advice = change_of_variance(fitted, is_excess=group["ratio"] > 1, term=term)
    p_value = float(far["p_value"].min()) * len(spread)
    if is_overall:
        return TermTest(p_value, omission, advice)
    in_general = f"at some values of {term}, {omission}"
    return TermTest(p_value, f"where {group['description']}, {omission}", advice, in_general=in_general)


def change_of_variance(fitted: Fitted, *, is_excess: bool, term: str | None) -> str:
    """Advice on a change that the user has not made yet, if there is one. `term` is what the variance changes with."""
    family = fitted.solution.family
    in_use = fitted.data.matrices.get("dispersion_formula")
    if family.discrete and not fitted.model.family.has_dispersion and not family.has_trials and is_excess:
        remedy = "family='negative_binomial'"
    elif family.has_dispersion and fitted.model.known_dispersion is not None:
        remedy = "est_var=True"
    elif family.has_dispersion and term is not None and not (in_use and term in in_use.terms):
        remedy = f"{term} in dispersion_formula"
    else:
        return ""
    return f"To keep SOR, try {remedy}, and check again."
