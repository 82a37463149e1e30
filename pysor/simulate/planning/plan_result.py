"""A plan, beside the equal split and simple random sampling: its tables, its verdict and its figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pysor.errors import listing
from pysor.results.render.drawing import COLOURS, LINES, MARKERS, chosen_terms, name_entries, panels
from pysor.results.render.labels import Labels
from pysor.results.render.printing import Block, Printable, figures
from pysor.results.wald import critical_value
from pysor.simulate.cell_tables import cell_name
from pysor.simulate.planning.allocation import scaled_until
from pysor.simulate.planning.precision import Precision
from pysor.simulate.stratified import Stratified

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLAN, EQUAL, RANDOM = "plan", "equal split", "simple random"
_WORTHWHILE = 1.1  # an efficiency below this does not repay the trouble and the risks of a biased design
_LOSS_TO_MENTION = 0.9
_PLOTTED_RANGE = (0.1, 2.5)  # in multiples of the plan's size


def power_of(effect: Any, std_error: Any, level: float) -> np.ndarray:
    """The power of a two-sided Wald test."""
    distance, critical = np.abs(effect) / std_error, critical_value(level)
    return np.asarray(special.ndtr(distance - critical) + special.ndtr(-distance - critical))


@dataclass(frozen=True)
class Candidate:
    """A design, the number that it is expected to give from each cell, and its precision.

    `under_ipw` is the precision if IPW takes the place of an estimator that has an auxiliary model.
    """

    design: Stratified
    sizes: np.ndarray
    precision: Precision
    under_ipw: Precision | None = None

    @property
    def variance(self) -> np.ndarray:
        return self.precision.variance(self.sizes)

    def variance_at(self, total: float, price: np.ndarray) -> np.ndarray:
        """The variance at another total price, in the same proportions as far as the cells allow."""
        most = self.precision.available
        return self.precision.variance(scaled_until(lambda sizes: price @ sizes >= total, self.sizes, 0 * most, most))


@dataclass(frozen=True)
class Setting:
    """What was asked.

    Attributes:
        labels: A row for each cell.
        effects: The true value of each contrast that the plan is for, and then of the other coefficients.
        planned: How many of them the plan is for.
        cost: What one unit costs in each cell, if that was given.
        units: "subjects" or "visits".
        analysis: A sentence that says how the samples are to be analysed.
        level: One minus the size of the tests.
        power: The power that was asked for, if any.
    """

    labels: pd.DataFrame
    effects: pd.Series
    planned: int
    cost: np.ndarray | None
    units: str
    analysis: str
    level: float
    power: float | None


class Plan(Printable):
    """Whom to sample and how many, as `plan` returns it. It prints beside the equal split and simple random sampling.

    Attributes:
        n: The number of subjects to sample, or of visits where those are the units.
        std_error: The standard error to expect. For several terms it is a Series.
        power: The power of the two-sided test. For several terms it is a Series.
        design: The `Stratified` design, to `draw` or to try in a `study`. Its `cells` has the number from each cell.
        designs: That design, the equal split and simple random sampling, by name, as `study` takes them.

    Examples:
        >>> cohort = simulate.Cohort(data, marker="referred", weights=1 / (data.pi0 * data.ratio**data.referred))
        >>> model = {"y_formula": "symptoms ~ girl", "w1_formula": "z ~ girl", "family": "poisson"}
        >>> plan = simulate.plan(cohort, model, "girl", n=100, by="girl", method="ipw")
        >>> plan.n, list(plan.design.cells), list(plan.designs)
        (100, ['z', 'girl', 'n'], ['plan', 'equal split', 'simple random'])
    """

    def __init__(
        self, candidates: Mapping[str, Candidate], price: np.ndarray, setting: Setting, cautions: Sequence[str]
    ) -> None:
        self._candidates, self._price, self._setting, self._cautions = candidates, price, setting, cautions
        self._terms = list(setting.effects.index[: setting.planned])
        self.designs = {name: candidate.design for name, candidate in candidates.items()}
        self.design, self.n = self.designs[PLAN], int(candidates[PLAN].sizes.sum())
        own = self.tidy().set_index("term").iloc[: setting.planned]
        self.std_error: Any = own["std_error"] if len(own) > 1 else float(own["std_error"].iloc[0])
        self.power: Any = own["power"] if len(own) > 1 else float(own["power"].iloc[0])

    def tidy(self) -> pd.DataFrame:
        """Return what each design is expected to give, with a row for each design and term.

        Returns:
            `planned` marks the terms that the plan is for; the model's other coefficients follow them. `n` is the
            design's size, and `cost` is there if costs were given. `effect` is the true value, `std_error` and `power`
            are those to expect, and `efficiency` is the variance under simple random sampling over this one.
            A plan for SOR or smoothed weights also has `ipw_power`, the power if the sample is analysed by IPW.

        Examples:
            >>> cohort = simulate.Cohort(data, marker="referred", weights=1 / (data.pi0 * data.ratio**data.referred))
            >>> model = {"y_formula": "symptoms ~ girl", "w1_formula": "z ~ girl", "family": "poisson"}
            >>> list(simulate.plan(cohort, model, "girl", n=100, method="ipw").tidy())
            ['design', 'term', 'planned', 'n', 'effect', 'std_error', 'power', 'efficiency']
        """
        setting, tables = self._setting, []
        effects = setting.effects.to_numpy()
        for name, candidate in self._candidates.items():
            errors = np.sqrt(candidate.variance)
            columns = {
                "design": name,
                "term": setting.effects.index,
                "planned": np.arange(len(effects)) < setting.planned,
                "n": round(candidate.sizes.sum()),
                **({} if setting.cost is None else {"cost": setting.cost @ candidate.sizes}),
                "effect": effects,
                "std_error": errors,
                "power": power_of(effects, errors, setting.level),
                "efficiency": self._efficiency(name),
            }
            if candidate.under_ipw is not None:
                errors = np.sqrt(candidate.under_ipw.variance(candidate.sizes))
                columns["ipw_power"] = power_of(effects, errors, setting.level)
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Any = None, *, terms: Any = None, labels: Mapping[str, str] | None = None) -> "Figure":
        """Draw power against size for the plan, the equal split and simple random sampling.

        Each curve keeps its design's proportions, as far as the cells allow. A point marks the size in the table.
        If the plan weighed costs that differ by cell, power is drawn against cost.

        Args:
            ax: The axes to draw on, one for each term. By default, a new figure is made.
            terms: The terms to show, a panel each. By default, those that the plan is for.
            labels: Your own words for the terms and the designs, as in {"exposed": "Exposure"}.

        Returns:
            The matplotlib figure.

        Examples:
            >>> cohort = simulate.Cohort(data, marker="referred", weights=1 / (data.pi0 * data.ratio**data.referred))
            >>> model = {"y_formula": "symptoms ~ girl", "w1_formula": "z ~ girl", "family": "poisson"}
            >>> figure = simulate.plan(cohort, model, "girl", n=100, method="ipw").plot()
            >>> figure.axes[0].get_xlabel()
            'Subjects sampled'
        """
        setting, label = self._setting, Labels(labels)
        names = list(setting.effects.index)
        chosen = chosen_terms(self._terms if terms is None else terms, names)
        figure, axes = panels(ax, len(chosen), (4.6, 3.4), min(len(chosen), 3))
        by_cost = np.ptp(self._price) > 0
        price = self._price if by_cost else np.ones(len(self._price))
        own_totals = [price @ candidate.sizes for candidate in self._candidates.values()]
        largest = min(_PLOTTED_RANGE[1] * own_totals[0], price @ self._candidates[PLAN].precision.available)
        totals = np.linspace(_PLOTTED_RANGE[0] * own_totals[0], largest, 60)
        lines = []
        for k, candidate in enumerate(self._candidates.values()):
            own = np.sort(np.append(totals, own_totals[k]))
            errors = np.sqrt([candidate.variance_at(total, price) for total in own])
            powers = 100 * power_of(setting.effects.to_numpy(), errors, setting.level)
            style: dict[str, Any] = {"color": COLOURS[k], "linestyle": LINES[k], "marker": MARKERS[k]}
            style |= {"linewidth": 2.2, "markersize": 8} if k == 0 else {"markerfacecolor": "white", "markersize": 5}
            marked = [int(np.searchsorted(own, own_totals[k]))]
            for axis, term in zip(axes, chosen, strict=True):
                (line,) = axis.plot(own, powers[:, names.index(term)], markevery=marked, clip_on=False, **style)
            lines.append(line)
        for axis, term in zip(axes, chosen, strict=True):
            if setting.power is not None:
                axis.axhline(100 * setting.power, color="0.6", linewidth=0.8, zorder=1)
            axis.set(xlim=(0, largest), ylim=(0, 100), ylabel=f"Power for {label.term(term)} (%)")
            axis.set_xlabel(label("Cost" if by_cost else f"{setting.units.capitalize()} sampled"))
        legend = axes[0].legend(lines, list(self.designs), frameon=False, handlelength=3)
        name_entries(legend, [(labels or {}).get(name, name.capitalize()) for name in self.designs])
        return figure

    def _efficiency(self, name: str) -> np.ndarray:
        return self._candidates[RANDOM].variance / self._candidates[name].variance

    def _overall_efficiency(self, name: str) -> float:
        """Over the terms that the plan is for. Where each must reach a power, only the hardest one counts."""
        terms = slice(self._setting.planned)
        own, random = self._candidates[name].variance[terms], self._candidates[RANDOM].variance[terms]
        if self._setting.power is None:
            return float(1 / np.mean(own / random))
        squared_effects = self._setting.effects.to_numpy()[terms] ** 2
        return float(np.max(random / squared_effects) / np.max(own / squared_effects))

    def _blocks(self) -> Sequence[Block]:
        setting, table = self._setting, self.tidy()
        heading = f"Sample {self.n:,} {setting.units} to estimate {listing(self._terms)}. {setting.analysis}"
        planned, others = table[table["planned"]], table[~table["planned"]]
        columns = {
            "effect": figures(planned["effect"], 3),
            "std error": figures(planned["std_error"]),
            "power %": figures(100 * planned["power"], 1),
            "efficiency": figures(planned["efficiency"], 2),
        }
        if "ipw_power" in planned:
            columns["power % under IPW"] = figures(100 * planned["ipw_power"], 1)
        rows = list(planned["design"] + ": " + planned["term"])
        blocks: list[Block] = [heading, self._cell_table(), pd.DataFrame(columns, rows), self._verdict()]
        if len(others):
            own = others[others["design"] == PLAN]
            costs = {
                f"std error, {name}": figures(part["std_error"]) for name, part in others.groupby("design", sort=False)
            }
            blocks += [self._cost_to_others(own), pd.DataFrame(costs, list(own["term"]))]
        return [*blocks, *self._cautions]

    def _cell_table(self) -> pd.DataFrame:
        setting = self._setting
        sizes = {"available": self._candidates[PLAN].precision.available}
        sizes |= {name: candidate.sizes for name, candidate in self._candidates.items()}
        rows = [*(cell_name(setting.labels, row) for row in range(len(setting.labels))), "total"]
        columns = {name: [*values, values.sum()] for name, values in sizes.items()}
        if setting.cost is not None:
            rows.append("cost")
            columns = {name: [*column, setting.cost @ sizes[name]] for name, column in columns.items()}
        return pd.DataFrame({name: [f"{value:,.0f}" for value in column] for name, column in columns.items()}, rows)

    def _verdict(self) -> str:
        gain, of_equal = self._overall_efficiency(PLAN), self._overall_efficiency(EQUAL)
        comparison = f"is {gain:.2f} times as efficient as simple random sampling"
        if gain < _WORTHWHILE:
            text = f"A biased design does not pay here. The best one {comparison}, which is simpler and safer."
        elif gain < _WORTHWHILE * of_equal:
            text = f"The plan {comparison}. The equal split does nearly as well."
        else:
            text = f"The plan {comparison}, and {gain / of_equal:.2f} times as efficient as the equal split."
        return text + (" The equal split is worse than simple random sampling." if of_equal < _LOSS_TO_MENTION else "")

    def _cost_to_others(self, own: pd.DataFrame) -> str:
        losers = own[own["efficiency"] < _LOSS_TO_MENTION]
        if not len(losers):
            return "The plan costs the other coefficients little or nothing, beside simple random sampling:"
        growth = [f"{row.term} by {row.efficiency**-0.5 - 1:.0%}" for row in losers.itertuples()]
        return f"Beside simple random sampling, the plan raises the standard error of {listing(growth)}:"
