"""The raw streams of Xiongmai ("Sofia") recorders, which put sound between the pictures.

Each record starts with 00 00 01 and a type that no NAL unit has. FFmpeg takes the file for plain H.264 or
HEVC, and passes over the sound without a word.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .file_bytes import FileBytes

INFO, SOUND, KEYFRAME, FRAME = 0xF9, 0xFA, 0xFC, 0xFD
SOUND_RATE = 8000
_A_LAW = b"\x0e\x02"
"""A sound record's codec, and the code of its rate."""
_START = re.compile(rb"\x00\x00\x01[\xf9\xfa\xfc\xfd]")


class SofiaRecord(NamedTuple):
    kind: int
    start: int
    header: bytes
    stop: int

    @property
    def body_start(self) -> int:
        return self.start + len(self.header)

    @property
    def is_a_law(self) -> bool:
        return self.kind == SOUND and self.header[4:6] == _A_LAW

    @property
    def frame_rate(self) -> int:
        """The frames a second that a keyframe states, or 0."""
        return self.header[5] & 0x1F if self.kind == KEYFRAME else 0


def _record_at(file: FileBytes, start: int) -> SofiaRecord | None:
    head = file.read_at(start, 16)
    if not _START.match(head) or len(head) < (16 if head[3] == KEYFRAME else 8):
        return None
    head = head if head[3] == KEYFRAME else head[:8]
    length = int.from_bytes(head[-2:] if head[3] in (INFO, SOUND) else head[-4:], "little")
    return SofiaRecord(head[3], start, head, min(start + len(head) + length, file.size))


def iter_records(file: FileBytes) -> Iterator[SofiaRecord]:
    """None, unless the file starts with two."""
    first = _record_at(file, 0)
    start = 0 if first and _record_at(file, first.stop) else file.size
    while start < file.size:
        record = _record_at(file, start)
        if record:
            yield record
        start = record.stop if record else file.find(_START, start + 1)
