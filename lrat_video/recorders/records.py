"""The records that pass into, through and out of the recorders package.

``FileMetadata`` and ``EarlierRecording`` go into ``attribution.py``, and an ``Attribution`` with its
``Doubt``s comes out. ``PathTime`` passes from the path parsers to ``start_time.py``. The functions at the
end tell whether one recording follows another. ``archive/`` uses some of them too, to join recordings and to
find the pieces of a stream. A *recording* is one of a recorder's files.
"""

import datetime as dt
from enum import StrEnum
from typing import NamedTuple

from ..base.times import MPEG_WRAP_SECONDS, StartTime, TimeZone

# Seconds by which a recording may seem to start before the previous one ends, as names give whole seconds.
MAX_JITTER_SECONDS = 1.5
# An overlap of more than this share of the shorter recording is not jitter, however brief it is.
_MAX_JITTER_SHARE = 0.6
# Seconds by which a recording's first timestamp may differ from the end of the one that it continues.
_TIMESTAMP_SLACK = 0.5


class FileMetadata(NamedTuple):
    """What a recording's file shows. If it has not been opened, the fields about its content are defaults.

    Attributes:
        name: Its path below the folder that the user named.
        modified: Its modification time, in seconds since 1970.
        tagged_time: The time in its tags or EXIF. It may lack a zone.
        duration: In seconds; 0 for a picture.
        is_rate_a_guess: It states no frame rate, so ``duration`` may be far out.
        is_picture: It is a still picture.
        first_frame_hash: A hash of its first frame, which copies of it that were cut short share. It is empty
            for a picture, and if that frame is blank.
        parent_folders: If the user named this file itself, the part of its absolute path before ``name``.
        rate: Its mean frame rate, in frames a second.
        first_timestamp: The seconds at which the stream's own clock starts, if it has one.
        jumped_seconds: The part of ``duration`` that its timestamps skip in long jumps.
    """

    name: str
    modified: float
    tagged_time: dt.datetime | None = None
    duration: float = 0.0
    is_rate_a_guess: bool = False
    is_picture: bool = False
    first_frame_hash: str = ""
    parent_folders: str = ""
    rate: float = 0.0
    first_timestamp: float | None = None
    jumped_seconds: float = 0.0


class EarlierRecording(NamedTuple):
    """A recording that is stored already. Its name and camera show what the numbers in new names mean.

    ``start`` is in seconds since 1970.
    """

    name: str
    start: float
    is_picture: bool
    camera: str = ""


class PathTime(NamedTuple):
    """The time that a path gives, which may have several readings.

    Attributes:
        wall_times: The readings, likeliest first. Each key says what sets that reading apart. It is the
            order of the date's fields, such as "dmy", or "" if a pattern or an epoch allows only one reading.
            For a path without a day, it is the days added to the file's modification date, such as "-1".
            A reading with an offset from UTC shows the camera's zone, but one in UTC itself does not.
        precision: The real time is within this many seconds after the reading.
        is_weak: It needs confirming, as the digits may be no time at all, or a pattern gives no full date.
        is_zone_a_guess: The readings have a zone, but may be local times after all.
        is_end: It is the time of the recording's end, not of its start.
    """

    wall_times: dict[str, dt.datetime]
    precision: int = 1
    is_weak: bool = False
    is_zone_a_guess: bool = False
    is_end: bool = False

    @property
    def has_time_of_day(self) -> bool:
        """Whether it is exact to the minute or better."""
        return self.precision <= 60


class Doubt(StrEnum):
    """A reason to doubt a camera or a start. Its text is a warning, shown after the recordings' names."""

    UNSET = "The camera's clock looks unset; its times are kept as they are."
    ZONE = (
        "The name is whole or half hours from the tags or the modification time. It is taken for this "
        "machine's local time; if the camera's is another, pass --zone."
    )
    TAGS = (
        "The name and the tags give different times, and the name is believed; --names and --zone settle it."
    )
    EARLY = (
        "The modification time is before the time in the name, and the name is believed; check the camera's "
        "clock, or pass --zone or --names."
    )
    REPEATED_HOUR = (
        "The time is in the hour that the clocks repeat, and nothing tells which. It is taken for the first, "
        "and not joined; if you know, pass --zone with the offset."
    )
    ORDER = "The date can be read in several orders, and the likeliest is taken; --names settles it."
    WEAK = "Digits in the path are taken for the time, but nothing confirms that; --names settles it."
    NO_TIME = (
        "The path has no exact time, and the modification time does not fit it. Copy the originals with "
        "their times, or if the path does have one, pass --names."
    )
    COPIED = (
        "The only times are modification times, and those overlap, as after copying. Copy the originals with "
        "their times, or if the path has the time or the camera, pass --names."
    )
    OVERLAP = (
        "It overlaps another recording, and their paths do not seem to name two cameras, so it is taken for "
        "another camera's; --names settles it."
    )
    JUMP = (
        "Its timestamps jump ahead, but its name and its modification time leave no room for that, so the "
        "jump is closed."
    )
    BY_TIMESTAMPS = (
        "The only times are modification times, and those overlap, as after copying. The segments are timed "
        "by their timestamps, back from the last. For the real times, copy the originals with theirs."
    )
    UNMATCHED = "The path does not match --names, so its camera and time are inferred; check the pattern."


# With any of these doubts, a start may be too far out to compare with those of other recordings.
_SERIOUS_DOUBTS = (Doubt.REPEATED_HOUR, Doubt.WEAK, Doubt.NO_TIME, Doubt.COPIED)


class Attribution(NamedTuple):
    """Which camera a recording is from, and when it starts.

    Attributes:
        camera: Empty if nothing names it.
        start: None if the time is out of range.
        zone: The camera's time zone.
        doubts: What the user is to be warned of.
        is_free_title: Its path has no time and its name no number, as in "burglar.mp4". Such a name may be
            a camera's, or just a title.
        is_numbered: Its path has a number that is no part of the camera's name, such as a counter.
        ignored_words: The words of its path that were taken for no part of the camera, such as "clips".
        boot: Usually 0. If the camera's clock is unset, it starts again at each boot, and recordings whose
            times overlap for that reason get different numbers.
        false_jump_seconds: The seconds that its timestamps skip although no real time passed. They are left
            out when it is stored.
    """

    camera: str
    start: StartTime | None
    zone: TimeZone
    doubts: tuple[Doubt, ...] = ()
    is_free_title: bool = False
    is_numbered: bool = False
    ignored_words: str = ""
    boot: int = 0
    false_jump_seconds: float = 0.0

    @property
    def is_sure(self) -> bool:
        """Whether its start is reliable enough to put it on one timeline with other recordings."""
        return self.start is not None and not any(doubt in _SERIOUS_DOUBTS for doubt in self.doubts)

    @property
    def is_ordered_by_counter_only(self) -> bool:
        """Whether it belongs to a numbered series whose times were lost in copying."""
        return self.is_numbered and Doubt.COPIED in self.doubts


def is_jitter(overlap: float, shorter_duration: float) -> bool:
    """Whether an overlap is so brief that two recordings may yet be consecutive. Both values are in seconds.

    A gap is a negative overlap, so any gap gives True.
    """
    return overlap <= min(MAX_JITTER_SECONDS, _MAX_JITTER_SHARE * shorter_duration)


def timestamps_meet(end: float, start: float) -> bool:
    """Whether timestamps start about where others end, even if MPEG's clock wraps. Both are in seconds."""
    step = (start - end) % MPEG_WRAP_SECONDS
    return min(step, MPEG_WRAP_SECONDS - step) <= _TIMESTAMP_SLACK


def timestamps_continue(earlier: FileMetadata | None, later: FileMetadata | None) -> bool:
    """Whether the timestamps of one recording go on from those of another, as in one stream."""
    if not earlier or not later or earlier.first_timestamp is None or later.first_timestamp is None:
        return False
    # Very short files that all start at the same timestamp would otherwise seem to continue each other.
    has_advanced = not timestamps_meet(earlier.first_timestamp, later.first_timestamp)
    return has_advanced and timestamps_meet(earlier.first_timestamp + earlier.duration, later.first_timestamp)
