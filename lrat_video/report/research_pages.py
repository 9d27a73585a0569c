"""Lay out the HTML pages of compare and reproduce, and draw their plots.

``research/compare.py`` and ``research/reproduce.py`` call this. Both fit a tensor by rank-one terms in two
ways. modALS is plain least squares. LRAT, the method of Wang and Navasca's paper, makes do with fewer terms:
through the penalty lambda, or by default in compare through a *quality search* for the fewest that reach a
PSNR. The plots of reproduce are also saved as PNG files. The tables come from ``research_tables.py``, and
``page.py`` writes the HTML.
"""

from pathlib import Path

import numpy as np

from ..tensor.model import Fit
from . import plots
from .page import PageMedia, PageSection, write_report
from .research_tables import METHOD_LABELS, compare_table, reproduce_tables
from .results.research import (
    CompareResult,
    ConvergenceRun,
    FitMetrics,
    RankPath,
    RankTable,
    ReproduceResult,
    VideoRun,
)

# reproduce runs compare on each clip, and saves these of its files, under names such as lobby-frames.png.
CLIP_FILES = ("comparison.mp4", "frames.png", "factors.npz")
# Of the paper's Table 1, the column for cubes of this side is plotted.
_PLOTTED_SIDE = 20
# The first paragraph of the page of reproduce.
_INTRODUCTION = (
    "Wang and Navasca, Low-rank Approximation of Tensors via Sparse Optimization, Section 6, rerun with "
    "Algorithm 1. Random tensors have uniform factors, starts are normal, s = 1.1, and a run stops when the "
    "objective changes by less than exp(-10). The paper's side gives the numbers and claims in its text; "
    "its plots are not copied here."
)


def fit_figures(
    metrics: dict[str, FitMetrics], fits: dict[str, Fit], first_frame: int, region_picture: bytes
) -> tuple[PageMedia, ...]:
    """Return the figures about both fits: the region, and plots of their errors, weights and objectives.

    The dicts are by method. ``first_frame`` is the number in the input of the first frame that was fitted,
    and ``region_picture`` is a PNG of that frame with the region outlined.
    """
    errors = {label: metrics[method]["frame_rmse"] for method, label in METHOD_LABELS.items()}
    weights = {label: fits[method].weights for method, label in METHOD_LABELS.items()}
    objectives = {label: fits[method].objective for method, label in METHOD_LABELS.items()}
    frames = first_frame + np.arange(len(errors["LRAT"]))
    return (
        PageMedia("The region, marked on the first frame.", region_picture),
        PageMedia("Error per frame.", plots.line_plot(errors, "Frame", "RMS error (grey levels)", frames)),
        PageMedia("Weights, largest first.", plots.line_plot(weights, "Term", "Weight", log_y=True)),
        PageMedia(
            "Objective. After a quality search, LRAT's line is its last refit.",
            plots.line_plot(objectives, "Iteration", "Objective", log_y=True),
        ),
    )


def write_comparison_page(folder: Path, result: CompareResult, figures: tuple[PageMedia, ...]) -> None:
    """Write the report of compare in ``folder``, which already holds comparison.mp4 and frames.png.

    ``figures`` are those of ``fit_figures``.
    """
    pictures = (
        PageMedia("Original, LRAT and modALS.", (folder / "comparison.mp4").read_bytes(), wide=True),
        PageMedia("Evenly spaced frames of each.", (folder / "frames.png").read_bytes(), wide=True),
    )
    sections = [
        PageSection("Storage and quality", tables=(compare_table(result),)),
        PageSection("Reconstruction", media=pictures),
        PageSection("The fit", media=figures),
    ]
    write_report(folder, f"LRAT against modALS: {result['name']}", sections, result)


def write_reproduction_page(folder: Path, result: ReproduceResult) -> None:
    """Write the plots and the report of reproduce in ``folder``, which already holds each clip's files."""
    plots_by_experiment: dict[str, tuple[PageMedia, ...]] = {}
    if rank_path := result.get("rank_path"):
        plots_by_experiment["rank_path"] = (_write_rank_path_plot(folder, rank_path),)
    if rank_table := result.get("rank_table"):
        plots_by_experiment["rank_table"] = (_write_rank_table_plot(folder, rank_table),)
    if runs := result.get("convergence"):
        plots_by_experiment["convergence"] = _write_convergence_plots(folder, runs)

    sections = [PageSection("Method", paragraphs=(_INTRODUCTION,))]
    for experiment, table in reproduce_tables(result).items():
        media = plots_by_experiment.get(experiment, ())
        sections.append(PageSection(table.title, tables=(table._replace(title=""),), media=media))
    for key, clip in result.get("video", {}).items():
        sections.append(_clip_section(folder, key, clip))
    write_report(folder, "The paper's experiments, rerun", sections, result)


def _write_rank_path_plot(folder: Path, rank_path: RankPath) -> PageMedia:
    """Plot the estimated rank against lambda."""
    ranks = rank_path["ranks"]
    series = {"Estimated": ranks, "True": [rank_path["true_rank"]] * len(ranks)}
    png = plots.line_plot(series, "lambda", "Rank", rank_path["penalties"])
    return _save_plot(folder / "rank-path.png", "Our version of the paper's Figure 1.", png)


def _write_rank_table_plot(folder: Path, rank_table: RankTable) -> PageMedia:
    """Plot the mean estimated rank against the true rank, for the largest cubes."""
    cells = [cell for cell in rank_table["cells"] if cell["side"] == _PLOTTED_SIDE]
    series = {
        "Paper": [cell["paper"]["mean"] for cell in cells],
        "Algorithm 1 here": [cell["ours"]["mean"] for cell in cells],
        "estimate_rank": [cell["estimate_rank"]["mean"] for cell in cells],
    }
    true_ranks = [cell["true_rank"] for cell in cells]
    png = plots.line_plot(series, "True rank", "Mean estimate, 20x20x20", true_ranks)
    return _save_plot(folder / "rank-table.png", "The 20x20x20 column.", png)


def _write_convergence_plots(folder: Path, runs: dict[str, ConvergenceRun]) -> tuple[PageMedia, ...]:
    """Plot both methods' residuals, and LRAT's objective, against the iteration."""
    residuals = {label: runs[method]["residual"] for method, label in METHOD_LABELS.items()}
    objectives = {"LRAT": runs["lrat"]["objective"]}
    residual_png = plots.line_plot(residuals, "Iteration", "Squared residual", log_y=True, log_x=True)
    objective_png = plots.line_plot(objectives, "Iteration", "Objective", log_y=True, log_x=True)
    return (
        _save_plot(folder / "residual.png", "Our version of Figure 2(a).", residual_png),
        _save_plot(folder / "objective.png", "Our version of Figure 2(b).", objective_png),
    )


def _save_plot(path: Path, caption: str, png: bytes) -> PageMedia:
    """Write a plot as a file of its own, and return it for the page too."""
    path.write_bytes(png)
    return PageMedia(caption, png)


def _clip_section(folder: Path, key: str, clip: VideoRun) -> PageSection:
    """Return the section on one clip of the video experiment, whose files' names start with ``key``."""
    label = clip["label"]
    contact_sheet = (folder / f"{key}-frames.png").read_bytes()
    video = (folder / f"{key}-comparison.mp4").read_bytes()
    return PageSection(
        heading=label,
        paragraphs=tuple(clip["ours"]["notes"]),
        tables=(compare_table(clip["ours"]),),
        media=(
            PageMedia(f"{label}: frames, as in Figure 3.", contact_sheet, wide=True),
            PageMedia(f"{label}: the whole run.", video, wide=True),
        ),
    )
