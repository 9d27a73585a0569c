"""Write a .lrat file chunk by chunk."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO

from ...base.clip import Extra
from ...base.errors import DamagedFileError
from .background import Reference
from .chunk import Chunk
from .extras import pack_extras
from .header import Entry, Header, Index, Place
from .sections import (
    ACTIVITY,
    BACKGROUND,
    CHUNK,
    EXTRAS,
    HEAD,
    INDEX,
    ORIGINS,
    framed,
    preamble,
    read_section,
)
from .totals import Totals

_SECOND_COPY = 12
"""A background is written again for this chunk of those that use it, as more is then at stake."""


def opening(header: Header) -> bytes:
    """The bytes before the first chunk."""
    return preamble(header.version) + framed(HEAD, header.pack())


class Writer:
    """Appends to an open file. With ``resume`` it keeps the whole chunks already there."""

    def __init__(self, file: BinaryIO, header: Header, resume: bool = False) -> None:
        self.file, self.header, self.totals = file, header, Totals()
        self.entries: list[Entry] = []
        self.backgrounds: list[Place] = []
        self.uses: Counter[Reference | None] = Counter()
        self.size = len(opening(header))
        file.seek(0)
        if resume and file.read(self.size) == opening(header):
            with suppress(DamagedFileError):
                self._adopt()
            file.truncate(file.seek(self.size))
        else:
            file.truncate(file.seek(0))
            file.write(opening(header))

    def _adopt(self) -> None:
        """Count the chunks in the file, each with any background before it."""
        while True:
            before = read_section(self.file, self.size)
            section = read_section(self.file, before.end if before.tag == BACKGROUND else self.size, CHUNK)
            chunk = Chunk.unpack(section.payload, self.header.clip, self.header.version)
            self._count(chunk, section.offset, section.end)

    def _count(self, chunk: Chunk, offset: int, end: int) -> None:
        if chunk.first != self.totals.frames:
            raise DamagedFileError("a chunk is out of place")
        if chunk.background and offset > self.size:
            self.backgrounds.append(Place(chunk.background.number, self.size, chunk.background.stored_bytes))
        self.entries.append(Entry(offset, chunk.first, chunk.frames, int(chunk.timing[0, 0])))
        self.totals, self.size = self.totals.joined(chunk.totals, chunk.first), end
        self.uses[chunk.background] += 1

    def add(self, chunk: Chunk, background: bytes = b"") -> None:
        """``background`` is the packed one that the chunk refers to."""
        offset = self.size
        if chunk.background and self.uses[chunk.background] + 1 in (1, _SECOND_COPY):
            offset += self.file.write(framed(BACKGROUND, chunk.background.protected(background)))
        end = offset + self.file.write(framed(CHUNK, chunk.pack()))
        self.file.flush()
        self._count(chunk, offset, end)

    def add_extras(self, extras: Sequence[Extra]) -> int:
        """After the last chunk. Returns their section's offset, or 0 if there are none."""
        if not extras:
            return 0
        offset = self.size
        self.size += self.file.write(framed(EXTRAS, pack_extras(extras)))
        return offset

    def finish(self, activity: bytes = b"", origins: bytes = b"") -> int:
        """Returns the file's size."""
        offsets = []
        for tag, payload in ((ACTIVITY, activity), (ORIGINS, origins)):
            offsets.append(self.size if payload else 0)
            self.size += self.file.write(framed(tag, payload)) if payload else 0
        index = Index(self.header, self.totals, self.entries, self.backgrounds, *offsets)
        self.size += self.file.write(framed(INDEX, index.pack()))
        self.file.flush()
        return self.size
