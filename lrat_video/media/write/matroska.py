"""Put into a Matroska file what PyAV cannot: a pixel aspect, and G.711 sound.

The track is written with a placeholder in its name, and those bytes are then traded for the missing
fields. Nothing else moves.
"""

import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

PLACEHOLDER = "-" * 48
G711_FORMAT_TAGS = {"pcm_alaw": 6, "pcm_mulaw": 7}
"""Their WAVE format tags."""
MUXER_OPTIONS = {"write_crc32": "0", "fflags": "+bitexact"}

_SEGMENT, _TRACKS, _TRACK, _VIDEO = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae", b"\xe0"
_NAME, _VOID, _CODEC, _CODEC_PRIVATE = b"\x53\x6e", b"\xec", b"\x86", b"\x63\xa2"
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


def _edit_track(path: Path, number: int, wanted: bytes, edit: Callable[[bytes], bytes]) -> None:
    """Put what ``edit`` makes of the body of one of a track's elements in that element's place."""
    with path.open("r+b") as file:
        head = file.read(1 << 20)
        start, stop = 0, len(head)
        for outer in (_SEGMENT, _TRACKS):
            start, stop = next(found[2:] for found in _elements(head, start, stop) if found[0] == outer)
        start, stop = [found[2:] for found in _elements(head, start, stop) if found[0] == _TRACK][number]
        track = b""
        for name, at, body, end in _elements(head, start, stop):
            if name == _NAME:
                title = head[body : end - len(PLACEHOLDER)]
                track += _element(_NAME, title) if title else b""
            else:
                track += edit(head[body:end]) if name == wanted else head[at:end]
        file.seek(start)
        file.write(track + _element(_VOID, bytes(stop - start - len(track) - 3)))


def set_display_aspect(path: Path, shape: Fraction) -> None:
    """``shape`` is the shown picture's width over its height."""

    def with_shape(video: bytes) -> bytes:
        kept = [video[a:b] for child, a, _, b in _elements(video, 0, len(video)) if child != _DISPLAY_UNIT]
        kept.append(_element(_DISPLAY_WIDTH, shape.numerator.to_bytes(6)))
        kept.append(_element(_DISPLAY_HEIGHT, shape.denominator.to_bytes(6)))
        kept.append(_element(_DISPLAY_UNIT, b"\x03"))  # The sizes are a ratio.
        return _element(_VIDEO, b"".join(kept))

    _edit_track(path, 0, _VIDEO, with_shape)


def set_g711(path: Path, number: int, codec: str, channels: int, rate: int) -> None:
    """For a track that was written as 8-bit PCM, whose packets are laid out alike."""
    wave = struct.pack("<HHIIHHH", G711_FORMAT_TAGS[codec], channels, rate, rate * channels, channels, 8, 0)
    _edit_track(
        path, number, _CODEC, lambda _: _element(_CODEC, b"A_MS/ACM") + _element(_CODEC_PRIVATE, wave)
    )
