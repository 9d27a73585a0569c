"""What it takes to store a chunk as the camera's own packets."""

from collections.abc import Sequence
from typing import NamedTuple

from ....base.h26x.packets import MAX_LEAD_IN_BYTES, CodedFrame, DecoderConfig, NalUnits, packet_bytes
from ...format.camera_packets import CameraRun, packets_of

_LONGEST_LEAD = 2
"""A rival is proved by decoding, so its lead has at most this many times as many packets as its chunk."""


class StandalonePassthrough(NamedTuple):
    """The camera's packets for a chunk, as its encoder is told of them.

    Attributes:
        runs: They need no other chunk, so to take them can cost no more than their ``size``.
        is_asked: They are to be taken, whatever they cost.
        sample_hash: Of the frames that they must give.
    """

    runs: list[CameraRun]
    is_required: bool
    sample_hash: int

    @property
    def size_bytes(self) -> int:
        return packet_bytes(packets_of(self.runs))


class PassthroughCandidate(NamedTuple):
    """``runs`` follow a chunk of the camera's packets. ``lead`` is what they need of it, if at hand."""

    runs: list[CameraRun]
    lead_in: list[NalUnits] | None

    def standalone_runs(self) -> list[CameraRun] | None:
        """The runs for a chunk that follows no such one."""
        if self.lead_in is None:
            return None
        first = self.runs[0]
        return [
            first._replace(continues_gop=False, preroll_packets=0, packets=self.lead_in + first.packets),
            *self.runs[1:],
        ]

    def as_standalone(self, is_asked: bool, sample_hash: int) -> StandalonePassthrough | None:
        runs, packets = self.standalone_runs(), packets_of(self.runs)
        if not runs or len(self.lead_in or ()) > _LONGEST_LEAD * len(packets):
            return None
        return StandalonePassthrough(runs, is_asked, sample_hash)


class PassthroughCollector:
    """Sees each chunk of a clip in turn."""

    def __init__(self) -> None:
        self._coding: DecoderConfig | None = None
        self._packets: list[NalUnits] | None = None
        self._count = self._bytes = 0
        """Of the packets that the GOP has had."""

    def candidate_for(self, frames: Sequence[CodedFrame | None]) -> PassthroughCandidate | None:
        """None, unless every frame has its packets."""
        runs, lead, is_whole = list[CameraRun](), None, True
        for coded in frames:
            if coded and coded.start:
                self._coding, self._packets, self._count, self._bytes = coded.start.config, [], 0, 0
                self._add(coded.start.lead_in)
            if not coded or not self._coding:
                self._coding, is_whole = None, False
                continue
            if not runs and self._packets is not None:
                lead = self._packets.copy()
            if coded.start or not runs:
                runs.append(CameraRun(self._coding, not coded.start, self._count, [], []))
            runs[-1].packets.extend(coded.packets)
            runs[-1].positions.append(coded.position)
            self._add(coded.packets)
        return PassthroughCandidate(runs, lead) if is_whole else None

    def _add(self, packets: list[NalUnits]) -> None:
        self._count, self._bytes = self._count + len(packets), self._bytes + packet_bytes(packets)
        if self._packets is None or self._bytes > MAX_LEAD_IN_BYTES:
            self._packets = None
        else:
            self._packets += packets
