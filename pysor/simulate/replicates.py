"""The replicates of a study: what each is to do, checked and gathered into one object for the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysor.api import make_call
from pysor.data.arguments import number
from pysor.errors import SORError, choose, listing
from pysor.fitting import refits
from pysor.fitting.choices import model_of
from pysor.fitting.estimators import ESTIMATORS
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.prepare import Prepared
from pysor.formula.syntax import Source, names_in, parse
from pysor.simulate.designs import Design, Selection, report_shortfalls
from pysor.simulate.leaving import dropout_rate, require_whole_subjects, still_there
from pysor.simulate.models import (
    SourceModel,
    expensive_columns,
    fit_to_everyone,
    named_variables,
    names_marker,
    on_whole_source,
    require_auxiliary_model,
    tied_to_rows,
    with_cohort,
    with_defaults,
)
from pysor.simulate.performance import Outcome
from pysor.simulate.pilots import check_pilot
from pysor.simulate.populations import Pool, Population
from pysor.simulate.rows import at_rows
from pysor.simulate.streams import Streams


class Analysis:
    """One way to fit each sample of a study.

    Args:
        method: "sor", "smoothed", "calibrated", "ipw" or "naive", as in `sor`.
        expensive: For "calibrated", the columns that are known only for the sampled: by default, the response.
            They are hidden from the cohort to which the weights are calibrated. It has every other column.
        multiple: A factor by which to misstate the sampling ratio.
        where: An R condition for the stratum in which the ratio is misstated. By default, all rows.
        z_level: If Z has more than two levels, the one whose probability is misstated.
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
        expensive: str | Sequence[str] | None = None,
        multiple: float = 1.0,
        where: str | None = None,
        z_level: Any = None,
        designs: Sequence[str] | None = None,
        **changes: Any,
    ) -> None:
        self.method = choose("method", method, ESTIMATORS)
        if expensive is not None and not ESTIMATORS[self.method].uses_cohort:
            raise SORError("expensive belongs with method='calibrated'. The other estimators see only the sample.")
        self.expensive, self.z_level = expensive, z_level
        self.multiple, self.where, self.changes = number("multiple", multiple, 0), where, changes
        self.designs = [designs] if isinstance(designs, str) else designs


@dataclass(frozen=True)
class Replicates:
    """`scope` holds those of the caller's variables that the formulas name. The other mappings go by name."""

    source: Pool
    designs: Mapping[str, Design]
    analyses: Mapping[str, Analysis]
    models: Mapping[str, SourceModel]
    strata: Mapping[str, Any]  # each analysis's `where`
    hidden: Mapping[tuple[str, str], tuple[str, ...]]  # for a design and an analysis, what the cohort lacks
    scope: dict[str, Any]
    streams: Streams
    truth: pd.Series
    dropout: float

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each design with each analysis that is used on it."""
        return list(self.hidden)

    def run(self, number: int) -> list[Outcome]:
        # Each replicate and design has its own streams, so that neither workers nor other designs change it.
        streams = self.streams.within("replicate", number)
        drawn = self.source._draw(streams)
        outcomes, seen = [], None
        if self.dropout:
            subjects = self.source._subjects
            seen = still_there(subjects, self.dropout, streams.generator("leaving").random(len(subjects)))
        for label, design in self.designs.items():
            selection = design._select(self.source, drawn, streams.within(label))
            selection = selection if seen is None else selection.among(seen)
            sample, rows = design._sample(self.source, drawn, selection), selection.rows
            scope = at_rows(self.scope, rows)
            prepared: dict[tuple[object, ...], Prepared] = {}  # analyses that need the same data share it
            for name in (name for own_design, name in self.pairs if own_design == label):
                model, analysis, hidden = self.models[name], self.analyses[name], self.hidden[label, name]
                estimator = ESTIMATORS[analysis.method]
                key = (id(model), estimator.uses_distribution, estimator.uses_cohort, hidden)
                try:
                    if key not in prepared:
                        # Counts do not say in which clusters the unsampled are.
                        in_clusters = design._uses_counts and model.arguments.get("cluster") is not None
                        needs_cohort = estimator.uses_cohort or in_clusters
                        given = self._as_drawn(design, drawn, selection, sample, hidden, needs_cohort)
                        prepared[key] = model.prepare(rows, scope, analysis.method, **given)
                    where = at_rows({"where": self.strata[name]}, rows)["where"]
                    fit = _fit(prepared[key], analysis, where, scope)
                except SORError as error:
                    outcomes.append(Outcome(label, name, number, str(error)))
                else:
                    estimates, errors = fit.solution.beta.tolist(), fit.errors.tolist()
                    df = fit.coefficient_df.tolist()
                    outcomes.append(Outcome(label, name, number, None, fit.names, estimates, errors, df))
        return outcomes

    def _as_drawn(
        self,
        design: Design,
        drawn: dict[str, np.ndarray],
        selection: Selection,
        sample: pd.DataFrame,
        hidden: tuple[str, ...],
        needs_cohort: bool,
    ) -> dict[str, Any]:
        """The arguments of `sor` that give the sample, and say how it was drawn."""
        source, by = self.source, design._strata(self.source)
        # Counts of visits would be taken as known probabilities. A cohort says how the unsampled ones cluster.
        if needs_cohort or (design._uses_counts and not selection.by_subject):
            return with_cohort(source._frame(drawn), sample, selection.rows, by, hidden)
        if "probability" not in design._design_columns(source):
            return {"data": sample, "pi1_pi0_ratio": "ratio"}
        occupied = selection.counts.ravel() > 0
        name, values = ("count", selection.counts) if design._uses_counts else ("probability", selection.chances)
        cells = source._cell_labels(by)
        if name in cells:
            raise SORError(f"The design is stratified by a column {name!r}, which its table needs. Rename it.")
        return {"data": sample, "sampling": cells.assign(**{name: values.ravel()})[occupied]}


def _fit(prepared: Prepared, analysis: Analysis, where: Any, scope: Mapping[str, Any]) -> Fitted:
    if analysis.multiple != 1:
        stratum = refits.stratum_rows(prepared.data, prepared.sample, where, scope)
        level = refits.level_of_z(prepared.study, analysis.z_level)
        prepared = refits.with_ratio_times(prepared, analysis.multiple, stratum, level)
    fit = fit_by(analysis.method, refits.with_pi0(prepared, None if prepared.sample.sampling.knows_pi0 else "pi0"))
    fit.require_convergence("its estimates")
    return fit


def make_replicates(
    source: Any, designs: Any, model: Any, analyses: Any, seed: Any, dropout: Any, *, own_truth: bool
) -> Replicates:
    """From the arguments of `study`. `own_truth` says that the source's coefficients are to be the truth."""
    model, designs = with_defaults(source, model), _named_designs(designs)
    pilot, source, dropout = source, source._whole(), dropout_rate(dropout, source._subjects)
    if analyses is None:
        analyses = _default_analyses(designs, names_marker(model))
    _check_names(designs, analyses)
    arguments = {name: tied_to_rows(source, {**model, **analysis.changes}) for name, analysis in analyses.items()}
    for name, analysis in analyses.items():
        require_auxiliary_model({**model, **analysis.changes}, analysis.method)
        if pilot is not source and arguments[name].get("cluster") is not None:
            raise SORError("A pilot with weights cannot show the effect of cluster, as copies of a subject are alike.")
    if own_truth:
        _check_links(source, model, arguments)
        _check_subsets(source, model, analyses)
    streams = Streams.from_seed(seed, "study")
    drawn = source._draw(streams.within("everyone"))
    everyone = source._frame(drawn)
    conditions = [analysis.where for analysis in analyses.values()]
    scope = named_variables(source, set(everyone), [model, *arguments.values()], conditions)
    whole_scope = at_rows(scope, np.arange(len(everyone)))
    if isinstance(source, Population):
        truth, basis = source.coefs.copy(), source._basis
    else:
        check_pilot(pilot, [model, *({**model, **one.changes} for one in analyses.values() if one.changes)])
        whole = SourceModel(tied_to_rows(source, {**model, "cov_type": "robust"}))
        truth, basis = fit_to_everyone(source, whole, everyone, np.arange(len(everyone)), whole_scope)
    shared = None
    models = {}
    for name, analysis in analyses.items():
        own = SourceModel(arguments[name], basis)
        if analysis.changes:
            models[name] = on_whole_source(own, everyone, whole_scope)
        else:
            models[name] = shared = shared or on_whole_source(own, everyone, whole_scope)
    strata = {name: source._order.per_row(one.where, "where") or one.where for name, one in analyses.items()}
    hidden: dict[tuple[str, str], tuple[str, ...]] = {}
    for label, design in designs.items():
        selection = design._select(source, drawn, streams.within("everyone", label))
        report_shortfalls(selection.shortfalls)
        for name, analysis in analyses.items():
            if analysis.designs is not None and label not in analysis.designs:
                continue
            if dropout or arguments[name].get("dropout") is not None:
                require_whole_subjects(selection.by_subject)
            hidden[label, name] = ()
            if ESTIMATORS[analysis.method].uses_cohort:
                sampled_on = (source._z, *design._strata(source))
                hidden[label, name] = expensive_columns(analysis.expensive, arguments[name], everyone, sampled_on)
    return Replicates(source, designs, analyses, models, strata, hidden, scope, streams, truth, dropout)


def _default_analyses(designs: Mapping[str, Any], has_auxiliary_model: bool) -> dict[str, Analysis]:
    """The paper's three estimators, and the other two on the designs that have the cohort's counts."""
    analyses = {name: Analysis(name) for name in ("naive", "IPW", "SOR")}
    if counted := [name for name, design in designs.items() if isinstance(design, Design) and design._uses_counts]:
        analyses |= {name: Analysis(name, designs=counted) for name in ("smoothed", "calibrated")}
    return {
        name: one
        for name, one in analyses.items()
        if has_auxiliary_model or not ESTIMATORS[one.method].uses_auxiliary_model
    }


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


def _check_subsets(source: Pool, model: Mapping[str, Any], analyses: Mapping[str, Analysis]) -> None:
    """A subgroup has coefficients of its own, unless covariates choose it and the model is true."""
    for name, analysis in analyses.items():
        subset = analysis.changes.get("subset", model.get("subset"))
        if isinstance(source, Population):
            is_condition = isinstance(subset, str) and subset not in source._data
            differs = is_condition and bool(names_in(parse(Source("subset", str(subset)))) & {source._y, source._z})
        else:
            differs = not np.array_equal(subset, model.get("subset"))  # type: ignore[arg-type]
        if differs:
            raise SORError(f"The subset of the analysis {name!r} need not have the source's coefficients. Give truth=.")


def _check_links(source: Pool, model: Mapping[str, Any], arguments: Mapping[str, dict[str, Any]]) -> None:
    true_link = source._link if isinstance(source, Population) else model_of(make_call(**model)).link.name
    for name, own in arguments.items():
        link = model_of(make_call(**own)).link.name
        if link != true_link:
            raise SORError(
                f"The analysis {name!r} has the {link} link and the truth has the {true_link} link, so their "
                "coefficients cannot be compared. Give truth=."
            )
