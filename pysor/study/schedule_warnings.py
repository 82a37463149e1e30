"""Signs in the rows that the visits were not due as the call takes them to be."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pysor.data.formulas import response_names
from pysor.data.vectors import series_at
from pysor.errors import OF_CORRELATION, ModelWarning, SORWarning, about, shareable
from pysor.formula.syntax import names_in
from pysor.formula.values import level_label
from pysor.method.subjects import totals
from pysor.numerics.basis import orthonormalise
from pysor.study.design import CohortRows, SampledRows
from pysor.study.visits import Attendance

_ROWS_EXAMINED = 1000
_MOST_GROUPS = 30
_MOST_CLINICS = 200  # more clusters than this may be households, which do leave together
_BEYOND_CHANCE = 1e-4
_FEW_REACH = 0.15  # the share of the subjects who are seen at the largest wave
_FEW_GO_ON = 0.25  # the share of those seen at a wave who are seen again
_ENOUGH = 10
_ENOUGH_FOR_A_RATE = 50
_FEW_EVENTS = 5
_FEW_VALUES = 10  # a response with no more values than this repeats itself in any study
_ASK_LAST_WAVE = "Give last_wave, the last wave at which each subject was due."


@dataclass(frozen=True)
class Sign:
    """What the rows show, as a clause: in full, and as it may be shared."""

    seen: str
    in_general: str

    def warning(self, opening: str, advice: str) -> SORWarning:
        return shareable(ModelWarning(f"{opening}{self.seen}. {advice}"), f"{opening}{self.in_general}. {advice}")


@dataclass(frozen=True)
class SubjectGroups:
    """The subjects in groups, such as arms. `names` say which each is, and `of_visits` is each visit's group.

    The counts are (groups, waves): of those who came, who were due again after it, who were then seen again, and who
    missed it and came back.
    """

    column: str
    names: list[str]
    of_visits: np.ndarray | int
    came: np.ndarray
    at_risk: np.ndarray
    stayed: np.ndarray
    passed: np.ndarray

    @classmethod
    def of(cls, column: str, names: list[str], of_visits: np.ndarray | int, visits: Attendance) -> "SubjectGroups":
        shape = len(names), len(visits.labels)
        size = shape[0] * shape[1]
        place = of_visits * shape[1] + visits.wave
        ended, left, stayed = np.bincount(visits.sequel * size + place, minlength=3 * size).reshape(3, *shape)
        first_missed = place[visits.before_gaps] + 1
        changes = np.bincount(first_missed, minlength=size)
        changes -= np.bincount(first_missed + visits.skipped[visits.before_gaps], minlength=size)
        passed = changes.reshape(shape).cumsum(axis=1)
        return cls(column, names, of_visits, ended + left + stayed, left + stayed, stayed, passed)


def groupings(
    visits: Attendance,
    sampled: SampledRows,
    source: SampledRows | CohortRows,
    other_columns: frozenset[str],
    cluster: object,
) -> list[SubjectGroups]:
    """By the wave of entry, the clinic, and each covariate that has few values. The first has everyone in one group."""
    formula = sampled.formulas["y_formula"]
    columns = (names_in(*formula.variables.values()) | other_columns) - response_names(formula) - {visits.column}
    most_groups = dict.fromkeys(columns, _MOST_GROUPS) | ({cluster: _MOST_CLINICS} if isinstance(cluster, str) else {})
    found = [SubjectGroups.of("", ["the subjects"], 0, visits)]
    starts = np.flatnonzero(visits.is_first)
    first_rows = visits.rows[starts]
    sizes = np.diff(starts, append=len(visits.wave))
    for name in sorted(most_groups.keys() & source.table.names):
        if source.table.is_matrix(name):
            continue
        column = source.table.raw(name)
        # A measurement need not be hashed whole.
        if series_at(column, first_rows[:_ROWS_EXAMINED]).nunique() > most_groups[name]:
            continue
        codes, values = pd.factorize(series_at(column, first_rows), use_na_sentinel=False)
        if 1 < len(values) <= most_groups[name]:
            names = [f"those with {name} = {level_label(each)}" for each in values]
            found.append(SubjectGroups.of(name, names, np.repeat(codes, sizes), visits))
    if len(visits.labels) <= _MOST_GROUPS and np.ptp(entry := visits.wave[starts]) > 0:
        names = [f"those who entered at wave {k}" for k in visits.labels]
        found.append(SubjectGroups.of("the wave of entry", names, np.repeat(entry, sizes), visits))
    return found


def against_one_schedule(visits: Attendance, groups: list[SubjectGroups]) -> Sign | None:
    """What speaks against everyone's having been due up to the wave that is taken as their last."""
    if not visits.lost:
        return None
    return event_comes_last(visits) or _stops_together(visits, groups) or _few_reach_the_end(visits)


def event_comes_last(visits: Attendance) -> Sign | None:
    y = visits.responses
    if y is None or not ((y == 0) | (y == 1)).all():
        return None
    is_event = y[visits.at_risk] == 1
    chance_of_leaving = 1 - visits.stays[~is_event].mean() if not is_event.all() else 1.0
    if is_event.sum() < _FEW_EVENTS or visits.stays[is_event].any() or chance_of_leaving ** is_event.sum() > 0.01:
        return None
    text = "the response is an event that always ends a subject's rows, as in a study of the time to an event"
    return Sign(text, text)


def _stops_together(visits: Attendance, groups: list[SubjectGroups]) -> Sign | None:
    """A group of which nobody is seen again after some wave, though they are too many for chance."""
    for grouping in groups:
        seen = grouping.at_risk
        stayed = grouping.stayed
        # The others' rate of leaving at that wave is the yardstick, or else that of the whole study.
        others = seen.sum(axis=0) - seen
        rate = 1 - (stayed.sum(axis=0) - stayed + _ENOUGH * stayed.sum() / seen.sum()) / (others + _ENOUGH)
        is_together = (stayed == 0) & (rate**seen * np.count_nonzero(seen) < _BEYOND_CHANCE) & (seen > 0)
        if is_together.any():
            group, k = np.unravel_index(np.argmax(seen * is_together), seen.shape)
            seen_text = (
                f"none of {grouping.names[group]} is seen again after wave {visits.labels[k]}, though "
                f"{seen[group, k]:,} were seen there and the waves go on to {visits.labels[-1]}"
            )
            which = f"a group by {grouping.column}" if grouping.column else "everyone who is seen at one of the waves"
            return Sign(seen_text, f"{which} stops together")
    return None


def _few_reach_the_end(visits: Attendance) -> Sign | None:
    if visits.has_last_wave:
        return None
    seen = np.bincount(visits.wave)
    is_sudden = special.bdtr(seen[-1], max(seen[-2:]), _FEW_GO_ON) < 0.01
    if seen[-1] >= _FEW_REACH * visits.subject_count and not is_sudden:
        return None
    seen_text = f"only {seen[-1]:,} of {visits.subject_count:,} subjects are seen at wave {visits.labels[-1]}"
    return Sign(seen_text, "few subjects reach that wave")


def schedule_warnings(visits: Attendance, groups: list[SubjectGroups], has_missed: bool) -> Iterator[SORWarning]:
    """For a fit that weights for follow-up."""
    if sign := against_one_schedule(visits, groups):
        opening = "Everyone is taken to have been due up to the largest wave, but "
        advice = _ASK_LAST_WAVE
        if visits.has_last_wave:
            opening = "Each subject is taken to have been due up to last_wave, but "
            advice = "If they were no longer due, lower their last_wave."
        yield sign.warning(opening, f"The weights are then wrong. {advice} Give an early exit its planned wave.")
    if has_missed and (sign := _never_attends(visits, groups)):
        advice = "If that wave was not due for them, let each arm number its own visits, and leave out unplanned ones."
        yield sign.warning("missed takes every wave to have been due, but ", advice)


def _never_attends(visits: Attendance, groups: list[SubjectGroups]) -> Sign | None:
    for grouping in groups:
        came = grouping.came
        passed = grouping.passed
        usual = passed.sum() / (passed.sum() + grouping.stayed.sum())
        is_rare = (came <= passed / 10) & (special.bdtr(came, came + passed, 1 - usual) * came.size < _BEYOND_CHANCE)
        if is_rare.any():
            group, k = np.unravel_index(np.argmax(passed * is_rare), came.shape)
            how_often = "seldom" if came[group, k] else "never"
            which = f"a group by {grouping.column}" if grouping.column else "the subjects"
            seen = f"{grouping.names[group]} {how_often} attend wave {visits.labels[k]}"
            return Sign(seen, f"one wave is {how_often} attended by {which}")
    return None


def ends_on_an_edge(visits: Attendance, sampled: SampledRows) -> Iterator[SORWarning]:
    """In bands of time, one whose follow-up ends just as a band begins has no row for it, and looks like a leaver."""
    if not visits.lost or sampled.last_waves is None or visits.column is None:
        return
    is_final = ~visits.is_followed
    if (is_final & (visits.last - visits.wave > 1)).any():
        return
    has_left = (visits.wave < visits.last)[is_final]
    waves = pd.Series(sampled.table.raw(visits.column))
    if waves.dtype.kind not in "iuf" or sampled.last_waves.dtype.kind not in "iuf":
        return
    ends = sampled.last_waves.to_numpy(float, na_value=np.nan)[visits.rows[is_final]]
    is_on_a_wave = np.isin(ends, pd.unique(waves.iloc[visits.rows]).astype(float))
    if not is_on_a_wave.all() and np.array_equal(has_left, is_on_a_wave):
        text = (
            "The only subjects who seem to have left are those whose last_wave falls exactly on a wave, for which they "
            "have no row. If the waves are bands of time, they did not leave: give as last_wave the start of the last "
            "band that each subject entered."
        )
        yield shareable(ModelWarning(text))


def carried_forward(visits: Attendance, is_outside: np.ndarray | None) -> Iterator[SORWarning]:
    """Responses that repeat until a subject's rows end. `is_outside` marks the data's rows that a subset leaves out."""
    y = visits.responses
    if y is None:
        return
    is_later = ~visits.is_first
    repeats = is_later & (y == y[visits.previous])
    if repeats.sum() < _ENOUGH or repeats.sum() > 0.95 * is_later.sum():
        return
    advice = "If so, they are not visits that were made. Remove them from data, and allow for the leaving with dropout."
    if is_outside is not None:
        is_left_out = is_later & is_outside[visits.rows]
        usual = repeats[is_later & ~is_left_out].mean() if (is_later & ~is_left_out).any() else 1.0
        count = is_left_out.sum()
        if count and repeats[is_left_out].all() and usual**count < _BEYOND_CHANCE:
            cause = "Each row that subset leaves out repeats the response before it, as if it was carried forward"
            yield shareable(ModelWarning(f"{cause}. {advice}"))
            return
    changes = (y - y[visits.previous])[is_later]
    is_one_way = changes.min() >= 0 or changes.max() <= 0  # as a running total or a height is, which levels off
    if is_one_way or len(np.unique(y[:10_000])) <= _FEW_VALUES:
        return
    # A score can stay at the floor or the ceiling of its scale.
    can_move = is_later & (y[visits.previous] > y.min()) & (y[visits.previous] < y.max())
    run = np.cumsum(~repeats)
    lasts = repeats & np.isin(run, run[~visits.is_followed], kind="table")
    at_end = can_move & ~visits.is_followed
    before_end = can_move & visits.is_followed & ~lasts
    if before_end.sum() < _ENOUGH or not at_end.any():
        return
    usual = (repeats[before_end].sum() + 1) / before_end.sum()
    # A response that levels off repeats itself more as the waves go on.
    latest = before_end & (visits.wave == visits.wave[before_end].max())
    if latest.sum() >= _ENOUGH_FOR_A_RATE:
        usual = max(usual, repeats[latest].mean())
    count = repeats[at_end].sum()
    if count >= _ENOUGH and special.bdtrc(count - 1, at_end.sum(), min(2 * usual + 0.02, 1)) < _BEYOND_CHANCE:
        cause = "subjects end with the same response repeated, as if it was carried forward"
        yield shareable(ModelWarning(f"{count:,} {cause}. {advice}"), f"Some {cause}. {advice}")


def last_wave_follows_the_response(
    visits: Attendance, places: np.ndarray, x: np.ndarray, weights: np.ndarray, correlation: str
) -> Iterator[SORWarning]:
    """`places` are the fit's rows among the sampled, `x` their model matrix, and `weights` undo the sampling."""
    visit = visits.of_sampled[places]
    rows = np.flatnonzero(visits.wave[visit] < len(visits.labels) - 1)
    visit = visit[rows]
    ends = 1.0 * (visits.wave[visit] == visits.last[visit])
    if visits.responses is None or ends.sum() < _FEW_EVENTS:
        return
    wave = visits.wave[visit]
    both = np.vstack([ends, visits.responses[visit], x[:, rows]])
    sizes = np.bincount(wave, weights[rows]).clip(1e-300)
    both = (both - (totals(both * weights[rows], wave) / sizes)[:, wave]) * np.sqrt(weights[rows])
    both[np.abs(both).max(axis=1) < 1e-9] = 0
    basis = orthonormalise(both[2:])
    unexplained = both[:2] - basis.project(both[:2].T).T @ basis.columns
    scores = np.bincount(visits.subject[visit], unexplained[0] * unexplained[1])
    if np.abs(unexplained[0]).max() > 1e-6 and 2 * special.ndtr(-abs(scores.sum()) / np.linalg.norm(scores)) < 0.005:
        text = (
            f"last_wave depends on the response, as death can. Under CORSTR={correlation!r} the fit then does not "
            "stand for those who are still due. Use CORSTR='independence'."
        )
        yield about(OF_CORRELATION, shareable(ModelWarning(text)))
