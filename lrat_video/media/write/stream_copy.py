"""Put a camera's own H.264 or HEVC packets into a video file as they are, without encoding again.

``jobs/decompression/video_output.py`` gathers the stored packets and their times into a ``StreamCopy``.
``write_stream_copy`` in ``video.py`` opens the file, and has a ``StreamCopier`` make the stream and its
packets. A *hidden* frame is one that later frames need, but that an MP4's edit list keeps from being shown.
"""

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
from ...base.orientation import Orientation

# 1.0 in the 16.16 fixed point of a display matrix's first two columns.
_ONE_16_16 = 1 << 16
# 1.0 in the 2.30 fixed point of its last column.
_ONE_2_30 = 1 << 30


class PacketSlot(NamedTuple):
    """When one packet's frame is shown.

    Attributes:
        time: In seconds. A frame before 0 is hidden.
        duration: In seconds.
        keyframe_coding: For a packet at which decoding can start, the codec, parameter sets and
            orientation. For any other, None.
    """

    time: Fraction
    duration: Fraction
    keyframe_coding: DecoderConfig | None


class StreamCopy(NamedTuple):
    """A video's packets and their slots, in decoding order from a keyframe on. The packets are read once."""

    slots: list[PacketSlot]
    packets: Iterator[NalUnits]

    @property
    def coding(self) -> DecoderConfig:
        """The codec, parameter sets and orientation at the first keyframe."""
        assert self.slots[0].keyframe_coding
        return self.slots[0].keyframe_coding

    @property
    def has_hidden_frames(self) -> bool:
        """Whether some frames are only decoded, and not shown."""
        return any(slot.time < 0 for slot in self.slots)

    @property
    def fits_matroska(self) -> bool:
        """Whether it is upright and hides no frames. Matroska cannot hide any, and few players rotate it."""
        return not self.has_hidden_frames and self.coding.orientation.is_upright


class StreamCopier:
    """Adds a copy's stream to a container, with the first keyframe's parameter sets in its header.

    Attributes:
        stream: The new PyAV stream.
    """

    def __init__(self, container: OutputContainer, copy: StreamCopy) -> None:
        self._copy = copy
        first_packet = next(copy.packets)
        self._packets = chain([first_packet], copy.packets)
        codec, sets, orientation = copy.coding

        # PyAV makes such a stream only by copying another, so the first packet is opened as a raw stream.
        try:
            with av.open(io.BytesIO(with_start_codes(sets + first_packet)), "r", format=codec) as raw:
                self.stream = container.add_stream_from_template(raw.streams.video[0], opaque=True)
        except av.FFmpegError as error:
            raise DamagedFileError("The camera's packets do not decode; restore a backup.") from error
        if not orientation.is_upright:
            self.stream.set_display_matrix(display_matrix(orientation))

    def packets(self, tick: Fraction) -> Iterator[av.Packet]:
        """Yield the packets for the muxer, with times in units of ``tick`` seconds.

        Once the parameter sets have changed from the header's, every keyframe carries its own.
        """
        slots = self._copy.slots
        codec, header_sets, _ = self._copy.coding
        have_sets_changed = False
        all_pts, all_dts = _timestamps(slots, tick)
        for slot, pts, dts, units in zip(slots, all_pts, all_dts, self._packets, strict=True):
            if coding := slot.keyframe_coding:
                have_sets_changed = have_sets_changed or coding.parameter_sets != header_sets
                if have_sets_changed:
                    # An access unit delimiter must stay first.
                    split = 1 if units and nal_role(units[0], codec) is NalRole.DELIMITER else 0
                    units = units[:split] + coding.parameter_sets + units[split:]

            packet = av.Packet(with_start_codes(units))
            packet.stream = self.stream
            packet.time_base = tick
            packet.is_keyframe = bool(slot.keyframe_coding)
            packet.pts = pts
            packet.dts = dts
            packet.duration = max(round(slot.duration / tick), 1)
            yield packet


def _timestamps(slots: list[PacketSlot], tick: Fraction) -> tuple[list[int], list[int]]:
    """Return the tick at which each packet is shown, and that at which it is decoded.

    A frame that would be shown at the same tick as the one before it is moved to the next tick.

    The decoding times are the sorted showing times, moved back until no packet is decoded after it is shown.
    """
    display_order = sorted(range(len(slots)), key=lambda i: slots[i].time)
    sorted_pts: list[int] = []
    pts = [0] * len(slots)
    for i in display_order:
        time = round(slots[i].time / tick)
        pts[i] = max(time, sorted_pts[-1] + 1) if sorted_pts else time
        sorted_pts.append(pts[i])

    delay = max(decoded - shown for decoded, shown in zip(sorted_pts, pts, strict=True))
    return pts, [time - delay for time in sorted_pts]


def display_matrix(orientation: Orientation) -> list[int]:
    """Return, row by row, the 3x3 display matrix that ``av_frames.orientation_of`` reads as these turns."""
    horizontal = -_ONE_16_16 if orientation.mirror else _ONE_16_16
    vertical = -_ONE_16_16 if orientation.flip else _ONE_16_16
    a, b, c, d = (0, vertical, horizontal, 0) if orientation.transpose else (horizontal, 0, 0, vertical)
    return [a, b, 0, c, d, 0, 0, 0, _ONE_2_30]
