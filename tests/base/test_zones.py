"""A zone's table reads times as the system does, and a period follows the camera's clocks."""

import datetime as dt

import pytest

from lrat_video.base.times import Period, local_zone, parse_zone

NEW_YORK = "EST5EDT,M3.2.0,M11.1.0"
BERLIN = "CET-1CEST,M3.5.0,M10.5.0/3"
LORD_HOWE = "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0"


@pytest.mark.parametrize("name", [NEW_YORK, BERLIN, LORD_HOWE, "IST-5:30"])
def test_across_both_changes_of_the_clocks(set_zone, name):
    days = [(3, 10), (3, 31), (4, 7), (7, 1), (10, 6), (10, 27), (11, 3)]
    walls = [dt.datetime(2024, *day) + dt.timedelta(minutes=15 * k) for day in days for k in range(20)]
    set_zone(name)
    zone = local_zone()
    for wall in walls:
        first = wall.timestamp()
        second = wall.replace(fold=1).timestamp()
        assert zone.epoch_candidates(wall) == ([first, second] if second > first else [first])
        assert (
            zone.datetime_at(first).isoformat() == dt.datetime.fromtimestamp(first).astimezone().isoformat()
        )


def hours(period, start, duration):
    """Return a period's windows in a Berlin recording of ``duration`` hours, in hours from its start."""
    windows = period.windows(
        dt.datetime.fromisoformat(start).timestamp(), 3600 * duration, parse_zone("Europe/Berlin")
    )
    return [(a / 3600, b / 3600) for a, b in windows]


def test_a_time_of_day_in_the_repeated_hour_is_found_twice():
    period = Period(dt.time(2, 15), dt.time(2, 30))
    assert hours(period, "2024-10-27T00:00+02:00", 6) == [(2.25, 2.5), (3.25, 3.5)]
    assert hours(period, "2024-03-31T00:00+01:00", 6) == []


def test_a_day_has_its_own_length():
    for day, start, length in (
        ("2024-10-27", "2024-10-26T23:00+02:00", 25),
        ("2024-03-31", "2024-03-30T23:00+01:00", 23),
    ):
        windows = hours(Period(*[dt.date.fromisoformat(day)] * 2), start, 30)
        assert (windows[0][0], windows[-1][1]) == (1, 1 + length)


def test_a_day_has_nothing_of_a_clip_that_starts_at_its_end():
    assert hours(Period(until=dt.date(2024, 3, 5)), "2024-03-06T00:00+01:00", 1) == []
    assert hours(Period(dt.time(0), dt.time(0)), "2024-03-06T00:00+01:00", 1) == [(0, 0)]
