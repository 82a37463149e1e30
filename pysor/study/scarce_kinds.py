"""Kinds of subject or visit that are common in the cohort and scarce in the fit, as when the data were filtered."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from pysor.data.arguments import Call
from pysor.errors import ModelWarning, SORError, SORWarning, shareable
from pysor.formula.values import level_label
from pysor.study.cells import CellLayout
from pysor.study.design import CohortRows
from pysor.study.waves import rank_waves

_NEARLY_ALL = 0.9
_UNITS_EXAMINED = 5000  # at most so many of the sampled, and as many of the others
_GROUPS = 10
_BEYOND_CHANCE = 4.5  # standard deviations
_BY_LUCK = 0.05  # a share of the sample, by which the others may outnumber it in small cells


def scarce_kind(
    call: Call,
    layout: CellLayout,
    everyone: CohortRows,
    rows: np.ndarray,
    sampled: np.ndarray,
    is_chosen: np.ndarray,
    ignored: frozenset[str],
) -> SORWarning | None:
    """A kind of unit that is common in the cohort and rare in the fit. The arrays are by unit."""
    parts = [own[:: 1 + len(own) // _UNITS_EXAMINED] for own in (np.flatnonzero(sampled), np.flatnonzero(~sampled))]
    stands_for = (~sampled).sum() / len(parts[1]) * len(parts[0]) / sampled.sum()
    examined = np.concatenate(parts)
    rows = rows[examined]
    sampled = sampled[examined]
    is_chosen = is_chosen[examined]
    cell = layout.cells.of_other[rows]
    pi = (np.bincount(cell, sampled) / np.bincount(cell).clip(1))[cell]
    if everyone.chance is not None:
        pi = everyone.chance[rows] / (everyone.chance[rows] + (1 - everyone.chance[rows]) / stands_for)
    of_design = [name for name in (call.id, call.sampling) if isinstance(name, str)]
    together = everyone.sampled_by
    if together is None and (call.sampled is not None or call.sampling is not None):
        together = _first_stage(call, everyone, rows, is_chosen, pi)
    if together is not None and isinstance(call.cluster, str):
        of_design.append(call.cluster)
    doubts = " ".join(everyone.table.doubts)  # a level that is only spelt differently has its warning already
    for name in (name for name in everyone.table.names if name not in (*layout.cells.labels, *of_design, *ignored)):
        if everyone.table.is_matrix(name):
            continue
        with suppress(SORError, TypeError):  # a column that the model does not use may hold anything
            values = pd.Series(everyone.table.raw(name), copy=False).to_numpy()[rows]
            if (known := pd.notna(values)).mean() < _NEARLY_ALL or not known[~sampled].any():
                continue
            group = _groups(values[known])
            seen = np.bincount(group, sampled[known])
            expected = np.bincount(group, pi[known])
            variance = np.bincount(group, (pi * (1 - pi))[known] * _drawn_together(together, rows[known], group))
            is_rare = _is_rare(seen, expected, variance)
            if not is_rare.any() or re.search(rf"\b{re.escape(name)}\b", doubts):
                continue
            # A column that records who was chosen leaves few others once its scarcer values are set aside.
            rest = (seen >= expected)[group]
            taken, left = (np.bincount(cell[known][rest], units[known][rest]) for units in (sampled, ~is_chosen))
            # So can a marker. That is the likelier reading if the call has no cells, and the rare were sampled too.
            may_be_marker = len(layout.cells) == 1 and seen[is_rare].any()
            if not may_be_marker and (stands_for * left - taken).clip(0).sum() <= _BY_LUCK * taken.sum():
                continue
            own = values[known][group == (worst := np.argmax(is_rare * (expected - seen)))]
            kind = f"{name} = {level_label(own[0])}" if (own == own[0]).all() else f"some values of {name}"
            share = "absent from" if not seen[worst] else "far rarer in"
            text = (
                f"are common in cohort, but {share} the fit, and the sampling does not explain that. They are being "
                "counted as not sampled, which can bias the fit. For a subgroup, give the whole sample as data, and "
                f"choose rows with subset=. If the sampling used {name}, add it to strata. If {name} says who was "
                "chosen, give it as sampled=. If they were chosen and did not respond, give sampled= and nonresponse=."
            )
            if call.sampled is not None:
                text = (
                    f"are common in cohort, but {share} the fit, and the sampling does not explain that. It can bias "
                    f"the fit. If they were less often chosen, add {name} to strata. If they more often lack data, add "
                    "it to nonresponse."
                )
            note = ModelWarning(f"The {layout.units} with {kind} {text}")
            return shareable(note, f"The {layout.units} with some values of {name} {text}")
    return None


def _is_rare(seen: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The groups that were sampled at under half the rate of the others, and not by chance."""
    others_seen = seen.sum() - seen
    others_expected = expected.sum() - expected
    others_rate = (others_seen / others_expected.clip(1)).clip(1)
    shortfall = expected - seen
    is_short = shortfall > _BEYOND_CHANCE * np.sqrt(variance.clip(1 / 2))
    # A large group sets most of the rate that is expected of it. Its shortfall is plainer as the others' surplus.
    surplus = np.minimum(shortfall, others_seen - others_expected)
    others_abound = surplus > _BEYOND_CHANCE * np.sqrt((variance.sum() - variance).clip(1) * others_rate)
    return (seen < others_rate * expected / 2) & (is_short | others_abound)


def first_visits(call: Call, everyone: CohortRows) -> np.ndarray:
    """Each subject's first row: by the waves if the cohort has them, and otherwise as it is sorted."""
    order = np.arange(len(everyone.subject))
    if isinstance(call.waves, str) and call.waves in everyone.table.names:
        with suppress(SORError):
            wave = rank_waves(pd.Series(everyone.table.raw(call.waves)))[0]
            # A small type of integer is sorted by counting. A missing wave wraps round to the end.
            order = np.argsort(wave.astype(np.min_scalar_type(wave.max() + 1)), kind="stable")
    rows = np.empty(everyone.subject_count, dtype=np.intp)
    rows[everyone.subject[order[::-1]]] = order[::-1]
    return rows


def _first_stage(
    call: Call, everyone: CohortRows, rows: np.ndarray, is_chosen: np.ndarray, pi: np.ndarray
) -> np.ndarray | None:
    """The cluster of each of the cohort's rows, if clusters were drawn first and then some of their subjects."""
    if not isinstance(call.cluster, str) or call.cluster not in everyone.table.names:
        return None
    cluster = pd.factorize(everyone.table.raw(call.cluster))[0] + 1
    expected = np.bincount(cluster[rows], pi)
    is_passed_over = (np.bincount(cluster[rows], is_chosen) == 0) & (expected > 0)
    by_chance = np.exp(-expected[expected > 0]).sum()
    return cluster if is_passed_over.sum() > by_chance + _BEYOND_CHANCE * np.sqrt(by_chance) + 1 else None


def _drawn_together(cluster: np.ndarray | None, rows: np.ndarray, group: np.ndarray) -> np.ndarray | int:
    """For each of these units, how many of its group went in or out of the sample with it, itself included."""
    if cluster is None:
        return 1
    pair = pd.factorize(cluster[rows] * (group.max() + 1) + group)[0]
    return np.bincount(pair)[pair]


def _groups(values: np.ndarray) -> np.ndarray:
    """A group for each value, or for each tenth of a measurement."""
    codes, distinct = pd.factorize(values)
    if len(distinct) <= 2 * _GROUPS or values.dtype.kind not in "iufM":
        return codes
    ordered = np.sort(values)
    return np.searchsorted(ordered[len(ordered) * np.arange(1, _GROUPS) // _GROUPS], values)
