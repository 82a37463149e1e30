"""What a study is to do, checked and gathered into one object that can be sent to a worker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.api import make_call
from pysor.data.arguments import number
from pysor.data.choices import model_of
from pysor.data.frame import model_frame
from pysor.data.prepare import Prepared, prepare
from pysor.data.table import Table
from pysor.errors import SORError, choose, listing, warn
from pysor.fitting import refits
from pysor.fitting.fitted import Fitted, fit_by
from pysor.formula.context import Memory
from pysor.formula.scope import Unreachable, caller_variables
from pysor.formula.syntax import Source, parse
from pysor.formula.terms import read_formula
from pysor.formula.values import Factor
from pysor.simulate.designs import Design
from pysor.simulate.performance import Outcome
from pysor.simulate.populations import Pool, Population
from pysor.simulate.rows import at_rows
from pysor.simulate.streams import Streams

_VECTOR_ARGUMENTS = ("id", "waves", "weights")


class Analysis:
    """One way to fit each sample of a study.

    Args:
        method: "sor", "naive" or "ipw".
        multiple: A factor by which to misstate the sampling ratio.
        where: An R condition for the stratum in which the ratio is misstated. By default, all rows.
        designs: The names of the designs to use it on. By default, all of them.
        **changes: Arguments of `sor` that differ from the study's model.

    Examples:
        >>> analyses = {
        ...     "SOR": simulate.Analysis("sor"),
        ...     "ratio doubled": simulate.Analysis("sor", multiple=2),
        ...     "IPW, exchangeable": simulate.Analysis("ipw", CORSTR="exchangeable"),
        ... }
        >>> analyses["IPW, exchangeable"].changes
        {'CORSTR': 'exchangeable'}
    """

    def __init__(
        self,
        method: str = "sor",
        *,
        multiple: float = 1.0,
        where: str | None = None,
        designs: Sequence[str] | None = None,
        **changes: Any,
    ) -> None:
        self.method = choose("method", method, ("sor", "naive", "ipw"))
        self.multiple, self.where, self.changes = number("multiple", multiple, 0), where, changes
        self.designs = [designs] if isinstance(designs, str) else designs


@dataclass(frozen=True)
class _Model:
    """The arguments of `sor` for an analysis, with the knots, centres and levels of the whole source.

    A vector with a value for each row of the source is a `RowVector`. `error` is set if no sample can be fitted.
    """

    arguments: dict[str, Any]
    basis: Memory | None = None
    levels: Mapping[str, tuple[str, ...]] | None = None
    error: str | None = None

    def prepare(self, sample: pd.DataFrame, rows: np.ndarray, scope: Mapping[str, Any], ratio: str | float) -> Prepared:
        if self.error:
            raise SORError(self.error)
        call = make_call(**at_rows(self.arguments, rows), pi1_pi0_ratio=ratio, data=sample)
        prepared = prepare(call, scope, self.basis)
        for label, levels in (self.levels or {}).items():
            lost = [level for level in levels if level not in prepared.x.levels.get(label, levels)]
            if lost:
                raise SORError(
                    f"The sample has no row with the level {listing(map(repr, lost))} of {label}, so its coefficients "
                    "are not those of the source."
                )
        return prepared


@dataclass(frozen=True)
class Plan:
    """`models` holds each analysis's model, and `scope` those of the caller's variables that the formulas name."""

    source: Pool
    designs: Mapping[str, Design]
    analyses: Mapping[str, Analysis]
    models: Mapping[str, _Model]
    strata: Mapping[str, Any]  # each analysis's `where`
    scope: dict[str, Any]
    streams: Streams
    truth: pd.Series

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each design with each analysis that is used on it."""
        return [
            (design, name)
            for design in self.designs
            for name, analysis in self.analyses.items()
            if analysis.designs is None or design in analysis.designs
        ]

    def replicate(self, number: int) -> list[Outcome]:
        # Each replicate and design has its own streams, so that neither workers nor other designs change it.
        streams = self.streams.within("replicate", number)
        drawn = self.source._draw(streams)
        outcomes = []
        for label, design in self.designs.items():
            sample, rows = design._sample(self.source, drawn, streams.within(label))
            scope = at_rows(self.scope, rows)
            prepared: dict[int, Prepared] = {}  # analyses that have the same model share it
            for name in (name for own_design, name in self.pairs if own_design == label):
                model = self.models[name]
                try:
                    if id(model) not in prepared:
                        prepared[id(model)] = model.prepare(sample, rows, scope, "ratio")
                    where = at_rows({"where": self.strata[name]}, rows)["where"]
                    fit = _fit(prepared[id(model)], self.analyses[name], sample, where, scope)
                except SORError as error:
                    outcomes.append(Outcome(label, name, number, str(error)))
                else:
                    estimates, errors = fit.estimate.beta.tolist(), fit.errors.tolist()
                    outcomes.append(Outcome(label, name, number, None, fit.names, estimates, errors))
        return outcomes


def _fit(prepared: Prepared, analysis: Analysis, sample: pd.DataFrame, where: Any, scope: Mapping[str, Any]) -> Fitted:
    if analysis.multiple != 1:
        stratum = refits.stratum_rows(prepared, where, scope)
        prepared = refits.with_ratio_times(prepared, analysis.multiple, stratum)
    fit = fit_by(analysis.method, refits.with_pi0(prepared, "pi0"))
    fit.require_convergence("its estimates")
    return fit


def make_plan(source: Any, designs: Any, model: Any, analyses: Any, seed: Any, *, own_truth: bool) -> Plan:
    """The plan for the arguments of `study`. `own_truth` says that the source's coefficients are to be the truth."""
    if not isinstance(source, Pool):
        raise SORError(f"source must be a Population or a Cohort, not {type(source).__name__}.")
    if analyses is None:
        analyses = {name: Analysis(name) for name in ("naive", "IPW", "SOR")}
    designs = _named_designs(designs)
    _check_names(designs, analyses)
    if not isinstance(model, Mapping):
        raise SORError("model must be a dict of the arguments of sor.")
    if isinstance(source, Population) and "family" not in model:
        model = {"family": source._family, "link": source._link, **model}
    arguments = {name: _arguments(source, {**model, **analysis.changes}) for name, analysis in analyses.items()}
    if own_truth:
        _check_links(source, model, arguments)
    streams = Streams.from_seed(seed, "study")
    everyone = source._data.assign(**source._draw(streams.within("everyone")))
    scope = _named_variables(source, set(everyone), [{**model}, *arguments.values()], analyses)
    all_rows = np.arange(len(everyone))
    whole_scope = at_rows(scope, all_rows)
    if isinstance(source, Population):
        truth, basis = source.coefs.copy(), source._basis
    else:
        whole = _Model(_arguments(source, {**model, "cov_type": "robust"}))
        truth, basis = _cohorts_answer(whole.prepare(everyone, all_rows, whole_scope, 1))
    shared = None
    models = {}
    for name, analysis in analyses.items():
        if analysis.changes:
            models[name] = _on_whole_source(_Model(arguments[name], basis), everyone, whole_scope)
        else:
            models[name] = shared = shared or _on_whole_source(_Model(arguments[name], basis), everyone, whole_scope)
    strata = {name: source._order.per_row(one.where, "where") or one.where for name, one in analyses.items()}
    return Plan(source, designs, analyses, models, strata, scope, streams, truth)


def _named_designs(designs: Any) -> Any:
    """Designs in a list are named by their kind, or in full where two are of one kind."""
    if isinstance(designs, Mapping):
        return designs
    listed = list(designs) if isinstance(designs, list | tuple) else [designs]
    if len(set(map(repr, listed))) < len(listed):
        raise SORError("designs holds the same design twice. To run both, give them names in a dict.")
    kinds = [type(design).__name__ for design in listed]
    return {kind if kinds.count(kind) == 1 else repr(one): one for kind, one in zip(kinds, listed, strict=True)}


def _check_names(designs: Any, analyses: Any) -> None:
    for argument, given, kind in (("designs", designs, Design), ("analyses", analyses, Analysis)):
        items = given.items() if isinstance(given, Mapping) else ()
        if not items or not all(isinstance(name, str) and isinstance(item, kind) for name, item in items):
            raise SORError(f"{argument} must map names to {kind.__name__} objects.")
    for name, analysis in analyses.items():
        if unknown := set(analysis.designs or ()) - set(designs):
            raise SORError(
                f"The analysis {name!r} names the design {min(unknown)!r}, which is not among {listing(designs)}."
            )


def _arguments(source: Pool, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `sor`, with each vector tied to the source's rows."""
    if fixed := {"data", "pi1_pi0_ratio", "pi1.pi0.ratio"} & set(given):
        raise SORError(f"{min(fixed)} comes from the design. Leave it out of the model.")
    arguments = {"id": source._id, "progress": False, **given}
    for name in _VECTOR_ARGUMENTS:
        if arguments.get(name) is not None and not isinstance(arguments[name], str):
            arguments[name] = source._order.per_row(arguments[name], name)
            if arguments[name] is None:
                raise SORError(
                    f"{name} must be a column's name, or have a value for each of the source's "
                    f"{len(source._data):,} rows."
                )
    return arguments


def _check_links(source: Pool, model: Mapping[str, Any], arguments: Mapping[str, dict[str, Any]]) -> None:
    true_link = source._link if isinstance(source, Population) else model_of(make_call(**model)).link.name
    for name, own in arguments.items():
        link = model_of(make_call(**own)).link.name
        if link != true_link:
            raise SORError(
                f"The analysis {name!r} has the {link} link and the truth has the {true_link} link, so their "
                "coefficients cannot be compared. Give truth=."
            )


def _named_variables(
    source: Pool, columns: set[str], models: list[dict[str, Any]], analyses: Mapping[str, Analysis]
) -> dict[str, Any]:
    """Those of the caller's variables that the formulas name. Workers get no others."""
    texts = [("where", analysis.where) for analysis in analyses.values()]
    texts += [(key, text) for model in models for key, text in model.items() if key.endswith(("formula", "hfunc"))]
    variables = caller_variables()
    scope = {"__name__": variables.get("__name__")}
    for key, text in texts:
        if not isinstance(text, str):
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


def _cohorts_answer(prepared: Prepared) -> tuple[pd.Series, Memory]:
    """The coefficients of GEE on the whole cohort, and the knots and centres on which they are stated."""
    whole = fit_by("naive", prepared)
    whole.require_convergence("the whole cohort's answer")
    warn(*whole.notes)
    return pd.Series(whole.estimate.beta, whole.names), prepared.memory


def _on_whole_source(model: _Model, everyone: pd.DataFrame, scope: Mapping[str, Any]) -> _Model:
    """The model with the knots, centres and levels that its y_formula has on the whole source."""
    text = make_call(**model.arguments).y_formula
    table = Table(everyone.assign(ratio=1.0, pi0=1.0))  # the columns of a sample
    try:
        formula = read_formula(Source("y_formula", text), table.columns)
        frame = model_frame([formula], table, scope, basis=model.basis)
    except SORError as error:
        return replace(model, error=str(error))
    warn(*frame.memory.notes.values())
    factors = {label: frame.values[label] for label in formula.variables}
    levels = {label: value.used_levels(frame.kept) for label, value in factors.items() if isinstance(value, Factor)}
    basis = Memory(learned=frame.memory.fixed | frame.memory.handed_on().fixed)
    return replace(model, basis=basis, levels=levels)
