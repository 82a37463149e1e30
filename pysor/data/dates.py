"""Dates as people type them."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

# The calendar module would give these in the language of the user's locale.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number for number, name in enumerate(_MONTHS.split(), 1) for spelling in (name, name[:3], name[:4])
}
_YEAR = r"(?P<year>[1-9]\d{3})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})"
_GAP = r"[-/., ]{0,2}"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_CLOCK = r"(?:(?:,? |[t:])(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?z?)?"
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK)
    for form in (
        rf"{_YEAR}[-/.] ?(?P<month>\d\d?)[-/.] ?{_DAY}",  # 2021/05/03
        rf"{_YEAR}{_GAP}{_MONTH_NAME}{_GAP}{_DAY}",  # 2021-May-03
        rf"{_DAY}(?: of)?{_GAP}{_MONTH_NAME}{_GAP}{_YEAR}",  # 3 May 2021, 03MAY2021
        rf"{_MONTH_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",  # May 3, 2021
        rf"(?P<left>\d\d?)(?P<mark>[-/.]) ?(?P<right>\d\d?)(?P=mark) ?{_YEAR}",  # 25/12/2021, 12/25/2021
    )
]
_SHORT_FORMS = re.compile(rf"(?:\d\d?[-/.]\d\d?[-/.]|\d\d?[- ]?{_MONTH_NAME}[- ]?)\d\d")  # 31.1.24, 31JAN24
_ANY_CLOCK = re.compile(r"(?<=\d)[t :]\d\d?:\d\d.*")


def looks_like_date(label: str) -> bool:
    """Whether a label has the form of a date, even if its meaning is not plain."""
    text = _ANY_CLOCK.sub("", label.lower())
    return any(form.fullmatch(text) for form in (*_FORMS, _SHORT_FORMS))


def read_dates(labels: Iterable[str]) -> list[datetime] | None:
    """The date of each label of one column, or None unless all are dates whose meaning is plain.

    03/05/2021 is read only if a label such as 25/12/2021 shows the column's order of day and month.
    03.05.2021 has the day first, as is the custom with full stops, unless some label has the month first.
    A year needs its four digits, since 03/05/21 shows neither its century nor which number is the year.
    """
    all_parts = []
    for label in labels:
        text = " ".join(label.lower().split())
        found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
        if found is None:
            return None
        all_parts.append(found.groupdict(""))
    # Those who type different marks may also follow different customs, so each mark must show its order.
    day_first = {mark: _is_day_first(all_parts, mark) for mark in "-/."}
    if False not in day_first.values():
        day_first["."] = True
    dates = []
    for parts in all_parts:
        if "mark" in parts:
            if day_first[parts["mark"]] is None:
                return None
            parts["day"] = parts["left" if day_first[parts["mark"]] else "right"]
            parts["month"] = parts["right" if day_first[parts["mark"]] else "left"]
        try:
            dates.append(_date(parts))
        except ValueError:  # 31 February, or a column that has both orders
            return None
    return dates


def _is_day_first(all_parts: list[dict[str, str]], mark: str) -> bool | None:
    """Whether the day comes before the month in the dates that have this mark, or None if nothing shows it."""
    all_parts = [parts for parts in all_parts if parts.get("mark") == mark]
    if any(int(parts["right"]) > 12 for parts in all_parts):
        return False
    if any(int(parts["left"]) > 12 for parts in all_parts):
        return True
    return True if all(int(parts["left"]) == int(parts["right"]) for parts in all_parts) else None


def _date(parts: dict[str, str]) -> datetime:
    month = _MONTH_NUMBERS.get(parts["month"]) or int(parts["month"])
    hour = int(parts["hour"] or 0)
    if parts["half"] == "am" and hour > 12:
        raise ValueError("a morning has no such hour")
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    minute = datetime(int(parts["year"]), month, int(parts["day"]), hour, int(parts["minute"] or 0))
    return minute + timedelta(seconds=float(parts["second"] or 0))
