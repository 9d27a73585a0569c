"""Write a .lrat file chunk by chunk."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from ...base.clip import ExtraData, ranges_overlap
from ...base.errors import DamagedFileError
from ..format.camera_packets import CameraRun, needs_earlier_chunk, unpack_runs
from .background import PackedBackground, StoredBackground, unprotected_range
from .chunk import Chunk, ChunkKind, Totals
from .extras import find_unit_refs, pack_extras
from .header import BackgroundEntry, ChunkEntry, FileIndex, Header
from .origins import Origins, shifted_offset
from .repair import pack_parity
from .sections import (
    ACTIVITY_TAG,
    BACKGROUND_TAG,
    CHUNK_TAG,
    EXTRAS_TAG,
    HEADER_TAG,
    INDEX_TAG,
    ORIGINS_TAG,
    PARITY_TAG,
    SECTOR_SIZE,
    SPARE_ORIGINS_TAG,
    pack_section,
    preamble,
    read_section,
)

# Before its list of chunks is added, a file should take at most this multiple of its input plus these bytes.
_MAX_GROWTH = 1.009
_MAX_GROWTH_BYTES = 1000

_SECOND_COPY = 11
"""A background is written again this many chunks later, if it still serves, as more is then at stake."""


class BackgroundCopies(NamedTuple):
    """A file's count of chunks so far, and for each background, the chunks that a copy precedes."""

    chunk_count: int
    copies: Mapping[int, tuple[int, ...]]

    def due_for_writing(self, lineage: Sequence[PackedBackground]) -> list[PackedBackground]:
        """Those that are to be written before the next chunk."""

        def is_due(copies: tuple[int, ...]) -> bool:
            return not copies or (len(copies) == 1 and self.chunk_count - copies[0] >= _SECOND_COPY)

        return [one for one in lineage if is_due(self.copies.get(one.reference.number, ()))]

    def after_chunk(self, numbers: Iterable[int]) -> "BackgroundCopies":
        """With one more chunk, and these backgrounds before it."""
        more = {number: (*self.copies.get(number, ()), self.chunk_count) for number in numbers}
        return BackgroundCopies(self.chunk_count + 1, {**self.copies, **more} if more else self.copies)


def pack_file_start(header: Header) -> bytes:
    """The bytes before the first chunk."""
    return preamble(header.version) + pack_section(HEADER_TAG, header.pack())


class ContainerWriter:
    """Appends to an open file. With ``resume`` it keeps the whole chunks already there."""

    def __init__(self, file: BinaryIO, header: Header, resume: bool = False) -> None:
        self.file, self.header, self.totals = file, header, Totals()
        self.entries: list[ChunkEntry] = []
        self.backgrounds: list[BackgroundEntry] = []
        self.background_copies = BackgroundCopies(0, {})
        self.kinds: list[ChunkKind] = []
        self.size = len(pack_file_start(header))
        self._boundaries = [self.size]
        """The offsets at which a section can be inserted: not between a chunk and its backgrounds."""
        self._chunk_sizes: list[int] = []
        self._needed_later: set[int] = set()
        """The numbers of the chunks that hold camera packets which the next chunk needs."""
        file.seek(0)
        if resume and file.read(self.size) == pack_file_start(header):
            with suppress(DamagedFileError):
                self._adopt()
            file.truncate(file.seek(self.size))
        else:
            file.truncate(file.seek(0))
            file.write(pack_file_start(header))

    def _adopt(self) -> None:
        """Count the chunks in the file, each with any backgrounds before it."""
        while True:
            section, places = read_section(self.file, self.size), []
            while section.tag == BACKGROUND_TAG:
                number = int.from_bytes(section.payload[:4], "little")
                places.append(BackgroundEntry(number, section.offset, len(section.payload)))
                section = read_section(self.file, section.end)
            self._count(self._chunk_at(section.offset), places, section.offset, section.end)

    def _chunk_at(self, offset: int) -> Chunk:
        return Chunk.unpack(
            read_section(self.file, offset, CHUNK_TAG).payload, self.header.clip, self.header.version
        )

    def _count(self, chunk: Chunk, places: list[BackgroundEntry], offset: int, end: int) -> None:
        if chunk.first_frame != self.totals.frames:
            raise DamagedFileError("a chunk is out of place")
        runs = unpack_runs(chunk.camera_runs, chunk.frames) if chunk.kind is ChunkKind.CAMERA else []
        if self.entries and needs_earlier_chunk(runs):
            self._needed_later.add(len(self.entries) - 1)
        self._chunk_sizes.append(end - offset)
        self._boundaries.append(end)
        self.backgrounds += places
        self.entries.append(ChunkEntry(offset, chunk.first_frame, chunk.frames, int(chunk.timing[0, 0])))
        self.kinds.append(chunk.kind)
        self.totals, self.size = self.totals.combined_with(chunk.totals, chunk.first_frame), end
        self.background_copies = self.background_copies.after_chunk(place.number for place in places)

    def add_chunk(self, chunk: Chunk, lineage: Sequence[PackedBackground] = ()) -> None:
        """``lineage`` has the chunk's background, after those that it is a change from."""
        offset, places = self.size, []
        for reference, data in self.background_copies.due_for_writing(lineage):
            places.append(BackgroundEntry(reference.number, offset, reference.stored_bytes))
            offset += self.file.write(pack_section(BACKGROUND_TAG, reference.encode_payload(data)))
        end = offset + self.file.write(pack_section(CHUNK_TAG, chunk.pack()))
        self.file.flush()
        self._count(chunk, places, offset, end)

    def add_extras(self, extras: Sequence[ExtraData], span: range, max_bytes: float = math.inf) -> int:
        """Write the extras of some frames, after the last chunk, and return their offset.

        That is 0 if there are none, or if they would take more than ``max_bytes`` and so are left out.
        """
        if not extras:
            return 0
        lenders = (
            (entry.first_frame, self._runs_of(number))
            for number, entry in enumerate(self.entries)
            if self.kinds[number] is not ChunkKind.FULL and ranges_overlap(entry.span, span)
        )
        payload = pack_extras(extras, find_unit_refs(extras, lenders))
        if len(payload) > max_bytes:
            return 0
        offset = self._append(EXTRAS_TAG, payload)
        self._boundaries.append(self.size)
        return offset

    def _runs_of(self, number: int) -> list[CameraRun]:
        """The camera's packets in a chunk, or in a keyframe that was written as its still."""
        chunk, start = (
            self._chunk_at(self.entries[number].offset),
            self.entries[number - 1].offset if number else 0,
        )
        if chunk.kind is ChunkKind.CAMERA:
            return unpack_runs(chunk.camera_runs, chunk.frames)
        places = {
            one.number: one.offset
            for one in self.backgrounds
            if start < one.offset < self.entries[number].offset
        }
        reference = chunk.background
        while reference and reference.number in places:
            packed = reference.recover_payload(read_section(self.file, places[reference.number]).payload)
            background = StoredBackground.unpack(packed or b"", self.header.clip)
            if background.keyframe:
                return unpack_runs(background.keyframe, 1)
            reference = background.parent
        return []

    @property
    def bytes_left(self) -> float:
        """The bytes that can still be added, before the file outgrows its input by more than is promised."""
        parity_bytes = min(sum(map(len, self._protected_ranges())), SECTOR_SIZE)
        max_size = _MAX_GROWTH * self.header.input_info.input_bytes + _MAX_GROWTH_BYTES
        return max_size - self.size - parity_bytes

    def finish(self, activity: bytes = b"", origins: Origins | None = None) -> int:
        """Write all that follows the chunks and the extras, and return the file's size."""
        if origins and origins.segments:
            origins = self._insert_spare(origins, len(activity))
        activity_offset = self._append(ACTIVITY_TAG, activity)
        origins_offset = self._append(ORIGINS_TAG, origins.pack() if origins else b"")
        if protected := self._protected_ranges():
            self._append(PARITY_TAG, pack_parity(self.file, protected))
        index = FileIndex(
            self.header, self.totals, self.entries, self.backgrounds, activity_offset, origins_offset
        )
        self._append(INDEX_TAG, index.pack())
        self.file.flush()
        return self.size

    def _append(self, tag: bytes, payload: bytes) -> int:
        """Add a section and return its offset. An empty one is left out, and has the offset 0."""
        if not payload:
            return 0
        offset = self.file.seek(self.size)
        self.size += self.file.write(pack_section(tag, payload))
        return offset

    def _insert_spare(self, origins: Origins, bytes_between: int) -> Origins:
        """Insert a spare record of the originals a sector or more before ORIG, or else after the header.

        ``bytes_between`` will still be written before ORIG. Returns the origins with their new offsets.
        """
        latest = self.size + bytes_between - SECTOR_SIZE
        start = max((offset for offset in self._boundaries if offset <= latest), default=self._boundaries[0])
        spare = pack_section(SPARE_ORIGINS_TAG, origins.spare_copy().pack())
        self.file.seek(start)
        moved = self.file.read(self.size - start)
        self.file.seek(start)
        self.file.writelines([spare, moved])

        def shifted(offset: int) -> int:
            return shifted_offset(offset, start, len(spare))

        self.size += len(spare)
        self.entries = [entry._replace(offset=shifted(entry.offset)) for entry in self.entries]
        self.backgrounds = [place._replace(offset=shifted(place.offset)) for place in self.backgrounds]
        return origins.shifted(start, len(spare))

    def _protected_ranges(self) -> list[range]:
        """Return the bytes whose loss would cost chunks that are themselves intact, in their order."""
        if not self.entries or self.entries[-1].offset < SECTOR_SIZE:  # The first sector touches every chunk.
            return []
        ranges = []
        for number in self._needed_later:
            offset = self.entries[number].offset
            ranges.append(range(offset, offset + self._chunk_sizes[number]))

        copies: dict[int, list[BackgroundEntry]] = defaultdict(list)
        for place in self.backgrounds:
            copies[place.number].append(place)
        for first, *others in copies.values():
            if not any(other.offset >= first.offset + first.size + SECTOR_SIZE for other in others):
                ranges.append(unprotected_range(first.offset, first.size))
        return sorted(filter(None, ranges), key=lambda span: span.start)
