"""The tables about .lrat files: one file's savings, its contents, and an archive's."""

import json
from pathlib import Path

from .results.files import (
    CompressFailure,
    CompressResult,
    CompressTreeResult,
    FileFacts,
    InfoResult,
    InfoTreeResult,
)
from .tables import Table, duration_text, frames_text, ratio_text, size_text, timestamp_text, write_csv

_COLUMNS = ["input", "output", "status", "frames", "width", "height", "input_bytes", "raw_bytes", "bytes"]
_COLUMNS += ["psnr", "worst_frame_psnr", "max_error", "motion_bytes", "seconds", "error", "notes"]
_COLUMNS += ["object_psnr", "worst_cell_psnr", "sound_bytes", "recorded", "scene", "camera_bytes", "camera"]
COARSE_SCENE_CAVEAT = (
    "A coarse scene keeps objects, clocks and a sharp still, "
    "but not noise or the fine motion of leaves, water, or anything large that stirs in one place throughout."
)
_SMEAR_GAP, _SMEAR_PSNR = 10.0, 27.0


def ranges_text(ranges: list[list[int]]) -> str:
    return ", ".join(f"{first}-{last}" if last > first else f"{first}" for first, last in ranges)


def has_coarse_frames(facts: FileFacts) -> bool:
    """Whether any of its frames are."""
    return facts["scene"] == "coarse" and facts["layers"]["camera"]["area"] < 1


def _promise_rows(facts: FileFacts) -> list[list[str]]:
    if not facts["worst_cell"] or facts["layers"]["camera"]["area"] == 1:
        return []
    moving = "none" if facts["object_psnr"] is None else f"{facts['object_psnr']:.2f} dB"
    place = "frame {frame}, at {x},{y}".format(**facts["worst_cell"])
    floor = "Floor reached, in 4x4 means" if facts["scene"] == "coarse" else "Floor reached"
    return [["Moving things", moving], [floor, f"{facts['worst_cell_psnr']:.2f} dB ({place})"]]


def file_table(name: str, facts: FileFacts) -> Table:
    size, layers = facts["bytes"], facts["layers"]
    low_rank, motion = (
        f"{size_text(layers[key]['bytes'])}, {layers[key]['area']:.0%} of the picture"
        for key in ("low_rank", "motion")
    )
    rows = [
        ["Size", f"{size_text(size)} ({size:,} bytes)"],
        [
            "Against the raw frames",
            f"{ratio_text(size, facts['raw_bytes'])} than {size_text(facts['raw_bytes'])}",
        ],
        [
            "Against the input",
            f"{ratio_text(size, max(facts['input_bytes'], 1))} than {size_text(facts['input_bytes'])}",
        ],
        ["PSNR", f"{facts['psnr']:.2f} dB" if facts["max_error"] else "luma is exact"],
        ["Worst frame", f"{facts['worst_frame_psnr']:.2f} dB (frame {facts['worst_frame']})"],
        *_promise_rows(facts),
        ["Largest luma error", f"{facts['max_error']}"],
        ["Scene (coarse, low rank)" if facts["scene"] == "coarse" else "Scene (low rank)", low_rank],
        ["Objects (H.264)", motion],
    ]
    if (camera := layers["camera"])["bytes"]:
        rows.append(
            ["The camera's own packets", f"{size_text(camera['bytes'])}, {camera['area']:.0%} of the frames"]
        )
    if layers["corrections"]["bytes"]:
        rows.append(["Mends and corrections", size_text(layers["corrections"]["bytes"])])
    for kind in ("sound", "subtitles"):
        if layers[kind]["bytes"]:
            codecs = ", ".join(track["codec"] for track in facts["tracks"] if track["kind"] == kind)
            rows.append([kind.capitalize(), f"{size_text(layers[kind]['bytes'])} ({codecs})"])
    if facts["recorded"]:
        rows.append(["Camera", facts["camera"] + (f", in {facts['zone']}" if facts["zone"] else "")])
        rows.append(["Recorded", f"{facts['recorded']} (from its {facts['recorded_from']})"])
    if facts["title"]:
        rows.append(["Title", facts["title"]])
    if len(facts["segments"]) > 1:
        rows.append(
            ["Joined from", f"{len(facts['segments'])} segments, from {facts['segments'][0]['name']}"]
        )
    if facts["pixel_aspect"] != [1, 1]:
        rows.append(["Pixel aspect", "{}:{}".format(*facts["pixel_aspect"])])
    if facts["value_range"]:
        rows.append(["Source values shown as 0 to 255", "{:g} to {:g}".format(*facts["value_range"])])
    title = f"{name}: {facts['width']}x{facts['height']} {'grey' if facts['gray'] else 'colour'}, "
    return Table(
        f"{title}{frames_text(facts['frames'])}, {facts['duration']:.1f} s",
        [],
        rows,
        [COARSE_SCENE_CAVEAT] * has_coarse_frames(facts),
    )


def is_larger_than_input(row: CompressResult) -> bool:
    """By more than the header and index that the camera's own packets are given."""
    return row["larger_than_input"] and row["layers"]["camera"]["area"] < 1


def _is_mostly_sound(row: FileFacts) -> bool:
    return 2 * row["layers"]["sound"]["bytes"] > row["bytes"]


def compress_table(result: CompressResult) -> Table:
    table = file_table(result["output"], result)
    table.rows.append(["Time", f"{result['seconds']:.1f} s"])
    if result["layers"]["camera"]["area"] == 1:
        advice = " --scene coarse may make it smaller." if result["scene"] == "full" else ""
        table.remarks.append(f"All frames are the camera's own packets, and so are exact.{advice}")
    elif result["larger_than_input"]:
        table.remarks.append(
            "The result is LARGER than the input. Keep the input, or ask for a lower --psnr."
        )
    cell, floor = result["worst_cell"], result["worst_cell_psnr"]
    if (
        cell
        and floor is not None
        and result["scene"] == "full"
        and floor < min(result["psnr"] - _SMEAR_GAP, _SMEAR_PSNR)
    ):
        table.remarks.append(
            "One cell is far below the mean: a passer-by may be smeared. Look at it with export "
            f"--start {cell['frame']} --frames 1 --against ORIGINAL; --floor keeps more."
        )
    if _is_mostly_sound(result):
        table.remarks.append("The sound takes more than the pictures; --no-audio leaves it out.")
    if not result["whole_input"]:
        table.remarks.append("Part of the input was selected, but it is compared with the whole input file.")
    return table


def info_table(result: InfoResult) -> Table:
    table = file_table(result["file"], result)
    table.rows.extend([["Chunks", f"{result['chunks']}"], ["Format version", f"{result['format_version']}"]])
    table.remarks.extend(f"Warning when it was made: {note}" for note in result["notes"])
    if "failed" not in result:
        return table
    table.remarks.extend(f"Damaged: {fault}." for fault in result["faults"])
    if result["damaged_frames"]:
        table.remarks.append(f"Damaged frames: {ranges_text(result['damaged_frames'])}.")
    if result["end_lost"]:
        table.remarks.append(f"Any frames from {result['frames']} on are lost.")
    is_damaged = result["faults"] or result["damaged_frames"]
    table.remarks.append("decompress --salvage recovers the rest." if is_damaged else "Verified: no damage.")
    table.remarks.extend([*result.get("differences", []), *_kept(result)])
    return table


def compress_tree_table(result: CompressTreeResult) -> Table:
    def sizes(row: CompressResult | CompressTreeResult) -> list[str]:
        ratio = ratio_text(row["bytes"], row["input_bytes"]) if row["bytes"] else ""
        return [f"{row['frames']}", size_text(row["input_bytes"]), size_text(row["bytes"]), ratio]

    rows = [
        [row["input"], "FAILED", *[""] * 6]
        if "error" in row
        else [
            row["input"],
            row["status"] + " *" * bool(row["notes"]),
            *sizes(row),
            f"{row['psnr']:.2f}",
            f"{row['worst_cell_psnr']:.2f}" if row["worst_cell"] else "",
        ]
        for row in result["files"]
    ]
    good = [row for row in result["files"] if "error" not in row]
    header = ["Clip", "Status", "Frames", "Input", "Output", "Saving", "PSNR", "Floor"]
    remarks = [f"Tables: {', '.join(result['tables'])}"]
    remarks[:0] = [COARSE_SCENE_CAVEAT] * any(map(has_coarse_frames, good))
    if larger := sum(map(is_larger_than_input, good)):
        remarks.insert(0, f"{larger} came out LARGER than the input; keep those inputs, or lower --psnr.")
    if any(row["notes"] for row in good):
        remarks.insert(0, "* With a warning, as for damage; read its notes before deleting the input.")
    if loud := sum(map(_is_mostly_sound, good)):
        remarks.insert(0, f"In {loud}, the sound takes more than the pictures; --no-audio leaves it out.")
    if result["too_recent"]:
        remarks.insert(0, f"{len(result['too_recent'])} too recent for --older-than, and left alone.")
    title = "{done} compressed, {skipped} already done, {failed} failed".format(**result)
    return Table(title, header, [*rows, ["Total", "", *sizes(result), "", ""]], remarks)


def write_tree_csv_and_json(stem: Path, result: CompressTreeResult) -> None:
    """Write an archive's result as STEM.csv and STEM.json."""

    def cells(row: CompressResult | CompressFailure) -> dict[str, object]:
        if "error" in row:
            return dict(row)
        sizes = {f"{name}_bytes": row["layers"][name]["bytes"] for name in ("motion", "sound", "camera")}
        return {**row, **sizes, "notes": " ".join(row["notes"])}

    stem.with_suffix(".json").write_text(json.dumps(result, indent=2, allow_nan=False) + "\n", "utf-8")
    write_csv(stem.with_suffix(".csv"), _COLUMNS, map(cells, result["files"]))


def info_tree_table(result: InfoTreeResult) -> Table:
    """For ``info`` on a tree."""
    rows = []
    for row in result["files"]:
        if "error" in row:
            rows.append([row["file"], *[""] * 6, "UNREADABLE"])
            continue
        state = (
            "DAMAGED"
            if row.get("faults") or row.get("damaged_frames")
            else "whole"
            if "faults" in row
            else ""
        )
        state = "DIFFERS" if row.get("failed") and state == "whole" else state
        floor = f"{row['worst_cell_psnr']:.1f}" if row["worst_cell"] else ""
        when = timestamp_text(row["recorded"])
        rows.append(
            [
                row["file"],
                row["camera"],
                when,
                duration_text(row["duration"]),
                size_text(row["bytes"]),
                f"{row['psnr']:.1f}",
                floor,
                state,
            ]
        )
    title = f"{len(rows)} files, {duration_text(result['duration'])}, {size_text(result['bytes'])}"
    return Table(
        title,
        ["File", "Camera", "Recorded", "Lasts", "Size", "PSNR", "Floor", ""],
        rows,
        difference_lines(result) + coarse_caveat_lines(result) + _kept(result),
    )


def difference_lines(result: InfoResult | InfoTreeResult) -> list[str]:
    if "files" not in result:
        return result.get("differences", [])
    return [text for row in result["files"] if "error" not in row for text in difference_lines(row)]


def coarse_caveat_lines(result: InfoResult | InfoTreeResult) -> list[str]:
    rows = [row for row in result["files"] if "error" not in row] if "files" in result else [result]
    return [COARSE_SCENE_CAVEAT] * any(map(has_coarse_frames, rows))


def _kept(result: InfoResult | InfoTreeResult) -> list[str]:
    if "kept" not in result:
        return []
    return [
        f"Originals that are wholly kept: {len(result['kept'])}."
        + " --print0 lists them." * bool(result["kept"])
    ]
