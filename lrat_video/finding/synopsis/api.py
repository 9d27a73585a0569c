"""The command and the function."""

import time
from collections import Counter
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

from ...base.errors import InputError, OutputError
from ...base.files import as_path, staged_outputs
from ...base.progress import Progress, no_progress
from ...base.times import parse_duration
from ...base.workers import Workers
from ...media.synopsis_tag import is_synopsis_video
from ...report.results.events import SynopsisObjectRow, SynopsisResult
from ..finder import find_events
from ..query import PathArgument, Query, RegionArgument, parse_paths, parse_period
from ..searchable_clips import ClipCollection, list_search_inputs
from .pipeline import SynopsisSchedule, make_synopsis

_SHORTEST = 1.0


def synopsis(
    paths: PathArgument | Iterable[PathArgument],
    output: PathArgument,
    *,
    roi: RegionArgument | None = None,
    ignore: Iterable[RegionArgument] = (),
    camera: str | None = None,
    since: Any = None,
    until: Any = None,
    min_size: float = 0,
    min_duration: float = 0,
    length: float | str | None = None,
    force: bool = False,
) -> SynopsisResult:
    """Make one short video of all that passed. Returns what ``lrat-video synopsis --json`` prints.

    Args:
        output: The MP4. It is not written if there are no objects.
        length: The most that it may last, as seconds or text such as "2m", even if objects then overlap.

    The other arguments are those of ``search``.
    """
    query = Query.from_arguments(roi, ignore, camera, parse_period(since, until), min_size, min_duration)
    return run_synopsis(parse_paths(paths), query, as_path("output", output), length, force)


def run_synopsis(
    paths: list[Path], query: Query, output: Path, length: Any, force: bool, progress: Progress = no_progress
) -> SynopsisResult:
    began, seconds = time.perf_counter(), _seconds(length)
    if output.suffix.lower() != ".mp4":
        raise OutputError(
            f"A synopsis cannot be written as {output.name or output}; give a name that ends in .mp4."
        )
    listed = list_search_inputs(paths, [])
    is_in_a_tree = any(output.resolve().is_relative_to(path.resolve()) for path in paths)
    if is_in_a_tree and output.is_file() and not is_synopsis_video(output):
        raise OutputError(f"{output} is among the footage; choose another output name.")
    inputs = [Path(one.name) for one in listed] if output.exists() else []
    with staged_outputs(output.parent, [output.name], force, inputs) as stage, Workers() as workers:
        gathered = ClipCollection(listed, query, progress)
        objects = find_events(
            gathered.clips, query._replace(by_objects=True), gathered.record_error_or_raise, progress
        )
        searched = gathered.undamaged_clips()
        made = make_synopsis(stage / output.name, objects, seconds, workers, gathered.record_error, progress)
    if not objects:
        gathered.notes.append("No objects were found, so no video was written.")
    if cut := sum(count > 1 for count in Counter(turn.tube for turn in made.scheduled_tubes).values()):
        is_shared = len({one.first_clip.camera for one in objects}) > 1
        share = "their camera's share of --length" if is_shared else "--length"
        gathered.add_note(f"{cut} of the objects outlast {share}, and are shown in parts.")
    return {
        "output": str(output) if made.scheduled_tubes else None,
        "duration": round(made.duration, 3),
        "objects": _rows(made),
        "overlap": round(made.overlap, 4),
        "files": len(searched),
        "footage": sum(one.duration for one in searched),
        "damaged": gathered.damaged,
        "failed": len({row["file"] for row in gathered.damaged}),
        "notes": gathered.notes,
        "seconds": time.perf_counter() - began,
    }


def _seconds(length: Any) -> float | None:
    try:
        seconds = parse_duration(length) if isinstance(length, str) else length
    except ValueError:
        seconds = 0
    if not (seconds is None or (isinstance(seconds, Real) and _SHORTEST <= float(seconds) < 1e9)):
        raise InputError(f"The length is {length!r}; give a second or more, such as 45s or 2m.")
    return None if seconds is None else float(seconds)


def _rows(made: SynopsisSchedule) -> list[SynopsisObjectRow]:
    return [
        {**turn.tube.event.as_json(), "shown_at": round(float(turn.start / made.rate), 3)}
        for turn in made.scheduled_tubes
        if turn.span.start == 0
    ]
