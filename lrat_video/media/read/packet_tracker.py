"""Follow a video's packets through its decoder, so that each frame knows the packets that it came from.

The passthrough encoder can store a camera's H.264 or HEVC packets in place of the decoded frames. For that,
``video_decoder.py`` shows each packet to a ``PacketTracker`` before decoding it, and ``video.py`` asks for
each decoded frame's ``CodedFrame``. Packets are numbered from 0 in decoding order, and FFmpeg carries a
packet's number to its frame in the ``opaque`` field.

A *GOP* is a keyframe and the frames up to the next. Frames come out of the decoder in display order, and each
*claims* the packets up to its own that no earlier frame has claimed. A frame is not *shown* if it is decoded
only for the sake of later ones: it comes before the user's selection, or from a recorder's earlier file.

Stored packets must decode by themselves, so a GOP's must begin with its keyframe's. Usually its first shown
frame claims that packet. If earlier frames have claimed it, it and the others that they claimed after it are
the GOP's *lead-in*. The first shown frame carries them in its ``GopStart``, to be decoded before its own
packets. With pictures numbered in display order, and their packets listed in decoding order:

* Of ``I0 P1 P2 P3``, frames 2 and 3 are selected. Frame 2 has the lead-in ``I0 P1``, and claims ``P2``.
* In the open GOP ``I2 B0 B1 P3``, frames 0 and 1 come out before the keyframe. They count to the GOP before,
  and claim ``I2 B0 B1``. Frame 2 then claims nothing, and has those three as its lead-in.
"""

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

# The most packets by which a frame may be late. A claimed packet is remembered for that many more.
_MAX_REORDERED_PACKETS = 64
# The most packets in a row that may give no frame. Older ones are forgotten.
_MAX_FRAMELESS_PACKETS = 4096
# What FFmpeg logs when told to forget a picture from before the stream's start, as after a cut at an
# open GOP.
_OPEN_GOP_CUT_MESSAGE = "mmco: unref short failure"


class _FedPacket(NamedTuple):
    """A packet that went to the decoder.

    ``sets`` are the parameter sets in force, or () if the packet carries all of them itself.
    """

    units: NalUnits
    sets: NalUnits
    is_key: bool


class PacketTracker:
    """Remembers the recent packets of an H.264 or HEVC stream, and hands them out to their frames.

    From a damaged packet to the next keyframe, frames get none, since another FFmpeg would conceal the damage
    differently. Nor do frames whose colours are converted, frames of a pixel format that .lrat does not
    define, or the frames of any other codec.
    """

    def __init__(self) -> None:
        # Empty unless the stream is H.264 or HEVC.
        self._codec = ""
        # The size of the length before each NAL unit, or 0 if the stream has start codes.
        self._length_bytes = 0
        self._sets = ParameterSets("")
        self._packets: dict[int, _FedPacket] = {}
        self._damaged_packets: set[int] = set()
        # The number of the first packet that no frame has claimed yet.
        self._first_unclaimed = 0
        self._keyframe_count = 0
        # The start of the current GOP, while none of its frames has been shown. Their packets are added to
        # its lead-in, and the first frame to be shown gets it.
        self._pending_start: GopStart | None = None
        # The bytes of the packets so added. At ``MAX_LEAD_IN_BYTES``, the start is given up.
        self._pending_bytes = 0
        self._gap_detector = FrameNumGapDetector()
        self._sets_to_prepend: NalUnits = ()
        # The number of the current GOP's first packet, or None while frames get no packets.
        self._gop_keyframe: int | None = None

    def attach(self, context: av.VideoCodecContext) -> None:
        """Start to follow a decoder, if it is one for H.264 or HEVC."""
        if context.name in PASSTHROUGH_CODECS:
            self._codec = context.name
            self._sets = ParameterSets(context.name)
            context.copy_opaque = True
            self._read_extradata(context.extradata or b"")

    def _read_extradata(self, extradata: bytes) -> None:
        self._length_bytes = length_prefix_bytes(self._codec, extradata)
        units = tuple(extradata_units(self._codec, extradata))
        self._sets.update(units)
        self._detect_gap(units)  # The detector needs to see the parameter sets.

    def _detect_gap(self, units: NalUnits) -> bool:
        """Take in the next NAL units, and return whether H.264's frame numbers skip before them."""
        return self._codec == "h264" and self._gap_detector.has_gap_before(units)

    def prepend_parameter_sets(self, sets: NalUnits) -> None:
        """Have these parameter sets put before the next packet, as when they come from an earlier file."""
        self._sets_to_prepend = sets

    def join_units(self, units: NalUnits) -> bytes:
        """Return NAL units as a packet of this stream holds them. Other codecs' packets are one unit."""
        if not self._codec:
            return b"".join(units)
        if not self._length_bytes:
            return with_start_codes(units)
        return b"".join(len(unit).to_bytes(self._length_bytes) + unit for unit in units)

    def feed(self, packet: av.Packet, number: int) -> tuple[av.Packet, bool]:
        """Take in the next packet. Return the one to decode, and whether H.264 frames are lost before it."""
        if not self._codec:
            return packet, False
        if self._sets_to_prepend:
            packet = packet_with_data(packet, self.join_units(self._sets_to_prepend) + bytes(packet))
            self._sets_to_prepend = ()
        if packet.has_sidedata("new_extradata"):
            self._read_extradata(bytes(packet.get_sidedata("new_extradata")))

        units = decodable_units(bytes(packet), self._codec, self._length_bytes)
        has_all_sets = self._sets.update(units)
        self._packets[number] = _FedPacket(
            units, () if has_all_sets else self._sets.units, packet.is_keyframe
        )
        self._packets.pop(number - _MAX_FRAMELESS_PACKETS, None)
        self._keyframe_count += packet.is_keyframe
        return packet, self._detect_gap(units)

    def check_decoder_log(self, complaints: list[str], number: int) -> None:
        """Mark a packet as damaged, unless all that the decoder logged about it is harmless.

        A complaint about an SEI unit is harmless. So is ``_OPEN_GOP_CUT_MESSAGE``, but only in the first GOP.
        """
        harmless = ("SEI", _OPEN_GOP_CUT_MESSAGE) if self._keyframe_count == 1 else ("SEI",)
        if not all(any(words in text for words in harmless) for text in complaints):
            self.mark_damaged(number)

    def mark_damaged(self, number: int) -> None:
        """Record that a packet is damaged. From its frame to the next keyframe, frames get no packets."""
        self._damaged_packets.add(number)

    def take_packets_for(
        self, frame: av.VideoFrame, keeps_samples: bool, is_shown: bool
    ) -> CodedFrame | None:
        """Return the packets of the next decoded frame, or None if they cannot stand in for it.

        Call this for every frame in turn. ``keeps_samples`` says that the frame's colours are not converted.
        A frame that is not shown gets None. If no frame of its GOP has been shown yet, its packets join the
        lead-in, which the first shown frame gets as part of its ``start``.
        """
        coded = self._claim_packets(frame, keeps_samples)
        pending_start = self._pending_start
        self._pending_start = None
        if not coded:
            return None
        start = coded.start or pending_start
        if not start:
            return coded if is_shown else None
        if is_shown:
            return coded._replace(start=start)

        self._pending_bytes = packet_bytes(coded.packets) + (0 if coded.start else self._pending_bytes)
        if self._pending_bytes < MAX_LEAD_IN_BYTES:
            start.lead_in.extend(coded.packets)
            self._pending_start = start
        return None

    def _claim_packets(self, frame: av.VideoFrame, keeps_samples: bool) -> CodedFrame | None:
        """Return the packets up to a frame's own that no earlier frame has claimed, if they are usable.

        After a frame that gets None, all frames do until the next keyframe.
        """
        number = frame.opaque
        if not self._codec or not isinstance(number, int):
            self._gop_keyframe = None
            return None

        new_keyframe = self._gop_starting_with(frame, number)
        keyframe = self._gop_keyframe if new_keyframe is None else new_keyframe
        # In an open GOP, frames that came out before the keyframe have claimed its packet, and their own.
        lead_in = range(0) if new_keyframe is None else range(new_keyframe, self._first_unclaimed)
        claimed = range(max(self._first_unclaimed, keyframe or 0), number + 1)
        is_intact = all(i in self._packets and i not in self._damaged_packets for i in (*lead_in, *claimed))
        is_storable = (
            keeps_samples
            and not frame.is_corrupt
            and is_storable_pixel_format(frame.format.name, frame.height)
        )

        coded = None
        self._gop_keyframe = None
        if keyframe is not None and keyframe <= number and is_intact and is_storable:
            start = None if new_keyframe is None else self._gop_start(frame, new_keyframe, lead_in)
            coded = CodedFrame(start, [self._packets[i].units for i in claimed], number - keyframe)
            self._gop_keyframe = keyframe

        for i in range(self._first_unclaimed, number + 1):
            self._packets.pop(i - _MAX_REORDERED_PACKETS, None)
        self._first_unclaimed = max(self._first_unclaimed, number + 1)
        return coded

    def _gop_starting_with(self, frame: av.VideoFrame, number: int) -> int | None:
        """Return the number of the first packet of the GOP that starts with this frame, if one does.

        The first frame to be decoded starts a GOP even if it is no keyframe, provided that a keyframe's
        packet was fed before it. An edit list may have hidden the frames from that keyframe on.
        """
        if frame.key_frame and frame.pict_type == PictureType.I:
            return number
        if self._first_unclaimed:
            return None
        return min((i for i, packet in self._packets.items() if packet.is_key and i <= number), default=None)

    def _gop_start(self, frame: av.VideoFrame, keyframe: int, lead_in: range) -> GopStart:
        """Return what a decoder needs to start at a frame. ``keyframe`` and ``lead_in`` number packets."""
        config = DecoderConfig(self._codec, self._packets[keyframe].sets, orientation_of(frame))
        return GopStart(config, [self._packets[i].units for i in lead_in])
