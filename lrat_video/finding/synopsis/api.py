"""The ``synopsis`` command: one short video in which objects of different times cross the scene together.

This module checks the arguments, finds the objects as ``search --objects`` does, has ``pipeline.py`` make the
video, and builds the JSON. ``synopsis`` is the Python function, and the command line calls ``run_synopsis``.
"""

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

# The shortest --length that is accepted, in seconds.
_MIN_LENGTH = 1.0
# A --length of this many seconds or more is refused, and so is infinity.
_MAX_LENGTH = 1e9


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
        output: The MP4. It is not written if no object is found, or none can be decoded.
        length: The most that it may last, as seconds or text such as "2m", even if objects then overlap.

    The other arguments are those of ``search``. An object that outlasts ``length``, or its camera's share of
    that, is cut into parts, which may be shown at the same time.
    """
    query = Query.from_arguments(roi, ignore, camera, parse_period(since, until), min_size, min_duration)
    return run_synopsis(parse_paths(paths), query, as_path("output", output), length, force)


def run_synopsis(
    paths: list[Path], query: Query, output: Path, length: Any, force: bool, progress: Progress = no_progress
) -> SynopsisResult:
    """Find the objects that match a query, and write their synopsis. See ``synopsis``."""
    started = time.perf_counter()
    max_seconds = _parse_length(length)
    if output.suffix.lower() != ".mp4":
        raise OutputError(
            f"A synopsis cannot be written as {output.name or output}; give a name that ends in .mp4."
        )

    # Even ``force`` may not overwrite a file under the input paths, unless that file is an earlier synopsis.
    inputs = list_search_inputs(paths, outputs=[])
    is_among_inputs = any(output.resolve().is_relative_to(path.resolve()) for path in paths)
    if is_among_inputs and output.is_file() and not is_synopsis_video(output):
        raise OutputError(f"{output} is among the footage; choose another output name.")
    input_files = [Path(file.name) for file in inputs] if output.exists() else []

    with staged_outputs(output.parent, [output.name], force, input_files) as stage, Workers() as workers:
        collection = ClipCollection(inputs, query, progress)
        objects = find_events(
            collection.clips, query._replace(by_objects=True), collection.record_error_or_raise, progress
        )
        searched = collection.undamaged_clips()
        schedule = make_synopsis(
            stage / output.name, objects, max_seconds, workers, collection.record_error, progress
        )

    if not objects:
        collection.notes.append("No objects were found, so no video was written.")
    part_counts = Counter(scheduled.tube for scheduled in schedule.scheduled_tubes)
    split_count = sum(count > 1 for count in part_counts.values())
    if split_count:
        has_several_cameras = len({event.first_clip.camera for event in objects}) > 1
        limit = "their camera's share of --length" if has_several_cameras else "--length"
        collection.add_note(f"{split_count} of the objects outlast {limit}, and are shown in parts.")
    return {
        "output": str(output) if schedule.scheduled_tubes else None,
        "duration": round(schedule.duration, 3),
        "objects": _object_rows(schedule),
        "overlap": round(schedule.overlap, 4),
        "files": len(searched),
        "footage": sum(searchable.duration for searchable in searched),
        "damaged": collection.damaged,
        "failed": len({row["file"] for row in collection.damaged}),
        "notes": collection.notes,
        "seconds": time.perf_counter() - started,
    }


def _parse_length(length: Any) -> float | None:
    """Return ``--length`` in seconds. It may be a number, text such as "2m", or None for no limit."""
    try:
        seconds = parse_duration(length) if isinstance(length, str) else length
    except ValueError:
        seconds = 0  # This is refused below.
    if seconds is None:
        return None
    if not (isinstance(seconds, Real) and _MIN_LENGTH <= float(seconds) < _MAX_LENGTH):
        raise InputError(f"The length is {length!r}; give a second or more, such as 45s or 2m.")
    return float(seconds)


def _object_rows(schedule: SynopsisSchedule) -> list[SynopsisObjectRow]:
    """Return a JSON row for each object shown. If it was cut into parts, ``shown_at`` is the first's."""
    return [
        {**scheduled.tube.event.as_json(), "shown_at": round(float(scheduled.start / schedule.rate), 3)}
        for scheduled in schedule.scheduled_tubes
        if scheduled.span.start == 0
    ]
