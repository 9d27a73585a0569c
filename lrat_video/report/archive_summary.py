"""What ``archive`` prints at the end."""

import datetime as dt
from collections import defaultdict

from ..base.errors import first_and_more
from .file_tables import COARSE_SCENE_CAVEAT
from .results.files import ArchiveResult, RecordingRow
from .tables import Table, count_text, size_text, timestamp_text


def _camera_row(camera: str, rows: list[RecordingRow], is_dry: bool) -> list[str]:
    starts = sorted((row["start"] for row in rows if row["start"]), key=dt.datetime.fromisoformat) or [""]
    first, last = timestamp_text(starts[0]), timestamp_text(starts[-1])
    sources = ", ".join(sorted({row["start_from"] for row in rows if row["start_from"]}))
    new = sum(row["status"] in ("done", "planned") for row in rows)
    listed = [] if is_dry else [f"{sum(row['reason'] is None for row in rows):,}"]
    return [camera, f"{len(rows):,}", first, last, sources, f"{new:,}", *listed]


def cameras_table(result: ArchiveResult) -> Table:
    cameras = defaultdict(list)
    for row in result["recordings"]:
        cameras[row["camera"]].append(row)
    header = [
        "Camera",
        "Files",
        "First",
        "Last",
        "Times from",
        "New",
        *([] if result["dry_run"] else ["Listed"]),
    ]
    rows = [_camera_row(camera, cameras[camera], result["dry_run"]) for camera in sorted(cameras)]
    return Table(f"Found {count_text(len(result['recordings']), 'recording')}.", header, rows, [])


def dry_run_lines(result: ArchiveResult) -> list[str]:
    """For ``--dry-run``."""
    files = defaultdict(list)
    for row in result["recordings"]:
        if row["status"] == "planned":
            files[row["output"]].append(row["input"])
    lines = [f"{output} would hold {first_and_more(inputs)}" for output, inputs in files.items()]
    count = count_text(sum(map(len, files.values())), "recording")
    total = f"Would store {count} ({size_text(result['input_bytes'])}) in {count_text(len(files), 'file')}."
    return [*lines, *_others(result), f"{total} Stored already: {result['skipped']:,}. Nothing was written."]


def archive_run_lines(result: ArchiveResult) -> list[str]:
    lines = [*_others(result), _stored(result)]
    if result["larger"]:
        larger = first_and_more(result["larger"])
        lines.append(f"LARGER than the originals: {larger}. For such cameras, ask for a lower --psnr.")
    lines += [f"{COARSE_SCENE_CAVEAT} For those, use --scene full and a new archive."] * (
        result["scene"] == "coarse" and bool(result["kept"])
    )
    safe = (
        f"Safe to delete: {count_text(len(result['kept']), 'original')}, {size_text(result['kept_bytes'])}."
    )
    where = f" They are listed in {result['list']}." if result["list"] else " --list FILE writes their paths."
    return [*lines, safe + (where if result["kept"] else "")]


def _stored(result: ArchiveResult) -> str:
    if not result["done"]:
        return "Nothing new was stored."
    before, after = result["input_bytes"], result["bytes"]
    text = f"Stored {count_text(result['done'], 'recording')} in {count_text(len(result['files']), 'file')}: "
    text += f"{size_text(before)} became {size_text(after)}"
    if after > before:
        return f"{text}, which saves nothing."
    return f"{text} ({after / before:.1%}), which saves {size_text(before - after)}."


def _others(result: ArchiveResult) -> list[str]:
    """Why each other original is not listed."""
    quiet = ("too_recent", "planned", "skipped") if result["dry_run"] else ("too_recent",)
    rows = [row for row in result["recordings"] if row["reason"] and row["status"] not in quiet]
    lines = [f"Not listed: {_with_its_name(row['input'], row['reason'] or '')}" for row in rows]
    if recent := [row["input"] for row in result["recordings"] if row["status"] == "too_recent"]:
        lines.append(f"Too recent for --older-than, and left alone: {first_and_more(recent)}.")
    if result["passed_over"]:
        lines.append(f"Not recordings, and left alone: {first_and_more(result['passed_over'])}.")
    return lines


def _with_its_name(name: str, reason: str) -> str:
    return reason if reason.startswith(name) else f"{name}: {reason}"
