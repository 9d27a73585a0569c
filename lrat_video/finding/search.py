"""``search``: the events in .lrat files, from their activity indexes alone."""

import logging
import os
import time
from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack
from numbers import Real
from pathlib import Path
from typing import Any

from ..base.clip import Region, Selection
from ..base.errors import InputError, LratError, explain, naming
from ..base.files import as_path, staged
from ..base.progress import Progress, silent
from ..base.times import Period, parse_bound
from ..base.trees import CLIP_SUFFIXES, files_under
from ..codec.container.reader import Container
from ..media.layout.boxes import is_init
from ..report.events import write_event_table
from ..report.results.events import Found, NotSearched
from .events import Searched, events_in

log = logging.getLogger(__name__)
Place = str | os.PathLike[str]


def search(
    paths: Place | Iterable[Place],
    *,
    roi: tuple[int, int, int, int] | None = None,
    since: Any = None,
    until: Any = None,
    min_size: float = 0,
    min_duration: float = 0,
    csv: Place | None = None,
    report: Place | None = None,
    clips: Place | None = None,
    force: bool = False,
) -> Found:
    """Find when something was there. Returns what ``lrat-video search --json`` prints.

    Args:
        paths: .lrat files or trees of them. Other videos are decoded, which is slow.
        since, until: ``--from`` and ``--to``: text, a datetime, date or time, or seconds into each file.
        min_size: Leave out objects that are never this many pixels wide or high.
        min_duration: Leave out events shorter than this many seconds.

    The other arguments are the command's flags of the same names.
    """
    for name, value in (("min_size", min_size), ("min_duration", min_duration)):
        if not isinstance(value, Real) or not float(value) >= 0:
            raise InputError(f"{name} is {value!r}; pass a number, 0 or more.")
    given = (
        [paths] if isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable) else list(paths)
    )
    outputs = {
        name: None if path is None else as_path(name, path)
        for name, path in (("csv", csv), ("report", report), ("clips", clips))
    }
    period = Period(*(None if bound is None else parse_bound(bound) for bound in (since, until)))
    inputs = [as_path("paths", path) for path in given]
    return run_search(
        inputs,
        period,
        roi,
        min_size,
        min_duration,
        outputs["csv"],
        outputs["report"],
        outputs["clips"],
        force,
    )


def run_search(
    paths: list[Path],
    period: Period,
    roi: Any,
    min_size: float,
    min_duration: float,
    csv: Path | None,
    report: Path | None,
    clips: Path | None,
    force: bool,
    progress: Progress = silent,
) -> Found:
    began, homes = time.perf_counter(), _files(paths, [report, clips])
    files = list(homes)
    notes, damaged, searched = list[str](), list[NotSearched](), list[Searched]()
    region = None if roi is None else Region.checked(roi, 1 << 20, 1 << 20)
    with ExitStack() as stack:
        table = csv and stack.enter_context(staged(csv.parent, [csv.name], force, files)) / csv.name
        page = report and stack.enter_context(staged(report, ["report.json", "report.html"], force, files))
        for number, path in enumerate(files):
            progress("Searching", number, len(files))
            try:
                with naming(path):
                    searched.append(activity_of(path, notes, progress, homes[path]).found_in(homes[path]))
            except LratError as error:
                if files == paths[:1]:
                    raise
                log.error("%s", explain(error))
                damaged.append({"file": str(path), "error": explain(error)})
        if (
            region
            and searched
            and not any(region.x < one.clip.width and region.y < one.clip.height for one in searched)
        ):
            Region.checked(roi, searched[0].clip.width, searched[0].clip.height)
        if period != Period() and (undated := sum(one.recorded is None for one in searched)):
            notes.append(f"{undated} of the files have no date: no date finds them, and they start at 00:00.")
            log.warning(notes[-1])
        events = events_in(searched, region, min_size, min_duration, period)
        result: Found = {
            "events": [event.as_json() for event in events],
            "files": len(searched),
            "duration": sum(one.duration for one in searched),
            "damaged": damaged,
            "failed": len(damaged),
            "notes": notes,
            "seconds": 0.0,
        }
        if clips:
            from .event_clips import write_clips

            for row, name in zip(
                result["events"], write_clips(clips, events, force, files, progress), strict=True
            ):
                row["clip"] = name
        if table:
            write_event_table(table, result["events"])
        result["seconds"] = time.perf_counter() - began
        if report and page:
            from .event_report import write_events

            result["report"] = str(report / "report.html")
            write_events(page, "Events", result, events, searched, progress, region=region)
    return result


def _files(paths: list[Path], outputs: list[Path | None]) -> dict[Path, Path]:
    """The .lrat files of each tree, and its videos that have none beside them, each with the path given."""
    found: dict[str, tuple[Path, Path]] = {}
    avoid = tuple(os.path.join(os.path.abspath(path), "") for path in outputs if path)
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist; check the path.")
        own = list(
            files_under(
                given, lambda name: name.endswith(".lrat") or name.rpartition(".")[2] in CLIP_SUFFIXES
            )
        )
        names = {str(path)[:-5] for path in own if path.name.lower().endswith(".lrat")}
        for path in own or [given]:
            is_copy = path.suffix.lower() != ".lrat" and names & {str(path), str(path.with_suffix(""))}
            if path == given or not (
                is_copy or is_init(path) or (avoid and os.path.abspath(path).startswith(avoid))
            ):
                found.setdefault(os.path.abspath(path), (path, given))
    return dict(found.values())


def activity_of(
    path: Path, notes: list[str], progress: Progress = silent, tree: Path | None = None
) -> Searched:
    if path.suffix.lower() == ".lrat" and (searched := Searched.indexed(Container(path))):
        return searched
    from ..base.planes import separated
    from ..jobs.footage import open_footage
    from ..media.source import Source
    from ..recorders.placing import Rules, place
    from ..scene.lookout import Lookout
    from ..scene.watcher import FOR_BOXES
    from ..tensor.threads import one_blas_thread

    source = open_footage(path, Selection())
    if isinstance(source, Source) and tree and tree != path:
        (source.placing,) = place([source.sighting(path.relative_to(tree).as_posix())], Rules())
    notes.append(f"{path} has no activity index, so it is searched by decoding, which is slow.")
    log.warning(notes[-1])
    lookout = Lookout(source.format, FOR_BOXES)
    with one_blas_thread():
        for number, frame in enumerate(source):
            deque(lookout.add(separated(frame.planes), frame.time, frame.duration), 0)
            progress(f"Decoding {path.name}", number, source.count_hint)
        return Searched.of(source, lookout.activity())
