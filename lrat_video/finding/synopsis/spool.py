"""A temporary file in which a synopsis's pictures wait to be drawn, so that memory does not grow with them.

A *synopsis* is one short video in which objects from different times cross the scene together. ``tubes.py``
builds each object's *tube*, its cutouts frame by frame, and appends those cutouts to the spool.
``backgrounds.py`` appends the empty scenes. Both remember only the offset of each record, by which
``rendering.py`` reads the picture back.

A record is a header, a JPEG of the pixels and a PNG of the matte, so the pixels come back slightly changed.
An empty scene is stored as a cutout of the whole frame, with an opaque matte of one pixel.
"""

import os
import struct
from typing import BinaryIO, NamedTuple

import cv2
import numpy as np

from ...base.clip import Region

# The bytes in the JPEG and in the PNG, the cutout's x and y, and the four numbers of its box.
_RECORD_HEADER = struct.Struct("<8I")
# From 0 to 100. A higher quality takes more of the disk.
_JPEG_QUALITY = 95


class Cutout(NamedTuple):
    """A rectangle of a frame, with a matte that says which of its pixels belong to an object.

    Attributes:
        pixels: uint8 (H, W, 3), RGB.
        matte: uint8, where 255 is opaque. It covers the same rectangle, but may have a lower resolution.
        x: The rectangle's left edge in the frame.
        y: The rectangle's top edge in the frame.
        box: The object's own box in the frame. Like ``x``, ``y`` and ``pixels``, it is at the frame's scale.
    """

    pixels: np.ndarray
    matte: np.ndarray
    x: int = 0
    y: int = 0
    box: Region = Region(0, 0, 0, 0)

    def to_bytes(self) -> bytes:
        """Compress it into a record for the spool."""
        _, jpeg = cv2.imencode(".jpg", self.pixels[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])
        _, png = cv2.imencode(".png", self.matte)
        header = _RECORD_HEADER.pack(len(jpeg), len(png), self.x, self.y, *self.box)
        return header + jpeg.tobytes() + png.tobytes()


class CutoutSpool:
    """Appends cutouts to an open file, and reads them back. Only one thread may use it at a time."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def put(self, record: bytes) -> int:
        """Append a record from ``Cutout.to_bytes``, and return its offset.

        This takes bytes and not a ``Cutout``, so that workers can compress cutouts in parallel while one
        thread writes them.
        """
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(record)
        return offset

    def get(self, offset: int) -> Cutout:
        """Read and decode the cutout at this offset."""
        self._file.seek(offset)
        jpeg_size, png_size, x, y, *box = _RECORD_HEADER.unpack(self._file.read(_RECORD_HEADER.size))
        pixels = cv2.cvtColor(self._read_image(jpeg_size, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)
        matte = self._read_image(png_size, cv2.IMREAD_GRAYSCALE)
        return Cutout(pixels, matte, x, y, Region(*box))

    def _read_image(self, size: int, flags: int) -> np.ndarray:
        return np.asarray(cv2.imdecode(np.frombuffer(self._file.read(size), np.uint8), flags))
