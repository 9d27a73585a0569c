"""Turn the result of ``archive`` into the table and the lines that ``cli/archive.py`` prints at the end.

A *recording*, or *original*, is one of the recorder's files. It is *listed* if the run found it safe to
delete, and the result's key ``kept`` then has its path. Otherwise its row has a ``reason`` why it must stay.
A dry run lists none. ``results/files.py`` explains the other keys.
"""

import datetime as dt
from collections import defaultdict

from ..base.errors import first_and_more
from .file_tables import COARSE_SCENE_CAVEAT
from .results.files import ArchiveResult, RecordingRow
from .tables import Table, count_text, size_text, timestamp_text


def cameras_table(result: ArchiveResult) -> Table:
    """Return a table with a row for each camera: its files, their times, and how many are new and listed.

    A file is new if this run stored it, or would. A dry run has no column for those that are listed.
    """
    recordings_by_camera = defaultdict(list)
    for recording in result["recordings"]:
        recordings_by_camera[recording["camera"]].append(recording)

    header = ["Camera", "Files", "First", "Last", "Times from", "New"]
    if not result["dry_run"]:
        header.append("Listed")
    rows = [
        _camera_row(camera, recordings_by_camera[camera], result["dry_run"])
        for camera in sorted(recordings_by_camera)
    ]
    return Table(f"Found {count_text(len(result['recordings']), 'recording')}.", header, rows, remarks=[])


def _camera_row(camera: str, recordings: list[RecordingRow], is_dry_run: bool) -> list[str]:
    """Return one camera's row of ``cameras_table``."""
    starts = [recording["start"] for recording in recordings if recording["start"]]
    starts.sort(key=dt.datetime.fromisoformat)  # As text they would not sort, since their offsets may differ.
    first = timestamp_text(starts[0]) if starts else ""
    last = timestamp_text(starts[-1]) if starts else ""
    time_sources = {recording["start_from"] for recording in recordings if recording["start_from"]}
    new_count = sum(recording["status"] in ("done", "planned") for recording in recordings)

    row = [camera, f"{len(recordings):,}", first, last, ", ".join(sorted(time_sources)), f"{new_count:,}"]
    if not is_dry_run:
        listed_count = sum(recording["reason"] is None for recording in recordings)
        row.append(f"{listed_count:,}")
    return row


def dry_run_lines(result: ArchiveResult) -> list[str]:
    """Return the lines that end a dry run: the files that would be written, and what would be left out."""
    inputs_by_output = defaultdict(list)
    for recording in result["recordings"]:
        if recording["status"] == "planned":
            inputs_by_output[recording["output"]].append(recording["input"])

    lines = [f"{output} would hold {first_and_more(inputs)}" for output, inputs in inputs_by_output.items()]
    lines += _not_listed_lines(result)
    recording_count = count_text(sum(map(len, inputs_by_output.values())), "recording")
    file_count = count_text(len(inputs_by_output), "file")
    lines.append(
        f"Would store {recording_count} ({size_text(result['input_bytes'])}) in {file_count}. "
        f"Stored already: {result['skipped']:,}. Nothing was written."
    )
    return lines


def archive_run_lines(result: ArchiveResult) -> list[str]:
    """Return the lines that end a real run: what is not listed, what was stored and what may be deleted."""
    lines = [*_not_listed_lines(result), _stored_line(result)]
    if result["larger"]:
        larger = first_and_more(result["larger"])
        lines.append(f"LARGER than the originals: {larger}. For such cameras, ask for a lower --psnr.")
    if result["scene"] == "coarse" and result["kept"]:
        lines.append(f"{COARSE_SCENE_CAVEAT} For those, use --scene full and a new archive.")
    lines.append(_safe_to_delete_line(result))
    return lines


def _stored_line(result: ArchiveResult) -> str:
    """Return the line that says how much this run stored, and how much space that saves."""
    if not result["done"]:
        return "Nothing new was stored."

    bytes_before = result["input_bytes"]
    bytes_after = result["bytes"]
    text = f"Stored {count_text(result['done'], 'recording')} in {count_text(len(result['files']), 'file')}: "
    text += f"{size_text(bytes_before)} became {size_text(bytes_after)}"
    if bytes_after > bytes_before:
        return f"{text}, which saves nothing."
    return f"{text} ({bytes_after / bytes_before:.1%}), which saves {size_text(bytes_before - bytes_after)}."


def _safe_to_delete_line(result: ArchiveResult) -> str:
    """Return the line that counts the listed originals, and says where their paths are to be had."""
    text = (
        f"Safe to delete: {count_text(len(result['kept']), 'original')}, {size_text(result['kept_bytes'])}."
    )
    if not result["kept"]:
        return text
    if result["deleted"]:
        is_all = len(result["deleted"]) == len(result["kept"])
        return f"{text} {'All' if is_all else format(len(result['deleted']), ',')} were deleted."
    if result["list"]:
        return f"{text} They are listed in {result['list']}."
    return f"{text} --delete deletes them, and --list FILE writes their paths."


def _not_listed_lines(result: ArchiveResult) -> list[str]:
    """Return lines that name the files in the recorder's folder that are not safe to delete, and say why."""
    # Recordings with these statuses are summed up, here or by the caller, and get no line each.
    summed_up = ("too_recent", "planned", "skipped") if result["dry_run"] else ("too_recent",)
    lines = []
    for recording in result["recordings"]:
        if recording["reason"] and recording["status"] not in summed_up:
            lines.append(f"Not listed: {_prefix_with_name(recording['input'], recording['reason'])}")

    recent = [recording["input"] for recording in result["recordings"] if recording["status"] == "too_recent"]
    if recent:
        lines.append(f"Too recent for --older-than, and left alone: {first_and_more(recent)}.")
    if result["passed_over"]:
        lines.append(f"Not recordings, and left alone: {first_and_more(result['passed_over'])}.")
    return lines


def _prefix_with_name(name: str, reason: str) -> str:
    """Return the reason with the file's name before it, unless it starts with that already."""
    return reason if reason.startswith(name) else f"{name}: {reason}"
