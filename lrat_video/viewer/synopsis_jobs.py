"""Make synopses in the background for the viewer, and keep the last few.

A synopsis is a short video in which objects of different times move through the scene together. It is made
by ``finding/synopsis/``. Each job here does that on a thread of its own, into a temporary folder. Through
the routes of ``app.py``, the page starts a job, polls its state, and then fetches its video.
"""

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
from .timeline import collect_errors_in, objects_between, to_searchable_clips

if TYPE_CHECKING:
    from ..finding.synopsis.scheduling import ScheduledTube

# The positions that the page gets for an object are about this many seconds of the synopsis apart.
_POSITION_INTERVAL = 0.25
# The most jobs, running or finished, that are kept. Each may have a video in the temporary folder.
_MAX_JOBS = 3


class SynopsisRequest(NamedTuple):
    """What to make a synopsis of.

    Attributes:
        recordings: The camera's recordings (.lrat files) between the two times.
        start, end: The times between which objects are taken, in seconds since 1970.
        region: If set, only the objects that entered it are shown.
        length: If set, the most seconds that the video may last.
    """

    camera: str
    recordings: list[ViewerRecording]
    start: float
    end: float
    region: Region | None
    length: float | None


class SynopsisJobState(TypedDict, total=False):
    """A job's state as the page gets it: ``progress``, or ``error``, or the other keys once it is finished.

    Attributes:
        progress: The step that is under way, and its percentage.
        error: Why the job failed.
        places: For each object, the rows of positions that ``_positions_of`` returns. With them, a click on
            an object plays the footage that it came from. An object whose stay is shown in several pieces
            has an entry for each piece.
        count: How many objects are shown.
        overlap: The share of the objects' pixels that others cover, from 0 to 1.
        notes: Messages about files that could not be used.
    """

    progress: str
    error: str
    places: list[list[list[float]]]
    count: int
    overlap: float
    notes: list[str]


class SynopsisJob:
    """One synopsis, whose thread starts on creation. Its video is at ``path`` once ``state`` has ``places``.

    If ``places`` is empty, there was no object to show, and there is no video.
    """

    def __init__(self, request: SynopsisRequest, workers: Workers) -> None:
        self.request = request
        self._workers = workers
        self._is_cancelled = False
        self._folder = tempfile.TemporaryDirectory(prefix="lrat-video-", ignore_cleanup_errors=True)
        self.path = Path(self._folder.name, "synopsis.mp4")
        self.state = SynopsisJobState(progress="Searching")
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def has_succeeded(self) -> bool:
        """Whether it has finished without an error. It may have found no objects, and so have no video."""
        return "places" in self.state

    def discard(self) -> None:
        """Cancel the job if it is still running, wait for its thread, and delete its video."""
        self._is_cancelled = True
        self._thread.join()
        self._folder.cleanup()

    def _run(self) -> None:
        """Find the objects and write the video. The outcome, good or bad, goes into ``state``."""
        from ..finding.synopsis.pipeline import make_synopsis

        request = self.request
        notes: list[str] = []
        try:
            # ``may_decode``: a recording that stores no index of its objects is decoded to find them.
            clips = to_searchable_clips(request.recordings, notes, may_decode=True, camera=request.camera)
            objects = objects_between(clips, request.start, request.end, request.region, notes)
            schedule = make_synopsis(
                self.path, objects, request.length, self._workers, collect_errors_in(notes), self._on_progress
            )
            self.state = SynopsisJobState(
                places=[_positions_of(scheduled) for scheduled in schedule.scheduled_tubes],
                count=len({scheduled.tube for scheduled in schedule.scheduled_tubes}),
                overlap=schedule.overlap,
                notes=notes,
            )
        except Exception as error:
            self.state = SynopsisJobState(error=escape_non_utf8(explain(error)))

    def _on_progress(self, label: str, done: int, total: int | None) -> None:
        """Put the progress into ``state``, or stop the job if it is cancelled.

        The search for objects reports no progress, so a cancelled job still finishes that.
        """
        if self._is_cancelled:
            raise CancelledError
        self.state = SynopsisJobState(progress=f"{label}: {min(done / (total or 1), 1):.0%}")


class SynopsisJobs:
    """The latest ``_MAX_JOBS`` jobs, known by their numbers.

    A new job displaces the least recently requested one, even if that is still running. A job is discarded
    under the lock, so every other call waits until the thread of that job has stopped.
    """

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._lock = threading.Lock()
        self._numbers = count(1)
        self._jobs: dict[int, SynopsisJob] = {}  # The least recently requested comes first.

    def start(self, request: SynopsisRequest) -> int:
        """Start a job and return its number, or return that of a kept job that succeeded for this request."""
        with self._lock:
            for number, job in self._jobs.items():
                if job.request == request and job.has_succeeded:
                    self._jobs[number] = self._jobs.pop(number)  # Move it to the end.
                    return number

            if len(self._jobs) >= _MAX_JOBS:
                oldest_number = next(iter(self._jobs))
                self._jobs.pop(oldest_number).discard()
            job = SynopsisJob(request, self._workers)
            number = next(self._numbers)
            self._jobs[number] = job
            return number

    def job(self, number: int) -> SynopsisJob:
        """Return the job of this number. Raise InputError if it is no longer kept."""
        with self._lock:
            job = self._jobs.get(number)
        if not job:
            raise InputError("That synopsis has made way for others; ask for it again.")
        return job

    def cancel_unfinished(self, number: int) -> None:
        """Discard a job that is running or has failed. One that has succeeded is kept."""
        with self._lock:
            if number in self._jobs and not self._jobs[number].has_succeeded:
                self._jobs.pop(number).discard()

    def close(self) -> None:
        """Discard every job, and so every temporary folder."""
        with self._lock:
            while self._jobs:
                _, job = self._jobs.popitem()
                job.discard()


def _positions_of(scheduled: "ScheduledTube") -> list[list[float]]:
    """Return where an object is, several times a second, while the synopsis shows it.

    A tube is one object's pictures over its whole stay, and ``scheduled`` places some or all of them in
    the synopsis. Each row of the result is [second of the synopsis, real time in seconds since 1970, left,
    top, right, bottom]. The edges are shares of the picture's width and height.
    """
    # The event is the object as the search found it. It comes ``event.start`` seconds into its first file,
    # and that moment is ``event.time`` in seconds since 1970.
    event = scheduled.tube.event
    timing = scheduled.tube.timing  # Its ``pace`` is seconds of the synopsis per real second.
    # The piece of the stay that is shown, in real seconds since the object came.
    shown_from = timing.to_seconds(scheduled.span.start)
    shown_until = shown_from + timing.to_seconds(len(scheduled.span))

    rows = []
    for part in event.parts:  # There is a part for each file that the object is in.
        sample_count = 2 + int((part.end - part.start) * timing.pace / _POSITION_INTERVAL)
        frames = np.linspace(part.interval.first_frame, part.interval.last_frame, sample_count)
        # All three are real seconds. ``offset_of`` is from the start of the first file to that of this one.
        since_file_start = part.seconds_at(frames)
        arrival_to_file_start = event.offset_of(part) - event.start
        since_arrival = since_file_start + arrival_to_file_start
        picture = part.searchable.frame_region  # The whole picture of the part's file.
        boxes = part.boxes_at(frames) / np.tile((picture.width, picture.height), 2)

        # ``scheduled.start`` is the frame of the synopsis at which the piece begins.
        synopsis_times = float(scheduled.start / timing.rate) + (since_arrival - shown_from) * timing.pace
        real_times = since_arrival + (event.time or 0)
        is_shown = since_arrival > shown_from - _POSITION_INTERVAL
        is_shown &= since_arrival < shown_until + _POSITION_INTERVAL
        rows.append(np.column_stack([synopsis_times, real_times, boxes])[is_shown])
    return np.vstack(rows).round(3).tolist()
