"""The page that ``compress --report`` writes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import plots
from .file_tables import compress_table
from .page import PageMedia, PageSection, write_report
from .results.files import CompressResult


class Closeup(NamedTuple):
    caption: str
    png: bytes


def write_compression_page(
    folder: Path,
    result: CompressResult,
    shown: range,
    qualities: list[float],
    closeups: list[Closeup],
    ranks: np.ndarray,
    sizes: np.ndarray,
    moving: np.ndarray,
) -> None:
    """``folder`` already holds comparison.mp4, of the frames ``shown``."""
    video = (folder / "comparison.mp4").read_bytes()
    pictures = (
        PageMedia(f"Frames {shown.start} to {shown[-1]}, encoded again for this page.", video, wide=True),
        *(PageMedia(f"{caption} Exactly as it decodes.", png, wide=True) for caption, png in closeups),
    )
    stripes = " Stripes mark what is in the object layer at least half the time." * bool(moving.max() >= 0.5)
    maps = [
        PageMedia(
            f"Rank of each luma tile, averaged over time.{stripes}",
            plots.heat_map(ranks, "Terms", moving >= 0.5),
        ),
        PageMedia(
            "Low-rank bytes of each luma tile, without the background that tiles share.",
            plots.heat_map(sizes, "Bytes for each 16x16 pixels", moving >= 0.5),
        ),
        PageMedia(
            "Quality of each frame.",
            plots.line_plot({"Luma": qualities}, "Frame", "PSNR (dB)", range(len(qualities))),
        ),
    ]
    if moving.any():
        maps.append(PageMedia("Where x264 does the work.", plots.heat_map(moving, "Share of the time")))
    sections = [
        PageSection("Savings", tables=(compress_table(result),)),
        PageSection("Original and result", media=pictures),
        PageSection("Where the bytes go", media=tuple(maps)),
    ]
    write_report(folder, f"Compression of {Path(result['input']).name}", sections, result)
