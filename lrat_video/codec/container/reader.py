"""Open a .lrat file, whole or damaged, and read its sections on demand.

A ``Container`` gives a file's chunks, which ``decode/player.py`` turns into frames, and the backgrounds that
they share. It also gives the record of the originals that were stored, and the extras of each.

Normally, opening reads just the header and the index, and raises if either is damaged. Salvage instead scans
the whole file for intact sections, repairs in memory what the parity can restore, and lists what is wrong.
Salvage raises only if the file cannot be opened or read, has lost both copies of its header, or is not a
.lrat file that this release can read.

Either way, a later read of a damaged section raises a DamagedFileError, unless a repair or a spare copy
stands in for the section. Its message gives only the cause, such as "a checksum does not match". The caller
reads within ``naming_damage``, or passes the cause to ``damage_error``. Both add the file's name and advice.
"""

import bisect
import functools
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...base.clip import ExtraData
from ...base.errors import DamagedFileError, InputError, LratError
from ...base.times import START_TIME_SOURCES
from ..format.camera_packets import nal_units_of, unpack_runs
from ..format.limits import MAX_BACKGROUND_CHAIN, MAX_FRAMES
from . import sections
from .background import BackgroundRef, PackedBackground, StoredBackground, background_number
from .chunk import Chunk, Totals
from .extras import unpack_extras
from .header import INDEX_SIZE_BYTES, BackgroundEntry, ChunkEntry, FileIndex, Header, NewerFormatError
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

# How many of the broken sections before a chunk are tried as its background.
_MAX_BACKGROUND_GUESSES = 64


class NotLratError(InputError):
    """Nothing in a file shows that it is a .lrat file."""


class _ScanResult(NamedTuple):
    """The intact sections that a scan met. ``header`` is None if both of its copies are lost."""

    header: Header | None
    chunk_offsets: list[int]
    backgrounds: list[BackgroundEntry]
    intact_offsets: set[int]


class Container:
    """A .lrat file's header, and the offsets of its sections. The file is opened anew for each read.

    Attributes:
        salvage: Whether opening scans for the chunks and lists damage in ``faults``. While it is set, reads
            see the repairs, and zeros for unreadable sectors. The verifier clears it after the scan, so that
            later damage raises. The viewer sets it after opening without a scan.
        size: The file's size in bytes.
        totals: The statistics of all chunks in ``entries``.
        entries: The chunks, in order. With ``salvage``, there may be gaps between their frames.
        backgrounds: Every known copy of every background.
        section_offsets: By tag, the offsets of the activity index for search (ACTV) and of the record of the
            originals (ORIG). An offset is 0 or absent if the file has no such section.
        declared_frames: The clip's length as the index gives it, or None if the index is lost.
        faults: A description of each kind of damage that opening found, apart from lost chunks, which show in
            ``missing_frames``.
    """

    header: Header

    def __init__(self, path: Path, salvage: bool = False) -> None:
        self.path = path
        self.salvage = salvage
        self.totals = Totals()
        self.entries: list[ChunkEntry] = []
        self.backgrounds: list[BackgroundEntry] = []
        self.section_offsets: dict[bytes, int] = {}
        self.declared_frames: int | None = None
        self.faults: list[str] = []
        self._broken_offsets: list[int] = []
        self._repairs: list[Repair] = []
        self._spare_origins: Section | None = None

        with self._open() as file:
            self.size = sections.size_of(file)
            try:
                self._read_index(file)
            except DamagedFileError as error:
                if not salvage and _starts_with_magic(file):
                    raise self.damage_error(str(error)) from error
                self.faults.append(str(error))
            if salvage:
                self._find_repairs(file)
        # Without the magic number, only a scan can tell a damaged .lrat file from a file of another kind.
        if salvage or self.faults:
            with self._open() as file:
                self._scan(file)
        if self.faults and not salvage:
            raise self.damage_error(self.faults[0])

    @property
    def frame_count(self) -> int:
        """The number of frames in the clip, as far as it is known."""
        return max(self.declared_frames or 0, self.entries[-1].span.stop if self.entries else 0)

    @property
    def is_damaged(self) -> bool:
        """Whether opening found a fault or missing frames. Only salvage tests every section's checksum."""
        return bool(self.faults or self.missing_frames(self.entries))

    def missing_frames(self, entries: list[ChunkEntry]) -> list[range]:
        """Return the runs of frames that these entries lack, as far as the clip's length is known."""
        gap_starts = [0, *(entry.span.stop for entry in entries)]
        gap_stops = [*(entry.first_frame for entry in entries), self.frame_count]
        return [range(start, stop) for start, stop in zip(gap_starts, gap_stops, strict=True) if stop > start]

    def damage_error(self, cause: str, span: range | None = None) -> DamagedFileError:
        """Return the error to show for this cause of damage, which may lie in the frames ``span``."""
        where = f" in frames {span.start}-{span.stop - 1}" if span else ""
        return DamagedFileError(
            f"{self.path} is damaged{where}: {cause}. decompress --salvage recovers what is intact."
        )

    @contextmanager
    def naming_damage(self, span: range | None = None) -> Iterator[None]:
        """Turn a bare cause of damage that the block raises into the error to show."""
        try:
            yield
        except DamagedFileError as error:
            raise self.damage_error(str(error), span) from error

    def read_chunk(self, entry: ChunkEntry) -> Chunk:
        """Read a chunk, and check it against its entry."""
        with self._open() as file:
            chunk = Chunk.unpack(
                read_section(file, entry.offset, CHUNK_TAG).payload, self.header.clip, self.header.version
            )
        if ChunkEntry.for_chunk(chunk, entry.offset) != entry:
            raise DamagedFileError("a chunk does not match the index")
        return chunk

    def read_background_chain(self, reference: BackgroundRef, entry: ChunkEntry) -> list[StoredBackground]:
        """Return the backgrounds that the chunk ``entry`` needs, from the root down to ``reference``.

        Each is coded as a difference from its parent, which is the one before it in the list.
        """
        chain = [self.read_background(reference, entry)]
        while chain[0].parent:
            if len(chain) == MAX_BACKGROUND_CHAIN:
                raise DamagedFileError("its background rests on too many others")
            chain.insert(0, self.read_background(chain[0].parent, entry))
        return chain

    def read_packed_backgrounds(self, chunk: Chunk, entry: ChunkEntry) -> list[PackedBackground]:
        """Return the chain of backgrounds that a chunk needs, ready to be written to another file."""
        if not chunk.background:
            return []
        chain = self.read_background_chain(chunk.background, entry)
        references = [*(background.parent for background in chain if background.parent), chunk.background]
        return [
            PackedBackground(reference, background.pack())
            for reference, background in zip(references, chain, strict=True)
        ]

    def read_background(self, reference: BackgroundRef, entry: ChunkEntry) -> StoredBackground:
        """Return a background that the chunk ``entry`` needs, from the first copy that is usable.

        A damaged copy is repaired from its spare pieces, if it can be. There is one exception: without
        salvage, a damaged copy that lies directly before this chunk raises DamagedFileError.
        """
        offsets = [copy.offset for copy in self.backgrounds if copy.number == reference.number]
        size = reference.stored_bytes
        just_before_chunk = entry.offset - size - sections.SECTION_OVERHEAD
        # A copy that failed its checksum and is in no index is among the broken sections.
        guesses = [offset for offset in self._broken_offsets if offset < entry.offset]
        with self._open() as file:
            if not self.salvage and just_before_chunk in offsets:
                read_section(file, just_before_chunk, BACKGROUND_TAG)
            for offset in (*offsets, *guesses[-_MAX_BACKGROUND_GUESSES:]):
                file.seek(min(offset + sections.SECTION_HEADER_SIZE, self.size))
                packed = reference.recover_payload(file.read(min(size, self.size)))
                if packed:
                    return StoredBackground.unpack(packed, self.header.clip)
        raise DamagedFileError("its shared background is past repair")

    def read_payload(self, tag: bytes) -> bytes | None:
        """Return the payload of the ACTV or ORIG section, or None if the file does not have it."""
        if not self.section_offsets.get(tag):
            return None
        with self._open() as file:
            return read_section(file, self.section_offsets[tag], tag).payload

    @functools.cached_property
    def origins(self) -> Origins:
        """The record of the file's originals. With ``salvage``, the spare one stands in for a lost one."""
        recorded = self.header.metadata.recorded
        default_source = recorded.source if recorded else START_TIME_SOURCES[0]
        spare = self._spare_origins
        try:
            payload = self.read_payload(ORIGINS_TAG)
        except DamagedFileError:
            if not spare:
                raise
            payload = None

        if spare and not payload:
            # The spare's offsets are those from before it was itself inserted.
            origins = Origins.unpack(spare.payload, default_source).shifted(
                spare.offset, spare.end - spare.offset
            )
        else:
            origins = Origins.unpack(payload, default_source)
        max_frames = MAX_FRAMES if self.declared_frames is None else self.frame_count
        if any(not segment.frames or segment.span.stop > max_frames for segment in origins.segments):
            raise DamagedFileError("its record of its inputs does not add up")
        return origins

    def read_extras(self, segment: Segment) -> list[ExtraData]:
        """Return an original's extras: its data beside the shown frames, the sound and the subtitles."""
        if not segment.extras_offset:
            return []
        with self._open() as file:
            return unpack_extras(
                read_section(file, segment.extras_offset, EXTRAS_TAG).payload, self._camera_units
            )

    def _camera_units(self, first_frame: int) -> list[bytes]:
        """Return the NAL units of the chunk that starts here, or of the keyframe at its background's root."""
        index = bisect.bisect_left(self.entries, first_frame, key=lambda entry: entry.first_frame)
        if index == len(self.entries) or self.entries[index].first_frame != first_frame:
            raise DamagedFileError("the chunk that holds its extras is lost")
        chunk = self.read_chunk(self.entries[index])
        if chunk.background:
            root = self.read_background_chain(chunk.background, self.entries[index])[0]
            return nal_units_of(unpack_runs(root.keyframe, frames=1))
        return nal_units_of(unpack_runs(chunk.camera_runs, chunk.frames))

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        """Open the file, with any repairs laid over it, and turn failures into messages for the user."""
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
        """Read the header and the index. Take over their contents only if they are intact and agree."""
        try:
            header = Header.unpack(read_section(file, PREAMBLE_SIZE, HEADER_TAG).payload)
        except DamagedFileError as error:
            has_magic = _starts_with_magic(file)
            version = int.from_bytes(file.read(sections.VERSION_SIZE), "little")
            if has_magic and version > sections.FORMAT_VERSION:
                raise NewerFormatError(version) from None
            raise DamagedFileError(f"its header is unreadable ({error})") from error

        try:
            file.seek(self.size - INDEX_SIZE_BYTES - sections.CHECKSUM_SIZE)
            index_size = int.from_bytes(file.read(INDEX_SIZE_BYTES), "little")
            section = read_section(file, self.size - index_size, INDEX_TAG)
            index = FileIndex.unpack(section.payload)
        except DamagedFileError as error:
            raise DamagedFileError(f"it is cut off, or its index is unreadable ({error})") from error

        file.seek(0)
        if file.read(PREAMBLE_SIZE) != sections.preamble(header.version):
            raise DamagedFileError("its magic number or version is wrong")
        if index.header != header or section.end != self.size:
            raise DamagedFileError("its header and its index disagree")

        self.header = index.header
        self.totals = index.totals
        self.entries = index.entries
        self.backgrounds = index.backgrounds
        self.section_offsets = {ACTIVITY_TAG: index.activity_offset, ORIGINS_TAG: index.origins_offset}
        self.declared_frames = index.totals.frames

    def _find_repairs(self, file: BinaryIO) -> None:
        """Work out what the parity can restore, so that every later read sees those bytes."""
        with suppress(DamagedFileError):
            parity = self._read_parity(file)
            repairs = find_repairs(file, parity) if parity else []
            if repairs and not sections.all_checksums_match(file):
                self._repairs = repairs
                self.faults.append("a sector is spoilt, and its parity stands in for it")

    def _read_parity(self, file: BinaryIO) -> bytes | None:
        """Return the payload of PRTY, which is among the sections after the last chunk."""
        start = self.entries[-1].offset if self.entries else PREAMBLE_SIZE
        for section in sections.scan_sections(file, start=start):
            if section.tag == PARITY_TAG:
                return section.payload
        return None

    def _scan(self, file: BinaryIO) -> None:
        """Rebuild the index from the intact sections, and add a fault for whatever else is lost or wrong."""
        indexed_entries = self.entries
        scan = self._find_intact_sections(file)
        if scan.header is None:
            if _starts_with_magic(file):
                raise DamagedFileError(f"{self.path} has lost both copies of its header; restore a backup.")
            raise NotLratError(f"{self.path} is not a .lrat file; make one with lrat-video compress.")
        self.header = scan.header
        self.entries, totals = self._read_chunk_entries(file, scan.chunk_offsets)

        if indexed_entries:
            # Totals can be compared only if no chunk is lost. Otherwise, just check that every chunk that was
            # found is in the index.
            if indexed_entries == self.entries:
                matches_index = self.totals == totals
            else:
                matches_index = set(self.entries) <= set(indexed_entries)
            if not matches_index:
                self.faults.append("its index does not match its chunks")
        self._list_lost_sections(scan)
        self.totals = totals
        self.backgrounds = sorted({*scan.backgrounds, *self.backgrounds})

    def _find_intact_sections(self, file: BinaryIO) -> _ScanResult:
        """Walk the whole file. Also note its broken offsets, its spare origins, and what any index says."""
        header = None
        chunk_offsets = []
        backgrounds = []
        intact_offsets = set()
        for section in sections.scan_sections(file, self._broken_offsets):
            intact_offsets.add(section.offset)
            with suppress(DamagedFileError):
                if section.tag == CHUNK_TAG:
                    chunk_offsets.append(section.offset)
                elif section.tag == BACKGROUND_TAG:
                    number = background_number(section.payload)
                    backgrounds.append(BackgroundEntry(number, section.offset, len(section.payload)))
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
        return _ScanResult(header, chunk_offsets, backgrounds, intact_offsets)

    def _read_chunk_entries(self, file: BinaryIO, offsets: list[int]) -> tuple[list[ChunkEntry], Totals]:
        """Return the entries and totals of the chunks at these offsets that are valid and in order."""
        entries = []
        totals = Totals()
        min_frame = 0
        min_time = 0
        for offset in offsets:
            with suppress(DamagedFileError):
                chunk = Chunk.unpack(
                    read_section(file, offset).payload, self.header.clip, self.header.version
                )
                entry = ChunkEntry.for_chunk(chunk, offset)
                if entry.first_frame >= min_frame and entry.time >= min_time:
                    totals = totals.combined_with(chunk.totals, chunk.first_frame)
                    entries.append(entry)
                    min_frame = entry.span.stop
                    min_time = int(chunk.timing.times[-1]) + 1
        return entries, totals

    def _list_lost_sections(self, scan: _ScanResult) -> None:
        """Add a fault for each kind of section, apart from chunks, that should be intact and is not."""
        if set(self.backgrounds) - set(scan.backgrounds):
            self.faults.append("a shared background is damaged")
        for tag, name in ((ACTIVITY_TAG, "activity index"), (ORIGINS_TAG, "record of its inputs")):
            if self.section_offsets.get(tag) and self.section_offsets[tag] not in scan.intact_offsets:
                self.faults.append(f"its {name} is damaged")
        with suppress(DamagedFileError):
            if any(
                offset and offset not in scan.intact_offsets
                for segment in self.origins.files
                for offset in (segment.extras_offset, segment.tail_offset)
            ):
                self.faults.append("the extras of an input are damaged")
        # Damage that nothing above accounts for lies in a redundant section, such as SPAR or PRTY.
        if self._broken_offsets and not self.is_damaged:
            self.faults.append("a spare part of it is damaged")


def _starts_with_magic(file: BinaryIO) -> bool:
    """Whether the file starts with the magic number. Its position is left just after that."""
    file.seek(0)
    return file.read(len(sections.MAGIC)) == sections.MAGIC
