"""The page that ``compare`` writes."""

from pathlib import Path

import numpy as np

from ..tensor.model import Fit
from . import plots
from .page import PageMedia, PageSection, write_report
from .research_tables import METHOD_LABELS, compare_table
from .results.research import CompareResult, FitMetrics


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
