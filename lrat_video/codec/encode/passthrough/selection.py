"""Give up coding a chunk as soon as the camera's own packets are seen to be far smaller.

Store each chunk as we coded it or as the camera did, whichever is found to make the file smaller.

The choices hang together: our chunks share backgrounds, and the camera's share keyframes. So the cheapest
way that ends in each kind is kept, and a chunk is written once both agree on it. One way is always
the camera's packets throughout, so no file comes out larger than that.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....base.errors import DamagedFileError
from ....base.h26x.packets import NalUnits
from ...container import sections
from ...container.background import PackedBackground, unprotected_range
from ...container.chunk import Chunk, ChunkKind
from ...container.writer import BackgroundCopies, ContainerWriter
from ...decode.camera_decoder import CameraDecoder
from ...format.camera_packets import CameraRun, pack_runs
from ...format.checksum import sample_hash
from ..task import ChunkTask
from .candidates import PassthroughCandidate, StandalonePassthrough

_FIRST, _FEWEST, _LEAST_SHARE = 2, 24, 0.1
"""The first pictures cost more than the rest. So many more, with this share of the marks, are a sample."""
_MARGIN = 1.2
"""Times the camera's bytes, which the sample must foretell. A closer race is run to its end."""


class EarlyExitError(Exception):
    """It never leaves the encoder."""


class EarlyExitCheck:
    """Follows one patch's bytes as x264 gives them."""

    def __init__(self, rival: StandalonePassthrough | None, marks: np.ndarray) -> None:
        self._most = _MARGIN * rival.size_bytes if rival else np.inf
        self._cells = np.cumsum(marks.sum(axis=(1, 2)))

    def check(self, sizes: list[int], times: list[int]) -> None:
        """``sizes`` are those of the packets so far, and ``times`` the frames of the pictures given."""
        if len(sizes) < _FIRST + _FEWEST:
            return
        share = (self._cells[times[len(sizes) - 1]] - self._cells[times[_FIRST - 1]]) / self._cells[-1]
        if share >= _LEAST_SHARE and sum(sizes[_FIRST:]) > share * self._most:
            raise EarlyExitError


def verified_passthrough_chunk(task: ChunkTask, rival: StandalonePassthrough) -> Chunk | None:
    """The camera's chunk, if a fresh decoder gives the very frames from it."""
    footage, wanted = task.chunk_frames, rival.sample_hash
    with suppress(DamagedFileError):
        decoder = CameraDecoder(task.clip, 1, is_trial=True)
        planes = decoder.decode(0, rival.runs, range(len(footage.timing)), _Alone())
        if sample_hash(planes) == wanted:
            return Chunk.from_camera_runs(footage.first_frame, footage.timing, pack_runs(rival.runs), wanted)
    return None


class _Alone:
    """A chunk with no neighbours."""

    def before(self, count: int) -> Iterable[NalUnits]:
        return ()

    def after(self) -> Iterable[NalUnits]:
        return ()


_MOST_WAITING = 32
"""With this many chunks undecided, the cheaper way is taken. That bounds memory, and what a crash loses."""


class ChunkAlternatives(NamedTuple):
    """Attributes:
    ours: With its sound and subtitles. If the encoder gave up, it is the camera's, and is known to decode.
    lineage: The backgrounds that it needs.
    original_hash: Of the frames as the camera's packets must give them.
    must_be_exact: The offer is to be taken, whatever it costs.
    """

    encoded: Chunk
    lineage: Sequence[PackedBackground]
    passthrough: PassthroughCandidate | None
    original_hash: int
    requires_passthrough: bool

    def passthrough_runs(self, follows_camera: bool) -> list[CameraRun] | None:
        return self.passthrough and (
            self.passthrough.runs if follows_camera else self.passthrough.standalone_runs()
        )

    def passthrough_chunk(self, runs: list[CameraRun]) -> Chunk:
        ours = self.encoded
        chunk = Chunk.from_camera_runs(ours.first_frame, ours.timing, pack_runs(runs), self.original_hash)
        return chunk._replace(sound=ours.sound, subtitles=ours.subtitles)


class _Way(NamedTuple):
    """``choices`` says of each waiting chunk whether it is the camera's. ``size`` has no fixed origin."""

    size: int
    choices: tuple[bool, ...]
    ends_in_camera: bool
    stock: BackgroundCopies

    def with_ours(self, candidate: ChunkAlternatives) -> "_Way":
        due = [one.reference for one in self.stock.due_for_writing(candidate.lineage)]
        size = len(candidate.encoded.pack())
        for reference in due:
            parity_bytes = len(unprotected_range(0, reference.stored_bytes))
            size += sections.SECTION_OVERHEAD + reference.stored_bytes + parity_bytes
        return _Way(
            self.size + size, (*self.choices, False), False, self.stock.after_chunk(one.number for one in due)
        )

    def with_camera(self, candidate: ChunkAlternatives) -> "_Way | None":
        if not (runs := candidate.passthrough_runs(self.ends_in_camera)):
            return None
        size = len(candidate.passthrough_chunk(runs).pack())
        return _Way(self.size + size, (*self.choices, True), True, self.stock.after_chunk(()))


class PassthroughSelector:
    """Give it each chunk in turn, and it writes them, a few behind."""

    def __init__(self, writer: ContainerWriter, threads: int) -> None:
        self.writer = writer
        self._decoder = CameraDecoder(writer.header.clip, threads, is_trial=True)
        self._waiting = deque[ChunkAlternatives]()
        self._ways = [_Way(0, (), self._follows_camera, writer.background_copies)]

    @property
    def _follows_camera(self) -> bool:
        return self.writer.kinds[-1:] == [ChunkKind.CAMERA]

    def add(self, candidate: ChunkAlternatives) -> None:
        self._waiting.append(candidate)
        theirs = list(filter(None, (way.with_camera(candidate) for way in self._ways)))
        is_settled = candidate.requires_passthrough or candidate.encoded.kind is ChunkKind.CAMERA
        ours = [] if theirs and is_settled else [way.with_ours(candidate) for way in self._ways]
        self._ways = [min(ways, key=lambda way: way.size) for ways in (theirs, ours) if ways]
        if len(self._waiting) > _MOST_WAITING:
            self._take_the_cheapest()
        while self._is_decided():
            self._write_first()

    def finish(self) -> None:
        self._take_the_cheapest()
        while self._waiting:
            self._write_first()

    def _take_the_cheapest(self) -> None:
        self._ways = [min(self._ways, key=lambda way: way.size)]

    def _is_decided(self) -> bool:
        """The camera's packets wait for the next chunk, with whose first ones they are decoded."""
        firsts = {way.choices[:1] for way in self._ways}
        return firsts == {(False,)} or (firsts == {(True,)} and len(self._waiting) > 1)

    def _write_first(self) -> None:
        candidate, is_camera = self._waiting.popleft(), self._ways[0].choices[0]
        self._ways = [way._replace(choices=way.choices[1:]) for way in self._ways]
        runs = candidate.passthrough_runs(self._follows_camera) if is_camera else None
        if runs and (candidate.encoded.kind is ChunkKind.CAMERA or self._decodes(candidate, runs)):
            self.writer.add_chunk(candidate.passthrough_chunk(runs))
        else:
            self.writer.add_chunk(candidate.encoded, candidate.lineage)

    def _decodes(self, candidate: ChunkAlternatives, runs: list[CameraRun]) -> bool:
        """A stream may call a frame a keyframe, and yet need more than its packets from there on."""
        assert candidate.passthrough
        ours = candidate.encoded
        around = _Around(candidate.passthrough, self._continuing(ours.first_frame + ours.frames))
        with suppress(DamagedFileError):
            planes = self._decoder.decode(ours.first_frame, runs, range(ours.frames), around)
            return sample_hash(planes) == candidate.original_hash
        return False

    def _continuing(self, frame: int) -> Iterator[NalUnits]:
        """The packets of a GOP from the chunk that starts at this frame on. It is read as chunks arrive."""
        while candidate := next((one for one in self._waiting if one.encoded.first_frame == frame), None):
            if not candidate.passthrough or not candidate.passthrough.runs[0].continues_gop:
                return
            yield from candidate.passthrough.runs[0].packets
            if len(candidate.passthrough.runs) > 1:
                return
            frame += candidate.encoded.frames


class _Around(NamedTuple):
    """The neighbours of a chunk that is not yet in the file."""

    offer: PassthroughCandidate
    following: Iterator[NalUnits]

    def before(self, count: int) -> list[NalUnits]:
        lead = self.offer.lead_in or []
        if count > len(lead):
            raise DamagedFileError("its keyframe is no longer at hand")
        return lead[len(lead) - count :]

    def after(self) -> Iterator[NalUnits]:
        return self.following
