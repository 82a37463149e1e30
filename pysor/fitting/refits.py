"""Changes to prepared data, for fitting the model again without reading any formula again."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.arguments import brief, without_sizes
from pysor.data.frame import row_name, variables_of
from pysor.data.table import Table
from pysor.errors import (
    OF_CORRELATION,
    OF_FOLLOW_UP,
    DataWarning,
    SORError,
    is_about,
    listing,
    shareable,
    suggest,
    warn,
)
from pysor.fitting.prepare import ModelData, Prepared
from pysor.formula.syntax import names_in
from pysor.formula.values import is_missing, level_label
from pysor.method.correlation import Correlation
from pysor.method.sampling import Sampling
from pysor.numerics.problem import Sample
from pysor.study.design import StudyDesign
from pysor.study.dropout import Dropout
from pysor.study.entry import EntryWeights
from pysor.study.follow_up import FollowUp, read_follow_up, with_entry_weights
from pysor.study.ratio import depends_on_z
from pysor.study.subgroup import read_condition
from pysor.study.visits import Attendance


def with_covariance(prepared: Prepared, kind: str) -> Prepared:
    return replace(prepared, covariance=replace(prepared.covariance, kind=kind))


def with_method(prepared: Prepared, method: str | None) -> Prepared:
    return replace(prepared, call=prepared.call.changed(method=method))


def under_independence(prepared: Prepared) -> Prepared:
    if prepared.model.correlation.name == "independence":
        return prepared
    call = prepared.call.changed(CORSTR="independence", Mv=None, corr_mat=None, scale_fix=None)
    notes = tuple(note for note in prepared.notes if not is_about(OF_CORRELATION, note))
    return replace(prepared, call=call, model=replace(prepared.model, correlation=Correlation()), notes=notes)


def with_plain_variance(prepared: Prepared) -> Prepared:
    """The same model with no dispersion that could change the weights of its rows.

    Where the mean model is only roughly right, what is estimated depends on those weights.
    """
    family = prepared.model.family.without_dispersion
    if (prepared.sample.g is None and family is None) or _dispersion_chose_rows(prepared.data):
        return prepared
    call, model = prepared.call.changed(dispersion_formula=None), prepared.model
    if family is not None:
        call, model = call.changed(family=family.name), replace(model, family=family, known_dispersion=None)
    matrices = {name: matrix for name, matrix in prepared.data.matrices.items() if name != "dispersion_formula"}
    data, sample = replace(prepared.data, matrices=matrices), replace(prepared.sample, g=None, g_offset=0.0)
    return replace(prepared, call=call, data=data, sample=sample, model=model)


def _dispersion_chose_rows(data: ModelData) -> bool:
    """Whether a column that only dispersion_formula uses has gaps. A call without it would then fit other rows."""
    names = {key: names_in(*(node for _, node, _ in variables_of([own.formula]))) for key, own in data.matrices.items()}
    own = names.pop("dispersion_formula", set()).difference(*names.values()).intersection(data.table.names)
    return any(is_missing(data.table.value(name)).any() for name in own)


def with_used_columns_only(prepared: Prepared) -> Prepared:
    """The same without the data's other columns, and with its rows numbered, since their names may be people's."""
    data, call = prepared.data, prepared.call
    is_numbered = data.index.dtype.kind in "iu" and data.index.name is None
    index = data.index if is_numbered else pd.RangeIndex(len(data.index))
    table = Table(pd.DataFrame({name: pd.Series(data.table.raw(name)).array for name in data.memory.columns}, index))
    vectors = (*data.given, "subset", "cluster", "sampled", "last_wave")
    by_row: dict[str, Any] = {name: None for name in vectors if not np.isscalar(getattr(call, name))}
    sampled = replace(data.sampled, table=table, index=index)
    if call.id is None:
        sampled, data = replace(sampled, ids=index[sampled.rows]), replace(data, ids=index[data.rows])
    study = replace(prepared.study, everyone=None)
    return replace(prepared, call=replace(call, **by_row), data=replace(data, sampled=sampled), study=study)


def with_ratio_times(prepared: Prepared, multiple: float, stratum: np.ndarray | None, level: int = 1) -> Prepared:
    """The same data, with the chance of being sampled at one level of Z multiplied.

    `stratum` marks the rows in which it is, among all of the data's.
    """

    def changed(sampling: Sampling, rows: np.ndarray) -> Sampling:
        return sampling.with_multiple(multiple, level, slice(None) if stratum is None else stratum[rows])

    return _with_sampling(prepared, changed)


def _with_sampling(prepared: Prepared, changed: Callable[[Sampling, np.ndarray], Sampling]) -> Prepared:
    """`changed` takes the probabilities of some of the data's rows, and those rows."""
    sample = replace(prepared.sample, sampling=changed(prepared.sample.sampling, prepared.data.rows))
    prepared = replace(prepared, sample=sample)
    if (entry := prepared.entry) is None:
        return prepared
    return with_entry(prepared, replace(entry, sampling=changed(entry.sampling, entry.rows)))


def with_pi0(prepared: Prepared, pi0: Any) -> Prepared:
    """The same data and ratios, with the user's chance of being sampled at Z = 0. None changes nothing."""
    if pi0 is None:
        return prepared
    data = prepared.data
    if prepared.study.source not in ("ratio", "prevalence"):
        raise SORError("pi0 is already known from sampling= or cohort=, or the study has no marker. Leave it out.")
    given = vectors.numeric(data.table.vector(pi0, "pi0", {}), "pi0")
    values = _for_all_rows(data, given, "pi0")
    # A model of follow-up is fitted to those outside a subgroup too.
    rows = data.sampled.rows if prepared.call.models_follow_up else data.rows
    checked = given if len(given) == 1 else values[rows]
    rule = "It is the probability of being sampled at Z = 0, so it must be above 0 and at most 1, with none missing."
    vectors.check_values((checked > 0) & (checked <= 1), checked, data.index, rows, "pi0", rule)
    values = np.where((values > 0) & (values <= 1), values, np.median(checked))
    notes = prepared.notes
    if len(given) > 1 and depends_on_z(values[data.rows], prepared.sample):
        text = (
            "pi0 differs between rows with Z = 1 and Z = 0, as each row's own probability would. It should be the "
            "stratum's probability at Z = 0, the same for both values of Z, since the ratio is applied on top of it."
        )
        notes = (*notes, shareable(DataWarning(text)))
    prepared = _with_sampling(prepared, lambda sampling, rows: sampling.with_pi0(values[rows]))
    sizeless = {name: text for name, text in prepared.call.sizeless.items() if name != "pi0"}
    call = replace(prepared.call, pi0_text=brief(pi0), sizeless=sizeless | without_sizes({"pi0": pi0}))
    return replace(prepared, notes=notes, call=call)


def level_of_z(study: StudyDesign, given: object) -> int:
    """The number of the level of Z that the user names. For a yes/no Z it is by default the second."""
    levels = study.levels
    if given is None and len(levels) == 2:
        return 1
    if given is None:
        raise SORError(
            f"Z has {len(levels)} levels. Say whose probability is in doubt with z_level=. "
            f"The levels of {study.z.name} are {listing(levels)}."
        )
    label = level_label(int(given) if isinstance(given, bool | np.bool_) else given)
    if label not in levels:
        raise SORError(f"z_level={given!r} is not a level of Z.{suggest(label, levels)} They are: {listing(levels)}.")
    return levels.index(label)


def stratum_rows(data: ModelData, sample: Sample, where: Any, scope: Mapping[str, Any]) -> np.ndarray | None:
    """Which of the data's rows an R condition, or a mask over them, picks out."""
    if where is None:
        return None
    table = data.table.with_values({})
    inside = _for_all_rows(data, read_condition(where, "where", table, scope).inside, "where")
    warn(*(DataWarning(doubt) for doubt in table.doubts if doubt not in data.table.doubts))
    chosen = inside[data.rows]
    if np.isnan(chosen).any():
        raise SORError(f"where is missing in {row_name(data.index, data.rows[np.isnan(chosen).argmax()])}.")
    if not chosen.any():
        raise SORError("where is false for every row of the fit.")
    if np.ptp(sample.z[chosen == 1]) == 0:
        raise SORError("where picks out rows with one value of Z. A ratio belongs to a stratum, which has both.")
    return inside == 1


def _for_all_rows(data: ModelData, values: np.ndarray, name: str) -> np.ndarray:
    if len(values) not in (1, len(data.index)):
        raise SORError(f"{name} has {len(values):,} values, but the data has {len(data.index):,} rows.")
    return np.broadcast_to(values, len(data.index))


def with_follow_up(prepared: Prepared, dropout: str | None, missed: str | None, visits: Attendance) -> Prepared:
    """The same under independence, with these models of leaving and of missed visits in place of any others."""
    prepared = under_independence(prepared)
    call = prepared.call.changed(dropout=dropout, missed=missed)
    if call.waves is None:  # the user's own dropout found them by their name
        call = call.changed(waves=visits.column)
    data = prepared.data
    columns = data.exclusions.subgroup_columns
    added, notes = read_follow_up(call, visits, prepared.entry, data.sampled, prepared.study, columns)
    kept = [factor for factor in prepared.sample.factors if not isinstance(factor, FollowUp)]
    others = [note for note in prepared.notes if not is_about(OF_FOLLOW_UP, note)]
    notes = [note for note in notes if str(note) not in map(str, others)]
    sample = prepared.sample.with_factors((*kept, *added))
    return replace(prepared, call=call, sample=sample, notes=(*others, *notes))


def with_leaving(prepared: Prepared, dropout: Dropout) -> Prepared:
    factors = tuple(dropout if factor is prepared.dropout else factor for factor in prepared.sample.factors)
    return replace(prepared, sample=prepared.sample.with_factors(factors))


def with_entry(prepared: Prepared, entry: EntryWeights) -> Prepared:
    """The same with other weights for the subjects, under which any model of follow-up is fitted again."""
    sample = prepared.sample
    if any(isinstance(factor, FollowUp) for factor in sample.factors):
        sample = sample.with_factors(with_entry_weights(sample.factors, entry))
    return replace(prepared, sample=sample, entry=entry)


def for_estimator(prepared: Prepared, uses_probabilities: bool) -> Prepared:
    """The naive fit ignores the sampling in its models of follow-up too."""
    entry = prepared.entry
    if entry is None or entry.uses_design == uses_probabilities:
        return prepared
    return with_entry(prepared, replace(entry, uses_design=uses_probabilities))
