"""Decide which numbers in recordings' paths belong to the camera's name, and which only count its files.

Take ``door2_20240305_140000_0041.mp4`` and ``door2_20240305_140100_0042.mp4``. One path cannot show what
its 2 or its 0041 means. Together they show that the last number rises with time. So it is a *counter*, and
both files are from the camera "door2". A camera's number behaves otherwise: it comes back after other
values, or differs between files that were recorded at once.

``attribution.py`` calls ``infer_non_camera_slots`` with all the recordings of a tree, and leaves the numbers
that it returns out of the cameras' names. Those are the counters, and any number that states the hour, or the
clip's duration or frame rate. The eight rules that tell a counter are in ``_is_counter``.

* A *slot* is a place in a path that holds a number or a code, other than its time. It is given as an index
  into ``ParsedPath.slots``. Above, slot 0 has the *value* "2" twice, and slot 1 has "0041" and "0042".
  Numbers whose meaning is clear from one path are no slots, such as the 2 of a top folder "Room 2".
* Paths have the same *shape* if they differ only in their times, their slots' values and common words such
  as "clips". Each shape is judged apart. The private functions take its recordings, sorted by their starts.
* A slot's *guess* is what ``path_parser.py`` took it for, from one path alone:

  - ``LABEL``: very likely a camera's, as it has a folder of its own or belongs to a word, as that 2 does.
  - ``CAMERA``: probably a camera's.
  - ``COUNTER``: probably counts files, as that 0041.
  - ``EVENT``: probably counts events, each of which may have several files.

  ``guess.is_counter`` is true for the last two.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple

from ..base.times import SECONDS_PER_DAY, TimeZone
from .path_parser import LONG_NUMBER_DIGITS, ParsedPath, SlotKind
from .records import MAX_JITTER_SECONDS, FileMetadata, is_jitter, timestamps_continue

# Some recorders repeat the end of one file in the next, for up to this many seconds.
_MAX_REPEATED_SECONDS = 5.0
# What they repeat is also at most this share of the shorter file.
_MAX_REPEATED_SHARE = 0.1
# A slot is new in nearly every file if its distinct values number at least this share of the files.
_MIN_DISTINCT_SHARE = 0.8
# The most cameras that a recorder is expected to have. A slot that looks like a counter and has more distinct
# values is taken for one even if they recur, unless it tells overlapping files apart.
_MAX_CHANNELS = 32
# A slot names cameras if at least this share of consecutive files overlap and differ in it.
_MIN_OVERLAP_SHARE = 1 / 3
# It also does if at least this share of its runs of equal values go back to an earlier value of that day. In
# 1, 1, 2, 1, one run of three does.
_MIN_RETURN_SHARE = 1 / 5
# It takes this many values to show that a slot rises, or is new in each file.
_MIN_TREND_VALUES = 3
# It takes this many to show that a slot is a counter although it looks like a camera's number.
_MIN_UNEXPECTED_TREND_VALUES = 12
# The longest step between two values of a short counter.
_MAX_COUNTER_STEP = 9


class RecordingInterval(NamedTuple):
    """A recording's parsed path, and the time that it covers.

    Attributes:
        start: In seconds since 1970.
        duration: In seconds. It is 0 if the start is unsure or an earlier run has stored the recording, which
            then overlaps nothing. At a guessed frame rate, it is only a part of the apparent length.
        is_timed_by_mtime: Its start comes from its modification time, which copying may have changed.
        fingerprint: The hash of its first frame, followed by its file name. Copies of the same name share it,
            even if they are cut short. It is empty if there is no such hash.
        is_sure: Its start is reliable, as in ``Attribution.is_sure``.
        metadata: What its file shows. It is None for a recording that an earlier run has stored.
        stored_camera: If an earlier run has stored it, the camera that it got then.
    """

    parsed_path: ParsedPath
    start: float
    duration: float = 0.0
    is_timed_by_mtime: bool = False
    is_picture: bool = False
    fingerprint: str = ""
    is_sure: bool = True
    metadata: FileMetadata | None = None
    stored_camera: str = ""

    @property
    def end(self) -> float:
        """When it ends, in seconds since 1970."""
        return self.start + self.duration


def overlap_too_much(first: RecordingInterval, second: RecordingInterval) -> bool:
    """Whether two recordings overlap by more than those of one camera can.

    Two recordings of one camera may overlap if one is a copy of the other, if their starts are inexact
    (*jitter*), or if the recorder repeats the end of a file in the next. ``attribution.py`` also uses this,
    to split cameras.
    """
    overlap = min(first.end, second.end) - max(first.start, second.start)
    shorter = min(first.duration, second.duration)
    is_a_copy = first.fingerprint and first.fingerprint == second.fingerprint
    is_repeated_end = overlap <= min(_MAX_REPEATED_SECONDS, _MAX_REPEATED_SHARE * shorter)
    return not (is_a_copy or is_jitter(overlap, shorter) or is_repeated_end)


def infer_non_camera_slots(recordings: Iterable[RecordingInterval], zone: TimeZone) -> dict[str, list[int]]:
    """Return, for each shape of path among these recordings, the slots that are no part of the camera."""
    by_shape = defaultdict(list)
    for recording in sorted(recordings, key=lambda recording: (recording.start, recording.parsed_path.text)):
        by_shape[recording.parsed_path.shape].append(recording)
    return {shape: _non_camera_slots_of_shape(alike, zone) for shape, alike in by_shape.items()}


def _non_camera_slots_of_shape(recordings: list[RecordingInterval], zone: TimeZone) -> list[int]:
    """Return the slots that are no part of the camera's name, for recordings of one shape.

    The slots are judged one by one, from the likeliest to name a camera. Each that does splits the recordings
    into cameras, and later slots are judged within those. So in ``cam1_0041``, ``cam2_0007``, ``cam1_0042``,
    the last number is seen to rise once the first has set the two cameras apart.
    """
    slots = range(len(recordings[0].parsed_path.slots))
    guesses = [_first_guess(recordings, slot) for slot in slots]

    def likeliest_camera_first(slot: int) -> tuple[bool, int]:
        """Sort the slots that look like cameras before the counters, and then by fewest values."""
        return guesses[slot].is_counter, len(set(_slot_values(recordings, slot)))

    cameras = [recordings]
    non_camera_slots = []
    for slot in sorted(slots, key=likeliest_camera_first):
        if (
            _is_counter_by_vote(cameras, slot, guesses[slot])
            or _is_the_hour(recordings, slot, zone)
            or _is_duration_or_rate(recordings, slot)
        ):
            non_camera_slots.append(slot)
        else:
            cameras = [part for camera in cameras for part in _split_by_slot(camera, slot)]

    # One or two new files cannot show that a number is a counter, so follow what earlier runs decided.
    new_count = sum(recording.metadata is not None for recording in recordings)
    if 0 < new_count < _MIN_TREND_VALUES:
        return non_camera_slots + [
            slot
            for slot in slots
            if slot not in non_camera_slots
            and _was_counter_in_earlier_runs(recordings, slot, non_camera_slots)
        ]
    return non_camera_slots


def _first_guess(recordings: list[RecordingInterval], slot: int) -> SlotKind:
    """Return the most counter-like of the guesses that the paths have for this slot."""
    kinds = (recording.parsed_path.slots[slot].kind for recording in recordings)
    return max(kinds, key=lambda kind: kind.value)


def _is_counter_by_vote(cameras: list[list[RecordingInterval]], slot: int, guess: SlotKind) -> bool:
    """Whether a slot counts files, judged within each camera's recordings.

    A camera has as many votes as files, or none if it has only one file. In a tie, the first guess stands.
    """
    votes = 0
    for recordings in cameras:
        if len(recordings) > 1:
            votes += len(recordings) if _is_counter(recordings, slot, guess) else -len(recordings)
    return votes > 0 if votes else guess.is_counter


def _slot_values(recordings: Iterable[RecordingInterval], slot: int) -> list[str]:
    return [recording.parsed_path.slot_text(slot) for recording in recordings]


def _split_by_slot(recordings: list[RecordingInterval], slot: int) -> Iterable[list[RecordingInterval]]:
    """Group the recordings by their value in a slot."""
    by_value = defaultdict(list)
    for recording in recordings:
        by_value[recording.parsed_path.slot_text(slot)].append(recording)
    return by_value.values()


def _was_counter_in_earlier_runs(
    recordings: list[RecordingInterval], slot: int, non_camera_slots: list[int]
) -> bool:
    """Whether earlier runs left this slot out of a camera's name, and it varies among that camera's files."""
    values_by_camera = defaultdict(set)
    for recording in recordings:
        camera = recording.stored_camera
        if camera and recording.parsed_path.camera([*non_camera_slots, slot]) == camera:
            values_by_camera[camera].add(recording.parsed_path.slot_text(slot))
    return any(len(values) > 1 for values in values_by_camera.values())


def _is_the_hour(recordings: list[RecordingInterval], slot: int, zone: TimeZone) -> bool:
    """Whether a slot states the hour, as the 14 does in ``2024-03-05/14/gate.mp4``.

    It must come after the date, and match the hour of every sure start, in local time or else in UTC.
    """
    reliable = [recording for recording in recordings if recording.is_sure]
    if not reliable or not reliable[0].parsed_path.may_be_the_hour(slot):
        return False

    def holds_hour(recording: RecordingInterval, utc_offset: int) -> bool:
        hour = (recording.start + utc_offset) % SECONDS_PER_DAY // 3600
        return recording.parsed_path.slot_text(slot) == f"{hour:02.0f}"

    is_local_hour = all(holds_hour(recording, zone.offset_at(recording.start)) for recording in reliable)
    return is_local_hour or all(holds_hour(recording, utc_offset=0) for recording in reliable)


def _is_duration_or_rate(recordings: list[RecordingInterval], slot: int) -> bool:
    """Whether a slot follows the time and states each clip's length or frame rate.

    A camera's number may equal one of those by chance. So the slot must also vary between files, or else the
    slot next to it must state the other quantity.
    """
    opened = [recording for recording in recordings if recording.metadata and recording.metadata.duration]
    if not opened or not opened[0].parsed_path.follows_a_time(slot):
        return False
    paths = [recording.parsed_path for recording in opened]
    durations = [recording.metadata.duration for recording in opened if recording.metadata]
    rates = [recording.metadata.rate for recording in opened if recording.metadata]

    def states(index: int, quantities: list[float]) -> bool:
        """Whether a slot holds each file's quantity, rounded up or down."""
        values = (path.slot_text(index) for path in paths)
        return all(
            value.isdecimal() and abs(int(value) - quantity) < 1
            for value, quantity in zip(values, quantities, strict=True)
        )

    varies = len({path.slot_text(slot) for path in paths}) >= _MIN_TREND_VALUES
    neighbours = [index for index in (slot - 1, slot + 1) if 0 <= index < len(paths[0].slots)]
    if states(slot, durations) and (varies or any(states(index, rates) for index in neighbours)):
        return True
    return states(slot, rates) and (varies or any(states(index, durations) for index in neighbours))


def _is_counter(recordings: list[RecordingInterval], slot: int, guess: SlotKind) -> bool:
    """Whether a slot counts these files. The first rule that applies decides.

    The files are those of one camera, as far as other slots have shown. In doubt the answer is no, so that
    two cameras are not taken for one.
    """
    values = _slot_values(recordings, slot)
    days = groupby(recordings, lambda recording: recording.start // SECONDS_PER_DAY)
    values_by_day = [_slot_values(day, slot) for _, day in days]
    distinct_count = len(set(values))
    is_unbroken_sequence = guess is not SlotKind.LABEL and _are_consecutive(values)

    # 1. A counter: file 42 goes on where file 41 ends.
    if _numbers_consecutive_files(recordings, slot):
        return True

    # 2. A camera: files with different values were recorded at once. Copied files also overlap by their
    #    modification times, so those times are ignored if the slot looks like a counter.
    looks_like_counter = guess.is_counter or is_unbroken_sequence
    if _tells_overlaps_apart(recordings, slot, trust_mtimes=not looks_like_counter):
        return False

    # 3. A counter: it was guessed to be one, and has more values than a recorder has cameras.
    has_too_many_values = distinct_count > _MAX_CHANNELS
    if guess.is_counter and has_too_many_values:
        return True

    # 4. A camera: its values come back, as in 1, 2, 1, 2, or are those of channels, as in 101, 201, 301.
    if _values_recur(values_by_day) or (not has_too_many_values and _are_channel_numbers(values)):
        return False

    # 5. A counter: it was guessed to be one, and numbers pictures, as in IMG_0042.jpg.
    if guess.is_counter and recordings[0].is_picture:
        return True

    # 6. An event's number counts files if it is new in most, or if those that share it follow on one another.
    if guess is SlotKind.EVENT:
        is_mostly_new = 2 * distinct_count > len(values)
        return is_mostly_new or (distinct_count > 1 and _are_whole_events(recordings, slot))

    # 7. A counter: it rises from file to file within every day, and some day has enough files to show that.
    min_values = _MIN_UNEXPECTED_TREND_VALUES if guess is SlotKind.LABEL else _MIN_TREND_VALUES
    if all(map(_are_rising, values_by_day)) and max(map(len, values_by_day)) >= min_values:
        return True

    # 8. A counter: it is new in nearly every file, as a hash is, and enough files show that.
    is_nearly_always_new = distinct_count >= _MIN_DISTINCT_SHARE * len(values)
    return is_nearly_always_new and _has_enough_new_values(recordings, slot, guess)


def _numbers_consecutive_files(recordings: list[RecordingInterval], slot: int) -> bool:
    """Whether at least half the files continue the file whose number is one less.

    A file continues another if its timestamps go on from the other's or, for paths without a time, if it
    starts just as the other ends. The files are tried in the order of their starts, as a counter may start
    again, and in that of their numbers, as copying may have mixed up the starts.
    """

    def number(recording: RecordingInterval) -> int:
        return int(recording.parsed_path.slot_text(slot))

    by_time = [
        recording
        for recording in recordings
        if recording.metadata and recording.parsed_path.slot_text(slot).isdecimal()
    ]
    # Cameras that record in turns also meet by the clock, but their names have a time beside the number.
    trusts_the_clock = len(by_time) >= _MIN_TREND_VALUES and not by_time[0].parsed_path.has_a_time

    def goes_on(earlier: RecordingInterval, later: RecordingInterval) -> bool:
        meets_by_the_clock = (
            trusts_the_clock and _are_back_to_back([earlier, later]) and not overlap_too_much(earlier, later)
        )
        return number(later) == number(earlier) + 1 and (
            timestamps_continue(earlier.metadata, later.metadata) or meets_by_the_clock
        )

    def mostly_go_on(ordered: list[RecordingInterval]) -> bool:
        continuing_count = sum(goes_on(earlier, later) for earlier, later in pairwise(ordered))
        return continuing_count > 0 and 2 * continuing_count >= len(ordered)

    return mostly_go_on(by_time) or mostly_go_on(sorted(by_time, key=number))


def _tells_overlaps_apart(recordings: list[RecordingInterval], slot: int, trust_mtimes: bool) -> bool:
    """Whether consecutive files often overlap and differ in this slot, as those of two cameras do."""
    overlap_count = sum(
        earlier.parsed_path.slot_text(slot) != later.parsed_path.slot_text(slot)
        and overlap_too_much(earlier, later)
        and (trust_mtimes or not earlier.is_timed_by_mtime)
        for earlier, later in pairwise(recordings)
    )
    return overlap_count >= _MIN_OVERLAP_SHARE * (len(recordings) - 1)


def _values_recur(values_by_day: list[list[str]]) -> bool:
    """Whether values often return after others within a day. A counter may start anew each day."""
    runs_by_day = [[value for value, _ in groupby(values)] for values in values_by_day]
    return_count = sum(len(runs) - len(set(runs)) for runs in runs_by_day)
    return return_count >= _MIN_RETURN_SHARE * sum(map(len, runs_by_day))


def _are_whole_events(recordings: list[RecordingInterval], slot: int) -> bool:
    """Whether the files of each value follow on one another, as the pieces of a long event do."""
    # A recording whose duration is not known is taken to be at most as long as the longest.
    longest = max(recording.duration for recording in recordings)

    def gap(earlier: RecordingInterval, later: RecordingInterval) -> float:
        return abs(later.start - earlier.end) if earlier.duration else later.start - earlier.start - longest

    return all(
        gap(earlier, later) <= _MAX_REPEATED_SECONDS
        for earlier, later in pairwise(recordings)
        if earlier.parsed_path.slot_text(slot) == later.parsed_path.slot_text(slot)
    )


def _has_enough_new_values(recordings: list[RecordingInterval], slot: int, guess: SlotKind) -> bool:
    """Whether a slot that is new in nearly every file has shown enough values to be taken for a counter.

    The less it looks like a counter, the more values that takes: two may do if it was guessed to be one,
    ``_MIN_TREND_VALUES`` if it behaves like one, and otherwise ``_MIN_UNEXPECTED_TREND_VALUES``.
    """
    values = _slot_values(recordings, slot)
    if guess is SlotKind.COUNTER:
        return len(set(values)) >= _MIN_TREND_VALUES or _may_be_counter_step(values[0], values[-1])

    # A code such as "a1b2" is a hash if the files follow on one another.
    if not values[0].isdecimal() and _are_back_to_back(recordings):
        return True

    first = recordings[0]
    is_sequence_timed_by_mtime = _are_consecutive(values) and first.is_timed_by_mtime
    is_long_and_after_time = len(values[0]) >= LONG_NUMBER_DIGITS and first.parsed_path.follows_a_time(slot)
    looks_like_counter = guess is not SlotKind.LABEL and (
        is_sequence_timed_by_mtime or _are_rising(values) or is_long_and_after_time
    )
    return len(set(values)) >= (_MIN_TREND_VALUES if looks_like_counter else _MIN_UNEXPECTED_TREND_VALUES)


def _are_back_to_back(recordings: list[RecordingInterval]) -> bool:
    """Whether each recording starts as the one before ends, which those of two cameras would not."""
    return all(
        earlier.duration and abs(later.start - earlier.end) <= MAX_JITTER_SECONDS
        for earlier, later in pairwise(recordings)
    )


def _are_channel_numbers(values: list[str]) -> bool:
    """Whether the values are like 101, 201 and 301: several channels, each with the same stream's number."""
    return (
        len(set(values)) > 1
        # A channel, and then its first or second stream: "101" or "1602".
        and all(re.fullmatch("[1-9][0-9]?0[12]", value) for value in values)
        and len({value[-2:] for value in values}) == 1
    )


def _are_rising(values: list[str]) -> bool:
    """Whether the values are numbers, each larger than the last."""
    return all(map(str.isdecimal, values)) and all(int(a) < int(b) for a, b in pairwise(values))


def _are_consecutive(values: list[str]) -> bool:
    """Whether the values are several numbers in a row, each once, in any order."""
    numbers = sorted(int(value) for value in values if value.isdecimal())
    return (
        len(values) >= _MIN_TREND_VALUES
        and bool(numbers)
        and numbers == list(range(numbers[0], numbers[0] + len(values)))
    )


def _may_be_counter_step(first: str, second: str) -> bool:
    """Whether two values may come from one counter: they are numbers, and long or close together."""
    return (
        first.isdecimal()
        and second.isdecimal()
        and (len(first) >= LONG_NUMBER_DIGITS or abs(int(second) - int(first)) <= _MAX_COUNTER_STEP)
    )
