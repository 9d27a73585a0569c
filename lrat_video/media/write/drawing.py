"""Draw on frames, lay them out as labelled panels, and encode the results as PNG, JPEG or GIF.

The reports, the viewer, and commands such as ``export`` and ``detect`` make their pictures here. All
pictures are uint8, shaped (H, W) for grey or (H, W, 3) for RGB. Sizes and positions are in pixels.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cv2
import imageio.v3 as iio
import numpy as np

from ...base.clip import Region

# The factor by which the difference between two pictures is magnified, to make it visible.
ERROR_GAIN = 4
# Pixels between panels, and around them.
_PANEL_GAP = 8
# Pixels above the panels, for their labels.
_LABEL_HEIGHT = 28
# Pixels from a label's baseline down to its panel.
_LABEL_RISE = 9
# The labels' font.
_FONT = cv2.FONT_HERSHEY_SIMPLEX
# The labels' size, as OpenCV's scale factor. They shrink if the longest would not fit.
_MAX_FONT_SCALE = 0.55
# The grey level of the labels.
_TEXT_LEVEL = 255
# The grey level behind and between panels.
_BACKGROUND_LEVEL = 32
# The RGB colour of boxes and outlines: orange-red.
_OUTLINE_COLOUR = (255, 64, 32)
# The RGB colour of an object's path: yellow.
_PATH_COLOUR = (255, 210, 60)
# The fewest pixels that a close-up shows on each side of its box.
_MIN_CLOSEUP_MARGIN = 16
# A small frame is enlarged to at most this side, in pixels, before a region is outlined in it.
_OUTLINED_FRAME_SIDE = 640
# The share of the outline's colour in the pixels of a tinted object.
_TINT_SHARE = 0.25
# An object's outline gets one pixel thicker each time the frame's height reaches a multiple of this.
_ROWS_PER_OUTLINE_PIXEL = 600
# A crop's side is this many times the longer side of its box.
_CROP_FACTOR = 1.3
# The shortest side of a crop, in pixels.
_MIN_CROP_SIDE = 48
# The JPEG quality of a thumbnail, out of 100.
_THUMBNAIL_QUALITY = 85
# The JPEG quality of a crop, which should lose little.
_CROP_QUALITY = 92
# The shortest delay in a GIF, in milliseconds. Browsers slow down any that are shorter.
_MIN_GIF_DELAY = 20
# The longest delay, in milliseconds. A GIF counts hundredths of a second in 16 bits.
_MAX_GIF_DELAY = 600_000


def enlarge_nearest(pixels: np.ndarray, scale: int) -> np.ndarray:
    """Enlarge a picture by turning each pixel into a square, so that nothing is smoothed over."""
    return pixels.repeat(scale, axis=0).repeat(scale, axis=1) if scale > 1 else pixels


def display_scale(width: int, height: int, side: int) -> int:
    """Return the largest integer factor that keeps a picture's longer side within ``side``, or else 1."""
    return max(1, side // max(width, height))


def resize_to_fit(pixels: np.ndarray, side: int) -> np.ndarray:
    """Enlarge a picture by an integer factor, or shrink it, so that its longer side is at most ``side``."""
    height, width = pixels.shape[:2]
    ratio = side / max(width, height)
    if ratio >= 1:
        return enlarge_nearest(pixels, int(ratio))
    size = max(1, round(width * ratio)), max(1, round(height * ratio))
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    """Return a grey picture as RGB, and an RGB one as it is."""
    return pixels if pixels.ndim == 3 else cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB)


def side_by_side(panels: Mapping[str, np.ndarray], scale: int = 1) -> np.ndarray:
    """Return pictures of one size in a row, each under its label. The result's width and height are even."""
    pictures = [enlarge_nearest(panel, scale) for panel in panels.values()]
    if any(picture.ndim == 3 for picture in pictures):
        pictures = [as_rgb(picture) for picture in pictures]
    height, width = pictures[0].shape[:2]

    rows = _LABEL_HEIGHT + height + _PANEL_GAP
    columns = _PANEL_GAP + len(pictures) * (width + _PANEL_GAP)
    canvas_shape = (rows + rows % 2, columns + columns % 2, *pictures[0].shape[2:])
    canvas = np.full(canvas_shape, _BACKGROUND_LEVEL, np.uint8)
    label_sizes = [cv2.getTextSize(label, _FONT, fontScale=1, thickness=1)[0] for label in panels]
    widest_label = max(label_width for label_width, _ in label_sizes)
    font_scale = min(_MAX_FONT_SCALE, width / widest_label)

    for index, (label, picture) in enumerate(zip(panels, pictures, strict=True)):
        left = _PANEL_GAP + index * (width + _PANEL_GAP)
        canvas[_LABEL_HEIGHT : _LABEL_HEIGHT + height, left : left + width] = picture
        label_origin = (left, _LABEL_HEIGHT - _LABEL_RISE)
        cv2.putText(canvas, label, label_origin, _FONT, font_scale, (_TEXT_LEVEL,) * 3, 1, cv2.LINE_AA)
    return canvas


def comparison_panels(original: np.ndarray, result: np.ndarray, scale: int = 1) -> np.ndarray:
    """Return the original, the result and their magnified difference, side by side."""
    error = cv2.convertScaleAbs(cv2.absdiff(original, result), alpha=ERROR_GAIN)
    return side_by_side({"Original": original, "Result": result, f"Error x{ERROR_GAIN}": error}, scale)


def closeup_png(original: np.ndarray, result: np.ndarray, box: Region, side: int = 480) -> bytes:
    """Return a PNG of the ``comparison_panels`` for a box and its surroundings, enlarged towards ``side``."""
    margin = max(_MIN_CLOSEUP_MARGIN, max(box.width, box.height) // 4)
    window = tuple(slice(max(part.start - margin, 0), part.stop + margin) for part in box.window)
    original = original[window]
    result = result[window]
    return png_bytes(
        comparison_panels(original, result, display_scale(original.shape[1], original.shape[0], side))
    )


def contact_sheet(frames: Sequence[np.ndarray], scale: int, columns: int = 5) -> np.ndarray:
    """Return grey frames of one size in rows, with a thin line between them."""
    cells = [np.pad(enlarge_nearest(frame, scale), 1, constant_values=_BACKGROUND_LEVEL) for frame in frames]
    cells += [np.full_like(cells[0], _BACKGROUND_LEVEL)] * (-len(cells) % columns)
    return np.block([cells[first : first + columns] for first in range(0, len(cells), columns)])


def outline_region(frame: np.ndarray, region: Region) -> np.ndarray:
    """Return an RGB copy of a frame, enlarged if it is small, with a region outlined."""
    scale = display_scale(frame.shape[1], frame.shape[0], _OUTLINED_FRAME_SIDE)
    picture = as_rgb(enlarge_nearest(frame, scale)).copy()
    x, y, width, height = (value * scale for value in region)
    return cv2.rectangle(picture, (x, y), (x + width - 1, y + height - 1), _OUTLINE_COLOUR, thickness=2)


def overlay_mask(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return an RGB copy of a frame with its objects tinted and outlined, padded to an even size.

    ``mask`` is uint8, shaped (H, W), and is non-zero on the objects.
    """
    picture = as_rgb(pixels).copy()
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    if outlines:
        filled = cv2.drawContours(picture.copy(), outlines, -1, _OUTLINE_COLOUR, cv2.FILLED)
        cv2.addWeighted(picture, 1 - _TINT_SHARE, filled, _TINT_SHARE, gamma=0, dst=picture)
        cv2.drawContours(picture, outlines, -1, _OUTLINE_COLOUR, 1 + len(mask) // _ROWS_PER_OUTLINE_PIXEL)
    return cv2.copyMakeBorder(picture, 0, len(mask) & 1, 0, mask.shape[1] & 1, cv2.BORDER_REPLICATE)


def thumbnail_jpeg(
    pixels: np.ndarray, box: Region | None, side: int, path: Sequence[Sequence[float]] = ()
) -> bytes:
    """Return a JPEG of a frame with ``side`` as its longer side, a box outlined, and a path drawn.

    ``path`` is (x, y) points in the frame's pixels, and ends in a dot.
    """
    scale = side / max(pixels.shape[:2])
    size = max(round(scale * pixels.shape[1]), 1), max(round(scale * pixels.shape[0]), 1)
    picture = cv2.resize(as_rgb(pixels), size, interpolation=cv2.INTER_AREA)
    if box:
        x, y, width, height = (round(scale * value) for value in box)
        # The line runs three pixels outside the box.
        cv2.rectangle(picture, (x - 3, y - 3), (x + width + 2, y + height + 2), _OUTLINE_COLOUR, thickness=2)
    if path:
        points = np.rint(np.multiply(path, scale)).astype(np.int32)
        cv2.polylines(
            picture, [points], isClosed=False, color=_PATH_COLOUR, thickness=2, lineType=cv2.LINE_AA
        )
        end = points[-1].tolist()
        cv2.circle(picture, end, radius=5, color=_PATH_COLOUR, thickness=cv2.FILLED, lineType=cv2.LINE_AA)
    return _jpeg_bytes(picture, _THUMBNAIL_QUALITY)


def crop_region_around(box: Region, width: int, height: int) -> Region:
    """Return a square around a box and a margin, moved and cut to fit in a picture of this size."""
    side = max(round(_CROP_FACTOR * max(box.width, box.height)), _MIN_CROP_SIDE)
    crop_width = min(side, width)
    crop_height = min(side, height)
    x = min(max(box.x - (crop_width - box.width) // 2, 0), width - crop_width)
    y = min(max(box.y - (crop_height - box.height) // 2, 0), height - crop_height)
    return Region(x, y, crop_width, crop_height)


def crop_jpeg(pixels: np.ndarray, side: int) -> bytes:
    """Return a high-quality JPEG of a crop. A small one is enlarged to ``side``, and none is shrunk."""
    scale = max(side / max(pixels.shape[:2]), 1)
    return _jpeg_bytes(
        cv2.resize(as_rgb(pixels), None, fx=scale, fy=scale, interpolation=cv2.INTER_CUBIC), _CROP_QUALITY
    )


def _jpeg_bytes(rgb: np.ndarray, quality: int) -> bytes:
    return cv2.imencode(".jpg", rgb[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def png_bytes(pixels: np.ndarray) -> bytes:
    """Return a picture as a PNG."""
    return iio.imwrite("<bytes>", pixels, extension=".png")


def write_gif(path: Path, frames: Sequence[np.ndarray], seconds: Sequence[float]) -> None:
    """Write a looping GIF that shows each frame for its ``seconds``, as nearly as browsers allow."""
    delays = [min(_MAX_GIF_DELAY, max(_MIN_GIF_DELAY, 10 * round(100 * duration))) for duration in seconds]
    options: dict[str, Any] = {
        "duration": delays if len(delays) > 1 else delays[0],
        "loop": 0,
        "is_batch": True,
    }
    path.write_bytes(iio.imwrite("<bytes>", np.stack(frames), extension=".gif", plugin="pillow", **options))
