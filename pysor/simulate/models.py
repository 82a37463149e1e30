"""The user's model, made ready to fit to any sample of a source."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.api import make_call
from pysor.data.arguments import Call
from pysor.data.formulas import response_names
from pysor.data.frame import model_frame
from pysor.data.table import Table
from pysor.errors import SORError, listing, suggest, warn
from pysor.fitting.estimators import ESTIMATORS
from pysor.fitting.fitted import fit_by
from pysor.fitting.prepare import Prepared, prepare
from pysor.formula.context import Memory
from pysor.formula.scope import Unreachable, caller_variables
from pysor.formula.syntax import Source, names_in, parse
from pysor.formula.terms import read_formula
from pysor.formula.values import Factor
from pysor.method.weights import Weights
from pysor.simulate.populations import Pool, Population
from pysor.simulate.rows import at_rows
from pysor.study.subgroup import read_condition

_VECTOR_ARGUMENTS = ("id", "waves", "weights", "subset", "cluster")
# The endings of the arguments that may name the caller's variables.
_R_TEXTS = ("formula", "hfunc", "calibrate", "subset", "dropout")
_FROM_THE_DESIGN = {"data", "pi1_pi0_ratio", "pi1.pi0.ratio", "sampling", "cohort", "strata"}
_ROW = "row of the cohort"  # a column by which calibration finds each sampled visit there


@dataclass(frozen=True)
class SourceModel:
    """The arguments of `sor` for an analysis, with the knots, centres and levels of the whole source.

    A vector with a value for each row of the source is a `RowVector`. `error` is set if no sample can be fitted.
    """

    arguments: dict[str, Any]
    basis: Memory | None = None
    levels: Mapping[str, tuple[str, ...]] | None = None
    error: str | None = None

    def prepare(self, rows: np.ndarray, scope: Mapping[str, Any], method: str, **design: Any) -> Prepared:
        """`design` has the arguments of `sor` that give the sample and how it was drawn. `rows` are the source's."""
        if self.error:
            raise SORError(self.error)
        arguments = at_rows(self.arguments, rows) | design | {"method": method}
        if method != "calibrated":
            arguments.pop("calibrate", None)
        prepared = prepare(make_call(**arguments), scope, self.basis)
        for label, levels in (self.levels or {}).items():
            lost = [level for level in levels if level not in prepared.data.x.levels.get(label, levels)]
            if lost:
                raise SORError(
                    f"The sample has no row with the level {listing(map(repr, lost))} of {label}, so its coefficients "
                    "are not those of the source."
                )
        return prepared


def with_defaults(source: Any, model: Any) -> dict[str, Any]:
    """The user's model, with a population's family and link if it names no family."""
    if not isinstance(source, Pool):
        raise SORError(f"source must be a Population or a Cohort, not {type(source).__name__}.")
    if not isinstance(model, Mapping):
        raise SORError("model must be a dict of the arguments of sor.")
    if isinstance(source, Population) and "family" not in model:
        return {"family": source._family, "link": source._link, **model}
    return dict(model)


def tied_to_rows(source: Pool, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `sor`, with each vector tied to the source's rows."""
    if fixed := _FROM_THE_DESIGN & set(given):
        raise SORError(f"{min(fixed)} comes from the design. Leave it out of the model.")
    if "method" in given:
        raise SORError("Leave method out of the model. Give it to Analysis for a study, or to plan itself.")
    arguments = {"id": source._id, "progress": False, **given}
    if not names_marker(given):  # the designs sample on Z all the same, so the fit must know its cells
        arguments.pop("w1.formula", None)
        arguments["w1_formula"] = f"`{source._z}` ~ 1"
    for name in _VECTOR_ARGUMENTS:
        if arguments.get(name) is not None and not isinstance(arguments[name], str):
            arguments[name] = source._order.per_row(arguments[name], name)
            if arguments[name] is None:
                raise SORError(
                    f"{name} must be a column's name, or have a value for each of the source's "
                    f"{len(source._data):,} rows."
                )
    return arguments


def names_marker(model: Mapping[str, Any]) -> bool:
    """Whether the model has an auxiliary model, with Z on its left."""
    text = model.get("w1_formula", model.get("w1.formula"))
    return text is not None and "".join(str(text).split()) != "~1"


def require_auxiliary_model(model: Mapping[str, Any], method: str) -> None:
    if ESTIMATORS[method.lower()].uses_auxiliary_model and not names_marker(model):
        raise SORError(
            f'method={method.lower()!r} needs w1_formula in the model, as in "z ~ x". '
            "Without one, use method='ipw' or 'calibrated'."
        )


def outside_subset(call: Call, table: Table, scope: Mapping[str, Any]) -> np.ndarray | None:
    return None if call.subset is None else read_condition(call.subset, "subset", table, scope).inside == 0


def column_names(argument: str, given: Any) -> tuple[str, ...]:
    """An argument that is one column's name or several."""
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise SORError(f"{argument} must be the name of a column, or a list of names, not {given!r:.60}.")
    return tuple(dict.fromkeys(names))


def expensive_columns(
    given: Any, arguments: dict[str, Any], everyone: pd.DataFrame, sampled_on: Iterable[str]
) -> tuple[str, ...]:
    """The columns that are known only for the sampled. By default they are those of the response."""
    formula = read_formula(Source("y_formula", make_call(**arguments).y_formula), list(everyone))
    if given is not None:
        names = column_names("expensive", given)
    else:
        names = tuple(sorted(response_names(formula) & set(everyone))) if formula.response else ()
    for name in names:
        if name not in everyone:
            raise SORError(f"expensive={name!r} is not a column of the source.{suggest(name, everyone)}")
        if name in sampled_on:
            raise SORError(
                f"The sampling uses {name}, so it is known for everyone. Say with expensive= which columns are known "
                "only for the sampled."
            )
    in_model = names_in(*filter(None, [formula.response]), *formula.variables.values(), *formula.offsets)
    if given is not None and not in_model & set(names):
        raise SORError("expensive must name a column that y_formula uses. If the cohort has them all, fit the cohort.")
    return names


def with_cohort(
    everyone: pd.DataFrame, sample: pd.DataFrame, rows: np.ndarray, by: tuple[str, ...], hidden: tuple[str, ...]
) -> dict[str, Any]:
    """The arguments of `sor` for a `sample` of these `rows` of a cohort, which lacks the `hidden` columns."""
    return {
        "data": sample.assign(**{_ROW: rows}),
        "cohort": everyone.drop(columns=list(hidden)).assign(**{_ROW: np.arange(len(everyone))}),
        "strata": "~ " + " + ".join(f"`{name}`" for name in by) if by else None,
    }


def named_variables(
    source: Pool, columns: set[str], models: list[dict[str, Any]], conditions: Iterable[Any] = ()
) -> dict[str, Any]:
    """Those of the caller's variables that the formulas name. Workers get no others."""
    texts = [("where", condition) for condition in conditions]
    texts += [(key, text) for model in models for key, text in model.items() if key.endswith(_R_TEXTS)]
    variables = caller_variables()
    scope = {"__name__": variables.get("__name__")}
    for key, text in texts:
        if not isinstance(text, str) or (key == "subset" and text in columns):
            continue
        for node in parse(Source(key, text)).walk():
            name = node.value
            if node.kind not in ("name", "call") or name not in variables:
                continue
            if callable(variables[name]) or isinstance(variables[name], Unreachable):
                scope[name] = variables[name]
            elif node.kind == "name" and name not in columns:
                scope[name] = source._order.per_row(variables[name], f"the variable {name!r}") or variables[name]
    return scope


def fit_to_everyone(
    source: Pool, model: SourceModel, everyone: pd.DataFrame, rows: np.ndarray, scope: Mapping[str, Any]
) -> tuple[pd.Series, Memory]:
    """The coefficients of GEE with no sampling, and the knots and centres on which they are stated."""
    design = {}
    if source._marker.levels is not None:
        design["sampling"] = everyone[[source._z]].drop_duplicates().assign(probability=1.0)
    prepared = model.prepare(rows, scope, "naive", data=everyone, **design)
    if prepared.dropout is not None and not prepared.dropout.visits.lost:  # only the samples lose subjects
        prepared = model.prepare(rows, scope, "naive", data=everyone, dropout=None, **design)
    if source._weights is not None:
        weights = Weights(source._subjects.spread(source._weights)[rows][prepared.data.rows])
        prepared = replace(prepared, sample=prepared.sample.reweighted(weights))
    whole = fit_by("naive", prepared)
    whole.require_convergence("the whole cohort's answer")
    warn(*whole.notes)
    return pd.Series(whole.solution.beta, whole.names), prepared.data.memory


def on_whole_source(model: SourceModel, everyone: pd.DataFrame, scope: Mapping[str, Any]) -> SourceModel:
    """The model with the knots, centres and levels that its y_formula has on the whole source."""
    call = make_call(**at_rows(model.arguments, np.arange(len(everyone))))
    table = Table(everyone.assign(ratio=1.0, pi0=1.0))  # the columns of a sample
    try:
        formula = read_formula(Source("y_formula", call.y_formula), table.columns)
        frame = model_frame([formula], table, scope, unwanted=outside_subset(call, table, scope), basis=model.basis)
    except SORError as error:
        return replace(model, error=str(error))
    warn(*frame.memory.notes.values())
    factors = {label: frame.values[label] for label in formula.variables}
    levels = {label: value.used_levels(frame.kept) for label, value in factors.items() if isinstance(value, Factor)}
    basis = Memory(learned=frame.memory.fixed | frame.memory.handed_on().fixed)
    return replace(model, basis=basis, levels=levels)
