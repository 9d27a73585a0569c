"""Which numbers in a tree's names count its files, and which tell its cameras apart."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple

from ..base.zones import DAY
from .names import Guess, Name
from .records import is_jitter

_RUN_ON = 5.0, 0.1
"""Some recorders repeat the end of a segment in the next: up to so many seconds, and this share of it."""
_MOST_CHANNELS, _NEARLY_ALL = 32, 0.8
_OFTEN_OVERLAP, _OFTEN_RETURN = 1 / 3, 1 / 5
"""Shares of a camera's files."""
_FEWEST, _FEWEST_UNLIKELY, _NEXT = 3, 12, 9
"""Values that show a trend; that do so where a camera's name is expected; a counter's longest step."""


class Timed(NamedTuple):
    """A recording as the inference sees it. Its ``duration`` is 0 if that or its start is unsure.

    ``likeness`` is equal for a recording and its cut copies.
    """

    name: Name
    start: float
    duration: float = 0.0
    is_by_modification: bool = False
    is_picture: bool = False
    likeness: str = ""

    @property
    def end(self) -> float:
        return self.start + self.duration


def clash(first: Timed, second: Timed) -> bool:
    """Whether they overlap by more than one camera's recordings can."""
    overlap = min(first.end, second.end) - max(first.start, second.start)
    shorter, is_a_copy = (
        min(first.duration, second.duration),
        first.likeness and first.likeness == second.likeness,
    )
    return not (is_a_copy or is_jitter(overlap, shorter) or overlap <= min(_RUN_ON[0], _RUN_ON[1] * shorter))


def serial_slots(recordings: Iterable[Timed]) -> dict[str, list[int]]:
    """For each shape of name, the slots that are no part of the camera."""
    shapes = defaultdict(list)
    for one in sorted(recordings, key=lambda one: (one.start, one.name.text)):
        shapes[one.name.shape].append(one)
    return {shape: _serial_in(own) for shape, own in shapes.items()}


def _serial_in(recordings: list[Timed]) -> list[int]:
    """The likeliest cameras' slots are judged first, and the others within each such camera."""

    def guess(slot: int) -> Guess:
        return max((one.name.slots[slot].guess for one in recordings), key=lambda one: one.value)

    def order(slot: int) -> tuple[bool, int]:
        return guess(slot) is not Guess.CAMERA, len({one.name.value(slot) for one in recordings})

    cameras, serial = [recordings], []
    for slot in sorted(range(len(recordings[0].name.slots)), key=order):
        taken_for = guess(slot)
        votes = sum(len(own) * (1 if _is_serial(own, slot, taken_for) else -1) for own in cameras if own[1:])
        if votes > 0 or (not votes and taken_for is not Guess.CAMERA):
            serial.append(slot)
        else:
            cameras = [part for own in cameras for part in _parted(own, slot)]
    return serial


def _parted(recordings: list[Timed], slot: int) -> Iterable[list[Timed]]:
    parts = defaultdict(list)
    for one in recordings:
        parts[one.name.value(slot)].append(one)
    return parts.values()


def _is_serial(recordings: list[Timed], slot: int, guess: Guess) -> bool:
    """In doubt it is not, so that two cameras are never taken for one."""
    values = [one.name.value(slot) for one in recordings]
    days = [
        [value for value, _ in groupby(one.name.value(slot) for one in own)]
        for _, own in groupby(recordings, lambda one: one.start // DAY)
    ]
    distinct = len(set(values))
    if _tells_overlaps_apart(recordings, slot, guess):
        return False
    if _takes_turns(days) and distinct <= _MOST_CHANNELS:
        return False
    if guess is Guess.EVENT or (guess is Guess.COUNTER and recordings[0].is_picture):
        return True
    if distinct > _MOST_CHANNELS or _rises(values) or any(map(_rises, days)):
        return True
    if distinct < _NEARLY_ALL * len(values):
        return False
    if guess is Guess.COUNTER:
        return distinct >= _FEWEST or _is_next(values[0], values[-1])
    is_likely = len(values[0]) >= 4 and recordings[0].name.follows_a_time(slot)
    return distinct >= (_FEWEST if is_likely else _FEWEST_UNLIKELY)


def _tells_overlaps_apart(recordings: list[Timed], slot: int, guess: Guess) -> bool:
    """A counter's files overlap by their modification times whenever they were copied."""
    count = sum(
        a.name.value(slot) != b.name.value(slot)
        and clash(a, b)
        and (guess is Guess.CAMERA or not a.is_by_modification)
        for a, b in pairwise(recordings)
    )
    return count >= _OFTEN_OVERLAP * (len(recordings) - 1)


def _takes_turns(days: list[list[str]]) -> bool:
    """``days`` have their values in order, without immediate repeats. A counter may start anew each day."""
    returns = sum(len(day) - len(set(day)) for day in days)
    return returns >= _OFTEN_RETURN * sum(map(len, days))


def _rises(values: list[str]) -> bool:
    numbers = [int(one) for one in values if one.isdecimal()]
    return len(numbers) == len(values) and len(set(numbers)) >= _FEWEST and numbers == sorted(numbers)


def _is_next(first: str, second: str) -> bool:
    return (
        first.isdecimal()
        and second.isdecimal()
        and (len(first) >= 4 or abs(int(second) - int(first)) <= _NEXT)
    )
