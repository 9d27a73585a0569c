"""Decide whether each chunk is stored as we encoded it, or as the camera's own packets (*passthrough*).

The decision can fall at three points. The first two are in ``encode_chunk``, which then returns
``verified_passthrough_chunk``, or encodes the chunk after all if that gives None:

1. Before any encoding, if the packets are required: by ``--exact-events``, or by the pipeline's second pass
   for a file that has come out larger than its input.
2. While x264 codes the chunk's objects, if ``EarlyExitCheck`` forecasts 1.2 times the camera's bytes or more.
3. Afterwards, in ``PassthroughSelector``, to which the compression pipeline hands every chunk in order. It
   accepts the packets that the encoder returned, and any others that are required. It writes each other
   chunk in whichever form makes the file smaller.

The selector's choices depend on each other: our chunks share backgrounds, and the camera's share keyframes.
So, as in a Viterbi search, it tracks the cheapest sequence of choices that ends in each form, and writes a
chunk once both agree on it, or too many are waiting.

Packets are stored only if they decode to the very same frames. Otherwise our coding is, even where packets
are required, and the pipeline warns if that leaves an event of ``--exact-events`` inexact. In the file, a
passthrough chunk has ``ChunkKind.CAMERA``.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xxhash

from ....base.clip import ClipFormat
from ....base.errors import DamagedFileError
from ....base.h26x.packets import NalUnits
from ...container import sections
from ...container.background import PackedBackground, range_needing_parity
from ...container.chunk import Chunk, ChunkKind
from ...container.writer import BackgroundCopies, ContainerWriter
from ...decode.camera_decoder import AdjacentPackets, CameraDecoder
from ...format.camera_packets import CameraRun, pack_runs
from ...format.checksum import PlanarHash
from .candidates import OriginalFrames, PassthroughCandidate, StandalonePassthrough, add_to_fingerprint

# x264's first pictures cost more than the rest, so this many are left out of the forecast of its bytes.
_SKIPPED_PICTURES = 2
# A forecast needs this many pictures after those.
_MIN_SAMPLE_PICTURES = 24
# They must also hold this share of the patch's marked cells.
_MIN_SAMPLE_SHARE = 0.1
# Our coding is given up at a forecast of this many times the camera's bytes. A closer race is run to its end.
_EARLY_EXIT_RATIO = 1.2
# With more chunks undecided, the cheaper sequence is taken. That bounds memory, and what a crash loses.
# It may prove the dearer one. If the file then comes out larger than its input, ``write_to_quality`` in the
# pipeline may try a second pass, of only the camera's packets.
MAX_UNDECIDED_CHUNKS = 32


class EarlyExitError(Exception):
    """Raised to give up encoding a chunk, in favour of the camera's packets. ``encode_chunk`` catches it."""


class EarlyExitCheck:
    """Forecasts the size of one *patch*, a box of the object layer, while x264 is still coding it.

    ``marks`` is (T, rows, columns): the cells that the patch codes. Its bytes are taken to grow in proportion
    to their count. Without ``passthrough``, the check never raises.
    """

    def __init__(self, passthrough: StandalonePassthrough | None, marks: np.ndarray) -> None:
        self._max_bytes = _EARLY_EXIT_RATIO * passthrough.size_bytes if passthrough else np.inf
        self._cumulative_cells = np.cumsum(marks.sum(axis=(1, 2)))

    def check(self, packet_sizes: list[int], picture_frames: list[int]) -> None:
        """Raise ``EarlyExitError`` if this patch alone is set to be clearly larger than the camera's packets.

        ``packet_sizes`` is what x264 has put out so far. ``picture_frames`` has the frame number of each
        picture that it was given.
        """
        if len(packet_sizes) < _SKIPPED_PICTURES + _MIN_SAMPLE_PICTURES:
            return
        cells_coded = self._cumulative_cells[picture_frames[len(packet_sizes) - 1]]
        cells_skipped = self._cumulative_cells[picture_frames[_SKIPPED_PICTURES - 1]]
        share = (cells_coded - cells_skipped) / self._cumulative_cells[-1]
        if share >= _MIN_SAMPLE_SHARE and sum(packet_sizes[_SKIPPED_PICTURES:]) > share * self._max_bytes:
            raise EarlyExitError


def verified_passthrough_chunk(clip: ClipFormat, passthrough: StandalonePassthrough) -> Chunk | None:
    """Return the camera's packets as a chunk, or None unless a fresh decoder gives the very same frames."""
    decoder = CameraDecoder(clip, threads=1, is_trial=True)
    original = passthrough.original
    decoded_hash = _hash_if_exact(decoder, passthrough.runs, original, _NoNeighbours())
    if decoded_hash is None:
        return None
    return Chunk.from_camera_runs(
        original.first_frame, original.timing, pack_runs(passthrough.runs), decoded_hash
    )


def _hash_if_exact(
    decoder: CameraDecoder, runs: list[CameraRun], original: OriginalFrames, adjacent: AdjacentPackets
) -> int | None:
    """Return the hash to store with these packets, or None unless they give the original frames.

    They may not, because a stream can flag a keyframe and still refer to pictures from before it.
    """
    fingerprint = xxhash.xxh3_64()
    digest = PlanarHash()
    with suppress(DamagedFileError):
        for planes in decoder.decode_batches(
            original.first_frame, runs, range(len(original.timing)), adjacent
        ):
            digest.add_planes(planes)
            for frame in zip(*planes, strict=True):
                add_to_fingerprint(fingerprint, frame)
        if fingerprint.intdigest() == original.fingerprint:
            return digest.value
    return None


class _NoNeighbours:
    """Tells ``CameraDecoder`` that there are no packets before or after a chunk."""

    def before(self, count: int) -> Iterable[NalUnits]:
        return ()

    def after(self) -> Iterable[NalUnits]:
        return ()


class _UnwrittenNeighbours(NamedTuple):
    """Gives ``CameraDecoder`` the packets before and after a chunk that is not yet in the file.

    Those before it are the candidate's *lead-in*: the earlier packets of the GOP in which the chunk starts.
    """

    candidate: PassthroughCandidate
    following: Iterator[NalUnits]

    def before(self, count: int) -> list[NalUnits]:
        lead_in = self.candidate.lead_in or []
        if count > len(lead_in):
            raise DamagedFileError("its keyframe is no longer at hand")
        return lead_in[len(lead_in) - count :]

    def after(self) -> Iterator[NalUnits]:
        return self.following


class ChunkAlternatives(NamedTuple):
    """The two ways in which one chunk could be stored.

    Attributes:
        encoded: What ``encode_chunk`` returned, with the sound and subtitles added. It is usually our coding.
            If it is already the camera's packets, they are known to decode, and there is no other way.
        background_chain: The stored backgrounds that ``encoded`` needs.
        passthrough: The camera's packets, if every frame has them.
        original: The frames that those packets must decode to.
        requires_passthrough: Whether the packets are to be stored whatever they cost.
    """

    encoded: Chunk
    background_chain: Sequence[PackedBackground]
    passthrough: PassthroughCandidate | None
    original: OriginalFrames
    requires_passthrough: bool

    def passthrough_runs(self, follows_passthrough: bool) -> list[CameraRun] | None:
        """Return the packets to store, or None if the chunk cannot be passthrough in this position.

        Unless the chunk before is passthrough too, they must include the earlier packets of their first GOP.
        """
        if not self.passthrough:
            return None
        return self.passthrough.runs if follows_passthrough else self.passthrough.standalone_runs()

    def passthrough_chunk(self, runs: list[CameraRun], decoded_hash: int) -> Chunk:
        """Return a chunk of these packets, with the sound and subtitles of ``encoded``."""
        encoded = self.encoded
        chunk = Chunk.from_camera_runs(encoded.first_frame, encoded.timing, pack_runs(runs), decoded_hash)
        return chunk._replace(sound=encoded.sound, subtitles=encoded.subtitles)


class _Path(NamedTuple):
    """One sequence of choices for the chunks that are not yet written.

    Attributes:
        size: Its bytes. They count from no fixed origin, so only the difference between paths matters.
        choices: For each of those chunks, whether it is passthrough.
        background_copies: The backgrounds that the file would hold by its end.
    """

    size: int
    choices: tuple[bool, ...]
    ends_in_passthrough: bool
    background_copies: BackgroundCopies

    def with_encoded(self, alternatives: ChunkAlternatives) -> "_Path":
        """Return the path with one more chunk of ours, and the backgrounds that must be written for it."""
        due = self.background_copies.due_for_writing(alternatives.background_chain)
        references = [background.reference for background in due]
        size = len(alternatives.encoded.pack())
        for reference in references:
            parity_bytes = len(range_needing_parity(0, reference.stored_bytes))
            size += sections.SECTION_OVERHEAD + reference.stored_bytes + parity_bytes
        return _Path(
            size=self.size + size,
            choices=(*self.choices, False),
            ends_in_passthrough=False,
            background_copies=self.background_copies.after_chunk(
                reference.number for reference in references
            ),
        )

    def with_passthrough(self, alternatives: ChunkAlternatives) -> "_Path | None":
        """Return the path with one more passthrough chunk, or None if it cannot have one."""
        runs = alternatives.passthrough_runs(self.ends_in_passthrough)
        if not runs:
            return None
        return _Path(
            size=self.size + len(alternatives.passthrough_chunk(runs, decoded_hash=0).pack()),
            choices=(*self.choices, True),
            ends_in_passthrough=True,
            background_copies=self.background_copies.after_chunk(()),
        )


def _cheapest(paths: list[_Path]) -> _Path:
    return min(paths, key=lambda path: path.size)


class PassthroughSelector:
    """Writes each chunk in its cheaper form, a few chunks behind. ``add`` them in order, then ``finish``."""

    def __init__(self, writer: ContainerWriter, threads: int) -> None:
        self.writer = writer
        self._decoder = CameraDecoder(writer.header.clip, threads, is_trial=True)
        self._unwritten: deque[ChunkAlternatives] = deque()
        empty_path = _Path(
            size=0,
            choices=(),
            ends_in_passthrough=self._file_ends_in_passthrough,
            background_copies=writer.background_copies,
        )
        self._paths = [empty_path]

    @property
    def _file_ends_in_passthrough(self) -> bool:
        return self.writer.kinds[-1:] == [ChunkKind.CAMERA]

    def add(self, alternatives: ChunkAlternatives) -> None:
        """Take the next chunk, and write those that are now decided."""
        self._unwritten.append(alternatives)

        extended = (path.with_passthrough(alternatives) for path in self._paths)
        passthrough_paths = [path for path in extended if path]
        is_forced = alternatives.requires_passthrough or alternatives.encoded.kind is ChunkKind.CAMERA
        if passthrough_paths and is_forced:
            encoded_paths = []
        else:
            encoded_paths = [path.with_encoded(alternatives) for path in self._paths]
        self._paths = [_cheapest(paths) for paths in (passthrough_paths, encoded_paths) if paths]

        if len(self._unwritten) > MAX_UNDECIDED_CHUNKS:
            self._paths = [_cheapest(self._paths)]
        while self._can_write_oldest():
            self._write_oldest()

    def finish(self) -> None:
        """Write all the chunks that are left, along the cheaper path."""
        self._paths = [_cheapest(self._paths)]
        while self._unwritten:
            self._write_oldest()

    def _can_write_oldest(self) -> bool:
        """Whether the paths agree on the oldest unwritten chunk, and it need wait no longer.

        A passthrough chunk waits for the next chunk, whose first packets its trial decoding may read.
        """
        first_choices = {path.choices[:1] for path in self._paths}
        return first_choices == {(False,)} or (first_choices == {(True,)} and len(self._unwritten) > 1)

    def _write_oldest(self) -> None:
        """Write the oldest chunk as the paths have it, or as we encoded it if its packets do not decode."""
        alternatives = self._unwritten.popleft()
        is_passthrough = self._paths[0].choices[0]
        self._paths = [path._replace(choices=path.choices[1:]) for path in self._paths]

        runs = alternatives.passthrough_runs(self._file_ends_in_passthrough) if is_passthrough else None
        decoded_hash = self._verify(alternatives, runs) if runs else None
        if runs and decoded_hash is not None:
            self.writer.add_chunk(alternatives.passthrough_chunk(runs, decoded_hash))
        else:
            self.writer.add_chunk(alternatives.encoded, alternatives.background_chain)

    def _verify(self, alternatives: ChunkAlternatives, runs: list[CameraRun]) -> int | None:
        """Return the hash to store with these packets, or None unless they give the chunk's frames."""
        assert alternatives.passthrough
        encoded = alternatives.encoded
        if encoded.kind is ChunkKind.CAMERA:
            return encoded.sample_hash
        following = self._rest_of_gop(encoded.first_frame + encoded.frames)
        neighbours = _UnwrittenNeighbours(alternatives.passthrough, following)
        return _hash_if_exact(self._decoder, runs, alternatives.original, neighbours)

    def _rest_of_gop(self, first_frame: int) -> Iterator[NalUnits]:
        """Yield the packets that continue a GOP, from the unwritten chunk that starts at this frame on.

        The decoder may go on reading from it later, so each chunk is looked up only when it is reached.
        """
        while alternatives := self._unwritten_chunk_at(first_frame):
            if not alternatives.passthrough or not alternatives.passthrough.runs[0].continues_gop:
                return
            yield from alternatives.passthrough.runs[0].packets
            if len(alternatives.passthrough.runs) > 1:
                return
            first_frame += alternatives.encoded.frames

    def _unwritten_chunk_at(self, first_frame: int) -> ChunkAlternatives | None:
        return next((chunk for chunk in self._unwritten if chunk.encoded.first_frame == first_frame), None)
