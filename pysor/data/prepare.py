"""A call's arguments, turned into the arrays and choices that the estimator takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data import vectors
from pysor.data.call import Call, Covariance, covariance_of, model_of
from pysor.data.clusters import Layout, lay_out
from pysor.data.doubts import doubts
from pysor.data.frame import Frame, model_frame
from pysor.data.hfunc import h_function
from pysor.data.response import Response, marker, response
from pysor.data.table import Table
from pysor.errors import SORError, SORWarning, listing
from pysor.formula.context import Memory
from pysor.formula.design import Design, build_design
from pysor.formula.labels import deparse
from pysor.formula.syntax import Source, names_in
from pysor.formula.terms import Formula, read_formula
from pysor.formula.values import Value
from pysor.method.correlation import STRUCTURES
from pysor.method.families import Binomial
from pysor.numerics.basis import Basis, orthonormalise
from pysor.numerics.problem import Model, Sample, identity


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


def prepare(call: Call, scope: Mapping[str, Any], basis: Memory | None = None) -> Prepared:
    """`basis` is another data set's memory, whose knots and centres are to be used in place of this one's."""
    model, covariance, table = model_of(call), covariance_of(call), Table(call.data)
    formulas = _formulas(call, table)
    given, subjects = _vectors(call, model, table, scope)
    frame = _frame(call, formulas, given, table, scope, basis)
    codes = given["id"] if "id" in given else np.arange(len(frame.index))
    layout = lay_out(codes, given.get("waves"), frame.kept, model.correlation, frame.index)
    rows, count = layout.rows, len(layout.rows)
    # Rows that are all there and in order need no copying.
    values = frame.values if count == len(codes) and (rows[1:] > rows[:-1]).all() else frame.select(rows)
    y_name, z_name = (deparse(formulas[name].response) for name in ("y_formula", "w1_formula"))  # type: ignore[arg-type]
    y = response(y_name, values[y_name], model.family, frame.index, rows)
    z = marker(z_name, values[z_name], frame.index, rows)
    designs = _designs(formulas, values, count)
    x, w1, w2, g = map(designs.get, ("y_formula", "w1_formula", "w2_formula", "dispersion_formula"))
    assert x and w1 and w2
    _check_counts(x, layout, model)
    weights = given["weights"][rows] if "weights" in given else None
    sample = Sample(
        y=y.values,
        z=z.values,
        x=_basis(x),
        w1=w1.columns,
        w2=w2.columns,
        g=None if g is None else _basis(g),
        ratio=_ratio(given["pi1_pi0_ratio"], frame.index, rows),
        clusters=layout.clusters,
        weights=None if weights is None or np.ptp(weights) == 0 else (w := weights / weights.max()) / w.mean(),
        trials=y.trials,
        x_offset=_offset(x),
        w1_offset=_offset(w1),
        g_offset=_offset(g),
    )
    binary = isinstance(model.family, Binomial) and np.max(y.trials) == 1
    model = replace(model, h=h_function(None if binary else call.hfunc, y.values, scope))
    _check_auxiliary_size(sample, model)
    notes = (
        *frame.notes,
        *frame.memory.notes.values(),
        *layout.notes,
        *y.notes,
        *z.notes,
        *doubts(sample, model, x, formulas["w1_formula"], subjects),
    )
    subjects = frame.index[layout.subjects] if subjects is None else subjects[layout.subjects]
    call = replace(call, data=None)
    return Prepared(
        call, sample, model, covariance, table, frame.index, rows, given, subjects, designs, frame.memory, y, z, notes
    )


def _formulas(call: Call, table: Table) -> dict[str, Formula]:
    names = ["y_formula", "w1_formula", "w2_formula"] + ["dispersion_formula"] * (call.dispersion_formula is not None)
    formulas = {name: read_formula(Source(name, getattr(call, name)), table.columns) for name in names}
    for name, example in (
        ("y_formula", 'the response on its left, as in "y ~ x"'),
        ("w1_formula", 'Z on its left, as in "z ~ x"'),
    ):
        if formulas[name].response is None:
            raise formulas[name].source.error(0, f"this needs {example}.")
    outcome, z = formulas["y_formula"].response, formulas["w1_formula"].response
    assert outcome and z
    for name in names[2:]:
        left = formulas[name].response
        if left is not None and deparse(left) != deparse(z if name == "w2_formula" else outcome):
            raise formulas[name].source.error(left.at, 'this takes nothing on its left. Write it as "~ x".')
        formulas[name] = replace(formulas[name], response=None)
    if offsets := formulas["w2_formula"].offsets:
        raise formulas["w2_formula"].source.error(offsets[0].at, "an offset has no meaning here. Put it in w1_formula.")
    own = names_in(outcome.args[0] if outcome.kind == "call" and outcome.value == "cbind" and outcome.args else outcome)
    for name in names[1:]:
        used = names_in(*formulas[name].variables.values(), *formulas[name].offsets)
        if own and (own & set(table.names) or own) <= used:
            advice = " It enters the auxiliary model by itself, as hfunc times w2_formula." * (name in names[1:3])
            raise SORError(f"{name} uses the response ({listing(sorted(own))}) as a covariate. Take it out.{advice}")
    return formulas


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
    absent = {
        label if isinstance(label := getattr(call, name), str) else name: values < 0
        if name == "id"
        else np.isnan(values)
        for name, values in given.items()
        if name != "pi1_pi0_ratio" or len(values) != 1
    }
    weights = given.get("weights")
    unwanted = None if weights is None else weights == 0
    frame = model_frame(list(formulas.values()), table, scope, absent=absent, unwanted=unwanted, basis=basis)
    if weights is not None:
        good = ~((weights < 0) | np.isinf(weights))
        vectors.require(good, weights, frame.index, slice(None), "weights", "Weights must be finite and not negative.")
    return frame


def _designs(formulas: dict[str, Formula], values: dict[str, Value], count: int) -> dict[str, Design]:
    """Formulas with the same right-hand side, as w1 and w2 often are, share their columns."""
    built: dict[Any, Design] = {}
    designs = {}
    for name, formula in formulas.items():
        side = formula.terms, formula.intercept, tuple(map(deparse, formula.offsets))
        if side in built:
            designs[name] = replace(built[side], formula=formula)
        else:
            designs[name] = built[side] = build_design(formula, values, count, drop_unused=True)
    return designs


def _ratio(values: np.ndarray, index: pd.Index, rows: np.ndarray) -> np.ndarray | float:
    values = values if len(values) == 1 else values[rows]
    rule = "It must be positive and finite: the chance of being sampled with Z = 1, over that with Z = 0."
    vectors.require((values > 0) & (values < np.inf), values, index, rows, "pi1_pi0_ratio", rule)
    return float(values[0]) if np.ptp(values) == 0 else values


def _offset(design: Design | None) -> np.ndarray | float:
    return 0.0 if design is None or design.offset is None else design.offset


def _basis(design: Design) -> Basis:
    source = design.formula.source
    if not design.names:
        raise source.error(0, "this has no terms and no intercept, so there is nothing to estimate.")
    basis = orthonormalise(design.columns)
    if basis.aliased:
        first = design.columns[basis.aliased[0]]
        shares = np.abs(basis.transform @ basis.project(first)) * np.abs(design.columns).max(axis=1)
        partners = [
            name for name, share in zip(design.names, shares, strict=True) if share > 1e-6 * np.abs(first).max()
        ]
        cause = f"is a combination of {listing(partners)}" if partners else "is 0 in every row"
        raise SORError(
            f"{source.label} has aliased columns, which cannot be estimated: "
            f"{listing(design.names[j] for j in basis.aliased)}. {design.names[basis.aliased[0]]} {cause}. "
            "Take out or merge the redundant terms."
        )
    return basis


def _check_counts(x: Design, layout: Layout, model: Model) -> None:
    if len(layout.clusters) <= len(x.names):
        raise SORError(
            f"There are too few clusters: {len(layout.clusters):,}, for {len(x.names):,} coefficients. The sandwich "
            "needs more subjects than coefficients, and many more to be trusted. Check id, or use a smaller model."
        )
    if model.init_beta is not None and len(model.init_beta) != len(x.names):
        raise SORError(
            f"init_beta has {len(model.init_beta)} values for {len(x.names)} coefficients ({listing(x.names)}). "
            "It can be left out."
        )


def _check_auxiliary_size(sample: Sample, model: Model) -> None:
    width = len(sample.w1) + len(sample.w2) * (1 if model.h is identity else len(model.h(sample.y[:3])))
    if width > limits.DESIGN_COLUMNS or width * len(sample.y) > limits.DESIGN_CELLS:
        raise SORError(
            f"w1_formula and hfunc times w2_formula make {width:,} columns on {len(sample.y):,} rows. "
            f"The limits are {limits.DESIGN_COLUMNS:,} columns and {limits.DESIGN_CELLS:,} cells."
        )
