"""A clip that can be searched. Its activity is read only when it is needed.

The clips under the paths that ``search`` or ``synopsis`` is given.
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
from ..base.errors import InputError, LratError, errors_naming_file, explain, first_and_more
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


class SearchableClip(NamedTuple):
    """``source`` is what its frames are read from again, if that is not its name."""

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
        recorded = source.recorded and source.recorded.seconds
        duration = float(activity.time_keys[-1, 1] * source.format.tick)
        return cls(
            source.name, source.format, recorded, duration, activity, camera, source.placing.zone, source
        )

    @classmethod
    def from_summary(cls, name: str, summary: FileSummary, camera: str) -> "SearchableClip":
        """Of a file that has an activity index."""
        header = summary.header
        return cls(
            name, header.clip, summary.start, summary.duration, summary, camera, header.metadata.display_zone
        )

    @property
    def frame_region(self) -> Region:
        return Region(0, 0, self.clip.width, self.clip.height)

    def activity(self) -> Activity:
        return (
            self.activity_index
            if isinstance(self.activity_index, Activity)
            else self.activity_index.read_activity(self.name)
        )

    def may_have_objects(self, region: Region | None) -> bool:
        if isinstance(self.activity_index, Activity) or self.activity_index.visited_mask is None:
            return True
        return bool(
            self.activity_index.visited_mask
            and (
                not region
                or self.activity_index.visited_mask & region_occupancy_bits(region, self.frame_region)
            )
        )


log = logging.getLogger(__name__)


class SearchInput(NamedTuple):
    """A file, the path that was given for it, and what a catalogue knows of it."""

    name: str
    input_path: Path
    summary: FileSummary | None = None


def list_search_inputs(paths: list[Path], outputs: list[Path | None]) -> list[SearchInput]:
    """The .lrat files of each tree, and its videos that have none beside them, but for synopses."""
    found: dict[str, SearchInput] = {}
    avoid = tuple(os.path.join(os.path.abspath(path), "") for path in outputs if path)
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist; check the path.")
        own = list(_in_tree(given, avoid)) if given.is_dir() else []
        if not own and given.is_dir() and _has_only_synopses(given):
            raise InputError(f"{given} holds a synopsis but no footage; give the archive itself.")
        for place, listed in own or [(os.path.abspath(given), SearchInput(str(given), given))]:
            found.setdefault(place, listed)
    return list(found.values())


def _has_only_synopses(folder: Path) -> bool:
    """Of a folder with no other video. One with pictures is itself a clip."""
    from ..media.read.images import pictures_among

    if pictures_among(folder.glob("*")):
        return False
    return any(is_synopsis_video(Path(entry.path)) for entry in walk_files(folder, _may_be_footage))


def _in_tree(given: Path, avoid: tuple[str, ...]) -> Iterator[tuple[str, SearchInput]]:
    """Each with its absolute path."""
    entries = {entry.name: entry for entry in walk_files(given, _may_be_footage)}
    stored = {name[:-5] for name in entries if has_lrat_suffix(name)}
    summaries = CatalogueSummaries(given)
    home, prefix = (
        os.path.join(os.path.abspath(given), ""),
        "" if given == Path() else os.path.join(given, ""),
    )
    for name, entry in entries.items():
        if f"{home}{name}{os.sep}".startswith(avoid):
            continue
        if has_lrat_suffix(name):
            yield home + name, SearchInput(prefix + name, given, summaries.get(name, entry.stamp))
        elif not (
            stored & {name, name.rpartition(".")[0]}
            or is_init_segment(given / name)
            or is_synopsis_video(given / name)
        ):
            yield home + name, SearchInput(prefix + name, given)


def _may_be_footage(name: str) -> bool:
    return has_lrat_suffix(name) or has_clip_suffix(name)


class ClipCollection:
    """The ``clips`` of the camera that is asked for. Those that cannot be read are in ``damaged``."""

    def __init__(self, files: list[SearchInput], query: Query, progress: Progress) -> None:
        self.clips, self.notes, self.damaged = list[SearchableClip](), list[str](), list[SearchFailure]()
        self._is_alone = len(files) == 1 and Path(files[0].name) == files[0].input_path
        self._camera, self._cameras, self._progress = query.camera, set[str](), progress
        for number, file in enumerate(files):
            progress("Reading", number, len(files))
            try:
                self._add(file)
            except LratError as error:
                self.record_error_or_raise(file.name, error)
        self._check(query)

    def record_error_or_raise(self, name: str, error: LratError) -> None:
        """The other files go on, if there are any."""
        if self._is_alone:
            raise error
        self.record_error(name, error)

    def record_error(self, name: str, error: LratError) -> None:
        log.error("%s", explain(error))
        self.damaged.append({"file": name, "error": explain(error)})

    def add_note(self, text: str) -> None:
        self.notes.append(text)
        log.warning("%s", text)

    def undamaged_clips(self) -> list[SearchableClip]:
        failed = {row["file"] for row in self.damaged}
        return [one for one in self.clips if one.name not in failed]

    def _add(self, file: SearchInput) -> None:
        name, given, summary = file
        if summary is None and has_lrat_suffix(name):
            with errors_naming_file(name):
                summary = FileSummary.from_container(Container(Path(name)))
        if summary and summary.activity_offset:
            if self._is_asked_for(
                camera := summary.header.metadata.camera or camera_from_path(Path(name), given)
            ):
                self.clips.append(SearchableClip.from_summary(name, summary, camera))
            return
        with errors_naming_file(name):
            source = _opened(Path(name), given)
            if self._is_asked_for(camera := source.placing.camera or camera_from_path(Path(name), given)):
                self.add_note(f"{name} has no activity index, so it is searched by decoding, which is slow.")
                self.clips.append(
                    SearchableClip.from_decoded(source, index_by_decoding(source, self._progress), camera)
                )

    def _is_asked_for(self, camera: str) -> bool:
        self._cameras.add(camera)
        return self._camera in (None, camera)

    def _check(self, query: Query) -> None:
        if self._cameras and not self.clips and self._camera not in {None, *self._cameras}:
            names = sorted(self._cameras)
            known = ", ".join(names) if len(names) <= 20 else first_and_more(names)
            raise InputError(f"No file is of the camera {self._camera!r}; choose from {known}.")
        sizes = {(one.clip.width, one.clip.height) for one in self.clips}
        for region in filter(None, (query.track_filter.region, *query.track_filter.ignored)) if sizes else ():
            if not any(region.x < width and region.y < height for width, height in sizes):
                Region.checked(region, *max(sizes))
        if query.period != Period() and (undated := sum(one.recorded is None for one in self.clips)):
            self.add_note(
                f"{undated} of the files have no date: no date finds them, and they start at 00:00."
            )


def _opened(path: Path, given: Path) -> Any:
    from ..jobs.footage import open_footage
    from ..media.read.source import Source
    from ..recorders.analysis import NamingRules
    from ..recorders.attribution import attribute_recordings

    source = open_footage(path, Selection())
    if isinstance(source, Source) and given != path:
        (source.placing,) = attribute_recordings(
            [source.file_metadata(path.relative_to(given).as_posix())], NamingRules()
        )
    return source


def index_by_decoding(source: Any, progress: Progress = no_progress) -> Activity:
    from ..base.blas_threads import one_blas_thread
    from ..base.planes import rgb_to_planes
    from ..scene.detect.indexer import ActivityIndexer
    from ..scene.detect.subtractor import INDEX_CONFIG

    lookout = ActivityIndexer(source.format, INDEX_CONFIG)
    with one_blas_thread():
        for number, frame in enumerate(source):
            deque(lookout.add(rgb_to_planes(frame.planes), frame.time, frame.duration), 0)
            progress(f"Decoding {os.path.basename(source.name)}", number, source.count_hint)
        return lookout.activity()
