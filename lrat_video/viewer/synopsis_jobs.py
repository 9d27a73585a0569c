"""The synopses that pages last asked for. Each is made on a thread of its own, in a temporary folder."""

import tempfile
import threading
from concurrent.futures import CancelledError
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np

from ..base.clip import Region
from ..base.errors import InputError, explain
from ..base.workers import Workers
from .library import ViewerRecording, escape_non_utf8
from .timeline import collect_errors_in, objects_between, to_search_inputs

if TYPE_CHECKING:
    from ..finding.synopsis.scheduling import ScheduledTube

_STEP = 0.25
"""The page is told where an object is about this often, in seconds."""
_MOST_JOBS = 3


class SynopsisRequest(NamedTuple):
    camera: str
    recordings: list[ViewerRecording]
    start: float
    end: float
    region: Region | None
    length: float | None


class SynopsisJobState(TypedDict, total=False):
    """``places`` has, for each object, rows of: the second in the synopsis, the real time, and its box.

    A box is its corners, as shares of the picture.
    """

    progress: str
    error: str
    places: list[list[list[float]]]
    count: int
    overlap: float
    notes: list[str]


class _SynopsisJob:
    def __init__(self, order: SynopsisRequest, workers: Workers) -> None:
        self.order, self._workers, self._is_unwanted = order, workers, False
        self._folder = tempfile.TemporaryDirectory(prefix="lrat-video-", ignore_cleanup_errors=True)
        self.path, self.state = (
            Path(self._folder.name, "synopsis.mp4"),
            SynopsisJobState(progress="Searching"),
        )
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        from ..finding.synopsis.pipeline import make_synopsis

        (camera, recordings, start, end, region, length), notes = self.order, list[str]()
        try:
            objects = objects_between(
                to_search_inputs(recordings, True, notes, camera), start, end, region, notes
            )
            made = make_synopsis(
                self.path, objects, length, self._workers, collect_errors_in(notes), self._tell
            )
            places, actors = (
                list(map(_places, made.scheduled_tubes)),
                len({turn.tube for turn in made.scheduled_tubes}),
            )
            self.state = SynopsisJobState(places=places, count=actors, overlap=made.overlap, notes=notes)
        except Exception as error:
            self.state = SynopsisJobState(error=escape_non_utf8(explain(error)))

    def _tell(self, label: str, done: int, total: int | None) -> None:
        if self._is_unwanted:
            raise CancelledError
        self.state = SynopsisJobState(progress=f"{label}: {min(done / (total or 1), 1):.0%}")

    def end(self) -> None:
        self._is_unwanted = True
        self._thread.join()
        self._folder.cleanup()


def _places(turn: "ScheduledTube") -> list[list[float]]:
    event, timing, rows = turn.tube.event, turn.tube.timing, []
    shown, lasts = timing.to_seconds(turn.span.start), timing.to_seconds(len(turn.span))
    for part in event.parts:
        steps = 2 + int((part.end - part.start) * timing.pace / _STEP)
        frames = np.linspace(part.interval.first_frame, part.interval.last_frame, steps)
        since = part.seconds_at(frames) + (event.offset_of(part) - event.start)
        boxes = part.boxes_at(frames) / np.tile(part.searchable.frame_region[2:], 2)
        at = float(turn.start / timing.rate) + (since - shown) * timing.pace
        rows.append(
            np.column_stack([at, since + (event.time or 0), boxes])[
                (since > shown - _STEP) & (since < shown + lasts + _STEP)
            ]
        )
    return np.vstack(rows).round(3).tolist()


class SynopsisJobs:
    """A job is known by its number. The one asked for longest ago makes way for a new one."""

    def __init__(self, workers: Workers) -> None:
        self._workers, self._lock, self._numbers = workers, threading.Lock(), count(1)
        self._jobs: dict[int, _SynopsisJob] = {}

    def start(self, order: SynopsisRequest) -> int:
        """Unless the same has been made, of the same files."""
        with self._lock:
            for number, job in self._jobs.items():
                if job.order == order and "places" in job.state:
                    self._jobs[number] = self._jobs.pop(number)
                    return number
            if len(self._jobs) >= _MOST_JOBS:
                self._jobs.pop(next(iter(self._jobs))).end()
            self._jobs[number := next(self._numbers)] = _SynopsisJob(order, self._workers)
            return number

    def job(self, number: int) -> _SynopsisJob:
        with self._lock:
            job = self._jobs.get(number)
        if not job:
            raise InputError("That synopsis has made way for others; ask for it again.")
        return job

    def cancel_unfinished(self, number: int) -> None:
        """One that is finished is kept."""
        with self._lock:
            if number in self._jobs and "places" not in self._jobs[number].state:
                self._jobs.pop(number).end()

    def close(self) -> None:
        with self._lock:
            while self._jobs:
                self._jobs.popitem()[1].end()
