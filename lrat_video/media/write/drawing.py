"""Compose frames into labelled pictures, and write them through imageio."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cv2
import imageio.v3 as iio
import numpy as np

from ...base.clip import Region

_GAP, _BAR, _INK, _PAPER = 8, 28, 255, 32
_FONT = cv2.FONT_HERSHEY_SIMPLEX
_MARK, _PATH, _LEAST_CROP = (255, 64, 32), (255, 210, 60), 48
ERROR_GAIN = 4


def enlarge_nearest(pixels: np.ndarray, scale: int) -> np.ndarray:
    """Each pixel as a square, so that nothing is smoothed over."""
    return pixels.repeat(scale, axis=0).repeat(scale, axis=1) if scale > 1 else pixels


def display_scale(width: int, height: int, side: int) -> int:
    """The whole factor that brings the longer side nearest below ``side``."""
    return max(1, side // max(width, height))


def resize_to_fit(pixels: np.ndarray, side: int) -> np.ndarray:
    """Enlarged by a whole factor, or shrunk, until the longer side is at most ``side``."""
    height, width = pixels.shape[:2]
    if (ratio := side / max(width, height)) >= 1:
        return enlarge_nearest(pixels, int(ratio))
    size = max(1, round(width * ratio)), max(1, round(height * ratio))
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.ndim == 3 else cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB)


def side_by_side(panels: Mapping[str, np.ndarray], scale: int = 1) -> np.ndarray:
    """Panels of one size in a row, each under its label. Both sides of the result are even."""
    pictures = [enlarge_nearest(panel, scale) for panel in panels.values()]
    if any(picture.ndim == 3 for picture in pictures):
        pictures = [as_rgb(picture) for picture in pictures]
    height, width = pictures[0].shape[:2]
    size = (_BAR + height + _GAP, _GAP + len(pictures) * (width + _GAP))
    canvas = np.full((size[0] + size[0] % 2, size[1] + size[1] % 2, *pictures[0].shape[2:]), _PAPER, np.uint8)
    font_scale = min(0.55, width / max(cv2.getTextSize(label, _FONT, 1, 1)[0][0] for label in panels))
    for index, (label, picture) in enumerate(zip(panels, pictures, strict=True)):
        left = _GAP + index * (width + _GAP)
        canvas[_BAR : _BAR + height, left : left + width] = picture
        cv2.putText(canvas, label, (left, _BAR - 9), _FONT, font_scale, (_INK,) * 3, 1, cv2.LINE_AA)
    return canvas


def comparison_panels(original: np.ndarray, result: np.ndarray, scale: int = 1) -> np.ndarray:
    """Original, result and their magnified difference."""
    error = cv2.convertScaleAbs(cv2.absdiff(original, result), alpha=ERROR_GAIN)
    return side_by_side({"Original": original, "Result": result, f"Error x{ERROR_GAIN}": error}, scale)


def closeup_png(original: np.ndarray, result: np.ndarray, box: Region, side: int = 480) -> bytes:
    """A PNG of ``against`` for a box and what lies around it, enlarged."""
    margin = max(16, max(box.width, box.height) // 4)
    window = tuple(slice(max(part.start - margin, 0), part.stop + margin) for part in box.window)
    original, result = original[window], result[window]
    return png_bytes(
        comparison_panels(original, result, display_scale(original.shape[1], original.shape[0], side))
    )


def contact_sheet(frames: Sequence[np.ndarray], scale: int, columns: int = 5) -> np.ndarray:
    """Grey frames in rows, with a thin line between them."""
    cells = [np.pad(enlarge_nearest(frame, scale), 1, constant_values=_PAPER) for frame in frames]
    cells += [np.full_like(cells[0], _PAPER)] * (-len(cells) % columns)
    return np.block([cells[first : first + columns] for first in range(0, len(cells), columns)])


def outline_region(frame: np.ndarray, region: Region) -> np.ndarray:
    """The frame, enlarged if small, with the region outlined."""
    scale = display_scale(frame.shape[1], frame.shape[0], 640)
    picture = as_rgb(enlarge_nearest(frame, scale)).copy()
    x, y, width, height = (value * scale for value in region)
    return cv2.rectangle(picture, (x, y), (x + width - 1, y + height - 1), _MARK, 2)


def overlay_mask(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The frame with its objects tinted and outlined. Both sides of the result are even."""
    picture = as_rgb(pixels).copy()
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    if outlines:
        tinted = cv2.drawContours(picture.copy(), outlines, -1, _MARK, cv2.FILLED)
        cv2.addWeighted(picture, 0.75, tinted, 0.25, 0, picture)
        cv2.drawContours(picture, outlines, -1, _MARK, 1 + len(mask) // 600)
    return cv2.copyMakeBorder(picture, 0, len(mask) & 1, 0, mask.shape[1] & 1, cv2.BORDER_REPLICATE)


def thumbnail_jpeg(
    pixels: np.ndarray, box: Region | None, side: int, path: Sequence[Sequence[float]] = ()
) -> bytes:
    """A JPEG of a frame, with a box outlined, and a path of points that ends in a dot."""
    scale = side / max(pixels.shape[:2])
    size = max(round(scale * pixels.shape[1]), 1), max(round(scale * pixels.shape[0]), 1)
    picture = cv2.resize(as_rgb(pixels), size, interpolation=cv2.INTER_AREA)
    if box:
        x, y, width, height = (round(scale * value) for value in box)
        cv2.rectangle(picture, (x - 3, y - 3), (x + width + 2, y + height + 2), _MARK, 2)
    if path:
        points = np.rint(np.multiply(path, scale)).astype(np.int32)
        cv2.polylines(picture, [points], False, _PATH, 2, cv2.LINE_AA)
        cv2.circle(picture, points[-1].tolist(), 5, _PATH, cv2.FILLED, cv2.LINE_AA)
    return _jpeg(picture, 85)


def crop_region_around(box: Region, width: int, height: int) -> Region:
    """For a crop: a square with a box and a margin, as far as the picture reaches."""
    side = max(round(1.3 * max(box.width, box.height)), _LEAST_CROP)
    across, down = min(side, width), min(side, height)
    x = min(max(box.x - (across - box.width) // 2, 0), width - across)
    y = min(max(box.y - (down - box.height) // 2, 0), height - down)
    return Region(x, y, across, down)


def crop_jpeg(pixels: np.ndarray, side: int) -> bytes:
    """A JPEG that loses little. A small one is enlarged to this side, and a large one keeps its pixels."""
    scale = max(side / max(pixels.shape[:2]), 1)
    return _jpeg(cv2.resize(as_rgb(pixels), None, fx=scale, fy=scale, interpolation=cv2.INTER_CUBIC), 92)


def _jpeg(picture: np.ndarray, quality: int) -> bytes:
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def png_bytes(pixels: np.ndarray) -> bytes:
    return iio.imwrite("<bytes>", pixels, extension=".png")


def write_gif(path: Path, frames: Sequence[np.ndarray], seconds: Sequence[float]) -> None:
    """Browsers slow down delays under 20 ms, so none is shorter."""
    delays = [min(600_000, max(20, 10 * round(100 * value))) for value in seconds]
    options: dict[str, Any] = {
        "duration": delays if len(delays) > 1 else delays[0],
        "loop": 0,
        "is_batch": True,
    }
    path.write_bytes(iio.imwrite("<bytes>", np.stack(frames), extension=".gif", plugin="pillow", **options))
