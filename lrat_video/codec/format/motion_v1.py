"""The motion layer of format 1: the same cells of every frame, as one H.264 stream."""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.clip import Region
from ...base.errors import DamagedFileError
from . import h264
from .grids import cell_grid_shape, pixel_mask, plane_boxes
from .limits import CELL


class MotionLayer(NamedTuple):
    """``mask`` is true for each cell in the stream, which covers the box around those cells."""

    mask: np.ndarray
    units: list[bytes]

    def pack(self) -> bytes:
        return h264.pack_units(np.packbits(self.mask).tobytes(), self.units)

    @classmethod
    def unpack(cls, data: bytes, width: int, height: int, frames: int) -> "MotionLayer":
        rows, columns = cell_grid_shape(width, height)
        bits, units = h264.unpack_units(data, -(-rows * columns // 8), frames)
        mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=rows * columns).reshape(rows, columns) > 0
        if not mask.any():
            raise DamagedFileError("a motion layer has no cells")
        return cls(mask, units)

    def decode_into(self, planes: list[np.ndarray], span: range) -> None:
        """Write the frames ``span`` over the layer's cells, and leave the rest of the planes alone."""
        rows, columns = (np.flatnonzero(self.mask.any(axis=axis)).tolist() for axis in (1, 0))
        x, y, (_, height, width), gray = CELL * columns[0], CELL * rows[0], planes[0].shape, len(planes) == 1
        box = Region(x, y, min(CELL * (columns[-1] + 1), width) - x, min(CELL * (rows[-1] + 1), height) - y)
        parts = [
            (own, pixel_mask(self.mask, width, height, CELL >> (index > 0))[own.window].astype(np.uint8))
            for index, own in enumerate(plane_boxes(box, gray))
        ]
        pictures = h264.decode_pictures(self.units, 2 * box.in_chroma.width, 2 * box.in_chroma.height, gray)
        for t, picture in zip(range(span.stop), pictures, strict=False):
            for plane, (own, inside), source in zip(
                planes if t in span else [], parts, picture, strict=False
            ):
                cv2.copyTo(source[: own.height, : own.width], inside, plane[t - span.start][own.window])
