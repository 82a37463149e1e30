"""The numbers of Table 1: the sample as it is, the sample weighted, and the cohort."""

import re
from collections.abc import Iterable, Iterator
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
from pysor.formula.values import Factor, Value, as_factor
from pysor.results.account import Account
from pysor.results.accounting import account_of
from pysor.results.paper.balance import standardised_difference
from pysor.results.paper.described_units import (
    DescribedUnits,
    cohort_units,
    column_taken_for_time,
    course_of,
    disagree,
    sample_units,
    values_of,
)
from pysor.results.paper.small_counts import Ledger, hidden_note
from pysor.results.paper.table_layout import FEWEST_FOR_A_MEAN, TableLayout
from pysor.results.paper.table_one import MISSING_LABEL, TableOne
from pysor.results.render.labels import NamePart, Vocabulary

_MOST_LEVELS = 50
_OTHER = "(other)"
_BLANK = "(blank)"
_FIRST_RECORD = "in first record"
_NEEDS_PI0 = (
    "The weighted column depends on how large each sampling stratum is in the population, and the ratios do not say. "
    "It may be far off. Give pi0, the probability of being sampled at Z = 0 in each row's stratum."
)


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

    in_sample, chosen = sample_units(fitted)
    cohort, notes = cohort_units(fitted)
    courses = {column: course_of(in_sample, column, name != column) for name, column in columns.items()}
    described = {}
    groups = [""]
    member = {"sample": np.zeros(len(chosen), dtype=np.intp)}
    if grouping is None and cohort is not None:
        member["cohort"] = np.zeros(len(cohort.rows), dtype=np.intp)
    elif grouping is not None:
        course = courses.setdefault(grouping, course_of(in_sample, grouping, as_levels=True))
        of_groups, has_other_groups = values_of(fitted, grouping, course, in_sample, cohort)
        described[grouping] = of_groups
        groups, member = _coded(grouping, of_groups, in_sample, cohort, least)
        if cohort is not None and "cohort" not in member:
            cohort = None
            why = "it codes the groups differently" if has_other_groups else "the groups were not known for all of it"
            notes = [f"The cohort is not shown, because {why}."]
    weights = population_weights(fitted, sample, of_subjects=study.by_subject)
    row_weights = weights.scale * (np.ones(len(chosen)) if weights.values is None else weights.values[chosen])
    is_weighted = fitted.estimator.uses_probabilities or weights.values is not None
    subjects = {"sample": in_sample.subject} | ({} if cohort is None else {"cohort": cohort.subject})
    layout = TableLayout(
        ledger, subjects, member, groups, row_weights if is_weighted else None, _has_hidden_shares(account)
    )

    layout.add_sizes("Subjects" if study.by_subject else "Visits")
    lacking = []
    recoded = []
    for name, column in columns.items():
        values, is_recoded = values_of(fitted, column, courses[column], in_sample, cohort)
        described[column] = values
        numbers = values["sample"]
        # The mean of a column with two values would give away how many have each.
        if name != column or not isinstance(numbers, np.ndarray) or len(np.unique(numbers[~np.isnan(numbers)])) <= 2:
            if name in medians:
                raise SORError(f"{name} is text, a factor, or has only two values, so it has no median. Leave it out.")
            levels, codes = _coded(column, values, in_sample, cohort, least)
            layout.add_levels(column, levels, codes, defines_cells=column in account.design.variables)
        else:
            layout.add_means(column, values, with_quartiles=name in medians)
        recoded += [column] * is_recoded
        lacking += [column] * (cohort is not None and "cohort" not in values and not is_recoded)
    table = layout.table(with_quartiles=bool(medians))
    if smd:
        table["smd"] = _standardised_differences(table)
    # With its quartiles, the mean and the standard deviation of a small group would give all of its values.
    table.loc[table["variable"].isin(medians), ["mean", "sd"]] = np.nan
    if not (fitted.estimator.uses_probabilities and sample.sampling.knows_pi0) or study.source == "simple":
        table.loc[table["source"] == "weighted", "n"] = np.nan

    notes = [*_meaning(account, is_weighted, has_cohort=cohort is not None), *notes]
    is_by_wave = in_sample.is_by_wave and fitted.call.waves is not None
    starts_late = in_sample.starts_late or (cohort is not None and cohort.starts_late)
    first = ("at first visit" if is_by_wave else _FIRST_RECORD) + " in the subgroup" * starts_late
    times = {
        column: first if course.at_risk is None else "during follow-up"
        for column, course in courses.items()
        if course.changes
    }
    if not is_by_wave and first in times.values():
        time = column_taken_for_time(fitted)
        row = "first row in the data" if time is None else f"row with the lowest {time}"
        notes.append(f"A subject's first record is their {row}, since no waves put the visits in order.")
    differing = []
    if cohort is not None and study.by_subject:
        differing = [name for name, each in described.items() if "cohort" in each and disagree(each, in_sample, cohort)]
    if (table[["level", "group"]] == _BLANK).any(axis=None):
        notes.append(f"Empty text is counted as the level {_BLANK}, and not as missing.")
    if table["hidden"].any():
        notes.append(hidden_note(max(least, FEWEST_FOR_A_MEAN) if least < 2 else least))
    warnings: list[SORWarning] = [note for note in prepared.notes if note not in fitted.prepared.notes]
    if fitted.estimator.uses_probabilities and not sample.sampling.knows_pi0:
        sampling = sample.sampling
        stratum = (sampling.ratios[0] if sampling.stratum is None else sampling.stratum)[chosen]
        if pd.Series(stratum).groupby(member["sample"]).nunique().max() > 1:
            warnings.append(shareable(ModelWarning(_NEEDS_PI0)))
        else:
            notes.append(f"Within each column, sampling is assumed to have depended only on {account.design.marker}.")
    notes += [f"Warning: {text}" for text in map(shareable_wording, warnings) if text]
    doubts = _doubts(data.table, [*columns.values(), *filter(None, [grouping])])
    if doubts:  # they may quote the data, so the table only names them
        notes.append(f"Warning: some values of {listing(doubts)} may have been misread. Check them before publication.")
    warn(*warnings, *(DataWarning(doubt) for each in doubts.values() for doubt in each))
    # With the columns' names, a label for the column stage2 is not taken for level 2 of stage.
    vocabulary = Vocabulary(data.table.variable_labels(), {name: (NamePart(name, name),) for name in data.table.names})
    subgroup = account.sizes.subgroup
    return TableOne(table, grouping, notes, medians, lacking, vocabulary, times, differing, recoded, subgroup)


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


def _meaning(account: Account, is_weighted: bool, has_cohort: bool) -> Iterator[str]:
    is_of_visits = account.design.unit == "visits"
    has_given_weights = account.weight("weights") is not None
    if is_of_visits:
        yield "Visits were sampled, so the table counts visits and not subjects."
    elif account.sizes.rows > account.sizes.subjects:
        yield "Each subject is counted once."
    if account.sizes.subgroup is not None:
        yield "All columns are restricted to the subgroup that was analysed."
    if account.model.method == "naive":
        yield "No correction was made for the sampling."
    elif account.model.calibration is not None:
        yield "Weighted values are estimates for the population, from sampling weights calibrated to the cohort."
    elif account.design.is_equal and not account.weights:
        yield "All are assumed to have had the same probability of being sampled, so the weights are equal."
    else:
        yield "Weighted values are estimates for the population, corrected for the sampling."
    if account.design.has_nonresponse and account.model.method != "naive":
        how = "did not respond" if account.design.lacking_by_chance else "lacked complete data"
        yield f"The weights also account for those who were sampled but {how}."
    if account.design.lacking_by_chance:
        weights = ", and the weights do not make up for them" * is_weighted
        if weights and account.weight("dropout"):
            weights = ", and the weights make up for them only so far as that was because they left"
        yield f"The Sample column leaves out those who were seen but lacked a covariate at every visit{weights}."
    if is_of_visits and (account.weight("dropout") or account.weight("missed")):
        yield "The weights also account for visits that were not made, which the cohort does not include."
    if has_given_weights and is_weighted:
        yield "Only the weighted values use the given weights." + " The Cohort column is unweighted." * has_cohort
    yield "Percentages exclude missing values."


def _with_blank_named(factor: Factor) -> Factor:
    """Empty text is a level, as it is in the fit. It needs a name, since a row of the table with none is a mean."""
    names = [level if level.strip() else _BLANK for level in factor.levels]
    levels = tuple(dict.fromkeys(names))
    return Factor(np.append(pd.Index(levels).get_indexer(names), -1)[factor.codes], levels)


def _coded(
    column: str, values: dict[str, Value], in_sample: DescribedUnits, everyone: DescribedUnits | None, least: int
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The levels that occur, with the missing last, and each unit's place among them."""
    factors: dict[str, Factor] = {source: _with_blank_named(as_factor(value)) for source, value in values.items()}
    units = {"sample": in_sample} | ({"cohort": everyone} if everyone is not None and "cohort" in factors else {})
    widest = list(units)[-1]
    in_order = factors[widest if isinstance(values[widest], np.ndarray) else "sample"].levels
    used = [level for factor in factors.values() for level in factor.used_levels()]
    levels = [level for level in dict.fromkeys([*in_order, *used]) if level in used]
    if len(levels) > _MOST_LEVELS:
        text = "different values, too many for a table. Cut it into groups first."
        raise shareable(SORError(f"{column} has {len(levels):,} {text}"), f"{column} has over {_MOST_LEVELS} {text}")
    labels = {
        source: pd.Series(factor.labels(), dtype=object).fillna(MISSING_LABEL) for source, factor in factors.items()
    }
    subject = np.concatenate([each.subject for each in units.values()])
    subjects = pd.Series(subject).groupby(np.concatenate([labels[source] for source in units])).nunique()
    # The name of a level that only one subject has is that subject's value.
    lone = [level for level in levels if least > 1 and subjects[level] == 1]
    levels = [level for level in levels if level not in lone] + [_OTHER] * bool(lone)
    levels = list(
        dict.fromkeys(levels + [MISSING_LABEL] * any((each == MISSING_LABEL).any() for each in labels.values()))
    )
    index = pd.Index(levels)
    return levels, {source: index.get_indexer(each.mask(each.isin(lone), _OTHER)) for source, each in labels.items()}
