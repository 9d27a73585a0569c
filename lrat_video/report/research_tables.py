"""Turn the results of compare and reproduce into tables, for the terminal and for ``research_pages.py``.

Both commands fit tensors by at most R rank-one terms. modALS is plain least squares. LRAT, the method of Wang
and Navasca's paper, puts the penalty lambda on the terms' weights to make do with fewer. By default,
compare's LRAT is instead a search for the fewest terms that reach a PSNR, and the penalty shown is the light
one that this search used. ``results/research.py`` explains the keys.
"""

from collections.abc import Callable

from .results.research import (
    CompareResult,
    ConvergenceRun,
    MethodResult,
    RankPath,
    RankStatistics,
    RankTable,
    ReproduceResult,
    VideoRun,
)
from .tables import Table, frames_text, ratio_text

# Each method's name for display, by its key in results and files.
METHOD_LABELS = {"lrat": "LRAT", "modals": "modALS"}
# The *rank path* has a rank for each lambda. Its table quotes these: lambda = 0, 0.001, 0.01, 0.05 and 0.1.
_QUOTED_PATH_INDICES = (0, 1, 10, 50, 100)


def compare_table(result: CompareResult) -> Table:
    """Return the table of compare, with a column for each method."""
    raw_bytes = result["raw_bytes"]
    methods = [result["lrat"], result["modals"]]
    cell_text_by_row: dict[str, Callable[[MethodResult], str]] = {
        "Rank": lambda method: f"{method['rank']}",
        "PSNR": lambda method: f"{method['psnr']:.2f} dB",
        "SSIM": lambda method: f"{method['ssim']:.4f}",
        "Time": lambda method: f"{method['seconds']:.2f} s",
        "Elements, (I+J+T) x rank": lambda method: f"{method['elements']:,}",
        "Bytes as float32": lambda method: f"{method['factor_bytes']:,}",
        "  against raw": lambda method: ratio_text(method["factor_bytes"], raw_bytes),
        "Bytes as a .lrat file": lambda method: f"{method['bytes']:,}",
        # The trailing space keeps this key apart from the one above.
        "  against raw ": lambda method: ratio_text(method["bytes"], raw_bytes),
        "  PSNR decoded from it": lambda method: f"{method['decoded_psnr']:.2f} dB",
    }
    rows = [[label, *map(cell_text, methods)] for label, cell_text in cell_text_by_row.items()]

    region = ",".join(map(str, result["roi"]))
    how_chosen = ", chosen as the busiest" if result["roi_chosen"] else ""
    remarks = [
        f"Region {region} (X,Y,W,H){how_chosen}. Its raw pixels take {raw_bytes:,} bytes.",
        f"Solver: {result['solver']}. Penalty: {result['lrat']['penalty']:.4g}.",
    ]
    for label, method in zip(METHOD_LABELS.values(), methods, strict=True):
        if method["factor_bytes"] > raw_bytes:
            remarks.append(
                f"As float32, {label}'s factors are larger than the raw pixels: they save nothing."
            )
        if method["bytes"] > raw_bytes:
            remarks.append(f"{label}'s .lrat file is larger than the raw pixels: it saves nothing.")

    height, width, frame_count = result["shape"]
    title = f"{result['name']}: {width}x{height}, {frames_text(frame_count)}"
    return Table(title, ["", *METHOD_LABELS.values()], rows, remarks)


def reproduce_tables(result: ReproduceResult) -> dict[str, Table]:
    """Return a table of the paper's figures and ours for each experiment that was run, by its key."""
    tables = {}
    if path := result.get("rank_path"):
        tables["rank_path"] = _rank_path_table(path)
    if table := result.get("rank_table"):
        tables["rank_table"] = _rank_accuracy_table(table)
    if runs := result.get("convergence"):
        tables["convergence"] = _convergence_table(runs)
    if clips := result.get("video"):
        tables["video"] = _video_table(clips)
    return tables


def _rank_path_table(path: RankPath) -> Table:
    """Return the table of Section 6.1: how the rank falls as lambda grows."""
    ranks = path["ranks"]
    ours = ", ".join(f"{ranks[i]} at {path['penalties'][i]:g}" for i in _QUOTED_PATH_INDICES)
    remark = f"One 10x10x10 tensor of rank {path['true_rank']}, with R = {path['max_rank']}."
    rows = [["Rank as lambda grows", "a falling trend", ours]]
    return Table("1. Estimated rank against lambda", ["", "Paper", "Ours"], rows, [remark])


def _rank_accuracy_table(table: RankTable) -> Table:
    """Return the table of Section 6.2: how well the rank of random tensors is estimated."""
    rows = [
        [
            f"{cell['side']}",
            f"{cell['true_rank']}",
            _mean_and_deviation_text(cell["paper"]),
            _mean_and_deviation_text(cell["ours"]),
            _mean_and_deviation_text(cell["estimate_rank"]),
            f"{cell['ours']['exact']:.0%}",
            f"{cell['estimate_rank']['exact']:.0%}",
        ]
        for cell in table["cells"]
    ]
    guarded_count = sum(cell["ours"]["gamma_guarded"] for cell in table["cells"])
    header = ["Side", "Rank", "Paper", "Ours", "estimate_rank", "Exact: ours", "Exact: estimate_rank"]
    remark = (
        f"Mean (standard deviation) over {table['trials']} tensors a cell; the paper used 100. "
        f"gamma was near 0, and raised to its floor, in {guarded_count} of them."
    )
    return Table("2. Accuracy of the estimated rank (Table 1)", header, rows, [remark])


def _mean_and_deviation_text(statistics: RankStatistics) -> str:
    return f"{statistics['mean']:.2f} ({statistics['std']:.2f})"


def _convergence_table(runs: dict[str, ConvergenceRun]) -> Table:
    """Return the table of Section 6.3: where both methods end on one small tensor."""
    lrat = runs["lrat"]
    modals = runs["modals"]
    residuals = f"{lrat['residual'][-1]:.1e} against {modals['residual'][-1]:.1e}"
    rows = [
        ["Final residual, LRAT against modALS", "about one digit larger", residuals],
        ["Largest rise of LRAT's objective", "none", f"{lrat['largest_rise']:.1g}"],
        ["Rank: LRAT, modALS", "not given, 5", f"{lrat['rank']}, {modals['rank']}"],
    ]
    remark = f"One 5x5x5 tensor of rank 3, with R = 5 and lambda = {lrat['penalty']:.3g}."
    return Table("3. LRAT against modALS", ["", "Paper", "Ours"], rows, [remark])


def _video_table(clips: dict[str, VideoRun]) -> Table:
    """Return the table of the video experiment: LRAT's rank and storage on each clip."""
    rows = []
    for clip in clips.values():
        paper = clip["paper"]
        ours = clip["ours"]["lrat"]
        rows.append(
            [
                clip["label"],
                f"{paper['rank']:,}" if paper else "-",
                f"{ours['rank']}",
                f"{paper['elements']:,}" if paper else "-",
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
