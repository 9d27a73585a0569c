"""Put a camera's own packets into a video file as they are."""

import io
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import av
from av.container import OutputContainer

from ...base.errors import DamagedFileError
from ...base.h26x.nal import NalRole, nal_role
from ...base.h26x.packets import DecoderConfig, NalUnits, with_start_codes

_ONE = 1 << 16


class PacketSlot(NamedTuple):
    """A packet's time in seconds. Before 0 it is hidden. ``key`` is set where decoding can start."""

    time: Fraction
    duration: Fraction
    keyframe_coding: DecoderConfig | None


class StreamCopy(NamedTuple):
    """In decoding order, from a keyframe on. The packets can be read once."""

    slots: list[PacketSlot]
    packets: Iterator[NalUnits]

    @property
    def coding(self) -> DecoderConfig:
        assert self.slots[0].keyframe_coding
        return self.slots[0].keyframe_coding

    @property
    def has_hidden_frames(self) -> bool:
        return any(slot.time < 0 for slot in self.slots)

    @property
    def shown_frame_count(self) -> int:
        return sum(slot.time >= 0 for slot in self.slots)

    @property
    def fits_matroska(self) -> bool:
        """That has no edit list, and few players turn its pictures."""
        return not self.has_hidden_frames and not any(self.coding.orientation)


class StreamCopier:
    """Adds the stream to the container, with the first keyframe's parameter sets in its header."""

    def __init__(self, container: OutputContainer, copy: StreamCopy) -> None:
        self._copy, first = copy, next(copy.packets)
        self._packets, (codec, sets, orientation) = chain([first], copy.packets), copy.coding
        try:
            with av.open(io.BytesIO(with_start_codes(sets + first)), "r", format=codec) as raw:
                self.stream = container.add_stream_from_template(raw.streams.video[0], opaque=True)
        except av.FFmpegError as error:
            raise DamagedFileError("The camera's packets do not decode; restore a backup.") from error
        if any(orientation):
            self.stream.set_display_matrix(_matrix(*orientation))

    def packets(self, tick: Fraction) -> Iterator[av.Packet]:
        """Once the parameter sets have changed, each keyframe carries its own."""
        slots, (codec, sets, _), has_changed = self._copy.slots, self._copy.coding, False
        shown, decoded = _times(slots, tick)
        for slot, pts, dts, units in zip(slots, shown, decoded, self._packets, strict=True):
            if slot.keyframe_coding and (
                has_changed := has_changed or slot.keyframe_coding.parameter_sets != sets
            ):
                marks = int(bool(units) and nal_role(units[0], codec) is NalRole.DELIMITER)
                units = units[:marks] + slot.keyframe_coding.parameter_sets + units[marks:]
            packet = av.Packet(with_start_codes(units))
            packet.stream, packet.time_base, packet.is_keyframe = (
                self.stream,
                tick,
                bool(slot.keyframe_coding),
            )
            packet.pts, packet.dts, packet.duration = pts, dts, max(round(slot.duration / tick), 1)
            yield packet


def _times(slots: list[PacketSlot], tick: Fraction) -> tuple[list[int], list[int]]:
    """When each packet is shown, and when it is decoded. No two share a tick."""
    order, rising = sorted(range(len(slots)), key=lambda k: slots[k].time), list[int]()
    shown = [0] * len(slots)
    for k in order:
        shown[k] = max([round(slots[k].time / tick), *(last + 1 for last in rising[-1:])])
        rising.append(shown[k])
    delay = max(a - b for a, b in zip(rising, shown, strict=True))
    return shown, [time - delay for time in rising]


def _matrix(transpose: bool, mirror: bool, flip: bool) -> list[int]:
    """The display matrix that ``samples.orientation_of`` reads so."""
    across, down = -_ONE if mirror else _ONE, -_ONE if flip else _ONE
    a, b, c, d = (0, down, across, 0) if transpose else (across, 0, 0, down)
    return [a, b, 0, c, d, 0, 0, 0, 1 << 30]
