"""The numbers of Table 1: the sample as it is, the sample weighted, and the cohort."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import column_doubts
from pysor.data.arguments import Call, whole_number
from pysor.data.table import Table
from pysor.errors import DataWarning, ModelWarning, SORError, SORWarning, listing, suggest, warn
from pysor.fitting.fitted import Fitted
from pysor.fitting.prepare import ModelData
from pysor.fitting.refits import with_pi0
from pysor.fitting.standardisation import population_weights
from pysor.formula.syntax import Source, parse
from pysor.formula.values import Factor, Value, as_factor, is_missing, take
from pysor.results.marginal_means import first_rows
from pysor.results.paper.small_counts import hidden_cells, hidden_note, is_small
from pysor.results.paper.table_one import MISSING_LABEL, TableOne
from pysor.study.design import CohortRows
from pysor.study.subgroup import read_condition
from pysor.study.visits import wave_order

_MOST_LEVELS = 50
_FEWEST_FOR_A_MEAN = 3  # the mean and the standard deviation of two give both of their values
_OTHER = "(other)"
_COLUMNS = ["variable", "level", "group", "source", "n", "percent", "mean", "sd", "hidden"]
_NEEDS_PI0 = (
    "The weighted column depends on how large each sampling stratum is in the population, and the ratios do not say. "
    "It may be far off. Give pi0, the probability of being sampled at Z = 0 in each row's stratum."
)


@dataclass(frozen=True)
class _Units:
    """The subjects or visits that are described: a row of `table` for each, and its subject.

    In the cohort, the subjects who were sampled have negative numbers.
    """

    table: Table
    rows: np.ndarray
    subject: np.ndarray


def describe(fitted: Fitted, variables: Any, by: Any, pi0: Any, min_count: Any) -> TableOne:
    least = whole_number("min_count", min_count, 0)
    if pi0 is not None and not fitted.estimator.uses_probabilities:
        raise SORError("The naive fit ignores the sampling, so it has no use for pi0.")
    prepared, data = with_pi0(fitted.prepared, pi0), fitted.data
    names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    if not names:
        raise SORError("Name the columns to describe, as in describe(['age', 'sex']).")
    columns = {name: _column(name, fitted.call, data, "variables") for name in _texts(names, "variables")}
    grouping = None if by is None else _column(_texts([by], "by")[0], fitted.call, data, "by")
    study, sample = fitted.study, prepared.sample
    chosen = np.flatnonzero(first_rows(fitted)) if study.by_subject else np.arange(len(data.rows))
    own = _Units(data.table, data.rows[chosen], sample.subjects.of_rows[chosen])
    everyone, notes = _cohort(fitted)
    weights = population_weights(fitted, sample)
    w = weights.scale * (np.ones(len(chosen)) if weights.values is None else weights.values[chosen])

    groups, member = [""], {"sample": np.zeros(len(chosen), dtype=np.intp)}
    if grouping is None and everyone is not None:
        member["cohort"] = np.zeros(len(everyone.rows), dtype=np.intp)
    elif grouping is not None:
        groups, member = _coded(grouping, _values(grouping, own, everyone), own, everyone, least)
        if everyone is not None and "cohort" not in member:
            everyone, notes = None, [f"The cohort is not described, because it does not have {grouping} for everyone."]
    units = {"sample": own} | ({} if everyone is None else {"cohort": everyone})
    is_weighted = fitted.estimator.uses_probabilities or weights.values is not None
    layout = _Layout(units, member, groups, w if is_weighted else None, least)

    found = list(layout.rows("Subjects" if study.by_subject else "Visits"))
    lacking = []
    for name, column in columns.items():
        values = _values(column, own, everyone)
        numbers = values["sample"]
        # The mean of a column with two values would give away how many have each.
        if name != column or not isinstance(numbers, np.ndarray) or len(np.unique(numbers[~np.isnan(numbers)])) <= 2:
            found += layout.levels(column, *_coded(column, values, own, everyone, least))
        else:
            found += layout.means(column, values)
        lacking += [column] * (everyone is not None and "cohort" not in values)
    table = pd.DataFrame(found, columns=_COLUMNS)
    if not (fitted.estimator.uses_probabilities and sample.sampling.knows_pi0) or study.source == "simple":
        table.loc[table["source"] == "weighted", "n"] = np.nan

    notes = [*_meaning(fitted, is_weighted), *notes]
    if lacking:
        notes.append(f"The cohort does not have {listing(lacking)} for the unsampled, or has it in another form.")
    if table["hidden"].any():
        notes.append(hidden_note(max(least, _FEWEST_FOR_A_MEAN) if least < 2 else least))
    warnings: list[SORWarning] = [note for note in prepared.notes if note not in fitted.prepared.notes]
    if fitted.estimator.uses_probabilities and not sample.sampling.knows_pi0:
        sampling = sample.sampling
        stratum = (sampling.ratios[0] if sampling.stratum is None else sampling.stratum)[chosen]
        if pd.Series(stratum).groupby(member["sample"]).nunique().max() > 1:
            warnings.append(ModelWarning(_NEEDS_PI0))
        else:
            notes.append("The weights take the chance of being sampled to depend on Z alone within each column.")
    notes += map(str, warnings)
    doubts = _doubts(data.table, [*columns.values(), *filter(None, [grouping])])
    if doubts:  # they may quote the data, so the table only names them
        notes.append(f"There was a warning about the values of {listing(doubts)}. The analyst should read it.")
    warn(*warnings, *(DataWarning(doubt) for each in doubts.values() for doubt in each))
    return TableOne(table, grouping, notes)


def _texts(names: list[Any], argument: str) -> list[str]:
    for name in names:
        if not isinstance(name, str):
            raise SORError(f"{argument} takes the name of a column of data, not a {type(name).__name__}.")
    return names


def _column(name: str, call: Call, data: ModelData, argument: str) -> str:
    """The column that is meant by its own name, or by factor(name)."""
    known = data.table.names
    column = name if name in known else re.sub(r"^factor\((.*)\)$", r"\1", name)
    if column not in known:
        raise SORError(f"{argument} has {name!r}, which is not a column of data.{suggest(column, known)}")
    if isinstance(call.id, str) and column == call.id:
        raise SORError(f"{column} is the id, which names the subjects and does not describe them. Leave it out.")
    return column


def _doubts(table: Table, columns: list[str]) -> dict[str, list[str]]:
    """A missing value that was read as a number or a level would spoil the table. The fit saw only its own columns."""
    call, found = parse(Source("describe", "factor(x)")), {}
    for name in columns:
        use = call._replace(args=(call.args[0]._replace(value=name),))
        found[name] = list(column_doubts.in_formula(table.used(name, table.value(name)), use))
    return {name: doubts for name, doubts in found.items() if doubts}


def _meaning(fitted: Fitted, is_weighted: bool) -> Iterator[str]:
    if not fitted.study.by_subject:
        yield "Visits were sampled, so the table counts visits and not subjects."
    elif fitted.sample.subjects.sizes.max() > 1:
        yield "Each subject counts once, at their first visit in the fit."
    if fitted.is_of_subgroup:
        yield "Every column is of the subgroup that was fitted."
    if not fitted.estimator.uses_probabilities:
        yield "The naive fit ignores the sampling" + (
            ", so its weights do not undo it." if is_weighted else ", so there is no weighted column."
        )
    elif fitted.estimator.uses_cohort:
        yield "The weighted column has the calibrated weights, and stands for the population."
    else:
        yield "The weighted column undoes the sampling, and stands for the population."
    if fitted.dropout is not None and not fitted.study.by_subject:
        yield "The weights also stand for the visits of those who left, which the cohort does not have."
    yield "Percentages are among those whose value is known."


def _cohort(fitted: Fitted) -> tuple[_Units | None, list[str]]:
    """The cohort's units, within any subgroup; and what the table must say of them."""
    everyone, notes = fitted.study.everyone, []
    if everyone is None:
        return None, []
    rows = np.arange(len(everyone.subject))
    if fitted.is_of_subgroup:
        if (inside := _in_subgroup(fitted, everyone)) is None:
            return None, ["The cohort is not described, because it does not show who belongs to the subgroup."]
        if np.setdiff1d(everyone.subject, everyone.subject[~np.isnan(inside)]).size:
            notes.append(
                "The cohort's column leaves out those of whom it is not known whether they are in the subgroup."
            )
        rows = rows[inside == 1]
    if fitted.study.by_subject:
        visits, waves = fitted.visits, fitted.call.waves
        waves = waves if visits is None else visits.column or waves
        if waves is not None and (everyone.is_data or (isinstance(waves, str) and waves in everyone.table.names)):
            time = wave_order(waves, replace(fitted.data.sampled, table=everyone.table, rows=rows))
            rows = rows[np.argsort(np.where(time < 0, len(time), time), kind="stable")]
        rows = rows[np.unique(everyone.subject[rows], return_index=True)[1]]
    return _Units(everyone.table, rows, everyone.subject[rows] - len(fitted.data.sampled.subjects)), notes


def _in_subgroup(fitted: Fitted, everyone: CohortRows) -> np.ndarray | None:
    """1, 0 or NaN for each of the cohort's rows. It is None unless that is known, and is the fit's own subgroup."""
    subset, sampled = fitted.call.subset, fitted.data.sampled
    if subset is None or not (everyone.is_data or isinstance(subset, str)):
        return None
    with suppress(SORError):
        inside = read_condition(subset, "subset", everyone.table, fitted.data.memory.variables).inside
        is_sampled = everyone.subject < len(sampled.subjects)
        if len(inside) != len(is_sampled) or (not is_sampled.all() and np.isnan(inside[~is_sampled]).all()):
            return None
        there, in_fit = everyone.subject[is_sampled & (inside == 1)], sampled.subjects.of_rows[fitted.sample.places]
        # A condition such as age > median(age) means something else in the cohort, as do weights of 0.
        if not np.isin(in_fit, there).all():
            return None
        of_data = read_condition(subset, "subset", fitted.data.table, fitted.data.memory.variables).inside[sampled.rows]
        is_whole = (of_data == 1).sum() == len(fitted.data.rows)
        is_same = everyone.is_data or not everyone.is_constant(inside) or np.isin(there, in_fit).all()
        return inside if is_whole and is_same else None
    return None


def _values(column: str, own: _Units, everyone: _Units | None) -> dict[str, Any]:
    """A column in the sample; and in the cohort, if that has it in the same form for more than the sampled."""
    found: dict[str, Value] = {"sample": take(own.table.value(column), own.rows)}
    if isinstance(found["sample"], np.ndarray) and np.isinf(found["sample"]).any():
        raise SORError(f"{column} has an infinite value, so it has no mean. Mend it, or set it to missing.")
    if everyone is not None and column in everyone.table.names:
        value, unsampled = take(everyone.table.value(column), everyone.rows), everyone.subject >= 0
        if type(value) is type(found["sample"]) and not (unsampled.any() and is_missing(value)[unsampled].all()):
            found["cohort"] = value
    return found


def _coded(
    column: str, values: dict[str, Value], own: _Units, everyone: _Units | None, least: int
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The levels that occur, with the missing last, and each unit's place among them."""
    factors: dict[str, Factor] = {source: as_factor(value) for source, value in values.items()}
    widest, units = ("cohort", everyone) if everyone is not None and "cohort" in factors else ("sample", own)
    in_order = factors[widest if isinstance(values[widest], np.ndarray) else "sample"].levels
    used = [level for factor in factors.values() for level in factor.used_levels()]
    levels = [level for level in dict.fromkeys([*in_order, *used]) if level in used]
    if len(levels) > _MOST_LEVELS:
        raise SORError(
            f"{column} has {len(levels):,} different values, too many for a table. Cut it into groups first."
        )
    labels = {
        source: pd.Series(factor.labels(), dtype=object).fillna(MISSING_LABEL) for source, factor in factors.items()
    }
    subjects = pd.Series(units.subject).groupby(labels[widest]).nunique()
    # The name of a level that only one subject has is that subject's value.
    lone = [level for level in levels if least > 1 and subjects.get(level, 1) == 1]
    levels = [level for level in levels if level not in lone] + [_OTHER] * bool(lone)
    levels = list(
        dict.fromkeys(levels + [MISSING_LABEL] * any((each == MISSING_LABEL).any() for each in labels.values()))
    )
    index = pd.Index(levels)
    return levels, {source: index.get_indexer(each.mask(each.isin(lone), _OTHER)) for source, each in labels.items()}


@dataclass(frozen=True)
class _Layout:
    """The table's columns. `member` is each unit's group, in the sample and the cohort. `weights` is the sample's."""

    units: dict[str, _Units]
    member: dict[str, np.ndarray]
    groups: list[str]
    weights: np.ndarray | None
    least: int

    def _sources(self, known: Iterable[str]) -> Iterator[tuple[str, str, np.ndarray]]:
        """The name of each source, that of its units, and their weights."""
        yield "sample", "sample", np.ones(len(self.member["sample"]))
        if self.weights is not None:
            yield "weighted", "sample", self.weights
        if "cohort" in self.units and "cohort" in known:
            yield "cohort", "cohort", np.ones(len(self.member["cohort"]))

    def _totals(self, of: str, codes: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
        """(levels, groups). Without weights it counts the subjects, since several visits may be of one."""
        cell = codes * len(self.groups) + self.member[of]
        if weights is None:
            cell = pd.DataFrame({"cell": cell, "subject": self.units[of].subject}).drop_duplicates()["cell"].to_numpy()
        return np.bincount(cell, weights, count * len(self.groups)).reshape(count, -1)

    def _hidden(self, of: str, codes: np.ndarray, count: int) -> np.ndarray:
        """A group whose size is hidden has all of its counts hidden, since they add up to that size."""
        of_sizes = hidden_cells(self._totals(of, 0 * codes, 1), self.least)
        return hidden_cells(self._totals(of, codes, count), self.least, of_sizes)

    def rows(self, name: str) -> Iterator[tuple[Any, ...]]:
        """The size of each group."""
        for k, group in enumerate(self.groups):
            for source, of, weights in self._sources(self.units):
                hidden = self._hidden(of, 0 * self.member[of], 1)[0, k]
                size = np.nan if hidden else weights[self.member[of] == k].sum()
                yield name, "", group, source, size, np.nan, np.nan, np.nan, hidden

    def levels(self, name: str, levels: list[str], codes: dict[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
        is_known = np.array(levels) != MISSING_LABEL
        for source, of, weights in self._sources(codes):
            totals, hidden = self._totals(of, codes[of], len(levels), weights), self._hidden(of, codes[of], len(levels))
            # A count and its percentage give the number known, and so the number missing.
            no_share = hidden | hidden[~is_known].any(axis=0)
            with np.errstate(invalid="ignore"):
                percent = np.where(no_share | ~is_known[:, None], np.nan, 100 * totals / totals[is_known].sum(axis=0))
            for j, k in np.ndindex(totals.shape):
                n, is_hidden = np.nan if hidden[j, k] else totals[j, k], no_share[j, k]
                yield name, levels[j], self.groups[k], source, n, percent[j, k], np.nan, np.nan, is_hidden

    def means(self, name: str, values: dict[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
        """The variance is the weighted mean square times n / (n - 1), as in R's survey::svyvar."""
        gaps = {of: np.isnan(own).astype(np.intp) for of, own in values.items()}
        for source, of, weights in self._sources(values):
            subjects, hidden = self._totals(of, gaps[of], 2), self._hidden(of, gaps[of], 2)
            totals = np.where(hidden, np.nan, self._totals(of, gaps[of], 2, weights))
            for k, group in enumerate(self.groups):
                rows, mean, sd = (self.member[of] == k) & (gaps[of] == 0), np.nan, np.nan
                too_few = is_small(subjects[0, k], max(self.least, _FEWEST_FOR_A_MEAN))
                if rows.any() and not too_few:
                    mean = np.average(values[of][rows], weights=weights[rows])
                    square = np.average((values[of][rows] - mean) ** 2, weights=weights[rows])
                    sd = np.sqrt(square * rows.sum() / (rows.sum() - 1))
                yield name, "", group, source, totals[0, k], np.nan, mean, sd, bool(too_few or hidden[0, k])
                if any(own.any() for own in gaps.values()):
                    yield name, MISSING_LABEL, group, source, totals[1, k], np.nan, np.nan, np.nan, hidden[1, k]
