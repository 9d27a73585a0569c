"""The tables about .lrat files: one file's savings, its contents, and an archive's."""

import csv
import json
from pathlib import Path

from .tables import Result, Table, frames_text, ratio_text, size_text

_COLUMNS = ["input", "output", "status", "frames", "width", "height", "input_bytes", "raw_bytes", "bytes"]
_COLUMNS += ["psnr", "worst_frame_psnr", "max_error", "motion_bytes", "seconds", "error", "notes"]
_COLUMNS += ["object_psnr", "worst_cell_psnr"]
_SMEAR_GAP, _SMEAR_PSNR = 10.0, 27.0


def ranges_text(ranges: list[list[int]]) -> str:
    return ", ".join(f"{first}-{last}" if last > first else f"{first}" for first, last in ranges)


def _promise_rows(facts: Result) -> list[list[str]]:
    if not facts["worst_cell"]:
        return []
    moving = "none" if facts["object_psnr"] is None else f"{facts['object_psnr']:.2f} dB"
    place = "frame {frame}, at {x},{y}".format(**facts["worst_cell"])
    return [["Moving things", moving], ["Floor reached", f"{facts['worst_cell_psnr']:.2f} dB ({place})"]]


def file_table(name: str, facts: Result) -> Table:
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
        ["Scene (low rank)", low_rank],
        ["Objects (H.264)", motion],
    ]
    if layers["corrections"]["bytes"]:
        rows.append(["Mends and corrections", size_text(layers["corrections"]["bytes"])])
    if facts["pixel_aspect"] != [1, 1]:
        rows.append(["Pixel aspect", "{}:{}".format(*facts["pixel_aspect"])])
    if facts["value_range"]:
        rows.append(["Source values shown as 0 to 255", "{:g} to {:g}".format(*facts["value_range"])])
    title = f"{name}: {facts['width']}x{facts['height']} {'grey' if facts['gray'] else 'colour'}, "
    return Table(f"{title}{frames_text(facts['frames'])}, {facts['duration']:.1f} s", [], rows, [])


def savings_table(result: Result) -> Table:
    table = file_table(result["output"], result)
    table.rows.append(["Time", f"{result['seconds']:.1f} s"])
    if result["larger_than_input"]:
        table.remarks.append(
            "The result is LARGER than the input. Keep the input, or ask for a lower --psnr."
        )
    if result["worst_cell_psnr"] < min(result["psnr"] - _SMEAR_GAP, _SMEAR_PSNR):
        table.remarks.append(
            "One cell is far below the mean: a passer-by may be smeared. Look at it with export "
            f"--start {result['worst_cell']['frame']} --frames 1 --against ORIGINAL; --floor keeps more."
        )
    if not result["whole_input"]:
        table.remarks.append("Part of the input was selected, but it is compared with the whole input file.")
    return table


def info_table(result: Result) -> Table:
    table = file_table(result["file"], result)
    table.rows.extend([["Chunks", f"{result['chunks']}"], ["Format version", f"{result['format_version']}"]])
    if "failed" not in result:
        return table
    table.remarks.extend(f"Damaged: {fault}." for fault in result["faults"])
    if result["damaged_frames"]:
        table.remarks.append(f"Damaged frames: {ranges_text(result['damaged_frames'])}.")
    if result["end_lost"]:
        table.remarks.append(f"Any frames from {result['frames']} on are lost.")
    table.remarks.append(
        "decompress --salvage recovers the rest." if result["failed"] else "Verified: no damage."
    )
    return table


def archive_table(result: Result) -> Table:
    def sizes(row: Result) -> list[str]:
        ratio = ratio_text(row["bytes"], row["input_bytes"]) if row["bytes"] else ""
        return [f"{row['frames']}", size_text(row["input_bytes"]), size_text(row["bytes"]), ratio]

    rows = [
        [row["input"], "FAILED", *[""] * 6]
        if row["status"] == "failed"
        else [
            row["input"],
            row["status"] + " *" * bool(row["notes"]),
            *sizes(row),
            f"{row['psnr']:.2f}",
            f"{row['worst_cell_psnr']:.2f}" if row["worst_cell"] else "",
        ]
        for row in result["files"]
    ]
    header = ["Clip", "Status", "Frames", "Input", "Output", "Saving", "PSNR", "Floor"]
    remarks = [f"Tables: {', '.join(result['tables'])}"]
    if larger := sum(row.get("larger_than_input", False) for row in result["files"]):
        remarks.insert(0, f"{larger} came out LARGER than the input; keep those inputs, or lower --psnr.")
    if any(row.get("notes") for row in result["files"]):
        remarks.insert(
            0, "* With a warning, as for damage or sound; read its notes before deleting the input."
        )
    title = "{done} compressed, {skipped} already done, {failed} failed".format(**result)
    return Table(title, header, [*rows, ["Total", "", *sizes(result), "", ""]], remarks)


def _as_text(value: object) -> object:
    """A spreadsheet runs a cell that starts like a formula; a leading apostrophe keeps it text."""
    risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value[:1].isspace())
    return f"'{value}" if risky else value


def write_tables(stem: Path, result: Result) -> None:
    """Write an archive's result as STEM.csv and STEM.json."""
    stem.with_suffix(".json").write_text(json.dumps(result, indent=2, allow_nan=False) + "\n", "utf-8")
    with stem.with_suffix(".csv").open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(_COLUMNS)
        for row in result["files"]:
            cells = row | ({"motion_bytes": row["layers"]["motion"]["bytes"]} if "layers" in row else {})
            cells["notes"] = " ".join(row.get("notes", []))
            writer.writerow(_as_text(cells.get(column, "")) for column in _COLUMNS)
