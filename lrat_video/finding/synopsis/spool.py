"""Pictures that wait on the disk until they are drawn, so that memory does not grow with them."""

import os
import struct
from typing import BinaryIO, NamedTuple

import cv2
import numpy as np

from ...base.clip import Region

_RECORD, _QUALITY = struct.Struct("<8I"), 95


class Cutout(NamedTuple):
    """RGB ``pixels`` with their corner at ``x``, ``y``. The ``matte`` may be smaller; 255 in it is opaque.

    ``box`` is around the object, in the picture.
    """

    pixels: np.ndarray
    matte: np.ndarray
    x: int = 0
    y: int = 0
    box: Region = Region(0, 0, 0, 0)

    def to_bytes(self) -> bytes:
        picture = cv2.imencode(".jpg", self.pixels[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1]
        matte = cv2.imencode(".png", self.matte)[1]
        sizes = _RECORD.pack(len(picture), len(matte), self.x, self.y, *self.box)
        return sizes + picture.tobytes() + matte.tobytes()


class CutoutSpool:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def put(self, packed: bytes) -> int:
        """Returns its place."""
        place = self._file.seek(0, os.SEEK_END)
        self._file.write(packed)
        return place

    def get(self, place: int) -> Cutout:
        self._file.seek(place)
        picture, matte, x, y, *box = _RECORD.unpack(self._file.read(_RECORD.size))
        pixels = cv2.cvtColor(self._decoded(picture, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)
        return Cutout(pixels, self._decoded(matte, cv2.IMREAD_GRAYSCALE), x, y, Region(*box))

    def _decoded(self, size: int, kind: int) -> np.ndarray:
        return np.asarray(cv2.imdecode(np.frombuffer(self._file.read(size), np.uint8), kind))
