"""The results of detect, search and synopsis. docs/search.md explains the keys."""

from typing import NotRequired, TypedDict, final


class BestFrame(TypedDict):
    file: str
    frame: int
    box: list[int]


class EventRow(TypedDict):
    file: str
    first_frame: int
    last_file: str
    last_frame: int
    start: float
    end: float
    time: str | None
    camera: str
    box: list[int]
    path: NotRequired[list[list[float]]]
    best: NotRequired[BestFrame]
    clip: NotRequired[str | None]


class NotSearched(TypedDict):
    file: str
    error: str


class Events(TypedDict):
    events: list[EventRow]
    notes: list[str]
    seconds: float
    report: NotRequired[str]


@final
class Found(Events):
    by_objects: bool
    files: int
    duration: float
    damaged: list[NotSearched]
    failed: int


@final
class Detected(Events):
    input: str
    frames: int
    width: int
    height: int
    masks: str | None


class ShownRow(EventRow):
    shown_at: float


class Synopsis(TypedDict):
    output: str | None
    duration: float
    objects: list[ShownRow]
    overlap: float
    files: int
    footage: float
    damaged: list[NotSearched]
    failed: int
    notes: list[str]
    seconds: float
