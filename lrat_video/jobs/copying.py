"""Find the camera's own packets for some frames, so that a video is written without encoding."""

import bisect
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, islice
from typing import NamedTuple

from ..base.camera import Coding, Units
from ..base.clip import overlap
from ..base.errors import DamagedFileError
from ..codec.container.chunk import Kind
from ..codec.container.header import Entry
from ..codec.container.reader import Container
from ..codec.decode.camera import StoredNeighbours
from ..codec.format.camera import packets_of, unpack_runs
from ..media.copying import Copy, Slot
from .accompaniment import Piece, segments_in

_REORDERED = 16
"""No frame is decoded more than this many before it is shown."""
_MOST_HIDDEN = 1000


class _Place(NamedTuple):
    """A frame's packet and its GOP's first, counted from the first packet of some chunk."""

    packet: int
    gop: int
    coding: Coding
    time: int
    duration: int


def _places(piece: Piece) -> list[_Place]:
    """Of the piece's frames and a few more, for as long as they are the camera's."""
    (container, span), places, count = piece, list[_Place](), 0
    wanted = range(span.start, span.stop + 2 * _REORDERED)
    entries = [one for one in container.entries if overlap(one.span, wanted)]
    if not container.totals.shares.camera_frames or not entries or entries[0].first > span.start:
        return []
    for entry in entries:
        try:
            chunk = container.chunk(entry)
            runs = unpack_runs(chunk.camera, chunk.frames) if chunk.kind is Kind.CAMERA else []
        except DamagedFileError:  # If it is in the piece, decoding will name it.
            break
        if not runs or entry.first != entries[0].first + len(places):
            break
        timing = iter(chunk.timing.tolist())
        for run in runs:
            gop, count = count - run.back, count + len(run.packets)
            places += [_Place(gop + position, gop, run.coding, *next(timing)) for position in run.positions]
    return places[span.start - entries[0].first :][: len(wanted)]


def _clean_end(places: list[_Place], length: int, most: int) -> int | None:
    """The fewest frames, from ``length`` to ``most``, that need no packet of a later one."""
    last = max((one.packet for one in places[: length - 1]), default=places[0].packet)
    for count in range(length, min(most, len(places)) + 1):
        last = max(last, places[count - 1].packet)
        if all(one.packet > last for one in places[count : count + _REORDERED]):
            return count
    return None


def lengthened(piece: Piece) -> Piece:
    """With the few frames more after which its packets can be cut off, if it is all the camera's."""
    container, span = piece
    places = _places(piece)
    count = _clean_end(places, len(span), len(span) + _REORDERED) if places else None
    return Piece(container, range(span.start, span.start + count)) if count else piece


def copy_of(piece: Piece, may_hide: bool = False) -> Copy | None:
    """None unless the piece is all the camera's, starts at a keyframe, and needs no later frame.

    With ``may_hide``, or where the original did so, it may start later: the frames before are then hidden.
    """
    (container, span), places = piece, _places(piece)
    if not places or not _clean_end(places, len(span), len(span)):
        return None
    places, first = places[: len(span)], places[0]
    shown, tick = {one.packet: one for one in places}, container.header.clip.tick
    needed = range(first.gop, max(shown) + 1)
    hidden = [number for number in needed[: _MOST_HIDDEN + len(span) + 1] if number not in shown]
    may_hide |= first.packet == first.gop or any(
        one.first == span.start for one in segments_in(container, span)
    )
    if hidden and not (may_hide and len(hidden) <= _MOST_HIDDEN and hidden[-1] <= first.packet + _REORDERED):
        return None
    if len({(one.coding.codec, one.coding.orientation) for one in places}) > 1:
        return None
    keys, step = {one.gop: one.coding for one in places}, first.duration * tick
    slots = [
        Slot((shown[at].time - first.time) * tick, shown[at].duration * tick, keys.get(at))
        if at in shown
        else Slot((bisect.bisect_left(hidden, at) - len(hidden)) * step, step, keys.get(at))
        for at in needed
    ]
    entries = [one for one in container.entries if overlap(one.span, span)]
    try:
        lead = list(StoredNeighbours(container, entries[0]).before(max(-needed.start, 0)))
    except DamagedFileError:
        return None
    skipped = max(needed.start, 0)
    return Copy(slots, islice(chain(lead, _packets(container, entries)), skipped, skipped + len(needed)))


def _packets(container: Container, entries: list[Entry]) -> Iterator[Units]:
    for chunk in map(container.chunk, entries):
        yield from packets_of(unpack_runs(chunk.camera, chunk.frames))


def joined(copies: Sequence[Copy | None], offsets: Sequence[Fraction]) -> Copy | None:
    """One after another, each from its time in seconds. Only the first may hide frames."""
    whole = [one for one in copies if one]
    kinds = {(key.codec, key.orientation) for one in whole if (key := one.slots[0].key)}
    if len(whole) < len(copies) or len(kinds) > 1 or any(one.hides for one in whole[1:]):
        return None
    slots = [
        slot._replace(time=slot.time + offset)
        for one, offset in zip(whole, offsets, strict=True)
        for slot in one.slots
    ]
    return Copy(slots, chain.from_iterable(one.packets for one in whole))
