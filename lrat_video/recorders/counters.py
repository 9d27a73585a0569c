"""Which numbers in a tree's names count its files, and which tell its cameras apart."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby, pairwise, starmap
from typing import NamedTuple

from ..base.times import SECONDS_PER_DAY, TimeZone
from .path_parser import ParsedPath, SlotKind
from .records import MAX_JITTER_SECONDS, FileMetadata, is_jitter, timestamps_meet

_RUN_ON = 5.0, 0.1
"""Some recorders repeat the end of a segment in the next: up to so many seconds, and this share of it."""
_NEARLY_ALL = 0.8
_MOST_CHANNELS = 32
"""A number that looks like a counter, and has more values than this, is one even if they return."""
_OFTEN_OVERLAP, _OFTEN_RETURN = 1 / 3, 1 / 5
"""Shares of a camera's files."""
_FEWEST, _FEWEST_UNLIKELY, _NEXT = 3, 12, 9
"""Values that show a trend; that do so where a camera's name is expected; a counter's longest step."""


class RecordingInterval(NamedTuple):
    """A recording as the inference sees it. Its ``duration`` is 0 if that or its start is unsure.

    Attributes:
        likeness: It is equal for a recording and its cut copies.
        seen: What its file shows, if that has been opened.
        stored_camera: If an earlier run has stored it, the camera that it was given then.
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
        return self.start + self.duration


def overlap_too_much(first: RecordingInterval, second: RecordingInterval) -> bool:
    """Whether they overlap by more than one camera's recordings can."""
    overlap = min(first.end, second.end) - max(first.start, second.start)
    shorter, is_a_copy = (
        min(first.duration, second.duration),
        first.fingerprint and first.fingerprint == second.fingerprint,
    )
    return not (is_a_copy or is_jitter(overlap, shorter) or overlap <= min(_RUN_ON[0], _RUN_ON[1] * shorter))


def infer_counter_slots(recordings: Iterable[RecordingInterval], zone: TimeZone) -> dict[str, list[int]]:
    """For each shape of name, the slots that are no part of the camera."""
    shapes = defaultdict(list)
    for one in sorted(recordings, key=lambda one: (one.start, one.parsed_path.text)):
        shapes[one.parsed_path.shape].append(one)
    return {shape: _serial_in(own, zone) for shape, own in shapes.items()}


def _serial_in(recordings: list[RecordingInterval], zone: TimeZone) -> list[int]:
    """The likeliest cameras' slots are judged first, and the others within each such camera."""

    def guess(slot: int) -> SlotKind:
        return max((one.parsed_path.slots[slot].kind for one in recordings), key=lambda one: one.value)

    def order(slot: int) -> tuple[bool, int]:
        return guess(slot).is_counter, len({one.parsed_path.slot_text(slot) for one in recordings})

    cameras, serial = [recordings], []
    for slot in sorted(range(len(recordings[0].parsed_path.slots)), key=order):
        taken_for = guess(slot)
        votes = sum(len(own) * (1 if _is_serial(own, slot, taken_for) else -1) for own in cameras if own[1:])
        is_no_name = _is_the_hour(recordings, slot, zone) or _describes_the_clip(recordings, slot)
        if votes > 0 or (not votes and taken_for.is_counter) or is_no_name:
            serial.append(slot)
        else:
            cameras = [part for own in cameras for part in _parted(own, slot)]

    # A few new files cannot show by themselves that a number is a counter.
    if 0 < sum(recording.metadata is not None for recording in recordings) < _FEWEST:
        other_slots = [slot for slot in range(len(recordings[0].parsed_path.slots)) if slot not in serial]
        return serial + [slot for slot in other_slots if _was_serial(recordings, slot, serial)]
    return serial


def _was_serial(recordings: list[RecordingInterval], slot: int, serial: list[int]) -> bool:
    """Whether earlier runs left this slot out of a camera's name, and it varies among that camera's files."""
    values_by_camera = defaultdict(set)
    for recording in recordings:
        camera = recording.stored_camera
        if camera and recording.parsed_path.camera([*serial, slot]) == camera:
            values_by_camera[camera].add(recording.parsed_path.slot_text(slot))
    return any(len(values) > 1 for values in values_by_camera.values())


def _is_the_hour(recordings: list[RecordingInterval], slot: int, zone: TimeZone) -> bool:
    """Of every one's start, here or in UTC, and written after its date."""
    sure = [one for one in recordings if one.is_sure]
    return bool(sure and sure[0].parsed_path.may_be_the_hour(slot)) and any(
        all(
            one.parsed_path.slot_text(slot)
            == f"{(one.start + offset(one.start)) % SECONDS_PER_DAY // 3600:02.0f}"
            for one in sure
        )
        for offset in (zone.offset_at, lambda _: 0)
    )


def _describes_the_clip(recordings: list[RecordingInterval], slot: int) -> bool:
    """Whether it states each clip's length or frame rate.

    A camera's number may equal one of those by chance, so it must vary, or stand beside the other.
    """
    opened = [recording for recording in recordings if recording.metadata and recording.metadata.duration]
    if not opened or not opened[0].parsed_path.follows_a_time(slot):
        return False
    names = [recording.parsed_path for recording in opened]
    durations = [recording.metadata.duration for recording in opened if recording.metadata]
    rates = [recording.metadata.rate for recording in opened if recording.metadata]

    def states(number: int, quantities: list[float]) -> bool:
        values = (name.slot_text(number) for name in names)
        return all(
            value.isdecimal() and abs(int(value) - quantity) < 1
            for value, quantity in zip(values, quantities, strict=True)
        )

    varies = len({name.slot_text(slot) for name in names}) >= _FEWEST
    neighbours = [number for number in (slot - 1, slot + 1) if 0 <= number < len(names[0].slots)]
    return any(
        states(slot, quantities) and (varies or any(states(number, others) for number in neighbours))
        for quantities, others in ((durations, rates), (rates, durations))
    )


def timestamps_continue(earlier: FileMetadata | None, later: FileMetadata | None) -> bool:
    """Whether the timestamps of one recording go on from those of another, as in one stream."""
    if not earlier or not later or earlier.first_timestamp is None or later.first_timestamp is None:
        return False
    has_advanced = not timestamps_meet(earlier.first_timestamp, later.first_timestamp)
    return has_advanced and timestamps_meet(earlier.first_timestamp + earlier.duration, later.first_timestamp)


def _counts_one_stream(recordings: list[RecordingInterval], slot: int) -> bool:
    """Whether most files go on from the one with the number before, by their timestamps or by the clock.

    They are tried in the order of their times, as a counter may start again, and in that of their
    numbers, as copying may have mixed the times.
    """

    def number(recording: RecordingInterval) -> int:
        return int(recording.parsed_path.slot_text(slot))

    by_time = [
        recording
        for recording in recordings
        if recording.metadata and recording.parsed_path.slot_text(slot).isdecimal()
    ]
    # Cameras that record in turns also meet by the clock, but their names have a time beside the number.
    trusts_the_clock = len(by_time) >= _FEWEST and not by_time[0].parsed_path.has_a_time

    def goes_on(earlier: RecordingInterval, later: RecordingInterval) -> bool:
        meets_by_the_clock = (
            trusts_the_clock and _run_on([earlier, later]) and not overlap_too_much(earlier, later)
        )
        return number(later) == number(earlier) + 1 and (
            timestamps_continue(earlier.metadata, later.metadata) or meets_by_the_clock
        )

    return any(
        2 * sum(starmap(goes_on, pairwise(series))) >= max(len(series), 1)
        for series in (by_time, sorted(by_time, key=number))
    )


def _parted(recordings: list[RecordingInterval], slot: int) -> Iterable[list[RecordingInterval]]:
    parts = defaultdict(list)
    for one in recordings:
        parts[one.parsed_path.slot_text(slot)].append(one)
    return parts.values()


def _is_serial(recordings: list[RecordingInterval], slot: int, guess: SlotKind) -> bool:
    """In doubt it is not, so that two cameras are never taken for one."""
    values = [one.parsed_path.slot_text(slot) for one in recordings]
    days = [
        [one.parsed_path.slot_text(slot) for one in own]
        for _, own in groupby(recordings, lambda one: one.start // SECONDS_PER_DAY)
    ]
    distinct, is_a_series = len(set(values)), guess is not SlotKind.LABEL and _is_unbroken(values)
    if _counts_one_stream(recordings, slot):
        return True
    # A counter's files overlap by their modification times whenever they were copied.
    if _tells_overlaps_apart(recordings, slot, trusts_modification=not (guess.is_counter or is_a_series)):
        return False
    if guess.is_counter and distinct > _MOST_CHANNELS:
        return True
    if _takes_turns(days) or (distinct <= _MOST_CHANNELS and _are_streams(values)):
        return False
    if guess.is_counter and recordings[0].is_picture:
        return True
    if guess is SlotKind.EVENT:
        return 2 * distinct > len(values) or (distinct > 1 and _are_whole_events(recordings, slot))
    fewest = _FEWEST_UNLIKELY if guess is SlotKind.LABEL else _FEWEST
    if all(map(_rises, days)) and max(map(len, days)) >= fewest:
        return True
    return distinct >= _NEARLY_ALL * len(values) and _is_new_often_enough(recordings, slot, guess)


def _is_new_often_enough(recordings: list[RecordingInterval], slot: int, guess: SlotKind) -> bool:
    """For a slot that differs in nearly every file: the less it looks like a counter, the more it takes."""
    values, first = [one.parsed_path.slot_text(slot) for one in recordings], recordings[0]
    if guess is SlotKind.COUNTER:
        return len(set(values)) >= _FEWEST or _is_next(values[0], values[-1])
    if not values[0].isdecimal() and _run_on(recordings):
        return True
    is_likely = guess is not SlotKind.LABEL and (
        (_is_unbroken(values) and first.is_timed_by_mtime)
        or _rises(values)
        or (len(values[0]) >= 4 and first.parsed_path.follows_a_time(slot))
    )
    return len(set(values)) >= (_FEWEST if is_likely else _FEWEST_UNLIKELY)


def _run_on(recordings: list[RecordingInterval]) -> bool:
    """Whether each starts as the last ends. Two cameras would not take over from each other."""
    return all(a.duration and abs(b.start - a.end) <= MAX_JITTER_SECONDS for a, b in pairwise(recordings))


def _tells_overlaps_apart(recordings: list[RecordingInterval], slot: int, trusts_modification: bool) -> bool:
    count = sum(
        a.parsed_path.slot_text(slot) != b.parsed_path.slot_text(slot)
        and overlap_too_much(a, b)
        and (trusts_modification or not a.is_timed_by_mtime)
        for a, b in pairwise(recordings)
    )
    return count >= _OFTEN_OVERLAP * (len(recordings) - 1)


def _takes_turns(days: list[list[str]]) -> bool:
    """Whether values often return after others. A counter may start anew each day."""
    runs = [[value for value, _ in groupby(day)] for day in days]
    return sum(len(day) - len(set(day)) for day in runs) >= _OFTEN_RETURN * sum(map(len, runs))


def _are_whole_events(recordings: list[RecordingInterval], slot: int) -> bool:
    """Whether the files of each value follow on one another, as the pieces of a long event do."""
    alike = (
        (a, b)
        for a, b in pairwise(recordings)
        if a.parsed_path.slot_text(slot) == b.parsed_path.slot_text(slot)
    )
    longest = max(one.duration for one in recordings)  # It stands for the lengths that are not known.
    return all(
        (abs(b.start - a.end) if a.duration else b.start - a.start - longest) <= _RUN_ON[0] for a, b in alike
    )


def _are_streams(values: list[str]) -> bool:
    """Recorders number the first streams of their channels 101, 201 and so on."""
    return (
        len(set(values)) > 1
        and all(re.fullmatch("[1-9][0-9]?0[12]", one) for one in values)
        and len({one[-2:] for one in values}) == 1
    )


def _rises(values: list[str]) -> bool:
    return all(map(str.isdecimal, values)) and all(int(a) < int(b) for a, b in pairwise(values))


def _is_unbroken(values: list[str]) -> bool:
    """Whether they are several numbers in a row, each once, in any order."""
    numbers = sorted(int(one) for one in values if one.isdecimal())
    return (
        len(values) >= _FEWEST
        and bool(numbers)
        and numbers == list(range(numbers[0], numbers[0] + len(values)))
    )


def _is_next(first: str, second: str) -> bool:
    return (
        first.isdecimal()
        and second.isdecimal()
        and (len(first) >= 4 or abs(int(second) - int(first)) <= _NEXT)
    )
