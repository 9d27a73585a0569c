"""The results of detect and search. docs/search.md explains the keys."""

from typing import NotRequired, TypedDict, final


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
