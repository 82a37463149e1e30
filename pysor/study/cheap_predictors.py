"""The argument `calibrate`: its named terms, and the columns that a dot in it stands for."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysor import limits
from pysor.data.arguments import Call
from pysor.data.frame import model_frame, variables_of
from pysor.errors import SORError, row_name
from pysor.formula.model_matrix import build_matrix
from pysor.formula.syntax import names_in, parse
from pysor.formula.terms import Formula
from pysor.formula.values import Factor, Logical, Value, is_missing, numbers, take
from pysor.study.calibration_columns import CalibrationColumns, Kind, LeftOutColumn, Reason, UsedColumn
from pysor.study.cheap_columns import CheapColumn, as_terms, read_column
from pysor.study.design import CheapPredictors, CohortRows, SampledRows
from pysor.study.selection import WhoWasSampled
from pysor.study.telling_columns import ColumnScreen, who_was_chosen

# A cluster's other subjects would predict each one, though the standard errors take them as one unit. Weights and
# probabilities are often made from who was sampled. The waves are an ordinary column.
_DESIGN_ARGUMENTS: tuple[Reason, ...] = ("id", "cluster", "weights", "sampling", "sampled")
_NEARLY_ALL = 0.9  # of the unsampled rows. If more lack a variable, the cohort is simply said to lack it


@dataclass(frozen=True)
class CohortView:
    """The cohort's rows that calibration compares, and who among them was sampled.

    Attributes:
        everyone: All of the cohort's rows.
        one_row_each: Whether just one row of each subject is compared, since the unsampled lack their visits.
        selection: Who was sampled, on the rows that are compared.
        known: The model's variables that the cohort has, on those rows.
        response_chances: As for a `ColumnScreen`.
    """

    everyone: CohortRows
    one_row_each: bool
    selection: WhoWasSampled
    known: Collection[Value] = ()
    response_chances: Callable[[], np.ndarray] | None = None

    @cached_property
    def screen(self) -> ColumnScreen:
        gaps = [is_missing(value) for value in self.known]
        return ColumnScreen(self.selection, ~np.any(gaps, axis=0) if gaps else None, self.response_chances)

    def compared(self, value: Any) -> Any:
        """A value on the rows that are compared, or None if one row cannot stand for its subject."""
        if not self.one_row_each:
            return value
        is_constant = self.everyone.is_constant(as_array(value))
        return take(value, self.everyone.one_row_each) if is_constant else None


def as_array(value: Value) -> np.ndarray:
    return value.codes if isinstance(value, Factor) else numbers(value)


def split_at_dot(calibrate: Formula) -> tuple[Formula, list[str] | None]:
    """The formula of the named terms, and the columns that only a dot brought in. Those are None without a dot."""
    written = names_in(parse(calibrate.source))
    if "." not in written:
        return calibrate, None
    crossed = {label for term in calibrate.terms if len(term) > 1 for label in term}
    of_dot = {
        label: node.value
        for label, node in calibrate.variables.items()
        if node.kind == "name" and node.value not in written and label not in crossed
    }
    variables = {label: node for label, node in calibrate.variables.items() if label not in of_dot}
    terms = tuple(term for term in calibrate.terms if term[0] not in of_dot)
    return replace(calibrate, variables=variables, terms=terms), list(of_dot.values())


def named_predictors(named: Formula, view: CohortView, scope: Mapping[str, Any]) -> CheapPredictors:
    """The terms that the user spelt out. None is left out: one that cannot be used is an error."""
    row_count = len(view.selection.unit)
    values: dict[str, Value] = {}
    flags = []
    used = []
    numeric = {}
    for label in named.variables:
        value = _named_value(label, named, view, scope)
        missing = is_missing(value)
        if view.screen.gaps_tell(missing):
            rows = view.everyone.one_row_each[missing] if view.one_row_each else np.flatnonzero(missing)
            raise SORError(
                f"In cohort, {label} is missing in {len(rows):,} row(s), first in "
                f"{row_name(view.everyone.index, rows.min())}, and its gaps tell who was sampled. The terms of "
                "calibrate must be known for everyone, or be missing as often for the sampled as for the rest. Take "
                "it out of calibrate. Or, if the gaps go with nonresponse, give sampled and put what explains them in "
                "nonresponse."
            )
        values[label] = _filled(value, missing)
        if missing.any():
            flags.append(1.0 * missing)
        if isinstance(value, np.ndarray):
            numeric[label] = numbers(values[label])
        kind: Kind = "levels" if isinstance(value, Factor | Logical) else "numbers"
        used.append(UsedColumn(label, is_named=True, kind=kind, filled_rows=int(missing.sum())))
    matrix = build_matrix(replace(named, intercept=True), values, row_count, drop_unused=True)
    terms = np.vstack([matrix.columns[1:], *flags])
    return CheapPredictors(terms, (), numeric, (), CalibrationColumns(used=tuple(used)))


def _named_value(label: str, named: Formula, view: CohortView, scope: Mapping[str, Any]) -> Value:
    # Each is read alone, so that one term's gaps do not move another's knots.
    alone = replace(named, variables={label: named.variables[label]}, terms=((label,),))
    try:
        value: Value | None = view.compared(model_frame([alone], view.everyone.table, scope).values[label])
    except SORError as error:
        raise SORError(f"In cohort: {error}") from None
    if value is None:
        raise SORError(
            f"calibrate uses {label}, which changes within subjects. But in cohort the sampled subjects do not "
            "have as many rows as the others, so their visits cannot be compared. Use a column that has one value "
            "for each subject, such as the value at the first visit."
        )
    return value


def _filled(value: Value, missing: np.ndarray) -> Value:
    """The gaps get the cohort's median, or its commonest level."""
    if not missing.any():
        return value
    if isinstance(value, Factor):
        return replace(value, codes=np.where(missing, np.bincount(value.codes[~missing]).argmax(), value.codes))
    filled = numbers(value).copy()
    median = np.median(filled[~missing], axis=0)
    filled[missing] = np.round(median) if isinstance(value, Logical) else median
    return filled if isinstance(value, np.ndarray) else replace(value, values=filled)


def spoken_for(call: Call, sampled: SampledRows, lacking: Collection[str]) -> dict[str, Reason]:
    """The columns that the call gives another job, so that a dot does not take them."""
    reasons: dict[str, Reason] = {}
    for label, node, _ in variables_of([sampled.formulas["y_formula"]]):
        names = names_in(node) & set(sampled.memory.columns)
        if label in lacking and len(names) == 1:
            reasons[names.pop()] = "lacking"
        elif node.kind == "name":
            reasons[node.value] = "in the model"
    z = sampled.formulas["w1_formula"].response
    if z is not None and z.kind == "name":
        reasons[z.value] = "in the model"
    for argument in reversed(_DESIGN_ARGUMENTS):
        if isinstance(name := getattr(call, argument), str):
            reasons[name] = argument
    return reasons


def with_columns(
    predictors: CheapPredictors, names: Iterable[str], view: CohortView, taken: Mapping[str, Reason]
) -> CheapPredictors:
    """The same with each of these columns that can help, as a dot takes them. `taken` are those `spoken_for`."""
    used = list(predictors.columns.used)
    numeric = dict(predictors.numeric)
    left_out = []
    terms: list[np.ndarray] = []
    coarse: list[np.ndarray] = []
    row_count = len(view.selection.unit)
    for name in names:
        column = taken.get(name) or _cheap_column(name, view)
        if column == "lacking" and _is_partly_known(name, view):
            column = "many gaps"
        if not isinstance(column, CheapColumn):
            left_out.append(LeftOutColumn(name, column))
            continue
        used.append(column.facts)
        terms += column.terms
        if column.may_be_prediction:
            numeric[name] = column.terms[0]
        else:
            coarse += column.terms
        if len(terms) > limits.DESIGN_COLUMNS or len(terms) * row_count > limits.DESIGN_CELLS:
            raise SORError(
                f"The dot in calibrate makes more than {len(terms) - 1:,} terms on the cohort's {row_count:,} rows, "
                "which is past the limit. Give a cohort with fewer columns, or name the terms."
            )
    columns = CalibrationColumns(has_dot=True, used=tuple(used), left_out=tuple(left_out))
    return CheapPredictors(predictors.named, tuple(terms), numeric, tuple(coarse), columns)


def _is_partly_known(name: str, view: CohortView) -> bool:
    """Whether a fair part of the unsampled have this column, and another part do not."""
    everyone = view.everyone
    missing = is_missing(everyone.table.value(name))
    unit = everyone.subject if view.one_row_each else view.selection.unit
    of_unsampled = missing[~who_was_chosen(view.selection).is_sampled[unit]]
    return bool(0 < of_unsampled.sum() < _NEARLY_ALL * len(of_unsampled))


def _cheap_column(name: str, view: CohortView) -> CheapColumn | Reason:
    read = read_column(view.everyone.table, name)
    if read is None:
        return "unreadable"
    value = view.compared(read[0])
    return "changes within subjects" if value is None else as_terms(name, value, read[1], view.screen)
