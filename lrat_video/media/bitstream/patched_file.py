"""Show FFmpeg a video file with its missing start put before it, and its misleading bytes masked.

``demux.py`` hands FFmpeg a ``PatchedFile`` in place of the real file, which is never changed. An MP4 that
has only fragments gets the recorder's init segment as a prefix (see ``boxes.py``), and broken stretches
between fragments read as ``free`` boxes. The raw stream of a Xiongmai ("Sofia") recorder is a series of
records: their headers, and the records that are not pictures, read as zeros. For a raw stream that goes on
from an earlier file, ``demux.py`` sets the prefix itself, to that file's parameter sets.
"""

import bisect
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...base.errors import InputError
from . import boxes, sofia
from .file_bytes import FileBytes


class BytePatch(NamedTuple):
    """A range of the real file that reads as ``data``, and then zeros."""

    start: int
    stop: int
    data: bytes = b""


class FilePatches(NamedTuple):
    """All that FFmpeg is to see differently in one file.

    Attributes:
        prefix: Bytes that come before the file's first.
        byte_patches: The masked ranges, in order.
        holes: For an MP4, the broken stretches between fragments. Each is masked as a ``free`` box, unless
            it is too short for a box's header or 4 GiB or longer.
        sofia_records: For a Sofia stream, the records from which the patches were made.
    """

    prefix: bytes = b""
    byte_patches: list[BytePatch] = []  # noqa: RUF012
    holes: list[boxes.Mp4Box] = []  # noqa: RUF012
    sofia_records: list[sofia.SofiaRecord] = []  # noqa: RUF012


def find_patches(path: Path, file: FileBytes) -> FilePatches:
    """Return the patches that a video needs, mostly none. Raise InputError if its init segment is missing."""
    if not boxes.is_mp4(file):
        records = list(sofia.iter_records(file))
        picture_kinds = sofia.KEYFRAME, sofia.FRAME
        patches = [
            BytePatch(record.start, record.body_start if record.kind in picture_kinds else record.stop)
            for record in records
        ]
        return FilePatches(byte_patches=patches, sofia_records=records)

    prefix = b""
    holes = boxes.find_holes(file)
    if boxes.needs_init_segment(file):
        if (init := boxes.find_init_segment(path)) is None:
            raise InputError(f"{path} is a segment without its start; put the recorder's init.mp4 beside it.")
        prefix = init.read_bytes()

    # A box needs 8 bytes for its header, in which its size has 32 bits.
    maskable = [hole for hole in holes if 8 <= hole.stop - hole.start < 1 << 32]
    patches = [
        BytePatch(hole.start, hole.stop, (hole.stop - hole.start).to_bytes(4) + b"free") for hole in maskable
    ]
    return FilePatches(prefix, patches, holes)


class PatchedFile:
    """A read-only file object that applies ``FilePatches``.

    FFmpeg would mistake a failed read for damage, or for the end of the file. So the error is kept here, and
    whoever calls FFmpeg must call ``raise_if_read_failed`` afterwards.

    Attributes:
        file: The real bytes, without patches.
        failure: The error of the read that failed, if any. The file gives no more bytes after it.
    """

    def __init__(self, file: BinaryIO, patches: FilePatches) -> None:
        self.file = FileBytes(file)
        self.name = file.name
        self.patches = patches
        self.failure: OSError | None = None
        self._position = 0

    def tell(self) -> int:
        """Return the current position, which counts the prefix too."""
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move as a file's ``seek`` does, and return the new position."""
        end = len(self.patches.prefix) + self.file.size
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: end}[whence]
        self._position = max(offset + origin, 0)
        return self._position

    def read(self, size: int) -> bytes:
        """Return up to ``size`` bytes. One read never goes from the prefix on into the file."""
        prefix = self.patches.prefix
        data = prefix[self._position : self._position + size]
        if not data and not self.failure:
            try:
                data = self._read_patched(self._position - len(prefix), size)
            except OSError as error:
                self.failure = error
        self._position += len(data)
        return data

    def _read_patched(self, offset: int, size: int) -> bytes:
        """Read at an offset of the real file, and apply the patches that overlap those bytes."""
        data = self.file.read_at(offset, size)
        patches = self.patches.byte_patches
        first = bisect.bisect_right(patches, offset, key=lambda patch: patch.stop)
        last = bisect.bisect_left(patches, offset + len(data), key=lambda patch: patch.start)
        if first >= last:
            return data

        patched = bytearray(data)
        for patch in patches[first:last]:
            start = max(patch.start, offset)
            stop = min(patch.stop, offset + len(data))
            replacement = patch.data[start - patch.start : stop - patch.start]
            patched[start - offset : stop - offset] = replacement.ljust(stop - start, b"\0")
        return bytes(patched)

    def raise_if_read_failed(self) -> None:
        """Raise the error of a failed read, which was hidden from FFmpeg, if there was one."""
        if self.failure:
            raise self.failure
