"""A video file as FFmpeg gets to see it: with its start put before it, and what would mislead it covered."""

import bisect
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...base.errors import InputError
from . import boxes, sofia
from .file_bytes import FileBytes


class BytePatch(NamedTuple):
    """A stretch that reads as ``data``, and then zeros."""

    start: int
    stop: int
    data: bytes = b""


class FilePatches(NamedTuple):
    """``holes`` and ``records`` are what the covers were made from."""

    prefix: bytes = b""
    byte_patches: list[BytePatch] = []  # noqa: RUF012
    holes: list[boxes.Mp4Box] = []  # noqa: RUF012
    sofia_records: list[sofia.SofiaRecord] = []  # noqa: RUF012


def find_patches(path: Path, file: FileBytes) -> FilePatches:
    if not boxes.is_mp4(file):
        records = list(sofia.iter_records(file))
        pictures = sofia.KEYFRAME, sofia.FRAME
        covers = [
            BytePatch(one.start, one.body_start if one.kind in pictures else one.stop) for one in records
        ]
        return FilePatches(byte_patches=covers, sofia_records=records)
    prefix, holes = b"", boxes.find_holes(file)
    if boxes.needs_init_segment(file):
        if (init := boxes.find_init_segment(path)) is None:
            raise InputError(f"{path} is a segment without its start; put the recorder's init.mp4 beside it.")
        prefix = init.read_bytes()
    free = [box for box in holes if 8 <= box.stop - box.start < 1 << 32]
    covers = [BytePatch(box.start, box.stop, (box.stop - box.start).to_bytes(4) + b"free") for box in free]
    return FilePatches(prefix, covers, holes)


class PatchedFile:
    """FFmpeg takes a read that fails for damage, or for the end. This keeps the failure to raise it."""

    def __init__(self, file: BinaryIO, alterations: FilePatches) -> None:
        self.file, self.name, self.patches = FileBytes(file), file.name, alterations
        self.failure: OSError | None = None
        self._at = 0

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = len(self.patches.prefix) + self.file.size
        self._at = max(offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._at, os.SEEK_END: end}[whence], 0)
        return self._at

    def read(self, size: int) -> bytes:
        prefix = self.patches.prefix
        data = prefix[self._at : self._at + size]
        try:
            data = data or (b"" if self.failure else self._covered(self._at - len(prefix), size))
        except OSError as error:
            self.failure = error
        self._at += len(data)
        return data

    def _covered(self, offset: int, size: int) -> bytes:
        data, covers = self.file.read_at(offset, size), self.patches.byte_patches
        first = bisect.bisect_right(covers, offset, key=lambda cover: cover.stop)
        last = bisect.bisect_left(covers, offset + len(data), key=lambda cover: cover.start)
        if first >= last:
            return data
        changed = bytearray(data)
        for cover in covers[first:last]:
            start, stop = max(cover.start, offset), min(cover.stop, offset + len(data))
            own = cover.data[start - cover.start : stop - cover.start]
            changed[start - offset : stop - offset] = own.ljust(stop - start, b"\0")
        return bytes(changed)

    def raise_if_read_failed(self) -> None:
        if self.failure:
            raise self.failure
