"""Put a pixel aspect into a Matroska file.

FFmpeg's muxer reads the aspect from a stream field that PyAV cannot set. So the track is written
with a placeholder name, and those bytes are then traded for display sizes. Nothing else moves.
"""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

PLACEHOLDER = "-" * 48
MUXER_OPTIONS = {"write_crc32": "0"}

_SEGMENT, _TRACKS, _TRACK, _VIDEO = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae", b"\xe0"
_NAME, _VOID = b"\x53\x6e", b"\xec"
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"


def _elements(data: bytes, at: int, stop: int) -> Iterator[tuple[bytes, int, int, int]]:
    """Each EBML element's id, and where it starts, where its body starts and where it ends."""
    while at < stop:
        size_at = at + 9 - data[at].bit_length()
        length = 9 - data[size_at].bit_length()
        body = size_at + length
        end = body + int.from_bytes(data[size_at:body]) % (1 << 7 * length)
        yield data[at:size_at], at, body, end
        at = end


def _element(name: bytes, body: bytes) -> bytes:
    return name + (0x4000 | len(body)).to_bytes(2) + body


def set_display_shape(path: Path, shape: Fraction) -> None:
    """``shape`` is the shown picture's width over its height."""
    with path.open("r+b") as file:
        head = file.read(1 << 16)
        start, stop = 0, len(head)
        for wanted in (_SEGMENT, _TRACKS, _TRACK):
            start, stop = next(found[2:] for found in _elements(head, start, stop) if found[0] == wanted)
        track = b""
        for name, at, body, end in _elements(head, start, stop):
            if name == _VIDEO:
                kept = [head[a:b] for child, a, _, b in _elements(head, body, end) if child != _DISPLAY_UNIT]
                kept.append(_element(_DISPLAY_WIDTH, shape.numerator.to_bytes(6)))
                kept.append(_element(_DISPLAY_HEIGHT, shape.denominator.to_bytes(6)))
                kept.append(_element(_DISPLAY_UNIT, b"\x03"))  # The sizes are a ratio.
                track += _element(_VIDEO, b"".join(kept))
            elif name != _NAME:
                track += head[at:end]
        file.seek(start)
        file.write(track + _element(_VOID, bytes(stop - start - len(track) - 3)))
