"""The counts of a study: who was at each stage, in each cell and at each wave.

Each goes into a `Ledger` with the subjects that it is about. The sampled subjects have the study's numbers for that.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysor.data import vectors
from pysor.errors import SORError
from pysor.fitting.fitted import Fitted
from pysor.formula.syntax import names_in
from pysor.formula.values import is_missing
from pysor.results.account import CellFacts, Count, FlowFacts, SampledClusters, Stage
from pysor.results.paper.small_counts import CountedGroups, Ledger
from pysor.results.whom import rows_beyond_design
from pysor.study.matching import subjects_in_cohort
from pysor.study.visits import Attendance
from pysor.study.waves import rank_waves

MOST_STRATA = 12  # more distinct values than this are those of subjects, and not of strata
RARE_WAVE = "(rare)"
AFTER_LAST_WAVE = "seen only after last_wave"
WEIGHT_OF_ZERO = "a weight of 0"


@dataclass(frozen=True)
class _Items:
    """Subjects or visits, with the subject and the cell of each. `values` are the counts, if they stand in for more."""

    subject: np.ndarray
    cell: np.ndarray
    values: np.ndarray | None = None


class StudyCounts:
    """The attributes are tallies. Which of them are hidden has been decided by the time that this is made."""

    def __init__(self, fitted: Fitted, ledger: Ledger, subset: str | None, shows_waves: bool = True) -> None:
        """`subset` is that condition, as the flow is to show it. `shows_waves` is as in `account_of`."""
        self._fitted = fitted
        self._ledger = ledger
        self._of_waves = ledger if shows_waves else Ledger(0)
        self.subset = subset
        self.min_count = ledger.min_count
        self._subject_of_rows = self._numbered_rows()
        data = fitted.data
        self.in_fit = fitted.sample.clusters.fitted
        ledger.add(self.in_fit, is_public=True)
        self._rows_in_fit = ledger.add(self._subject_of_rows[data.rows], is_public=True)

        self._units = self._units_of_design()
        self.in_cohort, self.chosen = (self._total(self._units.get(name)) for name in ("count", "chosen"))
        self._add_stages()
        self.whole_subjects = ledger.add(np.append(np.arange(len(data.sampled.subjects)), self._only_beyond_design))
        self.whole_rows = ledger.add(np.append(data.sampled.subjects.of_rows, self.beyond_design))
        self._add_left_out()
        self._cells = self._add_cells()
        self._add_visits()
        self._lost = self._add_lost()
        self._by_wave = self._add_waves() if shows_waves else None
        # The printed call has the sizes of the frames.
        ledger.add(self._subject_of_rows)
        if fitted.study.everyone is not None:
            ledger.add(fitted.study.everyone.subject)
        ledger.decide()

    @cached_property
    def data_is_the_cohort(self) -> bool:
        cohort = self._fitted.study.everyone
        return cohort is not None and len(cohort.subject) == len(self._fitted.data.index)

    @cached_property
    def beyond_design(self) -> np.ndarray:
        """The subject of each complete row with a weight of 0 that the design did not read."""
        return np.asarray(self._subject_of_rows[rows_beyond_design(self._fitted)])

    @property
    def _only_beyond_design(self) -> np.ndarray:
        """The subjects of whom the design read no row."""
        return np.unique(self.beyond_design[self.beyond_design >= len(self._fitted.data.sampled.subjects)])

    def _numbered_rows(self) -> np.ndarray:
        """The subject of each of the data's rows. A row with no id has a number to itself."""
        sampled = self._fitted.data.sampled
        cohort = self._fitted.study.everyone
        if cohort is not None and cohort.is_data:
            return cohort.subject
        subject = sampled.subject_of_table_rows.copy()
        if (others := np.flatnonzero(subject < 0)).size:
            codes = np.where(sampled.subject_codes[others] < 0, -1 - others, sampled.subject_codes[others])
            start = len(sampled.subjects) if cohort is None else cohort.subject_count
            subject[others] = start + pd.factorize(codes)[0]
        if others.size and cohort is not None:
            with suppress(SORError):  # one who has no data need not be in the cohort
                name = self._fitted.call.id
                others = others[sampled.subject_codes[others] >= 0]
                codes, ids = vectors.subject_codes(pd.Series(sampled.table.raw(name)).iloc[others])
                in_cohort, places = subjects_in_cohort(name, ids, cohort.table)
                numbers = np.empty(in_cohort.max() + 1, dtype=np.intp)
                numbers[in_cohort] = cohort.subject
                subject[others] = numbers[places][codes]
        return subject

    def _units_of_design(self) -> dict[str, _Items]:
        """Those with data, those who were chosen, and the cohort's, by the name of their column among the cells."""
        study = self._fitted.study
        sampled = self._fitted.data.sampled
        rows = sampled.subjects.edges[:-1] if study.by_subject else np.arange(len(sampled.rows))
        cell = np.zeros(len(rows), dtype=np.intp) if study.cell_of_rows is None else study.cell_of_rows[rows]
        units = {"fitted": _Items(sampled.subjects.of_rows[rows], cell)}
        has_cells = study.cells is not None and "fitted" in study.cells
        if (chosen := study.chosen) is not None:
            subject = chosen.subject if study.cohort_units is not None else self._subject_of_rows[chosen.rows]
            of_cells = np.zeros(len(chosen.cell_names), dtype=np.intp)
            if study.cells is not None and has_cells:
                of_cells = study.cells.index.get_indexer(chosen.cell_names)
            units["chosen"] = _Items(subject, of_cells[chosen.cell])
        if study.cells is None or "count" not in study.cells:
            return units
        if (counts := study.cohort_units) is not None:
            of_occupied = np.empty(len(study.cells), dtype=np.intp)
            of_occupied[counts.sampled.cell[: len(cell)]] = cell
            return units | {"count": _Items(counts.cohort.subject, of_occupied[counts.cohort.cell])}
        # Of the others in a table of counts, it matters only whether they are few.
        known = units.get("chosen", units["fitted"])
        values = study.cells["count"].to_numpy()
        others = (values - np.bincount(known.cell, minlength=len(values))).clip(0, self._ledger.min_count)
        stand_ins = self._subject_of_rows.max() + 1 + np.arange(others.sum())
        cells = np.append(known.cell, np.repeat(np.arange(len(values)), others))
        return units | {"count": _Items(np.append(known.subject, stand_ins), cells, values)}

    def _total(self, items: _Items | None) -> CountedGroups | None:
        if items is None:
            return None
        return self._ledger.add(items.subject, values=None if items.values is None else items.values.sum(keepdims=True))

    @property
    def with_data(self) -> CountedGroups:
        return self.whole_subjects if self._fitted.study.by_subject else self.whole_rows

    @property
    def sampled_clusters(self) -> SampledClusters | None:
        """Their numbers bound those of their subjects, so they are hidden whenever the ledger hides one of those."""
        if (counts := self._fitted.study.sampled_clusters) is None:
            return None
        is_hidden = any(tally.is_hidden.any() for _, tally in self._stages)
        return SampledClusters("hidden", "hidden") if is_hidden else SampledClusters(*counts)

    def _add_stages(self) -> None:
        fitted = self._fitted
        self._stages: list[tuple[list[tuple[str, str]], CountedGroups]] = []
        if self.in_cohort is not None and fitted.study.by_subject:
            self._stages.append(([("cohort", "")], self.in_cohort))
        elif fitted.study.cohort_units is not None:
            self._stages.append(([("cohort", "")], self._ledger.add(np.unique(self._units["count"].subject))))

        # If only gaps show who was not sampled, nothing says who was sampled and then lost.
        if "chosen" in self._units or not self.data_is_the_cohort:
            self._add_stages_of_sample()
        self._stages.append(([("fitted", "")], self._ledger.add(self.in_fit, is_public=True)))

    def _add_stages_of_sample(self) -> None:
        fitted = self._fitted
        exclusions = fitted.data.exclusions
        is_chosen = fitted.data.sampled.subject_codes >= 0
        if exclusions.is_unchosen is not None:
            is_chosen &= ~exclusions.is_unchosen
        size = max(self._subject_of_rows.max(), *(items.subject.max() for items in self._units.values())) + 1

        def row_counts(rows: np.ndarray) -> np.ndarray:
            return np.bincount(self._subject_of_rows[rows], minlength=size)

        is_sampled = row_counts(is_chosen) > 0
        is_open = is_sampled.copy()
        is_open[self.in_fit] = False
        reasons: list[tuple[str, str, np.ndarray]] = []
        if "chosen" in self._units:
            sampled = fitted.data.sampled
            has_data = row_counts(is_chosen & ~is_missing(sampled.on_table[sampled.y_name])) > 0
            has_data[: len(sampled.subjects)] = True
            is_sampled[self._units["chosen"].subject] = True
            reasons.append(("no data", "", is_sampled & ~has_data))
            is_open &= has_data
        self._stages.append(([("sampled", "")], self._ledger.add(np.flatnonzero(is_sampled))))

        is_wanted = is_chosen
        set_aside = [(WEIGHT_OF_ZERO, exclusions.is_outside), (AFTER_LAST_WAVE, exclusions.is_late)]
        if self.subset is not None and exclusions.is_outside is not None:
            set_aside.insert(0, (self.subset, exclusions.is_outside & (fitted.data.given.get("weights", 1) != 0)))
        for reason, is_set_aside in set_aside:
            if is_set_aside is not None:
                is_wanted = is_wanted & ~is_set_aside
                # A row of which it is not known whether it is in the subgroup does not put its subject inside.
                could_be_fitted = row_counts(is_wanted & ~exclusions.gaps.get("subset", np.False_)) > 0
                members = is_open & ~could_be_fitted & (row_counts(is_chosen & is_set_aside) > 0)
                if members.any() or (reason == set_aside[0][0] and fitted.is_of_subgroup):
                    reasons.append(("outside the subgroup", reason, members))
                is_open &= ~members
        reasons += self._lacking(is_open, is_wanted, size) if is_open.any() else []

        if reasons:
            group, subject = np.nonzero([members for _, _, members in reasons])
            tally = self._ledger.add(subject, group, len(reasons))
            self._stages.append(([(stage, reason) for stage, reason, _ in reasons], tally))

    def _lacking(self, is_open: np.ndarray, is_wanted: np.ndarray, size: int) -> list[tuple[str, str, np.ndarray]]:
        """Each of these subjects under the first column that they lack in all their rows, or else in any."""
        data = self._fitted.data
        gaps = data.exclusions.gaps
        in_formulas = names_in(*(node for each in data.sampled.formulas.values() for node in each.variables.values()))
        in_formulas |= names_in(*filter(None, (each.response for each in data.sampled.formulas.values())))
        columns = sorted(gaps, key=lambda name: name not in in_formulas)
        rows = np.bincount(self._subject_of_rows[is_wanted], minlength=size)
        lacking = [np.bincount(self._subject_of_rows[is_wanted & gaps[name]], minlength=size) for name in columns]
        if not columns:
            return []
        first = np.array([each == rows for each in lacking] + [each > 0 for each in lacking]).argmax(axis=0)
        names = {"subset": ", ".join(sorted(data.exclusions.subgroup_columns)) or "subset"}
        found = [(names.get(name, name), is_open & (first % len(columns) == k)) for k, name in enumerate(columns)]
        return [("missing values", name, members) for name, members in found if members.any()]

    def _add_left_out(self) -> None:
        data = self._fitted.data
        exclusions = data.exclusions
        subject = self._subject_of_rows
        is_complete = ~np.any([*exclusions.gaps.values(), np.zeros(len(subject), dtype=bool)], axis=0)
        has_data = (subject < len(data.sampled.subjects)) | np.isin(subject, self.beyond_design)
        is_lacking = np.isin(subject, lacking := self._subjects_lacking_by_chance(is_complete))
        has_data &= ~is_lacking
        self.lacking_by_chance = self._ledger.add(lacking) if lacking.size else None
        self.with_complete_data = self._ledger.add(np.unique(subject[has_data])) if lacking.size else None
        is_lost = ~is_complete & (data.given.get("weights", 1) != 0)
        if exclusions.is_outside is not None:  # what has no meaning outside a subgroup is not missing there
            is_lost[data.sampled.rows[(exclusions.is_outside & ~is_lacking)[data.sampled.rows]]] = False
        for is_not_wanted in (exclusions.is_unchosen, exclusions.is_late):
            is_lost &= True if is_not_wanted is None else ~is_not_wanted
        if self.data_is_the_cohort or self._fitted.study.chosen is not None:
            is_lost &= has_data & self._fitted.study.by_subject
        self.incomplete_subjects = self._ledger.add(
            np.unique(subject[is_lost & ~has_data & (data.sampled.subject_codes >= 0)])
        )
        self.incomplete_rows = self._ledger.add(subject[is_lost])
        is_late = is_complete & has_data & (False if exclusions.is_late is None else exclusions.is_late)
        self.late_rows = self._ledger.add(subject[is_late])

    def _subjects_lacking_by_chance(self, is_complete: np.ndarray) -> np.ndarray:
        """Those whom the design counts for their visits, though none of those is complete."""
        data = self._fitted.data
        exclusions = data.exclusions
        if not (exclusions.lacking_by_chance and self._fitted.call.says_who_was_due):
            return np.zeros(0, dtype=np.intp)
        rows = data.sampled.rows
        subject = self._subject_of_rows[rows]
        lacking = np.setdiff1d(subject, np.append(subject[is_complete[rows]], self.beyond_design))
        if len(lacking) > exclusions.lacking_by_chance and exclusions.is_outside is not None:
            # Then some column has no meaning outside the subgroup, and a gap there does not make a row incomplete.
            lacking = np.setdiff1d(lacking, subject[exclusions.is_outside[rows]])
        return np.asarray(lacking)

    def _add_cells(self) -> dict[str, CountedGroups]:
        study = self._fitted.study
        if study.cells is not None and "fitted" in study.cells:
            # The sample's counts come first, so that where one of two must be hidden, it is the cohort's.
            return {
                name: self._ledger.add(items.subject, items.cell, len(study.cells), values=items.values)
                for name, items in self._units.items()
            }
        if study.source not in ("ratio", "prevalence"):
            return {}
        # Here the table counts the units of the fit, by stratum and Z.
        sample = self._fitted.sample
        rows = sample.subjects.edges[:-1] if study.by_subject else np.arange(len(sample.y))
        subject = self.in_fit[sample.subjects.of_rows[rows]]
        names, stratum = self._strata
        tally = self._ledger.add(subject, 2 * stratum[rows] + sample.z[rows], 2 * len(names))
        return {"by_z": tally}

    @cached_property
    def _strata(self) -> tuple[list[str], np.ndarray]:
        sampling = self._fitted.sample.sampling
        if (cells := self._fitted.study.cells) is not None and sampling.stratum is not None:
            return list(cells.index), sampling.stratum
        # A ratio that went through pi0 has rounding errors.
        stratum, ratios = pd.factorize(sampling.ratios[0].astype(np.float32), sort=True)
        if len(ratios) > MOST_STRATA:
            return ["All ratios"], np.zeros(len(stratum), dtype=np.intp)
        return [f"Ratio {ratio:.4g}" for ratio in ratios], stratum

    @property
    def hides_cells(self) -> bool:
        return any(tally.is_hidden.any() for tally in self._cells.values())

    def cell_table(self) -> CellFacts | None:
        cells = self._fitted.study.cells
        if not self._cells:
            return None
        columns: dict[str, tuple[Count | float, ...]] = {}
        if "by_z" in self._cells:
            counts = self._cells["by_z"].counts
            columns = {"fitted_0": counts[::2], "fitted_1": counts[1::2]}
            is_derived_from_hidden = self._cells["by_z"].is_hidden.reshape(-1, 2).any(axis=1)
        else:
            columns = {name: tally.counts for name, tally in self._cells.items()}
            is_hidden = np.any([tally.is_hidden for tally in self._cells.values()], axis=0)
            is_derived_from_hidden = is_hidden & ("count" in self._cells)
        if cells is None:
            return CellFacts(tuple(self._strata[0]), tuple(columns.items()))
        for name in cells.columns.difference(list(columns)):
            # A probability or a ratio that was worked out from the counts would give them back.
            hides = np.asarray(is_derived_from_hidden & (name in ("probability", "ratio")))
            columns[name] = tuple("hidden" if hide else x for x, hide in zip(cells[name].tolist(), hides, strict=True))
        return CellFacts(tuple(cells.index), tuple((name, columns[name]) for name in cells.columns))

    @cached_property
    def visits(self) -> Attendance | None:
        """The visits, if the call gives their waves or weights for them. Waves that were only guessed are not facts."""
        call = self._fitted.call
        return self._fitted.visits if call.waves is not None or call.models_follow_up else None

    def _add_visits(self) -> None:
        if (visits := self.visits) is None:
            return
        add = self._ledger.add
        leavers = visits.at_risk[~visits.stays]
        self.followed = add(visits.subject[visits.is_first])
        self.ended_early = add(visits.subject[leavers])
        self.gaps = add(visits.subject[visits.skipped > 0])
        if self._fitted.call.models_follow_up:
            self.seen = self._of_waves.add(visits.subject, visits.wave, len(visits.labels))
            self.left_after = self._of_waves.add(visits.subject[leavers], visits.wave[leavers], len(visits.labels))

    def _add_lost(self) -> CountedGroups | None:
        """The fitted subjects who left when they were still due."""
        if (visits := self.visits) is None or not self._fitted.call.says_who_was_due:
            return None
        return self._ledger.add(np.intersect1d(visits.subject[visits.at_risk[~visits.stays]], self.in_fit))

    def _add_waves(self) -> tuple[tuple[str, ...], dict[str, CountedGroups]] | None:
        """The fitted subjects at each wave."""
        fitted = self._fitted
        if (visits := self.visits) is None:
            return self._add_unshared_waves()
        size = len(visits.labels)
        is_fitted = np.zeros(max(visits.subject.max(), self.in_fit.max()) + 1, dtype=bool)
        is_fitted[self.in_fit] = True
        made = np.flatnonzero(is_fitted[visits.subject])
        seen = visits.subject[made], visits.wave[made]
        if not fitted.call.says_who_was_due:
            return visits.labels, {"seen": self._ledger.add(*seen, size)}

        def absent(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The subject and the wave of each of so many waves after each visit."""
            after = np.repeat(made, counts)
            steps = np.arange(len(after)) - np.repeat(np.cumsum(counts) - counts, counts)
            return visits.subject[after], visits.wave[after] + 1 + steps

        missed = absent(visits.skipped[made])
        left = absent(np.where(visits.is_followed, 0, visits.last - visits.wave)[made])
        due = tuple(map(np.concatenate, zip(seen, missed, left, strict=True)))
        columns = {"due": due, "seen": seen, "missed": missed, "left": left}
        tallies = {name: self._ledger.add(subject, wave, size) for name, (subject, wave) in columns.items()}
        return visits.labels, {name: tallies[name] for name in ("seen", "due", "missed", "left")}

    def _add_unshared_waves(self) -> tuple[tuple[str, ...], dict[str, CountedGroups]] | None:
        data = self._fitted.data
        if self._fitted.call.waves is None:
            return None
        try:
            wave, labels = rank_waves(
                pd.Series(data.table.vector(self._fitted.call.waves, "waves", {})).iloc[data.rows]
            )
        except SORError:
            return None
        # Times that subjects do not share are each somebody's value.
        if self._ledger.min_count > 1 and len(labels) * self._ledger.min_count > len(wave) / 2:
            return None
        subject, wave = np.divmod(pd.unique(self._subject_of_rows[data.rows] * len(labels) + wave), len(labels))
        return labels, {"seen": self._ledger.add(subject, wave, len(labels))}

    def flow(self) -> FlowFacts:
        fitted = self._fitted
        stages = tuple(
            Stage(stage, reason, count)
            for names, tally in self._stages
            for (stage, reason), count in zip(names, tally.counts, strict=True)
        )
        says = "chosen" in self._units, fitted.call.last_wave is not None
        unit = "subjects" if fitted.study.by_subject else "visits"
        of_visits = {"cohort": self.in_cohort, "sampled": self.chosen, "fitted": self._rows_in_fit}
        facts = FlowFacts(
            stages,
            *says,
            unit,
            sampled_clusters=self.sampled_clusters,
            lost=None if self._lost is None else self._lost.count,
            visits=tuple((stage, tally.count) for stage, tally in of_visits.items() if tally and unit == "visits"),
        )
        if self._by_wave is None:
            return facts
        labels, tallies = self._by_wave
        column = (
            self.visits.column if self.visits else fitted.call.waves if isinstance(fitted.call.waves, str) else None
        )
        waves = tuple(
            RARE_WAVE if few else _as_number(x) for x, few in zip(labels, tallies["seen"].is_few, strict=True)
        )
        by_wave = tuple((name, each.counts) for name, each in tallies.items())
        return replace(facts, wave_column=column, waves=waves, by_wave=by_wave)


def _as_number(label: str) -> str | float:
    try:
        number = float(label)
    except ValueError:
        return label
    return int(number) if number.is_integer() else number if np.isfinite(number) else label
