"""The design from `sampling=`: a table of probabilities, of the cohort's counts, or of prevalences."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysor import limits
from pysor.data import column_doubts, vectors, words
from pysor.data.formulas import response_names
from pysor.data.response import Response
from pysor.data.table import Table
from pysor.errors import DataWarning, ModelWarning, SORError, listing, row_name, shareable, suggest
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import names_in
from pysor.formula.values import Factor, Value, as_factor, is_missing, take
from pysor.method.sampling import Prevalence, Sampling, Units
from pysor.study.cells import Cells, cross, lay_out_cells
from pysor.study.cohort_warnings import all_have_every_visit, counts_of_rows
from pysor.study.design import SampledRows, StudyDesign

_KINDS = ("probability", "count", "prevalence")
_LARGEST_COUNT = 2.0**53  # beyond it, floats do not hold every whole number
_EXAMPLE = 'sampling={"z": [0, 1], "probability": [0.1, 0.8]}'
_MARKS_THE_CHOSEN = (
    "If the column marks who was chosen, give it as sampled=, and give the design with cohort= or a table in sampling=."
)
_SPACED = re.compile(r"[0-9]+|[0-9]{1,3}(?:[\s'\u2019][0-9]{3})+")  # 120 000, whose marks cannot be decimal points


def design_from_table(given: Any, sampled: SampledRows, first_phase: np.ndarray | None = None) -> StudyDesign:
    """`first_phase` has the weight of each of the data's rows, if the sample was drawn from a survey."""
    table = _as_table(given)
    kinds = [name for name in _KINDS if name in table.names]
    if len(kinds) != 1:
        hints = "".join(suggest(name, _KINDS) for name in table.names if not kinds)
        raise SORError(
            f"sampling must have just one of the columns {listing(_KINDS)}. It has {listing(table.names) or 'none'}."
            f"{hints} It has a row for each cell, as in {_EXAMPLE}."
        )
    if "se" in table.names and kinds != ["prevalence"]:
        raise SORError(f"In sampling, se is the standard error of a prevalence. It has no meaning for a {kinds[0]}.")
    keys = [name for name in table.names if name not in (*kinds, "se")]
    if kinds == ["prevalence"]:
        return _from_prevalences(table, keys, sampled, first_phase)
    return _from_cells(table, keys, kinds[0], sampled)


def estimates_nothing(sampling: Any, cohort: Any) -> bool:
    """Whether these arguments give known probabilities, which do not depend on who else was sampled."""
    if cohort is not None:
        return False
    return sampling is None or isinstance(sampling, str) or "probability" in _as_table(sampling).names


def design_from_column(name: str, sampled: SampledRows) -> StudyDesign:
    """Each row's own chance of being sampled. Only if Z alone decides it is the chance at its other levels known."""
    if name not in sampled.table.names:
        raise SORError(
            f"sampling={name!r} is not a column of data.{suggest(name, sampled.table.names)} It must be a column of "
            f"probabilities, or a table as in {_EXAMPLE}. Read a file with pysor.read_table."
        )
    column = vectors.numeric(sampled.table.vector(name, "sampling", {}), name)
    chance = column[sampled.rows]
    is_marker = ((column == 0) | (column == 1) | np.isnan(column)).all()
    rule = "It is the row's chance of being sampled, so it must be above 0 and at most 1. "
    rule += _MARKS_THE_CHOSEN if is_marker else "For a weight, give 1 / weight."
    vectors.check_values((chance > 0) & (chance <= 1), chance, sampled.index, sampled.rows, name, rule)
    design = _from_chances(name, chance, sampled)
    if not is_marker:
        return design
    text = f"sampling={name!r} gives everyone in the fit a chance of 1, so nothing is corrected. {_MARKS_THE_CHOSEN}"
    return replace(design, notes=(*design.notes, shareable(DataWarning(text))))


def _from_chances(name: str, chance: np.ndarray, sampled: SampledRows) -> StudyDesign:
    z = as_factor(sampled.values[sampled.z_name] if sampled.z_name else np.zeros(len(chance)))
    z = z.with_levels(z.used_levels())
    first = np.unique(z.codes, return_index=True)[1]
    if sampled.z_name and (chance == chance[first][z.codes]).all():
        return design_from_table({sampled.z_name: list(z.levels), "probability": chance[first]}, sampled)
    if len(z.levels) > limits.Z_LEVELS:
        raise SORError(f"Z ({sampled.z_name}) has over {limits.Z_LEVELS} levels. With sampling={name!r}, leave it out.")
    sampling = Sampling(np.broadcast_to(chance, (len(z.levels), len(chance))))
    by_subject = sampled.are_whole_subjects(chance, z.codes)
    marker = Response(sampled.z_name, z.codes)
    return StudyDesign("column", marker, z.levels, sampling, by_subject, without_auxiliary=needs_every_level(name))


def needs_every_level(name: str) -> str:
    """Why no auxiliary model can be fitted, where the column `name` has each row's chance."""
    return (
        f"SOR and smoothed weights need each row's chance of being sampled at every level of Z, and sampling={name!r} "
        "gives only its own. Give a table with a row for each level of Z in each stratum, or use method='ipw'."
    )


def simple_design(sampled: SampledRows) -> StudyDesign:
    """A simple random sample of subjects."""
    count = len(sampled.rows)
    no_marker = Response("", np.zeros(count))
    return StudyDesign("simple", no_marker, ("",), Sampling(np.ones((1, count))), sampled.are_whole_subjects())


def _as_table(given: Any) -> Table:
    if isinstance(given, pd.Series) and given.name in _KINDS:
        given = given.to_frame()  # as `value_counts` gives it, with the cells in its index
    if isinstance(given, pd.Series | list | tuple | float | int):
        raise SORError(f"sampling must be a table with a row for each cell, as in {_EXAMPLE}.")
    if isinstance(given, Mapping):
        try:
            # A single value holds for every row.
            given = pd.DataFrame(given, None if any(map(pd.api.types.is_list_like, given.values())) else [0])
        except (ValueError, TypeError) as error:
            raise SORError(f"sampling must have columns of one length ({error}).") from None
    table = Table(given, "sampling")
    if table.index is None or not len(table.index):
        raise SORError("sampling has no rows.")
    return table


def _require(good: np.ndarray, values: np.ndarray, name: str, rule: str, cells: Cells) -> None:
    if not good.all():
        row = good.argmin()
        raise SORError(f"In sampling, {name} is {values[row]:g} for {cells.name(cells.of_other[row])}. {rule}")


def _match(table: Table, sampled: SampledRows, strata: list[str], z: Value | None) -> Cells:
    """The cells, of which the table must have each of the sample's, and none twice."""
    assert table.index is not None
    variables = {}
    for name in strata:
        if name not in sampled.table.names:
            raise SORError(
                f"sampling has the column {name!r}, which is not a column of data."
                f"{suggest(name, [*sampled.table.names, *_KINDS, 'se'])} Its columns must be Z's, those that make "
                "strata, and probability, count or prevalence. A prevalence may have its standard error in se. Take "
                "out any other."
            )
        variables[name] = take(sampled.table.value(name), sampled.rows), table.value(name)
    if z is not None:
        variables[sampled.z_name] = sampled.values[sampled.z_name], z
    for name, (in_sample, in_table) in variables.items():
        if (missing := is_missing(in_sample)).any():
            row = row_name(sampled.index, sampled.rows[missing.argmax()])
            raise SORError(f"{name} is missing in {row} of data, so its chance of being sampled is not known.")
        if (missing := is_missing(in_table)).any():
            raise SORError(f"In sampling, {name} is missing in {row_name(table.index, missing.argmax())}.")
    cells = cross(variables, len(sampled.rows), len(table.index))
    listed = np.bincount(cells.of_other, minlength=len(cells))
    if (listed > 1).any():
        raise SORError(f"sampling has {listed.max()} rows for {cells.name(listed.argmax())}. Give one row a cell.")
    if not listed.all():
        cell = listed.argmin()
        example = row_name(sampled.index, sampled.rows[np.argmax(cells.of_sample == cell)])
        raise SORError(
            f"sampling has no row for the cell {cells.name(cell)}, which the data has in {example}. "
            f"It has rows for: {listing((f'({cells.name(k)})' for k in cells.of_other), 6)}."
        )
    return cells


def _z_in_table(table: Table, keys: list[str], sampled: SampledRows) -> tuple[Value | None, list[str]]:
    """Z for each row of the table, and the table's other keys, which make the strata."""
    formula = sampled.formulas["w1_formula"]
    if formula.response is None:
        return None, keys
    if sampled.z_name in keys:
        return table.value(sampled.z_name), [name for name in keys if name != sampled.z_name]
    columns = names_in(formula.response) & (set(sampled.table.names) | set(keys))
    if not columns or not columns <= set(keys):
        raise SORError(
            f"sampling needs a column named {sampled.z_name!r}, with the levels of Z. It has {listing(table.names)}."
        )
    z = evaluate(formula.response, formula.source, Context(table, sampled.scope, sampled.memory.handed_on()))
    return z, [name for name in keys if name not in columns]


def _from_cells(table: Table, keys: list[str], kind: str, sampled: SampledRows) -> StudyDesign:
    z, strata = _z_in_table(table, keys, sampled)
    cells = _match(table, sampled, strata, z)
    of_response = [name for name in strata if name in response_names(sampled.formulas["y_formula"])]
    layout = lay_out_cells(cells, sampled, of_response, sampled.are_whole_subjects(cells.of_sample))
    values = _numbers_in(table, kind)
    by_cell = values[np.argsort(cells.of_other)]
    if kind == "probability":
        rule = "It must be above 0 and at most 1. Nobody can stand for a cell that had no chance of being sampled."
        _require((values > 0) & (values <= 1), values, kind, rule, cells)
        design = layout.design("probability", by_cell, None, None)
        if (unseen := (layout.level < 0) | (layout.stratum < 0)).any():
            note = shareable(
                ModelWarning(
                    f"Nobody in the fit is from the cell {cells.name(unseen.argmax())} of sampling, so the fit "
                    "describes a population that has no such people."
                ),
                "Nobody in the fit is from one of the cells of sampling, so the fit describes a population without it.",
            )
            return replace(design, notes=(note,))
        return replace(design, notes=tuple(all_have_every_visit(design, sampled)))

    is_count = (values >= 0) & (values <= _LARGEST_COUNT) & (values == np.rint(values))
    _require(is_count, values, kind, "It must be a whole number from 0 up.", cells)
    notes, fitted = layout.check_counts(by_cell, "sampling"), layout.fitted
    estimated = None
    # Counts of visits say nothing of how the unsampled ones cluster, so they are taken as known probabilities.
    if layout.by_subject:
        # After the sampled subjects comes one entry for the unsampled of each cell.
        units, occupied = layout.sampled, np.flatnonzero(fitted)
        cell, copies = np.append(units.cell, occupied), np.append(units.copies, (by_cell - fitted)[occupied])
        estimated = layout.counts(Units(np.arange(len(cell)), cell, copies))
    design = layout.design("count", fitted / np.maximum(by_cell, 1), by_cell, estimated)
    return replace(design, notes=(*notes, *counts_of_rows(layout, by_cell), *all_have_every_visit(design, sampled)))


def _from_prevalences(
    table: Table, keys: list[str], sampled: SampledRows, first_phase: np.ndarray | None
) -> StudyDesign:
    formulas = sampled.formulas
    if formulas["w1_formula"].response is None:
        raise SORError('A prevalence is the share of the population with Z = 1. Name Z, as in w1_formula="z ~ 1".')
    if barred := set(keys) & {*names_in(formulas["w1_formula"].response), *response_names(formulas["y_formula"])}:
        raise SORError(
            f"A table of prevalences has a row for each stratum of covariates, and no column for Z or the response. "
            f"Take {listing(sorted(barred))} out of sampling, or give probabilities or counts."
        )
    z = sampled.yes_no_marker()
    cells = _match(table, sampled, keys, None)
    prevalence = _numbers_in(table, "prevalence")
    errors = _numbers_in(table, "se") if "se" in table.names else np.zeros(len(prevalence))
    rule = "It is the population's share with Z = 1, and must lie strictly between 0 and 1."
    _require((prevalence > 0) & (prevalence < 1), prevalence, "prevalence", rule, cells)
    rule = "It must be from 0 up, on the same scale as the prevalence, and below sqrt(prevalence * (1 - prevalence))."
    _require((errors >= 0) & (errors**2 < prevalence * (1 - prevalence)), errors, "se", rule, cells)

    used, stratum = np.unique(cells.of_sample, return_inverse=True)
    table_rows, codes = np.argsort(cells.of_other)[used], z.values.astype(np.intp)
    by_subject = sampled.are_whole_subjects(2 * stratum + codes)
    estimated = Prevalence(sampled.units(2 * stratum + codes, by_subject), prevalence[table_rows], errors[table_rows])
    if first_phase is not None:
        estimated = replace(estimated, first_phase=_weights_of_units(first_phase, sampled, by_subject))
    fitted = estimated.sampled.count(2 * len(used)).reshape(-1, 2).astype(np.int64)
    if not fitted.all():
        empty, level = np.argwhere(fitted == 0)[0]
        raise SORError(
            f"Nobody in the fit has Z = {level} in the stratum {cells.name(used[empty])}, though its prevalence says "
            "that the population has. Merge it with another stratum."
        )
    shown = {
        "prevalence": estimated.prevalence,
        "se": estimated.std_error,
        "fitted_0": fitted[:, 0],
        "fitted_1": fitted[:, 1],
        "ratio": estimated.table[:, 1] / estimated.table[:, 0],
    }
    sampling = Sampling(estimated.table[stratum].T.copy(), stratum, estimated=estimated, knows_pi0=False)
    return StudyDesign(
        source="prevalence",
        z=z,
        levels=("0", "1"),
        sampling=sampling,
        by_subject=by_subject,
        subject_count=len(sampled.subjects) + len(used),
        cells=pd.DataFrame(shown, [cells.name(cell) for cell in used]),
        cell_labels=cells.labels.iloc[used],
        cell_of_rows=stratum,
    )


def _weights_of_units(first_phase: np.ndarray, sampled: SampledRows, by_subject: bool) -> np.ndarray | float:
    """A prevalence is the population's, so the sample's split must have the weights that lead back to it."""
    weights = first_phase[sampled.rows]
    is_known = weights > 0
    if not is_known.any() or np.ptp(weights[is_known]) == 0:  # they do no more than choose a subgroup
        return 1.0
    weights = np.where(is_known, weights, 0) / weights[is_known].max()
    if by_subject:
        weights = sampled.subjects.means_of_positive(weights)
    if not weights.all():
        raise SORError(
            "With a prevalence, a survey's weights must be known and above 0 for everyone who was chosen, since the "
            "weighted share of them with Z = 1 is held against it. Fill them in for those who did not respond. For a "
            "subgroup, use subset."
        )
    return weights


def _numbers_in(table: Table, name: str) -> np.ndarray:
    """The counts, probabilities, prevalences or standard errors of `sampling`."""
    column = table.used(name, table.value(name))
    value, decimal = column.value, column.option("decimal")
    texts = list(value.used_levels()) if isinstance(value, Factor) else []
    word = table.maybe_thousands(value) if isinstance(value, np.ndarray) else words.maybe_thousands(texts, ".")
    if name == "count" and word:
        raise SORError(
            f"In sampling, the count {word!r} is ambiguous: its mark may be a decimal point or may group thousands. "
            f"Write the counts as plain digits, or say which is the decimal mark with {decimal}."
        )
    if name == "count" and isinstance(value, Factor) and all(map(_SPACED.fullmatch, value.levels)):
        return np.array([*(float(re.sub(r"\D", "", level)) for level in value.levels), np.nan])[value.codes]
    if others := [text for text in texts if not words.is_number(text.strip())]:
        raise SORError(
            f"In sampling, {column.word(others[0])}, is not a number. Write it as one, such as 1200 or 0.08."
        )
    table.add_doubts(column_doubts.as_numbers(column))
    return vectors.numeric(table.raw(name), f"The column {name!r} of sampling")
