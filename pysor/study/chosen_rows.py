"""Which of the data's rows were sampled and seen, and which of those are in the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.data.arguments import Call
from pysor.data.formulas import left_label, read_formulas
from pysor.data.frame import Frame, model_frame
from pysor.data.layout import lay_out
from pysor.data.table import Table
from pysor.errors import SORError, SORWarning
from pysor.formula.context import Memory
from pysor.formula.syntax import names_in
from pysor.formula.terms import Formula
from pysor.formula.values import is_missing
from pysor.method.correlation import STRUCTURES, Correlation
from pysor.study.design import SampledRows
from pysor.study.last_wave import read_last_waves
from pysor.study.sampling_table import estimates_nothing
from pysor.study.subgroup import Subgroup, read_condition, seen_outside
from pysor.study.waves import doubts_about_spacing, in_order_of_labels, ranks_if_plain
from pysor.study.who_was_chosen import ChosenMarks, read_selection


@dataclass(frozen=True)
class Exclusions:
    """Why rows of the data are not in the fit. Each mask has all of the data's rows, and None marks no row.

    Attributes:
        is_unchosen: The rows that `sampled` does not mark.
        is_outside: Those outside the subgroup, by `subset` or by a weight of 0.
        is_late: Those after `last_wave`.
        gaps: For each column, those in which it is missing.
        subgroup_columns: The columns that decide the subgroup.
        lacking_by_chance: How many subjects made visits, each of which happens to lack a covariate.
    """

    is_unchosen: np.ndarray | None
    is_outside: np.ndarray | None
    is_late: np.ndarray | None
    gaps: dict[str, np.ndarray]
    subgroup_columns: frozenset[str]
    lacking_by_chance: int = 0

    @property
    def is_unwanted(self) -> np.ndarray | None:
        return _either(self.is_unchosen, self.is_outside, self.is_late)


@dataclass(frozen=True)
class ChosenRows:
    """The rows of a call.

    Attributes:
        sampled, in_fit: The rows that were sampled and seen, and those of the fit. They are often one.
        places: Where each row of the fit is among the sampled.
        frame: The fit's variables on all of the data's rows.
        exclusions: Why the other rows are not in the fit.
        given: id, waves, weights and the ratio as numbers, for all of the data's rows.
        labels: The ids that the subjects' numbers stand for, if there are ids.
        cohort: The cohort, which may be the data's own table.
        has_whole_cohort: Whether the data have the unsampled too. Their gaps are then there by design.
        selection, subgroup: What `sampled` and `subset` say, if they were given.
        undefined_outside: The columns that were taken to have no meaning outside the subgroup.
    """

    sampled: SampledRows
    in_fit: SampledRows
    places: np.ndarray
    frame: Frame
    exclusions: Exclusions
    given: dict[str, np.ndarray]
    labels: Any
    cohort: Table | None
    has_whole_cohort: bool
    selection: ChosenMarks | None
    subgroup: Subgroup | None
    undefined_outside: frozenset[str]
    notes: tuple[SORWarning, ...]

    @property
    def is_incomplete(self) -> np.ndarray:
        """The rows that were wanted, but have a missing value."""
        unwanted = self.exclusions.is_unwanted
        return ~self.frame.kept if unwanted is None else ~self.frame.kept & ~unwanted

    @cached_property
    def has_response(self) -> np.ndarray:
        return ~is_missing(self.frame.values[self.sampled.y_name])


def choose_rows(
    call: Call,
    correlation: Correlation,
    table: Table,
    scope: Mapping[str, Any],
    basis: Memory | None,
    *,
    by_subject: bool = True,
) -> ChosenRows:
    """Where visits were sampled, a visit that lacks a covariate was not seen. `by_subject` is then false."""
    formulas = read_formulas(call, table)
    given, labels = _vectors(call, correlation, table, scope)
    cohort = None if call.cohort is None else table if call.cohort is call.data else Table(call.cohort, "cohort")
    if cohort is not None and cohort.index is not None and not len(cohort.index):
        raise SORError("cohort has no rows.")
    absent = _absent_vectors(call, given)

    subgroup = None
    if call.subset is not None:
        subgroup = read_condition(call.subset, "subset", table, scope)
        if not (subgroup.inside == 1).any():
            raise SORError(" ".join(["subset is true for no row.", *table.doubts]))
        absent["subset"] = np.isnan(subgroup.inside)
    selection = None
    if call.sampled is not None or call.nonresponse is not None:
        codes = given["id"] if "id" in given else np.arange(_row_count(formulas, table, scope))
        selection = read_selection(call, table, cohort, codes, labels, scope)
    last_waves = ranked_waves = is_late = None
    if call.last_wave is not None:
        last_waves, ranked_waves = read_last_waves(call, table, cohort, given["id"], labels, scope)
        is_late = ranked_waves.is_late & (given["id"] >= 0)
    is_unchosen = None if selection is None else ~selection.of_data
    is_outside = _either(
        None if subgroup is None else subgroup.inside == 0, given["weights"] == 0 if "weights" in given else None
    )

    unwanted = _either(is_unchosen, is_outside, is_late)
    frame = model_frame(list(formulas.values()), table, scope, absent=absent, unwanted=unwanted, basis=basis)
    _check_weights(given.get("weights"), frame.index)
    has_whole_cohort = cohort is table or _has_everyone(call, cohort, len(frame.index), labels)
    codes = given["id"] if "id" in given else np.arange(len(frame.index))
    notes: list[SORWarning] = []

    def rows_of(frame: Frame) -> SampledRows:
        layout = lay_out(codes, given.get("waves"), frame.kept, correlation, frame.index)
        notes.extend(layout.notes)
        # Rows that are all there and in order need no copying.
        is_whole = len(layout.rows) == len(codes) and (layout.rows[1:] > layout.rows[:-1]).all()
        return SampledRows(
            table=table,
            index=frame.index,
            rows=layout.rows,
            subjects=layout.subjects,
            ids=frame.index[layout.ids] if labels is None else labels[layout.ids],
            formulas=formulas,
            values=frame.values if is_whole else frame.select(layout.rows),
            memory=frame.memory,
            scope=scope,
            on_table=frame.values,
            subject_codes=codes,
            last_waves=last_waves,
            ranked_waves=ranked_waves,
            were_chosen_by_visit=selection is not None and selection.is_by_visit,
        )

    # Rows that are not in the fit may still have been sampled and seen. They count wherever weights are estimated.
    is_chosen = np.ones(len(codes), dtype=bool) if is_unchosen is None else ~is_unchosen
    has_vectors = is_chosen & ~np.any([*absent.values(), ~is_chosen], axis=0)
    whole = frame
    undefined: frozenset[str] = frozenset()
    is_set_aside = _either(is_outside, is_late)
    estimates_weights = call.says_who_was_due or not estimates_nothing(call.sampling, call.cohort)
    if is_set_aside is not None and is_set_aside.any() and (subgroup or selection or estimates_weights):
        # The design reads Z as it is for everyone, and not with a median or knots from the subgroup.
        whole = model_frame(
            list(formulas.values()),
            table,
            scope,
            absent=absent,
            unwanted=is_unchosen,
            basis=basis,
            finite_in=frame.kept,
        )
        is_seen = whole.kept
        defined = subgroup
        # Unless the call says who was chosen, a weight of 0 may be all that marks an unsampled row.
        if subgroup is None and selection is not None and is_outside is not None:
            defined = Subgroup(1.0 * ~is_outside, frozenset())
        if defined is not None:
            z = formulas["w1_formula"].response
            outside = seen_outside(whole, table, defined, is_chosen, z, has_whole_cohort and selection is None)
            is_seen = is_seen | (has_vectors & outside.is_seen)
            undefined = outside.undefined
            notes += outside.notes
        whole = replace(whole, kept=frame.kept | (is_set_aside & is_seen))
    lacking_by_chance = 0
    if by_subject and whole.gaps and "id" in given and (selection or not has_whole_cohort):
        is_visit = has_vectors & _has_response_and_marker(whole, formulas)
        if (is_visit & ~whole.kept).any():
            waves = None if call.waves is None else ranks_if_plain(table.vector(call.waves, "waves", scope))
            is_lacking = _visits_lacking_a_covariate(whole, codes, waves, is_visit)
            lacking_by_chance = len(np.unique(codes[is_lacking]))
            if lacking_by_chance and call.says_who_was_due:
                whole = replace(whole, kept=whole.kept | is_lacking)

    in_fit = rows_of(frame)
    sampled = in_fit if whole is frame else rows_of(whole)
    if last_waves is not None and (is_unknown := last_waves.isna().to_numpy()[sampled.rows]).any():
        who = sampled.subject_of(is_unknown.argmax())
        raise SORError(f"last_wave is missing for {who}. Give it for all: for those who stayed due, the final wave.")
    columns = frozenset() if subgroup is None else subgroup.names
    return ChosenRows(
        sampled=sampled,
        in_fit=in_fit,
        places=np.arange(len(in_fit.rows)) if sampled is in_fit else np.flatnonzero(frame.kept[sampled.rows]),
        frame=frame,
        exclusions=Exclusions(is_unchosen, is_outside, is_late, frame.gaps, columns, lacking_by_chance),
        given=given,
        labels=labels,
        cohort=cohort,
        has_whole_cohort=has_whole_cohort,
        selection=selection,
        subgroup=subgroup,
        undefined_outside=undefined,
        notes=tuple(notes),
    )


def _has_everyone(call: Call, cohort: Table | None, row_count: int, ids: Any) -> bool:
    """Whether the data have all of a cohort that is given as another frame, such as a copy of them."""
    if cohort is None or cohort.index is None or len(cohort.index) > row_count:
        return False
    if isinstance(call.id, str) and call.id in cohort.names and ids is not None:
        return len(pd.unique(pd.Series(cohort.raw(call.id)))) == len(ids)
    return len(cohort.index) == row_count


def _either(*masks: np.ndarray | None) -> np.ndarray | None:
    given = [mask for mask in masks if mask is not None]
    # Masks of unequal length come from vectors that the model frame is about to refuse by name.
    return np.any([mask for mask in given if len(mask) == len(given[0])], axis=0) if given else None


def _row_count(formulas: dict[str, Formula], table: Table, scope: Mapping[str, Any]) -> int:
    return len(model_frame(list(formulas.values()), table, scope).index if table.index is None else table.index)


def _check_weights(weights: np.ndarray | None, index: pd.Index) -> None:
    if weights is not None:
        good = ~((weights < 0) | np.isinf(weights))
        vectors.check_values(good, weights, index, slice(None), "weights", "Weights must be finite and not negative.")


def _has_response_and_marker(whole: Frame, formulas: dict[str, Formula]) -> np.ndarray:
    needed = [formulas["y_formula"].response, formulas["w1_formula"].response]
    has_both = ~is_missing(whole.values[left_label(formulas["y_formula"])])
    for name in names_in(*filter(None, needed)).intersection(whole.gaps):
        has_both &= ~whole.gaps[name]
    return has_both


def _visits_lacking_a_covariate(
    whole: Frame, codes: np.ndarray, waves: np.ndarray | None, is_visit: np.ndarray
) -> np.ndarray:
    """The visits of subjects who have no complete one only because covariates go missing visit by visit.

    Those are mostly subjects who left early, so the model of leaving needs them. A subject who lacks a covariate as a
    whole, as after a refusal, is a matter for nonresponse. The two are told apart by how many chance would give.
    """
    complete = np.bincount(codes[whole.kept], minlength=codes.max() + 1)
    by_design = _lacks_only_what_its_wave_lacks(whole, waves, is_visit)
    made = np.bincount(codes[is_visit & ~by_design], minlength=len(complete))
    left_before_it = by_design & ((made == 0) & (complete == 0))[codes]
    has_none = (made > 0) & (complete == 0)
    is_made = is_visit & ~by_design
    could_show = is_made & (complete[codes] > whole.kept)
    if not has_none.any() or not could_show.any():
        return np.asarray(left_before_it)
    # Given another complete visit, a subject's visit is incomplete at the usual rate of its wave.
    wave = np.zeros(len(codes), dtype=np.intp) if waves is None else waves + 1
    overall = np.mean(~whole.kept[could_show])
    rate = (np.bincount(wave, could_show & ~whole.kept) + overall) / (np.bincount(wave, could_show) + 1)
    log_chance = np.bincount(codes[is_made], np.log(rate.clip(1e-300))[wave[is_made]], len(made))
    expected = np.exp(log_chance[made > 0]).sum()
    is_chance = overall > 0 and has_none.sum() <= 1.5 * expected + 3 * np.sqrt(expected)
    return np.asarray(left_before_it | (is_visit & has_none[codes] & is_chance))


def _lacks_only_what_its_wave_lacks(whole: Frame, waves: np.ndarray | None, is_visit: np.ndarray) -> np.ndarray:
    """The incomplete visits whose gaps are everyone's at that wave, as a lag's are at the first."""
    if waves is None:
        return np.zeros(len(is_visit), dtype=bool)
    wave = waves + 1
    found = is_visit & ~whole.kept
    for is_gap in whole.gaps.values():
        is_recorded_then = np.bincount(wave, is_visit & ~is_gap) > 0
        found &= ~(is_gap & is_recorded_then[wave])
    return found


def _absent_vectors(call: Call, given: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The rows in which each vector argument is missing, by the name that a message gives it."""
    absent = {}
    for name, values in given.items():
        if name != "pi1_pi0_ratio" or len(values) != 1:
            argument = getattr(call, name)
            absent[argument if isinstance(argument, str) else name] = values < 0 if name == "id" else np.isnan(values)
    return absent


def _uses_spacing(correlation: Correlation, waves: Any) -> bool:
    """A matrix that has a row for each wave, or a parameter for each pair, does not depend on their spacing."""
    if correlation.matrix is None:
        return correlation.name != "unstructured"
    return len(correlation.matrix) > pd.Series(np.ravel(waves)).nunique()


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
                item = in_order_of_labels(item)
                table.check_waves(call.waves, item)
                if _uses_spacing(correlation, item):
                    table.add_doubts(doubts_about_spacing(item))
            given[name] = vectors.wave_numbers(item, ordered)
        else:
            given[name] = vectors.numeric(item, name)
    return given, labels
