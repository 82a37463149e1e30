"""What must not leave the analyst's hands: any one subject's value, and whatever rests on very few subjects.

All of it is decided from numbers and from the call's syntax. Counts are the matter of `small_counts`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.data.arguments import call_text
from pysor.diagnostics.covariates import LEAST_SUBJECTS, covariates_of
from pysor.diagnostics.curves import Distributions
from pysor.diagnostics.diagnosis import Diagnosis
from pysor.diagnostics.spread import spread_groups
from pysor.errors import SORError, listing
from pysor.fitting.fitted import Fitted
from pysor.formula.context import Context
from pysor.formula.evaluate import evaluate
from pysor.formula.syntax import COMPARISONS, Node, Source, names_in, parse
from pysor.formula.values import Factor, Logical, Value
from pysor.results.paper.small_counts import is_small
from pysor.results.render.check_figure import CheckPanels

_ROUNDING = 1e-6
_LIKE_AN_ID = 0.9  # a column's distinct values, as a share of the subjects


def shareable_condition(fitted: Fitted, argument: str, min_count: int) -> str:
    """The text of `subset` or `sampled`, or only its columns' names if it quotes an id or picks out a few subjects."""
    text = getattr(fitted.call, argument)
    sampled = fitted.data.sampled
    cohort = fitted.study.everyone
    table, subject = sampled.table, sampled.subject_codes
    if argument == "sampled" and cohort is not None:
        table, subject = cohort.table, cohort.subject
    if text in table.names:
        return str(text)
    source = Source(argument, text)
    tree = parse(source)
    subject_count = len(np.unique(subject))
    for node in tree.walk():
        is_match = node.is_operator("==", "!=", "%in%")
        if not is_match and not node.is_operator(*COMPARISONS):
            continue
        columns = names_in(node).intersection(table.names)
        is_private = fitted.call.id in columns if isinstance(fitted.call.id, str) else False
        if is_match:
            is_private |= any(pd.Series(table.raw(name)).nunique() > _LIKE_AN_ID * subject_count for name in columns)
        with suppress(SORError):  # a variable of the caller's is not at hand, and its value is not in the text
            marks = evaluate(node, source, Context(table, {}))
            if isinstance(marks, Logical) and len(marks) == len(subject):
                sizes = [len(np.unique(subject[marks.values == side])) for side in (0, 1)]
                is_private |= bool(is_small(np.array(sizes), max(min_count, 2)).any())
        if is_private:
            return f"a condition on {listing(sorted(names_in(tree).intersection(table.names)))}"
    return str(text)


def shareable_arguments(fitted: Fitted, min_count: int, keeps_sizes: bool = False) -> dict[str, str]:
    """The call's arguments as they print. The size of the data, less that of the fit, may be a small count."""
    call = fitted.call
    shown = {name: text if keeps_sizes else call.sizeless.get(name, text) for name, text in call.shown.items()}
    for name in ("subset", "sampled"):
        if isinstance(getattr(call, name), str):
            shown[name] = repr(shareable_condition(fitted, name, min_count))
    return shown


def shareable_call(fitted: Fitted, min_count: int, keeps_sizes: bool = False) -> str:
    call = replace(fitted.call, text=call_text(shareable_arguments(fitted, min_count, keeps_sizes)))
    if call.pi0_text is not None and not keeps_sizes:
        call = replace(call, pi0_text=call.sizeless.get("pi0", call.pi0_text))
    return replace(fitted, prepared=replace(fitted.prepared, call=call)).call_text


def variables_cut_at_values(fitted: Fitted) -> dict[str, Factor]:
    """The model's factors whose levels quote the data, as those of cut(age, quantile(age)) quote the oldest age."""
    sampled = fitted.data.sampled
    nodes = {label: node for formula in sampled.formulas.values() for label, node in formula.variables.items()}
    if (marker := sampled.formulas["w1_formula"].response) is not None:
        nodes[sampled.z_name] = marker
    values = {label: sampled.values[label] for label, node in nodes.items() if any(map(_cuts_at_values, node.walk()))}
    return {label: value for label, value in values.items() if isinstance(value, Factor)}


def _cuts_at_values(node: Node) -> bool:
    if node.kind != "call" or node.value not in ("cut", "base::cut") or len(node.args) < 2 or "labels" in node.keywords:
        return False
    breaks = node.args[node.keywords.index("breaks")] if "breaks" in node.keywords else node.args[1]
    return breaks.kind == "number" or bool(names_in(breaks))


def with_numbered_cuts(fitted: Fitted) -> Fitted:
    """The same fit, in which the levels of those factors are "group 1", "group 2" and so on."""
    cuts = variables_cut_at_values(fitted)
    if not cuts:
        return fitted
    numbered = {label: {level: f"group {k}" for k, level in enumerate(cut.levels, 1)} for label, cut in cuts.items()}
    parts = {label + old: f"{label}: {new}" for label, levels in numbered.items() for old, new in levels.items()}

    def levels_of(label: str, levels: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(numbered.get(label, {}).get(level, level) for level in levels)

    def renamed(values: dict[str, Value]) -> dict[str, Value]:
        return {
            label: replace(value, levels=levels_of(label, value.levels)) if isinstance(value, Factor) else value
            for label, value in values.items()
        }

    matrices = {}
    for argument, matrix in fitted.data.matrices.items():
        name_parts = tuple(tuple(parts.get(part, part) for part in name) for name in matrix.name_parts)
        levels = {label: levels_of(label, levels) for label, levels in matrix.levels.items()}
        matrices[argument] = replace(
            matrix, names=tuple(map(":".join, name_parts)), name_parts=name_parts, levels=levels
        )
    data = replace(fitted.data, matrices=matrices, covariates=renamed(fitted.data.covariates))
    study = fitted.study
    if study.z.name in cuts:
        name = study.z.name
        values = data.sampled.values | renamed({name: cuts[name]})
        data = replace(data, sampled=replace(data.sampled, values=values))
        used = levels_of(name, cuts[name].used_levels())
        coding = study.z.coding and f"{name} is 1 for {used[1]!r} and 0 for {used[0]!r}."
        study = replace(study, levels=levels_of(name, study.levels), z=replace(study.z, coding=coding))
    if study.cells is not None and study.cell_labels is not None and not cuts.keys().isdisjoint(study.cell_labels):
        labels = study.cell_labels.astype(str).replace(numbered)
        names = {
            old: ", ".join(f"{variable} = {level}" for variable, level in cell.items())
            for old, cell in zip(study.cells.index, labels.to_dict("records"), strict=True)
        }
        chosen = study.chosen and replace(
            study.chosen, cell_names=tuple(map(names.__getitem__, study.chosen.cell_names))
        )
        study = replace(study, cells=study.cells.rename(index=names), cell_labels=labels, chosen=chosen)
    return replace(fitted, prepared=replace(fitted.prepared, data=data, study=study))


class DisclosureFilter:
    """Takes out of a fit's tables and figures what is about one subject, or about fewer than `min_count`."""

    def __init__(self, fitted: Fitted, min_count: int) -> None:
        self._fitted = fitted
        self.min_count = min_count
        self._subject = fitted.sample.subjects.of_rows

    def _is_rare(self, rows: np.ndarray) -> bool:
        return bool(is_small(len(np.unique(self._subject[rows])), self.min_count))

    @cached_property
    def rare_terms(self) -> list[str]:
        """The coefficients that tell the responses of a few subjects, as that of a rare level does.

        Some combination of the columns is then 0 outside those subjects' rows, and the fit reproduces their mean.
        """
        x = self._fitted.data.x
        basis = self._fitted.sample.x
        is_rare = np.zeros(len(x.names), dtype=bool)
        sizes = np.abs(x.columns).max(axis=1)
        for rows in self._rare_groups():
            columns = basis.columns[:, rows]
            shares, directions = np.linalg.eigh(columns @ columns.T / len(self._subject))
            loadings = np.abs(basis.transform @ directions[:, shares > 1 - _ROUNDING]) * sizes[:, None]
            is_rare |= (loadings > _ROUNDING * loadings.max(axis=0)).any(axis=1)
        return [name for name, rare in zip(x.names, is_rare, strict=True) if rare]

    def _rare_groups(self) -> Iterator[np.ndarray]:
        """The rows of each rare cell of a term, and those in which a column differs from its usual value."""
        data = self._fitted.data
        for column in data.x.columns:
            if self._is_rare(rows := np.flatnonzero(column != np.median(column))):
                yield rows
        codes = {}
        for label, value in data.covariates.items():
            if isinstance(value, Factor):
                codes[label] = value.codes
            elif isinstance(value, Logical | np.ndarray):
                numbers = value.values if isinstance(value, Logical) else value
                codes[label], distinct = pd.factorize(numbers)
                if len(distinct) > len(data.x.names):  # the model has too few columns to single out one of its values
                    del codes[label]
        for variables in {tuple(label for label in term if label in codes) for term in data.x.formula.terms} - {()}:
            cell = pd.DataFrame({label: codes[label] for label in variables}).groupby(list(variables)).ngroup()
            subjects = pd.Series(self._subject).groupby(cell).nunique()
            for rare in subjects.index[is_small(subjects.to_numpy(), self.min_count)]:
                yield np.flatnonzero(cell == rare)

    @cached_property
    def _groups(self) -> dict[str, str | None]:
        """Another label for each of the checks' groups whose own label quotes a value. A rare group has None."""
        found: dict[str, str | None] = {}
        for covariate in covariates_of(self._fitted.data):
            member, labels = covariate.groups
            for k, label in enumerate(labels):
                if self._is_rare(member == k):
                    found[label] = None
                elif np.ptp(covariate.values[member == k]) > 0:
                    end = {0: " (lowest)", len(labels) - 1: " (highest)"}.get(k, "")
                    found[label] = f"{covariate.name} in group {k + 1} of {len(labels)}{end}"
        return found

    def _has_enough(self, rows: pd.Series | np.ndarray) -> np.ndarray:
        """Whether so many rows must belong to `min_count` subjects, whichever rows they are."""
        return np.asarray(rows > np.sort(self._fitted.sample.subjects.sizes)[::-1][: self.min_count - 1].sum())

    def diagnosis(self, diagnosis: Diagnosis) -> Diagnosis:
        labels = [self._groups.get(label, label) for label in diagnosis.means.index]
        means = diagnosis.means.set_axis(pd.Index(labels, dtype=object))[np.array([*map(bool, labels)], dtype=bool)]
        spread = diagnosis.spread
        if len(spread):
            # "All but a rare level" would name that level.
            groups = [each for each in spread_groups(self._fitted) if not self._is_rare(~each.rows)]
            if self.min_count > LEAST_SUBJECTS:
                groups = [each for each in groups if not self._is_rare(each.rows)]
            descriptions = {each.label: each.in_general for each in groups}
            spread = spread[spread.index.isin(descriptions)]
            spread = spread.assign(description=spread.index.map(descriptions))
        return replace(diagnosis, means=means, spread=spread)

    def panels(self, panels: CheckPanels) -> CheckPanels:
        counts = panels.retention
        shares = panels.shares and {
            other: table[self._has_enough(table["rows"])]
            for label, table in panels.shares.items()
            if (other := self._groups.get(label, label))
        }
        return replace(
            panels,
            shares=shares if shares and any(map(len, shares.values())) else None,
            distributions=panels.distributions and self._histogram(panels.distributions),
            retention=None if counts is None or is_small(counts.to_numpy(), self.min_count).any() else counts,
        )

    def _histogram(self, curves: Distributions) -> Distributions | None:
        """Without the bars of a few subjects, and cut to those that remain, so that its ends are nobody's value."""
        y = self._fitted.sample.y
        edges = curves.edges
        bar = np.where(y == edges[-1], len(edges) - 2, np.searchsorted(edges, y, side="right") - 1)
        heights = curves.heights * [not self._is_rare(bar == k) for k in range(len(curves.heights))]
        if not len(shown := np.flatnonzero(heights)):
            return None
        return replace(curves, edges=edges[shown[0] : shown[-1] + 2], heights=heights[shown[0] : shown[-1] + 1])
