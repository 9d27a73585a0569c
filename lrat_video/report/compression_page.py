"""Lay out the HTML page of ``compress --report``: the savings, the pictures, and where the bytes go.

``jobs/compression/quality_report.py`` decodes the new file, measures it and calls this. A file codes the
still scene as low-rank terms in rectangular tiles, whose rank is their number of terms. What moves is in the
object layer, which x264 codes. Frames that are stored as the camera's own packets are in neither, and add
nothing to the maps.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import plots
from .file_tables import compress_table
from .page import PageMedia, PageSection, write_report
from .results.files import CompressResult

# The maps of rank and bytes are striped where a pixel is in the object layer at least this share of the time.
_HATCHED_SHARE = 0.5


class Closeup(NamedTuple):
    """A picture of one place in the original beside the same place decoded, and its caption."""

    caption: str
    png: bytes


def write_compression_page(
    folder: Path,
    result: CompressResult,
    video_frames: range,
    frame_psnrs: list[float],
    bytes_by_frame_count: dict[int, int],
    closeups: list[Closeup],
    rank_map: np.ndarray,
    byte_map: np.ndarray,
    object_share_map: np.ndarray,
) -> None:
    """Write report.html and report.json in ``folder``, which already holds comparison.mp4.

    Args:
        video_frames: The frames that comparison.mp4 shows.
        frame_psnrs: The luma PSNR of every frame, in dB.
        bytes_by_frame_count: The bytes that the file has used, after various numbers of frames.
        rank_map: (H, W); the rank of each pixel's tile, averaged over time.
        byte_map: (H, W); the bytes that each pixel's tiles take in the whole file, per 16x16 pixels.
        object_share_map: (H, W); the share of the time for which each pixel is in the object layer.
    """
    video_caption = f"Frames {video_frames.start} to {video_frames[-1]}, encoded again for this page."
    pictures = [PageMedia(video_caption, (folder / "comparison.mp4").read_bytes(), wide=True)]
    for closeup in closeups:
        pictures.append(PageMedia(f"{closeup.caption} Exactly as it decodes.", closeup.png, wide=True))

    hatched = object_share_map >= _HATCHED_SHARE
    rank_caption = "Rank of each luma tile, averaged over time."
    if hatched.any():
        rank_caption += " Stripes mark what is in the object layer at least half the time."
    kilobytes = [size / 1000 for size in bytes_by_frame_count.values()]
    figures = [
        PageMedia(
            "Bytes over time, with a point for each chunk. Those at the start are the first still.",
            plots.line_plot({"File": kilobytes}, "Frame", "kB so far", list(bytes_by_frame_count)),
        ),
        PageMedia(rank_caption, plots.heat_map(rank_map, "Terms", hatched)),
        PageMedia(
            "Low-rank bytes of each luma tile, without the background that tiles share.",
            plots.heat_map(byte_map, "Bytes for each 16x16 pixels", hatched),
        ),
        PageMedia(
            "Quality of each frame.",
            plots.line_plot({"Luma": frame_psnrs}, "Frame", "PSNR (dB)", range(len(frame_psnrs))),
        ),
    ]
    if object_share_map.any():
        object_plot = plots.heat_map(object_share_map, "Share of the time")
        figures.append(PageMedia("Where x264 does the work.", object_plot))

    sections = [
        PageSection("Savings", tables=(compress_table(result),)),
        PageSection("Original and result", media=tuple(pictures)),
        PageSection("Where the bytes go", media=tuple(figures)),
    ]
    write_report(folder, f"Compression of {Path(result['input']).name}", sections, result)
