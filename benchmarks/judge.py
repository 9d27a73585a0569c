"""The clips of objects.py, and the measure of quality at which it compares sizes.

Quality is the lower of two PSNRs: that of the objects' pixels, and that of all others. Objects come from a
clip's labels, or else from its median. The product's own detector has no part in it.
"""

import cv2
import numpy as np
from common import CLIPS, OBJECT_LABEL, decibels

from lrat_video.base.clip import Selection
from lrat_video.base.planes import luma
from lrat_video.media.read.source import Source

# Two groups of clips, each with its own mean in the table: the path under CLIPS, and the frames to use.
OBJECT_CLIPS = {
    "office": ("labelled/office.mkv", Selection(start=880)),
    "caviar2": ("labelled/caviar2.mkv", Selection()),
    "highway": ("labelled/highway.mkv", Selection(start=630)),
    "lane": ("hd/lane.mp4", Selection(start=500, frames=512)),
    "car_park": ("hd/car_park.mp4", Selection(frames=512)),
    "motorway": ("hd/motorway.mp4", Selection(frames=512)),
}
FURTHER_CLIPS = {
    "hall": ("labelled/hall.mkv", Selection()),
    "lab": ("labelled/lab.mkv", Selection()),
    "yard": ("cameras/yard.mp4", Selection()),
    "bend_day": ("cameras/bend_day.mp4", Selection()),
    "bend_dusk": ("cameras/bend_dusk.mp4", Selection()),
}
# In a clip without labels, objects are more than this many levels of luma from the median.
OBJECT_THRESHOLD = 20
# The side in pixels of the cells among which the worst is found.
CELL_SIDE = 16


class ReferenceClip:
    """An original clip, held in memory, against which decoded frames are measured.

    Attributes:
        frames: Each frame's planes.
        luma: Each frame's luma.
        object_masks: For each frame, a uint8 picture that is 1 on objects.
    """

    def __init__(self, name, selection, gray=True):
        self.path = CLIPS / name
        self.selection = selection
        self.gray = gray
        source = Source(self.path, selection, gray)
        self.colour = source.format.colour
        self.frames = [[plane.copy() for plane in frame.planes] for frame in source]
        self.luma = [luma(planes, self.colour) for planes in self.frames]

        truth_path = self.path.with_stem(f"{self.path.stem}_truth")
        if truth_path.exists():
            self.object_masks = [
                np.uint8(frame.pixels == OBJECT_LABEL) for frame in Source(truth_path, selection, gray=True)
            ]
        else:
            # The median is taken a row at a time, which saves a copy of the whole clip.
            rows = (np.median([frame[y] for frame in self.luma], axis=0) for y in range(source.format.height))
            median = np.array(list(rows), np.float32)
            square = np.ones((3, 3), np.uint8)
            raw_masks = (np.uint8(np.abs(frame - median) > OBJECT_THRESHOLD) for frame in self.luma)
            self.object_masks = [
                cv2.dilate(cv2.morphologyEx(mask, cv2.MORPH_OPEN, square), square) for mask in raw_masks
            ]

    def measure(self, decoded):
        """Return the PSNRs of a decoded clip, given as each frame's planes.

        The keys for luma are ``objects``, ``rest``, ``quality`` (the lower of those two), ``psnr`` (all
        pixels) and ``worst_cell``. A clip in colour also has ``chroma``.
        """
        object_error = 0
        total_error = 0
        worst_error = 0
        chroma_error = 0
        for planes, original_planes, original_luma, mask in zip(
            decoded, self.frames, self.luma, self.object_masks, strict=True
        ):
            squares = cv2.absdiff(luma(planes, self.colour), original_luma).astype(np.int32) ** 2
            object_error = object_error + int(squares[mask > 0].sum())
            total_error = total_error + int(squares.sum())
            worst_error = max(worst_error, worst_cell_error(squares, CELL_SIDE))
            chroma_error += sum(
                cv2.norm(plane, original, cv2.NORM_L2SQR)
                for plane, original in zip(planes[1:], original_planes[1:], strict=False)
            )

        object_pixels = sum(map(cv2.countNonZero, self.object_masks))
        all_pixels = len(self.luma) * self.luma[0].size
        psnrs = {
            "objects": decibels(object_error / object_pixels),
            "rest": decibels((total_error - object_error) / (all_pixels - object_pixels)),
        }
        psnrs |= {
            "quality": min(psnrs.values()),
            "psnr": decibels(total_error / all_pixels),
            "worst_cell": decibels(worst_error),
        }
        # The two chroma planes of 4:2:0 together have half as many samples as luma.
        return psnrs if self.gray else psnrs | {"chroma": decibels(2 * chroma_error / all_pixels)}


def worst_cell_error(squares, side):
    """Return the highest mean of a frame's squared errors in any cell. Cells at the edges may be smaller."""
    tops, lefts = (np.arange(0, length, side) for length in squares.shape)
    sums = np.add.reduceat(np.add.reduceat(squares, tops), lefts, axis=1)
    areas = np.outer(np.diff(tops, append=squares.shape[0]), np.diff(lefts, append=squares.shape[1]))
    return float((sums / areas).max())


def bytes_at(curve, quality):
    """Return the size that a codec needs for this quality, interpolated on its curve in log bytes.

    Returns None for a quality beyond the ends of the curve.
    """
    points = sorted(curve, key=lambda point: point["bytes"])
    qualities = np.maximum.accumulate([point["quality"] for point in points])
    log_size = np.interp(
        quality, qualities, np.log([point["bytes"] for point in points]), left=np.nan, right=np.nan
    )
    return None if np.isnan(log_size) else float(np.exp(log_size))
