"""When a recording starts: its name, its tags and its modification time, weighed against each other."""

import datetime as dt
from typing import NamedTuple

from ..base.times import EARLIEST_YEAR, LATEST, Recorded
from ..base.zones import DAY, Zone, as_if_utc
from .fields import offset_near
from .records import Doubt, Sighting, Stamp

_SAME, _SOON, _LATE = 2.5, 90.0, 1500.0
"""Seconds within which two clocks say the same, a file is usually written after its end, and an upload."""
# The share by which a recording's length may differ from the time that it took to write.
_MAX_CLOCK_DRIFT = 0.1
_GUESSED_RATE = 6
"""A recording whose rate is a guess may last this many times as long as it seems to."""


class Finding(NamedTuple):
    """Attributes:
    offset: The camera's seconds east of UTC, if the recording shows them.
    order: That of the stamp's date, if the recording settles it.
    uses_the_stamp: Its digits are a time.
    """

    seconds: float
    source: str
    doubt: Doubt | None = None
    offset: int | None = None
    order: str = ""
    uses_the_stamp: bool = False

    @property
    def start(self) -> Recorded | None:
        return Recorded(round(self.seconds, 3), self.source) if 0 <= self.seconds < LATEST else None


class _Option(NamedTuple):
    """One reading of a stamp."""

    seconds: float
    wall: dt.datetime
    order: str

    def taken(self, doubt: Doubt | None = None) -> Finding:
        if self.seconds < 0:  # An unset clock east of Greenwich. A file holds no time before 1970.
            return Finding(as_if_utc(self.wall), "path", doubt, 0, uses_the_stamp=True)
        return Finding(self.seconds, "path", doubt, _offset_of(self.wall), "" if doubt else self.order, True)


def weigh(seen: Sighting, stamp: Stamp | None, zone: Zone, is_ruled: bool = False) -> Finding:
    """``is_ruled`` says that the user has given the pattern or the zone, so that the name is believed."""
    if stamp and stamp.has_time_of_day:
        found = _by_name(seen, stamp, zone, is_ruled and not stamp.is_weak)
    else:
        found = _within(seen, stamp, zone) if stamp else _without_name(seen, zone)
    wall = zone.moment_at(min(max(found.seconds, 0), LATEST))
    is_unset = wall.year < EARLIEST_YEAR or (found.source == "path" and (wall.year, wall.month) == (2000, 1))
    return found._replace(doubt=Doubt.UNSET) if is_unset and not found.doubt else found


def _by_name(seen: Sighting, stamp: Stamp, zone: Zone, is_ruled: bool) -> Finding:
    options = _options(seen, stamp, zone)
    local = _options(seen, stamp, zone, is_local=True) if stamp.is_zone_a_guess else []
    tags = zone.readings(seen.tagged) if seen.tagged else []
    for readings in (options, local, _with_a_utc_date(options)):
        for option, tag in ((option, tag) for option in readings for tag in tags):
            if -_SAME <= tag - option.seconds < stamp.precision + _SAME:
                return option.taken() if is_ruled else option.taken()._replace(seconds=tag, source="tags")
        if fitting := [option for option in readings if _fits(seen, option.seconds, stamp.precision + _SOON)]:
            best = min(fitting, key=lambda one: abs(_lateness(seen, one.seconds)))
            # It may have started at any second of its minute.
            is_short = seen.duration + _SAME < stamp.precision
            if is_short and not is_ruled and _SAME < _lateness(seen, best.seconds) < stamp.precision:
                return best.taken()._replace(
                    seconds=seen.modified - seen.duration, source="modification time"
                )
            return best.taken()
    option, doubt = _likeliest(seen, options)
    if is_ruled:
        return option.taken(doubt)
    if witnessed := _by_tag_and_end(seen, option, zone):
        return witnessed
    if stamp.is_weak:
        is_of_that_day = abs(_lateness(seen, option.seconds)) < DAY or _lateness(seen, option.seconds) < 0
        return _without_name(seen, zone) if tags or is_of_that_day else option.taken(Doubt.WEAK)
    return option.taken(doubt or _disagreement(seen, option, tags))


def _options(seen: Sighting, stamp: Stamp, zone: Zone, is_local: bool = False) -> list[_Option]:
    walls = {order: wall.replace(tzinfo=None) if is_local else wall for order, wall in stamp.walls.items()}
    return [
        _Option(seconds - stamp.is_end * seen.duration, wall, order)
        for order, wall in walls.items()
        for seconds in zone.readings(wall)
    ]


def _with_a_utc_date(options: list[_Option]) -> list[_Option]:
    """Return the readings in which the date is that in UTC, and the time of day is local, as in Viseron."""
    shifted = (
        option._replace(seconds=option.seconds + days * DAY)
        for option in options
        for days in (-1, 1)
        if not option.wall.tzinfo
    )
    return [option for option in shifted if option.seconds // DAY == as_if_utc(option.wall) // DAY]


def _likeliest(seen: Sighting, options: list[_Option]) -> tuple[_Option, Doubt | None]:
    """Of readings that nothing confirms. No recording starts after its file was written."""
    possible = [one for one in options if one.seconds < seen.modified + _SOON] or options
    uploaded = [one for one in possible if 0 <= _lateness(seen, one.seconds) < _LATE]
    first, *others = sorted(uploaded or possible, key=lambda one: -one.wall.year)
    if any(one.wall != first.wall for one in others):
        return first, Doubt.ORDER
    return first, Doubt.REPEATED_HOUR if any(one.seconds != first.seconds for one in others) else None


def _by_tag_and_end(seen: Sighting, option: _Option, zone: Zone) -> Finding | None:
    """Together they outweigh the name, unless both may be the time at which the file was exported."""
    found = _without_name(seen, zone)
    if found.source != "tags" or not _fits(seen, found.seconds, _SOON):
        return None
    offset = offset_near(as_if_utc(option.wall) - found.seconds, _SAME)
    took_its_time = seen.duration > _SAME >= abs(_lateness(seen, found.seconds))
    if offset is not None:
        return found._replace(offset=offset, uses_the_stamp=True)
    return found if took_its_time or option.seconds > seen.modified else None


def _disagreement(seen: Sighting, option: _Option, tags: list[float]) -> Doubt | None:
    """A modification time that is merely later is a copy's."""
    late = _lateness(seen, option.seconds)
    if tags and not any(abs(tag - option.seconds - seen.duration) <= _SAME for tag in tags):
        is_a_zone_apart = not option.wall.tzinfo and offset_near(tags[0] - option.seconds, _SAME)
        return (
            Doubt.ZONE if is_a_zone_apart else Doubt.TAGS if abs(tags[0] - option.seconds) > _SOON else None
        )
    if not option.wall.tzinfo and offset_near(late - 10, 15):
        return Doubt.ZONE
    return Doubt.EARLY if seen.modified < option.seconds else None


def _within(seen: Sighting, stamp: Stamp, zone: Zone) -> Finding:
    """For a stamp that gives only the day or the hour."""
    found, options = _without_name(seen, zone), _options(seen, stamp, zone)
    for option in options:
        if (
            found.source != "tags"
            and abs(found.seconds - option.seconds) <= _SAME
            and option.wall.time() != dt.time()
        ):
            return option.taken()  # The first file of a folder that is named by its start.
        if -_SOON <= found.seconds - option.seconds < stamp.precision + _SOON:
            return found._replace(order=option.order)
    if found.source == "tags":
        return found
    option = _likeliest(seen, options)[0]
    if abs(found.seconds - option.seconds - DAY / 2) < DAY or option.seconds > seen.modified:
        return found._replace(doubt=Doubt.ZONE if option.seconds < seen.modified + DAY else Doubt.NO_TIME)
    return option.taken(Doubt.NO_TIME)


def _without_name(seen: Sighting, zone: Zone) -> Finding:
    """Many cameras write their local time into a tag that is meant for UTC."""
    if not seen.tagged:
        return by_modification(seen)
    stated = zone.readings(seen.tagged)
    local = zone.readings(seen.tagged.replace(tzinfo=None)) if seen.tagged.tzinfo is dt.UTC else []
    for readings in (stated, local):
        if fitting := [one for one in readings if _fits(seen, one, _SOON)]:
            best = min(fitting, key=lambda one: abs(_lateness(seen, one)))
            return Finding(best, "tags", None, _offset_of(seen.tagged))
    return Finding(stated[0], "tags", Doubt.REPEATED_HOUR if stated[1:] else None, _offset_of(seen.tagged))


def by_modification(seen: Sighting) -> Finding:
    """Return the start that the modification time gives, which is taken for the recording's end."""
    return Finding(max(seen.modified - seen.duration, 0.0), "modification time")


def has_false_jump(seen: Sighting, finding: Finding) -> bool:
    """Whether the timestamps jump ahead, and the file was written just when it would end without that."""
    if not seen.jumped or finding.source == "modification time":
        return False
    recorded = seen.duration - seen.jumped
    written_after = seen.modified - finding.seconds
    tolerance = min(_SAME + _MAX_CLOCK_DRIFT * recorded, seen.jumped / 2)
    return written_after > _SAME and abs(written_after - recorded) <= tolerance


def _offset_of(wall: dt.datetime) -> int | None:
    return int(offset.total_seconds()) if (offset := wall.utcoffset()) else None


def _lateness(seen: Sighting, start: float) -> float:
    """Of the modification time, after the end."""
    return seen.modified - start - seen.duration


def _fits(seen: Sighting, start: float, slack: float) -> bool:
    """Some recorders set the modification time to the start."""
    longest = seen.duration * (_GUESSED_RATE if seen.is_rate_a_guess else 1)
    return start - _SOON <= seen.modified <= start + max(seen.duration, min(longest, _LATE)) + slack
