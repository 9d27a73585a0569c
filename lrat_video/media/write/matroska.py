"""Put into a finished Matroska file what PyAV cannot write: a pixel aspect, and G.711 sound.

``video.py`` and ``side_tracks.py`` reserve room in a track that needs either, by putting ``PLACEHOLDER`` at
the end of its name. Once the file is closed, ``video.py`` or ``h264_file.py`` calls this module, which takes
the placeholder out and uses its room for the missing fields. So nothing outside the track's entry moves.

A Matroska file is a tree of EBML *elements*. Each is an ID, a size and a body. The ID and the size vary in
length, which the leading zeros of their first bytes give.
"""

import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

# Reserves room in a track's entry for the fields that are added later.
PLACEHOLDER = "-" * 48
# The WAVE format tags of the two G.711 codecs.
G711_FORMAT_TAGS = {"pcm_alaw": 6, "pcm_mulaw": 7}
# Options for FFmpeg's muxer: no checksums, which an edit would break, and the same bytes on every run.
MUXER_OPTIONS = {"write_crc32": "0", "fflags": "+bitexact"}
# The tracks' entries are looked for in this many bytes at the start of the file.
_HEAD_BYTES = 1 << 20
# The size of the ID and the size field of a Void element, as it is written here.
_VOID_HEADER_BYTES = 3

# The IDs of elements, named as in the Matroska specification.
_SEGMENT = b"\x18\x53\x80\x67"
_TRACKS = b"\x16\x54\xae\x6b"
_TRACK_ENTRY = b"\xae"
_VIDEO = b"\xe0"
_NAME = b"\x53\x6e"
_VOID = b"\xec"
_CODEC_ID = b"\x86"
_CODEC_PRIVATE = b"\x63\xa2"
_DISPLAY_WIDTH = b"\x54\xb0"
_DISPLAY_HEIGHT = b"\x54\xba"
_DISPLAY_UNIT = b"\x54\xb2"


class _Element(NamedTuple):
    """An element's ID, and its offsets in the bytes that were parsed."""

    id: bytes
    start: int
    body_start: int
    stop: int


def set_display_aspect(path: Path, aspect: Fraction) -> None:
    """Set the shown picture's width over its height, in a file whose first track is the video."""

    def with_aspect(video_body: bytes) -> bytes:
        children = [
            video_body[child.start : child.stop]
            for child in _iter_elements(video_body, 0, len(video_body))
            if child.id != _DISPLAY_UNIT
        ]
        children.append(_encode_element(_DISPLAY_WIDTH, aspect.numerator.to_bytes(6)))
        children.append(_encode_element(_DISPLAY_HEIGHT, aspect.denominator.to_bytes(6)))
        children.append(_encode_element(_DISPLAY_UNIT, b"\x03"))  # The sizes are a ratio.
        return _encode_element(_VIDEO, b"".join(children))

    _edit_track(path, track_index=0, element_id=_VIDEO, edit=with_aspect)


def set_g711(path: Path, track_index: int, codec: str, channels: int, rate: int) -> None:
    """Relabel as G.711 a track that was written as 8-bit PCM, whose packets are laid out alike."""
    # A WAVEFORMATEX: tag, channels, samples and bytes a second, bytes a block, bits a sample, extra bytes.
    wave = struct.pack("<HHIIHHH", G711_FORMAT_TAGS[codec], channels, rate, rate * channels, channels, 8, 0)
    codec_elements = _encode_element(_CODEC_ID, b"A_MS/ACM") + _encode_element(_CODEC_PRIVATE, wave)
    _edit_track(path, track_index, _CODEC_ID, lambda _: codec_elements)


def _edit_track(path: Path, track_index: int, element_id: bytes, edit: Callable[[bytes], bytes]) -> None:
    """Replace one element of a track's entry, in place, and take the placeholder out of the track's name.

    ``edit`` takes the old element's body, and returns complete elements. A Void fills the room that is left.
    """
    with path.open("r+b") as file:
        head = file.read(_HEAD_BYTES)

        def children(parent: _Element) -> Iterator[_Element]:
            return _iter_elements(head, parent.body_start, parent.stop)

        segment = next(element for element in _iter_elements(head, 0, len(head)) if element.id == _SEGMENT)
        tracks = next(element for element in children(segment) if element.id == _TRACKS)
        entry = [element for element in children(tracks) if element.id == _TRACK_ENTRY][track_index]

        new_body = b""
        for child in children(entry):
            if child.id == _NAME:
                title = head[child.body_start : child.stop - len(PLACEHOLDER)]
                new_body += _encode_element(_NAME, title) if title else b""
            elif child.id == element_id:
                new_body += edit(head[child.body_start : child.stop])
            else:
                new_body += head[child.start : child.stop]

        spare_bytes = entry.stop - entry.body_start - len(new_body)
        file.seek(entry.body_start)
        file.write(new_body + _encode_element(_VOID, bytes(spare_bytes - _VOID_HEADER_BYTES)))


def _iter_elements(data: bytes, start: int, stop: int) -> Iterator[_Element]:
    """Yield the elements in a range, without their children."""
    while start < stop:
        size_start = start + 9 - data[start].bit_length()
        size_bytes = 9 - data[size_start].bit_length()
        body_start = size_start + size_bytes
        # A size of n bytes has 7n bits of value, below the bits that mark its length.
        end = body_start + int.from_bytes(data[size_start:body_start]) % (1 << 7 * size_bytes)
        yield _Element(data[start:size_start], start, body_start, end)
        start = end


def _encode_element(element_id: bytes, body: bytes) -> bytes:
    """Return an element with a two-byte size, so its body must be under 16 KiB."""
    return element_id + (0x4000 | len(body)).to_bytes(2) + body
