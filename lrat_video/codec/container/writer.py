"""Write a .lrat file chunk by chunk."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from ...base.clip import Extra, overlap
from ...base.errors import DamagedFileError
from ..format.camera import Run, unpack_runs
from .background import Background, Packed
from .chunk import Chunk, Kind
from .extras import loans_for, pack_extras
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

_SECOND_COPY = 11
"""A background is written again this many chunks later, if it still serves, as more is then at stake."""


class Stock(NamedTuple):
    """A file's count of chunks so far, and for each background, the chunks that a copy precedes."""

    chunks: int
    copies: Mapping[int, tuple[int, ...]]

    def due(self, lineage: Sequence[Packed]) -> list[Packed]:
        """Those that are to be written before the next chunk."""

        def is_due(copies: tuple[int, ...]) -> bool:
            return not copies or (len(copies) == 1 and self.chunks - copies[0] >= _SECOND_COPY)

        return [one for one in lineage if is_due(self.copies.get(one.reference.number, ()))]

    def after(self, numbers: Iterable[int]) -> "Stock":
        """With one more chunk, and these backgrounds before it."""
        more = {number: (*self.copies.get(number, ()), self.chunks) for number in numbers}
        return Stock(self.chunks + 1, {**self.copies, **more} if more else self.copies)


def opening(header: Header) -> bytes:
    """The bytes before the first chunk."""
    return preamble(header.version) + framed(HEAD, header.pack())


class Writer:
    """Appends to an open file. With ``resume`` it keeps the whole chunks already there."""

    def __init__(self, file: BinaryIO, header: Header, resume: bool = False) -> None:
        self.file, self.header, self.totals = file, header, Totals()
        self.entries: list[Entry] = []
        self.backgrounds: list[Place] = []
        self.stock = Stock(0, {})
        self.kinds: list[Kind] = []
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
        """Count the chunks in the file, each with any backgrounds before it."""
        while True:
            section, places = read_section(self.file, self.size), []
            while section.tag == BACKGROUND:
                number = int.from_bytes(section.payload[:4], "little")
                places.append(Place(number, section.offset, len(section.payload)))
                section = read_section(self.file, section.end)
            self._count(self._chunk_at(section.offset), places, section.offset, section.end)

    def _chunk_at(self, offset: int) -> Chunk:
        return Chunk.unpack(
            read_section(self.file, offset, CHUNK).payload, self.header.clip, self.header.version
        )

    def _count(self, chunk: Chunk, places: list[Place], offset: int, end: int) -> None:
        if chunk.first != self.totals.frames:
            raise DamagedFileError("a chunk is out of place")
        self.backgrounds += places
        self.entries.append(Entry(offset, chunk.first, chunk.frames, int(chunk.timing[0, 0])))
        self.kinds.append(chunk.kind)
        self.totals, self.size = self.totals.joined(chunk.totals, chunk.first), end
        self.stock = self.stock.after(place.number for place in places)

    def add(self, chunk: Chunk, lineage: Sequence[Packed] = ()) -> None:
        """``lineage`` has the chunk's background, after those that it is a change from."""
        offset, places = self.size, []
        for reference, data in self.stock.due(lineage):
            places.append(Place(reference.number, offset, reference.stored_bytes))
            offset += self.file.write(framed(BACKGROUND, reference.protected(data)))
        end = offset + self.file.write(framed(CHUNK, chunk.pack()))
        self.file.flush()
        self._count(chunk, places, offset, end)

    def add_extras(self, extras: Sequence[Extra], span: range) -> int:
        """After the last chunk, those of some frames. Returns their offset, or 0 if there are none."""
        if not extras:
            return 0
        lenders = (
            (entry.first, self._runs_of(number))
            for number, entry in enumerate(self.entries)
            if self.kinds[number] is not Kind.FULL and overlap(entry.span, span)
        )
        payload = pack_extras(extras, loans_for(extras, lenders))
        offset = self.file.seek(self.size)
        self.size += self.file.write(framed(EXTRAS, payload))
        return offset

    def _runs_of(self, number: int) -> list[Run]:
        """The camera's packets in a chunk, or in a keyframe that was written as its still."""
        chunk, start = (
            self._chunk_at(self.entries[number].offset),
            self.entries[number - 1].offset if number else 0,
        )
        if chunk.kind is Kind.CAMERA:
            return unpack_runs(chunk.camera, chunk.frames)
        places = {
            one.number: one.offset
            for one in self.backgrounds
            if start < one.offset < self.entries[number].offset
        }
        reference = chunk.background
        while reference and reference.number in places:
            packed = reference.recovered(read_section(self.file, places[reference.number]).payload)
            background = Background.unpack(packed or b"", self.header.clip)
            if background.keyframe:
                return unpack_runs(background.keyframe, 1)
            reference = background.parent
        return []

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
