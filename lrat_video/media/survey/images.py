"""What a picture file has beside its pixels: EXIF, comments, text, and anything after its end."""

import json
import operator
import re
from collections.abc import Iterator
from pathlib import Path

from ...base.clip import MAX_EXTRA_BYTES, ExtraData
from ..bitstream.boxes import iter_boxes
from ..bitstream.file_bytes import FileBytes

_JPEG_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd8\xff]")
_JPEG_OWN = b"JFIF\0", b"AVI1", b"Adobe", b"Lavc", b"CS=ITU601"
_COMMENT, _END_OF_IMAGE = 0xFE, 0xD9
_PNG_OWN = b"IHDR PLTE IDAT IEND tRNS acTL fcTL fdAT sBIT pHYs bKGD gAMA cHRM sRGB cICP".split()
_PNM_HEADER = re.compile(rb"P[1-6](?:(?:\s|#.*\n)+[0-9]+){2,3}")
_JP2_OWN = b"jP  ", b"ftyp", b"jp2h"
_WEBP_OWN = b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF"
_TIFF_ENTRY = 16
"""The bytes of a tag, and of the pointer that follows the last."""
_TIFF_OWN = {*range(254, 260), 262, 266, 273, 274, *range(277, 285), 296, 305, 317, 320, *range(322, 326)}
_TIFF_OWN |= {338, 339, 347, *range(529, 533)}
"""The tags that lay out the pixels, and the software's name."""


def picture_extras(path: Path) -> Iterator[ExtraData]:
    with path.open("rb") as file:
        head = file.read(12)
    if head.startswith(b"\xff\xd8"):
        yield from jpeg_extras(path.read_bytes())
    elif head.startswith(b"\x89PNG"):
        yield from _in_png(path.read_bytes())
    elif head[8:] == b"WEBP":
        yield from _in_webp(path.read_bytes())
    elif head[:2] in (b"II", b"MM"):
        yield from _in_tiff(path)
    elif head.startswith(b"BM"):
        yield from _trailer(path.read_bytes(), int.from_bytes(head[2:6], "little") or path.stat().st_size)
    elif head.startswith(b"P"):
        header = _PNM_HEADER.match(path.read_bytes())
        yield from (ExtraData("comment", one) for one in re.findall(rb"#.*\n", header[0] if header else b""))
    elif head[4:8] == b"jP  ":
        yield from _in_jpeg_2000(path)


def jpeg_extras(data: bytes) -> Iterator[ExtraData]:
    at = 0
    while marker := _JPEG_MARKER.search(data, at):
        code, start = data[marker.end() - 1], marker.start()
        if code == _END_OF_IMAGE:
            yield from _trailer(data, marker.end())
            return
        at = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
        body = data[start + 4 : at]
        if (code >> 4 == 0xE or code == _COMMENT) and body.strip(b"\0") and not body.startswith(_JPEG_OWN):
            yield ExtraData(
                "jpeg-comment" if code == _COMMENT else f"jpeg-app{code % 16}", data[start:at], start
            )


def _in_png(data: bytes) -> Iterator[ExtraData]:
    at, kind = 8, b""
    while at < len(data) and kind != b"IEND":
        kind, stop = data[at + 4 : at + 8], at + 12 + int.from_bytes(data[at : at + 4])
        if kind not in _PNG_OWN:
            yield ExtraData(f"chunk {kind.decode('latin-1')}", data[at:stop], at)
        at = stop
    yield from _trailer(data, at)


def _in_webp(data: bytes) -> Iterator[ExtraData]:
    at = 12
    while at < len(data):
        kind, size = data[at : at + 4], int.from_bytes(data[at + 4 : at + 8], "little")
        if kind not in _WEBP_OWN:
            yield ExtraData(f"chunk {kind.decode('latin-1').strip()}", data[at : at + 8 + size], at)
        at += 8 + size + size % 2


def _in_tiff(path: Path) -> Iterator[ExtraData]:
    import tifffile

    ends = [0]
    with tifffile.TiffFile(path) as file:
        for number, page in enumerate(file.pages):
            ends += map(operator.add, page.dataoffsets, page.databytecounts)
            ends += (max(tag.offset + _TIFF_ENTRY, tag.valueoffset + tag.valuebytecount) for tag in page.tags)
            if tags := {tag.name: tag.value for tag in page.tags if tag.code not in _TIFF_OWN}:
                yield ExtraData("tags", json.dumps({"page": number} | tags, default=_plain).encode() + b"\n")
        is_one_run = bool(file.series) and file.series[0].is_truncated  # Its frames go on after its one page.
    with path.open("rb") as plain:
        tail = b"" if is_one_run else FileBytes(plain).read_at(max(ends), MAX_EXTRA_BYTES + 1)
    yield from (one._replace(offset=max(ends)) for one in _trailer(tail, 0))


def _in_jpeg_2000(path: Path) -> Iterator[ExtraData]:
    with path.open("rb") as plain:
        file = FileBytes(plain)
        for box in iter_boxes(file, 0, file.size):
            data = file.read_at(box.start, box.stop - box.start)
            if data[4:8] == b"jp2c":
                yield from _in_code_stream(data[8:])
            elif box.kind not in _JP2_OWN:
                yield ExtraData(f"chunk {box.kind.decode('latin-1').strip()}", data, box.start)


def _in_code_stream(data: bytes) -> Iterator[ExtraData]:
    """The comments of its main header, and anything after its end."""
    at = 2
    while data[at : at + 1] == b"\xff" and data[at + 1 : at + 2] != b"\x90":
        stop = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        if data[at + 1 : at + 2] == b"\x64" and not data.startswith(b"Created by OpenJPEG", at + 6):
            yield ExtraData("comment", data[at + 6 : stop])
        at = stop
    yield from _trailer(data, data.rfind(b"\xff\xd9") + 2 if b"\xff\xd9" in data else len(data))


def _plain(value: object) -> object:
    return value.hex() if isinstance(value, bytes) else getattr(value, "tolist", value.__str__)()


def _trailer(data: bytes, at: int) -> Iterator[ExtraData]:
    if data[at:].strip(b"\x00\xff"):
        yield ExtraData("trailer", data[at:], at)
