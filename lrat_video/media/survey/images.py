"""Find what a picture file has beside its pixels: EXIF, comments, text, and anything after its end.

These are its *extras*, which are stored so that the original can be deleted. They are the file's own bytes,
except that a TIFF's tags become JSON. ``files.py`` asks for those of a picture file, and ``payloads.py`` for
those of a Motion JPEG frame. The parts that only lay out the pixels are *structure*, and are dropped.
"""

import json
import math
import operator
import re
from collections.abc import Iterator
from pathlib import Path

from ...base.clip import MAX_EXTRA_BYTES, ExtraData
from ..bitstream.boxes import iter_boxes
from ..bitstream.file_bytes import FileBytes

# A JPEG marker, other than a restart or the start of the image.
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd8\xff]")
# The code of JPEG's marker for a comment.
_JPEG_COMMENT = 0xFE
# The code of its marker for the end of the image.
_JPEG_END = 0xD9
# The starts of the application and comment segments that only describe the encoding.
_JPEG_STRUCTURE = b"JFIF\0", b"AVI1", b"Adobe", b"Lavc", b"CS=ITU601"
# The PNG chunks that hold the pixels or say how to show them.
_PNG_STRUCTURE = b"IHDR PLTE IDAT IEND tRNS acTL fcTL fdAT sBIT pHYs bKGD gAMA cHRM sRGB cICP".split()
# The text header of a PBM (P1 and P4), PGM or PPM, with any comments in it. A PBM states no maximum.
_PNM_HEADER = re.compile(
    rb"""P(?:(?P<bitmap>[14])|[2356])
    (?:\s|\#.*\n)+ (?P<width>[0-9]+)
    (?:\s|\#.*\n)+ (?P<height>[0-9]+)
    (?(bitmap)|(?:\s|\#.*\n)+ (?P<maximum>[0-9]+))
    \s?""",
    re.VERBOSE,
)
# The pixels of P1, P2 and P3, which are written as text.
_PNM_TEXT_PIXELS = re.compile(rb"(?:[\s0-9]+|#.*\n)*+")
# The text header of a PAM (P7). Each line is a comment, or a field such as "WIDTH 640", in any order.
_PAM_HEADER = re.compile(rb"P7\s.*?[\r\n][ \t]*ENDHDR\s", re.DOTALL)
# A line of that header with a field that the size of the pixels depends on.
_PAM_SIZE_FIELD = re.compile(rb"[\r\n][ \t]*(WIDTH|HEIGHT|DEPTH|MAXVAL)\s+([0-9]+)")
# The JPEG 2000 boxes for the signature, the file type and the header.
_JP2_STRUCTURE = b"jP  ", b"ftyp", b"jp2h"
# The WebP chunks that hold the pixels or the animation.
_WEBP_STRUCTURE = b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF"
# The bytes of a TIFF tag's entry, and of the pointer that follows the last entry.
_TIFF_ENTRY_BYTES = 16
# The TIFF tags that lay out the pixels, and the one with the software's name.
_TIFF_STRUCTURE = {*range(254, 260), 262, 266, 273, 274, *range(277, 285), 296, 305, 317, 320}
_TIFF_STRUCTURE |= {*range(322, 326), 338, 339, 347, *range(529, 533)}


def picture_extras(path: Path) -> Iterator[ExtraData]:
    """Yield the extras of a picture file. Its first bytes tell its format, and an unknown one has none."""
    with path.open("rb") as file:
        head = file.read(12)
    if head.startswith(b"\xff\xd8"):
        yield from jpeg_extras(path.read_bytes())
    elif head.startswith(b"\x89PNG"):
        yield from _png_extras(path.read_bytes())
    elif head[8:] == b"WEBP":
        yield from _webp_extras(path.read_bytes())
    elif head[:2] in (b"II", b"MM"):
        yield from _tiff_extras(path)
    elif head.startswith(b"BM"):  # A BMP states its size, or 0.
        yield from _trailer(path.read_bytes(), int.from_bytes(head[2:6], "little") or path.stat().st_size)
    elif head.startswith(b"P7"):
        yield from _pam_extras(path.read_bytes())
    elif head.startswith(b"P"):
        yield from _pnm_extras(path.read_bytes())
    elif head[4:8] == b"jP  ":
        yield from _jpeg_2000_extras(path)


def jpeg_extras(data: bytes) -> Iterator[ExtraData]:
    """Yield a JPEG's application segments, such as EXIF, its comments, and anything after its end."""
    offset = 0
    while marker := _JPEG_MARKER.search(data, offset):
        code = data[marker.end() - 1]
        start = marker.start()
        if code == _JPEG_END:
            yield from _trailer(data, marker.end())
            return

        offset = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
        body = data[start + 4 : offset]
        is_metadata = code >> 4 == 0xE or code == _JPEG_COMMENT  # E0 to EF are the application segments.
        if is_metadata and body.strip(b"\0") and not body.startswith(_JPEG_STRUCTURE):
            label = "jpeg-comment" if code == _JPEG_COMMENT else f"jpeg-app{code % 16}"
            yield ExtraData(label, data[start:offset], start)


def _png_extras(data: bytes) -> Iterator[ExtraData]:
    """Yield a PNG's other chunks and its trailer. A chunk has 12 bytes of length, kind and checksum."""
    offset = 8
    kind = b""
    while offset < len(data) and kind != b"IEND":
        kind = data[offset + 4 : offset + 8]
        stop = offset + 12 + int.from_bytes(data[offset : offset + 4])
        if kind not in _PNG_STRUCTURE:
            yield ExtraData(f"chunk {kind.decode('latin-1')}", data[offset:stop], offset)
        offset = stop
    yield from _trailer(data, offset)


def _pnm_extras(data: bytes) -> Iterator[ExtraData]:
    """Yield the comments of a PBM, PGM or PPM, and anything after its pixels, such as a second picture."""
    header = _PNM_HEADER.match(data)
    if not header:
        return
    kind = data[:2]
    width = int(header["width"])
    height = int(header["height"])
    text_end = header.end()
    if kind == b"P4":
        pixel_bytes = math.ceil(width / 8) * height
    elif kind in (b"P5", b"P6"):
        channels = 3 if kind == b"P6" else 1
        sample_bytes = 2 if int(header["maximum"]) > 255 else 1
        pixel_bytes = width * height * channels * sample_bytes
    else:
        text_pixels = _PNM_TEXT_PIXELS.match(data, text_end)
        text_end = text_pixels.end() if text_pixels else text_end
        pixel_bytes = 0

    yield from (ExtraData("comment", comment) for comment in re.findall(rb"#.*\n", data[:text_end]))
    yield from _trailer(data, text_end + pixel_bytes)


def _pam_extras(data: bytes) -> Iterator[ExtraData]:
    """Yield the comments of a PAM, and anything after its pixels. ``DEPTH`` is its number of channels."""
    header = _PAM_HEADER.match(data)
    if not header:
        return
    fields = {name: int(value) for name, value in _PAM_SIZE_FIELD.findall(header[0])}
    # If a field is missing, the pixels' end is not known, and all after the header counts as a trailer.
    samples = math.prod(fields.get(name, 0) for name in (b"WIDTH", b"HEIGHT", b"DEPTH"))
    sample_bytes = 2 if fields.get(b"MAXVAL", 0) > 255 else 1

    yield from (ExtraData("comment", comment) for comment in re.findall(rb"#.*\n", header[0]))
    yield from _trailer(data, header.end() + samples * sample_bytes)


def _webp_extras(data: bytes) -> Iterator[ExtraData]:
    """Yield a WebP's other chunks. A chunk has 8 bytes of kind and size, and is padded to an even length."""
    offset = 12
    while offset < len(data):
        kind = data[offset : offset + 4]
        size = int.from_bytes(data[offset + 4 : offset + 8], "little")
        if kind not in _WEBP_STRUCTURE:
            label = f"chunk {kind.decode('latin-1').strip()}"
            yield ExtraData(label, data[offset : offset + 8 + size], offset)
        offset += 8 + size + size % 2


def _tiff_extras(path: Path) -> Iterator[ExtraData]:
    """Yield each page's other tags as a line of JSON, and the bytes after all that the pages point to."""
    import tifffile

    ends = [0]
    with tifffile.TiffFile(path) as file:
        for number, page in enumerate(file.pages):
            ends += map(operator.add, page.dataoffsets, page.databytecounts)
            ends += (
                max(tag.offset + _TIFF_ENTRY_BYTES, tag.valueoffset + tag.valuebytecount) for tag in page.tags
            )
            if tags := {tag.name: tag.value for tag in page.tags if tag.code not in _TIFF_STRUCTURE}:
                line = json.dumps({"page": number} | tags, default=_json_value).encode() + b"\n"
                yield ExtraData("tags", line)
        # In what tifffile calls a truncated stack, only the first frame has a page. The pixels of the others
        # follow it, and are no trailer.
        has_pageless_frames = bool(file.series) and file.series[0].is_truncated

    with path.open("rb") as handle:
        tail = b"" if has_pageless_frames else FileBytes(handle).read_at(max(ends), MAX_EXTRA_BYTES + 1)
    yield from (extra._replace(offset=max(ends)) for extra in _trailer(tail, picture_end=0))


def _json_value(value: object) -> object:
    """Return what JSON can hold of a tag's value: bytes as hex, an array as a list, and the rest as text."""
    return value.hex() if isinstance(value, bytes) else getattr(value, "tolist", value.__str__)()


def _jpeg_2000_extras(path: Path) -> Iterator[ExtraData]:
    """Yield the other boxes of a JPEG 2000 file, which are laid out as an MP4's, and its comments."""
    with path.open("rb") as handle:
        file = FileBytes(handle)
        for box in iter_boxes(file, 0, file.size):
            data = file.read_at(box.start, box.stop - box.start)
            if data[4:8] == b"jp2c":
                yield from _code_stream_extras(data[8:])
            elif box.kind not in _JP2_STRUCTURE:
                yield ExtraData(f"chunk {box.kind.decode('latin-1').strip()}", data, box.start)


def _code_stream_extras(data: bytes) -> Iterator[ExtraData]:
    """Yield the comments in a JPEG 2000 code stream's main header, and anything after the stream's end.

    The marker FF90 ends that header, FF64 starts a comment, and FFD9 ends the stream.
    """
    offset = 2
    while data[offset : offset + 1] == b"\xff" and data[offset + 1 : offset + 2] != b"\x90":
        stop = offset + 2 + int.from_bytes(data[offset + 2 : offset + 4])
        # A comment's text follows two bytes each of marker, length and encoding.
        is_comment = data[offset + 1 : offset + 2] == b"\x64"
        if is_comment and not data.startswith(b"Created by OpenJPEG", offset + 6):
            yield ExtraData("comment", data[offset + 6 : stop])
        offset = stop
    yield from _trailer(data, data.rfind(b"\xff\xd9") + 2 if b"\xff\xd9" in data else len(data))


def _trailer(data: bytes, picture_end: int) -> Iterator[ExtraData]:
    """Yield the bytes after a picture's end, unless they are only padding."""
    if data[picture_end:].strip(b"\x00\xff"):
        yield ExtraData("trailer", data[picture_end:], picture_end)
