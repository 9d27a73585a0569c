"""The page that ``compare`` writes.

The page that ``reproduce`` writes.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..tensor.model import Fit
from . import plots
from .page import PageMedia, PageSection, write_report
from .research_tables import METHOD_LABELS, compare_table, reproduce_tables
from .results.research import CompareResult, FitMetrics, ReproduceResult


def fit_figures(
    measured: dict[str, FitMetrics], fits: dict[str, Fit], start: int, region_picture: bytes
) -> tuple[PageMedia, ...]:
    errors = {label: measured[name]["frame_rmse"] for name, label in METHOD_LABELS.items()}
    weights = {label: fits[name].weights for name, label in METHOD_LABELS.items()}
    objectives = {label: fits[name].objective for name, label in METHOD_LABELS.items()}
    numbers = start + np.arange(len(errors["LRAT"]))
    return (
        PageMedia("The region, marked on the first frame.", region_picture),
        PageMedia("Error per frame.", plots.line_plot(errors, "Frame", "RMS error (grey levels)", numbers)),
        PageMedia("Weights, largest first.", plots.line_plot(weights, "Term", "Weight", log_y=True)),
        PageMedia(
            "Objective. After a quality search, LRAT's line is its last refit.",
            plots.line_plot(objectives, "Iteration", "Objective", log_y=True),
        ),
    )


def write_comparison_page(folder: Path, result: CompareResult, details: tuple[PageMedia, ...]) -> None:
    """``folder`` already holds comparison.mp4 and frames.png."""
    pictures = (
        PageMedia("Original, LRAT and modALS.", (folder / "comparison.mp4").read_bytes(), wide=True),
        PageMedia("Evenly spaced frames of each.", (folder / "frames.png").read_bytes(), wide=True),
    )
    sections = [
        PageSection("Storage and quality", tables=(compare_table(result),)),
        PageSection("Reconstruction", media=pictures),
        PageSection("The fit", media=details),
    ]
    write_report(folder, f"LRAT against modALS: {result['name']}", sections, result)


CLIP_FILES = ("comparison.mp4", "frames.png", "factors.npz")
"""What is kept of each clip's comparison, under the clip's key."""

_INTRODUCTION = (
    "Wang and Navasca, Low-rank Approximation of Tensors via Sparse Optimization, Section 6, rerun with "
    "Algorithm 1. Random tensors have uniform factors, starts are normal, s = 1.1, and a run stops when the "
    "objective changes by less than exp(-10). The paper's side gives the numbers and claims in its text; "
    "its plots are not copied here."
)


def write_reproduction_page(folder: Path, result: ReproduceResult) -> None:
    """Write the plots and the page. ``folder`` already holds each clip's files."""

    def plot(name: str, caption: str, data: bytes) -> PageMedia:
        (folder / name).write_bytes(data)
        return PageMedia(caption, data)

    media: dict[str, tuple[PageMedia, ...]] = {}
    series: dict[str, Sequence[float]]
    if path := result.get("rank_path"):
        series = {"Estimated": path["ranks"], "True": [path["true_rank"]] * len(path["ranks"])}
        picture = plots.line_plot(series, "lambda", "Rank", path["penalties"])
        media["rank_path"] = (plot("rank-path.png", "Our version of the paper's Figure 1.", picture),)
    if table := result.get("rank_table"):
        cells = [cell for cell in table["cells"] if cell["side"] == 20]
        series = {
            "Paper": [cell["paper"]["mean"] for cell in cells],
            "Algorithm 1 here": [cell["ours"]["mean"] for cell in cells],
            "estimate_rank": [cell["estimate_rank"]["mean"] for cell in cells],
        }
        picture = plots.line_plot(
            series, "True rank", "Mean estimate, 20x20x20", [cell["true_rank"] for cell in cells]
        )
        media["rank_table"] = (plot("rank-table.png", "The 20x20x20 column.", picture),)
    if runs := result.get("convergence"):
        series = {label: runs[name]["residual"] for name, label in METHOD_LABELS.items()}
        residual = plots.line_plot(series, "Iteration", "Squared residual", log_y=True, log_x=True)
        objective = plots.line_plot(
            {"LRAT": runs["lrat"]["objective"]}, "Iteration", "Objective", log_y=True, log_x=True
        )
        media["convergence"] = (
            plot("residual.png", "Our version of Figure 2(a).", residual),
            plot("objective.png", "Our version of Figure 2(b).", objective),
        )
    sections = [PageSection("Method", (_INTRODUCTION,))]
    for key, shown in reproduce_tables(result).items():
        sections.append(PageSection(shown.title, (), (shown._replace(title=""),), media.get(key, ())))
    for key, clip in result.get("video", {}).items():
        pictures = tuple(
            PageMedia(f"{clip['label']}: {what}.", (folder / f"{key}-{name}").read_bytes(), wide=True)
            for name, what in (("frames.png", "frames, as in Figure 3"), ("comparison.mp4", "the whole run"))
        )
        sections.append(
            PageSection(clip["label"], tuple(clip["ours"]["notes"]), (compare_table(clip["ours"]),), pictures)
        )
    write_report(folder, "The paper's experiments, rerun", sections, result)
