"""Signs that no weight can stand for some who left, or that the leavers are not where the call has them."""

from collections.abc import Iterator

import numpy as np

from pysor.errors import DataWarning, ModelWarning, SORWarning, shareable
from pysor.study.dropout import Dropout
from pysor.study.schedule_warnings import SubjectGroups
from pysor.study.visits import Attendance

_NOT_BY_CHANCE = 1e-6
_NOT_BY_CHANCE_IN_A_PART = 1e-12  # there are many parts, and a model of leaving is roughest at their extremes
_SURE_TO_LEAVE = 1e-6  # a chance of staying that stands for 0
_VISITS_SCREENED = 20_000
_ENOUGH_VISITS = 100
_FAR_RARER = 0.1  # a ratio between two rates of leaving
_FAR_MORE = 5  # subjects whose follow-up ends early, for each who left


def leaving_warnings(dropout: Dropout, groups: list[SubjectGroups]) -> list[SORWarning]:
    """At most one warning."""
    if not dropout.visits.lost:
        return []
    return (
        list(_rule_of_withdrawal(dropout, groups))
        or list(_group_that_all_left(dropout))
        or list(_like_the_last_contact(dropout.visits) if dropout.is_given else ())
    )


def _group_that_all_left(dropout: Dropout) -> Iterator[SORWarning]:
    visits = dropout.visits
    if (is_gone := dropout.retention.chance < _SURE_TO_LEAVE).any():
        wave = visits.labels[visits.wave[visits.at_risk[is_gone]].min()]
        cause = "The model of dropout has a group in which everyone drops out"
        advice = (
            "No weight can make anyone stand for them, so the later waves leave them out. If they were no longer due, "
            "say so with last_wave. If the group is small, merge it with another in dropout. Otherwise end the "
            "analysis there."
        )
        text = f"{cause}: {is_gone.sum():,} subject(s), the first after wave {wave}. {advice}"
        yield shareable(ModelWarning(text), f"{cause}. {advice}")


def _rule_of_withdrawal(dropout: Dropout, groups: list[SubjectGroups]) -> Iterator[SORWarning]:
    """Everyone beyond some response leaves, though the model expects many of them to stay."""
    visits = dropout.visits
    if visits.responses is None or not visits.stays.any():
        return
    if np.ptp(visits.responses[visits.is_followed]) == 0:  # an event that ends the rows has its own warning
        return
    everyone = np.arange(len(visits.at_risk))
    few = everyone[:: 1 + len(everyone) // _VISITS_SCREENED]
    for grouping in groups:
        for sign, side in ((1, "above"), (-1, "below")):
            # A rule that matters shows in a part of a large study too, and that is quicker to search.
            if _where_withdrawn(dropout, grouping, sign, few) is None:
                continue
            if (found := _where_withdrawn(dropout, grouping, sign, everyone)) is not None:
                text = (
                    f"whose response is {side} a certain value is seen again, as under a rule of withdrawal. If there "
                    "was one, no weight can make anyone stand for them, and the later waves are biased. Then end the "
                    "analysis earlier, or end their follow-up with last_wave, so that the fit stands for those who "
                    "were not withdrawn."
                )
                if not found:
                    yield shareable(ModelWarning(f"Nobody {text}"))
                else:
                    yield shareable(ModelWarning(f"{found}, nobody {text}"), f"In part of the study, nobody {text}")
                return


def _where_withdrawn(dropout: Dropout, grouping: SubjectGroups, sign: int, among: np.ndarray) -> str | None:
    """The widest part of the study that shows a rule, in words that are empty for all of it. None if no part does.

    `among` are some of the visits at risk. `sign` is 1 for a rule against high responses, and -1 for low ones.
    """
    visits = dropout.visits
    assert visits.responses is not None
    visit = visits.at_risk[among]
    y = sign * visits.responses[visit]
    wave = visits.wave[visit]
    group = np.broadcast_to(grouping.of_visits, visits.wave.shape)[visit]
    stays = visits.stays[among]
    highest = np.full(grouping.came.shape, -np.inf)
    np.maximum.at(highest.reshape(-1), (group * len(visits.labels) + wave)[stays], y[stays])

    # Only those above all who stayed, in their own group and wave, can be beyond a rule.
    beyond = np.flatnonzero(y > highest[group, wave])
    y, wave, group = y[beyond], wave[beyond], group[beyond]
    # A clinic may lose more than the model knows of, whatever their responses.
    rate = 1 - grouping.stayed[group, wave] / grouping.at_risk[group, wave]
    log_chance = np.log(np.maximum(1 - dropout.retention.chance[among[beyond]], rate))
    limit = np.log(_NOT_BY_CHANCE_IN_A_PART)

    def words(which_group: int, when: str) -> str:
        text = f"among {grouping.names[which_group]} {when}" if grouping.column else when
        return text[:1].upper() + text[1:].rstrip()

    for first, when in ((0, ""), (1, f"from wave {visits.labels[1]} on")):
        is_beyond = (wave >= first) & (y > highest[:, first:].max(axis=1)[group])
        by_group = np.bincount(group, log_chance * is_beyond, len(highest))
        if by_group.min() < (limit if first or grouping.column else np.log(_NOT_BY_CHANCE)):
            return words(int(by_group.argmin()), when)
    by_cell = np.bincount(group * len(visits.labels) + wave, log_chance, highest.size)
    which_group, which_wave = divmod(int(by_cell.argmin()), len(visits.labels))
    return words(which_group, f"at wave {visits.labels[which_wave]}") if by_cell.min() < limit else None


def _like_the_last_contact(visits: Attendance) -> Iterator[SORWarning]:
    """If `last_wave` is the last contact, the only leavers are those whose last visit happens to lack a response."""
    ends_early = np.count_nonzero(visits.is_first & (visits.last < len(visits.labels) - 1))
    if ends_early < _FAR_MORE * visits.lost:
        return
    is_before_last = (visits.last - visits.wave)[visits.at_risk] == 1
    if np.count_nonzero(~is_before_last) < _ENOUGH_VISITS or not is_before_last.any():
        return
    if np.mean(~visits.stays[~is_before_last]) <= _FAR_RARER * np.mean(~visits.stays[is_before_last]):
        text = (
            "Hardly anyone left before their last_wave, but for a few who lack just that visit. So dropout changes "
            "almost nothing. last_wave is the last wave at which a subject was due, and not their last contact. If "
            "nobody did leave, take dropout out."
        )
        yield shareable(DataWarning(text))
