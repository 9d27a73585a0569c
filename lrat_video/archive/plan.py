"""Plan how new recordings are stored: their cameras and times, which share a .lrat file, and its name.

A *clip* is what is read to store a recording: a video, a picture or a folder of pictures. ``store_loop.py``
takes these steps, and then hands the groups to ``store.py``:

1. ``probe_clip`` opens each recording, to learn its format, duration and tags.
2. ``CameraTimeResolver`` *places* it: gives it a camera and a start time, and warns of any doubts.
3. ``without_smaller_copies`` postpones what may be a cut copy of another new recording.
4. ``group_into_files`` joins each camera's consecutive recordings, so that they share a background.
5. ``OutputPathAllocator`` gives each group a path that is not taken.

``compress`` without ``--join`` skips step 3, and in step 4 gives every clip a file of its own.
"""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.errors import InputError, errors_naming_file, first_and_more
from ..base.files import free_name, path_under, portable_path, truncate_name
from ..base.walker import FileEntry, natural_sort_key
from ..jobs.request import CompressRequest
from ..media.read.joined import JoinKey, join_key_of, joined_start
from ..media.read.missing_frames import MissingFrames
from ..recorders.analysis import NamingRules
from ..recorders.attribution import attribute_recordings
from ..recorders.path_parser import match_path
from ..recorders.records import MAX_JITTER_SECONDS, Attribution, Doubt, FileMetadata, is_jitter
from .catalogue.catalogue import Catalogue
from .discover import is_picture
from .identity import MAX_COPIES, Fingerprint
from .rules import Coverage, Verdict
from .store import ClipToStore

# Seconds by which a clip may start before the first of its group. Clips that are sorted by name can do that,
# if copying has put their modification times out of order.
_MAX_DISORDER_SECONDS = 60.0
# The most recordings that are joined into one file.
_MAX_JOINED_CLIPS = 50_000
# A longer name is cut to this many bytes, before ".lrat" is added.
_MAX_STEM_BYTES = 200
# The names of this many stored recordings are analysed with the new ones, so that a camera gets the same name
# as before even in a run with few files.
_EARLIER_RECORDINGS = 2000

log = logging.getLogger(__name__)


class OpenedClip(NamedTuple):
    """What opening a clip has shown, before it is stored.

    Attributes:
        join_format: Its picture format and its tracks. Clips can share a file only if this is the same.
        metadata: All that tells its camera and its time.
        duration: In seconds.
        is_picture: It is a single picture.
    """

    clip: ClipToStore
    join_format: JoinKey
    metadata: FileMetadata
    duration: float
    is_picture: bool
    input_bytes: int


class PlacedClip(NamedTuple):
    """An opened clip, with the camera and the time that were worked out for it in ``attribution``."""

    opened: OpenedClip
    attribution: Attribution

    @property
    def clip(self) -> ClipToStore:
        """The clip to store, with its camera and time filled in."""
        return self.opened.clip._replace(attribution=self.attribution)

    @property
    def fingerprint(self) -> Fingerprint:
        """What it would share with a cut or damaged copy of it."""
        return Fingerprint(
            self.opened.clip.name, self.attribution.start, self.opened.metadata.first_frame_hash
        )

    @property
    def start(self) -> float:
        """Its start in seconds since 1970, or 0 if that is unknown."""
        return self.attribution.start.seconds if self.attribution.start else 0.0

    @property
    def duration(self) -> float:
        """Its length in seconds as it will be stored, which leaves out any false jumps in its timestamps."""
        return self.opened.duration - self.attribution.false_jump_seconds

    def missing_part(self, verdict: Verdict) -> "PlacedClip":
        """Return a clip of only the missing frames if the archive has the others, and otherwise this one."""
        if verdict.coverage is not Coverage.PARTIAL:
            return self
        rest = MissingFrames(self.clip.path, list(verdict.missing_frames), self.fingerprint.first_frame_hash)
        return self._replace(opened=self.opened._replace(clip=self.clip._replace(source=rest)))


def probe_clip(clip: ClipToStore, request: CompressRequest) -> OpenedClip:
    """Open a clip and return what planning needs to know of it. Raises LratError if it cannot be read."""
    with errors_naming_file(clip.path):
        source = request.open_source(clip.source, is_quiet=True, link=clip.link)
        metadata = source.file_metadata(clip.name, parent_folders=clip.parent_folders)
        return OpenedClip(
            clip=clip,
            join_format=join_key_of(source),
            metadata=metadata,
            duration=source.input_seconds,
            is_picture=source.is_one_picture,
            input_bytes=source.input_bytes,
        )


class CameraTimeResolver:
    """Gives recordings their cameras and start times, by ``recorders/attribution.py``, and warns of doubts.

    Attributes:
        rules: What ``--names`` and ``--zone`` say.
        catalogue: Its latest recordings help to tell what the new names mean.
        default_camera: The name of a camera that no path names.
        notes: The warnings so far, for the run's result. There are none for the ``ignored_doubts``.
    """

    def __init__(
        self,
        rules: NamingRules,
        catalogue: Catalogue,
        default_camera: str,
        ignored_doubts: Collection[Doubt] = (),
    ) -> None:
        self.rules = rules
        self.catalogue = catalogue
        self.default_camera = default_camera
        self._ignored_doubts = ignored_doubts
        self.notes: list[str] = []

    def check_names_pattern(self, names: Sequence[str]) -> None:
        """Raise InputError if ``--names`` matches none of these paths, and none that was stored lately.

        A typing mistake must not end in a night's footage being stored with guessed cameras and times.
        """
        pattern = self.rules.pattern
        if not pattern or not names:
            return
        stored_names = [earlier.name for earlier in self.catalogue.latest_recordings(_EARLIER_RECORDINGS)]
        if not any(match_path(pattern, name, dt.date.today()) for name in [*names, *stored_names]):
            raise InputError(f"No path matches --names {pattern.text}; write it to fit such as {names[0]}.")

    def place_clips(self, opened_clips: list[OpenedClip]) -> list[PlacedClip]:
        """Return each clip with its camera and time, and warn once of each kind of doubt."""
        attributions = self._attribute([opened.metadata for opened in opened_clips])
        placed_clips = list(map(PlacedClip, opened_clips, attributions))

        paths_by_doubt = defaultdict(list)
        for placed in placed_clips:
            for doubt in placed.attribution.doubts:
                paths_by_doubt[doubt].append(placed.clip.path)
        for doubt, paths in paths_by_doubt.items():
            self.warn(f"{first_and_more(paths)}: {doubt}")
        return placed_clips

    def place_unopened(self, entries: list[FileEntry]) -> list[Attribution]:
        """Return each file's camera and time, as far as its path and modification time tell."""
        return self._attribute(
            [
                FileMetadata(entry.name, entry.modified_seconds, is_picture=is_picture(entry.name))
                for entry in entries
            ]
        )

    def warn(self, text: str) -> None:
        """Warn the user, and add the text to ``notes``."""
        self.notes.append(text)
        log.warning("%s", text)

    def _attribute(self, files: list[FileMetadata]) -> list[Attribution]:
        """Return each file's camera and time, inferred from all of them and the latest stored names."""
        if not files:
            return []
        names = {file.name for file in files}
        latest = self.catalogue.latest_recordings(_EARLIER_RECORDINGS)
        earlier = [recording for recording in latest if recording.name not in names]

        attributions = []
        for attribution in attribute_recordings(files, self.rules, earlier, self.default_camera):
            doubts = tuple(doubt for doubt in attribution.doubts if doubt not in self._ignored_doubts)
            attributions.append(attribution._replace(doubts=doubts))
        return attributions


def without_smaller_copies(clips: list[PlacedClip]) -> list[PlacedClip]:
    """Return the clips, with only the largest of any that may be copies of one recording.

    The others wait until it is stored, and are then compared with it.
    """
    clips_by_first_frame: dict[str, list[PlacedClip]] = defaultdict(list)
    for placed in sorted(clips, key=lambda placed: -placed.opened.input_bytes):
        clips_by_first_frame[placed.fingerprint.first_frame_hash].append(placed)

    smaller_paths: set[str] = set()
    for first_frame_hash, largest_first in clips_by_first_frame.items():
        # A blank first frame, or a logo that many files start with, is no sign of a copy.
        if not first_frame_hash or len(largest_first) > MAX_COPIES:
            continue
        for larger, smaller in combinations(largest_first, 2):
            if larger.fingerprint.may_be_same_recording(smaller.fingerprint):
                smaller_paths.add(smaller.clip.path)
    return [placed for placed in clips if placed.clip.path not in smaller_paths]


class _CameraKey(NamedTuple):
    """What recordings must share to be joined. The first three fields are those of ``Attribution``.

    Attributes:
        ignored_words: The words of the path, such as "motion", that were left out of the camera's name.
        boot: Usually 0. An unset clock starts again at each boot, and this tells such overlapping runs apart.
    """

    camera: str
    ignored_words: str
    boot: int
    is_picture: bool


def group_into_files(
    clips: Iterable[PlacedClip], join_seconds: float, takes_series: bool = False
) -> list[list[ClipToStore]]:
    """Group each camera's consecutive recordings, for up to ``join_seconds``. A group makes one .lrat file.

    A video gets a file of its own if its start is not ``is_sure``, or if its name has no time and no number.
    So do the missing frames of a partly stored video, and every clip if ``join_seconds`` is 0. With
    ``takes_series``, numbered videos whose times were lost in copying are joined after all, in name order.

    Pictures are never joined with videos. Nor are clips whose paths differ in a word such as "motion" that
    was left out of the camera's name, in case it does name a camera. A group ends at a new format or zone,
    or where videos overlap by more than the jitter of their start times. A gap between videos ends it only
    if the camera's clock is unset.
    """
    groups: list[list[ClipToStore]] = []
    joinable: dict[_CameraKey, list[PlacedClip]] = defaultdict(list)
    for placed in clips:
        attribution = placed.attribution
        is_picture = placed.opened.is_picture
        has_sure_time = attribution.is_sure and not attribution.is_free_title
        may_join = has_sure_time or is_picture or (takes_series and attribution.is_ordered_by_counter_only)
        if join_seconds and may_join and not isinstance(placed.clip.source, MissingFrames):
            key = _CameraKey(attribution.camera, attribution.ignored_words, attribution.boot, is_picture)
            joinable[key].append(placed)
        else:
            groups.append([placed.clip])

    for camera_clips in joinable.values():
        groups += _split_into_groups(_in_recording_order(camera_clips), join_seconds)
    return sorted(groups, key=lambda group: natural_sort_key(PurePosixPath(group[0].name)))


def _in_recording_order(clips: list[PlacedClip]) -> list[PlacedClip]:
    """Sort one camera's clips by their starts, or by name if any start may be just the time of copying."""

    def may_be_time_of_copying(placed: PlacedClip) -> bool:
        is_stated = placed.attribution.start and placed.attribution.start.source != "modification time"
        return not placed.attribution.is_sure or (placed.opened.is_picture and not is_stated)

    by_name = sorted(clips, key=lambda placed: natural_sort_key(PurePosixPath(placed.clip.name)))
    if any(map(may_be_time_of_copying, clips)):
        return by_name
    return sorted(by_name, key=lambda placed: placed.start)


def _split_into_groups(clips: list[PlacedClip], join_seconds: float) -> Iterator[list[ClipToStore]]:
    """Cut one camera's recordings, which are in order, into groups that each fit in one file."""
    group = clips[:1]
    group_end = clips[0].start + clips[0].duration
    for placed in clips[1:]:
        fits = _can_share_file(placed, group[0], join_seconds) and _can_follow(placed, group[-1], group_end)
        if fits and len(group) < _MAX_JOINED_CLIPS:
            group_end = joined_start(placed.start, group_end) + placed.duration
        else:
            yield [member.clip for member in group]
            group = []
            group_end = placed.start + placed.duration
        group.append(placed)
    yield [member.clip for member in group]


def _can_share_file(placed: PlacedClip, first: PlacedClip, join_seconds: float) -> bool:
    """Whether a clip starts within ``join_seconds`` of a group's first, and one header suits both."""
    is_near = -_MAX_DISORDER_SECONDS <= placed.start - first.start < join_seconds
    is_alike = (
        placed.opened.join_format == first.opened.join_format
        and placed.attribution.zone == first.attribution.zone
    )
    return is_near and is_alike


def _can_follow(placed: PlacedClip, last: PlacedClip, group_end: float) -> bool:
    """Whether a clip can be appended to a group whose ``last`` clip ends at ``group_end``.

    A video must not overlap the group by more than jitter, unless both are ordered only by their counters.
    """
    if placed.opened.is_picture:  # It has no length, and is stored at its own time.
        return True
    if Doubt.UNSET in placed.attribution.doubts and placed.start - group_end > MAX_JITTER_SECONDS:
        return False  # Its clock is unset, so the camera may have started again in the gap.
    is_a_series = (
        placed.attribution.is_ordered_by_counter_only and last.attribution.is_ordered_by_counter_only
    )
    return is_a_series or is_jitter(group_end - placed.start, min(placed.duration, last.duration))


def lrat_name_for(name: str) -> Path:
    """Return the .lrat file's path under the archive, for a recording's path under the recorder's tree."""
    path = PurePosixPath(name)
    return Path(path.parent, f"{truncate_name(path.stem, _MAX_STEM_BYTES)}.lrat")


class OutputPathAllocator:
    """Gives out the paths of new files under ``folder``. ``reserve`` avoids those of files that exist.

    With ``is_portable`` the names suit any disk, so that an archive can be copied to one later.
    Otherwise they are changed only if this disk needs it.
    """

    def __init__(self, folder: Path, is_portable: bool) -> None:
        self.folder = folder
        self._is_portable = is_portable
        self._reserved: set[str] = set()

    def preferred_path(self, target: Path) -> Path:
        """Return the path for a name under the folder, whether or not it is free."""
        return self.folder / portable_path(target) if self._is_portable else path_under(self.folder, target)

    def reserve(self, target: Path) -> Path:
        """Return a free path for a name under the folder, such as a~2.lrat, and never give it out again.

        No two that it gives out differ only in letter case, as those are one file on many disks.
        """
        path = free_name(self.preferred_path(target), lambda name: str(name).casefold() in self._reserved)
        self._reserved.add(str(path).casefold())
        return path
