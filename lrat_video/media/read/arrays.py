"""Read frames from a .npy file or an array in memory.

An array is shaped (T, H, W) or (T, H, W, 1) for grey, or (T, H, W, 3) for RGB. ``inputs.py`` opens the
readers. ``write/arrays.py`` writes such files.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...base.clip import Frame
from ...base.content_hash import ContentHash, hash_blocks
from ...base.errors import InputError
from .reader import FrameReader, NoteCallback, PacketSink

# A file is mapped anew after about this many bytes. Mapped pages count as this process's memory.
_REMAP_BYTES = 1 << 24


class ArrayReader(FrameReader):
    """Reads a .npy file through a memory map, as frames of one tick each."""

    def __init__(self, path: Path) -> None:
        self.files = [path]
        self._inspect(str(path))

    def _inspect(self, name: str) -> None:
        """Check the array's shape and type, and set ``gray`` and ``count_hint``. ``name`` is for errors."""
        array = self._open_array()
        has_clip_shape = array.ndim == 3 or (array.ndim == 4 and array.shape[3] in (1, 3))
        if not has_clip_shape or not array.size:
            raise InputError(f"{name} has shape {array.shape}; give frames as (T, H, W) or (T, H, W, 3) RGB.")
        if array.dtype.kind not in "uif":
            raise InputError(f"{name} holds {array.dtype}; give frames as whole or floating-point numbers.")
        self.gray = array.shape[3:] != (3,)
        self.count_hint = len(array)

    def _open_array(self) -> np.ndarray:
        try:
            return np.lib.format.open_memmap(self.files[0], mode="r")
        except ValueError as error:
            raise InputError(
                f"{self.files[0]} is not a whole .npy array of numbers; save uint8 frames with numpy.save."
            ) from error

    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield copies of the frames from number ``start`` on: (H, W) or (H, W, 3), in native byte order."""
        array = self._open_array()
        frames_per_map = max(1, _REMAP_BYTES // array[0].nbytes)
        for index in range(start, len(array)):
            if index % frames_per_map == 0:
                array = self._open_array()
            pixels = np.array(array[index], array.dtype.newbyteorder("="), order="C")
            yield Frame([pixels.reshape(pixels.shape[:2]) if self.gray else pixels], time=index, duration=1)


class MemoryReader(ArrayReader):
    """Reads an array that is already in memory. It has no files."""

    def __init__(self, array: np.ndarray) -> None:
        self.files = []
        self.array = array
        self._inspect("The array")

    def _open_array(self) -> np.ndarray:
        return self.array

    def size(self) -> int:
        """Return the array's size in bytes."""
        return self.array.nbytes

    def content(self) -> ContentHash:
        """Return the hash of the array's samples."""
        return hash_blocks(frame.tobytes() for frame in self.array)
