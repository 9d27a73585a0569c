"""Find the chunks of a .lrat file, whole or damaged."""

import bisect
import functools
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ...base.clip import ExtraData
from ...base.errors import DamagedFileError, InputError, LratError
from ...base.times import START_TIME_SOURCES
from ..format.camera_packets import nal_units_of, unpack_runs
from ..format.limits import MAX_BACKGROUND_CHAIN, MAX_FRAMES
from . import sections
from .background import BackgroundRef, StoredBackground
from .chunk import Chunk, Totals
from .extras import unpack_extras
from .header import BackgroundEntry, ChunkEntry, FileIndex, Header, NewerFormatError
from .origins import Origins, Segment
from .repair import Repair, SalvagedFile, find_repairs
from .sections import (
    ACTIVITY_TAG,
    BACKGROUND_TAG,
    CHUNK_TAG,
    EXTRAS_TAG,
    HEADER_TAG,
    INDEX_TAG,
    ORIGINS_TAG,
    PARITY_TAG,
    PREAMBLE_SIZE,
    SPARE_ORIGINS_TAG,
    Section,
    read_section,
)

_MOST_GUESSES = 64
"""Of the broken sections before a chunk, how many are tried as its background."""


class Container:
    """A file's header and the places of its chunks.

    With ``salvage``, damage is listed in ``faults`` and the chunks are found by scanning, so that
    there may be gaps between ``entries``. ``total`` is then None if the clip's length is lost.
    """

    header: Header

    def __init__(self, path: Path, salvage: bool = False) -> None:
        self.path, self.totals = path, Totals()
        self.entries: list[ChunkEntry] = []
        self.backgrounds: list[BackgroundEntry] = []
        self.faults: list[str] = []
        self._broken: list[int] = []
        self.section_offsets: dict[bytes, int] = {}
        self.salvage = salvage
        self.declared_frames: int | None = None
        self._repairs: list[Repair] = []
        self._spare_origins: Section | None = None
        with self._open() as file:
            self.size = sections.size_of(file)
            try:
                self._read_index(file)
            except DamagedFileError as error:
                file.seek(0)
                if not salvage and file.read(4) == sections.MAGIC:
                    raise self.damage_error(str(error)) from error
                self.faults.append(str(error))
            if salvage:
                self._repair(file)
        if salvage or self.faults:
            with self._open() as file:
                self._scan(file)
        if self.faults and not salvage:
            raise self.damage_error(self.faults[0])

    @property
    def frame_count(self) -> int:
        """The clip's frames, as far as they are known."""
        return max(self.declared_frames or 0, self.entries[-1].span.stop if self.entries else 0)

    def damage_error(self, cause: str, span: range | None = None) -> DamagedFileError:
        where = f" in frames {span.start}-{span.stop - 1}" if span else ""
        return DamagedFileError(
            f"{self.path} is damaged{where}: {cause}. decompress --salvage recovers what is intact."
        )

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        try:
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"{self.path} is not a plain file; pass a .lrat file.")
            with self.path.open("rb", buffering=0 if self.salvage else -1) as file:
                yield io.BufferedReader(SalvagedFile(file, self._repairs)) if self.salvage else file
        except NewerFormatError as error:
            raise InputError(
                f"{self.path} has format version {error}; upgrade lrat-video to open it."
            ) from None
        except LratError:
            raise
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path}: {error.strerror or error}. Check the path."
            ) from error

    def _read_index(self, file: BinaryIO) -> None:
        try:
            header = Header.unpack(read_section(file, PREAMBLE_SIZE, HEADER_TAG).payload)
        except DamagedFileError as error:
            file.seek(0)
            magic, version = file.read(4), int.from_bytes(file.read(2), "little")
            if magic == sections.MAGIC and version > sections.FORMAT_VERSION:
                raise NewerFormatError(version) from None
            raise DamagedFileError(f"its header is unreadable ({error})") from error
        try:
            file.seek(self.size - 8)
            section = read_section(file, self.size - int.from_bytes(file.read(4), "little"), INDEX_TAG)
            index = FileIndex.unpack(section.payload)
        except DamagedFileError as error:
            raise DamagedFileError(f"it is cut off, or its index is unreadable ({error})") from error
        file.seek(0)
        if file.read(PREAMBLE_SIZE) != sections.preamble(header.version):
            raise DamagedFileError("its magic number or version is wrong")
        if index.header != header or section.end != self.size:
            raise DamagedFileError("its header and its index disagree")
        self.header, self.totals, self.entries, self.backgrounds = index[:4]
        self.section_offsets = {ACTIVITY_TAG: index.activity_offset, ORIGINS_TAG: index.origins_offset}
        self.declared_frames = index.totals.frames

    def _repair(self, file: BinaryIO) -> None:
        """Work out what the parity can restore, so that every later read sees those bytes."""
        with suppress(DamagedFileError):
            parity = self._parity(file)
            repairs = find_repairs(file, parity) if parity else []
            if repairs and not sections.all_checksums_match(file):
                self._repairs = repairs
                self.faults.append("a sector is spoilt, and its parity stands in for it")

    def _parity(self, file: BinaryIO) -> bytes | None:
        """Return the payload of PRTY, which is among the sections after the last chunk."""
        start = self.entries[-1].offset if self.entries else PREAMBLE_SIZE
        return next(
            (
                section.payload
                for section in sections.scan_sections(file, start=start)
                if section.tag == PARITY_TAG
            ),
            None,
        )

    def _scan(self, file: BinaryIO) -> None:
        """Find every intact section, and list in ``faults`` what the index names but the file lacks."""
        listed, header, offsets = self.entries, None, []
        places, intact = [], set()
        for section in sections.scan_sections(file, self._broken):
            intact.add(section.offset)
            with suppress(DamagedFileError):
                if section.tag == CHUNK_TAG:
                    offsets.append(section.offset)
                elif section.tag == BACKGROUND_TAG:
                    number = int.from_bytes(section.payload[:4], "little")
                    places.append(BackgroundEntry(number, section.offset, len(section.payload)))
                elif section.tag == HEADER_TAG:
                    header = header or Header.unpack(section.payload)
                elif section.tag in (ACTIVITY_TAG, ORIGINS_TAG):
                    self.section_offsets.setdefault(section.tag, section.offset)
                elif section.tag == SPARE_ORIGINS_TAG:
                    self._spare_origins = section
                elif section.tag == INDEX_TAG:
                    index = FileIndex.unpack(section.payload)
                    header = header or index.header
                    self.declared_frames = index.totals.frames
                    self.backgrounds = index.backgrounds
                    self.section_offsets = {
                        ACTIVITY_TAG: index.activity_offset,
                        ORIGINS_TAG: index.origins_offset,
                    } | self.section_offsets
        if header is None:
            file.seek(0)
            if file.read(4) == sections.MAGIC:
                raise DamagedFileError(f"{self.path} has lost both copies of its header; restore a backup.")
            raise InputError(f"{self.path} is not a .lrat file; make one with lrat-video compress.")
        self.header, self.entries, totals = header, [], Totals()
        next_frame, next_time = 0, 0
        for offset in offsets:
            with suppress(DamagedFileError):
                chunk = Chunk.unpack(read_section(file, offset).payload, header.clip, header.version)
                entry = ChunkEntry(offset, chunk.first_frame, chunk.frames, int(chunk.timing[0, 0]))
                if entry.first_frame >= next_frame and entry.time >= next_time:
                    totals = totals.combined_with(chunk.totals, chunk.first_frame)
                    self.entries.append(entry)
                    next_frame, next_time = entry.span.stop, int(chunk.timing[-1, 0]) + 1
        if listed and (self.totals != totals if listed == self.entries else set(self.entries) - set(listed)):
            self.faults.append("its index does not match its chunks")
        if set(self.backgrounds) - set(places):
            self.faults.append("a shared background is damaged")
        for tag, name in ((ACTIVITY_TAG, "activity index"), (ORIGINS_TAG, "record of its inputs")):
            if self.section_offsets.get(tag) and self.section_offsets[tag] not in intact:
                self.faults.append(f"its {name} is damaged")
        with suppress(DamagedFileError):
            if any(
                offset and offset not in intact
                for file in self.origins.files
                for offset in (file.extras_offset, file.tail_offset)
            ):
                self.faults.append("the extras of an input are damaged")
        if self._broken and not self.is_damaged:
            self.faults.append("a spare part of it is damaged")
        self.totals, self.backgrounds = totals, sorted({*places, *self.backgrounds})

    def read_chunk(self, entry: ChunkEntry) -> Chunk:
        with self._open() as file:
            chunk = Chunk.unpack(
                read_section(file, entry.offset, CHUNK_TAG).payload, self.header.clip, self.header.version
            )
        if (chunk.first_frame, chunk.frames, chunk.timing[0, 0]) != entry[1:]:
            raise DamagedFileError("a chunk does not match the index")
        return chunk

    def read_background_chain(self, reference: BackgroundRef, entry: ChunkEntry) -> list[StoredBackground]:
        """A chunk's background, after those that it is a change from."""
        found = [self.read_background(reference, entry)]
        while found[0].parent:
            if len(found) == MAX_BACKGROUND_CHAIN:
                raise DamagedFileError("its background rests on too many others")
            found.insert(0, self.read_background(found[0].parent, entry))
        return found

    def read_background(self, reference: BackgroundRef, entry: ChunkEntry) -> StoredBackground:
        """Repaired if need be. Without salvage, damage to a copy is an error of the chunk right after it."""
        places = [place.offset for place in self.backgrounds if place.number == reference.number]
        size = reference.stored_bytes
        with self._open() as file:
            if not self.salvage and entry.offset - size - sections.SECTION_OVERHEAD in places:
                read_section(file, entry.offset - size - sections.SECTION_OVERHEAD, BACKGROUND_TAG)
            for offset in (*places, *[at for at in self._broken if at < entry.offset][-_MOST_GUESSES:]):
                file.seek(min(offset + 8, self.size))
                if packed := reference.recover_payload(file.read(min(size, self.size))):
                    return StoredBackground.unpack(packed, self.header.clip)
        raise DamagedFileError("its shared background is past repair")

    def read_payload(self, tag: bytes) -> bytes | None:
        """The payload of the ACTV or ORIG section, if the file has it."""
        if not self.section_offsets.get(tag):
            return None
        with self._open() as file:
            return read_section(file, self.section_offsets[tag], tag).payload

    @functools.cached_property
    def origins(self) -> Origins:
        """The record of the file's originals. With ``salvage``, the spare one stands in for a lost one."""
        recorded = self.header.metadata.recorded
        usual_source = recorded.source if recorded else START_TIME_SOURCES[0]
        spare = self._spare_origins
        try:
            payload = self.read_payload(ORIGINS_TAG)
        except DamagedFileError:
            if not spare:
                raise
            payload = None
        if spare and not payload:
            origins = Origins.unpack(spare.payload, usual_source).shifted(
                spare.offset, spare.end - spare.offset
            )
        else:
            origins = Origins.unpack(payload, usual_source)
        max_frames = MAX_FRAMES if self.declared_frames is None else self.frame_count
        if any(not segment.frames or segment.span.stop > max_frames for segment in origins.segments):
            raise DamagedFileError("its record of its inputs does not add up")
        return origins

    def read_extras(self, segment: Segment) -> list[ExtraData]:
        if not segment.extras_offset:
            return []
        with self._open() as file:
            return unpack_extras(
                read_section(file, segment.extras_offset, EXTRAS_TAG).payload, self._camera_units
            )

    def _camera_units(self, first: int) -> list[bytes]:
        """Of the chunk that starts at this frame, or else of the keyframe that its still comes from."""
        at = bisect.bisect_left(self.entries, first, key=lambda one: one.first_frame)
        if at == len(self.entries) or self.entries[at].first_frame != first:
            raise DamagedFileError("the chunk that holds its extras is lost")
        chunk = self.read_chunk(self.entries[at])
        if chunk.background:
            return nal_units_of(
                unpack_runs(self.read_background_chain(chunk.background, self.entries[at])[0].keyframe, 1)
            )
        return nal_units_of(unpack_runs(chunk.camera_runs, chunk.frames))

    @property
    def is_damaged(self) -> bool:
        """With ``salvage``, by the checksum of every section."""
        return bool(self.faults or self.missing_frames(self.entries))

    def missing_frames(self, entries: list[ChunkEntry]) -> list[range]:
        """The frames that these entries lack, as far as the clip's length is known."""
        edges = [0, *(edge for entry in entries for edge in (entry.first_frame, entry.span.stop))]
        edges.append(self.frame_count)
        return [range(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a]
