"""The inputs of ``compress`` on many clips: find them, name their outputs, and see which are stored already.

A *clip* is a video file or a folder of pictures, and its files are its *originals*. The output folder
*mirrors* the inputs' tree, so that gate/monday.mp4 becomes gate/monday.lrat. A *segment* is the run of frames
in a .lrat file that was made from one original.

``cli/codec.py`` asks ``needs_output_folder`` whether this applies at all. ``compress_tree.py`` then uses
``mirror_targets`` and ``MirrorInput``, and ``update.py`` uses ``StoredInputFinder``.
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
    """Whether ``output`` is to be a folder of .lrat files, and not the one file of a single clip."""
    if len(inputs) > 1 or os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    return not output.lower().endswith(".lrat") and is_tree(Path(inputs[0]))


def is_recent(clip_path: str, seconds: float | None) -> bool:
    """Whether a file, or any file in a folder clip, was written less than this long ago. False for None."""
    if seconds is None or not os.path.exists(clip_path):
        return False
    if os.path.isdir(clip_path):
        files = [path for path in Path(clip_path).iterdir() if path.exists()]
    else:
        files = [Path(clip_path)]
    return any(FileStamp.from_stat(path.stat()).age(time.time()) < seconds for path in files)


def mirror_targets(
    inputs: list[str], avoid: list[Path], passed_over: list[Path], may_be_emptied: bool
) -> dict[str, Path]:
    """Return the path of each clip among the inputs, with the path of its .lrat file under the output folder.

    Args:
        inputs: The files and folders that the user named.
        avoid: Folders not to look in, such as the output's.
        passed_over: The files that are no clips are appended to this list.
        may_be_emptied: Finding no clips is no error, as an earlier run's inputs may have been deleted since.
    """
    # Each clip's path as it was written, by its absolute path, so that one that is named twice counts once.
    clips: dict[Path, str] = {}
    for input_path in inputs:
        if is_tree(Path(input_path)) or (may_be_emptied and os.path.isdir(input_path)):
            for clip in map(str, clips_under(Path(input_path), avoid, passed_over)):
                clips.setdefault(Path(os.path.abspath(clip)), clip)
        else:
            clips.setdefault(Path(os.path.abspath(input_path)), input_path)
    if not clips and not may_be_emptied:
        raise InputError(f"{inputs[0]} holds no clips outside the output folder; check the paths.")

    # The output mirrors what is below the one tree, or below the folder that all the inputs are in.
    absolute_inputs = [Path(os.path.abspath(input_path)) for input_path in inputs]
    is_one_tree = len(inputs) == 1 and is_tree(absolute_inputs[0])
    parents = [path.parent for path in absolute_inputs if path.parent.is_dir()] or [Path.cwd()]
    root = absolute_inputs[0] if is_one_tree else Path(os.path.commonpath(parents))

    def target_for(path: Path, stem: str) -> Path:
        folder = path.parent.relative_to(root) if root in path.parents else Path()
        return folder / f"{stem}.lrat"

    # Clips that would get the same name keep their extensions, as in a.mp4.lrat and a.avi.lrat.
    short_targets = {path: target_for(path, clip_name(path)) for path in clips}
    uses = Counter(str(target).casefold() for target in short_targets.values())
    targets = {}
    for path, clip in clips.items():
        is_unique = uses[str(short_targets[path]).casefold()] == 1
        targets[clip] = short_targets[path] if is_unique else target_for(path, path.name)
    return targets


class MirrorInput(NamedTuple):
    """A clip and its hashed files: one video, or a folder's pictures."""

    clip: ClipToStore
    originals: list[HashedOriginal]

    @classmethod
    def read(cls, clip: ClipToStore) -> "MirrorInput":
        """Find and hash the files of a clip. Raises InputError if one cannot be read."""
        try:
            pictures = [] if os.path.isfile(clip.path) else open_reader(clip.path).files
        except OSError as error:
            raise unreadable_input_error(clip.path, error) from error
        entries = [stat_entry(str(path), f"{clip.name}/{path.name}") for path in pictures]

        originals = []
        for result in map(hash_original, entries or [stat_entry(clip.path, clip.name)]):
            if not isinstance(result, HashedOriginal):
                raise InputError(result.error)
            originals.append(result)
        return cls(clip, originals)

    @property
    def is_folder(self) -> bool:
        """Whether the clip is a folder of pictures."""
        return self.originals[0].entry.name != self.clip.name

    @property
    def content(self) -> ContentHash:
        """The hash of the whole clip. For a folder, that reads all its pictures again."""
        return combined_content(self.originals) if self.is_folder else self.originals[0].content

    def restricted_to(self, originals: list[HashedOriginal]) -> "MirrorInput":
        """Return the same input with only these of its pictures."""
        if originals == self.originals:
            return self
        pictures = PictureSequence(self.clip.path, [Path(original.entry.path) for original in originals])
        return MirrorInput(self.clip._replace(source=pictures), originals)

    def split_for_joining(self, catalogue: Catalogue) -> "list[MirrorInput]":
        """Return the inputs into which ``--join`` splits this one. A video is returned as it is.

        From a folder, the thumbnails of stored videos are left out. If all its other pictures have times in
        their names, they are snapshots, and each becomes a clip with its own time. Otherwise they stay one.
        """
        if not self.is_folder:
            return [self]
        pictures = [
            original
            for original in self.originals
            if not is_thumbnail_of_a_stored_video(original.entry, catalogue)
        ]
        if not all(has_time_in_its_name(picture.entry.name) for picture in pictures):
            return [self.restricted_to(pictures)]

        snapshots = []
        for picture in pictures:
            clip = ClipToStore(
                source=picture.entry.path,
                name=picture.entry.name,
                target=lrat_name_for(picture.entry.name),
                parent_folders=self.clip.parent_folders,
            )
            snapshots.append(MirrorInput(clip, [picture]))
        return snapshots


class StoredInputFinder:
    """Finds where the output folder holds an input already, by hashes and checksums. No frames are compared.

    Without ``--join``, or if only an excerpt is asked for, an input counts as stored only if its content is
    there under its own name. Otherwise the name does not matter, and any segment that surely has all its
    frames will do. ``request.stores_once`` stands for ``--join``, and ``may_overwrite`` for ``--force``.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_finder: SegmentFinder,
        streams: StreamDependencies,
        request: CompressRequest,
        may_overwrite: bool,
    ) -> None:
        self.catalogue = catalogue
        self.segment_finder = segment_finder
        self.request = request
        self.may_overwrite = may_overwrite
        self.streams = streams
        # Whether each .lrat file that has been checked is intact.
        self._intact_by_file: dict[str, bool] = {}

    def locate_parts(self, source: MirrorInput) -> list[tuple[StoredSegment | None, MirrorInput]]:
        """Return a (segment, part) for each part of an input. The segment is None unless it is surely stored.

        Only a folder has several parts, when some of its pictures are in one .lrat file and some are not.
        """
        if not self.request.stores_once or self.request.is_excerpt:
            return [(self._find_under_own_name(source), source)]

        # The key None stands for the originals that no file holds.
        first_segment_by_file: dict[str | None, StoredSegment | None] = {}
        originals_by_file: dict[str | None, list[HashedOriginal]] = defaultdict(list)
        for original in source.originals:
            complete_segments = (
                stored
                for stored in self.segment_finder.segments_made_of(original)
                if self._surely_has_all_frames(stored, source)
            )
            intact = next(filter(self._is_in_intact_file, complete_segments), None)
            file = intact.file if intact else None
            first_segment_by_file.setdefault(file, intact)
            originals_by_file[file].append(original)
        return [
            (first_segment_by_file[file], source.restricted_to(originals))
            for file, originals in originals_by_file.items()
        ]

    def _surely_has_all_frames(self, stored: StoredSegment, source: MirrorInput) -> bool:
        """Whether a segment has all of the input's frames. If that is not sure, the two must be compared."""
        segment = stored.segment
        # Missing frames can be added in another file, but not with --force, which writes the whole file
        # again, nor with --fps, with which frames cannot be paired by their times.
        may_add_frames = not self.may_overwrite and not self.request.selection.fps
        if (
            may_add_frames
            and segment.is_damaged
            and self.streams.link_for(source.originals[0].entry).has_pictures
        ):
            # Its first frames may have been lost because the file before it was missing. That is here now.
            return False

        # Formats 1 and 2, which have no SHA-256, do not say if only some frames were asked for. Such a
        # segment is known to be whole if it was joined with others, or was made with this run's settings.
        is_known = (
            bool(segment.content.sha256)
            or segment.covers_copies
            or stored.settings_checksum == self.request.checksum
        )
        return segment.is_entire and (is_known or source.is_folder or self.may_overwrite)

    def _find_under_own_name(self, source: MirrorInput) -> StoredSegment | None:
        """Return a segment of this content that has the input's name, or is in its target file.

        One that was made with this run's settings is preferred, and with ``--join`` it is required.
        """
        target = str(self.catalogue.root / source.clip.target)
        same_content = self.catalogue.segments_with_content(source.content)
        named = [
            stored
            for stored in same_content
            if stored.segment.name == source.clip.name or stored.file == target
        ]
        candidates = [stored for stored in named if stored.settings_checksum == self.request.checksum]
        if not self.request.stores_once:
            candidates += [stored for stored in named if stored.segment.skipped_seconds is None]
        return next(filter(self._is_in_intact_file, candidates), None)

    def _is_in_intact_file(self, stored: StoredSegment) -> bool:
        """Whether every checksum in a segment's file matches. Each file is read only once."""
        if stored.file not in self._intact_by_file:
            try:
                self._intact_by_file[stored.file] = not Container(Path(stored.file), salvage=True).is_damaged
            except LratError:
                self._intact_by_file[stored.file] = False
        return self._intact_by_file[stored.file]
