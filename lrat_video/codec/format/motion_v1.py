"""The motion layer of format 1: the same 16x16 cells of every frame of a chunk, as one H.264 stream.

See docs/format.md, "Motion layer". Format 2 replaced it with the object layer of ``patches.py``, so only old
files have one. Unlike that layer, it is drawn first, and the low-rank layer is added on top. It stays apart
from that module so that the container can parse it without importing Numba.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import CELL, Region
from ...base.errors import DamagedFileError
from . import h264
from .grids import cell_grid_shape, cell_side, pixel_mask, plane_boxes


class MotionLayer(NamedTuple):
    """One chunk's motion layer.

    Attributes:
        mask: bool (rows, columns); true for each 16x16 cell that the layer replaces.
        units: The NAL units of the stream, whose pictures cover the bounding box of those cells.
    """

    mask: np.ndarray
    units: list[bytes]

    def pack(self) -> bytes:
        """Return the layer as a chunk stores it."""
        return h264.pack_units(np.packbits(self.mask).tobytes(), self.units)

    @classmethod
    def unpack(cls, data: bytes, width: int, height: int, frames: int) -> "MotionLayer":
        """Return the stored layer of a chunk of this size, without decoding its stream."""
        rows, columns = cell_grid_shape(width, height)
        bits, units = h264.unpack_units(data, -(-rows * columns // 8), frames)
        mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=rows * columns).reshape(rows, columns) > 0
        if not mask.any():
            raise DamagedFileError("a motion layer has no cells")
        return cls(mask, units)

    def decode_into(self, planes: list[np.ndarray], span: range) -> None:
        """Write the layer's cells over uint8 (T, H, W) planes that hold the chunk's frames ``span``."""
        _, height, width = planes[0].shape
        gray = len(planes) == 1
        box = self._bounding_box(width, height)
        boxes = plane_boxes(box, gray)
        masks = [
            pixel_mask(self.mask, width, height, cell_side(number))[plane_box.window].astype(np.uint8)
            for number, plane_box in enumerate(boxes)
        ]

        # The stream's pictures are padded to an even size.
        pictures = h264.decode_pictures(self.units, 2 * box.in_chroma.width, 2 * box.in_chroma.height, gray)
        for t, picture in zip(range(span.stop), pictures, strict=False):
            if t not in span:
                continue
            for plane, plane_box, mask, source in zip(planes, boxes, masks, picture, strict=False):
                target = plane[t - span.start][plane_box.window]
                cv2.copyTo(source[: plane_box.height, : plane_box.width], mask, target)

    def _bounding_box(self, width: int, height: int) -> Region:
        """Return the luma box around the layer's cells, cut at the picture's edge."""
        rows = np.flatnonzero(self.mask.any(axis=1)).tolist()
        columns = np.flatnonzero(self.mask.any(axis=0)).tolist()
        x = CELL * columns[0]
        y = CELL * rows[0]
        return Region(x, y, min(CELL * (columns[-1] + 1), width) - x, min(CELL * (rows[-1] + 1), height) - y)
