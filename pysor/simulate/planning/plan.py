"""Whom to sample, and how many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.api import make_call
from pysor.data.arguments import finite_numbers, flag, number, whole_number
from pysor.errors import DataWarning, ModelWarning, SORError, choose, listing, memory_guard, warn
from pysor.fitting.estimators import ESTIMATORS, Estimator
from pysor.fitting.prepare import ModelData, Prepared
from pysor.numerics.blocks import one_thread
from pysor.numerics.problem import Model
from pysor.results.contrasts import read_contrast, separate_contrasts
from pysor.results.wald import critical_value
from pysor.simulate.cell_tables import CellTable, cell_name
from pysor.simulate.leaving import dropout_rate
from pysor.simulate.models import (
    SourceModel,
    column_names,
    expensive_columns,
    fit_to_everyone,
    named_variables,
    on_whole_source,
    require_auxiliary_model,
    tied_to_rows,
    with_cohort,
    with_defaults,
)
from pysor.simulate.pilots import check_pilot
from pysor.simulate.planning.allocation import COARSE, FINE, Goal, LeastCost, LeastVariance
from pysor.simulate.planning.large_draw import LARGE_DRAW_ROWS, LargeDraw, large_draw
from pysor.simulate.planning.plan_result import EQUAL, PLAN, RANDOM, Candidate, Plan, Setting, power_of
from pysor.simulate.planning.precision import Forecast, Precision, depends_on_design
from pysor.simulate.populations import Pool, Population, require_counts
from pysor.simulate.rows import at_rows
from pysor.simulate.stratified import Stratified
from pysor.simulate.streams import Streams

# Where each design needs a fit of its own, the search uses a few rows of the draw, and what is promised uses more.
_SEARCH_ROWS, _PROMISE_ROWS = 12_000, 60_000
_MINIMUM, _MINIMUM_WITH_AUXILIARY_MODEL = 10, 30  # from each cell, by default
_FEW_IN_PILOT = 10
_BIAS_THAT_MATTERS = 0.5  # in standard errors. It takes a 95% interval's coverage down to 92%
_BEYOND_NOISE = 2.5  # in the draw's own standard errors
_LARGEST_COHORT = 10**12
_FAR_LOWER = 0.1  # a loss of power
_ONLY_THE_SUBGROUP = "To sample only a subgroup, keep only its rows in the source."
# The arguments of `sor` that the variance here does not allow for.
_NOT_PLANNED = {
    "subset": _ONLY_THE_SUBGROUP,
    "cluster": "A plan takes the subjects to be independent, so it is too hopeful if they are not.",
    "dropout": "To allow for leaving at random, give its rate to plan itself, as in dropout=0.2.",
    "t_reference": "A plan is for a large sample.",
}


@memory_guard()
@one_thread()
def plan(
    source: Pool,
    model: Any,
    terms: Any,
    *,
    n: int | None = None,
    power: float | None = None,
    budget: float | None = None,
    by: str | Sequence[str] | None = None,
    method: str = "sor",
    cost: Any = None,
    effect: Any = None,
    level: float = 0.95,
    cohort_size: int | None = None,
    minimum: int | None = None,
    counts: bool = True,
    expensive: str | Sequence[str] | None = None,
    dropout: float = 0.0,
    seed: int = 0,
) -> Plan:
    r"""Find how many to sample from each cell of Z and the strata, from the estimator's large-sample variance.

    Give one of `n`, `power` and `budget`. With several terms, a size or a budget goes to the least mean of their
    variances, each relative to that under simple random sampling; and a power is reached by every one of them.

    One large draw of the source stands for the population. Let :math:`\psi_i` be subject :math:`i`'s influence on the
    estimate, times its chance of being sampled. If cell :math:`h` gives :math:`n_h` of its :math:`N_h` subjects, then

    .. math:: V = \sum_i \psi_i^2 + \sum_h N_h \left( \frac{N_h}{n_h} - 1 \right) S_h^2.

    The first part is the cohort's own variance, and the second is what sampling adds. :math:`S_h^2` is the mean square
    in the cell of what is left of :math:`\psi`, after a regression on what the analysis knows of everyone: nothing, the
    cells, or the calibration variables. A pilot's weights enter every sum. The power for an effect :math:`\delta` is

    .. math:: \Phi(|\delta| / \sqrt{V} - z) + \Phi(-|\delta| / \sqrt{V} - z),

    where :math:`z` is the normal critical value. For inverse probability weighting (IPW) and calibration, the best
    allocation is Neyman's, :math:`n_h \propto N_h S_h / \sqrt{c_h}` at costs :math:`c_h`. For SOR and smoothed weights
    :math:`\psi` changes with the design, so the allocation is found by numerical search.

    Args:
        source: A `Population`, or a `Cohort` of pilot data.
        model: The arguments of `sor`, as for `study`, but without `subset`, `cluster`, `dropout` or `t_reference`.
        terms: A coefficient, a contrast such as "time + exposed:time", or a list of them.
        n: The number of subjects to sample. It is of visits if Z or a stratum changes within subjects.
        power: The power to reach with the fewest subjects, or at the least cost if `cost` is given.
        budget: What may be spent, in the units of `cost`.
        by: The columns besides Z that make the cells. They must be known for everyone before sampling.
        method: The estimator, as in `sor`.
        cost: What each sampled subject costs: one number, or a table with a column `cost` and any of the cells'.
        effect: The true value of each term, for the power. By default it is the source's.
        level: One minus the size of the two-sided test.
        cohort_size: The number of subjects that there are to sample from. By default, the source's, or the sum
            of a pilot's weights.
        minimum: The fewest to take from a cell, unless it has fewer. By default it is 10. For "sor" and
            "smoothed" it is 30, or half of what an equal split would give the cell if that is less.
        counts: Whether the analysis will know how many the cohort has in each cell, from `sampling=` or `cohort=`.
        expensive: For "calibrated", the columns that are known only for the sampled. By default, the response.
        dropout: The share of subjects who will leave before their last visit, beyond any who leave in the source.
            Everyone has a first visit, and the risk is then the same at each. Leaving is taken to be unrelated to the
            data, so that the fit needs no dropout model. Those who leave count in `n`, and cost as much as the others.
        seed: The seed of the one large draw from which the variances come.

    Returns:
        A `Plan`, which prints beside simple random sampling and the equal split, and has the `design` to draw.
        A plan for "sor" or "smoothed" also gives its power under IPW, and warns if that is over 10 points lower.

    References:
        Neyman (1934). On the two different aspects of the representative method. *Journal of the Royal Statistical
        Society* 97, 558-625.

        Chen and Lumley (2022). Optimal sampling for design-based estimators of regression models. *Statistics in
        Medicine* 41, 1482-1497.

    Examples:
        >>> people = simulate.panel(20_000, visits=3, x=0.2)
        >>> population = simulate.Population(people, "y ~ x", [-2, 0.5], marker="plogis(-3 + 4 * y)")
        >>> model = {"y_formula": "y ~ x", "w1_formula": "z ~ x"}
        >>> plan = simulate.plan(population, model, "x", power=0.8, by="x", method="ipw")
        >>> print(f"{plan.power:.2f}", list(plan.design.cells))
        0.80 ['z', 'x', 'n']
    """
    if sum(given is not None for given in (n, power, budget)) != 1:
        raise SORError("Give just one of n, power and budget.")
    if budget is not None and cost is None:
        raise SORError("budget needs cost, which says what each sampled subject costs.")
    critical_value(level)
    estimator = ESTIMATORS[choose("method", method, ESTIMATORS)]
    uses_counts = flag("counts", counts) and estimator.uses_probabilities
    if estimator.uses_cohort and not uses_counts:
        raise SORError("method='calibrated' needs the cohort, and so has its counts. Leave counts out.")
    if expensive is not None and not estimator.uses_cohort:
        raise SORError("expensive belongs with method='calibrated'. The other estimators see only the sample.")

    model = with_defaults(source, model)
    require_auxiliary_model(model, estimator.name)
    call = make_call(**tied_to_rows(source, model))
    for name, advice in _NOT_PLANNED.items():
        if getattr(call, name) is not None and getattr(call, name) is not False:
            raise SORError(f"A plan cannot have {name} in its model. {advice} A study can try a design with {name}.")
    strata = tuple(name for name in column_names("by", () if by is None else by) if name != source._z)
    dropout = dropout_rate(dropout, source._subjects)
    check_pilot(source, [model])
    streams = Streams.from_seed(seed, "plan")
    draw = large_draw(source, strata, model.get("id", source._id), dropout, streams, calibrated=estimator.uses_cohort)
    available, prices = _available(source, draw, cohort_size), _prices(cost, draw.labels)
    fitter = _Fitter.of(source, model, draw, estimator, expensive)
    kept = draw.thinned(_PROMISE_ROWS if depends_on_design(estimator) else 2 * LARGE_DRAW_ROWS)
    prepared = fitter.prepare(kept)
    truth = fitter.truth(prepared.data, prepared.model)
    contrasts, effects, planned = _contrasts(terms, effect, truth)
    shared = (contrasts, available, uses_counts, truth.to_numpy())
    forecast = for_search = Forecast(draw, kept, prepared, estimator, *shared)
    if depends_on_design(estimator) and len(few := draw.thinned(_SEARCH_ROWS)) < len(kept):
        for_search = Forecast(draw, few, fitter.prepare(few), estimator, *shared)

    units = "subjects" if draw.by_subject else "visits"
    analysis = _analysis(estimator, uses_counts, dropout)
    setting = Setting(draw.labels, effects, planned, prices, units, analysis, level, power)
    least = _MINIMUM if minimum is None else whole_number("minimum", minimum, 2)
    goal = _goal(n, budget, least, setting, forecast(available))
    if minimum is None and estimator.uses_auxiliary_model:
        goal = _with_safer_minimum(goal, forecast(available))
    candidates = _candidates(_best_sizes(goal, forecast, for_search), goal, forecast, draw.labels, uses_counts)
    cautions = _bias(candidates[PLAN], contrasts @ truth.to_numpy(), setting, estimator)
    if estimator.uses_auxiliary_model:
        under_ipw = Forecast(draw, kept, prepared, ESTIMATORS["ipw"], *shared)(available)
        candidates = {name: replace(one, under_ipw=under_ipw) for name, one in candidates.items()}
        cautions += _weak_under_ipw(candidates[PLAN], under_ipw, setting)
    warn(*forecast.warnings(candidates[PLAN].sizes), *map(ModelWarning, cautions))
    return Plan(candidates, goal.price, setting, cautions)


@dataclass(frozen=True)
class _Fitter:
    """The user's model on a large draw."""

    source: Pool
    draw: LargeDraw
    model: SourceModel
    scope: dict[str, Any]
    method: str
    hidden: tuple[str, ...]

    @classmethod
    def of(
        cls, source: Pool, given: dict[str, Any], draw: LargeDraw, estimator: Estimator, expensive: Any
    ) -> "_Fitter":
        arguments = tied_to_rows(source, given) | {"cov_type": "robust"}
        scope = named_variables(source, set(draw.everyone), [given])
        basis = source._basis if isinstance(source, Population) else None
        first_copy = np.arange(len(source._data))
        model = on_whole_source(
            SourceModel(arguments, basis), draw.everyone.iloc[first_copy], at_rows(scope, first_copy)
        )
        hidden: tuple[str, ...] = ()
        if estimator.uses_cohort:
            hidden = expensive_columns(expensive, arguments, draw.everyone, (source._z, *draw.by))
        return cls(source, draw, model, scope, estimator.name.lower(), hidden)

    def prepare(self, kept: np.ndarray) -> Prepared:
        """These rows of the draw as a sample, with the whole draw as its cohort."""
        everyone, rows = self.draw.everyone, self.draw.rows[kept]
        # Only calibration needs every visit of the cohort, and matching them is slow.
        cohort = everyone if ESTIMATORS[self.method].uses_cohort else everyone.iloc[self.draw.unit_rows]
        design = with_cohort(cohort, everyone.iloc[kept].reset_index(drop=True), kept, self.draw.by, self.hidden)
        prepared = self.model.prepare(rows, at_rows(self.scope, rows), self.method, **design)
        sampled, fitted = prepared.data.sampled.subjects, prepared.sample.subjects
        if len(sampled) > len(fitted) or (not self.draw.by_subject and sampled.edges[-1] > fitted.edges[-1]):
            raise SORError(f"A plan cannot sample units whose weights in the model are 0. {_ONLY_THE_SUBGROUP}")
        return prepared

    def truth(self, data: ModelData, model: Model) -> pd.Series:
        """A population's coefficients if the model is its own, and otherwise those of GEE on the whole draw."""
        source = self.source
        if isinstance(source, Population):
            own = (source._y, source._link, tuple(source.coefs.index))
            if own == (data.y.name, model.link.name, tuple(data.x.names)):
                return source.coefs
        rows = self.draw.rows if isinstance(source, Population) else np.arange(len(source._data))
        everyone = self.draw.everyone.iloc[: len(rows)]
        return fit_to_everyone(source, self.model, everyone, rows, at_rows(self.scope, rows))[0]


def _available(source: Pool, draw: LargeDraw, cohort_size: Any) -> np.ndarray:
    """The number of units in each cell of the cohort that the plan is for."""
    cells, weights = draw.cell[draw.unit_rows], draw.weights[draw.unit_rows]
    in_source = np.bincount(cells, weights) / draw.copies
    effective = in_source**2 * draw.copies / np.bincount(cells, weights**2)  # Kish's
    if not isinstance(source, Population) and (few := effective.round(6) < _FEW_IN_PILOT).any():
        cell, kind = int(few.argmax()), "" if source._weights is None else "the equivalent of "
        text = f"The source has only {kind}{effective[cell]:.0f} in the cell {cell_name(draw.labels, cell)}"
        warn(DataWarning(f"{text}, so the plan rests on a rough guess of the spread there."))
    if cohort_size is not None:
        subjects = len(source._subjects) if source._weights is None else source._weights.sum()
        in_source *= whole_number("cohort_size", cohort_size, 1, _LARGEST_COHORT) / subjects
    elif source._weights is not None:
        require_counts(source._weights, "Give the number of subjects in the cohort as cohort_size.")
    return np.maximum(np.rint(in_source), 1)


def _prices(cost: Any, labels: pd.DataFrame) -> np.ndarray | None:
    if cost is None:
        return None
    if np.isscalar(cost):
        return np.full(len(labels), number("cost", cost, 0))
    table = CellTable.read("cost", cost, ("cost",))
    return table.values[table.rows_for(labels, needed=np.ones(len(labels), dtype=bool))]


def _contrasts(terms: Any, effect: Any, truth: pd.Series) -> tuple[np.ndarray, pd.Series, int]:
    """The weights and the true values of the terms and then of the other coefficients, and the number of terms."""
    names = list(truth.index)
    weights = dict(read_contrast(term, names) for term in separate_contrasts(terms))
    planned = list(weights)
    for name, own in zip(names, np.eye(len(names), len(names) + 1), strict=True):
        if not any(np.array_equal(own, other) for other in weights.values()):
            weights[name] = own
    matrix = np.array(list(weights.values()))
    effects = pd.Series(matrix @ np.append(truth, 1), list(weights))
    if effect is not None:
        if hasattr(effect, "items"):
            effect = [effect[name] for name in planned] if set(dict(effect)) == set(planned) else []
        if len(values := finite_numbers("effect", effect)) != len(planned):
            raise SORError(f"effect must have one value for each of: {listing(planned)}.")
        effects.iloc[: len(planned)] = values
    return matrix[:, :-1], effects, len(planned)


def _analysis(estimator: Estimator, uses_counts: bool, dropout: float) -> str:
    knows = " and the cohort's counts" if uses_counts and not estimator.uses_cohort else ""
    leaving = f" It allows for {100 * dropout:g}% leaving at random before their last visit." if dropout else ""
    return f"Each design is analysed with method={estimator.name.lower()!r}{knows}.{leaving}"


def _goal(n: Any, budget: Any, minimum: int, setting: Setting, of_everyone: Precision) -> Goal:
    most = of_everyone.available
    least, ones = np.minimum(minimum, most), np.ones(len(most))
    price = ones if setting.cost is None or n is not None else setting.cost
    if setting.power is not None:
        return LeastCost(least, most, price, _variances_for_power(setting, of_everyone))
    name, amount = ("n", whole_number("n", n, 1)) if n is not None else ("budget", number("budget", budget, 0))
    if amount < price @ least:
        raise SORError(
            f"{name}={amount:,} is too little: to take {minimum} from each of the {len(most)} cells needs "
            f"{price @ least:,.0f}. Raise {name}, use fewer cells, or lower minimum."
        )
    if n is not None and amount > most.sum():
        raise SORError(
            f"n={amount:,} is more than the {most.sum():,.0f} {setting.units} that there are. If the source is a "
            "pilot, give the size of the real cohort as cohort_size."
        )
    amount = min(amount, price @ most)
    under_random_sampling = of_everyone.variance(most * amount / (price @ most))
    return LeastVariance(least, most, price, under_random_sampling[: setting.planned], amount)


def _variances_for_power(setting: Setting, of_everyone: Precision) -> np.ndarray:
    """The largest variance at which each term has the power."""
    from scipy import optimize

    power, level = number("power", setting.power, 1 - setting.level, 1), setting.level
    effects = setting.effects.iloc[: setting.planned]
    with_everyone = power_of(effects.to_numpy(), np.sqrt(of_everyone.of_cohort[: len(effects)]), level)
    if (short := with_everyone < power).any():
        term = int(short.argmax())
        raise SORError(
            f"No sample has a power of {power:.0%} for {effects.index[term]}, "
            f"whose effect is {effects.iloc[term]:.3g}: all {of_everyone.available.sum():,.0f} {setting.units} give "
            f"{with_everyone[term]:.0%}. Give a larger cohort_size, or the effect that matters as effect."
        )
    distance = optimize.brentq(lambda distance: power_of(distance, 1, level) - power, 0, critical_value(level) + 10)
    return np.asarray((effects / distance) ** 2)


def _with_safer_minimum(goal: Goal, of_everyone: Precision) -> Goal:
    """An auxiliary model needs more from each cell than the large-sample variance can tell, and they cost little."""
    equal_share = goal.price @ goal.neyman(of_everyone) / goal.price.sum()
    minimum = np.clip(equal_share // 2, _MINIMUM, _MINIMUM_WITH_AUXILIARY_MODEL)
    return replace(goal, least=np.minimum(minimum, goal.most))


def _best_sizes(goal: Goal, forecast: Forecast, for_search: Forecast) -> np.ndarray:
    # Under simple random sampling every estimator has IPW's influence, so Neyman's allocation is a fair start for all.
    start = goal.neyman(forecast(goal.most))
    if not depends_on_design(forecast.estimator):
        return goal.finished(goal.best(forecast, start, FINE), forecast)
    best = goal.finished(goal.best(for_search, goal.scaled(start, for_search(start)), COARSE), forecast)
    # The search saw fewer rows, and so can miss by a little where the equal split is all but the best.
    equal = goal.equal_split(best)
    is_better = goal.relative(equal, forecast(equal)) < goal.relative(best, forecast(best))
    return goal.finished(equal, forecast) if is_better.all() and (equal >= goal.least).all() else best


def _candidates(
    best: np.ndarray, goal: Goal, forecast: Forecast, labels: pd.DataFrame, uses_counts: bool
) -> dict[str, Candidate]:
    """The plan, and the equal split and simple random sampling at the same price."""
    if taken := {"n", "probability"} & set(labels):
        raise SORError(f"by has a column named {min(taken)!r}, which the design's table needs. Rename it.")
    spent, equal = goal.price @ best, goal.equal_split(best)
    chance = min(spent / (goal.price @ goal.most), 1)
    # Exact sizes would make the standard errors too large for an analysis that does not use the counts.
    by_number = {
        name: Candidate(
            Stratified(labels.assign(n=sizes), exact=uses_counts, counts=uses_counts), sizes, forecast(sizes)
        )
        for name, sizes in ((PLAN, best), (EQUAL, equal))
    }
    random = Stratified(labels.assign(probability=chance), counts=uses_counts)
    return by_number | {RANDOM: Candidate(random, chance * goal.most, forecast(goal.most))}


def _weak_under_ipw(candidate: Candidate, under_ipw: Precision, setting: Setting) -> list[str]:
    """A caution, if the study would lose much of its power by giving up the auxiliary model."""
    terms = setting.effects.iloc[: setting.planned]
    own, fallback = (
        power_of(terms.to_numpy(), np.sqrt(variance[: len(terms)]), setting.level)
        for variance in (candidate.variance, under_ipw.variance(candidate.sizes))
    )
    falls = [
        f"from {high:.0%} to {low:.0%} for {name}"
        for name, high, low in zip(terms.index, own, fallback, strict=True)
        if high - low > _FAR_LOWER
    ]
    if not falls:
        return []
    return [
        f"If this sample is analysed by inverse probability weighting (IPW), the power falls {listing(falls)}. On real "
        "data check() often recommends IPW or calibration. To be safe, plan with method='ipw' or 'calibrated'."
    ]


def _bias(candidate: Candidate, truth: np.ndarray, setting: Setting, estimator: Estimator) -> list[str]:
    """A caution, if under the plan the estimator tends to something other than the source's coefficients."""
    bias, errors = np.abs(candidate.precision.limit - truth), np.sqrt(candidate.variance)
    biased = (bias > _BIAS_THAT_MATTERS * errors) & (bias > _BEYOND_NOISE * candidate.precision.noise)
    if not depends_on_design(estimator) or not biased.any():
        return []
    sizes = [
        f"{name} by {size:.1f}"
        for name, size in zip(setting.effects.index[biased], (bias / errors)[biased], strict=True)
    ]
    return [
        f"Under this plan the {estimator.name} fit is biased: {listing(sizes)} standard errors. Its assumptions do not "
        "hold in the source, so do not trust the power. Mend the model, or plan with method='ipw' or 'calibrated'."
    ]
