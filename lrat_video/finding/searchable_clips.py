"""Turn the paths that ``search`` or ``synopsis`` gets into clips that ``finder.py`` can search.

A search needs each clip's *activity index*, which says where objects were in each frame. A .lrat file stores
one, and it is read only when it is needed. Other videos, and .lrat files without one, are decoded and indexed
here. ``list_search_inputs`` lists the files, and ``ClipCollection`` opens them.

A ``FileSummary`` has a .lrat file's header and times. An archive's catalogue supplies it without opening
the file. Imports that only decoding needs are made inside the functions.
"""

import logging
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..archive.catalogue.summaries import CatalogueSummaries, FileSummary
from ..base.activity import Activity
from ..base.clip import ClipFormat, Region, Selection
from ..base.errors import InputError, LratError, choices_text, errors_naming_file, explain
from ..base.progress import Progress, no_progress
from ..base.times import Period, TimeZone
from ..base.walker import has_clip_suffix, has_lrat_suffix, walk_files
from ..codec.container.reader import Container
from ..media.bitstream.boxes import is_init_segment
from ..media.synopsis_tag import is_synopsis_video
from ..recorders.path_parser import camera_from_path
from ..report.results.events import SearchFailure
from ..scene.detect.occupancy import region_occupancy_bits
from .query import Query

log = logging.getLogger(__name__)


class SearchableClip(NamedTuple):
    """A clip with an activity index.

    Attributes:
        name: Its path, as it is shown to the user.
        clip: Its picture size, colour and tick.
        recorded: When it starts, in seconds since 1970, or None if it has no date.
        duration: In seconds.
        activity_index: The index itself, or a summary that can read it from the file.
        camera: The camera's name.
        zone: The camera's time zone.
        source: With ``from_decoded``, the open footage, from which its frames can be read again.
            Otherwise None, and they are read from the file ``name``.
    """

    name: str
    clip: ClipFormat
    recorded: float | None
    duration: float
    activity_index: Activity | FileSummary
    camera: str
    zone: TimeZone
    source: Any = None

    @classmethod
    def from_decoded(cls, source: Any, activity: Activity, camera: str) -> "SearchableClip":
        """Return the clip for footage from ``open_footage`` that has just been indexed."""
        end_ticks = activity.time_keys.ticks[-1]
        return cls(
            name=source.name,
            clip=source.format,
            recorded=source.recorded and source.recorded.seconds,
            duration=float(end_ticks * source.format.tick),
            activity_index=activity,
            camera=camera,
            zone=source.attribution.zone,
            source=source,
        )

    @classmethod
    def from_summary(cls, name: str, summary: FileSummary, camera: str) -> "SearchableClip":
        """Return the clip for a .lrat file that stores an activity index."""
        return cls(
            name=name,
            clip=summary.header.clip,
            recorded=summary.start,
            duration=summary.duration,
            activity_index=summary,
            camera=camera,
            zone=summary.header.metadata.display_zone,
        )

    @property
    def frame_region(self) -> Region:
        """The whole picture, as a region."""
        return Region(0, 0, self.clip.width, self.clip.height)

    def activity(self) -> Activity:
        """Return its activity index. A stored one is read from the file at each call."""
        if isinstance(self.activity_index, Activity):
            return self.activity_index
        return self.activity_index.read_activity(self.name)

    def may_have_objects(self, region: Region | None) -> bool:
        """Whether objects may have come into a region, or with None, anywhere. This opens no file.

        It is false only if the catalogue's mask of the places that objects visited rules that out.
        """
        if isinstance(self.activity_index, Activity) or self.activity_index.visited_mask is None:
            return True
        visited = self.activity_index.visited_mask
        if not visited:
            return False
        return not region or bool(visited & region_occupancy_bits(region, self.frame_region))


class SearchInput(NamedTuple):
    """A file that is to be searched.

    Attributes:
        name: Its path.
        input_path: The path that the user named: the file itself, or a folder above it.
        summary: What a catalogue knows of it, if anything.
    """

    name: str
    input_path: Path
    summary: FileSummary | None = None


def list_search_inputs(paths: list[Path], outputs: list[Path | None]) -> list[SearchInput]:
    """List the files to search under the user's paths, each once. Trees leave out ``outputs`` inside them.

    In a tree, hidden names and housekeeping folders, such as a recycle bin, are passed over. Of the rest, all
    .lrat files are listed. Other videos are too, except synopses, MP4 initialisation segments, and videos
    with a .lrat of the same name beside them. A folder with nothing to list is itself taken for one clip,
    because it may be a folder of pictures. A path that does not exist, or a folder with only synopses, raises
    ``InputError``.
    """
    by_absolute_path: dict[str, SearchInput] = {}
    avoided_folders = tuple(os.path.join(os.path.abspath(path), "") for path in outputs if path)
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path.")
        files = list(_inputs_in_tree(path, avoided_folders)) if path.is_dir() else []
        if not files:
            if path.is_dir() and _has_only_synopses(path):
                raise InputError(f"{path} holds a synopsis but no footage; give the archive itself.")
            files = [(os.path.abspath(path), SearchInput(str(path), path))]
        for absolute_path, file in files:
            by_absolute_path.setdefault(absolute_path, file)
    return list(by_absolute_path.values())


def _inputs_in_tree(root: Path, avoided_folders: tuple[str, ...]) -> Iterator[tuple[str, SearchInput]]:
    """Yield the absolute path and the ``SearchInput`` of each file of a tree that is to be searched."""
    entries = {entry.name: entry for entry in walk_files(root, _may_be_footage)}
    lrat_stems = {name[: -len(".lrat")] for name in entries if has_lrat_suffix(name)}
    summaries = CatalogueSummaries(root)
    absolute_prefix = os.path.join(os.path.abspath(root), "")
    shown_prefix = "" if root == Path() else os.path.join(root, "")
    # An output folder that is the tree itself, or lies above it, must not hide the whole tree.
    avoided_folders = tuple(folder for folder in avoided_folders if not absolute_prefix.startswith(folder))

    for name, entry in entries.items():
        if f"{absolute_prefix}{name}{os.sep}".startswith(avoided_folders):
            continue
        if has_lrat_suffix(name):
            summary = summaries.get(name, entry.stamp)
            yield absolute_prefix + name, SearchInput(shown_prefix + name, root, summary)
            continue
        # "a.mp4" may be stored as "a.mp4.lrat" or as "a.lrat".
        is_stored = name in lrat_stems or name.rpartition(".")[0] in lrat_stems
        if not (is_stored or is_init_segment(root / name) or is_synopsis_video(root / name)):
            yield absolute_prefix + name, SearchInput(shown_prefix + name, root)


def _has_only_synopses(folder: Path) -> bool:
    """Whether a folder with no other video holds a synopsis. One with pictures is itself a clip."""
    from ..media.read.tree import pictures_among

    if pictures_among(folder.glob("*")):
        return False
    return any(is_synopsis_video(Path(entry.path)) for entry in walk_files(folder, _may_be_footage))


def _may_be_footage(name: str) -> bool:
    return has_lrat_suffix(name) or has_clip_suffix(name)


class ClipCollection:
    """Opens the files of a search, and collects its errors and warnings.

    The constructor does the work, which includes decoding each file that stores no activity index. It raises
    ``InputError`` if no file is of the query's camera, or a region lies outside all pictures. A file's own
    error is only recorded, unless the user named just that file.

    Attributes:
        clips: The files of the query's camera that could be opened.
        notes: The warnings for the user.
        damaged: A row for each error in reading a file, whether here or later in the search.
    """

    def __init__(self, files: list[SearchInput], query: Query, progress: Progress) -> None:
        self.clips: list[SearchableClip] = []
        self.notes: list[str] = []
        self.damaged: list[SearchFailure] = []
        self._is_single_file = len(files) == 1 and Path(files[0].name) == files[0].input_path
        self._wanted_camera = query.camera
        self._cameras_seen: set[str] = set()
        self._progress = progress

        for number, file in enumerate(files):
            progress("Reading", number, len(files))
            try:
                self._add(file)
            except LratError as error:
                self.record_error_or_raise(file.name, error)
        self._check_query(query)

    def record_error_or_raise(self, name: str, error: LratError) -> None:
        """Record a file's error so that the others go on, or raise it if the user named only that file."""
        if self._is_single_file:
            raise error
        self.record_error(name, error)

    def record_error(self, name: str, error: LratError) -> None:
        """Log a file's error, and add it to ``damaged``."""
        log.error("%s", explain(error))
        self.damaged.append({"file": name, "error": explain(error)})

    def add_note(self, text: str) -> None:
        """Log a warning, and add it to ``notes``."""
        self.notes.append(text)
        log.warning("%s", text)

    def undamaged_clips(self) -> list[SearchableClip]:
        """Return the clips for which no error has been recorded so far."""
        failed = {row["file"] for row in self.damaged}
        return [searchable for searchable in self.clips if searchable.name not in failed]

    def _add(self, file: SearchInput) -> None:
        """Add a file to ``clips`` if it is of the wanted camera. Decode it if it stores no activity index."""
        name, input_path, summary = file
        if summary is None and has_lrat_suffix(name):
            with errors_naming_file(name):
                summary = FileSummary.from_container(Container(Path(name)))

        if summary and summary.activity_offset:
            camera = summary.header.metadata.camera or camera_from_path(Path(name), input_path)
            if self._admit_camera(camera):
                self.clips.append(SearchableClip.from_summary(name, summary, camera))
            return

        with errors_naming_file(name):
            source = _open_for_decoding(Path(name), input_path)
            camera = source.attribution.camera or camera_from_path(Path(name), input_path)
            if self._admit_camera(camera):
                self.add_note(f"{name} has no activity index, so it is searched by decoding, which is slow.")
                activity = index_by_decoding(source, self._progress)
                self.clips.append(SearchableClip.from_decoded(source, activity, camera))

    def _admit_camera(self, camera: str) -> bool:
        """Note that a file is of this camera, and return whether the query wants it."""
        self._cameras_seen.add(camera)
        return self._wanted_camera in (None, camera)

    def _check_query(self, query: Query) -> None:
        """Refuse a camera or a region that no file has, and warn if a period meets files with no date."""
        if self._cameras_seen and not self.clips and self._wanted_camera not in {None, *self._cameras_seen}:
            known = choices_text(sorted(self._cameras_seen))
            raise InputError(f"No file is of the camera {self._wanted_camera!r}; choose from {known}.")

        sizes = {(searchable.clip.width, searchable.clip.height) for searchable in self.clips}
        if sizes:
            for region in (query.track_filter.region, *query.track_filter.ignored):
                if region and not any(region.x < width and region.y < height for width, height in sizes):
                    Region.checked(region, *max(sizes))  # This raises the error for a region outside.

        if query.period != Period():
            undated = sum(searchable.recorded is None for searchable in self.clips)
            if undated:
                self.add_note(
                    f"{undated} of the files have no date: no date finds them, and they start at 00:00."
                )


def _open_for_decoding(path: Path, input_path: Path) -> Any:
    """Open footage. A video that was found in a tree gets its camera and start from its path in that tree."""
    from ..jobs.footage import open_footage
    from ..media.read.source import Source
    from ..recorders.analysis import NamingRules
    from ..recorders.attribution import attribute_recordings

    source = open_footage(path, Selection())
    if isinstance(source, Source) and input_path != path:
        metadata = source.file_metadata(path.relative_to(input_path).as_posix())
        (source.attribution,) = attribute_recordings([metadata], NamingRules())
    return source


def index_by_decoding(source: Any, progress: Progress = no_progress) -> Activity:
    """Decode all the frames of footage from ``open_footage``, and return their activity index."""
    from ..base.blas_threads import one_blas_thread
    from ..base.planes import rgb_to_planes
    from ..scene.detect.indexer import ActivityIndexer
    from ..scene.detect.subtractor import INDEX_CONFIG

    indexer = ActivityIndexer(source.format, INDEX_CONFIG)
    with one_blas_thread():
        for number, frame in enumerate(source):
            # Run the generator to its end, and discard the masks that it yields.
            deque(indexer.add(rgb_to_planes(frame.planes), frame.time, frame.duration), maxlen=0)
            progress(f"Decoding {os.path.basename(source.name)}", number, source.count_hint)
        return indexer.activity()
