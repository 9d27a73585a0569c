"""How a cut or damaged copy of a recording is told from another recording."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..base.content import ContentHash, hash_blocks, prefix_checksums
from ..base.times import StartTime
from ..codec.container.origins import Segment
from ..media.layout.file import FileBytes
from ..recorders.names import camera_from_name
from .originals import HashedOriginal

MAX_COPIES = 4
"""A camera's noise makes each first frame unique. If more files than this share one, it is a logo."""


class Fingerprint(NamedTuple):
    """What the copies of a recording share, even if they are cut or damaged."""

    name: str
    start: StartTime | None
    first_frame_hash: str

    def has_same_start(self, other: "Fingerprint") -> bool:
        """Whether both state the same start, and are of one camera as far as their names tell."""
        ours, theirs = _stated(self.start), _stated(other.start)
        if ours is None or theirs is None or abs(ours - theirs) > 0.01:
            return False
        has_the_name = os.path.basename(self.name) == os.path.basename(other.name)
        return has_the_name or camera_from_name(self.name) == camera_from_name(other.name)

    def may_be_same_recording(self, other: "Fingerprint") -> bool:
        is_unstated = _stated(self.start) is None or _stated(other.start) is None
        return (
            bool(self.first_frame_hash)
            and self.first_frame_hash == other.first_frame_hash
            and (is_unstated or self.has_same_start(other))
        )


def _stated(start: StartTime | None) -> float | None:
    return start.seconds if start and start.source != "modification time" else None


def fingerprint_of(segment: Segment) -> Fingerprint:
    start = segment.recorded and segment.recorded._replace(
        seconds=segment.recorded.seconds - (segment.skipped_seconds or 0)
    )
    return Fingerprint(segment.name, start, segment.first_frame_hash)


def is_prefix_of(content: ContentHash, original: HashedOriginal) -> bool:
    """Whether the original is this content and more, as when a recorder went on writing it."""
    with suppress(OSError), open(original.entry.path, "rb") as file:
        blocks = (data for _, data in FileBytes(file).windows(0, content.bytes))
        return content.bytes < original.content.bytes and hash_blocks(blocks).is_same(content)
    return False


def has_grown_in_place(segment: Segment, original: HashedOriginal, packet_digests: Sequence[int]) -> bool:
    """Whether the original is the segment's file, of the same size, with more packets after those it had.

    Some recorders make their files at full size, and then write one recording after another into them.
    """
    prefix = segment.first_packets
    if not prefix or original.content.bytes != segment.content.bytes:
        return False
    has_more_packets = 0 < prefix.packets < len(packet_digests) - 1
    return has_more_packets and packet_digests[prefix.packets - 1] == prefix.digest


class CopyEvidence(NamedTuple):
    """What an original shares with the other file that a segment was made of.

    Attributes:
        has_grown: It is that file, and more.
        is_cut: It is shorter, and at least its first half is that file's.
        has_its_time: Both state the same start.
        growth: Its size less that file's.
    """

    has_grown: bool = False
    is_truncated: bool = False
    has_same_start: bool = False
    growth_bytes: int = 0


def gather_copy_evidence(segment: Segment, original: HashedOriginal, start: StartTime | None) -> CopyEvidence:
    growth = original.content.bytes - segment.content.bytes
    checks = prefix_checksums(Path(original.entry.path)) if growth < 0 else ()
    return CopyEvidence(
        has_grown=is_prefix_of(segment.content, original),
        is_truncated=bool(checks) and checks == segment.prefix_checksums[: len(checks)],
        has_same_start=fingerprint_of(segment).has_same_start(
            Fingerprint(original.entry.name, start, segment.first_frame_hash)
        ),
        growth_bytes=growth,
    )
