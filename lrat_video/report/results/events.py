"""The results of detect, search and synopsis, which ``finding/`` builds and ``--json`` prints.

An event is a stretch of time in which something moves. An object is one moving thing, followed from when it
appears until it leaves. A synopsis is a short video that shows the objects of different times together.

In every result, ``notes`` has the run's warnings and ``seconds`` the time that it took. The keys are public;
see also docs/search.md.
"""

from typing import NotRequired, TypedDict, final


class BestFrame(TypedDict):
    """The frame in which an object shows largest, if possible whole and alone. ``box`` is X, Y, W, H."""

    file: str
    frame: int
    box: list[int]


class EventRow(TypedDict):
    """One event, or one object. It may go on through several files.

    If detect was given a part of its input, the frames, seconds and box are still those of the whole input.

    Attributes:
        file, first_frame: Where it starts.
        last_file, last_frame: Where it ends. That frame is included.
        start, end: Seconds from the start of ``file``.
        time: Its start in ISO 8601, with the camera's offset, or None if the file has no date.
        box: X, Y, W, H around all of it, in pixels.
        path: For an object, points of [seconds since it appeared, X, Y] for its centre. There are about two a
            second, or fewer if it stays long.
        best: For an object, where it is seen best.
        clip: With --clips, the path of its MP4, or None if that could not be made.
    """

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
    """A file that could not be searched or shown, and why."""

    file: str
    error: str


class EventsResult(TypedDict):
    """What the results of search and detect share. ``report`` is the path of the HTML page, if any."""

    events: list[EventRow]
    notes: list[str]
    seconds: float
    report: NotRequired[str]


@final
class SearchResult(EventsResult):
    """The result of search.

    Attributes:
        by_objects: Whether the rows in ``events`` are objects.
        files, duration: How many files were searched without an error, and their seconds of footage.
        damaged: The files that could not be searched, whether for damage or for another error.
        failed: How many those are.
    """

    by_objects: bool
    files: int
    duration: float
    damaged: list[SearchFailure]
    failed: int


@final
class DetectResult(EventsResult):
    """The result of detect on one clip. ``masks`` is where the masks were written, if anywhere."""

    input: str
    frames: int
    width: int
    height: int
    masks: str | None


class SynopsisObjectRow(EventRow):
    """An object in a synopsis. ``shown_at`` is the second of the video at which it first appears."""

    shown_at: float


class SynopsisResult(TypedDict):
    """The result of synopsis.

    Attributes:
        output: The MP4's path, or None if there was no object to show.
        duration: The MP4's length, in seconds.
        overlap: The share of the objects' pixels that objects of other times cover, from 0 to 1.
        files, footage: How many files were searched, and their seconds of footage.
        damaged: The errors in searching or decoding files. One file may have several.
        failed: How many files had such an error.
    """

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
