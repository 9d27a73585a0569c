"""Store each chunk as we coded it or as the camera did, whichever is found to make the file smaller.

The choices hang together: our chunks share backgrounds, and the camera's share keyframes. So the cheapest
way that ends in each kind is kept, and a chunk is written once both agree on it. One way is always
the camera's packets throughout, so no file comes out larger than that.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...base.camera import Units
from ...base.errors import DamagedFileError
from ..container import sections
from ..container.background import Packed, unprotected_range
from ..container.chunk import Chunk, Kind
from ..container.writer import Stock, Writer
from ..decode.camera import CameraDecoder
from ..format.camera import Run, pack_runs
from ..format.checksum import sample_hash
from .offers import Offer

_MOST_WAITING = 32
"""With this many chunks undecided, the cheaper way is taken. That bounds memory, and what a crash loses."""


class Candidate(NamedTuple):
    """Attributes:
    ours: With its sound and subtitles. If the encoder gave up, it is the camera's, and is known to decode.
    lineage: The backgrounds that it needs.
    original_hash: Of the frames as the camera's packets must give them.
    must_be_exact: The offer is to be taken, whatever it costs.
    """

    ours: Chunk
    lineage: Sequence[Packed]
    offer: Offer | None
    original_hash: int
    must_be_exact: bool

    def runs(self, follows_camera: bool) -> list[Run] | None:
        return self.offer and (self.offer.runs if follows_camera else self.offer.alone())

    def of_camera(self, runs: list[Run]) -> Chunk:
        ours = self.ours
        chunk = Chunk.of_camera(ours.first, ours.timing, pack_runs(runs), self.original_hash)
        return chunk._replace(sound=ours.sound, subtitles=ours.subtitles)


class _Way(NamedTuple):
    """``choices`` says of each waiting chunk whether it is the camera's. ``size`` has no fixed origin."""

    size: int
    choices: tuple[bool, ...]
    ends_in_camera: bool
    stock: Stock

    def with_ours(self, candidate: Candidate) -> "_Way":
        due = [one.reference for one in self.stock.due(candidate.lineage)]
        size = len(candidate.ours.pack())
        for reference in due:
            parity_bytes = len(unprotected_range(0, reference.stored_bytes))
            size += sections.OVERHEAD + reference.stored_bytes + parity_bytes
        return _Way(
            self.size + size, (*self.choices, False), False, self.stock.after(one.number for one in due)
        )

    def with_camera(self, candidate: Candidate) -> "_Way | None":
        if not (runs := candidate.runs(self.ends_in_camera)):
            return None
        size = len(candidate.of_camera(runs).pack())
        return _Way(self.size + size, (*self.choices, True), True, self.stock.after(()))


class Chooser:
    """Give it each chunk in turn, and it writes them, a few behind."""

    def __init__(self, writer: Writer, threads: int) -> None:
        self.writer = writer
        self._decoder = CameraDecoder(writer.header.clip, threads, is_trial=True)
        self._waiting = deque[Candidate]()
        self._ways = [_Way(0, (), self._follows_camera, writer.stock)]

    @property
    def _follows_camera(self) -> bool:
        return self.writer.kinds[-1:] == [Kind.CAMERA]

    def add(self, candidate: Candidate) -> None:
        self._waiting.append(candidate)
        theirs = list(filter(None, (way.with_camera(candidate) for way in self._ways)))
        is_settled = candidate.must_be_exact or candidate.ours.kind is Kind.CAMERA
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
        runs = candidate.runs(self._follows_camera) if is_camera else None
        if runs and (candidate.ours.kind is Kind.CAMERA or self._decodes(candidate, runs)):
            self.writer.add(candidate.of_camera(runs))
        else:
            self.writer.add(candidate.ours, candidate.lineage)

    def _decodes(self, candidate: Candidate, runs: list[Run]) -> bool:
        """A stream may call a frame a keyframe, and yet need more than its packets from there on."""
        assert candidate.offer
        ours = candidate.ours
        around = _Around(candidate.offer, self._continuing(ours.first + ours.frames))
        with suppress(DamagedFileError):
            planes = self._decoder.decode(ours.first, runs, range(ours.frames), around)
            return sample_hash(planes) == candidate.original_hash
        return False

    def _continuing(self, frame: int) -> Iterator[Units]:
        """The packets of a GOP from the chunk that starts at this frame on. It is read as chunks arrive."""
        while candidate := next((one for one in self._waiting if one.ours.first == frame), None):
            if not candidate.offer or not candidate.offer.runs[0].continues:
                return
            yield from candidate.offer.runs[0].packets
            if len(candidate.offer.runs) > 1:
                return
            frame += candidate.ours.frames


class _Around(NamedTuple):
    """The neighbours of a chunk that is not yet in the file."""

    offer: Offer
    following: Iterator[Units]

    def before(self, count: int) -> list[Units]:
        lead = self.offer.lead or []
        if count > len(lead):
            raise DamagedFileError("its keyframe is no longer at hand")
        return lead[len(lead) - count :]

    def after(self) -> Iterator[Units]:
        return self.following
