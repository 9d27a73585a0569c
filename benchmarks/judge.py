"""The object clips, and the measure that size is judged by. It uses nothing of the product's detector."""

import cv2
import numpy as np
from common import CLIPS, decibels

from lrat_video.base.clip import Selection
from lrat_video.base.planes import luma
from lrat_video.media.read.source import Source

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


class Judge:
    """One clip's planes, its luma, and which pixels are objects."""

    def __init__(self, name, selection, gray=True):
        self.path, self.selection, self.gray = CLIPS / name, selection, gray
        source = Source(self.path, selection, gray)
        self.colour = source.format.colour
        self.frames = [[plane.copy() for plane in frame.planes] for frame in source]
        self.luma = [luma(planes, self.colour) for planes in self.frames]
        truth = self.path.with_stem(f"{self.path.stem}_truth")
        if truth.exists():
            self.objects = [np.uint8(frame.pixels == 255) for frame in Source(truth, selection, True)]
        else:
            rows = (np.median([frame[y] for frame in self.luma], axis=0) for y in range(source.format.height))
            median, square = np.array(list(rows), np.float32), np.ones((3, 3), np.uint8)
            far = (np.uint8(np.abs(frame - median) > 20) for frame in self.luma)
            self.objects = [cv2.dilate(cv2.morphologyEx(one, cv2.MORPH_OPEN, square), square) for one in far]

    def measure(self, decoded):
        """PSNRs of decoded planes. ``quality`` is the lower of the objects' and the rest's."""
        inside = total = worst = chroma = 0
        for planes, original, shown, objects in zip(
            decoded, self.frames, self.luma, self.objects, strict=True
        ):
            squares = cv2.absdiff(luma(planes, self.colour), shown).astype(np.int32) ** 2
            inside, total = inside + int(squares[objects > 0].sum()), total + int(squares.sum())
            worst = max(worst, worst_cell(squares, 16))
            chroma += sum(
                cv2.norm(a, b, cv2.NORM_L2SQR) for a, b in zip(planes[1:], original[1:], strict=False)
            )
        count, samples = sum(map(cv2.countNonZero, self.objects)), len(self.luma) * self.luma[0].size
        found = {"objects": decibels(inside / count), "rest": decibels((total - inside) / (samples - count))}
        found |= {
            "quality": min(found.values()),
            "psnr": decibels(total / samples),
            "worst_cell": decibels(worst),
        }
        return found if self.gray else found | {"chroma": decibels(2 * chroma / samples)}


def worst_cell(squares, side):
    rows, columns = (np.arange(0, length, side) for length in squares.shape)
    sums = np.add.reduceat(np.add.reduceat(squares, rows), columns, 1)
    areas = np.outer(np.diff(rows, append=squares.shape[0]), np.diff(columns, append=squares.shape[1]))
    return float((sums / areas).max())


def bytes_at(curve, quality):
    """The size that a curve needs for this quality, by interpolation in log bytes; None beyond its ends."""
    points = sorted(curve, key=lambda point: point["bytes"])
    qualities = np.maximum.accumulate([point["quality"] for point in points])
    size = np.interp(quality, qualities, np.log([point["bytes"] for point in points]), np.nan, np.nan)
    return None if np.isnan(size) else float(np.exp(size))
