"""The motion layer: chosen cells of a chunk as an H.264 stream, read in memory."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from ...clip import Region
from ...errors import DamagedFileError
from ...workers import Workers
from . import wire
from .grids import pixel_mask, plane_boxes
from .limits import CELL, MAX_SECTION_BYTES

START_CODE = b"\0\0\1"
_HEAD = 7
"""The first bytes of NAL units are much alike, so they are gathered and deflated."""


class Motion(NamedTuple):
    """``mask`` is true for each cell in the stream, which covers the box around those cells."""

    mask: np.ndarray
    units: list[bytes]

    def pack(self) -> bytes:
        heads = np.frombuffer(b"".join(unit[:_HEAD].ljust(_HEAD, b"\0") for unit in self.units), np.uint8)
        side = np.packbits(self.mask).tobytes() + wire.numbers([len(self.units), *map(len, self.units)])
        columns = heads.reshape(-1, _HEAD).T.tobytes()
        return wire.deflated(side) + wire.deflated(columns) + b"".join(unit[_HEAD:] for unit in self.units)

    @classmethod
    def unpack(cls, data: bytes, width: int, height: int, frames: int) -> "Motion":
        cursor, shape = wire.Cursor(data), (-(-height // CELL), -(-width // CELL))
        cells, most = shape[0] * shape[1], frames + 2
        side = cursor.inflated(cells + 10 * (most + 1))
        mask = (
            np.unpackbits(np.frombuffer(side.take(-(-cells // 8)), np.uint8), count=cells).reshape(shape) > 0
        )
        lengths = [
            side.number("NAL length", MAX_SECTION_BYTES, 1) for _ in range(side.number("NAL count", most, 1))
        ]
        columns = cursor.inflated(_HEAD * most).take(_HEAD * len(lengths))
        if not mask.any():
            raise DamagedFileError("a motion layer has no cells")
        units = [
            columns[i :: len(lengths)][:n] + cursor.take(max(n - _HEAD, 0)) for i, n in enumerate(lengths)
        ]
        return cls(mask, units)


def cell_parts(mask: np.ndarray, planes: list[np.ndarray]) -> list[tuple[Region, np.ndarray | None]]:
    """In each plane: the box around the cells, and which of its samples are theirs if not all are."""
    rows, columns = np.flatnonzero(mask.any(axis=1)).tolist(), np.flatnonzero(mask.any(axis=0)).tolist()
    x, y, (_, height, width) = CELL * columns[0], CELL * rows[0], planes[0].shape
    box = Region(x, y, min(CELL * (columns[-1] + 1), width) - x, min(CELL * (rows[-1] + 1), height) - y)
    parts = []
    for index, (own, plane) in enumerate(zip(plane_boxes(box, len(planes) == 1), planes, strict=True)):
        inside = pixel_mask(mask, plane.shape[2], plane.shape[1], CELL >> (index > 0))[own.window]
        parts.append((own, None if inside.all() else inside.astype(np.uint8)))
    return parts


def copy_inside(source: np.ndarray, inside: np.ndarray | None, target: np.ndarray) -> None:
    if inside is None:
        target[:] = source
    else:
        cv2.copyTo(source, inside, target)  # Several times quicker than NumPy's masked copy.


def samples_of(plane: Any) -> np.ndarray:
    """A view of one of a picture's planes, with any padding at the ends of its rows."""
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)


def even(length: int) -> int:
    return length + length % 2


def decode_into(motion: Motion, planes: list[np.ndarray], span: range, workers: Workers) -> None:
    """Write the frames ``span`` over the layer's cells, and leave the rest of the planes alone."""
    import av

    parts = cell_parts(motion.mask, planes)
    size = even(parts[0][0].width), even(parts[0][0].height)
    layouts = ("yuv420p", "yuvj420p", "gray") if len(planes) == 1 else ("yuv420p", "yuvj420p")
    decoder = av.CodecContext.create("h264", "r")
    decoder.options = {"max_pixels": str((size[0] + 128) * (size[1] + 128)), "err_detect": "explode"}
    decoder.thread_count = 1
    t = 0
    try:
        stream = b"".join(START_CODE + unit for unit in motion.units)
        for packet in [*decoder.parse(stream), *decoder.parse(None), None]:
            workers.check()
            for frame in decoder.decode(packet):
                if (
                    (frame.width, frame.height) != size
                    or frame.format.name not in layouts
                    or frame.is_corrupt
                ):
                    raise DamagedFileError("its motion layer holds a picture of the wrong kind")
                for plane, (box, inside), source in zip(
                    planes if t in span else [], parts, frame.planes, strict=False
                ):
                    copy_inside(
                        samples_of(source)[: box.height, : box.width],
                        inside,
                        plane[t - span.start][box.window],
                    )
                t += 1
                if t == span.stop:
                    return
    except av.FFmpegError as error:
        raise DamagedFileError("its motion layer does not decode") from error
    raise DamagedFileError("its motion layer has too few frames")
