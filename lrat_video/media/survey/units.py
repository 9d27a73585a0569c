"""What a video packet carries beside its picture: SEI records, user data, and bytes that are no video."""

import re
from collections.abc import Iterator

from ...base.clip import SEI_LABEL, ExtraData
from ...base.nal import NalRole, length_prefix_bytes, nal_role, split_nal_units
from .findings import UNREAD_LABEL
from .pictures import jpeg_extras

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
