"""The boxes of an MP4 or QuickTime file."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .file_bytes import FileBytes

_OPENERS = b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"emsg", b"prft", b"mdat", b"free", b"wide", b"skip"
_KIND = re.compile(rb"[ -~\xa9][ -~]{3}")
_FRAGMENT = re.compile(rb"....moof\x00\x00\x00\x10mfhd|....mfra....tfra", re.DOTALL)
_MOST_INIT_BYTES = 1 << 20


class Mp4Box(NamedTuple):
    """A stretch that is no box has the kind b"". ``stop`` is what the box claims, and may be past the end."""

    kind: bytes
    start: int
    body_start: int
    stop: int


def is_mp4(file: FileBytes) -> bool:
    return file.read_at(4, 4) in _OPENERS


def box_at(file: FileBytes, start: int, stop: int) -> Mp4Box | None:
    head = file.read_at(start, min(16, stop - start))
    size, kind, body = int.from_bytes(head[:4]), head[4:8], start + 8
    if size == 1:
        size, body = int.from_bytes(head[8:]), start + 16
    elif size == 0 and kind == b"mdat":
        size = stop - start
    fits = start + size <= stop or kind in (b"mdat", b"moof", b"moov")
    return (
        Mp4Box(kind, start, body, start + size)
        if _KIND.match(kind) and body <= start + size and fits
        else None
    )


def iter_boxes(file: FileBytes, start: int, stop: int) -> Iterator[Mp4Box]:
    """After a stretch that is no box, it goes on at the next fragment."""
    while start < stop:
        box = box_at(file, start, stop) or Mp4Box(b"", start, start, file.find(_FRAGMENT, start + 1, stop))
        yield box
        start = box.stop


def find_holes(file: FileBytes) -> list[Mp4Box]:
    """The broken stretches between fragments. FFmpeg would stop at the first."""
    return [box for box in iter_boxes(file, 0, file.size) if not box.kind and box.stop < file.size]


def needs_init_segment(file: FileBytes) -> bool:
    """Whether it is a segment of fragments, whose ``moov`` is in a file of its own."""
    kinds = (box.kind for box in iter_boxes(file, 0, file.size) if box.kind in (b"moov", b"moof"))
    return next(kinds, None) == b"moof"


def is_init_segment(path: Path) -> bool:
    """Whether this is the ``moov`` of some segments, with no frames of its own."""
    kinds = set[bytes]()
    with suppress(OSError):
        if "init" in path.stem.lower() and path.is_file() and path.stat().st_size <= _MOST_INIT_BYTES:
            with path.open("rb") as plain:
                file = FileBytes(plain)
                kinds = {box.kind for box in iter_boxes(file, 0, file.size)}
    return b"moov" in kinds and not kinds & {b"moof", b"mdat"}


def find_init_segment(segment: Path) -> Path | None:
    """Among several, the one whose name has the most in common with the segment's."""

    def words(path: Path) -> set[str]:
        return set(re.findall("[a-z0-9]+", path.stem.lower()))

    found = sorted(filter(is_init_segment, segment.parent.glob("*[iI][nN][iI][tT]*")))
    return max(found, key=lambda path: len(words(path) & words(segment)), default=None)
