"""Events as a table, a caption and a CSV file."""

from pathlib import Path

from .results.events import DetectResult, EventRow, SearchResult, SynopsisResult
from .tables import Table, count_text, duration_text, timestamp_text, write_csv

_BOX = ["x", "y", "width", "height"]
_COLUMNS = ["file", "first_frame", "last_file", "last_frame", "start", "end", "time", *_BOX, "clip", "camera"]


def _when(event: EventRow) -> str:
    return timestamp_text(event["time"]) or f"{event['start']:.1f} s"


def event_caption(number: int, event: EventRow) -> str:
    return f"{number}. {_when(event)}, for {event['end'] - event['start']:.1f} s, in {event['file']}"


def _way(event: EventRow) -> str:
    (_, x, y), (_, u, v) = event["path"][0], event["path"][-1]
    return f"{x},{y} to {u},{v}"


def events_table(result: SearchResult | DetectResult) -> Table:
    events, by_objects = result["events"], result.get("by_objects")
    rows = [
        [
            event["file"]
            + ("" if event["last_file"] == event["file"] else f" to {Path(event['last_file']).name}"),
            event["camera"],
            _when(event),
            f"{event['end'] - event['start']:.1f} s",
            f"{event['first_frame']}-{event['last_frame']}",
            _way(event) if by_objects else ",".join(map(str, event["box"])),
        ]
        for event in events
    ]
    noun, remarks = "object" if by_objects else "event", []
    title = count_text(len(events), noun) if events else f"No {noun}s"
    if "files" in result:
        title += f" in {duration_text(result['duration'])} of footage"
        remarks = [f"Not searched: {row['error']}" for row in result["damaged"]]
    header = ["File", "Camera", "When", "Lasts", "Frames", "Path (X,Y)" if by_objects else "Box (X,Y,W,H)"]
    return Table(title, header if rows else [], rows, remarks)


def write_events_csv(path: Path, events: list[EventRow], by_objects: bool) -> None:
    def cells(event: EventRow) -> dict[str, object]:
        points = " ".join(f"{x},{y}" for _, x, y in event.get("path", ()))
        return {**event, **dict(zip(_BOX, event["box"], strict=True)), "path": points}

    write_csv(path, _COLUMNS + ["path"] * by_objects, map(cells, events))


def synopsis_text(result: SynopsisResult) -> list[str]:
    footage, count = duration_text(result["footage"]), len(result["objects"])
    lost = [f"Not shown: {row['error']}" for row in result["damaged"]]
    if not result["output"]:
        return [f"No objects in {footage} of footage, so no video was written.", *lost]
    return [
        f"{result['output']}: {count_text(count, 'object')} from {footage} of footage, "
        f"in {duration_text(result['duration'])}.",
        f"{result['overlap']:.1%} of the objects' pixels are covered by others.",
        *lost,
    ]
