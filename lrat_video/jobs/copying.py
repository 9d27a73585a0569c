"""Find the camera's own packets for some frames, so that a video is written without encoding."""

import bisect
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, islice
from typing import NamedTuple

from ..base.camera import DecoderConfig, NalUnits
from ..base.clip import ranges_overlap
from ..base.errors import DamagedFileError
from ..codec.container.chunk import ChunkKind
from ..codec.container.header import ChunkEntry
from ..codec.container.reader import Container
from ..codec.decode.camera import StoredAdjacentPackets
from ..codec.format.camera import packets_of, unpack_runs
from ..media.copying import PacketSlot, StreamCopy
from .accompaniment import StoredSpan, segments_overlapping

_REORDERED = 16
"""No frame is decoded more than this many before it is shown."""
_MOST_HIDDEN = 1000


class _FramePacketPosition(NamedTuple):
    """A frame's packet and its GOP's first, counted from the first packet of some chunk."""

    packet: int
    gop: int
    coding: DecoderConfig
    time: int
    duration: int


def _places(piece: StoredSpan) -> list[_FramePacketPosition]:
    """Of the piece's frames and a few more, for as long as they are the camera's."""
    (container, span), places, count = piece, list[_FramePacketPosition](), 0
    wanted = range(span.start, span.stop + 2 * _REORDERED)
    entries = [one for one in container.entries if ranges_overlap(one.span, wanted)]
    if not container.totals.layer_sizes.camera_frames or not entries or entries[0].first_frame > span.start:
        return []
    for entry in entries:
        try:
            chunk = container.read_chunk(entry)
            runs = unpack_runs(chunk.camera_runs, chunk.frames) if chunk.kind is ChunkKind.CAMERA else []
        except DamagedFileError:  # If it is in the piece, decoding will name it.
            break
        if not runs or entry.first_frame != entries[0].first_frame + len(places):
            break
        timing = iter(chunk.timing.tolist())
        for run in runs:
            gop, count = count - run.preroll_packets, count + len(run.packets)
            places += [
                _FramePacketPosition(gop + position, gop, run.coding, *next(timing))
                for position in run.positions
            ]
    return places[span.start - entries[0].first_frame :][: len(wanted)]


def _clean_end(places: list[_FramePacketPosition], length: int, most: int) -> int | None:
    """The fewest frames, from ``length`` to ``most``, that need no packet of a later one."""
    last = max((one.packet for one in places[: length - 1]), default=places[0].packet)
    for count in range(length, min(most, len(places)) + 1):
        last = max(last, places[count - 1].packet)
        if all(one.packet > last for one in places[count : count + _REORDERED]):
            return count
    return None


def extend_to_cut_point(piece: StoredSpan) -> StoredSpan:
    """With the few frames more after which its packets can be cut off, if it is all the camera's."""
    container, span = piece
    places = _places(piece)
    count = _clean_end(places, len(span), len(span) + _REORDERED) if places else None
    return StoredSpan(container, range(span.start, span.start + count)) if count else piece


def plan_stream_copy(piece: StoredSpan, may_hide: bool = False) -> StreamCopy | None:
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
        one.first_frame == span.start for one in segments_overlapping(container, span)
    )
    if hidden and not (may_hide and len(hidden) <= _MOST_HIDDEN and hidden[-1] <= first.packet + _REORDERED):
        return None
    if len({(one.coding.codec, one.coding.orientation) for one in places}) > 1:
        return None
    keys, step = {one.gop: one.coding for one in places}, first.duration * tick
    slots = [
        PacketSlot((shown[at].time - first.time) * tick, shown[at].duration * tick, keys.get(at))
        if at in shown
        else PacketSlot((bisect.bisect_left(hidden, at) - len(hidden)) * step, step, keys.get(at))
        for at in needed
    ]
    entries = [one for one in container.entries if ranges_overlap(one.span, span)]
    try:
        lead = list(StoredAdjacentPackets(container, entries[0]).before(max(-needed.start, 0)))
    except DamagedFileError:
        return None
    skipped = max(needed.start, 0)
    return StreamCopy(
        slots, islice(chain(lead, _packets(container, entries)), skipped, skipped + len(needed))
    )


def _packets(container: Container, entries: list[ChunkEntry]) -> Iterator[NalUnits]:
    for chunk in map(container.read_chunk, entries):
        yield from packets_of(unpack_runs(chunk.camera_runs, chunk.frames))


def concatenate_stream_copies(
    copies: Sequence[StreamCopy | None], offsets: Sequence[Fraction]
) -> StreamCopy | None:
    """One after another, each from its time in seconds. Only the first may hide frames."""
    whole = [one for one in copies if one]
    kinds = {(key.codec, key.orientation) for one in whole if (key := one.slots[0].keyframe_coding)}
    if len(whole) < len(copies) or len(kinds) > 1 or any(one.has_hidden_frames for one in whole[1:]):
        return None
    slots = [
        slot._replace(time=slot.time + offset)
        for one, offset in zip(whole, offsets, strict=True)
        for slot in one.slots
    ]
    return StreamCopy(slots, chain.from_iterable(one.packets for one in whole))
