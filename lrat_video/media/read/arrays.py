"""Frames in a .npy file or an array."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...base.clip import Frame
from ...base.content_hash import ContentHash, hash_blocks
from ...base.errors import InputError
from .reader import FrameReader, NoteCallback, PacketSink


class ArrayReader(FrameReader):
    def __init__(self, path: Path) -> None:
        self.files = [path]
        self._check(str(path))

    def _check(self, name: str) -> None:
        array = self._map()
        shaped = array.ndim == 3 or (array.ndim == 4 and array.shape[3] in (1, 3))
        if not shaped or not array.size:
            raise InputError(f"{name} has shape {array.shape}; give frames as (T, H, W) or (T, H, W, 3) RGB.")
        if array.dtype.kind not in "uif":
            raise InputError(f"{name} holds {array.dtype}; give frames as whole or floating-point numbers.")
        self.gray, self.count_hint = array.shape[3:] != (3,), len(array)

    def _map(self) -> np.ndarray:
        try:
            return np.lib.format.open_memmap(self.files[0], mode="r")
        except ValueError as error:
            raise InputError(
                f"{self.files[0]} is not a whole .npy array of numbers; save uint8 frames with numpy.save."
            ) from error

    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        array = self._map()
        run = max(1, (1 << 24) // array[0].nbytes)
        for index in range(start, len(array)):
            if index % run == 0:  # Pages count as this process's memory for as long as they are mapped.
                array = self._map()
            pixels = np.array(array[index], array.dtype.newbyteorder("="), order="C")
            yield Frame([pixels.reshape(pixels.shape[:2]) if self.gray else pixels], index, 1)


class MemoryReader(ArrayReader):
    def __init__(self, array: np.ndarray) -> None:
        self.files, self.array = [], array
        self._check("The array")

    def _map(self) -> np.ndarray:
        return self.array

    def size(self) -> int:
        return self.array.nbytes

    def content(self) -> ContentHash:
        return hash_blocks(frame.tobytes() for frame in self.array)


@contextmanager
def array_writer(path: Path) -> Iterator[Callable[[np.ndarray], None]]:
    """Write a uint8 .npy one frame at a time. NumPy pads its header so that the count can be put in last."""
    count, shape = 0, tuple[int, ...]()
    with path.open("wb") as file:

        def header() -> None:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "|u1", "fortran_order": False, "shape": (count, *shape)}
            )

        def write(pixels: np.ndarray) -> None:
            nonlocal count, shape
            if not count:
                shape = pixels.shape
                header()
            file.write(np.ascontiguousarray(pixels).data)
            count += 1

        yield write
        file.seek(0)
        header()


def write_array(path: Path, frames: Iterable[Frame]) -> None:
    with array_writer(path) as write:
        for frame in frames:
            write(frame.pixels)
