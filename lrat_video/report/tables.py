"""Results as tables of text, shared by the terminal and the pages."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

Result = dict[str, Any]
"""What a job returns: the object that ``--json`` prints."""

METHODS = {"lrat": "LRAT", "modals": "modALS"}


class Table(NamedTuple):
    """``header`` is empty for a table of names and values."""

    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]


def size_text(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} B"


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def frames_text(count: int) -> str:
    return "1 frame" if count == 1 else f"{count} frames"


def ratio_text(size: int, reference: int) -> str:
    if size > reference:
        return f"{size / reference:.2f}x LARGER"
    return f"{reference / max(size, 1):.1f}x smaller"


def compare_table(result: Result) -> Table:
    height, width, frames = result["shape"]
    raw, methods = result["raw_bytes"], [result[name] for name in METHODS]
    cells = {
        "Rank": lambda m: f"{m['rank']}",
        "PSNR": lambda m: f"{m['psnr']:.2f} dB",
        "SSIM": lambda m: f"{m['ssim']:.4f}",
        "Time": lambda m: f"{m['seconds']:.2f} s",
        "Elements, (I+J+T) x rank": lambda m: f"{m['elements']:,}",
        "Bytes as float32": lambda m: f"{m['factor_bytes']:,}",
        "  against raw": lambda m: ratio_text(m["factor_bytes"], raw),
        "Bytes as a .lrat file": lambda m: f"{m['bytes']:,}",
        "  against raw ": lambda m: ratio_text(m["bytes"], raw),
        "  PSNR decoded from it": lambda m: f"{m['decoded_psnr']:.2f} dB",
    }
    region = ",".join(map(str, result["roi"]))
    remarks = [
        f"Region {region} (X,Y,W,H){', chosen as the busiest' if result['roi_chosen'] else ''}. "
        f"Its raw pixels take {raw:,} bytes.",
        f"Solver: {result['solver']}. Penalty: {result['lrat']['penalty']:.4g}.",
    ]
    for label, method in zip(METHODS.values(), methods, strict=True):
        if method["factor_bytes"] > raw:
            remarks.append(
                f"As float32, {label}'s factors are larger than the raw pixels: they save nothing."
            )
        if method["bytes"] > raw:
            remarks.append(f"{label}'s .lrat file is larger than the raw pixels: it saves nothing.")
    rows = [[name, *map(cell, methods)] for name, cell in cells.items()]
    return Table(
        f"{result['name']}: {width}x{height}, {frames_text(frames)}", ["", *METHODS.values()], rows, remarks
    )


def reproduce_tables(result: Result) -> dict[str, Table]:
    """A table for each experiment that was run, with the paper's figure beside ours."""
    makers = {
        "rank_path": _rank_path,
        "rank_table": _rank_table,
        "convergence": _convergence,
        "video": _video,
    }
    return {key: make(result[key]) for key, make in makers.items() if result.get(key)}


def _rank_path(path: Result) -> Table:
    ranks = path["ranks"]
    ours = ", ".join(f"{ranks[i]} at {path['penalties'][i]:g}" for i in (0, 1, 10, 50, 100))
    remark = f"One 10x10x10 tensor of rank {path['true_rank']}, with R = {path['max_rank']}."
    rows = [["Rank as lambda grows", "a falling trend", ours]]
    return Table("1. Estimated rank against lambda", ["", "Paper", "Ours"], rows, [remark])


def _rank_table(table: Result) -> Table:
    rows = [
        [
            f"{cell['side']}",
            f"{cell['true_rank']}",
            *("{mean:.2f} ({std:.2f})".format(**cell[key]) for key in ("paper", "ours", "estimate_rank")),
            *(f"{cell[key]['exact']:.0%}" for key in ("ours", "estimate_rank")),
        ]
        for cell in table["cells"]
    ]
    guarded = sum(cell["ours"]["gamma_guarded"] for cell in table["cells"])
    header = ["Side", "Rank", "Paper", "Ours", "estimate_rank", "Exact: ours", "Exact: estimate_rank"]
    remark = (
        f"Mean (standard deviation) over {table['trials']} tensors a cell; the paper used 100. "
        f"gamma was near 0, and raised to its floor, in {guarded} of them."
    )
    return Table("2. Accuracy of the estimated rank (Table 1)", header, rows, [remark])


def _convergence(runs: Result) -> Table:
    sparse, plain = runs["lrat"], runs["modals"]
    residuals = f"{sparse['residual'][-1]:.1e} against {plain['residual'][-1]:.1e}"
    rows = [
        ["Final residual, LRAT against modALS", "about one digit larger", residuals],
        ["Largest rise of LRAT's objective", "none", f"{sparse['largest_rise']:.1g}"],
        ["Rank: LRAT, modALS", "not given, 5", f"{sparse['rank']}, {plain['rank']}"],
    ]
    remark = f"One 5x5x5 tensor of rank 3, with R = 5 and lambda = {sparse['penalty']:.3g}."
    return Table("3. LRAT against modALS", ["", "Paper", "Ours"], rows, [remark])


def _video(clips: Result) -> Table:
    rows = []
    for clip in clips.values():
        paper, ours = clip["paper"], clip["ours"]["lrat"]
        rank, elements = (f"{paper[key]:,}" if paper else "-" for key in ("rank", "elements"))
        rows.append(
            [
                clip["label"],
                rank,
                f"{ours['rank']}",
                elements,
                f"{ours['elements']:,}",
                f"{ours['psnr']:.1f} dB",
            ]
        )
    header = ["Clip", "Paper's rank", "Our rank", "Paper's elements", "Our elements", "Our PSNR"]
    remark = (
        "With R = 400 the paper has rank 378 for Fountain and 392 for Lobby. It names neither its frames nor "
        "its regions, so ours may differ. A fragment or a stand-in cannot be held against those ranks."
    )
    return Table("4. Surveillance video", header, rows, [remark])


def _as_text(value: object) -> object:
    """A spreadsheet runs a cell that starts like a formula; a leading apostrophe keeps it text."""
    risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value[:1].isspace())
    return f"'{value}" if risky else value


def write_csv(path: Path, columns: list[str], rows: Iterable[Result]) -> None:
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(columns)
        writer.writerows([_as_text(row.get(column, "")) for column in columns] for row in rows)
