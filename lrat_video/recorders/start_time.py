"""Estimate when one recording starts, by weighing its path, its tags and its modification time.

``analysis.py`` calls ``estimate_start`` once the path is parsed. The start is what two of the three sources
agree on, where the modification time stands for the recording's end. Failing that, it is the path's time,
then that of the tags, then the modification time, and the estimate may carry a ``Doubt``. There are three
exceptions:

* With ``--zone``, or a matching ``--names``, a path's exact time wins even against both other sources.
* A path's time also wins against both if they may just tell when the file was exported.
* A path comes last if it has only the day or the hour, or is *weak*: its digits may be no time at all.

``has_false_jump`` then tells by the estimate whether a leap in the file's timestamps took no real time.

A *wall time* is what a clock shows. A path's time gives several *candidates* for the start if the order of
its day and month is open, or if it is in the hour that repeats in autumn. All other times here are in seconds
since 1970. A start's *write delay* is how long after the recording's end its file would have been modified.
"""

import datetime as dt
from itertools import product
from typing import NamedTuple

from ..base.times import EARLIEST_YEAR, MAX_EPOCH_SECONDS, SECONDS_PER_DAY, StartTime, TimeZone, as_if_utc
from .date_fields import nearest_zone_offset
from .records import Doubt, FileMetadata, PathTime

# Two clocks that differ by at most this many seconds say the same.
_CLOCK_TOLERANCE = 2.5
# A file is usually written within this many seconds of its recording's end.
_MAX_WRITE_DELAY = 90.0
# A file that is uploaded arrives within this many seconds of its recording's end.
_MAX_UPLOAD_DELAY = 1500.0
# A write delay may really be a zone's offset. To test that, this many seconds of true delay are subtracted.
_TYPICAL_WRITE_DELAY = 10
# What is left must then be within this many seconds of some zone's offset.
_TYPICAL_WRITE_DELAY_TOLERANCE = 15
# The share by which a recording's length may differ from the time that it took to write.
_MAX_CLOCK_DRIFT = 0.1
# A recording whose frame rate is a guess may last this many times as long as it seems to.
_MAX_GUESSED_RATE_STRETCH = 6
# A path with this year and month is taken to come from a clock that was never set.
_UNSET_CLOCK_MONTH = (2000, 1)


class StartEstimate(NamedTuple):
    """When a recording is thought to start, and on what evidence.

    Attributes:
        seconds: Since 1970.
        source: "path", "tags" or "modification time".
        doubt: What the user is to be warned of, if anything.
        utc_offset: The camera's seconds east of UTC, if the recording shows them.
        date_order: The key of the right reading in ``PathTime.wall_times``, if the recording settles it.
        uses_path_time: The path's digits gave or matched the start. A day that only fits it does not count.
    """

    seconds: float
    source: str
    doubt: Doubt | None = None
    utc_offset: int | None = None
    date_order: str = ""
    uses_path_time: bool = False

    @property
    def start(self) -> StartTime | None:
        """The start to the millisecond, or None if it is outside the range that a file can store."""
        if not 0 <= self.seconds < MAX_EPOCH_SECONDS:
            return None
        return StartTime(round(self.seconds, 3), self.source)


class _StartCandidate(NamedTuple):
    """A start that the path's time may stand for, with the item of ``PathTime.wall_times`` that gave it."""

    seconds: float
    wall_time: dt.datetime
    date_order: str

    def to_estimate(self, doubt: Doubt | None = None) -> StartEstimate:
        """Return the estimate that accepts this candidate. A doubtful one settles no date order."""
        if self.seconds < 0:  # An unset clock east of Greenwich. A file holds no time before 1970.
            return StartEstimate(as_if_utc(self.wall_time), "path", doubt, utc_offset=0, uses_path_time=True)
        return StartEstimate(
            seconds=self.seconds,
            source="path",
            doubt=doubt,
            utc_offset=_stated_offset(self.wall_time),
            date_order="" if doubt else self.date_order,
            uses_path_time=True,
        )


def estimate_start(
    metadata: FileMetadata, path_time: PathTime | None, zone: TimeZone, trust_path: bool = False
) -> StartEstimate:
    """Return the likeliest start of a recording. Times without a zone are read in ``zone``.

    ``trust_path`` says that the user has given the pattern or the zone, so the path overrules the tags,
    if its time is exact to the minute and not weak.
    """
    if not path_time:
        estimate = _estimate_without_path(metadata, zone)
    elif path_time.has_time_of_day:
        estimate = _estimate_from_exact_path(metadata, path_time, zone, trust_path and not path_time.is_weak)
    else:
        estimate = _estimate_from_coarse_path(metadata, path_time, zone)

    wall_time = zone.datetime_at(min(max(estimate.seconds, 0), MAX_EPOCH_SECONDS))
    is_clock_unset = wall_time.year < EARLIEST_YEAR or (
        estimate.source == "path" and (wall_time.year, wall_time.month) == _UNSET_CLOCK_MONTH
    )
    return estimate._replace(doubt=Doubt.UNSET) if is_clock_unset and not estimate.doubt else estimate


def start_from_mtime(metadata: FileMetadata) -> StartEstimate:
    """Return the start that the modification time gives, which is taken for the recording's end."""
    return StartEstimate(max(metadata.modified - metadata.duration, 0.0), "modification time")


def has_false_jump(metadata: FileMetadata, estimate: StartEstimate) -> bool:
    """Whether the file's timestamps jump ahead, although no real time passed.

    That shows if the file was modified just when the recording would have ended without the jump.
    """
    if not metadata.jumped_seconds or estimate.source == "modification time":
        return False
    recorded = metadata.duration - metadata.jumped_seconds
    written_after = metadata.modified - estimate.seconds
    tolerance = min(_CLOCK_TOLERANCE + _MAX_CLOCK_DRIFT * recorded, metadata.jumped_seconds / 2)
    return written_after > _CLOCK_TOLERANCE and abs(written_after - recorded) <= tolerance


def _estimate_from_exact_path(
    metadata: FileMetadata, path_time: PathTime, zone: TimeZone, trust_path: bool
) -> StartEstimate:
    """Estimate the start of a recording whose path has the time to the minute or better."""
    candidates = _start_candidates(metadata, path_time, zone)
    as_local = (
        _start_candidates(metadata, path_time, zone, as_local=True) if path_time.is_zone_a_guess else []
    )
    tag_times = zone.epoch_candidates(metadata.tagged_time) if metadata.tagged_time else []

    # Look for a candidate that a second source confirms.
    for group in (candidates, as_local, _candidates_with_utc_date(candidates)):
        if confirmed := _confirm_candidate(metadata, group, tag_times, path_time.precision, trust_path):
            return confirmed

    candidate, doubt = _likeliest_candidate(metadata, candidates)
    if trust_path:
        return candidate.to_estimate(doubt)
    if overruling := _overrule_by_tags_and_mtime(metadata, candidate, zone):
        return overruling
    if path_time.is_weak:
        # Weak digits are used only if there are no tags, and the file was modified a day or more later.
        if tag_times or _write_delay(metadata, candidate.seconds) < SECONDS_PER_DAY:
            return _estimate_without_path(metadata, zone)
        return candidate.to_estimate(Doubt.WEAK)
    return candidate.to_estimate(doubt or _doubt_from_disagreement(metadata, candidate, tag_times))


def _confirm_candidate(
    metadata: FileMetadata,
    candidates: list[_StartCandidate],
    tag_times: list[float],
    precision: int,
    trust_path: bool,
) -> StartEstimate | None:
    """Return the start of a candidate that the tags or the modification time agree with, or None.

    Unless ``trust_path`` is set, the source that agrees may supply the exact second.
    """
    for candidate, tag_time in product(candidates, tag_times):
        if -_CLOCK_TOLERANCE <= tag_time - candidate.seconds < precision + _CLOCK_TOLERANCE:
            estimate = candidate.to_estimate()
            return estimate if trust_path else estimate._replace(seconds=tag_time, source="tags")

    fitting = [
        candidate
        for candidate in candidates
        if _fits_mtime(metadata, candidate.seconds, precision + _MAX_WRITE_DELAY)
    ]
    if not fitting:
        return None
    best = min(fitting, key=lambda candidate: abs(_write_delay(metadata, candidate.seconds)))

    # A short recording whose path has no seconds may have started at any second of that minute.
    is_short = metadata.duration + _CLOCK_TOLERANCE < precision
    if is_short and not trust_path and _CLOCK_TOLERANCE < _write_delay(metadata, best.seconds) < precision:
        start = metadata.modified - metadata.duration
        return best.to_estimate()._replace(seconds=start, source="modification time")
    return best.to_estimate()


def _start_candidates(
    metadata: FileMetadata, path_time: PathTime, zone: TimeZone, as_local: bool = False
) -> list[_StartCandidate]:
    """Return every start that the path's time may stand for. ``as_local`` ignores the zone that it states."""
    candidates = []
    for date_order, wall_time in path_time.wall_times.items():
        if as_local:
            wall_time = wall_time.replace(tzinfo=None)
        for seconds in zone.epoch_candidates(wall_time):
            start = seconds - metadata.duration if path_time.is_end else seconds
            candidates.append(_StartCandidate(start, wall_time, date_order))
    return candidates


def _candidates_with_utc_date(candidates: list[_StartCandidate]) -> list[_StartCandidate]:
    """Return the candidates, a day earlier or later, for a path with a UTC date and a local time of day.

    The recorder Viseron writes such paths.
    """
    shifted = (
        candidate._replace(seconds=candidate.seconds + days * SECONDS_PER_DAY)
        for candidate in candidates
        for days in (-1, 1)
        if not candidate.wall_time.tzinfo
    )
    return [
        candidate
        for candidate in shifted
        if candidate.seconds // SECONDS_PER_DAY == as_if_utc(candidate.wall_time) // SECONDS_PER_DAY
    ]


def _likeliest_candidate(
    metadata: FileMetadata, candidates: list[_StartCandidate]
) -> tuple[_StartCandidate, Doubt | None]:
    """Choose among candidates that nothing confirms. Return the choice, and a doubt if others remain.

    No recording starts after its file was written. Of the rest, those that ended just before an upload are
    preferred, and then the latest year.
    """
    latest_start = metadata.modified + _MAX_WRITE_DELAY
    possible = [candidate for candidate in candidates if candidate.seconds < latest_start] or candidates
    uploaded = [
        candidate
        for candidate in possible
        if 0 <= _write_delay(metadata, candidate.seconds) < _MAX_UPLOAD_DELAY
    ]
    best, *others = sorted(uploaded or possible, key=lambda candidate: -candidate.wall_time.year)
    if any(other.wall_time != best.wall_time for other in others):
        return best, Doubt.ORDER
    if any(other.seconds != best.seconds for other in others):
        return best, Doubt.REPEATED_HOUR
    return best, None


def _overrule_by_tags_and_mtime(
    metadata: FileMetadata, candidate: _StartCandidate, zone: TimeZone
) -> StartEstimate | None:
    """Return the start on which the tags and the modification time agree against the path, or None.

    Together they outweigh the path, unless both may be the time at which the file was exported.
    """
    estimate = _estimate_without_path(metadata, zone)
    if estimate.source != "tags" or not _fits_mtime(metadata, estimate.seconds, _MAX_WRITE_DELAY):
        return None

    # The path may give the same moment in another zone, which is then the camera's.
    offset = nearest_zone_offset(as_if_utc(candidate.wall_time) - estimate.seconds, _CLOCK_TOLERANCE)
    if offset is not None:
        return estimate._replace(utc_offset=offset, uses_path_time=True)

    # A file that took as long to write as it lasts was recorded, not exported.
    ends_at_mtime = abs(_write_delay(metadata, estimate.seconds)) <= _CLOCK_TOLERANCE
    was_written_live = metadata.duration > _CLOCK_TOLERANCE and ends_at_mtime
    return estimate if was_written_live or candidate.seconds > metadata.modified else None


def _doubt_from_disagreement(
    metadata: FileMetadata, candidate: _StartCandidate, tag_times: list[float]
) -> Doubt | None:
    """Return the doubt that the other sources cast on the path's time, if any.

    Tags that give the recording's end cast none. Nor does a modification time that is merely later, as
    that is a copy's. But if the path states no zone, a difference that looks like a zone's offset other
    than 0 gives ``Doubt.ZONE``.
    """
    is_zone_unstated = not candidate.wall_time.tzinfo
    tags_give_the_end = any(
        abs(tag_time - candidate.seconds - metadata.duration) <= _CLOCK_TOLERANCE for tag_time in tag_times
    )
    if tag_times and not tags_give_the_end:
        difference = tag_times[0] - candidate.seconds
        if is_zone_unstated and nearest_zone_offset(difference, _CLOCK_TOLERANCE):
            return Doubt.ZONE
        return Doubt.TAGS if abs(difference) > _MAX_WRITE_DELAY else None

    unexplained_delay = _write_delay(metadata, candidate.seconds) - _TYPICAL_WRITE_DELAY
    if is_zone_unstated and nearest_zone_offset(unexplained_delay, _TYPICAL_WRITE_DELAY_TOLERANCE):
        return Doubt.ZONE
    return Doubt.EARLY if metadata.modified < candidate.seconds else None


def _estimate_from_coarse_path(metadata: FileMetadata, path_time: PathTime, zone: TimeZone) -> StartEstimate:
    """Estimate the start of a recording whose path gives only the day or the hour.

    The tags or the modification time give the start, and the path only checks it. The path's own time is
    taken in two cases, both without tags: if the start by the modification time all but equals it, or is so
    much later that the file must have been copied.
    """
    estimate = _estimate_without_path(metadata, zone)
    candidates = _start_candidates(metadata, path_time, zone)
    for candidate in candidates:
        seconds_after = estimate.seconds - candidate.seconds
        is_midnight = candidate.wall_time.time() == dt.time()
        if estimate.source != "tags" and abs(seconds_after) <= _CLOCK_TOLERANCE and not is_midnight:
            return candidate.to_estimate()  # The first file of a folder that is named by its start.
        if -_MAX_WRITE_DELAY <= seconds_after < path_time.precision + _MAX_WRITE_DELAY:
            return estimate._replace(date_order=candidate.date_order)
    if estimate.source == "tags":
        return estimate

    # The modification time does not fit the path. It still gives the start if it is before the path's time,
    # and so is no copy's, or is *near*: from half a day before that time to a day and a half after it.
    candidate, _ = _likeliest_candidate(metadata, candidates)
    is_near = abs(estimate.seconds - candidate.seconds - SECONDS_PER_DAY / 2) < SECONDS_PER_DAY
    if is_near or candidate.seconds > metadata.modified:
        zone_may_explain_it = candidate.seconds < metadata.modified + SECONDS_PER_DAY
        return estimate._replace(doubt=Doubt.ZONE if zone_may_explain_it else Doubt.NO_TIME)
    return candidate.to_estimate(Doubt.NO_TIME)


def _estimate_without_path(metadata: FileMetadata, zone: TimeZone) -> StartEstimate:
    """Estimate the start from the tags, or if there are none, from the modification time.

    Many cameras write their local time into a tag that is meant for UTC, so that reading is tried too.
    """
    tagged_time = metadata.tagged_time
    if not tagged_time:
        return start_from_mtime(metadata)

    as_stated = zone.epoch_candidates(tagged_time)
    as_local = zone.epoch_candidates(tagged_time.replace(tzinfo=None)) if tagged_time.tzinfo is dt.UTC else []
    for starts in (as_stated, as_local):
        if fitting := [start for start in starts if _fits_mtime(metadata, start, _MAX_WRITE_DELAY)]:
            best = min(fitting, key=lambda start: abs(_write_delay(metadata, start)))
            return StartEstimate(best, "tags", utc_offset=_stated_offset(tagged_time))

    doubt = Doubt.REPEATED_HOUR if len(as_stated) > 1 else None
    return StartEstimate(as_stated[0], "tags", doubt, utc_offset=_stated_offset(tagged_time))


def _stated_offset(wall_time: dt.datetime) -> int | None:
    """Return a time's seconds east of UTC. UTC itself gives None, as it says nothing of the camera's zone."""
    offset = wall_time.utcoffset()
    return int(offset.total_seconds()) if offset else None


def _write_delay(metadata: FileMetadata, start: float) -> float:
    """Return the seconds from the recording's end to its modification time, if it starts at ``start``."""
    return metadata.modified - start - metadata.duration


def _fits_mtime(metadata: FileMetadata, start: float, max_delay: float) -> bool:
    """Whether the modification time fits a recording that begins at ``start``.

    It may be anywhere from shortly before the start to ``max_delay`` seconds after the end, because some
    recorders set it to the start. At a guessed frame rate, the end may be later than it seems, but the
    duration is not stretched beyond ``_MAX_UPLOAD_DELAY`` seconds.
    """
    stretched = metadata.duration * (_MAX_GUESSED_RATE_STRETCH if metadata.is_rate_a_guess else 1)
    max_duration = max(metadata.duration, min(stretched, _MAX_UPLOAD_DELAY))
    return start - _MAX_WRITE_DELAY <= metadata.modified <= start + max_duration + max_delay
