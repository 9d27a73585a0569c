"""``search``: the events in .lrat files, from their activity indexes alone."""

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

    The other arguments are the command's flags of the same names.
    """
    query = Query.from_arguments(roi, ignore, camera, parse_period(since, until), min_size, min_duration)
    table, page, folder = (
        None if path is None else as_path(name, path)
        for name, path in (("csv", csv), ("report", report), ("clips", clips))
    )
    return run_search(parse_paths(paths), query, bool(objects), table, page, folder, force)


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
    began, listed = time.perf_counter(), list_search_inputs(paths, [report, clips])
    files = [Path(one.name) for one in listed] if csv or report or clips else []
    with ExitStack() as stack:
        table = csv and stack.enter_context(staged_outputs(csv.parent, [csv.name], force, files)) / csv.name
        page = report and stack.enter_context(
            staged_outputs(report, ["report.json", "report.html"], force, files)
        )
        gathered = ClipCollection(listed, query, progress)
        events = find_events(
            gathered.clips, query._replace(by_objects=objects), gathered.record_error_or_raise, progress
        )
        searched = gathered.undamaged_clips()
        result: SearchResult = {
            "events": [event.as_json() for event in events],
            "by_objects": objects,
            "files": len(searched),
            "duration": sum(one.duration for one in searched),
            "damaged": gathered.damaged,
            "failed": len(gathered.damaged),
            "notes": gathered.notes,
            "seconds": 0.0,
        }
        if clips:
            from .event_clips import write_event_clips

            names = write_event_clips(clips, events, force, files, progress)
            for row, name in zip(result["events"], names, strict=True):
                row["clip"] = name
        if table:
            write_events_csv(table, result["events"], objects)
        result["seconds"] = time.perf_counter() - began
        if report and page:
            from .event_report import write_event_report

            result["report"] = str(report / "report.html")
            title = "Objects" if objects else "Events"
            write_event_report(
                page, title, result, events, searched, progress, region=query.track_filter.region
            )
    return result
