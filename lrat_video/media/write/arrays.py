"""Write frames to a NumPy .npy file one at a time, without knowing beforehand how many there are.

The array is uint8, shaped (T, H, W) for grey or (T, H, W, 3) for RGB. ``decompress`` writes its frames with
``write_array``, and ``detect`` its masks with ``array_writer``. ``read/arrays.py`` reads such files.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...base.clip import Frame


@contextmanager
def array_writer(path: Path) -> Iterator[Callable[[np.ndarray], None]]:
    """Open a uint8 .npy file, and yield a function that appends one frame to it.

    The header is written again at the end, with the frame count. NumPy pads it so that there is room.
    """
    count = 0
    shape: tuple[int, ...] = ()
    with path.open("wb") as file:

        def write_header() -> None:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "|u1", "fortran_order": False, "shape": (count, *shape)}
            )

        def write_frame(pixels: np.ndarray) -> None:
            nonlocal count, shape
            if not count:
                shape = pixels.shape
                write_header()
            file.write(np.ascontiguousarray(pixels).data)
            count += 1

        yield write_frame
        file.seek(0)
        write_header()


def write_array(path: Path, frames: Iterable[Frame]) -> None:
    """Write grey or RGB frames to a uint8 .npy file, without holding them all in memory."""
    with array_writer(path) as write:
        for frame in frames:
            write(frame.pixels)
