"""A zone that is carried to another machine reads times as the one that it came from."""

import datetime as dt

import pytest

from lrat_video.base.times import iso
from lrat_video.base.workers import Workers
from lrat_video.base.zones import Zone, seconds_of

NEW_YORK, BERLIN = "EST5EDT,M3.2.0,M11.1.0", "CET-1CEST,M3.5.0,M10.5.0/3"
LORD_HOWE = "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0"


@pytest.mark.parametrize("name", [NEW_YORK, BERLIN, LORD_HOWE, "IST-5:30"])
def test_across_both_changes_of_the_clocks(set_zone, name):
    days = [(3, 10), (3, 31), (4, 7), (7, 1), (10, 6), (10, 27), (11, 3)]
    walls = [dt.datetime(2024, *day) + dt.timedelta(minutes=15 * k) for day in days for k in range(20)]
    set_zone(name)
    zone, wanted = Zone.here(), [(one.timestamp(), iso(one.timestamp())) for one in walls]
    set_zone("UTC0")
    with zone.in_force():
        assert [(seconds_of(one), iso(seconds_of(one))) for one in walls] == wanted
        with Workers(2) as workers:
            assert workers.map(seconds_of, walls) == [seconds for seconds, _ in wanted]
    assert iso(seconds_of(walls[0])) == "2024-03-10T00:00:00Z"
