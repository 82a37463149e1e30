"""A replicated study: draw, sample and fit many times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.api import make_call
from pysor.data.arguments import flag, number, whole_number
from pysor.data.call import model_of
from pysor.data.prepare import Prepared, prepare
from pysor.errors import ConvergenceWarning, SORError, choose, listing, warn
from pysor.formula.context import Memory
from pysor.formula.scope import caller_variables
from pysor.formula.syntax import Source, parse
from pysor.numerics.threads import one_thread
from pysor.results import fitting
from pysor.results.inference import critical_value
from pysor.simulate.designs import Design
from pysor.simulate.performance import Study
from pysor.simulate.populations import Pool, Population, named_coefficients

_BATCH = 50


class Analysis:
    """One way to fit each sample.

    Args:
        method: "sor", "naive" or "ipw".
        multiple, where: Misstate the sampling ratio by this factor, everywhere or where an R condition holds.
        designs: The names of the designs to use it on. None means all.
        changes: Arguments of `sor` that differ from the study's model.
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
class _Plan:
    source: Pool
    designs: Mapping[str, Design]
    analyses: Mapping[str, Analysis]
    model: Mapping[str, Any]
    scope: Mapping[str, Any]
    seed: int
    basis: Memory | None = None  # the source's knots and centres, on which the truth is stated

    def prepare(self, sample: pd.DataFrame, changes: Mapping[str, Any], ratio: Any = "ratio") -> Prepared:
        arguments = {"id": self.source._id, "progress": False, **self.model, **changes}
        return prepare(make_call(**arguments, pi1_pi0_ratio=ratio, data=sample), self.scope, self.basis)

    def replicate(self, number: int) -> list[tuple[Any, ...]]:
        """For each fit: design, analysis, replicate, the cause of failure or None, names, estimates and errors."""
        # Each replicate and design has its own stream, so that neither workers nor other designs change it.
        drawn = self.source._draw(np.random.default_rng([self.seed, number, 0]))
        records: list[tuple[Any, ...]] = []
        for label, design in self.designs.items():
            sample = design._sample(self.source, drawn, np.random.default_rng([self.seed, number, 1, *label.encode()]))
            prepared: dict[str, Prepared] = {}
            for name, analysis in self.analyses.items():
                if analysis.designs is not None and label not in analysis.designs:
                    continue
                try:
                    if (key := name if analysis.changes else "") not in prepared:
                        prepared[key] = self.prepare(sample, analysis.changes)
                    fit = self.fit(prepared[key], analysis, sample)
                    fit.require_convergence("its estimates")
                    records.append((label, name, number, None, fit.prepared.x.names, fit.estimate.beta, fit.errors))
                except SORError as error:
                    records.append((label, name, number, str(error), (), None, None))
        return records

    def fit(self, prepared: Prepared, analysis: Analysis, sample: pd.DataFrame) -> fitting.Fitted:
        if analysis.multiple != 1:
            stratum = fitting.stratum_rows(prepared, analysis.where, self.scope)
            prepared = fitting.with_ratio_times(prepared, analysis.multiple, stratum)
        if analysis.method == "ipw":
            return fitting.fit_ipw(prepared, sample["pi0"].to_numpy()[prepared.rows])
        return fitting.fit_sor(prepared) if analysis.method == "sor" else fitting.fit_naive(prepared)


@one_thread()
def _batch(plan: _Plan, numbers: range) -> list[list[tuple[Any, ...]]]:
    return [plan.replicate(number) for number in numbers]


def study(
    source: Pool,
    designs: Mapping[str, Design] | Sequence[Design],
    model: Mapping[str, Any],
    *,
    analyses: Mapping[str, Analysis] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    truth: Any = None,
    reference: tuple[str, str] | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Study:
    """Draw each design from the source many times, fit each sample, and report how the estimators did.

    Args:
        source: A `Population` or a `Cohort`.
        designs: By name, or in a list.
        model: The arguments of `sor`, but for `data` and `pi1_pi0_ratio`, which come from the design.
        analyses: By name. The default is naive GEE, IPW and SOR.
        replicates: How many samples of each design.
        seed: The same seed gives the same numbers with any number of workers.
        truth: The true coefficients by name. The default is the population's, or GEE on the whole cohort.
        reference: The design and analysis that efficiency is relative to. The default is the first of each.
        level: That of the intervals and tests.
        n_jobs: joblib's number of workers; -1 is all. Its `parallel_config` chooses the backend, Dask included.
        progress: Whether to show a progress bar.
    """
    from joblib import Parallel, delayed
    from tqdm.auto import tqdm

    plan = _plan(source, designs, model, analyses, whole_number("seed", seed, 0))
    count, critical = whole_number("replicates", replicates, 2), critical_value(level)
    if n_jobs is not None and whole_number("n_jobs", n_jobs, -1) == 0:
        raise SORError("n_jobs must be a number of workers, or -1 for all.")
    pairs = [
        (d, name) for d in plan.designs for name, a in plan.analyses.items() if a.designs is None or d in a.designs
    ]
    if reference is not None and reference not in pairs:
        raise SORError(f"reference={reference!r} is not one of the study's (design, analysis) pairs: {listing(pairs)}.")
    own_truth, basis = _truth(plan)
    if truth is None:
        _check_scales(plan)
    elif not hasattr(truth, "items"):
        truth = named_coefficients(truth, tuple(own_truth.index))
    plan, truth = replace(plan, basis=basis), own_truth if truth is None else pd.Series(truth, dtype=float)
    size = int(np.clip(count // 20, 1, _BATCH))
    jobs = (delayed(_batch)(plan, range(start, min(start + size, count))) for start in range(0, count, size))
    records = []
    with tqdm(total=count, desc="replicates", disable=not flag("progress", progress)) as bar:
        for batch in Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(jobs):
            records += [record for replicate in batch for record in replicate]
            bar.update(len(batch))
    if all(record[3] for record in records):
        raise SORError(f"Every fit of the study failed. The first: {records[0][3]}")
    result = Study(records, pairs, truth, reference or pairs[0], critical)
    if len(result.failures):
        warn(
            ConvergenceWarning(
                f"{len(result.failures):,} of {len(records):,} fits failed and are left out of the figures; see "
                f".failures. The first: {result.failures['cause'].iloc[0]}"
            )
        )
    return result


def _plan(source: Any, designs: Any, model: Any, analyses: Any, seed: int) -> _Plan:
    if not isinstance(source, Pool):
        raise SORError(f"source must be a Population or a Cohort, not {type(source).__name__}.")
    if not isinstance(designs, Mapping):
        listed = list(designs) if isinstance(designs, list | tuple) else [designs]
        if len(set(map(repr, listed))) < len(listed):
            raise SORError("designs holds the same design twice. To run both, give them names in a dict.")
        kinds = [type(design).__name__ for design in listed]
        designs = {
            kind if kinds.count(kind) == 1 else repr(design): design for kind, design in zip(kinds, listed, strict=True)
        }
    analyses = {name: Analysis(name) for name in ("naive", "IPW", "SOR")} if analyses is None else analyses
    for argument, given, kind in (("designs", designs, Design), ("analyses", analyses, Analysis)):
        if not (
            isinstance(given, Mapping)
            and given
            and all(isinstance(k, str) and isinstance(v, kind) for k, v in given.items())
        ):
            raise SORError(f"{argument} must map names to {kind.__name__} objects.")
    if not isinstance(model, Mapping):
        raise SORError("model must be a dict of the arguments of sor.")
    if isinstance(source, Population) and "family" not in model:
        model = {"family": source._family, "link": source._link, **model}
    variables = caller_variables()
    scope: dict[str, Any] = {}
    for name, analysis in analyses.items():
        if unknown := set(analysis.designs or ()) - set(designs):
            raise SORError(
                f"The analysis {name!r} names the design {min(unknown)!r}, which is not among {listing(designs)}."
            )
        arguments = {**model, **analysis.changes}
        if fixed := {"data", "pi1_pi0_ratio", "pi1.pi0.ratio"} & set(arguments):
            raise SORError(f"{min(fixed)} comes from the design. Leave it out of the model.")
        call = make_call(**arguments)
        # Workers get just those of the caller's variables that the formulas name.
        for key, text in (vars(call) | {"where": analysis.where}).items():
            if key.endswith(("formula", "hfunc", "where")) and isinstance(text, str):
                names = {node.value for node in parse(Source(key, text)).walk() if node.kind in ("name", "call")}
                scope |= {n: variables[n] for n in {*names, "__name__"} - set(source._data) if n in variables}
    return _Plan(source, designs, analyses, model, scope, seed)


def _check_scales(plan: _Plan) -> None:
    true = plan.source._link if isinstance(plan.source, Population) else model_of(make_call(**plan.model)).link.name
    for name, analysis in plan.analyses.items():
        if (link := model_of(make_call(**{**plan.model, **analysis.changes})).link.name) != true:
            raise SORError(
                f"The analysis {name!r} has the {link} link and the truth has the {true} link, so their coefficients "
                "cannot be compared. Give truth=."
            )


def _truth(plan: _Plan) -> tuple[pd.Series, Memory]:
    if isinstance(plan.source, Population):
        return plan.source.coefs, plan.source._basis
    whole = fitting.fit_naive(plan.prepare(plan.source.draw(plan.seed), {"cov_type": "robust"}, 1))
    whole.require_convergence("the whole cohort's answer")
    warn(*whole.notes)
    return pd.Series(whole.estimate.beta, whole.names), whole.prepared.memory
