"""The ``search`` command: list the events in .lrat files or other videos, without decoding if possible.

``compress`` stores an *activity index* in each file, which says where objects were in each frame.
``searchable_clips.py`` opens those indexes, or makes one by decoding where there is none, and ``finder.py``
finds the events in them. This module runs both and writes the outputs: a CSV table, an HTML report, and an
MP4 of each event. The last two read the footage itself. ``search`` is the Python function, and the command
line calls ``run_search``.
"""

import time
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..base.files import as_path, staged_outputs
from ..base.progress import Progress, no_progress
from ..report.event_tables import write_events_csv
from ..report.results.events import SearchResult
from .finder import find_events
from .query import PathArgument, Query, RegionArgument, parse_paths, parse_period
from .searchable_clips import ClipCollection, list_search_inputs


def search(
    paths: PathArgument | Iterable[PathArgument],
    *,
    roi: RegionArgument | None = None,
    ignore: Iterable[RegionArgument] = (),
    camera: str | None = None,
    since: Any = None,
    until: Any = None,
    min_size: float = 0,
    min_duration: float = 0,
    objects: bool = False,
    csv: PathArgument | None = None,
    report: PathArgument | None = None,
    clips: PathArgument | None = None,
    force: bool = False,
) -> SearchResult:
    """Find when something was there. Returns what ``lrat-video search --json`` prints.

    Args:
        paths: .lrat files or trees of them. Other videos are decoded, which is slow.
        ignore: Regions in which objects do not count.
        since, until: ``--from`` and ``--to``: text, a datetime, date or time, or seconds into each file.
        min_size: Leave out objects that are never this many pixels wide or high.
        min_duration: Leave out events shorter than this many seconds.
        objects: Give an event for each object, with its path.

    The other arguments are the command's flags of the same names. A file that cannot be searched is listed
    under ``damaged``, but its error is raised if that file is all that was named.
    """
    query = Query.from_arguments(roi, ignore, camera, parse_period(since, until), min_size, min_duration)
    csv_path = None if csv is None else as_path("csv", csv)
    report_folder = None if report is None else as_path("report", report)
    clips_folder = None if clips is None else as_path("clips", clips)
    return run_search(
        parse_paths(paths),
        query,
        objects=bool(objects),
        csv=csv_path,
        report=report_folder,
        clips=clips_folder,
        force=force,
    )


def run_search(
    paths: list[Path],
    query: Query,
    objects: bool,
    csv: Path | None,
    report: Path | None,
    clips: Path | None,
    force: bool,
    progress: Progress = no_progress,
) -> SearchResult:
    """Search, and write the outputs that are asked for.

    The arguments are those of ``search``, already checked. ``objects`` overrides ``query.by_objects``.
    """
    started = time.perf_counter()
    inputs = list_search_inputs(paths, [report, clips])
    # No output may replace one of these.
    input_files = [Path(file.name) for file in inputs] if csv or report or clips else []

    with ExitStack() as stack:
        # These are staged first, so that a name which is taken is refused before the work starts.
        staged_csv = None
        staged_report = None
        if csv:
            staged_csv = (
                stack.enter_context(staged_outputs(csv.parent, [csv.name], force, input_files)) / csv.name
            )
        if report:
            staged_report = stack.enter_context(
                staged_outputs(report, ["report.json", "report.html"], force, input_files)
            )

        collection = ClipCollection(inputs, query, progress)
        events = find_events(
            collection.clips, query._replace(by_objects=objects), collection.record_error_or_raise, progress
        )
        searched = collection.undamaged_clips()
        result: SearchResult = {
            "events": [event.as_json() for event in events],
            "by_objects": objects,
            "files": len(searched),
            "duration": sum(searchable.duration for searchable in searched),
            "damaged": collection.damaged,
            "failed": len(collection.damaged),
            "notes": collection.notes,
            "seconds": 0.0,
        }

        if clips:
            from .event_clips import write_event_clips

            clip_paths = write_event_clips(clips, events, force, input_files, progress)
            for row, clip_path in zip(result["events"], clip_paths, strict=True):
                row["clip"] = clip_path
        if staged_csv:
            write_events_csv(staged_csv, result["events"], objects)
        result["seconds"] = time.perf_counter() - started

        if report and staged_report:
            from .event_report import write_event_report

            result["report"] = str(report / "report.html")
            title = "Objects" if objects else "Events"
            write_event_report(
                staged_report, title, result, events, searched, progress, region=query.track_filter.region
            )
    return result
