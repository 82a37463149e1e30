"""Signs that a `Cohort` is a biased sample, which would give a plan or a study the wrong truth."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pysor.api import make_call
from pysor.data import vectors
from pysor.data.arguments import Call
from pysor.data.formulas import read_formulas
from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.errors import ModelWarning, SORError, warn
from pysor.method.subjects import Subjects
from pysor.simulate.models import named_variables, outside_subset, tied_to_rows
from pysor.simulate.populations import GIVE_WEIGHTS, Pool, Population
from pysor.simulate.rows import at_rows
from pysor.simulate.streams import Streams

_UNLIKE = 0.8  # a ratio between two groups of the share that has the model's variables
_BY_CHANCE = 1e-4  # small, since every column is tried
_FEW_VALUES = 20  # a column with no more values than this is taken as groups
_BANDS = 5  # for one with more


def check_pilot(source: Pool, models: list[dict[str, Any]]) -> None:
    """Refuse a cohort that does not stand for its population. Each model has the user's arguments of `sor`."""
    if isinstance(source, Population):
        return
    source._require_no_hidden_design()
    everyone, rows = source._frame(source._draw(Streams(0, ("trial",)))), np.arange(len(source._data))
    scope = at_rows(named_variables(source, set(everyone), models), rows)
    for model in models:
        _check_model(source, make_call(**at_rows(tied_to_rows(source, model), rows)), everyone, scope)


def _check_model(source: Pool, call: Call, everyone: pd.DataFrame, scope: Mapping[str, Any]) -> None:
    table = Table(everyone)
    try:
        outside = outside_subset(call, table, scope)
        frame = model_frame(list(read_formulas(call, table).values()), table, scope, unwanted=outside)
        weights = (
            None if call.weights is None else vectors.numeric(table.vector(call.weights, "weights", {}), "weights")
        )
    except SORError:
        return  # the fit will name the cause
    complete, missing = frame.kept if outside is None else frame.kept | outside, frame.missing
    if weights is not None:
        _check_model_weights(source, weights, everyone[source._z])
        complete, missing = complete & ~np.isnan(weights), missing or "weights"
    if complete.all():
        return
    if call.dropout is not None:  # the fit allows for missed visits
        complete = _has_any(complete, source._subjects)
    for name, shares in _unlike_shares(source, everyone, complete):
        raise SORError(
            f"The cohort looks like a biased sample. The model's variables have missing values ({missing}), and the "
            f"share that is complete goes from {shares.min():.0%} to {shares.max():.0%} with {name}. Keep only the "
            f"subjects who were measured, {GIVE_WEIGHTS} If you accept the complete rows as the population, keep only "
            "those, and give no weights."
        )


def _check_model_weights(source: Pool, weights: np.ndarray, z: pd.Series) -> None:
    """The model's weights say how much a row counts in each fit, and not how many people it stands for."""
    if not np.nanmin(weights) < np.nanmax(weights):
        return
    if source._weights is not None:
        ratios = weights / source._subjects.spread(source._weights)
        if np.allclose(ratios, ratios[0]):
            raise SORError("The Cohort has the pilot's weights already. Leave weights out of the model.")
        return
    means = pd.Series(weights).groupby(z, observed=True).mean()
    if len(np.unique(weights)) <= _FEW_VALUES and means.min() < _UNLIKE * means.max():
        warn(
            ModelWarning(
                "The model's weights differ by Z, as sampling weights do, but they would be used again in every new "
                f"sample. If the cohort is itself a sample, leave them out of the model, {GIVE_WEIGHTS}"
            )
        )


def _has_any(complete: np.ndarray, subjects: Subjects) -> np.ndarray:
    return subjects.spread(subjects.totals(1 * complete) > 0)


def _unlike_shares(source: Pool, everyone: pd.DataFrame, complete: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each column with which the chance of having been measured varies, and that chance in each of its groups."""
    subjects = source._subjects
    measured = _has_any(complete, subjects)
    for name in dict.fromkeys([source._z, *everyone]):
        column = everyone[name]
        if name == source._id or column.isna().any():
            continue
        if column.dtype.kind in "iuf" and column.nunique() > _FEW_VALUES:
            column = np.ceil(_BANDS * column.rank(pct=True))
        elif column.astype(str).nunique() > _FEW_VALUES:
            continue
        # Single visits go missing in any study, above all the late ones. Only by Z does that look like sampling.
        shares = _shares(complete if name == source._z else measured, pd.factorize(column.astype(str))[0], subjects)
        if shares is not None:
            yield name, shares


def _shares(present: np.ndarray, group: np.ndarray, subjects: Subjects) -> np.ndarray | None:
    """The share present in each group, if they differ widely and beyond chance. Each subject counts once in all."""
    mass = subjects.spread(1 / subjects.sizes)
    sizes = np.bincount(group, mass)
    shares, overall = np.bincount(group, mass * present) / sizes, np.average(present, weights=mass)
    if shares.min() >= _UNLIKE * shares.max():
        return None
    # The likelihood ratio, since Pearson's statistic is too large where a small group has one gap.
    deviance = 2 * sizes @ (special.rel_entr(shares, overall) + special.rel_entr(1 - shares.clip(max=1), 1 - overall))
    return shares if special.chdtrc(len(sizes) - 1, deviance) < _BY_CHANCE else None
