"""The page that ``compare`` writes."""

from pathlib import Path

import numpy as np

from ..tensor.model import Fit
from . import plots
from .page import Media, Section, write_report
from .research_tables import METHODS, compare_table
from .results.research import Comparison, MeasuredFit


def fit_pictures(
    measured: dict[str, MeasuredFit], fits: dict[str, Fit], start: int, region_picture: bytes
) -> tuple[Media, ...]:
    errors = {label: measured[name]["frame_rmse"] for name, label in METHODS.items()}
    weights = {label: fits[name].weights for name, label in METHODS.items()}
    objectives = {label: fits[name].objective for name, label in METHODS.items()}
    numbers = start + np.arange(len(errors["LRAT"]))
    return (
        Media("The region, marked on the first frame.", region_picture),
        Media("Error per frame.", plots.lines(errors, "Frame", "RMS error (grey levels)", numbers)),
        Media("Weights, largest first.", plots.lines(weights, "Term", "Weight", log_y=True)),
        Media(
            "Objective. After a quality search, LRAT's line is its last refit.",
            plots.lines(objectives, "Iteration", "Objective", log_y=True),
        ),
    )


def write_comparison(folder: Path, result: Comparison, details: tuple[Media, ...]) -> None:
    """``folder`` already holds comparison.mp4 and frames.png."""
    pictures = (
        Media("Original, LRAT and modALS.", (folder / "comparison.mp4").read_bytes(), wide=True),
        Media("Evenly spaced frames of each.", (folder / "frames.png").read_bytes(), wide=True),
    )
    sections = [
        Section("Storage and quality", tables=(compare_table(result),)),
        Section("Reconstruction", media=pictures),
        Section("The fit", media=details),
    ]
    write_report(folder, f"LRAT against modALS: {result['name']}", sections, result)
