"""The clips among the inputs of ``compress``, and their places in the folder that mirrors them.

The inputs of ``compress``, known by their contents, and which files of its folder hold them.
"""

import os
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from ...base.content_hash import ContentHash
from ...base.errors import InputError, LratError, unreadable_input_error
from ...base.walker import FileStamp, stat_entry
from ...codec.container.reader import Container
from ...jobs.request import CompressRequest
from ...media.read.inputs import PictureSequence, clip_name, open_reader
from ...media.read.tree import clips_under, is_tree
from ..catalogue.catalogue import Catalogue, StoredSegment
from ..discover import HashedOriginal, combined_content, has_time_in_its_name
from ..identity import SegmentFinder, is_thumbnail_of_a_stored_video
from ..plan import lrat_name_for
from ..store import ClipToStore
from ..streams.dependencies import StreamDependencies
from ..verify.cache import hash_original


def needs_output_folder(inputs: list[str], output: str) -> bool:
    """One clip goes to the file named. Anything more, or a folder as the output, is an archive."""
    if len(inputs) > 1 or os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    return not output.lower().endswith(".lrat") and is_tree(Path(inputs[0]))


def is_recent(given: str, seconds: float | None) -> bool:
    """Whether a clip, or any picture of it, was written less than this long ago."""
    if seconds is None or not os.path.exists(given):
        return False
    files = (
        [path for path in Path(given).iterdir() if path.exists()] if os.path.isdir(given) else [Path(given)]
    )
    return any(FileStamp.from_stat(path.stat()).age(time.time()) < seconds for path in files)


def mirror_targets(
    inputs: list[str], avoid: list[Path], passed_over: list[Path], may_be_emptied: bool
) -> dict[str, Path]:
    """Each clip, and its file's name under the output folder. A recorder's folder may have none left."""
    places: dict[Path, str] = {}
    for given in inputs:
        is_walked = is_tree(Path(given)) or (may_be_emptied and os.path.isdir(given))
        for clip in map(str, clips_under(Path(given), avoid, passed_over)) if is_walked else [given]:
            places.setdefault(Path(os.path.abspath(clip)), clip)
    if not places and not may_be_emptied:
        raise InputError(f"{inputs[0]} holds no clips outside the output folder; check the paths.")
    given_paths = [Path(os.path.abspath(given)) for given in inputs]
    one_tree = len(inputs) == 1 and is_tree(given_paths[0])
    parents = [path.parent for path in given_paths if path.parent.is_dir()] or [Path.cwd()]
    root = given_paths[0] if one_tree else Path(os.path.commonpath(parents))

    def named(place: Path, stem: str) -> Path:
        return (place.parent.relative_to(root) if root in place.parents else Path()) / f"{stem}.lrat"

    plain = {place: named(place, clip_name(place)) for place in places}
    uses = Counter(str(name).casefold() for name in plain.values())
    return {
        given: plain[place] if uses[str(plain[place]).casefold()] == 1 else named(place, place.name)
        for place, given in places.items()
    }


class MirrorInput(NamedTuple):
    """A clip and its files: one, or a folder's pictures."""

    clip: ClipToStore
    originals: list[HashedOriginal]

    @classmethod
    def read(cls, clip: ClipToStore) -> "MirrorInput":
        try:
            files = [] if os.path.isfile(clip.path) else open_reader(clip.path).files
        except OSError as error:
            raise unreadable_input_error(clip.path, error) from error
        entries = [stat_entry(str(path), f"{clip.name}/{path.name}") for path in files]
        originals = []
        for found in map(hash_original, entries or [stat_entry(clip.path, clip.name)]):
            if not isinstance(found, HashedOriginal):
                raise InputError(found.error)
            originals.append(found)
        return cls(clip, originals)

    @property
    def is_folder(self) -> bool:
        return self.originals[0].entry.name != self.clip.name

    @property
    def content(self) -> ContentHash:
        return combined_content(self.originals) if self.is_folder else self.originals[0].content

    def restricted_to(self, originals: list[HashedOriginal]) -> "MirrorInput":
        if originals == self.originals:
            return self
        pictures = PictureSequence(self.clip.path, [Path(one.entry.path) for one in originals])
        return MirrorInput(self.clip._replace(source=pictures), originals)

    def split_for_joining(self, catalogue: Catalogue) -> "list[MirrorInput]":
        """Snapshots have times of their own, so each is a clip."""
        if not self.is_folder:
            return [self]
        stills = [one for one in self.originals if not is_thumbnail_of_a_stored_video(one.entry, catalogue)]
        if not all(has_time_in_its_name(one.entry.name) for one in stills):
            return [self.restricted_to(stills)]
        return [
            MirrorInput(
                ClipToStore(
                    one.entry.path, one.entry.name, lrat_name_for(one.entry.name), self.clip.parent_folders
                ),
                [one],
            )
            for one in stills
        ]


class StoredInputFinder:
    """A mirror wants each input whole, under its own name. With ``stores_once``, any holding will do."""

    def __init__(
        self,
        catalogue: Catalogue,
        identity: SegmentFinder,
        streams: StreamDependencies,
        request: CompressRequest,
        remakes: bool,
    ) -> None:
        self.catalogue, self.segment_finder, self.request, self.may_overwrite = (
            catalogue,
            identity,
            request,
            remakes,
        )
        self.streams = streams
        self._is_intact: dict[str, bool] = {}

    def locate_parts(self, given: MirrorInput) -> list[tuple[StoredSegment | None, MirrorInput]]:
        """Each part of the input, and where it is stored, if anywhere."""
        if not self.request.stores_once or self.request.is_excerpt:
            return [(self._as_a_whole(given), given)]
        holdings: dict[str | None, StoredSegment | None] = {}
        parts: dict[str | None, list[HashedOriginal]] = defaultdict(list)
        for original in given.originals:
            own = (
                one
                for one in self.segment_finder.segments_made_of(original)
                if self._is_surely_all(one, given)
            )
            holding = next(filter(self._is_whole, own), None)
            holdings.setdefault(holding.file if holding else None, holding)
            parts[holding.file if holding else None].append(original)
        return [(holdings[file], given.restricted_to(originals)) for file, originals in parts.items()]

    def _is_surely_all(self, holding: StoredSegment, given: MirrorInput) -> bool:
        """Whether a holding has all of the input's frames. If that is not sure, the two must be compared.

        Formats 1 and 2 do not say if only some frames were asked for.
        """
        segment = holding.segment
        # --force writes the whole file again instead. With --fps, frames cannot be paired by their times.
        may_add_frames = not self.may_overwrite and not self.request.selection.fps
        if (
            may_add_frames
            and segment.is_damaged
            and self.streams.link_for(given.originals[0].entry).has_pictures
        ):
            return False  # Its start may have been missing only for want of that lead-in.
        is_known = (
            bool(segment.content.sha256)
            or segment.covers_copies
            or holding.settings_checksum == self.request.checksum
        )
        return segment.is_entire and (is_known or given.is_folder or self.may_overwrite)

    def _as_a_whole(self, given: MirrorInput) -> StoredSegment | None:
        target, found = (
            str(self.catalogue.root / given.clip.target),
            self.catalogue.segments_with_content(given.content),
        )
        named = [one for one in found if one.segment.name == given.clip.name or one.file == target]
        alike = [one for one in named if one.settings_checksum == self.request.checksum]
        others = [
            one for one in named if not self.request.stores_once and one.segment.skipped_seconds is None
        ]
        return next(filter(self._is_whole, alike + others), None)

    def _is_whole(self, holding: StoredSegment) -> bool:
        """By every checksum in its file."""
        if holding.file not in self._is_intact:
            try:
                self._is_intact[holding.file] = not Container(Path(holding.file), salvage=True).is_damaged
            except LratError:
                self._is_intact[holding.file] = False
        return self._is_intact[holding.file]
