"""Mends."""

import numpy as np

from .bases import PICTURE, synthesise
from .cells import SIDES, cell, no_cells
from .vectors import VectorDecoder


def add_mends(planes, stream):
    """Add the mends in place, and return which cells of each plane have one."""
    mended = [no_cells(planes) for _ in planes]
    if not stream:
        return mended
    decoder = VectorDecoder(stream)
    for plane, side, cells in zip(planes, SIDES, mended, strict=False):
        place, k = -1, 40
        for _ in range(decoder.count("mends", 32)):
            place += 1 + decoder.count("gap", 32)
            basis = decoder.choice("mend_basis", 4)
            f = decoder.count("step_change", 32)
            k += (f + 1) // 2 if f & 1 else -(f // 2)
            vector = decoder.vector(PICTURE, side, side, basis, 0, 0)
            picture = synthesise(vector, (4 + k % 4) * 2.0 ** (k // 4 - 7))
            t, row, column = np.unravel_index(place, cells.shape)
            samples = cell(plane[t], side, row, column)
            samples[:] = np.clip(samples + np.rint(picture[: samples.shape[0], : samples.shape[1]]), 0, 255)
            cells[t, row, column] = True
    return mended
