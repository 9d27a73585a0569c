"""Turn the results of compress and info into tables, for one .lrat file or for a tree of them.

``cli/codec.py`` prints the tables, and ``results/files.py`` explains the keys that they are made from. This
module also writes the CSV and JSON files of a compressed tree. Other commands borrow its ``ranges_text``,
``is_larger_than_input`` and ``COARSE_SCENE_CAVEAT``.

A file codes its picture in layers: the still scene as low-rank terms, and moving objects as H.264. Some
frames may instead be the camera's own packets, which are exact. A coarse scene (``--scene coarse``) leaves
out noise and fine motion. A *cell* is 16x16 pixels, and the *floor* is the PSNR of the worst cell of any
frame. In a coarse scene, the floor is measured on the means of 4x4 pixels.

The key ``kept`` lists the originals that are safe to delete.
"""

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
from .tables import (
    Table,
    count_text,
    duration_text,
    frames_text,
    ratio_text,
    size_text,
    timestamp_text,
    write_csv,
)

# This is shown with results that have a coarse scene, so that nobody takes it to hold all of the recording.
COARSE_SCENE_CAVEAT = (
    "A coarse scene keeps objects, clocks and a sharp still, "
    "but not noise or the fine motion of leaves, water, or anything large that stirs in one place throughout."
)
# The user is warned of a smeared passer-by if the worst cell is more than this many dB below the mean.
_SMEAR_GAP_DB = 10.0
# For that warning, the cell must also be below this PSNR, in dB.
_SMEAR_PSNR = 27.0
# The columns of the CSV file that compress writes for a tree.
_CSV_COLUMNS = [
    "input", "output", "status", "frames", "width", "height", "input_bytes", "raw_bytes", "bytes",
    "psnr", "worst_frame_psnr", "max_error", "motion_bytes", "seconds", "error", "notes",
    "object_psnr", "worst_cell_psnr", "sound_bytes", "recorded", "scene", "camera_bytes", "camera",
]  # fmt: skip


def file_table(name: str, facts: FileFacts) -> Table:
    """Return the table of one file's size, quality and contents, which compress and info both add to."""
    picture = f"{facts['width']}x{facts['height']} {'grey' if facts['gray'] else 'colour'}"
    title = f"{name}: {picture}, {frames_text(facts['frames'])}, {facts['duration']:.1f} s"
    rows = [*_size_rows(facts), *_quality_rows(facts), *_layer_rows(facts), *_recording_rows(facts)]
    remarks = [COARSE_SCENE_CAVEAT] if has_coarse_frames(facts) else []
    return Table(title, header=[], rows=rows, remarks=remarks)


def _size_rows(facts: FileFacts) -> list[list[str]]:
    """Return the rows that give a file's size, and compare it with the raw frames and with the input."""
    size = facts["bytes"]
    raw_bytes = facts["raw_bytes"]
    input_bytes = facts["input_bytes"]
    return [
        ["Size", f"{size_text(size)} ({size:,} bytes)"],
        ["Against the raw frames", f"{ratio_text(size, raw_bytes)} than {size_text(raw_bytes)}"],
        ["Against the input", f"{ratio_text(size, max(input_bytes, 1))} than {size_text(input_bytes)}"],
    ]


def _quality_rows(facts: FileFacts) -> list[list[str]]:
    """Return the rows of PSNR and error. A file of format 1, or of only the camera's packets, gets fewer."""
    # The encoder of a coarse scene measures whole frames only now and then.
    sampled = ", sampled" if has_coarse_frames(facts) else ""
    rows = [
        [f"PSNR{sampled}", f"{facts['psnr']:.2f} dB" if facts["max_error"] or sampled else "luma is exact"],
        [f"Worst frame{sampled}", f"{facts['worst_frame_psnr']:.2f} dB (frame {facts['worst_frame']})"],
    ]
    if facts["worst_cell"] and _camera_share(facts) != 1:
        object_psnr = "none" if facts["object_psnr"] is None else f"{facts['object_psnr']:.2f} dB"
        rows.append(["Moving things", object_psnr])
        position = "frame {frame}, at {x},{y}".format(**facts["worst_cell"])
        floor_label = "Floor reached, in 4x4 means" if facts["scene"] == "coarse" else "Floor reached"
        rows.append([floor_label, f"{facts['worst_cell_psnr']:.2f} dB ({position})"])
    if facts["ignored"]:
        regions = [",".join(map(str, region)) for region in facts["ignored"]]
        rows.append(["Kept only to the floor", "; ".join(regions)])
    rows.append([f"Largest luma error{sampled}", f"{facts['max_error']}"])
    return rows


def _layer_rows(facts: FileFacts) -> list[list[str]]:
    """Return the rows that give the size of the scene, of the objects, and of any other layer in use."""
    layers = facts["layers"]

    def size_and_share(layer: str) -> str:
        return f"{size_text(layers[layer]['bytes'])}, {layers[layer]['area']:.0%}"

    scene_label = "Scene (coarse, low rank)" if facts["scene"] == "coarse" else "Scene (low rank)"
    rows = [
        [scene_label, f"{size_and_share('low_rank')} of the picture"],
        ["Objects (H.264)", f"{size_and_share('motion')} of the picture"],
    ]
    if layers["camera"]["bytes"]:
        rows.append(["The camera's own packets", f"{size_and_share('camera')} of the frames"])
    if layers["corrections"]["bytes"]:
        rows.append(["Residuals and corrections", size_text(layers["corrections"]["bytes"])])
    for kind in ("sound", "subtitles"):
        if layers[kind]["bytes"]:
            codecs = ", ".join(track["codec"] for track in facts["tracks"] if track["kind"] == kind)
            rows.append([kind.capitalize(), f"{size_text(layers[kind]['bytes'])} ({codecs})"])
    return rows


def _recording_rows(facts: FileFacts) -> list[list[str]]:
    """Return the rows about the source that apply: its camera and date, title, parts, aspect and range."""
    rows = []
    if facts["recorded"]:
        zone = f", in {facts['zone']}" if facts["zone"] else ""
        rows.append(["Camera", facts["camera"] + zone])
        rows.append(["Recorded", f"{facts['recorded']} (from its {facts['recorded_from']})"])
    if facts["title"]:
        rows.append(["Title", facts["title"]])
    segments = facts["segments"]
    if len(segments) > 1:
        rows.append(["Joined from", f"{len(segments)} segments, from {segments[0]['name']}"])
    if facts["pixel_aspect"] != [1, 1]:
        rows.append(["Pixel aspect", "{}:{}".format(*facts["pixel_aspect"])])
    if facts["value_range"]:
        rows.append(["Source values shown as 0 to 255", "{:g} to {:g}".format(*facts["value_range"])])
    return rows


def compress_table(result: CompressResult) -> Table:
    """Return the table of compress for one clip, with advice where the result may disappoint."""
    table = file_table(result["output"], result)
    table.rows.append(["Time", f"{result['seconds']:.1f} s"])

    if _camera_share(result) == 1:
        advice = " --scene coarse may make it smaller." if result["scene"] == "full" else ""
        table.remarks.append(f"All frames are the camera's own packets, and so are exact.{advice}")
    elif result["larger_than_input"]:
        table.remarks.append(
            "The result is LARGER than the input. Keep the input, or ask for a lower --psnr."
        )
    worst_cell = result["worst_cell"]
    if worst_cell and _may_be_smeared(result):
        table.remarks.append(
            "One cell is far below the mean: a passer-by may be smeared. Look at it with export "
            f"--start {worst_cell['frame']} --frames 1 --against ORIGINAL; --floor keeps more."
        )
    if _is_mostly_sound(result):
        table.remarks.append("The sound takes more than the pictures; --no-audio leaves it out.")
    if not result["whole_input"]:
        table.remarks.append("Part of the input was selected, but it is compared with the whole input file.")
    return table


def compress_tree_table(result: CompressTreeResult) -> Table:
    """Return the table of compress for many clips: a row for each, and one of totals."""
    header = ["Clip", "Status", "Frames", "Input", "Output", "Saving", "PSNR", "Floor"]
    rows = []
    for file in result["files"]:
        if "error" in file:
            rows.append([file["input"], "FAILED", "", "", "", "", "", ""])
        else:
            status = f"{file['status']} *" if file["notes"] else file["status"]
            floor = f"{file['worst_cell_psnr']:.2f}" if file["worst_cell"] else ""
            rows.append([file["input"], status, *_size_columns(file), f"{file['psnr']:.2f}", floor])
    rows.append(["Total", "", *_size_columns(result), "", ""])

    title = "{done} compressed, {skipped} already done, {failed} failed".format(**result)
    return Table(title, header, rows, _compress_tree_remarks(result))


def _size_columns(result: CompressResult | CompressTreeResult) -> list[str]:
    """Return the columns Frames, Input, Output and Saving, for one clip or for the total."""
    saving = ratio_text(result["bytes"], result["input_bytes"]) if result["bytes"] else ""
    return [f"{result['frames']}", size_text(result["input_bytes"]), size_text(result["bytes"]), saving]


def _compress_tree_remarks(result: CompressTreeResult) -> list[str]:
    """Return the warnings and advice that go under the table of many clips."""
    compressed = [file for file in result["files"] if "error" not in file]
    remarks = []
    if result["too_recent"]:
        remarks.append(f"{len(result['too_recent'])} too recent for --older-than, and left alone.")
    if count := sum(map(_is_mostly_sound, compressed)):
        remarks.append(f"In {count}, the sound takes more than the pictures; --no-audio leaves it out.")
    if any(file["notes"] for file in compressed):
        remarks.append("* With a warning, as for damage; read its notes before deleting the input.")
    if count := sum(map(is_larger_than_input, compressed)):
        remarks.append(f"{count} came out LARGER than the input; keep those inputs, or lower --psnr.")
    if any(map(has_coarse_frames, compressed)):
        remarks.append(COARSE_SCENE_CAVEAT)
    remarks.append(f"Tables: {', '.join(result['tables'])}")
    return remarks


def write_tree_csv_and_json(stem: Path, result: CompressTreeResult) -> None:
    """Write the result of compress for many clips as STEM.json, and as STEM.csv with a row for each."""
    stem.with_suffix(".json").write_text(json.dumps(result, indent=2, allow_nan=False) + "\n", "utf-8")
    write_csv(stem.with_suffix(".csv"), _CSV_COLUMNS, map(_csv_row, result["files"]))


def _csv_row(file: CompressResult | CompressFailure) -> dict[str, object]:
    """Return a clip's result with its layers' sizes and its notes as columns of their own."""
    if "error" in file:
        return dict(file)
    layer_sizes = {f"{name}_bytes": file["layers"][name]["bytes"] for name in ("motion", "sound", "camera")}
    return {**file, **layer_sizes, "notes": " ".join(file["notes"])}


def info_table(result: InfoResult) -> Table:
    """Return the table of info for one file, with what --verify and --against found as its remarks."""
    table = file_table(result["file"], result)
    table.rows.append(["Chunks", f"{result['chunks']}"])
    table.rows.append(["Format version", f"{result['format_version']}"])
    table.remarks.extend(f"Warning when it was made: {note}" for note in result["notes"])
    if "failed" not in result:  # It was not verified.
        return table

    table.remarks.extend(f"Damaged: {fault}." for fault in result["faults"])
    if result["damaged_frames"]:
        table.remarks.append(f"Damaged frames: {ranges_text(result['damaged_frames'])}.")
    if result["end_lost"]:
        table.remarks.append(f"Any frames from {result['frames']} on are lost.")
    is_damaged = result["faults"] or result["damaged_frames"]
    table.remarks.append("decompress --salvage recovers the rest." if is_damaged else "Verified: no damage.")
    table.remarks.extend(result.get("differences", []))
    table.remarks.extend(_safe_to_delete_lines(result))
    return table


def info_tree_table(result: InfoTreeResult) -> Table:
    """Return the table of info for a tree, with a row for each file."""
    header = ["File", "Camera", "Recorded", "Lasts", "Size", "PSNR", "Floor", ""]
    rows = []
    for file in result["files"]:
        if "error" in file:
            rows.append([file["file"], "", "", "", "", "", "", "UNREADABLE"])
            continue
        rows.append(
            [
                file["file"],
                file["camera"],
                timestamp_text(file["recorded"]),
                duration_text(file["duration"]),
                size_text(file["bytes"]),
                f"{file['psnr']:.1f}",
                f"{file['worst_cell_psnr']:.1f}" if file["worst_cell"] else "",
                _verdict_text(file),
            ]
        )

    title = (
        f"{count_text(len(rows), 'file')}, {duration_text(result['duration'])}, {size_text(result['bytes'])}"
    )
    remarks = difference_lines(result) + coarse_caveat_lines(result) + _safe_to_delete_lines(result)
    return Table(title, header, rows, remarks)


def _verdict_text(file: InfoResult) -> str:
    """Return one word for what --verify and --against found, or "" if the file was not verified.

    "DIFFERS" means that an original must stay, or that another file is in its place. A file whose originals
    were not found is "whole".
    """
    if file.get("faults") or file.get("damaged_frames"):
        return "DAMAGED"
    if "faults" not in file:
        return ""
    return "DIFFERS" if file.get("failed") else "whole"


def difference_lines(result: InfoResult | InfoTreeResult) -> list[str]:
    """Return the sentences in which ``info --against`` says why originals are not safe to delete."""
    return [line for file in _readable_files(result) for line in file.get("differences", [])]


def coarse_caveat_lines(result: InfoResult | InfoTreeResult) -> list[str]:
    """Return the caveat about coarse scenes if any of the files has one, and otherwise no line."""
    return [COARSE_SCENE_CAVEAT] if any(map(has_coarse_frames, _readable_files(result))) else []


def _safe_to_delete_lines(result: InfoResult | InfoTreeResult) -> list[str]:
    """Return a line that counts the originals that are safe to delete, if --against was given."""
    if "kept" not in result:
        return []
    hint = " --print0 lists them." if result["kept"] else ""
    return [f"Originals that are safe to delete: {len(result['kept'])}.{hint}"]


def _readable_files(result: InfoResult | InfoTreeResult) -> list[InfoResult]:
    """Return the results of a tree's files that could be read, or the one result of a single file."""
    if "files" in result:
        return [file for file in result["files"] if "error" not in file]
    return [result]


def ranges_text(ranges: list[list[int]]) -> str:
    """Return pairs of a first and a last frame as text, such as "0-99, 250"."""
    return ", ".join(f"{first}-{last}" if last > first else f"{first}" for first, last in ranges)


def has_coarse_frames(facts: FileFacts) -> bool:
    """Whether any frame of a file is coded as a coarse scene, and is not the camera's own packets."""
    return facts["scene"] == "coarse" and _camera_share(facts) < 1


def is_larger_than_input(result: CompressResult) -> bool:
    """Whether coding made a file larger than its input.

    A file of nothing but the camera's own packets does not count: it only gained a header and an index.
    """
    return result["larger_than_input"] and _camera_share(result) < 1


def _camera_share(facts: FileFacts) -> float:
    """Return the share of a file's frames that are the camera's own packets, from 0 to 1."""
    return facts["layers"]["camera"]["area"]


def _is_mostly_sound(facts: FileFacts) -> bool:
    """Whether the sound takes more than half of a file's bytes."""
    return 2 * facts["layers"]["sound"]["bytes"] > facts["bytes"]


def _may_be_smeared(facts: FileFacts) -> bool:
    """Whether a full scene's worst cell is so bad that a passer-by may be smeared there."""
    floor = facts["worst_cell_psnr"]
    if floor is None or facts["scene"] != "full":
        return False
    return floor < min(facts["psnr"] - _SMEAR_GAP_DB, _SMEAR_PSNR)
