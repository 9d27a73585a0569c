"""Turn the results of search, detect and synopsis into tables, captions, CSV files and lines of text.

``cli/finding.py`` prints the tables and lines, and ``finding/`` writes the CSV files and HTML pages. A row is
an event, which is a stretch of time in which something moves. With ``search --objects`` it is one moving
object, with its path through the picture. ``results/events.py`` explains the keys.
"""

from pathlib import Path

from .results.events import DetectResult, EventRow, SearchResult, SynopsisResult
from .tables import Table, count_text, duration_text, timestamp_text, write_csv

# The CSV columns over which a row's box is spread.
_BOX_COLUMNS = ["x", "y", "width", "height"]
# The columns of the CSV file. For objects, "path" comes after them.
_CSV_COLUMNS = [
    "file", "first_frame", "last_file", "last_frame", "start", "end", "time", *_BOX_COLUMNS, "clip", "camera",
]  # fmt: skip


def events_table(result: SearchResult | DetectResult) -> Table:
    """Return a table with a row for each event or object. For search, remarks name the failures."""
    events = result["events"]
    by_objects = result.get("by_objects")
    header = ["File", "Camera", "When", "Lasts", "Frames", "Path (X,Y)" if by_objects else "Box (X,Y,W,H)"]
    rows = [
        [
            _files_text(event),
            event["camera"],
            _start_text(event),
            f"{event['end'] - event['start']:.1f} s",
            f"{event['first_frame']}-{event['last_frame']}",
            _path_text(event) if by_objects else ",".join(map(str, event["box"])),
        ]
        for event in events
    ]

    noun = "object" if by_objects else "event"
    title = count_text(len(events), noun) if events else f"No {noun}s"
    remarks: list[str] = []
    if "files" in result:  # It is the result of search.
        title += f" in {duration_text(result['duration'])} of footage"
        remarks = [f"Not searched: {failure['error']}" for failure in result["damaged"]]
    return Table(title, header if rows else [], rows, remarks)


def event_caption(number: int, event: EventRow) -> str:
    """Return the caption of an event's picture: its number, its start, its length and its file."""
    return f"{number}. {_start_text(event)}, for {event['end'] - event['start']:.1f} s, in {event['file']}"


def write_events_csv(path: Path, events: list[EventRow], by_objects: bool) -> None:
    """Write a CSV file with a row for each event, or with ``by_objects`` for each object and its path."""
    columns = [*_CSV_COLUMNS, "path"] if by_objects else _CSV_COLUMNS
    write_csv(path, columns, map(_csv_row, events))


def synopsis_text(result: SynopsisResult) -> list[str]:
    """Return the lines that say what a synopsis video holds, and which files it could not show."""
    footage = duration_text(result["footage"])
    failures = [f"Not shown: {failure['error']}" for failure in result["damaged"]]
    if not result["output"]:
        return [f"No objects in {footage} of footage, so no video was written.", *failures]

    objects = count_text(len(result["objects"]), "object")
    return [
        f"{result['output']}: {objects} from {footage} of footage, in {duration_text(result['duration'])}.",
        f"{result['overlap']:.1%} of the objects' pixels are covered by others.",
        *failures,
    ]


def _files_text(event: EventRow) -> str:
    """Return the path of an event's file, or "PATH to NAME" if it ends in another file."""
    if event["last_file"] == event["file"]:
        return event["file"]
    return f"{event['file']} to {Path(event['last_file']).name}"


def _start_text(event: EventRow) -> str:
    """Return an event's date and time, or its seconds into the file if that has no date."""
    return timestamp_text(event["time"]) or f"{event['start']:.1f} s"


def _path_text(event: EventRow) -> str:
    """Return where an object was first seen and last seen, as "X,Y to X,Y"."""
    _, first_x, first_y = event["path"][0]
    _, last_x, last_y = event["path"][-1]
    return f"{first_x},{first_y} to {last_x},{last_y}"


def _csv_row(event: EventRow) -> dict[str, object]:
    """Return an event with its box as four cells, and its path as one cell of "X,Y X,Y ..."."""
    box_cells = dict(zip(_BOX_COLUMNS, event["box"], strict=True))
    points = " ".join(f"{x},{y}" for _, x, y in event.get("path", ()))
    return {**event, **box_cells, "path": points}
