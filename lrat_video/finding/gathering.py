"""The clips under the paths that ``search`` or ``synopsis`` is given."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..archive.summaries import Summaries, Summary
from ..base.activity import Activity
from ..base.clip import Region, Selection
from ..base.errors import InputError, LratError, explain, first_and_more, naming
from ..base.progress import Progress, silent
from ..base.times import Period
from ..base.trees import files_in, has_clip_suffix, has_lrat_suffix
from ..codec.container.reader import Container
from ..media.composites import is_composite
from ..media.layout.boxes import is_init
from ..recorders.names import camera_at
from ..report.results.events import NotSearched
from .query import Query
from .searched import Searched

log = logging.getLogger(__name__)


class Listed(NamedTuple):
    """A file, the path that was given for it, and what a catalogue knows of it."""

    name: str
    given: Path
    summary: Summary | None = None


def listed_under(paths: list[Path], outputs: list[Path | None]) -> list[Listed]:
    """The .lrat files of each tree, and its videos that have none beside them, but for synopses."""
    found: dict[str, Listed] = {}
    avoid = tuple(os.path.join(os.path.abspath(path), "") for path in outputs if path)
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist; check the path.")
        own = list(_in_tree(given, avoid)) if given.is_dir() else []
        if not own and given.is_dir() and _has_only_synopses(given):
            raise InputError(f"{given} holds a synopsis but no footage; give the archive itself.")
        for place, listed in own or [(os.path.abspath(given), Listed(str(given), given))]:
            found.setdefault(place, listed)
    return list(found.values())


def _has_only_synopses(folder: Path) -> bool:
    """Of a folder with no other video. One with pictures is itself a clip."""
    from ..media.images import pictures_among

    if pictures_among(folder.glob("*")):
        return False
    return any(is_composite(Path(entry.path)) for entry in files_in(folder, _may_be_footage))


def _in_tree(given: Path, avoid: tuple[str, ...]) -> Iterator[tuple[str, Listed]]:
    """Each with its absolute path."""
    entries = {entry.name: entry for entry in files_in(given, _may_be_footage)}
    stored = {name[:-5] for name in entries if has_lrat_suffix(name)}
    summaries = Summaries(given)
    home, prefix = (
        os.path.join(os.path.abspath(given), ""),
        "" if given == Path() else os.path.join(given, ""),
    )
    for name, entry in entries.items():
        if f"{home}{name}{os.sep}".startswith(avoid):
            continue
        if has_lrat_suffix(name):
            yield home + name, Listed(prefix + name, given, summaries.get(name, entry.stamp))
        elif not (
            stored & {name, name.rpartition(".")[0]} or is_init(given / name) or is_composite(given / name)
        ):
            yield home + name, Listed(prefix + name, given)


def _may_be_footage(name: str) -> bool:
    return has_lrat_suffix(name) or has_clip_suffix(name)


class Gathered:
    """The ``clips`` of the camera that is asked for. Those that cannot be read are in ``damaged``."""

    def __init__(self, files: list[Listed], query: Query, progress: Progress) -> None:
        self.clips, self.notes, self.damaged = list[Searched](), list[str](), list[NotSearched]()
        self._is_alone = len(files) == 1 and Path(files[0].name) == files[0].given
        self._camera, self._cameras, self._progress = query.camera, set[str](), progress
        for number, file in enumerate(files):
            progress("Reading", number, len(files))
            try:
                self._add(file)
            except LratError as error:
                self.fail(file.name, error)
        self._check(query)

    def fail(self, name: str, error: LratError) -> None:
        """The other files go on, if there are any."""
        if self._is_alone:
            raise error
        self.report(name, error)

    def report(self, name: str, error: LratError) -> None:
        log.error("%s", explain(error))
        self.damaged.append({"file": name, "error": explain(error)})

    def note(self, text: str) -> None:
        self.notes.append(text)
        log.warning("%s", text)

    def whole(self) -> list[Searched]:
        failed = {row["file"] for row in self.damaged}
        return [one for one in self.clips if one.name not in failed]

    def _add(self, file: Listed) -> None:
        name, given, summary = file
        if summary is None and has_lrat_suffix(name):
            with naming(name):
                summary = Summary.of(Container(Path(name)))
        if summary and summary.activity:
            if self._is_asked_for(camera := summary.header.about.camera or camera_at(Path(name), given)):
                self.clips.append(Searched.stored(name, summary, camera))
            return
        with naming(name):
            source = _opened(Path(name), given)
            if self._is_asked_for(camera := source.placing.camera or camera_at(Path(name), given)):
                self.note(f"{name} has no activity index, so it is searched by decoding, which is slow.")
                self.clips.append(
                    Searched.decoded(source, activity_by_decoding(source, self._progress), camera)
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
        for region in filter(None, (query.wanted.region, *query.wanted.ignored)) if sizes else ():
            if not any(region.x < width and region.y < height for width, height in sizes):
                Region.checked(region, *max(sizes))
        if query.period != Period() and (undated := sum(one.recorded is None for one in self.clips)):
            self.note(f"{undated} of the files have no date: no date finds them, and they start at 00:00.")


def _opened(path: Path, given: Path) -> Any:
    from ..jobs.footage import open_footage
    from ..media.source import Source
    from ..recorders.cases import Rules
    from ..recorders.placing import place

    source = open_footage(path, Selection())
    if isinstance(source, Source) and given != path:
        (source.placing,) = place([source.sighting(path.relative_to(given).as_posix())], Rules())
    return source


def activity_by_decoding(source: Any, progress: Progress = silent) -> Activity:
    from ..base.planes import separated
    from ..scene.lookout import Lookout
    from ..scene.watcher import FOR_BOXES
    from ..tensor.threads import one_blas_thread

    lookout = Lookout(source.format, FOR_BOXES)
    with one_blas_thread():
        for number, frame in enumerate(source):
            deque(lookout.add(separated(frame.planes), frame.time, frame.duration), 0)
            progress(f"Decoding {os.path.basename(source.name)}", number, source.count_hint)
        return lookout.activity()
