"""Frames in a .npy file."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..clip import Frame
from ..errors import InputError
from .reader import Note, Reader


class ArrayReader(Reader):
    def __init__(self, path: Path) -> None:
        self.files = [path]
        array = self._map()
        shaped = array.ndim == 3 or (array.ndim == 4 and array.shape[3] in (1, 3))
        if not shaped or not array.size:
            raise InputError(f"{path} has shape {array.shape}; save frames as (T, H, W) or (T, H, W, 3) RGB.")
        if array.dtype.kind != "u" or array.dtype.itemsize > 2:
            raise InputError(
                f"{path} holds {array.dtype}; scale it to 0-255 and save it as uint8 (or use uint16)."
            )
        self.gray, self.count_hint = array.shape[3:] != (3,), len(array)

    def _map(self) -> np.ndarray:
        try:
            return np.lib.format.open_memmap(self.files[0], mode="r")
        except ValueError as error:
            raise InputError(
                f"{self.files[0]} is not a whole .npy array of numbers; save uint8 frames with numpy.save."
            ) from error

    def read(self, start: int, note: Note) -> Iterator[Frame]:
        array = self._map()
        run = max(1, (1 << 24) // array[0].nbytes)
        for index in range(start, len(array)):
            if index % run == 0:  # Pages count as this process's memory for as long as they are mapped.
                array = self._map()
            pixels = np.array(array[index], f"u{array.itemsize}", order="C")
            yield Frame(pixels.reshape(pixels.shape[:2]) if self.gray else pixels, index, 1)


def write_array(path: Path, frames: Iterable[Frame], shape: tuple[int, ...]) -> None:
    """Write a uint8 .npy of this shape, one frame at a time."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
        written = sum(file.write(np.ascontiguousarray(frame.pixels).data) for frame in frames)
    if written != math.prod(shape):
        raise InputError("The input changed while it was being read; run the command again.")
