"""What a video packet carries beside its picture: SEI records, user data, and bytes that are no video.

Bytes after a slice of a raw stream. Nothing marks a slice's end, so only a decoder can tell.

What shows only when all of a file's sound is decoded.
"""

import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import av

from ...base.clip import SEI_LABEL, ExtraData
from ...base.h26x.nal import NalRole, length_prefix_bytes, nal_role, split_nal_units
from ...base.h26x.packets import padded_packet
from ...base.losses import LossKind
from .findings import UNREAD_LABEL, SurveyFindings
from .images import jpeg_extras

_USER_DATA = re.compile(rb"\x00\x00\x01\xb2(.*?)(?=\x00\x00\x01|\Z)", re.DOTALL)
_ENCODER = re.compile(rb"x264 - core|x265 \(build|Lavc|XviD|DivX")
_FOR_DECODING = {0, 1, 3, 6, 129, 132}
"""SEI types: buffering, picture timing, filler, recovery point, active parameter sets, picture hash."""
_UNREGISTERED, _UUID = 5, 16


class VideoPayloadSurvey:
    """Looks into one stream's packets. ``pictures`` counts those with a slice, for H.264 and HEVC."""

    def __init__(self, codec: str, extradata: bytes | None) -> None:
        self.codec, self.picture_count = codec, 0
        self._length_bytes = length_prefix_bytes(codec, extradata or b"")

    def extras(self, data: bytes) -> Iterator[ExtraData]:
        if self.codec in ("h264", "hevc"):
            yield from self._in_nal_units(data)
        elif self.codec == "mjpeg":
            yield from jpeg_extras(data)
        elif self.codec in ("mpeg1video", "mpeg2video", "mpeg4"):
            found = _USER_DATA.findall(data)
            yield from (ExtraData("user-data", one) for one in found if not _ENCODER.match(one))

    def _in_nal_units(self, data: bytes) -> Iterator[ExtraData]:
        has_slice = False
        for unit, rest in split_nal_units(data, self._length_bytes):
            role = nal_role(unit, self.codec)
            has_slice |= role is NalRole.SLICE
            if role is NalRole.SEI and _says_more(unit[1 if self.codec == "h264" else 2 :]):
                yield ExtraData(f"{SEI_LABEL} {self.codec}", unit)
            if unknown := (unit + rest if role is NalRole.UNREAD else rest).strip(b"\0"):
                yield ExtraData(UNREAD_LABEL, unknown)
        self.picture_count += has_slice


def _says_more(payload: bytes) -> bool:
    """Whether an SEI unit has more than hints for a decoder and the encoder's signature."""
    data, at = payload.replace(b"\x00\x00\x03", b"\x00\x00"), 0
    while data[at:].rstrip(b"\0") not in (b"", b"\x80"):
        kind, at = _number(data, at)
        size, at = _number(data, at)
        is_signature = kind == _UNREGISTERED and _ENCODER.match(data, at + _UUID)
        if at + size > len(data) or not (kind in _FOR_DECODING or is_signature):
            return True
        at += size
    return False


def _number(data: bytes, at: int) -> tuple[int, int]:
    """A run of 255s and one more byte, added up, and where the next field starts."""
    stop = len(data) - len(data[at:].lstrip(b"\xff")) + 1
    return sum(data[at:stop]), stop


TRAILING_BYTES_PROBE_PACKETS = 4
"""The first so many are tried. A recorder that puts sound between pictures does so after nearly each."""
_CUT, _LEAST_LEFT = 32, 8
_PADDING = b"\x00\x03"
_SLICES = {"h264": lambda head: 1 <= head & 0x9F <= 5, "hevc": lambda head: head >> 1 < 32}


def has_bytes_after_slice(codec: str, packets: list[bytes]) -> bool:
    """Whether a packet decodes the same, with no complaint, if its last bytes are cut off or spoilt."""
    for count, packet in enumerate(packets, 1):
        data = packet.rstrip(_PADDING)
        last = data.rpartition(b"\x00\x00\x01")[2]
        is_a_slice = (
            len(last) > _CUT + _LEAST_LEFT and _SLICES[codec](last[0]) and b"\x00\x00\x00" not in last
        )
        cut = _decoded(codec, [*packets[: count - 1], data[:-_CUT]]) if is_a_slice else None
        if cut and len(cut) == count and cut == _decoded(codec, packets[:count]):
            spoilt = data[:-_CUT] + bytes(byte ^ 0x55 | 0x10 for byte in data[-_CUT:])
            if cut == _decoded(codec, [*packets[: count - 1], spoilt]):
                return True
    return False


def _decoded(codec: str, packets: list[bytes]) -> list[int] | None:
    """A checksum of each frame. None after any complaint."""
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
    def __init__(self, findings: SurveyFindings) -> None:
        self.findings = findings
        self._kinds: dict[int, set[tuple[int, int]]] = defaultdict(set)
        self._packets, self._played = Counter[int](), Counter[int]()

    def add(self, packet: Any) -> None:
        number = packet.stream.index
        self._packets[number] += 1
        with suppress(av.FFmpegError), av.logging.Capture():
            frames = packet.decode() if packet.stream.codec_context else []
            self._played[number] += bool(frames)
            self._kinds[number] |= {(frame.sample_rate, frame.layout.nb_channels) for frame in frames}

    def finish(self, kept: set[int], guessed: set[int]) -> None:
        """FFmpeg only guesses that the streams ``guessed`` are sound, so they count if they play."""
        name = self.findings.name
        for number, packets in self._packets.items():
            if number in kept and len(self._kinds[number]) > 1:
                text = f"The sound of {name} changes its rate or channels, and would not play back rightly."
                self.findings.report_loss(text, LossKind.SOUND)
            if number not in kept and (number not in guessed or 2 * self._played[number] > packets):
                self.findings.report_sound_loss()
