"""Write a .lrat file chunk by chunk (docs/format.md, "Container").

The caller, mainly the compression pipeline, adds the chunks in order, each with the shared backgrounds that
it needs. Each is flushed, so that an interrupted file can be resumed. Then come the extras of each original
(input file): its data beside the shown frames, the sound and the subtitles. Last, ``finish`` writes the
activity index for search, the record of the originals, any parity, and the index.

The writer also guards against a lost disk sector. It stores a long-lived background twice, chooses the bytes
that get parity, and inserts a spare record of the originals earlier in the file.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from ...base.clip import ExtraData, ranges_overlap
from ...base.errors import DamagedFileError
from ..format.camera_packets import CameraRun, needs_earlier_chunk, unpack_runs
from .background import (
    BackgroundRef,
    PackedBackground,
    StoredBackground,
    background_number,
    range_needing_parity,
)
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

# Before its index is added, a file with the camera's packets should take at most this multiple of its input
# plus these bytes. The writer does not enforce that. Callers leave out optional data when ``bytes_left`` is
# too small.
_MAX_GROWTH = 1.009
_MAX_GROWTH_BYTES = 1000
# A background that is still in use this many chunks after it was written gets a second copy, because its loss
# would by then cost many chunks.
_SECOND_COPY_AFTER_CHUNKS = 11


class BackgroundCopies(NamedTuple):
    """Which backgrounds a file has stored so far, and so which the next chunk must write.

    Attributes:
        chunk_count: The chunks in the file so far.
        copies: For each background's number, the numbers of the chunks with which a copy of it was written.
    """

    chunk_count: int
    copies: Mapping[int, tuple[int, ...]]

    def due_for_writing(self, chain: Sequence[PackedBackground]) -> list[PackedBackground]:
        """Return those backgrounds of the next chunk's chain that need a first or a second copy before it."""

        def is_due(copies: tuple[int, ...]) -> bool:
            return not copies or (
                len(copies) == 1 and self.chunk_count - copies[0] >= _SECOND_COPY_AFTER_CHUNKS
            )

        return [
            background for background in chain if is_due(self.copies.get(background.reference.number, ()))
        ]

    def after_chunk(self, numbers: Iterable[int]) -> "BackgroundCopies":
        """Return the state after one more chunk, with the backgrounds of these numbers before it."""
        updated = {number: (*self.copies.get(number, ()), self.chunk_count) for number in numbers}
        return BackgroundCopies(self.chunk_count + 1, {**self.copies, **updated} if updated else self.copies)


def pack_file_start(header: Header) -> bytes:
    """Return the bytes before the first chunk: the preamble and the HEAD section."""
    return preamble(header.version) + pack_section(HEADER_TAG, header.pack())


class ContainerWriter:
    """Writes a .lrat file into a file that is open for both reading and writing.

    The file is emptied first, unless ``resume`` is set and the file starts with the same header. Then its
    leading run of intact chunks stays, with their backgrounds, and all after that is cut off.

    Attributes:
        totals: The statistics of the chunks so far.
        entries, kinds: The index entry and the kind of each chunk so far.
        backgrounds: The index entry of each copy of a background so far.
        size: The bytes in the file so far.
        resumed_frames: The frames that were kept from an earlier run.
    """

    def __init__(self, file: BinaryIO, header: Header, resume: bool = False) -> None:
        self.file = file
        self.header = header
        self._start(resume)

    def start_afresh(self) -> None:
        """Drop all chunks, so that the file holds only its header."""
        self._start(resume=False)

    def _start(self, resume: bool) -> None:
        """Empty the file down to its header, or with ``resume``, take over its intact chunks."""
        file = self.file
        header = self.header
        self.totals = Totals()
        self.entries: list[ChunkEntry] = []
        self.backgrounds: list[BackgroundEntry] = []
        self.background_copies = BackgroundCopies(0, {})
        self.kinds: list[ChunkKind] = []
        self.size = len(pack_file_start(header))
        # The offsets at which a section can be inserted: not between a chunk and its backgrounds.
        self._insertion_points = [self.size]
        # The bytes of each chunk's section.
        self._chunk_sizes: list[int] = []
        # The numbers of the chunks that hold camera packets which the next chunk needs.
        self._chunks_needed_later: set[int] = set()

        file.seek(0)
        if resume and file.read(self.size) == pack_file_start(header):
            with suppress(DamagedFileError):
                self._record_existing_chunks()
            file.truncate(file.seek(self.size))
        else:
            file.truncate(file.seek(0))
            file.write(pack_file_start(header))
        self.resumed_frames = self.totals.frames

    def _record_existing_chunks(self) -> None:
        """Record the chunks that the file already has, with their backgrounds.

        It always ends by raising DamagedFileError, at the first thing that is not the next intact chunk.
        """
        while True:
            section = read_section(self.file, self.size)
            backgrounds = []
            while section.tag == BACKGROUND_TAG:
                number = background_number(section.payload)
                backgrounds.append(BackgroundEntry(number, section.offset, len(section.payload)))
                section = read_section(self.file, section.end)
            self._record_chunk(self._read_chunk(section.offset), backgrounds, section.offset, section.end)

    def has_chunk(self, span: range, background: BackgroundRef | None) -> bool:
        """Whether the file has a chunk of just these frames, which needs this background or none."""
        entry = next((entry for entry in self.entries if entry.span == span), None)
        if not entry:
            return False
        stored_background = self._read_chunk(entry.offset).background
        self.file.seek(self.size)
        return stored_background in (None, background)

    def _read_chunk(self, offset: int) -> Chunk:
        return Chunk.unpack(
            read_section(self.file, offset, CHUNK_TAG).payload, self.header.clip, self.header.version
        )

    def _record_chunk(self, chunk: Chunk, backgrounds: list[BackgroundEntry], offset: int, end: int) -> None:
        """Note a chunk whose section lies from ``offset`` to ``end``, right after these backgrounds."""
        if chunk.first_frame != self.totals.frames:
            raise DamagedFileError("a chunk is out of place")
        may_need_earlier = bool(self.entries) and chunk.kind is ChunkKind.CAMERA
        if may_need_earlier and needs_earlier_chunk(unpack_runs(chunk.camera_runs, chunk.frames)):
            self._chunks_needed_later.add(len(self.entries) - 1)

        self._chunk_sizes.append(end - offset)
        self._insertion_points.append(end)
        self.backgrounds += backgrounds
        self.entries.append(ChunkEntry.for_chunk(chunk, offset))
        self.kinds.append(chunk.kind)
        self.totals = self.totals.combined_with(chunk.totals, chunk.first_frame)
        self.size = end
        self.background_copies = self.background_copies.after_chunk(copy.number for copy in backgrounds)

    def add_chunk(self, chunk: Chunk, chain: Sequence[PackedBackground] = ()) -> None:
        """Write the next chunk, after any of its backgrounds that are due.

        ``chain`` ends with the chunk's background. Each background in it is the parent of the next.
        """
        offset = self.size
        backgrounds = []
        for reference, data in self.background_copies.due_for_writing(chain):
            backgrounds.append(BackgroundEntry(reference.number, offset, reference.stored_bytes))
            offset += self.file.write(pack_section(BACKGROUND_TAG, reference.encode_payload(data)))
        end = offset + self.file.write(pack_section(CHUNK_TAG, chunk.pack()))
        self.file.flush()
        self._record_chunk(chunk, backgrounds, offset, end)

    def add_extras(self, extras: Sequence[ExtraData], span: range, max_bytes: float = math.inf) -> int:
        """Append an XTRA section, once all chunks are added, and return its offset.

        That is 0 if there are no extras, or if they would take more than ``max_bytes`` and so are left out.
        ``span`` has the frames of their original.
        """
        if not extras:
            return 0
        # Extras that stand among the camera's packets of these chunks are stored only as references.
        chunks_with_packets = (
            (entry.first_frame, self._camera_runs_of(number))
            for number, entry in enumerate(self.entries)
            if self.kinds[number] is not ChunkKind.FULL and ranges_overlap(entry.span, span)
        )
        payload = pack_extras(extras, find_unit_refs(extras, chunks_with_packets))
        if len(payload) > max_bytes:
            return 0
        offset = self._append_section(EXTRAS_TAG, payload)
        self._insertion_points.append(self.size)
        return offset

    def _camera_runs_of(self, number: int) -> list[CameraRun]:
        """Return the camera's packets that were written with this chunk.

        Those are a passthrough chunk's own. For another chunk, they are the camera keyframe at the root of
        its background chain, but only if that whole chain was written since the previous chunk.
        """
        offset = self.entries[number].offset
        chunk = self._read_chunk(offset)
        if chunk.kind is ChunkKind.CAMERA:
            return unpack_runs(chunk.camera_runs, chunk.frames)

        previous_offset = self.entries[number - 1].offset if number else 0
        offsets = {
            copy.number: copy.offset for copy in self.backgrounds if previous_offset < copy.offset < offset
        }
        reference = chunk.background
        while reference and reference.number in offsets:
            packed = reference.recover_payload(read_section(self.file, offsets[reference.number]).payload)
            background = StoredBackground.unpack(packed or b"", self.header.clip)
            if background.keyframe:
                return unpack_runs(background.keyframe, frames=1)
            reference = background.parent
        return []

    @property
    def bytes_left(self) -> float:
        """The bytes that can still be added within the limit that _MAX_GROWTH sets. It may be negative."""
        parity_bytes = min(sum(map(len, self._protected_ranges())), SECTOR_SIZE)
        max_size = _MAX_GROWTH * self.header.input_info.input_bytes + _MAX_GROWTH_BYTES
        return max_size - self.size - parity_bytes

    def finish(self, activity: bytes = b"", origins: Origins | None = None) -> int:
        """Write all that follows the chunks and the extras, and return the file's size.

        ``activity`` is the payload of the ACTV section. Inserting the spare of ``origins`` moves the sections
        after it, so offsets that were taken before this call may no longer hold.
        """
        if origins and origins.segments:
            origins = self._insert_spare_origins(origins, len(activity))
        activity_offset = self._append_section(ACTIVITY_TAG, activity)
        origins_offset = self._append_section(ORIGINS_TAG, origins.pack() if origins else b"")
        if protected := self._protected_ranges():
            self._append_section(PARITY_TAG, pack_parity(self.file, protected))
        index = FileIndex(
            self.header, self.totals, self.entries, self.backgrounds, activity_offset, origins_offset
        )
        self._append_section(INDEX_TAG, index.pack())
        self.file.flush()
        return self.size

    def _append_section(self, tag: bytes, payload: bytes) -> int:
        """Add a section and return its offset. An empty one is left out, and has the offset 0."""
        if not payload:
            return 0
        offset = self.file.seek(self.size)
        self.size += self.file.write(pack_section(tag, payload))
        return offset

    def _insert_spare_origins(self, origins: Origins, bytes_between: int) -> Origins:
        """Insert a spare record of the originals a sector or more before ORIG, or else after the header.

        ``bytes_between`` will still be written before ORIG. Return the origins with their new offsets.
        """
        latest = self.size + bytes_between - SECTOR_SIZE
        start = max(
            (offset for offset in self._insertion_points if offset <= latest),
            default=self._insertion_points[0],
        )
        spare = pack_section(SPARE_ORIGINS_TAG, origins.spare_copy().pack())
        self.file.seek(start)
        displaced = self.file.read(self.size - start)
        self.file.seek(start)
        self.file.writelines([spare, displaced])

        def shifted(offset: int) -> int:
            return shifted_offset(offset, start, len(spare))

        self.size += len(spare)
        self.entries = [entry._replace(offset=shifted(entry.offset)) for entry in self.entries]
        self.backgrounds = [copy._replace(offset=shifted(copy.offset)) for copy in self.backgrounds]
        return origins.shifted(start, len(spare))

    def _protected_ranges(self) -> list[range]:
        """Return the bytes that need parity, in order: those whose loss would cost intact chunks too."""
        # If even the last chunk starts in the first sector, the file is too small for parity to help.
        if not self.entries or self.entries[-1].offset < SECTOR_SIZE:
            return []
        ranges = []
        for number in self._chunks_needed_later:
            offset = self.entries[number].offset
            ranges.append(range(offset, offset + self._chunk_sizes[number]))

        # A background is safe already if a second copy lies a sector or more after the first.
        copies_by_number: dict[int, list[BackgroundEntry]] = defaultdict(list)
        for copy in self.backgrounds:
            copies_by_number[copy.number].append(copy)
        for first, *others in copies_by_number.values():
            if not any(other.offset >= first.offset + first.size + SECTOR_SIZE for other in others):
                ranges.append(range_needing_parity(first.offset, first.size))
        return sorted(filter(None, ranges), key=lambda span: span.start)
