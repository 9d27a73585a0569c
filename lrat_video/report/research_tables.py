"""The tables of compare and reproduce."""

from collections.abc import Callable

from .results.research import (
    CompareResult,
    ConvergenceRun,
    MethodResult,
    RankPath,
    RankTable,
    ReproduceResult,
    VideoRun,
)
from .tables import Table, frames_text, ratio_text

METHOD_LABELS = {"lrat": "LRAT", "modals": "modALS"}


def compare_table(result: CompareResult) -> Table:
    height, width, frames = result["shape"]
    raw, methods = result["raw_bytes"], [result["lrat"], result["modals"]]
    cells: dict[str, Callable[[MethodResult], str]] = {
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
    for label, method in zip(METHOD_LABELS.values(), methods, strict=True):
        if method["factor_bytes"] > raw:
            remarks.append(
                f"As float32, {label}'s factors are larger than the raw pixels: they save nothing."
            )
        if method["bytes"] > raw:
            remarks.append(f"{label}'s .lrat file is larger than the raw pixels: it saves nothing.")
    rows = [[name, *map(cell, methods)] for name, cell in cells.items()]
    return Table(
        f"{result['name']}: {width}x{height}, {frames_text(frames)}",
        ["", *METHOD_LABELS.values()],
        rows,
        remarks,
    )


def reproduce_tables(result: ReproduceResult) -> dict[str, Table]:
    """A table for each experiment that was run, with the paper's figure beside ours."""
    tables = {}
    if path := result.get("rank_path"):
        tables["rank_path"] = _rank_path(path)
    if table := result.get("rank_table"):
        tables["rank_table"] = _rank_table(table)
    if runs := result.get("convergence"):
        tables["convergence"] = _convergence(runs)
    if clips := result.get("video"):
        tables["video"] = _video(clips)
    return tables


def _rank_path(path: RankPath) -> Table:
    ranks = path["ranks"]
    ours = ", ".join(f"{ranks[i]} at {path['penalties'][i]:g}" for i in (0, 1, 10, 50, 100))
    remark = f"One 10x10x10 tensor of rank {path['true_rank']}, with R = {path['max_rank']}."
    rows = [["Rank as lambda grows", "a falling trend", ours]]
    return Table("1. Estimated rank against lambda", ["", "Paper", "Ours"], rows, [remark])


def _rank_table(table: RankTable) -> Table:
    rows = [
        [
            f"{cell['side']}",
            f"{cell['true_rank']}",
            *(
                f"{one['mean']:.2f} ({one['std']:.2f})"
                for one in (cell["paper"], cell["ours"], cell["estimate_rank"])
            ),
            *(f"{one['exact']:.0%}" for one in (cell["ours"], cell["estimate_rank"])),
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


def _convergence(runs: dict[str, ConvergenceRun]) -> Table:
    sparse, plain = runs["lrat"], runs["modals"]
    residuals = f"{sparse['residual'][-1]:.1e} against {plain['residual'][-1]:.1e}"
    rows = [
        ["Final residual, LRAT against modALS", "about one digit larger", residuals],
        ["Largest rise of LRAT's objective", "none", f"{sparse['largest_rise']:.1g}"],
        ["Rank: LRAT, modALS", "not given, 5", f"{sparse['rank']}, {plain['rank']}"],
    ]
    remark = f"One 5x5x5 tensor of rank 3, with R = 5 and lambda = {sparse['penalty']:.3g}."
    return Table("3. LRAT against modALS", ["", "Paper", "Ours"], rows, [remark])


def _video(clips: dict[str, VideoRun]) -> Table:
    rows = []
    for clip in clips.values():
        paper, ours = clip["paper"], clip["ours"]["lrat"]
        rank, elements = (f"{paper['rank']:,}", f"{paper['elements']:,}") if paper else ("-", "-")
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
