"""Which stored segments were made of an original, or may have been made of a copy of it."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePosixPath

from ..base.trees import FileEntry, natural_sort_key
from ..codec.container.origins import NO_CONTENT, Segment
from ..media.images import is_auxiliary_picture
from ..recorders.names import time_from_name
from .catalogue import Catalogue, StoredSegment
from .copies import MAX_COPIES, Fingerprint, fingerprint_of, is_prefix_of
from .originals import HashedOriginal, combined_content, is_picture, stem_of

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
