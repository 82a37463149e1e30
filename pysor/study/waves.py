"""The order in time of waves as people label them, and the last wave at which each row's subject was due."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysor.data.dates import read_dates
from pysor.errors import SORError, listing
from pysor.formula.codes import sorted_codes
from pysor.formula.values import level_label

_NUMBER = re.compile(r"(?:(?<![^\s(])-)?\d+(?:\.\d+)?")  # a hyphen that follows a word is no minus sign
_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d")
_REDCAP_ARM = re.compile(r"_arm_\d+[a-z]?$")
_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "hour": "h hr hrs hour hours",
        "day": "d day days",
        "week": "w wk wks week weeks",
        "month": "m mo mos mon mth mths month months",
        "year": "y yr yrs year years",
    }.items()
    for spelling in spellings.split()
}
_FILLERS = {"visit", "assessment", "follow", "up", "followup", "fu", "post", "after", "at", "event"}
_OTHER_CLOCK = {"follow", "followup", "fu", "post", "after"}  # such a time may be counted from the end of treatment
_PLAIN_SIGNS = str.maketrans({"_": " ", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
_BACKWARD = {"before", "prior", "pre", "ago", "minus"}  # a larger number may then be an earlier time
_UNEVEN = 1.2  # the ratio of the longest step between waves to the shortest
_NESTED = ("cycle", "year", "period", "phase")  # labels that begin so have their larger unit first
_KINDS = {
    inferred: kind
    for kind, spellings in {
        "numbers": "integer floating mixed-integer-float decimal",
        "dates": "date datetime datetime64",
        "time differences": "timedelta timedelta64",
        "true or false": "boolean",
    }.items()
    for inferred in spellings.split()
}

# A label with no number has a time, and then a place among those at the same time.
_NAMED_TIMES = {
    spelling: time
    for spellings, time in {
        "screening,screen": (-np.inf, 0),
        "enrolment,enrollment": (0, -3),
        "baseline,base,bl,entry,pre,pretest,pre test,pretreatment,pre treatment": (0, -2),
        "randomisation,randomization": (0, -1),
        "final,end of study": (np.inf, 2),
    }.items()
    for spelling in spellings.split(",")
}
# These have a place only where no label has a number.
_LATER_NAMES = {
    spelling: time
    for spellings, time in {
        "post,posttest,post test,posttreatment,post treatment": (np.inf, 0),
        "follow up,followup": (np.inf, 1),
    }.items()
    for spelling in spellings.split(",")
}


def rank_waves(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each value's place in time, with -1 for a missing one, and the label of each place."""
    try:
        codes, found = sorted_codes(values)
    except TypeError:
        raise SORError("waves must be all numbers, all dates, all text or a categorical.") from None
    labels = [level_label(value).removesuffix(" 00:00:00") for value in found]
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    if not all(isinstance(value, str) for value in found) or (is_factor and values.cat.ordered):
        return codes, tuple(labels)

    # REDCap ends the name of an event with that of its arm. The arms share the event.
    events = [_REDCAP_ARM.sub("", label) for label in labels]
    distinct = list(dict.fromkeys(events))
    order = _order_of(distinct)
    # A factor that was never put in order has its levels in that of the alphabet.
    if order is None and is_factor and labels != sorted(labels) and not contradicts_its_labels(labels):
        return codes, tuple(labels)
    if order is None:
        raise SORError(
            f"waves holds text ({listing(labels, 4)}) whose order in time is not plain. "
            "Give numbers, dates, or an ordered categorical. On the command line, give --wave-order."
        )
    place = {event: k for k, event in enumerate(order)}
    shown = order if len(distinct) < len(labels) else [labels[events.index(event)] for event in order]
    return np.array([*(place[event] for event in events), -1])[codes], tuple(shown)


def ranks_if_plain(waves: Any) -> np.ndarray | None:
    """Each value's place in time, with -1 for a missing one. It is None unless their order is plain."""
    try:
        return rank_waves(pd.Series(waves))[0]
    except SORError:
        return None


def in_order_of_labels(item: Any) -> Any:
    """Text, or a factor with no declared order, as a factor in the order that its labels give. Else it is unchanged."""
    if np.ndim(item) != 1:
        return item
    values = pd.Series(item)
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(values.cat.categories if is_factor else values) != "string":
        return item
    labels = list(values.cat.categories if is_factor else values.dropna().unique())
    is_numbers = all(_NUMBER.fullmatch(label.strip()) for label in labels)
    if is_numbers or (is_factor and (values.cat.ordered or not contradicts_its_labels(labels))):
        return item
    codes, in_order = rank_waves(values)
    return pd.Categorical.from_codes(codes, list(in_order), ordered=True)


def doubts_about_spacing(item: Any) -> list[str]:
    """Named visits count as evenly spaced, though their names may give uneven times."""
    if not isinstance(getattr(item, "dtype", None), pd.CategoricalDtype):
        return []
    labels = list(item.dtype.categories)
    if not all(isinstance(label, str) for label in labels) or all(map(_NUMBER.fullmatch, labels)):
        return []
    times = _times_of([_REDCAP_ARM.sub("", label) for label in labels]) or []
    steps = np.diff([time[0] for time in times if isinstance(time, tuple) and np.isfinite(time[0])])
    steps = steps[steps > 0]
    if len(steps) < 2 or steps.max() < _UNEVEN * steps.min():
        return []
    return [
        f"The working correlation takes the waves ({listing(labels)}) as evenly spaced, one step apart. To use their "
        "times, give those as whole numbers. To keep even steps, give the number of the visit."
    ]


def contradicts_its_labels(labels: Sequence[str]) -> bool:
    """Whether the numbers and units in some labels put them in another order than the one given."""
    if all(map(str.isdecimal, labels)) and list(labels) == sorted(labels, key=int):
        return False
    numbered = [label for label in labels if _NUMBER.search(label)]
    return any(_order_of(part) not in (None, part) for part in (list(labels), numbered) if part)


def _order_of(labels: list[str]) -> list[str] | None:
    times = _times_of(labels)
    if times is None or len(set(times)) < len(times):
        return None
    return sorted(labels, key=dict(zip(labels, times, strict=True)).__getitem__)


def _times_of(labels: list[str]) -> list[Any] | None:
    """Something that sorts as the labels' times do, or None if those are not plain."""
    if all(map(_YEAR_AND_MONTH.fullmatch, labels)):
        return labels
    if (dates := read_dates(labels)) is not None:
        return dates
    texts = [" ".join(label.casefold().translate(_PLAIN_SIGNS).split()) for label in labels]
    numbered = [text for text in texts if _NUMBER.search(text)]
    times: dict[str, tuple[float, ...]] = {}
    if numbered:
        of_numbered = _in_one_form(numbered) or _in_units(numbered)
        if of_numbered is None or any(_BACKWARD.intersection(_words(text)) for text in numbered):
            return None
        times = {text: (time[0], 0, *time[1:]) for text, time in zip(numbered, of_numbered, strict=True)}
    names = _NAMED_TIMES if numbered else _NAMED_TIMES | _LATER_NAMES
    for text in set(texts) - set(numbered):
        name = " ".join(word for word in _words(text) if word not in ("visit", "assessment"))
        if name not in names:
            return None
        times[text] = names[name]
    return [times[text] for text in texts]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)


def _in_one_form(texts: list[str]) -> list[tuple[float, ...]] | None:
    """The numbers in labels that differ in nothing else, such as "visit 2" or "cycle 1 day 8"."""
    forms = {_NUMBER.sub("#", text).rstrip("s") for text in texts}
    numbers = [tuple(map(float, _NUMBER.findall(text))) for text in texts]
    # If every number has a hyphen before it, that may be a minus sign or a dash.
    if len(forms) > 1 or (len(texts) > 1 and all(min(each) < 0 for each in numbers)):
        return None
    is_same_either_way = sorted(numbers) == sorted(numbers, key=lambda each: each[::-1])
    return numbers if is_same_either_way or forms.pop().startswith(_NESTED) else None


def _in_units(texts: list[str]) -> list[tuple[float, ...]] | None:
    """The days in labels such as "6 months" and "year 1"."""
    has_dash = [bool(re.search(r"[a-z]-\d", text)) for text in texts]
    if any(has_dash) and not all(has_dash):  # beside "day 1", "day-7" may be before it or after
        return None
    days: list[tuple[float, ...]] = []
    for text in texts:
        numbers = _NUMBER.findall(text)
        words = [word for word in _words(text) if word not in _FILLERS]
        if len(numbers) != 1 or len(words) != 1 or words[0] not in _UNITS:
            return None
        days.append((round(float(numbers[0]) * _DAYS_IN[_UNITS[words[0]]], 6),))
    is_follow_up = [bool(_OTHER_CLOCK.intersection(_words(text))) for text in texts]
    of_follow_up = [day for day, is_one in zip(days, is_follow_up, strict=True) if is_one]
    of_others = [day for day, is_one in zip(days, is_follow_up, strict=True) if not is_one]
    if of_follow_up and of_others and min(of_follow_up) < max(of_others):
        return None
    return None if len(days) > 1 and max(days) < (0,) else days


class RankedWaves(NamedTuple):
    """The waves of a frame's rows, and how long each row's subject was due.

    Attributes:
        wave, labels: As `rank_waves` gives them.
        due_until: The place of the last wave, rounded down. It is NaN if that is missing, and -1 before the first wave.
    """

    wave: np.ndarray
    labels: tuple[str, ...]
    due_until: np.ndarray

    @property
    def is_late(self) -> np.ndarray:
        return np.asarray(self.wave > self.due_until)

    def among(self, rows: np.ndarray) -> "RankedWaves":
        """The same for some of the rows. A time that none of them has is no wave."""
        wave = self.wave[rows]
        due_until = self.due_until[rows]
        is_used = np.zeros(len(self.labels) + 1, dtype=bool)  # the last place is for a missing wave
        is_used[wave] = True
        used = np.flatnonzero(is_used[:-1])
        if len(used) < len(self.labels):
            wave = np.where(wave < 0, -1, np.searchsorted(used, wave))
            due_until = np.where(np.isnan(due_until), np.nan, np.searchsorted(used, due_until, side="right") - 1)
        return RankedWaves(wave, tuple(self.labels[k] for k in used), due_until)


def rank_with_last_wave(waves: pd.Series, last: pd.Series) -> RankedWaves:
    codes, labels = rank_waves(waves)
    of_last, limits = pd.factorize(last)
    row_of_wave = np.full(len(labels) + 1, -1)  # the last place is for a missing wave
    row_of_wave[codes[::-1]] = np.arange(len(codes))[::-1]
    examples = waves.iloc[row_of_wave[:-1]]
    _refuse_other_kind(examples, limits)
    kinds = {examples.dtype.kind, limits.dtype.kind}
    if kinds == {"m"}:
        # numpy brings two units to the finer one, where pandas refuses.
        of_waves, of_limits = (pd.TimedeltaIndex(each).to_numpy() for each in (examples, limits))
        places = list(np.searchsorted(of_waves, of_limits, side="right") - 1)
    elif kinds <= set("iuf"):  # times of death may all differ
        places = list(np.searchsorted(examples.to_numpy(float), limits.to_numpy(float), side="right") - 1)
    else:
        places = [_place_of(limit, examples, labels) for limit in limits]
    return RankedWaves(codes, labels, np.array([*places, np.nan])[of_last])


def _refuse_other_kind(waves: pd.Series, limits: pd.Index) -> None:
    """Text may spell any kind of time, and is judged where it is read."""
    of_waves, of_limits = (_KINDS.get(pd.api.types.infer_dtype(np.asarray(each))) for each in (waves, limits))
    if of_waves and of_limits and of_waves != of_limits and len(waves) and len(limits):
        raise SORError(f"waves holds {of_waves}, but last_wave holds {of_limits}. Give it in the same form as waves.")


def _place_of(limit: Any, examples: pd.Series, labels: tuple[str, ...]) -> int:
    """The last of the waves that is not after `limit`. `examples` has a value of each wave, in their order."""
    if isinstance(limit, str) and limit in labels:
        return labels.index(limit)
    values = examples.tolist()
    kind = pd.api.types.infer_dtype(values)
    try:
        is_ordered = isinstance(examples.dtype, pd.CategoricalDtype) and examples.cat.ordered
        # Numbers that do not rise, such as months that run into a new year, are only names.
        if is_ordered and (kind == "string" or values != sorted(values)):
            place = [level_label(level) for level in examples.cat.categories].index(level_label(limit))
            return int((examples.cat.codes <= place).sum()) - 1
        if kind == "string":
            return _place_among_labels(limit, labels)
        if kind.startswith("date"):
            return sum(pd.Timestamp(value) <= _as_date(limit) for value in values) - 1
        if kind.startswith(("period", "timedelta")):
            return sum(value <= limit for value in values) - 1
        return int(np.searchsorted(np.array(values, dtype=float), float(limit), side="right")) - 1
    except (KeyError, TypeError, ValueError):
        raise SORError(
            f"last_wave has {limit!r}, which has no place among the waves ({listing(labels, 6)}). Give it in the same "
            "form as waves, or give both as numbers."
        ) from None


def _as_date(limit: Any) -> pd.Timestamp:
    dates = read_dates([limit]) if isinstance(limit, str) else [limit]
    if dates is None or isinstance(limit, int | float | np.number):
        raise ValueError("it is not plainly a date")
    return pd.Timestamp(dates[0])


def _place_among_labels(limit: Any, labels: tuple[str, ...]) -> int:
    events = [_REDCAP_ARM.sub("", label) for label in labels]
    event = _REDCAP_ARM.sub("", level_label(limit).removesuffix(" 00:00:00"))
    if event in events:
        return events.index(event)
    times = _times_of([*events, event])
    if times is None:
        raise ValueError("its time is not plain")
    return sum(time <= times[-1] for time in times[:-1]) - 1
