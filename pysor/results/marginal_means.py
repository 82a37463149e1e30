"""Population means at chosen covariates, and their differences and ratios."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysor.data.arguments import number
from pysor.errors import ModelWarning, SORError, choose, listing, memory_guard, shareable, suggest, warn
from pysor.fitting.fitted import Fitted
from pysor.fitting.grid import Grid, covariates, groups_of, matrices_at, read_grid, setting_text
from pysor.fitting.refits import with_pi0
from pysor.fitting.standardisation import standardise
from pysor.formula.model_matrix import ModelMatrix
from pysor.formula.values import level_label
from pysor.method.links import LINKS
from pysor.results.bases import bases_of
from pysor.results.journal import table_notes, with_sizes
from pysor.results.logged import GEOMETRIC_RATIO, Logarithm, is_transformed, logarithm_of
from pysor.results.means_follow_up import absent_visits, doubt_about_first_visits
from pysor.results.means_setting import doubt_about_groups, person_time, time_column, with_values_filled_in
from pysor.results.prediction import interval_of_mean, warn_of_impossible_means
from pysor.results.record import Record
from pysor.results.render.labels import Labels
from pysor.results.render.plots import means_figure
from pysor.results.render.printing import Block, Printable, figures, with_intervals
from pysor.results.render.tables import REFERENCE, Exported, JournalTable, Row, Style, labelled
from pysor.results.wald import Estimates
from pysor.study.visits import order_in_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {"estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df", "fmi"}
_NEEDS_PI0 = (
    "These means depend on how large each sampling stratum is in the population, and the ratios do not say. {} Give "
    "pi0, the probability of being sampled at Z = 0 in each row's stratum."
)
_ONE_STRATUM = (
    "Only a ratio was given, so everyone is taken to have had the same chance of being sampled at Z = 0. If strata "
    "were sampled at different rates, give pi0."
)
_SHIFT_THAT_MATTERS = 0.5  # standard errors


@dataclass(frozen=True, repr=False, eq=False)
class MarginalMeans(Printable):
    """Population means at chosen covariates, as `SORResult.marginal_means` returns them.

    It holds the means and their covariance, and no rows of data.

    Examples:
        >>> print(fit.marginal_means({"girl": [0, 1], "time": 2}))
        Population mean of symptoms, by the SOR fit
        <BLANKLINE>
                            Estimate  Std. err.  95% low  95% high
        girl = 0, time = 2    1.1315     0.0569   1.0253    1.2487
        girl = 1, time = 2    0.8442     0.0518   0.7486    0.9521
    """

    _estimates: Estimates
    _grid: Grid
    _record: Record
    _averaged_over: tuple[str, ...]
    _level: float
    _notes: tuple[str, ...]
    _fewest: int  # the subjects in the smallest group
    _is_rate: bool = False
    _per_time: str | None = None  # the column of a rate's person-time, if that was set to one value
    _response_basis: str | None = None  # a digest of any centre or breaks that the response has

    @property
    def _logarithm(self) -> Logarithm | None:
        return logarithm_of(self._record.choices)

    def tidy(self) -> pd.DataFrame:
        """Return the table of means.

        Each interval is made on the scale of the link, as in `predict`, so that it stays within the mean's range.

        Returns:
            A row for each combination, with its values, `estimate`, `std_error`, `conf_low` and `conf_high`.
            Under t it also has `df`, and pooled means have `fmi`.

        Examples:
            >>> fit.marginal_means({"girl": 1, "time": 2}).tidy().round(2)
               girl  time  estimate  std_error  conf_low  conf_high
            0     1     2      0.84  ...
        """
        table = self._estimates.table(self._level).drop(columns=["statistic", "p_value"])
        link, mean = LINKS[self._record.choices["link"]], table["estimate"].to_numpy()
        with np.errstate(all="ignore"):
            eta = link.forward(mean)
            half_width = (table["conf_high"].to_numpy() - mean) / np.abs(link.inverse(eta)[1])
        table["conf_low"], table["conf_high"] = interval_of_mean(link, eta, half_width)
        return _with_values(self._grid, table)

    def differences(self, *covariates: str) -> pd.DataFrame:
        """Return the mean at each value of a covariate, less the mean at its first value.

        Args:
            *covariates: The covariate to compare. It can be left out if only one has several values.
                Name two for the differences of their differences.

        Returns:
            A row for each comparison at each value of the other covariates, with the columns of `SORResult.tidy`.

        Examples:
            >>> means = fit.marginal_means({"time": [0, 4], "girl": [0, 1]})
            >>> means.differences("girl")[["time", "girl", "estimate"]].round(2)
               time    girl  estimate
            0     0  1 vs 0     -0.47
            1     4  1 vs 0     -0.14
        """
        grid, weights = self._comparisons(covariates)
        return _with_values(grid, self._estimates.combination(weights).table(self._level))

    def ratios(self, *covariates: str) -> pd.DataFrame:
        """Return the mean at each value of a covariate, over the mean at its first value.

        For a yes/no response these are risk ratios, whatever the link. For a response such as log(y), they are ratios
        of the geometric means of y. For any other transformation they are ratios of the transformed response's means,
        and a warning says so.

        Args:
            *covariates: The covariate to compare, as in `differences`. Name two for the ratios of their ratios.

        Returns:
            The columns of `differences`. The standard error and the statistic are those of the ratio's logarithm.

        Examples:
            >>> fit.marginal_means({"time": [0, 4], "girl": [0, 1]}).ratios("girl")["estimate"].round(2).tolist()
            [0.66, 0.85]
        """
        grid, weights = self._comparisons(covariates)
        response = self._record.choices["response"]
        if self._ratios_are_in_doubt(response):
            text = (
                "These are ratios of the means of {} itself. They are not taken back to the original scale, and may "
                "depend on the unit. Use differences(), or write the response as log(y) for ratios of geometric means."
            )
            warn(shareable(ModelWarning(text.format(response)), text.format("the transformed response")))
        return _with_values(grid, self._compared(weights, as_ratios=True))

    def _ratios_are_in_doubt(self, response: str) -> bool:
        """`response` is as the user wrote it. R may have handed over its values as a column."""
        choices = self._record.choices
        counts_events = self._record.events is not None or choices["family"] == "binomial"
        return self._logarithm is None and not counts_events and is_transformed(choices | {"response": response})

    def _compared(self, weights: np.ndarray, as_ratios: bool) -> pd.DataFrame:
        if not as_ratios:
            return self._estimates.combination(weights).table(self._level)
        if self._logarithm is not None:
            return self._estimates.combination(self._logarithm.to_natural * weights).table(self._level, True)
        if (self._estimates.values <= 0).any():
            raise SORError("Ratios need positive means, and some of these are not. Use differences().")
        return self._estimates.log().combination(weights).table(self._level, exponentiate=True)

    def _against(self, name: str, place: int) -> tuple[str, pd.DataFrame]:
        """Each mean against that at one value of a covariate, and what that is called.

        They are ratios under a link whose coefficients are, and for a logged response. Otherwise they are differences.
        """
        factors: list[np.ndarray] = [np.eye(len(values)) for values in self._grid.values()]
        k = list(self._grid).index(name)
        factors[k] = factors[k] - factors[k][place]
        weights = reduce(np.kron, factors)
        link = self._record.choices["link"]
        as_ratios = self._logarithm is not None or link in ("log", "logit", "cloglog")
        is_other = weights.any(axis=1)
        table = pd.DataFrame(float(as_ratios), range(len(weights)), ["estimate", "conf_low", "conf_high"])
        table.loc[is_other] = self._compared(weights[is_other], as_ratios)[table.columns].to_numpy()
        return self._ratio_name() if as_ratios else "Difference", _with_values(self._grid, table)

    def _ratio_name(self) -> str:
        if self._logarithm is not None:
            return GEOMETRIC_RATIO
        name = self._record.ratio_of_means
        # Counts over unequal times are not rates.
        if name == "Rate ratio" and self._record.choices["offset"] != "none" and not self._is_rate:
            return "Mean ratio"
        return name

    def plot(self, ax: Any = None, *, x: str | None = None, reference: Any = None, labels: Any = None) -> "Figure":
        """Draw the means and their intervals against one covariate, with a line for each group of the others.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            x: The covariate on the horizontal axis. By default it is the first of those with the most values.
            reference: One of the values of `x`. The means are then drawn against that at this value: as ratios under a
                log, logit or cloglog link or for a logged response, and otherwise as differences.
            labels: A mapping from any text in the plot, such as "time" or "girl = 1", to the text to show.

        Returns:
            A matplotlib figure.

        Examples:
            >>> means = fit.marginal_means({"time": range(5), "girl": [0, 1]})
            >>> figure = means.plot(labels={"girl = 0": "Boys", "girl = 1": "Girls"})
            >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
            ['Boys', 'Girls']
        """
        if not self._grid:
            raise SORError("There is just one mean. Set a covariate, as in marginal_means({'time': [0, 2, 4]}).")
        x = max(self._grid, key=lambda name: len(self._grid[name])) if x is None else self._known(x)
        label = Labels(labels, vocabulary=self._record.vocabulary)
        interval = f" ({100 * self._level:g}% interval)"
        if reference is None:
            response = self._record.choices["response"]
            opening = "Rate of" if self._is_rate else "Mean of"
            whole = f"{opening} {response}{interval}"
            quantity = f"{label(opening)} {label.variable(response)}{self._per(label)}{interval}"
            return means_figure(self.tidy(), self._grid, x, label(whole) if label.has(whole) else quantity, ax, label)
        values = self._grid[x]
        if len(values) < 2 or not np.isscalar(reference) or reference not in values:
            raise SORError(f"reference must be one of two or more values of {x}: {listing(map(level_label, values))}.")
        name, table = self._against(x, values.index(reference))
        quantity = f"{label(name)} vs {label.level(x, level_label(reference))}{interval}"
        return means_figure(table, self._grid, x, quantity, ax, label, no_effect=float(name != "Difference"))

    def _per(self, label: Labels) -> str:
        """The person-time that a rate is for, as in " per 1,000 years"."""
        if self._per_time is None:
            return ""
        return f" per {self._grid[self._per_time][0]:,g} {label(self._per_time)}"

    def _known(self, name: object) -> str:
        if not isinstance(name, str) or name not in self._grid:
            raise SORError(
                f"{name!r} is not a covariate that was set.{suggest(name, self._grid)} "
                f"Those are: {listing(self._grid) or 'none'}."
            )
        return name

    def _comparisons(self, names: Sequence[str]) -> tuple[Grid, np.ndarray]:
        """The labels of the comparisons, and each one's weights on the means."""
        varying = [name for name, values in self._grid.items() if len(values) > 1]
        if not names and len(varying) > 1:
            raise SORError(f"Name the covariate to compare: {' or '.join(map(repr, varying))}.")
        names = [self._known(name) for name in names or varying]
        if not names or not set(names) <= set(varying):
            raise SORError("A covariate needs two or more values to be compared.")
        grid, factors = dict(self._grid), []
        for name, (first, *others) in self._grid.items():
            each = np.eye(1 + len(others))
            factors.append(each[1:] - each[0] if name in names else each)
            if name in names:
                grid[name] = [f"{level_label(value)} vs {level_label(first)}" for value in others]
        return grid, reduce(np.kron, factors)

    def _blocks(self) -> Sequence[Block]:
        table, choices, percent = self.tidy(), self._record.choices, f"{100 * self._level:g}%"
        heading = [
            f"Population {'rate' if self._is_rate else 'mean'} of {choices['response']}, by the {choices['method']} fit"
        ]
        if self._record.subgroup is not None:
            heading.append(f"Subgroup: {self._record.subgroup or 'as given'}")
        if choices["by"]:
            heading.append(f"Within each group of: {choices['by']}")
        if self._averaged_over:
            heading.append(f"Averaged over: {', '.join(self._averaged_over)}")
        if self._estimates.imputations > 1:
            heading.append(f"Pooled over {self._estimates.imputations} imputations")
        shown = {"estimate": "Estimate", "std_error": "Std. err.", "conf_low": f"{percent} low"}
        shown["conf_high"] = f"{percent} high"
        rows = [setting_text(dict(zip(self._grid, values, strict=True))) for values in product(*self._grid.values())]
        columns = {title: figures(table[name]) for name, title in shown.items()}
        return ["\n".join(heading), pd.DataFrame(columns, [row or "overall" for row in rows]), *self._remarks()]

    def _remarks(self, label: Labels | None = None) -> list[str]:
        if self._logarithm is None:
            return list(self._notes)
        of = self._logarithm.of if label is None else label.variable(self._logarithm.of)
        return [f"Any ratios are those of the geometric means of {of}.", *self._notes]

    def _styled(self, style: Style) -> Sequence[Exported]:
        label = style.label(self._record.vocabulary)
        if not style.is_for_journal:
            return [block if isinstance(block, str) else labelled(block, label) for block in self._blocks()]
        record = replace(self._record, estimates=self._estimates)
        notes = list(table_notes(record, style))
        if fixed := [name for name, values in self._grid.items() if len(values) == 1 and name != self._per_time]:
            notes.append(f"At: {', '.join(label.setting(name, level_label(self._grid[name][0])) for name in fixed)}.")
        if by := record.choices["by"]:
            notes.append(f"Within each group of: {'; '.join(map(label, by.split(', ')))}.")
        if self._averaged_over:
            notes.append(f"Averaged over: {'; '.join(map(label, self._averaged_over))}.")
        if self._averaged_over and (compared := self._exported_comparison) is not None and self._is_group(compared):
            notes.append(
                "Each group is averaged over its own values of those, so the comparison is not adjusted for them."
            )
        notes += [f"Warning: {note}" for note in record.notes]
        notes += self._remarks(label)
        return [with_sizes(self._journal_table(style, label), [[record]], style), "\n".join(notes)]

    def _is_group(self, name: str) -> bool:
        return f", {name}, " in f", {self._record.choices['by']}, "

    @property
    def _exported_comparison(self) -> str | None:
        """The last covariate that was set to several values. Only if there is none are groups compared."""
        varying = [name for name, values in self._grid.items() if len(values) > 1]
        candidates = [name for name in varying if not self._is_group(name)] or varying
        return candidates[-1] if candidates else None

    def _journal_table(self, style: Style, label: Labels) -> JournalTable:
        """The compared covariate gives the rows under each heading, and is compared with its first value."""
        table = self.tidy()
        quantity = f"Rate{self._per(label)}" if self._is_rate else "Mean"
        if self._logarithm is not None:
            quantity = "Geometric mean"
            if not self._logarithm.is_of_column:
                quantity = f"{label(quantity)} of {label.variable(self._logarithm.of)}"
            table = np.exp(self._logarithm.to_natural * table[["estimate", "conf_low", "conf_high"]])
        columns = {quantity: with_intervals(table, style.digits)}
        varying = {name: [*map(level_label, values)] for name, values in self._grid.items() if len(values) > 1}
        rows = [Row(label("Overall"), (columns[quantity][0],))]
        if (inner := self._exported_comparison) is not None:
            outer = [name for name in varying if name != inner]
            places = np.arange(len(table)).reshape([len(values) for values in varying.values()])
            order = np.moveaxis(places, list(varying).index(inner), -1).ravel()
            name, compared = self._against(inner, 0)
            columns[name] = with_intervals(compared, style.digits)
            rows = []
            for k, (*setting, level) in enumerate(product(*(varying[name] for name in (*outer, inner)))):
                mean, comparison = (column[order[k]] for column in columns.values())
                if is_first := k % len(varying[inner]) == 0:
                    heading = "; ".join(label.setting(*pair, ": ") for pair in zip(outer, setting, strict=True))
                    rows.append(Row(heading or label.variable(inner), ("", "")))
                words = label.setting(inner, level, ": ") if outer else label.level(inner, level)
                rows.append(Row(words, (mean, REFERENCE if is_first else comparison), "level"))
        return JournalTable(tuple(f"{label(name)} ({100 * self._level:g}% interval)" for name in columns), tuple(rows))


def _with_values(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(product(*grid.values()), columns=list(grid)), table], axis=1)


@memory_guard()
def marginal_means(fitted: Fitted, at: Any, by: Any, over: str, pi0: Any, level: float) -> MarginalMeans:
    fitted.require_convergence("its marginal means")
    grid = read_grid(with_values_filled_in(at, fitted), fitted.data)
    return means_on_grid(fitted, grid, matrices_at(fitted.data, grid), by, over, pi0, level)


@memory_guard()
def means_on_grid(
    fitted: Fitted, grid: Grid, matrices: Iterable[ModelMatrix], by: Any, over: str, pi0: Any, level: float
) -> MarginalMeans:
    """`matrices` has that of the fitted rows for each combination of the grid."""
    level = number("level", level, 0, 1)
    groups, member = groups_of(by, fitted.data, grid)
    if clashes := _COLUMNS & {*grid, *groups}:
        raise SORError(f"The table of means has its own column {min(clashes)!r}. Rename that covariate.")
    if (term := fitted.data.cluster_term) is not None and not term.columns.isdisjoint({*grid, *groups}):
        raise SORError(f"{term.label} has a level for each cluster, and one cluster's mean has no standard error.")
    if pi0 is not None and not fitted.estimator.uses_probabilities:
        raise SORError("The naive fit ignores the sampling, so it has no use for pi0.")
    prepared = with_pi0(fitted.prepared, pi0)
    count = math.prod(map(len, grid.values()))
    over_visits = choose("over", over, ("visits", "subjects")) == "visits"
    per_row = np.broadcast_to(fitted.sample.trials, len(fitted.data.rows)) if over_visits else first_rows(fitted)
    counted = member * per_row
    if not (is_filled := counted.any(axis=1)).all():
        empty = dict(zip(groups, list(product(*groups.values()))[is_filled.argmin()], strict=True))
        raise SORError(f"No {'row' if over_visits else 'first visit'} has {setting_text(empty)}. Choose other groups.")
    matrices = iter(matrices)
    first = next(matrices)
    time_at_risk, of_offset = person_time(fitted, grid, first, over_visits)
    is_rate = time_at_risk is not None
    weighted = replace(fitted, prepared=prepared)
    completion, of_absent = absent_visits(fitted)
    in_mean = counted * time_at_risk if is_rate else counted
    found = standardise(weighted, chain([first], matrices), count, in_mean, completion, of_subjects=not over_visits)
    notes = [note for note in prepared.notes if note not in fitted.prepared.notes]
    if found.needs_pi0:
        assumed = "They take pi0 to be the same in every stratum."
        if fitted.study.source == "prevalence":
            assumed = "They give each stratum its share of the sample."
        notes.append(ModelWarning(_NEEDS_PI0.format(assumed)))
    remarks = [] if over_visits else [f"Each subject counts once, at {first_row_words(fitted)}."]
    remarks += filter(None, [of_offset])
    if isinstance(doubt := doubt_about_groups(weighted, groups, counted, not over_visits), ModelWarning):
        notes.append(doubt)
    elif doubt is not None:
        remarks.append(doubt)
    record = Record.of(fitted)
    others = tuple(name for name in covariates(fitted.data) if name not in grid | groups)
    has_only_a_ratio = fitted.study.source == "ratio" and not prepared.sample.sampling.knows_pi0
    if others and has_only_a_ratio and fitted.estimator.uses_probabilities and not found.needs_pi0:
        remarks.append(_ONE_STRATUM)
    if not over_visits:
        notes += filter(None, [doubt_about_first_visits(fitted, per_row, others)])
    elif of_absent is not None and others and not is_rate:
        if found.shift > _SHIFT_THAT_MATTERS:
            notes.append(ModelWarning(of_absent))
        else:
            remarks.append(of_absent)
    elif fitted.call.last_wave is not None:
        remarks.append("The means stand for those who were still due at each wave.")
    warn(*notes)
    warn_of_impossible_means(fitted.model, found.impossible)
    estimates = record.estimates.derived(found.means, found.root, found.slopes)
    if term is not None and estimates.freedom:  # a mean takes in every cluster's level, which no leverage describes
        estimates = replace(estimates, freedom=[replace(estimates.freedom[0], sums=None, most=fitted.reference_df)])
    averaging = {"over": "visits" if over_visits else "subjects", "by": ", ".join(groups)}
    record = replace(record, choices=record.choices | averaging)
    fewest = min(len(np.unique(fitted.sample.subjects.of_rows[rows > 0])) for rows in counted)
    time = time_column(fitted)
    per_time = time if is_rate and time in grid and len(grid[time]) == 1 else None
    of_groups = (pair for pair in fitted.data.table.variable_labels().items() if pair[0] in groups)
    record = replace(record, variable_labels=(*record.variable_labels, *of_groups))
    printed = (*remarks, *map(str, notes))
    basis = bases_of(fitted).get(fitted.data.y.name)
    return MarginalMeans(estimates, grid | groups, record, others, level, printed, fewest, is_rate, per_time, basis)


def first_row_words(fitted: Fitted) -> str:
    sampled = fitted.data.sampled
    if fitted.sample.subjects.sizes.max() == 1 or fitted.call.waves is not None:
        return "their first visit in the fit"
    if (column := order_in_time(fitted.call, sampled)[1]) is not None:
        return f"their row with the lowest {column}, since no waves were given"
    return "their first row as the data are sorted, since no waves were given"


def first_rows(fitted: Fitted) -> np.ndarray:
    """Which rows of the fit are their subject's first: in time if that is known, and otherwise as they stand."""
    if not fitted.study.by_subject:
        raise SORError(
            "over='subjects' needs subjects to have been sampled. Here visits were, so few have their first."
        )
    sample = fitted.sample
    time = np.argsort(order_in_time(fitted.call, fitted.data.sampled)[0])[sample.places]
    return np.asarray(time == sample.subjects.spread(np.minimum.reduceat(time, sample.subjects.edges[:-1])))
