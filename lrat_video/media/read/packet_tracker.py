"""Follow a video's packets through its decoder, so that each frame knows those that it came from."""

from typing import NamedTuple

import av
from av.video.frame import PictureType

from ...base.h26x.nal import (
    FrameNumGapDetector,
    ParameterSets,
    decodable_units,
    extradata_units,
    length_prefix_bytes,
)
from ...base.h26x.packets import (
    MAX_LEAD_IN_BYTES,
    PASSTHROUGH_CODECS,
    CodedFrame,
    DecoderConfig,
    GopStart,
    NalUnits,
    is_storable_pixel_format,
    packet_bytes,
    with_start_codes,
)
from ..av_frames import orientation_of
from ..bitstream.demux import packet_with_data

_MOST_REORDERED, _MOST_UNSHOWN = 64, 4096
"""Packets by which a frame may be late, and packets in a row that may give none."""
_CUT_AT_AN_OPEN_GOP = "mmco: unref short failure"
"""What FFmpeg says when told to forget a picture from before the stream's start."""


class _Fed(NamedTuple):
    """``sets`` are those that a decoder needs to start here."""

    units: NalUnits
    sets: NalUnits
    is_key: bool


class PacketTracker:
    """Frames that rest on a damaged packet get none: another FFmpeg would hide the damage differently."""

    def __init__(self) -> None:
        self._codec, self._length_bytes = "", 0
        self._sets = ParameterSets("")
        self._fed: dict[int, _Fed] = {}
        self._damaged: set[int] = set()
        self._handed = 0
        self._keys = 0
        self._skipped_bytes = 0
        self._skipped: GopStart | None = None
        self._frame_numbers = FrameNumGapDetector()
        self._sets_to_prepend: NalUnits = ()
        self._gop: int | None = None
        """The number of the packet that the frames are now decoded from."""

    def attach(self, context: av.VideoCodecContext) -> None:
        if context.name in PASSTHROUGH_CODECS:
            self._codec = context.name
            self._sets = ParameterSets(context.name)
            context.copy_opaque = True
            self._take_header(context.extradata or b"")

    def _take_header(self, extradata: bytes) -> None:
        self._length_bytes = length_prefix_bytes(self._codec, extradata)
        units = tuple(extradata_units(self._codec, extradata))
        self._sets.update(units)
        self._has_gap_before(units)

    def _has_gap_before(self, units: NalUnits) -> bool:
        return self._codec == "h264" and self._frame_numbers.has_gap_before(units)

    def prepend_parameter_sets(self, sets: NalUnits) -> None:
        """Have these parameter sets put before the next packet."""
        self._sets_to_prepend = sets

    def packet_bytes_of(self, units: NalUnits) -> bytes:
        """Return NAL units as a packet of this stream holds them. Other codecs' packets are one unit."""
        if not self._codec:
            return b"".join(units)
        if not self._length_bytes:
            return with_start_codes(units)
        return b"".join(len(unit).to_bytes(self._length_bytes) + unit for unit in units)

    def feed(self, packet: av.Packet, number: int) -> tuple[av.Packet, bool]:
        """Take in the next packet. Returns what to decode, and whether frames are lost before it.

        Packets are numbered from 0, in the order in which they are fed.
        """
        if not self._codec:
            return packet, False
        if self._sets_to_prepend:
            packet = packet_with_data(packet, self.packet_bytes_of(self._sets_to_prepend) + bytes(packet))
            self._sets_to_prepend = ()
        if packet.has_sidedata("new_extradata"):
            self._take_header(bytes(packet.get_sidedata("new_extradata")))

        units = decodable_units(bytes(packet), self._codec, self._length_bytes)
        has_all_sets = self._sets.update(units)
        self._fed[number] = _Fed(units, () if has_all_sets else self._sets.units, packet.is_keyframe)
        self._fed.pop(number - _MOST_UNSHOWN, None)
        self._keys += packet.is_keyframe
        return packet, self._has_gap_before(units)

    def check_decoder_log(self, complaints: list[str], number: int) -> None:
        """Take in what the decoder logged about a packet, which is damaged unless all that is harmless."""
        harmless = ("SEI", _CUT_AT_AN_OPEN_GOP) if self._keys == 1 else ("SEI",)
        if not all(any(words in text for words in harmless) for text in complaints):
            self.mark_damaged(number)

    def mark_damaged(self, number: int) -> None:
        """Mark a packet as damaged."""
        self._damaged.add(number)

    def take_packets_for(self, frame: av.VideoFrame, is_kept: bool, is_shown: bool) -> CodedFrame | None:
        """For each frame in turn. The first that is shown starts a GOP, led by the packets that it needs.

        ``is_kept`` says that its samples are not converted.
        """
        found, skipped, self._skipped = self._own(frame, is_kept), self._skipped, None
        if not found or not (start := found.start or skipped):
            return found if is_shown else None
        if is_shown:
            return found._replace(start=start)
        self._skipped_bytes = packet_bytes(found.packets) + (0 if found.start else self._skipped_bytes)
        if self._skipped_bytes < MAX_LEAD_IN_BYTES:
            start.lead_in.extend(found.packets)
            self._skipped = start
        return None

    def _own(self, frame: av.VideoFrame, is_kept: bool) -> CodedFrame | None:
        """After a frame that has none, none has any until a keyframe."""
        number = frame.opaque
        if not self._codec or not isinstance(number, int):
            self._gop = None
            return None
        key = self._key_of(frame, number)
        gop = self._gop if key is None else key
        lead = range(0) if key is None else range(key, self._handed)
        needed = range(max(self._handed, gop or 0), number + 1)
        is_intact = all(at in self._fed and at not in self._damaged for at in (*lead, *needed))
        is_plain = (
            is_kept and not frame.is_corrupt and is_storable_pixel_format(frame.format.name, frame.height)
        )
        found, self._gop = None, None
        if gop is not None and gop <= number and is_intact and is_plain:
            start = None if key is None else self._start(frame, key, lead)
            found, self._gop = CodedFrame(start, [self._fed[at].units for at in needed], number - gop), gop
        for at in range(self._handed, number + 1):
            self._fed.pop(at - _MOST_REORDERED, None)
        self._handed = max(self._handed, number + 1)
        return found

    def _key_of(self, frame: av.VideoFrame, number: int) -> int | None:
        """If a GOP starts with this frame, its first packet. An edit list may hide a file's first frames."""
        if frame.key_frame and frame.pict_type == PictureType.I:
            return number
        keys = () if self._handed else (at for at, one in self._fed.items() if one.is_key and at <= number)
        return min(keys, default=None)

    def _start(self, frame: av.VideoFrame, key: int, lead: range) -> GopStart:
        coding = DecoderConfig(self._codec, self._fed[key].sets, orientation_of(frame))
        return GopStart(coding, [self._fed[at].units for at in lead])
