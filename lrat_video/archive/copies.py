"""How a cut or damaged copy of a recording is told from another recording."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..base.content import Content, content_in, first_checks
from ..base.times import Recorded
from ..codec.container.origins import Segment
from ..media.layout.file import FileBytes
from ..recorders.names import camera_of
from .originals import Original

MOST_COPIES = 4
"""A camera's noise makes each first frame unique. If more files than this share one, it is a logo."""


class Likeness(NamedTuple):
    """What the copies of a recording share, even if they are cut or damaged."""

    name: str
    start: Recorded | None
    opening: str

    def starts_with(self, other: "Likeness") -> bool:
        """Whether both state the same start, and are of one camera as far as their names tell."""
        ours, theirs = _stated(self.start), _stated(other.start)
        if ours is None or theirs is None or abs(ours - theirs) > 0.01:
            return False
        has_the_name = os.path.basename(self.name) == os.path.basename(other.name)
        return has_the_name or camera_of(self.name) == camera_of(other.name)

    def may_be(self, other: "Likeness") -> bool:
        is_unstated = _stated(self.start) is None or _stated(other.start) is None
        return (
            bool(self.opening) and self.opening == other.opening and (is_unstated or self.starts_with(other))
        )


def _stated(start: Recorded | None) -> float | None:
    return start.seconds if start and start.source != "modification time" else None


def likeness_of(segment: Segment) -> Likeness:
    start = segment.recorded and segment.recorded._replace(
        seconds=segment.recorded.seconds - (segment.since or 0)
    )
    return Likeness(segment.name, start, segment.opening)


def is_start_of(content: Content, original: Original) -> bool:
    """Whether the original is this content and more, as when a recorder went on writing it."""
    with suppress(OSError), open(original.entry.path, "rb") as file:
        blocks = (data for _, data in FileBytes(file).windows(0, content.bytes))
        return content.bytes < original.content.bytes and content_in(blocks).is_same(content)
    return False


def has_filled_up(segment: Segment, original: Original, packet_digests: Sequence[int]) -> bool:
    """Whether the original is the segment's file, of the same size, with more packets after those it had.

    Some recorders make their files at full size, and then write one recording after another into them.
    """
    prefix = segment.first_packets
    if not prefix or original.content.bytes != segment.content.bytes:
        return False
    has_more_packets = 0 < prefix.packets < len(packet_digests) - 1
    return has_more_packets and packet_digests[prefix.packets - 1] == prefix.digest


class Kinship(NamedTuple):
    """What an original shares with the other file that a segment was made of.

    Attributes:
        has_grown: It is that file, and more.
        is_cut: It is shorter, and at least its first half is that file's.
        has_its_time: Both state the same start.
        growth: Its size less that file's.
    """

    has_grown: bool = False
    is_cut: bool = False
    has_its_time: bool = False
    growth: int = 0


def kinship_of(segment: Segment, original: Original, start: Recorded | None) -> Kinship:
    growth = original.content.bytes - segment.content.bytes
    checks = first_checks(Path(original.entry.path)) if growth < 0 else ()
    return Kinship(
        has_grown=is_start_of(segment.content, original),
        is_cut=bool(checks) and checks == segment.first_checks[: len(checks)],
        has_its_time=likeness_of(segment).starts_with(Likeness(original.entry.name, start, segment.opening)),
        growth=growth,
    )
