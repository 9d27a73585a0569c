"""What it takes to store a chunk as the camera's own packets."""

from collections.abc import Sequence
from typing import NamedTuple

from ...base.camera import MOST_LEAD, Coded, Coding, Units, size_of
from ..format.camera import Run, packets_of

_LONGEST_LEAD = 2
"""A rival is proved by decoding, so its lead has at most this many times as many packets as its chunk."""


class Rival(NamedTuple):
    """The camera's packets for a chunk, as its encoder is told of them.

    Attributes:
        runs: They need no other chunk, so to take them can cost no more than their ``size``.
        is_asked: They are to be taken, whatever they cost.
        sample_hash: Of the frames that they must give.
    """

    runs: list[Run]
    is_asked: bool
    sample_hash: int

    @property
    def size(self) -> int:
        return size_of(packets_of(self.runs))


class Offer(NamedTuple):
    """``runs`` follow a chunk of the camera's packets. ``lead`` is what they need of it, if at hand."""

    runs: list[Run]
    lead: list[Units] | None

    def alone(self) -> list[Run] | None:
        """The runs for a chunk that follows no such one."""
        if self.lead is None:
            return None
        first = self.runs[0]
        return [first._replace(continues=False, back=0, packets=self.lead + first.packets), *self.runs[1:]]

    def as_rival(self, is_asked: bool, sample_hash: int) -> Rival | None:
        runs, packets = self.alone(), packets_of(self.runs)
        if not runs or len(self.lead or ()) > _LONGEST_LEAD * len(packets):
            return None
        return Rival(runs, is_asked, sample_hash)


class Offers:
    """Sees each chunk of a clip in turn."""

    def __init__(self) -> None:
        self._coding: Coding | None = None
        self._packets: list[Units] | None = None
        self._count = self._bytes = 0
        """Of the packets that the GOP has had."""

    def next(self, frames: Sequence[Coded | None]) -> Offer | None:
        """None, unless every frame has its packets."""
        runs, lead, is_whole = list[Run](), None, True
        for coded in frames:
            if coded and coded.start:
                self._coding, self._packets, self._count, self._bytes = coded.start.coding, [], 0, 0
                self._add(coded.start.lead)
            if not coded or not self._coding:
                self._coding, is_whole = None, False
                continue
            if not runs and self._packets is not None:
                lead = self._packets.copy()
            if coded.start or not runs:
                runs.append(Run(self._coding, not coded.start, self._count, [], []))
            runs[-1].packets.extend(coded.packets)
            runs[-1].positions.append(coded.position)
            self._add(coded.packets)
        return Offer(runs, lead) if is_whole else None

    def _add(self, packets: list[Units]) -> None:
        self._count, self._bytes = self._count + len(packets), self._bytes + size_of(packets)
        if self._packets is None or self._bytes > MOST_LEAD:
            self._packets = None
        else:
            self._packets += packets
