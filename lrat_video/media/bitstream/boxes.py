"""Walk the boxes of an MP4 or QuickTime file, even a damaged one.

A *box* starts with its size and a four-letter kind. ``moov`` describes the streams, and ``mdat`` holds their
packets. A fragmented file has a ``moof`` before each ``mdat``. A recorder may spread the fragments over many
files, the *segments*, and put the ``moov`` in a file of its own, the *init segment*.

``patched_file.py`` uses this module to make such files readable for FFmpeg, and ``survey/`` to account for
their bytes. Code that lists recordings uses ``is_init_segment`` to skip init segments, which have no frames.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .file_bytes import FileBytes

# The kinds of box with which an MP4, or a segment of one, may start.
_FIRST_KINDS = b"ftyp styp moov moof sidx emsg prft mdat free wide skip".split()
# A plausible kind: four printable characters, of which the first may be a copyright sign.
_KIND = re.compile(rb"[ -~\xa9][ -~]{3}")
# The start of a fragment, or of the index that follows the last fragment.
_FRAGMENT_START = re.compile(rb"....moof\x00\x00\x00\x10mfhd|....mfra....tfra", re.DOTALL)
# A file of more bytes than this is not taken for an init segment.
_MAX_INIT_BYTES = 1 << 20


class Mp4Box(NamedTuple):
    """A box, by its byte offsets in the file.

    Attributes:
        kind: Its four letters, or b"" for a stretch that is no box.
        body_start: Where its header ends.
        stop: Where it claims to end, which may be past the end of the file.
    """

    kind: bytes
    start: int
    body_start: int
    stop: int


def is_mp4(file: FileBytes) -> bool:
    """Whether a file's first box is one with which an MP4 or a segment may start."""
    return file.read_at(4, 4) in _FIRST_KINDS


def box_at(file: FileBytes, start: int, stop: int) -> Mp4Box | None:
    """Return the box at ``start``, or None if those bytes are no box.

    It must end by ``stop``, unless it is an ``mdat``, ``moof`` or ``moov``, which may have been cut off.
    """
    header = file.read_at(start, min(16, stop - start))
    size = int.from_bytes(header[:4])
    kind = header[4:8]
    body_start = start + 8
    if size == 1:  # A 64-bit size follows.
        size = int.from_bytes(header[8:])
        body_start = start + 16
    elif size == 0 and kind == b"mdat":  # It runs to the end.
        size = stop - start

    fits = start + size <= stop or kind in (b"mdat", b"moof", b"moov")
    is_box = _KIND.match(kind) and body_start <= start + size and fits
    return Mp4Box(kind, start, body_start, start + size) if is_box else None


def iter_boxes(file: FileBytes, start: int, stop: int) -> Iterator[Mp4Box]:
    """Yield the boxes in a range, without their children.

    A stretch that is no box is yielded with the kind b"", and reaches to the next fragment or to ``stop``.
    """
    while start < stop:
        box = box_at(file, start, stop)
        if box is None:
            next_fragment = file.find(_FRAGMENT_START, start + 1, stop)
            box = Mp4Box(kind=b"", start=start, body_start=start, stop=next_fragment)
        yield box
        start = box.stop


def find_holes(file: FileBytes) -> list[Mp4Box]:
    """Return the broken stretches between fragments. FFmpeg would stop at the first."""
    return [box for box in iter_boxes(file, 0, file.size) if not box.kind and box.stop < file.size]


def needs_init_segment(file: FileBytes) -> bool:
    """Whether a file is a segment of fragments, whose ``moov`` is in another file."""
    kinds = (box.kind for box in iter_boxes(file, 0, file.size) if box.kind in (b"moov", b"moof"))
    return next(kinds, None) == b"moof"


def is_init_segment(path: Path) -> bool:
    """Whether a file is an init segment: it has "init" in its name, and a ``moov`` but no frames."""
    kinds: set[bytes] = set()
    with suppress(OSError):
        if "init" in path.stem.lower() and path.is_file() and path.stat().st_size <= _MAX_INIT_BYTES:
            with path.open("rb") as handle:
                file = FileBytes(handle)
                kinds = {box.kind for box in iter_boxes(file, 0, file.size)}
    return b"moov" in kinds and not kinds & {b"moof", b"mdat"}


def find_init_segment(segment: Path) -> Path | None:
    """Return the init segment in a segment's folder, if any.

    If there are several, return the one whose name shares the most words with the segment's.
    """

    def words(path: Path) -> set[str]:
        return set(re.findall("[a-z0-9]+", path.stem.lower()))

    candidates = sorted(filter(is_init_segment, segment.parent.glob("*[iI][nN][iI][tT]*")))
    return max(candidates, key=lambda path: len(words(path) & words(segment)), default=None)
