"""Events as a table, a caption and a CSV file."""

from pathlib import Path

from .results.events import Detected, EventRow, Found
from .tables import Table, duration_text, moment_text, write_csv

_BOX = ["x", "y", "width", "height"]
_COLUMNS = ["file", "first_frame", "last_file", "last_frame", "start", "end", "time", *_BOX, "clip", "camera"]


def _when(event: EventRow) -> str:
    return moment_text(event["time"]) or f"{event['start']:.1f} s"


def event_caption(number: int, event: EventRow) -> str:
    return f"{number}. {_when(event)}, for {event['end'] - event['start']:.1f} s, in {event['file']}"


def events_table(result: Found | Detected) -> Table:
    events = result["events"]
    rows = [
        [
            event["file"]
            + ("" if event["last_file"] == event["file"] else f" to {Path(event['last_file']).name}"),
            event["camera"],
            _when(event),
            f"{event['end'] - event['start']:.1f} s",
            f"{event['first_frame']}-{event['last_frame']}",
            ",".join(map(str, event["box"])),
        ]
        for event in events
    ]
    title = {0: "No events", 1: "1 event"}.get(len(events), f"{len(events)} events")
    remarks = []
    if "files" in result:
        title += f" in {duration_text(result['duration'])} of footage"
        remarks = [f"Not searched: {row['error']}" for row in result["damaged"]]
    return Table(
        title, ["File", "Camera", "When", "Lasts", "Frames", "Box (X,Y,W,H)"] if rows else [], rows, remarks
    )


def write_event_table(path: Path, events: list[EventRow]) -> None:
    write_csv(path, _COLUMNS, ({**event, **dict(zip(_BOX, event["box"], strict=True))} for event in events))
