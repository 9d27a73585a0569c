"""Which stored segments were made of an original, or may have been made of a copy of it."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePosixPath

from ..base.trees import Entry, natural_order
from ..codec.container.origins import NO_CONTENT, Segment
from ..media.images import is_by_product
from ..recorders.names import stamp_of
from .catalogue import Catalogue, Holding
from .copies import MOST_COPIES, Likeness, is_start_of, likeness_of
from .originals import Original, content_together, is_picture, stem_of

_THUMBNAIL_TIME = 3600.0


def key_of(original: Original) -> object:
    """Equal for files that are one recording. A picture's name and time are part of what it is."""
    if not original.is_picture:
        return original.content.digest
    return original.content.digest, os.path.basename(original.entry.name), _taken(original.entry)


def _taken(entry: Entry) -> object:
    stamp = stamp_of(entry.name)
    if stamp and stamp.precision == 1:
        return tuple(stamp.walls.values())
    return entry.seconds, *_numbers_in(entry.name)


def _numbers_in(name: str) -> list[str]:
    """Any of them may be a part of a time, by the rest of the tree or by ``--names``."""
    return re.findall("[0-9]+", name)


def _has_the_same_numbers(ours: str, theirs: str) -> bool:
    """One path may start at a higher folder."""
    return all(a == b for a, b in zip(_numbers_in(ours)[::-1], _numbers_in(theirs)[::-1], strict=False))


def _is_this_picture(segment: Segment, entry: Entry) -> bool:
    """Whether it has this name and time. Paths are compared as they are written, whatever tonight's zone."""
    if os.path.basename(segment.name) != os.path.basename(entry.name):
        return not segment.name
    is_as_old = segment.modified is not None and entry.was_modified_at(segment.modified)
    if is_as_old and segment.name == entry.name:
        return True
    ours, theirs = stamp_of(entry.name), stamp_of(segment.name)
    if ours and theirs and (ours.precision == 1 or ours != theirs):
        return ours == theirs
    if not _has_the_same_numbers(entry.name, segment.name):
        return False
    if is_as_old or (ours and theirs and ours.has_time_of_day):
        return True
    if not (start := segment.recorded):
        return False
    is_by_this_path = ours and theirs and start.source == "path"
    return bool(is_by_this_path) or start.source == "tags" or start.seconds == round(entry.seconds, 3)


class Identity:
    """``originals`` are all that will be asked about."""

    def __init__(self, catalogue: Catalogue, originals: Iterable[Original]) -> None:
        self.catalogue = catalogue
        self._folders: dict[str, list[Original]] = defaultdict(list)
        for original in originals:
            if original.is_picture and not is_by_product(stem_of(os.path.basename(original.entry.name))):
                self._folders[os.path.dirname(original.entry.path)].append(original)
        self._in_folder_clips: dict[str, list[Holding]] = defaultdict(list)

    def own(self, original: Original) -> list[Holding]:
        """The segments that were made of this very content."""
        found = self.catalogue.with_content(original.content)
        if not original.is_picture:
            return found
        found = [one for one in found if _is_this_picture(one.segment, original.entry)]
        return found or self._in_a_folder_clip(original)

    def copies(self, original: Original, likeness: Likeness) -> list[Holding]:
        """The segments of other contents that may have some of its frames. Only comparing them tells."""
        if original.is_picture:
            return []
        start = likeness.start.seconds if likeness.start else 0
        near = self.catalogue.with_opening(likeness.opening, start, MOST_COPIES) if likeness.opening else []
        alike = [one for one in near if likeness.may_be(likeness_of(one.segment))]
        for namesake in self.catalogue.with_name(
            original.entry.name
        ):  # Blank at its start, or from format 2.
            stored = namesake.segment
            may_be_cut = original.content.bytes < stored.content.bytes and likeness.starts_with(
                likeness_of(stored)
            )
            if not stored.opening and (may_be_cut or is_start_of(stored.content, original)):
                alike.append(namesake)
        return [
            one
            for one in alike
            if not one.segment.content.is_same(original.content) and not one.segment.is_excerpt
        ]

    def _in_a_folder_clip(self, picture: Original) -> list[Holding]:
        """A folder may be known only by all its pictures together. More may have come since."""
        pictures, size = self._folders.pop(os.path.dirname(picture.entry.path), []), 0
        pictures.sort(key=lambda one: natural_order(PurePosixPath(one.entry.name)))
        for count, last in enumerate(pictures, 1):
            size += last.content.bytes
            for holding in self.catalogue.with_size(size):
                if not holding.segment.is_picture and _is_clip_of(holding.segment, pictures[:count]):
                    for one, frames in zip(
                        pictures, self._frames_in(holding, pictures[:count]), strict=False
                    ):
                        self._in_folder_clips[one.entry.path].append(holding._replace(segment=frames))
        found = self._in_folder_clips.get(picture.entry.path, [])
        return [one for one in found if self.catalogue.is_whole(one.file)]

    def _frames_in(self, clip: Holding, pictures: list[Original]) -> list[Segment]:
        """A segment for each picture. One whose name and time are not kept has no name."""
        span, inside = clip.segment.span, (one.segment for one in self.catalogue.in_file(clip.file))
        stored = [one for one in inside if one.is_picture and one.first in span]
        if not stored:  # Formats 1 and 2.
            stored = [Segment("", None, first, 1, NO_CONTENT, is_picture=True) for first in span]
        return [
            segment._replace(
                content=one.content, name=segment.name if _is_this_picture(segment, one.entry) else ""
            )
            for segment, one in zip(stored, pictures, strict=False)
            if len(stored) == len(pictures)
        ]


def _is_clip_of(segment: Segment, pictures: list[Original]) -> bool:
    with suppress(OSError):
        is_a_folder = not segment.is_excerpt and not is_picture(segment.name)
        return is_a_folder and segment.content.is_same(content_together(pictures))
    return False


def is_thumbnail_of_a_stored_video(entry: Entry, catalogue: Catalogue) -> bool:
    """It outlives its video when that is deleted."""
    stem = stem_of(entry.name)
    videos = [*catalogue.with_stem(stem), *catalogue.with_name(stem)] if is_picture(entry.name) else []
    return any(
        not is_picture(one.segment.name)
        and (one.segment.modified is None or abs(one.segment.modified - entry.seconds) < _THUMBNAIL_TIME)
        for one in videos
    )
