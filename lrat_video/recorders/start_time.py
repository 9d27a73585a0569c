"""When a recording starts: its name, its tags and its modification time, weighed against each other."""

import datetime as dt
from typing import NamedTuple

from ..base.times import EARLIEST_YEAR, MAX_EPOCH_SECONDS, SECONDS_PER_DAY, StartTime, TimeZone, as_if_utc
from .date_fields import nearest_zone_offset
from .records import Doubt, FileMetadata, PathTime

_SAME, _SOON, _LATE = 2.5, 90.0, 1500.0
"""Seconds within which two clocks say the same, a file is usually written after its end, and an upload."""
# The share by which a recording's length may differ from the time that it took to write.
_MAX_CLOCK_DRIFT = 0.1
_GUESSED_RATE = 6
"""A recording whose rate is a guess may last this many times as long as it seems to."""


class StartEstimate(NamedTuple):
    """Attributes:
    offset: The camera's seconds east of UTC, if the recording shows them.
    order: That of the stamp's date, if the recording settles it.
    uses_the_stamp: Its digits are a time.
    """

    seconds: float
    source: str
    doubt: Doubt | None = None
    utc_offset: int | None = None
    date_order: str = ""
    uses_path_time: bool = False

    @property
    def start(self) -> StartTime | None:
        return (
            StartTime(round(self.seconds, 3), self.source) if 0 <= self.seconds < MAX_EPOCH_SECONDS else None
        )


class _StartCandidate(NamedTuple):
    """One reading of a stamp."""

    seconds: float
    wall: dt.datetime
    order: str

    def taken(self, doubt: Doubt | None = None) -> StartEstimate:
        if self.seconds < 0:  # An unset clock east of Greenwich. A file holds no time before 1970.
            return StartEstimate(as_if_utc(self.wall), "path", doubt, 0, uses_path_time=True)
        return StartEstimate(
            self.seconds, "path", doubt, _offset_of(self.wall), "" if doubt else self.order, True
        )


def estimate_start(
    seen: FileMetadata, stamp: PathTime | None, zone: TimeZone, is_ruled: bool = False
) -> StartEstimate:
    """``is_ruled`` says that the user has given the pattern or the zone, so that the name is believed."""
    if stamp and stamp.has_time_of_day:
        found = _by_name(seen, stamp, zone, is_ruled and not stamp.is_weak)
    else:
        found = _within(seen, stamp, zone) if stamp else _without_name(seen, zone)
    wall = zone.datetime_at(min(max(found.seconds, 0), MAX_EPOCH_SECONDS))
    is_unset = wall.year < EARLIEST_YEAR or (found.source == "path" and (wall.year, wall.month) == (2000, 1))
    return found._replace(doubt=Doubt.UNSET) if is_unset and not found.doubt else found


def _by_name(seen: FileMetadata, stamp: PathTime, zone: TimeZone, is_ruled: bool) -> StartEstimate:
    options = _options(seen, stamp, zone)
    local = _options(seen, stamp, zone, is_local=True) if stamp.is_zone_a_guess else []
    tags = zone.epoch_candidates(seen.tagged_time) if seen.tagged_time else []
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
        is_of_that_day = (
            abs(_lateness(seen, option.seconds)) < SECONDS_PER_DAY or _lateness(seen, option.seconds) < 0
        )
        return _without_name(seen, zone) if tags or is_of_that_day else option.taken(Doubt.WEAK)
    return option.taken(doubt or _disagreement(seen, option, tags))


def _options(
    seen: FileMetadata, stamp: PathTime, zone: TimeZone, is_local: bool = False
) -> list[_StartCandidate]:
    walls = {
        order: wall.replace(tzinfo=None) if is_local else wall for order, wall in stamp.wall_times.items()
    }
    return [
        _StartCandidate(seconds - stamp.is_end * seen.duration, wall, order)
        for order, wall in walls.items()
        for seconds in zone.epoch_candidates(wall)
    ]


def _with_a_utc_date(options: list[_StartCandidate]) -> list[_StartCandidate]:
    """Return the readings in which the date is that in UTC, and the time of day is local, as in Viseron."""
    shifted = (
        option._replace(seconds=option.seconds + days * SECONDS_PER_DAY)
        for option in options
        for days in (-1, 1)
        if not option.wall.tzinfo
    )
    return [
        option
        for option in shifted
        if option.seconds // SECONDS_PER_DAY == as_if_utc(option.wall) // SECONDS_PER_DAY
    ]


def _likeliest(seen: FileMetadata, options: list[_StartCandidate]) -> tuple[_StartCandidate, Doubt | None]:
    """Of readings that nothing confirms. No recording starts after its file was written."""
    possible = [one for one in options if one.seconds < seen.modified + _SOON] or options
    uploaded = [one for one in possible if 0 <= _lateness(seen, one.seconds) < _LATE]
    first, *others = sorted(uploaded or possible, key=lambda one: -one.wall.year)
    if any(one.wall != first.wall for one in others):
        return first, Doubt.ORDER
    return first, Doubt.REPEATED_HOUR if any(one.seconds != first.seconds for one in others) else None


def _by_tag_and_end(seen: FileMetadata, option: _StartCandidate, zone: TimeZone) -> StartEstimate | None:
    """Together they outweigh the name, unless both may be the time at which the file was exported."""
    found = _without_name(seen, zone)
    if found.source != "tags" or not _fits(seen, found.seconds, _SOON):
        return None
    offset = nearest_zone_offset(as_if_utc(option.wall) - found.seconds, _SAME)
    took_its_time = seen.duration > _SAME >= abs(_lateness(seen, found.seconds))
    if offset is not None:
        return found._replace(utc_offset=offset, uses_path_time=True)
    return found if took_its_time or option.seconds > seen.modified else None


def _disagreement(seen: FileMetadata, option: _StartCandidate, tags: list[float]) -> Doubt | None:
    """A modification time that is merely later is a copy's."""
    late = _lateness(seen, option.seconds)
    if tags and not any(abs(tag - option.seconds - seen.duration) <= _SAME for tag in tags):
        is_a_zone_apart = not option.wall.tzinfo and nearest_zone_offset(tags[0] - option.seconds, _SAME)
        return (
            Doubt.ZONE if is_a_zone_apart else Doubt.TAGS if abs(tags[0] - option.seconds) > _SOON else None
        )
    if not option.wall.tzinfo and nearest_zone_offset(late - 10, 15):
        return Doubt.ZONE
    return Doubt.EARLY if seen.modified < option.seconds else None


def _within(seen: FileMetadata, stamp: PathTime, zone: TimeZone) -> StartEstimate:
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
            return found._replace(date_order=option.order)
    if found.source == "tags":
        return found
    option = _likeliest(seen, options)[0]
    if (
        abs(found.seconds - option.seconds - SECONDS_PER_DAY / 2) < SECONDS_PER_DAY
        or option.seconds > seen.modified
    ):
        return found._replace(
            doubt=Doubt.ZONE if option.seconds < seen.modified + SECONDS_PER_DAY else Doubt.NO_TIME
        )
    return option.taken(Doubt.NO_TIME)


def _without_name(seen: FileMetadata, zone: TimeZone) -> StartEstimate:
    """Many cameras write their local time into a tag that is meant for UTC."""
    if not seen.tagged_time:
        return start_from_mtime(seen)
    stated = zone.epoch_candidates(seen.tagged_time)
    local = (
        zone.epoch_candidates(seen.tagged_time.replace(tzinfo=None))
        if seen.tagged_time.tzinfo is dt.UTC
        else []
    )
    for readings in (stated, local):
        if fitting := [one for one in readings if _fits(seen, one, _SOON)]:
            best = min(fitting, key=lambda one: abs(_lateness(seen, one)))
            return StartEstimate(best, "tags", None, _offset_of(seen.tagged_time))
    return StartEstimate(
        stated[0], "tags", Doubt.REPEATED_HOUR if stated[1:] else None, _offset_of(seen.tagged_time)
    )


def start_from_mtime(seen: FileMetadata) -> StartEstimate:
    """Return the start that the modification time gives, which is taken for the recording's end."""
    return StartEstimate(max(seen.modified - seen.duration, 0.0), "modification time")


def has_false_jump(seen: FileMetadata, finding: StartEstimate) -> bool:
    """Whether the timestamps jump ahead, and the file was written just when it would end without that."""
    if not seen.jumped_seconds or finding.source == "modification time":
        return False
    recorded = seen.duration - seen.jumped_seconds
    written_after = seen.modified - finding.seconds
    tolerance = min(_SAME + _MAX_CLOCK_DRIFT * recorded, seen.jumped_seconds / 2)
    return written_after > _SAME and abs(written_after - recorded) <= tolerance


def _offset_of(wall: dt.datetime) -> int | None:
    return int(offset.total_seconds()) if (offset := wall.utcoffset()) else None


def _lateness(seen: FileMetadata, start: float) -> float:
    """Of the modification time, after the end."""
    return seen.modified - start - seen.duration


def _fits(seen: FileMetadata, start: float, slack: float) -> bool:
    """Some recorders set the modification time to the start."""
    longest = seen.duration * (_GUESSED_RATE if seen.is_rate_a_guess else 1)
    return start - _SOON <= seen.modified <= start + max(seen.duration, min(longest, _LATE)) + slack
