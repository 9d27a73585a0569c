"""The synopsis that the page last asked for. It is made on a thread of its own, in a temporary folder."""

import tempfile
import threading
from concurrent.futures import CancelledError
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np

from ..base.clip import Region
from ..base.errors import InputError, explain
from ..base.workers import Workers
from .library import text
from .recording import Recording
from .searching import noting, objects_between, searchable

if TYPE_CHECKING:
    from ..finding.synopsis.groups import Turn

_STEP = 0.25
"""The page is told where an object is about this often, in seconds."""


class Order(NamedTuple):
    camera: str
    recordings: list[Recording]
    start: float
    end: float
    region: Region | None
    length: float | None


class State(TypedDict, total=False):
    """``places`` has, for each object, rows of: the second in the synopsis, the real time, and its box.

    A box is its corners, as shares of the picture.
    """

    progress: str
    error: str
    places: list[list[list[float]]]
    count: int
    overlap: float
    notes: list[str]


class _Job:
    def __init__(self, order: Order, workers: Workers) -> None:
        self.order, self._workers, self._is_unwanted = order, workers, False
        self._folder = tempfile.TemporaryDirectory(prefix="lrat-video-", ignore_cleanup_errors=True)
        self.path, self.state = Path(self._folder.name, "synopsis.mp4"), State(progress="Searching")
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        from ..finding.synopsis.making import make

        (camera, recordings, start, end, region, length), notes = self.order, list[str]()
        try:
            objects = objects_between(searchable(recordings, True, notes, camera), start, end, region, notes)
            made = make(self.path, objects, length, self._workers, noting(notes), self._tell)
            places, count = list(map(_places, made.turns)), len({turn.actor for turn in made.turns})
            self.state = State(places=places, count=count, overlap=made.overlap, notes=notes)
        except Exception as error:
            self.state = State(error=text(explain(error)))

    def _tell(self, label: str, done: int, total: int | None) -> None:
        if self._is_unwanted:
            raise CancelledError
        self.state = State(progress=f"{label}: {min(done / (total or 1), 1):.0%}")

    def end(self) -> None:
        self._is_unwanted = True
        self._thread.join()
        self._folder.cleanup()


def _places(turn: "Turn") -> list[list[float]]:
    event, timing, rows = turn.actor.event, turn.actor.timing, []
    shown, lasts = timing.seconds(turn.span.start), timing.seconds(len(turn.span))
    for part in event.parts:
        count = 2 + int((part.end - part.start) * timing.pace / _STEP)
        frames = np.linspace(part.stretch.first_frame, part.stretch.last_frame, count)
        since = part.seconds_at(frames) + (event.offset_of(part) - event.start)
        boxes = part.boxes_at(frames) / np.tile(part.searched.frame[2:], 2)
        at = float(turn.at / timing.rate) + (since - shown) * timing.pace
        rows.append(
            np.column_stack([at, since + (event.time or 0), boxes])[
                (since > shown - _STEP) & (since < shown + lasts + _STEP)
            ]
        )
    return np.vstack(rows).round(3).tolist()


class Synopses:
    def __init__(self, workers: Workers) -> None:
        self._workers, self._lock = workers, threading.Lock()
        self._job: _Job | None = None

    def state_of(self, order: Order) -> State:
        """Starts it, unless it is the last one. An error is told once, and then it may be tried again."""
        with self._lock:
            if not self._job or self._job.order != order:
                self._end()
                self._job = _Job(order, self._workers)
            if "error" in (state := self._job.state):
                self._end()
            return state

    def path_of(self, order: Order) -> Path:
        job = self._job
        if not job or job.order[:1] + job.order[2:] != order[:1] + order[2:] or not job.state.get("places"):
            raise InputError("That synopsis is not there any more; ask for it again.")
        return job.path

    def stop(self) -> None:
        """One that is being made is given up."""
        with self._lock:
            if self._job and "progress" in self._job.state:
                self._end()

    def close(self) -> None:
        with self._lock:
            self._end()

    def _end(self) -> None:
        if self._job:
            self._job.end()
        self._job = None
