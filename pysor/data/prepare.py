"""A call's arguments, turned into the arrays and choices that the estimator takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.call import Call
from pysor.data.choices import Covariance, covariance_of, model_of
from pysor.data.clusters import lay_out
from pysor.data.data_warnings import data_warnings
from pysor.data.designs import basis_of, build_designs, check_sizes, offset_of
from pysor.data.formulas import left_label, read_formulas
from pysor.data.frame import Frame, model_frame
from pysor.data.hfunc import h_function
from pysor.data.response import Response, marker, response
from pysor.data.table import Table
from pysor.errors import SORError, SORWarning, listing, memory_guard
from pysor.formula.context import Memory
from pysor.formula.design import Design
from pysor.formula.terms import Formula
from pysor.method.correlation import STRUCTURES
from pysor.method.sampling import Sampling
from pysor.numerics.problem import Model, Sample


@dataclass(frozen=True)
class Prepared:
    """`given` holds id, waves, weights and the ratio for all of the data's rows, and `subjects` labels the clusters."""

    call: Call
    sample: Sample
    model: Model
    covariance: Covariance
    table: Table
    index: pd.Index
    rows: np.ndarray
    given: dict[str, Any]
    subjects: Any
    designs: dict[str, Design]
    memory: Memory
    y: Response
    z: Response
    notes: tuple[SORWarning, ...]

    @property
    def x(self) -> Design:
        return self.designs["y_formula"]


@memory_guard()
def prepare(call: Call, scope: Mapping[str, Any], basis: Memory | None = None) -> Prepared:
    """`basis` is another data set's memory, whose knots and centres are to be used in place of this one's."""
    model, covariance, table = model_of(call), covariance_of(call), Table(call.data)
    formulas = read_formulas(call, table)
    given, subjects = _vectors(call, model, table, scope)
    frame = _frame(call, formulas, given, table, scope, basis)
    codes = given["id"] if "id" in given else np.arange(len(frame.index))
    layout = lay_out(codes, given.get("waves"), frame.kept, model.correlation, frame.index)
    rows, count = layout.rows, len(layout.rows)
    # Rows that are all there and in order need no copying.
    values = frame.values if count == len(codes) and (rows[1:] > rows[:-1]).all() else frame.select(rows)
    y_name, z_name = left_label(formulas["y_formula"]), left_label(formulas["w1_formula"])
    y = response(y_name, values[y_name], model.family, frame.index, rows)
    z = marker(z_name, values[z_name], frame.index, rows)
    binary = model.family.has_trials and np.max(y.trials) == 1
    model = replace(model, h=h_function(None if binary else call.hfunc, y.values, scope))
    check_sizes(formulas, values, layout.clusters, len(model.h(y.values[:3])), 1)
    STRUCTURES[model.correlation.name](layout.clusters, model.correlation).check_size()
    designs = build_designs(formulas, values, count)
    x, w1, g = designs["y_formula"], designs["w1_formula"], designs.get("dispersion_formula")
    _check_start(model, x)
    sample = Sample(
        y=y.values,
        z=z.values.astype(np.intp),
        x=basis_of(x),
        w1=w1.columns,
        w2=designs["w2_formula"].columns,
        g=None if g is None else basis_of(g),
        sampling=_sampling_by_ratio(given["pi1_pi0_ratio"], frame.index, rows),
        clusters=layout.clusters,
        weights=_relative_weights(given.get("weights"), rows),
        trials=y.trials,
        x_offset=offset_of(x),
        w1_offset=offset_of(w1),
        g_offset=offset_of(g),
    )
    notes = (
        *frame.notes,
        *frame.memory.notes.values(),
        *layout.notes,
        *y.notes,
        *z.notes,
        *data_warnings(sample, model, x, formulas["w1_formula"], subjects),
    )
    subjects = frame.index[layout.subjects] if subjects is None else subjects[layout.subjects]
    call = replace(call, data=None)
    return Prepared(
        call, sample, model, covariance, table, frame.index, rows, given, subjects, designs, frame.memory, y, z, notes
    )


def _vectors(call: Call, model: Model, table: Table, scope: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The vector arguments as numbers, and the labels that the codes under "id" stand for."""
    given: dict[str, Any] = {}
    subjects = None
    for name in ("id", "waves", "weights", "pi1_pi0_ratio"):
        if getattr(call, name) is None and name != "pi1_pi0_ratio":
            continue
        item = table.vector(getattr(call, name), name, scope)
        if name == "id":
            given[name], subjects = vectors.subject_codes(item)
        elif name == "waves":
            ordered = STRUCTURES[model.correlation.name].positions is not None
            if ordered:
                table.check_waves(call.waves, item)
            given[name] = vectors.wave_numbers(item, ordered)
        else:
            given[name] = vectors.numeric(item, name)
    return given, subjects


def _frame(
    call: Call,
    formulas: dict[str, Formula],
    given: dict[str, Any],
    table: Table,
    scope: Mapping[str, Any],
    basis: Memory | None,
) -> Frame:
    absent = {}
    for name, values in given.items():
        if name != "pi1_pi0_ratio" or len(values) != 1:
            argument = getattr(call, name)
            absent[argument if isinstance(argument, str) else name] = values < 0 if name == "id" else np.isnan(values)
    weights = given.get("weights")
    unwanted = None if weights is None else weights == 0
    frame = model_frame(list(formulas.values()), table, scope, absent=absent, unwanted=unwanted, basis=basis)
    if weights is not None:
        good = ~((weights < 0) | np.isinf(weights))
        vectors.require(good, weights, frame.index, slice(None), "weights", "Weights must be finite and not negative.")
    return frame


def _sampling_by_ratio(values: np.ndarray, index: pd.Index, rows: np.ndarray) -> Sampling:
    values = values if len(values) == 1 else values[rows]
    rule = "It must be positive and finite: the chance of being sampled with Z = 1, over that with Z = 0."
    vectors.require((values > 0) & (values < np.inf), values, index, rows, "pi1_pi0_ratio", rule)
    return Sampling(np.broadcast_to([np.ones(len(values)), values], (2, len(rows))))


def _relative_weights(weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    """The weights of the fit's rows with mean 1, or None if they are all the same."""
    if weights is None or np.ptp(weights[rows]) == 0:
        return None
    scaled = weights[rows] / weights[rows].max()  # so that their sum cannot overflow
    return scaled / scaled.mean()


def _check_start(model: Model, x: Design) -> None:
    if model.init_beta is not None and len(model.init_beta) != len(x.names):
        raise SORError(
            f"init_beta has {len(model.init_beta)} values for {len(x.names)} coefficients ({listing(x.names)}). "
            "It can be left out."
        )
