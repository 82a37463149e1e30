"""Dates as people type them."""

from datetime import datetime, timedelta

import pytest

from pysor.data.dates import read_dates

YEAR = [datetime(2020, 1, 1) + timedelta(day) for day in range(366)]
FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%d %B %Y", "%B %d, %Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m.%d.%Y", "%d-%m-%Y"]
FORMS += ["%d%b%Y", "%d-%b-%Y", "%b. %d %Y", "%Y-%b-%d", "%A, %B %d, %Y", "%d. %m. %Y"]


@pytest.mark.parametrize("form", FORMS)
def test_every_day_of_a_year_is_read_back(form):
    assert read_dates(day.strftime(form) for day in YEAR) == YEAR


@pytest.mark.parametrize("clock", ["T%H:%M:%S", " %H:%M", " %I:%M %p", ":%H:%M:%S"])
def test_every_hour_of_a_day_is_read_back(clock):
    hours = [datetime(2021, 5, 3, hour, 30) for hour in range(24)]
    assert read_dates(hour.strftime("%Y-%m-%d" + clock) for hour in hours) == hours


def test_plain_forms_may_share_a_column():
    labels = ["2021/5/3", "3 May 2021", " May 3,  2021", "03.05.2021", "03MAY2021", "3rd of May, 2021"]
    assert read_dates(labels) == [datetime(2021, 5, 3)] * len(labels)
    assert read_dates(["5/5/2021"]) == [datetime(2021, 5, 5)]


@pytest.mark.parametrize(
    "labels",
    [
        ["03/05/2021", "04/06/2021"],
        ["03-05-2021", "2021-12-25"],
        ["03/05/2021", "25.12.2021"],
        ["25/12/2021", "12/25/2021"],
        ["03.05.2021", "12/25/2021"],
        ["3 May 0021"],
        ["2021-05-03 13:00 am"],
        ["25/12/21"],
        ["3-May-21"],
        ["31 February 2021"],
        ["May 32021"],
        ["May 2021"],
        ["20210503"],
        ["2021-05-03", "baseline"],
        ["2021-05-03 10:00+02:00"],
    ],
)
def test_nothing_is_guessed(labels):
    assert read_dates(labels) is None
