"""How a cut or damaged copy of a recording is told from another recording.

Which stored segments were made of an original, or may have been made of a copy of it.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.content_hash import ContentHash, hash_blocks, prefix_checksums
from ..base.times import StartTime
from ..base.walker import FileEntry, natural_sort_key
from ..codec.container.origins import NO_CONTENT, Segment
from ..media.bitstream.file_bytes import FileBytes
from ..media.read.images import is_auxiliary_picture
from ..recorders.path_parser import camera_from_name, time_from_name
from .catalogue.catalogue import Catalogue, StoredSegment
from .discover import HashedOriginal, combined_content, is_picture, stem_of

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


_THUMBNAIL_TIME = 3600.0


def recording_key(original: HashedOriginal) -> object:
    """Equal for files that are one recording. A picture's name and time are part of what it is."""
    if not original.is_picture:
        return original.content.sha256
    return original.content.sha256, os.path.basename(original.entry.name), _taken(original.entry)


def _taken(entry: FileEntry) -> object:
    stamp = time_from_name(entry.name)
    if stamp and stamp.precision == 1:
        return tuple(stamp.wall_times.values())
    return entry.modified_seconds, *_numbers_in(entry.name)


def _numbers_in(name: str) -> list[str]:
    """Any of them may be a part of a time, by the rest of the tree or by ``--names``."""
    return re.findall("[0-9]+", name)


def _has_the_same_numbers(ours: str, theirs: str) -> bool:
    """One path may start at a higher folder."""
    return all(a == b for a, b in zip(_numbers_in(ours)[::-1], _numbers_in(theirs)[::-1], strict=False))


def _is_this_picture(segment: Segment, entry: FileEntry) -> bool:
    """Whether it has this name and time. Paths are compared as they are written, whatever tonight's zone."""
    if os.path.basename(segment.name) != os.path.basename(entry.name):
        return not segment.name
    is_as_old = segment.modified is not None and entry.was_modified_at(segment.modified)
    if is_as_old and segment.name == entry.name:
        return True
    ours, theirs = time_from_name(entry.name), time_from_name(segment.name)
    if ours and theirs and (ours.precision == 1 or ours != theirs):
        return ours == theirs
    if not _has_the_same_numbers(entry.name, segment.name):
        return False
    if is_as_old or (ours and theirs and ours.has_time_of_day):
        return True
    if not (start := segment.recorded):
        return False
    is_by_this_path = ours and theirs and start.source == "path"
    return (
        bool(is_by_this_path) or start.source == "tags" or start.seconds == round(entry.modified_seconds, 3)
    )


class SegmentFinder:
    """``originals`` are all that will be asked about."""

    def __init__(self, catalogue: Catalogue, originals: Iterable[HashedOriginal]) -> None:
        self.catalogue = catalogue
        self._folders: dict[str, list[HashedOriginal]] = defaultdict(list)
        for original in originals:
            if original.is_picture and not is_auxiliary_picture(
                stem_of(os.path.basename(original.entry.name))
            ):
                self._folders[os.path.dirname(original.entry.path)].append(original)
        self._in_folder_clips: dict[str, list[StoredSegment]] = defaultdict(list)

    def segments_made_of(self, original: HashedOriginal) -> list[StoredSegment]:
        """The segments that were made of this very content."""
        found = self.catalogue.segments_with_content(original.content)
        if not original.is_picture:
            return found
        found = [one for one in found if _is_this_picture(one.segment, original.entry)]
        return found or self._in_a_folder_clip(original)

    def segments_of_possible_copies(
        self, original: HashedOriginal, likeness: Fingerprint
    ) -> list[StoredSegment]:
        """The segments of other contents that may have some of its frames. Only comparing them tells."""
        if original.is_picture:
            return []
        start = likeness.start.seconds if likeness.start else 0
        near = (
            self.catalogue.segments_with_first_frame(likeness.first_frame_hash, start, MAX_COPIES)
            if likeness.first_frame_hash
            else []
        )
        alike = [one for one in near if likeness.may_be_same_recording(fingerprint_of(one.segment))]
        for namesake in self.catalogue.segments_with_name(
            original.entry.name
        ):  # Blank at its start, or from format 2.
            stored = namesake.segment
            may_be_cut = original.content.bytes < stored.content.bytes and likeness.has_same_start(
                fingerprint_of(stored)
            )
            if not stored.first_frame_hash and (may_be_cut or is_prefix_of(stored.content, original)):
                alike.append(namesake)
        return [
            one
            for one in alike
            if not one.segment.content.is_same(original.content) and not one.segment.is_excerpt
        ]

    def _in_a_folder_clip(self, picture: HashedOriginal) -> list[StoredSegment]:
        """A folder may be known only by all its pictures together. More may have come since."""
        pictures, size = self._folders.pop(os.path.dirname(picture.entry.path), []), 0
        pictures.sort(key=lambda one: natural_sort_key(PurePosixPath(one.entry.name)))
        for count, last in enumerate(pictures, 1):
            size += last.content.bytes
            for holding in self.catalogue.segments_with_size(size):
                if not holding.segment.is_picture and _is_clip_of(holding.segment, pictures[:count]):
                    for one, frames in zip(
                        pictures, self._frames_in(holding, pictures[:count]), strict=False
                    ):
                        self._in_folder_clips[one.entry.path].append(holding._replace(segment=frames))
        found = self._in_folder_clips.get(picture.entry.path, [])
        return [one for one in found if self.catalogue.is_undamaged(one.file)]

    def _frames_in(self, clip: StoredSegment, pictures: list[HashedOriginal]) -> list[Segment]:
        """A segment for each picture. One whose name and time are not kept has no name."""
        span, inside = clip.segment.span, (one.segment for one in self.catalogue.segments_in_file(clip.file))
        stored = [one for one in inside if one.is_picture and one.first_frame in span]
        if not stored:  # Formats 1 and 2.
            stored = [Segment("", None, first, 1, NO_CONTENT, is_picture=True) for first in span]
        return [
            segment._replace(
                content=one.content, name=segment.name if _is_this_picture(segment, one.entry) else ""
            )
            for segment, one in zip(stored, pictures, strict=False)
            if len(stored) == len(pictures)
        ]


def _is_clip_of(segment: Segment, pictures: list[HashedOriginal]) -> bool:
    with suppress(OSError):
        is_a_folder = not segment.is_excerpt and not is_picture(segment.name)
        return is_a_folder and segment.content.is_same(combined_content(pictures))
    return False


def is_thumbnail_of_a_stored_video(entry: FileEntry, catalogue: Catalogue) -> bool:
    """It outlives its video when that is deleted."""
    stem = stem_of(entry.name)
    videos = (
        [*catalogue.segments_with_stem(stem), *catalogue.segments_with_name(stem)]
        if is_picture(entry.name)
        else []
    )
    return any(
        not is_picture(one.segment.name)
        and (
            one.segment.modified is None
            or abs(one.segment.modified - entry.modified_seconds) < _THUMBNAIL_TIME
        )
        for one in videos
    )
