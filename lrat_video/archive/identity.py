"""Find the stored segments that were made of an original, or of a cut, grown or damaged copy of it.

An *original* is a recorder's file, and a *segment* is the run of frames in a .lrat file that was made from
one. Except by ``compress`` without ``--join``, a recording is stored only once, so it has to be recognised:

* A video is known by its content hash, whatever its name.
* A picture is known by its content, name and time together, as those are part of what it records.
* A video may have been stored from a copy with other bytes, the *stored copy*. Their ``Fingerprint`` suggests
  that, and ``CopyEvidence`` says what else the two files share.

``SegmentFinder`` only proposes segments. ``verify/verifier.py`` has them compared with the original, and
``rules.py`` judges the result. The last function recognises the thumbnail of a video that is stored.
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
from ..media.read.tree import is_auxiliary_picture
from ..recorders.path_parser import camera_from_name, time_from_name
from .catalogue.catalogue import Catalogue, StoredSegment
from .discover import HashedOriginal, combined_content, is_picture, stem_of

# The most copies of one recording that are expected. A camera's noise makes each first frame unique, so if
# more files share one, it may be a logo. A look-up by first frame returns this many segments that start
# before the original, and this many that start after it.
MAX_COPIES = 4
# Seconds by which two stated starts may differ and still count as the same.
_START_TOLERANCE = 0.01
# A picture that is named after a video is its thumbnail if they were modified within this many seconds.
_MAX_THUMBNAIL_DELAY = 3600.0


class Fingerprint(NamedTuple):
    """What the copies of a recording share, even if they are cut or damaged.

    Attributes:
        name: The file's path under the recorder's tree.
        start: When it starts. It is *stated* if it comes from anything but the modification time.
        first_frame_hash: Empty for a picture, for a blank first frame, and if stored in format 1 or 2.
    """

    name: str
    start: StartTime | None
    first_frame_hash: str

    def has_same_start(self, other: "Fingerprint") -> bool:
        """Whether both state the same start, and have the same file name or paths that name one camera."""
        start = _stated_seconds(self.start)
        other_start = _stated_seconds(other.start)
        if start is None or other_start is None or abs(start - other_start) > _START_TOLERANCE:
            return False
        has_same_name = os.path.basename(self.name) == os.path.basename(other.name)
        return has_same_name or camera_from_name(self.name) == camera_from_name(other.name)

    def may_be_same_recording(self, other: "Fingerprint") -> bool:
        """Whether both have the same first frame, and pass ``has_same_start`` if both state a start."""
        lacks_stated_start = _stated_seconds(self.start) is None or _stated_seconds(other.start) is None
        return (
            bool(self.first_frame_hash)
            and self.first_frame_hash == other.first_frame_hash
            and (lacks_stated_start or self.has_same_start(other))
        )


def _stated_seconds(start: StartTime | None) -> float | None:
    """Return a start in seconds since 1970, or None if it is unknown or rests on a modification time."""
    return start.seconds if start and start.source != "modification time" else None


def fingerprint_of(segment: Segment) -> Fingerprint:
    """Return the fingerprint of the original that a segment was made of.

    A segment may hold only the rest of its original, which then started earlier than the segment does.
    """
    start = segment.recorded
    if start:
        start = start._replace(seconds=start.seconds - (segment.skipped_seconds or 0))
    return Fingerprint(segment.name, start, segment.first_frame_hash)


class CopyEvidence(NamedTuple):
    """What an original shares with the *stored copy*: the recorder's file of which a segment was made.

    Attributes:
        has_grown: The original is the stored copy, with more written to it since.
        is_truncated: The original is shorter, and at least its first half equals the stored copy's start.
        has_same_start: Both state the same start time, and have the same file name or camera.
        growth_bytes: The original's size minus the stored copy's.
    """

    has_grown: bool = False
    is_truncated: bool = False
    has_same_start: bool = False
    growth_bytes: int = 0


def gather_copy_evidence(segment: Segment, original: HashedOriginal, start: StartTime | None) -> CopyEvidence:
    """Read an original, which starts at ``start``, and return what it shares with a segment's stored copy."""
    growth_bytes = original.content.bytes - segment.content.bytes
    checksums = prefix_checksums(Path(original.entry.path)) if growth_bytes < 0 else ()
    return CopyEvidence(
        has_grown=is_prefix_of(segment.content, original),
        is_truncated=bool(checksums) and checksums == segment.prefix_checksums[: len(checksums)],
        has_same_start=fingerprint_of(segment).has_same_start(
            Fingerprint(original.entry.name, start, segment.first_frame_hash)
        ),
        growth_bytes=growth_bytes,
    )


def is_prefix_of(content: ContentHash, original: HashedOriginal) -> bool:
    """Whether the original starts with this content and is longer, as when a recorder went on writing it."""
    with suppress(OSError), open(original.entry.path, "rb") as file:
        blocks = (data for _, data in FileBytes(file).windows(0, content.bytes))
        return content.bytes < original.content.bytes and hash_blocks(blocks).is_same(content)
    return False


def has_grown_in_place(segment: Segment, original: HashedOriginal, packet_digests: Sequence[int]) -> bool:
    """Whether the original is the segment's stored copy, at the same size, with more packets written to it.

    Some recorders make their files at full size, and then write one recording after another into them.
    ``packet_digests[i]`` is a hash of the original's video packets 0 to i. ``segment.first_packets`` has such
    a hash of all the stored copy's packets except the last.
    """
    prefix = segment.first_packets
    if not prefix or original.content.bytes != segment.content.bytes:
        return False
    has_more_packets = 0 < prefix.packets < len(packet_digests) - 1
    return has_more_packets and packet_digests[prefix.packets - 1] == prefix.digest


def recording_key(original: HashedOriginal) -> object:
    """Return a key that is equal for the files of one recording. A picture's includes its name and time."""
    if not original.is_picture:
        return original.content.sha256
    return original.content.sha256, os.path.basename(original.entry.name), _picture_time_key(original.entry)


def _picture_time_key(entry: FileEntry) -> object:
    """Return the time in a picture's path if it is exact to a second, or else its mtime and its numbers."""
    path_time = time_from_name(entry.name)
    if path_time and path_time.precision == 1:
        return tuple(path_time.wall_times.values())
    return entry.modified_seconds, *_numbers_in(entry.name)


def _numbers_in(name: str) -> list[str]:
    """Return the numbers in a path. The rest of the tree, or ``--names``, may show any to be a time."""
    return re.findall("[0-9]+", name)


def _have_same_numbers(name: str, other_name: str) -> bool:
    """Whether two paths have the same numbers, counted from the end, as one may start at a higher folder."""
    return all(a == b for a, b in zip(_numbers_in(name)[::-1], _numbers_in(other_name)[::-1], strict=False))


def _is_same_picture(segment: Segment, entry: FileEntry) -> bool:
    """Whether a stored picture has this file's name and time. The caller has compared their contents.

    Paths are compared as they are written, whatever this run's time zone. A segment with no name matches
    any file; the verifier then reports that the picture's name is not stored.
    """
    if os.path.basename(segment.name) != os.path.basename(entry.name):
        return not segment.name
    has_same_mtime = segment.modified is not None and entry.was_modified_at(segment.modified)
    if has_same_mtime and segment.name == entry.name:
        return True

    # Times in both paths settle it, if they differ or are exact to a second.
    path_time = time_from_name(entry.name)
    stored_path_time = time_from_name(segment.name)
    if path_time and stored_path_time and (path_time.precision == 1 or path_time != stored_path_time):
        return path_time == stored_path_time

    # From here on, if both paths have a time, it is the same one.
    if not _have_same_numbers(entry.name, segment.name):
        return False
    if has_same_mtime or (path_time and stored_path_time and path_time.has_time_of_day):
        return True

    # The modification time differs or was not stored. It is still the same picture if its stored start came
    # from the path or the tags, which the two share, or if that start is this file's modification time.
    start = segment.recorded
    if not start:
        return False
    is_from_same_path_time = bool(path_time and stored_path_time and start.source == "path")
    return (
        is_from_same_path_time or start.source == "tags" or start.seconds == round(entry.modified_seconds, 3)
    )


class SegmentFinder:
    """Looks up in the catalogue which segments may hold an original.

    ``originals`` are all the files that it will be asked about. It needs them beforehand because
    ``compress`` stores a folder of pictures as one clip, a *folder clip*, which may be known only by the hash
    of all its pictures together.
    """

    def __init__(self, catalogue: Catalogue, originals: Iterable[HashedOriginal]) -> None:
        self.catalogue = catalogue
        # The pictures of each folder for which no folder clip has been looked for yet.
        self._pictures_by_folder: dict[str, list[HashedOriginal]] = defaultdict(list)
        for original in originals:
            if original.is_picture and not is_auxiliary_picture(
                stem_of(os.path.basename(original.entry.name))
            ):
                self._pictures_by_folder[os.path.dirname(original.entry.path)].append(original)
        # The frames of folder clips that hold each picture, by its path.
        self._clip_frames_by_path: dict[str, list[StoredSegment]] = defaultdict(list)

    def segments_made_of(self, original: HashedOriginal) -> list[StoredSegment]:
        """Return the segments whose original had this very content, and for a picture, this name and time.

        A segment may hold only a part of that original.
        """
        segments = self.catalogue.segments_with_content(original.content)
        if not original.is_picture:
            return segments
        segments = [stored for stored in segments if _is_same_picture(stored.segment, original.entry)]
        return segments or self._frames_in_folder_clips(original)

    def segments_of_possible_copies(
        self, original: HashedOriginal, fingerprint: Fingerprint
    ) -> list[StoredSegment]:
        """Return the segments that may be of a cut, grown or damaged copy of a video. No frame is read."""
        if original.is_picture:
            return []

        candidates = []
        if fingerprint.first_frame_hash:
            start = fingerprint.start.seconds if fingerprint.start else 0
            nearby = self.catalogue.segments_with_first_frame(fingerprint.first_frame_hash, start, MAX_COPIES)
            candidates = [
                stored
                for stored in nearby
                if fingerprint.may_be_same_recording(fingerprint_of(stored.segment))
            ]

        # A segment that starts blank, or is from format 2, has no hash of its first frame. Its name finds it.
        for namesake in self.catalogue.segments_with_name(original.entry.name):
            segment = namesake.segment
            is_smaller = original.content.bytes < segment.content.bytes
            may_be_cut = is_smaller and fingerprint.has_same_start(fingerprint_of(segment))
            if not segment.first_frame_hash and (may_be_cut or is_prefix_of(segment.content, original)):
                candidates.append(namesake)

        return [
            stored
            for stored in candidates
            if not stored.segment.content.is_same(original.content) and not stored.segment.is_excerpt
        ]

    def _frames_in_folder_clips(self, picture: HashedOriginal) -> list[StoredSegment]:
        """Return a segment of one frame for each folder clip that holds this picture.

        The folder may have gained pictures since it was stored, so its first 1, 2, 3... pictures are tried.
        That is done once for a folder, when the first of its pictures is asked about.
        """
        pictures = self._pictures_by_folder.pop(os.path.dirname(picture.entry.path), [])
        pictures.sort(key=lambda original: natural_sort_key(PurePosixPath(original.entry.name)))
        total_bytes = 0
        for count, last in enumerate(pictures, 1):
            total_bytes += last.content.bytes
            for clip in self.catalogue.segments_with_size(total_bytes):
                if not clip.segment.is_picture and _is_folder_clip_of(clip.segment, pictures[:count]):
                    frames = self._split_into_pictures(clip, pictures[:count])
                    for original, frame in zip(pictures, frames, strict=False):
                        self._clip_frames_by_path[original.entry.path].append(clip._replace(segment=frame))

        segments = self._clip_frames_by_path.get(picture.entry.path, [])
        return [stored for stored in segments if self.catalogue.is_undamaged(stored.file)]

    def _split_into_pictures(self, clip: StoredSegment, pictures: list[HashedOriginal]) -> list[Segment]:
        """Return a segment for each picture of a folder clip, or none at all if their number differs.

        A picture's segment gets an empty name if the clip does not store that picture's name and time.
        """
        span = clip.segment.span
        in_file = (stored.segment for stored in self.catalogue.segments_in_file(clip.file))
        frames = [segment for segment in in_file if segment.is_picture and segment.first_frame in span]
        if not frames:  # Formats 1 and 2 have no record of each picture.
            frames = [
                Segment(
                    name="", recorded=None, first_frame=number, frames=1, content=NO_CONTENT, is_picture=True
                )
                for number in span
            ]
        if len(frames) != len(pictures):
            return []
        return [
            frame._replace(
                content=picture.content, name=frame.name if _is_same_picture(frame, picture.entry) else ""
            )
            for frame, picture in zip(frames, pictures, strict=False)
        ]


def _is_folder_clip_of(segment: Segment, pictures: list[HashedOriginal]) -> bool:
    """Whether a segment was made of a whole folder that had exactly these pictures."""
    with suppress(OSError):
        is_whole_folder = not segment.is_excerpt and not is_picture(segment.name)
        return is_whole_folder and segment.content.is_same(combined_content(pictures))
    return False


def is_thumbnail_of_a_stored_video(entry: FileEntry, catalogue: Catalogue) -> bool:
    """Whether this is a picture that is named after a video in the archive, and is about as old.

    A thumbnail stays behind when its video is deleted, and would then be taken for a recording.
    """
    if not is_picture(entry.name):
        return False
    # The thumbnail of a.mp4 may be a.jpg or a.mp4.jpg.
    stem = stem_of(entry.name)
    for stored in [*catalogue.segments_with_stem(stem), *catalogue.segments_with_name(stem)]:
        modified = stored.segment.modified
        is_about_as_old = modified is None or abs(modified - entry.modified_seconds) < _MAX_THUMBNAIL_DELAY
        if not is_picture(stored.segment.name) and is_about_as_old:
            return True
    return False
