"""The numbers of Table 1: the sample as it is, the sample weighted, and the cohort."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import column_doubts
from pysor.data.arguments import Call, flag, whole_number
from pysor.data.table import Table
from pysor.errors import (
    DataWarning,
    ModelWarning,
    SORError,
    SORWarning,
    listing,
    shareable,
    shareable_wording,
    suggest,
    warn,
)
from pysor.fitting.fitted import Fitted
from pysor.fitting.prepare import ModelData
from pysor.fitting.refits import with_pi0
from pysor.fitting.standardisation import population_weights
from pysor.formula.syntax import Source, parse
from pysor.formula.values import Factor, Value, as_factor, is_missing, take
from pysor.results.account import Account
from pysor.results.accounting import account_of
from pysor.results.marginal_means import first_row_words, first_rows
from pysor.results.paper.balance import standardised_difference
from pysor.results.paper.small_counts import Ledger, hidden_note
from pysor.results.paper.table_layout import FEWEST_FOR_A_MEAN, TableLayout
from pysor.results.paper.table_one import MISSING_LABEL, TableOne
from pysor.results.render.labels import Vocabulary
from pysor.study.design import CohortRows
from pysor.study.subgroup import read_condition
from pysor.study.visits import columns_like_time, order_in_time, wave_order

_MOST_LEVELS = 50
_ABOUT_AS_MANY = 0.8
_OTHER = "(other)"
_NEEDS_PI0 = (
    "The weighted column depends on how large each sampling stratum is in the population, and the ratios do not say. "
    "It may be far off. Give pi0, the probability of being sampled at Z = 0 in each row's stratum."
)


@dataclass(frozen=True)
class _Units:
    """The subjects or visits that are described: a row of `table` for each, and the study's number for its subject."""

    table: Table
    rows: np.ndarray
    subject: np.ndarray
    is_unsampled: np.ndarray | None = None


def describe(
    fitted: Fitted,
    variables: Any,
    by: Any,
    pi0: Any,
    min_count: Any,
    on_page: tuple[Ledger, Account] | None = None,
    *,
    median: Any = None,
    smd: Any = False,
) -> TableOne:
    """`on_page` has the ledger of a page that the table joins, and the account that is in it already."""
    least = whole_number("min_count", min_count, 0)
    if pi0 is not None and not fitted.estimator.uses_probabilities:
        raise SORError("The naive fit ignores the sampling, so it has no use for pi0.")
    prepared = with_pi0(fitted.prepared, pi0)
    data = fitted.data
    study = fitted.study
    sample = prepared.sample
    names = _listed(variables)
    if not names:
        raise shareable(SORError("Name the columns to describe, as in describe(['age', 'sex'])."))
    columns = {name: _column(name, fitted.call, data, "variables") for name in _texts(names, "variables")}
    grouping = None if by is None else _column(_texts([by], "by")[0], fitted.call, data, "by")
    medians = [] if median is None else _texts(_listed(median), "median")
    for name in medians:
        if name not in columns:
            raise SORError(f"median has {name!r}, which is not among the variables described.{suggest(name, columns)}")
    if flag("smd", smd) and grouping is None:
        raise SORError("smd compares groups, so it needs by, as in describe(['age'], by='sex', smd=True).")
    # Even alone, the table must not give away what the methods paragraph or the flow's stages hide.
    ledger, account = on_page or (
        ledger := Ledger(least),
        account_of(fitted, ledger, compares=False, shows_waves=False),
    )

    chosen = np.flatnonzero(first_rows(fitted)) if study.by_subject else np.arange(len(data.rows))
    in_sample = _Units(data.table, data.rows[chosen], sample.clusters.fitted[sample.subjects.of_rows[chosen]])
    cohort, notes = _cohort(fitted)
    groups = [""]
    member = {"sample": np.zeros(len(chosen), dtype=np.intp)}
    if grouping is None and cohort is not None:
        member["cohort"] = np.zeros(len(cohort.rows), dtype=np.intp)
    elif grouping is not None:
        groups, member = _coded(grouping, _values(grouping, in_sample, cohort), in_sample, cohort, least)
        if cohort is not None and "cohort" not in member:
            cohort = None
            notes = ["The cohort is not described, because it does not have the groups' column for everyone."]
    weights = population_weights(fitted, sample)
    row_weights = weights.scale * (np.ones(len(chosen)) if weights.values is None else weights.values[chosen])
    is_weighted = fitted.estimator.uses_probabilities or weights.values is not None
    subjects = {"sample": in_sample.subject} | ({} if cohort is None else {"cohort": cohort.subject})
    layout = TableLayout(
        ledger, subjects, member, groups, row_weights if is_weighted else None, _has_hidden_shares(account)
    )

    layout.add_sizes("Subjects" if study.by_subject else "Visits")
    lacking = []
    for name, column in columns.items():
        values = _values(column, in_sample, cohort)
        numbers = values["sample"]
        # The mean of a column with two values would give away how many have each.
        if name != column or not isinstance(numbers, np.ndarray) or len(np.unique(numbers[~np.isnan(numbers)])) <= 2:
            if name in medians:
                raise SORError(f"{name} is text, a factor, or has only two values, so it has no median. Leave it out.")
            levels, codes = _coded(column, values, in_sample, cohort, least)
            layout.add_levels(column, levels, codes, defines_cells=column in account.design.variables)
        else:
            layout.add_means(column, values, with_quartiles=name in medians)
        lacking += [column] * (cohort is not None and "cohort" not in values)
    table = layout.table(with_quartiles=bool(medians))
    if smd:
        table["smd"] = _standardised_differences(table)
    # With its quartiles, the mean and the standard deviation of a small group would give all of its values.
    table.loc[table["variable"].isin(medians), ["mean", "sd"]] = np.nan
    if not (fitted.estimator.uses_probabilities and sample.sampling.knows_pi0) or study.source == "simple":
        table.loc[table["source"] == "weighted", "n"] = np.nan

    notes = [*_meaning(account, first_row_words(fitted), is_weighted), *notes]
    if table["hidden"].any():
        notes.append(hidden_note(max(least, FEWEST_FOR_A_MEAN) if least < 2 else least))
    warnings: list[SORWarning] = [note for note in prepared.notes if note not in fitted.prepared.notes]
    if fitted.estimator.uses_probabilities and not sample.sampling.knows_pi0:
        sampling = sample.sampling
        stratum = (sampling.ratios[0] if sampling.stratum is None else sampling.stratum)[chosen]
        if pd.Series(stratum).groupby(member["sample"]).nunique().max() > 1:
            warnings.append(shareable(ModelWarning(_NEEDS_PI0)))
        else:
            notes.append("The weights take the chance of being sampled to depend on Z alone within each column.")
    notes += filter(None, map(shareable_wording, warnings))
    doubts = _doubts(data.table, [*columns.values(), *filter(None, [grouping])])
    if doubts:  # they may quote the data, so the table only names them
        notes.append(f"There was a warning about the values of {listing(doubts)}. The analyst should read it.")
    warn(*warnings, *(DataWarning(doubt) for each in doubts.values() for doubt in each))
    return TableOne(table, grouping, notes, medians, lacking, Vocabulary(data.table.variable_labels()))


def _listed(names: Any) -> list[Any]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _standardised_differences(table: pd.DataFrame) -> pd.Series:
    """Each variable's, on all of its rows. Those whose value or group is missing take no part."""
    known = table[(table["level"] != MISSING_LABEL) & (table["group"] != MISSING_LABEL)]
    found = pd.Series(np.nan, table.index)
    for _, rows in known.groupby(["variable", "source"], sort=False):
        found[rows.index] = standardised_difference(rows)
    return found


def _has_hidden_shares(account: Account) -> bool:
    """Whether the weights are ratios of counts of which some are hidden. Weighted totals would then give those."""
    cells = account.design.cells
    columns = {} if cells is None else dict(cells.columns)
    return "count" in columns and any(isinstance(value, str) for column in columns.values() for value in column)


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


def _meaning(account: Account, first_row: str, is_weighted: bool) -> Iterator[str]:
    is_of_visits = account.design.unit == "visits"
    if is_of_visits:
        yield "Visits were sampled, so the table counts visits and not subjects."
    elif account.sizes.rows > account.sizes.subjects:
        yield f"Each subject counts once, at {first_row}."
    if account.sizes.subgroup is not None:
        yield "Every column is of the subgroup that was fitted."
    if account.model.method == "naive":
        ending = "its weights do not undo it" if is_weighted else "there is no weighted column"
        yield f"The naive fit ignores the sampling, so {ending}."
    elif account.model.calibration is not None:
        yield "The weighted column has the calibrated weights, and stands for the population."
    elif account.design.is_equal and not account.weights:
        yield "All are taken to have had the same chance of being sampled, so weighting changes nothing."
    else:
        yield "The weighted column undoes the sampling, and stands for the population."
    if account.design.has_nonresponse and account.model.method != "naive":
        yield "It also stands for those who were chosen and lack complete data."
    if is_of_visits and (account.weight("dropout") or account.weight("missed")):
        yield "The weights also stand for the visits that were not made, which the cohort does not have."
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
        waves = fitted.call.waves
        if waves is None and order_in_time(fitted.call, fitted.data.sampled)[1]:
            waves = next(
                (name for name in columns_like_time(fitted.data.sampled) if name in everyone.table.names), None
            )
        if waves is not None and (everyone.is_data or (isinstance(waves, str) and waves in everyone.table.names)):
            with suppress(SORError):
                time = wave_order(waves, replace(fitted.data.sampled, table=everyone.table, rows=rows))
                rows = rows[np.argsort(np.where(time < 0, len(time), time), kind="stable")]
        rows = rows[np.unique(everyone.subject[rows], return_index=True)[1]]
    subject = everyone.subject[rows]
    return _Units(everyone.table, rows, subject, subject >= len(fitted.data.sampled.subjects)), notes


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
        # A subgroup of visits says nothing of subjects whose visits the cohort does not have.
        sizes = np.bincount(everyone.subject)
        count = len(sampled.subjects)
        has_fewer_rows = count < len(sizes) and sizes[count:].mean() < _ABOUT_AS_MANY * sizes[:count].mean()
        if has_fewer_rows and not everyone.is_constant(inside):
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


def _values(column: str, in_sample: _Units, everyone: _Units | None) -> dict[str, Any]:
    """A column in the sample; and in the cohort, if that has it in the same form for more than the sampled."""
    found: dict[str, Value] = {"sample": take(in_sample.table.value(column), in_sample.rows)}
    if isinstance(found["sample"], np.ndarray) and np.isinf(found["sample"]).any():
        raise shareable(SORError(f"{column} has an infinite value, so it has no mean. Mend it, or make it missing."))
    if everyone is not None and column in everyone.table.names:
        value = take(everyone.table.value(column), everyone.rows)
        unsampled = np.asarray(everyone.is_unsampled)
        if type(value) is type(found["sample"]) and not (unsampled.any() and is_missing(value)[unsampled].all()):
            found["cohort"] = value
    return found


def _coded(
    column: str, values: dict[str, Value], in_sample: _Units, everyone: _Units | None, least: int
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The levels that occur, with the missing last, and each unit's place among them."""
    factors: dict[str, Factor] = {source: as_factor(value) for source, value in values.items()}
    widest, units = ("cohort", everyone) if everyone is not None and "cohort" in factors else ("sample", in_sample)
    in_order = factors[widest if isinstance(values[widest], np.ndarray) else "sample"].levels
    used = [level for factor in factors.values() for level in factor.used_levels()]
    levels = [level for level in dict.fromkeys([*in_order, *used]) if level in used]
    if len(levels) > _MOST_LEVELS:
        text = "different values, too many for a table. Cut it into groups first."
        raise shareable(SORError(f"{column} has {len(levels):,} {text}"), f"{column} has over {_MOST_LEVELS} {text}")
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
