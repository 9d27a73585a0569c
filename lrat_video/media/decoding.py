"""Decode a video's packets, after its lead-in, and notice every picture that damage may have marred."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import av
from av.codec.context import Flags
from av.video.frame import PictureType

from ..base.camera import CODECS, Units, with_start_codes
from ..base.hevc_damage import PictureFiller, has_blank_blocks, with_junk
from ..base.packets import padded_packet
from .continuity import Tail
from .damage import Damage
from .demux import OpenVideo
from .tap import Tap

_TS_PACKET_BYTES = 188
_TS_SYNC = 0x47
# The last video data of a transport stream is looked for among so many of its last packets.
_TS_PACKETS_SEARCHED = 512


class Picture(NamedTuple):
    """A decoded frame.

    Attributes:
        is_lead_in: It belongs to an earlier segment, and was decoded only for the frames that need it.
        is_marred: It rests on damage, so another decoder may show it differently.
    """

    frame: av.VideoFrame
    is_lead_in: bool
    is_marred: bool


class PictureDecoder:
    """Feeds one stream's packets to FFmpeg. It reports damage to ``damage``, and each packet to ``tap``."""

    def __init__(self, stream: av.VideoStream, damage: Damage, tap: Tap) -> None:
        self._stream = stream
        self._damage = damage
        self._tap = tap
        self._filler = PictureFiller() if stream.codec_context.name == "hevc" else None
        self._lead_in_packets = 0
        self._fed_packets = 0
        self._has_had_keyframe = False
        self._has_decoded_intra_picture = False
        self._has_complained = False
        self._is_marred = False
        self._last_damaged_packet = -1
        self._has_unreported_damage = False
        tap.attach(stream.codec_context)
        if self._filler:  # Otherwise one lost frame takes all up to the next keyframe with it.
            stream.codec_context.flags |= Flags.output_corrupt

    def decode_lead_in(self, tail: Tail) -> Iterator[Picture]:
        """Decode the packets of earlier segments. This comes before any of the stream's own."""
        self._lead_in_packets = len(tail.packets)
        self._stream.codec_context.copy_opaque = True
        self._tap.prepend(tail.sets)
        for number, units in enumerate(tail.packets):
            packet = padded_packet(self._tap.framed(units))
            packet.time_base = self._stream.time_base
            packet.is_keyframe = number == 0
            yield from self.decode(packet)

    def damage_ahead(self) -> None:
        """Note that the next packet is damaged, or that some before it are missing."""
        self._found_damage(self._fed_packets)

    def decode(self, packet: av.Packet | None) -> Iterator[Picture]:
        """Decode one packet, or with None, give the pictures that the decoder still holds."""
        if packet:
            self._has_had_keyframe |= packet.is_keyframe
            self._has_decoded_intra_picture |= packet.is_keyframe and packet.is_discard  # It is never shown.
            packet.opaque = self._fed_packets
            self._fed_packets += 1
            packet, follows_a_gap = self._tap.feed(packet)
            if follows_a_gap:
                self._found_damage(self._fed_packets - 1)
        try:
            with av.logging.Capture() as complaints:
                frames = self._stream.decode(packet)
        except av.FFmpegError:
            if self._fed_packets > self._lead_in_packets:  # A lead-in's own leading pictures may fail.
                self._found_damage(self._fed_packets - 1)
            return
        self._has_complained |= bool(complaints)
        self._tap.hear([text for *_, text in complaints])
        for frame in frames:
            # Before the first keyframe there is nothing to show but grey.
            if self._has_had_keyframe or not (self._filler and frame.is_corrupt):
                yield self._examined(frame)

    def _examined(self, frame: av.VideoFrame) -> Picture:
        number = frame.opaque if isinstance(frame.opaque, int) else self._fed_packets - 1
        is_incomplete = bool(
            self._filler and (self._filler.fill(frame) or (self._has_complained and has_blank_blocks(frame)))
        )
        self._has_decoded_intra_picture |= frame.key_frame or frame.pict_type == PictureType.I
        # MPEG-4's decoder, for one, predicts such a picture from grey and says nothing.
        lacks_reference = (
            frame.pict_type in (PictureType.P, PictureType.S)
            and not self._has_decoded_intra_picture
            and self._stream.codec_context.name not in CODECS
        )
        if frame.is_corrupt or is_incomplete or lacks_reference:
            self._found_damage(number)
        elif frame.key_frame and number > self._last_damaged_packet:
            self._is_marred = False
            self._has_unreported_damage = False

        is_lead_in = number < self._lead_in_packets
        if self._has_unreported_damage and not is_lead_in:
            self._has_unreported_damage = False
            self._damage.found()
        return Picture(frame, is_lead_in, self._is_marred)

    def _found_damage(self, packet_number: int) -> None:
        """Damage in the lead-in is this segment's concern only if it reaches this segment's frames."""
        self._is_marred = True
        self._last_damaged_packet = max(self._last_damaged_packet, packet_number)
        self._tap.spoil(packet_number)
        if packet_number < self._lead_in_packets:
            self._has_unreported_damage = True
        else:
            self._damage.found()


def may_end_in_a_cut_slice(video: OpenVideo) -> bool:
    """Whether this is HEVC, and nothing in its container shows that the last packet is whole.

    A transport stream's packet is whole if its last piece is padded, as all but one in 184 are.
    """
    container = video.container.format.name
    if video.stream.codec_context.name != "hevc" or container not in ("hevc", "mpegts"):
        return False
    file = video.file.file
    if container == "hevc" or file.size % _TS_PACKET_BYTES:
        return True
    for offset in range(file.size - _TS_PACKET_BYTES, -1, -_TS_PACKET_BYTES)[:_TS_PACKETS_SEARCHED]:
        sync, high, low, flags = file.at(offset, 4)
        has_payload = flags & 0x10
        if sync == _TS_SYNC and (high & 0x1F) << 8 | low == video.stream.id and has_payload:
            starts_a_packet = high & 0x40
            has_padding = flags & 0x20
            return bool(starts_a_packet or not has_padding)
    return True


def ends_in_a_cut_slice(tail: Tail) -> bool:
    """Whether the last packet of an HEVC stream decodes differently with other bytes after it."""
    if not tail.packets:
        return False
    *earlier, last = tail.packets
    plain = _checksum_of_last(tail.sets, [*earlier, last])
    return plain != _checksum_of_last(tail.sets, [*earlier, with_junk(last, tail.codec)])


def _checksum_of_last(sets: Units, packets: list[Units]) -> int | None:
    """Return a checksum of the luma that the last of these HEVC packets decodes to."""
    decoder: Any = av.CodecContext.create("hevc", "r")
    filler = PictureFiller()
    checksum = None
    for number, units in enumerate([*packets, None]):
        packet = None if units is None else padded_packet(with_start_codes(units if number else sets + units))
        if packet:
            packet.pts = number
        with suppress(av.FFmpegError), av.logging.Capture():
            for frame in decoder.decode(packet):
                filler.fill(frame)
                if frame.pts == len(packets) - 1:
                    checksum = zlib.crc32(frame.to_ndarray(format="gray").tobytes())
    return checksum
