"""Collect the camera's own packets for each chunk, so that they could be stored in place of our coding.

That is called *passthrough*. The compression pipeline shows each chunk to ``PassthroughCollector``, except
with ``--motion off``. The chunk's encoder, or else ``selection.py``, later decides which way it is stored.

A *run* is the part of one GOP that lies in one chunk. If a chunk starts in the middle of a GOP, its first
run cannot be decoded without the GOP's earlier packets, the *lead-in*. The chunk before holds those if it
is passthrough too, and the run only counts them, as its ``preroll_packets``. Otherwise they must be stored
with this chunk, which makes it *standalone*. A chunk that starts an open GOP may have a short lead-in too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import xxhash

from ....base.frame_timing import FrameTiming
from ....base.h26x.packets import MAX_LEAD_IN_BYTES, CodedFrame, DecoderConfig, NalUnits, packet_bytes
from ....base.planes import Planes
from ...format.camera_packets import CameraRun, packets_of

# The chunk's encoder verifies standalone packets by decoding them. So it is given them only if their
# lead-in has at most this many times as many packets as the chunk itself. Otherwise the chunk is encoded, and
# ``selection.py`` can still choose the packets.
_MAX_LEAD_IN_RATIO = 2


class OriginalFrames(NamedTuple):
    """Which frames a chunk has, and their *fingerprint*: a hash of one whole frame after another.

    Unlike the hash that a file stores, a fingerprint can be taken without holding any frames.
    """

    first_frame: int
    timing: FrameTiming
    fingerprint: int


def add_to_fingerprint(digest: xxhash.xxh3_64, frame: Planes) -> None:
    """Add the (H, W) planes of a chunk's next frame to its fingerprint."""
    for plane in frame:
        digest.update(plane.ravel().data)


def fingerprint_of(planes: Planes) -> int:
    """Return the fingerprint of a chunk's (T, H, W) planes."""
    digest = xxhash.xxh3_64()
    for frame in zip(*planes, strict=True):
        add_to_fingerprint(digest, frame)
    return digest.intdigest()


class StandalonePassthrough(NamedTuple):
    """The camera's packets for a chunk, in the form that the chunk's encoder is given.

    Attributes:
        runs: The packets, with the lead-in before the first run, so that they need no other chunk.
        is_required: Whether they are to be stored whatever they cost. ``--exact-events`` asks for that, and
            so does the pipeline's second pass for a file that has come out larger than its input.
        original: The frames that they must decode to.
    """

    runs: list[CameraRun]
    is_required: bool
    original: OriginalFrames

    @property
    def size_bytes(self) -> int:
        """The size of all the packets, with their lead-in."""
        return packet_bytes(packets_of(self.runs))


class PassthroughCandidate(NamedTuple):
    """The camera's packets for every frame of a chunk.

    Attributes:
        runs: As they are stored after another passthrough chunk.
        lead_in: The earlier packets that the first run needs. None if they were too large to hold in memory.
    """

    runs: list[CameraRun]
    lead_in: list[NalUnits] | None

    def standalone_runs(self) -> list[CameraRun] | None:
        """Return the runs with the lead-in put before the first, or None if there is no ``lead_in``."""
        if self.lead_in is None:
            return None
        first = self.runs[0]
        return [
            first._replace(continues_gop=False, preroll_packets=0, packets=self.lead_in + first.packets),
            *self.runs[1:],
        ]

    def as_standalone(self, is_required: bool, original: OriginalFrames) -> StandalonePassthrough | None:
        """Return the form for the chunk's encoder, or None if the lead-in is missing or too long."""
        runs = self.standalone_runs()
        packets = packets_of(self.runs)
        if not runs or len(self.lead_in or ()) > _MAX_LEAD_IN_RATIO * len(packets):
            return None
        return StandalonePassthrough(runs, is_required, original)


class PassthroughCollector:
    """Follows the camera's GOPs across the chunks of a clip, which it must be shown in order."""

    def __init__(self) -> None:
        # None until the first keyframe, and from a frame without packets until the next keyframe.
        self._decoder_config: DecoderConfig | None = None
        # The current GOP so far. Its packets are dropped once they are too large for a lead-in.
        self._gop_packets: list[NalUnits] | None = None
        self._gop_packet_count = 0
        self._gop_bytes = 0

    def candidate_for(self, frames: Sequence[CodedFrame | None]) -> PassthroughCandidate | None:
        """Return the candidate for the next chunk, or None if a frame lacks packets or its GOP's start.

        Nothing is decoded here. ``selection.py`` checks later that the packets give the same frames.
        """
        runs: list[CameraRun] = []
        lead_in = None
        is_complete = True
        has_foreign_lead_in = self._has_foreign_lead_in(frames[0])
        for frame in frames:
            if frame and frame.start:
                self._decoder_config = frame.start.config
                self._gop_packets = []
                self._gop_packet_count = 0
                self._gop_bytes = 0
                self._extend_gop(frame.start.lead_in)
            if not frame or not self._decoder_config:
                self._decoder_config = None
                is_complete = False
                continue

            if not runs and self._gop_packets is not None:
                lead_in = self._gop_packets.copy()
            if frame.start or not runs:
                run = CameraRun(
                    self._decoder_config,
                    continues_gop=not frame.start,
                    preroll_packets=self._gop_packet_count,
                    packets=[],
                    positions=[],
                )
                runs.append(run)
            runs[-1].packets.extend(frame.packets)
            runs[-1].positions.append(frame.position)
            self._extend_gop(frame.packets)
        if not is_complete:
            return None

        candidate = PassthroughCandidate(runs, lead_in)
        if not has_foreign_lead_in:
            return candidate
        standalone_runs = candidate.standalone_runs()
        return PassthroughCandidate(standalone_runs, lead_in=[]) if standalone_runs else None

    def _has_foreign_lead_in(self, frame: CodedFrame | None) -> bool:
        """Whether a chunk's first frame needs earlier packets that are not the last of the chunk before.

        That is so where the segments of two recordings take turns. The chunk must then store them itself.
        """
        lead_in = list(frame.start.lead_in) if frame and frame.start else []
        return bool(lead_in) and lead_in != (self._gop_packets or [])[-len(lead_in) :]

    def _extend_gop(self, packets: list[NalUnits]) -> None:
        self._gop_packet_count += len(packets)
        self._gop_bytes += packet_bytes(packets)
        if self._gop_packets is None or self._gop_bytes > MAX_LEAD_IN_BYTES:
            self._gop_packets = None
        else:
            self._gop_packets += packets
