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


class SearchFailure(TypedDict):
    file: str
    error: str


class EventsResult(TypedDict):
    events: list[EventRow]
    notes: list[str]
    seconds: float
    report: NotRequired[str]


@final
class SearchResult(EventsResult):
    by_objects: bool
    files: int
    duration: float
    damaged: list[SearchFailure]
    failed: int


@final
class DetectResult(EventsResult):
    input: str
    frames: int
    width: int
    height: int
    masks: str | None


class SynopsisObjectRow(EventRow):
    shown_at: float


class SynopsisResult(TypedDict):
    output: str | None
    duration: float
    objects: list[SynopsisObjectRow]
    overlap: float
    files: int
    footage: float
    damaged: list[SearchFailure]
    failed: int
    notes: list[str]
    seconds: float
