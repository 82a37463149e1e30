"""Which of the data's rows were sampled and seen, and which of those are in the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysor.data import vectors
from pysor.data.arguments import Call
from pysor.data.formulas import left_label, read_formulas
from pysor.data.frame import Frame, model_frame
from pysor.data.layout import lay_out
from pysor.data.table import Table
from pysor.errors import DataWarning, SORError, SORWarning
from pysor.formula.context import Memory
from pysor.formula.values import is_missing
from pysor.method.correlation import STRUCTURES, Correlation
from pysor.study.design import SampledRows, StudyDesign
from pysor.study.sampling_table import estimates_nothing
from pysor.study.subgroup import Subgroup, read_condition, seen_outside


@dataclass(frozen=True)
class ChosenRows:
    """The rows of a call.

    Attributes:
        sampled, in_fit: The rows that were sampled and seen, and those of the fit. Without a subgroup they are one.
        places: Where each row of the fit is among the sampled.
        frame: The fit's variables on all of the data's rows.
        left_out: The rows that were wanted, but have a missing value.
        given: id, waves, weights and the ratio as numbers, for all of the data's rows.
        codes, labels: The subject of each of the data's rows, and the ids that those numbers stand for, if any.
        subgroup: What `subset` says, if it was given.
    """

    sampled: SampledRows
    in_fit: SampledRows
    places: np.ndarray
    frame: Frame
    left_out: np.ndarray
    given: dict[str, np.ndarray]
    codes: np.ndarray
    labels: Any
    subgroup: Subgroup | None
    notes: tuple[SORWarning, ...]

    def missing_values(self, study: StudyDesign, *, has_dropout: bool) -> tuple[list[SORWarning], list[str]]:
        """A warning of the rows that were left out, and a remark. What was planned to be missing needs no warning."""
        frame, everyone = self.frame, study.everyone
        is_cohort = everyone is not None and len(everyone.subject) == len(frame.index)
        remarks = [] if is_cohort else self._missing_outside()
        if not frame.missing:
            return [], remarks
        lost = self.left_out
        if has_dropout:  # a row with no response is a missed visit
            lost = lost & ~is_missing(frame.values[left_label(self.in_fit.formulas["y_formula"])])
        if not is_cohort:
            return list(frame.notes[-1:]) if lost.any() else [], remarks
        count = (lost & np.isin(self.codes, self.codes[self.sampled.rows])).sum() if study.by_subject else 0
        note = DataWarning(f"{count:,} rows of the sampled subjects were left out for missing values.")
        return [note] if count else [], [f"Rows with missing values count as not sampled ({frame.missing})."]

    def _missing_outside(self) -> list[str]:
        """Such rows were never to be fitted, but the sampling and the dropout are estimated without them."""
        if self.subgroup is None:
            return []
        lost = (self.subgroup.inside == 0) & (self.given.get("weights", 1) != 0)
        lost[self.sampled.rows] = False
        remark = f"Outside the subgroup, {lost.sum():,} rows have missing values, and count as not seen."
        return [remark] if lost.any() else []


def choose_rows(
    call: Call, correlation: Correlation, table: Table, scope: Mapping[str, Any], basis: Memory | None
) -> ChosenRows:
    formulas = read_formulas(call, table)
    given, labels = _vectors(call, correlation, table, scope)
    absent, weights = {}, given.get("weights")
    for name, values in given.items():
        if name != "pi1_pi0_ratio" or len(values) != 1:
            argument = getattr(call, name)
            absent[argument if isinstance(argument, str) else name] = values < 0 if name == "id" else np.isnan(values)
    outside, subgroup = None if weights is None else weights == 0, None
    if call.subset is not None:
        subgroup = read_condition(call.subset, "subset", table, scope)
        if not (subgroup.inside == 1).any():
            raise SORError("subset is true for no row.")
        absent["subset"] = np.isnan(subgroup.inside)
        if outside is None or len(outside) == len(subgroup.inside):  # the frame refuses any other length
            outside = (subgroup.inside == 0) | (False if outside is None else outside)
    frame = model_frame(list(formulas.values()), table, scope, absent=absent, unwanted=outside, basis=basis)
    if weights is not None:
        good = ~((weights < 0) | np.isinf(weights))
        vectors.check_values(
            good, weights, frame.index, slice(None), "weights", "Weights must be finite and not negative."
        )
    codes, notes = given["id"] if "id" in given else np.arange(len(frame.index)), list[SORWarning]()

    def rows_of(frame: Frame) -> SampledRows:
        layout = lay_out(codes, given.get("waves"), frame.kept, correlation, frame.index)
        rows, ids = layout.rows, frame.index[layout.ids] if labels is None else labels[layout.ids]
        notes.extend(layout.notes)
        # Rows that are all there and in order need no copying.
        values = frame.values if len(rows) == len(codes) and (rows[1:] > rows[:-1]).all() else frame.select(rows)
        return SampledRows(table, frame.index, rows, layout.subjects, ids, formulas, values, frame.memory, scope)

    sampled = in_fit = rows_of(frame)
    places = np.arange(len(in_fit.rows))
    needs_everyone = subgroup or call.cohort is not None or call.dropout is not None
    if outside is not None and outside.any() and (needs_everyone or not estimates_nothing(call.sampling)):
        # The design reads Z as it is for everyone, and not with a median or knots from the subgroup.
        whole = model_frame(list(formulas.values()), table, scope, absent=absent, basis=basis, finite_in=frame.kept)
        seen = whole.kept
        if subgroup is not None:
            is_cohort, z = call.cohort is not None and call.cohort is call.data, formulas["w1_formula"].response
            has_vectors = ~np.any(list(absent.values()), axis=0)
            seen = seen | (has_vectors & seen_outside(whole, table, subgroup.inside == 0, z, is_cohort))
        sampled = rows_of(replace(whole, kept=frame.kept | (outside & seen)))
        places = np.flatnonzero(frame.kept[sampled.rows])
    left_out = ~frame.kept if outside is None else ~frame.kept & ~outside
    return ChosenRows(sampled, in_fit, places, frame, left_out, given, codes, labels, subgroup, tuple(notes))


def _vectors(
    call: Call, correlation: Correlation, table: Table, scope: Mapping[str, Any]
) -> tuple[dict[str, Any], Any]:
    """The vector arguments as numbers, and the labels that the codes under "id" stand for."""
    given: dict[str, Any] = {}
    labels = None
    for name in ("id", "waves", "weights", "pi1_pi0_ratio"):
        if getattr(call, name) is None and name != "pi1_pi0_ratio":
            continue
        item = table.vector(getattr(call, name), name, scope)
        if name == "id":
            given[name], labels = vectors.subject_codes(item)
        elif name == "waves":
            ordered = STRUCTURES[correlation.name].positions is not None
            if ordered:
                table.check_waves(call.waves, item)
            given[name] = vectors.wave_numbers(item, ordered)
        else:
            given[name] = vectors.numeric(item, name)
    return given, labels
