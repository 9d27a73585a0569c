"""What a video packet carries beside its picture: SEI records, user data, and bytes that are no video."""

import re
from collections.abc import Iterator

from ...base.clip import SEI, Extra
from .findings import UNREAD
from .pictures import in_jpeg

_START = b"\x00\x00\x01"
_END = re.compile(rb"\x00\x00[\x00\x02]")
"""No NAL unit has these inside it."""
_USER_DATA = re.compile(rb"\x00\x00\x01\xb2(.*?)(?=\x00\x00\x01|\Z)", re.DOTALL)
_ENCODER = re.compile(rb"x264 - core|x265 \(build|Lavc|XviD|DivX")
_FOR_DECODING = {0, 1, 3, 6, 129, 132}
"""SEI types: buffering, picture timing, filler, recovery point, active parameter sets, picture hash."""
_UNREGISTERED, _UUID = 5, 16
_H264_FILLER, _HEVC_FILLER = 12, 38


class Units:
    """Looks into one stream's packets. ``pictures`` counts those with a slice, for H.264 and HEVC."""

    def __init__(self, codec: str, extradata: bytes | None) -> None:
        self.codec, self.pictures, self._length_bytes = codec, 0, 0
        at = {"h264": 4, "hevc": 21}.get(codec, 0)
        if at and extradata and len(extradata) > at:
            has_start_codes = extradata.startswith((_START, b"\0" + _START))
            self._length_bytes = 0 if has_start_codes else 1 + extradata[at] % 4

    def extras(self, data: bytes) -> Iterator[Extra]:
        if self.codec in ("h264", "hevc"):
            yield from self._in_nal_units(data)
        elif self.codec == "mjpeg":
            yield from in_jpeg(data)
        elif self.codec in ("mpeg1video", "mpeg2video", "mpeg4"):
            found = _USER_DATA.findall(data)
            yield from (Extra("user-data", one) for one in found if not _ENCODER.match(one))

    def _in_nal_units(self, data: bytes) -> Iterator[Extra]:
        has_slice = False
        units = _by_lengths(data, self._length_bytes) or _by_start_codes(data)
        for unit, rest in units:
            role = _role(unit, self.codec) if unit else "header"
            has_slice |= role == "slice"
            if role == SEI and _says_more(unit[1 if self.codec == "h264" else 2 :]):
                yield Extra(f"{SEI} {self.codec}", unit)
            if unknown := (unit + rest if role == UNREAD else rest).strip(b"\0"):
                yield Extra(UNREAD, unknown)
        self.pictures += has_slice


def _by_lengths(data: bytes, length_bytes: int) -> list[tuple[bytes, bytes]]:
    """Each unit, and the bytes after it that are none. Nothing if the packet is not of this form."""
    at, units = 0, []
    while length_bytes and at + length_bytes < len(data):
        stop = at + length_bytes + int.from_bytes(data[at : at + length_bytes])
        if stop > len(data):
            break
        units.append((data[at + length_bytes : stop], b""))
        at = stop
    is_by_lengths = length_bytes and (at == len(data) or not data.startswith(b"\0" + _START))
    return [*units, (b"", data[at:])] if is_by_lengths else []


def _by_start_codes(data: bytes) -> list[tuple[bytes, bytes]]:
    before, *pieces = data.split(_START)
    ends = [found.start() if (found := _END.search(piece)) else len(piece) for piece in pieces]
    return [
        (b"", before),
        *((piece[:end].rstrip(b"\0"), piece[end:]) for piece, end in zip(pieces, ends, strict=True)),
    ]


def _role(unit: bytes, codec: str) -> str:
    """Units of other layers or views are unread, as no decoder here shows them."""
    if codec == "h264":
        kind = unit[0] & 0x9F
        if kind == _H264_FILLER and unit[1:].strip(b"\xff\x80"):
            return UNREAD
        return "slice" if 1 <= kind <= 5 else SEI if kind == 6 else "header" if 7 <= kind <= 14 else UNREAD
    kind, layer = unit[0] >> 1, int.from_bytes(unit[:2]) >> 3 & 0x3F
    if layer or kind > 40 or (kind == _HEVC_FILLER and unit[2:].strip(b"\xff\x80")):
        return UNREAD
    return "slice" if kind < 32 else SEI if kind >= 39 else "header"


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
