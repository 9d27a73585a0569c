"""Look inside a video file's packets for what decoding its pictures and copying its sound would lose.

``files.py`` passes the packets here as it surveys a file. There are three checks:

- ``VideoPayloadSurvey`` picks out the *extras* in a video packet, which are stored as they are: SEI records,
  user data, and bytes that are no video.
- ``has_bytes_after_slice`` finds foreign bytes after the slices of a raw stream.
- ``SoundSurvey`` reports audio that cannot become a track, and tracks that change their rate or channels.
"""

import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import av

from ...base.clip import SEI_LABEL, ExtraData
from ...base.h26x.nal import (
    NalRole,
    length_prefix_bytes,
    nal_role,
    remove_emulation_prevention,
    split_nal_units,
)
from ...base.h26x.packets import padded_packet
from ...base.losses import LossKind
from .findings import UNREAD_LABEL, SurveyFindings
from .images import jpeg_extras

# This many packets at a raw stream's start are tried for bytes after their slices. A recorder that puts
# sound between pictures does so after nearly each.
TRAILING_BYTES_PROBE_PACKETS = 4
# The bytes that ``has_bytes_after_slice`` cuts off or spoils, at the end of a packet.
_PROBE_BYTES = 32
# A slice is tried only if more bytes than this would be left of it.
_MIN_BYTES_LEFT = 8
# The byte values with which a slice may be padded.
_SLICE_PADDING = b"\x00\x03"
# By codec, whether the first byte of a NAL unit is that of a slice: types 1 to 5 in H.264, and 0 to 31 in
# HEVC. The top bit, which must be 0, is tested along with the type.
_IS_SLICE_HEADER = {"h264": lambda head: 1 <= head & 0x9F <= 5, "hevc": lambda head: head >> 1 < 32}

# The user data in MPEG-1, MPEG-2 or MPEG-4 video, up to the next start code.
_USER_DATA = re.compile(rb"\x00\x00\x01\xb2(.*?)(?=\x00\x00\x01|\Z)", re.DOTALL)
# The text with which an encoder signs its stream. No extra is made of it.
_ENCODER_SIGNATURE = re.compile(rb"x264 - core|x265 \(build|Lavc|XviD|DivX")
# The SEI types that only help a decoder: buffering, picture timing, filler, recovery point, active parameter
# sets and picture hash.
_DECODER_HINT_SEI_TYPES = {0, 1, 3, 6, 129, 132}
# The SEI type for unregistered user data.
_UNREGISTERED_SEI_TYPE = 5
# The size of the UUID with which such data starts.
_UUID_BYTES = 16


class VideoPayloadSurvey:
    """Finds the extras in the packets of one video stream.

    Attributes:
        picture_count: For H.264 and HEVC, the packets so far that have a slice.
    """

    def __init__(self, codec: str, extradata: bytes | None) -> None:
        self.codec = codec
        self.picture_count = 0
        self._length_bytes = length_prefix_bytes(codec, extradata or b"")

    def extras(self, data: bytes) -> Iterator[ExtraData]:
        """Yield the extras in the next packet. Only H.264, HEVC, Motion JPEG and MPEG-1/2/4 give any."""
        if self.codec in ("h264", "hevc"):
            yield from self._nal_unit_extras(data)
        elif self.codec == "mjpeg":
            yield from jpeg_extras(data)
        elif self.codec in ("mpeg1video", "mpeg2video", "mpeg4"):
            records = _USER_DATA.findall(data)
            yield from (
                ExtraData("user-data", record) for record in records if not _ENCODER_SIGNATURE.match(record)
            )

    def _nal_unit_extras(self, data: bytes) -> Iterator[ExtraData]:
        """Yield a packet's SEI units that are worth keeping, and the bytes that a decoder does not read."""
        header_bytes = 1 if self.codec == "h264" else 2
        has_slice = False
        for unit, bytes_after in split_nal_units(data, self._length_bytes):
            role = nal_role(unit, self.codec)
            has_slice |= role is NalRole.SLICE
            if role is NalRole.SEI and _is_an_extra(unit[header_bytes:]):
                yield ExtraData(f"{SEI_LABEL} {self.codec}", unit)
            unread = (unit + bytes_after if role is NalRole.UNREAD else bytes_after).strip(b"\0")
            if unread:
                yield ExtraData(UNREAD_LABEL, unread)
        self.picture_count += has_slice


def _is_an_extra(sei_payload: bytes) -> bool:
    """Whether an SEI unit is malformed, or has more than hints for a decoder and the encoder's signature."""
    data = remove_emulation_prevention(sei_payload)
    offset = 0
    while data[offset:].rstrip(b"\0") not in (b"", b"\x80"):
        kind, offset = _read_sei_number(data, offset)
        size, offset = _read_sei_number(data, offset)
        is_signature = kind == _UNREGISTERED_SEI_TYPE and _ENCODER_SIGNATURE.match(data, offset + _UUID_BYTES)
        if offset + size > len(data) or not (kind in _DECODER_HINT_SEI_TYPES or is_signature):
            return True
        offset += size
    return False


def _read_sei_number(data: bytes, offset: int) -> tuple[int, int]:
    """Return an SEI type or size, which is the sum of some 255s and one more byte, and the next offset."""
    stop = len(data) - len(data[offset:].lstrip(b"\xff")) + 1
    return sum(data[offset:stop]), stop


def has_bytes_after_slice(codec: str, packets: list[bytes]) -> bool:
    """Whether one of the first packets of a raw H.264 or HEVC stream has foreign bytes after its last slice.

    Nothing marks a slice's end, so only a decoder can tell. The last bytes are foreign if the packet decodes
    the same, with no complaint, both when they are cut off and when they are spoilt. Fewer foreign bytes than
    ``_PROBE_BYTES`` go unnoticed.
    """
    for count, packet in enumerate(packets, 1):
        data = packet.rstrip(_SLICE_PADDING)
        last_unit = data.rpartition(b"\x00\x00\x01")[2]
        ends_in_slice = (
            len(last_unit) > _PROBE_BYTES + _MIN_BYTES_LEFT
            and _IS_SLICE_HEADER[codec](last_unit[0])
            and b"\x00\x00\x00" not in last_unit
        )
        if not ends_in_slice:
            continue

        earlier = packets[: count - 1]
        when_cut = _frame_checksums(codec, [*earlier, data[:-_PROBE_BYTES]])
        if when_cut and len(when_cut) == count and when_cut == _frame_checksums(codec, packets[:count]):
            # One bit is always set, so that no start code can appear.
            spoilt = data[:-_PROBE_BYTES] + bytes(byte ^ 0x55 | 0x10 for byte in data[-_PROBE_BYTES:])
            if when_cut == _frame_checksums(codec, [*earlier, spoilt]):
                return True
    return False


def _frame_checksums(codec: str, packets: list[bytes]) -> list[int] | None:
    """Decode some packets afresh, and return a checksum of each frame, or None after any complaint."""
    decoder: Any = av.CodecContext.create(codec, "r")
    try:
        with av.logging.Capture() as complaints:
            frames = [
                frame
                for data in (*packets, None)
                for frame in decoder.decode(padded_packet(data) if data else None)
            ]
    except av.FFmpegError:
        return None
    if complaints or any(frame.is_corrupt for frame in frames):
        return None
    return [zlib.crc32(frame.to_ndarray(format="yuv444p").tobytes()) for frame in frames]


class SoundSurvey:
    """Decodes all of a file's audio, to find streams that cannot become tracks or that change format."""

    def __init__(self, findings: SurveyFindings) -> None:
        self.findings = findings
        # By stream index: each (sample rate, channels) that was seen, the packets, and those that decoded.
        self._formats: dict[int, set[tuple[int, int]]] = defaultdict(set)
        self._packet_counts: Counter[int] = Counter()
        self._decoded_counts: Counter[int] = Counter()

    def add(self, packet: Any) -> None:
        """Decode the next PyAV packet of any sound stream."""
        index = packet.stream.index
        self._packet_counts[index] += 1
        with suppress(av.FFmpegError), av.logging.Capture():
            frames = packet.decode() if packet.stream.codec_context else []
            self._decoded_counts[index] += bool(frames)
            self._formats[index] |= {(frame.sample_rate, frame.layout.nb_channels) for frame in frames}

    def finish(self, delivered_streams: set[int], guessed_streams: set[int]) -> None:
        """Report the losses. Both arguments hold stream indices.

        ``delivered_streams`` are those that the reader gives as frames or tracks, and any other audio stream
        is a loss. FFmpeg only guesses that ``guessed_streams`` are audio, so one of those is a loss only if
        most of its packets decode.
        """
        name = self.findings.name
        for index, packet_count in self._packet_counts.items():
            if index in delivered_streams and len(self._formats[index]) > 1:
                text = f"The sound of {name} changes its rate or channels, and would not play back rightly."
                self.findings.report_loss(text, LossKind.SOUND)
            is_sound = index not in guessed_streams or 2 * self._decoded_counts[index] > packet_count
            if index not in delivered_streams and is_sound:
                self.findings.report_sound_loss()
