"""Write a .lrat file chunk by chunk."""

from contextlib import suppress
from typing import BinaryIO

from ...errors import DamagedFileError
from .chunk import Chunk, Totals
from .header import Entry, Header, Index
from .sections import CHUNK, HEAD, INDEX, framed, preamble, read_section


def opening(header: Header) -> bytes:
    """The bytes before the first chunk."""
    return preamble(header.version) + framed(HEAD, header.pack())


class Writer:
    """Appends to an open file. With ``resume`` it keeps the whole chunks already there."""

    def __init__(self, file: BinaryIO, header: Header, resume: bool = False) -> None:
        self.file, self.header, self.totals = file, header, Totals()
        self.entries: list[Entry] = []
        self.size = len(opening(header))
        file.seek(0)
        if not resume or file.read(self.size) != opening(header):
            self.restart()
            return
        with suppress(DamagedFileError):
            while True:
                section = read_section(file, self.size, CHUNK)
                self._count(Chunk.unpack(section.payload, header.clip), section.end)
        file.truncate(file.seek(self.size))

    def restart(self, resumable: bool = True) -> None:
        """Drop all chunks. A file that is not ``resumable`` gets its header only when it is finished."""
        start = opening(self.header)
        self.totals, self.entries, self.size = Totals(), [], len(start)
        self.file.truncate(self.file.seek(0))
        self.file.write(start if resumable else bytes(len(start)))

    def _count(self, chunk: Chunk, end: int) -> None:
        if chunk.first != self.totals.frames:
            raise DamagedFileError("a chunk is out of place")
        self.entries.append(Entry(self.size, chunk.first, chunk.frames, int(chunk.timing[0, 0])))
        self.totals, self.size = self.totals.joined(chunk.totals(self.header.clip)), end

    def chunk(self, number: int) -> Chunk:
        """Read back a chunk already written."""
        payload = read_section(self.file, self.entries[number].offset, CHUNK).payload
        self.file.seek(self.size)
        return Chunk.unpack(payload, self.header.clip)

    def add(self, chunk: Chunk) -> None:
        written = self.file.write(framed(CHUNK, chunk.pack()))
        self.file.flush()
        self._count(chunk, self.size + written)

    def _index(self) -> bytes:
        return framed(INDEX, Index(self.header, self.totals, self.entries).pack())

    @property
    def final_size(self) -> int:
        return self.size + len(self._index())

    def finish(self) -> None:
        self.file.write(self._index())
        self.file.seek(0)
        self.file.write(opening(self.header))
        self.file.flush()
